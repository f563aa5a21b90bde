"""A sparse polynomial chaos expansion that picks its own terms.

The basis grows by rounds. A candidate is a term, whole or less one factor, times any
univariate polynomial, so one matrix product scores them all against the residual. Those
that stand out from the noise come in, least squares are solved, insignificant terms go
out, and the corrected leave-one-out error (Blatman and Sudret) says when to stop.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.regressors._polynomials import (
    Basis,
    ChaosTerm,
    Expansion,
    evaluate_terms,
    index_terms,
)

MAX_TERMS = 700
_MAX_ROUNDS = 30
_MAX_PARENTS = 300
_MAX_FACTORS = 6
_MAX_NEIGHBOURS = 40
_MAX_QUADRATIC = 65
_KEEP = 3.0
"""The squared t statistic under which a term is removed."""


@dataclass(frozen=True)
class ExpansionFit:
    """A scalar expansion, and how well it fits."""

    expansion: Expansion

    slopes: Array
    """The coefficients of the extra regressors."""

    error: float
    """The corrected leave-one-out mean squared error."""


@dataclass(frozen=True)
class _LeastSquares:
    """A least-squares solution; a negative term ``(-1 - i,)`` is the extra ``i``."""

    terms: list[ChaosTerm]
    rows: Array
    gram: Array
    coefficients: Array
    residuals: Array
    error: float

    trace: float
    """The trace of the inverse Gram matrix: the fit's variance for noise of unit variance."""

    bars: Array
    """The threshold on the squared t statistic that each term had to pass to enter."""

    @property
    def risk(self) -> float:
        """The leave-one-out error, inflated for the selection bias of the terms."""
        hidden = 0.7 * (self.bars - _KEEP).clip(0).sum() / len(self.residuals)
        return self.error * np.exp(min(hidden, 50))


def _factorize(gram: Array) -> tuple[Array, Array]:
    """Return independent terms, the constant first, and their inverse Cholesky factor."""
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scales[0] *= 0.99
    scaled = gram / scales / scales[:, None]
    factor, info = dpotrf(scaled, lower=1)
    kept = np.arange(len(gram))
    if info or np.diag(factor).min() < 1e-4:
        factor, pivots, rank, _ = dpstrf(scaled, tol=1e-8, lower=1)
        kept = pivots[:rank] - 1
        factor = np.tril(factor[:rank, :rank])
    return kept, dtrtri(factor, lower=1)[0] / scales[kept]


