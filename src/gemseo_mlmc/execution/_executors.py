"""Where tasks run: in this process, or on the user's executor or Dask cluster."""

from __future__ import annotations

import asyncio
import os
import threading
from collections import deque
from collections.abc import Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, Protocol
from uuid import uuid4

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._messages import LOGGER
from gemseo_mlmc.execution._copies import dump_model, load_model, seed_process
from gemseo_mlmc.execution._dask import count_tasks, find_client, list_threads
from gemseo_mlmc.execution._models import LevelModel, Results, Task
from gemseo_mlmc.execution._processes import ProcessWorkers
from gemseo_mlmc.execution._programs import kill_programs, set_owner
from gemseo_mlmc.execution.slurm._queue import Slurm

_RESIDENT = threading.local()
"""The models of each worker thread: no two threads share a discipline."""

_MAX_RESIDENT = 128

_MAX_LOSSES = 5
"""How often a task is sent again after Dask lost or cancelled it."""

_FETCH_TIME = 300.0
"""The seconds after which a result that Dask cannot deliver is lost."""

_RESIZE_PERIOD = 0.25


class Workers(Protocol):
    """Something that runs tasks."""

    capacity: int

    def submit(self, ticket: Any, task: Task) -> None:
        """Start a task."""

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        """Return the tasks that have ended; if blocking, wait a moment for one."""

    def close(self) -> None:
        """Drop the tasks under way."""


class SerialWorker:
    """The calling thread, with the user's own disciplines."""

    capacity = 1

    def __init__(self, models: Sequence[LevelModel]) -> None:
        self._models = models
        self._ended: list[tuple[Any, Results]] = []

    def submit(self, ticket: Any, task: Task) -> None:
        self._ended.append((ticket, self._models[task.level].run(task)))

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        ended = self._ended
        self._ended = []
        return ended

    def close(self) -> None:
        self._ended = []


def _run_remotely(
    token: str,
    task: Task,
    payload: bytes | LevelModel | None,
    timeout: float | None,
    parent: int,
) -> Results | None:
    """Run a task on a worker, or return ``None`` to ask for its model."""
    models = _RESIDENT.__dict__
    if token not in models:
        if payload is None:
            return None
        if len(models) >= _MAX_RESIDENT:
            del models[next(iter(models))]
        models[token] = load_model(payload)
        if os.getpid() != parent:
            seed_process()
    model = models[token]
    owner = f"{token}/{uuid4().hex}"
    if timeout is None:
        set_owner(owner)
        return model.run(task)

    outcome: futures.Future[Results] = futures.Future()

    def run() -> None:
        set_owner(owner)
        try:
            outcome.set_result(model.run(task))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if futures.wait([outcome], timeout * len(task.inputs)).done:
        return outcome.result()
    # A thread cannot be killed: it keeps this copy of the model, and we take another.
    del models[token]
    kill_programs(owner)
    return Results.lose(task, f"it took more than {timeout} s", timeout)


def count_workers(executor: Any) -> int:
    """Return how many tasks an executor, a Dask client or a queue runs at once."""
    if isinstance(executor, Slurm):
        return executor.jobs
    if find_client(executor) is not None:
        return max(sum(list_threads(executor)), 1)
    # The second name is mpi4py's.
    return int(
        getattr(executor, "_max_workers", 0) or getattr(executor, "num_workers", 8)
    )


@dataclass(frozen=True)
class _Submission:
    """A task, and what has happened to it."""

    ticket: Any
    task: Task
    with_model: bool = False
    n_losses: int = 0

    is_suspect: bool = False
    """Whether Dask has blamed it for the death of workers."""


