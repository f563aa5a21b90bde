"""From what a model returns to arrays of real numbers."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pandas import isna
from scipy.sparse import issparse

from gemseo_mlmc._errors import OutputError as OutputError
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import has_curves, interpolate

_ROUND_OFF = 1e-9
"""An imaginary part below this fraction of its real part changes no statistic."""


def name_outputs(returned: Any, names: Sequence[str], level: str) -> dict[str, Any]:
    """Return the wanted outputs of a function; by default all, sorted by name.

    Sorting gives one order to levels and workers that know nothing of one another.
    """
    data = returned if isinstance(returned, Mapping) else {"y": returned}
    if not data or not (names or all(isinstance(name, str) for name in data)):
        msg = (
            f'The dictionary that the level "{level}" returns must map names to values; '
            f"its keys are {list(data)}."
        )
        raise OutputError(msg)
    for name in names:
        if name not in data:
            msg = (
                f'The level "{level}" has no output "{name}"; its outputs are '
                f"{quote(data)}. A function names its outputs by returning a dictionary."
            )
            raise OutputError(msg)
    return {name: data[name] for name in names or sorted(data)}


def _unmask(value: Any) -> Any:
    """Put NaN for what is masked, which NumPy would read as any other number."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, (list, tuple)):
        return [item if isinstance(item, float) else _unmask(item) for item in value]
    return value.toarray() if issparse(value) else value


def read_output(value: Any, name: str, level: str, axis: Array | None = None) -> Array:
    """Return an output as real numbers, with NaN where it is masked or missing."""
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if has_curves(value):
        try:
            return interpolate(value, axis, name)
        except ValueError as error:
            msg = f'In the level "{level}": {error}'
            raise OutputError(msg) from None
    try:
        array = np.asarray(_unmask(value))
        if array.dtype == object:
            array = np.where(isna(array), np.nan, array).astype(complex)
        if array.dtype.kind in "MV":
            raise TypeError
        real = array.real.astype(float)
    except (TypeError, ValueError):
        msg = (
            f'The output "{name}" of the level "{level}" is not an array of numbers: '
            f"{reprlib.repr(value)}."
        )
        raise OutputError(msg) from None
    if array.dtype.kind != "c":
        return real
    is_finite = np.isfinite(array)
    values = array[is_finite]
    # An inverse FFT leaves noise on the scale of the whole output.
    noise = 100 * np.finfo(array.dtype).eps * np.abs(values).max(initial=0)
    if (np.abs(values.imag) > noise + _ROUND_OFF * np.abs(values.real)).any():
        msg = (
            f'The output "{name}" of the level "{level}" is complex, such as '
            f"{values[np.abs(values.imag).argmax()]:.6g}. Return its modulus, or its "
            "real and imaginary parts as two outputs."
        )
        raise OutputError(msg)
    return np.where(is_finite, real, np.nan)
