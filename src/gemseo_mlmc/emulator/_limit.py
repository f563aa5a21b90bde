"""The limit of a zero mesh size: the finest mesh, plus an uncertain sum of the steps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._convergence import (
    LEAST_ORDER,
    Convergence,
    compute_factors,
    draw_strata,
)
from gemseo_mlmc.planning._rates import observe_order

_DETAIL = 0.12
"""The weight of what a step has beyond its trend. That part is the last to become regular,
and mostly averages out of a statistic."""


@dataclass(frozen=True)
class Meshes:
    """The levels that are meshes of one model."""

    sizes: Mapping[int, float]
    """By level, from the coarsest to the reference."""

    order: float | None = None
    """The theoretical order of convergence, if the user gives it."""

    @staticmethod
    def restore(entries: Mapping[str, Any] | None) -> Meshes | None:
        """Return the meshes that a store describes, if it has some."""
        return Meshes(dict(entries["sizes"]), entries["order"]) if entries else None

    @staticmethod
    def describe(meshes: Meshes | None) -> dict[str, Any]:
        """Return some meshes, or their absence, as a store keeps them."""
        if meshes is None:
            return {}
        return {"sizes": list(map(list, meshes.sizes.items())), "order": meshes.order}

    def restrict(self, levels: Collection[int]) -> Meshes | None:
        """Return those among some levels, if there are enough for a limit."""
        sizes = {level: size for level, size in self.sizes.items() if level in levels}
        return Meshes(sizes, self.order) if len(sizes) > 1 else None


def smooth_steps(values: Array) -> Array:
    """Return the steps between some meshes, shrunk towards a straight line in the finest.

    Args:
        values: An output at the same points, one mesh a row.
    """
    steps = np.diff(values, axis=0)
    finest = values[-1]
    scores = (finest - finest.mean()) / (finest.std() or 1.0)
    trends = steps.mean(1)[:, None] + np.outer((steps * scores).mean(1), scores)
    return trends + _DETAIL * (steps - trends)


def compute_own_corrections(
    sizes: Sequence[float], steps: Array
) -> tuple[Array, Array]:
    """Return the mean correction of each component at its own order, and which have none.

    Args:
        sizes: Those of three meshes.
        steps: The two steps between them, as ``(step, point, component)``.
    """
    first, last = np.sqrt(np.mean(steps**2, axis=1))
    orders = observe_order(sizes, (first + 1e-300) / (last + 1e-300))
    # Where the error of a curve changes sign, its steps are small and show no order.
    is_diverging = (orders < LEAST_ORDER) & (last > last.max() / 2)
    factors = compute_factors(sizes[-2] / sizes[-1], orders)
    return factors * steps[1].mean(0), is_diverging


@cache
def draw_shares() -> Array:
    """Return how much of a component's own correction holds: as predicted, then as drawn."""
    return np.append(0.5, 0.5 + 0.3 * stdtrit(4, draw_strata(2**20, 1)[0]))


@dataclass(frozen=True)
class Limit:
    """The limit of one output."""

    convergence: Convergence

    levels: Sequence[int]
    """The finest meshes, from the coarsest."""
