"""Statistics from runs that are already made."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._gate import fill_region
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, level_key
from gemseo_mlmc.estimation._weights import ContrastRule
from gemseo_mlmc.functionals._curves import check_axes, get_points, hold
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.planning._blue import list_blue_contrasts, list_mean_terms
from gemseo_mlmc.results._record import StudyRecord
from gemseo_mlmc.results._review import check_coverage, review
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._matching import match_rows
from gemseo_mlmc.runs._sampling_checks import (
    check_overlap,
    fill_failed_runs,
    has_failed_in_a_region,
)
from gemseo_mlmc.runs._table import RunBlocks
from gemseo_mlmc.runs.files._gradients import read_jacobians
from gemseo_mlmc.runs.files._user_runs import Tables, UserRuns, read_levels
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings

_ASSUMPTION = (
    "This assumes that the points were drawn at random from the distribution of the "
    "inputs, and that the levels to run were chosen blind to the results."
)


def _merge_lone_points(held: Array) -> None:
    """Move a point that is alone in its group to the largest group that it can join."""
    patterns, counts = np.unique(held, axis=0, return_counts=True)
    for pattern in patterns[counts == 1]:
        hosts = [
            (host[-1], host.sum(), count, index)
            for index, (host, count) in enumerate(zip(patterns, counts))
            if count > 1 and not (host & ~pattern).any()
        ]
        fallback = np.eye(len(pattern), dtype=bool)[-1] & pattern
        best = patterns[max(hosts)[-1]] if hosts else fallback
        loses_reference = pattern[-1] and not best[-1]
        held[(held == pattern).all(1)] = fallback if loses_reference else best


def _find_linked(held: Array) -> Array:
    """Return which levels share points with the reference, even through others."""
    linked = np.eye(held.shape[1], dtype=bool)[-1]
    for _ in linked:
        linked = held[held[:, linked].any(1)].any(0)
    return linked


def _check_linked(held: Array, names: Sequence[str], inputs: Iterable[str]) -> None:
    linked = _find_linked(held)
    if not linked.all():
        msg = (
            f"The tables {quote(names[k] for k in np.flatnonzero(~linked))} share no "
            f'point with the reference, "{names[-1]}", even through other tables, in '
            f"the columns {quote(inputs)}. Check their units and digits, or leave "
            "them out."
        )
        raise ValueError(msg)


def _create_estimator(
    points: Array, rows: Array, outputs: Sequence[Array]
) -> Estimator:
    """Return the best linear unbiased estimator, from each point's row in each level."""
    held = (rows >= 0) & _find_linked(rows >= 0)
    _merge_lone_points(held)
    groups = []
    # Sorting first makes the result independent of the order of the rows; shuffling
    # then keeps the folds independent of the inputs.
    order = np.lexsort(points.T)[np.random.default_rng(0).permutation(len(points))]
    patterns, labels = np.unique(held[order], axis=0, return_inverse=True)
    for label, pattern in enumerate(patterns):
        members = order[labels.ravel() == label]
        if pattern.any() and len(members) > 1:
            columns = {
                level_key(level): Column.read(outputs[level][rows[members, level]])
                for level in np.flatnonzero(pattern)
            }
            groups.append(
                Group(points[members], columns, np.arange(len(members)), str(label))
            )
    sizes = {tuple(group.levels): group.size for group in groups}
    reference = len(outputs) - 1
    rule = ContrastRule(
        list_mean_terms(sizes, reference), list_blue_contrasts(list(sizes)), True
    )
    return Estimator(groups, reference, rule)


def _publish(
    estimator: Estimator | None,
    runs: UserRuns,
    costs: Sequence[float] | None,
    warnings: list[str],
    is_random: bool,
    space: InputSpace | None = None,
) -> MultilevelStatistics:
    counts = [len(values) for values in runs.inputs]
    ratios = None if costs is None else [cost / costs[-1] for cost in costs]
    if counts[-1] < 8 and estimator is not None:
        warnings.append(
            f"The runs are too few to trust the interval ({counts[-1]} of the reference)."
        )
    record = StudyRecord(
        "Auto" if estimator is None else "MLBLUE",
        runs.input_sizes,
        runs.output_sizes,
        runs.names,
        ratios,
        counts,
        [0] * len(counts) if estimator else list(map(len, runs.failed_inputs)),
        None if ratios is None else float(np.dot(ratios, counts)),
        choice=_ASSUMPTION if estimator else "",
        gives_limit=estimator is None,
        warnings=warnings,
        is_random=is_random,
    )
    blocks = [[pair] for pair in zip(runs.inputs, runs.outputs)]
    failed = [[inputs] if len(inputs) else [] for inputs in runs.failed_inputs]
    evidence = replace(
        Evidence.create(runs.output_sizes, blocks),
        failed=failed,
        failures_exceed=runs.failures_exceed,
        jacobians=runs.jacobians,
    )
    return MultilevelStatistics(estimator, record, evidence, space)


