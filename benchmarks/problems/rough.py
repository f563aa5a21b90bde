"""Hierarchies whose output is not smooth in the inputs.

They jump, have kinks, climb by steps, or take the end of the run as a time when nothing
happens. In most of them the place where this happens moves with the mesh.
"""

from functools import partial

import numpy as np

from .base import (
    BY_4,
    expand_field,
    get_centres,
    get_columns,
    lognormal,
    meshed,
    normal,
    solve_tridiagonal,
    uniform,
)
from .many import interpolate

rough = partial(meshed, costs=BY_4, kind="rough")


def _find_first_time(history, threshold, duration):
    """Return when a history ``(step, run)`` first passes a threshold, or else the duration."""
    is_past = history >= threshold
    steps = np.maximum(is_past.argmax(0), 1)
    runs = np.arange(history.shape[1])
    before, after = history[steps - 1, runs], history[steps, runs]
    share = (threshold - before) / np.where(after > before, after - before, 1)
    times = (steps - 1 + share) * duration / (len(history) - 1)
    return np.where(is_past.any(0), times, duration)


def _conduct(conductance, reaction, source):
    left, right = conductance[:, :-1], conductance[:, 1:]
    return solve_tridiagonal(-left, left + right + reaction, -right, source)


@rough(
    (40, 120, 360),
    laws=[normal(1, 0.04), normal(1, 0.05), normal(0.27, 0.03), uniform(0.5, 1.1)],
)
def truss_snap(x, n_cells):
    """The largest travel of a damped shallow truss under a sudden load, which may snap it."""
    rise, stiffness, load, damping = x.T
    step = 14 / n_cells
    travel = speed = largest = np.zeros(len(x))
    for _ in range(n_cells):
        force = load - stiffness * travel * (travel - rise) * (travel - 2 * rise)
        speed = (speed + step * force) / (1 + step * damping)
        travel = travel + step * speed
        largest = np.maximum(largest, travel)
    return largest


@rough(
    (30, 90, 270),
    laws=[lognormal(0.36, 0.12), normal(1, 0.08), normal(0, 0.3), uniform(0.01, 0.04)],
)
def ignition_delay(x, n_cells):
    """The time at which a cooled reactant ignites, by Semenov's model, or the run's end."""
    heating, cooling, heat, activation = x.T
    history = [heat]
    for _ in range(n_cells):
        source = heating * np.exp(heat / (1 + activation * heat))
        heat = np.minimum(heat + (source - cooling * heat) * 25 / n_cells, 12)
        history.append(heat)
    return _find_first_time(np.array(history), 4, 25)


@rough(
    (60, 180, 540), laws=[uniform(0.32, 0.6), lognormal(1, 0.08), normal(0.05, 0.004)]
)
def servo_settling(x, n_cells):
    """The last time at which a step response leaves its band."""
    damping, frequency, band = x.T
    step = 18 / n_cells
    error, speed = np.ones(len(x)), 0
    history = [error]
    for _ in range(n_cells):
        speed = speed - step * frequency**2 * error
        speed = speed / (1 + 2 * step * damping * frequency)
        error = error + step * speed
        history.append(np.abs(error))
    return 18 - _find_first_time(np.array(history[::-1]), band, 18)


@rough(
    (4, 12, 36),
    laws=[
        normal(10, 1.2),
        normal(2, 0.5),
        normal(1.32, 0.05),
        uniform(0.4, 0.7),
        normal(0.11, 0.004),
    ],
)
def stalling_wing(x, n_cells):
    """The lift of a twisted wing, which loses a quarter of it once a strip stalls."""
    angle, twist, most, taper, slope = get_columns(x)
    s = get_centres(n_cells)
    chord = 1 - (1 - taper) * s
    lift = slope * (angle - twist * s) * np.sqrt(1 - s**4) / np.sqrt(chord / 1.1)
    total = (lift * chord).mean(1) / chord.mean(1)
    return np.where((lift > most).any(1), 0.72 * total + 0.002 * angle[:, 0], total)


@rough(
    (12, 36, 108),
    laws=[normal(40, 6), normal(36, 6), uniform(0.2, 0.3), lognormal(60, 0.15)],
)
def hottest_chip(x, n_cells):
    """The peak temperature of a board, which is under one or the other of two chips."""
    first, second, place, loss = get_columns(x)
    s = np.arange(1, n_cells) / n_cells
    source = first * np.exp(-(((s - place) / 0.08) ** 2))
    source = source + second * np.exp(-(((s - 0.72) / 0.09) ** 2))
    return _conduct(np.full((len(x), n_cells), n_cells**2), loss, source).max(1)


