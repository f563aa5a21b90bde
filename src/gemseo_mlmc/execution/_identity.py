"""The description by which a store recognises a level without running it."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Set
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from hashlib import sha256
from pathlib import PurePath
from types import ModuleType
from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline
from pandas import DataFrame, Series
from scipy.sparse import issparse

from gemseo_mlmc._gemseo import (
    BaseMDA,
    FilteringDiscipline,
    list_disciplines,
    list_parts,
)
from gemseo_mlmc._messages import quote
from gemseo_mlmc.execution._content import hash_content
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution.command._discipline import get_runner

_MAX_VALUES = 1000
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def _hash(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:12]


def _digest(value: Any, parents: tuple[int, ...] = ()) -> str:
    """Return a hash of a value's content, which is the same in every process."""
    if id(value) in parents:
        return "cycle"
    digest = partial(_digest, parents=(*parents, id(value)))
    if isinstance(value, Enum):
        return digest(value.value)
    if isinstance(value, PurePath):
        return digest(value.as_posix())
    if isinstance(value, (np.ndarray, np.generic, int, float, complex)):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            # GEMSEO casts defaults to complex numbers for the complex step.
            content = sha256(array.astype(complex).tobytes()).hexdigest()
            return _hash(f"{array.shape}{content}")
        item = array.tolist()
        return _hash(repr(item)) if isinstance(item, int) else digest(item)
    if issparse(value):
        matrix = value.tocsr().sorted_indices()
        return digest([matrix.shape, matrix.indptr, matrix.indices, matrix.data])
    if isinstance(value, (DataFrame, Series)):
        return digest([[axis.tolist() for axis in value.axes], value.to_numpy()])
    if isinstance(value, Mapping):
        return _hash(repr(sorted(map(digest, list(value.items())))))
    if isinstance(value, Set):
        return _hash(repr(sorted(map(digest, value))))
    if isinstance(value, (list, tuple)):
        return _hash(repr(list(map(digest, value))))
    if isinstance(value, (str, bytes)):
        return _hash(repr(value))
    if isinstance(value, partial):
        return digest([value.func, value.args, value.keywords])
    if isinstance(value, ModuleType) or (
        callable(value) and hasattr(value, "__name__")
    ):
        return digest(value.__name__)
    if is_dataclass(value):
        state = {field.name: getattr(value, field.name) for field in fields(value)}
    elif type(value).__repr__ is object.__repr__ or hasattr(value, "model_dump"):
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
        state = {k: getattr(value, k, None) for k in names if not k.startswith("_")}
    else:
        return _hash(_ADDRESS.sub("", repr(value)))
    return digest([type(value).__name__, state])


def _get_options(level: Level, model: BaseDiscipline) -> dict[str, Any]:
    """Return the defaults that the outputs depend on."""
    options = dict(model.io.input_grammar.defaults)
    for part in list_disciplines(model):
        if isinstance(part, FilteringDiscipline):
            (inner,) = list_parts(part)
            for name, value in inner.io.input_grammar.defaults.items():
                if name not in part.io.input_grammar:
                    options[f"{inner.name}/{name}"] = value
        if isinstance(part, BaseMDA) and not level.accept_unconverged:
            # These are first guesses, which an MDA may set by itself.
            for name in part.io.output_grammar:
                options.pop(name, None)
    return options


def _hash_arrays(defaults: Mapping[str, Any], given: Collection[str]) -> str:
    """Return one hash of all the defaults, which is all that a store of format 1 has."""
    try:
        arrays = [
            (k, np.asarray(defaults[k])) for k in sorted(defaults) if k not in given
        ]
    except ValueError:
        return ""
    return _hash(repr([(k, v.tolist()) for k, v in arrays if v.dtype != object]))


def read_defaults(model: Any) -> dict[str, list[float]]:
    """Return those default inputs of a model that are a few real numbers."""
    defaults = (
        model.io.input_grammar.defaults if isinstance(model, BaseDiscipline) else {}
    )
    return {
        name: np.ravel(value).real.astype(float).tolist()
        for name, value in defaults.items()
        if isinstance(value, (np.ndarray, np.generic, int, float))
        and np.asarray(value).dtype.kind in "biufc"
        and np.size(value) <= _MAX_VALUES
        and np.isfinite(value).all()
    }


def describe_level(
    level: Level, name: str, given: Collection[str], axes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a level as JSON, leaving out the inputs that the study gives.

    Args:
        level: The level.
        name: Its name.
        given: These inputs.
        axes: For each output of the study, its axis or ``None``.
    """
    cost = level.cost
    description: dict[str, Any] = {"name": name, "cost": cost and float(cost)}
    if level.jacobian_cost is not None:
        description["jacobian_cost"] = float(level.jacobian_cost)
    if level.jacobian:
        description["jacobian"] = hash_content(level.jacobian)
    if level.points:
        description["points"] = _digest(
            {k: np.array(x) for k, x in level.points.items()}
        )
    model = level.model
    if isinstance(model, BaseDiscipline):
        options = _get_options(level, model)
        description["class"] = type(model).__name__
        description["defaults"] = _hash_arrays(model.io.input_grammar.defaults, given)
        description["inputs"] = {
            key: _digest(options[key]) for key in sorted(options) if key not in given
        }
        description["accept_unconverged"] = bool(level.accept_unconverged)
        description["values"] = {
            key: value
            for key, value in read_defaults(model).items()
            if key not in given
        }
    if runner := get_runner(model):
        description.update(runner.describe(axes))
        description["content"] = runner.recipe.program
    elif isinstance(model, BaseDiscipline):
        description["content"] = hash_content(*list_disciplines(model))
    elif model is not None:
        description["content"] = hash_content(model)
    return description


def compare_levels(stored: Mapping[str, Any], ours: Mapping[str, Any]) -> str:
    """Return how a stored level differs from ours, or nothing if they match."""
    subject = f'the level "{ours["name"]}"'
    for key in ("name", "cost", "class"):
        if key in stored and key in ours and stored[key] != ours[key]:
            return f"{subject} had the {key} {stored[key]!r}, not {ours[key]!r}"
    for key in ("jacobian_cost", "jacobian", "points"):
        if stored.get(key) != ours.get(key):
            return f"{subject} had another {key}"
    contents = stored.get("content"), ours.get("content")
    if all(contents) and contents[0] != contents[1]:
        return f"{subject} had another {'program' if 'recipe' in ours else 'code'}"
    if "inputs" not in ours:
        return ""
    if "recipe" in ours and "recipe" in stored:
        for part in {**ours["recipe"], **stored["recipe"]}:
            if stored["recipe"].get(part) != ours["recipe"].get(part):
                return f"{subject} had another {part}"
        if stored["readers"] != ours["readers"]:
            return f"{subject} had other outputs, or read them in another way"
    if "inputs" not in stored:
        if stored.get("defaults", ours["defaults"]) == ours["defaults"]:
            return ""
        return (
            f"{subject} had another default for one of its inputs "
            f"(they are now {quote(ours['inputs'])})"
        )
    if stored["accept_unconverged"] != ours["accept_unconverged"]:
        return f"{subject} had accept_unconverged={stored['accept_unconverged']}"
    old, new = stored["inputs"], ours["inputs"]
    names = [key for key in sorted({*old, *new}) if old.get(key) != new.get(key)]
    if not names:
        return ""
    inputs = "inputs" if len(names) > 1 else "input"
    return f"{subject} had another default for its {inputs} {quote(names)}"
