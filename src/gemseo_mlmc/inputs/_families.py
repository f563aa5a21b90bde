"""Families of laws, and the posterior of their parameters given measurements.

Every family is written for standardised data, with a location and the logarithm of a spread
as its first parameters. They can thus share one vague prior, which then cancels from their
Bayes factors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammainc, gammaln, logsumexp, ndtr, softmax

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import create_generator, draw_net

_N_PARTICLES = 2048
_N_ADAPTATIONS = 25
_PROPOSAL = stats.t(5)
"""The proposal of the importance sampler, whose tails are heavier than the posterior's."""

_LEAST_EFFICIENCY = 0.05
"""Weights are tempered until their effective sample size is this share of their number."""

_MAX_VALUES = 600
"""More measurements than this are binned into this many groups, for the likelihood."""

_DISCOUNT = 2.0
"""The likelihood of n measurements is raised to the power 1 - c / n; this is c.

Families are never quite right, and a small sample often misses a long tail. Without it,
benchmarks/measured.py covers the 90% quantile of a skewed law too seldom at 10 measurements.
"""

_NARROW = 5e-7
"""Under this coefficient of variation a gamma law is normal, and its formulas lose their digits."""

_GUMBEL_SCALE = np.sqrt(6) / np.pi
_MAX_SHAPE = 0.35
"""The largest shape of a Pareto tail; at 0.5, the input would have no variance."""

_REACH = 3.0
"""Beyond this cumulative hazard, a heavy tail goes on as an exponential one.

No measurement supports a power law there, and it would give solvers absurd inputs.
"""

Shape = Callable[[Array, Array, bool], Array]
"""The log density, or else the distribution function, of a law of mean 0 and variance 1.

It takes the values, one row a law, then those laws' shape parameters.
"""


def _normal(z: Array, _: Array, is_density: bool) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2 if is_density else ndtr(z)


def _gumbel(z: Array, _: Array, is_density: bool) -> Array:
    u = (z / _GUMBEL_SCALE + np.euler_gamma).clip(-50)
    return (
        -u - np.exp(-u) - np.log(_GUMBEL_SCALE) if is_density else np.exp(-np.exp(-u))
    )


def _gumbel_min(z: Array, shape: Array, is_density: bool) -> Array:
    mirrored = _gumbel(-z, shape, is_density)
    return mirrored if is_density else 1 - mirrored


def _two_normals(z: Array, shape: Array, is_density: bool) -> Array:
    """A mixture of two normal laws.

    Its shapes set the first weight, the variance between the means, and the ratio of the
    standard deviations.
    """
    weight = 0.05 + 0.9 * ndtr(shape[:, :1])
    between = np.sqrt(ndtr(shape[:, 1:2])).clip(max=1 - 1e-6)
    ratio = np.exp(0.5 * shape[:, 2:])
    gap = np.sqrt(between / (weight * (1 - weight)))
    width = np.sqrt((1 - between) / (weight + (1 - weight) * ratio**2))
    humps = [
        (weight, (z + (1 - weight) * gap) / width, width),
        (1 - weight, (z - weight * gap) / (ratio * width), ratio * width),
    ]
    if is_density:
        return np.logaddexp(*(np.log(w / s) + _normal(u, u, True) for w, u, s in humps))
    return np.add(*(w * ndtr(u) for w, u, _ in humps))


def _pareto(z: Array, shape: Array, is_density: bool) -> Array:
    """The generalised Pareto law of scale 1, whose shape is a priori near 0."""
    xi = _MAX_SHAPE * np.tanh(0.7 * shape) + 1e-12
    reach = np.where(xi > 0, np.expm1(xi * _REACH) / xi, np.inf)
    near = np.log1p((xi * z.clip(0, reach)).clip(-1 + 1e-15)) / xi
    hazard = near + (z - reach).clip(0) * np.exp(-xi * _REACH)
    return -xi * near - hazard if is_density else -np.expm1(-hazard)


class LawFamily(NamedTuple):
    """A family of laws."""

    title: str
    """What an engineer calls it."""

    shape: Shape | None
    """Its standard law; the gamma family has none."""

    is_logarithmic: bool = False
    """Whether that is the law of the logarithm."""

    prior: tuple[float, ...] = (3.0, 1.2)
    """The standard deviations of its parameters, which are a priori normal and centred."""

    @property
    def is_positive(self) -> bool:
        """Whether it takes only positive values."""
        return self.is_logarithmic or self.shape is None


FAMILIES = {
    "normal": LawFamily("normal", _normal),
    "lognormal": LawFamily("lognormal", _normal, True),
    "weibull": LawFamily("Weibull", _gumbel_min, True),
    "gumbel": LawFamily("Gumbel", _gumbel),
    "gumbel_min": LawFamily("mirrored Gumbel", _gumbel_min),
    "gamma": LawFamily("gamma", None),
    "two_normals": LawFamily(
        "two-humped", _two_normals, False, (3.0, 1.2, 1.0, 1.0, 1.0)
    ),
}

PARETO = LawFamily("Pareto", _pareto, False, (1e-9, 0.6, 1.0))
"""The law of the excesses over a threshold (Pickands, 1975)."""


