"""The levels of a study, checked against one another and against the space."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeAlias

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._gemseo import list_disciplines
from gemseo_mlmc._limits import MAX_LEVELS, MAX_OUTPUT_SIZE
from gemseo_mlmc._messages import describe_unknown, quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._convergence import is_residual
from gemseo_mlmc.execution._identity import compare_levels, describe_level
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution._models import LevelModel
from gemseo_mlmc.execution._state import finds_defaults
from gemseo_mlmc.execution.command._discipline import get_runner
from gemseo_mlmc.functionals._curves import check_axes, find_failures, get_points
from gemseo_mlmc.functionals._derived import NAN_ADVICE, Function, compute_derived
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.inputs._fields import LevelInputs
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.runs._table import SeriesKey

LevelLike: TypeAlias = Level | BaseDiscipline | Callable[[Array], Any]
Levels: TypeAlias = Sequence[LevelLike] | Callable[[int], LevelLike]

N_FIRST_LEVELS = 3
"""An open-ended hierarchy starts with two steps, the least that gives a rate."""


def _to_level(level: LevelLike) -> Level:
    return level if isinstance(level, Level) else Level(level)


class Hierarchy:
    """The levels.

    Args:
        levels: The levels, or a function from an index to a level.
        input_sizes: The sizes of the uncertain variables.
        output_names: The outputs; if empty, those that all the levels share. If all
            the levels are functions, they are taken to be ``"y"`` until the first run.
        fixed_names: Other inputs that will be given to the levels.
        axes: The axes of the outputs that are curves, as the settings have them.
        derived: Scalar outputs to compute from the others, which they follow.
        space: The uncertain space, if some inputs may be categories or seeds.
    """

    def __init__(
        self,
        levels: Levels,
        input_sizes: Mapping[str, int],
        output_names: str | Iterable[str] | None = (),
        fixed_names: Iterable[str] = (),
        axes: Mapping[str, Any] | None = None,
        derived: Mapping[str, Function] | None = None,
        space: InputSpace | None = None,
    ) -> None:
        self._create: Callable[[int], LevelLike] | None = None
        if callable(levels):
            self._create = levels
            first = [self._create_level(index) for index in range(N_FIRST_LEVELS)]
        elif isinstance(levels, (Level, BaseDiscipline)):
            first = [_to_level(levels)]
        else:
            first = [_to_level(level) for level in levels]
        if not 0 < len(first) <= MAX_LEVELS:
            msg = (
                f"Give from 1 to {MAX_LEVELS} levels; got {len(first) or 'no'} levels."
            )
            raise ValueError(msg)
        if isinstance(output_names, str):
            output_names = [output_names] if output_names else []
        self.named_axes = dict(axes or {})
        self.derived = dict(derived or {})
        self.axes = get_points(self.named_axes)
        wanted = [name for name in output_names or () if name not in self.derived]
        if wanted and self.derived:
            wanted += self.axes
        self._wanted = list(dict.fromkeys(wanted)) or _share(first, self.axes)
        self.output_names = list(self._wanted or list(self.axes) or ["y"])
        """The outputs that the levels give, which the derived ones are not."""
        self.input_sizes = dict(input_sizes)
        self._labels = space.labels if space else {}
        self._fields = space.fields if space else {}
        self._seeds = set(space.seeds.values()) - set(self._fields) if space else set()
        self.output_sizes: dict[str, int] = {}
        self.levels: list[Level] = []
        self.names: list[str] = []
        self.models: list[LevelModel] = []
        self._descriptions: list[dict[str, Any]] = []
        self._given = {*input_sizes, *fixed_names}
        self._first_reporter = ""
        self._cut_short: set[int] = set()
        for index, level in enumerate(first, 1):
            # The reference of an open-ended hierarchy is its limit.
            self._append(level, index == len(first) and not self.is_open)
        self._check_inputs()

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def is_open(self) -> bool:
        """Whether levels can be added."""
        return self._create is not None

    @property
    def has_free_outputs(self) -> bool:
        """Whether the names of the outputs are unknown until the first run."""
        return not (self._wanted or self.output_sizes)

    @property
    def given_costs(self) -> Array | None:
        """The costs, unless they must be measured."""
        if self.levels[0].cost is None:
            return None
        return np.array([level.cost for level in self.levels], dtype=float)

    @property
    def jacobian_ratios(self) -> Array:
        """The cost of each level's Jacobian over that of its run; NaN where none is given."""
        return np.array(
            [
                np.nan
                if one.jacobian_cost is None
                else one.jacobian_cost / (one.cost or 1)
                for one in self.levels
            ]
        )

    def weigh(self, key: SeriesKey) -> float:
        """Return the cost of a series' row in runs of its level; by default, a Jacobian is one."""
        if not key.has_jacobian:
            return 1.0
        return 1 + float(np.nan_to_num(self.jacobian_ratios[key.level], nan=1.0))

    @property
    def output_size(self) -> int:
        """The number of output components, or zero before the first run."""
        return sum(self.output_sizes.values())

    def _create_level(self, index: int) -> Level:
        assert self._create is not None
        try:
            return _to_level(self._create(index))
        except Exception as error:
            msg = (
                f"levels({index}) did not give a level: {error!r}. A function passed "
                "as levels maps an index to a level; put a single model in a list."
            )
            raise ValueError(msg) from error

    def grow(self) -> None:
        """Add the next level."""
        self._append(self._create_level(len(self)))

    def shrink(self) -> None:
        """Remove the last level, which was never run."""
        del self.levels[-1], self.names[-1], self.models[-1], self._descriptions[-1]

    def _append(self, level: Level, is_reference: bool = False) -> None:
        model = level.model
        index = len(self)
        name = (
            level.name or getattr(model, "name", "") or getattr(model, "__name__", "")
        )
        if not name or name == "<lambda>":
            name = f"level {index}"
        if name in self.names:
            name = f"{name} ({index})"
        if self.levels and (level.cost is None) != (self.levels[0].cost is None):
            given = self.names[0] if level.cost is None else name
            other = name if level.cost is None else self.names[0]
            msg = (
                f'The level "{given}" has a cost and the level "{other}" has none. '
                "Give a cost to every level, or to none to have them measured."
            )
            raise ValueError(msg)
        if isinstance(model, BaseDiscipline):
            needed = (
                *self.output_names,
                *(level.known_mean or ()),
                *level.gradient_names,
            )
            _check_outputs(name, needed, list(model.io.output_grammar))
        elif model is None:
            _check_outputs(name, level.known_mean or (), self.output_names)
        if isinstance(model, BaseDiscipline):
            grammar = model.io.input_grammar
            missing = set(grammar.required_names) - set(grammar.defaults) - self._given
            for mda in filter(finds_defaults, list_disciplines(model)):
                missing -= set(mda.io.output_grammar)
            if missing and (runner := get_runner(model)):
                unknown = min(missing)
                text = next(one for one in runner.recipe.texts if unknown in one.names)
                known = sorted({*self._given, *grammar.defaults})
                msg = (
                    f"In {text.label}, a name is neither an input nor a "
                    f'parameter of the level "{name}". '
                )
                raise ValueError(msg + describe_unknown("name", unknown, known))
            if missing:
                msg = (
                    f'The inputs {quote(sorted(missing))} of the level "{name}" are not '
                    "uncertain and have no default value: set its default_input_data."
                )
                raise ValueError(msg)
        self.levels.append(level)
        self.names.append(name)
        wanted = (
            self.output_names if isinstance(model, BaseDiscipline) else self._wanted
        )
        self.models.append(
            LevelModel(
                level,
                name,
                LevelInputs(self.input_sizes, self._fields, level.points or {}),
                wanted,
                is_reference,
                self.axes,
                self._labels,
                self._seeds,
            )
        )
        axes = {output: self.axes.get(output) for output in wanted}
        self._descriptions.append(describe_level(level, name, self._given, axes))

    def accept_unconverged(self, index: int) -> None:
        """Accept the runs of a cheaper level whose MDA does not converge, and warn once."""
        self.models[index].accept_unconverged = True
        if index not in self._cut_short:
            self._cut_short.add(index)
            warn(
                f'An MDA of the level "{self.names[index]}" stops above its tolerance. As '
                "this is not the reference, its runs count, and each now starts afresh. "
                "Give the Level accept_unconverged=True if this is on purpose, or False "
                "to make such runs fail."
            )

    def _check_inputs(self) -> None:
        inputs = [
            set(level.model.io.input_grammar)
            if isinstance(level.model, BaseDiscipline)
            else self._given
            for level in self.levels
        ]
        taken = set().union(*inputs)
        unused = self._given - taken
        if unused and any(get_runner(level.model) for level in self.levels):
            warn(
                f"No level uses the inputs {quote(sorted(unused))}, so the statistics "
                f"ignore them; the templates and commands name {quote(sorted(taken))}."
            )
        elif unused:
            msg = (
                f"No level takes the variables {quote(sorted(unused))}; "
                f"the inputs of the levels are {quote(sorted(taken))}."
            )
            raise ValueError(msg)
        for name, own in zip(self.names, inputs):
            missed = {given.lower() for given in self._given - own}
            if alike := sorted(k for k in own - self._given if k.lower() in missed):
                msg = (
                    f'The level "{name}" would keep the default value of {quote(alike)}, '
                    "whose name differs from a variable's by its case alone: rename one."
                )
                raise ValueError(msg)
        ignored = sorted(set(self.input_sizes) - inputs[-1] - unused)
        if ignored:
            warn(
                f'The reference level "{self.names[-1]}" has no input {quote(ignored)}, so '
                "its statistics ignore this uncertainty; "
                f"its inputs are {quote(sorted(inputs[-1]))}."
            )

    def check_sizes(self, sizes: Mapping[str, int], reporter: str) -> None:
        """Learn the names and sizes of the outputs, or check them against the first seen.

        Their order counts, as it is that of the columns. The derived ones are left out.
        """
        names = sorted(sizes) if self.has_free_outputs else self.output_names
        if list(sizes) != names:
            msg = (
                f"Other outputs were expected: they are {quote(sizes)} in {reporter} but "
                f"{quote(names)} in {self._first_reporter or 'this study'}. "
                "Choose the outputs and their order with output_names."
            )
            raise OutputError(msg)
        if not self.output_sizes:
            check_axes(self.axes, sizes, reporter)
            if taken := sorted(self.derived.keys() & {*names, *self._given}):
                msg = f"The derived outputs {quote(taken)} have the names of other variables."
                raise OutputError(msg)
            if sum(sizes.values()) > MAX_OUTPUT_SIZE:
                msg = (
                    f"The outputs have {sum(sizes.values())} components; "
                    f"the limit is {MAX_OUTPUT_SIZE}."
                )
                raise OutputError(msg)
            self.output_names[:] = names
            self.output_sizes = {**sizes, **dict.fromkeys(self.derived, 1)}
            self._first_reporter = reporter
            self.get_known_means()
        for name, size in sizes.items():
            if size != self.output_sizes[name]:
                msg = (
                    f'The output "{name}" has size {size} in {reporter} but size '
                    f"{self.output_sizes[name]} in {self._first_reporter}. Give it "
                    "an axis in axes and return it as Curve(grid, values), or leave it "
                    "out of output_names."
                )
                raise OutputError(msg)

    def forget_outputs(self) -> None:
        """Forget the names and the sizes of the outputs, which the next run will give."""
        self.output_names[:] = self._wanted or list(self.axes) or ["y"]
        self.output_sizes = {}
        self._first_reporter = ""

    def list_own(self, sizes: Mapping[str, int]) -> dict[str, int]:
        """Return the sizes of outputs, less those of the derived ones."""
        return {name: n for name, n in sizes.items() if name not in self.derived}

    def find_failures(self, outputs: Array) -> Array:
        """Return a mask of the runs that failed; a curve that ends early has not."""
        return find_failures(outputs, self.list_own(self.output_sizes), self.axes)

    def add_derived(
        self,
        inputs: Array,
        outputs: Array,
        curves: Sequence[Mapping[str, Any]] | None = None,
    ) -> Array:
        """Return what a level gave, followed by the derived outputs.

        A formula of a study file is computed on each run's own curves, if these are given.
        """
        if not (self.derived and outputs.size):
            return outputs
        layout = Layout(self.input_sizes, self.list_own(self.output_sizes))
        is_done = ~self.find_failures(outputs)
        table = np.full((len(outputs), len(self.derived)), np.nan)
        runs = inputs[is_done], outputs[is_done]
        for column, name in enumerate(self.derived if is_done.any() else ()):
            values = compute_derived(name, self.derived[name], *runs, layout)
            if values.shape[1] > 1:
                msg = (
                    f'The derived output "{name}" has {values.shape[1]} values a run, and '
                    "a setting takes one. The result's derive takes any number."
                )
                raise OutputError(msg)
            table[is_done, column] = values[:, 0]
            refine = getattr(self.derived[name], "compute_on_curves", None)
            for row, own in zip(range(len(outputs)), curves or () if refine else ()):
                if refine and own and is_done[row]:
                    variables = {
                        k: inputs[[row]][:, c] for k, c in locate(layout.inputs).items()
                    }
                    variables |= {
                        k: outputs[[row]][:, c]
                        for k, c in locate(layout.outputs).items()
                    }
                    table[row, column] = refine(variables, own)
        return np.hstack([outputs, table])

    def attach_jacobians(self, runs: Differentiated, outputs: Array) -> Array:
        """Return the result of :meth:`add_derived`, followed by the Jacobian of all of it."""
        if self.derived:
            runs = runs.convert(self.add_derived)
        return runs._replace(outputs=outputs).pack()

    def explain_failure(self, outputs: Array) -> str:
        """Return why the outputs of a run make it a failure."""
        own, derived = np.split(outputs, [len(outputs) - len(self.derived)])
        if self.find_failures(own[None])[0]:
            return f"an output is {'infinite' if np.isinf(own).any() else 'NaN'}"
        names = quote(np.array(list(self.derived))[~np.isfinite(derived)])
        return f"the derived output {names} is not finite. {NAN_ADVICE[:-1]}"

    def get_known_means(self) -> dict[int, Array]:
        """Return the means of the levels that have some, with NaN where unknown."""
        means: dict[int, Array] = {}
        columns = locate(self.output_sizes)
        for index, level in enumerate(self.levels):
            for name, value in (level.known_mean or {}).items():
                if name not in columns and columns and callable(level.model):
                    _check_outputs(self.names[index], [name], list(columns))
                if name in columns:
                    values = np.ravel(np.asarray(value, dtype=float))
                    size = len(columns[name])
                    if values.size not in (1, size) or not np.isfinite(values).all():
                        msg = (
                            f'The known mean of "{name}" in the level '
                            f'"{self.names[index]}" must be finite and of size {size}.'
                        )
                        raise OutputError(msg)
                    means.setdefault(index, np.full(self.output_size, np.nan))
                    means[index][columns[name]] = values
        return means

    def describe(self) -> list[dict[str, Any]]:
        """Return what identified each level before it was run, as JSON."""
        return deepcopy(self._descriptions)

    def find_difference(self, stored: Sequence[Mapping[str, Any]]) -> str:
        """Return how the levels that a store describes differ, or nothing if they match."""
        differences = map(compare_levels, stored, self._descriptions)
        return next(filter(None, differences), "")


