"""The setting ``runs``: runs made before, matched to this study's levels and variables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.functionals._curves import find_other_axis, hold
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._fields import describe_fields
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._database import is_store
from gemseo_mlmc.runs._matching import can_repeat, match_rows
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import (
    IMPORTED,
    JACOBIAN_SUFFIX,
    Batch,
    RunBlocks,
    Runs,
    RunTable,
    SeriesKey,
    digest,
)
from gemseo_mlmc.runs.files._cells import Labels, list_stored_labels, read_labels
from gemseo_mlmc.runs.files._user_runs import UserRuns, read_levels
from gemseo_mlmc.samplers._context import Context


def _select(
    context: Context,
    names: list[str],
    sizes: tuple[Mapping[str, int], Mapping[str, int]],
    runs: Sequence[RunBlocks],
    failed: Sequence[Sequence[Array]],
    axes: Mapping[str, Any],
    labels: Labels,
    jacobians: Mapping[int, Sequence[Differentiated]],
) -> UserRuns:
    """Return the runs of an earlier study, in the variables of this one."""
    ours = context.space.sizes
    hierarchy = context.hierarchy
    if set(sizes[0]) != set(ours):
        msg = (
            f"The imported runs have the inputs {quote(sizes[0])}, and this study "
            f"has {quote(ours)}: they must be the same."
        )
        raise ValueError(msg)
    wanted = list(sizes[1]) if hierarchy.has_free_outputs else hierarchy.output_names
    wanted = [name for name in wanted if name not in hierarchy.derived]
    wanted_axes = {name: axes[name] for name in wanted if name in axes}
    if name := find_other_axis(wanted_axes, hierarchy.axes):
        msg = (
            f'In the imported runs, "{name}" has an axis that this study lacks or changes: '
            "give the same in axes."
        )
        raise ValueError(msg)
    if not set(wanted) <= set(sizes[1]):
        msg = (
            f"The imported runs have the outputs {quote(sizes[1])}, and this "
            f"study needs {quote(wanted)}."
        )
        raise ValueError(msg)

    def stack(blocks: Iterable[Array], role: int, kept: Iterable[str]) -> Array:
        columns = locate(sizes[role])
        values = np.vstack([np.empty((0, sum(sizes[role].values()))), *blocks])
        for name in labels.keys() & context.space.labels if role == 0 else ():
            # The labels may now come in another order.
            cells = [labels[name][round(x)] for x in values[:, columns[name][0]]]
            place = f'the input "{name}" of the imported runs'
            values[:, columns[name][0]] = read_labels(
                cells, range(len(cells)), context.space.labels[name], place
            )
        return values[:, np.concatenate([columns[name] for name in kept])]

    def restrict(block: Differentiated) -> Differentiated:
        rows, columns = (
            np.hstack([locate(own)[name] for name in kept])
            for own, kept in ((sizes[1], wanted), (sizes[0], ours))
        )
        slopes = block.jacobians[:, rows][..., columns]
        return Differentiated(
            stack([block.inputs], 0, ours), block.outputs[:, rows], slopes
        )

    return UserRuns(
        names,
        True,
        None,
        [stack((x for x, _ in blocks), 0, ours) for blocks in runs],
        [stack((y for _, y in blocks), 1, wanted) for blocks in runs],
        [stack(blocks, 0, ours) for blocks in failed],
        {name: sizes[0][name] for name in ours},
        {name: sizes[1][name] for name in wanted},
        False,
        jacobians={k: list(map(restrict, blocks)) for k, blocks in jacobians.items()},
    )


def _refuse_other_fields(context: Context, fields: Mapping[str, str]) -> None:
    if fields != describe_fields(context.space):
        msg = "The imported runs had other random fields, so their modes mean nothing here."
        raise ValueError(msg)


def _read_store(context: Context, path: Path, warnings: list[str]) -> UserRuns | None:
    if context.settings.store and path.resolve() == context.settings.store.resolve():
        msg = f'runs and store are both "{path}": a store has its runs already, so drop runs.'
        raise ValueError(msg)
    with Store(path, writable=False) as store, store.read():
        problem = store.get("problem")
        table = store.get_table()
    if not (problem and problem["output_sizes"]):
        warnings.append(f'The store "{path}" has no finished run to import.')
        return None
    stored = {level["name"]: level for level in problem["levels"]}
    # A cost may have been corrected, but other defaults make another model.
    twins = [
        {**stored.get(v["name"], v), "cost": v["cost"]}
        for v in context.hierarchy.describe()
    ]
    if difference := context.hierarchy.find_difference(twins):
        warnings.append(f'In "{path}", {difference}. Check that its runs still hold.')
    table.batches = [
        Batch({k: len(s) for k, s in table.series.items() if k not in table.imported})
    ]
    levels = range(len(stored))
    runs = [[*table.get_runs(k), *table.get_runs(k, imported=True)] for k in levels]
    sizes = dict(problem["inputs"]), problem["output_sizes"]
    failed = list(map(table.get_failed_inputs, levels))
    axes = problem.get("axes", {})
    labels = list_stored_labels(problem)
    _refuse_other_fields(context, problem.get("fields", {}))
    jacobians = {level: table.get_jacobians(level) for level in levels}
    return _select(context, list(stored), sizes, runs, failed, axes, labels, jacobians)


def _read(context: Context, warnings: list[str]) -> UserRuns | None:
    source = context.settings.runs
    hierarchy = context.hierarchy
    source = getattr(source, "_study", source)
    if isinstance(source, MultilevelStatistics):
        record = source._record
        runs = list(map(source._evidence.list_blocks, range(len(record.level_names))))
        sizes = record.run_sizes, record.output_sizes
        space = source._answers.space
        labels = space.labels if space else {}
        _refuse_other_fields(context, describe_fields(space) if space else {})
        return _select(
            context,
            source.level_names,
            sizes,
            runs,
            source._evidence.failed,
            record.axes,
            labels,
            source._evidence.jacobians,
        )
    if isinstance(source, (str, PathLike)) and is_store(Path(source)):
        return _read_store(context, Path(source), warnings)
    if isinstance(source, Iterator):
        # The tables may be read again.
        source = context.settings.runs = list(source)
    return read_levels(
        source,
        list(context.space.sizes),
        None if hierarchy.has_free_outputs else hierarchy.output_names,
        warnings,
        context.space,
        context.settings.fill_values,
        hierarchy.names[-1],
        hierarchy.axes,
        context.settings.units,
    )


def _match_levels(
    runs: UserRuns, ours: Sequence[str], is_by_name: bool, warnings: list[str]
) -> dict[int, int]:
    """Map the index of each imported level to that of a level of this study."""
    theirs = runs.names
    is_blank = all(re.fullmatch(r"(level|table) \d+", name) for name in theirs)
    if is_by_name or not is_blank:
        matched = {i: ours.index(name) for i, name in enumerate(theirs) if name in ours}
        unknown = [name for name in theirs if name not in ours]
        if not matched:
            msg = (
                f"The imported runs are of the levels {quote(theirs)}, and this "
                f"study has {quote(ours)}. Give the levels the same names."
            )
            raise ValueError(msg)
        if unknown:
            warnings.append(
                f"The runs of {quote(unknown)} are left out: no level has this name. "
                f"The levels are {quote(ours)}."
            )
        return matched
    if len(theirs) == len(ours):
        return dict(enumerate(range(len(ours))))
    if runs.is_named and runs.indices and runs.indices[-1] == len(ours) - 1:
        # An export has no row for a level that was not run.
        return dict(enumerate(runs.indices))
    if len(theirs) == 1 and not (runs.is_named or runs.indices):
        # A lone table is of the reference.
        return {0: len(ours) - 1}
    msg = (
        f"The imported runs have {len(theirs)} level(s) with no name, and this study "
        f"has {len(ours)}: which is which is ambiguous. Name the levels, or give a list of "
        f"{len(ours)} tables with None for a level that has no runs."
    )
    raise ValueError(msg)


def _find_new(table: RunTable, level: int, inputs: Array, outputs: Array) -> Array:
    """Return a mask of the runs that the table does not have."""
    known: set[bytes] = set()
    for key, series in table.series.items():
        if key.level == level and key.has_jacobian == key.is_differentiated:
            x, y = table.get_block(key, len(series))
            known.update(map(bytes, np.hstack([x, hold(y)])))
            known.update(map(bytes, series.inputs[list(series.failures)]))
    rows = (
        x if np.isnan(y[0]) else np.append(x, y) for x, y in zip(inputs, hold(outputs))
    )
    return np.array(
        [bytes(np.ascontiguousarray(row)) not in known for row in rows], dtype=bool
    )


def _find_drawn(context: Context, inputs: Array) -> Array:
    """Return a mask of the points that the table's streams draw, now or later."""
    is_drawn = np.zeros(len(inputs), dtype=bool)
    origins = {
        key.origin for key in context.table.series if key.kind in ("random", "nets")
    }
    # Discrete points are bound to come again, whatever their source.
    if origins and not can_repeat(inputs):
        for origin in origins:
            drawn = context.open_stream(origin).get_rows(len(inputs)).values
            rows = match_rows([inputs, drawn])[1]
            is_drawn[rows[(rows >= 0).all(1), 0]] = True
    return is_drawn


