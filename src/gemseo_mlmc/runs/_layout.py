"""Telling a file's header and runs from its titles, units, comments and totals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gemseo_mlmc.runs._names import Headers, tidy
from gemseo_mlmc.runs._numbers import to_number

Row = tuple[int, list[Any]]
"""The number of a row in its file, and its cells."""

MAX_TITLE_ROWS = 200

_GROUPS = {"GROUP", "inputs", "outputs", "parameters", "designs", "functions", ""}
_REMARK = re.compile(
    r"```|#(?!\d+$|N/A$|NV$|[A-Z/0]+[!?]$)|(?i:(grand |sub-?)?totals? ?:?$)"
)
_SUMMARY = re.compile(
    r"(sum|mean|average|avg|median|std|st\.? ?dev|standard|variance|count|min(imum)?"
    r"|max(imum)?|somme|moyenne|summe|gesamt|mittelwert)\.?( value| dev(iation)?)? ?:?",
    re.IGNORECASE,
)


def _get_headers(cells: Sequence[Any], separator: str = "") -> list[str]:
    headers = [tidy(cell) for cell in cells]
    # NumPy and many solvers write their header as a comment.
    if headers[:1] == ["#"] and separator == " ":
        return headers[1:]
    return [headers[0].lstrip("# "), *headers[1:]] if headers else []


def _is_number(cell: Any) -> bool:
    value = to_number(cell)
    return value is not None and not np.isnan(value)


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> tuple[int, int]:
    """Return the first row that has most of the expected names, and their count."""
    best = (0, 0)
    are_numbers = all(name.isdigit() for name in expected)
    for index, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        headers = Headers(_get_headers(cells), expected)
        count = sum(bool(headers.match(name)) for name in expected)
        if count > best[1] and (count == len(expected) or not are_numbers):
            best = index, count
        # A run further down may hold the very numbers that label the columns.
        if best[1] == len(expected) or (are_numbers and any(map(_is_number, cells))):
            break
    return best


def _read_dataset_header(rows: Sequence[Row]) -> pd.MultiIndex | None:
    """Return the columns, if three rows are the header of a saved GEMSEO dataset."""
    if len(rows) < 3:
        return None
    groups, names, components = ([tidy(x) for x in cells] for _, cells in rows)
    if not (groups[0] == "GROUP" or set(groups) <= _GROUPS):
        return None
    columns: list[tuple[str, str, int]] = []
    last = ("", "", 0)
    for group, name, component in zip(groups, names, components):
        if component in ("COMPONENT", ""):
            component = "0"
        if component not in ("0", str(last[2] + 1)):
            return None
        # A workbook merges equal neighbours.
        last = (group or last[0], name or last[1], int(component))
        columns.append(last)
    return pd.MultiIndex.from_tuples(columns)


def _is_units(cells: list[Any], below: list[Any], positions: Sequence[int]) -> bool:
    """Tell a row of units from a failed run, whose inputs or id hold digits."""
    pairs = [(cells[k], below[k]) for k in positions if k < min(len(cells), len(below))]
    return any(to_number(cell) is None for cell, _ in pairs) and not any(
        _is_number(cell) or (to_number(other) is None and re.search(r"\d", str(cell)))
        for cell, other in pairs
    )


def _get_first(row: Row) -> str:
    return next(filter(None, map(tidy, row[1])), "")


def _drop_summary(body: list[Row]) -> list[Row]:
    """Return the rows without the means and the like that end them."""
    is_summary = [bool(_SUMMARY.fullmatch(_get_first(row))) for row in body]
    stop = len(body)
    while stop and (
        is_summary[stop - 1] or not any(map(_is_number, body[stop - 1][1]))
    ):
        stop -= 1
    # Where other rows have such a word too, it is the name of a load case or a level.
    if not stop or any(is_summary[:stop]):
        return body
    return [row for row, is_dropped in zip(body, is_summary) if not is_dropped]


def _check_widths(
    body: list[Row], width: int, last: int, separator: str, label: str
) -> None:
    """Refuse a row whose cells may have slid under other headers."""
    ends = [tidy(cells[width - 1]) for _, cells in body if len(cells) >= width]
    # A row may leave out blank cells at its end, such as a failed run's outputs.
    needs_end = bool(ends) and all(ends)
    for number, cells in body:
        is_suspect = separator == " " or (needs_end and len(cells) > last)
        if (is_suspect and len(cells) < width) or any(map(tidy, cells[width:])):
            msg = (
                f"Row {number} of the {label} has {len(cells)} cells, but its header has "
                f"{width}. A cell may be missing, or hold the separator {separator!r} "
                "without quotes, as with decimal commas between commas."
            )
            raise ValueError(msg)


def tabulate(
    rows: Sequence[Row], separator: str, label: str, expected: Sequence[str]
) -> pd.DataFrame:
    """Return the runs of a file as they are written, labelled by their rows' numbers."""
    rows = [row for row in rows if _get_first(row)]
    start, count = find_header(rows, expected)
    if not count:
        # The widest row is more likely the header than a title is.
        widths = [sum(map(bool, map(tidy, x))) for _, x in rows[:MAX_TITLE_ROWS]]
        start = widths.index(max(widths)) if rows else 0
    if not rows:
        msg = f"The {label} is empty."
        raise ValueError(msg)
    header = rows[start][1]
    names = _get_headers(header, separator)
    columns: Any = _read_dataset_header(rows[start - 1 : start + 2] if start else [])
    if columns is not None:
        body = rows[start + 2 :]
    elif not count and expected and all(name.isdigit() for name in expected):
        # Without a header, numbers stand for the positions of the columns.
        columns, body = range(len(names)), rows[start:]
    else:
        columns, body = names, rows[start + 1 :]
    is_labelled = columns is names
    body = [
        row
        for row in body
        if not _REMARK.match(_get_first(row)) and not (is_labelled and row[1] == header)
    ]
    headers = Headers(names, expected)
    positions = [
        position
        for name in expected
        for places in headers.match(name).values()
        for _, position in places
    ] or list(range(len(names)))
    if body and _is_units(body[0][1], body[:2][-1][1], positions):
        del body[0]
    body = _drop_summary(body)
    if count or not is_labelled or not expected:
        _check_widths(body, len(columns), max(positions), separator, label)
    for _, cells in body:
        cells[len(columns) :] = [""] * (len(columns) - len(cells))
    return pd.DataFrame(
        [cells for _, cells in body], [number for number, _ in body], columns, object
    )
