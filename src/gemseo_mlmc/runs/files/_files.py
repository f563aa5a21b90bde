"""The cells of a text, JSON or Excel file."""

from __future__ import annotations

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from charset_normalizer import from_bytes

from gemseo_mlmc._messages import quote
from gemseo_mlmc.runs.files._aligned import split_aligned
from gemseo_mlmc.runs.files._layout import MAX_TITLE_ROWS, Row, find_header
from gemseo_mlmc.runs.files._numbers import is_number

MAX_FILE_SIZE = 10**8
"""In bytes, once unpacked. Its cells take about twenty times as much memory."""

_SEPARATORS = ",;\t| "
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "utf_16_le"]
"""In order of preference; the last is UTF-16 with no byte order mark."""


def _check_size(size: int, label: str) -> None:
    if size > MAX_FILE_SIZE:
        msg = (
            f"The {label} is too large: it holds {size / 1e6:,.0f} MB, and the limit is "
            f"{MAX_FILE_SIZE / 1e6:.0f} MB. Read it with pandas, and give the DataFrame."
        )
        raise ValueError(msg)


def _decode(content: bytes, label: str) -> str:
    """Return the text of a file, in the first of the encodings that gives no NUL."""
    # The library's own ranking is for prose: it takes some tables in UTF-8 for cp1252.
    matches = from_bytes(
        content,
        threshold=float("inf"),
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )
    possible = {name for match in matches for name in match.could_be_from_charset}
    for name in _ENCODINGS:
        if name in possible and "\0" not in (text := content.decode(name)):
            # DOS ends a file with Ctrl-Z.
            return text.removeprefix("\ufeff").rstrip("\x1a")
    msg = (
        f"The {label} is not a CSV, TSV or Excel file: it holds binary data, or text in an "
        "unknown encoding. Save it as CSV in UTF-8."
    )
    raise ValueError(msg)


def _split(
    text: str, separator: str, expected: Sequence[str], is_strict: bool
) -> Iterator[Row]:
    """Yield each row, with the number of its first line."""
    lines = io.StringIO(text, newline=None)
    if separator == " ":
        yield from split_aligned(list(lines), expected)
        return
    reader = csv.reader(
        lines, delimiter=separator, skipinitialspace=True, strict=is_strict
    )
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if is_strict:
            msg = f"row {number} has a stray quote, or is too long ({error})"
            raise csv.Error(msg) from None


def _is_one_column(text: str) -> bool:
    """Tell whether a file is one column of numbers with decimal commas, under one name."""
    lines = [line for line in text.splitlines() if line.strip()]
    words = [k for k, line in enumerate(lines) if not is_number(line)]
    return (
        bool(words)
        and not re.search("[,;\t|]", lines[words[-1]])
        and any("," in line for line in lines[words[-1] + 1 :])
    )


def _find_separator(text: str, expected: Sequence[str]) -> str:
    """Return the separator with which the header has most of the expected names.

    If no name is found, it is the separator with which most cells are numbers.
    """
    if match := re.match(r'"?sep=([^\w"\r\n])', text, re.IGNORECASE):
        return match[1]
    start = "".join(islice(io.StringIO(text[: 10**7], newline=None), MAX_TITLE_ROWS))
    if len(expected) < 2 and _is_one_column(start):
        return ";"
    shares = {}
    best = (0, "")
    for separator in _SEPARATORS:
        rows = list(_split(start, separator, expected, False))
        count = find_header(rows, expected, separator)[1]
        if count == len(expected) and not all(map(str.isdigit, expected)):
            return separator
        best = max(best, (count, separator), key=lambda pair: pair[0])
        # Titles come first, and would mislead.
        last = [cells for _, cells in rows if cells][-5:]
        are_numbers = [
            len(x) > 1 and is_number(cell) for x in last for cell in x if cell
        ]
        shares[separator] = sum(are_numbers) / max(len(are_numbers), 1)
    return best[1] or max(shares, key=lambda separator: shares[separator])


