"""Polynomials that are orthonormal for the uncertain variables, and sums of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._space import InputSpace, Marginal, Points

ChaosTerm = tuple[int, ...]
"""A product of univariate polynomials, as their sorted rows in ``Basis.tabulate``.

The empty tuple is the constant.
"""

_BOUNDED_DEGREE = 24
_UNBOUNDED_DEGREE = 10
N_SPARE_DEGREES = 2
"""The last Hermite polynomials are never fitted: they estimate the truncation error."""

_MAX_ROWS = 600
_BLOCK_VALUES = 2**18


@dataclass(frozen=True)
class _Polynomials:
    """The polynomials of one variable."""

    germ: str
    """Their argument: the variable's ``"value"``, or its ``"uniform"`` or ``"normal"`` score."""

    recurrence: Array
    shift: float = 0.0
    scale: float = 1.0

    def evaluate(self, unit: Array, values: Array, out: Array) -> None:
        if self.germ == "value":
            germ = self.shift + self.scale * values
        else:
            germ = ndtri(unit) if self.germ == "normal" else 2 * unit - 1
        before = np.zeros(())
        last = np.ones(())
        for row, (a, b, c) in zip(out, self.recurrence):
            row[:] = (a * germ + b) * last + c * before
            before = last
            last = row


def _read(factory: ot.OrthogonalUniVariatePolynomialFactory, degree: int) -> Array:
    rows = [factory.getRecurrenceCoefficients(k) for k in range(degree)]
    return np.array(rows).reshape(degree, 3)


def _create_native_family(marginal: Marginal, degree: int) -> _Polynomials | None:
    """Return the orthonormal polynomials of the variable's own law, if they are accurate."""
    law = marginal.distribution
    if marginal.is_discrete:
        if marginal.is_scipy:
            nodes = np.arange(law.ppf(1e-14), law.ppf(1 - 1e-14) + 1)
            weights = law.pmf(nodes)
        else:
            nodes = np.array(law.getSupport()).ravel()
            weights = np.array(law.computePDF(nodes[:, None])).ravel()
        degree = min(degree, int((weights > 1e-4).sum()) - 1)
        law = ot.UserDefined(nodes[:, None], weights)
    elif marginal.is_scipy or marginal.family not in _NATIVE_FAMILIES:
        return None
    else:
        normal = np.linspace(-8, 8, 4001)
        nodes = marginal.compute_quantiles(ndtr(normal))
        weights = np.exp(-(normal**2) / 2)
    if degree < 1:
        return _Polynomials("value", np.empty((0, 3)))
    factory = ot.StandardDistributionPolynomialFactory(law)
    measure = factory.getMeasure()
    scale = measure.getStandardDeviation()[0] / law.getStandardDeviation()[0]
    shift = measure.getMean()[0] - scale * law.getMean()[0]
    family = _Polynomials("value", _read(factory, degree), shift, scale)
    # The exact moments rest on orthonormality: keep the degrees that have it.
    table = np.ones((degree + 1, len(nodes)))
    family.evaluate(nodes, nodes, table[1:])
    defects = np.abs((table * weights / weights.sum()) @ table.T - np.eye(degree + 1))
    is_sound = np.logical_and.accumulate(np.tril(defects).max(1) < 1e-6)
    kept = int(is_sound.sum()) - 1
    return replace(family, recurrence=family.recurrence[:kept]) if kept > 0 else None


_NATIVE_FAMILIES = ("Beta", "Triangular", "TruncatedDistribution", "TruncatedNormal")
"""Other laws go through a normal variable, as polynomials fit long tails badly."""


def _create_family(marginal: Marginal, is_coupled: bool, degree: int) -> _Polynomials:
    low = min(degree, _UNBOUNDED_DEGREE)
    native = None if is_coupled else _create_native_family(marginal, low)
    if native is None and marginal.is_bounded:
        return _Polynomials("uniform", _read(ot.LegendreFactory(), degree))
    return native or _Polynomials(
        "normal", _read(ot.HermiteFactory(), low + N_SPARE_DEGREES)
    )


