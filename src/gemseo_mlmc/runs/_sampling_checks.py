"""Whether the tables of several levels can be samples of one distribution."""

from __future__ import annotations

from warnings import catch_warnings, simplefilter

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import binom, ks_2samp

from gemseo_mlmc._typing import Array
from gemseo_mlmc.runs.files._user_runs import UserRuns

_SUSPECT = 0.01
"""The p-value below which a level is left out: a false alarm only widens the interval."""

_REFUSED = 1e-5
"""The p-value below which the tables are refused."""

_MAX_COLUMNS = 40
_MAX_EXACT = 500
_MAX_ROWS = 5000


def fill_failed_runs(inputs: Array, outputs: Array, failed: Array) -> Array:
    """Return imputed outputs of a cheap level at its failed points.

    A cheap level only has to be the same function wherever it was run, so any value
    leaves the estimate unbiased, whereas leaving the points out would not. These are a
    linear trend plus the residual of the nearest run, which keep the levels correlated.
    """
    centre, spread = inputs.mean(0), inputs.std(0)
    known, wanted = (
        (x - centre) / np.where(spread, spread, 1) for x in (inputs, failed)
    )
    nearest = KDTree(known).query(wanted, eps=0.5)[1]
    slopes = np.linalg.lstsq(known, outputs - outputs.mean(0), rcond=1e-8)[0]
    values = outputs[nearest] + (wanted - known[nearest]) @ slopes
    return np.clip(values, outputs.min(0), outputs.max(0))


def _get_distance(first: Array, second: Array) -> float:
    """Return the Kolmogorov-Smirnov distance between two samples."""
    both = np.concatenate([first, second])
    one, other = (
        np.searchsorted(np.sort(x), both, "right") / len(x) for x in (first, second)
    )
    return float(np.abs(one - other).max())


def _list_columns(values: Array) -> list[int]:
    """Return the columns to test, without those of distinct integers, which are ids."""
    return [
        k
        for k in range(0, values.shape[1], values.shape[1] // _MAX_COLUMNS + 1)
        if (values[:, k] % 1).any() or len(np.unique(values[:, k])) < len(values)
    ]


def _compare_ranges(sample: Array, points: Array) -> float:
    """Return the binomial p-value of the number of points outside the range of a sample."""
    if not (len(points) and (columns := _list_columns(sample))):
        return 1.0
    sample, points = sample[:, columns], points[:, columns]
    is_beyond = ((points < sample.min(0)) | (points > sample.max(0))).any(1)
    # On average, 2 / (n + 1) of a law is outside the range of n points. The range is
    # random, so twice that share is allowed in each column.
    chance = min(1, 4 * len(columns) / (len(sample) + 1))
    return float(binom.sf(is_beyond.sum() - 1, len(points), chance))


def _compare_rows(values: Array, is_inside: Array) -> float:
    """Return the p-value of the hypothesis that some rows are a random subset of a table.

    Each column has a two-sample Kolmogorov-Smirnov test, with Bonferroni's correction.
    """
    if is_inside.all() or not is_inside.any():
        return 1.0
    columns = values.T[_list_columns(values)]
    parts = [np.flatnonzero(is_inside), np.flatnonzero(~is_inside)]
    first, second = (rows[:: len(rows) // _MAX_ROWS + 1] for rows in parts)
    # The asymptotic formula gives 0 for a few rows at one end.
    method = "exact" if min(len(first), len(second)) <= _MAX_EXACT else "asymp"
    scale = (1 / len(first) + 1 / len(second)) ** 0.5
    with catch_warnings():
        # SciPy warns when it falls back on the asymptotic formula.
        simplefilter("ignore", RuntimeWarning)
        p_values = [
            ks_2samp(x[first], x[second], method=method)[1] * len(columns)
            for x in columns
            # The test is slow, and a smaller distance has a p-value of about 0.1 or more.
            if _get_distance(x[first], x[second]) > 1.2 * scale
        ]
    return float(min([1.0, *p_values]))


def has_failed_in_a_region(runs: UserRuns, warnings: list[str]) -> bool:
    """Warn of the reference's failed runs, and tell whether they lie in one region."""
    done, failed = runs.inputs[-1], runs.failed_inputs[-1]
    if not len(failed):
        return False
    is_done = np.arange(len(done) + len(failed)) < len(done)
    is_regional = _compare_rows(np.vstack([done, failed]), is_done) < _SUSPECT
    start = f'{len(failed)} run(s) of the reference, "{runs.names[-1]}", have no output'
    warnings.append(
        f"{start}, and lie in one region. The statistics are those of its other runs "
        "alone, and hold only where it succeeds."
        if is_regional
        else f"{start}. The statistics hold only if it fails by chance, whatever the point."
    )
    return is_regional


def _is_one_block(is_inside: Array) -> bool:
    """Tell whether some rows are the start or the end of their table."""
    return bool(np.count_nonzero(np.diff(is_inside)) <= 1)


def check_overlap(
    rows: Array, tables: list[Array], runs: UserRuns, warnings: list[str]
) -> Array:
    """Return the rows, without the levels whose shared points are not a random subset.

    Args:
        rows: The row of each point in each table, or -1.
        tables: The inputs and outputs of each level, side by side.
        runs: The runs, for their names and their source.
        warnings: The list to which warnings are added.
    """
    rows = rows.copy()
    names = runs.names
    last = len(tables) - 1

    def find_shared(level: int, others: list[int]) -> Array:
        is_shared = np.zeros(len(tables[level]), dtype=bool)
        is_held = (rows[:, level] >= 0) & (rows[:, others] >= 0).any(1)
        is_shared[rows[is_held, level]] = True
        return is_shared

    n_inputs = sum(runs.input_sizes.values())
    is_used: Array = np.asarray((rows >= 0).any(0))
    pairs = sorted({(k, other) for k in range(last) for other in (k + 1, last)})[::-1]
    for cheap, costly in pairs:
        is_shared = find_shared(costly, [cheap])
        unmatched = tables[costly][~is_shared & is_used[costly], :n_inputs]
        p_value = min(
            _compare_rows(tables[costly], is_shared),
            _compare_ranges(tables[cheap][:, :n_inputs], unmatched),
        )
        if is_used[cheap] and p_value < _SUSPECT / len(pairs):
            is_used[cheap] = False
            rows[:, cheap] = -1
            warnings.append(
                f'Only {is_shared.sum()} of the {len(is_shared)} rows of "{names[costly]}" '
                f'match a row of "{names[cheap]}", and the others lie in one region, so '
                f'"{names[cheap]}" was left out. If its runs failed there, keep their '
                "rows, with a blank output."
            )
    for cheap, costly in pairs:
        if _compare_rows(tables[cheap], find_shared(cheap, [costly])) < _REFUSED:
            msg = (
                f'The points of "{names[costly]}" are not a random choice among those of '
                f'"{names[cheap]}": their inputs or outputs are spread differently. Give '
                "uncertain_space=, which takes runs at any points."
            )
            raise ValueError(msg)
    if runs.indices is not None:
        # A column of levels comes from a plan, whose groups may overlap in any way.
        return rows
    for level in range(1, last + 1):
        is_shared = find_shared(level, [k for k in range(last + 1) if k != level])
        is_largest = len(is_shared) >= max(map(len, tables))
        if not (is_largest or _is_one_block(is_shared)):
            warnings.append(
                f'Only {is_shared.sum()} of the {len(is_shared)} rows of "{names[level]}" '
                "match a row of another table. If they all should, check their digits, "
                "and that no failed run was deleted: its row must stay, with a blank "
                "output."
            )
    return rows
