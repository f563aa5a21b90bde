"""What the test problems share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from gemseo.core.discipline import Discipline

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.study._uncertain_space import create_uncertain_space


@dataclass(frozen=True)
class Problem:
    """Levels, their uncertain space, and exact statistics of the reference level."""

    levels: list[Level]
    """The levels; the last is the reference."""

    uncertain_space: ParameterSpace
    """The uncertain variables."""

    mean: float | None = None
    """The mean of the output, if it is known."""

    variance: float | None = None
    """Its variance, if it is known."""

    covariance: Array | None = None
    """The covariance of the levels, if it is known."""

    first_indices: Mapping[str, float] = field(default_factory=dict)
    """The first-order Sobol' indices, if they are known."""

    total_indices: Mapping[str, float] = field(default_factory=dict)
    """The total Sobol' indices, if they are known."""

    @property
    def costs(self) -> Array:
        """The costs of the levels."""
        return np.array([level.cost for level in self.levels])


def create_uniform_space(bounds: Mapping[str, tuple[float, float]]) -> ParameterSpace:
    """Return a space of independent uniform variables."""
    return create_uncertain_space(
        {
            name: ("OTUniformDistribution", {"minimum": low, "maximum": high})
            for name, (low, high) in bounds.items()
        }
    )


def create_normal_space(laws: Mapping[str, tuple[float, float]]) -> ParameterSpace:
    """Return a space of independent normal variables, from means and deviations."""
    return create_uncertain_space(
        {
            name: ("OTNormalDistribution", {"mu": mu, "sigma": sigma})
            for name, (mu, sigma) in laws.items()
        }
    )


class BaseFormula(Discipline):
    """A discipline with scalar inputs and the output ``y``, which takes batches."""

    default_grammar_type = Discipline.GrammarType.SIMPLE

    def __init__(self, name: str, defaults: Mapping[str, float]) -> None:
        super().__init__(name)
        self.io.input_grammar.update_from_names(list(defaults))
        self.io.output_grammar.update_from_names(["y"])
        self.io.input_grammar.defaults = {k: np.array([v]) for k, v in defaults.items()}

    @abstractmethod
    def compute(self, inputs: Array) -> Array:
        """Return the output at points given as rows."""

    def _run(self, input_data: Mapping[str, Array]) -> dict[str, Array]:
        columns = np.broadcast_arrays(*(input_data[k] for k in self.io.input_grammar))
        return {"y": self.compute(np.column_stack(columns))}
