"""Which estimate a result gives: that of its sample, or that of its emulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import create_statistic, locate
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._sobol import find_round_off
from gemseo_mlmc.estimation._statistics import Outcome
from gemseo_mlmc.estimation.intervals._bounds import Estimate, choose
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.sampling._space import InputSpace
from gemseo_mlmc.surrogates._emulator import Emulator, Evidence
from gemseo_mlmc.surrogates._indices import INDEX_NAMES, Indices
from gemseo_mlmc.surrogates._limit import list_limits
from gemseo_mlmc.surrogates._predictors import restore_surrogate
from gemseo_mlmc.surrogates._reading import Reader
from gemseo_mlmc.surrogates._sites import Coordinates

_SMALL_COST = 500
"""Up to this cost an emulator can beat Auto's sample on any statistic."""

_MANY_EVENTS = 30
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
        return Emulator(Coordinates(self.space), self.evidence, order, surrogates)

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
        is_kept = not arguments and select is keep_all
        if is_kept and name in self._known:
            return self._known[name]
        answers = self._estimate(name, arguments, select)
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
        answers = {}
        for output, rows in columns.items():
            outcome = statistic.estimate(
                self.estimator, rows if statistic.is_joint else select(rows)
            )
            answers[output] = Answer(self.publish(outcome), list(outcome.warnings))
        if any(self._may_gain(name, arguments, answer) for answer in answers.values()):
            for output, rival in self.reader.estimate(name, arguments, select).items():
                own = answers[output].estimate
                lower, upper = own.compute_confidence_interval(0.99)
                # The sample is the judge: it is unbiased, whatever the model.
                is_better = (lower <= rival.value) & (rival.value <= upper)
                is_better &= (_get_widths(rival) > 0) & (
                    _get_widths(rival) < 0.8 * _get_widths(own)
                )
                if is_better.any():
                    warnings = [] if is_better.all() else answers[output].warnings
                    answers[output] = Answer(
                        choose(is_better, rival, own), warnings, True
                    )
        return answers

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
        if not report.may_emulate:
            # A named algorithm stays as published wherever its runs give an answer.
            is_blind = (
                bool(limits) and not limits[0].tail and not (value * (1 - value)).all()
            )
            return is_blind or not np.isfinite(_get_widths(answer.estimate)).all()
        if (report.cost or 0) <= _SMALL_COST or name == "moment":
            return True
        tail = limits and (limits[0].tail or np.minimum(value, 1 - value).min())
        return bool(limits) and bool(n_runs * tail < _MANY_EVENTS)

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
                    "It is constant up to round-off in the runs of the reference: its indices mean nothing."
                )
            if any(map(len, self.evidence.failed[-1])):
                warnings.append(
                    "Its indices take the emulator's word for the points where runs fail."
                )
            answers[output] = Answer(estimate, warnings, True)
        return answers
