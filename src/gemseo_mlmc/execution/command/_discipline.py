"""The discipline that runs an outside program."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from gemseo.core.discipline import Discipline
from pydantic import Field

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._validation import Expected, Schema, locate_errors
from gemseo_mlmc.execution.command._readers import OutputReader
from gemseo_mlmc.execution.command._recipe import Commands, PathLike, Paths, Recipe
from gemseo_mlmc.execution.command._runner import Runner
from gemseo_mlmc.execution.command._tables import find_rounding
from gemseo_mlmc.functionals._curves import Curve

_Mark = Annotated[str, Field(min_length=1)]


class _Arguments(Schema):
    """The arguments of :class:`Command` that its recipe does not check."""

    outputs: Annotated[
        Mapping[str, Any],
        Field(min_length=1),
        Expected('a dictionary that says where each output is, as {"y": "Y = (.*)"}'),
    ]
    timeout: Annotated[
        float | None, Field(gt=0, lt=1e9), Expected("a positive number of seconds")
    ]
    delimiters: Annotated[
        tuple[_Mark, _Mark],
        Field(strict=False),
        Expected('two texts, such as ["<<", ">>"]'),
    ]


class Command(Discipline):
    """A program that reads and writes files, with a folder for each run.

    Its inputs are the names in its templates and commands. A run that has a folder
    already is read from it, and not made again. See :doc:`/solvers`.

    Args:
        command: The command, or a list of commands that follow one another. Each is a
            text or a list of arguments, may hold names to fill in, and runs with no shell.
        outputs: For each output, a pattern on the standard output, or a dictionary of
            the keys ``file``, ``after``, ``pattern``, ``match``, ``column``, ``row``,
            ``json``, ``axis`` and ``reduce``.
        templates: The files that Jinja2 fills in. Each keeps its base name, unless they
            are given as a dictionary from their names in a run to their paths.
        files: The files and folders that are copied as they are, in the same way.
        parameters: The values of the names that the study does not give.
        timeout: The seconds after which a run is killed, and has failed.
        delimiters: What encloses a name.
        environment: Variables to add to the environment of the commands.
        directory: Where relative paths start.
        folder: Where the runs are kept. Levels may share it.
        keep: Whether to keep the folders of the runs that succeed.
        name: The name of the discipline; by default, that of its last program.
    """

    default_grammar_type = Discipline.GrammarType.SIMPLE
    # An input may be a number, an array or the label of a category.
    validate_input_data = False
    takes_labels = True

    def __init__(
        self,
        command: Commands,
        outputs: Mapping[str, str | Mapping[str, Any]],
        templates: Paths = (),
        files: Paths = (),
        parameters: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        delimiters: Sequence[str] = ("{{", "}}"),
        environment: Mapping[str, Any] | None = None,
        directory: PathLike = ".",
        folder: PathLike = "runs",
        keep: bool = True,
        name: str = "",
    ) -> None:
        with locate_errors():
            _Arguments.model_validate(
                {"outputs": outputs, "timeout": timeout, "delimiters": delimiters}
            )
        readers = {}
        for output, keys in outputs.items():
            with locate_errors(f'the output "{output}"'):
                readers[output] = OutputReader.model_validate(keys)
        directory = Path(os.path.abspath(directory))
        root = Path(os.path.abspath(directory / folder))
        marks = delimiters[0], delimiters[1]
        recipe = Recipe(
            command, templates, files, marks, environment or {}, directory, root
        )
        super().__init__(name or Path(recipe.commands[-1][0].source).name)
        self.cache = None
        self._runner = Runner(recipe, readers, root, self.name, timeout, keep)
        names = self._runner.names
        needed = {name for text in recipe.texts for name in text.needed}
        if both := sorted(needed & set(outputs)):
            msg = f'"{both[0]}" is both an output and a name to fill in: rename one.'
            raise ValueError(msg)
        self.io.input_grammar.update_from_names([k for k in names if k not in outputs])
        for name in set(names) - needed:
            self.io.input_grammar.required_names.discard(name)
        self._differenced: list[Array] | None = None
        self.io.output_grammar.update_from_names(list(outputs))
        defaults = {"pi": math.pi, **(parameters or {})}
        self.io.input_grammar.defaults = {
            key: value for key, value in defaults.items() if key in names
        }

    @property
    def last_folder(self) -> Path | None:
        """The folder of the last run."""
        return self._runner.last_folder

    @property
    def last_duration(self) -> float:
        """The seconds that the last run took, even if it was only read again since."""
        return self._runner.last_duration

    def linearize(self, *arguments: Any, **keywords: Any) -> Any:
        self._differenced = []
        try:
            return super().linearize(*arguments, **keywords)
        finally:
            self._differenced = None

    def _run(self, input_data: Mapping[str, Any]) -> dict[str, Any]:
        readings = self._runner.run(input_data)
        if self._differenced is not None:
            values = map(np.ravel, input_data.values())
            point = np.hstack([x.real for x in values if x.dtype.kind in "iufc"])
            self._differenced.append(point)
            outputs = np.hstack([arrays[-1] for arrays in readings.values()])
            _check_step(self._differenced[0], point, outputs)
        return create_outputs(readings)


def _check_step(start: Array, point: Array, outputs: Array) -> None:
    """Refuse a finite difference that the digits of the outputs would swallow."""
    scales = np.where(start != 0, np.abs(start), 1)
    step = (np.abs(point - start) / scales).max()
    rounding = find_rounding(outputs)
    if 0 < step < 100 * rounding:
        msg = (
            f"The solver prints its outputs to about {rounding:.0e} of their size, which hides "
            f"a relative step of {step:.0e}. Give set_jacobian_approximation a step of about "
            f"{rounding**0.5:.0e} of the inputs, or print more digits."
        )
        raise OutputError(msg)


def get_runner(model: object) -> Runner | None:
    """Return what makes the runs of a model, if it is a command."""
    return model._runner if isinstance(model, Command) else None


def create_outputs(readings: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """Return the arrays and the curves that a runner has read."""
    return {
        name: Curve(*arrays) if len(arrays) > 1 else np.array(arrays[0])
        for name, arrays in readings.items()
    }
