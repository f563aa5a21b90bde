"""Where an output is in the files of a run, and how it is read."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator

from gemseo_mlmc._limits import MAX_OUTPUT_BYTES
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._validation import Expected, Schema, String
from gemseo_mlmc.execution.command._tables import ReadError, read_columns, read_number

STDOUT = "stdout.log"
STDERR = "stderr.log"

_MATCHES = {"first": 0, "last": -1, "all": slice(None)}
REDUCTIONS: dict[str, Any] = {
    **{"max": np.max, "min": np.min, "sum": np.sum, "mean": np.mean},
    **{"first": itemgetter(0), "last": itemgetter(-1)},
}
"""What makes a number of the values of an output, however many they are."""

_NameOrIndex = Annotated[str | int, Expected("a text or an integer")]


class OutputReader(Schema):
    """The keys of an output, which :class:`.Command` describes; a text is its pattern."""

    file: String = STDOUT
    after: String | None = None
    pattern: String | None = None
    match: _NameOrIndex | None = None
    column: _NameOrIndex | None = None
    row: Annotated[int, Expected("an integer")] | None = None
    json_path: String | None = Field(None, alias="json")
    axis: _NameOrIndex | None = None
    reduce: Annotated[
        list[Literal["max", "min", "sum", "mean", "first", "last"]] | None,
        Expected('a list, as ["max", "mean"]'),
    ] = None

    @model_validator(mode="before")
    @classmethod
    def _name_pattern(cls, keys: Any) -> Any:
        return {"pattern": keys} if isinstance(keys, str) else keys

    @model_validator(mode="after")
    def _check_combination(self) -> OutputReader:
        has_column = self.column is not None
        has_json = self.json_path is not None
        if has_json and (has_column or self.pattern is not None):
            raise ValueError('Give "json" without "pattern" or "column".')
        if self.match is not None and (self.pattern is None or has_column):
            raise ValueError('"match" goes with a "pattern" that has no "column".')
        if self.row is not None and (not has_column or self.axis is not None):
            raise ValueError('"row" goes with a "column" that has no "axis".')
        if self.axis is not None and not (has_column or has_json):
            raise ValueError('"axis" goes with "column" or "json".')
        if Path(self.file).is_absolute() or ".." in Path(self.file).parts:
            raise ValueError(
                f'Its file "{self.file}" must be in the folder of the run.'
            )
        if isinstance(self.match, str) and self.match not in _MATCHES:
            raise ValueError(describe_unknown("match", self.match, _MATCHES))
        try:
            re.compile(self.after or "")
            pattern = re.compile(self.pattern or "")
        except re.error as error:
            raise ValueError(f"Its pattern is not valid: {error}.") from None
        groups = [*pattern.groupindex, *range(pattern.groups)]
        for column in self._list_columns():
            if self.pattern is not None and column not in groups:
                raise ValueError(
                    f"Its pattern has no group {column!r}; they are {groups}."
                )
        return self

    def describe(self) -> dict[str, Any]:
        """Return the keys as a store hashes them; a newer key counts only if it is given."""
        return self.model_dump(
            by_alias=True, exclude=set() if self.reduce else {"reduce"}
        )

    def _list_columns(self) -> list[Any]:
        keys = self.axis, self.column, self.json_path
        return [key for key in keys if key is not None]

    def read(self, folder: Path, start: int = 0) -> list[Array]:
        """Return the values from a byte of the file on, after their abscissas if they have some."""
        path = folder / self.file
        try:
            if path.stat().st_size > MAX_OUTPUT_BYTES:
                msg = f"it is over the limit of {MAX_OUTPUT_BYTES // 10**6} MB"
                raise ReadError(msg)
            with path.open(encoding="utf-8-sig", errors="replace") as file:
                file.seek(start)
                text = file.read()
        except OSError as error:
            raise ReadError(str(error.strerror).lower()) from None
        if self.after is not None:
            text = text[_find_all(self.after, text)[-1].end() :]
        if self.json_path is not None:
            document = _load_json(text)
            arrays = [_look_up(document, str(key)) for key in self._list_columns()]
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
        if self.reduce:
            return [np.array([REDUCTIONS[name](arrays[-1]) for name in self.reduce])]
        return [np.array(array) for array in arrays]

    def _tabulate(self, text: str) -> list[list[str]]:
        if self.pattern is None:
            return read_columns(text, self._list_columns())
        groups = [
            key if isinstance(key, str) else key + 1 for key in self._list_columns()
        ]
        return [[m[group] for group in groups] for m in _find_all(self.pattern, text)]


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