class Basis:
    """The univariate polynomials of all the inputs.

    With a copula they are functions of the independent Rosenblatt coordinates, so
    their products are orthonormal whatever the space.
    """

    @interruptible()
    def __init__(self, space: InputSpace, max_degree: int = _BOUNDED_DEGREE) -> None:
        degree = min(max_degree, max(_MAX_ROWS // space.dimension, 3))
        self._families = [
            _create_family(marginal, space.copula is not None, degree)
            for marginal in space.marginals
        ]
        counts = [len(family.recurrence) for family in self._families]
        self.inputs = np.repeat(np.arange(len(counts)), counts)
        """The input of each row of a table."""
        self.degrees = np.concatenate([np.arange(1, count + 1) for count in counts])
        """The degree of each row of a table."""
        spares = [N_SPARE_DEGREES if f.germ == "normal" else 0 for f in self._families]
        self.is_spare = self.degrees > np.repeat(np.subtract(counts, spares), counts)
        self.bounded_rows = [
            (stop - count, stop)
            for stop, count, spare in zip(np.cumsum(counts).tolist(), counts, spares)
            if count > 1 and not spare
        ]
        """The range of rows of each input that has several polynomials, none of them spare."""

    def tabulate(self, points: Points) -> Array:
        """Return the polynomials at n points, shaped (n_polynomials + 1, n); the last row is 1."""
        table = np.ones((len(self.inputs) + 1, len(points)))
        for index, family in enumerate(self._families):
            rows = table[np.searchsorted(self.inputs, index) :]
            family.evaluate(points.unit[:, index], points.values[:, index], rows)
        return table

    def tabulate_blocks(self, points: Points) -> Iterator[Array]:
        """Yield the table in blocks of points that bound the memory."""
        for start in range(0, max(len(points), 1), 8192):
            yield self.tabulate(points[start : start + 8192])


def index_terms(terms: Sequence[ChaosTerm]) -> Array:
    """Return the rows of terms as a matrix, padded with the row of ones."""
    width = max(max(map(len, terms), default=1), 1)
    rows = [term + (-1,) * (width - len(term)) for term in terms]
    return np.array(rows, dtype=int).reshape(len(terms), width)


def evaluate_terms(table: Array, terms: Sequence[ChaosTerm]) -> Array:
    """Return terms at the points of a table, one row a term."""
    if table.shape[1] < 500:
        return table[index_terms(terms)].prod(1)
    values = np.empty((len(terms), table.shape[1]), table.dtype)
    for row, term in zip(values, terms):
        first, second = (*term, -1, -1)[:2]
        np.multiply(table[first], table[second], out=row)
        for factor in term[2:]:
            row *= table[factor]
    return values


@dataclass(frozen=True)
class Expansion:
    """A polynomial chaos expansion with one or more outputs."""

    terms: list[ChaosTerm]
    """The terms; the first is the constant."""

    coefficients: Array
    """Shaped ``(n_terms, n_outputs)``."""

    unseen: Array
    """The estimated truncation error beyond the training points, shaped (n_fits, n_outputs).

    It has one row for each fit that the expansion is made of, so that a fit's share
    cancels wherever the fit does.
    """

    def as_part(self, row: int) -> Expansion:
        """Return the expansion with its truncation error moved to the row ``row`` of ``unseen``."""
        return replace(self, unseen=np.pad(self.unseen, ((row, 0), (0, 0))))

    @staticmethod
    def combine(parts: Iterable[tuple[Expansion, Array]]) -> Expansion:
        """Return the sum of expansions, each times a matrix on its outputs."""
        parts = list(parts)
        terms = list(dict.fromkeys(term for part, _ in parts for term in part.terms))
        rows = {term: row for row, term in enumerate(terms)}
        coefficients = np.zeros((len(terms), parts[0][1].shape[1]))
        unseen = np.zeros((max(len(p.unseen) for p, _ in parts), coefficients.shape[1]))
        for part, matrix in parts:
            unseen[: len(part.unseen)] += part.unseen @ matrix
            coefficients[[rows[t] for t in part.terms]] += part.coefficients @ matrix
        return Expansion(terms, coefficients, unseen)

    @staticmethod
    def stack(parts: Sequence[Expansion]) -> Expansion:
        """Return scalar expansions as the outputs of one."""
        return Expansion.combine(zip(parts, np.eye(len(parts))[:, None]))

    def evaluate(self, table: Array) -> Array:
        """Return the outputs at the points of a table, one row a point."""
        outputs = np.zeros((table.shape[1], self.coefficients.shape[1]))
        step = max(_BLOCK_VALUES // max(table.shape[1], 1), 1)
        for start in range(1, len(self.terms), step):
            block = slice(start, start + step)
            values = evaluate_terms(table, self.terms[block])
            outputs += values.T @ self.coefficients[block]
        return outputs + self.coefficients[0]

    def predict(self, basis: Basis, points: Points) -> Array:
        """Return the outputs at points, one row a point."""
        return np.vstack(
            [self.evaluate(table) for table in basis.tabulate_blocks(points)]
        )

    @property
    def covariance(self) -> Array:
        """The exact covariance of the outputs."""
        return self.coefficients[1:].T @ self.coefficients[1:]
