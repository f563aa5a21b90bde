"""The surrogates of the named algorithms, trained before the sampling starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from gemseo_mlmc._gemseo import BaseRegressor, BaseRegressorSettings
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._context import Block, Context
from gemseo_mlmc.algos._settings import BaseSurrogateSettings
from gemseo_mlmc.estimation._groups import (
    Key,
    compute_q2,
    level_key,
    step_key,
    surrogate_key,
)
from gemseo_mlmc.execution._models import has_jacobian
from gemseo_mlmc.runs._matching import match_rows
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.sampling._designs import check_doe_name, name_design
from gemseo_mlmc.sampling._laws import find_inside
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
    """Surrogates of levels, and of the steps that lead to them.

    Args:
        context: The problem and its runs.
        sums: The columns, as combinations of these surrogates.
    """

    def __init__(self, context: Context, sums: Mapping[Key, Sum]) -> None:
        self._context = context
        self._settings = settings = cast(BaseSurrogateSettings, context.settings)
        self._sums = sums
        names = sorted({name for terms in sums.values() for name in terms})
        self._signs = {name: self._get_signs(name) for name in sorted(names, key=_rank)}
        self._levels = sorted({level for s in self._signs.values() for level in s})
        self._reduction = Reduction()
        self._predictors: dict[Key, Predictor] = {}
        self._given: dict[int, Predictor] = {}
        self._stencils: dict[int, Stencil] = {}
        self._trainer: Trainer | None = None
        self.requests: list[Request] = []
        self.warnings: list[str] = []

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
    def _get_signs(name: Key) -> dict[int, float]:
        level = name.level
        return {level - 1: -1.0, level: 1.0} if name.kind == "step" else {level: 1.0}

    @property
    def learns(self) -> bool:
        """Whether the surrogates are fitted to runs at any points."""
        return self._trainer is not None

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

    def _request_stencils(self) -> list[Request]:
        requests = []
        for level, stencil in self._stencils.items():
            size = len(stencil.points)
            stream = Stream(
                f"stencil/{self._settings.surrogate}/{size}", stencil.points
            )
            requests.append(Request(stream, level, size, stencil.use_jacobian))
        return requests

    def read(self) -> bool:
        """Find the training runs in the table; tell whether every level has some."""
        context = self._context
        self.requests = self._request_stencils()
        if self._trainer is None:
            return True
        designs = [key for key in context.sizes if "/design/" in key.origin]
        self.requests = [
            Request(context.open_stream(key.origin), key.level, context.sizes[key])
            for key in sorted(designs)
            if key.origin == designs[-1].origin and context.sizes[key] >= _MIN_SIZE
        ]
        return {request.level for request in self.requests} >= set(self._levels)

    def plan(self, spare: float) -> None:
        """Choose the training runs, given what the smallest pilot leaves."""
        context = self._context
        if self._trainer is not None:
            sizes = self._get_sizes(spare)
            name = name_design(
                context.seed, self._settings.doe_algo_name, [*sizes.values()]
            )
            stream = context.open_stream(name)
            self.requests = [Request(stream, level, n) for level, n in sizes.items()]

    def _predict_level(self, level: int, points: Points) -> Array | None:
        """Return a level's outputs, from the surrogates that are trained so far."""
        own, step = map(self._predictors.get, (surrogate_key(level), step_key(level)))
        if own is not None:
            return self._reduction.decode(own(points))
        below = None if step is None else self._predict_level(level - 1, points)
        if step is None or below is None:
            return None
        return below + self._reduction.decode(step(points), True)

    def _add_brought(
        self, name: Key, points: Points, outputs: Array
    ) -> tuple[Points, Array]:
        """Return training data with the user's runs, completed by the cheaper surrogates."""
        table, space = self._context.table, self._context.space
        for x, y in table.get_runs(name.level, brought=True):
            is_inside = find_inside(space, x)
            if not is_inside.any():
                continue
            new, y = space.from_values(x[is_inside]), y[is_inside]
            if name.kind == "step":
                below = self._predict_level(name.level - 1, new)
                below = np.full_like(y, np.nan) if below is None else below.copy()
                for other, values in table.get_runs(name.level - 1, brought=True):
                    rows = match_rows([other, new.values])[1]
                    rows = rows[(rows >= 0).all(1)]
                    below[rows[:, 1]] = values[rows[:, 0]]
                is_known = np.flatnonzero(np.isfinite(below).all(1))
                new, y = new[is_known], (y - below)[is_known]
            points = Points(
                np.vstack([points.unit, new.unit]),
                np.vstack([points.values, new.values]),
            )
            outputs = np.vstack([outputs, y])
        return points, outputs

    def _get_data(
        self, block: Block, signs: Mapping[int, float]
    ) -> tuple[Points, Array]:
        """Return the points of a block, and a sum of levels there."""
        group = self._context.get_group(block).get_successes()
        rows = group.indices * block.stream.n_rows
        points = block.stream.get_rows(block.size * block.stream.n_rows)[rows]
        step = block.stream.n_rows
        outputs = [
            s * group.columns[level_key(k)].scores[::step] for k, s in signs.items()
        ]
        return points, np.sum(outputs, axis=0)

    def _get_training_data(self, name: Key) -> tuple[Points, Array]:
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
            series = self._context.table[request.key]
            if series.failures:
                self._give_up(
                    surrogate_key(request.level), "a run of its stencil failed"
                )
                by_level[request.level] = partial(_predict_zero, width)
            else:
                outputs = series.outputs[: request.stop]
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
        hints: dict[str, list[Term]] = {"surrogate": [], "step": []}
        for name, own in data.items():
            points, outputs = self._add_brought(name, *own)
            scores = self._reduction.encode(outputs, is_step=name.kind == "step")
            try:
                predictor = trainer.train(points, scores, hints[name.kind])
            except Exception as error:
                # The runs are paid for: the estimate can do without this surrogate.
                self._give_up(name, f"{trainer.name} raised {error!r}")
                predictor = partial(_predict_zero, scores.shape[1])
            if isinstance(predictor, Polynomial):
                hints[name.kind] = predictor.expansion.terms
            self._predictors[name] = predictor

    def _label(self, name: Key) -> str:
        names = self._context.hierarchy.names
        return " - ".join(names[level] for level in reversed(self._signs[name]))

    def _give_up(self, name: Key, reason: str) -> None:
        self.warnings.append(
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
                    seen = self._reduction.encode(outputs[:cut], name.kind == "step")
                    predictor = self._trainer.train(points[:cut], seen)
                except Exception:
                    continue
                points, outputs = points[cut:], outputs[cut:]
            else:
                continue
            predictions = self._reduction.decode(predictor(points), name.kind == "step")
            scores[self._label(name)] = compute_q2(outputs, predictions)
        return scores


def _rank(name: Key) -> tuple[bool, int]:
    return name.kind == "step", name.level


def _predict_sum(parts: Sequence[tuple[float, Predictor]], points: Points) -> Array:
    return np.sum([sign * predictor(points) for sign, predictor in parts], axis=0)
