"""Published multi-fidelity test problems on which nothing may be tuned.

They have numbers for names, so that a table of results tells nothing about them, and
they run only when they are asked for. The costs are ours.
"""

from functools import partial

import numpy as np
from problems.published import build, uniform


def unseen_1():
    """Currin et al. (1988), with the cheap level of Xiong, Qian and Wu (2013)."""

    def fine(x):
        a, b = x.T
        ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
        return -np.expm1(-0.5 / np.maximum(b, 1e-12)) * ratio

    def coarse(x):
        return (
            sum(fine(x + np.array([a, b]) / 20) for a in (-1, 1) for b in (-1, 1)) / 4
        )

    return build((coarse, fine), (1 / 5, 1), [uniform()] * 2)


def unseen_2():
    """The six-hump camel, with the cheap level of Dong et al. (2015)."""

    def fine(x):
        a, b = x.T
        return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4

    def coarse(x):
        return fine(0.7 * x) + x.prod(1) - 15

    return build((coarse, fine), (1 / 50, 1), [uniform(-2, 2)] * 2)


def unseen_3():
    """Hartmann's function of six inputs, with the levels of Park, Haftka and Kim (2017)."""
    rates = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )

    def model(exp, heights, x):
        bumps = exp(-(rates * (x[:, None] - centres) ** 2).sum(2))
        # The sign is changed, so that the long tail is the upper one.
        return (2.58 + bumps @ heights) / 1.94

    def rough_exp(t):
        return np.exp(-4) * (1 + (t + 4) / 9) ** 9

    models = (
        partial(model, rough_exp, [0.5, 0.5, 2, 4]),
        partial(model, np.exp, [1, 1.2, 3, 3.2]),
    )
    return build(models, (1 / 20, 1), [uniform(0.1, 1)] * 6)


def unseen_4():
    """The wing of Forrester et al. (2008), with a level of Eweis-Labolle et al. (2022)."""

    def model(power, painted, x):
        area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
        cosine = np.cos(np.radians(sweep))
        shape = (aspect / cosine**2) ** 0.6 * (100 * thickness / cosine) ** -0.3
        rest = fuel**0.0035 * pressure**0.006 * taper**0.04 * (load * gross) ** 0.49
        return 0.036 * area**power * shape * rest + painted * area * paint

    box = [
        (150, 200),
        (220, 300),
        (6, 10),
        (-10, 10),
        (16, 45),
        (0.5, 1),
        (0.08, 0.18),
        (2.5, 6),
        (1700, 2500),
        (0.025, 0.08),
    ]
    models = partial(model, 0.9, 0), partial(model, 0.758, 1)
    return build(models, (1 / 15, 1), [uniform(*ends) for ends in box])


def unseen_5():
    """Paciorek's function, with the cheap level of Toal (2015) and his parameter at 0.5."""

    def model(weight, x):
        phase = 1 / x.prod(1)
        return np.sin(phase) - weight * np.cos(phase)

    models = partial(model, 9 * 0.5**2), partial(model, 0)
    return build(models, (1 / 10, 1), [uniform(0.3, 1)] * 2)


UNSEEN = (unseen_1, unseen_2, unseen_3, unseen_4, unseen_5)