def _check_outputs(level: str, wanted: Iterable[str], outputs: Sequence[str]) -> None:
    for output in wanted:
        if output not in outputs:
            msg = (
                f'The level "{level}" has no output "{output}"; '
                f"its outputs are {quote(outputs)}."
            )
            raise OutputError(msg)


def _share(levels: list[Level], curves: Iterable[str]) -> list[str]:
    """Return the numeric outputs that all the levels have, or none if all are functions."""
    models: list[Any] = [
        level.model
        for level in levels
        if level.model is None or isinstance(level.model, BaseDiscipline)
    ]
    outputs = [
        list(curves) or ["y"] if m is None else list(m.io.output_grammar)
        for m in models
    ]
    if not outputs:
        return []
    gradients = {name for level in levels for name in level.gradient_names}
    shared = [name for name in outputs[-1] if all(name in names for names in outputs)]
    shared = [name for name in shared if name not in gradients]
    if len(outputs) < len(levels) and "y" in shared:
        # That is the only output of a function that does not name its own.
        return ["y"]
    model = models[-1]
    if isinstance(model, BaseDiscipline):
        is_numeric = model.io.output_grammar.data_converter.is_numeric
        shared = [
            name
            for name in shared
            if name in curves or (not is_residual(name) and is_numeric(name))
        ]
    if not shared:
        msg = f"The levels share no output; they have {'; '.join(map(quote, outputs))}."
        raise ValueError(msg)
    return shared
