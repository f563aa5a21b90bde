"""The tables ``[[levels]]``, ``[solver]`` and ``[slurm]``."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._inputs import Points, read_points
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._python import (
    StudyFileFunction,
    load_discipline,
    load_object,
)
from gemseo_mlmc.cli.study_file._schema import (
    AnyTable,
    Flag,
    Numbers,
    Strings,
    find_files,
    refuse_top_keys,
    within,
)
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution._validation import Expected, Number, Positive, Schema, String
from gemseo_mlmc.execution.command._discipline import Command, get_runner
from gemseo_mlmc.execution.command._readers import OutputReader
from gemseo_mlmc.execution.command._recipe import SCRIPTS, Recipe
from gemseo_mlmc.execution.slurm._queue import Slurm, SlurmKeys

_MODELS = "command", "function", "discipline"
_Paths = Annotated[str | list[str] | dict[str, str], Expected("a list of paths")]
_Commands = Annotated[
    str | Annotated[list[str | Strings], Field(min_length=1)],
    Expected("a text in quotes or a list of commands"),
]


class _CommandKeys(Schema):
    """The keys that are arguments of :class:`.Command`."""

    command: _Commands = ""
    templates: _Paths = ""
    files: _Paths = ""
    timeout: Positive | None = None
    delimiters: Strings = []
    environment: Annotated[dict[str, str | Number], Expected("a table of texts")] = {}
    keep: Flag = True


class _LevelKeys(Schema):
    """The keys that are arguments of :class:`.Level`."""

    cost: Positive | None = None
    jacobian_cost: Number | None = None
    mesh_size: Positive | None = None
    known_mean: Annotated[
        dict[str, Number | Numbers], Expected("a table of means")
    ] = {}
    vectorized: Flag = False
    accept_unconverged: Flag | None = None


class _Solver(_CommandKeys):
    """The keys that the levels may share."""

    advice = "A value for the templates goes in parameters = { ... }."

    function: String = ""
    discipline: String = ""
    parameters: AnyTable = {}


class _LevelTable(_Solver, _LevelKeys):
    """One table of ``[[levels]]``."""

    name: String = ""
    outputs: dict[str, OutputReader] = {}
    points: dict[str, Points] = {}

    def inherit(self, solver: _Solver) -> _LevelTable:
        """Return the level with the keys of ``[solver]``, if both have one kind of model."""
        keys = solver.get_given() | self.get_given()
        if len(keys.keys() & _MODELS) > 1:
            return self
        for key in solver.model_fields_set & {"parameters", "environment"}:
            keys[key] = getattr(solver, key) | getattr(self, key)
        return self.model_copy(update=keys)


def _list_readers(table: _LevelTable, outputs: Outputs) -> dict[str, dict[str, Any]]:
    """Return the keys that say where the command of a level writes each output."""
    own = {name: reader.get_given() for name, reader in table.outputs.items()}
    readers = outputs.readers | own
    for name in outputs.gradients.values() if table.jacobian_cost is None else ():
        del readers[name]
    for name, keys in readers.items():
        if name not in outputs.readers:
            raise ValueError(describe_unknown("output", name, outputs.readers))
        if not keys:
            raise ValueError(
                f'Nothing says where the command writes "{name}": in [outputs], give it a '
                '"file", a "pattern", a "column" or a "json".'
            )
    return readers


def _create_model(
    table: _LevelTable, name: str, inputs: Sequence[str], outputs: Outputs, folder: Path
) -> Any:
    """Return the discipline of a level; paths start beside the folder of the runs."""
    directory = folder.parent
    kind = table.choose(*_MODELS)
    if both := sorted(table.parameters.keys() & set(inputs)):
        raise ValueError(f'"{both[0]}" is both an input and a parameter: keep one.')
    arguments = table.get_given(_CommandKeys)
    if kind != "command" and (arguments or table.outputs):
        refuse_top_keys(arguments)
        key = next(iter(arguments), "outputs")
        raise ValueError(
            f'"{key}" goes with a "command", and this level has a "{kind}".'
        )
    if kind == "discipline":
        return load_discipline(table.discipline, table.parameters, directory)
    if table.vectorized:
        raise ValueError('"vectorized" goes with a "discipline".')
    parameters = table.parameters
    if table.mesh_size:
        parameters = {"mesh_size": table.mesh_size} | parameters
    if kind == "function":
        function, source = load_object(kind, table.function, directory)
        has_jacobian = table.jacobian_cost is not None
        names = list(outputs.readers) if has_jacobian else outputs.computed
        return StudyFileFunction(function, inputs, names, parameters, source)
    for key in arguments.keys() & {"templates", "files"}:
        arguments[key] = find_files(arguments[key], directory)
    return Command(
        **arguments,
        outputs=_list_readers(table, outputs),
        parameters=parameters,
        directory=directory,
        folder=folder,
        name=name,
    )


def _check_parameters(table: _LevelTable, kind: str, used: list[str]) -> None:
    """Refuse a misspelt parameter, which would leave a level the same as the others."""
    for key in table.parameters:
        if key not in used and kind != "discipline":
            near = get_close_matches(key, used, 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            raise ValueError(f'The {kind} does not use the parameter "{key}".{hint}')


def create_levels(
    tables: Sequence[dict[str, Any]],
    shared: dict[str, Any],
    inputs: Sequence[str],
    outputs: Outputs,
    folder: Path,
) -> list[Level]:
    """Return the levels, from the cheapest to the reference.

    Args:
        tables: The tables ``[[levels]]``.
        shared: The table ``[solver]``.
        inputs: The names of the inputs that the levels get.
        outputs: The outputs.
        folder: Where commands keep their runs, beside the study file.
    """
    if not (tables or shared):
        raise ValueError('There is no level: add [[levels]], with a "command".')
    with within("solver"):
        solver = _Solver.model_validate(shared)
    levels: list[Level] = []
    for index, values in enumerate(tables or [{"name": "solver"}]):
        name = values.get("name") or f"level {index}"
        place = f"[[levels]] number {index + 1}"
        with within(f'the level "{name}"' if "name" in values else place):
            own = _LevelTable.model_validate(values)
            if name in [level.name for level in levels]:
                raise ValueError(f'Another level has the name "{name}".')
            table = own.inherit(solver)
            model = _create_model(table, name, inputs, outputs, folder)
            _check_parameters(own, table.choose(*_MODELS), list(model.io.input_grammar))
            points = {k: read_points(x, folder.parent) for k, x in table.points.items()}
            keys: dict[str, Any] = {"name": name, "points": points}
            keys |= table.get_given(_LevelKeys)
            if table.jacobian_cost is not None:
                keys["jacobian"] = outputs.gradients or None
            levels.append(Level(model, **keys))
    if len(levels) == 1 and levels[0].cost is None:
        # A lone level is the unit of the budget, and needs no timing.
        return [replace(levels[0], cost=1.0)]
    return levels


def _find_obstacle(recipe: Recipe, directory: Path) -> str:
    """Return why a command could not start on this machine, if that can be told."""
    for program, *arguments in recipe.commands:
        for path in (Path(text.source) for text in arguments):
            is_script = path.suffix in SCRIPTS and not path.is_absolute()
            parts = (f'{kind} "{path.as_posix()}"' for kind in ("file", "template"))
            is_left_out = is_script and recipe.parts.keys().isdisjoint(parts)
            if is_left_out and os.path.isfile(directory / path):
                return f'A run has a folder of its own: add "{path}" to "files".'
        name = program.source
        folders = recipe.environment.get("PATH")
        if program.names or os.path.dirname(name) or shutil.which(name, path=folders):
            continue
        advice = "Install it, or give its whole path."
        if len(recipe.commands) > 1 and not arguments:
            advice += " A list holds several commands: write one command as one text."
        if os.access(directory / name, os.X_OK):
            advice = f'For the one beside the study file, write "./{name}".'
        return f'The program "{name}" is not on the PATH. {advice}'
    return ""


def check_programs(levels: Sequence[Level], directory: Path) -> None:
    """Refuse a level whose command could not start on this machine."""
    for level in levels:
        runner = get_runner(level.model)
        if obstacle := runner and _find_obstacle(runner.recipe, directory):
            msg = f'In the level "{level.name}": {obstacle}'
            raise ValueError(msg)


def _quote_time(table: Any) -> Any:
    """Return a table with its time limit as a text: TOML reads 02:30:00 as a time of day."""
    if isinstance(table, dict) and "time" in table:
        return table | {"time": str(table["time"])}
    return table


def read_slurm(values: dict[str, Any], names: Sequence[str], jobs: int | None) -> Slurm:
    """Return the queue, given the names of the levels and any other number of jobs."""
    if misplaced := sorted(values.keys() & names):
        raise ValueError(
            f"Write the table of this level as [slurm.levels.{misplaced[0]}]."
        )
    values = dict(_quote_time(values))
    if isinstance(by_level := values.get("levels"), dict):
        values["levels"] = {name: _quote_time(one) for name, one in by_level.items()}
    if jobs:
        values["jobs"] = jobs
    for name in SlurmKeys.model_validate(values).levels:
        if name not in names:
            raise ValueError(describe_unknown("level", name, names))
    return Slurm(**values)
