"""Cutting requests into tasks, and sorting out what comes back."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import locate
from gemseo_mlmc.evaluation._errors import ModelFailureError
from gemseo_mlmc.evaluation._executors import ExecutorWorkers, SerialWorker, Workers
from gemseo_mlmc.evaluation._hierarchy import Hierarchy
from gemseo_mlmc.evaluation._models import Results, Task
from gemseo_mlmc.evaluation._processes import ProcessWorkers
from gemseo_mlmc.evaluation._runs import Request, Runs

_MAX_TASK_VALUES = 2**22
_HOPELESS_COUNT = 20
_HOPELESS_RATE = 0.9


@dataclass(frozen=True)
class _Job:
    """Rows of a request that remain to be run."""

    request: Request
    rows: Array
    attempt: int = 1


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

    def __init__(self, hierarchy: Hierarchy, settings: Any) -> None:
        for name, level in zip(hierarchy.names, hierarchy.levels):
            if level.model is None:
                msg = f'The level "{name}" has no model: only a Study can do without.'
                raise ValueError(msg)
        self._hierarchy = hierarchy
        self._settings = settings
        self._workers: Workers
        models, timeout = hierarchy.models, settings.timeout
        if settings.executor is not None:
            self._workers = ExecutorWorkers(models, settings.executor, timeout)
        elif settings.n_processes > 1 or timeout:
            self._workers = ProcessWorkers(models, settings.n_processes, timeout)
        else:
            self._workers = SerialWorker(models)
        # The work that a kill can lose, against the overhead of a task.
        self._time_slice = 0.01 if settings.store else 0.1
        self._paces: dict[int, float] = {}
        self._n_runs: Counter[int] = Counter()
        self._n_failures: Counter[int] = Counter()
        self._queue: deque[_Job] = deque()
        self._spare = 0.0

    def close(self) -> None:
        """Stop the workers."""
        self._workers.close()

    def run(
        self,
        work: Sequence[tuple[Request, Array]],
        record: Callable[[Runs], None],
        costs: Array,
        spare: float = np.inf,
        fixed: Mapping[str, Array] | None = None,
    ) -> None:
        """Make runs.

        Args:
            work: Requests, each with the rows to run.
            record: What to call with runs as soon as they finish.
            costs: The costs of the levels.
            spare: The budget that retries may take.
            fixed: The values of inputs that are not uncertain.
        """
        self._spare = spare
        self._queue = self._order(work, costs)
        running: dict[int, _Job] = {}
        tickets = count()
        failure: ModelFailureError | None = None
        # After a failure, the runs under way are still waited for and recorded.
        while running or (self._queue and not failure):
            while self._queue and not failure and len(running) < self._workers.capacity:
                job = self._cut()
                request = job.request
                inputs = request.stream.get_rows(request.stop).values[job.rows]
                ticket = next(tickets)
                running[ticket] = job
                task = Task(
                    request.level,
                    inputs,
                    self._time_slice,
                    fixed or {},
                    request.differentiated,
                )
                self._workers.submit(ticket, task)
            for ticket, results in self._workers.collect():
                try:
                    self._receive(running.pop(ticket), results, record, costs)
                except ModelFailureError as error:
                    failure = failure or error
        if failure:
            raise failure

    def _order(
        self, work: Sequence[tuple[Request, Array]], costs: Array
    ) -> deque[_Job]:
        """Put first one run of each untried level, then the longest runs."""
        trials, jobs = {}, []
        for request, rows in sorted(work, key=lambda pair: -costs[pair[0].level]):
            if request.level not in self._paces and request.level not in trials:
                trials[request.level], rows = _Job(request, rows[:1]), rows[1:]
            if len(rows):
                jobs.append(_Job(request, rows))
        return deque([*reversed(trials.values()), *jobs])

    def _cut(self) -> _Job:
        """Take from the queue about one time slice of runs."""
        job = self._queue.popleft()
        level = job.request.level
        size = -(-len(job.rows) // self._workers.capacity)
        if not self._hierarchy.models[level].takes_batches:
            fitting = int(self._time_slice / self._paces.get(level, np.inf))
            size = 1 if self._settings.timeout else min(size, fitting)
        size = max(
            min(size, _MAX_TASK_VALUES // max(self._hierarchy.output_size, 1)), 1
        )
        if size < len(job.rows):
            self._queue.appendleft(replace(job, rows=job.rows[size:]))
        return replace(job, rows=job.rows[:size])

    def _receive(
        self, job: _Job, results: Results, record: Callable[[Runs], None], costs: Array
    ) -> None:
        level, n_done = job.request.level, len(results.durations)
        is_interrupted = isinstance(results.cause, KeyboardInterrupt)
        if n_done:
            if n_done < len(job.rows):
                self._queue.appendleft(replace(job, rows=job.rows[n_done:]))
            if results.sizes:
                reporter = f'the level "{self._hierarchy.names[level]}"'
                self._hierarchy.check_sizes(results.sizes, reporter)
            self._paces[level] = max(float(results.durations.mean()), 1e-9)
            runs = self._sort_out(job, results, costs[level] * job.request.weight)
            if len(runs.rows):
                record(runs)
            if not is_interrupted:
                self._judge(runs, results.cause)
        elif not is_interrupted:
            # The batch failed as a whole: halve it until the culprits stand alone.
            halves = np.array_split(job.rows, 2)[::-1]
            self._queue.extendleft(replace(job, rows=rows) for rows in halves)
        if is_interrupted:
            raise KeyboardInterrupt

    def _sort_out(self, job: _Job, results: Results, cost: float) -> Runs:
        """Return the runs that are final, and queue the failures to try again."""
        rows, outputs = job.rows[: len(results.durations)], results.outputs
        reasons = dict(results.failures)
        for row in np.flatnonzero(~np.isfinite(outputs).all(1)).tolist():
            kind = "NaN" if np.isnan(outputs[row]).any() else "infinite"
            reasons.setdefault(row, f"an output is {kind}")
        final: Array | slice = slice(None)
        if reasons and job.attempt <= self._settings.n_retries:
            again = sorted(reasons)[: int(min(self._spare / cost + 1e-9, len(reasons)))]
            if again:
                self._spare -= cost * len(again)
                self._queue.appendleft(_Job(job.request, rows[again], job.attempt + 1))
                final = np.delete(np.arange(len(rows)), again)
                for row in again:
                    del reasons[row]
        return Runs(
            job.request.key,
            rows[final],
            job.request.stream.get_rows(job.request.stop).values[rows[final]],
            outputs[final],
            results.durations[final],
            np.full(len(rows), job.attempt)[final],
            {int(rows[row]): reason for row, reason in reasons.items()},
        )

    def _judge(self, runs: Runs, cause: BaseException | None) -> None:
        """Stop on a failure, or on too many of them."""
        level = runs.key[1]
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
                'leave them out with on_failure="skip".'
            )
            raise ModelFailureError(msg) from cause
        name = self._hierarchy.names[level]
        check_failure_rate(name, self._n_failures[level], self._n_runs[level], message)
