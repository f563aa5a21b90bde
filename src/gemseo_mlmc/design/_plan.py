"""The points and weights of a study, used again at other designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._gemseo._disciplines import has_jacobian
from gemseo_mlmc._messages import warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.design._drift import Drift, Outputs
from gemseo_mlmc.design._extrapolation import Extrapolation
from gemseo_mlmc.design._smoothing import FrozenWeights, SmoothStatistic
from gemseo_mlmc.estimation._chain import ChainRule
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, divide, level_key
from gemseo_mlmc.estimation._integrands import CentredPower, Identity
from gemseo_mlmc.estimation._linearization import Linearization
from gemseo_mlmc.estimation._statistics import take_root
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.execution.command._tables import find_rounding
from gemseo_mlmc.functionals._catalog import Functional, create_functionals
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.runs._table import JACOBIAN_SUFFIX, Runs, RunTable, SeriesKey
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.study._driver import run_study

STATISTIC_NAMES = ("mean", "variance", "standard_deviation", "margin")

Design = Mapping[str, Array]
Added = Mapping[str, SmoothStatistic]
"""The statistics that the user has added, by the name of their output."""


class FrozenPlan:
    """A study at one design, whose points and weights then serve the others.

    The training runs are made again at each design too, so that the surrogates follow it.

    Args:
        algorithm: The algorithm.
        template: A context with the space, the levels and the settings.
        design: The design.
        std_factor: The factor of the margin.
        evaluator: The workers.
    """

    def __init__(
        self,
        algorithm: BaseMultilevelAlgorithm,
        template: Context,
        design: Design,
        std_factor: float,
        evaluator: Evaluator,
    ) -> None:
        hierarchy = template.hierarchy
        if any(level.known_mean for level in hierarchy.levels):
            msg = "A known_mean holds for one design only: remove it from the levels."
            raise ValueError(msg)
        # The evaluator keeps the runs: a study's own store would hold one design.
        settings = template.settings.model_copy(update={"store": None})
        context = Context(template.space, hierarchy, settings)
        context.needs_sample = True
        context.gives_limit = template.gives_limit
        sampler = algorithm._create_sampler(context)
        self.statistics = run_study(algorithm.ALGO_NAME, sampler, design, evaluator)
        self.design = design
        self.cost = self.statistics.cost
        self._hierarchy = hierarchy
        self._costs = context.costs
        self._std_factor = std_factor
        self._estimator = estimator = self.statistics._estimator
        self._layout = context.layout
        self._weights = FrozenWeights(estimator)
        self._rows: dict[tuple[str, int], Array] = {}
        for group in sorted(estimator.groups, key=lambda group: group.size):
            self._rows.update({(group.stream, k): group.indices for k in group.levels})
        self._streams = context.streams
        origin = ""
        if not isinstance(estimator.rule, ChainRule):
            for key, size in context.sizes.items():
                rows = np.flatnonzero(context.table[key].get_successes(size))
                if key.kind == "design" and len(rows) > 1:
                    origin = key.origin
                    self._rows[key] = rows
        elif estimator.get_auxiliary is not None:
            origin = estimator.groups[0].stream
        outputs = self._read(context.table, list(self._rows))
        self._last = design, outputs
        self._drift = Drift(context, estimator, origin, outputs) if origin else None
        self._has_meshes = bool(context.meshes)
        self._extrapolation = None
        if self.statistics._answers.is_shifted:
            self._extrapolation = Extrapolation(context, estimator.groups, outputs)

    def _read(
        self, table: RunTable, keys: Sequence[tuple[str, int]], suffix: str = ""
    ) -> Outputs:
        outputs = {}
        for stream, level in keys:
            series = table[stream + suffix, level]
            stop = self._rows[stream, level][-1] + 1
            successes = series.get_successes(stop)
            if successes.sum() < 2:
                msg = f'Nearly every run of "{self._hierarchy.names[level]}" fails at this design.'
                raise ModelFailureError(msg)
            if np.isnan(series.outputs[:stop][successes]).any():
                msg = (
                    f'A curve of "{self._hierarchy.names[level]}" ends early, so its '
                    "statistics would jump from a design to the next: shorten its axis."
                )
                raise ValueError(msg)
            outputs[stream, level] = np.where(
                successes[:, None], series.outputs[:stop], np.nan
            )
        return outputs

    def _run(
        self,
        design: Design,
        keys: Sequence[tuple[str, int]],
        evaluator: Evaluator,
        differentiated: Sequence[str] = (),
    ) -> Outputs:
        table = RunTable()
        work = []
        suffix = JACOBIAN_SUFFIX if differentiated else ""
        for stream, level in keys:
            rows = self._rows[stream, level]
            inputs = self._streams[stream].get_rows(rows[-1] + 1).values[rows]
            work.append(Runs.ask(SeriesKey(stream + suffix, level), rows, inputs))
        try:
            evaluator.start(
                work, table.add, self._costs, np.inf, design, differentiated
            )
            evaluator.wait()
        finally:
            for key, series in table.series.items():
                n_runs = series.attempts.sum() * self._hierarchy.weigh(key)
                self.cost += float(n_runs * self._costs[key.level])
        if any(series.failures for series in table.series.values()):
            warn(
                "Some runs failed at this design and their points were skipped: the "
                "statistics hold only where the models succeed, and may not be smooth."
            )
        return self._read(table, keys, suffix)

    def _get_outputs(self, design: Design, evaluator: Evaluator) -> Outputs:
        if any((design[name] != value).any() for name, value in self._last[0].items()):
            self._last = design, self._run(design, list(self._rows), evaluator)
        return self._last[1]

    def _build(self, outputs: Outputs, is_limit: bool = True) -> Estimator:
        """Return the estimator with the frozen weights; ``is_limit`` extrapolates meshes."""
        groups = []
        for group in self._estimator.groups:
            columns = dict(group.columns)
            for level in group.levels:
                columns[level_key(level)] = Column(
                    outputs[group.stream, level][group.indices]
                )
            group = replace(group, columns=columns)
            if is_limit and self._extrapolation:
                group = self._extrapolation.extrapolate(group)
            keys = map(level_key, group.levels)
            valid: dict[Any, Any] = {
                key: np.isfinite(group.columns[key].scores).all(1) for key in keys
            }
            if np.all(list(valid.values()), axis=0).sum() < 2:
                msg = "Fewer than two points of a group succeed at this design."
                raise ModelFailureError(msg)
            groups.append(group.keep(valid))
        estimator = replace(self._estimator, groups=groups, rule=self._weights)
        return self._drift.move(estimator, outputs) if self._drift else estimator

    def _tabulate(self, estimator: Estimator) -> dict[str, Array]:
        components = np.arange(self._hierarchy.output_size)
        mean = estimator.apply(Identity(components))
        variance = estimator.apply(CentredPower(components))
        root = take_root(variance)[0]
        ones = np.ones_like(mean.value)
        margin = Linearization.combine(
            mean.value + self._std_factor * root.value,
            [(ones, mean), (self._std_factor * ones, root)],
        )
        table = {}
        for name, estimate in zip(STATISTIC_NAMES, (mean, variance, root, margin)):
            table[name] = estimate.value
            table[f"{name}_standard_error"] = np.sqrt(estimate.assess().variance)
        return table

    def _name(self, table: Mapping[str, Array]) -> dict[str, Array]:
        """Split arrays, whose first axis is the output component, by output."""
        return {
            f"{output}_{key}": values[rows]
            for key, values in table.items()
            for output, rows in locate(self._layout.outputs).items()
        }

    def evaluate(
        self, design: Design, added: Added, evaluator: Evaluator
    ) -> dict[str, Array]:
        """Return the statistics and their errors at a design."""
        outputs = self._get_outputs(design, evaluator)
        estimator = self._build(outputs)
        values = self._tabulate_outputs(estimator, added)
        table = dict(values)
        variances = [f"{output}_variance" for output in self._layout.outputs]
        if any((table[name] < 0).any() for name in variances):
            warn(
                "The estimate of a variance came out negative and was set to zero: "
                "raise the budget."
            )
            table.update({name: table[name].clip(0) for name in variances})
        for name, smooth in added.items():
            # The plain estimate has the safeguards of a study. The distance from it
            # covers the bias of the smoothing, and weights that suit another design.
            statistic, components = smooth.create(self._layout)
            plain = statistic.estimate(
                replace(estimator, rule=self._estimator.rule), components
            )
            squares = plain.error.variance + (table[name] - plain.value) ** 2
            table[f"{name}_standard_error"] = np.sqrt(squares)
            for message in plain.warnings:
                warn(f"{name}: {message}")
        if self._extrapolation:
            # The errors of the mesh and of the measured inputs are added to the sample's.
            finest = values
            if self._has_meshes:
                finest = self._tabulate_outputs(self._build(outputs, False), added)
            for name, functional in self._list_functionals(added).items():
                key = f"{name}_standard_error"
                shift = table[name] - finest[name]
                extra = self._extrapolation.compute_variance(outputs, functional, shift)
                table[key] = np.sqrt(table[key] ** 2 + extra)
        return table

    def _tabulate_outputs(self, estimator: Estimator, added: Added) -> dict[str, Array]:
        """Return the built-in and the added statistics, by the name of their output."""
        table = self._name(self._tabulate(estimator))
        for name, smooth in added.items():
            table[name] = smooth.evaluate(self._layout, estimator, self._weights)
        return table

    def _list_functionals(self, added: Added) -> dict[str, Functional]:
        functionals: dict[str, Functional] = {}
        for name in STATISTIC_NAMES:
            arguments = {"std_factor": self._std_factor} if name == "margin" else {}
            found = create_functionals(name, arguments, self._layout)
            functionals.update({f"{k}_{name}": one for k, one in found.items()})
        for name, smooth in added.items():
            functionals[name] = smooth.create_functional(self._layout)
        return functionals

    def _differentiate_runs(
        self, design: Design, names: Sequence[str], evaluator: Evaluator
    ) -> Outputs:
        """Return the Jacobian of each run, shaped ``(n, output size, design size)``."""
        outputs = self._get_outputs(design, evaluator)
        size = self._hierarchy.output_size
        exact = [
            key for key in outputs if has_jacobian(self._hierarchy.levels[key[1]].model)
        ]
        jacobians = {
            key: values[:, size:].reshape(len(values), size, -1)
            for key, values in self._run(design, exact, evaluator, names).items()
        }
        others = [key for key in outputs if key not in exact]
        if others:
            columns = locate({name: len(design[name]) for name in names})
            start = np.concatenate([design[name] for name in names])
            # The step is then relative to each variable, whatever its unit.
            scales = np.where(start != 0, np.abs(start), 1.0)

            def run(shift: Array) -> Array:
                moved = {k: (start + scales * shift)[c] for k, c in columns.items()}
                runs = (
                    self._run({**design, **moved}, others, evaluator)
                    if shift.any()
                    else outputs
                )
                return np.vstack([runs[key] for key in others]).ravel()

            rounding = max(find_rounding(outputs[key]) for key in others)
            # The step balances the rounding of the outputs against the truncation. With few
            # digits, only a central difference has room for both.
            is_central = rounding > 1e-11
            step = rounding ** (1 / 3) if is_central else 1e-7
            slopes = [
                (run(shift) - run(-shift if is_central else 0 * shift)) / step
                for shift in step * np.eye(len(start))
            ]
            matrix = np.column_stack(slopes) / (2 * scales if is_central else scales)
            ends = np.cumsum([len(outputs[key]) for key in others])
            blocks = np.split(matrix.reshape(ends[-1], size, -1), ends[:-1])
            jacobians.update(zip(others, blocks))
        return jacobians

    def differentiate(
        self, design: Design, names: Sequence[str], added: Added, evaluator: Evaluator
    ) -> dict[str, Array]:
        """Return the derivatives of :meth:`evaluate`, as ``(value, design component)``."""
        outputs = self._get_outputs(design, evaluator)
        jacobians = self._differentiate_runs(design, names, evaluator)
        base = self._tabulate(self._build(outputs))
        slopes = [
            self._follow(
                outputs, {k: j[..., i] for k, j in jacobians.items()}, base, added
            )
            for i in range(sum(len(design[name]) for name in names))
        ]
        return {k: np.column_stack([slope[k] for slope in slopes]) for k in slopes[0]}

    def _follow(
        self, outputs: Outputs, speeds: Outputs, base: dict[str, Array], added: Added
    ) -> dict[str, Array]:
        """Return the directional derivative of each statistic; ``speeds`` are those of the runs.

        It is a central difference of the estimator, which runs no model. That is exact for
        the mean and the variance, which are at most quadratic in the runs.
        """

        def straddle(step: Array) -> list[Estimator]:
            return [
                self._build(
                    {k: y + sign * step * speeds[k] for k, y in outputs.items()}
                )
                for sign in (1, -1)
            ]

        spread = np.max([np.nanstd(y, axis=0) for y in outputs.values()], axis=0)
        spread = np.maximum(spread, 1e-3 * np.abs(base["mean"]))
        speed = np.max([np.nanmax(np.abs(j), axis=0) for j in speeds.values()], axis=0)
        steps = divide(1e-4 * np.where(spread > 0, spread, 1.0), speed)
        pair = straddle(steps)
        ahead, behind = map(self._tabulate, pair)
        slope = {name: divide(ahead[name] - behind[name], 2 * steps) for name in base}
        slope["variance"] *= base["variance"] > 0
        slope["standard_deviation"] = divide(
            slope["variance"], 2 * base["standard_deviation"]
        )
        slope["margin"] = slope["mean"] + self._std_factor * slope["standard_deviation"]
        # An error that is read off a posterior is not smooth.
        if self._extrapolation:
            for name in STATISTIC_NAMES:
                slope[f"{name}_standard_error"] = np.zeros_like(steps)
        slope = self._name(slope)
        for name, smooth in added.items():
            own = pair
            step = steps[smooth.create(self._layout)[1]]
            if len(coupled := smooth.list_coupled(self._layout)):
                step = np.array(min(filter(None, steps[coupled]), default=0.0))
                own = straddle(step)
            high = smooth.evaluate(self._layout, own[0], self._weights)
            low = smooth.evaluate(self._layout, own[1], self._weights)
            slope[name] = divide(high - low, 2 * step)
            slope[f"{name}_standard_error"] = np.zeros_like(high)
        return slope
