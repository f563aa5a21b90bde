"""The sources of a result's estimates: an unbiased sample, and the posterior of an emulator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import betaincinv

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._gate import fill_region
from gemseo_mlmc.emulator._indices import Indices
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.emulator._reader import Net, Reader
from gemseo_mlmc.estimation._catalog import create_statistic
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Key, centre, level_key, surrogate_key
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.estimation._quantile import Quantile
from gemseo_mlmc.estimation._sobol import PartialVariance, SobolIndices
from gemseo_mlmc.estimation._statistics import Linear, Outcome
from gemseo_mlmc.estimation.intervals._bounds import Estimate, choose, join
from gemseo_mlmc.estimation.intervals._failures import Failures
from gemseo_mlmc.functionals._catalog import Functional
from gemseo_mlmc.functionals._moments import CentralMoment, Variance
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.results._allowances import (
    Answer,
    allow_for_divergence,
    allow_for_failed_test,
    bound_unseen_tail,
)

_RANGE = 0.005, 0.995
"""The levels of the quantiles between which a distribution is drawn."""

Index = tuple[str, tuple[int, ...]]
"""The kind of a Sobol' index (``"first"``, ``"second"`` or ``"total"``), and its inputs."""


class Source(ABC):
    """Maps functionals to estimates, and shows what these rest on.

    Args:
        evidence: The runs.
    """

    is_emulated: ClassVar[bool]
    """Whether its estimates are read off a model, and so may be biased."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    @abstractmethod
    def estimate(self, functional: Functional) -> Answer:
        """Estimate a functional where the reference succeeds."""

    @abstractmethod
    def estimate_sobol(
        self, indices: Sequence[Index], components: Array
    ) -> list[Estimate]:
        """Estimate some Sobol' indices."""

    @abstractmethod
    def estimate_variance(self, components: Array) -> Array:
        """Return the variance that these indices share out."""

    @abstractmethod
    def estimate_failures(self) -> Failures:
        """Return how often a run of the reference fails."""

    @abstractmethod
    def find_range(self, column: int) -> Sequence[float]:
        """Return two values between which a component mostly is."""

    @abstractmethod
    def pair_levels(self, column: int, first: int, second: int) -> Array | None:
        """Return a component of two levels at the points that they share, as two rows."""

    @abstractmethod
    def hold_out(self, column: int) -> dict[int, Array]:
        """Return, by level, a row of runs and a row of their held-out predictions."""

    @property
    @abstractmethod
    def n_points(self) -> int:
        """The number of points of the reference behind the estimates."""

    @property
    @abstractmethod
    def rate(self) -> float:
        """The r for which the variance of an estimate falls as cost^-r."""

    def correlate_levels(self, column: int, first: int, second: int) -> float:
        """Return the correlation of two levels; NaN unless they share three points."""
        pair = self.pair_levels(column, first, second)
        if pair is None or pair.shape[1] < 3:
            return np.nan
        return float(to_correlation(np.cov(centre(pair)))[0, 1])


