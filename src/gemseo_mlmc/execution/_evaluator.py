"""The scheduler: it cuts runs into tasks for the workers, and records their results."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._interrupts import restore_handler
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._executors import ExecutorWorkers, SerialWorker, Workers
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.execution._models import Results, Task
from gemseo_mlmc.execution._processes import ProcessWorkers
from gemseo_mlmc.execution.slurm._queue import Slurm
from gemseo_mlmc.execution.slurm._workers import SlurmWorkers
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.runs._table import Runs, SeriesKey
from gemseo_mlmc.runs.files._fill_values import FILL_ADVICE, blank_fill_values

_MAX_TASK_VALUES = 2**22
_HOPELESS_COUNT = 20
_HOPELESS_RATE = 0.9
_PROBATION = 30
"""The first tasks of a level hold this many runs at most, in case all its runs fail."""

_POLL_PERIOD = 1e-3
_FEED_PERIOD = 0.02
_LONG_RUN = 0.25
"""Runs of more seconds than this are never delayed to let a training start early."""


@dataclass(frozen=True)
class _Pending:
    """Rows of a series that remain to be run."""

    key: SeriesKey
    rows: Array
    inputs: Array
    attempt: int = 1

    def __getitem__(self, part: Any) -> _Pending:
        return replace(self, rows=self.rows[part], inputs=self.inputs[part])


def describe_failure(
    hierarchy: Hierarchy, level: int, point: Array, reason: str
) -> str:
    """Return a sentence that names the level, the point and the cause."""
    values = ", ".join(
        f"{name}={point[columns].squeeze().tolist()}"
        for name, columns in locate(hierarchy.input_sizes).items()
    )
    return f'The level "{hierarchy.names[level]}" failed at {values}: {reason}.'


def check_failure_rate(name: str, n_failures: int, n_runs: int, last: str) -> None:
    """Stop when nearly all the runs of a level fail."""
    if n_failures >= _HOPELESS_COUNT and n_failures > _HOPELESS_RATE * n_runs:
        msg = (
            f'Nearly every run of the level "{name}" fails ({n_failures} of {n_runs}): '
            f"fix it, or narrow the uncertain space. {last}"
        )
        raise ModelFailureError(msg)


class Evaluator:
    """Makes runs, in serial or in parallel.

    Args:
        hierarchy: The levels.
        settings: The settings of the algorithm.
    """

    needs_every_level = True
    """Whether a cheaper level that nearly always fails must stop the study."""

    def __init__(self, hierarchy: Hierarchy, settings: Any) -> None:
        for name, level in zip(hierarchy.names, hierarchy.levels):
            if level.model is None:
                msg = f'The level "{name}" has no model: only a Study can do without.'
                raise ValueError(msg)
        self._hierarchy = hierarchy
        self._settings = settings
        self._workers: Workers
        models = hierarchy.models
        timeout = settings.timeout
        if isinstance(settings.executor, Slurm):
            self._workers = SlurmWorkers(
                hierarchy, settings.executor, settings.store, timeout
            )
        elif settings.executor is not None:
            self._workers = ExecutorWorkers(models, settings.executor, timeout)
        elif settings.n_processes > 1 or timeout:
            self._workers = ProcessWorkers(models, settings.n_processes, timeout)
        else:
            self._workers = SerialWorker(models)
        # A short time slice loses less work to a kill, and costs more tasks and writes.
        is_kept = all(model.runner and model.runner.keep for model in models)
        self._time_slice = 0.01 if settings.store and not is_kept else 0.1
        self._paces: dict[int, float] = {}
        """The mean duration of a run in the last task of each level, in seconds."""
        self._n_runs: Counter[int] = Counter()
        self._n_failures: Counter[int] = Counter()
        self._queue: deque[_Pending] = deque()
        self._running: dict[int, _Pending] = {}
        self._tickets = count()
        self._error: Exception | None = None
        self._last_poll = 0.0
        self._finished: list[Runs] = []

    @property
    def is_parallel(self) -> bool:
        """Whether runs go on while the caller does something else."""
        return not isinstance(self._workers, SerialWorker)

    def close(self) -> None:
        """Stop the workers."""
        self._workers.close()

    def start(
        self,
        work: Sequence[Runs],
        record: Callable[[list[Runs]], None],
        costs: Array,
        spare: float = np.inf,
        fixed: Mapping[str, Array] | None = None,
        differentiated: Sequence[str] = (),
        deadline: float = np.inf,
    ) -> None:
        """Queue runs, which :meth:`wait` and :meth:`poll` then make.

        Args:
            work: The runs that are asked.
            record: What to call with runs as soon as they finish.
            costs: The costs of the levels.
            spare: The budget that retries may take.
            fixed: The values of inputs that are not uncertain.
            differentiated: The inputs of a Jacobian; by default, the uncertain ones.
            deadline: The value of ``perf_counter`` after which no run is started.
        """
        if self._running:
            # These are left from runs that were interrupted, at other fixed values.
            self._workers.close()
            self._running.clear()
        self._record = record
        self._costs = costs
        self._fixed = fixed or {}
        self._differentiated = tuple(differentiated or self._hierarchy.input_sizes)
        self._spare = spare
        self._deadline = deadline
        self._error = None
        self._queue = self._order(work, costs)

    def wait(self, keys: Container[SeriesKey] | None = None) -> None:
        """Make all the runs, or return as soon as those of some series are made."""

        def is_due(job: _Pending) -> bool:
            return keys is None or job.key in keys

        while not self._error and any(
            map(is_due, (*self._queue, *self._running.values()))
        ):
            if keys is not None:
                self._queue = deque(
                    sorted(
                        self._queue, key=lambda j: not (is_due(j) or self._is_long(j))
                    )
                )
            self._feed()
            if self._running:
                self._gather(block=True)
        # After a failure, the runs under way are still waited for and recorded.
        while self._running and isinstance(self._error, ModelFailureError):
            self._gather(block=True)
        if self._error:
            raise self._error

    def poll(self) -> None:
        """Record the runs that have ended and start others; :meth:`wait` raises errors."""
        if self._error or perf_counter() < self._last_poll + _POLL_PERIOD:
            return
        try:
            self._gather(block=False)
            self._feed()
        except Exception as error:
            self._error = error
        self._last_poll = perf_counter()

    def _is_long(self, job: _Pending) -> bool:
        """Tell whether runs keep their place in the queue: a level's first, or long ones."""
        pace = self._paces.get(job.key.level)
        return len(job.rows) == 1 if pace is None else pace > _LONG_RUN

    def _feed(self) -> None:
        if perf_counter() > self._deadline:
            self._queue.clear()
        deadline = perf_counter() + _FEED_PERIOD
        while (
            self._queue
            and not self._error
            and len(self._running) < self._workers.capacity
        ):
            job = self._cut()
            ticket = next(self._tickets)
            self._running[ticket] = job
            self._workers.submit(ticket, self._create_task(job))
            if self.is_parallel and perf_counter() > deadline:
                # Starting a process is slow: the first ones may be waiting already.
                self._gather(block=False)
                deadline = perf_counter() + _FEED_PERIOD

    def _create_task(self, job: _Pending) -> Task:
        return Task(
            job.key.level,
            job.inputs,
            self._time_slice,
            self._fixed,
            self._differentiated if job.key.has_jacobian else (),
            job.key.origin,
            job.rows,
        )

    def _gather(self, block: bool) -> None:
        # A model in another thread may have taken the handler.
        restore_handler()
        try:
            for ticket, results in self._workers.collect(block):
                try:
                    self._receive(self._running.pop(ticket), results)
                except ModelFailureError as error:
                    self._error = self._error or error
        finally:
            # Runs that end together share one write.
            finished = self._finished
            self._finished = []
            if finished:
                self._record(finished)

    def _order(self, work: Sequence[Runs], costs: Array) -> deque[_Pending]:
        """Put first one run of each untried level, then the longest runs."""
        trials = {}
        jobs = []
        for runs in sorted(work, key=lambda runs: -costs[runs.key.level]):
            job = _Pending(runs.key, runs.rows, runs.inputs)
            level = runs.key.level
            if level not in self._paces and level not in trials:
                trials[level] = job[:1]
                job = job[1:]
            if len(job.rows):
                jobs.append(job)
        return deque([*reversed(trials.values()), *jobs])

    def _cut(self) -> _Pending:
        """Take from the queue the runs of one task."""
        job = self._queue.popleft()
        level = job.key.level
        if isinstance(self._workers, SlurmWorkers):
            share = self._costs[level] / self._costs.max()
            task = self._create_task(job)
            size = self._workers.count_runs(task, self._paces.get(level), share)
        else:
            size = self._count_runs(job)
        n_inputs = sum(self._hierarchy.models[level].inputs.sizes.values())
        most = _MAX_TASK_VALUES // max(self._hierarchy.output_size, n_inputs)
        size = max(min(size, most), 1)
        if size < len(job.rows):
            self._queue.appendleft(job[size:])
        return job[:size]

    def _count_runs(self, job: _Pending) -> int:
        """Return how many runs make about one time slice."""
        level = job.key.level
        size = -(-len(job.rows) // self._workers.capacity)
        if not self._hierarchy.models[level].takes_batches:
            fitting = int(self._time_slice / self._paces.get(level, np.inf))
            size = 1 if self._settings.timeout else min(size, fitting)
        if self._n_runs[level] < _PROBATION:
            size = min(size, _PROBATION - self._n_runs[level])
        return size

    def _receive(self, job: _Pending, results: Results) -> None:
        level = job.key.level
        n_done = len(results.durations)
        is_interrupted = isinstance(results.cause, KeyboardInterrupt)
        if n_done:
            if n_done < len(job.rows):
                self._queue.appendleft(job[n_done:])
            if results.sizes:
                reporter = f'the level "{self._hierarchy.names[level]}"'
                self._hierarchy.check_sizes(results.sizes, reporter)
            self._paces[level] = max(float(results.durations.mean()), 1e-9)
            cost = self._costs[level] * self._hierarchy.weigh(job.key)
            runs = self._sort_out(job, results, cost)
            if len(runs.rows):
                self._finished.append(runs)
            if not is_interrupted:
                self._check_failures(runs, results.cause)
        elif not is_interrupted:
            # The batch failed as a whole: halve it until the culprits stand alone.
            half = -(-len(job.rows) // 2)
            self._queue.extendleft([job[half:], job[:half]])
        if is_interrupted:
            raise KeyboardInterrupt
        if results.is_cut_short:
            self._hierarchy.accept_unconverged(level)

    def _sort_out(self, job: _Pending, results: Results, cost: float) -> Runs:
        """Return the runs that are final, and queue the failures to try again."""
        hierarchy = self._hierarchy
        rows = job.rows[: len(results.durations)]
        inputs = job.inputs[: len(rows)]
        given = results.outputs
        if has_jacobian := job.key.is_differentiated and given.size:
            differentiated = Differentiated.unpack(inputs, given)
            given = differentiated.outputs
        own = blank_fill_values(given, self._settings.fill_values)
        outputs = hierarchy.add_derived(inputs, own, results.curves)
        reasons = dict(results.failures)
        if has_jacobian and self._settings.on_failure != "raise":
            # A run whose Jacobian alone has failed still gives its values.
            failed = hierarchy.find_failures(outputs)
            reasons = {row: why for row, why in reasons.items() if failed[row]}
        if own is not given:
            is_fill = np.isnan(own) & ~np.isnan(given)
            for row in np.flatnonzero(
                is_fill.any(1) & hierarchy.find_failures(outputs)
            ):
                value = given[row][is_fill[row]][0]
                reasons[int(row)] = f"an output is {value:.10g}. {FILL_ADVICE}"
        for row in np.flatnonzero(hierarchy.find_failures(outputs)).tolist():
            reasons.setdefault(row, hierarchy.explain_failure(outputs[row]))
        if has_jacobian:
            outputs = hierarchy.attach_jacobians(differentiated, outputs)
        final: Array | slice = slice(None)
        if reasons and job.attempt <= self._settings.n_retries:
            again = sorted(reasons)[: int(min(self._spare / cost + 1e-9, len(reasons)))]
            if again:
                self._spare -= cost * len(again)
                self._queue.appendleft(replace(job[again], attempt=job.attempt + 1))
                final = np.delete(np.arange(len(rows)), again)
                for row in again:
                    del reasons[row]
        return Runs(
            job.key,
            rows[final],
            inputs[final],
            outputs[final],
            results.durations[final],
            np.full(len(rows), job.attempt)[final],
            {int(rows[row]): reason for row, reason in reasons.items()},
        )

    def _check_failures(self, runs: Runs, cause: BaseException | None) -> None:
        """Stop on a failure, or on too many of them."""
        level = runs.key.level
        self._n_runs[level] += len(runs.rows)
        self._n_failures[level] += len(runs.failures)
        if not runs.failures:
            return
        row = min(runs.failures)
        point = runs.inputs[np.flatnonzero(runs.rows == row)[0]]
        message = describe_failure(self._hierarchy, level, point, runs.failures[row])
        if (
            isinstance(cause, (IndexError, TypeError))
            and not self._hierarchy.models[level].is_discipline
        ):
            message += " A function gets one array, with a row for each point."
        if self._settings.on_failure == "raise":
            msg = (
                f"{message} Fix the model, try such runs again with n_retries=1, or "
                'leave them out with on_failure="skip". If a run fails because the part '
                'does, give on_failure="exceed".'
            )
            raise ModelFailureError(msg) from cause
        name = self._hierarchy.names[level]
        if self.needs_every_level or level == len(self._hierarchy) - 1:
            check_failure_rate(
                name, self._n_failures[level], self._n_runs[level], message
            )
