"""Hierarchies of different characters, each with the exact mean of its last level."""

from functools import partial

import numpy as np
from gemseo.algos.parameter_space import ParameterSpace
from numpy.polynomial import chebyshev
from scipy.stats import norm

from gemseo_mlmc import Level
from gemseo_mlmc.problems import Problem, create_bracket_problem


def build(function, steps, costs, dimension, mean, law="Uniform", **parameters):
    space = ParameterSpace()
    space.add_random_variable("x", f"OT{law}Distribution", dimension, **parameters)
    levels = [Level(partial(function, h), cost, True) for h, cost in zip(steps, costs)]
    return Problem(levels, space, mean)


def smooth():
    rates = np.linspace(0.5, 2, 6)

    def model(h, x):
        return np.cos(x @ (rates * (1 - h * rates / 4))) + h * x[:, 0] ** 2

    mean = np.prod((np.exp(1j * rates) - 1) / (1j * rates)).real
    return build(model, (0.4, 0.1, 0), (1 / 16, 1 / 4, 1), 6, mean)


def kinked():
    slopes = np.linspace(1, 0.3, 5)

    def model(h, x):
        return np.maximum(x @ (slopes + h * slopes[::-1]) - 0.5 - h, 0)

    scale = np.linalg.norm(slopes)
    mean = scale * norm.pdf(0.5 / scale) - 0.5 * norm.sf(0.5 / scale)
    return build(model, (0.3, 0.1, 0), (0.02, 0.15, 1), 5, mean, "Normal")


def discontinuous():
    def model(h, x):
        jump = x[:, 0] + x[:, 1] > 1.2 + h * (0.5 + x[:, 2])
        return jump + (1 + h) * x[:, 2] * x[:, 3]

    return build(model, (0.1, 0.025, 0), (1 / 16, 1 / 4, 1), 4, 0.32 + 0.25)


def noisy():
    def model(h, x):
        noise = np.sin(2e5 * np.pi * (1 + 10 * h) * (x @ [1, 3, 7, 13]))
        return np.exp(x[:, 0] * (1 + h)) + x[:, 1] * x[:, 2] + (0.1 + h) * noise

    return build(model, (0.3, 0.1, 0), (0.05, 0.2, 1), 4, np.e - 0.75)


def hundred_inputs():
    rates = np.linspace(0.1, 0.2, 100)

    def model(h, x):
        return (
            np.exp((x - 0.5) @ (rates + h * rates[::-1]))
            + np.sin((3 - 2 * h) * x).sum(1) / 5
        )

    mean = np.prod(np.sinh(rates / 2) / (rates / 2)) + 20 * (1 - np.cos(3)) / 3
    return build(model, (0.2, 0.05, 0), (0.1, 0.3, 1), 100, mean)


def lognormal():
    powers = np.linspace(0.2, 0.5, 8)

    def model(h, x):
        return np.prod(x ** (powers - h * powers[::-1]), axis=1)

    mean = np.exp(powers @ powers / 2)
    return build(
        model,
        (0.2, 0.05, 0),
        (0.05, 0.25, 1),
        8,
        mean,
        "LogNormal",
        mu=0,
        sigma=1,
        set_log=True,
    )


def useless_level():
    def model(h, x):
        if h:
            return 5 * np.sin(40 * x[:, 4])
        return np.abs(4 * x[:, :4] - 2).prod(1)

    return build(model, (1, 0), (0.1, 1), 5, 1.0)


def finite_elements():
    """The bracket, each mesh tabulated once, so that seeds need no more solves.

    The deflection is load * cos(angle) / young times a smooth function of the three
    other inputs, which is interpolated to about 1e-6.
    """
    bracket = create_bracket_problem((2, 4, 16))
    names = "poisson", "weld", "weld_length"
    low, high = np.array([bracket.uncertain_space.get_support(k)[0] for k in names]).T
    nodes = chebyshev.chebpts1(7)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1).reshape(-1, 3)
    matrix = chebyshev.chebvander3d(*grid.T, [6] * 3)

    def tabulate(discipline):
        points = (
            dict(zip(names, x[:, None])) for x in low + (high - low) * (grid + 1) / 2
        )
        values = [discipline.execute(point)["deflection"][0] * 14 for point in points]
        return np.linalg.solve(matrix, values).reshape(7, 7, 7)

    def model(table, x):
        unit = 2 * (x[:, 2:5] - low) / (high - low) - 1
        return x[:, 1] / x[:, 0] * np.cos(x[:, 5]) * chebyshev.chebval3d(*unit.T, table)

    tables = [tabulate(level.model) for level in bracket.levels]
    averages = np.array([1, 0, -1 / 3, 0, -1 / 15, 0, -1 / 35])
    mean = np.einsum("ijk,i,j,k", tables[-1], *[averages] * 3)
    mean *= 5 / 70 * (1 + (5 / 70) ** 2) * np.exp(-(0.25**2) / 2)
    costs = 1 / 64, 1 / 16, 1
    levels = [Level(partial(model, table), c, True) for table, c in zip(tables, costs)]
    return Problem(levels, bracket.uncertain_space, mean)


def hidden_regime():
    """Only the reference has a ramp, in 5% of the space; it is not in the suite."""
    start = norm.isf(0.05)

    def model(h, x):
        trend = np.exp(0.3 * x[:, 0]) + 0.5 * x[:, 1] + 0.2 * np.abs(x[:, 2])
        return trend + h * x[:, 1] ** 2 + (h == 0) * 2 * np.maximum(x[:, 3] - start, 0)

    mean = np.exp(0.045) + 0.4 * norm.pdf(0) + 2 * (norm.pdf(start) - 0.05 * start)
    return build(model, (0.03, 0.01, 0), (0.02, 0.15, 1), 4, mean, "Normal")


SUITE = (
    smooth,
    kinked,
    discontinuous,
    noisy,
    hundred_inputs,
    lognormal,
    useless_level,
    finite_elements,
)
