"""Where tasks run: in this process, or on the user's executor or Dask cluster."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent import futures
from typing import Any, Protocol
from uuid import uuid4

from gemseo_mlmc._messages import LOGGER
from gemseo_mlmc.execution._copies import dump_model, load_model
from gemseo_mlmc.execution._models import Model, Results, Task
from gemseo_mlmc.execution._processes import ProcessWorkers

_RESIDENT = threading.local()
"""The models of each worker thread: no two threads share a discipline."""

_MAX_RESIDENT = 128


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

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        self._ended: list[tuple[Any, Results]] = []

    def submit(self, ticket: Any, task: Task) -> None:
        self._ended.append((ticket, self._models[task.level].run(task)))

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        ended, self._ended = self._ended, []
        return ended

    def close(self) -> None:
        self._ended = []


def _run_remotely(
    token: str, task: Task, payload: bytes | Model | None, timeout: float | None
) -> Results | None:
    """Run a task on a worker, or return ``None`` to ask for its model."""
    models = _RESIDENT.__dict__
    if token not in models:
        if payload is None:
            return None
        if len(models) >= _MAX_RESIDENT:
            del models[next(iter(models))]
        models[token] = load_model(payload)
    model = models[token]
    if timeout is None:
        return model.run(task)

    outcome: futures.Future[Results] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(model.run(task))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if futures.wait([outcome], timeout * len(task.inputs)).done:
        return outcome.result()
    # A thread cannot be killed: it keeps this copy of the model, and we take another.
    del models[token]
    return Results.lose(task, f"it took more than {timeout} s", timeout)


def count_workers(executor: Any) -> int:
    """Return how many tasks an executor or a Dask client runs at once."""
    if hasattr(executor, "nthreads"):
        return max(sum(executor.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", 8))


class ExecutorWorkers:
    """The workers of an executor or of a Dask client, which stays the user's."""

    def __init__(self, models: Sequence[Model], executor: Any, timeout: float | None):
        self._models = models
        self._source = executor
        self._timeout = timeout
        is_dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_dask else executor
        self._token = uuid4().hex
        self._payloads: dict[int, bytes | Model] = {}
        self._running: dict[futures.Future[Any], tuple[Any, Task]] = {}
        self._relief: ProcessWorkers | None = None
        self.capacity = count_workers(executor)

    def submit(self, ticket: Any, task: Task, with_model: bool = False) -> None:
        if self._relief is not None:
            self._relief.submit(ticket, task)
            return
        if task.level not in self._payloads:
            model = self._models[task.level]
            is_local = isinstance(self._executor, futures.ThreadPoolExecutor)
            self._payloads[task.level] = model if is_local else dump_model(model)
        payload = self._payloads[task.level] if with_model else None
        token = f"{self._token}/{task.level}"
        try:
            future = self._executor.submit(
                _run_remotely, token, task, payload, self._timeout
            )
        except futures.BrokenExecutor:
            self._relieve(ticket, task)
        else:
            self._running[future] = ticket, task

    def _relieve(self, ticket: Any, task: Task) -> None:
        """Go on without an executor that a crash has broken for good."""
        if self._relief is None:
            LOGGER.warning("A crash broke the executor: local processes take over.")
            self._relief = ProcessWorkers(self._models, self.capacity, self._timeout)
        self._relief.submit(ticket, task)

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        ended = [] if self._relief is None else self._relief.collect(block)
        done, _ = futures.wait(self._running, float(block), futures.FIRST_COMPLETED)
        if block and not done and self._relief is None:
            # A cluster's workers may join at any time.
            self.capacity = max(self.capacity, count_workers(self._source))
        for future in done:
            ticket, task = self._running.pop(future)
            error = future.exception()
            if isinstance(error, futures.BrokenExecutor):
                self._relieve(ticket, task)
            elif type(error).__name__ == "KilledWorker":
                ended.append((ticket, Results.lose(task, "it killed its Dask workers")))
            elif future.result() is None:
                self.submit(ticket, task, with_model=True)
            else:
                ended.append((ticket, future.result()))
        return ended

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        self._running.clear()
        if self._relief is not None:
            self._relief.close()
