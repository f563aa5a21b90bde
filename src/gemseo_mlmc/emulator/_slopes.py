"""Bayesian regression of a function on its gradients, at a cost that is linear in the inputs.

The function is a sum of polynomials of one input each, and of a few hundred *dense* features
that involve all the inputs. The polynomials of two inputs share no component of a gradient, so
they are eliminated input by input, and only the dense features need a Cholesky factor. The
variance of each group of coefficients maximises the evidence, by MacKay's updates (1992).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from gemseo_mlmc._pulse import pulse
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._relevance import MANY_INPUTS
from gemseo_mlmc.inputs._fields import Modes
from gemseo_mlmc.inputs._random import create_generator

_MAX_DIRECTIONS = 40
_MAX_PRODUCTS = 400

_QUADRATIC_SHARE = 0.7
"""The most of the products that are of two directions, and not of a direction and a wave."""

_FREQUENCIES = 0.4, 1.2
"""The typical frequency of each group of waves, for inputs of unit variance."""

_LEAST_NOISE = 1e-9
"""The least variance of a gradient's noise over its mean square, as round-off demands."""

_DAMPING = 0.5
"""Added to both terms of an update, so that a group which the runs cannot see keeps its prior."""

_N_UPDATES = 5

_N_LAGS = 8
_N_MODES = 4

_PRIOR_RUNS = 2.0
"""The prior's weight, in runs, in the variance of each component of the gradient."""

_FLOOR = 1e-4
"""The least spread of a component, over their mean."""

_DIRECTION_RUNS = 5
"""The number of runs at which their own directions count half as much as they can."""


@dataclass(frozen=True)
class Terms:
    """What the features are made of, or the gradient of these, at some points."""

    polynomials: Array
    """As ``(point, input, degree)``; the first is the input itself."""

    regressors: Array
    """What a cheaper level gives: ``(point, regressor)``, or ``(point, input, regressor)``."""

    def __getitem__(self, rows: Array) -> Terms:
        return Terms(self.polynomials[rows], self.regressors[rows])


@dataclass(frozen=True)
class Gradients:
    """The gradients that are regressed, with those of the terms at the same points."""

    points: Array
    values: Array
    terms: Terms

    fields: Sequence[tuple[int, Modes]] = ()
    """The random fields, each with the input that is its first mode."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array) -> Gradients:
        return Gradients(
            self.points[rows], self.values[rows], self.terms[rows], self.fields
        )


@dataclass(frozen=True)
class _Pointwise:
    """Sums over a field's points of Hermite's polynomials of its score, from degree 2 to 4.

    An output often depends on a field through a function of its value at each point. Its
    curvature there is then in proportion to its slope there, which gives the weights.
    """

    columns: slice

    modes: Array
    """As ``(mode, point)``."""

    weights: Array

    def _compute_scores(self, points: Array) -> Array:
        return points[:, self.columns].astype(np.float32) @ self.modes

    def tabulate(self, points: Array) -> Array:
        scores = self._compute_scores(points)
        squares = scores * scores
        powers = squares, scores * (squares - 3), squares * (squares - 6)
        return np.column_stack([power @ self.weights for power in powers])

    def differentiate(self, points: Array) -> Array:
        scores = self._compute_scores(points)
        slopes = 2 * scores, 3 * (scores**2 - 1), 4 * scores * (scores**2 - 3)
        table = np.zeros((*points.shape, len(slopes)))
        table[:, self.columns] = np.stack(
            [(x * self.weights) @ self.modes.T for x in slopes], 2
        )
        return table


@dataclass(frozen=True)
class Hints:
    """What is known of a function before its regression, from its gradients or a cheaper level."""

    spreads: Array
    """The variance of each component of the gradient, up to a factor."""

    directions: Array
    """Rows whose mean outer product is the covariance of the gradient, up to a factor."""

    patterns: Array
    """Likely shapes of the polynomials' coefficients, as ``(input, degree, pattern)``."""

    sizes: Array
    """Rows that each tell, in their way, how much each input matters."""

    pointwise: Sequence[_Pointwise]


