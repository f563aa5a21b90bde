"""The table ``[outputs]``."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import fields
from typing import Any

import numpy as np

from gemseo_mlmc.cli.study_file._formulas import Formula
from gemseo_mlmc.cli.study_file._inputs import WORDS, Words
from gemseo_mlmc.cli.study_file._section import (
    COUNT,
    FLAG,
    NUMBER,
    NUMBERS,
    POSITIVE,
    REQUIRED,
    TABLE,
    TEXT,
    Section,
)
from gemseo_mlmc.execution.command._readers import Reader
from gemseo_mlmc.functionals._curves import read_axis

_READER_KEYS = [field.name for field in fields(Reader)]


def read_reader(section: Section, name: str, *others: str) -> dict[str, Any]:
    """Return the keys that say where a command writes an output."""
    if TEXT.test(section.values[name]):
        section.refuse_top_key(name)
        section = section.wrap({name: {"pattern": section.values[name]}}, section.place)
    entry = section.open(name)
    entry.allow(*_READER_KEYS, *others)
    keys = {key: entry.values[key] for key in _READER_KEYS if key in entry}
    with entry.blame():
        Reader.create(name, keys)
    return keys


class Outputs:
    """The outputs of a study.

    Args:
        section: Their table.
        inputs: The names of the inputs.
        words: What takes their units and labels.
    """

    def __init__(self, section: Section, inputs: Collection[str], words: Words) -> None:
        self.readers: dict[str, dict[str, Any]] = {}
        """Where a command writes each output that the levels give."""
        self.axes: dict[str, Any] = {}
        self.derived: dict[str, Formula] = {}
        self.shown: list[str] = []
        """The outputs of the report, in their order."""
        self._inputs, self._words = inputs, words
        formulas = {}
        for name, value in section.values.items():
            if name in inputs:
                section.fail(f'"{name}" is an input too: rename one.')
            entry = section.wrap({}, "") if TEXT.test(value) else section.open(name)
            if "formula" in entry:
                entry.allow("formula", "report", *WORDS)
                formulas[name] = entry
            else:
                others = "grid", "formula", "report", *WORDS
                self.readers[name] = read_reader(section, name, *others)
            if "grid" in entry:
                self.axes[name] = self._read_grid(entry, name)
            elif "axis" in entry:
                entry.fail(
                    'A curve needs the "grid" on which its runs are compared, as in '
                    'grid = { name = "time", start = 0, stop = 1, points = 51 }.'
                )
            words.read(entry, name)
            self.shown += [name] * entry.get("report", FLAG, True)
        if not self.readers:
            section.fail(
                "Name what the levels compute, as in "
                "stress = { file = \"job.out\", pattern = 'STRESS =\\s*(\\S+)' }."
            )
        for name, entry in formulas.items():
            self.derive(entry, name, entry.get("formula", TEXT))

    @property
    def names(self) -> list[str]:
        """The names of all the outputs."""
        return [*self.readers, *self.derived]

    def derive(self, section: Section, name: str, formula: str) -> None:
        """Add an output that is a formula, with the table to blame for its mistakes."""
        names = [*self._inputs, *self.readers]
        with section.blame():
            self.derived[name] = Formula(formula, names, self.axes, self.derived)

    def _read_grid(self, entry: Section, output: str) -> dict[str, list[float]]:
        given = entry.get("grid", TABLE | NUMBERS)
        values = given if TABLE.test(given) else {"values": given}
        grid = entry.wrap(values, f"{entry.place}.grid")
        span = () if "values" in grid else ("start", "stop", "points", "log")
        grid.allow(*span, "values", "name", *WORDS)
        points = grid.get("values", NUMBERS)
        if points is None:
            is_log = grid.get("log", FLAG, False)
            ends = [
                grid.get(k, POSITIVE if is_log else NUMBER, REQUIRED) for k in span[:2]
            ]
            if ends[0] >= ends[1]:
                grid.fail('"start" must be below "stop".')
            spread: Any = np.geomspace if is_log else np.linspace
            points = spread(*ends, grid.get("points", COUNT, 51))
        name = grid.get("name", TEXT, REQUIRED if set(WORDS) & set(grid) else "")
        self._words.read(grid, name)
        with grid.blame():
            return read_axis(output, {name: points})