@rough((5, 15, 45), laws=[uniform(0.7, 1.3), lognormal(1, 0.05), normal(0.6, 0.04)])
def remeshed_notch(x, n_cells):
    """The peak stress of a notched strip, whose number of elements follows its length."""
    length, load, depth = x.T
    count = np.ceil(n_cells * length)
    gap = np.abs(np.round(0.4 * count - 0.5) + 0.5 - 0.4 * count) / count * length
    return load / length**0.3 / (1 - depth * np.exp(-gap / 0.5))


@rough((25, 75, 225), laws=[normal(1, 0.08), uniform(0.1, 0.3), normal(0.25, 0.03)])
def smeared_shock(x, n_cells):
    """The speed at a probe that a Burgers shock may have passed, by an upwind scheme."""
    left, right, start = get_columns(x)
    behind = np.clip((start - get_centres(n_cells)) * n_cells + 0.5, 0, 1)
    speed = right + (left - right) * behind
    for _ in range(n_cells):
        speed[:, 1:] -= 0.5 * np.diff(speed**2 / 2, axis=1)
    return speed[:, int(0.58 * n_cells)]


@rough(
    (10, 30, 90), laws=[lognormal(1, 0.08)] * 28 + [normal(1, 0.06), normal(0.36, 0.01)]
)
def stop_reaction(x, n_cells):
    """The force on a stop under a cantilever of 28 thicknesses; zero if the gap stays open."""
    s = get_centres(n_cells)
    compliance = ((1 - s) ** 2 / interpolate(x[:, :28], s) ** 3).mean(1)
    return np.maximum(x[:, 28] - x[:, 29] / compliance, 0)


@rough((8, 24, 72), laws=[lognormal(1, 0.1)] * 30)
def weaker_span(x, n_cells):
    """The buckling load of the weaker of two spans, each with 15 thicknesses."""
    s = get_centres(n_cells)
    shape = 2 * np.sin(np.pi * s) ** 2
    loads = [
        1 / (shape / interpolate(part, s) ** 3).mean(1) for part in np.hsplit(x, 2)
    ]
    return np.minimum(loads[0], 1.05 * loads[1])


@rough(
    (30, 90, 270),
    laws=[normal(0.043, 0.003), normal(8, 0.3), uniform(1.4, 2.6), uniform(0.3, 0.6)],
)
def bistable_reactor(x, n_cells):
    """The final temperature of a stirred tank, on its cold branch or on its hot one."""
    rate, release, heat, converted = x.T
    step = 20 / n_cells
    for _ in range(n_cells):
        speed = rate * np.exp(heat / (1 + heat / 40))
        converted = (converted + step * speed) / (1 + step + step * speed)
        heat = (heat + step * release * speed * (1 - converted)) / (1 + step)
    return heat


@rough(
    (20, 60, 180),
    laws=[
        lognormal(1, 0.1),
        uniform(2, 4),
        normal(0.52, 0.02),
        normal(1, 0.1),
        normal(0, 0.03),
    ],
)
def relay_trip(x, n_cells):
    """The time at which a thermal relay trips during an inrush, or the end of the run."""
    current, decay, setting, inertia, heat = x.T
    step = 12 / n_cells
    history = [heat]
    for time in step * get_centres(n_cells) * n_cells:
        power = current**2 * np.exp(-time / decay)
        heat = (heat + step * power / inertia) / (1 + step / inertia)
        history.append(heat)
    return _find_first_time(np.array(history), 1.15 * setting, 12)


@rough(
    (21, 63, 189),
    laws=[lognormal(0.4, 0.2), normal(0.5, 0.04), uniform(0.5, 0.7), uniform(0.8, 1.2)],
)
def crate_slip(x, n_cells):
    """How far a crate slides in a shock; not at all if static friction holds."""
    peak, static, ratio, duration = x.T
    step = 3 / n_cells
    speed = distance = np.zeros(len(x))
    for time in step * np.arange(n_cells):
        push = peak * np.sin(np.pi * np.minimum(time / duration, 1))
        is_moving = (speed > 0) | (push > static)
        speed = np.maximum(speed + step * is_moving * (push - ratio * static), 0)
        distance = distance + step * speed
    return distance


