"""Weights of the columns: a fixed unbiased part, plus the best mix of contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._covariance import (
    compute_covariances,
    pool_covariances,
    solve,
)
from gemseo_mlmc.estimation._groups import Group, Key
from gemseo_mlmc.estimation._integrands import Integrand

Coefficient = tuple[int, Key, float]
"""A group's index, a column's key, and the coefficient of that column's sample mean."""

Weights = list[Array]
"""The weights of each group, shaped ``(n, n_components, n_columns)``.

Fixed weights have ``n = 1``. Cross-fitted weights have ``n = N_FOLDS + 1``: set k is
fitted without fold k, and the last set is fitted on all the points.
"""


class WeightRule(Protocol):
    """A way to weigh the columns."""

    def fit(
        self,
        groups: Sequence[Group],
        integrand: Integrand,
        values: Sequence[Array],
        known: Mapping[Key, Array],
    ) -> Weights:
        """Return the weights.

        Args:
            groups: The groups.
            integrand: The statistic.
            values: Its values in each group.
            known: For the levels with a known statistic, the components that have one.
        """


@dataclass(frozen=True)
class ContrastRule:
    """The weights of least variance among ``base + sum(theta_j * contrast_j)``.

    A contrast is a control variate of zero mean: each level's coefficients add up to
    zero over the groups, and each surrogate is centred on its known statistic.
    """

    base: Sequence[Coefficient]
    contrasts: Sequence[Sequence[Coefficient]] = ()

    pooled: bool = False
    """Whether the groups share a pooled covariance matrix, as small groups need."""

    def fit(
        self,
        groups: Sequence[Group],
        integrand: Integrand,
        values: Sequence[Array],
        known: Mapping[Key, Array],
    ) -> Weights:
        n_components = len(values[0])
        contrasts = list(self.contrasts)
        masks = [np.ones(n_components)] * len(contrasts)
        for index, group in enumerate(groups):
            for key in group.columns:
                if key in known:
                    contrasts.append([(index, key, 1.0)])
                    masks.append(known[key])
        bases = [matrix[:, 0] for matrix in _tabulate(groups, [self.base])]
        if not contrasts:
            return [np.tile(base, (1, n_components, 1)) for base in bases]

        parts = [compute_covariances(g, integrand, v) for g, v in zip(groups, values)]
        if self.pooled:
            parts = [pool_covariances(parts)] * len(parts)
        directions = _tabulate(groups, contrasts)
        hessian = gradient = scale = np.zeros(())
        for group, part, base, direction in zip(groups, parts, bases, directions):
            matrices = part.select(list(group.columns)) / group.size
            projected = direction.T @ matrices
            hessian = hessian + projected @ direction
            gradient = gradient + projected @ base
            scale = scale + np.einsum("...kk->...k", matrices) @ direction**2
        floors = np.where(np.transpose(masks), 1e-14 * scale, np.inf)
        factors = -solve(hessian, gradient, floors)
        return [base + factors @ d.T for base, d in zip(bases, directions)]


def _tabulate(
    groups: Sequence[Group], sums: Sequence[Sequence[Coefficient]]
) -> list[Array]:
    """Return the coefficients of sums, shaped ``(n_columns, n_sums)`` for each group."""
    tables = [np.zeros((len(group.columns), len(sums))) for group in groups]
    keys = [list(group.columns) for group in groups]
    for position, terms in enumerate(sums):
        for index, key, coefficient in terms:
            tables[index][keys[index].index(key), position] += coefficient
    return tables
