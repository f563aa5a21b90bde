"""Stacking: other regressors share a level's prediction where held-out runs favour them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS, N_PAIRS, LevelPosterior
from gemseo_mlmc.emulator._link import Response, compute_rms
from gemseo_mlmc.emulator._linking import LevelFitter
from gemseo_mlmc.inputs._space import InputSpace, Points
from gemseo_mlmc.regressors._predictors import Predictor, Trainer

KRIGING = "KrigingRegressor"
DEFAULT_SURROGATES = (KRIGING, "SparsePCERegressor")

_N_FOLDS = 4

_CLEAR_GAIN = 0.7
"""Stacking must cut the held-out error to this, as its weights are fitted too."""


class StackedLevel(LevelPosterior):
    """A level whose prediction is a weighted mean of its process's and of regressors'.

    Its draws deviate from that as the process's do, and by a random multiple of the gap
    between the two: a regressor's errors do not average out as a process's do. Both shrink
    if its held-out errors are the smaller.

    Args:
        level: The level.
        space: The uncertain space.
        parts: The weight of each regressor, with the regressor.
        errors: The held-out errors of the weighted mean.
    """

    def __init__(
        self,
        level: LevelPosterior,
        space: InputSpace,
        parts: Sequence[tuple[float, Predictor]],
        errors: Array,
    ) -> None:
        vars(self).update(vars(level))
        self._level = level
        self._space = space
        self._parts = parts
        process = level.process
        exact = level.sides == 0
        slopes = process.warp.get_slopes(process.centre + process.scores)
        expected = slopes * np.sqrt(process.leave_out()[1])
        own = max(compute_rms(v[exact]) for v in (expected, level.held_out_errors))
        self._ratio = min(compute_rms(errors[exact]) / own, 1.0)
        strata = np.random.default_rng(len(errors)).permutation(N_PAIRS) + 0.5
        normals = ndtri(0.5 + strata / N_DRAWS) / level.validation.stretch
        self._multiples = np.append(normals, -normals)[:, None]
        self.validation = level.validation.revise(errors)
        self.tested = self

    def _restack(
        self, sites: Sites, parent: Response | None, draws: Response | None
    ) -> Response:
        base = self._follow(sites, parent)[1]
        own = self._level.predict(sites, parent)
        points = self._space.from_values(sites.values)
        latent = own.latent
        for weight, predictor in self._parts:
            other = base + self.process.warp.invert(predictor(points)[:, 0])
            latent = latent + weight * (other - own.latent)
        if draws is None:
            return self._respond(base, latent, 0 * latent)
        errors = draws.latent - own.latent + self._multiples * (latent - own.latent)
        latent = latent + self._ratio * errors
        return self._respond(base, latent, self._ratio * draws.noise)

    def predict(self, sites: Sites, parent: Response | None) -> Response:
        return self._restack(sites, parent, None)

    def draw(
        self, sites: Sites, parent: Response | None, rng: np.random.Generator
    ) -> Response:
        return self._restack(sites, parent, self._level.draw(sites, parent, rng))


def _cross_validate(
    trainer: Trainer, level: LevelPosterior, points: Points, scores: Array, most: float
) -> Array | None:
    """Return a regressor's held-out errors, unless they exceed ``most`` times the process's."""
    warp = level.process.warp
    order = np.random.default_rng(1).permutation(len(scores))
    errors = np.empty(len(scores))
    for fold in range(_N_FOLDS):
        held = order[fold::_N_FOLDS]
        kept = np.delete(order, np.s_[fold::_N_FOLDS])[: trainer.max_size]
        guesses = trainer.train(points[kept], scores[kept, None])(points[held])[:, 0]
        errors[held] = warp.invert(scores[held]) - warp.invert(guesses)
        if compute_rms(errors[held]) > most * compute_rms(level.held_out_errors[held]):
            return None
    return errors


def stack(
    surrogates: Sequence[Any], space: InputSpace, level: LevelPosterior
) -> LevelPosterior:
    """Return a level, stacked with the regressors that held-out runs favour (Breiman, 1996)."""
    has_kriging = KRIGING in surrogates
    # The default expansion serves a sample: here, the kernel has its polynomials already.
    if tuple(surrogates) == DEFAULT_SURROGATES:
        return level
    level = level.tested
    own = level.held_out_errors
    if len(own) < (16 if has_kriging else 5) or not own.any():
        return level
    process = level.process
    points = space.from_values(level.sites.values)
    # Beyond a bound, the regressors learn what the process expects.
    scores = np.where(level.sides, process.fitted, process.centre + process.scores)
    trainers = [Trainer(one, space) for one in surrogates if one != KRIGING]
    most = 2 if has_kriging else np.inf
    tests = {one: _cross_validate(one, level, points, scores, most) for one in trainers}
    columns = {
        trainer: errors for trainer, errors in tests.items() if errors is not None
    }
    matrix = np.column_stack(
        [*columns.values(), own] if has_kriging else [*columns.values()]
    )
    # Weights that add up to one: the norm of their mean is least along this direction.
    scaled = matrix / (np.linalg.norm(matrix, axis=0).min() or 1.0)
    system = np.vstack([scaled, np.ones(matrix.shape[1])])
    weights = lsq_linear(
        system, np.append(np.zeros(len(own)), 1.0), (0, np.inf), "bvls"
    ).x
    weights /= weights.sum()
    if has_kriging and compute_rms(matrix @ weights) > _CLEAR_GAIN * compute_rms(own):
        return level
    parts = []
    for weight, trainer in zip(weights, columns):
        if weight:
            rows = np.random.default_rng(1).permutation(len(own))[: trainer.max_size]
            parts.append((weight, trainer.train(points[rows], scores[rows, None])))
    return StackedLevel(level, space, parts, matrix @ weights)


def create_fitter(surrogates: Sequence[Any], space: InputSpace) -> LevelFitter:
    """Return what fits levels, and stacks each with some regressors."""
    return LevelFitter(partial(stack, surrogates, space))
