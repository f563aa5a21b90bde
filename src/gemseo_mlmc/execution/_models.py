"""Running one model at a batch of points, in whatever process this is."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._gemseo import BaseFullCache
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._convergence import ConvergenceCheck, ConvergenceError
from gemseo_mlmc.execution._conversion import InputConverter, name_outputs, read_output
from gemseo_mlmc.execution._jacobians import arrange_jacobians, linearize
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution._state import DisciplineState
from gemseo_mlmc.execution.command._discipline import get_runner
from gemseo_mlmc.functionals._curves import Curve, find_failures
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._fields import LevelInputs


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

    origin: str = ""
    rows: Sequence[int] | Array = ()
    """The positions of the runs in their series, which identify them with the origin."""


@dataclass
class Results:
    """The outcome of the first runs of a task."""

    outputs: Array
    """One row a run; that of a failure is not finite, or empty."""

    durations: Array
    sizes: dict[str, int] | None = None
    failures: dict[int, str] = field(default_factory=dict)
    cause: BaseException | None = None

    is_cut_short: bool = False
    """Whether these runs showed that the level's MDA stops above its tolerance."""

    curves: list[dict[str, Curve]] = field(default_factory=list)
    """For each run that is not of a batch, its curves as the model gave them."""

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


class LevelModel:
    """A level's model, seen as a function of arrays.

    Args:
        level: The level.
        name: Its name.
        inputs: The map from the uncertain variables to its inputs.
        output_names: The outputs to keep; if empty, all those of a function.
        is_reference: Whether the statistics are those of this level.
        axes: The axes of the outputs that are curves.
        labels: The labels of the inputs that are categories.
        seeds: The inputs that are seeds.
    """

    def __init__(
        self,
        level: Level,
        name: str,
        inputs: LevelInputs,
        output_names: Sequence[str],
        is_reference: bool,
        axes: Mapping[str, Array],
        labels: Mapping[str, Sequence[str]],
        seeds: Container[str],
    ) -> None:
        self._axes = axes
        self._labels = labels
        self._seeds = seeds
        self._model: Any = level.model
        self._name = name
        self.output_names = tuple(output_names)
        self.is_discipline = isinstance(level.model, BaseDiscipline)
        self.runner = get_runner(level.model)
        self.takes_batches = level.vectorized and not self.runner
        self.inputs = inputs
        self._sizes = inputs.sizes
        self._jacobian: Any = level.jacobian
        self._columns: dict[str, slice] = {}
        self._converters: dict[str, InputConverter] = {}
        self.accept_unconverged = bool(level.accept_unconverged)
        self._may_stop_short = level.accept_unconverged is None and not is_reference
        # A run read from a cache would look free, and a batch would be cached as a point.
        self.uses_caches = level.cost is not None and not level.vectorized
        self._failed_points: set[bytes] = set()
        if isinstance(level.model, BaseDiscipline):
            self._state = DisciplineState(level.model)
            self._convergence = ConvergenceCheck(level.model)
            if axes and any(hasattr(cache, "hdf_file") for cache in self.full_caches):
                # A file would give a Curve's values back without their grid.
                self.uses_caches = False
            grammar = level.model.io.input_grammar
            for key, columns in locate(self._sizes).items():
                if key in grammar:
                    self._columns[key] = slice(columns[0], columns[-1] + 1)

    @property
    def full_caches(self) -> list[BaseFullCache]:
        """The caches of many entries that the user gave to the discipline or its parts."""
        return self._state.full_caches

    def run(self, task: Task) -> Results:
        """Make the runs of a task, or at least the first of them."""
        if not self.is_discipline:
            return self._run_function(task)
        # A cache would answer a retry with its failure, and a Jacobian needs the state
        # that only a real run leaves in the parts.
        use_caches = (
            self.uses_caches
            and not (task.differentiated or self.accept_unconverged)
            and self._failed_points.isdisjoint(map(np.ndarray.tobytes, task.inputs))
        )
        was_accepting = self.accept_unconverged
        with self._state.borrow(use_caches, self._is_cold(task)):
            if self.takes_batches and not task.differentiated:
                results = self._run_batch(task, self._call_discipline)
            else:
                results = self._run_points(task)
            failed = find_failures(results.outputs, results.sizes or {}, self._axes)
            failed[list(results.failures)] = True
            if failed.any() or not len(failed):
                self._state.forget()
                points = task.inputs[: len(failed)][failed]
                self._failed_points.update(map(np.ndarray.tobytes, points))
        if self.accept_unconverged and not was_accepting:
            # What an MDA cut short gives must not depend on the runs before it.
            return replace(self.run(task), is_cut_short=True)
        return results

    def _is_cold(self, task: Task) -> bool:
        """Tell whether each run must start without a warm start from the previous one.

        A warm start moves the outputs within the MDA's tolerance, and finite differences
        between two designs would magnify that.
        """
        return self.accept_unconverged or bool(task.fixed or task.differentiated)

    def _execute(self, inputs: Mapping[str, Any], task: Task) -> Mapping[str, Any]:
        if task.differentiated:
            self._state.forget()
        else:
            self._state.prepare(self._is_cold(task))
        self._convergence.prepare()
        data = self._model.execute(inputs)
        if not self.accept_unconverged:
            try:
                self._convergence.verify()
            except ConvergenceError:
                self.accept_unconverged = self._may_stop_short
                raise
        return data

    def _get_converter(self, name: str) -> InputConverter:
        if name not in self._converters:
            self._converters[name] = InputConverter(
                self._model,
                name,
                name in self._sizes,
                self._labels.get(name, ()),
                name in self._seeds,
            )
        return self._converters[name]

    def _call_function(self, task: Task) -> dict[str, Any]:
        returned = self._model(self.inputs(task.inputs))
        return name_outputs(returned, self.output_names, self._name)

    def _run_function(self, task: Task) -> Results:
        results = self._run_batch(task, self._call_function)
        if not (task.differentiated and results.sizes):
            return results
        points = self.inputs(task.inputs)
        try:
            with interruptible():
                given = self._jacobian(points)
        except Exception as error:
            given = {}
            results.failures = dict.fromkeys(
                range(len(points)), _describe_adjoint(error)
            )
            results.cause = error
        jacobians = arrange_jacobians(given, results.sizes, points.shape, self._name)
        jacobians = self.inputs.pull_back(task.inputs, jacobians)
        outputs = np.hstack([results.outputs, jacobians.reshape(len(points), -1)])
        return replace(results, outputs=outputs)

    def _get_fixed(self, task: Task) -> dict[str, Any]:
        grammar = self._model.io.input_grammar
        return {
            name: self._get_converter(name).convert(value.copy())
            for name, value in task.fixed.items()
            if name in grammar
        }

    def _call_discipline(self, task: Task) -> Mapping[str, Any]:
        points = self.inputs(task.inputs)
        data = {
            name: self._get_converter(name).cast(points[:, columns].flatten())
            for name, columns in self._columns.items()
        }
        return self._execute({**self._get_fixed(task), **data}, task)

    def _read(self, data: Mapping[str, Any], name: str) -> Array:
        return read_output(data[name], name, self._name, self._axes.get(name))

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
        for name in self.output_names or data:
            value = self._read(data, name)
            if size == 1 and isinstance(data[name], Curve):
                value = value.reshape(1, -1)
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

    def list_inputs(self, task: Task) -> Iterator[dict[str, Any]]:
        """Yield the inputs of each run, as the discipline takes them."""
        fixed = self._get_fixed(task)
        readers = [(k, self._get_converter(k), c) for k, c in self._columns.items()]
        for row in task.inputs[:, None]:
            point = self.inputs(row)[0]
            yield {name: one.convert(point[c]) for name, one, c in readers} | fixed

    def read_outputs(
        self, data: Mapping[str, Any]
    ) -> tuple[list[Array], dict[str, int]]:
        """Return the outputs of one run of the discipline, and their sizes."""
        values = [self._read(data, name).ravel() for name in self.output_names]
        return values, dict(zip(self.output_names, map(len, values)))

    def list_curves(self, data: Mapping[str, Any]) -> dict[str, Curve]:
        """Return the outputs of one run that have a grid of their own."""
        curves = ((name, data[name]) for name in self._axes if name in data)
        return {k: one for k, one in curves if getattr(one, "grid", None) is not None}

    def read_again(self, level: int, point: Array) -> Results:
        """Return what the folder of a command's run holds; with no folder, the run has failed."""
        assert self.runner is not None
        self.runner.may_run = False
        try:
            return self.run(Task(level, point, 0))
        finally:
            self.runner.may_run = True

    def _run_points(self, task: Task) -> Results:
        rows: list[Array] = []
        durations = []
        results = Results(np.empty(0), np.empty(0))
        deadline = perf_counter() + task.time_slice
        for inputs in self.list_inputs(task):
            start = perf_counter()
            try:
                with interruptible():
                    data = self._execute(inputs, task)
                stop = perf_counter()
                values, sizes = self.read_outputs(data)
                if task.differentiated:
                    values.append(
                        self._differentiate(task, len(rows), inputs, data, results)
                    )
            except KeyboardInterrupt as interruption:
                results.cause = interruption
                break
            except OutputError:
                raise
            except Exception as error:
                results.failures[len(rows)] = repr(error)
                results.cause = error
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
            results.curves.append(self.list_curves(data))
            # A run that is read again from its folder keeps the duration that it first had.
            durations.append(self.runner.last_duration if self.runner else stop - start)
            # The next run must not start from a NaN.
            if stop > deadline or results.failures or not np.isfinite(rows[-1]).all():
                break
        results.outputs = np.array(rows) if rows else np.empty((0, 0))
        results.durations = np.array(durations)
        return results

    def read_jacobian(self, point: Array, data: Mapping[str, Any]) -> Array:
        """Return, row by row, the Jacobian that some outputs of a run hold."""
        given = {name: data[other] for name, other in self._jacobian.items()}
        shape = 1, sum(self._sizes.values())
        jacobians = arrange_jacobians(
            given, self.read_outputs(data)[1], shape, self._name
        )
        return self.inputs.pull_back(point[None], jacobians).ravel()

    def _differentiate(
        self,
        task: Task,
        row: int,
        inputs: dict[str, Any],
        data: Mapping[str, Any],
        results: Results,
    ) -> Array:
        """Return the Jacobian of the run just made, row by row; if that fails, note why."""
        if self._jacobian and not task.fixed.keys() & set(task.differentiated):
            return self.read_jacobian(task.inputs[row], data)
        sizes = self.read_outputs(data)[1]
        known = {**self._sizes, **{name: len(x) for name, x in task.fixed.items()}}
        widths = {name: known[name] for name in task.differentiated}
        try:
            jacobian = linearize(self._model, inputs, widths, sizes, self._name)
        except OutputError:
            raise
        except Exception as error:
            results.failures[row] = _describe_adjoint(error)
            results.cause = error
            jacobian = np.full((sum(sizes.values()), sum(widths.values())), np.nan)
        if widths == self._sizes:
            jacobian = self.inputs.pull_back(task.inputs[[row]], jacobian[None])
        return jacobian.ravel()


def _describe_adjoint(error: Exception) -> str:
    return f"its Jacobian raised {error!r}"
