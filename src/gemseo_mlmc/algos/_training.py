"""The surrogates of the named algorithms, trained before the sampling starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
from gemseo.mlearning.regression.algos.base_regressor import BaseRegressor
from gemseo.mlearning.regression.algos.base_regressor_settings import (
    BaseRegressorSettings,
)

from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._context import Block, Context
from gemseo_mlmc.algos._settings import BaseSurrogateSettings
from gemseo_mlmc.estimation._groups import compute_q2
from gemseo_mlmc.execution._models import has_jacobian
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.sampling._designs import check_doe_name, create_design
from gemseo_mlmc.sampling._space import Points
from gemseo_mlmc.sampling._streams import Stream
from gemseo_mlmc.surrogates._columns import FixedSurrogates, Sum
from gemseo_mlmc.surrogates._polynomials import Term
from gemseo_mlmc.surrogates._predictors import (
    Polynomial,
    Predictor,
    Trainer,
    adopt_regressor,
)
from gemseo_mlmc.surrogates._reduction import Reduction
from gemseo_mlmc.surrogates._taylor import TAYLOR_NAMES, Stencil

_SHARE = 0.3
_NOMINAL_BUDGET = 300
"""What sizes the training when only an rmse is given."""

_MIN_SIZE = 3
_MAX_TEST_POINTS = 2048


def _predict_zero(width: int, points: Points) -> Array:
    return np.zeros((len(points), width))


class Training:
    """Surrogates ``g<l>`` of levels and ``h<l>`` of the steps that lead to them.

    Args:
        context: The study.
        sums: The columns, as combinations of these surrogates.
    """

    def __init__(self, context: Context, sums: Mapping[str, Sum]) -> None:
        self._context = context
        self._settings = settings = cast(BaseSurrogateSettings, context.settings)
        self._sums = sums
        names = sorted({name for terms in sums.values() for name in terms})
        self._signs = {name: self._get_signs(name) for name in sorted(names, key=_rank)}
        self._levels = sorted({level for s in self._signs.values() for level in s})
        self._reduction = Reduction()
        self._predictors: dict[str, Predictor] = {}
        self._given: dict[int, Predictor] = {}
        self._stencils: dict[int, Stencil] = {}
        self._trainer: Trainer | None = None
        self.requests: list[Request] = []

        surrogate, space, hierarchy = (
            settings.surrogate,
            context.space,
            context.hierarchy,
        )
        if isinstance(surrogate, str) and surrogate in TAYLOR_NAMES:
            for level in self._levels:
                is_exact = has_jacobian(hierarchy.levels[level].model)
                is_exact &= context.can_differentiate
                self._stencils[level] = Stencil(surrogate, space, is_exact)
        elif isinstance(surrogate, (str, BaseRegressorSettings)):
            check_doe_name(settings.doe_algo_name)
            self._trainer = Trainer(surrogate, space)
        else:
            if isinstance(surrogate, BaseRegressor):
                surrogate = [surrogate] * len(hierarchy)
            if not (
                isinstance(surrogate, Sequence)
                and len(surrogate) == len(hierarchy)
                and all(isinstance(one, BaseRegressor) for one in surrogate)
            ):
                msg = (
                    "surrogate must be a name, a regressor's settings, a trained "
                    f"regressor, or {len(hierarchy)} of these last; got {surrogate!r}."
                )
                raise TypeError(msg)
            for level, one in enumerate(surrogate):
                self._given[level] = adopt_regressor(one, space, hierarchy.output_names)

    @staticmethod
    def _get_signs(name: str) -> dict[int, float]:
        level = int(name[1:])
        return {level: 1.0} if name[0] == "g" else {level - 1: -1.0, level: 1.0}

    def _get_sizes(self, spare: float) -> dict[int, int]:
        context, sizes = self._context, self._settings.surrogate_sizes
        if sizes is not None:
            if len(sizes) != len(context.hierarchy) or any(
                not _MIN_SIZE <= sizes[level] <= context.max_size
                for level in self._levels
            ):
                msg = (
                    f"surrogate_sizes must have one size for each of the "
                    f"{len(context.hierarchy)} levels, from {_MIN_SIZE} to "
                    f"{context.max_size} for the levels {self._levels}; got {sizes}."
                )
                raise ValueError(msg)
            return {level: sizes[level] for level in self._levels}
        assert self._trainer is not None
        costs = context.costs[self._levels]
        share = _SHARE * (context.goal.budget or _NOMINAL_BUDGET)
        # Beyond this, fitting takes longer than more points are worth.
        most = 2000 if self._trainer.is_polynomial else 300
        counts = np.clip(share / len(costs) / costs, _MIN_SIZE, most).astype(int)
        if counts @ costs > spare:
            counts[:] = _MIN_SIZE
        return dict(zip(self._levels, counts.tolist()))

    def plan(self, spare: float) -> None:
        """Choose the training runs, given what the smallest pilot leaves."""
        context, settings = self._context, self._settings
        if self._trainer is not None:
            sizes = self._get_sizes(spare)
            stream = create_design(
                str(settings.seed),
                context.space,
                settings.doe_algo_name,
                [*sizes.values()],
            )
            self.requests = [Request(stream, level, n) for level, n in sizes.items()]
        for level, stencil in self._stencils.items():
            stream = Stream(
                f"stencil/{settings.surrogate}/{len(stencil.points)}", stencil.points
            )
            names = tuple(context.space.sizes) if stencil.use_jacobian else ()
            self.requests.append(Request(stream, level, len(stencil.points), names))

    def _get_data(
        self, block: Block, signs: Mapping[int, float]
    ) -> tuple[Points, Array]:
        """Return the points of a block, and a sum of levels there."""
        group = self._context.get_group(block).get_successes()
        rows = group.indices * block.stream.n_rows
        points = block.stream.get_rows(block.size * block.stream.n_rows)[rows]
        step = block.stream.n_rows
        outputs = [s * group.columns[f"f{k}"].scores[::step] for k, s in signs.items()]
        return points, np.sum(outputs, axis=0)

    def _get_training_data(self, name: str) -> tuple[Points, Array]:
        signs = self._signs[name]
        size = min(r.stop for r in self.requests if r.level in signs)
        return self._get_data(Block(self.requests[0].stream, tuple(signs), size), signs)

    def fit(self) -> FixedSurrogates:
        """Return the surrogates."""
        if self._trainer is not None:
            self._fit_regressors(self._trainer)
            return FixedSurrogates(self._predictors, self._sums, self._reduction)
        by_level = dict(self._given)
        width = self._context.hierarchy.output_size
        for request in self.requests:
            track = self._context.book[request.key]
            if track.failures:
                self._give_up(f"g{request.level}", "a run of its stencil failed")
                by_level[request.level] = partial(_predict_zero, width)
            else:
                outputs = track.outputs[: request.stop]
                by_level[request.level] = self._stencils[request.level].build(outputs)
        for name, signs in self._signs.items():
            parts = [(sign, by_level[level]) for level, sign in signs.items()]
            self._predictors[name] = partial(_predict_sum, parts)
        return FixedSurrogates(self._predictors, self._sums, self._reduction)

    def _fit_regressors(self, trainer: Trainer) -> None:
        data = {name: self._get_training_data(name) for name in self._signs}
        blocks = [outputs for _, outputs in data.values() if len(outputs) > 1]
        if blocks:
            self._reduction = Reduction.fit(blocks)
        hints: dict[str, list[Term]] = {"g": [], "h": []}
        for name, (points, outputs) in data.items():
            scores = self._reduction.encode(outputs, is_step=name[0] == "h")
            try:
                predictor = trainer.train(points, scores, hints[name[0]])
            except Exception as error:
                # The runs are paid for: the estimate can do without this surrogate.
                self._give_up(name, f"{trainer.name} raised {error!r}")
                predictor = partial(_predict_zero, scores.shape[1])
            if isinstance(predictor, Polynomial):
                hints[name[0]] = predictor.expansion.terms
            self._predictors[name] = predictor

    def _label(self, name: str) -> str:
        names = self._context.hierarchy.names
        return " - ".join(names[level] for level in reversed(self._signs[name]))

    def _give_up(self, name: str, reason: str) -> None:
        self._context.warnings.append(
            f'The surrogate of "{self._label(name)}" is left out, as {reason}. '
            "The estimate holds, but is less accurate."
        )

    def compute_q2(self, blocks: Sequence[Block]) -> dict[str, Array]:
        """Return the predictivity of each surrogate, at runs that it has not seen."""
        scores = {}
        for name, predictor in self._predictors.items():
            signs = self._signs[name]
            holders = [block for block in blocks if set(signs) <= set(block.levels)]
            if holders:
                block = max(holders, key=lambda block: block.size)
                size = min(block.size, _MAX_TEST_POINTS)
                points, outputs = self._get_data(
                    Block(block.stream, tuple(signs), size), signs
                )
            elif self._trainer is not None:
                # The level is not sampled: hold a fifth of its training points out.
                points, outputs = self._get_training_data(name)
                cut = len(points) - max(len(points) // 5, 2)
                try:
                    seen = self._reduction.encode(outputs[:cut], name[0] == "h")
                    predictor = self._trainer.train(points[:cut], seen)
                except Exception:
                    continue
                points, outputs = points[cut:], outputs[cut:]
            else:
                continue
            predictions = self._reduction.decode(predictor(points), name[0] == "h")
            scores[self._label(name)] = compute_q2(outputs, predictions)
        return scores


def _rank(name: str) -> tuple[str, int]:
    return name[0], int(name[1:])


def _predict_sum(parts: Sequence[tuple[float, Predictor]], points: Points) -> Array:
    return np.sum([sign * predictor(points) for sign, predictor in parts], axis=0)
