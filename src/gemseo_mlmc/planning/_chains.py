"""Which levels a chain uses, and how a small budget is shared between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.planning._allocation import SLACK, grow

Outlook = Mapping[int, tuple[int, float, float]]
"""By level: its runs, the variance that a run leaves, and the rate at which that falls."""

_MAX_RUNS = 4096


def list_levels(costs: Array) -> list[int]:
    """Return the levels that are cheaper than the reference, by cost, and then it."""
    order = np.argsort(costs[:-1], kind="stable").tolist()
    return [*(level for level in order if costs[level] < 1), len(costs) - 1]


def describe_chain(names: Sequence[str], chain: Sequence[int]) -> str:
    """Return a sentence on the levels that are left out, if any are."""
    dropped = [name for level, name in enumerate(names) if level not in chain]
    return f"Auto left out {quote(dropped)}, as not worth the cost." * bool(dropped)


def _plan(
    levels: list[int], outlook: Outlook, costs: Array, allowance: float, limit: float
) -> tuple[float, dict[int, int]]:
    """Return the variance that the best new runs of some levels leave, and these runs."""
    chain = [level for level in list_levels(costs) if level in outlook]
    prices, sizes = costs[levels], np.array([outlook[level][0] for level in levels])
    _, own, rates = np.transpose([outlook[level] for level in chain])
    # What a level that is left out explains, the next must learn from its own runs.
    owners = np.searchsorted(prices, costs[chain])
    spreads = np.bincount(owners, own)
    variances, rates = spreads / sizes, np.bincount(owners, own * rates) / spreads
    start = np.maximum.accumulate(sizes[::-1])[::-1].astype(int)
    most = min(limit, 1.05 * allowance)
    grown = grow(
        variances,
        prices,
        start.tolist(),
        allowance,
        most,
        _MAX_RUNS,
        rates=rates,
        nested=True,
    )
    # A level is run at the new points of every costlier one.
    counts = np.maximum.accumulate((grown - start)[::-1])[::-1]
    while counts @ prices > limit + SLACK:
        counts[counts == counts[counts > 0][-1]] -= 1
    spare = (min(allowance, limit) - counts @ prices + SLACK) // prices[0]
    counts[0] += max(min(int(spare), _MAX_RUNS - start[0] - counts[0]), 0)
    variance = float(variances @ (sizes / (sizes + counts)) ** rates)
    return variance, dict(zip(levels, counts.tolist()))


def share_runs(
    outlook: Outlook, costs: Array, allowance: float, limit: float
) -> dict[int, int]:
    """Return the new runs of each level that leave the least error, leaving out idle levels.

    Args:
        outlook: The state of each level in use.
        costs: The costs of all the levels.
        allowance: The cost after which to stop.
        limit: The cost never to exceed.
    """
    plan = partial(
        _plan, outlook=outlook, costs=costs, allowance=allowance, limit=limit
    )
    levels = [level for level in list_levels(costs) if level in outlook]
    total, best = sum(spread for _, spread, _ in outlook.values()), plan(levels)
    while len(levels) > 1:
        trials = {out: plan([k for k in levels if k != out]) for out in levels[:-1]}
        # A level that has much left to learn is cheaper to learn it on than the next.
        errors = {
            k: error / (0.85 if outlook[k][1] < 0.3 * total else 0.5)
            for k, (error, _) in trials.items()
        }
        out = min(errors, key=errors.__getitem__)
        if errors[out] > best[0]:
            break
        levels.remove(out)
        best = trials[out]
    return best[1]
