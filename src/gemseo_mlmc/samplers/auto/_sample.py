"""Auto at large budgets: every run both trains the surrogates and counts in the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.estimation._chain import ChainRule, choose_chain
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    Key,
    compute_q2,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.planning._allocation import (
    describe_chain,
    get_next_net_size,
    grow,
    list_levels,
)
from gemseo_mlmc.regressors._cross_fitted_regressors import RegressorFold
from gemseo_mlmc.regressors._cross_fitting import (
    CrossFittedSurrogates,
    ExpansionFold,
    Fold,
)
from gemseo_mlmc.regressors._polynomials import Basis
from gemseo_mlmc.regressors._predictors import Data, Trainer, keep_inside
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context, SampleBlock
from gemseo_mlmc.samplers._groups import GroupSampler
from gemseo_mlmc.samplers._sampler import Conclusion
from gemseo_mlmc.samplers._state import State

_MIN_TRAINING_SIZE = 16
_REFIT_GROWTH = 1.2
"""The surrogates are trained again once a block has grown by this factor."""

_INFLATION = 1.3
"""A factor on the variance, as folds that train one another's surrogates are correlated."""

_RATE = 1.5
"""Until its rate is measured, a group's variance is taken to fall as ``n**-_RATE``."""

_MAX_Q2_POINTS = 1024


