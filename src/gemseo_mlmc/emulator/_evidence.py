"""The runs that a posterior is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._space import InputSpace

Blocks = Sequence[tuple[Array, Array]]

MAX_RUNS = 2048
"""The runs of a level that a posterior takes: its cost is cubic in them."""


@dataclass(frozen=True)
class Evidence:
    """The runs of each level, at any points."""

    own: Sequence[Blocks]
    imported: Sequence[Blocks]

    failed: Sequence[Sequence[Array]]
    """The points at which runs failed."""

    @staticmethod
    def read(table: Any, n_levels: int) -> Evidence:
        """Return the runs of a table of runs."""
        levels = range(n_levels)
        own, imported = (
            [table.get_runs(k, flag) for k in levels] for flag in (False, True)
        )
        return Evidence(own, imported, [table.get_failed_inputs(k) for k in levels])

    def gather(
        self, level: int, space: InputSpace
    ) -> tuple[Array, Array, Array] | None:
        """Return the distinct runs of a level that bear on a space, and which are the study's."""
        blocks = [(x[:MAX_RUNS], y[:MAX_RUNS], True) for x, y in self.own[level]]
        for x, y in self.imported[level]:
            # A table may be sorted, and only its first rows may be kept.
            rows = np.random.default_rng(0).permutation(
                np.flatnonzero(find_inside(space, x, 1.0))
            )
            blocks.append((x[rows[:MAX_RUNS]], y[rows[:MAX_RUNS]], False))
        if not blocks:
            return None
        inputs, outputs = (np.vstack([block[k] for block in blocks]) for k in (0, 1))
        is_own = np.concatenate([np.full(len(x), flag) for x, _, flag in blocks])
        # A copy of a run would seem to predict it.
        rows = np.sort(
            np.unique(
                np.hstack([inputs, hold(outputs[:, :8])]), axis=0, return_index=True
            )[1]
        )
        if len(np.unique(inputs[is_own], axis=0)) < is_own[rows].sum():
            # But a simulator that gives several outputs at a point shows how often it gives each.
            rows = np.union1d(rows, np.flatnonzero(is_own))
        if len(rows) > MAX_RUNS:
            # The first points of a stream are the most even, and those that levels share.
            ranks = np.concatenate([np.arange(len(x)) for x, _, _ in blocks])
            rows = np.sort(rows[np.argsort(ranks[rows], kind="stable")[:MAX_RUNS]])
        return inputs[rows] + 0.0, outputs[rows], is_own[rows]
