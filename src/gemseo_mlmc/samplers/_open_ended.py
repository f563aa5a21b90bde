"""Mycek and De Lozzo's algorithms, which add levels as the bias demands."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._statistics import Outcome
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._fixed_groups import (
    FixedGroupSampler,
    GroupDefinition,
    define_steps,
)
from gemseo_mlmc.samplers._sampler import Conclusion
from gemseo_mlmc.samplers._state import State


class OpenEndedSampler(FixedGroupSampler):
    """MLMC over as many levels as it takes to balance the bias and the variance.

    Args:
        context: The problem and its runs.
        max_n_levels: The largest number of levels.
        use_nets: Whether to use scrambled nets; ``None`` if the budget allows.
    """

    def __init__(self, context: Context, max_n_levels: int, use_nets: bool | None):
        steps = define_steps(len(context.hierarchy))
        super().__init__(context, [GroupDefinition(step) for step in steps], use_nets)
        self._max_n_levels = max_n_levels

    def read(self) -> None:
        steps = define_steps(len(self.context.hierarchy))
        self.definitions = [GroupDefinition(step) for step in steps]
        super().read()

    def estimate_bias(self, outcome: Outcome) -> Array:
        meshes = self.context.meshes
        sizes = list(meshes.sizes.values()) if meshes else []
        return estimate_bias(outcome.error, sizes)

    def _compare(self, state: State) -> tuple[Array, Array]:
        """Return the study's final variance, and a mask of where bias**2 exceeds it."""
        context = self.context
        final = np.zeros_like(state.bias)
        if context.stop.budget is not None:
            fraction = context.spent / context.stop.budget
            final = state.outcome.error.variance * fraction**self.rate
        if state.tolerances is not None:
            final = np.maximum(final, state.tolerances**2 / 2)
        is_real = state.bias > 1e-14 * abs(state.outcome.value)
        return final, (state.bias**2 > final) & is_real

    def extend(self, state: State, allowance: float, limit: float) -> None:
        final, is_biased = self._compare(state)
        # A step that is lost in its own noise is no evidence of a bias.
        noise = state.outcome.error.group_variances[-1]
        if (is_biased & (state.bias**2 > noise)).any():
            if self._add_level(limit):
                return
            variance = state.outcome.error.variance
            is_small = variance <= np.maximum(final, state.bias**2 / 100)
            tolerances = np.inf if state.tolerances is None else state.tolerances
            if is_small[is_biased].all() and (state.bias > 0.9 * tolerances).any():
                # More points would not bring the target any closer.
                return
        super().extend(state, allowance, limit)

    def _add_level(self, limit: float) -> bool:
        context = self.context
        hierarchy = self.context.hierarchy
        if len(hierarchy) >= self._max_n_levels:
            return False
        hierarchy.grow()
        definition = GroupDefinition(define_steps(len(hierarchy))[-1])
        price = context.get_price(definition.weights)
        self.add_block(definition, self.get_pilot_size(limit / 4, price))
        if self.blocks[-1].size * price > limit / 2:
            del self.blocks[-1]
            hierarchy.shrink()
            return False
        self.definitions.append(definition)
        return True

    def explain(self, state: State, conclusion: Conclusion) -> None:
        n_levels = len(self.context.hierarchy)
        if self._compare(state)[1].any() and n_levels >= self._max_n_levels:
            conclusion.warnings.append(
                f"The bias calls for more than the {n_levels} levels that max_n_levels "
                "allows. The intervals include it."
            )
        conclusion.choice = f"MLMC on {n_levels} levels of an open-ended hierarchy."