class SampleSource(Source):
    """Runs at random points, and their unbiased estimator.

    Args:
        evidence: The runs.
        estimator: The estimator.
        has_bias: Whether the levels have no end, so that the last step tells a bias.
    """

    is_emulated = False

    def __init__(
        self, evidence: Evidence, estimator: Estimator, has_bias: bool
    ) -> None:
        super().__init__(evidence)
        self.estimator = estimator
        self._has_bias = has_bias

    def _publish(self, outcome: Outcome) -> Estimate:
        return outcome.to_estimate(
            estimate_bias(outcome.error) if self._has_bias else None
        )

    def estimate(self, functional: Functional) -> Answer:
        components = np.array(functional.components)
        if len(functional) > len(np.unique(components)):
            # An estimator takes one threshold a component.
            parts = [self.estimate(functional[[row]]) for row in range(len(functional))]
            return Answer(join([part.estimate for part in parts]))
        statistic = create_statistic(functional)
        outcome = statistic.estimate(self.estimator, components)
        estimate = self._publish(outcome)
        if isinstance(functional, CentralMoment) and self.estimator.get_auxiliary:
            # A high power of a polynomial can be wild far from its training points.
            plain = self._publish(
                statistic.estimate(self.estimator.drop_surrogates(), components)
            )
            estimate = choose(
                2 * plain.standard_error < estimate.standard_error, plain, estimate
            )
        return Answer(estimate, outcome.warnings)

    def estimate_sobol(
        self, indices: Sequence[Index], components: Array
    ) -> list[Estimate]:
        statistic = SobolIndices(indices)
        chunks = self.estimator.split(components)
        outcomes = [statistic.estimate_each(self.estimator, chunk) for chunk in chunks]
        return [self._publish(Outcome.join(parts)) for parts in zip(*outcomes)]

    def estimate_variance(self, components: Array) -> Array:
        return self.estimator.apply(PartialVariance(components)).value

    def estimate_failures(self) -> Failures:
        if not any(map(len, self.evidence.failed[-1])):
            return Failures()
        failed = np.vstack(self.evidence.failed[-1])
        done = np.vstack([inputs for inputs, _ in self.evidence.own[-1]])
        return Failures(
            len(failed) / (len(failed) + len(done)),
            betaincinv(len(failed), len(done) + 1, 0.025),
            betaincinv(len(failed) + 1, len(done), 0.975),
            fill_region(failed, done),
            self.evidence.failures_exceed,
        )

    def find_range(self, column: int) -> Sequence[float]:
        components = np.array([column])
        return [
            Quantile(p).estimate(self.estimator, components).value[0] for p in _RANGE
        ]

    def _get_columns(self, column: int, *keys: Key) -> Array | None:
        """Return some columns, in the largest group that has them all."""
        groups = [g for g in self.estimator.groups if set(keys) <= set(g.columns)]
        if not groups:
            return None
        group = max(groups, key=lambda group: group.size).get_successes()
        return np.vstack([group.columns[key].take(np.array([column])) for key in keys])

    def pair_levels(self, column: int, first: int, second: int) -> Array | None:
        return self._get_columns(column, level_key(first), level_key(second))

    def hold_out(self, column: int) -> dict[int, Array]:
        pairs = {
            level: self._get_columns(column, level_key(level), surrogate_key(level))
            for level in range(len(self.evidence.own))
        }
        return {level: pair for level, pair in pairs.items() if pair is not None}

    @property
    def n_points(self) -> int:
        return self.estimator.get_runs(np.array([0])).shape[1]

    @property
    def rate(self) -> float:
        return 1.5 if self.estimator.groups[0].n_nets else 1.0

    def vouch_for(self, posterior: Posterior, components: Array) -> Array:
        """Tell for which components a posterior may stand in for the sample.

        It must pass its test. And one more run of the reference, as far off as the worst
        held-out run, must not move the mean by half of the sample's standard error.
        """
        error = Linear(Identity).estimate(self.estimator, components).error
        gaps = [
            np.subtract(*posterior.hold_out(k)[:2])[:, components]
            for k in posterior.used_levels
        ]
        shifts = np.abs(np.vstack(gaps)).max(0) / posterior.n_runs
        return ~posterior.has_failed[components] & (shifts <= error.variance**0.5 / 2)


class EmulatorSource(Source):
    """The posterior of runs at any points.

    Args:
        evidence: The runs.
        reader: The reader of their posterior.
    """

    is_emulated = True

    def __init__(self, evidence: Evidence, reader: Reader) -> None:
        super().__init__(evidence)
        self.reader = reader
        self.posterior = reader.posterior

    def estimate(self, functional: Functional) -> Answer:
        is_refuted = bool(self.posterior.has_failed[list(functional.components)].any())
        answer = Answer(self.reader.read(functional), (), True, is_refuted)
        if isinstance(functional, Tail):
            answer = bound_unseen_tail(functional, answer, self.posterior)
            answer = allow_for_failed_test(functional, answer, self.posterior)
        return allow_for_divergence(functional, answer, self.posterior)

    def estimate_sobol(
        self, indices: Sequence[Index], components: Array
    ) -> list[Estimate]:
        return [self._indices.estimate(*index, components) for index in indices]

    def estimate_variance(self, components: Array) -> Array:
        return self.reader.read(Variance(tuple(components.tolist()))).value

    @cached_property
    def _indices(self) -> Indices:
        return Indices(self.reader, self.posterior.coordinates.space.dimension)

    def estimate_failures(self) -> Failures:
        return self.reader.failures

    def find_range(self, column: int) -> Sequence[float]:
        draws = self.reader.get_draws(Net(self.reader.size))[0]
        return np.quantile(draws.get_values(np.array([column])), _RANGE).tolist()

    def pair_levels(self, column: int, first: int, second: int) -> Array | None:
        x, y = self.evidence.stack(first, np.array([column]))
        other_x, other_y = self.evidence.stack(second, np.array([column]))
        points = np.unique(np.vstack([x, other_x]), axis=0, return_inverse=True)[
            1
        ].ravel()
        _, rows, others = np.intersect1d(
            points[: len(x)], points[len(x) :], return_indices=True
        )
        pair = np.array([y[rows, 0], other_y[others, 0]])
        # A curve may have ended before this component.
        pair = pair[:, np.isfinite(pair).all(0)]
        return pair if pair.shape[1] > 1 else None

    def hold_out(self, column: int) -> dict[int, Array]:
        levels = sorted(self.posterior.runs)
        return {
            k: np.array([y[:, column] for y in self.posterior.hold_out(k)[:2]])
            for k in levels
        }

    @property
    def n_points(self) -> int:
        return len(self.posterior.reference.sites)

    @property
    def rate(self) -> float:
        # The level that has learnt least is soon the one that limits the error.
        parts = self.posterior.scalars[0].smooth_parts
        return min(part.levels[level].rate for part in parts for level in part.path)
