"""Numbers as they are written in files: decimal commas, thousands, blanks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "-", "na", "n/a", "<na>", "nan", "null", "none"), np.nan
)
_NO_VALUE = re.compile(
    # A spreadsheet's error, in any language: #DIV/0!, #N/D, #¿NOMBRE?, Err:502.
    r"#[¡¿]?[^\W\da-z][^\sa-z,;]*(?: ?[!?])?|(?:Err|Fehler|Erreur|Errore) ?: ?\d{3}"
    # A number that overflows its field, and the NaN of Windows' compilers.
    r"|#{3,}|\*{3,}|[+-]?(?:1\.#[A-Z]+0*|(?i:nan)\(\w*\))"
)
CENSORED = re.compile(r"^\s*([<>\u2264\u2265])=?\s*(?=[-+.,]*\d)")
"""The mark of a reading that is beyond the range of its instrument."""

_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "d": "e", "D": "e"})
_UNDECIDED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[+-]?(?=[.,]?\d)\d*(?:([.,])\d*)?(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?"
)
_OTHER = {".": ",", ",": "."}


class CellError(ValueError):
    """A cell that is not a number, or that could be two."""

    def __init__(self, row: int, is_ambiguous: bool) -> None:
        super().__init__(row, is_ambiguous)
        self.row = row
        self.is_ambiguous = is_ambiguous


def _parse(cell: Any) -> tuple[float, str, str]:
    """Return a cell's value, and its decimal and thousands marks if they are certain.

    A cell such as 1,234 is ambiguous: it is read as a decimal, with the mark "?,".
    """
    if not isinstance(cell, str):
        return float(cell), "", ""
    text = cell.strip()
    if text.lower() in _WORDS or _NO_VALUE.fullmatch(text):
        return _WORDS.get(text.lower(), np.nan), "", ""
    text = text.translate(_SIGNS)
    if match := _UNDECIDED.fullmatch(text):
        return float(text.replace(",", ".")), f"?{match[1]}", ""
    if match := _PLAIN.fullmatch(text):
        return float(text.replace(",", ".")), match[1] or "", ""
    if match := _GROUPED.fullmatch(text):
        value = float(text.replace(match[1], "").replace(",", "."))
        return value, match[2] or _OTHER.get(match[1], ""), match[1]
    # Fortran leaves out the letter of an exponent of three digits.
    if match := _BARE_EXPONENT.fullmatch(text):
        return float(f"{match[1]}e{match[2]}"), ".", ""
    return float(text), "", ""


def to_number(cell: Any) -> float | None:
    """Return a value of a cell, NaN if it is blank, and None if it is text.

    A reading such as "<7" counts as its number, so that its row is not taken for a header.
    """
    try:
        return _parse(CENSORED.sub("", cell) if isinstance(cell, str) else cell)[0]
    except (TypeError, ValueError):
        return None


def is_number(cell: Any) -> bool:
    """Tell whether a cell is neither text nor blank."""
    value = to_number(cell)
    return value is not None and not np.isnan(value)


def find_decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks of the cells that are not ambiguous."""
    bare = (CENSORED.sub("", x) if isinstance(x, str) else x for x in cells)
    marks = {_parse(cell)[1] for cell in bare if to_number(cell) is not None}
    return marks & set(_OTHER)


def read_column(cells: list[Any], table_marks: set[str]) -> np.ndarray:
    """Return the values of a column, with NaN where it is blank.

    In 1,234 the mark is a decimal one if that is the only one in the column, or else in
    the table. It is for thousands only if another cell of the column proves so, since a
    lone decimal comma among points would otherwise be multiplied by 1,000.

    Args:
        cells: The cells.
        table_marks: The decimal marks of the table.
    """
    if table_marks == {"."}:
        try:
            return np.array(cells, dtype=float)
        except (TypeError, ValueError):
            pass
    parsed = []
    for row, cell in enumerate(cells):
        try:
            parsed.append(_parse(cell))
        except (TypeError, ValueError):
            raise CellError(row, False) from None
    values = np.array([value for value, _, _ in parsed])
    decimals = {mark for _, mark, _ in parsed} & set(_OTHER) or table_marks
    thousands = {mark for _, _, mark in parsed}
    for row, (value, mark, _) in enumerate(parsed):
        if not mark.startswith("?") or decimals == {mark[1]}:
            continue
        if mark[1] in decimals or mark[1] not in thousands:
            raise CellError(row, True)
        values[row] = round(1000 * value)
    return values
