"""The discipline, and the folders of its runs."""

from __future__ import annotations

import json
import math
import os
import re
import shlex
import shutil
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import count, takewhile
from numbers import Real
from pathlib import Path
from subprocess import TimeoutExpired
from time import perf_counter
from typing import Any

import numpy as np
from gemseo.core.discipline import Discipline

from gemseo_mlmc._errors import RunError
from gemseo_mlmc.execution._programs import read_tail, run_program
from gemseo_mlmc.execution.command._readers import STDERR, STDOUT, Reader
from gemseo_mlmc.execution.command._recipe import (
    Commands,
    PathLike,
    Paths,
    Recipe,
    fingerprint,
)
from gemseo_mlmc.execution.command._tables import ReadError
from gemseo_mlmc.functionals._curves import Curve

_INPUTS = ".inputs.json"
_FINISHED = ".finished"
"""The file that holds the duration of a run whose commands have all succeeded."""


class Command(Discipline):
    """A program that reads and writes files, with a folder for each run.

    Its inputs are the names in its templates and commands. A run that has a folder
    already is read from it, and not made again. See :doc:`/solvers`.

    Args:
        command: The command, or a list of commands that follow one another. Each is a
            text or a list of arguments, may hold names to fill in, and runs with no shell.
        outputs: For each output, a pattern on the standard output, or a dictionary of
            the keys ``file``, ``after``, ``pattern``, ``match``, ``column``, ``row``,
            ``json`` and ``axis``.
        templates: The files that Jinja2 fills in. Each keeps its base name, unless they
            are given as a dictionary from their names in a run to their paths.
        files: The files and folders that are copied as they are, in the same way.
        parameters: The values of the names that the study does not give.
        timeout: The seconds after which a run is killed, and has failed.
        delimiters: What encloses a name.
        environment: Variables to add to the environment of the commands.
        directory: Where relative paths start.
        folder: Where the runs are kept. Levels may share it.
        keep: Whether to keep the folders of the runs that succeed.
        name: The name of the discipline; by default, that of its last program.
    """

    default_grammar_type = Discipline.GrammarType.SIMPLE
    # An input may be a number, an array or the label of a category.
    validate_input_data = False
    takes_labels = True

    last_folder: Path | None
    """The folder of the last run."""

    last_duration: float
    """The seconds that the last run took, even if it was only read again since."""

    def __init__(
        self,
        command: Commands,
        outputs: Mapping[str, str | Mapping[str, Any]],
        templates: Paths = (),
        files: Paths = (),
        parameters: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        delimiters: Sequence[str] = ("{{", "}}"),
        environment: Mapping[str, Any] | None = None,
        directory: PathLike = ".",
        folder: PathLike = "runs",
        keep: bool = True,
        name: str = "",
    ) -> None:
        _check_arguments(outputs, timeout, delimiters)
        directory = Path(os.path.abspath(directory))
        root = Path(os.path.abspath(directory / folder))
        marks = delimiters[0], delimiters[1]
        self._recipe = recipe = Recipe(
            command, templates, files, marks, environment or {}, directory, root
        )
        super().__init__(name or Path(recipe.commands[-1][0].source).name)
        self.cache = None
        self._readers = {key: Reader.create(key, one) for key, one in outputs.items()}
        self._unread = f".unread-{self._describe(dict.fromkeys(outputs))['readers']}"
        """The file that marks a folder in which these outputs could not be read."""
        stem = re.sub(r"[^\w-]+", "_", self.name)[:40]
        self._folder = root / f"{stem}-{fingerprint(recipe.parts)[:10]}"
        self._timeout, self._keep, self._may_run = timeout, keep, True
        self._names = sorted({name for text in recipe.texts for name in text.names})
        if both := sorted(set(self._names) & set(outputs)):
            msg = f'"{both[0]}" is both an output and a name to fill in: rename one.'
            raise ValueError(msg)
        self.io.input_grammar.update_from_names(self._names)
        self.io.output_grammar.update_from_names(list(outputs))
        defaults = {"pi": math.pi, **(parameters or {})}
        self.io.input_grammar.defaults = {
            key: value for key, value in defaults.items() if key in self._names
        }
        self.last_folder, self.last_duration = None, 0.0

    def _describe(self, axes: Mapping[str, Any]) -> dict[str, Any]:
        """Return hashes of what decides a run, and of how some outputs are read.

        Args:
            axes: For each of these outputs, its axis or ``None``.
        """
        readers = [(k, asdict(self._readers[k]), _to_plain(v)) for k, v in axes.items()]
        return {"recipe": dict(self._recipe.parts), "readers": fingerprint(readers)}

    def _locate_name(self, name: str) -> str:
        """Return the template or the command that has a name."""
        return next(text.label for text in self._recipe.texts if name in text.names)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Have a point fail, rather than run, if no folder gives its outputs."""
        self._may_run = False
        try:
            yield
        finally:
            self._may_run = True

    def _run(self, input_data: Mapping[str, Any]) -> dict[str, Any]:
        values = {name: _to_plain(input_data[name]) for name in self._names}
        # Each attempt has its own folder, so that no two processes ever write in one.
        stem = fingerprint(values)
        attempts = (self._folder / f"{stem}-{number}" for number in count(1))
        tried = list(takewhile(Path.exists, attempts))
        self.last_folder = None
        for folder in reversed(tried):
            if duration := _read_duration(folder):
                self.last_folder, self.last_duration = folder, duration
                # New patterns may be at fault. If these have failed here before, the run is.
                if not (self._may_run and (folder / self._unread).exists()):
                    return self._read(folder)
                break
        if not self._may_run:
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
        if not self._keep:
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _launch(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Run the commands in a new folder."""
        start, timeout = perf_counter(), self._timeout
        (folder / _INPUTS).write_text(json.dumps(values, default=str))
        commands = self._recipe.prepare(folder, values)
        with (folder / STDOUT).open("ab") as out, (folder / STDERR).open("ab") as err:
            for arguments in commands:
                left = timeout and start + timeout - perf_counter()
                try:
                    code = run_program(
                        arguments, folder, self._recipe.environment, (out, err), left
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
        self.last_duration = perf_counter() - start
        (folder / _FINISHED).write_text(f"{self.last_duration!r}\n")

    def _read(self, folder: Path) -> dict[str, Any]:
        outputs: dict[str, Any] = {}
        for name, reader in self._readers.items():
            try:
                *axis, values = reader.read(folder)
                outputs[name] = Curve(axis[0], values) if axis else values
            except (ReadError, ValueError) as error:
                if self._may_run:
                    (folder / self._unread).touch()
                cause = f'the output "{name}" cannot be read in {reader.file}: {error}'
                raise _fail(folder, cause.rstrip(".")) from None
        return outputs


def _check_arguments(outputs: Any, timeout: Any, delimiters: Any) -> None:
    if not (isinstance(outputs, Mapping) and outputs):
        msg = (
            "outputs must say where each output is, as "
            f'{{"stress": {{"file": "job.out", "pattern": ...}}}}; got {outputs!r}.'
        )
        raise ValueError(msg)
    if not (
        timeout is None or (isinstance(timeout, Real) and 0 < float(timeout) < 1e9)
    ):
        msg = f"timeout must be a positive number of seconds; got {timeout!r}."
        raise ValueError(msg)
    if not (
        isinstance(delimiters, (list, tuple))
        and len(delimiters) == 2
        and all(isinstance(mark, str) and mark for mark in delimiters)
    ):
        msg = f'delimiters must be two texts, such as ["<<", ">>"]; got {delimiters!r}.'
        raise ValueError(msg)


def _to_plain(value: Any) -> Any:
    """Return an array as a list, or as its one item; NumPy would round what it prints."""
    if isinstance(value, (np.ndarray, np.generic)):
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
