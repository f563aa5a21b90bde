"""Which estimate a result gives: that of its sample, or that of its emulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import STATISTICS, create_statistic, locate
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._sobol import find_round_off
from gemseo_mlmc.estimation._statistics import Outcome
from gemseo_mlmc.estimation.intervals._bounds import (
    Estimate,
    allow_for,
    bound_unseen,
    choose,
    join,
)
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.results._crashes import (
    open_quantile,
    shift_levels,
    widen_probability,
    widen_quantile,
)
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.runs._store import to_json
from gemseo_mlmc.sampling._laws import restore_space
from gemseo_mlmc.sampling._space import InputSpace
from gemseo_mlmc.surrogates._checks import read_checks
from gemseo_mlmc.surrogates._emulator import Emulator, Evidence
from gemseo_mlmc.surrogates._indices import INDEX_NAMES, Indices
from gemseo_mlmc.surrogates._limit import Limit, list_limits
from gemseo_mlmc.surrogates._predictors import restore_surrogate
from gemseo_mlmc.surrogates._reading import Reader
from gemseo_mlmc.surrogates._sites import Coordinates
from gemseo_mlmc.surrogates._slice import Wiring, fix_design

_SMALL_COST = 500
"""Up to this cost an emulator can beat Auto's sample on any statistic."""

_PEAKED = 1.5
"""From this stretch of the sample's interval, a smooth emulator would miss a peak."""

_MANY_EVENTS = 30
_FEW_PAIRS = 2.5
Select = Callable[[Array], Array]


def keep_all(rows: Array) -> Array:
    """Select every component."""
    return rows


@dataclass
class Answer:
    """A statistic of one output."""

    estimate: Estimate
    warnings: list[str] = field(default_factory=list)

    is_emulated: bool = False
    """Whether a part of it is read off the emulator, and so may be biased."""


def _get_widths(estimate: Estimate) -> Array:
    lower, upper = estimate.compute_confidence_interval()
    return upper - lower


def _doubt_moment(answer: Answer, rival: Estimate) -> None:
    """Let the emulator widen a high moment: no sample can judge a tail that it missed."""
    own = answer.estimate
    lower, upper = own.compute_confidence_interval()
    if (is_at_odds := (rival.value < lower) | (upper < rival.value)).any():
        answer.estimate = choose(is_at_odds, allow_for(own, rival), own)


