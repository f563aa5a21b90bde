"""Telling a file's header and runs from its titles, units and comments."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container, Sequence
from typing import Any

import pandas as pd

from gemseo_mlmc.runs.files._names import COMMENT, NUMBERED, Headers, tidy
from gemseo_mlmc.runs.files._numbers import is_number, to_number
from gemseo_mlmc.runs.files._summaries import SUMMARY

Row = tuple[int, list[Any]]
"""The number of a row in its file, and its cells."""

MAX_TITLE_ROWS = 200

_GROUP = re.compile(
    r"GROUP|inputs|outputs|parameters|designs|functions|gradients|objectives|observables"
    r"|(\w+_)?constraints"
)
_RULE = re.compile(r"```.*|[-=_+:| ]{3,}")
_FORMULA_OF_RANGE = re.compile(r"=.*\d:\$?[A-Z]")


def _get_first(cells: Sequence[Any]) -> str:
    return next(filter(None, map(tidy, cells)), "")


def _get_headers(cells: Sequence[Any], separator: str = "") -> list[str]:
    headers = [tidy(cell) for cell in cells]
    # NumPy and many solvers write their header as a comment.
    if headers and separator == " " and COMMENT.fullmatch(headers[0]):
        return headers[1:]
    return [headers[0].lstrip("# "), *headers[1:]] if headers else []


def _is_data(cells: Sequence[Any]) -> bool:
    return any(map(is_number, cells)) and not COMMENT.match(_get_first(cells))


def _get_usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(x) for _, x in rows[:MAX_TITLE_ROWS] if _is_data(x))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def count_names(
    cells: Sequence[Any], expected: Sequence[str], separator: str = ""
) -> int:
    """Return how many of the expected names a row has."""
    headers = Headers(_get_headers(cells, separator), expected)
    return sum(bool(headers.match(name)) for name in expected)


def find_header(
    rows: Sequence[Row], expected: Sequence[str], separator: str = ""
) -> tuple[int, int]:
    """Return the row that has most of the expected names, and their count.

    A title may have them too, so a tie goes to a row as wide as the runs, then to one
    that is no comment, then to the first.
    """
    start = 0
    best = (0, False, False)
    are_numbers = all(name.isdigit() for name in expected)
    width = _get_usual_width(rows)
    for index, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if best[0] == len(expected) and _is_data(cells):
            break
        count = count_names(cells, expected, separator)
        fits = len(_get_headers(cells, separator)) == width
        score = count, fits, not COMMENT.match(_get_first(cells))
        if count and score > best and (count == len(expected) or not are_numbers):
            start = index
            best = score
        # A run further down may hold the very numbers that label the columns.
        if are_numbers and _is_data(cells):
            break
    return start, best[0]


def _apply_legend(rows: Sequence[Row]) -> None:
    """Write "P1 - width" for "P1", as Ansys Workbench defines it in a row above."""
    legend: dict[str, str] = {}
    source: list[Any] = []
    for _, cells in rows[:MAX_TITLE_ROWS]:
        if _is_data(cells):
            continue
        texts = list(map(tidy, cells))
        if legend.keys() & texts:
            cells[:] = [legend.get(text, text) for text in texts]
            # Its order may be another, so the legend must not pass for the header.
            source[:] = ["#"]
        elif named := {x[1]: x[0] for x in map(NUMBERED.fullmatch, texts) if x}:
            legend = named
            source = cells


def _read_dataset_header(rows: Sequence[Row]) -> pd.MultiIndex | None:
    """Return the columns, if three rows are the header of a saved GEMSEO dataset."""
    if len(rows) < 3:
        return None
    groups, names, components = ([tidy(x) for x in cells] for _, cells in rows)
    # A group may have any name, but a title does not fill its row.
    is_full = len(groups) == len(names) and all(x.isidentifier() for x in groups)
    if not (is_full or any(map(_GROUP.fullmatch, groups))):
        return None
    columns: list[tuple[str, str, int]] = []
    last = ("", "", 0)
    for group, name, component in zip(groups, names, components):
        if component in ("COMPONENT", ""):
            component = "0"
        is_next = component == str(last[2] + 1) and name in ("", last[1])
        if not (
            component == "0"
            or is_next
            or (groups[0] == "GROUP" and component.isdigit())
        ):
            return None
        # A workbook merges equal neighbours.
        last = (group or last[0], name or last[1], int(component))
        columns.append(last)
    return pd.MultiIndex.from_tuples(columns)


def _is_units(cells: list[Any], below: list[Any], positions: Sequence[int]) -> bool:
    """Tell a row of units from a failed run, whose inputs or id hold digits."""
    pairs = [(cells[k], below[k]) for k in positions if k < min(len(cells), len(below))]
    if len(pairs) == 1 and re.search(r"^#|\d[.,]?\d", str(pairs[0][0])):
        # Alone in its row, a value such as ">300" has no number beside it to tell.
        return False
    return any(to_number(cell) is None for cell, _ in pairs) and not any(
        is_number(cell)
        or str(cell).startswith("=")
        or (to_number(other) is None and re.search(r"\d", str(cell)))
        for cell, other in pairs
    )


def _is_remark(
    cells: list[Any], width: int, positions: Sequence[int], separator: str
) -> bool:
    """Tell whether a row starts like a comment or a total, and is no record."""
    first = _get_first(cells)
    is_marked = (
        COMMENT.match(first) or SUMMARY.fullmatch(first) or _RULE.fullmatch(first)
    )
    if not (
        is_marked
        or (not separator and any(_FORMULA_OF_RANGE.match(str(x)) for x in cells))
    ):
        return False
    own = [cells[k] for k in positions if k < len(cells)]
    if not any(map(is_number, own)):
        return True
    is_misfit = (
        len(cells) != width if separator == " " else any(map(tidy, cells[width:]))
    )
    # An id is text, but it is not the row's label.
    texts = [tidy(cell) for cell in own if to_number(cell) is None]
    return bool(is_marked) and (
        is_misfit
        or any(x == first or not re.fullmatch(r"L\d+-\w+-\d+", x) for x in texts)
    )


def _unwrap(body: list[Row], width: int) -> list[Row]:
    """Join the lines of each run, if a Fortran program has wrapped them all alike."""
    widths = [len(cells) for _, cells in body]
    n_full, rest = divmod(width, widths[0]) if body else (0, 0)
    pattern = [*widths[:1] * n_full, rest]
    if not (n_full and rest) or widths != pattern * (len(body) // len(pattern)):
        return body
    return [
        (body[k][0], [x for _, cells in body[k : k + len(pattern)] for x in cells])
        for k in range(0, len(body), len(pattern))
    ]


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


def _read_positions(
    rows: list[Row], positions: Sequence[int]
) -> tuple[list[str], list[Row], list[int]]:
    """Return the columns, the rows and the rows left out, of a file with no header."""
    widths = [
        len(cells)
        if _is_data(cells)
        and all(to_number(cells[k]) is not None for k in positions if k < len(cells))
        else 0
        for _, cells in rows[:MAX_TITLE_ROWS]
    ]
    start = widths.index(max(widths))
    left_out = [number for (number, _), width in zip(rows[:start], widths) if width]
    return list(map(str, range(len(rows[start][1])))), rows[start:], left_out


def _read_headed(
    rows: list[Row], start: int, names: list[str]
) -> tuple[Any, list[Row], list[int]]:
    """Return the columns, the rows and the rows left out, under a row of names."""
    columns = _read_dataset_header(rows[start - 1 : start + 2] if start else [])
    rows, size = (rows[start:], 1) if columns is None else (rows[start - 1 :], 3)
    # Files that were joined repeat their header.
    firsts = [k for k, (_, cells) in enumerate(rows) if cells == rows[0][1]]
    skipped = {k + offset for k in firsts for offset in range(size)}
    body = [row for k, row in enumerate(rows) if k not in skipped]
    if columns is None:
        return names, body, []
    # Under groups of unknown names, the components could be a run of zeros.
    is_known = any(_GROUP.fullmatch(group) for group, _, _ in columns)
    return columns, body, [] if is_known else [rows[2][0]]


def create_frame(
    rows: Sequence[Row],
    separator: str,
    label: str,
    expected: Sequence[str],
    words: Container[str],
) -> tuple[pd.DataFrame, list[int]]:
    """Return the records of a file as they are written, by their rows' numbers.

    The numbers of the rows that hold values and are left out come second. A row that
    starts with one of the words, which are labels in lower case, is never a remark.
    """
    rows = [row for row in rows if _get_first(row[1])]
    if not rows:
        msg = f"The {label} is empty."
        raise ValueError(msg)
    _apply_legend(rows)
    start, count = find_header(rows, expected, separator)
    are_numbers = all(name.isdigit() for name in expected)
    if not count and expected and are_numbers:
        columns, body, left_out = _read_positions(rows, list(map(int, expected)))
        names = columns
    else:
        if not count:
            # The widest row is more likely the header than a title is.
            widths = [sum(map(bool, map(tidy, x))) for _, x in rows[:MAX_TITLE_ROWS]]
            start = widths.index(max(widths))
        names = _get_headers(rows[start][1], separator)
        columns, body, left_out = _read_headed(rows, start, names)
    headers = Headers(names, expected)
    positions = [
        position
        for name in expected
        for places in headers.match(name).values()
        for _, position in places
    ] or list(range(len(names)))
    remarks = {
        n: x
        for n, x in body
        if _get_first(x).lower() not in words
        and _is_remark(x, len(columns), positions, separator)
    }
    left_out += [
        number
        for number, cells in remarks.items()
        if any(is_number(x) or re.match("[#=][A-Z]", str(x)) for x in cells[1:])
    ]
    body = [row for row in body if row[0] not in remarks]
    if body and _is_units(body[0][1], body[:2][-1][1], positions):
        del body[0]
    if separator == " ":
        body = _unwrap(body, len(columns))
    if count or are_numbers:
        _check_widths(body, len(columns), max(positions), separator, label)
    for _, cells in body:
        cells[len(columns) :] = [""] * (len(columns) - len(cells))
    numbers = [number for number, _ in body]
    return pd.DataFrame([x for _, x in body], numbers, columns, object), left_out
