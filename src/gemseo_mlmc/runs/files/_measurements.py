"""Reading measurements, from an array, a table or a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs.files._numbers import is_number
from gemseo_mlmc.runs.files._user_tables import UserTable, name_rows


def _to_frame(values: Any, headers: Sequence[str], label: str) -> pd.DataFrame:
    if isinstance(values, pd.Series):
        return values.rename_axis([None] * values.index.nlevels).to_frame(headers[0])
    # A masked value is a missing one.
    cells = np.ma.filled(np.ma.array(values, dtype=object, ndmin=1), np.nan)
    cells = cells[:, None] if cells.ndim == 1 else cells
    if cells.ndim != 2 or cells.shape[1] != len(headers):
        msg = (
            f"The {label} has the shape {cells.shape}. It needs a row for each specimen, "
            f"and {len(headers)} column(s): inputs measured together go under a tuple of "
            "their names."
        )
        raise ValueError(msg)
    return pd.DataFrame(cells, columns=headers)


def _open_lone_column(source: Any, label: str) -> tuple[UserTable, list[str]] | None:
    """Return a table and its header, whatever that is, if it has a single column."""
    if isinstance(source, pd.DataFrame):
        return (
            (UserTable(source.set_axis(["0"], axis=1), label), ["0"])
            if source.shape[1] == 1
            else None
        )
    headers = UserTable(source, label).headers
    if len(headers) != 1:
        return None
    # A file with no header has its columns by position.
    headers = ["0"] if is_number(headers[0]) else headers
    return UserTable(source, label, headers), headers


def read_measurements(
    source: Any, names: Sequence[str], columns: str | Sequence[str] | None
) -> Array:
    """Return measurements, a column an input, without the rows that lack one.

    Args:
        source: An array, a Series, a table or the path of a file.
        names: The inputs.
        columns: Their headers, if those are not their names.
    """
    label = f"table of measurements of {quote(names)}"
    given = names if columns is None else np.atleast_1d(columns)
    headers = list(map(str, given))
    if len(headers) != len(names) or not all(map(str.strip, headers)):
        msg = f"The {label} needs a column for each input; got {quote(headers)}."
        raise ValueError(msg)
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if not isinstance(source, (str, PathLike, pd.DataFrame)):
        source = _to_frame(source, headers, label)
    table = UserTable(source, label, headers)
    if columns is None and len(names) == 1 and names[0] not in table:
        table, headers = _open_lone_column(source, label) or (table, headers)
    values, sizes = table.get_variables(headers)
    if values.shape[1] != len(names):
        msg = f"The {table.label} needs one column for each input; it has {sizes}."
        raise ValueError(msg)
    is_blank = np.asarray(np.isnan(values).any(1))
    # Columns of a sheet often have different lengths.
    end = np.flatnonzero(~np.isnan(values).all(1)).max(initial=0)
    if gaps := [
        table.get_row_label(row) for row in np.flatnonzero(is_blank[: end + 1])
    ]:
        table.warnings.append(
            f"Left out of the {table.label}, for want of a number: {name_rows(gaps)}."
        )
    for message in table.warnings:
        warn(message)
    return values[~is_blank]
