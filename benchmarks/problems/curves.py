"""Five made-up hierarchies whose output is a curve; the inputs are uniform on [0, 1]."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfc
from scipy.stats import uniform

from gemseo_mlmc import Curve, Level, create_uncertain_space


class CurveProblem(NamedTuple):
    solve: Callable
    """From a number of steps and the inputs to the curves, on the solver's own grid."""

    steps: tuple[int, ...]
    dimension: int
    axis: np.ndarray

    peak: Callable
    """From the curves on the axis to one number for each."""

    def run(self, n_steps, x):
        return {"v": self.solve(n_steps, x)}

    @property
    def levels(self):
        return [
            Level(partial(self.run, n), (n / self.steps[-1]) ** 2) for n in self.steps
        ]

    @property
    def space(self):
        return create_uncertain_space(
            {f"x{k}": uniform() for k in range(self.dimension)}
        )


def integrate(get_slopes, state, end, n_steps):
    """Return the times and the states of the midpoint method, with the times last."""
    step, states = end / n_steps, [state]
    for _ in range(n_steps):
        state = state + step * get_slopes(state + step / 2 * get_slopes(state))
        states.append(state)
    return np.linspace(0, end, n_steps + 1), np.stack(states, -1)


def decay(n_steps, x):
    """The middle species of a chain of two reactions, one of the second order."""
    first, second = 0.8 + 1.2 * x[:, 0], 0.3 * np.exp(1.2 * x[:, 1])

    def get_slopes(c):
        flow = first * c[0] ** 2
        return np.array([-flow, flow - second * c[1]])

    start = np.array([0.7 + 0.6 * x[:, 2], 0.1 + 0.2 * x[:, 3]])
    times, states = integrate(get_slopes, start, 6, n_steps)
    return Curve(times, states[1])


def oscillation(n_steps, x):
    """The step response of Duffing's oscillator, whose phase drifts by up to a period."""
    stiffness, damping = 0.75 + 0.5 * x[:, 0], 0.08 + 0.12 * x[:, 1]
    cubic, force = 0.3 * x[:, 2], 0.8 + 0.4 * x[:, 3]

    def get_slopes(u):
        pull = force - stiffness * u[0] - cubic * u[0] ** 3
        return np.array([u[1], pull - damping * u[1]])

    times, states = integrate(get_slopes, np.zeros((2, len(x))), 18, n_steps)
    return Curve(times, states[0])


def front(n_cells, x):
    """A reacting solute's front, which moves by ten times its width; a mesh smears it."""
    places = np.linspace(0, 1, n_cells + 1)
    centre, height = 0.25 + 0.3 * x[:, :1] + 0.2 * x[:, 1:2], 0.8 + 0.4 * x[:, 2:3]
    width = np.hypot(0.03 + 0.02 * x[:, 3:4], 1.2 / n_cells)
    shape = erfc((places - centre) / width) / 2
    return Curve(places, height * shape * (1 + 1.5 * places * (1 - places)))


def discharge(n_steps, x):
    """A cell's voltage until it falls to its cut-off, between 0.55 and 1.2 hours."""
    current, capacity = 0.85 + 0.3 * x[:, 0], 0.8 + 0.3 * x[:, 1]
    resistance, lag = 0.05 + 0.1 * x[:, 2], 0.15 + 0.2 * x[:, 3]

    def get_slopes(u):
        return np.array([-current / capacity, (0.1 * current - u[1]) / lag])

    start = np.array([np.ones(len(x)), np.zeros(len(x))])
    times, (charge, gap) = integrate(get_slopes, start, 1.3, n_steps)
    surface = charge - gap
    drop = (resistance * current)[:, None]
    voltage = 3.5 + 0.7 * surface - 0.4 * np.exp(-10 * surface) - drop
    return Curve(times, np.where(voltage > 3.1, voltage, np.nan))


def rod(n_modes, x):
    """The temperature of a cooling rod with a hot spot, as a series of its modes."""
    places, modes = np.linspace(0, 1, 10_000), np.pi * np.arange(1, n_modes + 1)
    spot, time = 0.35 + 0.3 * x[:, :1], 0.003 * np.exp(1.5 * x[:, 1:2])
    weights = (0.5 + x[:, 2:3]) * np.sin(modes * spot) * np.exp(-(modes**2) * time)
    ends = x[:, 3:4] * (1 - places) + x[:, 4:5] ** 2 * places
    return weights @ np.sin(np.outer(modes, places)) + ends


def get_peak(curves):
    return np.nanmax(curves, axis=1)


PROBLEMS = {
    "decay": CurveProblem(decay, (24, 60, 200), 4, np.linspace(0, 6, 50), get_peak),
    "oscillation": CurveProblem(
        oscillation, (70, 180, 600), 4, np.linspace(0, 18, 100), get_peak
    ),
    "front": CurveProblem(front, (20, 50, 200), 4, np.linspace(0, 1, 100), get_peak),
    "discharge": CurveProblem(
        discharge,
        (30, 90, 300),
        4,
        np.linspace(0, 1.2, 50),
        partial(np.nanmean, axis=1),
    ),
    "rod": CurveProblem(rod, (3, 6, 24), 5, np.linspace(0, 1, 10_000), get_peak),
}
