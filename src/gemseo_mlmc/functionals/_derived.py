"""Outputs that the user computes from the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import Layout, locate

Function = Callable[[Mapping[str, Array]], Any]
"""A map from variables by name, each ``(n_runs, size)``, to an array with ``n_runs`` rows."""

NAN_ADVICE = (
    "A curve that ends early has NaN after its end, which numpy.nanmax and its kin skip; "
    "and an event that never comes needs a number all the same."
)


def check_functions(functions: Mapping[str, Any]) -> None:
    """Refuse a derived output that is no function."""
    for name, function in functions.items():
        if not callable(function):
            msg = (
                f'The derived output "{name}" must be a function of the outputs, as '
                f'lambda y: y["voltage"].max(axis=1); got {function!r:.80}.'
            )
            raise ValueError(msg)


def _call(
    name: str, function: Function, inputs: Array, outputs: Array, layout: Layout
) -> Array:
    variables = {
        key: values[:, columns]
        for values, sizes in ((inputs, layout.inputs), (outputs, layout.outputs))
        for key, columns in locate(sizes).items()
    }
    try:
        values = np.ma.filled(np.ma.asarray(function(variables), dtype=float), np.nan)
    except KeyError as error:
        unknown = describe_unknown("variable", next(iter(error.args), ""), variables)
        msg = f'The derived output "{name}" cannot be computed. {unknown}'
        raise ValueError(msg) from error
    if values.ndim not in (1, 2) or len(values) != len(inputs) or not values.size:
        msg = (
            f'For {len(inputs)} run(s), the derived output "{name}" has the shape '
            f"{values.shape}. It must have a row a run: reduce a curve with axis=1."
        )
        raise ValueError(msg)
    return values.reshape(len(inputs), -1)


def compute_derived(
    name: str, function: Function, inputs: Array, outputs: Array, layout: Layout
) -> Array:
    """Return a derived output, ``(n_runs, size)``, after checking that it does not mix runs."""
    values = _call(name, function, inputs, outputs, layout)
    scale = np.abs(values[np.isfinite(values)]).max(initial=0)
    for row in {0, len(values) - 1} if len(values) > 1 else ():
        alone = _call(name, function, inputs[[row]], outputs[[row]], layout)[0]
        if alone.shape != values[row].shape or not np.allclose(
            alone, values[row], 0, 1e-5 * scale, equal_nan=True
        ):
            msg = (
                f'The derived output "{name}" of a run changes with the other runs. Each '
                "variable has a row a run, and a scalar one column: reduce a curve with "
                "axis=1, and add keepdims=True to combine the result with a scalar."
            )
            raise ValueError(msg)
    return values
