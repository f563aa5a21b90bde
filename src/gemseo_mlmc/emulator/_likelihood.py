"""How runs depend on a Gaussian process: through a warp, and maybe through a bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from gemseo_mlmc._typing import Array

_MAX_CURVATURE = 100.0
"""Beyond it, the exponentials of a warp overflow."""

_LEAST_CURVATURE = 1e-5

_SURE_MARGIN = 3.5
"""An inequality that is expected to hold by this many deviations tells nothing new."""

_VAGUE_NOISE = 1e8
"""The noise variance that stands for such an inequality, over the largest variance."""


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

    def differentiate(self, outputs: Array) -> tuple[Array, Array]:
        """Return the derivatives of the scores and of the log-slopes in the curvature."""
        v = (outputs - self.low) / self.span
        t = self.curvature
        if self._is_linear:
            return v * (1 - v) / 2, 0.5 - v
        inner = 1 - v + v * np.exp(t)
        shares = v * np.exp(t) / inner
        return (shares - np.log(inner) / t) / t, -1 / np.expm1(-t) - 1 / t - shares

    def invert(self, scores: Array) -> Array:
        """Return the outputs that have some scores.

        From one range beyond the runs it goes on as a straight line, so that a draw far
        from any run cannot overflow.
        """
        if self._is_linear:
            return self.low + self.span * scores
        t = self.curvature
        near = scores.clip(-1, 2)
        rises = np.expm1(t * near)
        rises += t * (rises + 1) * (scores - near)
        return self.low + self.span / np.expm1(t) * rises

    def get_slopes(self, scores: Array) -> Array:
        """Return the derivative of :meth:`invert`."""
        if self._is_linear:
            return np.full_like(scores, self.span)
        t = self.curvature
        return self.span * t / np.expm1(t) * np.exp(t * scores.clip(-1, 2))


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
