"""The arbiter between the sources of a result: which of them answers each question."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._checks import read_checks
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._evidence import MAX_RUNS, Evidence
from gemseo_mlmc.emulator._growth import Growth, find_growth
from gemseo_mlmc.emulator._indices import INDEX_NAMES, Indices
from gemseo_mlmc.emulator._posterior import Posterior, fit_posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import fix_design
from gemseo_mlmc.emulator._stacking import create_fitter
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import surrogate_key
from gemseo_mlmc.estimation.intervals._bounds import Estimate, choose
from gemseo_mlmc.estimation.intervals._failures import Failures
from gemseo_mlmc.functionals._catalog import (
    LEAST_TAIL,
    STATISTICS,
    SYSTEM,
    Functional,
    create_functionals,
    list_tuned_tails,
)
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._heavy_tails import find_heavy_tails
from gemseo_mlmc.inputs._laws import restore_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.regressors._predictors import restore_surrogate
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED
from gemseo_mlmc.results._allowances import (
    Answer,
    add_shift,
    allow_for_crashes,
    allow_for_divergence,
    allow_for_heavy_shares,
    allow_for_heavy_tails,
)
from gemseo_mlmc.results._indices import Share
from gemseo_mlmc.results._record import StudyRecord
from gemseo_mlmc.results._sources import EmulatorSource, Index, SampleSource, Source

_MANY_EVENTS = 30
"""The number of runs in a tail from which a sample too large to emulate answers alone."""

_FEW_EVENTS = 5
"""The same for a field, whose posterior is slow."""

_N_FREE = 256
"""The number of points at which a surrogate is run, to serve as a level."""

_DRAWN_POINTS = 2**13
"""The most integration points for a distribution function; a plot needs no more."""

_FEW_PAIRS = 2.5
"""A multilevel probability that rests on fewer events is no answer.

One pair of runs astride a threshold moves it by one over their number, however small it is.
"""

_SIGNALS = {"variance": 2, "standard_deviation": 1}
"""The statistics that can leave the simulator's noise out, and the power of the unit in each."""

Select = Callable[[Array], Array]
"""Picks some of an output's components."""


def keep_all(rows: Array) -> Array:
    """Select every component."""
    return rows


def _get_widths(estimate: Estimate) -> Array:
    lower, upper = estimate.compute_confidence_interval()
    return upper - lower


def _is_atom(functional: Functional, values: Array, runs: Array) -> Array:
    """Tell where a quantile is a value that some runs take, and others do not."""
    matches = runs[:, list(functional.components)[: len(values)]] == values
    is_quantile = isinstance(functional, Tail) and functional.probability > 0
    return is_quantile & (matches.sum(0) > 1) & ~matches.all(0)


