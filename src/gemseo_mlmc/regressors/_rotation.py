"""Univariate functions that are learnt from the runs, to make an expansion sparser.

A product of three functions that need ten polynomials each takes a thousand terms. It
takes one if these functions are in the basis. An orthogonal matrix on the polynomials of
each input puts them there, and keeps the basis orthonormal, so the moments stay exact.
This is a Tucker decomposition with a sparse core, fitted by alternating least squares.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.regressors._pce import ExpansionFit, fit_pce
from gemseo_mlmc.regressors._polynomials import (
    Basis,
    ChaosTerm,
    Expansion,
    evaluate_terms,
    index_terms,
)

_MAX_SWEEPS = 3
_MAX_RANK = 3
_MIN_SIZE = 64
_STRONG = 30
"""The squared t statistic from which a function of an input is worth learning."""

_KEEP = 4
"""The squared t statistic from which a polynomial is a part of such a function."""

_GAIN = 0.7
"""A sweep is kept if it multiplies the leave-one-out error by this factor or less.

The factor is below 1 because the sweep is fitted on the same points, which biases that
error.
"""


@dataclass(frozen=True)
class Rotation:
    """An orthogonal change of the polynomials of some inputs."""

    matrices: Mapping[int, Array] = field(default_factory=dict)
    """The matrix of each input, by its first row in a table."""

    def apply(self, table: Array) -> Array:
        """Return the table of the new functions, given that of the polynomials."""
        rotated = table.copy() if self.matrices else table
        for start, matrix in self.matrices.items():
            rows = slice(start, start + len(matrix))
            np.matmul(matrix, table[rows], out=rotated[rows])
        return rotated


def compute_covariance(
    basis: Basis, rotations: Sequence[Rotation], expansions: Sequence[Expansion]
) -> Array:
    """Return the exact covariance of scalar expansions, each in its own rotation."""
    covariance = np.diag([expansion.covariance[0, 0] for expansion in expansions])
    if len(expansions) == 1:
        return covariance
    functions = [
        rotation.apply(np.eye(len(basis.inputs) + 1)) for rotation in rotations
    ]
    cuts = np.cumsum([len(expansion.terms) - 1 for expansion in expansions])[:-1]
    rows = index_terms([term for part in expansions for term in part.terms[1:]])
    inputs = np.append(basis.inputs, -1)[rows]
    kinds = np.split(np.unique(inputs, axis=0, return_inverse=True)[1].ravel(), cuts)
    terms = np.split(rows, cuts)
    for i, j in zip(*np.triu_indices(len(expansions), 1)):
        # Terms are orthogonal unless they have the same inputs.
        left, right = np.nonzero(kinds[i][:, None] == kinds[j])
        overlaps = (functions[i] @ functions[j].T)[terms[i][left], terms[j][right]]
        first, second = (expansions[k].coefficients[1:, 0] for k in (i, j))
        covariance[i, j] = covariance[j, i] = (
            first[left] * second[right]
        ) @ overlaps.prod(1)
    return covariance


def _complete(leading: Array) -> Array:
    """Return an orthogonal matrix whose first rows span the columns of ``leading``.

    Its other rows come from the remaining polynomials, by increasing degree.
    """
    reduced = leading.copy()
    replaced = []
    for position, column in enumerate(reduced.T):
        pivot = int(np.abs(column).argmax())
        replaced.append(pivot)
        later = reduced[:, position + 1 :]
        later -= np.outer(column, later[pivot] / column[pivot])
    others = np.delete(np.eye(len(leading)), replaced, axis=1)
    return np.linalg.qr(np.hstack([leading, others]))[0].T


class _Sweep:
    """One pass of alternating least squares, which updates each input's rotation in turn."""

    def __init__(
        self, table: Array, outputs: Array, expansion: Expansion, rotation: Rotation
    ) -> None:
        self._polynomials = table
        self.table = rotation.apply(table).copy()
        self.matrices = dict(rotation.matrices)
        self.terms = dict(zip(expansion.terms, expansion.coefficients[:, 0].tolist()))
        self.residuals = outputs - expansion.evaluate(self.table)[:, 0]

    def _unfold(
        self, start: int, stop: int
    ) -> tuple[list[ChaosTerm], list[ChaosTerm], Array]:
        """Return an input's terms, their other factors, and the matrix between the two."""
        others: dict[ChaosTerm, int] = {}
        cells = {}
        for term in self.terms:
            for position, row in enumerate(term):
                if start <= row < stop:
                    other = term[:position] + term[position + 1 :]
                    cells[term] = row - start, others.setdefault(other, len(others))
        matrix = np.zeros((stop - start, len(others)))
        for term, cell in cells.items():
            matrix[cell] = self.terms[term]
        return list(cells), list(others), matrix

    def _refit(self, function: Array, regressors: Array, noise: float) -> Array:
        """Return the change of a function's coefficients, the rest being held."""
        gram = regressors @ regressors.T
        gram += 1e-9 * len(self.residuals) * np.eye(len(gram))
        moments = regressors @ self.residuals + gram @ function
        inverse = np.linalg.inv(gram)
        kept = (inverse @ moments) ** 2 > _KEEP * noise * np.diag(inverse)
        change = -function
        change[kept] += np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept])
        self.residuals = self.residuals - change @ regressors
        return change

    def turn(self, start: int, stop: int) -> None:
        """Learn the functions of the input that has these rows of the table."""
        pulse()
        terms, others, matrix = self._unfold(start, stop)
        if len(others) < 2:
            return
        size = len(self.residuals)
        polynomials = self._polynomials[start:stop]
        noise = self.residuals @ self.residuals / max(size - len(self.terms), size / 4)
        if start in self.matrices:
            matrix = self.matrices[start].T @ matrix
        left, energies, right = np.linalg.svd(matrix, full_matrices=False)
        rank = min(int((energies**2 > _STRONG * noise / size).sum()), _MAX_RANK)
        if not rank:
            return
        partners = evaluate_terms(self.table, others)
        low = slice(int(size**0.5))
        for function, mix in zip((left * energies).T[:rank], right):
            regressors = polynomials[low] * (mix @ partners)
            matrix[low] += np.outer(self._refit(function[low], regressors, noise), mix)
        leading = np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]
        rotation = self.matrices[start] = _complete(leading)
        functions = self.table[start:stop] = rotation @ polynomials
        matrix = rotation @ matrix
        is_kept = matrix**2 > 2 * noise / size
        self.residuals += (functions * ((matrix * ~is_kept) @ partners)).sum(0)
        for term in terms:
            del self.terms[term]
        for row, column in np.argwhere(is_kept).tolist():
            term = tuple(sorted((*others[column], start + row)))
            self.terms[term] = matrix[row, column]


