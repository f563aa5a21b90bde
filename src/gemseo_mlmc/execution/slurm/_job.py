"""The folder of a job, through which a study and a compute node talk.

The study writes the job's runs before it submits it, the node appends a line for each
run that ends, and the study notes why the job ended. Any process can so take a job up.
"""

from __future__ import annotations

import json
import math
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any

import cloudpickle

from gemseo_mlmc.execution._programs import read_tail
from gemseo_mlmc.execution.slurm._node import RESULTS, WORK, Line, Work, serve
from gemseo_mlmc.execution.slurm._queue import Slurm, submit

RUNS = "runs.json"
_SCRIPT = "job.sh"
_NUMBER = "number"
_LOG = "slurm.log"
_END = "end.json"

_ENDS = {
    "CANCELLED": "was cancelled",
    "PREEMPTED": "was pre-empted",
    "TIMEOUT": "ran out of time",
    "DEADLINE": "missed its deadline",
    "OUT_OF_MEMORY": "ran out of memory",
    "NODE_FAIL": "lost its node",
    "BOOT_FAIL": "lost its node",
    "FAILED": "failed",
    "COMPLETED": "ended with no result",
    "": "left the queue with no result",
}
_LAST_WORDS = {
    "DUE TO TIME LIMIT": "TIMEOUT",
    "DUE TO PREEMPTION": "PREEMPTED",
    "DUE TO NODE FAILURE": "NODE_FAIL",
    "oom-kill": "OUT_OF_MEMORY",
    "oom_kill": "OUT_OF_MEMORY",
    "CANCELLED AT": "CANCELLED",
}
"""What Slurm writes in the log of a job that it ends, which it will soon forget."""

_FILE_LAG = 65.0
"""The seconds for which a network file system may hide what a node has written."""


def _lock(file: IO[Any]) -> None:
    """Wait for an exclusive lock on a file, if its file system has locks."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)


def _write(path: Path, value: Any) -> None:
    """Write a JSON file atomically."""
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(value))
    draft.replace(path)


def is_suspect(line: Line) -> bool:
    """Tell whether an outcome is a failure, or has outputs that are not finite."""
    outputs = line.get("outputs", [math.nan])
    return "readings" not in line and not math.isfinite(sum(outputs))


class Job:
    """A job, as its folder tells it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name = f"mlmc-{folder.name}"
        self.keys, self.reading = json.loads((folder / RUNS).read_text())
        """A hash of each of its runs, and a hash of the readers of their outputs."""
        self.lines: list[Line] = []
        """The outcomes of its first runs."""
        self.is_over = False
        self._offset = 0
        self._vanished: float | None = None
        with (folder / _NUMBER).open("a+") as receipt:
            # The sbatch of a study that was killed may still be at work.
            _lock(receipt)
            receipt.seek(0)
            self.number, _, self.cluster = receipt.read().strip().partition(";")

    @staticmethod
    def submit(
        folder: Path, slurm: Slurm, keys: Sequence[str], reading: str, work: Work
    ) -> Job:
        """Write a job down, then submit it."""
        folder.mkdir(parents=True)
        (folder / WORK).write_bytes(cloudpickle.dumps(work))
        # The node must find the modules that the levels come from.
        code = (
            f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
            f"from {serve.__module__} import serve; serve({str(folder)!r})"
        )
        start = shlex.join(["exec", sys.executable, "-c", code])
        lines = "#!/bin/bash", *slurm.directives, "set -e", *slurm.setup, start, ""
        (folder / _SCRIPT).write_text("\n".join(lines), "utf-8")
        _write(folder / RUNS, [keys, reading])
        job = Job(folder)
        with (folder / _NUMBER).open("w") as receipt:
            _lock(receipt)
            submit(slurm, job.name, folder / _SCRIPT, folder / _LOG, receipt)
        return Job(folder)

    def refresh(self) -> None:
        """Read the outcomes that have come since the last time."""
        if self.is_over:
            return
        with suppress(OSError, ValueError), (self.folder / RESULTS).open("rb") as file:
            file.seek(self._offset)
            while (line := file.readline()).endswith(b"\n"):
                self.lines.append(json.loads(line))
                self._offset += len(line)
        has_error = any("error" in line for line in self.lines[-1:])
        self.is_over = has_error or len(self.lines) == len(self.keys)
        if not self.is_over and (self.folder / _END).exists():
            self.lines += json.loads((self.folder / _END).read_text())
            self.is_over = True

    def note_state(self, state: str) -> None:
        """Take note of the job's state in the queue, which is empty if it is not there."""
        self.refresh()
        if self.is_over or state not in _ENDS:
            return
        tail = read_tail(self.folder / _LOG)
        has_started = (self.folder / _LOG).exists()
        if state in ("", "FAILED"):
            state = next((v for k, v in _LAST_WORDS.items() if k in tail), state)
        if state == "COMPLETED" or (has_started and not (state or tail)):
            self._vanished = self._vanished or monotonic()
            if monotonic() < self._vanished + _FILE_LAG:
                return
        # No run is to blame if the job was never submitted, or if others used up its time.
        is_unsubmitted = not (state or self.number or has_started)
        is_excused = is_unsubmitted or (state == "TIMEOUT" and self.lines)
        reason = (
            f"its Slurm job {self.number} {_ENDS[state]}.{tail}\n"
            f'  Its folder is "{self.folder}"'
        )
        failure = {"failure": reason, "duration": 0.0}
        _write(self.folder / _END, [] if is_excused else [failure])
        (self.folder / WORK).unlink(missing_ok=True)
        self.refresh()

    def forget(self, index: int) -> None:
        """Take note that a failure was reported, so that its run may be made again."""
        (self.folder / f"reported-{index}").touch()

    def is_forgotten(self, index: int) -> bool:
        """Tell whether a run's failure was reported."""
        return (
            is_suspect(self.lines[index])
            and (self.folder / f"reported-{index}").exists()
        )