class ExecutorWorkers:
    """The workers of an executor or of a Dask client, which stays the user's."""

    def __init__(
        self, models: Sequence[LevelModel], executor: Any, timeout: float | None
    ):
        self._models = models
        self._timeout = timeout
        self._executor = executor
        self._client = find_client(executor)
        self._is_dask = self._client is not None
        self._has_ended = threading.Event()
        self._token = uuid4().hex
        self._payloads: dict[int, bytes | LevelModel] = {}
        self._running: dict[Any, _Submission] = {}
        self._waiting: deque[_Submission] = deque()
        self._relief: ProcessWorkers | None = None
        self._durations: deque[float] = deque(maxlen=16)
        self._last_resize = -_RESIZE_PERIOD
        self.capacity = count_workers(executor)
        self._resize()

    def _resize(self) -> None:
        """Update the capacity of a Dask cluster, whose workers join and leave at any time."""
        if not self._is_dask or monotonic() < self._last_resize + _RESIZE_PERIOD:
            return
        duration = sum(self._durations) / max(len(self._durations), 1)
        # A batch is divided by the capacity, so extra tasks would only be smaller ones.
        has_batches = any(model.takes_batches for model in self._models)
        self.capacity = count_tasks(self._executor, 0 if has_batches else duration)
        self._last_resize = monotonic()

    def submit(self, ticket: Any, task: Task) -> None:
        self._waiting.append(_Submission(ticket, task))
        self._release()

    def _release(self) -> None:
        """Send the waiting tasks; one that may have killed a worker runs alone.

        When a worker dies, Dask blames all its tasks, even if its wall time or another task
        was the cause. So a run has failed only if it kills a worker while it runs alone.
        """
        while self._waiting:
            other = next(iter(self._running.values()), None)
            if other and (other.is_suspect or self._waiting[0].is_suspect):
                return
            self._send(self._waiting.popleft())

    def _send(self, job: _Submission) -> None:
        task = job.task
        if self._relief is not None:
            self._relief.submit(job.ticket, task)
            return
        if task.level not in self._payloads:
            model = self._models[task.level]
            is_local = isinstance(self._executor, futures.ThreadPoolExecutor)
            self._payloads[task.level] = model if is_local else dump_model(model)
        payload = self._payloads[task.level] if job.with_model else None
        token = f"{self._token}/{task.level}"
        options = {}
        if self._is_dask:
            # Dask would answer a task that it has seen with its former outcome.
            options = {**getattr(self._executor, "_kwargs", {}), "pure": False}
        try:
            future = (self._client or self._executor).submit(
                _run_remotely,
                token,
                task,
                payload,
                self._timeout,
                os.getpid(),
                **options,
            )
        except futures.BrokenExecutor:
            self._relieve(job)
        else:
            self._running[future] = job
            future.add_done_callback(lambda _: self._has_ended.set())

    def _relieve(self, job: _Submission) -> None:
        """Go on without an executor that a crash has broken for good."""
        if self._relief is None:
            LOGGER.warning("A crash broke the executor: local processes take over.")
            self._relief = ProcessWorkers(self._models, self.capacity, self._timeout)
        self._relief.submit(job.ticket, job.task)

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        ended = [] if self._relief is None else self._relief.collect(block)
        if block and self._running:
            self._has_ended.wait(_RESIZE_PERIOD)
        self._has_ended.clear()
        for future in [future for future in self._running if future.done()]:
            job = self._running.pop(future)
            results = self._read(future, job)
            if results is not None:
                ended.append((job.ticket, results))
        self._release()
        self._resize()
        return ended

    def _read(self, future: Any, job: _Submission) -> Results | None:
        """Return the outcome of a task, or have it sent again."""
        try:
            results = future.result(_FETCH_TIME)
        except futures.BrokenExecutor:
            self._relieve(job)
        except OutputError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            if type(error).__name__ != "KilledWorker":
                # A worker that leaves with a result gives one of several errors.
                if not self._is_dask or job.n_losses >= _MAX_LOSSES:
                    raise
                self._waiting.appendleft(replace(job, n_losses=job.n_losses + 1))
            elif job.is_suspect or len(job.task.inputs) > 1:
                return Results.lose(job.task, "it killed its Dask workers")
            else:
                self._waiting.appendleft(replace(job, with_model=True, is_suspect=True))
        else:
            if results is None:
                self._waiting.appendleft(replace(job, with_model=True))
            else:
                self._durations.append(float(results.durations.sum()))
            return results
        return None

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        kill_programs(self._token)
        if self._is_dask and self._running:
            # Dask cannot interrupt a task, and its cluster may be gone already.
            with suppress(Exception):
                self._client.run(kill_programs, self._token)
        self._running.clear()
        self._waiting.clear()
        if self._relief is not None:
            self._relief.close()
