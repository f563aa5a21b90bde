"""The table ``[outputs]``."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

import re
from collections.abc import Collection, Container
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gemseo_mlmc._limits import MAX_OUTPUT_SIZE
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._formulas import Formula
from gemseo_mlmc.cli.study_file._schema import (
    AnyTable,
    Flag,
    Numbers,
    Variable,
    Words,
    refuse_top_keys,
    within,
)
from gemseo_mlmc.execution._validation import Expected, Number, String
from gemseo_mlmc.execution.command._readers import REDUCTIONS, OutputReader
from gemseo_mlmc.functionals._curves import read_axis


class _ListedGrid(Variable):
    """A grid that is given by its points."""

    name: String = ""
    values: Numbers = []

    def list_points(self) -> Any:
        return self.values


class _RegularGrid(_ListedGrid):
    """A grid whose points have equal steps, or equal ratios."""

    start: Number
    stop: Number
    points: Annotated[
        int,
        Field(ge=1, le=MAX_OUTPUT_SIZE),
        Expected(f"a whole number from 1 to {MAX_OUTPUT_SIZE}"),
    ] = 51
    log: Flag = False

    def list_points(self) -> Any:
        if self.start >= self.stop:
            raise ValueError('"start" must be below "stop".')
        if not self.log:
            return np.linspace(self.start, self.stop, self.points)
        if self.start <= 0:
            raise ValueError(f'"start" must be a positive number; got {self.start}.')
        return np.geomspace(self.start, self.stop, self.points)


class _Derived(Variable):
    """An output that is a formula of the others."""

    formula: String = ""
    report: Flag = True


class _Computed(OutputReader, _Derived):
    """An output that the levels give."""

    gradient_of: String = ""
    grid: (
        Annotated[AnyTable | Numbers, Expected("a table or a list of numbers")] | None
    ) = None


class Outputs:
    """The outputs of a study.

    Args:
        tables: The table of each output, or its pattern.
        inputs: The names of the inputs.
        words: The units and the labels, to which those of the outputs are added.
        named: The outputs that other tables name, and so need whole.
    """

    def __init__(
        self,
        tables: dict[str, Any],
        inputs: Collection[str],
        words: Words,
        named: Container[str],
    ) -> None:
        self.readers: dict[str, dict[str, Any]] = {}
        """Where a command writes each output that the levels give."""
        self.gradients: dict[str, str] = {}
        """By output, the one of these that holds its gradient."""
        self.axes: dict[str, Any] = {}
        self.derived: dict[str, Formula] = {}
        self.shown: list[str] = []
        """The outputs of the report, in their order."""
        self._inputs = inputs
        self._words = words
        refuse_top_keys(tables)
        formulas = {}
        for name, values in tables.items():
            if name in inputs:
                raise ValueError(f'"{name}" is an input too: rename one.')
            with within(name):
                if isinstance(values, dict) and "formula" in values:
                    table = formulas[name] = _Derived.model_validate(values)
                else:
                    table = _Computed.model_validate(values)
                    self._add_computed(name, table)
            words.add(table, name)
            if table.report and name not in self.gradients.values():
                self.shown.append(name)
        if not self.readers:
            raise ValueError(
                "Name what the levels compute, as in "
                "stress = { file = \"job.out\", pattern = 'STRESS =\\s*(\\S+)' }."
            )
        for name in self.gradients.keys() - set(self.computed):
            raise ValueError(describe_unknown("output", name, self.computed))
        texts = {name: table.formula for name, table in formulas.items()}
        for name in set(self.computed) - {*self.shown, *self.axes}:
            if name not in named:
                texts = self._reduce_early(name, texts)
        for name, text in texts.items():
            with within(name):
                self.derive(name, text)

    def _reduce_early(self, name: str, formulas: dict[str, str]) -> dict[str, str]:
        """Have the reader reduce a list that is only ever reduced, and return the new formulas.

        Its length may then differ between runs, as the nodes of a part do between meshes.
        """
        reader = self.readers[name]
        is_list = reader.get("match") == "all" or (
            "column" in reader and "row" not in reader
        )
        call = re.compile(rf"\b({'|'.join(REDUCTIONS)})\(\s*{re.escape(name)}\s*\)")
        peak = re.compile(rf"\bmax\(\s*abs\(\s*{re.escape(name)}\s*\)\s*\)")
        texts = {
            k: peak.sub(f"max(max({name}), -min({name}))", x)
            for k, x in formulas.items()
        }
        whole = " ".join(texts.values())
        used = list(dict.fromkeys(call.findall(whole)))
        is_needed = re.search(rf"\b{re.escape(name)}\b", call.sub("", whole))
        if not (is_list and used) or is_needed or "reduce" in reader:
            return formulas
        reader["reduce"] = used
        return {
            key: call.sub(lambda match: f"{name}[{used.index(match[1])}]", text)
            for key, text in texts.items()
        }

    @property
    def computed(self) -> list[str]:
        """The outputs that the levels give, less the gradients."""
        return [name for name in self.readers if name not in self.gradients.values()]

    @property
    def names(self) -> list[str]:
        """The names of all the outputs."""
        return [*self.computed, *self.derived]

    def derive(self, name: str, formula: str) -> None:
        """Add an output that is a formula."""
        names = [*self._inputs, *self.computed]
        self.derived[name] = Formula(formula, names, self.axes, self.derived)

    def _add_computed(self, name: str, table: _Computed) -> None:
        self.readers[name] = table.get_given(OutputReader)
        if table.gradient_of:
            self.gradients[table.gradient_of] = name
        if table.grid is not None:
            values = (
                table.grid if isinstance(table.grid, dict) else {"values": table.grid}
            )
            schema = _ListedGrid if "values" in values else _RegularGrid
            with within("grid"):
                grid = schema.model_validate(values)
                if grid.get_given(Variable) and not grid.name:
                    raise ValueError(
                        'The key "name" is missing: a unit or a label needs it.'
                    )
                self.axes[name] = read_axis(name, {grid.name: grid.list_points()})
            self._words.add(grid, grid.name)
        elif table.axis is not None:
            raise ValueError(
                'A curve needs the "grid" on which its runs are compared, as in '
                'grid = { name = "time", start = 0, stop = 1, points = 51 }.'
            )
