"""A hash of what a Python model computes: its code, and the values that this code reads.

It may change though the results do not, as with another version of Python. So a change only
calls for a run that checks the results. What the code itself writes, as a counter, is left out.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from hashlib import sha256
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_MAX_DEPTH = 8
_WRITES = "STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL"
_GROWS = {"append", "extend", "add", "update", "setdefault", "insert", "pop"}


def _is_library(value: Any) -> bool:
    """Tell whether a function or a class is installed, and not the user's own."""
    name = getattr(value, "__module__", None) or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    return package in {*sys.stdlib_module_names, "gemseo_mlmc"} or "-packages" in path


def _walk(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk(constant)


def _select_read(
    values: dict[str, Any], functions: list[FunctionType]
) -> dict[str, Any]:
    """Return the values that some functions do not write; any container, if they write in one."""
    codes = [code for function in functions for code in _walk(function.__code__)]
    steps = [step for code in codes for step in dis.get_instructions(code)]
    written = {step.argval for step in steps if step.opname in _WRITES}
    fills = any(step.opname == "STORE_SUBSCR" for step in steps)
    fills = fills or any(_GROWS.intersection(code.co_names) for code in codes)
    return {
        name: value
        for name, value in values.items()
        if name not in written and not (fills and isinstance(value, (list, dict, set)))
    }


def _describe_function(function: FunctionType) -> list[Any]:
    codes = list(_walk(function.__code__))
    names = {name for code in codes for name in code.co_names}
    values = {k: function.__globals__[k] for k in names & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):
            values[name] = cell.cell_contents
    texts = [(code.co_code, code.co_names, code.co_consts) for code in codes]
    defaults = function.__defaults__, function.__kwdefaults__
    return [texts, defaults, _select_read(values, [function])]


def _describe_object(model: Any) -> list[Any]:
    methods = {
        name: method
        for kind in reversed(type(model).__mro__)
        for name, method in vars(kind).items()
        if isinstance(method, FunctionType) and not _is_library(kind)
    }
    methods.pop("__init__", None)
    # The last two define GEMSEO's analytic disciplines and its wrappers of a function.
    names = {"expressions", "py_func"}
    names.update(k for one in methods.values() for k in one.__code__.co_names)
    state = {k: v for k, v in getattr(model, "__dict__", {}).items() if k in names}
    return [type(model).__name__, methods, _select_read(state, list(methods.values()))]


def _describe(value: Any, parents: tuple[int, ...]) -> Any:
    """Return a value as nested lists of texts, which are the same in every process."""
    if value is None or isinstance(
        value, (str, bytes, int, float, complex, np.generic)
    ):
        return repr(value)
    if isinstance(value, np.ndarray):
        return sha256(value.tobytes()).hexdigest() if value.dtype != object else ""
    if id(value) in parents or len(parents) > 4 * _MAX_DEPTH:
        return ""
    describe = partial(_describe, parents=(*parents, id(value)))
    if isinstance(value, dict):
        return sorted(repr(describe(list(item))) for item in value.items())
    if isinstance(value, (list, tuple)):
        return list(map(describe, value))
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return describe([value.__name__, value.__self__])
    if isinstance(value, FunctionType):
        return (
            value.__name__
            if _is_library(value)
            else describe(_describe_function(value))
        )
    return "" if isinstance(value, type) else describe(_describe_object(value))


def hash_content(*models: Any) -> str:
    """Return a hash of some functions or disciplines."""
    return sha256(repr(_describe(models, ())).encode()).hexdigest()[:16]
