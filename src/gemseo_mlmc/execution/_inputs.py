"""From arrays of real numbers to the types that a discipline's inputs have."""

from __future__ import annotations

from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import list_disciplines
from gemseo_mlmc._typing import Array


def _is_declared_integer(discipline: BaseDiscipline, name: str) -> bool:
    grammar = discipline.io.input_grammar
    converter = grammar.data_converter
    return (
        name in grammar
        and converter.is_numeric(name)
        and not converter.is_continuous(name)
    )


class InputConverter:
    """Gives its type to one input of a discipline.

    Args:
        discipline: The discipline.
        name: The input.
        is_uncertain: Whether it is. Whole values then come from a discrete law, and a
            default of integers is enough to call for integers; a design is often whole
            by chance.
    """

    def __init__(
        self, discipline: BaseDiscipline, name: str, is_uncertain: bool
    ) -> None:
        self._discipline = discipline
        self._name = name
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
        if self._type is None:
            return values
        whole = values.astype(self._type)
        return whole if (whole == values).all() else values

    def convert(self, values: Array) -> Any:
        """Return the value of the input at one point."""
        converter = self._discipline.io.input_grammar.data_converter
        value = converter.convert_array_to_value(self._name, self.cast(values))
        if self._type is not None and (
            self._is_scalar or isinstance(value, np.generic)
        ):
            return np.asarray(value).item() if np.size(value) == 1 else value
        return value
