"""Bringing a store up to date with outputs that were added or corrected since its runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._messages import LOGGER
from gemseo_mlmc.results.report._reported import read_figures
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Runs, Series, SeriesKey
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.study._problem import check_derived, check_problem, describe_problem


def reread_outputs(context: Context, store: Store) -> None:
    """Read the folders of a store's runs again, if its commands have other outputs.

    A command that has had no success may change altogether, as its first runs are those
    that find the mistakes in a deck. The store changes whole, or not at all.
    """
    hierarchy = context.hierarchy
    with store.read():
        problem = store.get("problem")
        if not problem or not any("readers" in one for one in problem["levels"]):
            return
        while hierarchy.is_open and len(hierarchy) < len(problem["levels"]):
            hierarchy.grow()
        levels = list(problem["levels"])
        ours = hierarchy.describe()
        # An earlier release has described the levels with fewer keys.
        levels = [new | old for old, new in zip(levels, ours)] + levels[len(ours) :]
        is_same = levels == ours and not hierarchy.derived
        names = list(problem["output_sizes"])
        is_renamed = names not in ([], [*hierarchy.output_names, *hierarchy.derived])
        if (is_same and not is_renamed) or len(levels) > len(ours):
            return
        table = context.table = store.get_table()
    proven = {k.level for k, s in table.series.items() if s.get_successes(len(s)).any()}
    changed = set()
    is_stale = is_renamed or (levels == ours and _has_other_derived(context, store))
    for index, (old, new) in enumerate(zip(levels, ours)):
        if "readers" in old and "readers" in new:
            readers = {"readers": new["readers"]}
            levels[index] = {**old, **readers} if index in proven else new
            if levels[index] != old or is_stale:
                changed.add(index)
    if not changed:
        return
    check_problem(
        context, {**problem, "levels": levels, "output_sizes": {}}, store.path
    )

    parts = []
    n_read = 0
    for key, series in table.series.items():
        runs = get_rows(key, series)
        if key.level in changed and key.kind != "brought":
            runs = _read_again(context, store, runs, key.level in proven)
            n_read += int(np.count_nonzero(runs.attempts)) - len(runs.failures)
        elif series.get_successes(len(series)).any():
            # These runs have no folder, so they hold only if the columns are the same.
            check_problem(context, {**problem, "levels": levels}, store.path)
        else:
            runs = replace(runs, outputs=runs.outputs[:, :0])
        parts.append(runs)
    if proven & changed and not n_read:
        reason = next((x for runs in parts for x in runs.failures.values()), "")
        msg = f'The store "{store.path}" has other outputs, and no run gives these: {reason}'
        raise StoreError(msg)
    with store.write():
        if proven:
            archive(store)
        store.replace_outputs(
            describe_problem(context, {**problem, "levels": []}), parts
        )
    if n_read:
        LOGGER.info("The outputs have changed: %d runs were read again.", n_read)


def archive(store: Store) -> None:
    """Keep a store's problem as an earlier edition, and what it has reported as it was."""
    reported = [entry | {"study": None} for entry in read_figures(store)]
    store.archive()
    store.put("reported", reported)


def _has_other_derived(context: Context, store: Store) -> bool:
    check_problem(context, store.get("problem"), store.path)
    try:
        check_derived(context, store.get("problem"), store.path)
    except StoreError:
        return True
    return False


def get_rows(key: SeriesKey, series: Series) -> Runs:
    rows = np.flatnonzero(series.is_listed)
    outcomes = series.outputs[rows], series.durations[rows], series.attempts[rows]
    return Runs(key, rows, series.inputs[rows], *outcomes, dict(series.failures))


def _read_again(context: Context, store: Store, runs: Runs, is_proven: bool) -> Runs:
    """Return runs with the outputs that their folders give now."""
    hierarchy = context.hierarchy
    level = runs.key.level
    if not is_proven:
        return Runs.ask(runs.key, runs.rows, runs.inputs)
    model = hierarchy.models[level]
    name = hierarchy.names[level]
    assert model.runner is not None
    failures = dict(runs.failures)
    outputs: dict[int, Any] = {}
    for index in np.flatnonzero(runs.attempts).tolist():
        row = int(runs.rows[index])
        point = runs.inputs[index : index + 1]
        results = model.read_again(level, point)
        reason = results.failures.get(0)
        if results.sizes:
            hierarchy.check_sizes(results.sizes, f'the level "{name}"')
            values = hierarchy.add_derived(point, results.outputs, results.curves)
            if hierarchy.find_failures(values)[0]:
                reason = hierarchy.explain_failure(values[0])
        if reason is None:
            outputs[index] = values[0]
            failures.pop(row, None)
        elif row not in failures:
            failures[row] = reason
            if not model.runner.last_folder or context.settings.on_failure == "raise":
                msg = (
                    f'The outputs are not those of the store "{store.path}", and a run of '
                    f'the level "{name}" does not give the new ones: {reason}. The store '
                    "is as it was."
                )
                raise StoreError(msg)
    table = np.full((len(runs.rows), hierarchy.output_size if outputs else 0), np.nan)
    for index, row_values in outputs.items():
        table[index] = row_values
    return replace(runs, outputs=table, failures=failures)
