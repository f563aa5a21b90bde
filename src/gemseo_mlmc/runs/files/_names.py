"""Finding a variable among the headers that people write."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

_UNIT = re.compile(r"(.+?)\s*(\([^()]*(\([^()]*\)[^()]*)*\)|\[[^\[\]]*\]|\{[^{}]*\})")
_COMPONENT = re.compile(r"(.+)\[(\d+)\]")
_PLACE = re.compile(r"(?<=[)\]]),.*|\s*@.*")
_LONGEST_HEADER = 200

COMMENT = re.compile(r"[#%!]+|//")
"""What starts a comment."""

NUMBERED = re.compile(r"(P\d+) +- +(.+)")
"""A parameter of Ansys Workbench: its number and its name."""

Place = tuple[int, int]
"""A component of a variable, and the position of its column."""


def tidy(cell: object) -> str:
    """Return a cell as text, without surrounding blanks or a byte order mark."""
    # An apostrophe keeps a spreadsheet from reading text as a formula.
    return re.sub(r"^'(?=\s*[=+\-@])", "", str(cell).strip().lstrip("\ufeff")).strip()


def fold(name: str) -> str:
    """Return a name without its letter case, its spaces and its underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def find_unit(header: str, name: str) -> str:
    """Return the unit in brackets that ends the header of a variable, if it has one."""
    match = _UNIT.fullmatch(_PLACE.sub("", header))
    return match[2][1:-1].strip() if match and fold(header) != fold(name) else ""


def _read_header(header: str) -> list[tuple[str, int]]:
    """Return the variables, and their components, for which a header may stand."""
    match = _COMPONENT.fullmatch(header)
    return [(header, 0), (match[1].strip(), int(match[2]))] if match else [(header, 0)]


def _strip_additions(header: str, is_first: bool) -> list[str]:
    """Return the names within "% a", "P1 - a" or "a (K), Point: 1"; none if it is bare."""
    mark = COMMENT.match(header) if is_first else None
    text = _PLACE.sub("", header[mark.end() if mark else 0 :].strip())
    if match := NUMBERED.fullmatch(text):
        return [match[1], match[2]]
    return [text] if text and text != header else []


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
        # By folded name, then by spelling: with the whole header, without its unit, and
        # without what a solver adds.
        self._loose: list[dict[str, dict[str, list[Place]]]] = [{}, {}, {}]
        for position, header in enumerate(headers):
            readings = _read_header(header) if isinstance(header, str) else [header]
            for name, component in readings:
                self.exact.setdefault(name, []).append((component, position))
                self._add(0, name, name, (component, position))
            text, component = readings[-1]
            if len(text) > _LONGEST_HEADER:
                continue
            self._add_without_unit(1, text, (component, position))
            for name in _strip_additions(text, position == 0):
                self._add(2, name, name, (component, position))
                self._add_without_unit(2, name, (component, position))

    def _add_without_unit(self, tier: int, text: str, place: Place) -> None:
        if match := _UNIT.fullmatch(text):
            for name, inner in _read_header(match[1]):
                spelling = text.replace(match[1], name, 1)
                self._add(tier, name, spelling, (inner or place[0], place[1]))

    def _add(self, tier: int, name: str, spelling: str, place: Place) -> None:
        spellings = self._loose[tier].setdefault(fold(name), {})
        spellings.setdefault(spelling, []).append(place)

    def match(self, name: str, with_unit: bool = True) -> dict[str, list[Place]]:
        """Return the closest spellings of a name, with their columns."""
        if name in self.exact:
            return {name: self.exact[name]}
        key = fold(name)
        rivals = tuple(self._reserved.get(key, set()) - {name})
        for tier in self._loose[: None if with_unit else 1]:
            spellings = tier.get(key, {}).items()
            # With "E (Pa)" and "e (m)", the letter case tells which is meant.
            found = {k: v for k, v in spellings if k.startswith(name)} or {
                k: v for k, v in spellings if not k.startswith(rivals)
            }
            if found := {k: v for k, v in found.items() if k not in rivals}:
                return found
        return {}
