"""Weights and choice of levels for a chain: levels run on prefixes of one stream."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._covariance import Covariances, compute_covariances, solve
from gemseo_mlmc.estimation._groups import N_FOLDS, Group, Key, level_key, surrogate_key
from gemseo_mlmc.estimation._integrands import Integrand
from gemseo_mlmc.estimation._weights import Weights

_LEAST_SPREAD = 0.05
"""The least ratio of a control's variance in a group to its variance in the larger group.

Below it, the group is not typical of the control, and no slope is fitted on it.
"""

_MAX_LEVERAGE = 5.0
"""The largest ratio of a weighted control's standard deviation to that of its level.

With a larger ratio, the gain rests on large terms that cancel each other. A failed run
or another design would upset that cancellation.
"""

_SKIP_PENALTY = 1.15
"""The factor on sqrt(cost * variance) for each level that a chain skips, up to two.

A small pilot overrates correlations, so skipping a level must pay clearly.
"""


@dataclass(frozen=True)
class ChainRule:
    """Each level is corrected by the cheaper ones and by the surrogates.

    Group ``j`` holds the first ``j + 1`` levels of the chain. With controls ``u``,
    ``E[f_j] = mean(f_j - b.u) + b.E[u]``, where ``E[u]`` is known for a surrogate and
    comes from the larger groups for a level. As the last groups are small, ``b`` comes
    from the regression of least residual variance, with a penalty on its slopes.
    """

    def fit(
        self,
        groups: Sequence[Group],
        integrand: Integrand,
        values: Sequence[Array],
        known: Mapping[Key, Array],
    ) -> Weights:
        factors = {level_key(groups[-1].levels[-1]): np.ones((N_FOLDS + 1, 1))}
        weights: Weights = []
        parts = [compute_covariances(g, integrand, v) for g, v in zip(groups, values)]
        for position in reversed(range(len(groups))):
            group = groups[position]
            covariances = parts[position]
            *cheaper, own = map(level_key, group.levels)
            factor = factors[own] * ~known[own] if own in known else factors[own]
            is_typical = np.array(True)
            if cheaper:
                here = covariances.select(cheaper[-1:])
                below = parts[position - 1].select(cheaper[-1:])
                is_typical = (here >= _LEAST_SPREAD * below)[..., 0, 0]
            weight = factor[..., None] * _regress(group.levels, covariances, is_typical)
            for key in cheaper:
                owed = weight[..., covariances.keys.index(key)]
                factors[key] = factors.get(key, np.zeros(())) - owed
            weights.insert(0, weight)
        return weights


def _list_models(levels: list[int], keys: list[Key]) -> list[tuple[Array, list[Array]]]:
    """Return the candidate regressions of the last level on the other columns.

    Each is a pair (base, directions) of vectors of column weights. Its residual is base -
    slopes @ directions, with slopes to fit. Below, f are the levels and g their surrogates.
    """
    unit = dict(zip(keys, np.eye(len(keys))))
    zero = np.zeros(len(keys))
    f = [unit[level_key(level)] for level in levels]
    g = [unit.get(surrogate_key(level), zero) for level in levels]
    models: list[tuple[Array, list[Array]]] = [(f[-1], [])]
    if len(levels) > 1:
        step = f[-1] - f[-2]
        models += [(step, []), (step, [f[-2]])]
    if g[-1].any():
        models += [(f[-1] - g[-1], []), (f[-1], [g[-1]])]
        if len(levels) > 1:
            models += [
                (step - g[-1] + g[-2], []),
                (step, [g[-1] - g[-2]]),
                (f[-1], [f[-2] - g[-2], g[-1]]),
                (step, [f[-2], g[-1] - g[-2], g[-2]]),
            ]
    if len(levels) > 2:
        models.append((f[-1], [u for u in f[:-1] + g if u.any()]))
    return models


def _regress(levels: list[int], covariances: Covariances, is_typical: Array) -> Array:
    """Return the weights of the residual with the least expected held-out variance."""
    matrices = covariances.matrices
    dof = covariances.dof
    variances = np.einsum("...kk->...k", matrices)
    rounding = 1e-15 * variances.max(-1)
    own = variances[..., covariances.keys.index(level_key(levels[-1]))]
    best = np.zeros(variances.shape)
    least = np.full(variances.shape[:-1], np.inf)
    for base, free in _list_models(levels, covariances.keys):
        weights = np.broadcast_to(base, best.shape)
        penalty = 1.0
        if free:
            if dof < 3 * len(free) + 1:
                continue
            directions = np.array(free)
            projected = directions @ matrices
            floors = 1e-14 * variances @ directions.T**2
            slopes = solve(projected @ directions.T, projected @ base, floors)
            weights = base - slopes @ directions
            # The square of generalised cross-validation's factor, for heavy tails.
            penalty = (dof / (dof - len(free))) ** 4
        variance = np.einsum("...i,...ij,...j->...", weights, matrices, weights)
        if free:
            is_mild = (weights**2 * variances).max(-1) <= _MAX_LEVERAGE**2 * own
            variance = np.where(is_typical & is_mild, variance, np.inf)
        # On a tie, as with constant outputs, keep the cheaper level as a control.
        risk = penalty * np.maximum(variance, rounding)
        wins_ties = not free and len(levels) > 1 and base[len(levels) - 2] != 0
        better = risk <= least if wins_ties else risk < least
        best = np.where(better[..., None], weights, best)
        least = np.minimum(risk, least)
    return best


def choose_chain(unexplained: Array, costs: Array) -> list[int]:
    """Return the levels of the best chain, from the cheapest to the reference.

    This is a shortest path. With ``W`` the product of cost and variance, level ``j``
    corrected by level ``i`` has ``sqrt(W_j) = sqrt(c_j (1 - rho^2)) + |rho| sqrt(W_i)``.

    Args:
        unexplained: ``1 - rho^2`` for each pair of levels.
        costs: The costs; the reference is last.
    """
    order = [int(i) for i in np.argsort(costs[:-1], kind="stable")] + [len(costs) - 1]
    paths: list[tuple[float, list[int]]] = []
    for position, level in enumerate(order):
        best = (float(np.sqrt(costs[level])), [level])
        for start, (root, chain) in enumerate(paths):
            rest = unexplained[chain[-1], level]
            if (1 - rest) * costs[level] > rest * costs[chain[-1]]:
                total = np.sqrt(costs[level] * rest) + np.sqrt(1 - rest) * root
                total *= _SKIP_PENALTY ** min(position - start - 1, 2)
                best = min(best, (total, [*chain, level]))
        paths.append(best)
    return paths[-1][1]
