"""Importance samples of the real model, which an emulator guides but cannot bias.

Each run corrects the chance that the emulator gave to the event at its point, and is
weighted by the odds of having been drawn.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._paths import (
    measure_excess,
    measure_quantile,
    summarize,
    summarize_probability,
)
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.surrogates._limit import Limit, Region

_N_RESAMPLES = 128
_BLIND_SHARE = 0.15
"""The share of the runs that are drawn whatever the emulator says of their point."""


def plan_check(
    region: Region, size: int, generator: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """Return the rows of a region's points to run, and what their reading needs."""
    chances, weights = region.get_chances(2.0), region.weights
    parts = [
        weights * np.sqrt(chances * (1 - chances)),
        weights * chances,
        np.ones(len(weights)),
    ]
    inside = 0.5 if region.limit.has_excess else 0.3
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
    limit: Limit, index: int, checks: Sequence[Mapping[str, Any]]
) -> Estimate | None:
    """Estimate the statistic of one limit by the bootstrap, if it has been sampled."""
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
    shares = np.vstack(
        [np.ones(len(ratios)), generator.exponential(size=(_N_RESAMPLES, len(ratios)))]
    )
    weights = ratios * shares / shares.sum(1, keepdims=True)
    base, doubts = (
        np.array([c[key] for c in own]) * sizes / sizes.sum()
        for key in ("base", "doubt")
    )
    # One more run could have gone against the emulator.
    doubt = np.hypot(np.linalg.norm(doubts), np.median(ratios) / len(ratios))
    offsets = (
        base.sum()
        - weights @ chances
        + np.append(0, doubt * generator.standard_normal(_N_RESAMPLES))
    )
    if not limit.tail:
        table = offsets + weights @ (limit.measure(values) >= 0)
        return summarize_probability(table.clip(0, 1)[None], 30, np.zeros(1), 0.0)
    signed = limit.signs[0] * values
    table = measure_quantile(signed, weights, limit.tail, offsets)
    if limit.has_excess:
        table = measure_excess(signed, weights, table, limit.tail)
    return summarize(limit.signs[0] * table[None], 30, share=0.0)
