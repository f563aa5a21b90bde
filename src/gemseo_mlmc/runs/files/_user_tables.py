"""Reading users' tables of runs."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs.files._cells import Labels, read_labels
from gemseo_mlmc.runs.files._files import read_rows
from gemseo_mlmc.runs.files._layout import create_frame
from gemseo_mlmc.runs.files._names import COMMENT, Headers, find_unit, tidy
from gemseo_mlmc.runs.files._numbers import (
    CENSORED,
    CellError,
    find_decimal_marks,
    read_column,
    to_number,
)
from gemseo_mlmc.runs.files._summaries import SUMMARY, find_summaries, list_suspects

PARAMETER_PREFIX = "parameters/"
"""The prefix of a column of metadata whose name is also an input's or an output's."""

EXPORT_NOTES = ("id", "level", "level_name", "origin", "status")
"""The columns of an export that come before the inputs and the outputs."""

_MAX_NAMED_ROWS = 20


def _spell(unit: str) -> str:
    """Return a unit without the marks that differ between writers, as in m^2 and m2."""
    return re.sub(r"[\s^*.\u00b7\u00b0]|deg(?=[CF])", "", normalize("NFKC", unit))


def name_rows(labels: Sequence[Hashable]) -> str:
    """Return rows as a message names them."""
    shown = ", ".join(map(str, labels[:_MAX_NAMED_ROWS]))
    n_more = len(labels) - _MAX_NAMED_ROWS
    if n_more > 0:
        shown += f" and {n_more} more"
    return f"rows {shown}" if len(labels) > 1 else f"row {shown}"


def _list_titles(data: pd.DataFrame) -> list[str]:
    """Return the first text of each row, which may be in the index."""
    columns = [
        data.index,
        *(data.iloc[:, k] for k, x in enumerate(data.dtypes) if x.kind == "O"),
    ]
    texts = [column.tolist() for column in columns if column.dtype.kind == "O"]
    return [
        next((x.strip() for x in row if isinstance(x, str) and x.strip()), "")
        for row in zip(*texts)
    ]


def _list_headers(columns: pd.Index) -> list[str | tuple[str, int]]:
    if columns.nlevels != 3:
        return [tidy(column) for column in columns]
    taken = {name for group, name, _ in columns if group != "parameters"}
    headers: list[str | tuple[str, int]] = []
    for group, name, component in columns:
        prefix = PARAMETER_PREFIX if group == "parameters" and name in taken else ""
        headers.append((prefix + tidy(name), int(component)))
    return headers


class UserTable:
    """A DataFrame, a GEMSEO dataset or a file, with a name for messages.

    A column is found whatever its letter case, its spaces and the unit after it.

    Args:
        data: The table, or the path of a text, JSON or Excel file.
        label: What to call it.
        expected: Names of its columns, by which the header of a file is found.
        categories: The labels of the columns that hold some.

    Attributes:
        warnings: What the user should know of the rows that are left out or kept.
    """

    def __init__(
        self,
        data: Any,
        label: str,
        expected: Sequence[str] = (),
        categories: Labels | None = None,
    ) -> None:
        self._categories = categories or {}
        words = {
            tidy(x).lower() for labels in self._categories.values() for x in labels
        }
        self._expected = [str(name) for name in expected]
        self._separator: str | None = None
        self.warnings: list[str] = []
        left_out: list[Any] = []
        if isinstance(data, (str, PathLike)):
            path = Path(data).expanduser()
            label = f'{label} (file "{path}")'
            rows, self._separator = read_rows(path, label, self._expected)
            data, left_out = create_frame(
                rows, self._separator, label, self._expected, words
            )
        if not isinstance(data, pd.DataFrame):
            msg = (
                f"The {label} must be a pandas DataFrame, a GEMSEO dataset, or the path "
                f"of a CSV, TSV or Excel file; got a {type(data).__name__}."
            )
            raise TypeError(msg)
        self.label = label
        self._labels: list[Hashable] = list(data.index)
        titles = [
            "" if x.lower() in words else x for x in _list_titles(pd.DataFrame(data))
        ]
        if any(
            name is not None and name not in data.columns for name in data.index.names
        ):
            data = data.reset_index() if data.columns.nlevels == 1 else data
        self._frame = pd.DataFrame(
            data.to_numpy(dtype=object)
            if data.dtypes.nunique() > 1
            else data.to_numpy()
        )
        self._columns = data.columns
        self._headers = Headers(_list_headers(data.columns), self._expected)
        left_out += self._drop_summaries(titles)
        if left_out:
            self.warnings.append(
                f"Left out of the {label}, as comments, totals or headers rather than "
                f"runs: {name_rows(left_out)}."
            )

    def _drop_summaries(self, titles: list[str]) -> list[Hashable]:
        """Remove the rows whose values sum up others, and return their labels."""
        blocks = []
        names = self._expected if list_suspects(titles) else ()
        for name in names:
            # An id is text, and any other fault is reported when the column is asked for.
            with suppress(ValueError):
                blocks.append(self.get_numbers(name))
        rows = find_summaries(np.hstack(blocks), titles) if blocks else []
        marked = [
            k for k, x in enumerate(titles) if COMMENT.match(x) or SUMMARY.fullmatch(x)
        ]
        marked = [
            k
            for k in np.setdiff1d(marked, rows).astype(int)
            if to_number(titles[k]) is None
        ]
        # Where many rows have such labels, they name load cases or number the runs.
        if 0 < len(marked) < len(titles) / 2:
            self.warnings.append(
                f"In the {self.label}, a label such as {titles[marked[0]]!r} does not keep "
                f"a record from being a run: {name_rows([self._labels[k] for k in marked])}. "
                "Delete any that is not one."
            )
        dropped = [self._labels[row] for row in rows]
        if rows:
            self._frame = self._frame.drop(index=rows).reset_index(drop=True)
            self._labels = [x for k, x in enumerate(self._labels) if k not in rows]
        return dropped

    def list_outputs(self) -> list[str]:
        """Return the outputs, if the table tells them and the expected names are inputs.

        Those of an export follow its inputs, and those of a dataset have their group.
        """
        if self._columns.nlevels == 3:
            names = [name for group, name, _ in self._columns if group == "outputs"]
            return [] if "y" in names else sorted(set(names))
        columns = [tidy(x).removeprefix(PARAMETER_PREFIX) for x in self._columns]
        if tuple(columns[: len(EXPORT_NOTES)]) != EXPORT_NOTES:
            return []
        start = max(k for name in self._expected for k in self._find(name)) + 1
        names = [
            re.sub(r"\[\d+\]$", "", columns[k])
            for k in range(start, len(columns))
            if columns[k] and all(to_number(x) is not None for x in self._frame[k])
        ]
        # A function's outputs are sorted, so a column out of order after "y" was added.
        stop = names.index("y") if "y" in names else len(names)
        return sorted({*names[:stop], *(x for x in names[stop:] if x >= "y")})

    def is_written(self, row: int) -> bool:
        """Tell whether a row has any text, such as #N/A, in the expected columns."""
        cells = (
            self._frame[k][row]
            for x in self._expected
            if x in self
            for k in self._find(x)
        )
        return any(isinstance(cell, str) and cell.strip("- \t") for cell in cells)

    def __contains__(self, name: str) -> bool:
        return bool(self._headers.match(str(name)))

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def headers(self) -> list[str]:
        """The names of the columns that have one."""
        return [name for name in self._headers.exact if name]

    def has_note(self, name: str) -> bool:
        """Tell whether a column has this name, no unit, and is not an expected one."""
        found = self._headers.match(name, with_unit=False)
        return bool(found) and not any(
            found.keys() & self._headers.match(other) for other in self._expected
        )

    def get_row_label(self, row: int) -> Hashable:
        """Return what the user calls a row."""
        return self._labels[row]

    def _find(self, name: str) -> list[int]:
        found = self._headers.match(str(name))
        if not found:
            hint = ""
            columns = list(self._headers.exact)
            if self._separator is None and any(x in "".join(columns) for x in ";\t"):
                hint = " It seems to have been read with the wrong separator."
            msg = (
                f'The {self.label} has no column "{name}"; '
                f"its columns are {quote(x[:60] for x in columns[:40])}.{hint}"
            )
            raise ValueError(msg)
        components, positions = zip(*sorted(x for xs in found.values() for x in xs))
        if components == tuple(range(len(components))):
            rivals = [
                other
                for other in self._expected
                if other != str(name) and self._headers.match(other) == found
            ]
            if not rivals:
                return list(positions)
            problem = f"could be that of {quote(rivals)} too. Rename it"
        elif len(found) > 1:
            problem = f"is ambiguous: it could be any of {quote(found)}. Rename one"
        else:
            problem = (
                "is repeated or lacks a component: it has the components "
                f"{list(components)}"
            )
        msg = f'In the {self.label}, the column "{name}" {problem}.'
        raise ValueError(msg)

    def check_units(self, units: Mapping[str, str]) -> None:
        """Refuse a header whose unit is not the one that a variable is said to have."""
        for name in units.keys() & self._expected:
            for header in self._headers.match(name):
                unit = find_unit(header, name)
                if unit and _spell(unit) != _spell(units[name]):
                    msg = (
                        f'The column "{header}" of the {self.label} is not in "{units[name]}", '
                        f'the unit given for "{name}". Nothing is converted: make them agree.'
                    )
                    raise ValueError(msg)

    def get_bounded(self, name: str) -> tuple[Array, Array]:
        """Return a column that may hold "<7" or ">1100", and -1 or 1 where it does."""
        position = self._find(name)[0]
        cells = self._frame[position]
        marks = [CENSORED.match(x) if isinstance(x, str) else None for x in cells]
        if any(marks):
            bare = [x[mark.end() :] if mark else x for x, mark in zip(cells, marks)]
            self._frame[position] = pd.Series(bare, cells.index, object)
        sides = [(1 if mark[1] in ">\u2265" else -1) if mark else 0 for mark in marks]
        return self.get_numbers(name), np.array(sides)

    def get_text(self, name: str) -> list[str]:
        """Return a column as text, empty where it is blank."""
        cells = self._frame[self._find(name)[0]]
        return ["" if pd.isna(cell) else tidy(cell) for cell in cells]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        positions = [k for x in self._expected if x in self for k in self._find(x)]
        cells = self._frame[positions or self._frame.columns].to_numpy().ravel("F")
        marks = find_decimal_marks(cells[:: len(cells) // 20000 + 1])
        # Semicolons come from the countries where 1.234 is a whole number.
        return marks or (set() if self._separator == ";" else {"."})

    def _read_text(self, cells: pd.Series) -> Array:
        if self._separator is not None:
            return read_column(cells.tolist(), self._decimal_marks)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            text = cell.strip() if isinstance(cell, str) else cell
            try:
                values[row] = np.nan if pd.isna(text) or text == "" else float(text)
            except (TypeError, ValueError):
                raise CellError(row, False) from None
        return values

    def _describe(self, name: str, cell: object, error: CellError) -> str:
        start = f'The column "{name}" of the {self.label} holds'
        place = f"{cell!r} in row {self._labels[error.row]}"
        if str(cell).startswith("="):
            return (
                f"{start} a formula with no computed value: {place}. Open the file in a "
                "spreadsheet and save it, which computes its formulas."
            )
        if error.is_ambiguous:
            return (
                f"{start} {place}, which is ambiguous: its mark may be a decimal one or "
                "separate thousands. Save the file with no thousands separator and "
                "another digit, or read it with pandas.read_csv(decimal=, thousands=)."
            )
        advice = (
            "; if they have commas, give the path of the file, or read it with "
            'decimal="," or thousands=","'
            if self._separator is None
            else ", or be blank for a failed run or a missing value"
        )
        return f"{start} text: {place}. It must hold numbers{advice}."

    def get_numbers(self, name: str) -> Array:
        """Return a variable, one column a component, with NaN where it is blank."""
        columns = []
        for position in self._find(name):
            cells = self._frame[position]
            # A GEMSEO dataset holds numbers alone, and so the index.
            if name in self._categories and (
                self._columns.nlevels == 1 or cells.dtype == object
            ):
                place = f'the column "{name}" of the {self.label}'
                labels = self._categories[name]
                columns.append(read_labels(cells.tolist(), self._labels, labels, place))
                continue
            try:
                columns.append(
                    cells.to_numpy(dtype=float)
                    if cells.dtype.kind in "biuf"
                    else self._read_text(cells)
                )
            except CellError as error:
                msg = self._describe(name, cells[error.row], error)
                raise ValueError(msg) from None
        return np.column_stack(columns)

    def get_variables(self, names: Sequence[str]) -> tuple[Array, dict[str, int]]:
        """Return variables side by side, and their sizes."""
        blocks = {name: self.get_numbers(name) for name in names}
        sizes = {name: block.shape[1] for name, block in blocks.items()}
        return np.hstack(list(blocks.values())), sizes
