"""Distributions that are known by a table of their quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from gemseo_mlmc._messages import describe_unknown, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._families import FAMILIES
from gemseo_mlmc.inputs._law_posterior import EMPIRICAL, LawDraws, Support, draw_laws

SCORES = np.linspace(-7, 7, 449)
"""The normal scores of the quantiles in a table."""

MIN_MEASUREMENTS = 5

_FAR = 10
"""A measurement is an outlier if its distance to the others is this many times their range."""

_COARSE = 0.3
"""Tied measurements get a warning if their step is above this many standard deviations."""

_FINE = np.linspace(-7, 7, 2**15)
_WEIGHTS = np.exp(-(_FINE**2) / 2) / np.exp(-(_FINE**2) / 2).sum()


class Tabulated:
    """A distribution that is known by its quantiles, with the methods of SciPy's.

    Args:
        entry: Its ``quantiles`` at ``SCORES``, its ``mean``, its ``deviation`` and whether
            it ``is_bounded``, as a store keeps them.
    """

    dist = SimpleNamespace(name="tabulated")

    def __init__(self, entry: dict[str, Any]) -> None:
        self.entry = entry
        self.quantiles = np.array(entry["quantiles"])
        self._curve = PchipInterpolator(SCORES, self.quantiles)
        self._values = np.maximum.accumulate(self._curve(_FINE))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.entry,)

    def ppf(self, levels: Array) -> Array:
        return self._curve(np.clip(ndtri(levels), -7, 7))

    def cdf(self, values: Array) -> Array:
        return ndtr(np.interp(values, self._values, _FINE))

    def pdf(self, values: Array) -> Array:
        scores = np.interp(values, self._values, _FINE, -np.inf, np.inf)
        slopes = self._curve(np.clip(scores, -7, 7), 1).clip(1e-300)
        return np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / slopes

    def mean(self) -> float:
        return self.entry["mean"]

    def std(self) -> float:
        return self.entry["deviation"]

    def stats(self, _: str) -> tuple[float, float]:
        """Return the skewness and the excess kurtosis."""
        z = (self._values - self.mean()) / self.std()
        return _WEIGHTS @ z**3, _WEIGHTS @ z**4 - 3

    def support(self) -> Array:
        return self.quantiles[[0, -1]] * (1 if self.entry["is_bounded"] else np.inf)


class MeasuredLaw(Tabulated):
    """The posterior predictive law of a measured input, with the laws that it mixes.

    Each of those is kept as its mass in each cell of the table. Within a cell it has the
    shape of the mixture, so that the ratio of their densities is a bounded step function.
    """

    dist = SimpleNamespace(name="measured")

    @classmethod
    def fit(
        cls,
        name: str,
        values: Array,
        law: str | Sequence[str] | None = None,
        bounds: Sequence[float | None] | None = None,
        group: str = "",
        sides: Array | None = None,
    ) -> MeasuredLaw:
        """Return the law of some measurements.

        Args:
            name: The input, for messages.
            values: The measurements.
            law: The families, as :class:`.Measured` takes them.
            bounds: The limits, likewise.
            group: A key that the inputs that were measured together share.
            sides: -1 or 1 where the input is only known to be below or above the value.
        """
        sides = np.zeros(len(values), int) if sides is None else sides
        _check_values(name, values[sides == 0])
        _warn_of_outliers(name, values)
        if law is None:
            _check_steps(name, values[sides == 0])
        limits = _read_bounds(name, values, bounds)
        families = _read_families(name, law, values)
        draws = draw_laws(values, families, limits, sides)
        quantiles = draws.compute_quantiles(SCORES, values, limits)
        fine = PchipInterpolator(SCORES, quantiles)(_FINE)
        mean = float(_WEIGHTS @ fine)
        measured = cls(
            {
                "quantiles": quantiles,
                "mean": mean,
                "deviation": float(_WEIGHTS @ (fine - mean) ** 2) ** 0.5,
                "is_bounded": bool(np.isfinite(limits).all()),
                "measurements": values,
                "families": families,
                "shares": draws.shares,
                "bounds": [x if np.isfinite(x) else None for x in limits],
                "group": group,
                "sides": sides,
            }
        )
        measured.levels = measured._tabulate(draws)
        return measured

    @property
    def values(self) -> Array:
        """The measurements."""
        return np.asarray(self.entry["measurements"])

    @property
    def description(self) -> str:
        """The families and their weights, in words."""
        shares = sorted(self.entry["shares"].items(), key=lambda item: -item[1])
        titles = {name: family.title for name, family in FAMILIES.items()}
        if len(shares) > 1:
            named = [
                f"{titles.get(name, 'no family')} {share:.0%}"
                for name, share in shares
                if share >= 0.01
            ]
            return f"an average of laws ({', '.join(named)})"
        if shares[0][0] == EMPIRICAL:
            return "the measurements' own law, with fitted tails"
        return f"a {titles[shares[0][0]]} law"

    def support(self) -> Array:
        return np.array(_to_bounds(self.entry["bounds"]))

    @cached_property
    def levels(self) -> Array:
        """Each drawn law's distribution function at the quantiles, shaped (N_DRAWS, 449)."""
        bounds = _to_bounds(self.entry["bounds"])
        sides = self.entry.get("sides")
        families = self.entry["families"]
        return self._tabulate(draw_laws(self.values, families, bounds, sides))

    def _tabulate(self, draws: LawDraws) -> Array:
        levels = draws.compute_levels(self.quantiles)
        levels[:, 0] = 0
        levels[:, -1] = 1
        return np.maximum.accumulate(levels, axis=1)

    def compute_moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each drawn law."""
        masses = np.diff(self.levels)
        centres = (self.quantiles[1:] + self.quantiles[:-1]) / 2 - self.mean()
        shifts = masses @ centres
        return self.mean() + shifts, np.sqrt(masses @ centres**2 - shifts**2)

    def compare(self, values: Array, draws: Array) -> Array:
        """Return log(drawn law's density / this law's), shaped (len(draws), len(values))."""
        ratios = np.diff(self.levels[draws]) / np.diff(ndtr(SCORES))
        return np.log(ratios.clip(1e-30))[:, self._find_cells(values)]

    def compute_drawn_levels(self, values: Array, draws: Array) -> Array:
        """Return the distribution functions of some drawn laws, a row each."""
        cells = self._find_cells(values)
        edges = ndtr(SCORES)
        levels = self.levels[draws]
        shares = ((self.cdf(values) - edges[cells]) / np.diff(edges)[cells]).clip(0, 1)
        return levels[:, cells] + shares * np.diff(levels)[:, cells]

    def _find_cells(self, values: Array) -> Array:
        return self.quantiles[1:-1].searchsorted(values)


def _check_values(name: str, values: Array) -> None:
    n_distinct = len(np.unique(values))
    if np.isinf(values).any():
        msg = f'A measurement of "{name}" is infinite: correct it or remove it.'
    elif len(values) < MIN_MEASUREMENTS:
        msg = (
            f'The input "{name}" has too few measurements: {len(values)}, and it needs at '
            f"least {MIN_MEASUREMENTS}. Give it a law from what else is known of it."
        )
    elif np.ptp(values) <= 1e-10 * np.abs(values).max():
        msg = (
            f'The measurements of "{name}" are constant, all equal to {values[0]:.10g}, '
            "and tell nothing of its spread. Give that number, or a law."
        )
    elif n_distinct < 3:
        msg = (
            f'The measurements of "{name}" take only two values, which is too few for a '
            "continuous law. Use Categorical, or a discrete law of SciPy's."
        )
    else:
        return
    raise ValueError(msg)


def _warn_of_outliers(name: str, values: Array) -> None:
    distinct = np.unique(values)
    for extreme, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        if np.abs(others - extreme).min() > _FAR * np.ptp(others):
            warn(
                f'A measurement of "{name}" is {extreme:.6g}, and the others are from '
                f"{others[0]:.6g} to {others[-1]:.6g}. It is kept: remove it if it is a "
                "slip, a total, or the mark of a missing value."
            )


def _check_steps(name: str, values: Array) -> None:
    distinct = np.unique(values)
    step = np.diff(distinct).min()
    if step > _COARSE * values.std() and 2 * len(distinct) <= len(values):
        if not (distinct % 1).any():
            msg = (
                f'The measurements of "{name}" are only {len(distinct)} whole numbers. For '
                "counts, give it a discrete law of SciPy's. For rounded readings, name a law, "
                'as in law="empirical".'
            )
            raise ValueError(msg)
        warn(
            f'The measurements of "{name}" take only {len(distinct)} values. They are read '
            f"as those of a continuous input, rounded to {step:.3g}. If it takes no value "
            "between them, as a count, give it a discrete law of SciPy's instead."
        )


def _to_bounds(bounds: Sequence[float | None]) -> Support:
    low, high = bounds
    return float(-np.inf if low is None else low), float(
        np.inf if high is None else high
    )


def _read_bounds(name: str, values: Array, bounds: Any) -> Support:
    if bounds is None:
        bounds = 0 if values.min() >= 0 else None, 0 if values.max() <= 0 else None
    try:
        low, high = _to_bounds(bounds)
    except (TypeError, ValueError):
        msg = f'The bounds of "{name}" must be two numbers or None; got {bounds!r}.'
        raise ValueError(msg) from None
    if not low <= values.min() <= values.max() <= high:
        msg = (
            f'The measurements of "{name}" go from {values.min():.6g} to '
            f"{values.max():.6g}, outside its bounds, {low:.6g} and {high:.6g}."
        )
        raise ValueError(msg)
    return low, high


def _read_families(name: str, law: Any, values: Array) -> list[str]:
    laws = () if law is None else law if isinstance(law, (list, tuple)) else [law]
    families = [str(x).lower().replace(" ", "_") for x in laws]
    for given, family in zip(laws, families):
        if family not in (*FAMILIES, EMPIRICAL):
            unknown = describe_unknown("law", given, [*FAMILIES, EMPIRICAL])
            raise ValueError(f'{unknown} It was given for the measured input "{name}".')
        if family in FAMILIES and FAMILIES[family].is_positive and values.min() < 0:
            msg = (
                f'A {family} law takes only positive values, and "{name}" was measured at '
                f"{values.min():.6g}. Choose another law, or leave it out."
            )
            raise ValueError(msg)
    return list(dict.fromkeys(families))