class Answers:
    """The statistics of some runs.

    Args:
        estimator: The unbiased estimator, if the runs are a sample.
        report: What is known of the study.
        evidence: The runs.
        space: The uncertain space, which an emulator needs.
    """

    def __init__(
        self,
        estimator: Estimator | None,
        report: Report,
        evidence: Evidence,
        space: InputSpace | None,
    ) -> None:
        self.estimator, self.report, self.evidence, self.space = (
            estimator,
            report,
            evidence,
            space,
        )
        self._known: dict[str, dict[str, Answer]] = {}

    @cached_property
    def emulator(self) -> Emulator:
        """The emulator of all the runs."""
        if self.space is None:
            msg = (
                "This needs the distribution of the inputs, which these runs came without. "
                "Give uncertain_space to estimate_from_data; for a store of release 0.2.0 "
                "or earlier, make the study's call again, which runs nothing."
            )
            raise ValueError(msg)
        report = self.report
        costs = report.level_costs if report.may_emulate else None
        order = (
            list_levels(np.array(costs)) if costs else range(len(report.level_names))
        )
        surrogates = list(map(restore_surrogate, report.surrogates))
        emulator = Emulator(Coordinates(self.space), self.evidence, order, surrogates)
        if not report.section:
            return emulator
        uncertain = restore_space(report.input_sizes, report.section["laws"])
        assert uncertain is not None
        wiring, design = (
            Wiring(**report.section["wiring"]),
            np.array(report.section["design"]),
        )
        return fix_design(emulator, uncertain, wiring, design)

    @cached_property
    def reader(self) -> Reader:
        """What reads statistics off the emulator."""
        return Reader(self.emulator, self.report.layout)

    @cached_property
    def indices(self) -> Indices:
        """What reads shares of the variance off the emulator."""
        return Indices(self.reader, len(self.report.input_sizes))

    def adopt(self, reader: Reader) -> None:
        """Take the emulator that the algorithm has fitted to these same runs."""
        self.emulator = reader.emulator
        if not reader.is_quick:
            self.reader = reader

    def publish(self, outcome: Outcome) -> Estimate:
        """Return an estimate from the sample, with the bias of an open-ended hierarchy."""
        return outcome.to_estimate(
            estimate_bias(outcome.error) if self.report.is_open_ended else None
        )

    def get(
        self, name: str, arguments: Mapping[str, Any], select: Select = keep_all
    ) -> dict[str, Answer]:
        """Return a statistic of each output, for the components that are selected."""
        if name in INDEX_NAMES:
            return self._share_variance(name, arguments, select)
        if name not in STATISTICS:
            choices = *STATISTICS, *INDEX_NAMES
            raise ValueError(describe_unknown("statistic", name, choices))
        is_kept = not arguments and select is keep_all
        if is_kept and name in self._known:
            return self._known[name]
        answers = self._estimate(name, arguments, select)
        if limits := list_limits(name, arguments, self.report.layout):
            self._review_tail(name, arguments, limits, select, answers)
        if is_kept:
            self._known[name] = answers
        return answers

    def _estimate(
        self, name: str, arguments: Mapping[str, Any], select: Select
    ) -> dict[str, Answer]:
        statistic, columns = create_statistic(name, arguments, self.report.layout)
        if self.estimator is None:
            estimates = self.reader.estimate(name, arguments, select)
            return {output: Answer(one, [], True) for output, one in estimates.items()}
        answers, has_peak = {}, {}
        is_high = name == "moment" and arguments["order"] > 2
        for output, rows in columns.items():
            outcome = statistic.estimate(
                self.estimator, rows if statistic.is_joint else select(rows)
            )
            answers[output] = Answer(self.publish(outcome), list(outcome.warnings))
            has_peak[output] = outcome.error.stretch > _PEAKED
            if is_high and self.estimator.get_auxiliary:
                # A high power of a polynomial can be wild far from its training points.
                own = answers[output].estimate
                plain = self.publish(
                    statistic.estimate(self.estimator.drop_surrogates(), select(rows))
                )
                answers[output].estimate = choose(
                    2 * plain.standard_error < own.standard_error, plain, own
                )
        if any(self._may_gain(name, arguments, answer) for answer in answers.values()):
            for output, rival in self.reader.estimate(name, arguments, select).items():
                own = answers[output].estimate
                lower, upper = own.compute_confidence_interval(0.99)
                # The sample is the judge: it is unbiased, whatever the model.
                is_better = (lower <= rival.value) & (rival.value <= upper)
                is_better &= (_get_widths(rival) > 0) & (
                    _get_widths(rival) < 0.8 * _get_widths(own)
                )
                is_better &= ~has_peak[output]
                if is_better.any():
                    warnings = [] if is_better.all() else answers[output].warnings
                    answers[output] = Answer(
                        choose(is_better, rival, own), warnings, True
                    )
                if is_high:
                    _doubt_moment(answers[output], rival)
        return answers

    def _review_tail(
        self,
        name: str,
        arguments: Mapping[str, Any],
        limits: Mapping[str, list[Limit]],
        select: Select,
        answers: dict[str, Answer],
    ) -> None:
        """Put real samples first, bound what no run has seen, and allow for crashes."""
        report, start = self.report, 0
        is_tuned = to_json([name, dict(arguments)]) == to_json(
            [report.statistic, report.statistic_arguments]
        )
        for output, listed in limits.items():
            answer, rows = answers[output], select(np.arange(len(listed)))
            checked = [
                read_checks(listed[i], start + i, report.checks if is_tuned else [])
                for i in rows
            ]
            if all(checked):
                answer = answers[output] = Answer(join([one for one in checked if one]))
            start += len(listed)
            is_blind = answer.estimate.value * (1 - answer.estimate.value) == 0
            if not listed[0].tail and self.estimator is None and is_blind.any():
                bound = bound_unseen(answer.estimate.value, self.emulator.n_runs)
                answer.estimate = choose(is_blind, bound, answer.estimate)
                answer.warnings.append(
                    "The runs all fell on one side of a threshold, and so does the emulator: "
                    f"the error is a bound from the {self.emulator.n_runs} runs of the reference."
                )
            if listed[0].tail and self.estimator is None:
                self._open_constant(answer, [listed[i] for i in rows])
            if any(map(len, self.evidence.failed[-1])):
                self._allow_for_crashes(answer, output, listed[0], select)

    def _open_constant(self, answer: Answer, limits: list[Limit]) -> None:
        """Leave unbounded the tail of an output that no run has seen vary."""
        runs = self.emulator.reference[:, [limit.components[0] for limit in limits]]
        is_blind = (np.ptp(runs, axis=0) == 0) & (answer.estimate.standard_error == 0)
        if is_blind.any() and len(runs) * limits[0].tail < 3:
            unbounded = open_quantile(answer.estimate, limits[0].signs[0] > 0)
            answer.estimate = choose(is_blind, unbounded, answer.estimate)
            answer.warnings.append(
                f"It took one value in all {len(runs)} runs of the reference, "
                "which are too few to bound this tail."
            )

    def _allow_for_crashes(
        self, answer: Answer, output: str, limit: Limit, select: Select
    ) -> None:
        n_failed = sum(map(len, self.evidence.failed[-1]))
        if self.estimator is None:
            crashes = self.reader.estimate_crashes()
            if crashes is None:
                return
            share, most = crashes.value[0], crashes.compute_confidence_interval()[1][0]
            most = min(max(most, share * (1 + 2 / n_failed)), 1.0)
        else:
            n_done = sum(len(x) for x, _ in self.evidence.own[-1])
            share, most = (
                n_failed / (n_failed + n_done),
                betaincinv(n_failed + 1, n_done, 0.975),
            )
        if not limit.tail:
            answer.estimate, text = widen_probability(answer.estimate, share, most)
        else:
            is_upper = bool(limit.signs[0] > 0)
            levels = shift_levels(1 - limit.tail if is_upper else limit.tail, most)
            is_open = np.array([levels[0] <= 0, levels[1] >= 1])
            is_open[int(is_upper)] |= limit.has_excess
            name, more = (
                ("superquantile", {"greater": is_upper})
                if limit.has_excess
                else ("quantile", {})
            )
            ends = [
                answer.estimate
                if is_free
                else self._estimate(name, {"prob": level, **more}, select)[
                    output
                ].estimate
                for level, is_free in zip(levels, is_open)
            ]
            answer.estimate, text = widen_quantile(
                answer.estimate, ends, is_open, share
            )
        answer.warnings.append(text)

    def forecast(
        self,
        rmse: float,
        name: str,
        arguments: Mapping[str, Any],
        select: Select = keep_all,
    ) -> float:
        """Return the total cost at which a statistic would have some standard error."""
        answers = self.get(name, arguments, select).values()
        worst = max(answers, key=lambda answer: answer.estimate.standard_error.max())
        report, error = self.report, worst.estimate.standard_error.max()
        cost = report.cost or report.n_evaluations[-1]
        if worst.is_emulated:
            sizes, variances, rates = np.transpose(
                list(self.emulator.get_outlook().values())
            )
            rate = np.average(rates, weights=variances / sizes + 1e-300)
        else:
            rate = 1.5 if self.estimator and self.estimator.groups[0].n_nets else 1.0
        more = cost * (max(error / rmse, 1) ** (2 / rate) - 1)
        return float((report.cost or report.n_evaluations[-1]) + more)

    def _may_gain(
        self, name: str, arguments: Mapping[str, Any], answer: Answer
    ) -> bool:
        """Tell whether the emulator is worth asking, beside the sample."""
        report = self.report
        n_runs = sum(len(x) for x, _ in self.evidence.own[-1])
        if self.space is None or report.is_open_ended or n_runs < 5:
            return False
        limits = [
            one[0] for one in list_limits(name, arguments, report.layout).values()
        ]
        value = answer.estimate.value
        if any(arguments.get("prob") == end for end in (0, 1)):
            # No emulator bounds an extreme.
            return False
        if not report.may_emulate:
            # A named algorithm stays as published wherever its runs give an answer.
            if limits and n_runs * limits[0].tail >= 1:
                return False
            # One pair of runs astride a threshold moves a probability by one over their
            # number, however small it is: that is no answer either.
            n_events = n_runs * np.minimum(value, 1 - value).min()
            is_paired = sum(map(bool, report.n_evaluations)) > 1
            is_blind = (
                bool(limits)
                and not limits[0].tail
                and n_events <= _FEW_PAIRS * is_paired
            )
            return is_blind or not np.isfinite(_get_widths(answer.estimate)).all()
        if (report.cost or 0) <= _SMALL_COST or name == "moment":
            return True
        if not limits:
            return False
        tail = limits[0].tail or np.minimum(value, 1 - value).min()
        return bool(n_runs * tail < _MANY_EVENTS)

    def _share_variance(
        self, name: str, arguments: Mapping[str, Any], select: Select
    ) -> dict[str, Answer]:
        groups = {
            k: tuple(v.tolist()) for k, v in locate(self.report.input_sizes).items()
        }
        if set(arguments) != {"other"}:
            msg = f'The statistic "{name}" takes one argument, other, the name of an input.'
            raise ValueError(msg)
        if (other := arguments["other"]) not in groups:
            raise ValueError(describe_unknown("input", other, groups))
        emulator, answers = self.emulator, {}
        if name != "shapley_effect" and emulator.coordinates.space.copula is not None:
            msg = (
                "Sobol' indices need independent inputs, and this space has a copula: "
                'ask for "shapley_effect", which holds for dependent ones.'
            )
            raise ValueError(msg)
        for output, rows in locate(self.report.output_sizes).items():
            if name == "shapley_effect":
                index = list(groups).index(other)
                estimate = self.indices.estimate_shapley(
                    list(groups.values()), index, select(rows)
                )
            else:
                estimate = self.indices.estimate(
                    name.split("_")[0], groups[other], select(rows)
                )
            warnings = []
            if find_round_off(emulator.reference[:, rows]).all():
                warnings.append(
                    "It is constant up to round-off in the runs of the reference: "
                    "its indices mean nothing."
                )
            if any(map(len, self.evidence.failed[-1])):
                warnings.append(
                    "Its indices take the emulator's word for the points where runs fail."
                )
            answers[output] = Answer(estimate, warnings, True)
        return answers
