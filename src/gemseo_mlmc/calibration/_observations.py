"""Measurements as users give them, and as one list of values."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from os import PathLike
from typing import Any

import numpy as np
from pandas import DataFrame, Series, isna

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import Curve, get_points, hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.runs._table import digest
from gemseo_mlmc.runs.files._user_tables import UserTable, name_rows

_TABLES = str, PathLike, DataFrame


@dataclass(frozen=True)
class _Record:
    """Measured values of one output, not yet matched to its components."""

    values: Array
    """Shaped ``(n_repeats, size)``, or one column over times, repeats or components."""

    conditions: Array
    """The test conditions, shaped ``(len(values), n_conditions)``."""

    times: Array | None = None


@dataclass(frozen=True)
class Measurements:
    """The measurements of one output, with no gap, sorted by test and then by place."""

    name: str
    values: Array

    tests: Array
    """For each value, the index of its test in ``Experiments.tests``."""

    columns: Array
    """Each value's index among all the output components; fractional between two times."""

    places: Array
    """Each value's time, or else the index of its component."""

    noise: Array | None
    """Each value's standard deviation; ``None`` if the noise is inferred."""

    is_curve: bool

    def predict(self, outputs: Array) -> Array:
        """Return what some runs give for each measurement, by linear interpolation."""
        low = np.floor(self.columns).astype(int)
        high = np.ceil(self.columns).astype(int)
        outputs = hold(outputs)
        slopes = outputs[:, high] - outputs[:, low]
        return outputs[:, low] + (self.columns - low) * slopes


