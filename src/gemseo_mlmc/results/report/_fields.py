"""Where along a random field its variation matters."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._fields import find_modes
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.results.report._document import Block
from gemseo_mlmc.results.report._drawing import BLUE, literal
from gemseo_mlmc.results.report._pictures import create_panels, encode
from gemseo_mlmc.results.report._view import View

_MAX_POINTS = 3000
_N_PAIRS = 1024


def correlate_with_field(
    posterior: Posterior, name: str, component: int
) -> tuple[Array, Array]:
    """Return some points of a field, and the correlation of an output with its score at each."""
    coordinates = posterior.coordinates
    field = coordinates.space.fields[name]
    modes = find_modes(field)
    half = ndtri(
        draw_net(_N_PAIRS, coordinates.space.dimension, create_generator("field"))
    )
    ahead, behind = (
        posterior.predict(coordinates.from_normal(normals), np.array([component]))[0]
        for normals in (half, -half)
    )
    slopes = np.linalg.lstsq(half, (ahead - behind) / 2, rcond=None)[0]
    slopes = slopes[locate(coordinates.space.sizes)[name][: modes.count]]
    points = create_generator("points").permutation(field.points)[:_MAX_POINTS]
    deviation = np.std([ahead, behind]) or 1.0
    return points, modes.tabulate(points / field.length) @ slopes / deviation


def picture_fields(view: View, output: str, index: int) -> list[Block]:
    """Return, for each field, a map of its correlation with an output."""
    component = locate(view.record.output_sizes)[output][index]
    blocks: list[Block] = []
    for name in view.uncertain_space.fields:
        points, values = correlate_with_field(view.answers.posterior, name, component)
        pairs = [(0, 1), (0, 2), (1, 2)][: 1 + 2 * (points.shape[1] > 2)]
        figure, panels = create_panels(len(pairs), 3.0)
        if points.shape[1] == 1:
            order = points[:, 0].argsort()
            panels[0].plot(points[order, 0], values[order], color=BLUE)
            panels[0].set(xlabel="Position", ylabel="Correlation")
        else:
            # The points that matter most are drawn last, in front of the others.
            order = np.abs(values).argsort()
            most = np.abs(values).max() or 1.0
            for panel, (first, second) in zip(panels, pairs):
                dots = panel.scatter(
                    points[order, first],
                    points[order, second],
                    14,
                    values[order],
                    cmap="RdBu_r",
                    vmin=-most,
                    vmax=most,
                    rasterized=True,
                )
                panel.set(xlabel="xyz"[first], ylabel="xyz"[second])
            figure.colorbar(dots, label="Correlation")
        figure.suptitle(literal(view.names.label(name)))
        caption = (
            f"Where {view.names.label(name)} matters: the correlation of "
            f"{view.names.label(output, index)} with its value at each point."
        )
        blocks.append(encode(figure, caption))
    return blocks
