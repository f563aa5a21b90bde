"""Outputs along an axis: their interpolation, and the curves that end early."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import locate

_SLACK = 1e-3
"""A curve reaches a point that it misses by less than this part of the axis's step there."""


class Curve(np.ndarray):
    """The values of an output on a grid of the run's own.

    They are interpolated linearly on the output's axis, which the setting ``axes`` gives.
    A curve that stops before the axis does has ended early, and its run still counts.
    It is an array of the values, so a discipline's grammar takes it as any other output.

    Args:
        grid: The abscissas, which must not decrease.
        values: A value for each; or a row of them for each point of a batch.
    """

    grid: Array | None = None
    """The abscissas; an array that is computed from a curve has none."""

    def __new__(cls, grid: ArrayLike, values: ArrayLike) -> Curve:
        grid = np.array(grid, dtype=float)
        curve = np.ma.filled(np.ma.array(values, float, copy=True), np.nan).view(cls)
        if grid.ndim != 1 or curve.shape[-1:] != grid.shape or curve.ndim > 2:
            msg = (
                "A Curve needs a value for each abscissa; got a grid of shape "
                f"{grid.shape} and values of shape {curve.shape}."
            )
            raise ValueError(msg)
        if not (np.isfinite(grid).all() and (np.diff(grid) >= 0).all()):
            msg = (
                f"The grid of a Curve must be finite and must not decrease; got {grid}."
            )
            raise ValueError(msg)
        curve.grid = grid
        return curve

    def __reduce__(self) -> Any:
        values = np.asarray(self)
        return (
            values.__reduce__() if self.grid is None else (Curve, (self.grid, values))
        )

    def copy(self, order: Any = "C") -> Curve:
        """Return a copy, with the same grid."""
        curve = super().copy(order)
        curve.grid = self.grid
        return curve

    def __copy__(self) -> Curve:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Curve:
        return self.copy()


def has_curves(value: Any) -> bool:
    """Tell whether an output is a curve, or a list with some."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    parts = value if isinstance(value, (list, tuple)) else [value]
    return any(isinstance(part, Curve) for part in parts)


def interpolate(curves: Any, axis: Array | None, name: str) -> Array:
    """Return a curve on an axis, with NaN past its end; or a row for each of a list.

    In a list, ``None`` or NaN stands for a run that failed.
    """
    if axis is None:
        parts = [curves] if isinstance(curves, Curve) else curves
        if all(getattr(part, "grid", None) is None for part in parts):
            return np.asarray(curves)
        msg = f'"{name}" is a Curve, and has no axis: give one, as axes={{"{name}": times}}.'
        raise ValueError(msg)
    if curves is None or (isinstance(curves, float) and np.isnan(curves)):
        return np.full(len(axis), np.nan)
    if not isinstance(curves, Curve) and has_curves(curves):
        return np.array([interpolate(curve, axis, name) for curve in curves])
    grid = getattr(curves, "grid", None)
    if grid is None:
        msg = (
            f'A value of "{name}" has no grid. Make the Curve last: what is computed from '
            "one, or cut from it, is no Curve."
        )
        raise ValueError(msg)
    slacks = _SLACK * np.gradient(axis)
    if len(grid) and grid[0] > axis[0] + slacks[0]:
        msg = (
            f'A Curve of "{name}" starts at {grid[0]:g}, after its axis does, at '
            f"{axis[0]:g}. Start the axis later, or add the first value to the curve."
        )
        raise ValueError(msg)
    rows = np.atleast_2d(np.asarray(curves))
    table = np.full((len(rows), len(axis)), np.nan)
    for row, values in zip(table, rows):
        if size := np.flatnonzero(~np.isnan(values)).max(initial=-1) + 1:
            is_reached = axis - slacks <= grid[size - 1]
            row[is_reached] = np.interp(axis[is_reached], grid[:size], values[:size])
    return table.reshape(*curves.shape[:-1], -1)


def read_axis(output: str, given: Any) -> dict[str, list[float]]:
    """Return the points of an axis under its name, which may be empty."""
    name = getattr(given, "name", None) or ""
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, given),) = given.items()
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    is_listed = points.ndim == 1 and len(points) > 1 and np.isfinite(points).all()
    if not (is_listed and (np.diff(points) > 0).all()):
        msg = (
            f'The axis of "{output}" must be two or more finite numbers that increase, '
            f'alone or by name, as {{"time": [0, 0.5, 1]}}; got {given!r:.200}.'
        )
        raise ValueError(msg)
    return {str(name): points.tolist()}


def get_points(axes: Mapping[str, Mapping[str, Any]]) -> dict[str, Array]:
    """Return the points of axes that :func:`read_axis` has read, by output."""
    return {name: np.array(*axis.values()) for name, axis in axes.items()}


def find_other_axis(kept: Mapping[str, Any], axes: Mapping[str, Array]) -> str:
    """Return an output whose axis, as a store keeps it, is missing or changed; or nothing."""
    for name, old in get_points(kept).items():
        new = axes.get(name, old[:0])
        if new.shape != old.shape or (abs(new - old) > _SLACK * np.gradient(old)).any():
            return name
    return ""


def check_axes(axes: Mapping[str, Array], sizes: Mapping[str, int], where: str) -> None:
    """Refuse an axis of no output, or of another size than its output's."""
    for name, axis in axes.items():
        if name not in sizes:
            msg = f"In axes: {describe_unknown('output', name, sizes)}"
            raise ValueError(msg)
        if sizes[name] != len(axis):
            msg = (
                f'The output "{name}" has size {sizes[name]} in {where}, and its axis has '
                f"{len(axis)} points. On a grid of its own, give it as Curve(grid, values)."
            )
            raise ValueError(msg)


def find_failures(
    outputs: Array, sizes: Mapping[str, int], curves: Container[str]
) -> Array:
    """Return a mask of the runs that failed.

    Args:
        outputs: A row a run. Any value that is not finite is a failure, except the NaN
            that follow the last value of a curve.
        sizes: The sizes of the outputs.
        curves: The outputs that have an axis.
    """
    is_valid = np.isfinite(outputs)
    for name, columns in locate(sizes).items() if outputs.size else ():
        if name in curves and not is_valid.all():
            later = columns[:0:-1]
            is_valid[:, later] |= np.logical_and.accumulate(
                np.isnan(outputs[:, later]), axis=1
            )
    return np.asarray(~is_valid.all(1))


def hold(outputs: Array) -> Array:
    """Return runs, a row each, with each curve that ends early kept at its last value."""
    is_missing = np.isnan(outputs)
    if not is_missing.any():
        return outputs
    columns = np.where(is_missing, 0, np.arange(outputs.shape[1]))
    return np.take_along_axis(outputs, np.maximum.accumulate(columns, axis=1), 1)
