"""The goal of an optimisation with many design variables and a Jacobian.

A search makes one run a step, each at other uncertain values, and moves to the optimum of a
secant model within move limits. Then *checks* alternate with corrections. A check is a small
study at one design, whose posterior alone gives the figures and the verdicts there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._goal import Candidate, DesignGoal
from gemseo_mlmc.design._search import Formulation
from gemseo_mlmc.design._secants import SecantModel
from gemseo_mlmc.design._subproblem import Subproblem
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._posterior import fit_posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS
from gemseo_mlmc.functionals._jacobians import Differentiated
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.planning._allocation import SLACK, list_levels
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import request_points
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal

_MEMORY = 20
"""The number of runs in the secant model."""

_LIMITS = 0.002, 0.12, 0.3
"""The least, the first and the largest move limit, over the range of a design variable."""

_SETTLED = 1e-3
"""A search ends once three steps in a row move no variable by more than this."""

_CHECK_SHARE = 0.09
"""The part of the budget that a check takes; the search leaves enough for three."""

_CHECK_SIZES = 4, 24

_CHEAP_SHARE = 0.15
_MAX_CHEAP_STEPS = 25
"""The most of the budget and of the steps that the search takes on a cheaper level."""

_RESERVE = 1.5, 0.01
"""The safety margin on a constraint, in half-widths of its interval plus in deviations."""


class DescentGoal(DesignGoal):
    """A search by gradients, on a cheaper level and then on the reference, with checks."""

    def __init__(
        self, context: Context, surrogates: Sequence[Any], formulation: Formulation
    ) -> None:
        super().__init__(context, surrogates, formulation)
        self._is_priced = ~np.isnan(context.hierarchy.jacobian_ratios)
        self._prices = context.costs * (
            1 + np.nan_to_num(context.hierarchy.jacobian_ratios)
        )
        self._reference = len(context.hierarchy) - 1
        self._checked_levels = (
            list(context.meshes.sizes) if context.meshes else [self._reference]
        )
        self._local = Coordinates(formulation.uncertain)
        self._candidates: dict[int, Candidate] = {}

    def _list_notes(self, kind: str) -> list[Mapping[str, Any]]:
        return [
            b.note for b in self.context.table.batches if b.note.get("kind") == kind
        ]

    def has_runs(self) -> bool:
        return self.context.count_runs() >= MIN_GRADIENTS

    def needs_pilot(self, counts: Mapping[int, int]) -> bool:
        return False

    def estimate(self) -> None:  # type: ignore[override]
        return None

    def _draw_values(self, name: str, start: int, count: int) -> Array:
        """Return uncertain values; those of a search reach further, towards the limit states."""
        space = self._formulation.uncertain
        size = 2 ** (start + count).bit_length()
        unit = draw_net(
            size, space.dimension, create_generator(f"{self.context.seed}/{name}")
        )
        factor = 1 + (name == "search") / space.dimension**0.5
        return space.from_unit(ndtr(factor * ndtri(unit[start : start + count]))).values

    @property
    def _check_size(self) -> int:
        price = self._prices[self._checked_levels].sum()
        budget = self.context.stop.budget or 0
        return int(np.clip(round(_CHECK_SHARE * budget / price), *_CHECK_SIZES))

    def _propose(
        self, levels: Sequence[int], values: Array, note: dict[str, Any]
    ) -> Proposal:
        points = self._formulation.wiring(note["design"], values)
        tag = len(self.context.table.batches)
        return Proposal(
            request_points(dict.fromkeys(levels, points), tag, self._is_priced), note
        )

    def _check(self, design: Array, size: int) -> Proposal:
        """Return a check. All have the same uncertain values, so their errors are alike."""
        note = {"kind": "check", "design": design, "size": size}
        return self._propose(
            self._checked_levels, self._draw_values("check", 0, size), note
        )

    def _build_subproblem(self, level: int, design: Array) -> Subproblem | None:
        """Return the problem on the last runs of a level, if some have a Jacobian."""
        formulation = self._formulation
        blocks = self.context.table.get_jacobians(level)
        if not blocks:
            return None
        runs = Differentiated(*map(np.concatenate, zip(*blocks)))
        rows = np.flatnonzero(np.isfinite(runs.jacobians).all((1, 2)))[-_MEMORY:]
        if not len(rows):
            return None
        marginals = self.context.space.marginals
        levels = np.array([1e-9, 0.16, 0.84])
        least, low, high = np.transpose(
            [one.compute_quantiles(levels) for one in marginals]
        )
        counts = len(design), len(marginals) - len(design)
        lengths = np.maximum(high - low, 1e-300) * np.repeat(
            [1, 2.5] * np.sqrt(counts), counts
        )
        model = SecantModel(
            Differentiated(*(one[rows] for one in runs)), lengths, least > 0
        )
        measures = [measure.restate(self._layout) for measure in self._list_measures()]
        return Subproblem(formulation, measures, model, self._layout, design)

    def _choose_level(self, steps: Sequence[Mapping[str, Any]]) -> int | None:
        """Return the level of the next step, or nothing if the search is over."""
        context = self.context
        check = self._check_size * self._prices[self._checked_levels].sum()
        cheap = [k for k in list_levels(context.costs)[:-1] if self._is_priced[k]][:1]
        for level in (*cheap, self._reference):
            own = [note for note in steps if note["level"] == level]
            is_settled = (
                len(own) > 5 and max(note["move"] for note in own[-3:]) < _SETTLED
            )
            price = self._prices[level] * context.n_workers
            room = context.limit - 3 * check
            if level != self._reference:
                allowance = _CHEAP_SHARE * (context.stop.budget or 0)
                room = min(
                    room, min(allowance, _MAX_CHEAP_STEPS * price) - len(own) * price
                )
            if not is_settled and price <= room + SLACK:
                return level
        return None

    def _step(self, level: int, steps: Sequence[Mapping[str, Any]]) -> Proposal:
        """Move to the optimum of the model; a variable that turns back gets a shorter limit."""
        designs = [
            self._formulation.start,
            *(np.array(note["design"]) for note in steps),
        ]
        last = designs[-1]
        limits = (
            np.array(steps[-1]["limits"]) if steps else np.full(len(last), _LIMITS[1])
        )
        note: dict[str, Any] = {"kind": "step", "level": level, "move": 1.0}
        design = last
        if steps and steps[-1]["level"] != level:
            limits = np.maximum(limits, _LIMITS[1] / 2)
        elif problem := self._build_subproblem(level, last):
            design = problem.solve(self._get_box(last, limits))
            turns = (design - last) * (last - designs[max(len(designs) - 2, 0)])
            limits = (limits * np.where(turns < 0, 0.6, 1.15)).clip(
                _LIMITS[0], _LIMITS[2]
            )
            note["move"] = self._measure_move(design, last)
            note["values"] = problem.linearize(design)[0]
        count = self.context.n_workers
        values = self._draw_values("search", len(steps) * count, count)
        return self._propose(
            [level], values, note | {"design": design, "limits": limits}
        )

    def _judge_check(self, number: int) -> Candidate:
        """Return what the runs of one check tell of its design."""
        if number not in self._candidates:
            note = self._list_notes("check")[number]
            values = self._draw_values("check", 0, note["size"]).tolist()
            section = replace(
                self._describe_section(np.array(note["design"])), values=values
            )
            evidence = section.localize(self.context.get_evidence())
            if evidence.count_runs() < MIN_GRADIENTS:
                msg = "The reference fails at the design that was checked. Narrow the bounds."
                raise ModelFailureError(msg)
            posterior = fit_posterior(self._local, evidence, self.context.meshes).tested
            self._candidates[number] = self._judge(Reader(posterior), section)
        return self._candidates[number]

    def _correct(self, checked: Candidate, limits: Array) -> Array:
        """Return the optimum of the model, once it is shifted to the figures of a check."""
        design = np.array(checked.section.design)
        problem = self._build_subproblem(self._reference, design)
        if problem is None:
            return design
        rough = problem.linearize(design)[0]
        deviations = checked.reader.posterior.reference.outputs.std(0)
        for row, measure in enumerate(self._list_measures()):
            measure = measure.restate(self._layout)
            functional = measure.get_functional(self._layout)
            estimate = checked.reader.read(functional)
            problem.offsets[row] = estimate.value[0] - rough[row]
            if row and not measure.is_equality:
                end = estimate.compute_confidence_interval()[int(measure.sign > 0)]
                sizes = (
                    abs(end - estimate.value)[0],
                    deviations[functional.components[0]],
                )
                margin = np.dot(_RESERVE, sizes) + 1e-5 * abs(estimate.value[0])
                problem.offsets[row] += measure.sign * margin
        return problem.solve(self._get_box(design, limits))

    def scout(self) -> Proposal | None:
        """Return the next runs; this goal has no rounds that an acquisition would pick."""
        context = self.context
        steps, checks = self._list_notes("step"), self._list_notes("check")
        if not checks:
            proposal = self._check(self._formulation.start, _CHECK_SIZES[0])
            context.check_affordable(
                proposal.requests, "the runs at the first design", ""
            )
            return proposal
        if len(checks) == 1 and (level := self._choose_level(steps)) is not None:
            return self._step(level, steps)
        price = self._prices[self._checked_levels].sum()
        if not steps or context.limit + SLACK < self._check_size * price:
            return None
        if len(checks) == 1:
            return self._check(np.array(steps[-1]["design"]), self._check_size)
        checked = self._judge_check(len(checks) - 1)
        if len(checks) > 2 and checked.is_feasible:
            return None
        limits = np.maximum(steps[-1]["limits"], 10 * _LIMITS[0])
        return self._check(self._correct(checked, limits), self._check_size)

    def aim(self, allowance: float) -> None:
        return None

    def conclude(self) -> Conclusion:
        context = self.context
        count = len(self._list_notes("check"))
        count -= (
            bool(context.table.list_asked()) and context.table.note["kind"] == "check"
        )
        candidates = [self._judge_check(k) for k in range(count)[1:] or [0]]
        best = min(reversed(candidates), key=lambda one: one.rank)
        steps = [note for note in self._list_notes("step") if "values" in note]
        is_better = (
            bool(steps) and best.rank[1] < best.rows[0].sign * steps[0]["values"][0]
        )
        if not (best.is_feasible and is_better):
            best = min(best, self._judge_check(0), key=lambda one: one.rank)
        measures = [measure.restate(self._layout) for measure in self._list_measures()]
        last = [
            best.reader.read(m.get_functional(self._layout)).value[0] for m in measures
        ]
        values = np.array([*(note["values"] for note in steps), last])
        limits, signs = np.transpose([[m.limit or 0.0, m.sign] for m in measures])
        values[:, 1:] = (signs * (values - limits))[:, 1:]
        designs = np.array([*(note["design"] for note in steps), best.section.design])
        history = [
            designs.tolist(),
            self._formulation.append_constraints(values, designs).tolist(),
        ]
        method = "gradients within move limits, and a small study at the last designs"
        return replace(self._publish(best, method, history), covers_inputs=True)
