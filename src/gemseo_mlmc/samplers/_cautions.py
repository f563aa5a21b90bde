"""What the runs of a sample cannot show, and how many it takes to trust a target."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide, level_key
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._state import State, pick_probes

_SMALL_COST = 80
_FEW_POINTS = {True: 30, False: 8}
"""The least reference points behind a sound interval, in a small study or a larger."""

_MAX_VALIDATION = 128
_ROUNDING = 1e-9
"""An error below this share of an output's spread is that of an exact fit."""

_WIDE_STRETCH = 3


def _is_exact(context: Context, state: State) -> bool:
    """Tell whether the outputs vary, and yet their mean seems to have no error."""
    estimator, components = state.estimator, state.components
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
    """Return the points on the reference that vouch for means, to within tolerances.

    What ``n`` points have missed can shift a mean by about its spread over ``n``.
    """
    return int(min(divide(spreads, 3 * tolerances).max(), _MAX_VALIDATION))


def count_validation_points(context: Context, state: State) -> int:
    """Return the points on the reference that a target needs, to be believed met."""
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
    least = _FEW_POINTS[context.spent < _SMALL_COST]
    if n_points < least and not context.hierarchy.is_open:
        texts.append(
            f"The runs are too few to trust the interval ({n_points} points on the "
            "reference level). Raise the budget."
        )
    return texts
