"""The statistics of a design problem on a secant model, and the design that it prefers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from gemseo_mlmc._gemseo._optimization import optimize
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.design._search import Formulation
from gemseo_mlmc.design._secants import SecantModel
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.functionals._moments import Dispersion
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._random import create_generator, draw_net

_N_POINTS = 32
"""The number of uncertain points behind each statistic."""

_MAX_ITERATIONS = 15
_STEP = 1e-5


class Subproblem:
    """Statistics from a few points each, laid along the slope of their output.

    Args:
        formulation: The problem.
        measures: Its statistics, one a component, with bounds in the outputs' units.
        model: The model of the outputs.
        layout: The sizes of the uncertain variables and of the outputs.
        design: The design at which the points are laid.
    """

    def __init__(
        self,
        formulation: Formulation,
        measures: Sequence[Measure],
        model: SecantModel,
        layout: Layout,
        design: Array,
    ) -> None:
        self._formulation = formulation
        self._measures = measures
        self._model = model
        self._design = design
        columns = locate(layout.outputs)
        self._components = [int(columns[m.output][m.index]) for m in measures]
        self._functionals = [measure.get_functional(layout) for measure in measures]
        self.offsets = np.zeros(len(measures))
        """What is added to each statistic: a correction, and a constraint's safety margin."""
        space = formulation.uncertain
        half = ndtri(
            draw_net(_N_POINTS // 2, space.dimension, create_generator("bulk"))
        )
        scatter = np.vstack([half, -half]) / np.sqrt((half**2).mean(0))
        nodes = np.sort(scatter[:, 0])[np.arange(_N_POINTS) * 13 % _N_POINTS]
        distances = np.array(list(map(_find_distance, self._functionals)))
        axes = self._find_axes(np.zeros((len(measures), space.dimension)))
        axes = self._find_axes(axes * distances[:, None])
        along = np.where(distances[:, None] == 0, nodes, distances[:, None])
        normals = scatter + (along - axes @ scatter.T)[..., None] * axes[:, None]
        self._values = self._convert(normals.reshape(-1, space.dimension)).reshape(
            normals.shape
        )

    def _convert(self, normals: Array) -> Array:
        return self._formulation.uncertain.from_unit(ndtr(normals)).values

    def _find_axes(self, normals: Array) -> Array:
        """Return the unit slope of each statistic's output in the normal space, at its point."""
        wiring = self._formulation.wiring
        values = self._convert(normals)
        # The dependence of the inputs is taken at their medians.
        steps = _STEP * np.eye(normals.shape[1])
        rates = (self._convert(steps) - self._convert(-steps)) / (2 * _STEP)
        rates = rates @ wiring.differentiate(self._design).T
        inputs = wiring(self._design, values)
        slopes = np.vstack(
            [self._model(x[None], k)[1] for x, k in zip(inputs, self._components)]
        )
        axes = slopes @ rates.T
        return axes / (np.linalg.norm(axes, axis=1, keepdims=True) + 1e-300)

    def linearize(self, design: Array) -> tuple[Array, Array]:
        """Return the objective and the constraints at a design, and their gradients in it."""
        wiring = self._formulation.wiring
        statistics = np.empty(len(self._measures))
        gradients = np.empty((len(statistics), len(design)))
        for row, values in enumerate(self._values):
            inputs = wiring(design, values)
            outputs, slopes = self._model(inputs, self._components[row])
            step = _STEP * (outputs.std() + _STEP * np.abs(outputs).max() + 1e-300)
            moves = step * np.eye(_N_POINTS)
            table = _reduce(
                self._functionals[row], outputs + np.vstack([moves, -moves])
            )
            weights = np.subtract(*np.split(table, 2)) / (2 * step)
            rates = (wiring(design + 1, values) - inputs)[:, : len(design)]
            statistics[row] = table.mean()
            gradients[row] = weights @ (slopes[:, : len(design)] * rates)
        return statistics + self.offsets, gradients

    def solve(self, bounds: Array) -> Array:
        """Return the best design within some bounds."""
        formulation = self._formulation
        limits, signs = np.transpose([[m.limit or 0.0, m.sign] for m in self._measures])
        spans = np.ptp(formulation.bounds, axis=0)
        # The optimiser sees functions whose slopes are of unit size across the designs.
        sizes = np.linalg.norm(self.linearize(self._design)[1] * spans, axis=1)
        factors = signs / np.where(sizes > 0, sizes, 1)

        @lru_cache(1)
        def evaluate(*design: float) -> tuple[Array, Array]:
            point = np.array(design)
            values, gradients = self.linearize(point)
            values = formulation.append_constraints(
                ((values - limits) * factors)[None], point[None]
            )
            others = formulation.differentiate(
                lambda rows: formulation.append_constraints(rows[:, :0], rows), point
            )
            return values[0], np.vstack([gradients * factors[:, None], others])

        return optimize(
            formulation.design_space,
            self._design,
            bounds,
            formulation.list_kinds(self._measures),
            lambda index, design: evaluate(*design.real)[0][index],
            lambda index, design: evaluate(*design.real)[1][index],
            formulation.algo_name,
            {"max_iter": _MAX_ITERATIONS, **formulation.algo_settings},
        )[-1]


def _find_distance(functional: object) -> float:
    """Return the normal score at which an output that is linear takes a statistic, or else 0."""
    if not (isinstance(functional, Tail) and functional.probability):
        return 0.0
    distance = -ndtri(functional.probability)
    if functional.has_excess:
        distance = norm.pdf(distance) / functional.probability
    return float(functional.signs[0] * distance)


def _reduce(functional: object, outputs: Array) -> Array:
    """Return a statistic, given an output at its points along a last axis."""
    means = outputs.mean(-1)
    if isinstance(functional, Dispersion):
        return functional.combine(means, outputs.var(-1))
    assert isinstance(functional, Tail)
    if functional.probability:
        return means
    gaps = functional.signs[0] * (means - functional.thresholds[0])
    return ndtr(gaps / (outputs.std(-1) + 1e-300))