class ChainSampler(GroupSampler):
    """A chain of levels, each run on a prefix of one stream, the cheapest furthest.

    Block ``j`` holds the first ``j + 1`` levels of the chain.
    """

    rate = 2.0
    learns = True

    def __init__(
        self, context: Context, surrogates: Sequence[Any] = DEFAULT_SURROGATES
    ) -> None:
        super().__init__(context)
        self._regressors = [] if tuple(surrogates) == DEFAULT_SURROGATES else surrogates
        self._basis = Basis(context.space)
        self._reference = len(context.hierarchy) - 1
        self._fitted: dict[str, CrossFittedSurrogates] = {}
        """The last trainings, by their history."""

    def read(self) -> None:
        context = self.context
        note = self.context.table.note
        reference = self._reference
        has_nets = context.count_points(context.name_stream(reference, N_FOLDS))
        self._stream = context.get_stream(reference, N_FOLDS * bool(has_nets))
        self._sizes = sizes = context.count_points(self._stream.name)
        """How far each level has been run, be it in the chain or not."""
        self._trainings: list[list[list[int]]] = note.get("trainings", [])
        """The chain and the sizes of each training, as each starts from the last."""
        self._past = {level: tuple(past) for level, *past in note.get("past", [])}
        """The size and the variance of a point of each level, at an earlier round."""
        self._rates: dict[int, float] = dict(note.get("rates", []))
        self.blocks = []
        if sizes.get(reference, 0) >= 2 and not note.get("is_timing"):
            cheap = (
                k
                for k in list_levels(context.costs)
                if sizes.get(k, 0) >= sizes[reference]
            )
            chain = note.get("chain") or list(cheap)
            self._set_chain(chain, [sizes[level] for level in chain])
            self._plan_training()

    def get_note(self) -> dict[str, Any]:
        return {
            "chain": self.blocks[-1].levels,
            "trainings": self._trainings,
            "past": [[level, *past] for level, past in self._past.items()],
            "rates": list(self._rates.items()),
        }

    def _set_chain(self, chain: list[int], sizes: list[int]) -> None:
        self.blocks = [
            SampleBlock(self._stream, tuple(chain[: j + 1]), max(sizes[j:]))
            for j in range(len(chain))
        ]

    def start(self) -> None:
        context = self.context
        reference = self._reference
        budget = context.left if context.stop.budget else 1000.0
        chain = list_levels(context.costs)
        # A tiny budget cannot try every level: the costliest of the cheap ones go.
        while len(chain) > 1 and 4 * context.get_price(chain) > 0.6 * budget:
            del chain[-2]
        price = context.get_price(chain)
        size = context.settings.largest_pilot_size
        use_nets = (size or 0.35 * budget / price) >= N_FOLDS
        if use_nets:
            per_net = (
                size / N_FOLDS
                if size
                else np.clip(0.1 * budget / price / N_FOLDS, 1, 4)
            )
            size = N_FOLDS * int(per_net)
            least = self.get_least_size(price)
            while (larger := get_next_net_size(size, 3)) <= least:
                size = larger
        size = size or int(np.clip(0.6 * budget / price, 2, 4))
        self._stream = context.get_stream(reference, N_FOLDS * use_nets)
        self._set_chain(chain, [size] * len(chain))
        context.check_affordable(self.get_requests(), f"{size} points", "")

    def get_pilot(self) -> tuple[int, float]:
        return len(self.blocks), self.context.get_price(self.blocks[-1].levels)

    def _plan_training(self) -> None:
        """Add a training to the history if the blocks have outgrown the last."""
        chain = list(self.blocks[-1].levels)
        sizes = [b.size for b in self.blocks]
        if self.context.masks is not None or sizes[0] < _MIN_TRAINING_SIZE:
            return
        last_chain, last_sizes = self._trainings[-1] if self._trainings else ([], [])
        is_outgrown = any(a > _REFIT_GROWTH * b for a, b in zip(sizes, last_sizes))
        if chain != last_chain or is_outgrown:
            self._trainings = [*self._trainings, [chain, sizes]]

    def _get_other_runs(self) -> dict[int, Data]:
        """Return the runs that are not in the stream, which can only train."""
        context = self.context
        others = {}
        for level in range(self._reference + 1):
            blocks = [
                context.table[key].get_block(size)
                for key, size in {**context.sizes, **context.table.imported}.items()
                if key.level == level and key.kind in ("brought", "chosen")
            ]
            blocks = [block for block in blocks if len(block[0])]
            if data := keep_inside(context.space, blocks):
                others[level] = data
        return others

    def _train(self, history: list[Any], n_levels: int | None = None) -> Any:
        """Return the surrogates of the last training, fitted for its first levels."""
        if not history:
            return None
        name = str(history)
        chain, sizes = history[-1]
        if name not in self._fitted:
            create_fold: Callable[..., Fold] = partial(ExpansionFold, self._basis)
            previous = None
            if self._regressors:
                trainers = [
                    Trainer(one, self.context.space) for one in self._regressors
                ]
                create_fold = partial(RegressorFold, trainers)
            else:
                previous = self._train(history[:-1])
            others = self._get_other_runs()
            self._fitted = {
                name: CrossFittedSurrogates(create_fold, self._stream, others, previous)
            }
        fitted = self._fitted[name]
        sizes = sizes[:n_levels]
        if len(fitted.sizes) < len(sizes):
            blocks = (
                SampleBlock(self._stream, tuple(chain[: j + 1]), n)
                for j, n in enumerate(sizes)
            )
            fitted.train([self.context.get_group(b).get_successes() for b in blocks])
        return fitted

    def prepare(self) -> Iterator[Sequence[Request]]:
        context = self.context
        self.read()
        if self._trainings == context.table.note.get("trainings", []):
            return
        for count, block in enumerate(self.blocks[:-1], 1):
            yield block.get_requests()
            is_wide = context.hierarchy.output_size > MAX_UNREDUCED
            if is_wide or context.count_successes(block) < _MIN_TRAINING_SIZE // 2:
                return
            self._train(self._trainings, count)

    def build(self) -> Estimator:
        context = self.context
        stream = self._stream
        if context.masks is not None or self.blocks[0].size < _MIN_TRAINING_SIZE:
            groups = [context.get_group(block) for block in self.blocks]
            return context.create_estimator(groups, ChainRule(), None)
        fitted = self._train(self._trainings)
        columns: dict[Key, Column] = {}
        groups = []
        for block in self.blocks:
            key = surrogate_key(block.levels[-1])
            columns.update(fitted.predict(stream, block.size, [key]))
            groups.append(
                replace(context.get_group(block, columns), inflation=_INFLATION)
            )
        return context.create_estimator(groups, ChainRule(), fitted)

    def _choose_chain(self, state: State) -> list[int]:
        """Return the levels that pay, judged at all the points that they share."""
        context = self.context
        sizes = self._sizes
        levels = sorted(sizes)
        unexplained = np.ones((len(levels), len(levels)))
        for i, j in zip(*np.triu_indices(len(levels), 1)):
            pair = levels[i], levels[j]
            group = context.get_group(
                SampleBlock(self._stream, pair, min(sizes[level] for level in pair))
            )
            if group.size < 3:
                return list(self.blocks[-1].levels)
            squares = state.compute_correlations([group], pair)[:, 0, 1] ** 2
            if not squares.any():
                # Nothing has varied yet: keep to the user's hierarchy.
                squares += 0.9
            # Keeping a level brings more evidence and dropping it none, so its
            # correlation gets the benefit of one standard error of Fisher's z.
            z = np.arctanh(min(squares.mean() ** 0.5, 1 - 1e-15))
            z += max(group.size - 3, 1) ** -0.5
            unexplained[i, j] = unexplained[j, i] = np.cosh(z) ** -2
        return [levels[i] for i in choose_chain(unexplained, context.costs[levels])]

    def _get_outlook(self, state: State) -> tuple[Array, Array]:
        """Return each group's term of the variance, and its rate r of decay as ``n**-r``."""
        error = state.outcome.error
        by_point = error.point_variances @ state.importances
        by_net = error.group_variances @ state.importances
        for block, variance in zip(self.blocks, by_point):
            level = block.levels[-1]
            spread = variance * block.size
            size, before = self._past.setdefault(level, (block.size, spread))
            if block.size >= 1.5 * size and before > 0 and spread > 0:
                # The surrogates learn, so the variance of a point falls too.
                seen = 1 + np.log(before / spread) / np.log(block.size / size)
                self._rates[level] = float(np.clip((seen + _RATE) / 2, 1, 2.5))
                self._past[level] = block.size, spread
        rates = np.array([self._rates.get(b.levels[-1], _RATE) for b in self.blocks])
        # The variance of eight nets is noisy: take its geometric mean with that of
        # independent points.
        return np.sqrt(by_point * np.clip(by_net, 0.01 * by_point, by_point)), rates

    def extend(self, state: State, allowance: float, limit: float) -> None:
        context = self.context
        blocks = self.blocks
        chain = self._choose_chain(state)
        variances, rates = self._get_outlook(state)
        old = list(blocks[-1].levels)
        if chain != old:
            self._set_chain(chain, [self._sizes[level] for level in chain])
            price = context.get_price_of(self.get_requests())
            if price > limit / 2:
                self.blocks = blocks
                chain = old
            else:
                allowance = max(allowance - price, 0)
                limit = limit - price
                # Until it is measured, a new chain's terms take after the old one's.
                owners = np.searchsorted(context.costs[chain], context.costs[old])
                owners = np.minimum(owners, len(chain) - 1)
                variances = np.bincount(owners, variances, len(chain))
                rates = np.full(len(chain), _RATE)
        climb = partial(
            grow,
            variances,
            context.costs[chain] * context.n_rows,
            [block.size for block in self.blocks],
            allowance,
            limit,
            context.max_size,
            rates=rates,
            nested=True,
        )
        self.enlarge(climb, limit, 3)

    def explain(self, state: State, conclusion: Conclusion) -> None:
        names = self.context.hierarchy.names
        estimator = state.estimator
        for group in (group.get_successes() for group in estimator.groups):
            level = group.levels[-1]
            if surrogate_key(level) in group.columns:
                runs, predictions = (
                    group.columns[key].get_head(_MAX_Q2_POINTS)
                    for key in (level_key(level), surrogate_key(level))
                )
                conclusion.q2[names[level]] = compute_q2(runs, predictions)
        chain = estimator.groups[-1].levels
        for fitted in self._fitted.values():
            conclusion.warnings += fitted.warnings
        conclusion.choice = describe_chain(names, chain)
