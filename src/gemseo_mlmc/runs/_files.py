"""The cells of a CSV, TSV or Excel file."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gemseo_mlmc._messages import quote
from gemseo_mlmc.runs._layout import MAX_TITLE_ROWS, Row, find_header

MAX_FILE_SIZE = 10**8
"""In bytes, once unpacked. Its cells take about twenty times as much memory."""

_SEPARATORS = ",;\t| "
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _check_size(size: int, label: str) -> None:
    if size > MAX_FILE_SIZE:
        msg = (
            f"The {label} is too large: it holds {size / 1e6:,.0f} MB, and the limit is "
            f"{MAX_FILE_SIZE / 1e6:.0f} MB. Read it with pandas, and give the DataFrame."
        )
        raise ValueError(msg)


def _decode(content: bytes, label: str) -> str:
    marked = [v for k, v in _BYTE_ORDER_MARKS.items() if content.startswith(k)]
    start = content[:200]
    if marked:
        text = content.decode(marked[0], errors="replace")
    elif start[1::2].count(0) > len(start) / 4:
        text = content.decode("utf-16-le", errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    if len(re.findall("[\x00-\x08]", text[:200])) > 4:
        msg = f"The {label} is not a CSV, TSV or Excel file: it holds binary data."
        raise ValueError(msg)
    # Before Python 3.11, the csv module refuses NUL.
    return text.replace("\x00", "\ufffd").rstrip("\x1a")


def _split(text: str, separator: str, is_strict: bool) -> Iterator[Row]:
    """Yield each row, with the number of its first line."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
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


def _find_separator(text: str, expected: Sequence[str]) -> str:
    """Return the separator that brings out most of the expected names.

    The header comes before the sniffer, which takes decimal commas for separators.
    """
    start = text[: 10**7]
    if match := re.match(r'"?sep=([^\w"\r\n])', start, re.IGNORECASE):
        return match[1]
    counts = [
        find_header(list(islice(_split(start, x, False), MAX_TITLE_ROWS)), expected)[1]
        for x in _SEPARATORS
    ]
    if max(counts):
        return _SEPARATORS[counts.index(max(counts))]
    # Titles would mislead the sniffer.
    sample = "\n".join(line[:400] for line in start.splitlines()[:50][-5:] if line)
    sample = sample.partition("\n")[2] or sample
    for separators in (";\t|", ",", " "):
        try:
            return csv.Sniffer().sniff(sample, separators).delimiter
        except csv.Error:
            continue
    return ","


def _read_workbook(content: bytes, label: str, expected: Sequence[str]) -> list[Row]:
    """Return the rows of the one sheet that has the expected names."""
    try:
        size = len(content)
        if content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                size = sum(member.file_size for member in archive.infolist())
        frames: dict[Any, pd.DataFrame] = {}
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
    except Exception as error:
        # Each engine has its own errors for a damaged file.
        msg = f"The {label} cannot be read as an Excel workbook: {error}"
        raise ValueError(msg) from error
    _check_size(size, label)
    sheets = {
        name: list(enumerate(frame.where(frame.notna(), "#N/A").to_numpy().tolist(), 1))
        for name, frame in frames.items()
        if not frame.empty
    }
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
    """Return the rows of a file, and its separator, which is empty for a workbook."""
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
    separator = _find_separator(text, expected)
    try:
        return list(_split(text, separator, True)), separator
    except csv.Error as error:
        msg = f"The {label} cannot be read: {error}."
        raise ValueError(msg) from None