class Features:
    """The dense features: regressors, patterns of polynomials, and products of two factors.

    The first factor is a coordinate along a leading direction of the gradients' covariance C.
    The second is another such coordinate, or a wave. For a quadratic, C is the square of the
    Hessian, so the variance of a product is that of the roots of its two eigenvalues.

    Args:
        hints: The directions and the patterns.
        size: The number of products.
    """

    def __init__(self, hints: Hints, size: int) -> None:
        self.patterns = hints.patterns
        self._pointwise = hints.pointwise
        _, roots, axes = np.linalg.svd(hints.directions, full_matrices=False)
        rank = int(np.clip((roots > 1e-6 * roots[0]).sum(), 1, _MAX_DIRECTIONS))
        shares = (roots[:rank] + 1e-300) / (roots[:rank] + 1e-300).sum()
        # The sign of a singular vector differs between processors.
        axes = (
            axes[:rank] * np.sign(axes[:rank] @ np.cos(np.arange(len(axes.T))))[:, None]
        )
        self.axes = axes.T * np.sqrt(shares)
        first, second = np.triu_indices(rank)
        order = np.argsort(-shares[first] * shares[second], kind="stable")
        order = order[: int(_QUADRATIC_SHARE * size)]
        n_waves = size - len(order)
        rng = create_generator("waves")
        turns = np.searchsorted(shares.cumsum(), rng.random(n_waves)).clip(max=rank - 1)
        self._first = np.append(first[order], turns)
        self._second = second[order]
        kinds = np.arange(n_waves) % len(_FREQUENCIES)
        self._waves = rng.standard_normal((rank, n_waves)) * np.take(
            _FREQUENCIES, kinds
        )
        self._phases = rng.uniform(0, 2 * np.pi, n_waves)
        self._norms = np.append(np.ones(len(order)), shares[turns] ** -0.5)
        self._bands = _list_bands(hints.sizes)
        self.groups = np.hstack([np.zeros(len(order), int), 1 + kinds])
        """The group of each band and of each product."""
        for lag, weights in reversed(list(enumerate(self._bands))):
            own = np.full(weights.shape[1], 1 + len(_FREQUENCIES) + lag)
            self.groups = np.append(own, self.groups)

    def tabulate(self, terms: Terms) -> Array:
        """Return the features, as ``(point, feature)``."""
        points = terms.polynomials[..., 0]
        coordinates = points @ self.axes
        phases = self._waves.T @ coordinates.T + self._phases[:, None]
        waves = np.sin(phases.astype(np.float32))
        # Rows are picked much faster than columns.
        rows = coordinates.T.copy()
        products = np.vstack([rows[self._second], waves])
        products *= rows[self._first]
        products *= self._norms[:, None]
        patterns = np.tensordot(terms.polynomials, self.patterns)
        sums = [one.tabulate(points) for one in self._pointwise]
        bands = [
            (points[:, lag:] * points[:, : len(weights)]) @ weights
            for lag, weights in enumerate(self._bands)
        ]
        explicit = np.hstack([terms.regressors, patterns, *sums, *bands])
        return np.vstack([explicit.T, products]).T

    def differentiate(self, runs: Gradients) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the gradients of the features before the products, then those of the products.

        The first come as ``(point, input, feature)``. The gradient of the product k at the point
        i is the sum of ``axes @ vectors[:, k] * factors[i, k]`` over two pairs of these.
        """
        terms = runs.terms
        points = runs.points[..., None]
        blocks = [
            terms.regressors,
            np.einsum("ijk,jkb->ijb", terms.polynomials, self.patterns),
            *(one.differentiate(runs.points) for one in self._pointwise),
        ]
        for lag, weights in enumerate(self._bands):
            block = np.zeros((*runs.points.shape, weights.shape[1]))
            block[:, lag:] += points[:, : len(weights)] * weights
            block[:, : len(weights)] += points[:, lag:] * weights
            blocks.append(block)
        coordinates = runs.points @ self.axes
        phases = coordinates @ self._waves + self._phases
        seconds = np.hstack([coordinates[:, self._second], np.sin(phases)])
        slopes = np.hstack([np.ones((len(runs), len(self._second))), np.cos(phases)])
        identity = np.eye(self.axes.shape[1])
        return np.concatenate(blocks, 2), [
            (identity[:, self._first], seconds * self._norms),
            (
                np.hstack([identity[:, self._second], self._waves]),
                coordinates[:, self._first] * slopes * self._norms,
            ),
        ]


def _list_bands(sizes: Array) -> list[Array]:
    """Return, for each lag, weights of the products of two inputs that are this far apart.

    Inputs that follow one another are often neighbours along a part. Their interaction is then
    in proportion to how much both matter, times a factor that varies slowly along the part.
    """
    count = sizes.shape[1]
    modes = np.cos(
        np.outer(np.arange(count) + 0.5, np.arange(_N_MODES)) * np.pi / count
    )
    modes /= 1 + np.arange(_N_MODES)
    bands = []
    for lag in range(_N_LAGS if count > MANY_INPUTS else 0):
        weights = np.sqrt(sizes[:, lag:] * sizes[:, : count - lag]).T
        bands.append((weights[..., None] * modes[lag:, None]).reshape(count - lag, -1))
    return bands


@dataclass(frozen=True)
class Coefficients:
    """Those of the polynomials, as ``(input, degree, ...)``, and of the dense features."""

    additive: Array
    dense: Array

    def __call__(self, polynomials: Array, table: Array) -> Array:
        """Return the function at points, given :meth:`Features.tabulate` there."""
        return np.tensordot(polynomials, self.additive) + table @ self.dense


class _System:
    """The normal equations of some gradients, each component over its spread."""

    def __init__(self, runs: Gradients, features: Features, spreads: Array) -> None:
        self._slopes = slopes = runs.terms.polynomials
        self._precisions = precisions = 1 / spreads
        self.slopes = explicit, products = features.differentiate(runs)
        self._explicit, self._products = self.slopes
        weighted = slopes * precisions[:, None]
        self.blocks = np.einsum("ijk,ijl->jkl", weighted, slopes)
        self._axes = axes = features.axes
        by_products = sum(
            np.tensordot(weighted, factors, (0, 0)) * (axes @ vectors)[:, None]
            for vectors, factors in products
        )
        by_explicit = weighted.transpose(1, 2, 0) @ explicit.swapaxes(0, 1)
        self.cross = np.concatenate([by_explicit, by_products], 2)
        metric = (axes.T * precisions) @ axes
        corner = sum(
            (left.T @ metric @ right) * (first.T @ second)
            for left, first in products
            for right, second in products
        )
        edge = self._project(np.moveaxis(explicit, 2, 0))
        self.gram = np.vstack([edge, np.hstack([edge[:, len(edge) :].T, corner])])

    def _project(self, gradients: Array) -> Array:
        """Return the products of several sets of gradients with those of the dense features."""
        weighted = gradients * self._precisions
        reduced = np.tensordot(weighted, self._axes, 1)
        by_products = sum(
            (np.tensordot(reduced, factors, (1, 0)) * vectors).sum(1)
            for vectors, factors in self._products
        )
        return np.hstack([np.tensordot(weighted, self._explicit), by_products])

    def project(self, gradients: Array) -> Coefficients:
        """Return the weighted products of some gradients with those of the features."""
        additive = np.einsum("ij,ijk->jk", gradients * self._precisions, self._slopes)
        return Coefficients(additive, self._project(gradients[None])[0])


def _invert_factor(matrix: Array) -> Array:
    """Return the inverse of the Cholesky factor of I plus a Gram matrix, despite round-off."""
    ridge = 1.0
    while True:
        factor, info = dpotrf(matrix + ridge * np.eye(len(matrix)), lower=1)
        if not info:
            return dtrtri(factor, lower=1)[0]
        ridge *= 10


class SlopeRegression:
    """The posterior of the coefficients, given gradients.

    Args:
        runs: The gradients.
        hints: What shapes the prior.
        n_updates: The number of updates of the variances.
        start: A regression of the same terms, whose variances are the first ones.
    """

    def __init__(
        self,
        runs: Gradients,
        hints: Hints,
        n_updates: int,
        start: SlopeRegression | None = None,
    ) -> None:
        self._runs = runs
        self.hints = hints
        self._centres: tuple[Array, Array] | None = None
        n_runs, dimension, degree = runs.terms.polynomials.shape
        size = int(np.clip(3 * n_runs * min(dimension, 20), 60, _MAX_PRODUCTS))
        self.features = Features(hints, size)
        self._system = system = _System(runs, self.features, hints.spreads)
        n_explicit = len(system.gram) - len(self.features.groups)
        dense = np.append(np.arange(n_explicit), n_explicit + self.features.groups)
        self._groups = np.append(np.tile(np.arange(degree), dimension), degree + dense)
        self._n_groups = degree + n_explicit + 1 + len(_FREQUENCIES) + _N_LAGS
        # Each group is scaled so that a variance of one gives gradients as large as the noise's.
        sizes = np.tile(hints.spreads[:, None], degree)
        sizes[:, 0] += (runs.values**2).mean(0) * hints.spreads.sum() / self._energy
        sizes = np.append(sizes, np.ones(len(dense)))
        diagonal = np.append(
            np.einsum("jkk->jk", system.blocks), system.gram.diagonal()
        )
        totals = np.maximum(self._add_up(sizes * diagonal), 1e-300)
        self._units = (
            sizes
            * np.where(totals > 1e-200, runs.values.size / totals, 0)[self._groups]
        )
        self._least = _LEAST_NOISE * np.mean(runs.values**2 / hints.spreads) + 1e-200
        if start is None:
            self._noise = (
                0.03 * np.mean(runs.values.var(0) / hints.spreads) + self._least
            )
            self._variances = np.full(self._n_groups, self._noise)
            self._variances[1:degree] *= 10.0 ** (1 - np.arange(degree - 1))
            leading = [0, *range(degree, degree + runs.terms.regressors.shape[2])]
            self._variances[leading] = self._least / _LEAST_NOISE
        else:
            self._noise = start._noise
            self._variances = start._variances
        self._right = system.project(runs.values)
        self._solve()
        for _ in range(n_updates):
            self._update()
            self._solve()

    @property
    def _energy(self) -> float:
        return float((self._runs.values**2).mean(0).sum()) + 1e-200

    def _add_up(self, values: Array) -> Array:
        return np.bincount(self._groups, values, self._n_groups)

    def _solve(self) -> None:
        """Factorise the posterior precision of the coefficients over their prior deviations."""
        pulse()
        system = self._system
        deviations = np.sqrt(self._units * self._variances[self._groups])
        additive, dense = np.split(deviations, [self._right.additive.size])
        self._deviations = Coefficients(additive.reshape(len(system.blocks), -1), dense)
        left = self._deviations.additive[..., None] / self._noise
        blocks = left * system.blocks * self._deviations.additive[:, None]
        self._blocks = np.linalg.inv(
            np.linalg.cholesky(blocks + np.eye(blocks.shape[1]))
        )
        self._cross = self._blocks @ (left * system.cross * dense)
        flat = self._cross.reshape(-1, len(dense))
        schur = np.outer(dense, dense / self._noise) * system.gram - flat.T @ flat
        self._factor = _invert_factor(schur)
        first = self._blocks @ (left * self._right.additive[..., None])
        second = dense * self._right.dense / self._noise - first.ravel() @ flat
        whitened = np.append(first, self._factor @ second)
        mean = self.colour(whitened[:, None])
        self.mean = Coefficients(mean.additive[..., 0], mean.dense[:, 0])

    def colour(self, normals: Array) -> Coefficients:
        """Return errors of the coefficients, given columns of standard normal variables."""
        additive, dense = np.split(normals, [self._right.additive.size])
        dense = self._factor.T @ dense
        additive = additive.reshape(*self._cross.shape[:2], -1) - self._cross @ dense
        return Coefficients(
            self._deviations.additive[..., None]
            * (self._blocks.swapaxes(1, 2) @ additive),
            self._deviations.dense[:, None] * dense,
        )

    def tabulate_errors(self, polynomials: Array, table: Array) -> Array:
        """Return the error at points for each of the variables that :meth:`colour` takes."""
        scaled = polynomials * self._deviations.additive
        additive = np.einsum("jkl,ijl->ijk", self._blocks, scaled)
        dense = table * self._deviations.dense - np.tensordot(additive, self._cross)
        return np.hstack([additive.reshape(len(table), -1), dense @ self._factor.T])

    def _update(self) -> None:
        deviations = np.append(self._deviations.additive, self._deviations.dense)
        means = np.append(self.mean.additive, self.mean.dense)
        squares = (means / np.maximum(deviations, 1e-300)) ** 2
        links = (self._blocks.swapaxes(1, 2) @ self._cross).reshape(
            -1, len(self._factor)
        )
        additive = (self._blocks**2).sum(1).ravel() + (
            (links @ self._factor.T) ** 2
        ).sum(1)
        # The share of its prior variance that each coefficient has lost.
        learnt = (1 - np.append(additive, (self._factor**2).sum(0))).clip(0)
        ratios = (self._add_up(squares) + _DAMPING) / (self._add_up(learnt) + _DAMPING)
        self._variances = self._variances * ratios
        residuals = self._runs.values - self.differentiate(self._runs)
        misfit = np.sum(residuals**2 / self.hints.spreads) + _DAMPING * self._noise
        free = max(residuals.size - learnt.sum(), 0) + _DAMPING
        self._noise = max(misfit / free, self._least)

    def differentiate(self, runs: Gradients) -> Array:
        """Return the gradient of the posterior mean at the points of some runs."""
        is_own = runs is self._runs
        explicit, products = (
            self._system.slopes if is_own else self.features.differentiate(runs)
        )
        first, rest = np.split(self.mean.dense, [explicit.shape[2]])
        gradients = (runs.terms.polynomials * self.mean.additive).sum(
            2
        ) + explicit @ first
        reduced = sum((factors * rest) @ vectors.T for vectors, factors in products)
        return gradients + reduced @ self.features.axes.T

    def centre(self, terms: Terms, pooled: Terms) -> tuple[Array, Array]:
        """Return the polynomials and the features at points, less their means at other points."""
        if self._centres is None:
            table = self.features.tabulate(pooled)
            self._centres = pooled.polynomials.mean(0), table.mean(0)
        polynomials, table = self._centres
        features = self.features.tabulate(terms)
        features -= table
        return terms.polynomials - polynomials, features

    def differentiate_sums(self, runs: Gradients) -> Array:
        """Return the gradient of the polynomials and of the sums over the fields' points alone."""
        gradients = (runs.terms.polynomials * self.additive).sum(2)
        start = runs.terms.regressors.shape[2] + self.features.patterns.shape[2]
        for field in self.hints.pointwise:
            table = field.differentiate(runs.points)
            gradients += table @ self.mean.dense[start : start + table.shape[2]]
            start += table.shape[2]
        return gradients

    @property
    def residual_variance(self) -> float:
        """The variance of what the features leave of the function, were that a quadratic."""
        return float(self._noise * self.hints.spreads.sum() / 2)

    @cached_property
    def additive(self) -> Array:
        """The coefficients of the polynomials, with what the patterns add to them."""
        start = self._runs.terms.regressors.shape[2]
        patterns = self.features.patterns
        weights = self.mean.dense[start : start + patterns.shape[2]]
        return self.mean.additive + patterns @ weights


