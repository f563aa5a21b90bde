"""Covariances of the columns, with each fold left out in turn."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group, Key, centre, divide, is_level
from gemseo_mlmc.estimation._integrands import Integrand

_LEAST_SPREAD = 0.01
"""A regressor is dropped where its variance is below this share of its pooled variance."""

_MANY_SYSTEMS = 200
"""From this many systems, LU decomposition is worth its check of the conditioning."""


@dataclass(frozen=True)
class Covariances:
    """Covariance matrices, one for each fold left out and a last one for all points."""

    keys: list[Key]

    matrices: Array
    """Shaped ``(N_FOLDS + 1, n_components, n_columns, n_columns)``."""

    dof: int
    """The fewest degrees of freedom of any of the matrices."""

    def select(self, keys: Sequence[Key]) -> Array:
        """Return the matrices of some columns."""
        rows = [self.keys.index(key) for key in keys]
        return self.matrices[..., rows, :][..., rows]


def _sum_products(values: Array, are_indicators: bool) -> Array:
    """Return the Gram matrices (m, k, k) of k columns at n points, given as (m, k, n)."""
    if not are_indicators:
        return values @ values.swapaxes(-1, -2)
    # For one random threshold T, P(a >= T and b >= T) = min(P(a >= T), P(b >= T)).
    sums = np.empty((len(values), values.shape[1], values.shape[1]))
    for k in range(values.shape[1]):
        row = np.minimum(values[:, k, None], values[:, k:]).sum(-1)
        sums[:, k, k:] = sums[:, k:, k] = row
    return sums


def compute_jittered_variance(
    group: Group, integrand: Integrand, weights: Array
) -> Array:
    """Return the variance of a weighted sum of a group's indicators, once they are smoothed."""
    variances = []
    for series in integrand.smooth(group):
        squares = np.einsum(
            "mi,mij,mj->m", weights, _sum_products(series, True), weights
        )
        total = (weights * series.sum(-1)).sum(-1)
        variances.append((squares - total**2 / group.size) / max(group.size - 1, 1))
    return np.maximum(np.mean(variances, axis=0), 0)


def compute_covariances(
    group: Group, integrand: Integrand, values: Array
) -> Covariances:
    """Return the covariances of an integrand's values in a group."""
    smoothed = integrand.smooth(group)
    total = np.zeros(())
    for series in smoothed or [centre(values)]:
        folds = [np.ascontiguousarray(series[..., rows]) for rows in group.folds]
        counts = np.array([fold.shape[-1] for fold in folds] + [0])
        firsts = np.array([fold.sum(-1) for fold in folds])
        seconds = np.array([_sum_products(fold, bool(smoothed)) for fold in folds])
        if counts.sum() == group.size:
            second = seconds.sum(0)
        else:
            second = _sum_products(series, bool(smoothed))
        first = series.sum(-1)
        firsts = np.concatenate([first - firsts, first[None]])
        seconds = np.concatenate([second - seconds, second[None]])
        sizes = (group.size - counts)[:, None, None, None]
        scatter = seconds - divide(firsts[..., None] * firsts[..., None, :], sizes)
        # If a column varies in the removed fold only, its scatter is round-off.
        varies = np.einsum("fmkk->fmk", scatter) > 1e-13 * np.einsum("mkk->mk", second)
        scatter *= varies[..., None] & varies[..., None, :]
        total = total + scatter / np.maximum(sizes - 1, 1)
    dof = max(int(sizes.min()) - 1, 0)
    return Covariances(list(group.columns), total / max(len(smoothed), 1), dof)


