"""A study's side of the store: is it the same study, and where had it got to."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc.algos._context import Context, Goal
from gemseo_mlmc.results._snapshot import write_snapshot
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Request, Runs

_NOT_IDENTIFYING = {
    *("budget", "rmse", "relative_rmse", "batch_size", "store", "enable_progress_bar"),
    *("on_failure", "n_retries", "timeout", "n_processes", "executor"),
}
_N_PROBES = 5


class Archive:
    """Keeps a context and its store in step.

    Args:
        store: The store, which is checked against the context and read into it.
        context: The study.
        algo_name: The name of its algorithm.
    """

    def __init__(self, store: Store, context: Context, algo_name: str) -> None:
        self.store = store
        self._context = context
        settings = context.settings
        identity = {
            name: _describe(getattr(settings, name))
            for name in sorted(set(type(settings).model_fields) - _NOT_IDENTIFYING)
        }
        self._key = f"study/{algo_name}/{context.n_rows}/{json.dumps(identity)}"
        self._stored = store.get("problem")
        blank: Any = {"goals": [], "batch_size": None, "revision": context.revision}
        self._study = store.get(self._key, blank)
        revision = self._study.get("revision", 1)
        if revision > context.revision:
            msg = (
                f'The store "{store.path}" has this study from a newer release, which '
                "chooses other runs: upgrade gemseo-mlmc to resume it."
            )
            raise StoreError(msg)
        context.revision = revision
        self._pending: dict[str, Any] = {}
        self._n_writes = 0
        self._check_problem()
        self.refresh()
        if settings.on_failure == "raise":
            for track in context.book.tracks.values():
                track.forget_failures()

    def _describe_problem(self) -> dict[str, Any]:
        space, hierarchy = self._context.space, self._context.hierarchy
        steps = np.arange(1, _N_PROBES + 1)[:, None] * np.arange(3, space.dimension + 3)
        probes = space.from_unit(0.01 + 0.98 * (steps * 0.6180339887 % 1)).values
        return {
            "inputs": list(map(list, space.sizes.items())),
            "probes": probes.tolist(),
            "output_names": hierarchy.output_names,
            "output_sizes": hierarchy.output_sizes,
            "is_open_ended": hierarchy.is_open,
            "levels": hierarchy.describe(),
        }

    def _refuse(self, what: str, theirs: object, ours: object) -> None:
        msg = (
            f'The store "{self.store.path}" was made for {what}: it has {theirs}, and '
            f"this study has {ours}. Use another file."
        )
        raise StoreError(msg)

    def _check_problem(self) -> None:
        stored, ours = self._stored, self._describe_problem()
        if stored is None:
            return
        if stored["inputs"] != ours["inputs"]:
            self._refuse("another uncertain space", stored["inputs"], ours["inputs"])
        gaps = np.abs(np.subtract(stored["probes"], ours["probes"]))
        tolerances = 1e-7 * np.ptp(ours["probes"], 0) + 1e-14 * np.abs(ours["probes"])
        if (gaps > tolerances).any():
            self._refuse("another uncertain space", "some distributions", "others")
        counts = [
            "an open-ended hierarchy"
            if p["is_open_ended"]
            else f"{len(p['levels'])} levels"
            for p in (stored, ours)
        ]
        if counts[0] != counts[1]:
            self._refuse("other levels", *counts)
        hierarchy = self._context.hierarchy
        difference = hierarchy.find_difference(stored["levels"])
        if difference:
            msg = (
                f'The store "{self.store.path}" was made for other levels: {difference}. '
                "Use another file."
            )
            raise StoreError(msg)
        if stored["output_sizes"]:
            try:
                hierarchy.check_sizes(stored["output_sizes"], "the store")
            except ValueError as error:
                msg = (
                    f'The store "{self.store.path}" was made for other outputs. {error}'
                )
                raise StoreError(msg) from None

    def refresh(self) -> None:
        """Read the runs that are new in the store."""
        self._stored = self.store.get("problem")
        self._check_problem()
        self._context.book.add(self.store.read_runs(self._n_writes))
        self._n_writes = self.store.count_writes()

    def check_points(self, requests: Sequence[Request]) -> None:
        """Check that the stored runs are at the points that are now drawn."""
        if self._context.hierarchy.is_open:
            self._check_problem()
        for request in requests:
            track = self._context.book[request.key]
            rows = track.n_used + np.flatnonzero(
                track.attempts[track.n_used : request.stop]
            )
            if len(rows):
                drawn = request.stream.get_rows(request.stop).values
                scale = np.abs(drawn[rows]).max(0)
                if (np.abs(track.inputs[rows] - drawn[rows]) > 1e-7 * scale).any():
                    self._refuse("other points", "some", "others for the same seed")

    def resume(self, batch_size: float | None) -> tuple[list[Goal], float | None]:
        """Return the goals to go through, and the batch size.

        A larger study first replays the smaller ones, so that it makes the same early
        choices and finds all their runs.
        """
        goal = self._context.goal
        budget = goal.budget or np.inf
        kept = []
        for *fields, cost in self._study["goals"]:
            earlier = Goal(*fields)
            is_looser = (earlier.budget or np.inf) <= budget and (
                (earlier.rmse or 0) >= (goal.rmse or 0)
            )
            if earlier == goal or not (
                is_looser or (cost is not None and cost <= budget)
            ):
                break
            kept.append([*fields, cost])
        is_new = not self._study["goals"] or self._context.settings.batch_size
        size = batch_size if is_new else self._study["batch_size"]
        goals = [*kept, [*astuple(goal), None]]
        known = [entry[:3] for entry in self._study["goals"]]
        # A smaller study leaves the record of the larger one alone.
        is_recorded = known[: len(goals)] == [entry[:3] for entry in goals]
        has_ended = bool(known) and self._study["goals"][0][3] is not None
        if not is_recorded and (kept or not has_ended):
            self._study = self._pending[self._key] = {
                "goals": goals,
                "batch_size": size,
                "revision": self._context.revision,
            }
        return [Goal(*entry[:3]) for entry in goals], size

    def record(self, batches: Sequence[Runs]) -> None:
        """Write runs, with what the store does not know yet."""
        hierarchy, stored = self._context.hierarchy, self._stored
        meta = dict(self._pending)
        if (
            stored is None
            or stored["output_sizes"] != hierarchy.output_sizes
            or len(stored["levels"]) < len(hierarchy)
        ):
            meta["problem"] = self._describe_problem()
        self.store.put(meta, batches)
        self._stored = meta.get("problem", stored)
        self._pending.clear()

    def finish(self, statistics: MultilevelStatistics | None, goal: Goal) -> None:
        """Mark a goal as reached, and write the result."""
        for entry in self._study["goals"]:
            if Goal(*entry[:3]) == goal:
                entry[3] = self._context.spent
        self._pending[self._key] = self._study
        self.record([])
        # A smaller budget replays a part of the study, whose result is worth keeping.
        key, cost = self.store.get("result_of", ["", 0])
        if statistics is not None and (key != self._key or statistics.cost >= cost):
            extra = {"result_of": [self._key, statistics.cost]}
            write_snapshot(self.store, statistics, self._context.book, extra)


def _describe(value: Any) -> Any:
    """Return a setting as JSON that is the same in every process."""
    if isinstance(value, dict):
        return {str(key): _describe(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, np.ndarray)):
        return [_describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, (str, int, float)):
        return value
    return type(value).__name__
