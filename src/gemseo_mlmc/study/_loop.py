"""The one loop: write a batch down, wait for its runs, and ask the algorithm again."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import astuple
from difflib import get_close_matches
from typing import Any

import numpy as np

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._limits import get_max_points
from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.execution._evaluator import check_failure_rate
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.results._snapshot import read_snapshot, take_snapshot
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._reported import (
    collect_figures,
    get_release,
    read_figures,
)
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._store import Store, to_json
from gemseo_mlmc.runs._table import (
    Batch,
    Request,
    Runs,
    StoredStudy,
    digest,
    merge_requests,
)
from gemseo_mlmc.samplers._sampler import Proposal, Sampler
from gemseo_mlmc.study._conclusion import conclude
from gemseo_mlmc.study._imported import assume_outputs, read_imported
from gemseo_mlmc.study._problem import (
    check_derived,
    check_problem,
    describe_labels,
    describe_problem,
    describe_settings,
    has_settings,
)

_N_TIMING_RUNS = 3


class Loop:
    """Keeps the table of runs, and its store if it has one, in step with an algorithm.

    It runs no model: its driver makes the runs that :meth:`advance` returns, and gives
    them to :meth:`record`.

    Args:
        algo_name: The name of the algorithm.
        sampler: The algorithm's choices.
        store: The store, which is checked against the problem and read.
    """

    def __init__(self, algo_name: str, sampler: Sampler, store: Store | None) -> None:
        self.sampler = sampler
        self.context = context = sampler.context
        self.store = store
        self.study = StoredStudy(
            algo_name,
            describe_settings(context),
            list(astuple(context.stop)),
            {"batch_size": context.batch_size},
        )
        self.n_writes = 0
        """The number of writes that the store has had, as far as this loop knows."""
        self.was_format_1 = False
        self.pending_sizes: dict[str, int] = {}
        """The sizes of the imported outputs, until a run tells which ones the study has."""
        self._problem: dict[str, Any] | None = None
        self._result: MultilevelStatistics | None = None
        self._is_checked = False
        self._warnings: list[str] = []
        if store is not None:
            with store.read():
                self._open(store)
        self.table = table = context.table
        table.borrows = context.borrows_runs or self.study.state.get("borrows", False)
        table.batches = self.study.batches
        table.salt = self.study.state.get("salt", "")
        context.batch_size = (
            context.settings.batch_size or self.study.state["batch_size"]
        )
        context.refresh()
        if context.settings.on_failure == "raise":
            table.forget_failures()
        self._import_runs()
        # Format 1 did not list the runs that were waiting.
        gaps = (k for k, n in table.sizes.items() if table[k].is_listed[:n].sum() < n)
        self.add_requests(
            [
                Request(context.open_stream(k.origin), k.level, table.sizes[k])
                for k in gaps
            ]
        )

    def _open(self, store: Store) -> None:
        """Read the rows, and the study that has this goal or else the nearest."""
        context = self.context
        new = self.study
        self._problem = store.get("problem")
        self.n_writes = store.get("n_writes", 0)
        check_problem(context, self._problem, store.path)
        context.table = store.get_table()
        check_derived(context, self._problem, store.path)
        self.was_format_1 = store.get("was_format_1", False)
        budget = (
            np.inf if context.stop.budget is None else context.stop.budget + 1e3 * SLACK
        )
        studies = store.get_studies()
        # The runs that were chosen for another statistic serve this one too.
        keys = "statistic", "statistic_arguments"
        new.state["borrows"] = self.sampler.borrows and any(
            one.algorithm == new.algorithm
            and any(one.settings.get(k) != new.settings[k] for k in keys)
            for one in studies
            if one.settings.get("n_rows") == 1 == context.n_rows
        )
        for study in studies:
            if study.algorithm != new.algorithm or not has_settings(study, context):
                continue
            if study.goal == new.goal:
                self.study = study
                return
            fitting = [batch for batch in study.batches if batch.cost <= budget]
            if fitting and fitting[-1].cost >= (new.batches or fitting)[-1].cost:
                new.batches = fitting
                new.state = {**study.state, "is_finished": False}

    def _import_runs(self) -> None:
        """Add the user's runs that the table does not have yet.

        If the levels may have only some of their outputs, the runs are checked, but are
        not added until a run has told which.
        """
        context = self.context
        table = self.table
        hierarchy = self.context.hierarchy
        was_free = hierarchy.has_free_outputs
        warnings: list[str] = []
        parts = read_imported(context, warnings)
        is_pending = was_free and len(hierarchy.output_names) > 1
        self.pending_sizes = (
            hierarchy.list_own(hierarchy.output_sizes) if is_pending else {}
        )
        old = sorted(table.imported.items(), key=lambda item: item[0].level)
        inputs = [runs.inputs for runs in parts] + [table[k].inputs[:n] for k, n in old]
        if inputs and not table.batches:
            # The streams of an earlier study with this seed would repeat its points.
            table.salt = self.study.state["salt"] = "+" + digest(inputs[0])[:6]
        if is_pending:
            hierarchy.forget_outputs()
            return
        self._warnings += warnings
        if parts or (old and not table.batches):
            self.study.state["is_finished"] = False
            self._write(parts)
        if max(table.imported.values(), default=0) > 1 and not self.sampler.learns:
            self._warnings.append(
                f"{self.study.algorithm} trains no surrogate, so its estimates cannot use "
                'the imported runs: use algo_name="Auto" or "MLMC-MLCV".'
            )

    @contextmanager
    def _preview_pending(self) -> Iterator[None]:
        """Add the pending imported runs to the table for a while, and not to the store."""
        if not self.pending_sizes:
            yield
            return
        context = self.context
        series = self.table.series
        self.table.series = deepcopy(series)
        try:
            assume_outputs(context, self.pending_sizes)
            self.table.add(read_imported(context, []))
            yield
        finally:
            self.table.series = series
            context.hierarchy.forget_outputs()

    @property
    def _has_new_labels(self) -> bool:
        """Whether the axes or the units are not those of the store."""
        problem = self._problem or {}
        labels = describe_labels(self.context)
        return any(problem.get(key, {}) != value for key, value in labels.items())

    @contextmanager
    def _transaction(self, store: Store) -> Iterator[None]:
        """Write to the store, with what it does not know yet of the problem."""
        hierarchy = self.context.hierarchy
        problem = self._problem
        is_stale = (
            problem is None
            or "laws" not in problem
            or problem["output_sizes"] != hierarchy.output_sizes
            or len(problem["levels"]) < len(hierarchy)
            or self._has_new_labels
        )
        if is_stale:
            check_problem(self.context, problem, store.path)
            problem = describe_problem(self.context, problem)
        with store.write():
            if is_stale:
                store.put("problem", problem)
            yield
        self._problem = problem
        self.n_writes += 1

    def _write(self, parts: Sequence[Runs], with_study: bool = True) -> None:
        """Add rows to the table, once the store has them with the last batches."""
        if self.store is not None:
            last = len(self.table.batches) - 1
            with self._transaction(self.store):
                self.store.put_runs(parts, last if last >= 0 else None)
                if with_study:
                    self.store.put_study(self.study, last - 1)
        self.table.add(parts)

    def record(self, parts: Sequence[Runs]) -> None:
        """Keep runs that have ended."""
        self._write(parts, with_study=False)
        context = self.context
        if self.pending_sizes and context.hierarchy.output_sizes:
            self._import_runs()
        if not self._is_checked and context.hierarchy.output_sizes:
            # The first run gives the sizes of the outputs.
            context.get_target()
            known = [*context.space.sizes, *context.hierarchy.output_sizes]
            for name in context.settings.units.keys() - set(known):
                # The unit of a variable that the study leaves out does no harm.
                if near := get_close_matches(
                    name, set(known) - set(context.settings.units), 1, 0.8
                ):
                    warn(f'units has "{name}", which is unknown. Is it "{near[0]}"?')
            most = get_max_points(
                context.space.dimension, context.hierarchy.output_size
            )
            if (context.stop.budget or 0) > most and not context.stop.rmse:
                msg = (
                    f"The budget of {context.stop.budget:g} is above the limit of {most} "
                    "runs that fit in memory with these inputs and outputs."
                )
                raise ValueError(msg)
            self._is_checked = True

    def add_requests(self, requests: Iterable[Request], note: Any = None) -> None:
        """Write runs down: in a new batch if it has a note, and else in the last."""
        context = self.context
        table = self.table
        parts = []
        requests = merge_requests(requests)
        if not requests:
            return
        for request in requests:
            series = table[request.key]
            stop = request.stop
            series.reserve(stop)
            drawn = request.stream.get_rows(stop).values
            is_listed = series.is_listed[:stop]
            start = context.sizes.get(request.key, 0)
            shared = start + np.flatnonzero(is_listed[start:])
            if self.store is not None and len(shared):
                gaps = np.abs(series.inputs[shared] - drawn[shared])
                if (gaps > 1e-7 * np.abs(drawn[shared]).max(0)).any():
                    raise StoreMismatchError(
                        self.store.path, "other points with the same seed"
                    )
            rows = np.flatnonzero(~is_listed)
            if len(rows):
                parts.append(Runs.ask(request.key, rows, drawn[rows]))
        if note is not None or not table.batches:
            table.batches.append(Batch({}, json.loads(to_json(note or {}))))
        batch = table.batches[-1]
        batch.cost = context.spent + context.get_price_of(requests)
        batch.stops.update(
            {r.key: r.stop for r in requests if r.stop > context.sizes.get(r.key, 0)}
        )
        self.study.state["is_finished"] = False
        self._write(parts)
        context.refresh()

    def advance(self) -> list[Runs]:
        """Return the runs to make, after asking for more if need be; none at the end."""
        while not (asked := self.table.list_asked()) and self._result is None:
            self.context.refresh()
            self._result = self._recall()
            if self._result is None:
                with self._preview_pending():
                    self._close_batch()
                    is_over = self.study.state.get("is_finished")
                    proposal = (
                        None if is_over and self.sampler.estimate() else self._propose()
                    )
                if proposal is None:
                    self._finish()
                else:
                    self.add_requests(proposal.requests, proposal.note)
        if asked:
            self.study.state["is_finished"] = False
            self._result = None
        return asked

    def _close_batch(self) -> None:
        context = self.context
        if context.has_skipped_points:
            counts = context.n_failures, context.n_evaluations
            levels = list(zip(context.hierarchy.names, *counts))
            if not self.sampler.needs_whole_batches:
                # An emulator can do without a cheaper level that fails.
                levels = levels[-1:]
            for name, n_failures, n_runs in levels:
                check_failure_rate(name, n_failures, n_runs, "")
        if self.table.batches:
            batch = self.table.batches[-1]
            estimate = self.sampler.estimate()
            batch.cost = context.spent
            if estimate is not None:
                bounds = estimate.compute_confidence_interval()
                figures = estimate.value, estimate.standard_error, *bounds
                batch.estimate = [float(figure[0]) for figure in figures]

    def _propose(self) -> Proposal | None:
        context = self.context
        hierarchy = self.context.hierarchy
        is_timed = hierarchy.given_costs is None and context.stop.budget != 0
        if is_timed and not self.table.batches:
            stream = context.get_stream(len(hierarchy) - 1)
            requests = [
                Request(stream, k, _N_TIMING_RUNS) for k in range(len(hierarchy))
            ]
            return Proposal(requests, {"is_timing": True})
        if len(self.table.batches) == (1 if is_timed else 0):
            costs = context.costs
            names = hierarchy.names
            # Measured costs are noisy: only a clear fall counts.
            later = costs[1:] if self.sampler.is_ordered else costs[-1]
            if (falls := costs[:-1] > (2 if is_timed else 1) * later).any():
                warn(
                    f"The levels {quote(np.array(names[:-1])[falls])} cost more than a later "
                    "one: the order may be reversed. The statistics are those of the last "
                    f'level, "{names[-1]}".'
                )
        return self.sampler.propose()

    def _recall(self) -> MultilevelStatistics | None:
        """Return the result that the store has, if it is that of this finished study."""
        if self.store is None or not self.study.state.get("is_finished"):
            return None
        with self.store.read():
            snapshot = self.store.get("result")
            if not snapshot or snapshot["study"] != self.study.number:
                return None
            if Meshes.restore(snapshot["report"].get("meshes")) != self.context.meshes:
                # The same runs are read again, for another target.
                return None
            arrays = self.store.get_arrays()
            reported = read_figures(self.store)
        result = read_snapshot(snapshot, arrays, self.table, self.context.space)
        releases = [r["release"] for r in reported if r["study"] == self.study.number]
        result._record.label(describe_labels(self.context))
        is_new = self.context.has_figures and get_release() not in releases
        if (is_new or self._has_new_labels) and not self.store.needs_migration:
            if is_new:
                reported.append(collect_figures(result, self.study.number))
            # A finished study gives its result even from a file that cannot be written.
            with suppress(StoreError), self._transaction(self.store):
                self.store.put("reported", reported)
        result._record.reported = reported
        return result

    def _finish(self) -> None:
        if self.pending_sizes:
            # No run will tell the outputs.
            assume_outputs(self.context, self.pending_sizes)
            self._import_runs()
        self._result = conclude(self.study, self.sampler, self._warnings)
        self.study.state["is_finished"] = True
        if self.store is None:
            return
        figures = collect_figures(self._result) if self.context.has_figures else {}
        with self._transaction(self.store):
            reported = self._result._record.reported = read_figures(self.store)
            self.store.put_study(self.study, len(self.table.batches) - 1)
            entry = {**figures, "study": self.study.number}
            if figures and to_json(entry) not in map(to_json, reported):
                reported.append(entry)
            self.store.put("reported", reported)
            # A call with a smaller budget must not replace the result of a larger one.
            old = self.store.get("result", {}).get("report")
            record = self._result._record
            is_part = (
                old
                and old.get("settings") == record.settings
                and old["cost"] > record.cost
            )
            if self.context.masks is None and not is_part:
                snapshot, arrays = take_snapshot(self._result, self.table)
                self.store.put("result", {**snapshot, "study": self.study.number})
                self.store.put_arrays(arrays)

    def get_result(
        self, reason: str = "more runs remain to be made"
    ) -> MultilevelStatistics:
        """Return the result, or else the estimate so far with the reason why it is one."""
        with self._preview_pending():
            return self._result or conclude(
                self.study, self.sampler, self._warnings, reason
            )
