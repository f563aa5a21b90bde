"""Where an output is in the files of a run, and how it is read."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution.command._tables import ReadError, read_columns, read_number

STDOUT, STDERR = "stdout.log", "stderr.log"

_MATCHES = {"first": 0, "last": -1, "all": slice(None)}
_TYPES = {"match": (str, int), "column": (str, int), "axis": (str, int), "row": (int,)}


@dataclass(frozen=True)
class Reader:
    """The keys of an output, which :class:`.Command` describes."""

    file: str = STDOUT
    after: str | None = None
    pattern: str | None = None
    match: str | int | None = None
    column: str | int | None = None
    row: int | None = None
    json: str | None = None
    axis: str | int | None = None

    @staticmethod
    def create(name: str, keys: str | Mapping[str, Any]) -> Reader:
        """Return the reader of an output, from its keys or its pattern alone."""
        try:
            return Reader(**_check_keys(keys))
        except (ValueError, re.error) as error:
            msg = f'The output "{name}" cannot be read. {str(error).rstrip(".")}.'
            raise ValueError(msg) from None

    def __post_init__(self) -> None:
        has_column, has_json = self.column is not None, self.json is not None
        for is_wrong, msg in (
            (
                has_json and (has_column or self.pattern is not None),
                'Give "json" without "pattern" or "column".',
            ),
            (
                self.match is not None and (self.pattern is None or has_column),
                '"match" goes with a "pattern" that has no "column".',
            ),
            (
                self.row is not None and (not has_column or self.axis is not None),
                '"row" goes with a "column" that has no "axis".',
            ),
            (
                self.axis is not None and not (has_column or has_json),
                '"axis" goes with "column" or "json".',
            ),
            (
                Path(self.file).is_absolute() or ".." in Path(self.file).parts,
                f'Its file "{self.file}" must be in the folder of the run.',
            ),
        ):
            if is_wrong:
                raise ValueError(msg)
        if isinstance(self.match, str) and self.match not in _MATCHES:
            raise ValueError(describe_unknown("match", self.match, _MATCHES))
        re.compile(self.after or "")
        pattern = re.compile(self.pattern or "")
        groups = [*pattern.groupindex, *range(pattern.groups)]
        for column in self._columns if self.pattern is not None and has_column else ():
            if column not in groups:
                msg = f"Its pattern has no group {column!r}; they are {groups}."
                raise ValueError(msg)

    @property
    def _columns(self) -> list[Any]:
        return [key for key in (self.axis, self.column, self.json) if key is not None]

    def read(self, folder: Path) -> list[Array]:
        """Return the values, after their abscissas if the output is a curve."""
        try:
            text = (folder / self.file).read_text("utf-8-sig", "replace")
        except OSError as error:
            raise ReadError(str(error.strerror).lower()) from None
        if self.after is not None:
            text = text[_find_all(self.after, text)[-1].end() :]
        if self.json is not None:
            document = _load_json(text)
            arrays = [_look_up(document, str(key)) for key in self._columns]
        elif self.column is not None:
            rows = _pick(self._tabulate(text), self.row, "rows")
            arrays = [list(map(read_number, cells)) for cells in zip(*rows)]
        elif self.pattern is not None:
            which = _MATCHES.get(self.match, self.match)  # type: ignore[arg-type]
            matches = _find_all(self.pattern, text)
            matches = _pick(matches, -1 if which is None else which, "matches")
            arrays = [[read_number(x) for m in matches for x in m.groups() or [m[0]]]]
        else:
            arrays = [list(map(read_number, text.split()))]
        if not all(len(array) and np.isfinite(array).all() for array in arrays):
            msg = "it is empty or not finite"
            raise ReadError(msg)
        if len(arrays[0]) != len(arrays[-1]):
            msg = f"it has {len(arrays[-1])} values for {len(arrays[0])} abscissas"
            raise ReadError(msg)
        if self.axis is not None and (np.diff(arrays[0]) < 0).any():
            msg = f"its axis {self.axis!r} must not decrease"
            raise ReadError(msg)
        return [np.array(array) for array in arrays]

    def _tabulate(self, text: str) -> list[list[str]]:
        if self.pattern is None:
            return read_columns(text, self._columns)
        groups = [key if isinstance(key, str) else key + 1 for key in self._columns]
        return [[m[group] for group in groups] for m in _find_all(self.pattern, text)]


def _check_keys(keys: str | Mapping[str, Any]) -> Mapping[str, Any]:
    if isinstance(keys, str):
        return {"pattern": keys}
    if not isinstance(keys, Mapping):
        msg = f"Give a pattern, or keys such as file and pattern; got {keys!r}."
        raise ValueError(msg)
    known = [field.name for field in fields(Reader)]
    for key, value in keys.items():
        if key not in known:
            raise ValueError(describe_unknown("key", key, known))
        if type(value) not in (types := _TYPES.get(key, (str,))):
            kinds = " or ".join("a text" if t is str else "an integer" for t in types)
            msg = f'"{key}" must be {kinds}; got {value!r}.'
            raise ValueError(msg)
    return keys


def _find_all(pattern: str, text: str) -> list[re.Match[str]]:
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        msg = f"nothing matches '{pattern}'"
        raise ReadError(msg)
    return matches


def _pick(items: list[Any], index: Any, kind: str) -> list[Any]:
    """Return the item at an index, or else all of them."""
    if not isinstance(index, int):
        return items
    if not -len(items) <= index < len(items):
        msg = f"it has only {len(items)} {kind}, which are counted from 0"
        raise ReadError(msg)
    return [items[index]]


def _load_json(text: str) -> Any:
    """Return the last document that starts a line, as a log may surround it."""
    with suppress(ValueError):
        return json.loads(text)
    documents: list[Any] = []
    end = 0
    for start in re.finditer(r'^(\{\s*"|\[)', text, re.MULTILINE):
        if start.start() >= end:
            try:
                document, stop = json.JSONDecoder().raw_decode(text, start.start())
            except ValueError:
                # An earlier document must not pass for one that was cut short.
                if start[0] != "[":
                    documents.clear()
                continue
            if not text[stop:].partition("\n")[0].strip():
                documents.append(document)
                end = stop
    if not documents:
        msg = "it holds no whole JSON"
        raise ReadError(msg)
    return documents[-1]


def _look_up(document: Any, path: str) -> list[float]:
    """Return the numbers at a path of keys and indices, which dots join."""
    while path:
        is_key = isinstance(document, dict) and path in document
        key, _, path = (path, "", "") if is_key else path.partition(".")
        try:
            document = document[int(key) if isinstance(document, list) else key]
        except (LookupError, TypeError, ValueError):
            msg = f'its JSON has no "{key}"'
            raise ReadError(msg) from None
    cells = np.array(document, dtype=object).ravel()
    return [float(x) if isinstance(x, bool) else read_number(str(x)) for x in cells]
