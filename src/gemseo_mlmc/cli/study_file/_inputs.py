"""The tables ``[inputs]`` and ``[correlations]``."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import TypeAdapter, create_model

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc.cli.study_file._laws import LAW_KEYS, read_law
from gemseo_mlmc.cli.study_file._schema import (
    Bounded,
    Numbers,
    StringOrList,
    Strings,
    Variable,
    Words,
    find_files,
    refuse_top_keys,
    within,
)
from gemseo_mlmc.execution._validation import Expected, Number, Schema, String
from gemseo_mlmc.inputs._corrections import create_finite_law
from gemseo_mlmc.inputs._declarations import Categorical, Measured, RandomField, Seed
from gemseo_mlmc.runs.files._user_tables import UserTable

_KINDS = "law", "measured", "categories", "values", "value", "seed"
_NUMERIC = re.compile(r"\s*[-+]?\.?\d[\d.,]*([eEdD][-+]?\d+)?(\s+\S+)?\s*")
_Constant = Annotated[Number | str, Expected("a number or a text in quotes")]
Points = Annotated[
    str | Numbers | list[Numbers], Expected("a file, a list of numbers or of rows")
]


class _Field(Schema):
    points: Points
    length: Annotated[Number | Numbers, Expected("a number, or one for each axis")]
    kernel: String = "exponential"


def read_points(points: Any, directory: Path) -> Any:
    """Return the points of a field; a file has a column for each axis, and no other."""
    if not isinstance(points, str):
        return points
    table = UserTable(find_files(points, directory), "table of points")
    return table.get_variables(table.headers)[0]


class _Measured(Variable, Bounded):
    measured: Points
    law: StringOrList | None = None
    column: StringOrList | None = None
    unit: StringOrList = ""  # type: ignore[assignment]
    label: StringOrList = ""  # type: ignore[assignment]


class _Categories(Variable):
    categories: Annotated[
        Strings | dict[str, Number],
        Expected("a list of texts or a table, as { dry = 0.8, wet = 0.2 }"),
    ]


class _Discrete(Variable):
    values: Numbers
    chances: Numbers | None = None

    def create_law(self) -> Any:
        size = len(self.values)
        chances = self.chances or [1 / size] * size
        if len(chances) != size or min(chances) < 0 or abs(sum(chances) - 1) > 1.1e-3:
            raise ValueError(
                '"chances" must have a probability for each value, and sum to 1.'
            )
        weights = np.array(chances) / sum(chances)
        return create_finite_law(np.array(self.values, float), weights)


class _Value(Variable):
    value: _Constant


class _Seed(Variable):
    seed: Annotated[Literal[True], Expected("true")]


def _check_constant(key: str, value: Any) -> Any:
    """Return a constant input; refuse one that looks like a quoted number, a file or a law."""
    if isinstance(value, list):
        raise ValueError(
            f'"{key}" is a list. Write {{ law = "uniform", minimum = ..., maximum = ... }} '
            "for a range, { values = [...] } for a choice, or { measured = [...] }."
        )
    TypeAdapter(dict[str, _Constant]).validate_python({key: value}, strict=True)
    if isinstance(value, str) and _NUMERIC.fullmatch(value):
        raise ValueError(
            f'"{key}" is the text "{value}". Write a number with no quotes, or as '
            '{ value = 9.81, unit = "m/s2" }.'
        )
    if isinstance(value, str) and re.search(r"\.(csv|tsv|txt|xlsx?)$|\(.*\)", value):
        raise ValueError(
            f'"{key}" would be the constant text "{value}". Write {{ measured = "file.csv" }} '
            'or { law = "normal", mean = ..., std = ... }, or else { categories = [...] }.'
        )
    return value


def _read_input(values: dict[str, Any], directory: Path) -> tuple[Variable, Any]:
    """Return the table of an input, and its law."""
    table: Any
    if "field" in values and "law" in values:
        table, law = read_law({k: v for k, v in values.items() if k != "field"})
        with within("field"):
            field = _Field.model_validate(values["field"])
            points = read_points(field.points, directory)
            return table, RandomField(points, law, field.length, field.kernel)
    if "measured" in values:
        table = _Measured.model_validate(values)
        source = find_files(table.measured, directory)
        bounds = (table.minimum, table.maximum) if table.get_given(Bounded) else None
        return table, Measured(
            source, table.law, column=table.column, unit=table.unit or (), bounds=bounds
        )
    if len(values.keys() & _KINDS) != 1:
        # A misspelt key is the likeliest cause, so it is looked for among all the keys.
        fields: Any = dict.fromkeys(
            [*_KINDS, *LAW_KEYS, "chances", "size", "field"], (Any, None)
        )
        schema = create_model("Input", __base__=Variable, **fields)
        schema.model_validate(values).choose(*_KINDS)
    if "law" in values:
        table, law = read_law(values)
        return table, [law] * table.size if table.size else law
    if "values" in values:
        table = _Discrete.model_validate(values)
        return table, table.create_law()
    if "value" in values:
        table = _Value.model_validate(values)
        return table, _check_constant("value", table.value)
    if "seed" in values:
        return _Seed.model_validate(values), Seed()
    table = _Categories.model_validate(values)
    return table, Categorical(table.categories)


@interruptible()
def read_inputs(
    inputs: dict[str, Any], words: Words, directory: Path
) -> dict[Any, Any]:
    """Return the laws, as :func:`.create_uncertain_space` takes them."""
    if not inputs:
        raise ValueError(
            'Give one, as in load = { law = "normal", mean = 1000, std = 100 }.'
        )
    laws = {}
    for key, values in inputs.items():
        names = [name.strip() for name in key.split(",")]
        if isinstance(values, dict):
            with within(key):
                if len(names) > 1 and "measured" not in values:
                    raise ValueError(
                        'Only inputs that are "measured" together can share a line.'
                    )
                table, law = _read_input(values, directory)
                words.add(table, *names)
        else:
            law = _check_constant(key, values)
        laws[tuple(names) if len(names) > 1 else key] = law
    return laws


def read_correlations(table: dict[str, Any]) -> dict[tuple[str, str], float]:
    """Return the correlation of each pair of inputs."""
    refuse_top_keys(table)
    for first, others in table.items():
        if not isinstance(others, dict):
            raise ValueError(f'"{first}" must name two inputs, as in load.area = 0.4.')
    TypeAdapter(dict[str, dict[str, Number]]).validate_python(table, strict=True)
    return {
        (first, other): table[first][other] for first in table for other in table[first]
    }
