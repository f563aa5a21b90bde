"""Tasks as jobs: a run is submitted only if no job has it already."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

import numpy as np

from gemseo_mlmc._messages import LOGGER, describe_unknown
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.execution._models import Results, Task
from gemseo_mlmc.execution.command._recipe import fingerprint
from gemseo_mlmc.execution.slurm._job import RUNS, Job, is_suspect
from gemseo_mlmc.execution.slurm._queue import (
    Slurm,
    count_seconds,
    list_states,
    select_level,
)
from gemseo_mlmc.execution.slurm._work import create_work, read_lines

_POLL_PERIODS = 2.0, 60.0
"""The least and the most seconds between two calls of ``squeue``.

Results come through files, so the queue only tells of jobs that died. The period is a
fifth of the time since the study began, and files are read twenty times as often.
"""

_MAX_PACK = 10_000
_WAITING = re.compile("PENDING|HOLD|SUSPENDED|STOPPED|SPECIAL_EXIT")
_NORMAL_WAITS = "None", "Priority", "Resources"


@dataclass
class _Order:
    """A task, the names of its runs, and the job that has the first of them."""

    task: Task
    keys: list[str]
    job: Job
    index: int


class SlurmWorkers:
    """The jobs of a study, which are kept in a folder beside its store.

    Args:
        hierarchy: The levels.
        slurm: The queue.
        store: The store, whose lock keeps other studies out of that folder.
        timeout: The time limit of a run, in seconds.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        slurm: Slurm,
        store: Path | None,
        timeout: float | None,
    ) -> None:
        if store is None:
            msg = (
                'Slurm needs a store, as in store="study.db": jobs are kept beside it.'
            )
            raise ValueError(msg)
        for name in slurm.levels:
            if name not in hierarchy.names and not hierarchy.is_open:
                raise ValueError(describe_unknown("level", name, hierarchy.names))
        for program in ("sbatch", "squeue"):
            if shutil.which(program) is None:
                msg = f"Slurm's {program} is not on this machine's PATH: use a login node."
                raise ValueError(msg)
        self.capacity = slurm.jobs
        self._hierarchy = hierarchy
        self._slurm = slurm
        self._timeout = timeout
        self._folder = Path(f"{store.resolve()}.jobs")
        if not store.exists():
            # These are another study's, whose models may have changed since.
            for path in self._folder.glob(f"*/{RUNS}"):
                path.unlink()
        self._seen: set[str] = set()
        self._places: dict[str, tuple[Job, int]] = {}
        self._orders: dict[Any, _Order] = {}
        self._reported: list[tuple[Job, int]] = []
        self._waits = set(_NORMAL_WAITS)
        self._start = self._last_poll = monotonic()
        self._last_read = -np.inf

    def _list_keys(self, task: Task) -> Iterator[str]:
        """Yield a name for each run, which is the same in every process."""
        level = self._hierarchy.describe()[task.level] | {"readers": None}
        # The jobs that an earlier release has queued are named without these.
        level = {k: v for k, v in level.items() if k not in ("content", "values")}
        fixed = {name: value.tolist() for name, value in task.fixed.items()}
        start = fingerprint([level, task.origin, fixed, task.differentiated])
        for row, point in zip(task.rows, task.inputs):
            yield fingerprint([start, int(row), point.tolist()])

    def _get_reading(self, level: int) -> str:
        readers = self._hierarchy.describe()[level].get("readers")
        return fingerprint([readers, self._hierarchy.models[level].output_names])

    def _register(self, job: Job) -> None:
        self._seen.add(job.folder.name)
        self._places.update({key: (job, k) for k, key in enumerate(job.keys)})

    def _catch_up(self) -> None:
        """Mark the failures that are now stored; when idle, find the jobs of earlier calls."""
        while self._reported:
            job, index = self._reported.pop()
            job.forget(index)
        if not self._orders and self._folder.exists():
            for name in sorted({p.name for p in self._folder.iterdir()} - self._seen):
                if (self._folder / name / RUNS).exists():
                    self._register(Job(self._folder / name))

    def _find(self, key: str, reading: str) -> tuple[Job, int] | None:
        """Return the job that has or will have the outcome of a run, and its place there."""
        if key not in self._places:
            return None
        job, index = self._places[key]
        if index >= len(job.lines):
            job.refresh()
        if index >= len(job.lines):
            return None if job.is_over else (job, index)
        # For outputs that have changed since, a new job reads the run's folder again.
        is_stale = job.reading != reading or job.is_forgotten(index)
        return None if is_stale else (job, index)

    def count_runs(self, task: Task, pace: float | None, share: float) -> int:
        """Return how many of the first runs of a task go in one job.

        Args:
            task: The runs that are waiting.
            pace: The seconds that a run takes, if known.
            share: Its cost over that of the costliest level.
        """
        self._catch_up()
        reading = self._get_reading(task.level)
        places = (self._find(key, reading) for key in self._list_keys(task))
        if first := next(places):
            return 1 + len(list(takewhile(lambda p: p and p[0] is first[0], places)))
        # A job that is no longer than one costly run does not delay the round.
        size = 1 / share
        if pace is not None:
            slurm = select_level(self._slurm, self._hierarchy.names[task.level])
            size = min(size, -(-len(task.inputs) // self.capacity))
            size = max(size, slurm.pack_time / pace)
            size = min(size, count_seconds(slurm.time) / 2 / pace)
        more = islice(places, max(int(min(size, _MAX_PACK) + 1e-9) - 1, 0))
        return 1 + len(list(takewhile(lambda place: place is None, more)))

    def submit(self, ticket: Any, task: Task) -> None:
        """Submit the first runs of a task, unless a job has them."""
        keys = list(self._list_keys(task))
        reading = self._get_reading(task.level)
        if new := list(takewhile(lambda key: not self._find(key, reading), keys)):
            hierarchy = self._hierarchy
            level, model = hierarchy.levels[task.level], hierarchy.models[task.level]
            part = replace(task, inputs=task.inputs[: len(new)])
            work = create_work(level, model, part, self._timeout)
            folder = self._folder / f"{len(self._seen) + 1:07d}-{uuid4().hex[:8]}"
            slurm = select_level(self._slurm, hierarchy.names[task.level])
            self._register(Job.submit(folder, slurm, new, reading, work))
        self._orders[ticket] = _Order(task, keys, *self._places[keys[0]])

    def collect(self, block: bool) -> list[tuple[Any, Results]]:
        """Return the runs that have ended; if blocking, wait a moment for one."""
        self._catch_up()
        period = float(np.clip((monotonic() - self._start) / 5, *_POLL_PERIODS))
        delay = self._last_read + period / 20 - monotonic()
        if not self._orders or (delay > 0 and not block):
            return []
        sleep(max(delay, 0))
        self._last_read = monotonic()
        jobs = {order.job for order in self._orders.values()}
        if monotonic() > self._last_poll + period:
            self._poll(jobs)
        for job in jobs:
            job.refresh()
        ended = []
        for ticket, order in list(self._orders.items()):
            if not self._find(order.keys[0], self._get_reading(order.task.level)):
                self.submit(ticket, order.task)
            elif order.index < len(order.job.lines):
                ended.append((ticket, self._read(order)))
                del self._orders[ticket]
        return ended

    def _poll(self, jobs: set[Job]) -> None:
        queues = {name: list_states(name) for name in {job.cluster for job in jobs}}
        self._last_poll = monotonic()
        for job in jobs:
            if (states := queues[job.cluster]) is None:
                continue
            state, reason = states.get(job.name, ("", ""))
            if _WAITING.search(state) and reason not in self._waits:
                self._waits.add(reason)
                LOGGER.warning("The Slurm job %s is waiting: %s.", job.number, reason)
            job.note_state(state)

    def _read(self, order: _Order) -> Results:
        """Return the first outcomes of a task: one failure, or else all the successes."""
        job = order.job
        index = order.index
        lines = [job.lines[index]]
        if is_suspect(lines[0]):
            self._reported.append((job, index))
        else:
            rest = zip(order.keys[1:], job.keys[index + 1 :], job.lines[index + 1 :])
            for ours, theirs, line in rest:
                if ours != theirs or is_suspect(line):
                    break
                lines.append(line)
        return read_lines(self._hierarchy.models[order.task.level], lines)

    def close(self) -> None:
        """Leave the jobs under way to a later call."""
        self._catch_up()
        jobs = {order.job for order in self._orders.values()}
        if numbers := sorted(job.number for job in jobs if not job.is_over):
            LOGGER.warning(
                "Slurm goes on with the jobs under way, and the same call picks them up. "
                "To end them: scancel %s",
                " ".join(numbers),
            )
        self._orders.clear()
