"""Auto: every run both trains the surrogates and counts in the estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from pydantic import Field

from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._context import Block, Context
from gemseo_mlmc.algos._open_ended import OpenEndedSampler
from gemseo_mlmc.algos._sampler import Rounds, Sampler, State
from gemseo_mlmc.algos._settings import Ratio
from gemseo_mlmc.algos._telescoping import BaseOpenEndedSettings
from gemseo_mlmc.estimation._chain import ChainRule, choose_chain
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    compute_q2,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.planning._allocation import get_next_net_size, grow
from gemseo_mlmc.surrogates._cross_fitting import CrossFittedSurrogates
from gemseo_mlmc.surrogates._polynomials import Basis
from gemseo_mlmc.surrogates._reduction import MAX_UNREDUCED

_MIN_TRAINING_SIZE = 16
_REFIT_GROWTH = 1.2
_INFLATION = 1.3
"""Folds that train one another's surrogates are correlated: this covers it."""

_RATE = 1.5
_MAX_Q2_POINTS = 1024


class Auto_Settings(BaseOpenEndedSettings):
    """The settings of Auto."""

    sampling_ratio: Ratio = Field(
        default=3.0, description="The factor by which a round makes the study grow."
    )


class AutoSampler(Sampler):
    """A chain of levels, each run on a prefix of one stream, the cheapest furthest.

    Block ``j`` holds the first ``j + 1`` levels of the chain.
    """

    rate = 2.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._basis = Basis(context.space)
        self._reference = len(context.hierarchy) - 1
        self._sizes: dict[int, int] = {}
        """How far each level has been run, be it in the chain or not."""
        self._fitted: CrossFittedSurrogates | None = None
        self._draft: tuple[list[Block], CrossFittedSurrogates] | None = None
        self._past: dict[int, tuple[int, float]] = {}
        """The size and the variance of a point of each level, at an earlier round."""
        self._rates: dict[int, float] = {}

    def _set_chain(self, chain: list[int], sizes: list[int]) -> None:
        self.blocks = [
            Block(self._stream, tuple(chain[: j + 1]), max(sizes[j:]))
            for j in range(len(chain))
        ]

    def start(self) -> Rounds:
        context, reference = self.context, self._reference
        budget = context.left if context.goal.budget else 1000.0
        chain = [int(k) for k in np.argsort(context.costs[:-1], kind="stable")]
        chain = [k for k in chain if context.costs[k] < 1] + [reference]
        # A tiny budget cannot try every level: the costliest of the cheap ones go.
        while len(chain) > 1 and 4 * context.get_price(chain) > 0.6 * budget:
            del chain[-2]
        price = context.get_price(chain)
        size = context.settings.n_initial_samples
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
        yield from self.run_blocks()

    def get_pilot(self) -> tuple[int, float]:
        return len(self.blocks), self.context.get_price(self.blocks[-1].levels)

    def _is_stale(self, counts: Sequence[int]) -> bool:
        """Tell whether these numbers of points in the blocks call for a new training."""
        sizes = self._fitted.sizes if self._fitted else {}
        return list(sizes) != list(self.blocks[-1].levels) or any(
            new > _REFIT_GROWTH * old for new, old in zip(counts, sizes.values())
        )

    def _get_draft(self) -> CrossFittedSurrogates:
        """Return the surrogates of the present blocks, as far as they are trained."""
        if self._draft is None or self._draft[0] != self.blocks:
            rotates = self.context.revision >= 2
            draft = CrossFittedSurrogates(
                self._basis, self._stream, self._fitted, rotates
            )
            self._draft = self.blocks, draft
        return self._draft[1]

    def prepare(self) -> Rounds:
        context, groups = self.context, []
        if (
            context.masks is not None
            or not self.blocks
            or self.blocks[0].size < _MIN_TRAINING_SIZE
            or not self._is_stale([block.size for block in self.blocks])
        ):
            return
        for block in self.blocks[:-1]:
            yield block.get_requests()
            is_wide = context.hierarchy.output_size > MAX_UNREDUCED
            if is_wide or context.count_successes(block) < _MIN_TRAINING_SIZE // 2:
                return
            groups.append(context.get_group(block).get_successes())
            self._get_draft().train(groups)

    def build(self) -> Estimator:
        context, stream = self.context, self._stream
        self._sizes.update({block.levels[-1]: block.size for block in self.blocks})
        groups = [context.get_group(block) for block in self.blocks]
        if groups[0].size < _MIN_TRAINING_SIZE or context.masks is not None:
            return context.create_estimator(groups, ChainRule(), None)
        fitted, successes = self._fitted, [group.get_successes() for group in groups]
        if fitted is None or self._is_stale([group.size for group in successes]):
            fitted = self._fitted = self._get_draft()
            fitted.train(successes)
        self._draft = None
        columns: dict[str, Column] = {}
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
        context, sizes = self.context, self._sizes
        levels = sorted(sizes)
        unexplained = np.ones((len(levels), len(levels)))
        for i, j in zip(*np.triu_indices(len(levels), 1)):
            pair = levels[i], levels[j]
            group = context.get_group(
                Block(self._stream, pair, min(sizes[level] for level in pair))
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
        """Return what each group adds to the variance, and how fast that falls."""
        error = state.outcome.error
        by_point = error.point_variances @ state.importances
        by_net = error.group_variances @ state.importances
        for block, variance in zip(self.blocks, by_point):
            level, spread = block.levels[-1], variance * block.size
            size, before = self._past.setdefault(level, (block.size, spread))
            if block.size >= 1.5 * size and before > 0 and spread > 0:
                # The surrogates learn, so the variance of a point falls too.
                seen = 1 + np.log(before / spread) / np.log(block.size / size)
                self._rates[level] = float(np.clip((seen + _RATE) / 2, 1, 2.5))
                self._past[level] = block.size, spread
        rates = np.array([self._rates.get(b.levels[-1], _RATE) for b in self.blocks])
        # Eight nets give a noisy variance: meet that of random points halfway.
        return np.sqrt(by_point * np.clip(by_net, 0.01 * by_point, by_point)), rates

    def propose(self, state: State, allowance: float, limit: float) -> None:
        context, blocks = self.context, self.blocks
        chain = self._choose_chain(state)
        variances, rates = self._get_outlook(state)
        old = list(blocks[-1].levels)
        if chain != old:
            self._set_chain(chain, [self._sizes[level] for level in chain])
            price = context.get_price_of(self.get_requests())
            if price > limit / 2:
                self.blocks, chain = blocks, old
            else:
                allowance, limit = max(allowance - price, 0), limit - price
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

    def finish(self, estimator: Estimator) -> str:
        names = self.context.hierarchy.names
        for group in (group.get_successes() for group in estimator.groups):
            level = group.levels[-1]
            if surrogate_key(level) in group.columns:
                runs, predictions = (
                    group.columns[key].get_head(_MAX_Q2_POINTS)
                    for key in (level_key(level), surrogate_key(level))
                )
                self.q2[names[level]] = compute_q2(runs, predictions)
        chain = estimator.groups[-1].levels
        text = f"Auto chained {' < '.join(names[level] for level in chain)}"
        dropped = [name for level, name in enumerate(names) if level not in chain]
        if dropped:
            text += f"; it left out {', '.join(dropped)}, as not worth the cost"
        if self._stream.n_nets:
            text += f". It ran {N_FOLDS} scrambled Sobol' nets"
        else:
            text += ". It ran random points, too few for scrambled nets"
        helped = [name for name, q2 in self.q2.items() if np.median(q2) > 0.1]
        if helped:
            return (
                f"{text}; cross-fitted surrogates explain part of {', '.join(helped)}."
            )
        return f"{text}; no surrogate predicts well enough to help."


class Auto(BaseMultilevelAlgorithm):
    """Chooses the levels, the points and the surrogates from the runs so far."""

    ALGO_NAME = "Auto"
    Settings = Auto_Settings
    _TAKES_OPEN_HIERARCHY = True

    def _create_sampler(self, context: Context) -> Sampler:
        if context.hierarchy.is_open:
            settings = cast(Auto_Settings, context.settings)
            return OpenEndedSampler(context, settings.max_n_levels, None)
        return AutoSampler(context)
