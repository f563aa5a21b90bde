"""Which estimate a result gives: that of its sample, or that of its emulator."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._checks import read_checks
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._evidence import MAX_RUNS, Evidence
from gemseo_mlmc.emulator._indices import INDEX_NAMES, Indices
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import Wiring, fix_design
from gemseo_mlmc.estimation._catalog import convert_tails, create_statistic
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._kernels import Mean
from gemseo_mlmc.estimation._statistics import Linear, Outcome, Statistic
from gemseo_mlmc.estimation.intervals._bounds import Estimate, choose, join
from gemseo_mlmc.functionals._catalog import (
    LEAST_TAIL,
    STATISTICS,
    SYSTEM,
    Functional,
    create_functionals,
)
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._laws import restore_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.regressors._predictors import restore_surrogate
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED
from gemseo_mlmc.results._corrections import add_shift
from gemseo_mlmc.results._explicit_bounds import (
    allow_for_crashes,
    bound_crashes,
    bound_unseen_tail,
)
from gemseo_mlmc.results._indices import share_variance
from gemseo_mlmc.results._report import Report

_PEAKED = 1.5
"""The stretch of a sample's interval from which it has seen the edge of a peak."""

_MANY_EVENTS = 30
_FEW_EVENTS = 5
"""The runs in a tail from which a large sample answers alone; for a field, whose posterior is
slow, the second."""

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


def _is_atom(functional: Functional, values: Array, runs: Array) -> Array:
    """Tell where a quantile is a value that some runs take, and others do not."""
    matches = runs[:, list(functional.components)[: len(values)]] == values
    is_quantile = bool(getattr(functional, "probability", 0))
    return is_quantile & (matches.sum(0) > 1) & ~matches.all(0)