class Answers:
    """The statistics of some runs.

    Args:
        estimator: The unbiased estimator, if the runs are a sample.
        record: What is known of the study.
        evidence: The runs.
        space: The uncertain space, which an emulator needs.
    """

    def __init__(
        self,
        estimator: Estimator | None,
        record: StudyRecord,
        evidence: Evidence,
        space: InputSpace | None,
    ) -> None:
        self.estimator = estimator
        self.record = record
        self.evidence = evidence
        self.space = space
        self._known: dict[Functional, Answer] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The free points are many, and can be drawn again.
        return {k: v for k, v in vars(self).items() if k not in ("emulator", "indices")}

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
        record = self.record
        section = record.section
        uncertain = section and restore_space(record.input_sizes, section.laws)
        if section and uncertain and section.values:
            evidence = section.localize(self.evidence)
            return fit_posterior(Coordinates(uncertain), evidence, record.meshes).tested
        coordinates = Coordinates(self.space)
        surrogates = list(map(restore_surrogate, record.surrogates))
        posterior = fit_posterior(
            coordinates,
            replace(
                self.evidence, costs=record.level_costs if record.may_emulate else None
            ),
            record.meshes,
            create_fitter(surrogates, coordinates.space),
        ).tested
        if not (section and uncertain):
            return posterior
        return fix_design(
            posterior, uncertain, section.wiring, np.array(section.design)
        )

    def adopt(self, reader: Reader) -> None:
        """Take the posterior that the algorithm has fitted to these same runs."""
        self.posterior = reader.posterior.tested
        if not reader.is_quick:
            self.emulator = EmulatorSource(self.evidence, reader)

    @cached_property
    def emulator(self) -> EmulatorSource:
        """The source that reads the posterior."""
        return EmulatorSource(self.evidence, Reader(self.posterior))

    @cached_property
    def indices(self) -> Indices:
        """What reads shares of the variance off the posterior."""
        evidence = self._add_surrogate()
        if evidence is None:
            return Indices(self.emulator.reader, len(self.record.input_sizes))
        posterior = fit_posterior(self.posterior.coordinates, evidence).tested
        return Indices(Reader(posterior), len(self.record.input_sizes))

    def _add_surrogate(self) -> Evidence | None:
        """Return the runs with a free level below the reference, if a sample has one.

        It is a surrogate that none of these runs has trained, such as a Taylor polynomial,
        whose slopes they may be too few to show.
        """
        estimator = self.estimator
        if estimator is None or estimator.get_auxiliary is None or self.record.meshes:
            return None
        key = surrogate_key(estimator.reference)
        groups = [group for group in estimator.groups if key in group.columns]
        is_fixed = key in estimator.moments and len(estimator.moments[key].mean) == 1
        if (
            not is_fixed
            or sum(group.size for group in groups) < self.evidence.count_runs()
        ):
            return None
        groups.append(estimator.get_auxiliary().get_head(_N_FREE))
        runs = [(one.inputs, one.columns[key].get_head(one.size)) for one in groups]
        return self.evidence.insert(runs)

    @property
    def source(self) -> Source:
        """The source that answers by default: the sample if there is one."""
        if self.estimator is None:
            return self.emulator
        # For meshes of known sizes, the posterior gives the bias.
        has_bias = self.record.is_open_ended and not self.record.meshes
        return SampleSource(self.evidence, self.estimator, has_bias)

    @property
    def consults_emulator(self) -> bool:
        """Whether the emulator has a say in every statistic."""
        record = self.record
        is_affordable = self.space is not None and (record.cost or 0) <= MAX_RUNS
        return self.estimator is None or (record.may_emulate and is_affordable)

    @property
    def is_shifted(self) -> bool:
        """Whether the study has other errors than that of its runs."""
        return bool(self.record.meshes or (self.space and self.space.measured))

    @cached_property
    def _growth(self) -> Growth | None:
        """How the outputs grow in the tails of the inputs, if some of these are powers."""
        tails = find_heavy_tails(self.space).values() if self.space else ()
        if any(np.isfinite(tail.order) for tail in tails):
            return find_growth(self.posterior)
        return None

    def _estimate_share(self, share: Share, output: str, select: Select) -> Answer:
        answer = share.estimate(self.indices, self.evidence, output, select)
        if self._growth is None:
            return answer
        columns = locate(self.record.output_sizes)[output]
        return allow_for_heavy_shares(answer, self._growth.orders[columns])

    def get(
        self,
        name: str,
        arguments: Mapping[str, Any],
        select: Select = keep_all,
        outputs: Collection[str] = (),
    ) -> dict[str, Answer]:
        """Return a statistic of some outputs, by default all, at selected components."""
        if name in INDEX_NAMES:
            share = Share.create(self.record, name, arguments)
            names = [k for k in self.record.output_sizes if not outputs or k in outputs]
            return {k: self._estimate_share(share, k, select) for k in names}
        if name in _SIGNALS and dict(arguments) == {"noise": False}:
            return {
                k: Answer(
                    self.emulator.reader.estimate_signal(select(c), _SIGNALS[name]),
                    (),
                    True,
                )
                for k, c in locate(self.record.output_sizes).items()
                if not outputs or k in outputs
            }
        if name not in STATISTICS:
            raise ValueError(
                describe_unknown("statistic", name, [*STATISTICS, *INDEX_NAMES])
            )
        answers = {}
        for output, whole in create_functionals(
            name, arguments, self.record.layout
        ).items():
            if not outputs or output in (*outputs, SYSTEM):
                functional = whole[select(np.arange(len(whole)))]
                if functional not in self._known:
                    self._known[functional] = self._answer(functional)
                answers[output] = self._known[functional]
        return answers

    def _answer(self, functional: Functional) -> Answer:
        if not isinstance(functional, Tail):
            answer = self._arbitrate(functional)
            if self._growth:
                return allow_for_heavy_tails(functional, answer, self._growth)
            return answer
        # Importance samples of the real model come before any emulator.
        record = self.record
        tuned = list_tuned_tails(*record.tuned, record.layout) if record.checks else []
        if tuned and (checked := read_checks(functional.split(), tuned, record.checks)):
            answer = self._shift(functional, Answer(checked))
        else:
            answer = self._arbitrate(functional)
        return allow_for_crashes(functional, answer, self._failures, self._arbitrate)

    @cached_property
    def _failures(self) -> Failures:
        return self.source.estimate_failures()

    def _arbitrate(self, functional: Functional) -> Answer:
        """Return the default source's estimate, or the emulator's where a sample prefers it."""
        source = self.source
        answer = source.estimate(functional)
        if not isinstance(source, SampleSource):
            return answer
        if self._needs_emulator(functional, answer.estimate):
            answer = self._compare(functional, source, answer)
        return self._shift(functional, answer)

    def _needs_emulator(self, functional: Functional, sampled: Estimate) -> bool:
        """Tell whether the posterior is worth fitting, beside a sample."""
        record = self.record
        n_runs = sum(len(inputs) for inputs, _ in self.evidence.own[-1])
        if self.space is None or record.is_open_ended or n_runs < 5:
            return False
        is_unbounded = not np.isfinite(_get_widths(sampled)).all()
        if not isinstance(functional, Tail):
            return self.consults_emulator or (is_unbounded and not record.may_emulate)
        if functional.probability == LEAST_TAIL:
            # No emulator bounds an extreme.
            return False
        tail = (
            functional.probability or np.minimum(sampled.value, 1 - sampled.value).min()
        )
        if record.may_emulate:
            least = _FEW_EVENTS if len(functional) > MAX_UNREDUCED else _MANY_EVENTS
            return self.consults_emulator or n_runs * tail < least
        # A named algorithm stays as published wherever its runs give an answer.
        if functional.probability:
            return is_unbounded and n_runs * tail < 1
        return n_runs * tail <= (
            _FEW_PAIRS if np.count_nonzero(record.n_evaluations) > 1 else 0
        )

    def _compare(
        self, functional: Functional, sample: SampleSource, answer: Answer
    ) -> Answer:
        """Return the emulator's estimate where it is sound, sharper, and within the sample's."""
        is_better = sample.vouch_for(self.posterior, np.array(functional.components))
        is_better = is_better.reshape(len(functional), -1).min(1)
        if not is_better.any():
            return answer
        reader = self.emulator.reader
        if self.is_shifted:
            reader = reader.at_level(len(self.record.level_names) - 1)
        emulated = reader.read(functional)
        widths = _get_widths(emulated)
        # Only a value that runs have taken, as a quantile may, can have no error.
        runs = self.posterior.reference.outputs
        is_better &= (widths > 0) | _is_atom(functional, emulated.value, runs)
        lower, upper = answer.estimate.compute_confidence_interval(0.99)
        is_better &= (lower <= emulated.value) & (emulated.value <= upper)
        is_better &= widths < _get_widths(answer.estimate)
        if not is_better.any():
            return answer
        warnings = () if is_better.all() else answer.warnings
        return Answer(choose(is_better, emulated, answer.estimate), warnings, True)

    def _shift(self, functional: Functional, answer: Answer) -> Answer:
        """Add to a sample's statistic the errors of the mesh and of the measured inputs."""
        if not self.is_shifted:
            return answer
        shift = self.emulator.reader.estimate_shift(
            lambda own: own.tabulate(functional)
        )
        is_moved = self.record.gives_limit
        estimate = add_shift(answer.estimate, shift, functional.bounds, is_moved)
        answer = replace(answer, estimate=estimate)
        return allow_for_divergence(functional, answer, self.posterior)

    def estimate_distribution(self, column: int, thresholds: Array) -> Estimate:
        """Estimate the distribution function of a component, from the default source alone."""
        size = len(thresholds)
        tail = Tail((column,) * size, (-1.0,) * size, tuple(thresholds.tolist()))
        if self.estimator is None:
            return Reader(self.posterior, max_points=_DRAWN_POINTS).read(tail)
        return self._shift(tail, self.source.estimate(tail)).estimate

    def estimate_sobol(
        self, indices: Sequence[Index], components: Array
    ) -> list[Estimate]:
        """Estimate Sobol' indices, by pick-freeze if the runs are a sample."""
        estimates = self.source.estimate_sobol(indices, components)
        if self.estimator is None or not self.is_shifted:
            return estimates
        shifts = Indices(
            self.emulator.reader, self.posterior.coordinates.space.dimension, True
        )
        return [
            add_shift(
                estimate, shifts.estimate(*index, components), (-np.inf, np.inf), False
            )
            for index, estimate in zip(indices, estimates)
        ]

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

        worst = max(self.get(name, arguments, select, outputs).values(), key=get_excess)
        source = self.emulator if worst.is_emulated else self.source
        cost = self.record.cost or self.record.n_evaluations[-1]
        return float(cost * max(get_excess(worst), 1) ** (1 / source.rate))
