"""How a level follows a cheaper one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites

FLAT_MEAN = np.array([[np.log(100), 0, 0, 0]])
"""The prior of a level that follows none: a process about a constant that is unknown."""

_LINKED = np.array(
    [
        [2, 2.5, 0, 0],
        [2, 2.5, 0, 3],
        [-3, 3, -5, 3],
        [0, 3, -30, 0],
        [3, 2.5, 1, 3],
    ]
)
"""For each regressor, the mean and the deviation of log c_b, then those of log v_b."""


def compute_rms(values: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class Response:
    """A level at some points, as ``(draw, point)``."""

    values: Array

    latent: Array
    """The values before they are clipped."""

    noise: Array
    """The part of them that is the level's own noise."""

    step: Array | None
    """The values less those of the cheaper level that it follows."""

    def __getitem__(self, rows: tuple[slice, slice]) -> Response:
        step = None if self.step is None else self.step[rows]
        return Response(self.values[rows], self.latent[rows], self.noise[rows], step)


class Link:
    """The regressors of the step from a cheaper level u to the next.

    They are a constant; u, which gives Kennedy and O'Hagan's slope; its square; its
    noise, which the next level need not share; and its own step, of which that of a
    converging mesh is a multiple (Richardson).

    Args:
        everywhere: The cheaper level at its own runs.
        here: The same at the runs of the next level.
        outputs: The outputs of these runs.
        is_latent: Whether both levels are clipped, and so are linked before that.
    """

    def __init__(
        self, everywhere: Response, here: Response, outputs: Array, is_latent: bool
    ) -> None:
        self._is_latent = is_latent
        seen = np.append(self.get_base(everywhere), self.get_base(here))
        self._mean, self._deviation = seen.mean(), seen.std() or 1.0
        # The error of a skewed output grows with its distance from the nearer end.
        ends = np.array([seen.min(), seen.max()])
        self._end = ends[np.abs(ends - np.median(seen)).argmin()]
        # Far beyond a bound the draws of u are wild, and each level would multiply them.
        self._reach = ends + np.ptp(ends) * np.array([-1, 1]) if is_latent else None
        self._sizes = np.ones(len(_LINKED))
        parts = [self.get_regressors(part)[:, 0] for part in (everywhere, here)]
        sizes = np.sqrt(np.mean(np.hstack(parts) ** 2, axis=1))
        # Noise that is small beside the step cannot explain it.
        sizes[3] = max(sizes[3], compute_rms(outputs - self.get_base(here)))
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self.prior = _LINKED[: len(sizes)]

    def get_base(self, below: Response) -> Array:
        """Return what the step is added to."""
        return below.latent if self._is_latent else below.values

    def extend(self, sites: Sites, below: Response) -> Sites:
        """Return some points with u as one more feature (Perdikaris et al., 2017).

        The step at a front or a threshold is mostly a function of u. Draws share their
        mean here, so that one kernel matrix serves them all.
        """
        base = (self.get_base(below) - below.noise).mean(0)
        feature = np.arcsinh((base - self._mean) / self._deviation)
        features = np.column_stack([sites.features, feature])
        return Sites(sites.values, features, np.append(sites.is_flat, False))

    def get_regressors(self, below: Response) -> Array:
        """Return the regressors, as ``(regressor, draw, point)``."""
        base = self.get_base(below)
        base = base if self._reach is None else base.clip(*self._reach)
        square = ((base - self._mean) / self._deviation) ** 2
        columns = [np.ones_like(base), base - self._end, square, below.noise]
        columns += [] if below.step is None else [below.step]
        return np.array([column / size for column, size in zip(columns, self._sizes)])