def _solve(
    terms: list[ChaosTerm],
    rows: Array,
    gram: Array,
    outputs: Array,
    entries: Array,
    n_old: int,
) -> _LeastSquares:
    """Fit the terms by least squares, with backward elimination of the insignificant ones.

    ``rows`` holds the terms at the points, (n_terms, n), and ``gram`` is rows @ rows.T. A
    term stays if its squared t statistic exceeds ``_KEEP``, for the first ``n_old`` terms,
    or its threshold in ``entries``, for the new ones.
    """
    bars = np.where(np.arange(len(terms)) < n_old, _KEEP, entries)
    size = len(outputs)
    moments = rows @ outputs
    active = np.arange(len(terms))
    for attempt in range(3):
        pulse()
        kept, inverse = _factorize(gram[np.ix_(active, active)])
        active = active[kept]
        projected = inverse @ moments[active]
        coefficients = inverse.T @ projected
        noise = max(outputs @ outputs - projected @ projected, 1e-14 * size)
        # A term picked for its fit takes more than one degree of freedom.
        used = (1 + 0.15 * (entries[active] - _KEEP).clip(0)).sum()
        noise /= max(size - used, size / 10, 1)
        strength = coefficients**2 / ((inverse**2).sum(0) * noise * bars[active])
        strength[0] = np.inf
        n_weak = int((strength < 1).sum())
        if not n_weak or attempt == 2:
            break
        # Two correlated terms both look weak, so the first cuts spare the stronger.
        n_cut = n_weak if attempt else -(-2 * n_weak // 3)
        active = active[np.sort(np.argsort(strength)[n_cut:])]
    rows = rows[active]
    residuals = outputs - coefficients @ rows
    whitened = dtrmm(1.0, inverse, rows.T, side=1, lower=1, trans_a=1)
    leverages = np.einsum("np,np->n", whitened, whitened)
    error = np.mean((residuals / np.maximum(1 - leverages, 1e-6)) ** 2)
    is_polynomial = [not terms[i] or terms[i][0] >= 0 for i in active]
    trace = (inverse**2).sum(0)[is_polynomial].sum()
    error *= size / max(size - len(active), 0.5) * (1 + trace)
    return _LeastSquares(
        [terms[i] for i in active],
        rows,
        gram[np.ix_(active, active)],
        coefficients,
        residuals,
        float(error),
        float(trace),
        entries[active],
    )


class _Search:
    """The search for the terms of one standardised output."""

    def __init__(self, basis: Basis, table: Array, outputs: Array, extras: Array):
        self._basis = basis
        self._table = table
        self._outputs = outputs
        self._extras = extras
        # A degree needs about its square in points, or it swings between them.
        is_low = basis.degrees <= max(len(outputs) ** 0.5, 1)
        self._usable = np.flatnonzero(is_low & ~basis.is_spare)
        self._single = table.astype(np.float32)
        self._factors = self._single[self._usable]
        self._squares = self._factors**2

    def start(self) -> _LeastSquares:
        ones = np.ones((1, len(self._outputs)))
        return _solve([()], ones, ones @ ones.T, self._outputs, np.ones(1), 1)

    def add(
        self, model: _LeastSquares, candidates: dict[ChaosTerm, float]
    ) -> _LeastSquares:
        """Return the model with those of the candidates that pass their bar."""
        extras = [term for term in candidates if term[0] < 0]
        polynomials = [term for term in candidates if term[0] >= 0]
        rows = np.vstack(
            [
                model.rows,
                self._extras[[-1 - term[0] for term in extras]],
                evaluate_terms(self._table, polynomials),
            ]
        )
        old = len(model.terms)
        gram = np.empty((len(rows), len(rows)))
        gram[:old, :old] = model.gram
        gram[old:] = rows[old:] @ rows.T
        gram[:old, old:] = gram[old:, :old].T
        new = extras + polynomials
        bars = np.append(model.bars, [candidates[term] for term in new])
        return _solve(model.terms + new, rows, gram, self._outputs, bars, old)

    def _rate(
        self, model: _LeastSquares, hints: Sequence[ChaosTerm]
    ) -> tuple[list[ChaosTerm], Array]:
        """Return the terms to extend, and the prior probability of each times each polynomial."""
        basis = self._basis
        noise = float(np.mean(model.residuals**2))
        energies = dict.fromkeys(hints, noise / max(len(hints), 1))
        energies.update(zip(model.terms, model.coefficients**2))
        parents: dict[ChaosTerm, float] = defaultdict(float, {(): noise})
        factors = np.zeros(len(basis.degrees))
        for term, energy in energies.items():
            if term and term[0] >= 0:
                if len(term) < _MAX_FACTORS:
                    parents[term] += energy
                for position, factor in enumerate(term):
                    parents[term[:position] + term[position + 1 :]] += energy
                    factors[factor] += energy
        # A polynomial is likely if it, or one just below it, is already useful.
        factors += noise / basis.degrees**4.0 / (basis.inputs[-1] + 1)
        likely = factors.copy()
        for lag in (1, 2):
            likely[lag:] += 0.1 * factors[:-lag] * (basis.degrees[lag:] > lag)
        # An interaction may come with no main effect to lead to it.
        for row in np.flatnonzero(basis.degrees == 1).tolist():
            parents[row,] += 0.1 * noise / (basis.inputs[-1] + 1)
        kept = sorted(parents, key=parents.__getitem__, reverse=True)[:_MAX_PARENTS]
        odds = np.outer([parents[term] for term in kept], likely[self._usable]) ** 0.8
        inputs = np.append(basis.inputs, -1)[index_terms(kept)]
        odds[(inputs[:, :, None] == basis.inputs[self._usable]).any(1)] = 0
        return kept, odds / max(odds.sum(), 1e-300)

    def propose(
        self, model: _LeastSquares, hints: Sequence[ChaosTerm], count: int
    ) -> dict[ChaosTerm, float]:
        """Return up to ``count`` new terms, each with the squared t statistic that it needs."""
        pulse()
        parents, odds = self._rate(model, hints)
        rows = evaluate_terms(self._single, parents)
        size = len(self._outputs)
        n_terms = len(model.terms)
        residuals = (model.residuals / model.residuals.std()).astype(np.float32)
        scores = ((rows * residuals) @ self._factors.T) ** 2
        scores /= np.maximum((rows * rows) @ self._squares.T, 1e-30)
        # Among many unlikely candidates some always correlate by chance.
        bars = _KEEP + 2 * np.log1p(1 / (odds * (n_terms + 10) + 1e-300))
        merits = (scores * size / (size - n_terms) - 0.7 * bars).ravel()
        n_best = min(3 * count + 6 * n_terms, merits.size)
        best = np.argpartition(-merits, n_best - 1)[:n_best]
        known = set(model.terms)
        candidates: dict[ChaosTerm, float] = {}
        for flat in best[np.argsort(-merits[best], kind="stable")].tolist():
            parent, factor = divmod(flat, len(self._usable))
            is_hopeless = merits[flat] < 0 and len(candidates) >= 3
            if len(candidates) >= count or is_hopeless or not odds[parent, factor]:
                break
            term = tuple(sorted((*parents[parent], int(self._usable[factor]))))
            if term not in known:
                candidates.setdefault(term, bars[parent, factor])
        return candidates

    def gauge_unseen(self, model: _LeastSquares) -> float:
        """Estimate the root mean square of the truncation error far from the training points.

        The residuals cannot show the error of a fit where it has no point. As in an embedded
        Runge-Kutta scheme, that error is estimated from the terms of the next two degrees,
        by the shift of the exact mean that each of them would cause.
        """
        degrees = self._basis.degrees
        known = set(model.terms)
        neighbours: dict[ChaosTerm, None] = {}
        for index in np.argsort(-np.abs(model.coefficients)):
            term = model.terms[index]
            for position, lag in product(range(len(term)), (1, 2)):
                row = term[position] + lag
                if term[0] >= 0 and row < len(degrees) and degrees[row] > lag:
                    neighbour = (*term[:position], row, *term[position + 1 :])
                    if neighbour not in known:
                        neighbours[neighbour] = None
            if len(neighbours) >= _MAX_NEIGHBOURS:
                break
        # Noise in the coefficients also grows far from the points, beyond what the same
        # number of well-spread terms would cause.
        size = len(self._outputs)
        n_terms = len(model.terms)
        spare = max(size - n_terms, 1)
        swing = (
            max(model.trace - n_terms / spare, 0) * (model.residuals**2).sum() / spare
        )
        if not neighbours:
            return float(np.sqrt(swing))
        rows = evaluate_terms(self._table, list(neighbours))
        # Only the polynomials have known means, so the extra regressors stay out.
        own = [i for i, term in enumerate(model.terms) if not term or term[0] >= 0]
        slopes = np.linalg.solve(model.gram[np.ix_(own, own)], model.rows[own] @ rows.T)
        rows -= slopes.T @ model.rows[own]
        coefficients = rows @ model.residuals / np.maximum((rows**2).sum(1), 1e-20)
        shifts = coefficients * slopes[own.index(model.terms.index(()))]
        return float(np.sqrt(swing + size * shifts @ shifts))


def fit_pce(
    basis: Basis,
    table: Array,
    outputs: Array,
    hints: Sequence[ChaosTerm] = (),
    extras: Sequence[Array] = (),
    max_terms: int = MAX_TERMS,
) -> ExpansionFit:
    """Fit a scalar output.

    Args:
        basis: The univariate polynomials.
        table: Their values at the training points.
        outputs: The output at these points.
        hints: Terms to try first, the most promising at the head.
        extras: Other regressors at these points.
        max_terms: The largest number of terms.
    """
    size = len(outputs)
    series = np.array([outputs, *extras])
    means = series[:, 0] + (series - series[:, :1]).mean(1)
    scales = (series - means[:, None]).std(1)
    slopes = np.zeros(len(extras))
    if size < 3 or not len(basis.degrees) or scales[0] <= 4e-16 * abs(means[0]):
        constant = Expansion([()], means[:1, None], np.zeros((1, 1)))
        return ExpansionFit(constant, slopes, scales[0] ** 2)
    series = (series - means[:, None]) / np.where(scales > 0, scales, 1)[:, None]
    search = _Search(basis, table, series[0], series[1:])
    hints = [term for term in hints if term]
    max_terms = min(max_terms, max(2 * size // 3, 2))

    best = search.start()
    starts = [(-1 - int(i),) for i in np.flatnonzero(scales[1:] > 0)][: size // 3]
    # Many small effects pay together, though none stands out alone.
    linear = [(int(row),) for row in np.flatnonzero(basis.degrees == 1)]
    for trial in (starts, hints, linear):
        room = min(max_terms, size // 2) - len(best.terms)
        known = set(best.terms)
        terms = [term for term in trial if term not in known]
        if terms and room >= (len(terms) if trial is linear else 1):
            model = search.add(best, dict.fromkeys(terms[:room], _KEEP + 1))
            best = min(best, model, key=lambda model: model.risk)

    model = best
    n_stalls = 0
    for _ in range(_MAX_ROUNDS):
        n_terms = len(model.terms)
        count = min(max(n_terms, 8), (size - n_terms) // 4, max_terms - n_terms)
        if count < 1 or best.error < 1e-11:
            break
        candidates = search.propose(model, hints, count)
        if not candidates:
            break
        previous = model
        model = search.add(model, candidates)
        n_stalls = n_stalls + 1 if model.risk > 0.95 * best.risk else 0
        best = min(best, model, key=lambda model: model.risk)
        if n_stalls > (size < 1000) or set(model.terms) == set(previous.terms):
            break

    # One far point can draw the search to high degrees, past a quadratic that fits.
    n_quadratic = len(linear) * (len(linear) + 3) // 2
    if best.error > 1e-4 and n_quadratic <= min(size // 3, max_terms, _MAX_QUADRATIC):
        squares = [(int(row),) for row in np.flatnonzero(basis.degrees == 2)]
        terms = [
            *starts,
            *linear,
            *squares,
            *(a + b for a, b in combinations(linear, 2)),
        ]
        model = search.add(search.start(), dict.fromkeys(terms, _KEEP + 1))
        best = model if model.risk < 0.1 * best.risk else best

    found = dict(zip(best.terms, best.coefficients * scales[0]))
    for index in range(len(extras)):
        if (-1 - index,) in found:
            slopes[index] = found.pop((-1 - index,)) / scales[1 + index]
    intercept = found.pop(()) + means[0] - slopes @ means[1:]
    unseen = np.full((1, 1), search.gauge_unseen(best) * scales[0])
    terms = sorted(found, key=lambda term: -abs(found[term]))
    coefficients = np.array([intercept, *(found[term] for term in terms)])
    return ExpansionFit(
        Expansion([(), *terms], coefficients[:, None], unseen),
        slopes,
        best.error * scales[0] ** 2,
    )
