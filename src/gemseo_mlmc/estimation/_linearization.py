"""An estimate with the share of each point in its error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group, divide
from gemseo_mlmc.estimation.intervals._tails import extrapolate_tail

_N_BINS = 96
_MAX_STRETCH = 10
"""The largest factor by which heavy-tailed steps may widen an interval."""


@dataclass(frozen=True)
class ErrorBudget:
    """The sampling error of an estimate; the last axis is the output component."""

    variance: Array
    dof: Array
    skewness: Array

    tail: Array
    """A floor on the variance, from the extrapolated tail of the surrogates' residuals."""

    stretch: Array
    """The factor that widens the interval if the steps between levels are heavy-tailed."""

    group_variances: Array
    """What each group adds to the variance."""

    point_variances: Array
    """What each group would add to the variance with independent points instead of nets."""

    group_values: Array
    """What each group adds to the estimate."""

    terms: Array
    """The points' error terms, summed in bins, shaped ``(n_bins, n_components)``.

    Their correlations across components give the simultaneous confidence band.
    """


@dataclass(frozen=True)
class Linearization:
    """An estimate whose error is, to first order, a sum over the points."""

    value: Array
    groups: Sequence[Group]

    errors: list[Array]
    """For each group, the centred term of each point, ``(n_components, n_points)``."""

    auxiliary_errors: Array
    """The error terms of the surrogates' sampled statistics, ``(n_components, N_FOLDS)``."""

    floors: Array
    """A lower bound on each group's variance, for events too rare for it to have seen."""

    group_values: Array

    tail: Array
    """The variance due to the surrogates' errors in the tails of the inputs."""

    peaks: Array
    """The variance that a step larger than any observed would add, if steps are heavy-tailed."""

    @staticmethod
    def combine(
        value: Array, terms: Sequence[tuple[Array, Linearization]]
    ) -> Linearization:
        """Apply the delta method.

        Args:
            value: A function of estimates.
            terms: Its derivatives, each with its estimate.
        """
        groups = terms[0][1].groups
        return Linearization(
            value,
            groups,
            [
                np.sum([slope[:, None] * t.errors[i] for slope, t in terms], axis=0)
                for i in range(len(groups))
            ],
            np.sum([slope[:, None] * t.auxiliary_errors for slope, t in terms], axis=0),
            np.sum([slope**2 * t.floors for slope, t in terms], axis=0),
            np.sum([slope * t.group_values for slope, t in terms], axis=0),
            np.sum([slope**2 * t.tail for slope, t in terms], axis=0),
            np.sum([slope**2 * t.peaks for slope, t in terms], axis=0),
        )

    def assess(self) -> ErrorBudget:
        """Return the variance of the estimate, and what its interval needs."""
        streams = defaultdict(list)
        by_point = []
        by_group = []
        tail = self.tail.copy()
        for group, errors in zip(self.groups, self.errors):
            by_point.append(np.einsum("mn,mn->m", errors, errors))
            if len(group.columns) > len(group.levels):
                tail += extrapolate_tail(errors)
            if group.n_nets:
                nets = [errors[:, rows].sum(1) for rows in group.folds]
                factor = len(nets) / (len(nets) - 1) * (1 - 1 / group.size)
                errors = np.sqrt(factor) * np.transpose(nets)
            by_group.append(np.einsum("mn,mn->m", errors, errors))
            streams[group.stream].append((group, errors))

        unseen = np.maximum(self.floors - by_group, 0)
        parts = [_add_up(members) for members in streams.values()]
        parts.append((self.auxiliary_errors, False))
        variances = np.array([np.einsum("mn,mn->m", e, e) for e, _ in parts])
        variance = variances.sum(0) + unseen.sum(0)

        # Welch-Satterthwaite degrees of freedom, lowered where the kurtosis is high.
        scale = divide(1.0, np.sqrt(variance))[:, None]
        inverse_dof = np.zeros_like(variance)
        skewness = np.zeros_like(variance)
        for (errors, is_random), share in zip(parts, divide(variances, variance)):
            size = errors.shape[1]
            spread = share**2 / max(size - 1, 1)
            if is_random:
                scaled = errors * scale
                squares = scaled * scaled
                fourth = np.einsum("mn,mn->m", squares, squares)
                spread = np.maximum(spread, (fourth - share**2 / size) / 2)
                skewness += np.einsum("mn,mn->m", squares, scaled)
            inverse_dof += spread
        stretch = np.sqrt(1 + divide(self.peaks, np.maximum(variance, tail)))
        return ErrorBudget(
            variance,
            1 / np.clip(inverse_dof, 1e-9, 1),
            skewness,
            tail,
            np.minimum(stretch, _MAX_STRETCH),
            unseen + by_group,
            np.maximum(self.floors, by_point),
            self.group_values,
            _bin(np.hstack([errors for errors, _ in parts])),
        )


def _bin(errors: Array) -> Array:
    """Deal independent errors into bins, and return their sums as ``(bin, component)``."""
    stop = errors.shape[1] - errors.shape[1] % _N_BINS
    sums = errors[:, :stop].reshape(len(errors), -1, _N_BINS).sum(1)
    sums[:, : errors.shape[1] - stop] += errors[:, stop:]
    return sums.T


def _add_up(members: list[tuple[Group, Array]]) -> tuple[Array, bool]:
    """Return the independent terms of one stream, and whether its points are random."""
    group, errors = members[0]
    if len(members) == 1 or group.n_nets:
        return sum((other for _, other in members[1:]), errors), not group.n_nets
    total = np.zeros((len(errors), max(g.indices[-1] for g, _ in members) + 1))
    for group, errors in members:
        total[:, group.indices] += errors
    return total, True
