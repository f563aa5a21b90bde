"""Estimates, their confidence intervals and their simultaneous bands."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._linearization import ErrorBudget

_N_DRAWS = 4000
_MAX_COMPONENTS = 1024
"""The components that are simulated at once, which bounds the memory."""


@dataclass(frozen=True)
class Interval:
    """Student's interval, with one side widened by a Cornish-Fisher term for skewness."""

    value: Array
    error: ErrorBudget
    lowest: float = -np.inf
    highest: ClassVar[float] = np.inf

    def compute(self, level: float) -> tuple[Array, Array]:
        """Return the bounds at a confidence level."""
        t = stdtrit(self.error.dof, (1 + level) / 2)
        # The first Cornish-Fisher term of a studentised mean.
        shift = np.clip(self.error.skewness * (2 * t**2 + 1) / 6, -t / 2, t / 2)
        scale = np.sqrt(np.maximum(self.error.variance, self.error.tail))
        scale *= self.error.stretch
        lower = self.value - scale * (t - np.minimum(shift, 0))
        upper = self.value + scale * (t + np.maximum(shift, 0))
        return np.maximum(lower, self.lowest), upper


class RootInterval(Interval):
    """The square root of a variance's interval."""

    def compute(self, level: float) -> tuple[Array, Array]:
        lower, upper = super().compute(level)
        return np.sqrt(lower), np.sqrt(upper)


@dataclass(frozen=True)
class ProbabilityInterval(Interval):
    """The hull of Student's and Wilson's intervals, within [0, 1]."""

    highest: ClassVar[float] = 1.0

    n_blind: Array | int = 0
    """For an event seen in all the runs or in none, the number of reference runs; else 0."""

    def compute(self, level: float) -> tuple[Array, Array]:
        p = self.value
        t = stdtrit(self.error.dof, (1 + level) / 2)
        half = t * np.sqrt(self.error.variance)
        ratio = divide(half**2, p * (1 - p))
        middle = (p + ratio / 2) / (1 + ratio)
        radius = np.sqrt(half**2 + ratio**2 / 4) / (1 + ratio)
        # Clopper and Pearson's bound for an event that was never seen.
        bound = 1 - ((1 - level) / 2) ** (1 / np.maximum(self.n_blind, 1))
        is_blind = np.asarray(self.n_blind) > 0
        lower = np.where(is_blind, p - bound, np.minimum(p - half, middle - radius))
        upper = np.where(is_blind, p + bound, np.maximum(p + half, middle + radius))
        return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


@dataclass(frozen=True)
class Estimate:
    """A statistic of an output, with its error. Arrays have the output's size."""

    value: Array
    """The estimate."""

    standard_error: Array
    """The standard deviation of its error; :attr:`error_budget` has its sources."""

    bias: Array
    """The estimated distance from the finest level to the limit of the hierarchy.

    It is zero unless the hierarchy is open-ended, or a named algorithm has run meshes of
    known sizes: Auto's value is that of their limit already.
    """

    _intervals: Sequence[Any] = field(repr=False, default=())

    _shares: Mapping[Any, Array] = field(repr=False, default_factory=dict)
    """The share in the variance of ``"mesh"``, and of each ``("inputs", name)``."""

    @property
    def _input_errors(self) -> dict[str, Array]:
        """The standard error that comes from each measured input."""
        shares = {k[1]: v for k, v in self._shares.items() if k != "mesh"}
        return {name: self._scale(share) for name, share in shares.items()}

    def _scale(self, share: Array | float) -> Array:
        return np.where(share > 0, self.standard_error, 0) * np.sqrt(
            np.maximum(share, 0)
        )

    @property
    def error_budget(self) -> dict[str, Array]:
        """The standard errors from the ``"runs"``, the ``"mesh"`` and measured ``"inputs"``.

        Their squares add up to that of :attr:`standard_error`. It holds only the sources
        that the study has.
        """
        shares: dict[str, Any] = {"runs": 1 - sum(self._shares.values())}
        for source, share in self._shares.items():
            name = source if source == "mesh" else "inputs"
            shares[name] = shares.get(name, 0) + share
        return {name: self._scale(share) for name, share in shares.items()}

    def compute_confidence_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Compute an interval that holds the exact value; it includes the bias.

        Args:
            level: The confidence level.

        Returns:
            The lower and upper bounds.
        """
        if not 0 < level < 1:
            msg = f"The confidence level must be between 0 and 1, as 0.95; got {level}."
            raise ValueError(msg)
        lower, upper = np.hstack([part.compute(level) for part in self._intervals])
        part = self._intervals[0]
        return (
            np.maximum(lower - self.bias, part.lowest),
            np.minimum(upper + self.bias, part.highest),
        )

    def compute_confidence_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Compute bounds that hold the exact values of all the components at once.

        Args:
            level: The probability that none of them is missed.

        Returns:
            The lower and upper bounds, which are wider than the intervals.
        """
        pointwise = find_pointwise_level(self._intervals, level, len(self.value))
        return self.compute_confidence_interval(pointwise)


