"""Finding a variable among the headers that people write."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

_UNIT = re.compile(r"(.+?)\s*(\([^()]*(\([^()]*\)[^()]*)*\)|\[[^\[\]]*\]|\{[^{}]*\})")
_COMPONENT = re.compile(r"(.+)\[(\d+)\]")
_LONGEST_HEADER = 200

Place = tuple[int, int]
"""A component of a variable, and the position of its column."""


def tidy(cell: object) -> str:
    """Return a cell as text, without what cannot be seen around it."""
    # An apostrophe keeps a spreadsheet from reading text as a formula.
    return re.sub(r"^'(?=\s*[=+\-@])", "", str(cell).strip().lstrip("\ufeff")).strip()


def fold(name: str) -> str:
    """Return a name without its letter case, its spaces and its underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def _read_header(header: str) -> list[tuple[str, int]]:
    """Return the variables, and their components, for which a header may stand."""
    match = _COMPONENT.fullmatch(header)
    return [(header, 0), (match[1].strip(), int(match[2]))] if match else [(header, 0)]


class Headers:
    """The headers of a table.

    Args:
        headers: For each column, its text, or its variable and its component.
        reserved: Names that never stand for one another, such as ``E`` and ``e``.
    """

    def __init__(
        self, headers: Iterable[str | tuple[str, int]], reserved: Sequence[str] = ()
    ) -> None:
        self._reserved: dict[str, set[str]] = {}
        for name in reserved:
            self._reserved.setdefault(fold(name), set()).add(name)
        self.exact: dict[str, list[Place]] = {}
        # By folded name, then by spelling: with the whole header, and without its unit.
        self._loose: list[dict[str, dict[str, list[Place]]]] = [{}, {}]
        for position, header in enumerate(headers):
            readings = _read_header(header) if isinstance(header, str) else [header]
            for name, component in readings:
                self.exact.setdefault(name, []).append((component, position))
                self._add(0, name, name, (component, position))
            text, component = readings[-1]
            if len(text) <= _LONGEST_HEADER and (match := _UNIT.fullmatch(text)):
                for name, inner in _read_header(match[1]):
                    spelling = text.replace(match[1], name, 1)
                    self._add(1, name, spelling, (inner or component, position))

    def _add(self, tier: int, name: str, spelling: str, place: Place) -> None:
        spellings = self._loose[tier].setdefault(fold(name), {})
        spellings.setdefault(spelling, []).append(place)

    def match(self, name: str, with_unit: bool = True) -> dict[str, list[Place]]:
        """Return the closest spellings of a name, with their columns."""
        if name in self.exact:
            return {name: self.exact[name]}
        key = fold(name)
        rivals = tuple(self._reserved.get(key, set()) - {name})
        for tier in self._loose[: 1 + with_unit]:
            spellings = tier.get(key, {}).items()
            # With "E (Pa)" and "e (m)", the letter case tells which is meant.
            found = {k: v for k, v in spellings if k.startswith(name)} or {
                k: v for k, v in spellings if not k.startswith(rivals)
            }
            if found := {k: v for k, v in found.items() if k not in rivals}:
                return found
        return {}
