"""Calibration problems of 2 to 8 inputs; the data are made up, but for lynx and hare."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from gemseo_mlmc import Level
from problems.base import (
    Law,
    Problem,
    get_centres,
    get_columns,
    lognormal,
    normal,
    solve_tridiagonal,
    truncate,
    uniform,
)

CHEAP_COST = 0.1


@dataclass(frozen=True)
class Inverse:
    """A model ``solve(x, is_fine)`` that gives the measured values, and the prior."""

    solve: Callable
    laws: list[Law]

    noise: float | None
    """If it is unknown, there are two outputs, each with its own."""

    truth: tuple[float, ...] = ()
    measured: np.ndarray | None = None

    @cached_property
    def problem(self):
        def split(x, is_fine):
            return self.name(self.solve(x, is_fine))

        levels = [
            Level(lambda x: split(x, False), CHEAP_COST, True, "coarse"),
            Level(lambda x: split(x, True), 1.0, True, "fine"),
        ]
        return Problem(levels, self.laws)

    def name(self, values):
        return dict(zip("yz", np.split(values, 1 if self.noise else 2, axis=-1)))

    def measure(self, x, generator):
        exact = self.solve(np.array([x], float), True)[0]
        return exact + self.noise * generator.standard_normal(len(exact))

    @cached_property
    def data(self):
        if self.measured is not None:
            return self.measured
        return self.measure(self.truth, np.random.default_rng(0))


def integrate(slope, state, end, n_records, n_steps):
    """Return the state at even times after the start, by the midpoint rule."""
    step, records = end / n_records / n_steps, []
    for _ in range(n_records):
        for _ in range(n_steps):
            state = state + step * slope(state + step / 2 * slope(state))
        records.append(state)
    return np.moveaxis(records, 0, -1)


def source(x, is_fine):
    """A heater's place and power on a rod, from sensors that are nearly at its middle.

    They cannot tell on which side it is, so the posterior has two modes.
    """
    n = 80 if is_fine else 10
    place, power = get_columns(x)
    s, h = get_centres(n), 1 / n
    diagonal = np.full(n, 2 / h**2 + 9.0)
    diagonal[[0, -1]] += 1 / h**2
    heat = 100 * power * np.exp(-(((s - place) / 0.12) ** 2))
    u = solve_tridiagonal(-1 / h**2, diagonal, -1 / h**2, heat)
    middle = (u[:, n // 2 - 1] + u[:, n // 2]) / 2
    return np.column_stack([middle, u.mean(1), (u[:, 0] + u[:, -1]) * n / 5])


def kinetics(x, is_fine):
    """A substrate used up by Michaelis and Menten's law, far below saturation.

    Its decay tells little more than the ratio of the two constants: a ridge.
    """
    rate, constant, start = x.T
    return integrate(
        lambda c: -rate * c / (constant + c), start, 4.0, 8, 8 if is_fine else 1
    )


def oscillator(x, is_fine):
    """The first swings of a damped spring that stiffens."""
    frequency, damping, hardening, start = x.T

    def slope(state):
        u, v = state
        force = frequency**2 * u * (1 + hardening * u**2) + 2 * damping * frequency * v
        return np.array([v, -force])

    return integrate(slope, np.array([start, 0 * start]), 6.0, 20, 8 if is_fine else 1)[
        0
    ]


def wall(x, is_fine):
    """The temperatures of both faces of a wall that is heated on one and cooled on the other."""
    n, n_steps = (24, 6) if is_fine else (6, 1)
    conductivity, capacity, film, flux = get_columns(x)
    link, mass = conductivity * n, capacity / n / (0.1 / n_steps)
    diagonal = mass + link * np.r_[1, np.full(n - 2, 2), 1]
    diagonal[:, -1:] += 1 / (1 / film + 1 / (2 * link))
    u, records = np.zeros((len(x), n)), []
    for _ in range(15):
        for _ in range(n_steps):
            u = solve_tridiagonal(
                -link, diagonal, -link, mass * u + flux * np.eye(n)[0]
            )
        records += [u[:, :1] + flux / (2 * link), u[:, -1:] / (1 + film / (2 * link))]
    return np.hstack(records[::2] + records[1::2])


def predation(x, is_fine):
    """The logarithms of the numbers of hares and of lynxes, by Lotka and Volterra's equations."""
    growth, hunting, death, feeding, *starts = x.T

    def slope(logs):
        hares, lynxes = np.exp(logs.clip(max=9))
        return np.array([growth - hunting * lynxes, feeding * hares - death])

    logs = integrate(slope, np.log(starts), 20.0, 20, 20 if is_fine else 2)
    logs = np.concatenate([np.log(starts)[..., None], logs], axis=2)
    return np.hstack(logs.clip(-30, 30))


def aquifer(x, is_fine):
    """The heads at twelve wells of an aquifer whose log-permeability has eight modes."""
    n = 104 if is_fine else 13
    k = np.arange(1, 9)[:, None]
    links = n * np.exp(0.6 * x @ (np.cos((k - 1) * np.pi * get_centres(n)) / k))
    load = np.full(n - 1, 8 / n)
    right = load + links[:, -1:] * np.eye(n - 1)[-1]
    heads = solve_tridiagonal(
        -links[:, :-1], links[:, :-1] + links[:, 1:], -links[:, 1:], right
    )
    return heads[:, n // 13 - 1 :: n // 13]


def _positive(mean, deviation):
    return truncate(normal(mean, deviation), stats.norm(mean, deviation).cdf, 0, np.inf)


# Thousands of pelts that the Hudson's Bay Company took from 1900 to 1920.
HARES = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"  # noqa: E501
LYNXES = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
PELTS = np.log(np.array(f"{HARES} {LYNXES}".split(), float))

INVERSE = {
    "source": Inverse(source, [uniform(0.1, 0.9), uniform(0.5, 2)], 0.02, (0.3, 1.2)),
    "kinetics": Inverse(
        kinetics,
        [lognormal(2, 0.5), lognormal(4, 0.5), normal(1, 0.1)],
        0.01,
        (2.6, 3.5, 1.05),
    ),
    "oscillator": Inverse(
        oscillator,
        [uniform(1.2, 1.8), uniform(0.03, 0.25), uniform(0, 0.5), normal(1, 0.1)],
        0.02,
        (1.6, 0.1, 0.3, 0.93),
    ),
    "wall": Inverse(
        wall,
        [lognormal(1, 0.3), lognormal(1, 0.3), lognormal(2, 0.5), normal(1, 0.1)],
        0.01,
        (1.3, 0.8, 1.4, 1.05),
    ),
    # The medians follow from a period of ten years, the mean numbers and the first ones.
    "lynx_hare": Inverse(
        predation,
        [lognormal(median, 0.25) for median in (0.63, 0.03, 0.63, 0.02, 30, 4)],
        None,
        measured=PELTS,
    ),
    "aquifer": Inverse(
        aquifer, [normal()] * 8, 0.02, (0.5, -1, 0.8, 0.3, -1.2, 0.6, 1, -0.4)
    ),
    # With the priors of posteriordb's lotka_volterra, the posterior is one narrow peak of many.
    "lynx_hare_vague": Inverse(
        predation,
        [_positive(1, 0.5), _positive(0.05, 0.05)] * 2 + [lognormal(10, 1)] * 2,
        None,
        measured=PELTS,
    ),
}
