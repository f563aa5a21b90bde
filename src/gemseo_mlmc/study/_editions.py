"""What becomes of a store's runs when its problem is edited.

A run is a fact about a model at a point, so it holds whatever the laws, the costs and the
limits. The former problem stays in the store as an earlier *edition*, and the runs of every
edition that still hold are copied to the new one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gemseo_mlmc._agreement import agree
from gemseo_mlmc._errors import StoreError
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.execution._identity import compare_levels, read_defaults
from gemseo_mlmc.functionals._curves import Curve, find_other_axis
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._fields import describe_fields
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import KEPT, Runs, RunTable, SeriesKey, digest
from gemseo_mlmc.runs.files._cells import list_stored_labels
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.study._imported import tell_imported
from gemseo_mlmc.study._problem import (
    check_derived,
    describe_problem,
    find_difference,
    find_other_space,
)
from gemseo_mlmc.study._rereading import archive, get_rows, reread_outputs

_AGREEMENT = 1e-9
"""Two runs at a point agree within this share of their size, plus the next of their spread."""

_SCATTER = 1e-5


class _SetAside(Exception):
    """The runs of a level do not hold; the text says why."""


@dataclass(frozen=True)
class _Facts:
    """Some runs of a level, in the variables of the new problem."""

    inputs: Array

    outputs: Array
    """Those that the level gives; NaN for a run that failed."""

    def __getitem__(self, rows: Array) -> _Facts:
        return _Facts(self.inputs[rows], self.outputs[rows])


class _Edition:
    """A problem that a store has had, and its runs."""

    def __init__(
        self, context: Context, problem: Mapping[str, Any], table: RunTable
    ) -> None:
        self._context = context
        self.problem = problem
        self.table = table

    def gather(self, level: int) -> tuple[Array, Array]:
        """Return the inputs and the outputs of a level's finished runs, as they are stored."""
        width = sum(self.problem["output_sizes"].values())
        inputs = [np.empty((0, sum(dict(self.problem["inputs"]).values())))]
        outputs = [np.empty((0, width))]
        for key, series in self.table.series.items():
            if key.level == level:
                x, y = series.get_block(len(series))
                failed = series.inputs[list(series.failures)]
                inputs += [block for block in (x, failed) if len(block)]
                outputs += [y[:, :width]] if len(x) else []
                outputs.append(np.full((len(failed), width), np.nan))
        return np.vstack(inputs), np.vstack(outputs)

    def list_jacobians(self, level: int, points: Array) -> list[Differentiated]:
        """Return a level's runs that have a Jacobian, given the new inputs of all its runs."""
        sizes = self._context.space.sizes
        columns = locate(dict(self.problem["inputs"]))
        if sizes.keys() - columns.keys():
            return []
        order = np.hstack([columns[name] for name in sizes])
        moved = dict(zip(map(bytes, self.gather(level)[0]), points))
        blocks = []
        for key, series in self.table.series.items():
            inputs, rows = series.get_block(len(series))
            if key.level == level and key.is_differentiated and len(inputs):
                runs = Differentiated.unpack(inputs, rows)
                slopes = self.convert_outputs(runs.jacobians)[..., order]
                inputs = np.array([moved[bytes(point)] for point in inputs])
                blocks.append(
                    Differentiated(inputs, self.convert_outputs(runs.outputs), slopes)
                )
        return blocks

    def convert_outputs(self, outputs: Array) -> Array:
        """Return the columns of the outputs that the levels now give."""
        hierarchy = self._context.hierarchy
        sizes = self.problem["output_sizes"]
        names = hierarchy.output_names
        if lacking := [name for name in names if name not in sizes]:
            raise _SetAside(f"they lack the output {quote(lacking)}")
        axes = {
            k: axis for k, axis in self.problem.get("axes", {}).items() if k in names
        }
        if name := find_other_axis(axes, hierarchy.axes):
            raise _SetAside(f'"{name}" had another axis')
        hierarchy.check_sizes({name: sizes[name] for name in names}, "the store")
        return outputs[:, np.hstack([locate(sizes)[name] for name in names])]

    def convert_inputs(
        self, inputs: Array, stored: Mapping[str, Any], level: int
    ) -> tuple[Array, bool]:
        """Return points in the new inputs, and whether their values there are only a guess.

        A point is NaN where it is no run of the new model: an input that is now a constant
        had another value, or a label is gone.
        """
        space = self._context.space
        if self.problem.get("fields", {}) != describe_fields(space):
            raise _SetAside("they had another random field")
        old = {k: inputs[:, c] for k, c in locate(dict(self.problem["inputs"])).items()}
        defaults = read_defaults(self._context.hierarchy.levels[level].model)
        known = stored.get("values", {})
        for name, labels in list_stored_labels(self.problem).items():
            ours = space.labels.get(name, ())
            indices = np.array([ours.index(x) if x in ours else np.nan for x in labels])
            old[name] = indices[old[name].round().astype(int)]
        blocks = []
        for name, columns in locate(space.sizes).items():
            centres = [space.marginals[k].get_moments()[0] for k in columns]
            values = old.get(name, known.get(name, defaults.get(name, centres)))
            if np.shape(values)[-1] != len(columns):
                raise _SetAside(f'"{name}" had another size')
            blocks.append(np.broadcast_to(values, (len(inputs), len(columns))))
        points = np.hstack(blocks)
        gone = old.keys() - space.sizes.keys()
        for name in gone & defaults.keys():
            points[~np.isclose(old[name], defaults[name], 1e-12, 0).all(1)] = np.nan
        varied = [
            name for name in gone - defaults.keys() if np.ptp(old[name], axis=0).any()
        ]
        if varied:
            raise _SetAside(f"{quote(sorted(varied))} varied in them")
        new = space.sizes.keys() - old.keys()
        return points, bool(new - known.keys() or gone - defaults.keys())


