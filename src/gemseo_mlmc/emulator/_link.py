"""How a level depends on a cheaper one, its *parent*."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._parameters import Gaussian, normal

UNLINKED = {
    "log_constant": Gaussian(np.log([100])),
    "log_varying": Gaussian(np.zeros(1)),
}
"""The prior of a level with no parent: a process about a constant that is unknown."""

_REGRESSOR_PRIORS = {
    "constant": (2, 2.5, 0, 0),
    "value": (2, 2.5, -2, 2.5),
    "square": (-4, 2.5, -7, 2),
    "noise": (0, 3, -30, 0),
    "step": (3, 2.5, 1, 3),
}
"""The mean and the deviation of the logarithm of the variance of c_b, then of g_b."""

_LEAST_SIZES = {"noise": 1.0, "step": 0.1}
"""The least unit of these regressors, over the size of the step that they explain."""


def compute_rms(values: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class Response:
    """A level at some points, as arrays ``(draw, point)``."""

    values: Array

    latent: Array
    """The values before they are clipped."""

    noise: Array
    """The part of the values that is the level's own noise."""

    step: Array | None
    """The values less those of the parent, if there is one."""

    def __getitem__(self, rows: tuple[slice, slice | Array]) -> Response:
        step = None if self.step is None else self.step[rows]
        return Response(self.values[rows], self.latent[rows], self.noise[rows], step)


class Link:
    """The regressors of the step from a parent u to its level.

    They are a constant; u, which gives Kennedy and O'Hagan's slope; its square; its
    noise, which the level need not share; and its own step, as the steps between
    converging meshes are multiples of one another (Richardson).

    Args:
        everywhere: The parent at its own runs.
        here: The parent at the level's runs.
        outputs: The level's outputs there.
        is_latent: Whether both are clipped, and so are linked before the clipping.
    """

    def __init__(
        self, everywhere: Response, here: Response, outputs: Array, is_latent: bool
    ) -> None:
        self._is_latent = is_latent
        seen = np.append(self.get_base(everywhere), self.get_base(here))
        self._mean = seen.mean()
        self._deviation = seen.std() or 1.0
        # The error of a skewed output grows with its distance from the nearer end.
        ends = np.array([seen.min(), seen.max()])
        self._end = ends[np.abs(ends - np.median(seen)).argmin()]
        parts = self._list_regressors(everywhere), self._list_regressors(here)
        sizes = {k: compute_rms(np.append(parts[0][k], parts[1][k])) for k in parts[0]}
        # Noise or a step that is small beside this level's step cannot explain it.
        step = compute_rms(outputs - self.get_base(here))
        for name in sizes.keys() & _LEAST_SIZES.keys():
            sizes[name] = max(sizes[name], _LEAST_SIZES[name] * step)
        self._sizes = {name: size or 1.0 for name, size in sizes.items()}

    def declare(self) -> dict[str, Gaussian]:
        """Return the prior of the regressors' coefficients."""
        table = np.transpose([_REGRESSOR_PRIORS[name] for name in self._sizes])
        return {
            "log_constant": table[0] + table[1] * normal("constant", len(self._sizes)),
            "log_varying": table[2] + table[3] * normal("varying", len(self._sizes)),
        }

    def get_base(self, parent: Response) -> Array:
        """Return what the step is added to."""
        return parent.latent if self._is_latent else parent.values

    def extend(self, sites: Sites, parent: Response) -> Sites:
        """Return some points with u as one more feature (Perdikaris et al., 2017).

        The step at a front or a threshold is mostly a function of u. All the draws take
        the mean of u here, so that one kernel matrix serves them.
        """
        base = (self.get_base(parent) - parent.noise).mean(0)
        return sites.extend(np.arcsinh((base - self._mean) / self._deviation))

    def _list_regressors(self, parent: Response) -> dict[str, Array]:
        base = self.get_base(parent)
        regressors = {
            "constant": np.ones_like(base),
            "value": base - self._end,
            "square": ((base - self._mean) / self._deviation) ** 2,
            "noise": parent.noise,
        }
        if parent.step is not None:
            regressors["step"] = parent.step
        return regressors

    def compute_regressors(self, parent: Response) -> Array:
        """Return the regressors, each of unit size, as ``(regressor, draw, point)``."""
        regressors = self._list_regressors(parent)
        return np.array([regressors[name] / size for name, size in self._sizes.items()])
