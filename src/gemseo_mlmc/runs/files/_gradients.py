"""The Jacobians of some runs, from more columns of the users' tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.runs.files._user_runs import Tables, UserRuns, read_levels
from gemseo_mlmc.runs.files._user_tables import UserTable

if TYPE_CHECKING:
    from gemseo_mlmc.inputs._space import InputSpace


def _drop_lacking(tables: Any, names: Sequence[str]) -> Tables:
    """Return the tables, with ``None`` for a cheaper level's that has none of some columns."""
    if isinstance(tables, (DataFrame, str, PathLike)):
        return tables
    given = dict(tables) if isinstance(tables, Mapping) else dict(enumerate(tables))
    for key, table in list(given.items())[:-1]:
        if table is not None:
            columns = UserTable(table, "table", names)
            given[key] = table if any(name in columns for name in names) else None
    return given if isinstance(tables, Mapping) else list(given.values())


def read_jacobians(
    tables: Tables,
    runs: UserRuns,
    input_names: Sequence[str],
    gradients: Mapping[str, str | Sequence[str]],
    space: InputSpace,
) -> dict[int, list[Differentiated]]:
    """Return, by level, the runs that have a gradient of some output.

    Args:
        tables: The tables.
        runs: What has been read in them.
        input_names: The inputs, in the order of the columns of a gradient.
        gradients: These columns, by output.
        space: The uncertain space.
    """
    given = locate({name: space.sizes[name] for name in input_names})
    order = np.hstack([given[name] for name in space.sizes])
    rows = locate(runs.output_sizes)
    jacobians: list[Array] = [
        np.full((*outputs.shape, space.dimension), np.nan) for outputs in runs.outputs
    ]
    for output, columns in gradients.items():
        if output not in rows:
            raise ValueError(describe_unknown("output", output, rows))
        names = [columns] if isinstance(columns, str) else list(columns)
        found = read_levels(
            _drop_lacking(tables, names), list(space.sizes), names, [], space
        )
        shape = len(rows[output]), space.dimension
        if (count := sum(found.output_sizes.values())) != shape[0] * shape[1]:
            msg = (
                f'The gradient of "{output}" has {count} columns; it needs '
                f"{shape[0] * shape[1]}, one for each component of the inputs."
            )
            raise ValueError(msg)
        for inputs, table, points, values in zip(
            runs.inputs, jacobians, found.inputs, found.outputs
        ):
            known = dict(zip(map(bytes, points), values))
            for row, name in enumerate(map(bytes, inputs)):
                if name in known:
                    table[row, rows[output]] = known[name].reshape(shape)[:, order]
    blocks = zip(runs.inputs, runs.outputs, jacobians)
    return {k: [Differentiated(*one)] for k, one in enumerate(blocks) if len(one[0])}
