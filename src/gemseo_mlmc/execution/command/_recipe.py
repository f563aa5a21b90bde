"""What makes a run of a program: its commands, its templates and its files."""

from __future__ import annotations

import json
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from time import time
from typing import Any, TypeAlias

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc.execution.command._templates import Delimiters, Text, split_command

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Commands: TypeAlias = str | Sequence[str | Sequence[str]]

SCRIPTS = ".py", ".sh", ".bash", ".pl", ".tcl", ".awk", ".m", ".jl", ".r", ".rb", ".js"
"""The suffixes of the arguments whose content is hashed; another file may be a log."""

COPY_AGE = 10.0
"""A copy is dated this many seconds back, so that a file which a solver writes stands out."""


def fingerprint(value: Any) -> str:
    """Return a short hash of a value that JSON can write."""
    text = json.dumps(value, sort_keys=True, default=str)
    return sha256(text.encode()).hexdigest()[:16]


def _hash_file(path: Path) -> str:
    content = sha256()
    # A program may be one that can be run but not read.
    with suppress(PermissionError), path.open("rb") as file:
        while block := file.read(2**20):
            content.update(block)
    return content.hexdigest()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(64)
def _hash_program(path: Path, stamp: tuple[int, int]) -> str:
    return _hash_file(path)


def _locate(paths: Paths, directory: Path, kind: str) -> list[tuple[Path, Path]]:
    """Return the name of each path in the folder of a run, and its source."""
    if isinstance(paths, (str, os.PathLike)):
        paths = [paths]
    is_named = isinstance(paths, Mapping)
    pairs = paths.items() if isinstance(paths, Mapping) else [(p, p) for p in paths]
    located: dict[Path, Path] = {}
    for name, path in pairs:
        source = Path(os.path.abspath(directory / path))
        target = Path(name if is_named else source.name)
        if not (source.is_file() if kind == "template" else source.exists()):
            msg = f'The {kind} "{source}" does not exist.'
            raise ValueError(msg)
        if target.is_absolute() or ".." in target.parts or target in located:
            msg = (
                f'The {kind} "{path}" needs a name of its own inside the folder of a run; '
                f'got "{target}".'
            )
            raise ValueError(msg)
        located[target] = source
    return list(located.items())


