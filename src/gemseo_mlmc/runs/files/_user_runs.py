"""The runs of each level, from users' tables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from pandas import DataFrame
from scipy.stats.qmc import LatinHypercube

from gemseo_mlmc._limits import MAX_LEVELS
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import find_failures, hold
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.runs._matching import can_repeat, match_rows
from gemseo_mlmc.runs.files._cells import spread_curves
from gemseo_mlmc.runs.files._fill_values import (
    FillValues,
    blank_fill_values,
    find_fill_values,
)
from gemseo_mlmc.runs.files._numbers import to_number
from gemseo_mlmc.runs.files._user_tables import PARAMETER_PREFIX, UserTable, name_rows

if TYPE_CHECKING:
    from gemseo_mlmc.inputs._space import InputSpace

TableLike: TypeAlias = DataFrame | str | PathLike[str]
Tables: TypeAlias = (
    TableLike | Iterable[TableLike | None] | Mapping[str, TableLike | None]
)

_STUDY_ID = re.compile(r"L\d+-[0-9a-f]{8}-\d+")
"""The id of a run that a study asked for."""

_RANDOM_ORIGIN = re.compile(r"(?!brought/|chosen/)([^/]*/)?random(/.*)?")


@dataclass(frozen=True)
class UserRuns:
    """Runs that are imported; each list has one entry for each level."""

    names: list[str]

    is_named: bool
    """Whether the user or the table gave the names."""

    indices: list[int] | None
    """The levels, if a column gave them as numbers."""

    inputs: list[Array]
    outputs: list[Array]

    failed_inputs: list[Array]
    """The points at which an output is blank."""

    input_sizes: dict[str, int]
    output_sizes: dict[str, int]

    is_random: bool
    """False if a table is known not to be a random sample."""

    failures_exceed: bool = False
    """Whether a run that has failed has passed every limit."""

    jacobians: Mapping[int, Sequence[Differentiated]] = field(default_factory=dict)
    """By level, those of the runs that have a Jacobian."""


def _get_notes(table: UserTable, name: str) -> list[str]:
    """Return a column of metadata, such as the status, or nothing if there is none."""
    for spelling in (PARAMETER_PREFIX + name, name):
        if table.has_note(spelling):
            return table.get_text(spelling)
    return []


def _list_owners(sizes: Mapping[str, int]) -> list[str]:
    return [name for name, size in sizes.items() for _ in range(size)]


class _Sheet:
    """The inputs and the outputs of a table, with the status and the level of each row.

    Args:
        table: The table.
        input_names: The inputs.
        output_names: The outputs.
        optional: The sizes of the inputs that the table may lack, which are then NaN.
        fill_values: The outputs that mark a failed run.
        axes: The axes of the outputs that are curves.
    """

    def __init__(
        self,
        table: UserTable,
        input_names: Sequence[str],
        output_names: Sequence[str],
        optional: Mapping[str, int],
        fill_values: FillValues,
        axes: Mapping[str, Array],
    ) -> None:
        self.table = table
        self._axes = axes
        if not any(name in table for name in input_names):
            optional = {}
        blocks = {
            name: np.full((len(table), optional[name]), np.nan)
            if name in optional and name not in table
            else table.get_numbers(name)
            for name in input_names
        }
        self.inputs = np.hstack(list(blocks.values()))
        self.input_sizes = {name: block.shape[1] for name, block in blocks.items()}
        self.outputs, self.output_sizes = table.get_variables(output_names)
        # With fill_values=[], the user declares that the table has no fill value.
        self._seeks_fills = fill_values is None or bool(np.size(fill_values))
        self.sizes = {**self.input_sizes, **self.output_sizes}
        notes = _get_notes(table, "status") or [""] * len(table)
        status = np.char.lower(np.array(notes, dtype=str))
        both = np.hstack([self.inputs, self.outputs])
        self.is_filled = ~np.isnan(both).all(1)
        self.is_made = self.is_filled & (status != "asked")
        self.outputs[status == "failed"] = np.nan
        rows = both[~np.isin(status, ["asked", "failed"])]
        owners = _list_owners(self.input_sizes) + _list_owners(self.output_sizes)
        for column, (name, is_blank) in enumerate(zip(owners, np.isnan(rows).all(0))):
            may_end = name in axes and owners[column - 1] == name
            if is_blank and len(rows) and name not in optional and not may_end:
                msg = f'The column "{name}" of the {table.label} is blank.'
                raise ValueError(msg)
        self.outputs = blank_fill_values(self.outputs, fill_values)
        both = np.hstack([self.inputs, self.outputs])
        self._refuse_total(both[:, ~np.isnan(both).all(0)])
        if void := [k for k in np.flatnonzero(~self.is_filled) if table.is_written(k)]:
            table.warnings.append(
                f"Left out of the {table.label}, for want of any number: {self._name(void)}."
            )

    def _name(self, rows: Iterable[int]) -> str:
        return name_rows([self.table.get_row_label(row) for row in rows])

    def _refuse_total(self, values: Array) -> None:
        rows = np.flatnonzero(np.isfinite(values).all(1))
        if len(rows) < 5 or not values.size:
            return
        runs = values[rows[:-1]]
        last = values[rows[-1]]
        is_sum = np.abs(runs.sum(0) - last) <= 1e-3 * np.abs(last)
        if is_sum.all() and (runs != last).any(1).all():
            msg = (
                f"Row {self.table.get_row_label(rows[-1])} of the {self.table.label} is "
                "the total of the rows above it, not a run. Delete it."
            )
            raise ValueError(msg)

    @property
    def is_random(self) -> bool:
        """Whether the points are a random sample, as is assumed unless a column denies it."""
        rows = np.flatnonzero(self.is_made)
        if marks := _get_notes(self.table, "is_random"):
            return all(to_number(marks[row]) != 0 for row in rows)
        # A study's own points are designs, nets or choices, unless it says otherwise.
        ids, origins = (_get_notes(self.table, name) for name in ("id", "origin"))
        if ids and origins and _get_notes(self.table, "status"):
            return all(_RANDOM_ORIGIN.fullmatch(origins[row]) for row in rows)
        return not (ids and any(_STUDY_ID.fullmatch(ids[row]) for row in rows))

    def split(self) -> dict[Any, Array]:
        """Return the rows of each level, by index or by name; nothing without levels."""
        notes = _get_notes(self.table, "level") or _get_notes(self.table, "level_name")
        rows = np.flatnonzero(self.is_filled)
        cells = [notes[row] for row in rows] if notes else []
        if not any(cells):
            return {}
        numbers = {cell: to_number(cell) for cell in set(cells) - {""}}
        values = [x for x in numbers.values() if x is not None]
        are_indices = len(values) == len(numbers) and all(x % 1 == 0 for x in values)
        may_be_levels = (are_indices or not values) and len(numbers) <= MAX_LEVELS
        if len(numbers) > len(cells) / 2 and not may_be_levels:
            # The column is a physical quantity, such as a water level.
            return {}
        label = self.table.label
        if "" in cells:
            row = self.table.get_row_label(rows[cells.index("")])
            msg = f'The column "level" of the {label} is blank in row {row}.'
            raise ValueError(msg)
        if len(values) == len(numbers) > 1 and not (are_indices and min(values) >= 0):
            msg = (
                f'The column "level" of the {label} must hold names, or whole numbers '
                f"that rise towards the reference; got {quote(sorted(numbers)[:8])}."
            )
            raise ValueError(msg)
        keys = [int(numbers[x] or 0) if are_indices else x for x in cells]
        # Names have no order: the fewer the runs, the costlier the level.
        order = [key for key, _ in Counter(keys).most_common()]
        labels = np.array(keys)
        return {k: rows[labels == k] for k in (sorted(order) if are_indices else order)}

    def _point_out_fills(self, rows: Array, label: str, warnings: list[str]) -> None:
        for name, column in zip(_list_owners(self.output_sizes), self.outputs[rows].T):
            if codes := find_fill_values(column):
                shown = ", ".join(repr(code).removesuffix(".0") for code in codes)
                warnings.append(
                    f'The output "{name}" of the {label} is {shown} in '
                    f"{self._name(rows[np.isin(column, codes)])}, unlike its other values. "
                    f"If that marks failed runs, give fill_values=[{shown}]: it now "
                    "counts as a result."
                )
                return

    def select(
        self, rows: Array, label: str, is_cheap: bool, warnings: list[str]
    ) -> tuple[Array, Array, Array]:
        """Return the inputs and outputs of the distinct runs, and the failed points.

        An input that a cheap level has in none of its rows stays NaN.
        """
        rows = rows[self.is_made[rows]]
        is_given = ~np.isnan(self.inputs[rows]).all(0)
        if not (is_cheap and is_given.any()):
            is_given[:] = True
        if not is_given.all():
            lacking = dict.fromkeys(np.array(_list_owners(self.input_sizes))[~is_given])
            warnings.append(
                f"The {label} has no input {quote(lacking)}, so its level is taken not to "
                "depend on it."
            )
        inputs = self.inputs[:, is_given]
        has_inputs = np.isfinite(inputs[rows]).all(1)
        has_failed = find_failures(self.outputs[rows], self.output_sizes, self._axes)
        is_complete = has_inputs & ~has_failed
        if not is_complete.all():
            warnings.append(
                f"{(~is_complete).sum()} row(s) of the {label} lack a value, and their "
                f"outputs are not used: {self._name(rows[~is_complete])}."
            )
        kept = rows[is_complete]
        failed = rows[has_inputs & ~is_complete]
        if self._seeks_fills:
            self._point_out_fills(kept, label, warnings)
        both = np.hstack([inputs[kept], hold(self.outputs[kept])])
        # Equal rows are copies, unless the inputs are discrete and so bound to repeat.
        distinct = np.sort(np.unique(both, axis=0, return_index=True)[1])
        has_copies = len(distinct) < len(kept)
        if (has_copies or len(failed)) and not can_repeat(inputs[kept]):
            if has_copies:
                warnings.append(
                    f"{len(kept) - len(distinct)} repeated row(s) of the {label} were "
                    f"counted once: {self._name(np.delete(kept, distinct))}."
                )
            kept = kept[distinct]
            # A run that was made again, with success, has not failed.
            done = set(map(tuple, inputs[kept].tolist()))
            failed = failed[np.unique(inputs[failed], axis=0, return_index=True)[1]]
            failed = failed[[tuple(x) not in done for x in inputs[failed].tolist()]]
        return self.inputs[kept], self.outputs[kept], self.inputs[failed]


def _complete(
    runs: Sequence[tuple[Array, Array, Array]], space: InputSpace | None
) -> None:
    """Give values, in place, to the inputs that cheap levels ignore.

    Any value would do. A point that a finer level has too takes the values of that run, so
    that the two are paired; the others are spread like the inputs.
    """
    if not any(
        np.isnan(x).any() for inputs, _, failed in runs for x in (inputs, failed)
    ):
        return
    rng = np.random.default_rng(0)
    blocks = [x for inputs, _, failed in runs for x in (failed, inputs) if len(x)]
    whole = [x for x in blocks if not np.isnan(x).any()]
    for points in reversed(blocks):
        lacks = np.isnan(points[0])
        if not lacks.any():
            continue
        known = match_rows(whole)[0] if whole else points[:0]
        if space is not None:
            design = LatinHypercube(len(lacks), seed=rng).random(len(points))
            points[:, lacks] = space.from_unit(design).values[:, lacks]
        elif whole:
            points[:, lacks] = rng.choice(known, len(points))[:, lacks]
        pairs = match_rows([points[:, ~lacks], known[:, ~lacks]])[1]
        own, theirs = pairs[(pairs >= 0).all(1)].T
        points[np.ix_(own, lacks)] = known[np.ix_(theirs, lacks)]
        whole = [points, *whole]


def _is_absent(data: Any) -> bool:
    return data is None or (isinstance(data, DataFrame) and data.columns.empty)


def _check_sizes(sheets: Sequence[_Sheet]) -> None:
    for sheet in sheets:
        for name, size in sheet.sizes.items():
            if size != sheets[-1].sizes[name]:
                msg = (
                    f'The column "{name}" has size {size} in the {sheet.table.label}, '
                    f"but not in the {sheets[-1].table.label}."
                )
                raise ValueError(msg)


def read_levels(
    tables: Tables,
    input_names: Sequence[str],
    output_names: Sequence[str] | None,
    warnings: list[str],
    space: InputSpace | None = None,
    fill_values: FillValues = None,
    reference: str | None = None,
    axes: Mapping[str, Array] | None = None,
    units: Mapping[str, str] | None = None,
) -> UserRuns:
    """Return the runs of each level.

    Args:
        tables: A table a level, as a list or by name, with None for a level that has no
            runs; or one table, which its column ``level`` splits if it has one.
        input_names: The inputs.
        output_names: The outputs; if None, those of an export or a dataset, or else "y".
        warnings: The list to which warnings are added.
        space: The distribution of the inputs, if it is known.
        fill_values: The outputs that mark a failed run.
        reference: The name of the reference, if the last named level may not be it.
        axes: The axes of the outputs that are curves.
        units: The units that the headers must not contradict.
    """
    axes = axes or {}
    is_named = isinstance(tables, Mapping)
    if isinstance(tables, Mapping):
        given = {str(name): table for name, table in tables.items()}
    else:
        is_one = isinstance(tables, (DataFrame, str, PathLike, np.ndarray))
        listed = tables if isinstance(tables, Iterable) and not is_one else [tables]
        given = {f"table {index}": table for index, table in enumerate(listed)}
    if not (0 < len(given) <= MAX_LEVELS and input_names and output_names != []):
        msg = (
            f"Give from 1 to {MAX_LEVELS} tables, with at least an input and an output."
        )
        raise ValueError(msg)
    sheets: list[_Sheet | None] = []
    sizes, labels = ({}, {}) if space is None else (space.sizes, space.labels)
    finest = reference if is_named and reference else list(given)[-1]
    for name, data in reversed(given.items()):
        sheet = None
        label = f'table "{name}"' if is_named else name
        if not _is_absent(data):
            data = spread_curves(data, axes)
            if output_names is None:
                told = UserTable(data, label, input_names).list_outputs()
                output_names = told or sorted(axes) or ["y"]
            table = UserTable(data, label, [*input_names, *output_names], labels)
            table.check_units(units or {})
            optional = {} if name == finest else sizes
            sheet = _Sheet(
                table, input_names, output_names, optional, fill_values, axes
            )
            sizes = sizes or sheet.input_sizes
            warnings += table.warnings
        sheets.insert(0, sheet)
    present = [sheet for sheet in sheets if sheet is not None]
    if not present:
        msg = "Every table of runs is None or empty."
        raise ValueError(msg)
    _check_sizes(present)
    is_lone = len(sheets) == 1 and not is_named
    for sheet in present:
        if not is_lone and len(levels := sheet.split()) > 1:
            msg = (
                f"The {sheet.table.label} mixes the levels {quote(levels)} in its column "
                '"level". Give it alone, or give one table a level.'
            )
            raise ValueError(msg)
    last = present[-1]
    names = list(given)
    indices = None
    if is_lone and (levels := last.split()):
        if len(levels) > MAX_LEVELS:
            msg = f'The column "level" has {len(levels)} values; the limit is {MAX_LEVELS}.'
            raise ValueError(msg)
        names = list(levels)
        is_named = True
        if isinstance(names[0], int):
            indices = list(levels)
            notes = _get_notes(last.table, "level_name") or [""] * len(last.table)
            names = [notes[rows[0]] or f"level {k}" for k, rows in levels.items()]
            is_named = any(notes)
        finest = reference if reference in names else names[-1]
        runs = [
            last.select(
                rows,
                f'level "{name}" of the {last.table.label}',
                name != finest,
                warnings,
            )
            for name, rows in zip(names, levels.values())
        ]
    else:
        runs = [
            sheet.select(
                np.arange(len(sheet.table)), sheet.table.label, name != finest, warnings
            )
            if sheet
            else (last.inputs[:0], last.outputs[:0], last.inputs[:0])
            for name, sheet in zip(names, sheets)
        ]
    # Sizes that are not those of the space are refused by the caller.
    _complete(runs, space if space and space.sizes == last.input_sizes else None)
    inputs, outputs, failed_inputs = map(list, zip(*runs))
    return UserRuns(
        names,
        is_named,
        indices,
        inputs,
        outputs,
        failed_inputs,
        last.input_sizes,
        last.output_sizes,
        all(sheet.is_random for sheet in present),
    )
