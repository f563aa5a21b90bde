"""From arrays of real numbers to the types that a discipline's inputs have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import accepts, list_disciplines
from gemseo_mlmc._typing import Array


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
    """Return a category's labels as an input takes them, if it is a string."""
    default = discipline.io.input_grammar.defaults.get(name)
    is_text = np.asarray(default).dtype.kind == "U" or any(
        getattr(part, "takes_labels", False) and name in part.io.input_grammar
        for part in list_disciplines(discipline)
    )
    if not is_text and any(accepts(discipline, name, x) for x in (np.zeros(1, int), 0)):
        return []
    forms: list[list[Any]] = [list(labels), [np.array([label]) for label in labels]]
    for form in forms[:: -1 if isinstance(default, np.ndarray) else 1]:
        if accepts(discipline, name, form[0]):
            return form
    return []


class InputConverter:
    """Gives its type to one input of a discipline.

    Args:
        discipline: The discipline.
        name: The input.
        is_uncertain: Whether it is. Whole values then come from a discrete law, and a
            default of integers is enough to call for integers; a design is often whole
            by chance.
        labels: Its labels, if it is a category. An input that is a string gets them, and
            so does any of a discipline that has the attribute ``takes_labels``.
    """

    def __init__(
        self,
        discipline: BaseDiscipline,
        name: str,
        is_uncertain: bool,
        labels: Sequence[str] = (),
    ) -> None:
        self._discipline = discipline
        self._name = name
        self._labels = _list_labels(discipline, name, labels) if labels else []
        default = discipline.io.input_grammar.defaults.get(name)
        kind = np.asarray(default).dtype.kind
        # A chain's grammar has lost the types of its parts.
        is_integer = (is_uncertain and kind in "iu") or any(
            _is_declared_integer(part, name) for part in list_disciplines(discipline)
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
