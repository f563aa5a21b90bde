"""Which levels a chain uses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array


def list_levels(costs: Array) -> list[int]:
    """Return the levels that are cheaper than the reference, by cost, then the reference."""
    order = np.argsort(costs[:-1], kind="stable").tolist()
    return [*(level for level in order if costs[level] < 1), len(costs) - 1]


def describe_chain(names: Sequence[str], chain: Sequence[int]) -> str:
    """Return a sentence on the levels that are left out, if any are."""
    dropped = [name for level, name in enumerate(names) if level not in chain]
    return f"Auto left out {quote(dropped)}, as not worth the cost." if dropped else ""
