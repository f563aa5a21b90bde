"""Hierarchies with 25 to 500 inputs: tolerances, the modes of fields, and rate constants.

Their effects are dense or sparse, in the order of the inputs or shuffled, along a ridge, or
all in the curvature of an output that is at its optimum.
"""

from functools import partial

import numpy as np

from .base import (
    BY_4,
    FACTORIES,
    Problem,
    expand_field,
    get_centres,
    lognormal,
    meshed,
    normal,
    solve_tridiagonal,
    uniform,
)

ALONE = "-alone"
"""The suffix of the problem that has a hierarchy's reference and no other level."""


def many(n_cells, laws):
    """Register a solver as a hierarchy of meshes, and its finest mesh as a problem too."""

    def register(solver):
        meshed(n_cells, BY_4, laws, "many")(solver)
        levels = FACTORIES[solver.__name__][1]().levels[-1:]
        FACTORIES[solver.__name__ + ALONE] = "few-runs", partial(Problem, levels, laws)
        return solver

    return register


def interpolate(values, positions):
    """Return the broken lines through evenly spaced control values, at positions in [0, 1]."""
    count = values.shape[1]
    hats = 1 - np.abs(positions * (count - 1) - np.arange(count)[:, None])
    return values @ np.maximum(hats, 0)


def average_cells(values, n_cells):
    """Return the means over equal cells of a function that is constant on other equal cells."""
    edges, own = (np.linspace(0, 1, n + 1) for n in (n_cells, values.shape[1]))
    overlaps = np.minimum(own[1:, None], edges[1:]) - np.maximum(
        own[:-1, None], edges[:-1]
    )
    return values @ np.maximum(overlaps, 0) * n_cells


def shuffle(x):
    """Return the inputs in a fixed order that says nothing of their roles."""
    return x[:, np.random.default_rng(x.shape[1]).permutation(x.shape[1])]


def _solve_diffusion(conductance, reaction, source):
    left, right = conductance[:, :-1], conductance[:, 1:]
    return solve_tridiagonal(-left, left + right + reaction, -right, source)