@rough((10, 30, 90), laws=[lognormal(2, 0.15), uniform(0.5, 1.1), normal(0, 0.3)])
def transition_drag(x, n_cells):
    """The friction of a plate, whose cells are each laminar or turbulent."""
    reynolds, critical, gradient = get_columns(x)
    s = get_centres(n_cells)
    local = 1e6 * reynolds * s * (1 + 0.2 * gradient * s)
    is_turbulent = local > 1e6 * critical
    return 1e3 * np.where(is_turbulent, 0.0592 / local**0.2, 0.664 / local**0.5).mean(1)


@rough((12, 36, 108), laws=[normal()] * 28 + [normal(1, 0.07), normal(1, 0.03)])
def panel_snap(x, n_cells):
    """The deflection of a shallow panel with 28 modes of thickness, on its stable branch."""
    s = get_centres(n_cells)
    thickness = np.exp(0.05 * expand_field(x[:, :28], s, 0.5))
    stiffness = 1 / (2 * np.sin(np.pi * s) ** 2 * (0.5 + s**2) / thickness**3).mean(1)
    load = 1.06 * x[:, 28] / (stiffness * x[:, 29] ** 3)
    # The height z of the crown solves z^3 - 3 z = 2 load.
    before = -2 * np.cos(np.arccos(-np.minimum(load, 1)) / 3)
    after = 2 * np.cosh(np.arccosh(np.maximum(load, 1)) / 3)
    return x[:, 29] * (1 + np.where(load < 1, before, after) / 3**0.5)


@rough(
    (6, 18, 54),
    laws=[normal(1, 0.12), lognormal(1, 0.08), normal(1, 0.05), uniform(0.02, 0.1)],
)
def yielding_bundle(x, n_cells):
    """The stretch of a bundle of bars, which yield one after the other."""
    load, strength, modulus, hardening = get_columns(x)
    limits = strength * (0.8 + 0.6 * get_centres(n_cells))
    low, high = np.zeros_like(load), np.full_like(load, 60)
    for _ in range(45):
        middle = (low + high) / 2
        stress = np.minimum(middle, limits + hardening * (middle - limits))
        is_short = stress.mean(1, keepdims=True) < load
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return (low / modulus)[:, 0]


@rough(
    (30, 90, 270),
    laws=[
        lognormal(0.3, 0.3),
        lognormal(0.2, 0.3),
        normal(1, 0.1),
        normal(1.7, 0.1),
        normal(1, 0.08),
    ],
)
def rival_species(x, n_cells):
    """The final density of one of two species, of which only one survives."""
    first, second, growth, pressure, capacity = x.T
    step = 45 / n_cells
    for _ in range(n_cells):
        rate = growth * (1 - first / capacity - pressure * second)
        second = second * np.exp(step * 0.8 * (1 - second - 1.8 * first))
        first = first * np.exp(step * rate)
    return first


@rough(
    (8, 24, 72),
    laws=[normal(1, 0.06), lognormal(1, 0.06), normal(1, 0.02), uniform(0, 0.2)],
)
def switch_pull_in(x, n_cells):
    """The least gap of a charged membrane, which closes at once past a voltage."""
    voltage, tension, gap, taper = get_columns(x)
    conductance = tension * (1 + taper * (get_centres(n_cells) - 0.5)) * n_cells**2
    sag = np.zeros((len(x), n_cells - 1))
    for _ in range(60):
        force = 1.15 * voltage**2 / (gap - sag) ** 2
        sag = np.minimum(_conduct(conductance, 0, force), 0.9 * gap)
    return (gap - sag).min(1)


@rough(
    (15, 45, 135),
    laws=[normal()] * 27 + [normal(4.6, 0.25), normal(1, 0.1), uniform(2, 3)],
)
def levee_breach(x, n_cells):
    """The flooding behind a levee of uneven crest: a seepage, or a breach if it is overtopped."""
    crest = 5.3 + 0.15 * expand_field(x[:, :27], get_centres(n_cells), 1)
    water, permeability, width = x[:, 27:].T
    seepage = 0.05 * permeability * water**2 / width
    return seepage + np.where(water > crest.min(1), 0.6 * (water - 2), 0)


@rough((16, 48, 144), laws=[uniform(1, 3), normal(1, 0.1), normal(0.3, 0.03)])
def valve_cycles(x, n_cells):
    """The final temperature of a room whose thermostat switches at time steps."""
    power, loss, band = x.T
    step = 1.5 / n_cells
    heat, is_on = np.zeros(len(x)), np.ones(len(x), bool)
    for _ in range(n_cells):
        heat = heat + step * (power * is_on - loss * heat)
        is_on = np.where(is_on, heat < 1 + band, heat < 1 - band)
    return heat


