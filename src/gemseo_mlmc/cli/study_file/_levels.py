"""The tables ``[[levels]]``, ``[solver]`` and ``[slurm]``."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._outputs import Outputs, read_reader
from gemseo_mlmc.cli.study_file._python import load_discipline, load_function
from gemseo_mlmc.cli.study_file._section import (
    FLAG,
    NUMBER,
    NUMBERS,
    POSITIVE,
    TABLE,
    TEXT,
    TEXTS,
    Kind,
    Section,
    list_of,
    table_of,
)
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution.command._discipline import Command, get_runner
from gemseo_mlmc.execution.command._recipe import SCRIPTS, Recipe
from gemseo_mlmc.execution.slurm._queue import Slurm

_MODELS = "command", "function", "discipline"
_PATHS = TEXT | TEXTS | Kind("", lambda x: x == []) | table_of(TEXT, "a table of paths")
_PATHS = _PATHS._replace(words="a list of paths")
_COMMAND = {
    "command": TEXT | list_of(TEXT | TEXTS, "a list of commands"),
    "templates": _PATHS,
    "files": _PATHS,
    "timeout": POSITIVE,
    "delimiters": TEXTS,
    "environment": table_of(TEXT | NUMBER, "a table of texts"),
    "keep": FLAG,
}
_LEVEL = {
    "cost": POSITIVE,
    "mesh_size": POSITIVE,
    "known_mean": table_of(NUMBER | NUMBERS, "a table of means"),
    "vectorized": FLAG,
    "accept_unconverged": FLAG,
}
_SHARED = *_MODELS[1:], *_COMMAND, "parameters"
_OWN_NAME = "A value for the templates goes in parameters = { ... }."


def _inherit(own: Section, solver: Section) -> Section:
    """Return a level with the keys of ``[solver]``, unless it is another kind of model."""
    kinds = {key for key in _MODELS if key in own or key in solver}
    if len(kinds) > 1:
        return own
    values = {**solver.values, **own.values}
    for key in ("parameters", "environment"):
        if key in solver:
            values[key] = solver.get(key, TABLE) | own.get(key, TABLE, {})
    return own.wrap(values, own.place)


def _read_command(
    section: Section, name: str, outputs: Outputs, parameters: Any, folder: Path
) -> Command:
    readers, own = dict(outputs.readers), section.open("outputs")
    own.allow(*readers)
    readers.update({output: read_reader(own, output) for output in own})
    for output in (output for output, keys in readers.items() if not keys):
        section.fail(
            f'Nothing says where the command writes "{output}": in [outputs], give it a '
            '"file", a "pattern", a "column" or a "json".'
        )
    arguments = section.pick(**_COMMAND)
    for key in arguments.keys() & {"templates", "files"}:
        arguments[key] = section.find_files(arguments[key])
    with section.blame():
        return Command(
            **arguments,
            outputs=readers,
            parameters=parameters,
            directory=section.directory,
            folder=folder,
            name=name,
        )


def _read_level(
    own: Section,
    solver: Section,
    name: str,
    inputs: Sequence[str],
    outputs: Outputs,
    folder: Path,
) -> Level:
    own.allow("name", *_SHARED, *_LEVEL, "outputs", advice=_OWN_NAME)
    section = _inherit(own, solver)
    kind, options = section.choose(*_MODELS), section.pick(**_LEVEL)
    parameters = section.get("parameters", TABLE, {})
    if both := sorted(parameters.keys() & set(inputs)):
        own.fail(f'"{both[0]}" is both an input and a parameter: keep one.')
    if kind != "command":
        for key in section.values.keys() & {*_COMMAND, "outputs"}:
            section.refuse_top_key(key)
            section.fail(
                f'"{key}" goes with a "command", and this level has a "{kind}".'
            )
    if kind == "discipline":
        return Level(load_discipline(section, parameters), name=name, **options)
    if options.get("vectorized"):
        section.fail('"vectorized" goes with a "discipline".')
    parameters = section.pick(mesh_size=POSITIVE) | parameters
    model = (
        _read_command(section, name, outputs, parameters, folder)
        if kind == "command"
        else load_function(section, inputs, list(outputs.readers), parameters)
    )
    # A misspelt parameter would leave this level the same as the others.
    used = list(model.io.input_grammar)
    for key in (key for key in own.get("parameters", TABLE, {}) if key not in used):
        hint = "".join(f' Did you mean "{x}"?' for x in get_close_matches(key, used, 1))
        own.fail(f'The {kind} does not use the parameter "{key}".{hint}')
    return Level(model, name=name, **options)


def read_levels(
    top: Section, inputs: Sequence[str], outputs: Outputs, folder: Path
) -> list[Level]:
    """Return the levels, from the cheapest to the reference.

    Args:
        top: The file.
        inputs: The names of the inputs that the levels get.
        outputs: The outputs.
        folder: Where commands keep their runs.
    """
    solver = top.open("solver")
    solver.allow(*_SHARED, advice=_OWN_NAME)
    solver.pick(**_COMMAND)
    tables = top.get("levels", list_of(TABLE, "tables that each start with [[levels]]"))
    if not (tables or solver.values):
        top.fail('There is no level: add [[levels]], with a "command".')
    levels: list[Level] = []
    for index, values in enumerate(tables or [{"name": "solver"}]):
        section = top.wrap(values, f"[[levels]] number {index + 1}")
        name = section.get("name", TEXT) or f"level {index}"
        if name in [level.name for level in levels]:
            section.fail(f'Another level has the name "{name}".')
        if "name" in section:
            section.place = f'the level "{name}"'
        levels.append(_read_level(section, solver, name, inputs, outputs, folder))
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
        name, folders = program.source, recipe.environment.get("PATH")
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


def read_slurm(section: Section, names: Sequence[str], jobs: int | None) -> Slurm:
    """Return the queue, given the names of the levels."""
    for name in set(section) & set(names):
        section.fail(f"Write the table of this level as [slurm.levels.{name}].")
    section.allow(*(field.name for field in fields(Slurm)))
    by_level = section.open("levels")
    for name in (name for name in by_level if name not in names):
        by_level.fail(describe_unknown("level", name, names))

    def read(table: Section) -> dict[str, Any]:
        # With no quotes, 02:30:00 is a time of day in TOML.
        time = {"time": str(table.values["time"])} if "time" in table else {}
        return table.values | time

    values = read(section)
    values["levels"] = {name: read(by_level.open(name)) for name in by_level}
    if jobs:
        values["jobs"] = jobs
    with section.blame():
        return Slurm(**values)
