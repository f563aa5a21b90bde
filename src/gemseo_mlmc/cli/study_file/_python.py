"""Levels that name a Python function or a discipline."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
from gemseo import create_discipline
from gemseo.core.discipline import Discipline
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc.cli.study_file._schema import find_files
from gemseo_mlmc.functionals._curves import has_curves


class StudyFileFunction(Discipline):
    """A function as a discipline, so that a store notices other parameters or code.

    Args:
        function: The function. It takes the inputs by name, or one array of shape (1, d).
        inputs: The names of the study's inputs.
        outputs: The names of the function's outputs.
        parameters: The values of other arguments.
        source: The name of the function, and a hash of its file.
    """

    default_grammar_type = Discipline.GrammarType.SIMPLE
    validate_input_data = False

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[str],
        outputs: Sequence[str],
        parameters: Mapping[str, Any],
        source: Mapping[str, str],
    ) -> None:
        super().__init__(next(iter(source)))
        self.cache = None
        arguments = signature(function).parameters
        known = [*inputs, *parameters]
        missing = [
            name
            for name, one in arguments.items()
            if name not in known
            and one.default is one.empty
            and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        ]
        is_named = self.takes_labels = bool(set(arguments) & set(inputs)) or not missing
        # If no input is named, the first missing argument is the array.
        if unfilled := missing if is_named else missing[1:]:
            unknown = describe_unknown("argument", unfilled[0], known)
            msg = f"The function needs what is neither an input nor a parameter. {unknown}"
            raise ValueError(msg)
        takes_any = any(one.kind is one.VAR_KEYWORD for one in arguments.values())
        self._function = function
        self._outputs = outputs
        self._columns = () if is_named else inputs
        self._named = [
            name
            for name in (known if is_named else parameters)
            if name in arguments or takes_any
        ]
        self.io.input_grammar.update_from_names([*self._columns, *self._named, *source])
        self.io.output_grammar.update_from_names(outputs)
        used = {name: parameters[name] for name in parameters if name in self._named}
        self.io.input_grammar.defaults = {**used, **source}

    def _run(self, input_data: Mapping[str, Any]) -> dict[str, Any]:
        named = {name: input_data[name] for name in self._named}
        for name, value in named.items():
            if isinstance(value, np.ndarray) and value.size == 1:
                named[name] = value.item()
        row = [input_data[name] for name in self._columns]
        values = self._function(*[np.hstack(row)[None]] if row else [], **named)
        if not isinstance(values, Mapping) and len(self._outputs) == 1:
            values = {self._outputs[0]: values}
        if not (isinstance(values, Mapping) and set(self._outputs) <= set(values)):
            msg = (
                f'The function "{self.name}" must return a dictionary with the keys '
                f"{quote(self._outputs)}; got {values!r:.200}."
            )
            raise OutputError(msg)
        return {name: _to_array(values[name]) for name in self._outputs}


def _to_array(value: Any) -> Any:
    if has_curves(value):
        return value[0] if isinstance(value, (list, tuple)) else value
    return np.ravel(value)


def load_object(key: str, text: str, directory: Path) -> tuple[Any, dict[str, str]]:
    """Return the object that the value of a key names, and a hash of its file by that name."""
    where, _, name = text.rpartition(":")
    if not where:
        raise ValueError(
            f'"{key}" must be written as "model.py:name" or "package:name".'
        )
    path = find_files(where, directory) if where.endswith(".py") else None
    folder = str(path.parent if path else directory)
    if folder not in sys.path:
        # The code may import its neighbours, here and in the workers.
        sys.path.append(folder)
    try:
        # The objects of a script belong to no module, so workers get them by value.
        names = runpy.run_path(str(path)) if path else vars(import_module(where))
    except (Exception, SystemExit) as error:
        msg = f'"{where}" cannot be loaded: {type(error).__name__}: {error}'
        raise ValueError(msg) from None
    if name not in names:
        public = [k for k in names if not k.startswith("_")]
        raise ValueError(f'In "{where}": {describe_unknown("name", name, public)}')
    return names[name], {text: sha256(path.read_bytes()).hexdigest() if path else ""}


def load_discipline(
    name: str, parameters: Mapping[str, Any], directory: Path
) -> BaseDiscipline:
    """Return the model of a level that has the key ``discipline``."""
    model = load_object("discipline", name, directory)[0] if ":" in name else None
    if isinstance(model, BaseDiscipline):
        if parameters:
            raise ValueError(f'"{name}" is built already, and takes no "parameters".')
        return model
    try:
        model = model(**parameters) if model else create_discipline(name, **parameters)
    except Exception as error:
        msg = f'"{name}" cannot be built: {type(error).__name__}: {error}'
        raise ValueError(msg) from None
    if not isinstance(model, BaseDiscipline):
        raise ValueError(f'"{name}" gives no GEMSEO discipline: is it a "function"?')
    return model