@many((16, 64, 256), laws=[normal()] * 100)
def aquifer_head(x, n_cells):
    """The head at a third of a recharged aquifer, for a smooth lognormal conductivity."""
    field = 0.3 * x[:, :1] + 0.5 * expand_field(x[:, 1:], get_centres(n_cells), 1)
    heads = _solve_diffusion(np.exp(field) * n_cells**2, 0, 1)
    return heads[:, 5 * n_cells // 16 - 1]


@many((32, 96, 288), laws=[normal()] * 200)
def rough_aquifer_flux(x, n_cells):
    """The inflow of a leaky aquifer, whose conductivity has slowly decaying modes."""
    conductance = np.exp(0.25 * expand_field(x, get_centres(n_cells), 0.6)) * n_cells**2
    source = np.zeros_like(conductance[:, 1:])
    source[:, 0] = conductance[:, 0]
    heads = _solve_diffusion(conductance, 9, source)
    return conductance[:, 0] * (1 - heads[:, 0]) / n_cells


@many((12, 36, 108), laws=[lognormal(1, 0.1)] * 46 + [normal(1, 0.04), normal(1, 0.02)])
def spar_deflection(x, n_cells):
    """The tip of a tapered cantilever with 46 wall thicknesses, a load and a modulus."""
    s = get_centres(n_cells)
    inertia = (interpolate(x[:, :46], s) * (1 - 0.6 * s)) ** 3
    return ((1 - s) ** 3 / inertia).mean(1) * x[:, 46] / x[:, 47]


@many((8, 32, 128), laws=[uniform(0.8, 1.2)] + [lognormal(1, 0.4)] * 63)
def fouled_fin(x, n_cells):
    """The temperature near the tip of a fin, with 63 local coefficients of exchange."""
    exchange = 6 * average_cells(x[:, 1:], n_cells)
    left = x[:, :1] * np.full(n_cells, n_cells**2.0)
    diagonal = 2 * left + exchange
    diagonal[:, 0] += left[:, 0]
    diagonal[:, -1] -= left[:, 0]
    source = np.zeros_like(diagonal)
    source[:, 0] = 2 * left[:, 0]
    return solve_tridiagonal(-left, diagonal, -left, source)[:, -1]


def _solve_lifting_line(twist, chord, n_terms):
    """Return the odd Fourier coefficients of the circulation of a wing of aspect ratio 8."""
    angles = np.pi / 2 * get_centres(n_terms)
    orders = 2 * np.arange(n_terms) + 1
    scale = np.sin(angles) / 4 * interpolate(chord, np.cos(angles))
    matrix = np.sin(np.outer(angles, orders)) * (
        1 + scale[..., None] * orders / np.sin(angles)[:, None]
    )
    right = scale * interpolate(twist, np.cos(angles))
    return np.linalg.solve(matrix, right[..., None])[..., 0], orders


@many(
    (4, 10, 25),
    laws=[normal(0, 0.02)] * 20 + [uniform(0.85, 1.15)] * 20 + [normal(0.1, 0.004)] * 2,
)
def wing_drag(x, n_cells):
    """The induced and profile drag of a lifting line, with twists, chords and two angles."""
    twist = x[:, :20] + x[:, 40:41] + (x[:, 41:] - 0.13) * np.linspace(0, 1, 20)
    circulation, orders = _solve_lifting_line(twist, x[:, 20:40], n_cells)
    return 8 * np.pi * circulation**2 @ orders + 0.006 * x[:, 20:40].mean(1)


@many((6, 14, 32), laws=[normal(0, 0.012)] * 25)
def elliptic_wing_loss(x, n_cells):
    """What errors of twist add to the induced drag of an elliptic wing, at its optimum."""
    circulation, orders = _solve_lifting_line(0.1 + x, np.ones_like(x), n_cells)
    return (circulation / circulation[:, :1]) ** 2 @ orders


@many((2, 4, 8), laws=[normal(0, 0.25)] * 64)
def antenna_gain(x, n_cells):
    """The power in the main beam of a tapered array with errors of phase, at its optimum."""
    places = np.linspace(-1, 1, 64)
    phases = x[:, None] + 2.4 * (get_centres(n_cells)[:, None] - 0.5) * places
    taper = np.cos(1.3 * places) / np.cos(1.3 * places).sum()
    return ((np.cos(phases) @ taper) ** 2 + (np.sin(phases) @ taper) ** 2).mean(1)


@many((8, 32, 128), laws=[normal()] * 128)
def asian_option(x, n_cells):
    """A smoothed call on the mean of Euler's path; nearly a ridge in 128 increments."""
    increments = average_cells(x, n_cells) * 128**0.5 / n_cells
    mean = np.cumprod(1 + 0.05 / n_cells + 0.25 * increments, axis=1).mean(1)
    return 0.05 * np.log1p(np.exp((mean - 0.97) / 0.05))


@many((20, 60, 180), laws=[lognormal(1, 0.3)] * 30)
def reaction_yield(x, n_cells):
    """A species in a chain of 15, whose 30 rates span decades, so that few of them matter."""
    rates = shuffle(x) * 10 ** (1 + 1.2 * np.sin(2.4 * np.arange(30)))
    forward, loss = rates[:, :15].T / n_cells, 0.01 * rates[:, 15:].T / n_cells
    inflow = np.zeros((n_cells, len(x)), x.dtype)
    inflow[0] = 1
    for out, lost in zip(forward, loss):
        amount = 0
        for step in range(n_cells):
            amount = (amount + inflow[step]) / (1 + 4 * (out + lost))
            inflow[step] = 4 * out * amount
    return inflow.sum(0)


@many((10, 30, 90), laws=[uniform(0.7, 1.3)] * 39 + [normal(0.62, 0.015)])
def column_sway(x, n_cells):
    """The sway of a bowed column near buckling, which is a ridge in 39 stiffnesses and a load."""
    s = np.arange(1, n_cells) / n_cells
    load = np.pi**2 * x[:, 39:] / interpolate(x[:, :39], s)
    ones = np.full((len(x), n_cells), n_cells**2.0)
    return _solve_diffusion(ones, -load, load * np.sin(np.pi * s))[:, n_cells // 2 - 1]


@many((3, 9, 27), laws=[normal(1, 0.1)] * 50)
def line_voltage(x, n_cells):
    """The far end of a ladder of 25 resistors and 25 capacitors, by backward Euler."""
    left, capacity = 25**2 / x[:, ::2], x[:, 1::2] * n_cells / 0.45
    right = np.append(left[:, 1:], 0 * left[:, :1], axis=1)
    voltage = np.zeros_like(left)
    for _ in range(n_cells):
        source = capacity * voltage
        source[:, 0] += left[:, 0]
        voltage = solve_tridiagonal(-left, left + right + capacity, -right, source)
    return voltage[:, -1]


@many(
    (10, 40, 160),
    laws=[lognormal(1, 0.25)] * 118 + [normal(1, 0.03), uniform(1.5, 1.9)],
)
def river_backwater(x, n_cells):
    """The depth upstream of a weir, given 118 roughnesses, the discharge and the weir's level."""
    friction = (average_cells(x[:, :118], n_cells) * x[:, 118:119]) ** 2
    depth = x[:, 119]
    for local in friction.T:
        slope = (local / depth ** (10 / 3) - 1) / (1 - 0.1 * x[:, 118] ** 2 / depth**3)
        depth = depth + 1.2 * slope / n_cells
    return depth


@many((8, 24, 72), laws=[lognormal(1, 0.3)] * 80)
def string_pitch(x, n_cells):
    """The first eigenvalue of a string with 80 uneven masses, by inverse iteration."""
    cells = average_cells(x, n_cells)
    masses = (cells[:, 1:] + cells[:, :-1]) / 2
    shape = np.sin(np.pi * np.arange(1, n_cells) / n_cells) * np.ones_like(masses)
    for _ in range(4):
        before = shape
        shape = _solve_diffusion(np.full(cells.shape, n_cells**2.0), 0, masses * shape)
    return (masses * before * shape).sum(1) / (masses * shape**2).sum(1)


@many((1, 3, 9), laws=[normal(1, 0.035)] * 26)
def mirror_leak(x, n_cells):
    """The logarithm of what a stack of 26 quarter-wave layers lets through, near its optimum."""
    frequencies = 0.97 + 0.08 * get_centres(n_cells)
    # The characteristic matrix is [[a, i b], [i c, d]].
    a, b, c, d = 1, 0, 0, 1
    for thickness, index in zip(x.T, [1.8, 1.45] * 13):
        phases = np.pi / 2 * thickness[:, None] * frequencies
        cos, sin = np.cos(phases), np.sin(phases)
        a, b = a * cos - b * sin * index, b * cos + a * sin / index
        c, d = c * cos + d * sin * index, d * cos - c * sin / index
    return np.log((6 / ((a + 1.5 * d) ** 2 + (1.5 * b + c) ** 2)).mean(1))


@many((1, 2, 4), laws=[uniform(-0.06, 0.06)] * 36)
def arm_miss(x, n_cells):
    """The squared miss of an arm of 18 curved links with errors of angle and length."""
    errors = shuffle(x)
    angles = np.cumsum(0.15 + errors[:, :18], axis=1)[..., None] + 0.3 * get_centres(
        n_cells
    )
    nominal = 0.15 * np.arange(1, 19) + 0.15
    lengths = (1 + errors[:, 18:, None]) / n_cells
    gaps = [
        (lengths * f(angles)).sum((1, 2)) - f(nominal).sum() for f in (np.cos, np.sin)
    ]
    return gaps[0] ** 2 + gaps[1] ** 2


@many((8, 24, 72), laws=[normal()] * 60)
def fuel_burnt(x, n_cells):
    """The fuel that a self-heating mixture burns; 60 shuffled rates act through three sums."""
    weights = (
        np.cos(np.outer(np.arange(60), [0.9, 2.1, 3.7]))
        / np.arange(2, 62)[:, None] ** 0.7
    )
    rate, heat, cooling = np.exp(shuffle(x) @ weights * [0.25, 0.08, 0.15]).T
    burnt = temperature = 0
    for _ in range(n_cells):
        speed = 0.55 * rate * np.exp(temperature) / n_cells
        step = (1 - burnt) * speed / (1 + speed)
        burnt = burnt + step
        temperature = (temperature + 3 * heat * step) / (1 + 1.5 * cooling / n_cells)
    return burnt


@many((25, 100, 400), laws=[normal(1, 0.02), uniform(0.9, 1.1)] + [normal()] * 498)
def tracer_delay(x, n_cells):
    """The travel time through 498 independent layers, given a flow rate and a retardation."""
    s = get_centres(n_cells)
    slowness = np.exp(0.5 * average_cells(x[:, 2:], n_cells) * (1 + s))
    return (slowness * (1 + (x[:, 1:2] - 1) * s)).mean(1) / x[:, 0]


@many((10, 30, 90), laws=[uniform(-1, 1)] * 75)
def board_hot_spot(x, n_cells):
    """The centre of a board with 70 small parts, and five shuffled inputs that interact."""
    z, s = shuffle(x), np.arange(1, n_cells) / n_cells
    chip = (20 + 6 * z[:, :1]) * np.exp(-(((s - 0.45 - 0.12 * z[:, 1:2]) / 0.12) ** 2))
    parts = 3 + 1.5 * interpolate(z[:, 5:], s)
    conductance = (
        1 + 0.2 * z[:, 2:3] + 0.3 * z[:, 3:4] * get_centres(n_cells)
    ) * n_cells**2
    temperatures = _solve_diffusion(conductance, 8 + 4 * z[:, 4:5], chip + parts)
    return temperatures[:, n_cells // 2 - 1]


@many((16, 48, 144), laws=[normal()] * 96)
def gust_energy(x, n_cells):
    """The mean square sway of a damped mast, under a mean wind and 96 Fourier modes of gusts."""
    times = get_centres(n_cells)
    wind = 1 + 0.12 * expand_field(x, times, 0.8)
    sway = speed = total = 0
    for force in (wind**2).T:
        speed = (speed + 150 * (force - sway) / n_cells) / (1 + 4 / n_cells)
        sway = sway + speed / n_cells
        total = total + sway**2
    return total / n_cells
