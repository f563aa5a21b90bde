"""Statistics as smooth functions of the runs, at fixed points and weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import create_statistic
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import compute_variance
from gemseo_mlmc.estimation._integrands import CentredProduct, Exceedance, Integrand
from gemseo_mlmc.estimation._quantile import ANCHORS, Quantile, Superquantile
from gemseo_mlmc.estimation._statistics import (
    JointProbability,
    Linear,
    Probability,
    Statistic,
)
from gemseo_mlmc.estimation._weights import Weights
from gemseo_mlmc.functionals._catalog import Functional, create_functionals
from gemseo_mlmc.functionals._layout import Layout

_CELLS = 8
"""The cells of the grid of a distribution function, in one bandwidth."""

_REACH = 7 * _CELLS
"""The cells past which the Gaussian kernel is negligible."""

_MAX_CELLS = 2**18
"""Values that are further than this many cells from the centre are clipped."""
_BLUR = 0.3
"""A quantile's level p is smoothed with the width c p (1 - p) bandwidth; this is c."""


def _ramp(z: Array) -> Array:
    """Return the integral of the normal distribution function."""
    return z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _invert(scores: Array, shares: Array, level: float, blur: float) -> float:
    """Return a quantile of weighted values, convolved with a standard normal kernel.

    With negative weights, the distribution function F may cross the level p several times.
    The quantile is read from the length of {y: F(y) < p}, which is smooth in the values.
    """
    places = np.clip(scores * _CELLS, -_MAX_CELLS, _MAX_CELLS)
    cells = np.floor(places).astype(int)
    t = places - cells
    first = cells.min() - 1
    # Cubic B-splines share each value among four nodes, with continuous derivatives.
    splines = (
        (1 - t) ** 3,
        4 - 3 * t * t * (2 - t),
        4 - 3 * (1 - t) ** 2 * (1 + t),
        t**3,
    )
    masses = sum(
        np.bincount(cells - first - 1 + k, shares * spline / 6, cells.max() - first + 3)
        for k, spline in enumerate(splines)
    )
    kernel = np.diff(ndtr(np.arange(-_REACH - 1, _REACH + 1) / _CELLS))
    z = (level - np.convolve(masses, kernel).cumsum()) / blur
    rises = np.diff(z)
    under = ndtr(z[:-1] + rises / 2)
    np.divide(np.diff(_ramp(z)), rises, out=under, where=np.abs(rises) > 1e-4)
    return float(first - _REACH + under.sum()) / _CELLS


class FrozenWeights:
    """The weights that the planning study gives each statistic.

    Args:
        estimator: The estimator at the planned design.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._weights: dict[str, Weights] = {}
        size = max(group.size for group in estimator.groups)
        free = estimator.get_auxiliary().size if estimator.get_auxiliary else size
        self.bandwidth = float(size * free) ** (-1 / 6)
        """The width of the smoothing, in standard deviations of the output.

        With n points it is about n**(-1/3), so the bias falls faster than n**(-1/2).
        """

    def fit(
        self, groups: Any, integrand: Integrand, values: Any, known: Any
    ) -> Weights:
        """Return the weights of an integrand, whatever the present runs."""
        fields = {k: np.asarray(v).tolist() for k, v in vars(integrand).items()}
        name = f"{type(integrand).__name__}{fields}"
        if name not in self._weights:
            self._weights[name] = self._estimator.fit(integrand)
        return self._weights[name]

    def weigh_runs(self, estimator: Estimator, components: Array) -> list[Array]:
        """Return the values and the weights of all the runs, as ``(component, run)``."""
        # A threshold may lie beyond the planned runs, so their quantiles fit the weights.
        anchors = np.quantile(self._estimator.get_runs(components), ANCHORS, axis=1)
        weights = self.fit((), Exceedance(components, anchors, False), (), {})
        parts = estimator.iter_weighted_runs(components, weights)
        return list(map(np.hstack, zip(*parts)))


@dataclass(frozen=True)
class SmoothStatistic:
    """A statistic of one output."""

    output_name: str
    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def create(self, layout: Layout) -> tuple[Statistic, Array]:
        """Return the statistic that it smooths, and the components of the output."""
        functional = self.create_functional(layout)
        statistic = create_statistic(functional)
        if isinstance(statistic, Quantile) and statistic.level in (0, 1):
            msg = (
                "A sample cannot bound an extreme value: ask for a level inside (0, 1)."
            )
            raise ValueError(msg)
        return statistic, np.array(functional.components)

    def create_functional(self, layout: Layout) -> Functional:
        """Return the statistic as a functional."""
        found = create_functionals(self.name, self.arguments, layout)
        return found.get(self.output_name, next(iter(found.values())))

    def list_coupled(self, layout: Layout) -> Array:
        """Return the components of a joint probability or a covariance of outputs; else none."""
        statistic, components = self.create(layout)
        if isinstance(statistic, Linear):
            integrand = statistic.create_integrand(components)
            if isinstance(integrand, CentredProduct) and not integrand.is_input:
                return np.append(components, integrand.other)
        return components if statistic.is_joint else components[:0]

    def evaluate(
        self, layout: Layout, estimator: Estimator, weights: FrozenWeights
    ) -> Array:
        """Return the value, from an estimator that has the frozen weights as its rule."""
        statistic, components = self.create(layout)
        if not isinstance(statistic, (Probability, Quantile, Superquantile)):
            return statistic.estimate(estimator, components).value
        chunks = [components] if statistic.is_joint else estimator.split(components)
        return np.hstack([_smooth(statistic, estimator, weights, c) for c in chunks])


def _smooth(
    statistic: Probability | Quantile | Superquantile,
    estimator: Estimator,
    weights: FrozenWeights,
    components: Array,
) -> Array:
    runs, shares = weights.weigh_runs(estimator, components)
    reference = estimator.get_runs(components)
    centres = reference[:, 0] + (reference - reference[:, :1]).mean(1)
    widths = weights.bandwidth * np.sqrt(compute_variance(reference))
    units = np.where(widths > 0, widths, 1.0)[:, None]
    if isinstance(statistic, Probability):
        signs = np.where(statistic.greater[components], 1, -1)[:, None]
        margins = signs * (runs - statistic.thresholds[components, None])
        events = np.where(widths[:, None] > 0, ndtr(margins / units), margins >= 0)
        if isinstance(statistic, JointProbability):
            events = 1 - (1 - events).prod(0) if statistic.is_any else events.prod(0)
            shares = shares.mean(0, keepdims=True)
        return (shares * events).sum(1).clip(0, 1)
    level = statistic.level
    scores = (runs - centres[:, None]) / units
    blur = _BLUR * weights.bandwidth * level * (1 - level)
    values = np.array([_invert(*pair, level, blur) for pair in zip(scores, shares)])
    if isinstance(statistic, Superquantile):
        sign, tail = (1, 1 - level) if statistic.greater else (-1, level)
        excesses = _ramp(sign * (scores - values[:, None]))
        values += sign * (shares * excesses).sum(1) / tail
    return centres + widths * values
