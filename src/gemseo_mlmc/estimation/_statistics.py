"""The statistics: integrands, and smooth functions of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._ended import condition
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import centre, divide, level_key
from gemseo_mlmc.estimation._integrands import (
    CentredPower,
    Exceedance,
    Identity,
    Integrand,
    IntegrandSum,
    JointExceedance,
)
from gemseo_mlmc.estimation._linearization import ErrorBudget, Linearization
from gemseo_mlmc.estimation.intervals._bounds import (
    Estimate,
    Interval,
    ProbabilityInterval,
    RootInterval,
    forget,
)
from gemseo_mlmc.functionals._moments import Dispersion

_MIN_REACHING = 3
"""With fewer reference runs at a point of a curve, a statistic there has no interval."""


@dataclass(frozen=True)
class Outcome:
    """The estimate of a statistic for some output components."""

    value: Array
    error: ErrorBudget
    intervals: Sequence[Interval]
    warnings: Sequence[str] = ()

    counts: Array | float = np.inf
    """Where curves end early, the number of the reference's runs that get there."""

    @staticmethod
    def join(parts: Sequence[Outcome]) -> Outcome:
        """Put the outcomes of several sets of components end to end."""
        if len(parts) == 1:
            return parts[0]
        errors = {
            entry.name: np.concatenate(
                [getattr(p.error, entry.name) for p in parts], -1
            )
            for entry in fields(ErrorBudget)
        }
        return Outcome(
            np.concatenate([part.value for part in parts]),
            ErrorBudget(**errors),
            [interval for part in parts for interval in part.intervals],
            list(dict.fromkeys(text for part in parts for text in part.warnings)),
            np.concatenate([np.broadcast_to(p.counts, p.value.shape) for p in parts]),
        )

    def to_estimate(self, bias: Array | None = None) -> Estimate:
        """Return the public estimate, which is NaN at components that no run reaches."""
        zeros = np.zeros_like(self.value)
        errors = np.sqrt(self.error.variance)
        estimate = Estimate(self.value, errors, zeros, self.intervals)
        if np.min(self.counts) < _MIN_REACHING:
            estimate = forget(estimate, np.less(self.counts, _MIN_REACHING))
        value = np.where(self.counts, self.value, np.nan)
        return replace(estimate, value=value, bias=zeros if bias is None else bias)


class Statistic(ABC):
    """A statistic of the reference level."""

    is_joint = False
    """Whether it has one value for all the components of an output."""

    is_unitless = False
    """Whether its components have no unit, so that their variances add up without scaling."""

    def estimate_outputs(
        self, estimator: Estimator, outputs: Sequence[Array]
    ) -> Outcome:
        """Estimate it for several outputs, each given by its components."""
        return self.estimate(estimator, np.concatenate(outputs))

    def estimate(self, estimator: Estimator, components: Array) -> Outcome:
        """Estimate it for some output components."""
        parts = []
        for chunk in estimator.split(components):
            given = condition(estimator, chunk)
            outcome = self._estimate(given, chunk)
            if given is not estimator:
                outcome = replace(outcome, counts=given.count_runs(chunk))
            parts.append(outcome)
        return Outcome.join(parts)

    @abstractmethod
    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        """Estimate it for a chunk of components."""

    @abstractmethod
    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        """Return the integrands whose variance an allocation must minimise for this statistic."""


def create_outcome(estimate: Linearization, warnings: Sequence[str] = ()) -> Outcome:
    """Return the outcome of an unbounded statistic, with Student's interval."""
    error = estimate.assess()
    return Outcome(estimate.value, error, [Interval(estimate.value, error)], warnings)


def _check_sign(value: Array) -> list[str]:
    if (value >= 0).all():
        return []
    return [
        "The estimate of a variance or even moment came out negative and was set to "
        "zero: it is within its own error. Raise the budget, or tune the allocation "
        'with statistic="variance".'
    ]


@dataclass(frozen=True)
class Linear(Statistic):
    """A statistic that is one integrand."""

    create_integrand: Callable[[Array], Integrand]
    is_positive: bool = False

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        estimate = estimator.apply(self.create_integrand(components))
        if not self.is_positive:
            return create_outcome(estimate)
        value = np.maximum(estimate.value, 0)
        error = estimate.assess()
        interval = Interval(value, error, 0.0)
        return Outcome(value, error, [interval], _check_sign(estimate.value))

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        return [self.create_integrand(components)]


