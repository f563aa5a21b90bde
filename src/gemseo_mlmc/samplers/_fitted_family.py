"""Surrogates that are fitted to a design, and to the imported runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    Key,
    compute_variance,
    divide,
    step_key,
    surrogate_key,
)
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.inputs._designs import check_doe_name
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.regressors._polynomials import ChaosTerm
from gemseo_mlmc.regressors._predictors import (
    Data,
    Polynomial,
    Predictor,
    Trainer,
    join_data,
    keep_inside,
    thin_data,
)
from gemseo_mlmc.regressors._reduction import Reduction
from gemseo_mlmc.runs._matching import match_rows
from gemseo_mlmc.samplers._families import SurrogateFamily, get_signs, read_runs
from gemseo_mlmc.samplers._settings import BaseSurrogateSettings

_N_FOLDS = 10
"""A sparse expansion can need nearly all its points, so five folds would underrate it."""

_ENOUGH_TESTS = 100
"""The folds stop at this many held-out points, so that large fits are seldom repeated."""

_MAX_WORSENING = 2.0
"""Imported runs are kept unless they multiply the held-out error by more than this."""

_ALARM = 10.0
"""Imported runs get a warning if they multiply the held-out error by more than this."""

_NEGLIGIBLE = 1e-3
"""An increase of that error, over the variance, that rounding in a table may explain."""


@dataclass(frozen=True)
class _Recipe:
    """The data and the candidate terms of a fit, which cross-validation uses again."""

    own: Data
    hints: Sequence[ChaosTerm]
    is_step: bool
    imported: Sequence[Data] = ()


def _decode(
    reduction: Reduction, predictor: Predictor, is_step: bool, points: Points
) -> Array:
    return reduction.decode(predictor(points), is_step)


class FittedFamily(SurrogateFamily):
    """Regressors of one kind, trained on the design of experiments that all kinds share."""

    def prepare(self, kind: Any) -> None:
        self._settings = cast(BaseSurrogateSettings, self.context.settings)
        check_doe_name(self._settings.doe_algo_name)
        self.trainer = Trainer(kind, self.context.space)
        self._encoding = Reduction()
        self._recipes: dict[Key, _Recipe] = {}
        self._tests: dict[Key, list[tuple[Array, Array]]] = {}
        self._decoded = dict(self.predictors)
        """The predictors so far, of whole outputs."""

    def _get_own_runs(self, name: Key) -> Data:
        size = min(r.stop for r in self.requests if r.level in get_signs(name))
        data = read_runs(self.context, self.requests[0].stream, size, name)
        sizes = self._settings.surrogate_sizes
        # The design may have been sized for a faster regressor.
        return data if sizes else thin_data(data, self.trainer.max_size)

    def make(self) -> None:
        has_given_steps = bool(self.predictors)
        data = {name: self._get_own_runs(name) for name in self.names}
        blocks = [outputs for _, outputs in data.values() if len(outputs) > 1]
        if blocks:
            self._encoding = Reduction.fit(blocks)
        hints: dict[str, list[ChaosTerm]] = {"surrogate": [], "step": []}
        for name, own in data.items():
            is_step = name.kind == "step"
            recipe = self._add_imported(name, _Recipe(own, hints[name.kind], is_step))
            try:
                predictor = self._train(recipe)
                self._recipes[name] = recipe
            except Exception as error:
                # The runs are paid for: the estimate can do without this surrogate.
                reason = f"{self.trainer.name} raised {error!r}"
                width = self._encoding.encode(own[1]).shape[1]
                predictor = self.give_up(name, reason, width)
            if isinstance(predictor, Polynomial):
                hints[name.kind] = predictor.expansion.terms
            self.predictors[name] = predictor
            self._decoded[name] = partial(_decode, self._encoding, predictor, is_step)
        if has_given_steps and self._encoding.basis is not None:
            # The user's steps need not lie in the span of the principal components.
            self.predictors = self._decoded
        else:
            self.reduction = self._encoding

    def _train(self, recipe: _Recipe) -> Predictor:
        points, outputs = join_data([recipe.own, *recipe.imported])
        scores = self._encoding.encode(outputs, recipe.is_step)
        return self.trainer.train(points, scores, recipe.hints)

    def _test(self, recipe: _Recipe) -> list[tuple[Array, Array]]:
        """Return the outputs of some folds of the design, and their held-out predictions."""
        points, outputs = recipe.own
        folds = np.arange(len(points)) % _N_FOLDS
        pairs = []
        for fold in range(min(len(points), _N_FOLDS)):
            if (folds < fold).sum() >= _ENOUGH_TESTS:
                break
            held = folds == fold
            try:
                fit = self._train(replace(recipe, own=(points[~held], outputs[~held])))
            except Exception:
                return []
            predictions = self._encoding.decode(fit(points[held]), recipe.is_step)
            pairs.append((outputs[held], predictions))
        return pairs

    def cross_validate(self, name: Key) -> list[tuple[Array, Array]]:
        if name in self._recipes and name not in self._tests:
            self._tests[name] = self._test(self._recipes[name])
        return self._tests.get(name, [])

    def _measure(self, recipe: _Recipe) -> float:
        """Return the held-out squared error, over the variance."""
        errors = [outputs - predictions for outputs, predictions in self._test(recipe)]
        if not errors:
            return np.inf
        squares = (np.vstack(errors) ** 2).mean(0)
        return float(divide(squares, compute_variance(recipe.own[1].T)).mean())

    def _add_imported(self, name: Key, recipe: _Recipe) -> _Recipe:
        """Add the imported runs to a recipe, unless cross-validation shows that they harm it."""
        exact, completed = self._get_imported(name)
        if not (exact or completed):
            return recipe
        error = self._measure(recipe)
        if exact:
            trial = replace(recipe, imported=exact)
            new = self._measure(trial)
            if new <= _MAX_WORSENING * error:
                recipe = trial
                error = new
            elif _ALARM * error + _NEGLIGIBLE < new < np.inf:
                self.warnings.append(
                    f'The imported runs spoil the surrogate of "{self.label(name)}", '
                    "and are left out of it: check their units and their levels."
                )
                return recipe
        # A cheaper surrogate's error can be far larger than the step.
        trial = replace(recipe, imported=[*recipe.imported, *completed])
        return trial if completed and self._measure(trial) < error else recipe

    def _get_imported(self, name: Key) -> tuple[list[Data], list[Data]]:
        """Return two lists of training data for a surrogate, from the imported runs.

        The first has exact targets. The second has the steps f_l - f_(l-1) at points where
        only f_l was run, with f_(l-1) replaced by its surrogate.
        """
        table = self.context.table
        data = keep_inside(
            self.context.space, table.get_runs(name.level, imported=True)
        )
        if data is None:
            return [], []
        points, y = thin_data(data, self.trainer.max_size)
        if name.kind != "step":
            return [(points, y)], []
        below = np.full_like(y, np.nan)
        for other, values in table.get_runs(name.level - 1, imported=True):
            rows = match_rows([other, points.values])[1]
            rows = rows[(rows >= 0).all(1)]
            below[rows[:, 1]] = hold(values[rows[:, 0]])
        is_paired = np.asarray(np.isfinite(below).all(1))
        exact = [(points[is_paired], (y - below)[is_paired])] if is_paired.any() else []
        guess = None if is_paired.all() else self._predict_level(name.level - 1, points)
        if guess is None:
            return exact, []
        return exact, [(points[~is_paired], (y - guess)[~is_paired])]

    def _predict_level(self, level: int, points: Points) -> Array | None:
        """Return a level's outputs, from the surrogates that are trained so far."""
        own, step = map(self._decoded.get, (surrogate_key(level), step_key(level)))
        if own is not None:
            return own(points)
        below = None if step is None else self._predict_level(level - 1, points)
        return None if step is None or below is None else below + step(points)