@rough(
    (25, 75, 225),
    laws=[normal(0.5, 0.06), uniform(0.9, 1.3), normal(0.3, 0.015), normal(1, 0.05)],
)
def rocking_block(x, n_cells):
    """The largest tilt of a block that a pulse rocks; it lies flat if it overturns."""
    push, duration, slenderness, rate = x.T
    step = 5 / n_cells
    tilt = speed = largest = np.zeros(len(x))
    for time in 5 * get_centres(n_cells):
        moment = push * np.exp(-((time / duration) ** 2)) * 1.2 + tilt - slenderness
        speed = speed + step * rate**2 * moment
        tilt = np.clip(tilt + step * speed, 0, np.pi / 2)
        largest = np.maximum(largest, tilt)
    return largest


@rough(
    (6, 18, 54),
    laws=[
        normal(1.55, 0.1),
        normal(0.8, 0.025),
        lognormal(0.1, 0.25),
        uniform(0.9, 1.1),
    ],
)
def inlet_unstart(x, n_cells):
    """The pressure that a supersonic inlet recovers; less once its throat chokes."""
    mach, throat, friction, ambient = get_columns(x)
    s = get_centres(n_cells)
    ratio = ((5 + mach**2) / 6) ** 3 / mach
    area = (
        ratio * (1 - (1.04 - throat) * np.sin(np.pi * s**1.3)) * (1 - friction * s / 3)
    )
    loss = np.exp(-friction * (mach**2 / area).mean(1, keepdims=True))
    shock = 1 - 0.22 * (mach - 1) ** 2 - 0.2
    return (ambient * loss * np.where(area.min(1, keepdims=True) < 0.85, shock, 1))[
        :, 0
    ]


@rough(
    (10, 30, 90),
    laws=[normal(1, 0.12), lognormal(1, 0.1), lognormal(0.62, 0.1), uniform(15, 30)]
    + 2 * [normal(1, 0.05)],
)
def debonding_strip(x, n_cells):
    """The stretch of a bonded strip; a little more once the shear at its end breaks the glue."""
    load, modulus, strength, glue, width, length = get_columns(x)
    source = np.zeros((len(x), n_cells - 1))
    source[:, :1] = load / width * n_cells
    slip = _conduct(modulus * np.full(n_cells, n_cells**2), glue, source) * n_cells
    is_broken = slip[:, :1] * np.sqrt(glue) / 8 > strength
    return (load * length / (modulus * width) * (1 + 0.2 * is_broken))[:, 0]


@rough(
    (30, 90, 270),
    laws=[
        normal(0.5, 0.08),
        uniform(0.5, 0.9),
        normal(1, 0.06),
        normal(0, 0.1),
        normal(0.2, 0.04),
    ],
)
def generator_swing(x, n_cells):
    """The final angle of a generator after a fault; a turn further if it slips a pole."""
    power, damping, coupling, angle, fault = x.T
    step = 30 / n_cells
    speed = 9 * fault
    for _ in range(n_cells):
        torque = power - coupling * np.sin(angle)
        speed = (speed + step * torque) / (1 + step * damping * 0.8)
        angle = np.minimum(angle + step * speed, 8)
    return angle


@rough(
    (12, 36, 108),
    laws=[normal(1, 0.08), lognormal(1, 0.07), normal(1, 0.03), uniform(0, 0.3)]
    + [normal()] * 4,
)
def arch_crown(x, n_cells):
    """The drop of a shallow arch's crown under a pressure that may snap it through."""
    pressure, modulus, rise, skew = x[:, :4].T
    s = get_centres(n_cells)
    section = np.exp(0.04 * expand_field(x[:, 4:], s, 1))
    stiffness = modulus / (2 * np.cos(np.pi * s) ** 2 / section).mean(1)
    force = np.pi / 2 * (np.sin(np.pi * s) * (1 + skew[:, None] * s**2)).mean(1)
    load = 0.8 * pressure * force / (stiffness * rise**3) * (1 - 1 / n_cells)
    before = -2 * np.cos(np.arccos(-np.minimum(load, 1)) / 3)
    after = 2 * np.cosh(np.arccosh(np.maximum(load, 1)) / 3)
    return rise * (1 + np.where(load < 1, before, after) / 3**0.5)