def _compare_models(stored: Mapping[str, Any], ours: Mapping[str, Any]) -> str:
    """Return how a level's code or files have changed; a changed constant sets its runs aside."""
    old, new = stored.get("inputs", {}), ours.get("inputs", {})
    # The name of a function of a study file, which has a colon, holds the hash of its file.
    changed = [k for k in old.keys() & new.keys() if old[k] != new[k] and ":" not in k]
    if changed:
        raise _SetAside(f"they had another value of {quote(sorted(changed))}")
    if stored.get("points") != ours.get("points"):
        raise _SetAside("they had a random field at other points")
    if stored.get("readers") != ours.get("readers"):
        return "they were read in another way"
    shared = (
        {"inputs": {k: old.get(k, new[k]) for k in new}} if "inputs" in stored else {}
    )
    return compare_levels(_relabel({**stored, **shared}, ours), ours)


def _relabel(stored: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored level with those of our entries that bear on none of its values."""
    keys = "name", "cost", "jacobian_cost", "jacobian"
    return {**stored, **{key: ours.get(key) for key in keys}}


class _Revision:
    """The runs of a store's editions that hold for a new problem."""

    def __init__(self, context: Context, evaluator: Evaluator | None) -> None:
        self._context = context
        self._evaluator = evaluator
        self.kept: dict[int, list[_Facts]] = {}
        self._jacobians: dict[int, list[Differentiated]] = {}
        self.checks: list[Runs] = []
        """The runs that have shown a changed model to give other results."""
        self.n_checks = 0
        self.mended: set[int] = set()
        """The levels whose code has changed, but not their results."""
        self.reasons: Counter[str] = Counter()
        """How many runs of the last edition are set aside, by reason."""

    def _agrees(self, level: int, facts: _Facts) -> bool:
        """Run a level again where its first output was the most extreme, and compare."""
        context = self._context
        done = facts[~np.isnan(facts.outputs[:, 0])]
        if not len(done.inputs):
            return True
        if self._evaluator is None:
            return False
        row = np.abs(done.outputs[:, 0] - np.median(done.outputs[:, 0])).argmax()
        point = done.inputs[row : row + 1]
        self.n_checks += 1
        name = digest(point) + context.hierarchy.describe()[level].get("content", "")
        asked = Runs.ask(SeriesKey(KEPT + name, level), np.arange(1), point)
        self._evaluator.start([asked], self.checks.extend, context.costs, 0)
        self._evaluator.wait()
        found = self.checks[-1].outputs[0, : done.outputs.shape[1]]
        if self.checks[-1].failures or found.shape != done.outputs[row].shape:
            return False
        slack = _SCATTER * np.nan_to_num(done.outputs).std(0)
        if not agree(found, done.outputs[row], _AGREEMENT, slack):
            return False
        self.checks.pop()
        return True

    def _take(self, edition: _Edition, index: int, is_last: bool) -> None:
        """Keep those runs of a level of an edition that hold."""
        hierarchy = self._context.hierarchy
        stored = edition.problem["levels"][index]
        level = _match_level(edition.problem["levels"], index, hierarchy.describe())
        inputs, outputs = edition.gather(index)
        change = _compare_models(stored, hierarchy.describe()[level])
        outputs = edition.convert_outputs(outputs)
        points, is_guessed = edition.convert_inputs(inputs, stored, level)
        facts = _Facts(points, outputs)[np.flatnonzero(~np.isnan(points).any(1))]
        if (change or is_guessed) and not (is_last and self._agrees(level, facts)):
            raise _SetAside(
                change or "the value that a new input had in them is unknown"
            )
        facts = facts[find_inside(self._context.space, facts.inputs, 1.0)]
        n_far = len(inputs) - len(facts.inputs)
        self.reasons["they lie far from the inputs' laws"] += n_far * is_last
        if change:
            # The change may be what mends the runs that failed.
            self.mended.add(level)
            facts = facts[~np.isnan(facts.outputs[:, 0])]
        self.kept.setdefault(level, []).append(facts)
        if stored.get("jacobian") == hierarchy.describe()[level].get("jacobian"):
            blocks = edition.list_jacobians(index, points)
            self._jacobians.setdefault(level, []).extend(blocks)

    def take(self, edition: _Edition, is_last: bool) -> None:
        """Keep the runs of an edition that hold. Only the last edition is worth a check."""
        for index in range(len(edition.problem["levels"])):
            if count := len(edition.gather(index)[0]):
                try:
                    self._take(edition, index, is_last)
                except _SetAside as reason:
                    self.reasons[str(reason)] += count * is_last

    def describe(self, n_kept: int) -> str:
        """Say what is kept, and why the rest is set aside."""
        clauses = [f"The study has changed: {n_kept} stored runs still hold"]
        for reason, count in (+self.reasons).items():
            clauses.append(f"{count} are set aside, as {reason}")
        if self.n_checks:
            clauses.append(f"{self.n_checks} ran again as a check, beyond the budget")
        return "; ".join(clauses) + "."

    def list_runs(self) -> list[Runs]:
        """Return the distinct runs that hold, with their derived outputs."""
        hierarchy = self._context.hierarchy
        parts = []
        for level, blocks in self.kept.items():
            inputs = np.vstack([facts.inputs for facts in blocks])
            outputs = np.vstack([facts.outputs for facts in blocks])
            # Within an edition, a point that comes twice is two runs; across editions, one.
            seen: set[bytes] = set()
            rows = []
            for facts in blocks:
                names = list(map(bytes, facts.inputs + 0.0))
                rows += [name not in seen for name in names]
                seen.update(names)
            if any(rows):
                inputs = inputs[rows]
                outputs = derive_again(self._context, level, inputs, outputs[rows])
                jacobians = self._jacobians.get(level, ())
                parts += tell_imported(
                    hierarchy, KEPT, level, inputs, outputs, jacobians
                )
        return parts


def _is_same_model(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    is_known = bool(old.get("content") and new.get("content"))
    return is_known and not compare_levels(_relabel(old, new), new)


def _match_level(
    stored: list[dict[str, Any]], index: int, ours: list[dict[str, Any]]
) -> int:
    """Return the level that a stored one now is: that of its model, or else of its name."""
    old = stored[index]
    same = [k for k, new in enumerate(ours) if _is_same_model(old, new)]
    named = [k for k, new in enumerate(ours) if new["name"] == old["name"]]
    # A level with no name of its own is named after its place, which an edit may move.
    is_placed = old["name"] == f"level {index}" and len(ours) != len(stored)
    if len(same) == 1 and (is_placed or not named or named == same):
        return same[0]
    if named:
        is_taken = any(_is_same_model(other, ours[named[0]]) for other in stored)
        if same or not is_placed or (old.get("content") and not is_taken):
            return named[0]
    raise _SetAside(f'the level "{old["name"]}" is gone')


def derive_again(context: Context, level: int, inputs: Array, outputs: Array) -> Array:
    """Return stored outputs with the derived ones; a command's folders give the whole curves."""
    hierarchy = context.hierarchy
    model = hierarchy.models[level]
    curves: list[dict[str, Curve]] = []
    for point in (
        inputs[:, None] if model.runner and hierarchy.axes and hierarchy.derived else ()
    ):
        curves += model.read_again(level, point).curves or [{}]
    return hierarchy.add_derived(inputs, outputs, curves)


def _is_current(context: Context, store: Store, edition: _Edition) -> bool:
    context.table = edition.table
    if find_difference(context, dict(edition.problem)):
        return False
    try:
        check_derived(context, dict(edition.problem), store.path)
    except StoreMismatchError:
        return False
    return True


def _keeps_points(context: Context, last: _Edition) -> bool:
    """Tell whether the laws and the levels are in place, so that a sample stays one."""
    ours = context.hierarchy.describe()
    stored = last.problem["levels"]
    if len(ours) != len(stored) or find_other_space(context, dict(last.problem)):
        return False
    used = {key.level for key in last.table.series}
    is_plain = not any(key.has_jacobian for key in last.table.series)
    try:
        return is_plain and all(_match_level(stored, k, ours) == k for k in used)
    except _SetAside:
        return False


def update_store(
    context: Context, store: Store, evaluator: Evaluator | None = None
) -> str:
    """Bring a store to the problem at hand, in one transaction, and say what it has kept.

    Args:
        context: The problem.
        store: The store.
        evaluator: What makes the runs that check a changed model. With none, the runs of such
            a model are set aside.
    """
    hierarchy = context.hierarchy
    with suppress(StoreMismatchError):
        reread_outputs(context, store)
    with store.read():
        problem = store.get("problem")
        if not problem:
            return ""
        if "design" in problem:
            raise StoreMismatchError(
                store.path, "the designs of a MultilevelDiscipline"
            )
        while hierarchy.is_open and len(hierarchy) < len(problem["levels"]):
            hierarchy.grow()
        last = _Edition(context, problem, store.get_table())
        if _is_current(context, store, last):
            return ""
        earlier = [
            _Edition(context, one.get("problem"), one.get_table())
            for one in store.list_editions()[1:]
        ]
    hierarchy.forget_outputs()
    if hierarchy.has_free_outputs and problem["output_sizes"]:
        derived = problem.get("derived", hierarchy.derived)
        sizes = {k: n for k, n in problem["output_sizes"].items() if k not in derived}
        hierarchy.check_sizes(dict(sorted(sizes.items())), "the store")
    revision = _Revision(context, evaluator)
    revision.take(last, True)
    keeps_points = _keeps_points(context, last)
    keeps_studies = keeps_points and not +revision.reasons
    is_sample = all(key.kind in ("random", "nets") for key in last.table.series)
    if keeps_studies or (keeps_points and is_sample):
        parts = [
            _convert(context, last, get_rows(key, series), key.level in revision.mended)
            for key, series in last.table.series.items()
            if keeps_studies or key.level in revision.kept
        ]
    else:
        for edition in earlier:
            revision.take(edition, False)
        parts = revision.list_runs()
    n_kept = sum(int(np.count_nonzero(runs.attempts)) for runs in parts)
    if not keeps_points or not is_sample:
        parts += revision.checks
    if not parts:
        hierarchy.forget_outputs()
    with store.write():
        archive(store)
        write = store.replace_outputs if keeps_studies else store.start_edition
        write(describe_problem(context, None), parts)
    return revision.describe(n_kept)


def _convert(context: Context, last: _Edition, runs: Runs, is_mended: bool) -> Runs:
    """Return the rows of a series with the new outputs; a mended level tries again."""
    is_done = (runs.attempts > 0) & ~np.isin(runs.rows, list(runs.failures))
    if is_mended:
        runs = replace(runs, attempts=runs.attempts * is_done, failures={})
    if not is_done.any():
        return replace(runs, outputs=runs.outputs[:, :0])
    own = last.convert_outputs(np.where(is_done[:, None], runs.outputs, np.nan))
    outputs = derive_again(context, runs.key.level, runs.inputs, own)
    for row in outputs[is_done & context.hierarchy.find_failures(outputs)][:1]:
        raise StoreError(f"In a stored run, {context.hierarchy.explain_failure(row)}.")
    return replace(runs, outputs=outputs)
