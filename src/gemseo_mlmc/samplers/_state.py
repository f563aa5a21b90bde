"""Where a sampling algorithm stands: its estimate, and how far it is from its goal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._covariance import compute_covariances, pool_covariances
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group, divide, is_level, level_key
from gemseo_mlmc.estimation._statistics import Outcome, Statistic
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.samplers._context import Context

MAX_PROBES = 16
"""The number of components of an output that steer the allocation."""


def pick_probes(components: Array) -> Array:
    """Return a few components, evenly spread."""
    positions = np.linspace(0, len(components) - 1, MAX_PROBES + 2)[1:-1]
    return (
        components
        if len(components) <= MAX_PROBES
        else components[positions.astype(int)]
    )


@dataclass(frozen=True)
class State:
    """Where a study stands."""

    estimator: Estimator
    statistic: Statistic
    components: Array
    outcome: Outcome

    importances: Array
    """The weight of each component's variance, which removes its unit."""

    bias: Array

    tolerances: Array | None
    """The error to reach for each component, if there is one."""

    def compute_correlations(
        self, groups: Sequence[Group], levels: Sequence[int]
    ) -> Array:
        """Return the levels' correlations, for each integrand and a few components.

        They are those of what the groups' surrogates leave unexplained.
        """
        matrices = []
        for integrand in self.statistic.get_integrands(
            self.estimator, pick_probes(self.components)
        ):
            parts = [
                compute_covariances(g, integrand, integrand.stack(g)) for g in groups
            ]
            pooled = pool_covariances(parts)
            keys = [level_key(level) for level in levels]
            others = [key for key in pooled.keys if not is_level(key)]
            matrix = pooled.select([*others, *keys])[-1]
            for row in range(len(others)):
                pivot = matrix[:, row, row, None, None]
                outer = matrix[:, row, :, None] * matrix[:, row, None]
                is_new = pivot > 1e-10 * pooled.select([others[row]])[-1]
                matrix = matrix - is_new * outer / np.where(is_new, pivot, 1)
            matrices.append(matrix[:, len(others) :, len(others) :])
        stacked = np.concatenate(matrices)
        varies = stacked[:, -1, -1] > 0
        return to_correlation(stacked[varies] if varies.any() else stacked[:1])

    @property
    def excess(self) -> float:
        """How many times the squared error is above its target."""
        return get_excess(self.outcome.error.variance + self.bias**2, self.tolerances)


def get_excess(squares: Array, tolerances: Array | None) -> float:
    """Return how many times squared errors are above their targets, at worst."""
    if tolerances is None or (squares[tolerances == 0] > 0).any():
        return np.inf
    return float(divide(squares, tolerances**2).max())


def assess(
    context: Context, estimator: Estimator, estimate_bias: Callable[[Outcome], Array]
) -> State:
    """Estimate the statistic that a study is tuned for."""
    statistic, columns = context.get_target()
    # An rmse must hold for every component; a few are enough to share a budget.
    is_whole = context.stop.rmse or statistic.is_joint
    parts = [part if is_whole else pick_probes(part) for part in columns.values()]
    outcome = statistic.estimate_outputs(estimator, parts)
    variance = outcome.error.variance
    tolerances = context.stop.get_tolerances(outcome.value)
    if tolerances is not None:
        scales = np.where(tolerances > 0, tolerances**2, variance)
    elif statistic.is_unitless:
        scales = np.ones_like(variance)
    else:
        # Each variance counts relative to itself, unless it is mere rounding.
        scales = np.where(variance > (1e-15 * outcome.value) ** 2, variance, 0.0)
        if len(variance) == sum(map(len, parts)):
            scales *= np.concatenate([np.full(len(p), len(p)) for p in parts])
    return State(
        estimator,
        statistic,
        np.concatenate(parts),
        outcome,
        divide(1.0, scales),
        estimate_bias(outcome),
        tolerances,
    )
