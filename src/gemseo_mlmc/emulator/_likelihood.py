"""How runs depend on a Gaussian process: through a warp, and maybe a bound or a rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from gemseo_mlmc._typing import Array

_MAX_CURVATURE = 100.0
"""Beyond it, the exponentials of a warp overflow."""

_LEAST_CURVATURE = 1e-5

_STEEP = 4.5
"""The curvature from which an exponential is trusted for less than a range beyond the runs.

An output that spans many decades, as one that dies out, levels off just past its largest run.
"""

_LEAST_ARGUMENT = 0.05
"""The least argument of the logarithm, over its least within the range of the runs."""

_SURE_MARGIN = 3.5
"""An inequality that is expected to hold by this many deviations tells nothing new."""

_VAGUE_NOISE = 1e8
"""The noise variance that stands for such an inequality, over the largest variance."""

_LEAST_TIES = 3


@dataclass(frozen=True)
class Warp:
    """A shifted logarithm, which maps the range of some runs to [0, 1].

    With v the place of an output in that range, its score is log(1 + (e^t - 1) v) / t.
    The curvature t is the logarithm of the ratio of the slopes at the two ends: zero gives
    the identity, and log(max / min) the plain logarithm.
    """

    low: float
    span: float
    curvature: float = 0.0

    def bend(self, curvature: float) -> Warp:
        """Return the warp of the same range that has another curvature."""
        return replace(
            self, curvature=min(max(curvature, -_MAX_CURVATURE), _MAX_CURVATURE)
        )

    @property
    def _is_linear(self) -> bool:
        return abs(self.curvature) < _LEAST_CURVATURE

    def __call__(self, outputs: Array) -> tuple[Array, Array]:
        """Return the scores of outputs within the range, and the logarithms of their slopes."""
        v = (outputs - self.low) / self.span
        t = self.curvature
        if self._is_linear:
            return v, np.full(len(v), -np.log(self.span))
        logs = np.log(1 - v + v * np.exp(t))
        return logs / t, np.log(np.expm1(t) / t / self.span) - logs

    def _stretch(self, outputs: Array) -> tuple[Array, Array]:
        """Return the argument of the logarithm, and the same kept away from zero."""
        growth = np.exp(self.curvature)
        inner = 1 + (outputs - self.low) / self.span * (growth - 1)
        return inner, np.maximum(inner, _LEAST_ARGUMENT * min(growth, 1))

    def covers(self, outputs: Array) -> bool:
        """Tell whether some outputs stay away from the pole of the logarithm."""
        return bool(np.array_equal(*self._stretch(outputs)))

    def score(self, outputs: Array) -> Array:
        """Return the scores of any outputs: near its pole, the logarithm goes on as a line."""
        if self._is_linear:
            return (outputs - self.low) / self.span
        inner, safe = self._stretch(outputs)
        return (np.log(safe) + inner / safe - 1) / self.curvature

    def slope(self, outputs: Array) -> Array:
        """Return the derivative of :meth:`score`."""
        if self._is_linear:
            return np.full(outputs.shape, 1 / self.span)
        t = self.curvature
        return np.expm1(t) / (t * self.span * self._stretch(outputs)[1])

    def differentiate(self, outputs: Array) -> tuple[Array, Array]:
        """Return the derivatives of the scores and of the log-slopes in the curvature."""
        v = (outputs - self.low) / self.span
        t = self.curvature
        if self._is_linear:
            return v * (1 - v) / 2, 0.5 - v
        inner = 1 - v + v * np.exp(t)
        shares = v * np.exp(t) / inner
        return (shares - np.log(inner) / t) / t, -1 / np.expm1(-t) - 1 / t - shares

    def _trust(self, scores: Array) -> Array:
        """Clip scores to the range in which the exponential holds."""
        reach = min(1, (_STEEP / self.curvature) ** 2)
        if self.curvature > 0:
            return scores.clip(-1, 1 + reach)
        return scores.clip(-reach, 2)

    def invert(self, scores: Array, expected: Array | None = None) -> Array:
        """Map warped values back to outputs; for draws, ``expected`` is their posterior mean.

        The exponential is known only as far as the runs go, and is trusted for one more
        range, or less if it is steep, where a prediction leads. Beyond, it goes on as a straight
        line: the errors of a few draws would else make most of a variance.
        """
        if self._is_linear:
            return self.low + self.span * scores
        t = self.curvature
        trusted = self._trust(scores if expected is None else expected)
        if t > 0:
            near = scores.clip(-1, np.maximum(trusted, 1))
        else:
            near = scores.clip(np.minimum(trusted, 0), 2)
        rises = np.expm1(t * near)
        rises += t * (rises + 1) * (scores - near)
        return self.low + self.span / np.expm1(t) * rises

    def get_slopes(self, scores: Array) -> Array:
        """Return the derivative of :meth:`invert`."""
        if self._is_linear:
            return np.full_like(scores, self.span)
        t = self.curvature
        return self.span * t / np.expm1(t) * np.exp(t * self._trust(scores))


def filter_censored(
    means: Array, covariance: Array, bounds: Array, sides: Array
) -> tuple[Array, Array, float]:
    """Approximate inequalities on a normal vector by noisy observations of it.

    This is assumed density filtering (Minka, 2001): the least expected inequality comes
    first, and each is replaced by the value that leaves the same mean and variance.

    Args:
        means: The mean of the vector.
        covariance: Its covariance.
        bounds: The bound of each component.
        sides: 1 where a component is above its bound, and -1 where it is below.

    Returns:
        The values, the variances of their noise, and the log-probability of the inequalities.
    """
    means = means.copy()
    variances = np.diag(covariance).copy()
    least = 1e-12 * variances.max() + 1e-300
    values = np.full(len(means), np.nan)
    noise = np.full(len(means), 1e12 * _VAGUE_NOISE * least)
    factors = np.zeros_like(covariance)
    log_probability = 0.0
    for count in range(len(means)):
        deviations = np.sqrt(np.maximum(variances, least))
        margins = np.where(
            np.isnan(values), sides * (means - bounds) / deviations, np.inf
        )
        row = int(margins.argmin())
        if margins[row] > _SURE_MARGIN:
            break
        margin = max(margins[row], -100.0)
        deviation = deviations[row]
        log = float(log_ndtr(margin))
        log_probability += log
        hazard = np.exp(-(margin**2) / 2 - log) / np.sqrt(2 * np.pi)
        # The share of its variance that the truncation takes from this component.
        fall = hazard * (hazard + margin)
        values[row] = bounds[row] + sides[row] * deviation * (margin + hazard / fall)
        noise[row] = deviation**2 * (1 - fall) / fall
        links = covariance[row] - factors[:count, row] @ factors[:count]
        # Round-off can leave a correlation above one.
        links = (links / deviation).clip(-deviations, deviations)
        means += links * fall * (values[row] - means[row]) / deviation
        factors[count] = links * np.sqrt(fall)
        variances -= factors[count] ** 2
    return np.where(np.isnan(values), means, values), noise, log_probability


def _are_tied(features: Array) -> bool:
    """Tell whether equal outputs at some points are too many to come from a symmetry."""
    n_distinct = max(len(np.unique(np.abs(column))) for column in features.T)
    return n_distinct >= max(_LEAST_TIES, len(features) / 2)


def find_bounds(features: Array, outputs: Array) -> tuple[float, float]:
    """Return the values at which an output is clipped, as ties at its ends show."""
    low, high = (
        end if np.ptp(outputs) and _are_tied(features[outputs == end]) else free
        for end, free in ((outputs.min(), -np.inf), (outputs.max(), np.inf))
    )
    return low, high


class Rounding:
    """Keeps draws to the values that a discrete output takes, as its runs show them.

    Args:
        features: The points of the runs.
        outputs: The output there.
        is_discrete: Whether every input is, so that points come again.
        is_alone: Whether no cheaper level can tell of other values.
    """

    def __init__(
        self, features: Array, outputs: Array, is_discrete: bool, is_alone: bool
    ) -> None:
        self._atoms, counts = np.unique(outputs, return_counts=True)
        is_few = (
            4 * len(counts) <= len(outputs)
            and (counts > 1).sum() > 1 >= (counts == 1).sum()
        )
        is_few = is_few and _are_tied(features[outputs == self._atoms[counts.argmax()]])
        self.is_constant = is_alone and len(counts) == 1
        # A draw within this of a run's value takes it: round-off must not split a tie.
        self._reach = (
            np.inf if is_few or self.is_constant else 1e-3 * outputs.std() * is_discrete
        )
        # Whole outputs at the points of a grid show nothing.
        is_whole = len(counts) > 1 and (outputs == outputs.round()).all()
        self._is_whole = is_whole and (is_discrete or _are_tied(features))

    def __call__(self, values: Array) -> Array:
        if self._reach:
            atoms = self._atoms
            nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)]
            values = np.where(np.abs(values - nearest) <= self._reach, nearest, values)
        return values.round() if self._is_whole else values
