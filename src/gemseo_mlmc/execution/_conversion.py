"""Conversions between arrays of real numbers and the inputs and outputs of a model."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline
from pandas import isna
from scipy.sparse import issparse

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._gemseo import accepts, list_disciplines
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import has_curves, interpolate


def _is_declared_integer(discipline: BaseDiscipline, name: str) -> bool:
    grammar = discipline.io.input_grammar
    converter = grammar.data_converter
    return (
        name in grammar
        and converter.is_numeric(name)
        and not converter.is_continuous(name)
    )


def _list_labels(
    discipline: BaseDiscipline, name: str, labels: Sequence[str]
) -> list[Any]:
    """Return a category's labels in the type of an input, or none if it takes indices."""
    default = discipline.io.input_grammar.defaults.get(name)
    is_text = np.asarray(default).dtype.kind == "U" or any(
        getattr(part, "takes_labels", False) and name in part.io.input_grammar
        for part in list_disciplines(discipline)
    )
    if not is_text and any(accepts(discipline, name, x) for x in (np.zeros(1, int), 0)):
        return []
    forms: list[list[Any]] = [list(labels), [np.array([label]) for label in labels]]
    if isinstance(default, np.ndarray):
        forms.reverse()
    for form in forms:
        if accepts(discipline, name, form[0]):
            return form
    return []


class InputConverter:
    """Converts arrays of real numbers to the type of one input of a discipline.

    Args:
        discipline: The discipline.
        name: The input.
        is_uncertain: Whether the input is uncertain. If so, an integer default is enough to
            make its whole values integers. A design variable is often whole by chance.
        labels: Its labels, if it is a category. An input that is a string gets them, and
            so does any of a discipline that has the attribute ``takes_labels``.
        is_seed: Whether it is a seed, which any discipline gets as an integer.
    """

    def __init__(
        self,
        discipline: BaseDiscipline,
        name: str,
        is_uncertain: bool,
        labels: Sequence[str] = (),
        is_seed: bool = False,
    ) -> None:
        self._discipline = discipline
        self._name = name
        self._labels = _list_labels(discipline, name, labels) if labels else []
        default = discipline.io.input_grammar.defaults.get(name)
        kind = np.asarray(default).dtype.kind
        # A chain's grammar has lost the types of its parts.
        is_integer = (
            is_seed
            or (is_uncertain and kind in "iu")
            or any(
                _is_declared_integer(part, name)
                for part in list_disciplines(discipline)
            )
        )
        self._type = bool if kind == "b" else int if is_integer else None
        self._is_scalar = isinstance(default, int)

    def cast(self, values: Array) -> Array:
        """Return whole values as integers, if the input takes some; never round."""
        if self._labels:
            return np.ravel(self._labels)[values.round().astype(int)]
        if self._type is None:
            return values
        whole = values.astype(self._type)
        return whole if (whole == values).all() else values

    def convert(self, values: Array) -> Any:
        """Return the value of the input at one point."""
        if self._labels:
            return self._labels[round(values[0])]
        converter = self._discipline.io.input_grammar.data_converter
        value = converter.convert_array_to_value(self._name, self.cast(values))
        if self._type is not None and (
            self._is_scalar or isinstance(value, np.generic)
        ):
            return np.asarray(value).item() if np.size(value) == 1 else value
        return value


_ROUND_OFF = 1e-9
"""An imaginary part below this fraction of its real part changes no statistic."""


def name_outputs(returned: Any, names: Sequence[str], level: str) -> dict[str, Any]:
    """Return the wanted outputs of a function; by default all, sorted by name.

    Sorting gives the same order of columns in every level and in every worker.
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
