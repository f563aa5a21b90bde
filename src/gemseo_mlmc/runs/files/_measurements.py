"""Reading measurements, from an array, a table or a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs.files._fill_values import blank_fill_values
from gemseo_mlmc.runs.files._numbers import is_number
from gemseo_mlmc.runs.files._user_tables import UserTable, name_rows

_LEAST_RECORD = 20
_LEAST_KEPT = 5


class Measurements(NamedTuple):
    """Arrays with a row a specimen and a column an input."""

    values: Array

    sides: Array
    """-1 or 1 where the input is only known to be below or above the value, and else 0."""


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
    source: Any,
    names: Sequence[str],
    columns: str | Sequence[str] | None,
    units: Sequence[str] = (),
) -> Measurements:
    """Return measurements, without the rows that lack one.

    Args:
        source: An array, a Series, a table or the path of a file.
        names: The inputs.
        columns: Their headers, if those are not their names.
        units: Their units, which the headers must not contradict.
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
    table.check_units(dict(zip(headers, units)))
    sides = np.column_stack([table.get_bounded(header)[1] for header in headers])
    values, sizes = table.get_variables(headers)
    values = blank_fill_values(values, None)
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
    rows = _thin_record(values[~is_blank], label)
    return Measurements(values[~is_blank][rows], sides[~is_blank][rows])


def _thin_record(values: Array, label: str) -> slice:
    """Return the rows that are about independent, if neighbours are alike as in a record in time.

    With a correlation r between neighbours, one row in (1 + r) / (1 - r) is worth all of them.
    """
    count = len(values)
    if count < _LEAST_RECORD:
        return slice(None)
    correlations = [0.0]
    for column in values.T:
        steps = np.diff(column)
        is_sorted = min((steps > 0).sum(), (steps < 0).sum()) <= 0.1 * count
        if not is_sorted:
            ranks = rankdata(column) - (count + 1) / 2
            correlations.append(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    seen = max(correlations)
    if seen < 3 / count**0.5:
        return slice(None)
    # This corrects the bias of a sample autocorrelation (Kendall, 1954).
    r = min(seen + (1 + 3 * seen) / count, 1 - 1 / count)
    step = round((1 + r) / (1 - r))
    text = (
        f"Neighbouring rows of the {label} are alike (a correlation of {seen:.2f}), as in a "
        f"record in time: they are worth about {count // step} independent ones."
    )
    advice = (
        "If the rows are independent and were only put in this order, shuffle them."
    )
    if count // step < _LEAST_KEPT:
        raise ValueError(
            f"{text} That is too few: give a longer record, or a law. {advice}"
        )
    if step > 1:
        warn(f"{text} One row in {step} is used. {advice}")
    return slice(step // 2, None, step)
