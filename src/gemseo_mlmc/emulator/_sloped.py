"""The posterior of one level whose runs come with gradients.

The gradients give the shape of the output, by :mod:`._slopes`. The values then give its
constant, and test that shape: each is compared with a regression that has not seen its run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.special import softmax

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS, N_PAIRS, LevelPosterior, Parent
from gemseo_mlmc.emulator._likelihood import Warp
from gemseo_mlmc.emulator._link import Response, compute_rms
from gemseo_mlmc.emulator._slopes import (
    Coefficients,
    Gradients,
    Hints,
    SlopeRegression,
    Terms,
    pass_on,
    regress,
    regress_again,
)
from gemseo_mlmc.emulator._validation import Validation
from gemseo_mlmc.inputs._random import create_generator

MIN_GRADIENTS = 2
"""With fewer, no gradient can be held out."""

_MAX_GRADIENTS = 256
_MAX_DEGREE = 5
_N_FOLDS = 5

_RICH_SHARE = 0.4
"""The number of a level's own directions, over that of its gradients."""

_MANY_GRADIENTS = 25
"""With fewer, the fewest directions are tried too."""

_RESIDUAL = 0.4
"""The usual variance of what a regression misses, over the mean square of that of its gradient.

By Poincare's inequality it is 1 / k for a polynomial of degree k in normal variables.
"""

_FACTORS = np.logspace(-2, 5, 22)
"""The factors on that variance which the values choose among."""

_DISTORTIONS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3])
"""The relative errors of an adjoint that the values choose among, as they are never exact."""

_DISTORTION_PRIOR = np.array([0.6, 0.08, 0.08, 0.08, 0.08, 0.08])

_SURPRISING = 6.0
"""The factor on the variance from which the values show something that the gradients do not."""


@dataclass(frozen=True)
class Ancestry:
    """What a level with gradients takes from its parent, beyond its values."""

    posterior: LevelPosterior

    slopes: Array
    """The gradients of the parent, then of its own step, as ``(2, run, input)``."""

    pooled: Response
    """The parent at points that follow the law of the inputs."""


class _Shape(NamedTuple):
    """A regression, with the test of each run by one that has not seen its gradient."""

    warp: Warp
    regression: SlopeRegression

    predictions: Array
    variances: Array

    residuals: Array
    """The errors of the gradients."""


def _list_warps(outputs: Array, runs: Gradients) -> list[Warp]:
    """Return the output transformations to try: none, and that which makes it the most linear."""
    plain = Warp(outputs.min(), np.ptp(outputs) or 1.0)
    curvatures = list(np.linspace(-5, 5, 41))
    if np.sign(outputs.min()) * outputs.max() > 0:
        logarithm = np.log(outputs.max() / outputs.min())
        curvatures = [t for t in curvatures if t / logarithm < 1.5] + [logarithm]
    centred = runs.points - runs.points.mean(0)
    axes = centred / (np.linalg.norm(centred, axis=0) + 1e-300) * (len(runs) > 5)

    def measure(warp: Warp) -> float:
        logs = warp(outputs[: len(runs)])[1]
        scaled = runs.values * np.exp(logs - logs.mean())[:, None]
        return float(
            scaled.var(0).sum() - ((scaled * axes).sum(0) ** 2).sum() / len(runs)
        )

    best = min(map(plain.bend, curvatures), key=measure)
    return [plain, best] if abs(best.curvature) > 1e-3 else [plain]


