"""A study whose runs the user makes: ask, then tell."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import combinations, product
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pandas import DataFrame, concat

from gemseo_mlmc._agreement import agree
from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._messages import LOGGER, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.estimation._groups import N_FOLDS
from gemseo_mlmc.execution._hierarchy import LevelLike, Levels
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.functionals._curves import find_failures
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._matching import get_rounding
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Request, Runs, SeriesKey
from gemseo_mlmc.runs.files._cells import spread_curves, write_labels
from gemseo_mlmc.runs.files._fill_values import blank_fill_values
from gemseo_mlmc.runs.files._user_tables import UserTable
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings
from gemseo_mlmc.study._editions import update_store
from gemseo_mlmc.study._loop import Loop


class Study:
    """A study for those who run the simulator themselves.

    With ``store=``, making the same :class:`Study` in another process continues it.

    Args:
        levels: The levels, which need costs but no model; a number stands for
            ``Level(None, cost)``.
        uncertain_space: The uncertain variables.
        output_names: The outputs; by default those that the levels share, or ``"y"``.
        algo_name: The algorithm; by default that of ``settings_model``, or ``"Auto"``.
        settings_model: The settings, as a model.
        **settings: The settings, as keywords. To need few rounds, ``sampling_ratio`` is
            2 or more by default.
    """

    def __init__(
        self,
        levels: Levels | Sequence[LevelLike | float],
        uncertain_space: ParameterSpace,
        output_names: str | Iterable[str] | None = (),
        algo_name: str = "",
        settings_model: BaseMultilevelSettings | None = None,
        **settings: Any,
    ) -> None:
        algorithm = create_algorithm(algo_name, settings_model)
        model = algorithm._create_settings(settings_model, settings)
        if model.budget == 0:
            raise ValueError("A Study asks for runs, so its budget must be positive.")
        if "sampling_ratio" not in model.model_fields_set:
            model.sampling_ratio = max(model.sampling_ratio, 2)
        given: Any = levels
        if not callable(given):
            given = [Level(None, float(x)) if isinstance(x, Real) else x for x in given]
        context = algorithm._create_context(given, uncertain_space, output_names, model)
        if context.hierarchy.given_costs is None:
            msg = "A Study runs no model, so cannot measure costs: give each level one."
            raise ValueError(msg)
        context.can_differentiate = False
        self._context = context
        self._algorithm = algorithm
        self._has_warned = False
        self._loop: Loop
        with self._synchronize():
            pass

    @contextmanager
    def _synchronize(self) -> Iterator[Loop]:
        """Catch up with the store, and hold it meanwhile."""
        path = self._context.settings.store
        with Store(path, writable=True) if path else nullcontext() as store:
            loop = getattr(self, "_loop", None)
            if loop is None or (store and store.get("n_writes", 0) != loop.n_writes):
                if (
                    loop is None
                    and store
                    and (note := update_store(self._context, store))
                ):
                    LOGGER.warning(note)
                sampler = self._algorithm._create_sampler(self._context)
                loop = self._loop = Loop(self._algorithm.ALGO_NAME, sampler, store)
            loop.store = store
            if not loop.was_format_1:
                # There, jobs that no table lists may yet be told: they come first.
                self._advance()
            yield loop

    def _advance(self) -> list[Runs]:
        """Return the runs to make; the first time that there are none, warn."""
        asked = self._loop.advance()
        if not asked and not self._has_warned:
            self._has_warned = True
            for message in self._loop.get_result().warnings:
                warn(message)
        return asked

    @property
    def is_finished(self) -> bool:
        """Whether no run remains to be made."""
        with self._synchronize():
            return not self._advance()

    @property
    def statistics(self) -> MultilevelStatistics:
        """The statistics; until the study is finished, the estimate so far."""
        with self._synchronize() as loop:
            self._advance()
            return loop.get_result()

    def ask(self) -> DataFrame:
        """Return the runs to make: their ``id``, their ``level`` and their inputs.

        The same runs are returned until they are told, and none once it is finished. If a
        level has a ``jacobian_cost``, the column ``jacobian`` tells which runs need theirs.
        """
        hierarchy = self._context.hierarchy
        columns = name_columns(hierarchy.models[-1].inputs.sizes)
        tables = []
        with self._synchronize():
            for runs in self._advance():
                convert = hierarchy.models[runs.key.level].inputs
                table = DataFrame(
                    convert(runs.inputs), columns=name_columns(convert.sizes)
                )
                if not np.isnan(hierarchy.jacobian_ratios).all():
                    table.insert(0, "jacobian", runs.key.has_jacobian)
                table.insert(0, "level", runs.key.level)
                table.insert(0, "id", [f"{runs.key.prefix}-{row}" for row in runs.rows])
                tables.append(table)
        if not tables:
            return DataFrame(columns=["id", "level", *columns])
        return write_labels(
            concat(tables, ignore_index=True), self._context.space.labels
        )

    def tell(self, results: DataFrame | str | Path) -> None:
        """Record results, in any order and in any number of parts.

        If a row is refused, none is recorded.

        Args:
            results: A table, or the path of a CSV, TSV or Excel file, with the column
                ``id`` and one for each output component. With
                ``on_failure="skip"``, a blank output marks a failed run. An output that
                has an axis may end in blanks, or be one column of :class:`.Curve`. The
                derivatives of ``y`` in ``x`` are in ``dy_dx``, row by row if these are vectors.
        """
        hierarchy = self._context.hierarchy
        pending = self._loop.pending_sizes
        names = list(pending or hierarchy.output_names)
        table = UserTable(
            spread_curves(results, hierarchy.axes),
            "table of results",
            ["id", *names, *hierarchy.input_sizes],
            self._context.space.labels,
        )
        if pending:
            # The first results tell which of the imported outputs the study has.
            names = [name for name in names if name in table] or names
        table.check_units(self._context.settings.units)
        ids = table.get_text("id")
        outputs, sizes = table.get_variables(names)
        outputs = blank_fill_values(outputs, self._context.settings.fill_values)
        for message in table.warnings:
            warn(message)
        rows = [i for i, id_ in enumerate(ids) if id_ or not np.isnan(outputs[i]).all()]
        if not rows:
            return
        with self._synchronize() as loop:
            if hierarchy.output_sizes:
                hierarchy.check_sizes(sizes, "the table of results")
            if loop.was_format_1 and not loop.table.batches and not self._knows(ids):
                self._advance()
            failed = find_failures(outputs, sizes, hierarchy.axes)
            batches = self._sort(table, ids, outputs, failed, rows)
            self._check_inputs(table, ids, batches)
            hierarchy.check_sizes(sizes, "the results told before")
            batches = [self._complete(runs, table, ids) for runs in batches]
            if batches:
                asked = self._context.table.sizes
                loop.add_requests(
                    Request(self._context.open_stream(key.origin), key.level, stop)
                    for key, stop in ((r.key, int(r.rows.max()) + 1) for r in batches)
                    if stop > asked.get(key, 0)
                )
                loop.record(batches)
            if not loop.was_format_1:
                self._advance()

    def _read_jacobians(self, runs: Runs, table: UserTable, ids: list[str]) -> Array:
        """Return the Jacobians that a table has for some runs, as ``(run, output, input)``."""
        hierarchy = self._context.hierarchy
        convert = hierarchy.models[runs.key.level].inputs
        rows = [ids.index(f"{runs.key.prefix}-{row}") for row in runs.rows]

        def read(output: str, size: int, name: str, width: int) -> Array:
            column = f"d{output}_d{name}"
            if name in self._context.space.labels and column not in table:
                return np.zeros((len(rows), size, width))
            values = table.get_numbers(column)[rows]
            if values.shape[1] < size * width:
                msg = f'"{column}" has {values.shape[1]} columns; it needs {size * width}.'
                raise ValueError(msg)
            return values[:, : size * width].reshape(len(rows), size, width)

        outputs = hierarchy.list_own(hierarchy.output_sizes).items()
        blocks = [[read(*y, *x) for x in convert.sizes.items()] for y in outputs]
        return convert.pull_back(runs.inputs, np.block(blocks))

    def _complete(self, runs: Runs, table: UserTable, ids: list[str]) -> Runs:
        """Return runs with their derived outputs, which must be finite, and any Jacobians."""
        hierarchy = self._context.hierarchy
        outputs = hierarchy.add_derived(runs.inputs, runs.outputs)
        for row in np.flatnonzero(hierarchy.find_failures(outputs)):
            if runs.rows[row] not in runs.failures:
                reason = hierarchy.explain_failure(outputs[row])
                msg = f'In the run "{runs.key.prefix}-{runs.rows[row]}", {reason}.'
                raise ValueError(msg)
        if runs.key.is_differentiated:
            jacobians = self._read_jacobians(runs, table, ids)
            own = Differentiated(runs.inputs, runs.outputs, jacobians)
            outputs = hierarchy.attach_jacobians(own, outputs)
        return replace(runs, outputs=outputs)

    def _list_series(self) -> dict[str, tuple[SeriesKey, int]]:
        """Return the series that ids may name, by prefix, with the size of each."""
        context = self._context
        sizes = self._context.table.sizes
        if self._loop.was_format_1:
            # It did not list what was asked: any point of the seed's streams may be.
            levels = range(len(context.hierarchy))
            groups = [
                list(g) for n in levels[:10] for g in combinations(levels[:10], n + 1)
            ]
            origins = {context.name_stream(k, n) for k in levels for n in (0, N_FOLDS)}
            origins |= {context.name_stream(group) for group in groups}
            origins |= {key.origin for key in sizes if key.kind == "design"}
            for origin, level in product(origins, levels):
                most = (context.stop.budget or np.inf) / context.costs[level]
                if "/design/" in origin:
                    most = min(most, len(context.open_stream(origin).get_rows(10**9)))
                sizes[SeriesKey(origin, level)] = int(min(most, context.max_size))
        return {key.prefix: (key, size) for key, size in sizes.items()}

    def _knows(self, ids: list[str]) -> bool:
        return {id_.rpartition("-")[0] for id_ in ids if id_} <= set(
            self._list_series()
        )

    def _check_inputs(
        self, table: UserTable, ids: list[str], batches: list[Runs]
    ) -> None:
        """Refuse rows whose inputs, if they come back, are not those of their ids."""
        space = self._context.space
        rows = {id_: row for row, id_ in enumerate(ids)}
        spreads = np.array([marginal.get_moments()[1] for marginal in space.marginals])
        for name, columns in locate(space.sizes).items():
            is_other = name in (*self._context.hierarchy.output_names, *space.fields)
            if name not in table or is_other:
                continue
            told = table.get_numbers(name)
            for runs in batches:
                own = [rows[f"{runs.key.prefix}-{index}"] for index in runs.rows]
                asked = runs.inputs[:, columns]
                slack = 0.01 * spreads[columns] + 1e-5 * np.abs(asked)
                for position in np.flatnonzero(
                    (np.abs(told[own] - asked) > slack).any(1)
                ):
                    msg = (
                        f'The run "{ids[own[position]]}" was asked at {name}={asked[position]}, '
                        f"but its row has {told[own[position]]}: the rows may be mixed up."
                    )
                    raise ValueError(msg)

    def _sort(
        self,
        table: UserTable,
        ids: list[str],
        outputs: Array,
        failed: Array,
        rows: list[int],
    ) -> list[Runs]:
        """Return the runs that are new, once all the rows are checked."""
        context = self._context
        known = self._list_series()
        slack = get_rounding(np.nan_to_num(outputs, posinf=0, neginf=0))
        slack = np.minimum(slack, 1e-5 * np.abs(np.nan_to_num(outputs)))
        fresh: dict[SeriesKey, dict[int, int]] = defaultdict(dict)
        for row in rows:
            prefix, _, number = ids[row].rpartition("-")
            index = int(number) if re.fullmatch("0|[1-9][0-9]*", number) else -1
            key, size = known.get(prefix, (None, 0))
            if key is None or not 0 <= index < size:
                msg = (
                    f'The id "{ids[row]}" in row {table.get_row_label(row)} is unknown: '
                    "ask() did not give it."
                )
                raise ValueError(msg)
            if failed[row] and context.settings.on_failure == "raise":
                msg = (
                    f'The run "{ids[row]}" has a blank or infinite output, or a fill value. '
                    "Leave its row out "
                    'to tell it later, or make the Study with on_failure="skip".'
                )
                raise ValueError(msg)
            series = context.table[key]
            if index < len(series.attempts) and series.attempts[index]:
                had_failed = index in series.failures
                earlier = (
                    np.nan if had_failed else series.outputs[index, : outputs.shape[1]]
                )
            else:
                first = fresh[key].setdefault(index, row)
                had_failed = failed[first]
                earlier = outputs[first]
            if failed[row] or had_failed:
                is_same = failed[row] and had_failed
            else:
                is_same = agree(outputs[row], earlier, 1e-12, slack[row])
            if not is_same:
                msg = (
                    f'The run "{ids[row]}" was told as {earlier}, which conflicts with '
                    f"{outputs[row]}."
                )
                raise ValueError(msg)
        batches = []
        for key, told in fresh.items():
            indices = np.array(list(told))
            own = list(told.values())
            series = context.table[key]
            stop = int(indices.max()) + 1
            if stop <= len(series):
                inputs = series.inputs[indices]
            else:
                inputs = context.open_stream(key.origin).get_rows(stop).values[indices]
            batches.append(Runs.tell(key, indices, inputs, outputs[own], failed[own]))
        return batches
