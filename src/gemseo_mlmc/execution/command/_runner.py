"""The folders of a program's runs. No GEMSEO here, so that a job starts at once."""

from __future__ import annotations

import json
import re
import shlex
import shutil
import signal
from collections.abc import Mapping
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from subprocess import TimeoutExpired
from time import perf_counter
from typing import Any

import numpy as np

from gemseo_mlmc._errors import OutputError, RunError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._programs import read_tail, run_program, start_guard
from gemseo_mlmc.execution.command._readers import STDERR, STDOUT, OutputReader
from gemseo_mlmc.execution.command._recipe import COPY_AGE, Recipe, fingerprint
from gemseo_mlmc.execution.command._tables import ReadError

_INPUTS = ".inputs.json"
_PROGRAM = ".program"
_FINISHED = ".finished"
"""The file that holds the duration of a run whose commands have all succeeded."""

Readings = dict[str, list[Array]]
"""The values of each output, after their abscissas if it is a curve."""


class Runner:
    """Makes the runs of a :class:`.Command`, or finds them in its folder."""

    def __init__(
        self,
        recipe: Recipe,
        readers: Mapping[str, OutputReader],
        folder: Path,
        name: str,
        timeout: float | None,
        keep: bool,
    ) -> None:
        self.recipe = recipe
        self._readers = readers
        self.timeout = timeout
        self.keep = keep
        self.names = sorted({name for text in recipe.texts for name in text.names})
        stem = re.sub(r"[^\w-]+", "_", name)[:40]
        self._folder = folder / f"{stem}-{fingerprint(recipe.parts)[:10]}"
        self._unread = f".unread-{self.describe(dict.fromkeys(readers))['readers']}"
        """The file that marks a folder in which these outputs could not be read."""
        self.may_run = True
        """Whether to run a point that has no finished run; if not, that point is a failure."""
        self.last_folder: Path | None = None
        self.last_duration = 0.0

    def describe(self, axes: Mapping[str, Array | None]) -> dict[str, Any]:
        """Return hashes of what decides a run, and of how some outputs are read.

        Args:
            axes: For each of these outputs, its axis if it has one.
        """
        readers = [
            (name, self._readers[name].describe(), _to_plain(axis))
            for name, axis in axes.items()
        ]
        return {"recipe": dict(self.recipe.parts), "readers": fingerprint(readers)}

    def run(self, inputs: Mapping[str, Any]) -> Readings:
        """Return the outputs at a point."""
        values = {
            name: _to_plain(inputs[name]) for name in self.names if name in inputs
        }
        # Each attempt has its own folder, so that no two processes ever write in one.
        stem = fingerprint(values)
        attempts = (self._folder / f"{stem}-{number}" for number in count(1))
        tried = list(takewhile(Path.exists, attempts))
        self.last_folder = None
        for folder in reversed(tried):
            if self.may_run and self._has_other_program(folder):
                continue
            if duration := _read_duration(folder):
                self.last_folder = folder
                self.last_duration = duration
                # A folder is read again, unless these very readers have failed in it.
                if not (self.may_run and (folder / self._unread).exists()):
                    return self._read(folder)
                break
        if not self.may_run:
            msg = f'no finished run is in "{self._folder / stem}-1"'
            raise RunError(msg)
        self._folder.mkdir(parents=True, exist_ok=True)
        for number in count(len(tried) + 1):
            self.last_folder = folder = self._folder / f"{stem}-{number}"
            with suppress(FileExistsError):
                folder.mkdir()
                break
        self._launch(folder, values)
        outputs = self._read(folder)
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _has_other_program(self, folder: Path) -> bool:
        path = folder / _PROGRAM
        ours = self.recipe.program
        return bool(ours) and path.exists() and path.read_text() not in ("", ours)

    def _launch(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Run the commands in a new folder."""
        start = perf_counter()
        timeout = self.timeout
        (folder / _INPUTS).write_text(json.dumps(values, default=str))
        (folder / _PROGRAM).write_text(self.recipe.program)
        commands = self.recipe.prepare(folder, values)
        environment = self.recipe.environment
        with (
            (folder / STDOUT).open("ab") as out,
            (folder / STDERR).open("ab") as err,
            start_guard() as guard,
        ):
            for arguments in commands:
                left = timeout and start + timeout - perf_counter()
                try:
                    code = run_program(
                        arguments, folder, environment, (out, err), left, guard
                    )
                except TimeoutExpired:
                    cause = f"was killed at the time limit of {timeout:g} s"
                except OSError as error:
                    cause = f"could not be started ({error.strerror})"
                else:
                    cause = _describe_exit(code)
                if cause:
                    raise _fail(
                        folder, f"the command `{shlex.join(arguments)}` {cause}"
                    )
            # A kill between the last exit and this mark is the only one that loses a run.
            self.last_duration = perf_counter() - start
            (folder / _FINISHED).write_text(f"{self.last_duration!r}\n")

    def _count_stale(self, folder: Path, name: str) -> int:
        """Return how many first bytes of a file were copied with the case, and are no result."""
        source = self.recipe.files.get(Path(name))
        path = folder / name
        if source is None or not path.is_file():
            return 0
        if path.stat().st_mtime < (folder / _INPUTS).stat().st_mtime - COPY_AGE / 2:
            msg = "it was copied with the case, and the commands have not written it"
            raise ReadError(msg)
        old = source.read_bytes()
        with path.open("rb") as file:
            is_appended = file.read(len(old)) == old and bool(file.read(1))
        return len(old) if is_appended else 0

    def _read(self, folder: Path) -> Readings:
        outputs: Readings = {}
        for name, reader in self._readers.items():
            try:
                outputs[name] = reader.read(
                    folder, self._count_stale(folder, reader.file)
                )
            except ReadError as error:
                if self.may_run:
                    (folder / self._unread).touch()
                cause = f'the output "{name}" cannot be read in {reader.file}: {error}'
                raise _fail(folder, cause) from None
        return outputs


def _to_plain(value: Any) -> Any:
    """Return an array as a list, or as its one item; NumPy would round what it prints."""
    if isinstance(value, (np.ndarray, np.generic)):
        if np.iscomplexobj(value) and value.imag.any():
            msg = "A command takes real numbers, so it has no complex step: use finite differences."
            raise OutputError(msg)
        value = value.real if np.iscomplexobj(value) else value
        return value.item() if value.size == 1 else value.tolist()
    return value


def _read_duration(folder: Path) -> float:
    """Return the seconds that a run took, or zero unless it has finished."""
    try:
        return float((folder / _FINISHED).read_text())
    except (OSError, ValueError):
        return 0.0


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"ended with the exit code {code}" if code else ""


def _fail(folder: Path, cause: str) -> RunError:
    tails = read_tail(folder / STDOUT) + read_tail(folder / STDERR)
    return RunError(f'{cause}.{tails}\n  Its folder is "{folder}"')
