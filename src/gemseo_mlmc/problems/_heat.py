"""The heat equation of El Amri, Mycek, Ricci and De Lozzo (2024), section 4."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.problems._base import BaseFormula, Problem, create_uniform_space

_DIFFUSIVITY = (0.001, 0.009)
_BOUNDS = {
    **{f"X_{i}": (-np.pi, np.pi) for i in (1, 2, 3)},
    "X_4": _DIFFUSIVITY,
    **{f"X_{i}": (-1.0, 1.0) for i in (5, 6, 7)},
}
_MODES = np.arange(1, 22, 2)
"""The even modes, up to the 21st, integrate to zero on a symmetric mesh."""

_DECAY = 0.5 * (np.pi * _MODES) ** 2


class HeatRod(BaseFormula):
    """The integral of a rod's final temperature, by the trapezoidal rule.

    Args:
        mesh_size: The number of nodes.
    """

    def __init__(self, mesh_size: int = 120) -> None:
        defaults = {name: sum(bounds) / 2 for name, bounds in _BOUNDS.items()}
        super().__init__(f"mesh {mesh_size}", defaults)
        angles = np.linspace(0, np.pi, mesh_size)
        # The ends, where the trapezoidal weights are halved, have zero temperature.
        modes = np.sin(np.outer(_MODES, angles)) / (mesh_size - 1)
        rough = sum(
            a * np.sin(k * angles) for k, a in ((2, 1), (3, 1), (9, 50), (21, 50))
        )
        self._gains = (
            2 * modes.sum(1) * np.array([modes @ np.sin(angles), modes @ rough])
        )

    def _compute_responses(self, diffusivity: Array) -> Array:
        decays = np.exp(-diffusivity[:, None] * _DECAY)
        return np.einsum("nk,sk->sn", decays, self._gains)

    def compute(self, inputs: Array) -> Array:
        x = inputs.T
        smooth = 50 * (4 * np.abs(x[4:]) - 1).prod(0)
        square = x[2] * x[2]
        rough = 3.5 * (np.sin(x[0]) * (1 + 0.1 * square**2) + 7 * np.sin(x[1]) ** 2)
        responses = self._compute_responses(x[3])
        return smooth * responses[0] + rough * responses[1]


def create_heat_problem(mesh_sizes: Sequence[int] = (15, 30, 60, 120)) -> Problem:
    """Create the heat equation: seven uniform inputs, and kinks in three of them.

    Args:
        mesh_sizes: The number of nodes of each level, to which its cost is proportional.

    Returns:
        The problem, with the exact mean, variance and covariance.
    """
    rods = [HeatRod(size) for size in mesh_sizes]
    nodes, weights = roots_legendre(64)
    diffusivity = np.interp(nodes, (-1, 1), _DIFFUSIVITY)
    responses = np.array([rod._compute_responses(diffusivity) for rod in rods])
    # The moments of the two amplitudes, which are independent.
    means = np.array([50, 3.5 * 3.5])
    ishigami = (1 + np.pi**4 / 25 + np.pi**8 / 900) / 2 + 49 / 8
    covariance = np.diag([50**2 * ((7 / 3) ** 3 - 1), 3.5**2 * ishigami])
    products = covariance + np.outer(means, means)
    mean = np.einsum("s,lsn,n->l", means, responses, weights / 2)
    second = np.einsum("st,lsn,ktn,n->lk", products, responses, responses, weights / 2)
    covariance = second - np.outer(mean, mean)
    return Problem(
        [
            Level(r, n / mesh_sizes[-1], vectorized=True)
            for r, n in zip(rods, mesh_sizes)
        ],
        create_uniform_space(_BOUNDS),
        float(mean[-1]),
        float(covariance[-1, -1]),
        covariance,
    )