def fit_rotated_pce(
    basis: Basis,
    table: Array,
    outputs: Array,
    hints: Sequence[ChaosTerm],
    rotation: Rotation,
) -> tuple[ExpansionFit, Rotation]:
    """Fit a scalar output, and the univariate functions that it is written in.

    Args:
        basis: The univariate polynomials.
        table: Their values at the training points.
        outputs: The output at these points.
        hints: Terms to try first, the most promising at the head.
        rotation: The functions to start from, which the hints are made of.
    """
    fit = fit_pce(basis, rotation.apply(table), outputs, hints)
    size = len(outputs)
    for _ in range(_MAX_SWEEPS):
        if size < _MIN_SIZE or fit.error <= 1e-11 * outputs.var():
            break
        sweep = _Sweep(table, outputs, fit.expansion, rotation)
        before = sweep.residuals.var()
        for start, stop in basis.bounded_rows:
            sweep.turn(start, stop)
        # Three times the penalty of the AIC, as each term is selected among many.
        extra = 6 * (len(sweep.terms) - len(fit.expansion.terms)) / size
        if sweep.residuals.var() * np.exp(min(extra, 50)) >= before:
            break
        terms = sorted(sweep.terms, key=lambda term: -abs(sweep.terms[term]))
        trial = fit_pce(basis, sweep.table, outputs, terms)
        if trial.error > _GAIN * fit.error:
            break
        fit = trial
        rotation = Rotation(sweep.matrices)
    return fit, rotation
