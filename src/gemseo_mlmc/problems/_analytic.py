"""Problems with closed forms: a random ODE, Ishigami's function, and two ensembles."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import roots_hermitenorm

from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.problems._base import (
    BaseFormula,
    Problem,
    create_normal_space,
    create_uniform_space,
)


class DecayODE(BaseFormula):
    """``u(1)`` for ``u' = a u`` and ``u(0) = u0``, by backward Euler.

    Args:
        n_steps: The number of time steps.
    """

    def __init__(self, n_steps: int = 16) -> None:
        super().__init__(f"{n_steps} steps", {"u0": 10.0, "a": -1.0})
        self._n_steps = n_steps

    def compute(self, inputs: Array) -> Array:
        rate = inputs[:, 1] / self._n_steps
        return inputs[:, 0] * np.exp(-self._n_steps * np.log1p(-rate))


def create_ode_level(index: int) -> Level:
    """Create a level of the random ODE; this function is an open-ended hierarchy.

    Args:
        index: The index of the level, which has ``16 * 2**index`` time steps.

    Returns:
        The level.
    """
    return Level(DecayODE(16 * 2**index), 2.0**index, vectorized=True)


def create_ode_problem(n_levels: int | None = 6) -> Problem:
    """Create the random ODE of Mycek and De Lozzo (2019).

    Args:
        n_levels: The number of levels. With ``None``, the exact values are those of the
            limit, and the levels are left to :func:`create_ode_level`.

    Returns:
        The problem, with the exact mean, variance and Sobol' indices.
    """
    levels = [create_ode_level(index) for index in range(n_levels or 0)]
    nodes, weights = roots_hermitenorm(40)
    weights /= weights.sum()
    rates = -1 + 0.25 * nodes
    decays = np.exp(rates)
    if n_levels:
        last = DecayODE(16 * 2 ** (n_levels - 1))
        decays = last.compute(np.column_stack([np.ones_like(rates), rates]))
    mean = weights @ decays
    square = weights @ decays**2
    variance = 104 * square - 100 * mean**2
    first = {"u0": 4 * mean**2 / variance, "a": 100 * (square - mean**2) / variance}
    total = {"u0": 1 - first["a"], "a": 1 - first["u0"]}
    space = create_normal_space({"u0": (10.0, 2.0), "a": (-1.0, 0.25)})
    return Problem(levels, space, 10 * mean, variance, None, first, total)


def _compute_ishigami(a: float, b: float, power: int, x: Array) -> Array:
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** power) + a * np.sin(x[:, 1]) ** 2


def create_ishigami_problem() -> Problem:
    """Create ``sin(x1) (1 + 0.1 x3^4) + 7 sin(x2)^2``, and two distorted versions.

    Returns:
        The problem, with the exact mean, variance and Sobol' indices.
    """
    shapes = {0.001: (4.2, 0.9, 2), 0.05: (6.65, 0.1, 4), 1.0: (7.0, 0.1, 4)}
    levels = [Level(partial(_compute_ishigami, *s), c, True) for c, s in shapes.items()]
    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
    one, two, both = parts / parts.sum()
    return Problem(
        levels,
        create_uniform_space(dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))),
        3.5,
        float(parts.sum()),
        None,
        {"x1": one, "x2": two, "x3": 0.0},
        {"x1": one + both, "x2": two, "x3": both},
    )


def _compute_polynomial(factors: Array, power: int, x: Array) -> Array:
    return (factors * x**power).sum(1)


def create_monomial_problem(
    costs: Sequence[float] = (1e-4, 1e-3, 0.01, 0.1, 1),
) -> Problem:
    """Create the monomials ``x``, ``x^2``, ... on [0, 1] of Gorodetsky et al. (2020).

    Args:
        costs: The cost of each power.

    Returns:
        The problem, with the exact mean, variance and covariance.
    """
    powers = np.arange(1, len(costs) + 1)
    means = 1 / (powers + 1)
    covariance = 1 / (powers[:, None] + powers + 1) - np.outer(means, means)
    levels = [
        Level(partial(_compute_polynomial, np.ones(1), power), cost, True, f"x^{power}")
        for power, cost in zip(powers.tolist(), costs)
    ]
    space = create_uniform_space({"x": (0.0, 1.0)})
    return Problem(levels, space, means[-1], covariance[-1, -1], covariance)


def create_tunable_problem(angle: float = 1.2, cost_ratio: float = 10.0) -> Problem:
    """Create Gorodetsky et al.'s three models ``A (cos(t) x1^p + sin(t) x2^p)``.

    They have unit variances, powers 1, 3 and 5, and angles pi/6, ``angle`` and pi/2.

    Args:
        angle: The angle of the middle model, which tunes the correlations.
        cost_ratio: The ratio of the costs of two successive models.

    Returns:
        The problem, with the exact mean, variance and covariance.
    """
    powers = np.array([1, 3, 5])
    angles = np.array([np.pi / 6, angle, np.pi / 2])
    factors = np.sqrt(2 * powers + 1)[:, None] * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    levels = [
        Level(
            partial(_compute_polynomial, row, power),
            cost_ratio ** (i - 2.0),
            True,
            f"degree {power}",
        )
        for i, (row, power) in enumerate(zip(factors, powers.tolist()))
    ]
    space = create_uniform_space(dict.fromkeys(("x1", "x2"), (-1.0, 1.0)))
    return Problem(
        levels, space, 0.0, 1.0, factors @ factors.T / (powers[:, None] + powers + 1)
    )
