"""The sampler of the algorithms whose groups and level weights are set in advance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Key,
    level_key,
    shadow_key,
    step_key,
    surrogate_key,
)
from gemseo_mlmc.estimation._weights import Coefficient, ContrastRule
from gemseo_mlmc.planning._allocation import grow
from gemseo_mlmc.regressors._columns import Sum
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._settings import get_at_level
from gemseo_mlmc.samplers._state import State
from gemseo_mlmc.samplers._training import TrainedSampler, count_controls

_NET_RATE = 1.5
"""The variance on nets is taken to fall as n**-1.5: it is n**-1 at random, n**-3 at best."""


@dataclass(frozen=True)
class GroupDefinition:
    """Levels that an algorithm runs at the same points."""

    weights: Mapping[int, float]
    """The weight of each level.

    Over all the groups, they add up to one for the reference and to zero for the
    others. A level with a known mean also gets a fitted weight.
    """

    level_surrogates: Sequence[int] = ()
    """The levels whose surrogates are control variates, the most useful first."""

    step_surrogates: Sequence[int] = ()
    """The same for the surrogates of the steps from level ``l - 1`` to level ``l``."""

    def list_controls(self) -> list[dict[Key, float]]:
        """Return each control variate as a combination of columns."""
        return [{surrogate_key(level): 1.0} for level in self.level_surrogates] + [
            {surrogate_key(level): 1.0, shadow_key(level): -1.0}
            for level in self.step_surrogates
        ]


def define_steps(n_levels: int) -> list[dict[int, float]]:
    """Return the weights of the telescoping sum."""
    return [{0: 1.0}] + [{k - 1: -1.0, k: 1.0} for k in range(1, n_levels)]


class FixedGroupSampler(TrainedSampler):
    """El Amri et al.'s sequential allocation.

    Args:
        context: The problem and its runs.
        definitions: The groups.
        use_nets: Whether to use scrambled nets; ``None`` if the budget allows.
    """

    is_ordered = True
    is_set_by_level = True

    def __init__(
        self,
        context: Context,
        definitions: Sequence[GroupDefinition],
        use_nets: bool | None = False,
    ) -> None:
        totals = np.zeros(len(context.hierarchy))
        for definition in definitions:
            totals[list(definition.weights)] += list(definition.weights.values())
        if not np.allclose(totals, np.eye(len(totals))[-1], rtol=0, atol=1e-12):
            msg = (
                "The weights must add up to one for the last level and to zero for the "
                f"others, or the estimate is biased; they add up to {totals.tolist()}."
            )
            raise ValueError(msg)
        self.definitions = list(definitions)
        self._wants_nets = use_nets
        self._use_nets = bool(use_nets)
        sums: dict[Key, Sum] = {}
        for definition in definitions:
            for level in (*definition.level_surrogates, *definition.step_surrogates):
                sums[surrogate_key(level)] = {surrogate_key(level): 1.0}
            for level in definition.step_surrogates:
                sums[shadow_key(level)] = {
                    surrogate_key(level): 1.0,
                    step_key(level): -1.0,
                }
        super().__init__(context, sums)

    def add_block(self, definition: GroupDefinition, size: int = 0) -> None:
        """Open a group, with the points that it has in the table or more."""
        levels = tuple(sorted(definition.weights))
        # Naming a stream after its last level lets other algorithms reuse its runs.
        n_twins = sum(block.levels[-1] == levels[-1] for block in self.blocks)
        name = f"{levels[-1]}.{n_twins}" if n_twins else levels[-1]
        stream = self.context.get_stream(name, N_FOLDS if self._use_nets else 0)
        keys = dict.fromkeys(key for sum_ in definition.list_controls() for key in sum_)
        if size:
            size = get_at_level(
                self.context.settings.n_initial_samples or size, levels[-1]
            )
        if size and self._use_nets:
            size = N_FOLDS * 2 ** max(round(np.log2(size / N_FOLDS) - 0.3), 0)
        block = self.context.read_block(stream, levels, self.list_keys(keys))
        self.blocks.append(replace(block, size=max(size, block.size)))

    def _open_blocks(self, size: int) -> None:
        self.rate = _NET_RATE if self._use_nets else 1.0
        self.blocks = []
        for definition in self.definitions:
            self.add_block(definition, size)

    def read(self) -> None:
        if self._wants_nets is None:
            prefix = self.context.name_stream("", N_FOLDS)
            self._use_nets = any(
                k.origin.startswith(prefix) for k in self.context.sizes
            )
        self._open_blocks(0)
        self.settle()

    def start(self) -> None:
        context = self.context
        price = sum(context.get_price(d.weights) for d in self.definitions)
        if self._wants_nets is None:
            self._use_nets |= bool(N_FOLDS * price <= 0.35 * context.left)
        self.open_pilot([d.weights for d in self.definitions], self._open_blocks)

    def build(self) -> Estimator:
        groups = self.get_groups()
        base: list[Coefficient] = []
        contrasts: list[list[Coefficient]] = []
        for index, (definition, group) in enumerate(zip(self.definitions, groups)):
            base += [(index, level_key(k), w) for k, w in definition.weights.items()]
            contrasts += [
                [(index, key._replace(family=family), c) for key, c in control.items()]
                for control in definition.list_controls()
                for family in self.families
            ][: count_controls(group)]
        rule = ContrastRule(base, contrasts)
        return self.context.create_estimator(groups, rule, self.surrogates)

    def extend(self, state: State, allowance: float, limit: float) -> None:
        prices = np.array([self.context.get_price(b.levels) for b in self.blocks])
        if len(self.blocks) == 1 and self.context.stop.rmse is None:
            # There is nothing to decide: only the history gains from more rounds.
            allowance = max(allowance, self.context.spent)
        ratios = self.context.settings.sampling_ratio
        ceilings = None
        if isinstance(ratios, tuple):
            ceilings = [
                max(int(get_at_level(ratios, b.levels[-1]) * b.size), b.size + 1)
                for b in self.blocks
            ]
        climb = partial(
            grow,
            state.outcome.error.group_variances @ state.importances,
            prices,
            [block.size for block in self.blocks],
            allowance,
            limit,
            self.context.max_size,
            rates=self.rate,
            ceilings=ceilings,
            least=self.context.batch_size or 0.0,
        )
        self.enlarge(climb, limit, 2)