def _read_json(text: str, label: str) -> list[Row]:
    """Return the keys of a list of records, then its records, numbered from 1."""
    try:
        records = json.loads(text)
        names = list({name: None for record in records for name in record})
        rows = [[record.get(name) for name in names] for record in records]
    except (ValueError, TypeError, AttributeError) as error:
        msg = f"The {label} cannot be read as a list of JSON records: {error}."
        raise ValueError(msg) from None
    return list(
        enumerate([names, *(["" if x is None else x for x in row] for row in rows)])
    )


def _restore_formulas(content: bytes, sheets: dict[Any, list[Row]]) -> None:
    """Replace the value of each formula that was never computed by the formula's text."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [archive.read(x) for x in archive.namelist() if x.endswith(".xml")]
    if not any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts):
        return
    # Some libraries write 0 for the value, and ask for a computation on opening.
    is_stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
    written, computed = (
        load_workbook(io.BytesIO(content), data_only=flag) for flag in (False, True)
    )
    for name, rows in sheets.items():
        formulas = [
            (cell, computed[name][cell.coordinate])
            for cells in written[name].iter_rows()
            for cell in cells
            if cell.data_type == "f"
        ]
        are_zeros = is_stale and not any(result.value for _, result in formulas)
        for cell, result in formulas:
            # The type of a formula that gave an empty text is that of a text.
            if result.data_type == "n" and (result.value is None or are_zeros):
                rows += [(k + 1, []) for k in range(len(rows), cell.row)]
                cells = rows[cell.row - 1][1]
                cells += [""] * (cell.column - len(cells))
                cells[cell.column - 1] = getattr(cell.value, "text", cell.value)


def _read_workbook(content: bytes, label: str, expected: Sequence[str]) -> list[Row]:
    """Return the rows of the one sheet that has the expected names."""
    try:
        size = len(content)
        if content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                size = sum(member.file_size for member in archive.infolist())
        sheets: dict[Any, list[Row]] = {}
        if size <= MAX_FILE_SIZE:
            with warnings.catch_warnings():
                # They are about styles and validation rules, not values.
                warnings.filterwarnings("ignore", module="openpyxl")
                frames = pd.read_excel(
                    io.BytesIO(content),
                    None,
                    header=None,
                    dtype=object,
                    na_filter=False,
                )
                for name, frame in frames.items():
                    cells = frame.where(frame.notna(), "#N/A").to_numpy().tolist()
                    if cells:
                        sheets[name] = list(enumerate(cells, 1))
                if content.startswith(_ZIP):
                    _restore_formulas(content, sheets)
    except Exception as error:
        # Each engine has its own errors for a damaged file.
        msg = f"The {label} cannot be read as an Excel workbook: {error}"
        raise ValueError(msg) from error
    _check_size(size, label)
    counts = {name: find_header(rows, expected)[1] for name, rows in sheets.items()}
    best = [name for name, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and (counts[best[0]] or not expected):
        msg = (
            f"The {label} has runs in several sheets: {quote(best)}. Give one, as "
            "pandas.read_excel(path, sheet_name), or a level a sheet, as "
            "pandas.read_excel(path, sheet_name=None)."
        )
        raise ValueError(msg)
    return sheets[best[0]] if best else []


def read_rows(path: Path, label: str, expected: Sequence[str]) -> tuple[list[Row], str]:
    """Return the rows of a file, and its separator, which is empty if it has none."""
    if not path.exists():
        msg = f"The {label} does not exist."
        raise FileNotFoundError(msg)
    if not path.is_file():
        msg = f"The {label} is not a file."
        raise ValueError(msg)
    _check_size(path.stat().st_size, label)
    content = path.read_bytes()
    # The content tells the format: programs often name a text file .xls.
    if content.startswith((_ZIP, _XLS)):
        return _read_workbook(content, label, expected), ""
    text = _decode(content, label)
    if re.search(r'(?m)^\s*\[\s*(\{\s*"|\]\s*\Z)', text[:1000]):
        return _read_json(text, label), ""
    separator = _find_separator(text, expected)
    try:
        return list(_split(text, separator, expected, True)), separator
    except csv.Error as error:
        msg = f"The {label} cannot be read: {error}."
        raise ValueError(msg) from None
