"""Reading users' tables of runs."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array


def _tidy(name: object) -> str:
    return str(name).strip().lstrip("\ufeff")


class Table:
    """A DataFrame or a GEMSEO dataset, with a name for messages.

    Args:
        data: The table.
        label: What to call it.
    """

    def __init__(self, data: Any, label: str, expected: Sequence[str] = ()) -> None:
        if not isinstance(data, pd.DataFrame):
            msg = (
                f"The {label} must be a pandas DataFrame or a GEMSEO dataset; "
                f"got a {type(data).__name__}."
            )
            raise TypeError(msg)
        self.label = label
        self._labels: list[Hashable] = list(data.index)
        if any(
            name is not None and name not in data.columns for name in data.index.names
        ):
            data = data.reset_index() if data.columns.nlevels == 1 else data
        self._frame = pd.DataFrame(
            data.to_numpy(dtype=object)
            if data.dtypes.nunique() > 1
            else data.to_numpy()
        )
        self._columns: dict[str, list[tuple[int, int]]] = {}
        for position, column in enumerate(data.columns):
            if isinstance(column, tuple) and len(column) == 3:
                name, component = _tidy(column[1]), int(column[2])
            elif match := re.fullmatch(r"(.+)\[(\d+)\]", _tidy(column)):
                name, component = match[1], int(match[2])
                self._columns.setdefault(match[0], []).append((0, position))
            else:
                name, component = _tidy(column), 0
            self._columns.setdefault(name, []).append((component, position))

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(self._frame)

    def get_row_label(self, row: int) -> Hashable:
        """Return what the user calls a row."""
        return self._labels[row]

    def _find(self, name: str) -> list[int]:
        if name not in self._columns:
            hint = ""
            if any(mark in column for column in self._columns for mark in ";\t"):
                hint = " It seems to have been read with the wrong separator."
            msg = (
                f'The {self.label} has no column "{name}"; '
                f"its columns are {quote(list(self._columns)[:40])}.{hint}"
            )
            raise ValueError(msg)
        components, positions = zip(*sorted(self._columns[name]))
        if components != tuple(range(len(components))):
            msg = (
                f'In the {self.label}, the column "{name}" is repeated or lacks a '
                f"component: it has the components {list(components)}."
            )
            raise ValueError(msg)
        return list(positions)

    def get_text(self, name: str) -> list[str]:
        """Return a column as text, empty where it is blank."""
        cells = self._frame[self._find(name)[0]]
        return ["" if pd.isna(cell) else str(cell).strip() for cell in cells]

    def get_numbers(self, name: str) -> Array:
        """Return a variable, one column a component, with NaN where it is blank."""
        columns = []
        for position in self._find(name):
            cells = self._frame[position]
            if cells.dtype.kind in "biuf":
                columns.append(cells.to_numpy(dtype=float))
                continue
            values = np.empty(len(cells))
            for row, cell in enumerate(cells):
                text = cell.strip() if isinstance(cell, str) else cell
                try:
                    values[row] = np.nan if pd.isna(text) or text == "" else float(text)
                except (TypeError, ValueError):
                    msg = (
                        f'The column "{name}" of the {self.label} holds text: {cell!r} '
                        f"in row {self._labels[row]}. It must hold numbers; if they "
                        'have commas, read the file with decimal="," or thousands=",".'
                    )
                    raise ValueError(msg) from None
            columns.append(values)
        return np.column_stack(columns)

    def get_variables(self, names: Sequence[str]) -> tuple[Array, dict[str, int]]:
        """Return variables side by side, and their sizes."""
        blocks = {name: self.get_numbers(name) for name in names}
        sizes = {name: block.shape[1] for name, block in blocks.items()}
        return np.hstack(list(blocks.values())), sizes
