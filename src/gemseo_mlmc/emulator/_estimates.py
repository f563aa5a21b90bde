"""From the values that a statistic takes in the posterior draws to its estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import Estimate

STRETCH = 1.7
"""The one calibration: the factor on the distance from the draws' median to their quantiles.

No simulator is a draw of the prior. Without it, the 95% intervals of ``benchmarks/judge.py``
hold about 85% of the time.
"""

_DOF = 4
"""The tails of Student's law that carry the 95% interval to levels that few draws cannot show."""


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
                ratios = np.divide(
                    end - bound,
                    centre - bound,
                    np.ones_like(end),
                    where=centre != bound,
                )
                ends.append(centre + (centre - bound) * (ratios**factor - 1))
            else:
                ends.append(centre + factor * (end - centre))
        return ends[0] ** self.power, ends[1] ** self.power


def share_error(tables: Mapping[Any, Array]) -> dict[Any, Array]:
    """Return the share of each source of error, given the draws that it alone makes."""
    squares = {}
    for source, table in tables.items():
        ends = np.quantile(np.nan_to_num(table).clip(-1e150, 1e150), [0.025, 0.975], 1)
        squares[source] = (ends[1] - ends[0]) ** 2
    total = sum(squares.values())
    return {
        source: np.divide(
            own, total, np.full(len(own), float(not row)), where=total > 0
        )
        for row, (source, own) in enumerate(squares.items())
    }


def summarize(
    table: Array,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    power: float = 1,
    stretch: float = STRETCH,
    shares: Mapping[Any, Array] | None = None,
) -> Estimate:
    """Return the estimate of a statistic.

    Args:
        table: A row of draws for each of its values.
        bounds: Its range.
        power: That of the output's unit in it, if it is positive; a variance then has the
            square of its standard deviation's interval.
        stretch: The calibration, which is for the error that the runs leave.
        shares: The share of each source of error in the variance of the draws.
    """
    others = {k: share for k, share in (shares or {}).items() if k != "runs"}
    rest = sum(others.values())
    factors = np.sqrt(stretch**2 * (1 - rest) + rest)
    roots = np.nan_to_num(table.clip(*bounds), posinf=1e300, neginf=-1e300) ** (
        1 / power
    )
    quantiles = np.quantile(roots, [0.025, 0.5, 0.975], axis=1, method="hazen")
    interval = CredibleInterval(
        quantiles, factors, power, *bounds, (roots - quantiles[1][:, None]).T
    )
    lower, upper = interval.compute(0.95)
    value = np.where(np.abs(quantiles[1]) < 1e300, quantiles[1], table[:, 0]) ** power
    errors = (upper - lower) / (2 * ndtri(0.975))
    others = {source: share / factors**2 for source, share in others.items()}
    return Estimate(value, errors, np.zeros(len(table)), [interval], others)
