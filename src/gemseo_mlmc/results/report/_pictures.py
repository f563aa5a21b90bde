"""The pictures of a report, as SVG whose size does not grow with the runs."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Mapping, Sequence
from io import BytesIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import Query
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.results.report import _drawing
from gemseo_mlmc.results.report._document import Block, Picture
from gemseo_mlmc.results.report._drawing import (
    draw_estimates,
    draw_mean,
    draw_measured,
    literal,
)
from gemseo_mlmc.results.report._drivers import (
    find_tail,
    list_index_kinds,
    rank_indices,
)
from gemseo_mlmc.results.report._view import (
    MOMENTS,
    QUANTILES,
    Row,
    View,
    list_components,
    thin,
)
from gemseo_mlmc.results.report._wording import capitalize

_MAX_LEVELS = 4
_MAX_MEASURED = 12
_MAX_LINES = 6

_MAX_VERTICES = 400
"""A longer curve is drawn in pixels."""


def create_panels(count: int, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page, and its panels in a row."""
    # Unlike pyplot's, this figure needs no display and is not kept.
    figure = Figure(figsize=(9.5, height), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False).flat)
    for panel in panels:
        _drawing.add_grid(panel)
        # Labels of many digits would overlap.
        panel.locator_params(axis="x", nbins=max(8 // count, 3))
    return figure, panels


def encode(figure: Figure, caption: str) -> Picture:
    """Return a figure as a part of a page."""
    buffer = BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with rc_context(style), warnings.catch_warnings():
        # The browser sets the text, with its own fonts.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not"
        )
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    data = b64encode(buffer.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{data}", caption)


def _label_axis(panel: Axes, view: View, name: str, ylabel: str) -> None:
    axis, points = view.names.get_axis(name)
    panel.set(xlabel=literal(view.names.title(axis)), ylabel=literal(ylabel))
    for artist in (*panel.lines, *panel.collections):
        artist.set_rasterized(len(points) > _MAX_VERTICES)


def _read_curve(view: View, query: Query, name: str) -> Estimate:
    return view.read(query, name)[name][0].answer.estimate


def _picture_curve(view: View, name: str) -> Picture:
    """Return the mean and the quantiles along an axis, and the runs that get there."""
    axis = np.array(view.names.get_axis(name)[1])
    label = view.names.label(name)
    figure, (panel, *others) = create_panels(2 if name in view.reach else 1, 3.0)
    mean = _read_curve(view, MOMENTS[0], name)
    low = _read_curve(view, QUANTILES[0], name)
    high = _read_curve(view, QUANTILES[2], name)
    draw_mean(panel, axis, mean)
    draw_estimates(panel, thin(axis), {"95% quantile": high, "5% quantile": low}, 1)
    _label_axis(panel, view, name, view.names.title(name))
    for other in others:
        draw_estimates(other, axis, {"With its 95% intervals": view.reach[name]})
        _label_axis(other, view, name, "Share of the runs that get there")
    return encode(
        figure,
        f"At each point, {label} lies between the two quantiles in nine cases in ten. "
        "The shaded bands are the errors of the estimates.",
    )


def picture_indices(view: View, name: str) -> Picture:
    """Return the indices of the inputs that matter most to a curve, along its axis."""
    figure, (panel,) = create_panels(1)
    kind = next(iter(list_index_kinds(view)))
    shares = {
        literal(view.names.label(k)): _read_curve(view, (kind, {"other": k}), name)
        for k in list(rank_indices(view, name, 0))[:_MAX_LINES]
    }
    draw_estimates(panel, thin(np.array(view.names.get_axis(name)[1])), shares)
    _label_axis(panel, view, name, capitalize(kind.replace("_", " ")))
    label = view.names.label(name)
    return encode(
        figure, f"Each input's share of the variance of {label}, point by point."
    )


def picture_outputs(view: View, subjects: Sequence[tuple[str, int]]) -> list[Block]:
    """Return the distribution functions of some numbers, and the bands of some curves."""
    curves = [name for name, _ in subjects if view.names.is_curve(name)]
    numbers = [(name, index) for name, index in subjects if name not in curves]
    pictures: list[Block] = [_picture_curve(view, name) for name in curves]
    if numbers:
        figure, panels = create_panels(len(numbers))
        for panel, (name, index) in zip(panels, numbers):
            column = locate(view.record.output_sizes)[name][index]
            _drawing.draw_distribution(panel, view, int(column))
        caption = "The probability of each value or less, with its 95% band."
        position = len(curves) if subjects[0][0] in curves else 0
        pictures.insert(position, encode(figure, caption))
    return pictures


def picture_tail(view: View, row: Row) -> Picture:
    """Return a limit among the runs, and the probability about it."""
    figure, (left, right) = create_panels(2, 3.0)
    tail = find_tail(view, row)
    assert tail is not None
    _drawing.draw_limit(left, view, tail)
    _drawing.draw_tail(right, view, tail)
    return encode(
        figure,
        "Left: the emulator's limit, cut through the most likely failure; a run that "
        "differs in other inputs may lie across it. Right: the probability of other limits.",
    )


def picture_measurements(view: View) -> list[Block]:
    """Return the law of each measured input, over its measurements."""
    if view.answers.space is None:
        return []
    space = view.uncertain_space
    pictures: list[Block] = []
    inputs = list_components(space.sizes)
    columns = [k for k, law in enumerate(space.marginals) if law.is_measured]
    for start in range(0, min(len(columns), _MAX_MEASURED), 3):
        figure, panels = create_panels(len(columns[start : start + 3]))
        for panel, column in zip(panels, columns[start:]):
            draw_measured(panel, space, column)
            panel.set_xlabel(literal(view.names.title(*inputs[column])))
        caption = (
            "Each law over its measurements; a normal law would be a straight line."
        )
        pictures.append(encode(figure, caption))
    return pictures


def _picture_pairs(
    pairs: Mapping[tuple[str, str], Array], caption: str, height: float
) -> list[Block]:
    if not pairs:
        return []
    figure, panels = create_panels(len(pairs), height)
    for panel, (titles, pair) in zip(panels, pairs.items()):
        _drawing.draw_pair(panel, pair, *map(literal, titles))
    return [encode(figure, caption)]


def picture_validation(view: View, output: str, index: int, column: int) -> list[Block]:
    """Return each level's runs against their predictions from the others."""
    levels = view.record.level_names
    held_out = list(view.answers.source.hold_out(column).items())[-_MAX_LEVELS:]
    pairs = {(f"Run of {levels[k]}", "Prediction"): pair for k, pair in held_out}
    label = view.names.title(output, index)
    return _picture_pairs(
        pairs,
        f"Each run against its prediction by a model fitted without it, for {label}.",
        1.7,
    )


def picture_runs(view: View, output: str, index: int, column: int) -> list[Block]:
    """Return the agreement of the levels, and the study's progress."""
    levels = view.record.level_names
    label = view.names.title(output, index)
    agreement = {}
    for level in range(len(levels) - 1)[-_MAX_LEVELS:]:
        for other in range(len(levels) - 1, level, -1):
            pair = view.answers.source.pair_levels(column, level, other)
            if pair is not None:
                agreement[levels[level], levels[other]] = pair
                break
    caption = (
        f"Each cheap level against a costlier one, for {label}. It helps when its points "
        "follow a curve, even one that is far from the dashed line of equality."
    )
    pictures = _picture_pairs(agreement, caption, 2.4)
    if len(view.record.history) > 1 and not view.record.optimum:
        figure, (panel,) = create_panels(1)
        _drawing.draw_convergence(panel, view)
        panel.set(title=panel.get_ylabel(), ylabel="")
        pictures.append(encode(figure, "A rough estimate after each batch of runs."))
    return pictures
