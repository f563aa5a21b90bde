"""The distribution functions that the drawings show, with their bands."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._tails import compute_quantile
from gemseo_mlmc.results._answers import Answers

_N_THRESHOLDS = 41


def _spread(low: float, high: float) -> Array:
    """Return thresholds over a range, or about a constant."""
    margin = 0.0 if high > low else 0.01 * abs(low) or 1.0
    return np.linspace(low - margin, high + margin, _N_THRESHOLDS)


def _tabulate(estimates: Iterable[Estimate]) -> Array:
    """Return a row of values, one of lower bounds and one of upper bounds."""
    return np.hstack([[e.value, *e.compute_confidence_interval()] for e in estimates])


def compute_distribution(answers: Answers, column: int) -> tuple[Array, Array]:
    """Return thresholds, then the distribution function at them and its bounds."""
    thresholds = _spread(*answers.source.find_range(column))
    # Sorting makes the noisy estimates monotonic, as a distribution function is.
    return thresholds, np.sort(
        _tabulate([answers.estimate_distribution(column, thresholds)])
    )


def compute_tail(sample: ImportanceSample) -> tuple[Array, Array]:
    """Return margins about a limit, then the probability of passing each and its bounds."""
    chance = sample.weights[sample.margins >= 0].sum()
    tails = min(max(100 * chance, 1e-4), 0.5), max(min(chance, 0.1) / 10, 1e-12)
    low, high = (
        float(compute_quantile(sample.margins, sample.weights, p)) for p in tails
    )
    margins = _spread(min(low, 0), max(high, 0))
    reader = Reader(sample.posterior, is_quick=True)
    events = (sample.event.shift(margin * sample.scales) for margin in margins)
    return margins, -np.sort(-_tabulate(reader.read(e, sample.law) for e in events))
