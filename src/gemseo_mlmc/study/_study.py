"""A study whose runs the user makes: ask, then tell."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from numbers import Real
from typing import Any

import numpy as np
from gemseo.algos.parameter_space import ParameterSpace
from pandas import DataFrame, concat

from gemseo_mlmc._messages import warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.algos._settings import BaseMultilevelSettings
from gemseo_mlmc.estimation._catalog import locate
from gemseo_mlmc.execution._hierarchy import LevelLike, Levels
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.results._report import name_columns
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._matching import get_rounding
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Request, Runs, merge_requests
from gemseo_mlmc.runs._user_tables import Table
from gemseo_mlmc.study._archive import Archive
from gemseo_mlmc.study._loop import Loop


def _get_prefix(key: tuple[str, int]) -> str:
    """Return the start of the ids of a track; it is text that no spreadsheet alters."""
    return f"L{key[1]}-{sha256(key[0].encode()).hexdigest()[:8]}"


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
        self._archive: Archive | None = None
        self._statistics: MultilevelStatistics | None = None
        goals, batch_size = [context.goal], model.batch_size
        sampler = algorithm._create_sampler(context)
        if model.store:
            with Store(model.store, writable=True) as store:
                self._archive = Archive(store, context, algorithm.ALGO_NAME)
                goals, batch_size = self._archive.resume(batch_size)
        self._loop = Loop(algorithm.ALGO_NAME, sampler, goals, batch_size)
        self._rounds = self._loop.run()
        self._requests: list[Request] = []
        self._error: Exception | None = None
        with self._synchronize():
            pass

    @contextmanager
    def _synchronize(self) -> Iterator[None]:
        """Catch up with the store, and hold it meanwhile."""
        if self._archive is None:
            self._advance()
            yield
            return
        with Store(self._archive.store.path, writable=True) as self._archive.store:
            self._archive.refresh()
            self._advance()
            yield

    def _advance(self) -> None:
        """Go through the rounds whose runs are all known."""
        if self._error is not None:
            raise self._error
        while self._statistics is None and not self._context.get_missing(
            self._requests
        ):
            try:
                self._requests = next(self._rounds, [])
            except Exception as error:
                # The loop is over, and must not pass for finished at the next call.
                self._error = error
                raise
            if self._archive is not None:
                self._archive.check_points(self._requests)
            if not self._requests:
                self._statistics = self._loop.get_result()
                if self._archive is not None:
                    self._archive.finish(self._statistics, self._context.goal)
                for message in self._statistics.warnings:
                    warn(message)

    @property
    def is_finished(self) -> bool:
        """Whether no run remains to be made."""
        with self._synchronize():
            return self._statistics is not None

    @property
    def statistics(self) -> MultilevelStatistics:
        """The statistics of the rounds that are complete."""
        if self.is_finished:
            assert self._statistics is not None
            return self._statistics
        if self._loop.state is None:
            msg = "There is no estimate until all the runs of the first round are told."
            raise ValueError(msg)
        return self._loop.get_result(is_final=False)

    def ask(self) -> DataFrame:
        """Return the runs to make: their ``id``, their ``level`` and their inputs.

        The same runs are returned until they are told, and none once it is finished.
        """
        columns = name_columns(self._context.space.sizes)
        tables = []
        with self._synchronize():
            for request, rows in self._context.get_missing(self._requests):
                values = request.stream.get_rows(request.stop).values[rows]
                table = DataFrame(values, columns=columns)
                table.insert(0, "level", request.level)
                table.insert(
                    0, "id", [f"{_get_prefix(request.key)}-{row}" for row in rows]
                )
                tables.append(table)
        if not tables:
            return DataFrame(columns=["id", "level", *columns])
        return concat(tables, ignore_index=True)

    def tell(self, results: DataFrame) -> None:
        """Record results, in any order and in any number of parts.

        If a row is refused, none is recorded.

        Args:
            results: The column ``id``, and one for each output component. With
                ``on_failure="skip"``, a blank output marks a failed run.
        """
        table = Table(results, "table of results")
        hierarchy = self._context.hierarchy
        ids = table.get_text("id")
        outputs, sizes = table.get_variables(hierarchy.output_names)
        rows = [i for i, id_ in enumerate(ids) if id_ or not np.isnan(outputs[i]).all()]
        if not rows:
            return
        with self._synchronize():
            if hierarchy.output_sizes:
                hierarchy.check_sizes(sizes, "the table of results")
            batches = self._sort(table, ids, outputs, rows)
            self._check_inputs(table, ids, batches)
            hierarchy.check_sizes(sizes, "the results told before")
            if self._archive is not None and batches:
                self._archive.record(batches)
            self._context.book.add(batches)
            self._advance()

    def _check_inputs(self, table: Table, ids: list[str], batches: list[Runs]) -> None:
        """Refuse rows whose inputs, if they come back, are not those of their ids."""
        space, rows = self._context.space, {id_: row for row, id_ in enumerate(ids)}
        spreads = np.array([marginal.get_moments()[1] for marginal in space.marginals])
        for name, columns in locate(space.sizes).items():
            if name not in table or name in self._context.hierarchy.output_names:
                continue
            told = table.get_numbers(name)
            for runs in batches:
                own = [rows[f"{_get_prefix(runs.key)}-{index}"] for index in runs.rows]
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
        self, table: Table, ids: list[str], outputs: Array, rows: list[int]
    ) -> list[Runs]:
        """Return the runs that are new, once all the rows are checked."""
        context, book = self._context, self._context.book
        keys = {_get_prefix(key): key for key in book.tracks}
        pending = merge_requests(self._requests)
        slack = get_rounding(np.nan_to_num(outputs, posinf=0, neginf=0))
        slack = np.minimum(slack, 1e-5 * np.abs(np.nan_to_num(outputs)))
        fresh: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
        for row in rows:
            prefix, _, number = ids[row].rpartition("-")
            key = keys.get(prefix)
            index = int(number) if re.fullmatch("0|[1-9][0-9]*", number) else -1
            track = book[key] if key else None
            is_told = (
                track is not None
                and 0 <= index < len(track.attempts)
                and track.attempts[index] > 0
            )
            if (
                track is None
                or key is None
                or not (is_told or (key in pending and 0 <= index < pending[key].stop))
            ):
                msg = (
                    f'The id "{ids[row]}" in row {table.get_row_label(row)} is unknown: '
                    "ask() did not give it."
                )
                raise ValueError(msg)
            has_failed = not np.isfinite(outputs[row]).all()
            if has_failed and context.settings.on_failure == "raise":
                msg = (
                    f'The run "{ids[row]}" has a blank or infinite output. Leave its row out '
                    'to tell it later, or make the Study with on_failure="skip".'
                )
                raise ValueError(msg)
            if is_told:
                earlier = np.nan if index in track.failures else track.outputs[index]
            else:
                earlier = outputs[fresh[key].setdefault(index, row)]
            if has_failed:
                is_same = not np.isfinite(earlier).all()
            else:
                gaps = np.abs(outputs[row] - earlier)
                is_same = bool((gaps <= slack[row] + 1e-12 * np.abs(earlier)).all())
            if not is_same:
                msg = (
                    f'The run "{ids[row]}" was told as {earlier}, which conflicts with '
                    f"{outputs[row]}."
                )
                raise ValueError(msg)
        batches = []
        for key, told in fresh.items():
            indices, values = np.array(list(told)), outputs[list(told.values())]
            inputs = pending[key].stream.get_rows(pending[key].stop).values[indices]
            failed = indices[~np.isfinite(values).all(1)].tolist()
            ones = np.ones(len(indices), dtype=int)
            failures = dict.fromkeys(failed, "it was told as failed")
            batches.append(
                Runs(key, indices, inputs, values, 0.0 * ones, ones, failures)
            )
        return batches
