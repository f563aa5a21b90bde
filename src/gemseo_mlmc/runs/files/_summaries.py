"""Telling totals and means from runs that are merely labelled as such."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs._matching import get_rounding

SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|std|st\.? ?dev|standard"
    r"|variance|count|min(imum)?|max(imum)?|somme|moyenne|summe|gesamt|mittelwert)"
    r"\.?( value| dev(iation)?)? ?:?",
    re.IGNORECASE,
)
"""The usual labels of the rows that are statistics of other rows."""

_MAX_SUBTOTALS = 200
"""A label that is in more rows than this names a load case, and no subtotal."""

_N_LAST_ROWS = 10
"""In this many last rows, any unique label may be that of a summary."""


def list_suspects(labels: Sequence[str]) -> list[int]:
    """Return the rows whose label could be that of a summary."""
    counts = Counter(labels)
    words = {x for x in counts if counts[x] <= _MAX_SUBTOTALS and SUMMARY.fullmatch(x)}
    words |= {
        label
        for label in labels[-_N_LAST_ROWS:]
        if counts[label] == 1 and re.fullmatch(r"[^\W\d]\D*", label)
    }
    return [row for row, label in enumerate(labels) if label in words]


def _sums_up(row: Array, runs: Array, is_usual: bool) -> bool:
    """Tell whether the numbers of a row are statistics of runs, to their digits."""
    is_given = np.isfinite(row)
    row = row[is_given]
    runs = runs[:, is_given]
    if len(runs) < (2 if is_usual else 5) or not len(row):
        return False
    with warnings.catch_warnings():
        # A column may have too few values; its statistics are then NaN.
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, spread = np.nanmean(runs, 0), np.nanstd(runs, 0)
        figures = [np.nansum(runs, 0), mean, spread, np.nanstd(runs, 0, ddof=1)]
        if is_usual:
            figures += [figures[2] ** 2, figures[3] ** 2, np.isfinite(runs).sum(0)]
            figures += list(np.nanquantile(runs, [0, 0.5, 1], axis=0))
    # A location is judged against the spread of the runs, and the rest against itself.
    scales = np.maximum(spread, np.minimum(np.abs(figures), np.abs(figures - mean)))
    slack = np.minimum(get_rounding(row[None]), 0.1 * scales) + 2e-3 * scales
    fits = np.abs(figures - row) <= slack + 1e-12 * np.abs(row)
    # A row of totals may average one column and add up another.
    return bool(fits.any(0).all() if is_usual else fits.all(1).any())


def find_summaries(values: Array, labels: Sequence[str]) -> list[int]:
    """Return the rows that sum up all the runs, those above, or those of their block.

    Args:
        values: The numbers of the table, shaped (rows, columns).
        labels: The first text of each row.
    """
    suspects = list_suspects(labels)
    summaries: list[int] = []
    for row in suspects:
        above = np.setdiff1d(np.arange(row), summaries)
        blocks = [above, np.setdiff1d(np.arange(len(values)), suspects)]
        if summaries and len(above):
            start = max((k for k in summaries if k < above[-1]), default=0)
            blocks.append(above[above > start])
        is_usual = bool(SUMMARY.fullmatch(labels[row]))
        if any(_sums_up(values[row], values[rows], is_usual) for rows in blocks):
            summaries.append(row)
    return summaries
