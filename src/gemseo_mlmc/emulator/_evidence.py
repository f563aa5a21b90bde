"""The runs that a posterior is conditioned on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._linking import LevelRuns
from gemseo_mlmc.emulator._output import MAX_DIFFERENTIATED
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.planning._allocation import list_levels

Blocks = Sequence[tuple[Array, Array]]
"""Pairs of inputs and outputs, each with a row a run."""

MAX_RUNS = 2048
"""The most runs of a level that a posterior takes, as its cost is cubic in them."""


@dataclass(frozen=True)
class Evidence:
    """The runs of each level, at any points."""

    output_sizes: Mapping[str, int]
    own: Sequence[Blocks]
    imported: Sequence[Blocks]

    failed: Sequence[Sequence[Array]]
    """The points at which runs failed."""

    costs: Sequence[float] | None = None
    """The cost of a run of each level. If given, the levels are sorted by it."""

    failures_exceed: bool = False
    """Whether a run that fails has passed every limit."""

    may_be_foreign: bool = True
    """Whether the imported runs may be of another model, and are tested against the others."""

    jacobians: Mapping[int, Sequence[Differentiated]] = field(default_factory=dict)
    """By level, those of the same runs that have a Jacobian."""

    @staticmethod
    def create(output_sizes: Mapping[str, int], runs: Sequence[Blocks]) -> Evidence:
        """Return the evidence of some runs, none of which failed or was imported."""
        return Evidence(output_sizes, runs, [[] for _ in runs], [[] for _ in runs])

    @staticmethod
    def read(
        table: Any, n_levels: int, output_sizes: Mapping[str, int], exceed: bool
    ) -> Evidence:
        """Return the runs of a table of runs."""
        levels = range(n_levels)
        return Evidence(
            output_sizes,
            [table.get_runs(level) for level in levels],
            [table.get_runs(level, imported=True) for level in levels],
            [table.get_failed_inputs(level) for level in levels],
            failures_exceed=exceed,
            may_be_foreign=table.has_foreign_runs,
            jacobians={level: table.get_jacobians(level) for level in levels},
        )

    @property
    def order(self) -> list[int]:
        """The levels to use, from the cheapest to the reference."""
        if self.costs is None:
            return list(range(len(self.own)))
        return list_levels(np.array(self.costs))

    def list_blocks(self, level: int = -1) -> Blocks:
        """Return the runs of a level, imported ones included."""
        return [*self.own[level], *self.imported[level]]

    def count_runs(self, level: int = -1) -> int:
        """Return the number of a level's runs, imported ones included."""
        return sum(len(inputs) for inputs, _ in self.list_blocks(level))

    def stack(self, level: int, components: Array) -> tuple[Array, Array]:
        """Return the inputs of a level's runs, imported ones included, and some outputs."""
        x, y = self.list_blocks()[0]
        blocks = [(x[:0], y[:0]), *self.list_blocks(level)]
        outputs = np.vstack([y[:, components] for _, y in blocks])
        return np.vstack([x for x, _ in blocks]), outputs

    def convert(
        self, output_sizes: Mapping[str, int], function: Callable[[Array, Array], Array]
    ) -> Evidence:
        """Return the same runs, with outputs that are a function of their inputs and outputs."""
        own, imported = (
            [[(x, function(x, y)) for x, y in blocks] for blocks in levels]
            for levels in (self.own, self.imported)
        )
        jacobians = {
            level: [block.convert(function) for block in blocks]
            for level, blocks in self.jacobians.items()
            if sum(output_sizes.values()) <= MAX_DIFFERENTIATED
        }
        return replace(
            self,
            output_sizes=output_sizes,
            own=own,
            imported=imported,
            jacobians=jacobians,
        )

    def insert(self, runs: Blocks) -> Evidence:
        """Return the evidence with one more level, just below the reference."""
        return Evidence(
            self.output_sizes,
            [*self.own[:-1], runs, self.own[-1]],
            [*self.imported[:-1], [], self.imported[-1]],
            [*self.failed[:-1], [], self.failed[-1]],
        )

    def select(self, coordinates: Coordinates) -> dict[int, LevelRuns]:
        """Return the runs that a posterior is fitted to, for the levels that have enough."""
        *cheaper, reference = self.order
        runs = {level: self.gather(level, coordinates) for level in self.order}
        if not runs[reference]:
            msg = (
                "No run of the reference is near the uncertain space: check the units."
            )
            raise ValueError(msg)
        return {
            level: own
            for level, own in runs.items()
            if own and (level not in cheaper or len(own.sites) >= MIN_RUNS)
        }

    def gather(self, level: int, coordinates: Coordinates) -> LevelRuns | None:
        """Return the distinct runs of a level in or near a space, the study's own first."""
        blocks = [(x[:MAX_RUNS], y[:MAX_RUNS], True) for x, y in self.own[level]]
        for x, y in self.imported[level]:
            # A table may be sorted, and only its first rows may be kept.
            rows = np.flatnonzero(find_inside(coordinates.space, x, 1.0))
            rows = np.random.default_rng(0).permutation(rows)[:MAX_RUNS]
            blocks.append((x[rows], y[rows], False))
        if not any(len(x) for x, _, _ in blocks):
            return None
        inputs = np.vstack([x for x, _, _ in blocks])
        outputs = np.vstack([y for _, y, _ in blocks])
        is_own = np.concatenate([np.full(len(x), flag) for x, _, flag in blocks])
        # A copy of a run would seem to predict it.
        table = np.hstack([inputs, hold(outputs[:, :8])])
        rows = np.sort(np.unique(table, axis=0, return_index=True)[1])
        if len(np.unique(inputs[is_own], axis=0)) < is_own[rows].sum():
            # But a simulator that gives several outputs at a point shows how often it gives each.
            rows = np.union1d(rows, np.flatnonzero(is_own))
        if len(rows) > MAX_RUNS:
            # The first points of a stream are the most even, and those that levels share.
            ranks = np.concatenate([np.arange(len(x)) for x, _, _ in blocks])
            rows = np.sort(rows[np.argsort(ranks[rows], kind="stable")[:MAX_RUNS]])
        # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
        sites = coordinates.locate(inputs[rows] + 0.0)
        is_own = is_own[rows] | (not self.may_be_foreign)
        slopes = self._find_slopes(level, coordinates, sites)
        return LevelRuns(sites, outputs[rows], is_own, slopes)

    def _find_slopes(
        self, level: int, coordinates: Coordinates, sites: Sites
    ) -> Array | None:
        """Return the gradients at some of a level's runs, as ``(run, output, feature)``."""
        blocks = self.jacobians.get(level % len(self.own))
        if not (blocks and sites.is_smooth.any()):
            return None
        inputs, _, jacobians = map(np.concatenate, zip(*blocks))
        rows = coordinates.locate(inputs + 0.0).find(sites)
        slopes = coordinates.convert_jacobians(inputs, jacobians)[rows]
        slopes[rows < 0] = np.nan
        return slopes
