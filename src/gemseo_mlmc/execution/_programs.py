"""Starting a program, and ending it with all that it has started."""

from __future__ import annotations

import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic, sleep
from typing import IO
from uuid import uuid4

import psutil

from gemseo_mlmc._messages import LOGGER

_MARK = "GEMSEO_MLMC_RUN"
"""The environment variable by which a program's orphans are known as its own."""

_PROGRAMS: dict[int, str] = {}
"""The owner of each program that this process is running, by process id."""

_THREAD = threading.local()

_PATIENCE = 60.0
_TAIL_SIZE = 1500
_TAIL_LINES = 10


def _get_mark(process: psutil.Process) -> str | None:
    try:
        return process.environ().get(_MARK)
    except (psutil.Error, OSError):
        return None


def kill_tree(pid: int) -> None:
    """Kill a process and its descendants, and the orphans of the programs among them."""
    try:
        root = psutil.Process(pid)
        members = [*root.children(recursive=True), root]
    except psutil.Error:
        return
    marks = set(map(_get_mark, members)) - {None, os.environ.get(_MARK)}
    if marks:
        members[:0] = [p for p in psutil.process_iter() if _get_mark(p) in marks]
    for member in members:
        with suppress(psutil.Error, OSError):
            # A group holds the children that were born since the list was made.
            is_other = sys.platform != "win32" and member.pid != os.getpgrp()
            if is_other and os.getpgid(member.pid) == member.pid:
                os.killpg(member.pid, signal.SIGKILL)
            member.kill()


def set_owner(owner: str) -> None:
    """Set the owner of the programs that this thread starts from now on."""
    _THREAD.owner = owner


def kill_programs(owner: str) -> None:
    """Kill the programs whose owner has this prefix; their threads cannot be interrupted."""
    for pid, name in _PROGRAMS.copy().items():
        if name.startswith(owner):
            kill_tree(pid)


@contextmanager
def start_guard() -> Iterator[Callable[[int], object]]:
    """Yield a function that registers a process group, to be killed if this process dies.

    The guard is a process that waits for the end of a pipe, so even SIGKILL wakes it.
    """
    if sys.platform == "win32":
        yield lambda group: None
        return
    script = 'while read line; do group=$line; done; kill -s KILL -- "-${group:?}"'
    with subprocess.Popen(
        ["/bin/sh", "-c", script],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as guard:
        try:
            assert guard.stdin is not None
            write = guard.stdin.write
            yield lambda group: write(b"%d\n" % group)
        finally:
            guard.kill()


def _list_orphans(mark: str, earlier: set[int]) -> list[psutil.Process]:
    orphans = []
    for pid in set(psutil.pids()) - earlier:
        with suppress(psutil.Error):
            if _get_mark(process := psutil.Process(pid)) == mark:
                orphans.append(process)
    return orphans


def _wait_for_orphans(
    mark: str, earlier: set[int], deadline: float, must_end: bool
) -> None:
    """Wait for what a program has left running: a launcher may return before its solver."""
    start = monotonic()
    owner = getattr(_THREAD, "owner", "")
    is_told = False
    orphans = _list_orphans(mark, earlier)
    try:
        while orphans and monotonic() < deadline:
            _PROGRAMS.update({orphan.pid: owner for orphan in orphans})
            sleep(min(0.01 + (monotonic() - start) / 20, 2))
            for orphan in orphans:
                _PROGRAMS.pop(orphan.pid, None)
            if not is_told and monotonic() > start + _PATIENCE:
                is_told = True
                pids = [orphan.pid for orphan in orphans]
                LOGGER.warning(
                    "A run waits for the processes %s, which it has started.", pids
                )
            orphans = _list_orphans(mark, earlier)
    finally:
        for orphan in orphans:
            kill_tree(orphan.pid)
    if orphans and must_end:
        raise subprocess.TimeoutExpired(mark, deadline - start)


def run_program(
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    logs: Sequence[IO[bytes]],
    timeout: float | None,
    guard: Callable[[int], object],
) -> int:
    """Run a program with no shell, and return its exit code once all that it started has ended.

    Args:
        arguments: The program and its arguments.
        folder: Its working directory.
        environment: The variables to add to its environment.
        logs: The files of its standard output and error.
        timeout: The seconds after which it is killed, and ``TimeoutExpired`` is raised.
        guard: What :func:`start_guard` yields.
    """
    mark = uuid4().hex
    earlier = set(psutil.pids())
    deadline = monotonic() + (timeout or math.inf)
    process = subprocess.Popen(
        arguments,
        cwd=folder,
        env={**os.environ, **environment, "PWD": str(folder), _MARK: mark},
        stdin=subprocess.DEVNULL,
        stdout=logs[0],
        stderr=logs[1],
        start_new_session=True,
    )
    try:
        guard(process.pid)
        _PROGRAMS[process.pid] = getattr(_THREAD, "owner", "")
        code = process.wait(timeout)
        _wait_for_orphans(mark, earlier, monotonic() if code else deadline, code == 0)
        return code
    finally:
        _PROGRAMS.pop(process.pid, None)
        if process.returncode is None:
            kill_tree(process.pid)
            process.wait()


def read_tail(path: Path) -> str:
    """Return the last lines of a log, indented under its name; nothing if it is empty."""
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _TAIL_SIZE, 0))
            text = file.read(_TAIL_SIZE).decode(errors="replace")
    except OSError:
        return ""
    lines = [
        "".join(c if c.isprintable() else " " for c in line).rstrip()
        for line in text.splitlines()
        if line.strip()
    ]
    tail = "".join(f"\n    {line}" for line in lines[-_TAIL_LINES:])
    return tail and f"\n  {path.name} ends with:{tail}"
