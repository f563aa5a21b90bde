"""Statistics from runs that are already made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._limits import MAX_LEVELS
from gemseo_mlmc._messages import quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, level_key
from gemseo_mlmc.estimation._weights import ContrastRule
from gemseo_mlmc.planning._blue import list_blue_contrasts, list_mean_terms
from gemseo_mlmc.results._report import Report, RunBlocks
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._matching import can_repeat, match_rows
from gemseo_mlmc.runs._user_tables import Table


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
        held[(held == pattern).all(1)] = (
            best if best[-1] or not pattern[-1] else fallback
        )


def estimate_from_runs(
    runs: Sequence[RunBlocks],
    input_sizes: dict[str, int],
    output_sizes: dict[str, int],
    names: Sequence[str],
    costs: Sequence[float] | None,
    warnings: list[str],
    is_strict: bool = False,
) -> MultilevelStatistics:
    """Return the best linear unbiased estimator of runs at random points."""
    empty = (
        np.empty((0, sum(input_sizes.values()))),
        np.empty((0, sum(output_sizes.values()))),
    )
    inputs, outputs = zip(*(map(np.vstack, zip(empty, *blocks)) for blocks in runs))
    points, rows = match_rows(inputs)
    held = rows >= 0
    linked = np.eye(len(runs), dtype=bool)[-1]
    for _ in runs:
        linked = held[held[:, linked].any(1)].any(0)
    if is_strict and not linked.all():
        msg = (
            f"The tables {quote(names[k] for k in np.flatnonzero(~linked))} share no "
            f'point with the reference, "{names[-1]}", even through other tables, in '
            f"the columns {quote(input_sizes)}. Check their units and digits, or leave "
            "them out."
        )
        raise ValueError(msg)
    held &= linked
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
                level_key(level): Column(outputs[level][rows[members, level]])
                for level in np.flatnonzero(pattern)
            }
            groups.append(
                Group(points[members], columns, np.arange(len(members)), str(label))
            )
    sizes = {tuple(group.levels): group.size for group in groups}
    reference = len(runs) - 1
    rule = ContrastRule(
        list_mean_terms(sizes, reference), list_blue_contrasts(list(sizes)), True
    )
    counts = [len(values) for values in inputs]
    ratios = None if costs is None else [cost / costs[-1] for cost in costs]
    if counts[-1] < 8:
        warnings.append(
            f"The runs are too few to trust the interval ({counts[-1]} of the reference)."
        )
    report = Report(
        "MLBLUE",
        input_sizes,
        output_sizes,
        list(names),
        ratios,
        counts,
        [0] * len(runs),
        None if ratios is None else float(np.dot(ratios, counts)),
        choice="This assumes that the points were drawn at random from the distribution "
        "of the inputs, and that the levels to run were chosen blind to the results.",
        warnings=warnings,
    )
    blocks = [[pair] for pair in zip(inputs, outputs)]
    return MultilevelStatistics(Estimator(groups, reference, rule), report, blocks)


def _read(
    table: Table,
    input_names: Sequence[str],
    output_names: Sequence[str],
    warnings: list[str],
) -> tuple[Array, Array, dict[str, int], dict[str, int]]:
    """Return the complete, distinct runs of a table, and the sizes of its variables."""
    inputs, input_sizes = table.get_variables(input_names)
    outputs, output_sizes = table.get_variables(output_names)
    for name in (*input_names, *output_names):
        if len(table) and np.isnan(table.get_numbers(name)).all(0).any():
            msg = f'The column "{name}" of the {table.label} is blank.'
            raise ValueError(msg)
    both = np.hstack([inputs, outputs])
    is_complete = np.isfinite(both).all(1)
    partial = np.flatnonzero(~is_complete & ~np.isnan(both).all(1))
    if len(partial):
        warnings.append(
            f"{len(partial)} row(s) of the {table.label} lack a value and were left out, "
            f"the first being row {table.get_row_label(partial[0])}. If these runs "
            "failed, the estimate holds only where the models succeed."
        )
    kept = np.flatnonzero(is_complete)
    # Equal rows are copies, unless the inputs are discrete and so bound to repeat.
    distinct = np.sort(np.unique(both[kept], axis=0, return_index=True)[1])
    if len(distinct) < len(kept) and not can_repeat(inputs[kept]):
        warnings.append(
            f"{len(kept) - len(distinct)} repeated row(s) of the {table.label} were "
            "counted once."
        )
        kept = kept[distinct]
    return inputs[kept], outputs[kept], input_sizes, output_sizes


def estimate_from_data(
    tables: Iterable[DataFrame] | Mapping[str, DataFrame],
    input_names: str | Iterable[str],
    output_names: str | Iterable[str],
    costs: Sequence[float] | None = None,
) -> MultilevelStatistics:
    """Estimate the statistics of the last level from runs already made.

    The points must have been drawn at random from the distribution of the inputs.

    Args:
        tables: One pandas DataFrame or GEMSEO dataset a level, possibly by name; the
            last is the reference. Rows are matched by their inputs. In a DataFrame, a
            vector ``v`` has the columns ``v[0]``, ``v[1]``, and so on.
        input_names: The inputs.
        output_names: The outputs.
        costs: The cost of a run of each level, to report the gain over Monte Carlo.

    Returns:
        The statistics, each with its error.
    """
    if isinstance(tables, DataFrame):
        tables = [tables]
    named = (
        tables
        if isinstance(tables, Mapping)
        else {f"table {i}": t for i, t in enumerate(tables)}
    )
    inputs, outputs = (
        [x] if isinstance(x, str) else list(x) for x in (input_names, output_names)
    )
    if not (0 < len(named) <= MAX_LEVELS and inputs and outputs):
        msg = (
            f"Give from 1 to {MAX_LEVELS} tables, with at least an input and an output."
        )
        raise ValueError(msg)
    if costs is not None and not (
        len(costs) == len(named) and all(0 < c < np.inf for c in costs)
    ):
        msg = f"costs must hold a positive cost for each of the {len(named)} tables; got {costs}."
        raise ValueError(msg)
    warnings: list[str] = []
    labels = [f'table "{name}"' if named is tables else name for name in named]
    read = [
        _read(Table(t, label), inputs, outputs, warnings)
        for label, t in zip(labels, named.values())
    ]
    *_, input_sizes, output_sizes = read[-1]
    for label, (_, _, *sizes) in zip(labels, read):
        for name, size in {**sizes[0], **sizes[1]}.items():
            if size != {**input_sizes, **output_sizes}[name]:
                msg = (
                    f'The column "{name}" has size {size} in the {label}, '
                    f"but not in the {labels[-1]}."
                )
                raise ValueError(msg)
    if len(read[-1][0]) < 2:
        msg = f"The {labels[-1]}, which is the reference, has fewer than two complete rows."
        raise ValueError(msg)
    points = read[-1][0]
    if len(read) > 1 and len(points) > max(len(entry[0]) for entry in read[:-1]):
        warnings.append(
            f"The {labels[-1]} has the most rows: the order may be reversed. The "
            "statistics are those of the last table."
        )
    if len(read) > 1 and len(np.unique(points, axis=0)) < 0.9 * len(points):
        msg = (
            f"The points of the {labels[-1]} repeat in the columns {quote(inputs)}, so its "
            "rows cannot be matched by their inputs. Add a column that numbers the "
            "points to every table, and to input_names."
        )
        raise ValueError(msg)
    statistics = estimate_from_runs(
        [[entry[:2]] for entry in read],
        input_sizes,
        output_sizes,
        list(map(str, named)),
        costs,
        warnings,
        True,
    )
    for message in statistics.warnings:
        warn(message)
    return statistics
