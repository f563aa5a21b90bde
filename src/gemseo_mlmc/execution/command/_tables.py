"""Numbers and tables in the text that a program writes."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._typing import Array

_NUMBER = re.compile(
    # Fortran may write D or Q for E, and no letter before an exponent of three digits.
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?",
    re.IGNORECASE,
)
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#\w+)|\*+", re.IGNORECASE)
_RULE = re.compile(r"[-=_+|*#\s]*")
_COMMENT = re.compile(r"\s*[#%!]+")
_SEPARATORS = (";", ",", "\t", " ")
_GLUED = re.compile(r"(\.\d+(?:[edq][+-]\d+)?)(?=[+-]\d*\.\d)", re.IGNORECASE)
"""A number of a fixed format, whose neighbour has a sign in place of a blank."""


class ReadError(Exception):
    """An output is not where it should be; the text is a clause that says how."""


def read_number(text: str | None) -> float:
    """Return the number that a text is, in the notation of C or of Fortran."""
    match = _NUMBER.fullmatch((text or "").strip())
    if match is None:
        msg = f"{(text or '')[:60]!r} is not a finite number"
        raise ReadError(msg)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def find_rounding(values: Array) -> float:
    """Return the relative step of the last digit that some numbers were printed with.

    Fewer than four digits are taken for chance, as in a result that is a whole number.
    """
    sample = np.ravel(values)[np.isfinite(values).ravel()][:200].tolist()
    mantissas = (f"{abs(x):.15e}".partition("e")[0].rstrip("0") for x in sample)
    return 10.0 ** (2 - max([5, *map(len, mantissas)]))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # Fluent puts its header in parentheses, and OpenFOAM its vectors.
        line = re.sub(r'^\s*\((".*")\)\s*$', r"\1", _GLUED.sub(r"\1 ", line))
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
        bare = [(cell, cell.strip("()")) for cell in cells]
        return [x if _is_value(x) else cell for cell, x in bare if x or not cell]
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
    text that follows a blank line or a rule, and goes on under any header that has these
    columns, as on a new page or in a later stage. A line that may be a damaged row is never
    passed over.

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
    is_framed = any(
        set(line.strip()) == {"*"}
        for line in lines[max(start - 3, 0) : start + 2 * bool(names)]
    )
    for number, line in enumerate(lines[start:], start):
        cells = _split(line, separator)
        is_full = len(cells) == len(first)
        follows_row = is_open and has_rows and not follows_gap
        # A line of stars is a row that has overflowed, unless the table is framed by them.
        is_overflow = follows_row and set(line.split()[0] if line.strip() else "") == {
            "*"
        }
        is_overflow = is_overflow and not is_framed
        if (
            _RULE.fullmatch(line)
            and not is_overflow
            and not (is_full and len(cells) > 1 and all(map(_is_value, cells)))
        ):
            follows_gap = True
            continue
        header = _split_header(line, separator)
        if names and (
            header == first
            or _is_header(header, names, lines[number + 1 : number + 4], separator)
        ):
            first = header
            places = [first.index(c) if isinstance(c, str) else c for c in columns]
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
        elif cells and (
            all(map(_NUMBER.match, cells)) or (follows_row and _is_value(cells[0]))
        ):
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


def _is_header(
    cells: Sequence[str], names: set[str], below: Sequence[str], separator: str
) -> bool:
    """Tell whether a line has some names, and a row of numbers as long soon after it."""
    rows = (_split(line, separator) for line in below)
    return names <= set(cells) and any(
        len(row) == len(cells) and all(map(_is_value, row)) for row in rows
    )


def _is_row(cells: Sequence[str], places: Sequence[int]) -> bool:
    """Tell whether a line is a row, which may have a label, or a blank for a value."""
    count = sum(map(_is_value, cells))
    has_values = all(_is_value(cells[place]) for place in places)
    return 2 * count >= len(cells) + (not has_values)
