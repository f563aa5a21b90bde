"""The command ``predict``: the emulator of a store at a table of points."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._messages import quote
from gemseo_mlmc.analyses._load import read_result
from gemseo_mlmc.cli._console import say
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.runs.files._cells import write_labels
from gemseo_mlmc.runs.files._export import WRITERS, check_destination
from gemseo_mlmc.runs.files._user_tables import UserTable, name_rows


def predict(store: Path, points: Path, output: Path | None) -> None:
    """Write the points of a table, each with its outputs and their standard errors."""
    path = output or points.with_name(f"{points.stem}_predicted.csv")
    if output is None and path.exists():
        raise ValueError(f'"{path}" exists: name the file to write with -o.')
    check_destination(path)
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f'The name of "{path}" must end in one of {quote(WRITERS)}.')
    result = read_result(store)
    surrogate = result.create_surrogate(with_std=True)
    space = result._answers.posterior.coordinates.space
    table = UserTable(points, "table of points", list(space.sizes), space.labels)
    table.check_units(result.units)
    centre = space.from_unit(np.full((1, space.dimension), 0.5)).values
    values = centre.repeat(len(table), 0)
    for name, columns in locate(space.sizes).items():
        is_constant = not any(space.marginals[k].get_moments()[1] for k in columns)
        if name in table or not is_constant:
            values[:, columns] = table.get_numbers(name)
    if len(rows := np.flatnonzero(~find_inside(space, values, 1.0))):
        labels = name_rows([table.get_row_label(row) for row in rows])
        msg = f"The {table.label} has a blank, or lies far outside the inputs' laws, in {labels}."
        raise ValueError(msg)
    sizes = result._record.output_sizes
    names = name_columns(sizes) + name_columns(
        {f"{k}_std": n for k, n in sizes.items()}
    )
    frame = DataFrame(
        np.hstack([values, surrogate._predict(values)]),
        columns=name_columns(space.sizes) + names,
    )
    WRITERS[path.suffix.lower()](write_labels(frame, space.labels), path)
    for text in table.warnings:
        say(f"Warning: {text}")
    say(f'Wrote {len(frame):,} predictions to "{path}".')
