"""How a study is doing, from the figures in its store alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._optimum import Optimum
from gemseo_mlmc.results.report._document import Block, Document, Table, caution
from gemseo_mlmc.results.report._numbers import format_answer
from gemseo_mlmc.results.report._reported import describe_figures, read_figures
from gemseo_mlmc.results.report._wording import Names, describe_optimum, name_history
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import StoredStudy

_COLUMNS = ("done", "failed", "asked", "brought")


def format_time(seconds: float) -> str:
    """Write a duration in the unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def _describe_estimate(study: StoredStudy, names: Names) -> str:
    estimates = [batch.estimate for batch in study.batches if batch.estimate]
    if not estimates:
        return "" if study.state.get("is_finished") else "There is no estimate yet."
    subject, unit = name_history(names, study.settings)
    value, _, lower, upper = estimates[-1]
    when = "" if study.state.get("is_finished") else " so far"
    return f"{subject}{when}: {format_answer(value, lower, upper, unit)}."


def _describe_rest(
    study: StoredStudy, problem: dict[str, Any], waiting: Array, seconds: Array
) -> str:
    """Say what is spent, and how long the rest would take at the pace of the runs so far."""
    budget, rmse = study.goal[:2]
    unit = 0 if problem["is_open_ended"] else -1
    given = [level["cost"] for level in problem["levels"]]
    costs = seconds if None in given else np.array(given, float)
    is_timed = seconds > 0
    if not (costs[waiting > 0] > 0).all() or not costs[unit] > 0:
        return "The time left is unknown until each level has ended a run."
    costs = np.nan_to_num(costs / costs[unit])
    planned = study.batches[-1].cost if study.batches else 0.0
    spent = max(planned - waiting @ costs, 0)
    text = f"It has spent {spent:.4g}"
    if budget:
        text += f" of a budget of {budget:g}"
    text += f', in runs of "{problem["levels"][unit]["name"]}".'
    if not is_timed.any():
        return f"{text} The time left is unknown, as no run has been timed."
    pace = seconds[is_timed].sum() / costs[is_timed].sum()
    batch = waiting @ np.where(is_timed, seconds, pace * costs)
    time = format_time(batch + pace * max((budget or 0) - planned, 0))
    bound = "about" if not rmse else "at most" if budget else "at least"
    return f"{text} Time left: {bound} {time} of model time, which the workers share."


def describe_status(store: Store) -> Document:
    """Return the runs done, failed and waiting, the estimate so far and the time left."""
    with store.read():
        problem = store.get("problem")
        result = store.get("result")
        tallies = store.count_runs()
        studies = {study.number: study for study in store.get_studies()}
        study = studies.get(store.get("last_study"))
        reported = read_figures(store)
    study = study or next(reversed(studies.values()), None)
    if problem is None or study is None:
        return Document(["The store has no study yet."])
    is_finished = study.state.get("is_finished")
    own = {key for batch in study.batches for key in batch.stops}
    names = [level["name"] for level in problem["levels"]]
    counts = np.zeros((len(_COLUMNS), len(names)), int)
    durations = np.zeros(len(names))
    for key, status, count, duration in tallies:
        # Nobody waits for the runs that an earlier study had asked for.
        if status != "asked" or (key in own and not is_finished):
            column = "brought" if key.kind == "brought" else status
            counts[_COLUMNS.index(column), key.level] += count
            durations[key.level] += duration
    seconds = durations / np.maximum(counts[:2].sum(0), 1)
    columns = {"Level": names}
    for title, row in zip(("Done", "Failed", "Waiting", "Reused"), counts):
        if title != "Reused" or row.any():
            columns[title] = [f"{count:,}" for count in row]
    if seconds.any():
        columns["Time of a run"] = [format_time(x) if x else "" for x in seconds]
    is_current = is_finished and result and result.get("study") == study.number
    record = result["report"] if is_current else {}
    # An optimisation ends at another design than that of its last batch.
    labels = Names(
        problem["output_sizes"], problem.get("units", {}), problem.get("axes", {})
    )
    optimum = describe_optimum(labels, Optimum.restore(record.get("optimum")))
    scope = f"The counts cover the {len(studies)} studies of this store."
    state = "finished" if is_finished else "under way, or was stopped"
    blocks: list[Block] = [
        f"The {study.algorithm} study is {state}.",
        Table(list(columns), list(zip(*columns.values()))),
        scope if len(studies) > 1 else "",
        *(optimum or [_describe_estimate(study, labels)]),
        "" if is_finished else _describe_rest(study, problem, counts[2], seconds),
    ]
    blocks += map(caution, record.get("warnings", ()))
    if counts[1].any():
        blocks.append(
            "This estimate leaves the failed runs out; the report says what they change."
        )
    return Document([*blocks, *describe_figures(reported)])
