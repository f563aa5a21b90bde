"""Workers that keep the runs of every design in a store, and make none twice."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError, StudyInterrupted
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Runs, RunTable, SeriesKey, digest
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.study._problem import check_problem, describe_problem


class Recorder(Evaluator):
    """An evaluator that reads the runs that its store has, and stores those that it makes.

    An optimiser that gets the same statistics asks for the same designs, so the same
    script retraces a killed optimisation for free. A row's inputs end with its design.

    Args:
        context: The problem, whose settings name the store, if there is one.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context.hierarchy, context.settings)
        self._context = context
        self._store: Store | None = None
        self._table = RunTable()
        self._design_sizes: list[Any] = []
        self._state: tuple[int, Any] | None = None
        """The store's count of writes, and the design's sizes, when the table was read."""

    @contextmanager
    def hold(self, design: Mapping[str, Array]) -> Iterator[Recorder]:
        """Lock the store for writing, and read its runs if another writer has added some."""
        path = self._context.settings.store
        if path is None:
            yield self
            return
        self._design_sizes = [[name, len(value)] for name, value in design.items()]
        with Store(path, writable=True, check=self._state is None) as store:
            with store.read():
                if self._state != self._get_state(store):
                    self._read(store)
            self._store = store
            try:
                yield self
            except (StudyInterrupted, ModelFailureError) as error:
                advice = f'The runs are kept in "{path}": the same script resumes.'
                error.args = (" ".join([*error.args, advice]),)
                raise
            finally:
                self._store = None

    def _get_state(self, store: Store) -> tuple[int, Any]:
        return store.get("n_writes", 0), self._design_sizes

    def _read(self, store: Store) -> None:
        if problem := store.get("problem"):
            theirs = problem.get("design", [])
            if theirs != self._design_sizes:
                old = name_columns(dict(theirs))
                new = name_columns(dict(self._design_sizes))
                difference = f"the design variables {quote(old)}, not {quote(new)}"
                raise StoreMismatchError(
                    store.path, difference if old else "a study of one design"
                )
            uncertain = {**problem, "inputs": problem["inputs"][: -len(theirs)]}
            check_problem(self._context, uncertain, store.path)
        self._table = store.get_table()
        self._state = self._get_state(store)

    def _write(self, store: Store, parts: list[Runs]) -> None:
        with store.write():
            if not store.get("problem", {}).get("output_sizes"):
                problem = describe_problem(self._context, None)
                inputs = problem["inputs"] + self._design_sizes
                # With no law for the design, no estimate may read these rows as a sample.
                changes = {"inputs": inputs, "design": self._design_sizes, "laws": None}
                store.put("problem", {**problem, **changes})
            store.put_runs(parts)
        self._table.add(parts)
        self._state = self._get_state(store)

    def _recall(self, store: Store, asked: Runs, key: SeriesKey) -> tuple[Runs, Runs]:
        """Split runs into those that a stored series has, and those to make."""
        series = self._table[key]
        series.reserve(int(asked.rows.max()) + 1)
        is_made = series.attempts[asked.rows] > 0
        if self._settings.on_failure == "raise":
            is_made &= ~np.isin(asked.rows, list(series.failures))
        rows = asked.rows[is_made]
        inputs = asked.inputs[is_made]
        if len(rows):
            gaps = np.abs(series.inputs[rows, : inputs.shape[1]] - inputs)
            if (gaps > 1e-7 * np.abs(inputs).max(0)).any():
                raise StoreMismatchError(store.path, "other points with the same seed")
        failures = {
            k: series.failures[k] for k in rows.tolist() if k in series.failures
        }
        outcomes = series.outputs[rows], series.durations[rows], series.attempts[rows]
        return (
            Runs(asked.key, rows, inputs, *outcomes, failures),
            Runs.ask(asked.key, asked.rows[~is_made], asked.inputs[~is_made]),
        )

    def start(
        self,
        work: Sequence[Runs],
        record: Callable[[list[Runs]], None],
        costs: Array,
        spare: float = np.inf,
        fixed: Mapping[str, Array] | None = None,
        differentiated: Sequence[str] = (),
        deadline: float = np.inf,
    ) -> None:
        store = self._store
        if store is None or fixed is None:
            super().start(work, record, costs, spare, fixed, differentiated, deadline)
            return
        design = np.concatenate(list(fixed.values()))
        prefix = f"at {digest(design)}{''.join(f' d{k}' for k in differentiated)}/"

        def rename(runs: Runs) -> SeriesKey:
            return SeriesKey(prefix + runs.key.origin, runs.key.level)

        def widen(runs: Runs) -> Runs:
            inputs = np.hstack([runs.inputs, np.tile(design, (len(runs.rows), 1))])
            return replace(runs, key=rename(runs), inputs=inputs)

        def keep(parts: list[Runs]) -> None:
            self._write(store, list(map(widen, parts)))
            record(parts)

        pairs = [self._recall(store, runs, rename(runs)) for runs in work]
        if made := [runs for runs, _ in pairs if len(runs.rows)]:
            record(made)
        for runs in made:
            cost = costs[runs.key.level] * self._hierarchy.weigh(runs.key)
            spare -= (runs.attempts - 1).sum() * cost
        rest = [runs for _, runs in pairs if len(runs.rows)]
        super().start(rest, keep, costs, max(spare, 0), fixed, differentiated, deadline)