def _emulate(
    runs: UserRuns,
    space: InputSpace,
    costs: Sequence[float] | None,
    warnings: list[str],
) -> MultilevelStatistics:
    """Return the statistics of runs at any points."""
    if runs.input_sizes != space.sizes:
        msg = (
            f"The inputs have the sizes {runs.input_sizes} in the tables, "
            f"and {space.sizes} in the uncertain space."
        )
        raise ValueError(msg)
    n_near = int(find_inside(space, runs.inputs[-1], 1.0).sum())
    if n_near < MIN_RUNS:
        msg = (
            f'The reference, "{runs.names[-1]}", has {n_near} complete run(s) in or near the '
            f"uncertain space, and an emulator needs {MIN_RUNS}. Check the units of the inputs."
        )
        raise ValueError(msg)
    statistics = _publish(None, runs, costs, warnings, False, space)
    review(statistics._answers)
    return statistics


def estimate_from_runs(
    runs: Sequence[RunBlocks],
    input_sizes: dict[str, int],
    output_sizes: dict[str, int],
    names: Sequence[str],
    costs: Sequence[float] | None,
    warnings: list[str],
) -> MultilevelStatistics:
    """Return the best linear unbiased estimator of runs at random points."""
    empty = (
        np.empty((0, sum(input_sizes.values()))),
        np.empty((0, sum(output_sizes.values()))),
    )
    inputs, outputs = zip(*(map(np.vstack, zip(empty, *blocks)) for blocks in runs))
    points, rows = match_rows(inputs)
    levels = UserRuns(
        list(names),
        True,
        None,
        list(inputs),
        list(outputs),
        [empty[0]] * len(runs),
        input_sizes,
        output_sizes,
        True,
    )
    estimator = _create_estimator(points, rows, outputs)
    return _publish(estimator, levels, costs, warnings, False)


def _is_sweep(points: Array) -> bool:
    """Tell whether points are a full grid, or go by equal steps or ratios along an input."""
    # A column of distinct whole numbers only names the points.
    columns = [x for x in points.T if (x % 1).any() or len(np.unique(x)) < len(x)]
    counts = [n for x in columns if (n := len(np.unique(x))) > 1]
    if len(counts) > 1 and np.prod(counts, dtype=float) == len(points):
        return True
    scales = [*columns, *(np.log(x) for x in columns if x.min() > 0)]
    steps = [np.diff(x) for x in scales]
    return len(points) > 4 and any(np.ptp(x) < 0.1 * abs(x.mean()) for x in steps)


def _check_runs(runs: UserRuns) -> None:
    """Refuse runs that cannot be averaged, or matched by their inputs."""
    points = runs.inputs[-1]
    others = runs.inputs[:-1]
    name = runs.names[-1]
    if not runs.is_random:
        msg = (
            "These runs come from a study whose points are not a random sample, so an "
            "average over each level would be wrong. Give uncertain_space=, which takes "
            "runs at any points, or read the study's own result with load_statistics."
        )
        raise ValueError(msg)
    if len(points) < 2:
        msg = f'The reference, "{name}", has fewer than two complete rows.'
        raise ValueError(msg)
    if _is_sweep(points):
        msg = (
            f'The points of "{name}" are a sweep or a grid, and no random sample, so their '
            "average would be wrong. Give uncertain_space=, which takes runs at any points."
        )
        raise ValueError(msg)
    if others and len(np.unique(points, axis=0)) < 0.9 * len(points):
        msg = (
            f'The points of "{name}" repeat in the columns {quote(runs.input_sizes)}, so '
            "its rows cannot be matched by their inputs. Add a column that numbers the "
            "points to every table, and to input_names."
        )
        raise ValueError(msg)


def _average(
    runs: UserRuns, costs: Sequence[float] | None, warnings: list[str]
) -> MultilevelStatistics:
    """Return the statistics of runs that should be at random points."""
    _check_runs(runs)
    inputs = list(runs.inputs)
    outputs = list(runs.outputs)
    for level, failed in enumerate(runs.failed_inputs[:-1]):
        if len(failed) and len(inputs[level]):
            filled = fill_failed_runs(inputs[level], hold(outputs[level]), failed)
            inputs[level] = np.vstack([inputs[level], failed])
            outputs[level] = np.vstack([outputs[level], filled])
    points, rows = match_rows(inputs)
    _check_linked(rows >= 0, runs.names, runs.input_sizes)
    if has_failed_in_a_region(runs, warnings):
        rows[:, :-1] = -1
    tables = [np.hstack([x, hold(y)]) for x, y in zip(inputs, outputs)]
    n_warnings = len(warnings)
    rows = check_overlap(rows, tables, runs, warnings)
    is_whole = len(warnings) == n_warnings and not any(map(len, runs.failed_inputs))
    estimator = _create_estimator(points, rows, outputs)
    return _publish(estimator, runs, costs, warnings, is_whole)