def slice_by_output(measurements: Sequence[Measurements]) -> list[slice]:
    """Return the rows of each output, once all the measured values are laid end to end."""
    ends = accumulate((len(one.values) for one in measurements), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


def _to_numbers(source: Any, what: str) -> Array:
    """Return an array of up to two dimensions, with NaN for what is missing."""
    try:
        array = np.ma.asarray(source)
        if array.dtype.kind not in "biufO" or array.ndim > 2:
            raise TypeError
        is_missing = np.ma.getmaskarray(array) | isna(array.data)
        values = np.where(is_missing, np.nan, array.data).astype(float)
    except (TypeError, ValueError):
        msg = f"{what} must be numbers, in up to two dimensions; got {reprlib.repr(source)}."
        raise ValueError(msg) from None
    if np.isinf(values).any():
        msg = f"{what} must be finite, or NaN where there is a gap."
        raise ValueError(msg)
    return np.atleast_1d(values)


class Experiments:
    """Measurements, checked as far as they can be before any run.

    Args:
        sources: The ``observations`` of :func:`.calibrate`.
        noise: The standard deviations that are known.
        conditions: The inputs that are known in each test.
        axes: The axes of the curves, each under its name.
        labels: The labels of each categorical input.
    """

    def __init__(
        self,
        sources: Mapping[str, Any],
        noise: Any,
        conditions: Mapping[str, Any] | Sequence[str],
        axes: Mapping[str, Any],
        labels: Mapping[str, Sequence[str]],
    ) -> None:
        if not isinstance(sources, Mapping) or not sources:
            msg = (
                'The observations must map output names to measurements, as {"y": 1.2} or '
                f'{{"y": "tests.csv"}}; got {reprlib.repr(sources)}.'
            )
            raise TypeError(msg)
        self.condition_names = (
            [conditions] if isinstance(conditions, str) else [*conditions]
        )
        self.warnings: list[str] = []
        self._axes = get_points(axes)
        self._labels = labels
        self._axis_names = {k: next(iter(axis)) or "time" for k, axis in axes.items()}
        given = self._read_conditions(conditions)
        self._records = {k: self._read_tests(k, v, given) for k, v in sources.items()}
        self.names = list(sources)
        for name, records in self._records.items():
            if all(np.isnan(record.values).all() for record in records):
                msg = f'The measurements of "{name}" hold no value.'
                raise ValueError(msg)
        rows = [
            record.conditions[~np.isnan(record.values).all(1)]
            for records in self._records.values()
            for record in records
        ]
        self.tests = np.array(sorted(set(map(tuple, np.vstack(rows)))))
        """The distinct conditions, ``(n_tests, n_conditions)``; ``(1, 0)`` if there are none."""
        self._noise = self.read_deviations("noise", noise)
        self.lay_out({name: len(axis) for name, axis in self._axes.items()}, False)

    def read_deviations(self, what: str, given: Any) -> dict[str, Array]:
        """Return standard deviations by output, given so or as one value for all."""
        if not isinstance(given, Mapping):
            given = dict.fromkeys(self.names, given)
        found = {}
        for name, value in given.items():
            if name not in self.names:
                raise ValueError(describe_unknown(f"{what}'s output", name, self.names))
            if value is not None:
                found[name] = _to_numbers(value, f'The {what} of "{name}"').ravel()
                if (found[name] <= 0).any() or np.isnan(found[name]).all():
                    msg = (
                        f'The {what} of "{name}" is a standard deviation, and must be '
                        f"positive; got {reprlib.repr(value)}."
                    )
                    raise ValueError(msg)
        return found

    def _read_conditions(self, conditions: Any) -> Array | None:
        if not (isinstance(conditions, Mapping) and conditions):
            return None
        columns = []
        for name, values in conditions.items():
            if labels := self._labels.get(name):
                values = np.ravel(values).tolist()
                for label in set(values) - {*labels}:
                    raise ValueError(
                        describe_unknown(f'case of "{name}"', label, labels)
                    )
                values = list(map(labels.index, values))
            columns.append(_to_numbers(values, f'The condition "{name}"'))
        shapes = {column.shape for column in columns} - {(1,)}
        if len(shapes) > 1 or any(c.ndim > 1 or np.isnan(c).any() for c in columns):
            msg = (
                f"The conditions {quote(conditions)} must each have one number a test."
            )
            raise ValueError(msg)
        return np.column_stack(np.broadcast_arrays(*columns))

    def _read_tests(self, name: str, source: Any, given: Array | None) -> list[_Record]:
        if given is None:
            return self._read(
                name, source, None if self.condition_names else np.empty(0)
            )
        is_list = isinstance(source, (list, tuple, Series)) or np.ndim(source) > 0
        if len(given) == 1:
            source = [source]
        elif isinstance(source, _TABLES) or not is_list or len(source) != len(given):
            msg = (
                f'The conditions tell of {len(given)} tests, so the measurements of "{name}" '
                f"must be a list of {len(given)} entries, with None for a test that has none. "
                "If one table holds them with their conditions, give these by name, as "
                f"conditions={self.condition_names}."
            )
            raise ValueError(msg)
        return [
            record
            for entry, row in zip(source, given)
            for record in self._read(name, entry, row)
        ]

    def _read(self, name: str, source: Any, known: Array | None) -> list[_Record]:
        """Return the records of a source, given its conditions unless it holds them."""
        if isinstance(source, _TABLES):
            return self._read_table(name, source, known)
        if isinstance(source, (list, tuple)) and any(
            isinstance(entry, (*_TABLES, Curve, Series)) for entry in source
        ):
            return [one for entry in source for one in self._read(name, entry, known)]
        if known is None:
            msg = (
                f'The measurements of "{name}" are no table, so they cannot hold the '
                f"conditions. Give their values, as {{{quote(self.condition_names[:1])}: [...]}}."
            )
            raise ValueError(msg)
        times = None
        if isinstance(source, Curve):
            # A curve may have a row for each repeat.
            times = None if source.grid is None else np.resize(source.grid, source.size)
            source = np.asarray(source)
        elif isinstance(source, Series) and source.index.dtype.kind == "f":
            times = source.index if name in self._axes else None
        values = _to_numbers(source, f'The measurements of "{name}"')
        values = values.reshape(len(values), -1) if values.size else np.empty((0, 1))
        if times is not None:
            times = np.asarray(times)
            values = values.reshape(-1, 1)
        return [_Record(values, np.tile(known, (len(values), 1)), times)]

    def _read_table(self, name: str, source: Any, known: Array | None) -> list[_Record]:
        keys = self.condition_names if known is None else []
        axis_name = self._axis_names.get(name, "")
        expected = [name, *keys, *([axis_name] if name in self._axes else [])]
        table = UserTable(
            source, f'table of measurements of "{name}"', expected, self._labels
        )
        self.warnings += table.warnings
        values = _to_numbers(table.get_numbers(name), f'The measurements of "{name}"')
        has_times = name in self._axes and values.shape[1] == 1
        if has_times and axis_name not in table:
            msg = (
                f'The {table.label} has no column "{axis_name}" for the places of its '
                f'values. Name the axis after that column, as axes={{"{name}": {{"t": times}}}}.'
            )
            raise ValueError(msg)
        keys = keys + ([axis_name] if has_times else [])
        labels = np.column_stack(
            [values[:, :0], *(table.get_numbers(k)[:, 0] for k in keys)]
        )
        is_blank = ~np.isfinite(labels).all(1)
        if len(rows := np.flatnonzero(is_blank & ~np.isnan(values).all(1))):
            lacking = np.array(keys)[~np.isfinite(labels[rows]).all(0)]
            msg = (
                f"In the {table.label}, a value lacks its {quote(lacking)}: "
                f"{name_rows([table.get_row_label(row) for row in rows])}."
            )
            raise ValueError(msg)
        values = values[~is_blank]
        labels = labels[~is_blank]
        if known is not None:
            labels = np.hstack([np.tile(known, (len(values), 1)), labels])
        conditions = labels[:, : len(self.condition_names)]
        return [_Record(values, conditions, labels[:, -1] if has_times else None)]

    def _find_components(self, name: str, record: _Record, size: int) -> Array:
        """Return the component that each value of a record stands for."""
        n_rows, width = record.values.shape
        if record.times is not None:
            if name not in self._axes:
                msg = (
                    f'The measurements of "{name}" have times of their own, so the model '
                    f'needs some too: give axes={{"{name}": times}}.'
                )
                raise ValueError(msg)
            axis = self._axes[name]
            slack = 1e-9 * np.ptp(axis)
            distances = np.abs(record.times - record.times.clip(min(axis), max(axis)))
            is_out = ~(distances <= slack) & ~np.isnan(record.values[:, 0])
            if is_out.any():
                msg = (
                    f'"{name}" is measured at {record.times[is_out][0]:g}, outside its axis, '
                    f"which goes from {min(axis):g} to {max(axis):g}. Check the units, extend "
                    "the axis, or leave these values out."
                )
                raise ValueError(msg)
            return np.interp(np.nan_to_num(record.times), axis, np.arange(len(axis)))
        if width == size or np.isnan(record.values).all():
            return np.resize(np.arange(size), record.values.size)
        components = np.zeros(n_rows)
        tests = list(map(tuple, record.conditions))
        for test in set(tests):
            rows = [row for row, other in enumerate(tests) if other == test]
            if width > 1 or len(rows) != size:
                msg = (
                    f'The output "{name}" has {size} component(s), and its measurements have '
                    f"{width if width > 1 else len(rows)}. Give a value for each, with NaN "
                    "for a gap and a row for each repeat; or give Curve(times, values)."
                )
                raise ValueError(msg)
            components[rows] = np.arange(size)
        return components

    def lay_out(
        self, sizes: Mapping[str, int], is_whole: bool = True
    ) -> list[Measurements]:
        """Return the measurements, given the sizes of all the outputs or of some."""
        found = []
        starts = locate(sizes)
        tests = {tuple(row): index for index, row in enumerate(self.tests)}
        for name, records in self._records.items():
            if name not in sizes and is_whole:
                raise ValueError(describe_unknown("measured output", name, sizes))
            if name not in sizes and all(record.times is None for record in records):
                continue
            size = sizes.get(name, 0)
            components = np.hstack(
                [self._find_components(name, r, size) for r in records]
            )
            values = np.hstack([record.values.ravel() for record in records])
            indices = np.array(
                [
                    tests.get(tuple(row), 0)
                    for record in records
                    for row in record.conditions.repeat(record.values.shape[1], 0)
                ]
            )
            rows = np.lexsort([components, indices])
            rows = rows[~np.isnan(values[rows])]
            noise = self._noise.get(name)
            if noise is not None:
                if len(noise) != len(values) and len(noise) in (1, size):
                    noise = np.interp(components, np.arange(len(noise)), noise)
                if len(noise) != len(values) or np.isnan(noise[rows]).any():
                    msg = (
                        f'The noise of "{name}" must be one number, or one for each of its '
                        f"{size} component(s), or one for each of its {len(values)} measurements."
                    )
                    raise ValueError(msg)
                noise = noise[rows]
            components = components[rows]
            axis = self._axes.get(name, np.arange(size))
            found.append(
                Measurements(
                    name,
                    values[rows],
                    indices[rows],
                    starts[name][0] + components,
                    np.interp(components, np.arange(size), axis),
                    noise,
                    name in self._axes,
                )
            )
        return found

    def describe(self) -> dict[str, str]:
        """Return a digest of each output's measurements, which tells one study from another."""
        digests = {}
        for name, records in self._records.items():
            arrays = [x for one in records for x in vars(one).values() if x is not None]
            digests[name] = digest(self._noise.get(name, np.empty(0)), *arrays)
        return digests
