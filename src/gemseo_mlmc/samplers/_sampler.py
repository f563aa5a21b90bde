"""An algorithm, as two functions of the table of runs: which next, and what they tell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._checks import Check
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import DesignSection
from gemseo_mlmc.emulator._stacking import DEFAULT_SURROGATES
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._optimum import Optimum
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context


@dataclass(frozen=True)
class Proposal:
    """The next batch."""

    requests: Sequence[Request]

    note: dict[str, Any] = field(default_factory=dict)
    """Decisions to keep with it, as JSON; they come back as the table's note."""


@dataclass
class Conclusion:
    """What the runs tell."""

    estimator: Estimator | None
    """The unbiased estimator, if the runs are a sample."""

    excess: float = np.inf
    """How many times the squared error is above that of the goal."""

    surrogate_cost: float = 0.0
    q2: dict[str, Array] = field(default_factory=dict)
    choice: str = ""
    warnings: list[str] = field(default_factory=list)

    reader: Reader | None = None
    """What reads the posterior, if it is fitted already."""

    surrogates: Sequence[Any] = DEFAULT_SURROGATES

    may_emulate: bool = False
    """Whether the emulator may answer for the sample, where it is sharper."""

    covers_inputs: bool = False
    """Whether the algorithm has spread its runs over the law of the inputs."""

    checks: Sequence[Check] = ()
    optimum: Optimum | None = None
    section: DesignSection | None = None


class Sampler(ABC):
    """The choices of an algorithm.

    They depend on the table alone, so any sampler can take a study up where another left
    it. Attributes are only caches, and no model is run here.

    Args:
        context: The problem and its runs.
    """

    is_ordered = False
    """Whether it expects the costs to rise from each level to the next."""

    borrows = False
    """Whether it uses the runs that its store has from a study of another statistic."""

    learns = False
    """Whether it has surrogates, which runs at any points can train."""

    needs_whole_batches = True
    """Whether the runs of a batch under way must be left out of a conclusion."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def propose(self) -> Proposal | None:
        """Return the next batch, or nothing if the study is over."""

    @abstractmethod
    def estimate(self) -> Estimate | None:
        """Return the statistic that the study is tuned for, if the runs give one.

        Its first value, which the history keeps, must be that of the first component.
        """

    @abstractmethod
    def conclude(self) -> Conclusion | None:
        """Return what the runs tell, if they are enough."""

    def prepare(self) -> Iterator[Sequence[Request]]:
        """Yield parts of the batch under way, and work on each once it is run.

        This is done only while workers make the other runs. It saves time, and must
        change no result.
        """
        yield from ()