def weigh(sampled: Answer, emulated: Estimate, is_sound: Array) -> Answer:
    """Return the posterior's estimate where it is sound and the sharper, and the sample agrees.

    The sample is the judge, as it is unbiased whatever the model.
    """
    own = sampled.estimate
    lower, upper = own.compute_confidence_interval(0.99)
    is_better = is_sound & (lower <= emulated.value) & (emulated.value <= upper)
    is_better &= _get_widths(emulated) < _get_widths(own)
    if not is_better.any():
        return sampled
    return Answer(
        choose(is_better, emulated, own), sampled.warnings * (not is_better.all()), True
    )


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
        self._known: dict[Functional, Answer] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The free points are many, and can be drawn again.
        return {k: v for k, v in vars(self).items() if k not in ("reader", "indices")}

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of all the runs."""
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
        posterior = Posterior(
            Coordinates(self.space),
            self.evidence,
            order,
            report.output_sizes,
            surrogates,
            meshes=Meshes.restore(report.meshes),
        )
        if not report.section:
            return posterior
        uncertain = restore_space(report.input_sizes, report.section["laws"])
        assert uncertain is not None
        wiring, design = (
            Wiring(**report.section["wiring"]),
            np.array(report.section["design"]),
        )
        return fix_design(posterior, uncertain, wiring, design)

    @cached_property
    def reader(self) -> Reader:
        """What reads statistics off the posterior."""
        return Reader(self.posterior)

    @cached_property
    def indices(self) -> Indices:
        """What reads shares of the variance off the posterior."""
        return Indices(self.reader, len(self.report.input_sizes))

    @property
    def has_posterior(self) -> bool:
        """Whether the posterior is consulted for every statistic, beside any sample."""
        report = self.report
        return (
            report.may_emulate
            and self.space is not None
            and (report.cost or 0) <= MAX_RUNS
        )

    def adopt(self, reader: Reader) -> None:
        """Take the posterior that the algorithm has fitted to these same runs."""
        self.posterior = reader.posterior
        if not reader.is_quick:
            self.reader = reader

    def publish(self, outcome: Outcome) -> Estimate:
        """Return an estimate from the sample, with the bias of levels that have no end.

        If they are meshes of known sizes, the posterior gives that, as for any others.
        """
        has_bias = self.report.is_open_ended and not self.report.meshes
        return outcome.to_estimate(estimate_bias(outcome.error) if has_bias else None)

    def get(
        self,
        name: str,
        arguments: Mapping[str, Any],
        select: Select = keep_all,
        outputs: Collection[str] = (),
    ) -> dict[str, Answer]:
        """Return a statistic of some outputs, by default all, at selected components."""
        if name in INDEX_NAMES:
            found = share_variance(
                lambda: self.indices,
                self.report,
                self.evidence,
                name,
                arguments,
                select,
                outputs,
            )
            return {k: Answer(*pair, True) for k, pair in found.items()}
        if name not in STATISTICS:
            choices = *STATISTICS, *INDEX_NAMES
            raise ValueError(describe_unknown("statistic", name, choices))
        layout, answers = self.report.layout, {}
        statistic = create_statistic(name, arguments, layout)[0]
        for output, whole in create_functionals(name, arguments, layout).items():
            if outputs and output not in (*outputs, SYSTEM):
                continue
            functional = whole[select(np.arange(len(whole)))]
            if functional not in self._known:
                answer = self._estimate(functional, statistic)
                if isinstance(functional, Tail):
                    answer = self._review_tail(functional, answer)
                self._known[functional] = answer
            answers[output] = self._known[functional]
        return answers

    def _estimate(self, functional: Functional, statistic: Statistic) -> Answer:
        if self.estimator is None:
            return Answer(self.reader.read(functional), [], True)
        components = np.array(functional.components)
        outcome = statistic.estimate(self.estimator, components)
        answer = Answer(self.publish(outcome), list(outcome.warnings))
        if getattr(functional, "name", "") == "moment" and self.estimator.get_auxiliary:
            # A high power of a polynomial can be wild far from its training points.
            own = answer.estimate
            plain = self.publish(
                statistic.estimate(self.estimator.drop_surrogates(), components)
            )
            answer.estimate = choose(
                2 * plain.standard_error < own.standard_error, plain, own
            )
        if self._may_gain(functional, answer.estimate):
            is_sound = (
                self._check_posterior(components).reshape(len(functional), -1).min(1)
            )
            if is_sound.any():
                reference = len(self.report.level_names) - 1
                reader = self.reader
                reader = reader.at_level(reference) if self.is_shifted else reader
                emulated = reader.read(functional)
                # Only a value that runs have taken, as a quantile may, can have no error.
                is_sound &= (_get_widths(emulated) > 0) | _is_atom(
                    functional, emulated.value, self.posterior.reference
                )
                answer = weigh(answer, emulated, is_sound)
        return replace(answer, estimate=self.complete(functional, answer.estimate))

    @property
    def is_shifted(self) -> bool:
        """Whether the study has other errors than that of its runs."""
        return bool(self.report.meshes or (self.space and self.space.measured))

    def complete(self, functional: Functional, sampled: Estimate) -> Estimate:
        """Add to a statistic of the reference the errors of its mesh and of its inputs."""
        if not self.is_shifted:
            return sampled
        shift = self.reader.estimate_shift(lambda reader: reader.tabulate(functional))
        return add_shift(sampled, shift, functional.bounds, self.report.gives_limit)

    def _check_posterior(self, components: Array) -> Array:
        """Tell for which components the posterior may stand in for the sample.

        Neither may show a spike; and one more run of the reference, as far off as the worst
        held-out run, must not move the mean by half of the sample's standard error.
        """
        assert self.estimator is not None
        posterior = self.posterior
        error = Linear(Mean).estimate(self.estimator, components).error
        shifts = np.max(
            [
                np.abs(np.subtract(*posterior.hold_out(level))[:, components]).max(0)
                for level in {
                    k for chain in posterior.list_chains() for k in chain.path
                }
            ],
            axis=0,
        )
        return (
            ~posterior.find_spikes()[components]
            & (error.stretch < _PEAKED)
            & (shifts <= posterior.n_runs * error.variance**0.5 / 2)
        )

    def _may_gain(self, functional: Functional, sampled: Estimate) -> bool:
        """Tell whether the posterior is worth fitting, beside the sample."""
        report, n_runs = self.report, sum(len(x) for x, _ in self.evidence.own[-1])
        if self.space is None or report.is_open_ended or n_runs < 5:
            return False
        n_events, least = np.inf, 0.0
        if isinstance(functional, Tail):
            if functional.probability == LEAST_TAIL:
                # No emulator bounds an extreme.
                return False
            value = sampled.value
            n_events = n_runs * (
                functional.probability or np.minimum(value, 1 - value).min()
            )
            if functional.probability and n_events >= 1 and not report.may_emulate:
                return False
            # One pair of runs astride a threshold moves a probability by one over their
            # number, however small it is: that is no answer either.
            is_paired = sum(map(bool, report.n_evaluations)) > 1
            least = -1 if functional.probability else _FEW_PAIRS * is_paired
        if report.may_emulate:
            is_wide = len(functional) > MAX_UNREDUCED
            least = _FEW_EVENTS if is_wide else _MANY_EVENTS
            return bool(self.has_posterior or n_events < least)
        # A named algorithm stays as published wherever its runs give an answer.
        return bool(n_events <= least or not np.isfinite(_get_widths(sampled)).all())

    def _review_tail(self, tail: Tail, answer: Answer) -> Answer:
        """Put real samples first, bound what no run has seen, and allow for crashes."""
        report = self.report
        if report.checks:
            tuned = create_functionals(
                report.statistic, report.statistic_arguments, report.layout
            )
            listed = [
                one
                for whole in tuned.values()
                if isinstance(whole, Tail)
                for one in whole.split()
            ]
            parts = [
                one in listed and read_checks(one, listed.index(one), report.checks)
                for one in tail.split()
            ]
            if all(parts):
                sampled = join([part for part in parts if part])
                answer = Answer(self.complete(tail, sampled))
        estimate, texts = answer.estimate, list(answer.warnings)
        if self.estimator is None:
            estimate = bound_unseen_tail(
                tail, estimate, self.posterior.reference, texts
            )
        if n_failed := sum(map(len, self.evidence.failed[-1])):
            n_done = sum(len(x) for x, _ in self.evidence.own[-1])
            shares = (
                bound_crashes(self.reader)
                if self.estimator is None
                else (
                    n_failed / (n_failed + n_done),
                    betaincinv(n_failed + 1, n_done, 0.975),
                )
            )

            def read(other: Tail) -> Estimate:
                return self._estimate(other, convert_tails([other], 0)).estimate

            estimate = allow_for_crashes(tail, estimate, shares, read, texts)
        return Answer(estimate, texts, answer.is_emulated)

    def forecast(
        self,
        rmse: float,
        name: str,
        arguments: Mapping[str, Any],
        select: Select = keep_all,
        outputs: Collection[str] = (),
    ) -> float:
        """Return the total cost at which a statistic would have some standard error.

        It is infinite if the errors that no run lowers are above that already.
        """

        def get_excess(answer: Answer) -> float:
            runs, *others = answer.estimate.error_budget.values()
            room = rmse**2 - sum(error**2 for error in others)
            return float(np.max(runs**2 / room)) if np.all(room > 0) else np.inf

        report = self.report
        worst = max(self.get(name, arguments, select, outputs).values(), key=get_excess)
        if worst.is_emulated:
            # The level that has learnt least is soon the one that limits the error.
            chain = self.posterior.list_chains()[0]
            rate = min(chain.levels[level].rate for level in chain.path)
        else:
            rate = 1.5 if self.estimator and self.estimator.groups[0].n_nets else 1.0
        return float(
            (report.cost or report.n_evaluations[-1])
            * max(get_excess(worst), 1) ** (1 / rate)
        )
