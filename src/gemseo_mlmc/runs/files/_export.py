"""All the runs of a store, as a file that spreadsheets open and ``runs=`` reads back."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.runs._database import is_store
from gemseo_mlmc.runs._table import RunTable
from gemseo_mlmc.runs.files._cells import list_stored_labels, write_labels
from gemseo_mlmc.runs.files._names import fold
from gemseo_mlmc.runs.files._user_tables import EXPORT_NOTES, PARAMETER_PREFIX

_EXCEL_SHAPE = 2**20 - 1, 2**14
_FORMULA = re.compile(r"\s*[=+\-@]")


def tabulate_store(table: RunTable, problem: dict[str, Any]) -> pd.DataFrame:
    """Return a row for each run; one that failed or is waiting has blank outputs."""
    inputs = name_columns(dict(problem["inputs"]))
    outputs = name_columns(problem["output_sizes"])
    taken = {
        fold(name) for name in (*dict(problem["inputs"]), *problem["output_sizes"])
    }
    notes = [
        PARAMETER_PREFIX + name if fold(name) in taken else name
        for name in EXPORT_NOTES
    ]
    parts = []
    for key, series in sorted(table.series.items(), key=lambda item: item[0].level):
        rows = np.flatnonzero(series.is_listed)
        is_done = series.get_successes(len(series))[rows]
        values = np.full((len(rows), len(outputs)), np.nan)
        if is_done.any():
            # A Jacobian may follow the outputs.
            values[is_done] = series.outputs[rows[is_done], : len(outputs)]
        cells = (
            [f"{key.prefix}-{row}" for row in rows],
            key.level,
            problem["levels"][key.level]["name"],
            key.origin,
            np.where(
                is_done, "done", np.where(series.attempts[rows], "failed", "asked")
            ),
        )
        numbers = np.hstack([series.inputs[rows], values])
        halves = [
            pd.DataFrame(dict(zip(notes, cells))),
            pd.DataFrame(numbers, columns=inputs + outputs),
        ]
        parts.append(pd.concat(halves, axis=1))
    if not parts:
        return pd.DataFrame(columns=[*notes, *inputs, *outputs])
    return write_labels(
        pd.concat(parts, ignore_index=True), list_stored_labels(problem)
    )


def check_destination(path: Path) -> None:
    """Refuse, before any work, a file that cannot be written or that holds runs."""
    if not path.parent.is_dir():
        msg = f'The folder "{path.parent}" does not exist.'
        raise FileNotFoundError(msg)
    if path.is_dir() or (path.is_file() and is_store(path)):
        kind = "a folder" if path.is_dir() else "a store, whose runs would be lost"
        msg = f'"{path}" is {kind}: give the name of another file.'
        raise ValueError(msg)


def is_export(path: Path) -> bool:
    """Tell whether a CSV file has the first columns of an export."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        names = file.readline(200).split(",")[: len(EXPORT_NOTES)]
    return tuple(name.removeprefix(PARAMETER_PREFIX) for name in names) == EXPORT_NOTES


def _defuse(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _write_text(frame: pd.DataFrame, path: Path) -> None:
    # The levels' names and the categories' labels come from the user.
    frame, texts = frame.copy(deep=False), set(frame.columns)
    for name in frame.select_dtypes(exclude="number").columns[1:]:
        texts |= set(frame[name])
        frame[name] = frame[name].map({x: _defuse(x) for x in set(frame[name])})
    frame.to_csv(
        path,
        sep="\t" if path.suffix.lower() == ".tsv" else ",",
        header=list(map(_defuse, frame.columns)),
        index=False,
        # Excel reads UTF-8 only after this mark.
        encoding="utf-8" if "".join(texts).isascii() else "utf-8-sig",
    )


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if (np.array(frame.shape) > _EXCEL_SHAPE).any():
        msg = (
            "An Excel sheet holds {:,} runs of {:,} columns, and this store has {:,} of {:,}: "
            "export it to a .csv file."
        ).format(*_EXCEL_SHAPE, *frame.shape)
        raise ValueError(msg)
    book = Workbook(write_only=True)
    sheet = book.create_sheet("runs")

    def convert(value: Any) -> Any:
        if isinstance(value, str):
            text = ILLEGAL_CHARACTERS_RE.sub(" ", value)
            kind = "s"
        elif np.isfinite(value):
            # openpyxl would write 16 digits, and a number may need 17.
            text = str(value)
            kind = "n"
        else:
            return None
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = kind
        return cell

    with path.open("wb") as file:
        sheet.append(list(map(convert, frame.columns)))
        for row in frame.itertuples(index=False, name=None):
            sheet.append(list(map(convert, row)))
        book.save(file)


def _write_json(frame: pd.DataFrame, path: Path) -> None:
    # pandas' own writer would round the numbers.
    with path.open("w", encoding="utf-8") as file:
        file.write("[")
        for number, row in enumerate(frame.itertuples(index=False, name=None)):
            record = {k: v if v == v else None for k, v in zip(frame.columns, row)}
            file.write(",\n" if number else "\n")
            file.write(json.dumps(record))
        file.write("\n]\n")


WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": _write_text,
    ".tsv": _write_text,
    ".xlsx": _write_excel,
    ".json": _write_json,
}
"""What writes a table of runs, by the suffix of the file."""
