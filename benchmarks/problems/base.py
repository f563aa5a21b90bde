"""Problems, the laws of their inputs, and the tools that the solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import stats
from scipy.linalg import get_lapack_funcs
from scipy.special import ndtri

from gemseo_mlmc import Level
from gemseo_mlmc.problems import create_uncertain_space

FACTORIES = {}
"""The kind of each problem and the function that creates it, by name."""

BY_4 = (1 / 16, 1 / 4, 1)
BY_8 = (1 / 64, 1 / 8, 1)
BLOCK_SIZE = 1024
"""The number of points solved together, so that the arrays fit in the CPU's cache."""


@dataclass(frozen=True)
class Law:
    """The name and parameters of a law of GEMSEO's, and its quantile function."""

    name: str
    parameters: dict
    invert: Callable


def uniform(low=0.0, high=1.0):
    parameters = {"minimum": low, "maximum": high}
    return Law("OTUniformDistribution", parameters, lambda u: low + (high - low) * u)


def normal(mean=0.0, deviation=1.0):
    parameters = {"mu": mean, "sigma": deviation}
    return Law(
        "OTNormalDistribution", parameters, lambda u: mean + deviation * ndtri(u)
    )


def lognormal(median, log_deviation):
    return Law(
        "OTLogNormalDistribution",
        {"mu": float(np.log(median)), "sigma": log_deviation, "set_log": True},
        lambda u: median * np.exp(log_deviation * ndtri(u)),
    )


def gumbel(mode, scale):
    return Law(
        "OTDistribution",
        {"interfaced_distribution": "Gumbel", "parameters": (scale, mode)},
        lambda u: mode - scale * np.log(-np.log(u)),
    )


def exponential(rate):
    return Law(
        "OTExponentialDistribution", {"rate": rate}, lambda u: -np.log1p(-u) / rate
    )


def triangular(low, high, mode):
    return Law(
        "OTTriangularDistribution",
        {"minimum": low, "mode": mode, "maximum": high},
        stats.triang((mode - low) / (high - low), low, high - low).ppf,
    )


def truncate(law, cdf, low, high):
    """Restrict a law to an interval, given its distribution function."""
    bounds = {"lower_bound": low, "upper_bound": high}
    start, end = cdf(low), cdf(high)
    return Law(
        law.name,
        law.parameters | {k: v for k, v in bounds.items() if np.isfinite(v)},
        lambda u: law.invert(start + (end - start) * u),
    )


@dataclass(frozen=True)
class Problem:
    """Levels of one scalar output, and independent scalar inputs."""

    levels: list[Level]
    """The levels, from the cheapest to the reference, whose cost is 1."""

    laws: list[Law]

    n_cells: tuple[int, ...] = ()
    """The number of cells or time steps of each level, if the levels are meshes."""

    solve: Callable | None = None
    """The solver ``solve(x, n_cells)``, for any multiple of the coarsest mesh."""

    @property
    def mesh_sizes(self):
        """The mesh size of each level, as a share of the domain."""
        return tuple(1 / n for n in self.n_cells)

    @cached_property
    def uncertain_space(self):
        return create_uncertain_space(
            {f"x{i}": (law.name, law.parameters) for i, law in enumerate(self.laws, 1)}
        )

    def from_unit(self, unit):
        """Map points of the unit cube, shaped ``(n, d)``, to the inputs."""
        return np.column_stack([law.invert(u) for law, u in zip(self.laws, unit.T)])


def _run_in_blocks(function, x, *arguments, **keywords):
    x = np.asarray(x, float)
    blocks = np.split(x, range(BLOCK_SIZE, len(x), BLOCK_SIZE))
    return np.concatenate([function(b, *arguments, **keywords) for b in blocks])


def meshed(n_cells, costs, laws, kind="hierarchy"):
    """Register a function ``solver(x, n_cells)`` as a hierarchy of meshes."""

    def register(solver):
        solve = partial(_run_in_blocks, solver)
        levels = [
            Level(partial(solve, n_cells=n), cost, vectorized=True, name=f"mesh {n}")
            for n, cost in zip(n_cells, costs, strict=True)
        ]
        problem = partial(Problem, levels, laws, n_cells, solve)
        FACTORIES[solver.__name__] = kind, problem
        return solver

    return register


def simplified(costs, laws):
    """Register a function ``model(x, physics)``, given the cost of each physics."""

    def register(model):
        run = partial(_run_in_blocks, model)
        levels = [
            Level(partial(run, physics=physics), cost, vectorized=True, name=physics)
            for physics, cost in costs.items()
        ]
        FACTORIES[model.__name__] = "hierarchy", partial(Problem, levels, laws)
        return model

    return register


def get_columns(x):
    """Return the inputs as arrays shaped ``(n, 1)``, which broadcast with a mesh."""
    return x.T[:, :, None]


def get_centres(n_cells):
    """Return the centres of equal cells of the unit interval."""
    return (np.arange(n_cells) + 0.5) / n_cells


def expand_field(coefficients, positions, decay):
    """Return the random field sum_k c_k cos(k pi s) / k^decay at positions s."""
    k = np.arange(1, coefficients.shape[1] + 1)[:, None]
    return coefficients @ (np.cos(k * np.pi * positions) / k**decay)


def compute_noise(x, stream):
    """Return numbers in [-1, 1] that depend on the inputs alone, and look random."""
    weights = np.sqrt(np.arange(2, x.shape[1] + 2))
    phase = 1e5 * np.sqrt(stream + 1) * (np.arcsinh(x) * weights).sum(1)
    return 2 * (phase % 1) - 1


def solve_tridiagonal(lower, diagonal, upper, right):
    """Solve a tridiagonal system for each row of arrays that broadcast to ``(n, m)``.

    Equation i is ``lower[i] u[i-1] + diagonal[i] u[i] + upper[i] u[i+1] = right[i]``.
    The systems are put end to end, so that LAPACK is called once.
    """
    dtype = np.result_type(lower, diagonal, upper, right, float)
    shape = np.broadcast(lower, diagonal, upper, right).shape
    bands = np.empty((4, *shape), dtype)
    bands[0], bands[1], bands[2], bands[3] = lower, diagonal, upper, right
    bands[0, :, 0] = bands[2, :, -1] = 0
    lower, diagonal, upper, right = bands.reshape(4, -1)
    solve = get_lapack_funcs("gtsv", dtype=dtype)
    *_, solution, info = solve(lower[1:], diagonal, upper[:-1], right, 1, 1, 1, 1)
    if info:
        raise np.linalg.LinAlgError("A tridiagonal system is singular.")
    return solution.reshape(shape)
