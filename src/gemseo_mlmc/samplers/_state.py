"""Where a sample stands: its estimate, its distance to the target, and what it cannot show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._covariance import compute_covariances, pool_covariances
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group, divide, is_level, level_key
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.estimation._statistics import Outcome, Statistic
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.samplers._context import Context

MAX_PROBES = 16
"""The number of components of an output that steer the allocation."""

_SMALL_COST = 80
_FEW_POINTS_IF_SMALL = 30
_FEW_POINTS = 8
"""An interval needs this many reference points, or 30 if the study cost under 80 runs."""

_MAX_VALIDATION = 128
_ROUNDING = 1e-9
"""An error below this share of an output's spread is that of an exact fit."""

_WIDE_STRETCH = 3


def pick_probes(components: Array) -> Array:
    """Return a few components, evenly spread."""
    if len(components) <= MAX_PROBES:
        return components
    positions = np.linspace(0, len(components) - 1, MAX_PROBES + 2)[1:-1]
    return components[positions.astype(int)]


@dataclass(frozen=True)
class State:
    """A sample's current estimate of the tuned statistic, and the error that it must reach."""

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
        """Return the levels' partial correlations, given the surrogates, shaped (k, L, L).

        There is a matrix for each integrand of the statistic and each of a few components.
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
        """The largest ratio of a mean squared error to its target."""
        return get_excess(self.outcome.error.variance + self.bias**2, self.tolerances)


def get_excess(squares: Array, tolerances: Array | None) -> float:
    """Return the largest ratio of a squared error to its squared tolerance; inf with none."""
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


def _is_exact(context: Context, state: State) -> bool:
    """Tell whether the outputs vary, and yet their mean seems to have no error."""
    estimator = state.estimator
    components = state.components
    if context.n_rows > 1 or level_key(estimator.reference) in estimator.moments:
        return False
    error = state.outcome.error
    if context.settings.statistic != "mean":
        components = pick_probes(components)
        error = estimator.apply(Identity(components)).assess()
    spreads = estimator.get_runs(components).std(1)
    is_rounding = error.variance <= (_ROUNDING * spreads) ** 2
    return bool(spreads.any() and is_rounding.all())


def count_mean_validation_points(spreads: Array, tolerances: Array) -> int:
    """Return the number of reference points needed to trust means to some tolerances.

    With n points, a region of probability about 1/n may hold none. It can shift a mean by
    about ``spreads / n``, where ``spreads`` are the outputs' standard deviations.
    """
    return int(min(divide(spreads, 3 * tolerances).max(), _MAX_VALIDATION))


def count_validation_points(context: Context, state: State) -> int:
    """Return the number of reference points needed before an rmse is declared met."""
    assert state.tolerances is not None
    if _is_exact(context, state):
        return _MAX_VALIDATION
    if context.settings.statistic != "mean" or context.n_rows > 1:
        return 0
    spreads = state.estimator.get_runs(state.components).std(1)
    return count_mean_validation_points(spreads, state.tolerances)


def list_sample_cautions(context: Context, state: State) -> list[str]:
    """Return the warnings about what the runs cannot show."""
    texts = []
    runs = state.estimator.get_runs(state.components)
    n_points = runs.shape[1] // context.n_rows
    if not np.ptp(runs, axis=1).any():
        texts.append(
            f"The outputs took one value in all {runs.shape[1]} runs of the reference. "
            "If they can take others, it is too seldom for these runs to show."
        )
    elif _is_exact(context, state):
        texts.append(
            f"The surrogates and the cheaper levels explain all {n_points} runs of the "
            "reference exactly. The error bar takes this to hold everywhere, but they "
            f"could have missed {min(300 / n_points, 100):.2g}% of the space."
        )
    stretch = state.outcome.error.stretch.max()
    if stretch > _WIDE_STRETCH:
        texts.append(
            "Two levels differ mostly in a small part of the space, which the runs may "
            f"not have shown whole. The interval is up to {stretch:.0f} times wider to "
            "allow for it; the standard error, which rmse goes by, may be too small."
        )
    least = _FEW_POINTS_IF_SMALL if context.spent < _SMALL_COST else _FEW_POINTS
    if n_points < least and not context.hierarchy.is_open:
        texts.append(
            f"The runs are too few to trust the interval ({n_points} points on the "
            "reference level). Raise the budget."
        )
    return texts