def take_root(variance: Linearization) -> tuple[Linearization, Array]:
    """Return the standard deviation, and its derivative kept finite near zero."""
    root = np.sqrt(np.maximum(variance.value, 0))
    slope = divide(1.0, np.maximum(2 * root, variance.assess().variance ** 0.25))
    return Linearization.combine(root, [(slope, variance)]), slope


class Root(Statistic):
    """The standard deviation, whose interval is the square root of the variance's."""

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        variance = estimator.apply(CentredPower(components))
        root = take_root(variance)[0]
        interval = RootInterval(root.value**2, variance.assess(), 0.0)
        warnings = _check_sign(variance.value)
        return Outcome(root.value, root.assess(), [interval], warnings)

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        return [CentredPower(components)]


@dataclass(frozen=True)
class DeltaMethod(Statistic):
    """A function of the mean and of the standard deviation."""

    functional: Dispersion

    def _differentiate(self, mean: Array, root: Array) -> Sequence[Array]:
        return np.broadcast_arrays(*self.functional.differentiate(mean, root))

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        mean = estimator.apply(Identity(components))
        variance = estimator.apply(CentredPower(components))
        root = take_root(variance)[0]
        value, *slopes = self._differentiate(mean.value, root.value)
        estimate = Linearization.combine(value, list(zip(slopes, (mean, root))))
        return create_outcome(estimate, _check_sign(variance.value))

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        mean = Identity(components)
        variance = CentredPower(components)
        root, slope = take_root(estimator.apply(variance))
        _, by_mean, by_root = self._differentiate(
            estimator.apply(mean).value, root.value
        )
        return [
            IntegrandSum(components, [(by_mean, mean), (by_root * slope, variance)])
        ]


@dataclass(frozen=True)
class Probability(Statistic):
    """The probability that a component reaches its threshold."""

    thresholds: Array
    """One threshold for each component of all the outputs."""

    greater: Array
    """The side of each."""

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        return [
            Exceedance(
                components, self.thresholds[None, components], self.greater[components]
            )
        ]

    def _estimate(self, estimator: Estimator, components: Array) -> Outcome:
        (integrand,) = self.get_integrands(estimator, components)
        estimate = estimator.apply(integrand)
        error = estimate.assess()
        events = np.hstack(
            [
                integrand.evaluate(g, level_key(k))
                for g in estimator.groups
                for k in g.levels
            ]
        )
        is_blind = (events == events[:, :1]).all(1)
        n_runs = estimator.count_runs(components)[: len(estimate.value)].clip(1)
        value = np.clip(np.round(estimate.value, 14), 0, 1)
        # The event also counts as unseen if only levels of zero weight show it.
        is_blind |= (value * (1 - value) == 0) & (error.variance < (0.01 / n_runs) ** 2)
        if is_blind.any():
            # Each group of n points gets the variance of one event in n + 1.
            unseen = np.array([is_blind / (g.size + 1) ** 2 for g in estimator.groups])
            error = replace(
                error,
                variance=np.where(is_blind, 1 / (n_runs + 1) ** 2, error.variance),
                group_variances=np.maximum(error.group_variances, unseen),
                point_variances=np.maximum(error.point_variances, unseen),
            )
        interval = ProbabilityInterval(value, error, 0.0, is_blind * n_runs)
        note = (
            "The runs all fell on one side of a threshold, so the error is a bound from "
            f"the {n_runs.max()} runs of the reference."
        )
        notes = [note] if is_blind.any() else []
        is_rare = (value > 0) & (value < 0.1)
        if (is_rare & (value < 1.2 * np.sqrt(error.variance))).any():
            notes.append(
                "The probability rests on one or two runs, and can be many times too "
                'large: go by its interval, or use algo_name="Auto" with statistic="probability".'
            )
        return Outcome(value, error, [interval], notes)


@dataclass(frozen=True)
class JointProbability(Probability):
    """The probability that all the components of an output reach their thresholds."""

    is_any: bool = False
    """Whether one component is enough."""

    is_joint = True

    def estimate_outputs(
        self, estimator: Estimator, outputs: Sequence[Array]
    ) -> Outcome:
        return Outcome.join([self.estimate(estimator, output) for output in outputs])

    def estimate(self, estimator: Estimator, components: Array) -> Outcome:
        return self._estimate(estimator, components)

    def get_integrands(
        self, estimator: Estimator, components: Array
    ) -> list[Integrand]:
        spread = centre(estimator.get_runs(components)).std(-1)
        thresholds = self.thresholds[None, components]
        scales = np.where(spread > 0, spread, 1e-100)
        return [
            JointExceedance(
                components, thresholds, self.greater[components], scales, self.is_any
            )
        ]
