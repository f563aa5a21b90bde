"""The table ``[calibration]``."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc.calibration._observations import Experiments
from gemseo_mlmc.cli.study_file._schema import AnyTable, Numbers, Strings, find_files
from gemseo_mlmc.execution._validation import Expected, Positive, Schema
from gemseo_mlmc.samplers._context import Context


class _Calibration(Schema):
    observations: dict[
        str, Annotated[float | list[Any] | str, Expected("a number, a list or a file")]
    ] = {}
    noise: Annotated[
        Positive | AnyTable | None, Expected("a positive number or a table")
    ] = None
    conditions: Annotated[
        Strings | dict[str, Numbers | Strings],
        Expected("a list of texts or a table of lists"),
    ] = []
    discrepancy: Annotated[
        bool | Positive | dict[str, bool | Positive] | None,
        Expected("true, false, a positive number or a table of these"),
    ] = None


def read_calibration(
    values: Any, context: Context, directory: Path
) -> tuple[dict[str, Any], Experiments]:
    """Return the arguments of :func:`.calibrate`, and the measurements that they give."""
    table = _Calibration.model_validate(values)
    outputs = [*context.hierarchy.output_names, *context.settings.derived]
    if not table.observations:
        raise ValueError(
            f'Give the "observations" of some of {quote(outputs)}, as in '
            f'observations = {{ {outputs[0]} = "tests.csv" }}.'
        )
    for name in table.observations:
        if name not in outputs:
            raise ValueError(describe_unknown("output", name, outputs))
    for name in table.conditions:
        if name not in context.space.sizes:
            raise ValueError(describe_unknown("input", name, context.space.sizes))
    sources = find_files(table.observations, directory)
    observations = Experiments(
        sources,
        table.noise,
        table.conditions,
        context.settings.axes,
        context.space.labels,
    )
    return table.get_given() | {"observations": sources}, observations