def assume_outputs(context: Context, sizes: Mapping[str, int]) -> None:
    """Guess the outputs of the levels from the imported runs, before any level has run.

    For a table, the output ``"y"`` is assumed alone, unless the study names another.
    In every other case, all the imported outputs are assumed.
    """
    source = context.settings.runs
    hierarchy = context.hierarchy
    is_study = isinstance(source, MultilevelStatistics) or (
        isinstance(source, (str, PathLike)) and is_store(Path(source))
    )
    if "y" in sizes and not is_study:
        with suppress(ValueError):
            hierarchy.check_sizes({"y": sizes["y"]}, "the imported runs")
            context.get_target()
            return
        hierarchy.forget_outputs()
    hierarchy.check_sizes(sizes, "the imported runs")


def read_imported(context: Context, warnings: list[str]) -> list[Runs]:
    """Return the rows that the setting ``runs`` adds to the table."""
    runs = None if context.settings.runs is None else _read(context, warnings)
    if runs is None:
        return []
    hierarchy = context.hierarchy
    space = context.space
    parts = []
    if runs.input_sizes != space.sizes:
        msg = (
            f"The inputs of the imported runs have the sizes {runs.input_sizes}; "
            f"those of this study have {space.sizes}."
        )
        raise ValueError(msg)
    hierarchy.check_sizes(runs.output_sizes, "the imported runs")
    # The runs of a result have the units of its space, however wide that was.
    is_result = hasattr(context.settings.runs, "write_report")
    is_by_name = isinstance(context.settings.runs, Mapping)
    levels = _match_levels(runs, hierarchy.names, is_by_name, warnings)
    for index, level in levels.items():
        blank = np.full((len(runs.failed_inputs[index]), hierarchy.output_size), np.nan)
        inputs = np.vstack([runs.inputs[index], runs.failed_inputs[index]])
        done = hierarchy.add_derived(runs.inputs[index], runs.outputs[index])
        for row in done[hierarchy.find_failures(done)][:1]:
            msg = f"In an imported run, {hierarchy.explain_failure(row)}."
            raise ValueError(msg)
        outputs = np.vstack([done.reshape(-1, blank.shape[1]), blank])
        n_far = int((~find_inside(space, inputs, 1.0)).sum()) if len(inputs) else 0
        if n_far > len(inputs) / 2 and not is_result:
            warnings.append(
                f'{n_far} of the {len(inputs)} imported runs of "{hierarchy.names[level]}" '
                "lie far outside the uncertain space, and are of no use there: "
                "check the units of their inputs."
            )
        is_new = _find_new(context.table, level, inputs, outputs)
        # A surrogate would be judged on the very points that it was trained on.
        if is_new.any() and (is_due := is_new & _find_drawn(context, inputs)).any():
            is_new &= ~is_due
            warnings.append(
                f'{is_due.sum()} of the imported runs of "{hierarchy.names[level]}" '
                "are left out: they come from the same seed as the store's runs, and would "
                "bias the estimate. With a new store, they all count."
            )
        if is_new.any():
            blocks = runs.jacobians.get(index, ())
            parts += tell_imported(
                hierarchy, IMPORTED, level, inputs[is_new], outputs[is_new], blocks
            )
    return parts


def tell_imported(
    hierarchy: Hierarchy,
    prefix: str,
    level: int,
    inputs: Array,
    outputs: Array,
    blocks: Sequence[Differentiated],
) -> list[Runs]:
    """Return runs as a series, and as another those of them that are among some with Jacobians."""
    known = {bytes(x): slopes for block in blocks for x, _, slopes in zip(*block)}
    failed = hierarchy.find_failures(outputs)
    has_jacobian = np.array([bytes(x) in known for x in inputs], bool) & ~failed
    parts = []
    for rows, suffix in ((~has_jacobian, ""), (has_jacobian, JACOBIAN_SUFFIX)):
        if rows.any():
            x, y = inputs[rows], outputs[rows]
            key = SeriesKey(prefix + digest(x, y) + suffix, level)
            if suffix:
                slopes = np.array([known[bytes(point)] for point in x])
                own = Differentiated(x, y[:, : slopes.shape[1]], slopes)
                y = hierarchy.attach_jacobians(own, y)
            parts.append(Runs.tell(key, np.arange(len(x)), x, y, failed[rows]))
    return parts
