"""Running one model at a batch of points, in whatever process this is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from gemseo.core.discipline import Discipline
from gemseo.core.discipline.base_discipline import BaseDiscipline
from scipy.sparse import issparse

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import locate
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution._outputs import OutputError, name_outputs, read_output


@dataclass(frozen=True)
class Task:
    """Runs to make."""

    level: int
    inputs: Array

    time_slice: float
    """After this many seconds, a loop over the points hands back what it has."""

    fixed: Mapping[str, Array] = field(default_factory=dict)
    """The values of inputs that are not uncertain."""

    differentiated: Sequence[str] = ()
    """The inputs for which the Jacobian follows the outputs, row by row."""


@dataclass
class Results:
    """The outcome of the first runs of a task."""

    outputs: Array
    """One row a run; that of a failure is not finite, or empty."""

    durations: Array
    sizes: dict[str, int] | None = None
    failures: dict[int, str] = field(default_factory=dict)
    cause: BaseException | None = None

    @staticmethod
    def lose(
        task: Task, reason: str, duration: float = 0.0, cause: Exception | None = None
    ) -> Results:
        """Return the outcome of a task that failed as a whole.

        With several points the culprit is unknown, and no run is reported.
        """
        if len(task.inputs) > 1:
            return Results(np.empty((0, 0)), np.empty(0))
        return Results(np.empty((1, 0)), np.array([duration]), None, {0: reason}, cause)

    def __getstate__(self) -> dict[str, Any]:
        # An exception may not survive pickling; its text is among the failures.
        return {**self.__dict__, "cause": None}


def has_jacobian(model: object) -> bool:
    """Tell whether a model, and all that it is made of, has an analytic Jacobian."""
    return (
        isinstance(model, Discipline)
        and type(model)._compute_jacobian is not Discipline._compute_jacobian
        and model.linearization_mode not in set(Discipline.ApproximationMode)
        and all(map(has_jacobian, getattr(model, "disciplines", ())))
    )


class Model:
    """A level's model, seen as a function of arrays.

    Args:
        level: The level.
        name: Its name.
        input_sizes: The sizes of the uncertain variables.
        output_names: The outputs to keep; if empty, all those of a function.
    """

    def __init__(
        self,
        level: Level,
        name: str,
        input_sizes: Mapping[str, int],
        output_names: Sequence[str],
    ) -> None:
        self._model: Any = level.model
        self._name = name
        self._output_names = tuple(output_names)
        self.is_discipline = isinstance(level.model, BaseDiscipline)
        self._is_timed = level.cost is None
        self.takes_batches = level.vectorized
        self._sizes = dict(input_sizes)
        self._columns: dict[str, slice] = {}
        if isinstance(level.model, BaseDiscipline):
            grammar = level.model.io.input_grammar
            for key, columns in locate(input_sizes).items():
                if key in grammar:
                    self._columns[key] = slice(columns[0], columns[-1] + 1)

    def run(self, task: Task) -> Results:
        """Make the runs of a task, or at least the first of them."""
        if not self.is_discipline:
            return self._run_batch(task, self._call_function)
        cache = self._model.cache
        if self._is_timed:
            # A run read from a cache would look free.
            self._model.cache = None
        try:
            if self.takes_batches and not task.differentiated:
                return self._run_batch(task, self._call_discipline)
            return self._run_points(task)
        finally:
            self._model.cache = cache

    def _call_function(self, task: Task) -> dict[str, Any]:
        return name_outputs(
            self._model(task.inputs.copy()), self._output_names, self._name
        )

    def _get_fixed(self, task: Task) -> dict[str, Any]:
        grammar = self._model.io.input_grammar
        convert = grammar.data_converter.convert_array_to_value
        return {k: convert(k, v.copy()) for k, v in task.fixed.items() if k in grammar}

    def _call_discipline(self, task: Task) -> Mapping[str, Any]:
        data = {key: task.inputs[:, c].flatten() for key, c in self._columns.items()}
        return self._model.execute({**self._get_fixed(task), **data})

    def _read(self, data: Mapping[str, Any], name: str) -> Array:
        return read_output(data[name], name, self._name)

    def _run_batch(
        self, task: Task, call: Callable[[Task], Mapping[str, Any]]
    ) -> Results:
        size = len(task.inputs)
        start = perf_counter()
        try:
            with interruptible():
                data = call(task)
        except OutputError:
            raise
        except Exception as error:
            return Results.lose(task, repr(error), perf_counter() - start, error)
        duration = perf_counter() - start
        blocks = {}
        for name in self._output_names or data:
            value = self._read(data, name)
            if self.is_discipline:
                fits = value.size and not value.size % size
            else:
                fits = value.size and value.ndim in (1, 2) and len(value) == size
            if not fits:
                msg = (
                    f'For {size} point(s), the output "{name}" of the level '
                    f'"{self._name}" has the shape {value.shape}; '
                    f"it must be ({size},) or ({size}, m)."
                )
                raise OutputError(msg)
            blocks[name] = value.reshape(size, -1)
        sizes = {name: block.shape[1] for name, block in blocks.items()}
        outputs = np.hstack(list(blocks.values()))
        return Results(outputs, np.full(size, duration / size), sizes)

    def _run_points(self, task: Task) -> Results:
        discipline, fixed = self._model, self._get_fixed(task)
        convert = discipline.io.input_grammar.data_converter.convert_array_to_value
        rows: list[Array] = []
        durations = []
        results = Results(np.empty(0), np.empty(0))
        deadline = perf_counter() + task.time_slice
        for point in task.inputs.copy():
            inputs = {key: convert(key, point[c]) for key, c in self._columns.items()}
            inputs.update(fixed)
            start = perf_counter()
            try:
                with interruptible():
                    data = discipline.execute(inputs)
                stop = perf_counter()
                values = [self._read(data, name).ravel() for name in self._output_names]
                sizes = dict(zip(self._output_names, map(len, values)))
                if task.differentiated:
                    values.append(self._linearize(inputs, task, sizes).ravel())
            except KeyboardInterrupt as interruption:
                results.cause = interruption
                break
            except OutputError:
                raise
            except Exception as error:
                results.failures[len(rows)], results.cause = repr(error), error
                rows.append(np.full(len(rows[0]) if rows else 0, np.nan))
                durations.append(perf_counter() - start)
                break
            if results.sizes not in (None, sizes):
                msg = (
                    f'The sizes of the outputs of the level "{self._name}" change from '
                    f"a run to the next: {results.sizes}, then {sizes}."
                )
                raise OutputError(msg)
            results.sizes = sizes
            rows.append(np.concatenate(values))
            durations.append(stop - start)
            if stop > deadline:
                break
        results.outputs = np.array(rows) if rows else np.empty((0, 0))
        results.durations = np.array(durations)
        return results

    @interruptible()
    def _linearize(
        self, inputs: dict[str, Any], task: Task, sizes: Mapping[str, int]
    ) -> Array:
        """Return the Jacobian, and leave the discipline's own selection as it was."""
        discipline = self._model
        names = [name for name in task.differentiated if name in inputs]
        selection = (
            discipline._differentiated_input_names,
            discipline._differentiated_output_names,
        )
        jacobian = {}
        if names:
            try:
                discipline.add_differentiated_inputs(names)
                discipline.add_differentiated_outputs(self._output_names)
                jacobian = discipline.linearize(inputs, execute=False)
            finally:
                (
                    discipline._differentiated_input_names,
                    discipline._differentiated_output_names,
                ) = selection
        widths = {**self._sizes, **{key: len(v) for key, v in task.fixed.items()}}

        def get_block(output: str, name: str) -> Array:
            if name not in names:
                return np.zeros((sizes[output], widths[name]))
            block = jacobian[output][name]
            return block.toarray() if issparse(block) else np.asarray(block)

        return np.block([[get_block(o, i) for i in task.differentiated] for o in sizes])
