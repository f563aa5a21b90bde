"""Which levels to use, and the greedy allocation of runs between groups of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import N_FOLDS

SLACK = 1e-9
"""The rounding error that is forgiven when costs are compared with a budget."""


def get_next_net_size(size: int, n_bits: int) -> int:
    """Return the next size at which each net's count has ``n_bits`` significant bits at most.

    Such a count is a sum of a few powers of 2, so the points are a union of a few complete
    Sobol' nets, and keep most of their accuracy.
    """
    count = size // N_FOLDS
    step = 2 ** max(count.bit_length() - n_bits, 0)
    return N_FOLDS * (count // step + 1) * step


def grow(
    variances: Array,
    costs: Array,
    sizes: Sequence[int],
    allowance: float,
    limit: float,
    max_size: int,
    get_next: Callable[[int], int] | None = None,
    rates: Array | float = 1.0,
    nested: bool = False,
    ceilings: Sequence[int] | None = None,
    least: float = 0.0,
) -> list[int]:
    """Return larger sizes, by steps of best fall in variance per unit of cost.

    Args:
        variances: What each group adds to the variance at its present size.
        costs: The cost of a point of each group.
        sizes: The present sizes.
        allowance: The cost after which to stop.
        limit: The cost never to exceed.
        max_size: The size never to exceed.
        get_next: The size that follows another; by default, up to a tenth more.
        rates: The variance of a group falls as ``size**(-rate)``.
        nested: Whether a group must stay as large as those after it.
        ceilings: The size of each group from which its variance must be measured again:
            the steps stop when the best would start there.
        least: The cost before which the ceilings stop nothing.
    """
    first = list(sizes)
    current = list(sizes)
    spent = 0.0
    prices = costs.tolist()
    powers = np.broadcast_to(rates, costs.shape).tolist()
    # If every variance is zero, groups get equal costs: a rare event may yet occur.
    scores = (variances if variances.any() else 1 / (costs * first)).tolist()
    while spent < allowance:
        best = None
        for index, size in enumerate(current):
            members = list(range(0 if nested else index, index + 1))
            if get_next is None:
                price = sum(prices[i] for i in members if current[i] <= size)
                room = (limit - spent + SLACK) // price
                share = max((allowance - spent) // price, 1)
                target = min(size + int(min(max(size // 10, 1), share, room)), max_size)
                if ceilings and size < ceilings[index]:
                    target = min(target, ceilings[index])
            else:
                target = get_next(size)
            members = [i for i in members if current[i] < target]
            price = sum(prices[i] * (target - current[i]) for i in members)
            if not size < target <= max_size or spent + price > limit + SLACK:
                continue
            gain = sum(
                scores[i]
                * (
                    (first[i] / current[i]) ** powers[i]
                    - (first[i] / target) ** powers[i]
                )
                for i in members
            )
            if best is None or gain / price > best[0]:
                best = gain / price, price, members, target
        if best is None:
            break
        index = best[2][-1]
        if ceilings and current[index] >= ceilings[index] and spent >= least:
            break
        spent += best[1]
        for index in best[2]:
            current[index] = best[3]
    return current


def list_levels(costs: Array) -> list[int]:
    """Return the levels that are cheaper than the reference, by cost, then the reference."""
    order = np.argsort(costs[:-1], kind="stable").tolist()
    return [*(level for level in order if costs[level] < 1), len(costs) - 1]


def describe_chain(names: Sequence[str], chain: Sequence[int]) -> str:
    """Return a sentence on the levels that are left out, if any are."""
    dropped = [name for level, name in enumerate(names) if level not in chain]
    return f"Auto left out {quote(dropped)}, as not worth the cost." if dropped else ""
