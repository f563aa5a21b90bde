"""Outputs that are formulas of the others, such as the peak of a curve."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from copy import copy
from functools import reduce
from inspect import signature
from typing import Any

import numpy as np

from gemseo_mlmc._limits import MAX_FORMULA
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import get_points, interpolate

_NESTED = "The formula is nested too deeply: split it into several."

_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply},
    **{ast.Div: np.divide, ast.Pow: np.power},
    **{ast.USub: np.negative, ast.UAdd: np.positive},
}
_POINTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}
_EXTREMES = {"max": np.maximum, "min": np.minimum}


def _integrate(t: Array, y: Array) -> float:
    return np.diff(t) @ (y[1:] + y[:-1]) / 2


def _find_crossing(
    t: Array, y: Array, level: float, otherwise: float = np.nan
) -> float:
    """Return where a curve first reaches a level, from either side."""
    has_reached = (y - level) * (y[0] - level) <= 0
    if not has_reached.any():
        return otherwise
    k = has_reached.argmax()
    return t[k] - (t[k] - t[k - 1]) * (y[k] - level) / (y[k] - y[k - 1] or 1)


_OF_VALUES: dict[str, Callable[..., float]] = {
    "max": lambda t, y: y.max(),
    "min": lambda t, y: y.min(),
    "sum": lambda t, y: y.sum(),
    "first": lambda t, y: y[0],
    "last": lambda t, y: y[-1],
    "mean": lambda t, y: y.mean() if t is None else _integrate(t, y) / np.ptp(t),
}
_OF_CURVES: dict[str, Callable[..., float]] = {
    "integral": _integrate,
    "at": lambda t, y, abscissa: np.interp(abscissa, t, y, np.nan, np.nan),
    "argmax": lambda t, y: t[y.argmax()],
    "argmin": lambda t, y: t[y.argmin()],
    "crossing": _find_crossing,
}
"""The functions that reduce a curve ``y`` on its axis ``t`` to a number."""

_REDUCTIONS = _OF_VALUES | _OF_CURVES

Value = tuple[Array, Array | None]
"""Values shaped (n_runs, size) or (1, size), and their axis if they are a curve."""


def _share_axis(values: list[Value]) -> Array | None:
    axes = [axis for _, axis in values if axis is not None]
    if not all(np.array_equal(axis, axes[0]) for axis in axes):
        msg = "Curves can be combined only if they have the same grid."
        raise ValueError(msg)
    return axes[0] if axes else None


def _reduce(name: str, curve: Value, *others: Value) -> Value:
    values, axis = curve
    function = _REDUCTIONS[name]
    if name in _OF_CURVES and axis is None:
        msg = f'{name}() needs a curve, which is an output with a "grid".'
        raise ValueError(msg)
    if any(other.shape[1] > 1 for other, _ in others):
        msg = f"Only the first argument of {name}() can be a curve."
        raise ValueError(msg)
    columns = np.broadcast_arrays(values, *(other for other, _ in others))
    results = np.full((len(columns[0]), 1), np.nan)
    for result, y, *numbers in zip(results, *columns):
        size = np.flatnonzero(~np.isnan(y)).max(initial=-1) + 1
        if size and not np.isnan(y[:size]).any():
            t = None if axis is None else axis[:size]
            result[0] = function(t, y[:size], *(number[0] for number in numbers))
    return results, None


class Formula:
    """A derived output. Its text is parsed as arithmetic, and never run as Python.

    Args:
        text: The formula.
        names: The inputs and the outputs that a run has.
        axes: The axes of the curves, each under its name.
        earlier: The formulas that it can use, by name.
    """

    def __init__(
        self,
        text: str,
        names: Collection[str],
        axes: Mapping[str, Mapping[str, Any]],
        earlier: Mapping[str, Formula],
    ) -> None:
        if len(text) > MAX_FORMULA:
            msg = f"The formula has {len(text)} characters; the limit is {MAX_FORMULA}."
            raise ValueError(msg)
        self._names = names
        self._choices = list(earlier)
        self._axes = get_points(axes)
        self._known: dict[str, Value] = {"pi": (np.full((1, 1), np.pi), None)}
        for output, axis in axes.items():
            for name in filter(None, axis):
                self._known[name] = self._axes[output][None], self._axes[output]
        try:
            self._tree = ast.parse(
                " ".join(text.replace("^", "**").split()), mode="eval"
            )
        except (RecursionError, MemoryError):
            raise ValueError(_NESTED) from None
        except SyntaxError as error:
            msg = f'The formula "{text}" cannot be read: {error.msg}.'
            raise ValueError(msg) from None
        used = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        needed = used.union(*(earlier[name]._earlier for name in used & set(earlier)))
        self._earlier: dict[str, Formula] = {
            k: v for k, v in earlier.items() if k in needed
        }
        """The formulas that it rests on, even through others, in their order."""
        self._text = text
        self._axis_names = {
            name: output for output, axis in axes.items() for name in axis if name
        }
        # A trial finds every mistake before a run is paid for.
        ones = {k: np.ones((1, len(self._axes.get(k, [0])))) for k in names}
        if self(ones).shape[1] > 1:
            msg = f'The formula "{text}" gives a curve: make a number of it, as max() does.'
            raise ValueError(msg)

    def __call__(self, variables: Mapping[str, Array]) -> Array:
        """Return the output of some runs, shaped (n_runs, 1)."""
        variables = dict(variables)
        for name, formula in self._earlier.items():
            variables[name] = formula._evaluate(variables)
        return self._evaluate(variables)

    @property
    def definition(self) -> str:
        """Its text, after those of the formulas that it rests on."""
        return "; ".join(
            [*(f"{k} = {v._text}" for k, v in self._earlier.items()), self._text]
        )

    def compute_on_curves(
        self, variables: Mapping[str, Array], curves: Mapping[str, Any]
    ) -> float:
        """Return the output of one run, given the curves that its solver wrote.

        These are read at all their points within their grid, so no peak is lost between two.
        """
        variables = dict(variables)
        axes = dict(self._axes)
        formulas = [*self._earlier.values(), self]
        nodes = [node for one in formulas for node in ast.walk(one._tree)]
        indexed = {
            getattr(one.value, "id", "")
            for one in nodes
            if isinstance(one, ast.Subscript)
        }
        for name in curves.keys() - indexed:
            grid = self._axes[name]
            # The curves of one grid may be combined, so they get the same points.
            twins = [
                one.grid
                for k, one in curves.items()
                if np.array_equal(self._axes[k], grid)
            ]
            points = np.unique(
                np.hstack([grid[[0, -1]], *twins]).clip(grid[0], grid[-1])
            )
            axes[name] = points
            variables[name] = interpolate(curves[name], points, name).reshape(1, -1)
        for name, formula in [*self._earlier.items(), ("", self)]:
            twin = copy(formula)
            twin._axes = axes
            twin._known = {**formula._known}
            twin._known.update(
                {k: (axes[v][None], axes[v]) for k, v in self._axis_names.items()}
            )
            variables[name] = twin._evaluate(variables)
        return float(variables[""][0, 0])

    def _evaluate(self, variables: Mapping[str, Array]) -> Array:
        """Return the output, given the earlier formulas among the variables."""
        try:
            with np.errstate(all="ignore"):
                values = self._compute(self._tree.body, variables)[0]
        except RecursionError:
            raise ValueError(_NESTED) from None
        n_runs = len(next(iter(variables.values())))
        return np.broadcast_to(values, (n_runs, values.shape[1]))

    def _compute(self, node: ast.expr, variables: Mapping[str, Array]) -> Value:
        def apply(function: Any, *nodes: ast.expr) -> Value:
            values = [self._compute(one, variables) for one in nodes]
            axis = _share_axis(values)
            return function(*(array for array, _ in values)), axis

        match node:
            case ast.Constant(int() | float() as number):
                return np.full((1, 1), float(number)), None
            case ast.Name(name):
                return self._look_up(name, variables)
            case ast.BinOp(_, operator, _) if type(operator) in _OPERATORS:
                return self._fold(node, variables)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return apply(_OPERATORS[type(sign)], operand)
            case ast.Subscript(ast.Name(name), ast.Constant(int() as index)):
                values = self._look_up(name, variables)[0]
                # The size of a vector is not known before the first run.
                padding = np.full((len(values), 1), np.nan)
                return np.hstack([values[:, index : index + 1], padding])[:, :1], None
            case ast.Call(ast.Name(name), [argument], []) if name in _POINTWISE:
                return apply(_POINTWISE[name], argument)
            case ast.Call(ast.Name(name), [_, _, *_] as nodes, []) if name in _EXTREMES:
                return apply(lambda *arrays: reduce(_EXTREMES[name], arrays), *nodes)
            case ast.Call(ast.Name(name), nodes, []):
                _check_call(name, len(nodes))
                return _reduce(name, *(self._compute(one, variables) for one in nodes))
        msg = (
            f'A formula cannot hold "{ast.unparse(node)}": it takes numbers, names, '
            "+ - * / ^ and functions such as max()."
        )
        raise ValueError(msg)

    def _fold(self, node: ast.expr, variables: Mapping[str, Array]) -> Value:
        """Compute a chain of operations from its left, so that a long sum needs no recursion."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            steps.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        total = self._compute(node, variables)
        for function, operand in reversed(steps):
            other = self._compute(operand, variables)
            axis = _share_axis([total, other])
            total = function(total[0], other[0]), axis
        return total

    def _look_up(self, name: str, variables: Mapping[str, Array]) -> Value:
        if name in self._names or name in self._earlier:
            return variables[name], self._axes.get(name)
        if name not in self._known:
            choices = [*self._names, *self._choices, *self._known]
            raise ValueError(describe_unknown("name", name, choices))
        return self._known[name]


def _check_call(name: str, n_arguments: int) -> None:
    if name not in _REDUCTIONS | _POINTWISE:
        raise ValueError(describe_unknown("function", name, _REDUCTIONS | _POINTWISE))
    expected = signature(_REDUCTIONS.get(name, lambda t, y: y))
    try:
        expected.bind(*range(n_arguments + 1))
    except TypeError:
        arguments = ", ".join(["values", *list(expected.parameters)[2:]])
        msg = f"Write {name}({arguments}); it has {n_arguments} argument(s) here."
        raise ValueError(msg) from None
