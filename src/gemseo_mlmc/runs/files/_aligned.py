"""Splitting lines whose columns are set apart by spaces, as solvers print them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from gemseo_mlmc.runs.files._layout import MAX_TITLE_ROWS, Row, count_names
from gemseo_mlmc.runs.files._names import COMMENT
from gemseo_mlmc.runs.files._numbers import is_number, to_number

_Splitter = Callable[[str], list[str]]

_N_VOTES = 150
"""The layout is voted on by fifty lines of numbers, each split in three ways."""

_MARK = re.compile(rf"(?:{COMMENT.pattern})(?=\s)")
_QUOTED = r'"(?:[^"]|"")*"'
_WORD = re.compile(rf"{_QUOTED}|\S+")
_SUFFIX = r"(?: ?\((?:[^()]|\([^()]*\))*\)| ?\[[^\[\]]*\]| @ \S+)*"
_GAP = re.compile(r"\s{2,}|\t")
_GAP_OR_UNIT = re.compile(r"\s{2,}|\t|(?<=[)\]]) (?![@(\[])")
_TOUCHING = re.compile(r"(\.\d+(?:[eEdD][+-]\d+)?)(?=-\d*\.\d)")
_REPEATED = re.compile(r"(?<!\S)(\d{1,3})\*([-+.\d]\S*)")


def _split_words(line: str, word: re.Pattern[str] = _WORD) -> list[str]:
    return [
        cell[1:-1].replace('""', '"') if cell[0] == cell[-1] == '"' else cell
        for cell in word.findall(line)
    ]


def _split_fortran(line: str) -> list[str]:
    """Split numbers that fill their fields too, and read 2*0.5 as 0.5 twice."""
    line = _REPEATED.sub(lambda match: f"{match[2]} " * int(match[1]), line)
    return _split_words(_TOUCHING.sub(r"\1 ", line))


def _split_fields(line: str, gap: re.Pattern[str] = _GAP) -> list[str]:
    """Split at the wide gaps, and between numbers: a text keeps its single spaces."""
    cells: list[str] = []
    for field in filter(None, gap.split(line)):
        words = _split_fortran(field)
        is_text = len(words) > 1 and any(to_number(word) is None for word in words)
        cells += [field] if is_text else words
    return cells


def _is_data(line: str) -> bool:
    return not COMMENT.match(line) and any(map(is_number, _split_fortran(line)))


def split_aligned(lines: Sequence[str], expected: Sequence[str]) -> list[Row]:
    """Return the rows, split so that the header has as many cells as the runs.

    A comment mark that stands alone at the start of a line becomes an extra first cell.

    Args:
        lines: The lines of the file.
        expected: Names of its columns.
    """
    spaced = (re.sub(r"(\\ |_)+", "[ _]", re.escape(name)) for name in expected)
    names = "".join(rf"{name}(?![^\s(\[])|" for name in sorted(spaced, reverse=True))
    named = re.compile(rf"(?:{_QUOTED}|{names}[^\s(\[]+){_SUFFIX}\S*|\S+", re.I)
    for_runs: list[_Splitter] = [_split_words, _split_fortran, _split_fields]
    for_text: list[_Splitter] = [
        _split_fields,
        partial(_split_words, word=named),
        partial(_split_fields, gap=_GAP_OR_UNIT),
        _split_words,
    ]
    lines = [line.strip() for line in lines]
    marks = [match[0] if (match := _MARK.match(line)) else "" for line in lines]
    votes: Counter[tuple[int, _Splitter]] = Counter()
    # The splits of the lines that show names, best first; by width, the most names shown.
    headers: dict[int, list[list[str]]] = {}
    found: Counter[int] = Counter()
    has_names = not all(name.isdigit() for name in expected)
    for index, (mark, line) in enumerate(zip(marks, lines[: 2 * MAX_TITLE_ROWS])):
        if votes.total() > _N_VOTES and (found or not has_names):
            break
        if is_data := _is_data(line):
            votes.update((len(split(line)), split) for split in for_runs)
        if has_names and not (is_data and found):
            splits = [split(line[len(mark) :].lstrip()) for split in for_text]
            for cells in sorted(splits, key=lambda x: -count_names(x, expected)):
                if count := count_names(cells, expected):
                    headers.setdefault(index, []).append(cells)
                    found[len(cells)] = max(found[len(cells)], count)
    # Of two ways that suit the header, the narrower keeps "DP 1" or "wall load" whole.
    width, usual = max(
        (way for way, count in votes.items() if 2 * count >= max(votes.values())),
        key=lambda way: (found[way[0]], votes[way], -way[0] if found else way[0]),
        default=(0, _split_words),
    )
    # Where labels have spaces, a run that lacks a value has as many words as columns.
    ways = [usual] if usual is _split_fields else [usual, *for_runs]
    rows = []
    for index, (mark, line) in enumerate(zip(marks, lines)):
        line = line[len(mark) :].lstrip()
        options = headers.get(index) or (split(line) for split in ways)
        cells = next((x for x in options if len(x) == width), []) or usual(line)
        rows.append((index + 1, [mark, *cells] if mark else cells))
    return rows
