"""Published multi-fidelity test problems, on which the algorithms may be tuned.

The formulas are their authors'. Most come with no costs and with a box rather than a
distribution: the costs are ours, and the inputs are uniform on the box.
"""

from functools import partial

import numpy as np
from gemseo.algos.parameter_space import ParameterSpace

from gemseo_mlmc import Level
from gemseo_mlmc.problems import Problem


def uniform(minimum=0.0, maximum=1.0):
    return "Uniform", {"minimum": minimum, "maximum": maximum}


def normal(mu=0.0, sigma=1.0):
    return "Normal", {"mu": mu, "sigma": sigma}


def lognormal(mu, sigma, set_log=False):
    return "LogNormal", {"mu": mu, "sigma": sigma, "set_log": set_log}


def create_space(laws, prefix="x"):
    """Return independent scalar variables x1, x2..."""
    space = ParameterSpace()
    for index, (law, parameters) in enumerate(laws, 1):
        space.add_random_variable(
            f"{prefix}{index}", f"OT{law}Distribution", **parameters
        )
    return space


def build(models, costs, laws, mean=None):
    levels = [Level(model, cost, True) for model, cost in zip(models, costs)]
    return Problem(levels, create_space(laws), mean)


def forrester():
    """Forrester, Sobester and Keane (2007)."""

    def fine(x):
        return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)

    def coarse(x):
        return fine(x) / 2 + 10 * (x[:, 0] - 0.5) - 5

    return build((coarse, fine), (1 / 5, 1), [uniform()])


def perdikaris():
    """Perdikaris et al. (2017): the levels are tied, but hardly correlated."""

    def coarse(x):
        return np.sin(8 * np.pi * x[:, 0])

    def fine(x):
        return (x[:, 0] - np.sqrt(2)) * coarse(x) ** 2

    return build((coarse, fine), (1 / 20, 1), [uniform()])


def branin():
    """Toal (2015), with his parameter at 0.5, which makes the cheap level poor."""

    def model(weight, x):
        a, b = x.T
        valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
        return weight * valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10

    models = partial(model, 0), partial(model, 1)
    return build(models, (1 / 10, 1), [uniform(-5, 10), uniform(0, 15)])


def hartmann3():
    """The three levels of Kandasamy et al. (2016)."""
    rates = np.array([[3, 10, 30], [0.1, 10, 35]] * 2)
    centres = 1e-4 * np.array(
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    )

    def model(step, x):
        heights = np.array([1, 1.2, 3, 3.2]) + step * np.array([0.01, -0.01, -0.1, 0.1])
        return np.exp(-(rates * (x[:, None] - centres) ** 2).sum(2)) @ heights

    models = [partial(model, step) for step in (2, 1, 0)]
    return build(models, (1 / 100, 1 / 10, 1), [uniform()] * 3)


def park():
    """Park's first function (1991), with the cheap level of Xiong, Qian and Wu (2013)."""

    def fine(x):
        a, b, c, d = x.T
        root = np.sqrt(a**2 + (b + c**2) * d)
        return (root - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))

    def coarse(x):
        a, b, c, _ = x.T
        return (1 + np.sin(a) / 10) * fine(x) - 2 * a + b**2 + c**2 + 0.5

    return build((coarse, fine), (1 / 10, 1), [uniform()] * 4)


def rosenbrock():
    """Rosenbrock's function, with the levels of Mainini et al. (2022) and normal inputs."""

    def valley(steepness, centre, x):
        head, tail = x[:, :-1], x[:, 1:]
        return (steepness * (tail - head**2) ** 2 + (centre - head) ** 2).sum(1)

    def medium(x):
        return valley(50, -2, x) - x.sum(1) / 2

    def coarse(x):
        return (valley(100, 1, x) - 4 - x.sum(1) / 2) / (10 + x.sum(1) / 4)

    models = coarse, medium, partial(valley, 100, 1)
    return build(models, (1 / 100, 1 / 10, 1), [normal(0, 2 / 3)] * 4)


def short_column():
    """Kuschel and Rackwitz (1997), with two cheap levels of Peherstorfer et al. (2016).

    The sign is changed, so that the heavy tail is the upper one.
    """

    def model(bending, coupling, x):
        width, depth, force, moment, strength = x.T
        capacity = width * depth * strength
        force = force * (1 + coupling * (moment - 2000) / 4000)
        return bending * moment / (capacity * depth) + (force / capacity) ** 2 - 1

    models = [partial(model, *pair) for pair in ((1, 0), (3.8, 1), (4, 0))]
    laws = [uniform(5, 15), uniform(15, 25), normal(500, 100), normal(2000, 400)]
    return build(models, (1 / 50, 1 / 5, 1), [*laws, lognormal(5, 0.5, True)])


def borehole():
    """Harper and Gupta (1983), with the cheap level of Xiong, Qian and Wu (2013)."""

    def model(factor, offset, x):
        well, reach, upper, top, lower, bottom, length, conductivity = x.T
        log = np.log(reach / well)
        loss = 2 * length * upper / (log * well**2 * conductivity)
        return factor * upper * (top - bottom) / (log * (offset + loss + upper / lower))

    box = [
        (0.05, 0.15),
        (100, 50000),
        (63070, 115600),
        (990, 1110),
        (63.1, 116),
        (700, 820),
        (1120, 1680),
        (9855, 12045),
    ]
    models = partial(model, 5, 1.5), partial(model, 2 * np.pi, 1)
    return build(models, (1 / 30, 1), [uniform(*ends) for ends in box])


def twenty_inputs():
    """Meng and Karniadakis (2020)."""

    def fine(x):
        return (x[:, 0] - 1) ** 2 + ((2 * x[:, 1:] ** 2 - x[:, :-1]) ** 2).sum(1)

    def coarse(x):
        return 0.8 * fine(x) - 0.4 * (x[:, 1:] * x[:, :-1]).sum(1) - 50

    mean = 4 + 19 * (4 * 81 / 5 + 3)
    return build((coarse, fine), (1 / 100, 1), [uniform(-3, 3)] * 20, mean)


DESIGN = (
    forrester,
    perdikaris,
    branin,
    hartmann3,
    park,
    rosenbrock,
    short_column,
    borehole,
    twenty_inputs,
)
