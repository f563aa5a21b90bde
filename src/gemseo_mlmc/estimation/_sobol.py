"""Sobol' indices by pick-freeze.

A point is two independent draws, A and B, and takes consecutive rows of a column: A, B,
then for each input A with this input from B, then for pairs B with this input from A.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Group, Key, divide
from gemseo_mlmc.estimation._integrands import Integrand, multiply_deviations
from gemseo_mlmc.estimation._linearization import Linearization
from gemseo_mlmc.estimation._statistics import Outcome, Statistic, create_outcome


def get_pick_freeze_masks(n_inputs: int, with_pairs: bool) -> Array:
    """Return, for each row of a point, which inputs come from B."""
    eye = np.eye(n_inputs, dtype=bool)
    rows = [np.zeros((1, n_inputs), bool), np.ones((1, n_inputs), bool), eye]
    return np.vstack([*rows, ~eye] if with_pairs and n_inputs > 2 else rows)


def find_round_off(runs: Array) -> Array:
    """Tell which columns vary by no more than round-off.

    After a cancellation, or in single precision, round-off far exceeds a double's. The
    values are then multiples of a negligible power of two, and span at most 16 of them.
    """
    size = np.abs(runs).max(0)
    spread = np.ptp(runs, axis=0)
    fractions, exponents = np.frexp(runs)
    digits = np.ldexp(np.abs(fractions), 53).astype(np.int64)
    last_bits = np.ldexp((digits & -digits).astype(float), exponents - 53)
    step = np.where(runs == 0, np.inf, last_bits).min(0)
    is_negligible = step <= np.maximum(np.finfo(np.float32).eps * size, 1e-9)
    return (spread <= 1e-13 * size) | (is_negligible & (spread <= 16 * step))


@dataclass(frozen=True)
class PartialVariance(Integrand):
    """The variance, or the numerator of an index."""

    kind: str = "variance"
    inputs: tuple[int, ...] = ()

    def evaluate(self, group: Group, key: Key) -> Array:
        n_inputs = group.inputs.shape[1]
        runs = group.columns[key].take(self.components)
        runs = runs.reshape(len(runs), group.size, -1)
        a = runs[..., 0]
        b = runs[..., 1]
        if self.kind == "variance":
            both = multiply_deviations(group, a, a) + multiply_deviations(group, b, b)
            return both / 2
        # Written with differences, so that an input with no effect gives exactly 0.
        change = runs[..., 2 + self.inputs[0]] - a
        if self.kind == "total":
            return change**2 / 2
        if self.kind == "first":
            return multiply_deviations(group, b, change)
        j = self.inputs[1]
        swapped = runs[..., 2 + n_inputs + j if n_inputs > 2 else 3 - j]
        return change * (swapped - b)


@dataclass(frozen=True)
class SobolIndices(Statistic):
    """Several indices, laid end to end for each chunk of components."""

    indices: Sequence[tuple[str, tuple[int, ...]]]
    """The kind and inputs of each index."""

    is_unitless = True

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        return [PartialVariance(components, *index) for index in self.indices]

    def estimate_each(self, estimator: Estimator, components: Array) -> list[Outcome]:
        """Return one outcome for each index."""
        variance = estimator.apply(PartialVariance(components))
        inverse = divide(1.0, np.maximum(variance.value, 0))
        outcomes = []
        for integrand in self.get_integrands(estimator, components):
            numerator = estimator.apply(integrand)
            value = numerator.value * inverse
            terms = [(inverse, numerator), (-value * inverse, variance)]
            outcomes.append(create_outcome(Linearization.combine(value, terms)))
        return outcomes

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        return Outcome.join(self.estimate_each(estimator, components))
