"""Local worker processes, which can be replaced one at a time.

``concurrent.futures.ProcessPoolExecutor`` can neither stop one run that hangs nor tell
which run crashed it, and both must be charged to the right point.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.util import Finalize
from threading import Thread
from time import monotonic, sleep
from typing import Any

import psutil

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc.execution._copies import (
    create_worker_seed,
    dump_model,
    load_model,
    seed_process,
)
from gemseo_mlmc.execution._models import LevelModel, Results, Task
from gemseo_mlmc.execution._programs import kill_tree

_CHECK_PERIOD = 0.05
"""How often a silent worker is checked for a death or a time limit, in seconds."""

_MAX_HANDLES = 60
"""Windows waits on at most 63 handles at once."""


def _wait(connections: Sequence[Any], timeout: float) -> list[Any]:
    """Return the connections that can be read, waiting a moment if there is none."""
    if len(connections) <= _MAX_HANDLES:
        return wait(connections, timeout)
    starts = range(0, len(connections), _MAX_HANDLES)
    deadline = monotonic() + timeout
    while True:
        ready = [c for i in starts for c in wait(connections[i : i + _MAX_HANDLES], 0)]
        if ready or monotonic() >= deadline:
            return ready
        sleep(1e-3)


def _watch(parent: int) -> None:
    """End this worker once the study's process is gone."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            sleep(0.2)
    kill_tree(os.getpid())


def _serve(
    connection: Connection, parent: int, models: dict[int, LevelModel], seed: int
) -> None:
    # Ctrl-C is for the parent, which records what has finished and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=_watch, args=(parent,), daemon=True).start()
    seed_process(seed)
    for model in models.values():
        # A worker can be killed at any time: it must not be writing to the user's cache.
        model.uses_caches = False
    with suppress(EOFError, BrokenPipeError):
        while True:
            task, payload = connection.recv()
            try:
                if payload:
                    models[task.level] = load_model(payload)
                    # Loading may import a module that sets a seed.
                    seed_process(seed, len(models))
                connection.send(None)
                connection.send(models[task.level].run(task))
            except OutputError as error:
                connection.send(error)
            except Exception as error:
                connection.send(ValueError(f"A worker cannot load a level: {error!r}."))


class _Worker:
    """A process, and the task that it is on."""

    def __init__(self, models: Sequence[LevelModel]) -> None:
        # A fork inherits the models, even those that cannot be pickled.
        is_fork = multiprocessing.get_start_method() == "fork"
        inherited = dict(enumerate(models)) if is_fork else {}
        self.connection, remote = multiprocessing.Pipe()
        self.process = multiprocessing.Process(
            target=_serve, args=(remote, os.getpid(), inherited, create_worker_seed())
        )
        self.process.start()
        remote.close()
        self.levels = set(inherited)
        self.job: tuple[Any, Task] | None = None
        self.start: float | None = None
        self.has_started = False
        self.stop = Finalize(self, kill_tree, (self.process.pid,), exitpriority=10)


class ProcessWorkers:
    """A pool of local processes.

    Args:
        models: The models of the levels.
        capacity: The number of processes.
        timeout: The time limit of a run, in seconds.
    """

    def __init__(
        self, models: Sequence[LevelModel], capacity: int, timeout: float | None
    ):
        self.capacity = capacity
        self._models = models
        self._timeout = timeout
        self._workers: list[_Worker] = []
        self._last_check = 0.0

    def submit(self, ticket: Any, task: Task) -> None:
        """Start a task."""
        for worker in [w for w in self._workers if not (w.job or w.process.is_alive())]:
            self._remove(worker)
        if all(worker.job for worker in self._workers):
            self._workers.append(_Worker(self._models))
        worker = next(worker for worker in self._workers if worker.job is None)
        payload = (
            b"" if task.level in worker.levels else dump_model(self._models[task.level])
        )
        worker.levels.add(task.level)
        worker.job = (ticket, task)
        worker.start = None
        # If it has just died, collect() finds out.
        with suppress(OSError):
            worker.connection.send((task, payload))

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        """Return the tasks that have ended; if blocking, wait a moment for one."""
        busy = [worker for worker in self._workers if worker.job]
        ready = _wait(
            [worker.connection for worker in busy], _CHECK_PERIOD if block else 0
        )
        if monotonic() < self._last_check + _CHECK_PERIOD:
            busy = [worker for worker in busy if worker.connection in ready]
        else:
            self._last_check = monotonic()
        ended = []
        for worker in busy:
            assert worker.job is not None
            ticket, task = worker.job
            results = self._poll(worker, task)
            if results is not None:
                worker.job = None
                ended.append((ticket, results))
        return ended

    def _poll(self, worker: _Worker, task: Task) -> Results | None:
        is_alive = worker.process.is_alive()
        try:
            while worker.connection.poll():
                message = worker.connection.recv()
                if isinstance(message, Exception):
                    raise message
                if message is not None:
                    return message
                worker.start = monotonic()
                worker.has_started = True
        except (EOFError, OSError):
            is_alive = False
        elapsed = 0.0 if worker.start is None else monotonic() - worker.start
        is_late = self._timeout and elapsed > self._timeout * len(task.inputs)
        if is_alive and not is_late:
            return None
        self._remove(worker)
        if not worker.has_started:
            msg = (
                "A worker process died while starting. With the spawn start method, "
                'put the study under `if __name__ == "__main__":`.'
            )
            raise RuntimeError(msg)
        if is_alive:
            return Results.lose(task, f"it took more than {self._timeout} s", elapsed)
        reason = f"its process died with the exit code {worker.process.exitcode}"
        return Results.lose(task, reason, elapsed)

    def _remove(self, worker: _Worker) -> None:
        worker.stop()
        worker.process.join()
        worker.connection.close()
        self._workers.remove(worker)

    def close(self) -> None:
        """Stop the processes."""
        # They die together, rather than each while it is waited for.
        for worker in self._workers:
            worker.stop()
        for worker in list(self._workers):
            self._remove(worker)