@dataclass(frozen=True)
class StandardizedFamily:
    """A family truncated to some bounds, with parameters in units of the measurements' spread."""

    family: LawFamily
    bounds: tuple[float, float]

    centre: float
    spread: float
    """The measurements, or their logarithms, are standardised as (y - centre) / spread."""

    def evaluate(self, parameters: Array, x: Array, is_density: bool) -> Array:
        """Return the log densities or the distribution functions, shaped (n_laws, len(x))."""
        with np.errstate(all="ignore"):
            ends = self._evaluate(
                parameters, np.clip(self.bounds, -1e300, 1e300), False
            )
            mass = ends[:, 1:] - ends[:, :1]
            values = self._evaluate(parameters, x, is_density)
            if is_density:
                # A law with next to no mass within the bounds would be all rounding.
                return np.where(mass > 1e-3, values - np.log(mass), -np.inf)
            return ((values - ends[:, :1]) / mass).clip(0, 1)

    def _evaluate(self, parameters: Array, x: Array, is_density: bool) -> Array:
        location = self.spread * parameters[:, :1]
        spread = self.spread * np.exp(parameters[:, 1:2])
        x = x.clip(1e-300) if self.family.is_positive else x
        if self.family.shape is None and self.spread > _NARROW * self.centre:
            order = (self.centre / spread) ** 2
            u = order * (x / self.centre) * np.exp(-location / self.centre)
            if is_density:
                return order * np.log(u) - u - gammaln(order) - np.log(x)
            return gammainc(order, u)
        y = np.log(x) if self.family.is_logarithmic else x
        z = (y - self.centre - location) / spread
        values = (self.family.shape or _normal)(z, parameters[:, 2:], is_density)
        if not is_density:
            return values
        log_jacobian = y if self.family.is_logarithmic else 0.0
        return values - np.log(spread) - log_jacobian


@dataclass(frozen=True)
class Particles:
    """A weighted sample of the posterior of a family's parameters."""

    family: StandardizedFamily
    parameters: Array
    weights: Array
    log_evidence: float

    def draw(self, size: int) -> Callable[[Array], Array]:
        """Return the distribution functions of equally weighted, stratified draws."""
        locations, spreads = self.parameters[:, :2].T
        by_spread = np.argsort(spreads)
        strata = np.empty(len(spreads))
        strata[by_spread] = np.floor(self.weights[by_spread].cumsum() * size**0.4)
        order = np.lexsort((locations, strata))
        steps = (np.arange(size) + 0.5) / size
        chosen = self.parameters[
            order[self.weights[order].cumsum().searchsorted(steps)]
        ]
        return lambda x: self.family.evaluate(chosen, x, False)


@cache
def _draw_steps(dimension: int) -> tuple[Array, Array]:
    """Return a net of independent Student variables, and its log densities."""
    net = draw_net(_N_PARTICLES, dimension, create_generator("families"))
    steps = _PROPOSAL.ppf(net)
    return steps, _PROPOSAL.logpdf(steps).sum(1)


def _temper(log_weights: Array) -> tuple[Array, bool]:
    """Return tempered weights to fit a proposal to, and whether no tempering was needed."""
    for power in 0.7 ** np.arange(80):
        weights = softmax(power * log_weights)
        if 1 / (weights @ weights) > _LEAST_EFFICIENCY * len(weights):
            break
    return weights, power == 1


def sample_posterior(
    family: LawFamily,
    values: Array,
    bounds: tuple[float, float],
    censored: Array | None = None,
) -> Particles:
    """Return the posterior of a family, by adaptive importance sampling.

    A Student proposal is fitted to the weighted points of the one before (Cappé et al.,
    2008). The points are one fixed net, so the result depends on the values alone.

    Args:
        family: The family.
        values: The exact measurements.
        bounds: The limits of the input.
        censored: A row of values that the input is beyond, and a row of the sides, -1 or 1.
    """
    y = np.log(values) if family.is_logarithmic else values
    centre, spread = (0.0, y.mean()) if family is PARETO else (y.mean(), y.std())
    standardized = StandardizedFamily(family, bounds, centre, spread)
    groups = np.array_split(np.sort(values), min(len(values), _MAX_VALUES))
    x, counts = np.array([(group.mean(), len(group)) for group in groups]).T
    if family is not PARETO:
        counts *= 1 - _DISCOUNT / len(values)
    prior = np.array(family.prior)
    steps, log_steps = _draw_steps(len(prior))
    # The parameters are in units of their prior's deviations, and start near the moments.
    mean = np.zeros(len(prior))
    root: Array = np.eye(len(prior))
    root[:2, :2] *= min(2 / len(values) ** 0.5, 0.5)
    n_settled = 0
    for _ in range(_N_ADAPTATIONS):
        points = mean + steps @ root.T
        log_likelihoods = standardized.evaluate(points * prior, x, True) @ counts
        if censored is not None and censored.size:
            (limits, sides), repeats = np.unique(censored, axis=1, return_counts=True)
            levels = standardized.evaluate(points * prior, limits, False)
            chances = np.where(sides < 0, levels, 1 - levels).clip(1e-300)
            log_likelihoods += np.log(chances) @ repeats * (1 - _DISCOUNT / len(values))
        log_weights = (
            np.nan_to_num(log_likelihoods, nan=-1e300, neginf=-1e300)
            + _normal(points, points, True).sum(1)
            - log_steps
            + np.log(np.diag(root)).sum()
        )
        weights, is_even = _temper(log_weights)
        n_settled += is_even
        if n_settled == 3:
            break
        mean = weights @ points
        covariance = (points - mean).T * weights @ (points - mean)
        root = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(prior)))
    log_evidence = logsumexp(log_weights) - np.log(_N_PARTICLES)
    return Particles(
        standardized, points * prior, softmax(log_weights), float(log_evidence)
    )