class Recipe:
    """The arguments of :class:`.Command` that decide what a run computes.

    Templates are read once. Files may be large, so they are copied from where they lie,
    and must stay as they were.
    """

    def __init__(
        self,
        command: Commands,
        templates: Paths,
        files: Paths,
        delimiters: Delimiters,
        environment: Mapping[str, Any],
        directory: Path,
        folder: Path,
    ) -> None:
        is_list = isinstance(command, (list, tuple)) and command
        commands: Any = command if is_list else [command]
        self.commands = [split_command(one, delimiters) for one in commands]
        self.environment = {key: str(value) for key, value in environment.items()}
        self.files: dict[Path, Path] = {}
        self._folders: list[Path] = []
        for target, source in _locate(files, directory, "file"):
            if folder.is_relative_to(source):
                msg = f'The folder "{source}" cannot be copied: it holds the runs.'
                raise ValueError(msg)
            self._add(target, source)
        self._templates: dict[Path, tuple[Text, int]] = {}
        self.digests: dict[str, str] = {}
        """The SHA-256 of each template and file, by name."""
        for target, source in _locate(templates, directory, "template"):
            # In a folder that is copied, a template takes the place of its own copy.
            copies = (name for name, path in self.files.items() if path == source)
            if not isinstance(templates, Mapping):
                target = next(copies, target)
            self.files.pop(target, None)
            content = source.read_bytes().decode(errors="surrogateescape")
            self.digests[source.name] = _hash_file(source)
            text = Text(content, delimiters, f'the template "{source.name}"')
            self._templates[target] = text, source.stat().st_mode & 0o777 | 0o200
        self._programs: dict[str, Path] = {}
        """The programs that are named by a path from the directory."""
        for program, *_ in self.commands:
            path = Path(program.source)
            is_copied = path in self.files or path in self._templates
            is_path = os.path.dirname(program.source) and not path.is_absolute()
            if is_path and not is_copied and (directory / path).is_file():
                self._programs[program.source] = directory / path
        sources = {
            **self._programs,
            **{k.as_posix(): v for k, v in self.files.items()},
        }
        for texts in self.commands:
            for position, path in enumerate(Path(text.source) for text in texts):
                is_code = not position or path.suffix.lower() in SCRIPTS
                if is_code and path.is_absolute() and os.path.isfile(path):
                    sources[str(path)] = path
        self._seen = {
            path: (_stamp(path), _hash_file(path)) for path in sources.values()
        }
        self.digests |= {name: self._seen[path][1] for name, path in sources.items()}
        self.line = "; ".join(
            shlex.join(x.source for x in one) for one in self.commands
        )
        self.parts = {
            "command": fingerprint([[x.source for x in one] for one in self.commands]),
            "environment": fingerprint(self.environment),
            "pair of delimiters": fingerprint(delimiters),
            **{f'file "{k}"': self._seen[path][1][:16] for k, path in sources.items()},
            **{
                f'template "{name.as_posix()}"': fingerprint(text.source)
                for name, (text, _) in self._templates.items()
            },
        }
        """A hash of each part, under the name that messages give it."""
        search = self.environment.get("PATH")
        names = [texts[0].source for texts in self.commands]
        found = [shutil.which(k, path=search) for k in names if not os.path.dirname(k)]
        hashes = [
            _hash_program(Path(path), _stamp(Path(path))) for path in found if path
        ]
        self.program = fingerprint(hashes) if hashes else ""
        """A hash of the programs that are found on this machine's ``PATH``, if any are."""

    def _add(self, target: Path, source: Path) -> None:
        if not source.is_dir():
            self.files[target] = source
            return
        self._folders.append(target)
        for child in sorted(source.iterdir()):
            if child.name != "__pycache__":
                self._add(target / child.name, child)

    @property
    def texts(self) -> list[Text]:
        """The templates, and the arguments of the commands."""
        arguments = [argument for command in self.commands for argument in command]
        return [*(text for text, _ in self._templates.values()), *arguments]

    def prepare(self, folder: Path, values: Mapping[str, Any]) -> list[list[str]]:
        """Write the files of a run, and return the arguments of its commands."""
        for name in (
            *self._folders,
            *(k.parent for k in (*self.files, *self._templates)),
        ):
            if name.parts:
                (folder / name).mkdir(parents=True, exist_ok=True)
        self._check_sources()
        for name, source in self.files.items():
            shutil.copy(source, folder / name)
            os.utime(folder / name, (time() - COPY_AGE,) * 2)
        for name, (text, mode) in self._templates.items():
            content = _fill(text, values).encode(errors="surrogateescape")
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode)
        commands = [[_fill(text, values) for text in one] for one in self.commands]
        return [[str(self._programs.get(x, x)), *rest] for x, *rest in commands]

    def _check_sources(self) -> None:
        for path, (stamp, content) in self._seen.items():
            if not path.exists() or (
                _stamp(path) != stamp and _hash_file(path) != content
            ):
                msg = (
                    f'The file "{path}" has changed since the study began, so new runs '
                    "would not go with the old ones. Put it back, or start a new study."
                )
                raise OutputError(msg)


def _fill(text: Text, values: Mapping[str, Any]) -> str:
    try:
        return text.fill(values)
    except Exception as error:
        # A square root of a negative value fails at this point alone.
        kind = (
            ValueError
            if isinstance(error, (ArithmeticError, ValueError))
            else OutputError
        )
        msg = f"The values cannot be filled in {text.label}: {error}."
        raise kind(msg) from None
