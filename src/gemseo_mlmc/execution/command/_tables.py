"""Numbers and tables in the text that a program writes."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence

_NUMBER = re.compile(
    # Fortran may write D or Q for E, and no letter before an exponent of three digits.
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?",
    re.IGNORECASE,
)
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#\w+)|\*+", re.IGNORECASE)
_RULE = re.compile(r"[-=_+|*#\s]*")
_COMMENT = re.compile(r"\s*[#%!]+")
_SEPARATORS = (";", ",", "\t", " ")


class ReadError(Exception):
    """An output is not where it should be; the text is a clause that says how."""


def read_number(text: str | None) -> float:
    """Return the number that a text is, in the notation of C or of Fortran."""
    match = _NUMBER.fullmatch((text or "").strip())
    if match is None:
        msg = f"{(text or '')[:60]!r} is not a finite number"
        raise ReadError(msg)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    line = line.strip().removesuffix(separator)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _split_header(line: str, separator: str) -> list[str]:
    comment = _COMMENT.match(line)
    return _split(line[comment.end() :] if comment else line, separator)


def _find_start(lines: Sequence[str], names: set[str]) -> tuple[int, str, list[str]]:
    """Return the first line of a table, its separator, and its header or first row."""
    for number, line in enumerate(lines):
        if _RULE.fullmatch(line) or not all(name in line for name in names):
            continue
        for separator in (one for one in _SEPARATORS if one in line or one == " "):
            cells = (_split_header if names else _split)(line, separator)
            if names <= set(cells) if names else all(map(_is_value, cells)):
                return number, separator, cells
    msg = (
        f"no line has the headers {sorted(names)}"
        if names
        else "no line is all numbers"
    )
    raise ReadError(msg)


def read_columns(text: str, columns: Sequence[str | int]) -> list[list[str]]:
    """Return the cells of some columns of a table, row by row.

    The table starts at its header, or else at the first line of numbers. It ends at a
    text that follows a blank line or a rule, and goes on where its header is repeated,
    as on a new page. A line that may be a damaged row is never passed over.

    Args:
        text: The text that holds the table.
        columns: Their headers, or their positions from 0.
    """
    lines = text.splitlines()
    names = {column for column in columns if isinstance(column, str)}
    start, separator, first = _find_start(lines, names)
    places = [first.index(c) if isinstance(c, str) else c for c in columns]
    if not all(-len(first) <= place < len(first) for place in places):
        msg = f"its table has only {len(first)} columns, which are counted from 0"
        raise ReadError(msg)
    rows: list[list[str]] = []
    is_open = True
    has_rows = False
    follows_gap = False
    stranger = 0
    for number, line in enumerate(lines[start:], start):
        cells = _split(line, separator)
        is_full = len(cells) == len(first)
        if _RULE.fullmatch(line) and not (is_full and all(map(_is_value, cells))):
            follows_gap = True
            continue
        if names and _split_header(line, separator) == first:
            is_open = True
            has_rows = False
            stranger = 0
        elif not is_open or (_COMMENT.match(line) and not follows_gap):
            pass
        elif is_full and not _COMMENT.match(line) and _is_row(cells, places):
            if stranger:
                msg = f"the line {lines[stranger].strip()[:60]!r} interrupts its table"
                raise ReadError(msg)
            rows.append([cells[place] for place in places])
            has_rows = True
        elif cells and all(map(_NUMBER.match, cells)):
            msg = f"the row {line.strip()[:60]!r} does not have {len(first)} numbers"
            raise ReadError(msg)
        elif has_rows and follows_gap:
            is_open = False
        elif has_rows and is_full:
            stranger = number
        follows_gap = False
    if not rows:
        msg = "its table has no row"
        raise ReadError(msg)
    return rows


def _is_row(cells: Sequence[str], places: Sequence[int]) -> bool:
    """Tell whether a line is a row, which may have a label, or a blank for a value."""
    count = sum(map(_is_value, cells))
    has_values = all(_is_value(cells[place]) for place in places)
    return 2 * count >= len(cells) + (not has_values)
