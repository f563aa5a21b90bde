"""Draws from the posterior of one input's law, given its measurements.

With few measurements, the draws come from parametric families, each weighted by its evidence
(Bayesian model averaging). With more, the bias of any family exceeds the sampling error, so
a growing share of the draws are nonparametric.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, softmax

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._families import FAMILIES, PARETO, sample_posterior
from gemseo_mlmc.inputs._random import create_generator, draw_net

N_DRAWS = 512
EMPIRICAL = "empirical"

_FEW = 10
_MANY = 200
"""The share of nonparametric draws goes from 0 to 1 between these sample sizes."""

_MAX_KNOTS = 200
_MIN_TAIL = 6
"""The fewest measurements for a Pareto tail; with fewer, its posterior is too wide."""

Support = tuple[float, float]
"""The bounds of an input, which are infinite where it has none."""

Distributions = Callable[[Array], Array]
"""Distribution functions, as a map from n values to levels shaped (n_laws, n)."""


@dataclass(frozen=True)
class LawDraws:
    """Equally likely laws."""

    parts: Sequence[Distributions]

    shares: dict[str, float]
    """The share of each family that has any."""

    def compute_levels(self, values: Array) -> Array:
        """Return the distribution functions at some values, one row a law."""
        return np.vstack([part(values) for part in self.parts])

    def compute_quantiles(self, scores: Array, values: Array, bounds: Support) -> Array:
        """Return the quantiles of the laws' mixture at some normal scores.

        The mixture's scores are interpolated on a grid, which starts from the measured
        values and is refined with the quantiles that it gives.
        """
        low, high = bounds
        reach = values.std() * np.sinh(np.linspace(-14, 14, 113))
        nearness = np.geomspace(1e-40, 1, 41)
        grid = np.concatenate(
            [
                values.mean() + reach,
                np.quantile(values, np.linspace(0, 1, 33)),
                *(x + (values.mean() - x) * nearness for x in bounds if np.isfinite(x)),
            ]
        )
        quantiles = grid[(low < grid) & (grid < high)]
        nodes = []
        levels = []
        for _ in range(3):
            nodes.append(quantiles)
            levels.append(self.compute_levels(quantiles).mean(0))
            grid, first = np.unique(np.concatenate(nodes), return_index=True)
            known = ndtri(np.concatenate(levels)[first].clip(1e-16, 1 - 1e-16))
            quantiles = np.interp(scores, np.maximum.accumulate(known), grid)
        return quantiles


def _spread_ties(values: Array, bounds: Support) -> Array:
    """Return the sorted values, with ties spread evenly over their rounding interval."""
    distinct, counts = np.unique(values, return_counts=True)
    half = np.diff(distinct).min() / 2
    # Values on a bound move inside it, which may shift the mean by a fifth of its error.
    most = 0.4 * values.std() * len(values) ** 0.5 / counts
    halves = np.where(np.isin(distinct, bounds), np.minimum(half, most), half)
    lows, highs = np.clip([distinct - halves, distinct + halves], *bounds)
    shares = np.concatenate([(np.arange(n) + 0.5) / n for n in counts])
    return np.repeat(lows, counts) + shares * np.repeat(highs - lows, counts)


def _draw_tail(extremes: Array, knot: float, bound: float, size: int) -> Distributions:
    """Return draws of the survival function of a tail, given that a value is in that tail.

    Args:
        extremes: The threshold, then the measurements beyond it.
        knot: Where the tail starts.
        bound: Where it ends. If that is finite, excesses are in the logarithm of the
            distance to it.
        size: The number of draws.
    """
    side = np.sign(bound - knot)

    def measure(x: Array, start: float) -> Array:
        if np.isinf(bound):
            return side * (x - start)
        return -np.log(((bound - x) / (bound - start)).clip(1e-300))

    excesses = measure(extremes[1:], extremes[0]).clip(1e-300)
    draws = sample_posterior(PARETO, excesses, (0, np.inf)).draw(size)
    order = create_generator(f"tail/{side}").permutation(size)
    return lambda x: 1 - draws(measure(x, knot))[order]


def _draw_empirical(values: Array, bounds: Support, size: int) -> Distributions:
    """Return nonparametric draws of the law, from sorted values.

    The levels of the order statistics are those of a uniform sample, whatever the law (Hill,
    1968). The order statistics are smoothed over less than their own error, and the
    outermost give way to generalised Pareto tails.
    """
    n = len(values)
    n_tail = min(max(round(0.8 * n**0.5), _MIN_TAIL), n // 3)
    ranks = np.linspace(n_tail, n - 1 - n_tail, _MAX_KNOTS).round().astype(int)
    ranks = np.unique(ranks)
    widths = 0.6 * np.sqrt((ranks + 1) * (n - ranks) / n)
    knots = np.array(
        [
            softmax(-(((np.arange(n) - rank) / width) ** 2) / 2) @ values
            for rank, width in zip(ranks, widths)
        ]
    )
    counts = np.diff([-1, *ranks, n])
    net = draw_net(N_DRAWS, len(counts), create_generator("empirical"))[:size]
    masses = gammaincinv(counts, net)
    levels = (masses / masses.sum(1, keepdims=True)).cumsum(1)[:, :-1]
    below = _draw_tail(values[n_tail::-1], knots[0], bounds[0], size)
    above = _draw_tail(values[-1 - n_tail :], knots[-1], bounds[1], size)

    def compute_levels(x: Array) -> Array:
        table = np.array([np.interp(x, knots, row) for row in levels])
        is_low = x < knots[0]
        is_high = x > knots[-1]
        table[:, is_low] = levels[:, :1] * below(x[is_low])
        table[:, is_high] = 1 - (1 - levels[:, -1:]) * above(x[is_high])
        return table

    return compute_levels


def _find_atom(values: Array, bounds: Support) -> Array:
    """Return a mask of the values on a bound, if they are more than rounding would put there."""
    distinct, counts = np.unique(values, return_counts=True)
    for end, nearest in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        is_piled = counts[end] >= max(3 * counts[nearest].max(), len(values) / 20, 3)
        if distinct[end] == bounds[end] and is_piled and len(distinct) > _MIN_TAIL:
            return values == distinct[end]
    return np.zeros(len(values), bool)


def _add_atom(others: LawDraws, is_atom: Array, place: float, width: float) -> LawDraws:
    """Return laws that have a mass on a bound, whose share has Jeffreys' posterior.

    The mass is spread over a width that is next to nothing, and is negative at an upper bound.
    """
    strata = (create_generator("atom").permutation(N_DRAWS) + 0.5) / N_DRAWS
    shares = betaincinv(is_atom.sum() + 0.5, (~is_atom).sum() + 0.5, strata)[:, None]

    def compute_levels(x: Array) -> Array:
        ramp = ((x - min(place, place + width)) / abs(width)).clip(0, 1)
        return shares * ramp + (1 - shares) * others.compute_levels(x)

    return LawDraws([compute_levels], others.shares)


def draw_laws(
    values: Array, families: Sequence[str], bounds: Support, sides: Array | None
) -> LawDraws:
    """Return ``N_DRAWS`` laws from the posterior.

    Args:
        values: The measurements.
        families: The names of the families, which may include ``EMPIRICAL``; if empty,
            all that suit the bounds.
        bounds: The limits of the input.
        sides: -1 or 1 where the input is only known to be below or above its value. A store
            of release 0.4.0 has none, and its table of quantiles has no mass on a bound.
    """
    censored = np.empty((2, 0))
    if sides is not None:
        sides = np.asarray(sides)
        is_atom = (sides == 0) & _find_atom(values, bounds)
        if is_atom.any():
            others = draw_laws(values[~is_atom], families, bounds, sides[~is_atom])
            place = values[is_atom][0]
            return _add_atom(others, is_atom, place, 1e-9 * (values.mean() - place))
        censored = np.array([values, sides])[:, sides != 0]
        values = values[sides == 0]
    values = _spread_ties(values, bounds)
    if not families:
        # A Weibull law of little spread is a mirrored Gumbel one.
        is_positive = bounds[0] >= 0
        families = [
            name
            for name, family in FAMILIES.items()
            if (name != "gumbel_min" if is_positive else not family.is_positive)
        ] + [EMPIRICAL]
    names = [name for name in families if name != EMPIRICAL]
    free = np.clip(np.log(len(values) / _FEW) / np.log(_MANY / _FEW), 0, 1)
    if censored.size and not names:
        raise ValueError(
            'Readings such as "<7" need a family of laws, and not "empirical" alone.'
        )
    if not names:
        free = 1.0
    elif EMPIRICAL not in families or censored.size:
        free = 0.0
    posteriors = {
        name: sample_posterior(FAMILIES[name], values, bounds, censored)
        for name in (names if free < 1 else ())
    }
    evidences = [posterior.log_evidence for posterior in posteriors.values()]
    shares = [*((1 - free) * softmax(evidences) if evidences else ()), free]
    sizes = np.diff(np.round(N_DRAWS * np.cumsum(shares)), prepend=0).astype(int)
    counts = {k: int(size) for k, size in zip([*posteriors, EMPIRICAL], sizes) if size}
    return LawDraws(
        [
            _draw_empirical(values, bounds, size)
            if name == EMPIRICAL
            else posteriors[name].draw(size)
            for name, size in counts.items()
        ],
        {name: size / N_DRAWS for name, size in counts.items()},
    )
