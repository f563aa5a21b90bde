"""Users' tables that hold a whole curve in a cell."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import has_curves, interpolate
from gemseo_mlmc.functionals._layout import name_columns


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