def _diagonalize(correlations: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of matrices with a diagonal of 0 or 1."""
    if correlations.shape[-1] > 2:
        return np.linalg.eigh(correlations)
    # A 2 x 2 matrix has a closed form. A zero row is treated as a row of the identity.
    axes = np.array([[1.0, 1.0], [-1.0, 1.0]]) / np.sqrt(2)
    return 1 + correlations[..., 1, :1] * [-1, 1], axes


def _solve_by_eigenvalues(correlations: Array, vectors: Array) -> Array:
    values, axes = _diagonalize(correlations)
    inverses = divide(1.0, np.where(values > 1e-12, values, 0.0))
    rotated = np.einsum("...kj,...k->...j", axes, vectors)
    return np.einsum("...kj,...j->...k", axes, rotated * inverses)


def _solve_in_bulk(correlations: Array, vectors: Array) -> Array:
    """Solve by LU decomposition, and by eigenvalues only the nearly singular systems."""
    identity = np.broadcast_to(np.eye(vectors.shape[-1]), correlations.shape)
    sides = np.concatenate([vectors[..., None], identity], axis=-1)
    try:
        solved = np.linalg.solve(correlations, sides)
    except np.linalg.LinAlgError:
        return _solve_by_eigenvalues(correlations, vectors)
    solutions = solved[..., 0]
    inverses = solved[..., 1:]
    is_poor = ~(np.abs(inverses).sum((-2, -1)) < 1e11)
    solutions[is_poor] = _solve_by_eigenvalues(correlations[is_poor], vectors[is_poor])
    return solutions


def solve(matrices: Array, vectors: Array, floors: Array | float = 0.0) -> Array:
    """Solve positive semidefinite systems that may be singular, whatever their units.

    Args:
        matrices: The matrices, shaped ``(..., p, p)``.
        vectors: The right-hand sides, shaped ``(..., p)``.
        floors: An unknown whose diagonal entry is not above this is set to zero.
    """
    diagonal = np.einsum("...kk->...k", matrices)
    scales = divide(1.0, np.sqrt(np.where(diagonal > floors, diagonal, 0.0)))
    if vectors.shape[-1] <= 1:
        return vectors * scales * scales
    correlations = matrices * scales[..., None] * scales[..., None, :]
    is_bulk = vectors.shape[-1] > 2 and scales[..., 0].size >= _MANY_SYSTEMS
    method = _solve_in_bulk if is_bulk else _solve_by_eigenvalues
    return scales * method(correlations, vectors * scales)


def pool_covariances(parts: Sequence[Covariances]) -> Covariances:
    """Merge the covariances of groups into that of all the columns.

    Averaging entry by entry would ruin correlations close to one. Instead, from the
    most sampled column to the least, each is regressed on those before it, over all
    the groups that hold them. For nested groups this is the maximum likelihood.
    """
    counts: Counter[Key] = Counter()
    for part in parts:
        counts.update(dict.fromkeys(part.keys, part.dof + 1))
    keys = sorted(counts, key=lambda key: (is_level(key), -counts[key]))
    pooled = np.zeros((*parts[0].matrices.shape[:2], len(keys), len(keys)))
    for row, key in enumerate(keys):
        parents, donors = _choose_parents(key, keys[:row], parts)
        weights = [max(part.dof, 1) for part in donors]
        local = np.average(
            [part.select([*parents, key]) for part in donors], axis=0, weights=weights
        )
        columns = [keys.index(parent) for parent in parents]
        # A slope fitted where a parent hardly varies would be extrapolated wildly.
        floors = _LEAST_SPREAD * pooled[..., columns, columns]
        slopes = solve(local[..., :-1, :-1], local[..., :-1, -1], floors)
        residual = local[..., -1, -1] - (slopes * local[..., :-1, -1]).sum(-1)
        residual = np.maximum(residual, 0) / (1 - len(parents) / sum(weights))
        cross = np.einsum("...ij,...j->...i", pooled[..., :row, columns], slopes)
        pooled[..., row, :row] = pooled[..., :row, row] = cross
        pooled[..., row, row] = residual + (cross[..., columns] * slopes).sum(-1)
    return Covariances(keys, pooled, min(part.dof for part in parts))


def _choose_parents(
    key: Key, earlier: list[Key], parts: Sequence[Covariances]
) -> tuple[list[Key], list[Covariances]]:
    """Return the columns to regress a column on, and the groups that hold them all.

    They are the largest set of earlier columns that leaves two degrees of freedom for each
    slope.
    """
    holders = [part for part in parts if key in part.keys]
    options = []
    for holder in holders:
        shared = [other for other in earlier if other in holder.keys]
        for start in range(len(shared) + 1):
            parents = shared[start:]
            donors = [part for part in holders if set(parents) <= set(part.keys)]
            if 2 * len(parents) <= sum(part.dof for part in donors):
                options.append((parents, donors))
                break
    return max(options, key=lambda option: len(option[0]))
