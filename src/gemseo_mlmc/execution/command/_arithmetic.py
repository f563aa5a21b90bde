"""Jinja2 with the arithmetic of a study file's formulas, and numbers that fit a deck."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from jinja2 import nodes
from jinja2.filters import sync_do_join
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment

_WIDTH = 20
"""The most characters of a number: CalculiX, Abaqus and LS-DYNA read no more."""

_MAX_REPEATED = 10**7

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


class Real(float):
    """A float whose text has as many digits as fit in a solver's field."""

    def __repr__(self) -> str:
        texts = [float.__repr__(self), *(f"{self:.{n}g}" for n in (16, 15, 14, 13))]
        return next(text for text in texts if len(text) <= _WIDTH)


class Vector(list[Any]):
    """The value of a vector input, whose arithmetic is component by component."""


def adopt(value: Any) -> Any:
    """Return an input or a result as a template holds it."""
    if isinstance(value, float):
        return Real(value)
    return Vector(map(adopt, value)) if isinstance(value, list) else value


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_repetition(items: Any, count: int) -> None:
    if isinstance(items, str) and _is_number(items):
        msg = f'the text "{items}" is multiplied; write "%.3f" % (x * 2), with parentheses'
        raise TypeError(msg)
    if len(items) * count > _MAX_REPEATED:
        msg = f"a text or a list is repeated to over {_MAX_REPEATED:,} items"
        raise TypeError(msg)


def _apply(symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, Vector) or isinstance(right, Vector):
        pairs = np.broadcast(np.array(left, object), np.array(right, object))
        return Vector(_apply(symbol, *pair) for pair in pairs)
    if symbol == "**":
        # This refuses a complex result, and a huge one before it is computed.
        math.pow(left, right)
    for items, count in ((left, right), (right, left)) if symbol == "*" else ():
        if isinstance(items, (str, list, tuple)) and isinstance(count, int):
            _check_repetition(items, count)
    result = _OPERATORS[symbol](left, right)
    return Real(result) if isinstance(result, float) else result


class _Parser(Parser):
    def parse_pow(self) -> nodes.Expr:
        """Read -x**2 as -(x**2) and a**b**c as a**(b**c), unlike Jinja2."""
        is_signed = self.stream.current.type == "sub"
        base = self.parse_unary()
        if not self.stream.skip_if("pow"):
            return base
        line = base.lineno
        if is_signed and isinstance(base, nodes.Neg):
            power = nodes.Pow(base.node, self.parse_pow(), lineno=line)
            return nodes.Neg(power, lineno=line)
        return nodes.Pow(base, self.parse_pow(), lineno=line)


class DeckEnvironment(ImmutableSandboxedEnvironment):
    """The environment of every template."""

    intercepted_binops = frozenset(_OPERATORS)

    def __init__(self, *marks: Any) -> None:
        super().__init__(*marks)
        self.finalize = adopt
        self.filters["join"] = self._join

    def _join(self, items: Iterable[Any], *arguments: Any, **keywords: Any) -> str:
        context = nodes.EvalContext(self)
        return str(sync_do_join(context, map(adopt, items), *arguments, **keywords))

    def _parse(self, source: str, name: str | None, filename: str | None) -> Any:
        return _Parser(self, source, name, filename).parse()

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        return _apply(operator, left, right)