def join(parts: Sequence[Estimate]) -> Estimate:
    """Put the estimates of several sets of components end to end."""
    names = "value", "standard_error", "bias"
    value, error, bias = (np.concatenate([getattr(p, k) for p in parts]) for k in names)
    intervals = [one for part in parts for one in part._intervals]
    shares = {k: np.concatenate(v) for k, v in _align_shares(parts).items()}
    return Estimate(value, error, bias, intervals, shares)


def _align_shares(parts: Sequence[Estimate]) -> dict[Any, list[Array]]:
    """Return the share of each source of error in each of some estimates."""
    return {
        source: [p._shares.get(source, np.zeros(len(p.value))) for p in parts]
        for part in parts
        for source in part._shares
    }


@dataclass(frozen=True)
class DerivedInterval:
    """Bounds that are a function of those of other estimates."""

    function: Callable[..., Any]
    estimates: Sequence[Estimate]
    lowest: float = -np.inf
    highest: float = np.inf

    def compute(self, level: float) -> Any:
        """Return the bounds at a confidence level."""
        return self.function(
            *(np.array(e.compute_confidence_interval(level)) for e in self.estimates)
        )


@dataclass(frozen=True)
class _UnseenInterval:
    """Clopper and Pearson's interval of a probability of 0 or 1."""

    value: Array
    n_runs: Array | int
    lowest: float = 0.0
    highest: float = 1.0

    def compute(self, level: float) -> tuple[Array, Array]:
        bound = -np.expm1(np.log((1 - level) / 2) / self.n_runs)
        return self.value - bound, self.value + bound


def bound_unseen(value: Array, n_runs: Array | int) -> Estimate:
    """Return the estimate of a probability whose event occurred in all the runs, or none."""
    errors = np.full(len(value), 1 / (n_runs + 1))
    return Estimate(value, errors, 0 * errors, [_UnseenInterval(value, n_runs)])


def _open(mask: Array, ends: tuple[float, float], bounds: Array) -> Array:
    return np.where(mask, np.array(ends)[:, None], bounds)


def unbound(
    estimate: Estimate, mask: Array, ends: tuple[float, float] = (-np.inf, np.inf)
) -> Estimate:
    """Return an estimate whose interval is the statistic's whole range, for some components."""
    interval = DerivedInterval(partial(_open, mask, ends), [estimate], *ends)
    return replace(estimate, _intervals=[interval])


def forget(estimate: Estimate, mask: Array) -> Estimate:
    """Return an estimate whose masked components are NaN, with an infinite error."""
    return replace(
        unbound(estimate, mask),
        value=np.where(mask, np.nan, estimate.value),
        standard_error=np.where(mask, np.inf, estimate.standard_error),
    )


def choose(mask: Array, first: Estimate, second: Estimate) -> Estimate:
    """Return the components of one estimate where a mask is set, and else of another."""
    names = "value", "standard_error", "bias"
    value, error, bias = (
        np.where(mask, getattr(first, k), getattr(second, k)) for k in names
    )
    parts = [replace(estimate, bias=0 * bias) for estimate in (first, second)]
    shares = {k: np.where(mask, a, b) for k, (a, b) in _align_shares(parts).items()}
    interval = DerivedInterval(partial(np.where, mask), parts)
    return Estimate(value, error, bias, [interval], shares)


def _list_terms(interval: Any) -> list[Array | None]:
    """Return the ``ErrorBudget.terms`` behind an interval, or ``None`` where it has none."""
    if parts := getattr(interval, "estimates", ()):
        return [terms for one in parts[0]._intervals for terms in _list_terms(one)]
    return [getattr(getattr(interval, "error", interval), "terms", None)]


def find_pointwise_level(intervals: Sequence[Any], level: float, size: int) -> float:
    """Return the level of the intervals that hold all together at a given level.

    It comes from the largest of Gaussian errors with the same correlations, as in the
    sup-t band (Montiel Olea and Plagborg-Moller, 2019). Each interval thus keeps its own
    tails and skewness. Without correlations, or if it is smaller, Bonferroni's holds.

    Args:
        intervals: The intervals of the components, end to end.
        level: The level of the band.
        size: The number of components.
    """
    if not 0 < level < 1:
        return level
    bonferroni = 1 - (1 - level) / size
    tables: list[Any] = [terms for one in intervals for terms in _list_terms(one)]
    if any(terms is None for terms in tables) or (1 - level) * _N_DRAWS < 10:
        return bonferroni
    # Tables with as many rows share their runs or draws; the others are independent.
    largest = np.zeros(_N_DRAWS)
    generator = np.random.default_rng(0)
    for height in sorted(set(map(len, tables))):
        terms = np.nan_to_num(np.hstack([t for t in tables if len(t) == height]))
        terms = divide(terms, np.abs(terms).max(0))
        terms = divide(terms, np.linalg.norm(terms, axis=0))
        normals = generator.standard_normal((_N_DRAWS, height))
        for start in range(0, terms.shape[1], _MAX_COMPONENTS):
            errors = normals @ terms[:, start : start + _MAX_COMPONENTS]
            largest = np.maximum(largest, np.abs(errors).max(1))
    return float(np.clip(2 * ndtr(np.quantile(largest, level)) - 1, level, bonferroni))
