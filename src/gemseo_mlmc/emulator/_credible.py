"""From the values that a statistic takes in the posterior draws to its estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate

_DOF = 4
"""Student's law with these degrees of freedom carries the 95% interval to other levels."""


@dataclass(frozen=True)
class CredibleInterval:
    """The quantiles of some draws, stretched about their median.

    A side that faces a bound is stretched in the logarithm of the distance to it, so that
    it never reaches the bound unless the draws do.
    """

    quantiles: Array
    """At 2.5%, 50% and 97.5%, of the statistic's root of order ``power``."""

    stretch: Array | float
    power: float
    lowest: float
    highest: float

    terms: Array
    """The draws less their median, one a row, which show how the errors are correlated."""

    def compute(self, level: float) -> tuple[Array, Array]:
        """Return the bounds at a confidence level."""
        factor = self.stretch * stdtrit(_DOF, (1 + level) / 2) / stdtrit(_DOF, 0.975)
        low, centre, high = self.quantiles
        ends = []
        for end, bound in ((low, self.lowest), (high, self.highest)):
            if np.isfinite(bound):
                room = centre - bound
                ratios = np.divide(
                    end - bound, room, np.ones_like(end), where=room != 0
                )
                ends.append(centre + room * (ratios**factor - 1))
            else:
                ends.append(centre + factor * (end - centre))
        return ends[0] ** self.power, ends[1] ** self.power


def share_error(tables: Mapping[Any, Array]) -> dict[Any, Array]:
    """Return the share of the variance of each source of error but the runs.

    Args:
        tables: For each source, the draws of a statistic that have this error alone.
    """
    squares = {}
    for source, table in tables.items():
        finite = np.nan_to_num(table).clip(-1e150, 1e150)
        squares[source] = np.ptp(np.quantile(finite, [0.025, 0.975], 1), axis=0) ** 2
    total = np.sum(list(squares.values()), axis=0)
    return {k: divide(own, total) for k, own in squares.items() if k != "runs"}


def widen_draws(table: Array, other: Array) -> Array:
    """Return what to add to rows of draws, so that their tails reach those of other draws.

    Both are gaps to a prediction, and the median goes to zero: wide draws would bias it.
    """
    ranks = table.argsort(1).argsort(1)
    gaps = np.take_along_axis(np.sort(other), ranks, 1) - table
    sides = np.clip(2.5 * ((ranks + 0.5) / table.shape[1] - 0.5), -1, 1)
    outer = np.where(gaps * sides > 0, gaps, 0)
    inner = -np.median(table, axis=1, keepdims=True)
    return inner + np.abs(sides) * (outer - inner)


def summarize_draws(
    table: Array,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    power: float = 1,
    shares: Mapping[Any, Array] | None = None,
    stretch: Array | float = 1.0,
) -> Estimate:
    """Return the estimate of a statistic.

    Args:
        table: Its draws, as ``(value, draw)``.
        bounds: Its range.
        power: The power of the output's unit in it, if it is positive. A variance then has
            the square of its standard deviation's interval.
        shares: The result of :func:`share_error`.
        stretch: The factor on the error that the runs leave.
    """
    shares = shares or {}
    rest = sum(shares.values())
    factors = np.sqrt(stretch**2 * (1 - rest) + rest)
    finite = np.nan_to_num(table.clip(*bounds), posinf=1e300, neginf=-1e300)
    roots = finite ** (1 / power)
    quantiles = np.quantile(roots, [0.025, 0.5, 0.975], axis=1, method="hazen")
    interval = CredibleInterval(
        quantiles, factors, power, *bounds, roots.T - quantiles[1]
    )
    lower, upper = interval.compute(0.95)
    value = np.where(np.abs(quantiles[1]) < 1e300, quantiles[1], table[:, 0]) ** power
    errors = (upper - lower) / (2 * ndtri(0.975))
    shares = {source: share / factors**2 for source, share in shares.items()}
    return Estimate(value, errors, np.zeros(len(table)), [interval], shares)
