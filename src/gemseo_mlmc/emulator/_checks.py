"""Importance samples of the real model, which an emulator guides but cannot bias.

Each run corrects the chance that the emulator gave to the event at its point, and is
weighted by the odds of having been drawn.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._estimates import summarize
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._tails import Tail, compute_excess, compute_quantile

_N_RESAMPLES = 256
_BLIND_SHARE = 0.15
"""The share of the runs that are drawn whatever the emulator says of their point."""


def plan_check(
    sample: ImportanceSample, size: int, generator: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """Return the rows of a sample's points to run, and what their reading needs."""
    chances, weights = sample.compute_chances(2.0), sample.weights
    parts = [
        weights * np.sqrt(chances * (1 - chances)),
        weights * chances,
        np.ones(len(weights)),
    ]
    inside = 0.5 if sample.tail.has_excess else 0.3
    shares = 1 - inside - _BLIND_SHARE, inside, _BLIND_SHARE
    odds = np.sum(
        [s * (p + 1e-300) / (p + 1e-300).sum() for s, p in zip(shares, parts)], axis=0
    )
    rows = generator.choice(len(odds), size, p=odds / odds.sum())
    blocks = [4 * block.sum() for block in np.split(weights * chances, 4)]
    return rows, {
        "ratios": weights[rows] / odds[rows],
        "chances": chances[rows],
        "base": np.mean(blocks),
        "doubt": np.std(blocks, ddof=1) / 2,
    }


def read_checks(
    tail: Tail, index: int, checks: Sequence[Mapping[str, Any]]
) -> Estimate | None:
    """Estimate the statistic of one tail by the Bayesian bootstrap, if it has been sampled."""
    own = [check for check in checks if check["limit"] == index]
    if not own:
        return None
    ratios, chances, values = (
        np.hstack([c[key] for c in own]) for key in ("ratios", "chances", "values")
    )
    sizes, generator = (
        np.array([len(c["ratios"]) for c in own]),
        np.random.default_rng(0),
    )
    shares = generator.exponential(size=(_N_RESAMPLES, len(ratios)))
    weights = ratios * shares / shares.sum(1, keepdims=True)
    # The keys are those of the store's format.
    base, errors = (
        np.array([c[key] for c in own]) * sizes / sizes.sum()
        for key in ("base", "doubt")
    )
    # One more run could have gone against the emulator.
    error = np.hypot(np.linalg.norm(errors), np.median(ratios) / len(ratios))
    offsets = (
        base.sum() - weights @ chances + error * generator.standard_normal(_N_RESAMPLES)
    )
    if tail.probability:
        signed = tail.signs[0] * values
        table = compute_quantile(signed, weights, tail.probability, offsets)
        if tail.has_excess:
            table = compute_excess(signed, weights, table, tail.probability)
        table = tail.signs[0] * table
    else:
        table = offsets + weights @ (tail.measure(values)[0] >= 0)
    # A sample rests on no prior, and needs no calibration.
    return summarize(table[None], tail.bounds, stretch=1.0)