def _normalize(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows) or 1.0)


def draw_hints(
    runs: Gradients,
    parent: Hints | None,
    share: float,
    fit: SlopeRegression | None = None,
) -> Hints:
    """Return what some gradients suggest, blended with what those of a cheaper level did.

    Args:
        runs: The gradients.
        parent: The hints of the cheaper level.
        share: The number of their own directions over that of the runs. With as many
            directions as runs, a quadratic would fit any gradients.
        fit: An earlier regression. The directions then leave out what its sums over the inputs
            explain, and the slopes along a field leave out its curvature.
    """
    n_runs, dimension, degree = runs.terms.polynomials.shape
    slopes = runs.values.mean(0)
    squares = (runs.values**2).mean(0) + 1e-200
    own = runs.values.var(0) + 1e-12 * squares
    prior = squares if parent is None else parent.spreads
    spreads = (n_runs - 1) * own / own.sum() + _PRIOR_RUNS * prior / prior.sum()
    spreads = spreads / spreads.sum() + _FLOOR / dimension
    gaps = runs.values
    cleaned = slopes
    if fit is not None:
        gaps = gaps - fit.differentiate_sums(runs)
        cleaned = fit.additive[:, 0] + gaps.mean(0)
    weight = n_runs / (n_runs + _DIRECTION_RUNS)
    _, roots, axes = np.linalg.svd(_normalize(gaps - gaps.mean(0)), full_matrices=False)
    leading = (roots[:, None] * axes)[: int(np.ceil(share * n_runs))]
    rows = [weight * leading, 0.3 * _normalize(slopes[None])]
    # A curvature is often in proportion to the slope, or has one sign in all the inputs.
    patterns = np.zeros((dimension, degree, 4))
    patterns[:, 1, :3] = np.column_stack([slopes, slopes**2, np.sqrt(spreads)])
    patterns[:, 2, 3] = slopes
    if parent is not None:
        rows.append(_normalize(parent.directions))
        patterns = np.concatenate([patterns, parent.patterns], 2)
    sizes = np.array([_normalize(np.sqrt(one)) for one in (spreads, squares)])
    pointwise = []
    for start, field in runs.fields:
        columns = slice(start, start + field.count)
        modes, duals = field.at_landmarks
        weights = _normalize(cleaned[columns] @ duals).astype(np.float32)
        pointwise.append(_Pointwise(columns, modes, weights))
    return Hints(spreads, np.vstack(rows), patterns, sizes, pointwise)


def regress(runs: Gradients, parent: Hints | None, share: float) -> SlopeRegression:
    """Fit some gradients twice, as the first fit sharpens the hints of the second."""
    first = SlopeRegression(runs, draw_hints(runs, parent, share), _N_UPDATES)
    return SlopeRegression(
        runs, draw_hints(runs, parent, share, first), _N_UPDATES, first
    )


def regress_again(
    runs: Gradients, parent: Hints | None, share: float, whole: SlopeRegression
) -> SlopeRegression:
    """Fit a part of the gradients, with directions of its own and variances near the whole's."""
    guide = whole
    if runs.fields:
        # The weights along a field are too many to take from a fit that has seen the other runs.
        guide = SlopeRegression(runs, draw_hints(runs, parent, share), 1, whole)
    return SlopeRegression(runs, draw_hints(runs, parent, share, guide), 1, whole)


def pass_on(regression: SlopeRegression) -> Hints:
    """Return the hints that a level gives to the next: its curvatures are the one pattern."""
    curvatures = regression.additive.copy()
    curvatures[:, 0] = 0
    return replace(regression.hints, patterns=curvatures[..., None])
