"""Cells of users' tables that hold no number: the label of a category, or a whole curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import has_curves, interpolate
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.runs.files._names import fold, tidy
from gemseo_mlmc.runs.files._numbers import is_number, to_number

Labels = Mapping[str, Sequence[str]]
"""The labels of each input that is a category."""


def list_stored_labels(problem: Mapping[str, Any]) -> Labels:
    """Return the labels of the problem in a store."""
    marginals = (problem.get("laws") or {}).get("marginals")
    entries = {
        k: marginals[x[0]]
        for k, x in locate(dict(problem["inputs"])).items()
        if marginals
    }
    return {name: x["labels"] for name, x in entries.items() if "labels" in x}


def write_labels(frame: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """Return a table with the labels in place of their indices."""
    frame = frame.copy(deep=False)
    for name, own in labels.items():
        frame[name] = frame[name].map(dict(enumerate(own)))
    return frame


def read_labels(
    cells: Sequence[Any], rows: Sequence[Any], labels: Sequence[str], place: str
) -> Array:
    """Return the index that each cell names, with NaN where it is blank.

    A cell may hold the index itself, unless some labels are numbers too.

    Args:
        cells: The cells of a column.
        rows: The names of their rows, for messages.
        labels: The labels.
        place: The column, for messages.
    """
    exact = {tidy(label): index for index, label in enumerate(labels)}
    folded = list(map(fold, exact))
    loose = {x: index for index, x in enumerate(folded) if folded.count(x) == 1}
    numbers = {to_number(x): index for x, index in exact.items() if is_number(x)}
    numbers = numbers or {float(index): index for index in range(len(labels))}
    indices = np.full(len(cells), np.nan)
    for position, (row, cell) in enumerate(zip(rows, cells)):
        if text := "" if pd.isna(cell) else tidy(cell):
            index = exact.get(text, loose.get(fold(text)))
            index = numbers.get(to_number(text)) if index is None else index
            if index is None:
                unknown = describe_unknown("label", text, labels)
                raise ValueError(f"{unknown} It is in row {row} of {place}.")
            indices[position] = index
    return indices


def spread_curves(table: Any, axes: Mapping[str, Array]) -> Any:
    """Return a table with a column for each point of an axis, in place of its curves."""
    if not isinstance(table, pd.DataFrame):
        return table
    parts = {}
    for position, (name, kind) in enumerate(table.dtypes.items()):
        if kind.kind == "O" and has_curves(cells := table.iloc[:, position].tolist()):
            values = interpolate(cells, axes.get(name), name).reshape(len(table), -1)
            columns = name_columns({name: values.shape[1]})
            parts[name] = pd.DataFrame(values, table.index, columns)
    if not parts:
        return table
    return pd.concat([table.drop(columns=list(parts)), *parts.values()], axis=1)