class SlopedLevel(LevelPosterior):
    """A level's warped output, as a regression on its gradients that its values correct.

    It has no Gaussian process. What the regression misses is taken for noise.

    Args:
        sites: The points of the runs.
        outputs: The output there.
        slopes: Its gradient in the features, a row a run, or NaN where there is none.
        pooled: Points that follow the law of the inputs.
        parent: The parent.
        ancestry: More of that parent.
    """

    def __init__(
        self,
        sites: Sites,
        outputs: Array,
        slopes: Array,
        pooled: Sites,
        parent: Parent | None = None,
        ancestry: Ancestry | None = None,
    ) -> None:
        self.sites = sites
        self.outputs = outputs
        self.slopes = slopes
        self.parent = parent
        self._here = parent.here if parent else None
        self._ancestry = ancestry
        self._pooled_parent = ancestry.pooled if ancestry else None
        self.bounds = -np.inf, np.inf
        self.sides = np.zeros(len(outputs))
        self.is_tested = True
        self.tested = self
        self._pooled = pooled
        self._columns = sites.is_smooth
        self._rows = np.flatnonzero(~np.isnan(slopes[:, 0]))[:_MAX_GRADIENTS]
        below = self._ancestry.posterior if self._ancestry else None
        self._below = below if isinstance(below, SlopedLevel) else None
        shapes = [self._fit_shape(warp, _RICH_SHARE) for warp in self._choose_warps()]
        if len(self._rows) < _MANY_GRADIENTS:
            warp = min(shapes, key=self._judge).warp
            shapes.append(self._fit_shape(warp, 0.0 if parent else 1 / len(self._rows)))
        self._shape = min(shapes, key=self._judge)
        self.warp = self._shape.warp
        self._weigh_values()

    def _choose_warps(self) -> list[Warp]:
        if self._below and self._below.warp.covers(self.outputs):
            return [self._below.warp]
        plain = Warp(self.outputs.min(), np.ptp(self.outputs) or 1.0)
        if self.parent or len(np.unique(self.outputs)) < 3:
            return [plain]
        order = np.append(
            self._rows, np.delete(np.arange(len(self.outputs)), self._rows)
        )
        return _list_warps(self.outputs[order], self._list_gradients(plain))

    def _tabulate_polynomials(self, sites: Sites) -> Array:
        table = sites.polynomials.reshape(len(sites), -1, sites.degree)
        return table[
            :, slice(None) if self._columns.all() else self._columns, :_MAX_DEGREE
        ]

    def _link(self, warp: Warp, parent: Response | None) -> Array:
        """Return the parent's score u, then u^2 and its step: ``(regressor, draw, point)``."""
        if parent is None:
            return np.zeros((0, 1, 1))
        scores = warp.score(parent.latent)
        regressors = [scores, (scores - 0.5) ** 2]
        if parent.step is not None:
            regressors.append(scores - warp.score(parent.latent - parent.step))
        return np.array(regressors)

    def _list_terms(self, warp: Warp, sites: Sites, parent: Response | None) -> Terms:
        regressors = self._link(warp, parent)[:, 0].T
        regressors = np.broadcast_to(regressors, (len(sites), regressors.shape[1]))
        return Terms(self._tabulate_polynomials(sites), regressors)

    def _list_gradients(self, warp: Warp) -> Gradients:
        """Return the gradients of the level's score less its parent's, and those of the terms."""
        rows = self._rows
        columns = self._columns
        sites = self.sites[rows]
        values = (
            self.slopes[np.ix_(rows, columns)] * warp.slope(self.outputs[rows])[:, None]
        )
        regressors = np.zeros((*values.shape, 0))
        if self.parent and self._ancestry:
            here = self.parent.here[:, rows]
            whole, step = self._ancestry.slopes[:, rows][..., columns]
            first = whole * warp.slope(here.latent).T
            parts = [first, 2 * (warp.score(here.latent).T - 0.5) * first]
            if here.step is not None:
                parts.append(
                    first - (whole - step) * warp.slope(here.latent - here.step).T
                )
            regressors = np.stack(parts, 2)
            values = values - first
        slopes = sites.differentiate_polynomials()[:, columns, :_MAX_DEGREE]
        terms = Terms(slopes, regressors)
        return Gradients(sites.features[:, columns], values, terms, sites.fields)

    @cached_property
    def _hints(self) -> Hints | None:
        return pass_on(self._below._shape.regression) if self._below else None

    def _fit_shape(self, warp: Warp, share: float) -> _Shape:
        """Regress the gradients, then predict each fold of the runs from the others.

        Gradients leave a constant free, so each regression is centred on the law of the inputs.
        """
        runs = self._list_gradients(warp)
        terms = self._list_terms(warp, self.sites, self._here)
        pooled = self._list_terms(warp, self._pooled, self._pooled_parent)
        whole = regress(runs, self._hints, share)

        def test(regression: SlopeRegression, rows: Array) -> Array:
            centred = regression.centre(terms[rows], pooled)
            errors = regression.tabulate_errors(*centred)
            variances = (errors**2).sum(1) + regression.residual_variance
            return np.array([regression.mean(*centred), variances])

        table = test(whole, np.arange(len(self.sites)))
        residuals = np.empty_like(runs.values)
        folds = np.arange(len(runs)) % _N_FOLDS
        for fold in np.unique(folds):
            is_held = folds == fold
            regression = regress_again(runs[~is_held], self._hints, share, whole)
            table[:, self._rows[is_held]] = test(regression, self._rows[is_held])
            held = runs[is_held]
            residuals[is_held] = held.values - regression.differentiate(held)
        return _Shape(warp, whole, table[0], table[1], residuals)

    def _judge(self, shape: _Shape) -> float:
        """Return the error of the held-out gradients, in the unit of the output."""
        return compute_rms(
            shape.residuals.T / shape.warp.slope(self.outputs[self._rows])
        )

    def _list_distortions(self, centred: tuple[Array, Array], base: Array) -> Array:
        """Return what a wrong scale of the gradients would add, as a whole and by component."""
        linear = centred[0][..., 0] * self._mean_slopes
        whole = self._shape.regression.mean(*centred) + base
        return np.column_stack([whole, whole - linear.sum(1), linear])

    def _weigh_values(self) -> None:
        """Condition the error of the regression on the values, over a grid of its two sizes."""
        shape = self._shape
        warp = shape.warp
        parent = self.parent
        below = self._pooled_parent
        self._pooled_terms = self._list_terms(warp, self._pooled, below)
        terms = self._list_terms(warp, self.sites, self._here)
        centred = shape.regression.centre(terms, self._pooled_terms)
        base = terms.regressors[:, :1].sum(1)
        scores = warp.score(self.outputs)
        self._targets = targets = scores - base - shape.predictions
        slopes = self.slopes[np.ix_(self._rows, self._columns)]
        self._mean_slopes = warp.slope(self.outputs[self._rows]) @ slopes / len(slopes)
        self._errors = shape.regression.tabulate_errors(*centred)
        self._distortions = self._list_distortions(centred, base)
        self._other_size = np.std(scores - base) or 1.0
        self._others = self.sites.features[:, ~self._columns] * self._other_size
        self._inherited = np.zeros((N_PAIRS, len(scores)))
        if parent:
            self._inherited = (
                np.subtract(*np.split(warp.score(parent.draws.latent), 2)) / 2
            )
        expected = _RESIDUAL * (shape.residuals**2).sum(1).mean() + 1e-12 * scores.var()
        self._unit = (expected + 1e-30) / shape.variances[self._rows].mean()
        own = self._unit * (self._errors @ self._errors.T + np.diag(shape.variances))
        fixed = self._others @ self._others.T + np.diag((self._inherited**2).mean(0))
        distorted = self._distortions @ self._distortions.T
        contrasts = null_space(np.ones((1, len(scores))))
        parts = [contrasts.T @ one @ contrasts for one in (own, distorted, fixed)]
        chances = _DISTORTION_PRIOR
        if self._below:
            chances = 0.1 * chances + 0.9 * self._below._chances.sum(0)
        # Student's law for the logarithm of the factor: the values may be noisy, or jump.
        priors = -2 * np.log1p(np.log(_FACTORS) ** 2 / 1.5)[:, None] + np.log(chances)
        self._parts = own, distorted, fixed, contrasts
        logs = np.empty(priors.shape)
        for cell in product(*map(range, priors.shape)):
            factor = self._factorize(parts, cell)
            squares = targets @ contrasts @ cho_solve(factor, targets @ contrasts)
            logs[cell] = -np.log(factor[0].diagonal()).sum() - squares / 2
        self._chances: Array = softmax(priors + logs)
        self._reduced = parts
        self._draw_errors()

    @staticmethod
    def _factorize(parts: list[Array], cell: tuple[int, ...]) -> tuple[Array, bool]:
        matrix = (
            _FACTORS[cell[0]] * parts[0]
            + _DISTORTIONS[cell[1]] ** 2 * parts[1]
            + parts[2]
        )
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-11
        return cho_factor(matrix, check_finite=False)

    def _draw_errors(self) -> None:
        """Draw the corrections of the regression by Matheron's rule, each with its two sizes."""
        own, distorted, fixed, contrasts = self._parts
        order = np.argsort(self.outputs, kind="stable").tolist()
        rng = create_generator(f"slopes/{self.parent and self.parent.level}/{order}")
        strata = (rng.permutation(N_PAIRS) + 0.5) / N_PAIRS
        cells = np.searchsorted(self._chances.ravel().cumsum(), strata)
        tables = self._errors, self._distortions, self._others
        table = np.hstack(tables)
        widths = [one.shape[1] for one in tables]
        means, draws = np.empty((2, 1 + table.shape[1], N_PAIRS))
        held_out = np.empty((2, len(table), N_PAIRS))
        self._scales = np.empty(N_PAIRS)
        for flat in np.unique(cells):
            pairs = cells == flat
            cell = np.unravel_index(flat, self._chances.shape)
            factor = _FACTORS[cell[0]]
            distortion = _DISTORTIONS[cell[1]] ** 2
            self._scales[pairs] = self._unit * factor
            variances = np.repeat([self._unit * factor, distortion, 1], widths)[:, None]
            prior = np.sqrt(variances) * rng.standard_normal(
                (len(variances), pairs.sum())
            )
            noise = rng.standard_normal((len(table), pairs.sum()))
            noise *= np.sqrt(self._unit * factor * self._shape.variances)[:, None]
            noise += self._inherited[pairs].T
            values = np.column_stack([self._targets, -table @ prior - noise])
            inverse = contrasts @ cho_solve(
                self._factorize(self._reduced, cell), contrasts.T
            )
            duals = inverse @ values
            constants = (
                values - (factor * own + distortion * distorted + fixed) @ duals
            ).mean(0)
            weights = np.vstack([constants, variances * (table.T @ duals)])
            weights[1:, 1:] += prior
            means[:, pairs] = weights[:, :1]
            draws[:, pairs] = weights[:, :1] + weights[:, 1:]
            precisions = inverse.diagonal()
            held_out[..., pairs] = np.array([duals[:, 0] / precisions, 1 / precisions])[
                ..., None
            ]
        mean = means.mean(1, keepdims=True)
        weights = np.hstack([mean, draws - mean])
        self._constants, normals, self._distortion_weights, self._other_weights = (
            np.split(weights, np.cumsum([1, *widths[:2]]))
        )
        self._corrections = self._shape.regression.colour(normals)
        self._held_out = held_out.mean(2)

    @property
    def surprise(self) -> float:
        """How many times the variance of the values' errors exceeds what the gradients foretell."""
        return float(np.exp(self._chances.sum(1) @ np.log(_FACTORS)))

    @property
    def is_surprising(self) -> bool:
        """Whether the values have noise or jumps, of which gradients say nothing."""
        return self.surprise > _SURPRISING

    @property
    def is_contradicted(self) -> bool:
        """Whether the gradients are wrong, or at least explain little of the values."""
        scale = 1 + self._distortion_weights[0, 0]
        is_useless = compute_rms(self.held_out_errors) > 0.5 * self.spread
        is_off = self.is_surprising or self._chances[:, -1].sum() > 0.9
        return bool(not 0.5 < scale < 2 or (is_off and is_useless))

    @property
    def log_shares(self) -> Array:
        squares = np.nanmean(self.slopes**2, axis=0) + 1e-300
        return np.log(squares / squares.sum() + 1e-3 / len(squares))

    @cached_property
    def validation(self) -> Validation:
        scores = self.warp.score(self.outputs)
        errors, variances = self._held_out
        predictions = self.warp.invert(scores - errors)
        variances = variances * self.warp.get_slopes(scores - errors) ** 2
        weights = np.full(len(scores), 1 / len(scores))
        return Validation(
            self.outputs - predictions, variances, variances, weights, 0.0
        )

    @property
    def spread(self) -> float:
        below = self.parent.here.latent[0] if self.parent else 0.0
        return float(np.std(self.outputs - below)) + 1e-300

    @property
    def rate(self) -> float:
        return 1.5

    def _evaluate(
        self, sites: Sites, parent: Response | None, size: int
    ) -> tuple[Array, Array]:
        """Return the mean score for each draw of the parent, and ``size - 1`` of its errors."""
        regression = self._shape.regression
        regressors = self._link(self.warp, parent)
        average = regressors.mean(1, keepdims=True)
        terms = Terms(
            self._tabulate_polynomials(sites),
            np.broadcast_to(average[:, 0].T, (len(sites), len(average))),
        )
        centred = regression.centre(terms, self._pooled_terms)
        base = terms.regressors[:, :1].sum(1)
        corrections = Coefficients(
            *(one[..., :size] for one in vars(self._corrections).values())
        )
        table = self._constants[:, :size] + corrections(*centred)
        if self._distortion_weights[:, :size].any():
            table += (
                self._list_distortions(centred, base)
                @ self._distortion_weights[:, :size]
            )
        others = sites.features[:, ~self._columns] * self._other_size
        table += others @ self._other_weights[:, :size]
        # The parent's draws go through the mean coefficients of its regressors.
        slopes = (regression.mean.dense + corrections.dense[:, 0])[: len(average)]
        slopes = (slopes + np.eye(1, len(slopes))[0]) * (
            1 + self._distortion_weights[0, 0]
        )
        moves = np.tensordot(slopes, regressors - average, 1)
        return base + regression.mean(*centred) + table[:, 0] + moves, table[:, 1:].T

    def _finish(self, parent: Response | None, latent: Array, noise: Array) -> Response:
        return self._respond(parent.latent if parent else 0 * latent, latent, noise)

    def predict(self, sites: Sites, parent: Response | None) -> Response:
        latent = self.warp.invert(self._evaluate(sites, parent, 1)[0])
        return self._finish(parent, latent, 0 * latent)

    @cached_property
    def runs(self) -> Response:
        here = self._here
        outputs = self.outputs[None]
        return self._finish(
            here, outputs, outputs - self.predict(self.sites, here).latent
        )

    @cached_property
    def _noise(self) -> Array:
        """The variance of what the regression misses, in each pair of draws."""
        return self._scales * self._shape.regression.residual_variance

    def draw(
        self, sites: Sites, parent: Response | None, rng: np.random.Generator
    ) -> Response:
        means, errors = self._evaluate(sites, parent, 1 + N_PAIRS)
        means = np.broadcast_to(means, (N_DRAWS, len(sites)))
        noise = np.sqrt(self._noise)[:, None] * rng.standard_normal(
            errors.shape, np.float32
        )
        scores = means + np.vstack([errors, -errors])
        clean = self.warp.invert(scores, means)
        noisy = self.warp.invert(scores + np.vstack([noise, -noise]), means)
        return self._finish(parent, noisy, noisy - clean)

    def _linearize(self, sites: Sites, parent: Response | None) -> tuple[Array, Array]:
        """Return draws of the error in the unit of the output, and the variance of the noise."""
        means, errors = self._evaluate(sites, parent, 1 + N_PAIRS)
        slopes = self.warp.get_slopes(means[0])
        return errors * slopes, self._noise.mean() * slopes**2

    def compute_variances(self, sites: Sites, parent: Response | None) -> Array:
        errors, noise = self._linearize(sites, parent)
        return self.validation.breadth**2 * np.array([(errors**2).mean(0), noise])

    def compute_covariance(
        self, sites: Sites, parent: Response | None
    ) -> tuple[Array, Array]:
        errors, noise = self._linearize(sites, parent)
        return errors.T @ errors / len(errors), noise
