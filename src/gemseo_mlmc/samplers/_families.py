"""The surrogates of one kind, for the levels and for the steps between them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    Key,
    compute_q2,
    level_key,
    step_key,
    surrogate_key,
)
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.regressors._columns import FixedSurrogates, Sum
from gemseo_mlmc.regressors._predictors import (
    Combination,
    Constant,
    Data,
    Predictor,
    adopt_regressor,
    join_data,
)
from gemseo_mlmc.regressors._reduction import Reduction
from gemseo_mlmc.regressors._taylor import Stencil
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context, SampleBlock

_MAX_TEST_POINTS = 2048
_MIN_TEST_POINTS = 10
"""With fewer test points, Q2 is too noisy, so cross-validation adds others."""


def get_signs(name: Key) -> dict[int, float]:
    """Return the coefficient of each level in the quantity that a surrogate predicts."""
    level = name.level
    return {level - 1: -1.0, level: 1.0} if name.kind == "step" else {level: 1.0}


def read_runs(context: Context, stream: Stream, size: int, name: Key) -> Data:
    """Return the first points of a stream, and a surrogate's target at each."""
    signs = get_signs(name)
    step = stream.n_rows
    group = context.get_group(SampleBlock(stream, tuple(signs), size)).get_successes()
    outputs = [s * group.columns[level_key(k)].scores[::step] for k, s in signs.items()]
    return stream.get_rows(size * step)[group.indices * step], np.sum(outputs, axis=0)


def climb_steps(terms: Sum, steps: Mapping[int, Predictor]) -> Sum:
    """Return a sum with g_l replaced by g_(l-1) + h_l, for each given step surrogate h_l."""
    climbed: dict[Key, float] = defaultdict(float)
    for name, factor in terms.items():
        while name.kind == "surrogate" and name.level in steps:
            climbed[step_key(name.level)] += factor
            name = surrogate_key(name.level - 1)
        climbed[name] += factor
    return {name: factor for name, factor in climbed.items() if factor}


class SurrogateFamily(ABC):
    """Surrogates of one kind.

    Args:
        context: The problem and its runs.
        sums: The columns, as combinations of these surrogates.
        steps: The user's own surrogates of the steps to some levels.
        suffix: The end of its surrogates' labels, which names the family.
        kind: The name or the settings of a surrogate, or a trained regressor for each level.
    """

    def __init__(
        self,
        context: Context,
        sums: Mapping[Key, Sum],
        steps: Mapping[int, Predictor],
        suffix: str,
        kind: Any,
    ) -> None:
        self.context = context
        self._sums = sums
        self._suffix = suffix
        names = {name for terms in sums.values() for name in terms}
        self.predictors = {
            step_key(k): step for k, step in steps.items() if step_key(k) in names
        }
        self.names = sorted(names - set(self.predictors), key=_rank)
        """The surrogates to fit: those of the levels, then of the steps, cheapest first."""
        self.levels = sorted({k for name in self.names for k in get_signs(name)})
        self.reduction = Reduction()
        self.requests: list[Request] = []
        self.warnings: list[str] = []
        self.prepare(kind)

    @abstractmethod
    def prepare(self, kind: Any) -> None:
        """Check the kind of surrogate, and request any runs that only it needs."""

    @abstractmethod
    def make(self) -> None:
        """Complete the predictors, once the runs that are requested have ended."""

    def fit(self) -> FixedSurrogates:
        """Return the columns."""
        self.make()
        return FixedSurrogates(self.predictors, self._sums, self.reduction)

    def subtract(self, by_level: Mapping[int, Predictor]) -> None:
        """Set the predictors from those of the levels alone."""
        for name in self.names:
            parts = [(sign, by_level[k]) for k, sign in get_signs(name).items()]
            self.predictors[name] = Combination(parts)

    def label(self, name: Key) -> str:
        """Return the name of a surrogate, for the user."""
        names = self.context.hierarchy.names
        return " - ".join(names[k] for k in reversed(get_signs(name))) + self._suffix

    def give_up(self, name: Key, reason: str, width: int) -> Predictor:
        """Return what replaces a surrogate that cannot be made."""
        self.warnings.append(
            f'The surrogate of "{self.label(name)}" is left out, as {reason}. '
            "The estimate holds, but is less accurate."
        )
        return Constant(np.zeros(width))

    def cross_validate(self, name: Key) -> list[tuple[Array, Array]]:
        """Return training runs, and their predictions by fits that have not seen them."""
        return []

    def compute_q2(self, blocks: Sequence[SampleBlock]) -> dict[str, Array]:
        """Return the predictivity of each surrogate, at runs that it has not seen."""
        scores = {}
        for name in sorted(self.predictors, key=_rank):
            holders = [b for b in blocks if set(get_signs(name)) <= set(b.levels)]
            parts = []
            room = _MAX_TEST_POINTS
            for block in sorted(holders, key=lambda block: -block.size):
                if room >= 2:
                    size = min(block.size, room)
                    parts.append(read_runs(self.context, block.stream, size, name))
                    room -= size
            pairs = []
            if parts:
                points, outputs = join_data(parts)
                predictions = self.predictors[name](points)
                is_step = name.kind == "step"
                pairs.append((outputs, self.reduction.decode(predictions, is_step)))
            if sum(len(outputs) for outputs, _ in pairs) < _MIN_TEST_POINTS:
                pairs += self.cross_validate(name)
            if pairs:
                scores[self.label(name)] = compute_q2(*map(np.vstack, zip(*pairs)))
        return scores


def _rank(name: Key) -> tuple[bool, int]:
    return name.kind == "step", name.level


class GivenFamily(SurrogateFamily):
    """Regressors that the user has trained, one for each level."""

    def prepare(self, kind: Any) -> None:
        space = self.context.space
        names = self.context.hierarchy.output_names
        self._by_level = [adopt_regressor(one, space, names) for one in kind]

    def make(self) -> None:
        self.subtract(dict(enumerate(self._by_level)))


class TaylorFamily(SurrogateFamily):
    """Taylor polynomials, each from a stencil of its level."""

    def prepare(self, kind: Any) -> None:
        context = self.context
        self._stencils = []
        for level in self.levels:
            is_exact = context.hierarchy.levels[level].has_jacobian
            stencil = Stencil(
                kind, context.space, is_exact and context.can_differentiate
            )
            size = len(stencil.points)
            stream = Stream(f"stencil/{kind}/{size}", stencil.points)
            self.requests.append(Request(stream, level, size, stencil.use_jacobian))
            self._stencils.append(stencil)

    def make(self) -> None:
        by_level: dict[int, Predictor] = {}
        for request, stencil in zip(self.requests, self._stencils):
            series = self.context.table[request.key]
            level = request.level
            if series.failures:
                by_level[level] = self.give_up(
                    surrogate_key(level),
                    "a run of its stencil failed",
                    self.context.hierarchy.output_size,
                )
            else:
                by_level[level] = stencil.build(series.outputs[: request.stop])
        self.subtract(by_level)
