"""The statistics of a design problem, and smooth approximations of them near a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._catalog import Functional, create_functionals
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.functionals._moments import Dispersion
from gemseo_mlmc.functionals._tails import Tail, compute_excess, compute_quantile
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.inputs._rare import ImportanceLaw, find_regions

SUPPORTED = (
    "mean",
    "variance",
    "standard_deviation",
    "margin",
    "variation_coefficient",
    "probability",
    "quantile",
    "median",
    "superquantile",
)
_N_BULK = 64
_N_EDGE = 12


@dataclass(frozen=True)
class Measure:
    """A statistic of one output component, as the objective or as a constraint."""

    output: str
    statistic: str
    arguments: Mapping[str, Any]
    label: str

    limit: float | None = None
    """The bound of a constraint."""

    sign: float = 1.0
    """Minus one if the statistic is maximised, or must be above its bound."""

    is_equality: bool = False
    index: int = 0

    def get_functional(self, layout: Layout) -> Functional:
        """Return the statistic."""
        by_output = create_functionals(self.statistic, self.arguments, layout)
        return by_output[self.output][[self.index]]

    def restate(self, layout: Layout) -> Measure:
        """Return an equivalent constraint whose bound is in the unit of the output.

        For instance, P(Y >= t) <= p becomes quantile(Y, 1 - p) <= t. A probability is flat
        far from its threshold and steep near it, whereas a quantile has a useful slope at
        any design.
        """
        if self.limit is None:
            return self
        if self.statistic == "variance":
            root = float(np.sign(self.limit) * abs(self.limit) ** 0.5)
            return replace(self, statistic="standard_deviation", limit=root)
        if self.statistic == "variation_coefficient" and self.limit:
            # This takes the mean to have the sign of the bound.
            arguments = {"std_factor": -1 / self.limit}
            return replace(
                self,
                statistic="margin",
                arguments=arguments,
                limit=0.0,
                sign=-self.sign,
            )
        if self.statistic != "probability":
            return self
        event = self.get_functional(layout)
        assert isinstance(event, Tail)
        is_upper = event.signs[0] > 0
        return replace(
            self,
            statistic="quantile",
            arguments={"prob": 1 - self.limit if is_upper else self.limit},
            limit=float(event.thresholds[0]),
            sign=self.sign * float(event.signs[0]),
        )


@dataclass(frozen=True)
class LocalApproximation:
    """A statistic as a smooth function of the output at a few uncertain points.

    It has the statistic's value and slope at the design that it was made for.
    """

    component: int

    normals: Array
    """The points, in standard normal coordinates."""

    values: Array
    """The same points, in the units of the uncertain variables."""

    reduce: Callable[[Array], Array]
    """The map from the outputs at these points, along a last axis, to the statistic."""

    spread: float
    """The standard deviation of the output at that design."""


def _get_bulk(section: Posterior) -> Array:
    """Return antithetic normal points, whitened so that their covariance is the identity."""
    dimension = section.coordinates.space.dimension
    size = max(_N_BULK, 2 ** (4 * dimension - 1).bit_length()) // 2
    half = ndtri(draw_net(size, dimension, create_generator("bulk")))
    return (
        np.vstack([half, -half])
        @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    )


def create_approximation(
    measure: Measure, section: Posterior, layout: Layout
) -> LocalApproximation:
    """Return the local approximation of a statistic, given the emulator at a design."""
    component = locate(layout.outputs)[measure.output][[measure.index]]
    space = section.coordinates.space

    def predict(normals: Array) -> Array:
        return section.predict(section.coordinates.from_normal(normals), component)[0]

    def build(normals: Array, reduce: Callable[[Array], Array]) -> LocalApproximation:
        values = space.from_unit(ndtr(normals)).values
        return LocalApproximation(int(component[0]), normals, values, reduce, spread)

    bulk = _get_bulk(section)
    spread = float(predict(bulk).std())
    limit = measure.get_functional(layout)
    generator = create_generator("stand-in")
    if isinstance(limit, Dispersion):
        return build(bulk, lambda y: limit.combine(y.mean(-1), y.var(-1)))
    assert isinstance(limit, Tail)
    sign = limit.signs[0]
    threshold = sign * limit.thresholds[0]
    law = find_regions(
        lambda normals: sign * predict(normals),
        space.dimension,
        generator,
        None if limit.probability else threshold,
        limit.probability,
    )[0]
    normals, weights = ImportanceLaw.join(
        [(0.85, law), (0.15, ImportanceLaw.create_wide(space.dimension))]
    ).draw(4096, generator)
    scores = sign * predict(normals)
    tail = limit.probability or float(
        np.clip(weights @ (scores >= threshold), 1e-12, 0.99)
    )
    level = compute_quantile(scores[None], weights, tail)
    if limit.has_excess:
        odds = weights * (scores >= level)
        level = compute_excess(scores[None], weights, level, tail)
    else:
        # The slope of a quantile is the mean slope of the output where it takes that value.
        gaps = np.abs(scores - level)
        odds = weights * (gaps <= np.quantile(gaps, 0.04))
    # The points are spread along the input in which the limit state is widest.
    variances = odds @ normals**2 / odds.sum() - (odds @ normals / odds.sum()) ** 2
    order = np.argsort(normals[:, np.argmax(variances)])
    shares = (np.arange(_N_EDGE) + 0.5) / _N_EDGE
    rows = order[np.searchsorted(np.cumsum(odds[order]), shares * odds.sum())]
    offset = float(level[0] - scores[rows].mean())
    if limit.probability:
        return build(normals[rows], lambda y: y.mean(-1) + sign * offset)
    inner = compute_quantile(scores[None], weights, float(ndtr(ndtri(tail) + 0.3)))
    slope = 0.3 / max(float(level[0] - inner[0]), 1e-300)
    return build(
        normals[rows],
        lambda y: ndtr(ndtri(tail) + slope * (sign * y.mean(-1) + offset - threshold)),
    )
