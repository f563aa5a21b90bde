"""The monotonic maps that make a skewed output closer to a Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array

MAX_CURVATURE = 100.0
"""Beyond it, the exponentials of a warp overflow."""

_LEAST_CURVATURE = 1e-5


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

    @property
    def _is_linear(self) -> bool:
        return abs(self.curvature) < _LEAST_CURVATURE

    def __call__(self, outputs: Array) -> tuple[Array, Array]:
        """Return the scores of outputs within the range, and the logarithms of their slopes."""
        v, t = (outputs - self.low) / self.span, self.curvature
        if self._is_linear:
            return v, np.full(len(v), -np.log(self.span))
        logs = np.log(1 - v + v * np.exp(t))
        return logs / t, np.log(np.expm1(t) / t / self.span) - logs

    def differentiate(self, outputs: Array) -> tuple[Array, Array]:
        """Return the derivatives of these two in the curvature."""
        v, t = (outputs - self.low) / self.span, self.curvature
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
        t, near = self.curvature, scores.clip(-1, 2)
        rises = np.expm1(t * near)
        rises += t * (rises + 1) * (scores - near)
        return self.low + self.span / np.expm1(t) * rises

    def get_slopes(self, scores: Array) -> Array:
        """Return the derivative of :meth:`invert`."""
        if self._is_linear:
            return np.full_like(scores, self.span)
        t = self.curvature
        return self.span * t / np.expm1(t) * np.exp(t * scores.clip(-1, 2))
