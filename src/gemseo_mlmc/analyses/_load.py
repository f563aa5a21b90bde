"""A result from a store, without the models."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._messages import warn
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.inputs._laws import restore_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._snapshot import read_snapshot
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._reported import read_figures
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import RunTable, StoredStudy
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.study._conclusion import (
    NoEstimateError,
    conclude,
    describe_unfinished,
    estimate_plainly,
)

_REASON = "it is under way or was stopped (the same call resumes it)"


def _restore_sampler(
    study: StoredStudy,
    problem: dict[str, Any],
    table: RunTable,
    space: InputSpace | None,
) -> Sampler | None:
    """Return a study's algorithm, unless it needs more than a store can hold."""
    settings = {k: v for k, v in study.settings.items() if k != "n_rows"}
    if space is None or problem["is_open_ended"] or not problem["output_sizes"]:
        return None
    meshes = problem.get("meshes", {})
    sizes = dict(meshes.get("sizes", ()))
    settings["convergence_order"] = meshes.get("order")
    levels = [
        Level(
            None,
            v["cost"],
            name=v["name"],
            mesh_size=sizes.get(k),
            jacobian_cost=v.get("jacobian_cost"),
        )
        for k, v in enumerate(problem["levels"])
    ]
    hierarchy = Hierarchy(
        levels, space.sizes, problem["output_sizes"], (), problem.get("axes")
    )
    hierarchy.check_sizes(problem["output_sizes"], "the store")
    settings.update(zip(("budget", "rmse", "relative_rmse"), study.goal))
    try:
        algorithm = create_algorithm(study.algorithm, None)
        context = Context(space, hierarchy, algorithm.Settings(**settings))
        context.table = table
        return algorithm._create_sampler(context)
    except (TypeError, ValueError):
        return None


def _estimate_so_far(
    study: StoredStudy,
    problem: dict[str, Any],
    table: RunTable,
    space: InputSpace | None,
) -> MultilevelStatistics:
    if "formulation" in study.settings:
        # The runs of an optimisation are at many designs, and are a sample of none.
        raise NoEstimateError
    table.batches = study.batches
    table.borrows = study.state.get("borrows", False)
    table.salt = study.state.get("salt", "")
    sampler = _restore_sampler(study, problem, table, space)
    if sampler is not None:
        return conclude(study, sampler, [], _REASON)
    levels = problem["levels"]
    while (
        problem["is_open_ended"] and levels[1:] and not table.get_runs(len(levels) - 1)
    ):
        levels = levels[:-1]
    names = [level["name"] for level in levels]
    costs = [level["cost"] for level in levels]
    sizes = dict(problem["inputs"]), problem["output_sizes"]
    warnings = [describe_unfinished(_REASON)]
    return estimate_plainly(table, *sizes, names, costs[0] and costs, warnings)


def read_result(path: str | Path) -> MultilevelStatistics:
    """Return what :func:`load_statistics` does, without raising its warnings."""
    with Store(path, writable=False) as store, store.read():
        problem = store.get("problem")
        snapshot = store.get("result")
        table = store.get_table()
        arrays = store.get_arrays()
        studies = {study.number: study for study in store.get_studies()}
        study = studies.get(store.get("last_study"))
        reported = read_figures(store)
    space = problem and restore_space(dict(problem["inputs"]), problem.get("laws"))
    old = snapshot and read_snapshot(snapshot, arrays, table, space)
    if study and not study.state.get("is_finished") and study.settings["n_rows"] == 1:
        try:
            new = _estimate_so_far(study, problem, table, space)
        except NoEstimateError:
            new = None
        if new and not (old and old.cost >= new.cost):
            new._record.is_finished = False
            new._record.reported = reported
            new._record.label(problem)
            return new
        if old:
            old._record.warnings.append(
                f"A later study is not finished, as {_REASON}: this is the last result."
            )
    if not old:
        msg = (
            f'The store "{path}" has no result, and its runs so far give none. '
            "The same call again resumes its study."
        )
        raise StoreError(msg)
    old._record.reported = reported
    old._record.label(problem)
    return old


def load_statistics(path: str | Path) -> MultilevelStatistics:
    """Read the statistics from a store, without the models and without changing it.

    Args:
        path: The file that was given as ``store``.

    Returns:
        The result of the last study. If that is under way or was stopped, the estimate
        so far, with a warning that says so.
    """
    statistics = read_result(path)
    for message in statistics.warnings:
        warn(message)
    return statistics