def _list_names(names: str | int | Iterable[str | int]) -> list[str]:
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return [str(name) for name in ([names] if is_one else names)]  # type: ignore[union-attr]


def estimate_from_data(
    tables: Tables,
    input_names: str | int | Iterable[str | int],
    output_names: str | int | Iterable[str | int],
    costs: Sequence[float] | None = None,
    uncertain_space: ParameterSpace | None = None,
    fill_values: float | Sequence[float] | None = None,
    axes: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    on_failure: Literal["raise", "skip", "exceed"] = "raise",
    gradients: Mapping[str, str | Sequence[str]] | None = None,
) -> MultilevelStatistics:
    """Estimate the statistics of the last level from runs already made.

    With ``uncertain_space``, the runs may be at any points, and every statistic is read
    off an emulator. Without it they are averaged, so they must have been drawn at random
    from the distribution of the inputs.

    Args:
        tables: One table a level, possibly by name; the last is the reference. A table
            is a pandas DataFrame, a GEMSEO dataset, or the path of a text, JSON or Excel
            file of up to 100 MB. A lone table is split by its column ``level``, if it
            has one. Rows are matched by their inputs. A vector ``v`` has the columns
            ``v[0]``, ``v[1]``, and so on. Keep the row of a failed run, with a blank
            output. A cheaper level's table may lack the inputs that it ignores.
        input_names: The inputs.
        output_names: The outputs.
        costs: The cost of a run of each level, to report the gain over Monte Carlo.
        uncertain_space: The distribution of the inputs.
        fill_values: The outputs that mark a failed run, by default the usual ones, such as
            -9999. Another value that looks like one gets a warning, unless this is empty.
        axes: The abscissas of the outputs that are curves, as in the settings. Such an
            output may end in blanks, or be one column of :class:`.Curve`.
        units: The units of the variables, as in the settings.
        on_failure: What to make of failed runs that lie in one region, as in the settings.
            Scattered ones are left out.
        gradients: For some outputs, the columns of their gradient, in the order of
            ``input_names``. They need ``uncertain_space``, and may be blank in some rows.

    Returns:
        The statistics, each with its error.
    """
    warnings: list[str] = []
    inputs = _list_names(input_names)
    outputs = _list_names(output_names)
    space = None if uncertain_space is None else InputSpace(uncertain_space)
    if gradients and space is None:
        raise ValueError("gradients serve an emulator: give uncertain_space too.")
    given_order = inputs
    if isinstance(tables, Iterator):
        tables = list(tables)
    if space is not None:
        if set(inputs) != set(space.sizes):
            msg = (
                "input_names must be the random variables of the space, "
                f"{quote(space.sizes)}; got {quote(inputs)}."
            )
            raise ValueError(msg)
        inputs = list(space.sizes)
    labels = BaseMultilevelSettings(
        axes=dict(axes or {}), units=dict(units or {}), on_failure=on_failure
    )
    points = get_points(labels.axes)
    runs = read_levels(
        tables,
        inputs,
        outputs,
        warnings,
        space,
        fill_values,
        None,
        points,
        labels.units,
    )
    check_axes(points, runs.output_sizes, "the tables")
    n_levels = len(runs.names)
    if costs is not None and not (
        len(costs) == n_levels and all(0 < c < np.inf for c in costs)
    ):
        msg = f"costs must hold a positive cost for each of the {n_levels} tables; got {costs}."
        raise ValueError(msg)
    has_order = isinstance(tables, Mapping) or not runs.is_named or runs.indices
    if n_levels > 1 and not has_order:
        msg = (
            f'The column "level" does not tell which of {quote(runs.names)} is the '
            "reference. Number the levels, or give one table a level."
        )
        raise ValueError(msg)
    done, failed = runs.inputs[-1], runs.failed_inputs[-1]
    if (
        on_failure == "raise"
        and len(failed) > 1
        and len(done)
        and fill_region(failed, done)
    ):
        msg = (
            f'{len(failed)} runs of the reference, "{runs.names[-1]}", have no output, and lie '
            'in one region of the inputs. Give on_failure="exceed" if they have passed every '
            'limit, or "skip" for the statistics of the other runs.'
        )
        raise ValueError(msg)
    *counts, last = map(len, runs.inputs)
    if counts and last > max(counts) > 0:
        warnings.append(
            f'The last level, "{runs.names[-1]}", has the most rows: the order may be '
            "reversed. The statistics are those of the last level."
        )
    runs = replace(runs, failures_exceed=on_failure == "exceed")
    if space is None:
        statistics = _average(runs, costs, warnings)
    else:
        if gradients:
            jacobians = read_jacobians(tables, runs, given_order, gradients, space)
            runs = replace(runs, jacobians=jacobians)
        statistics = _emulate(runs, space, costs, warnings)
        check_coverage(statistics._answers)
    statistics._record.label(dict(labels))
    for message in statistics.warnings:
        warn(message)
    return statistics
