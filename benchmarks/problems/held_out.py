"""Hierarchies of meshes that are held out from the design of the extrapolation.

Each set-up was chosen before it was run. Never tune a method on these problems, and
never change one to mend a miss. They are in ``PROBLEMS``, and not among the judge's.
Units are SI unless a docstring gives others.
"""

import numpy as np
from scipy.linalg import solveh_banded

from .base import (
    BY_4,
    BY_8,
    FACTORIES,
    get_centres,
    get_columns,
    gumbel,
    lognormal,
    meshed,
    normal,
    solve_tridiagonal,
    triangular,
    uniform,
)

PROBLEMS = {}
"""The problems, by name."""

BY_2 = (1 / 4, 1 / 2, 1)


def _held_out(n_cells, costs, laws):
    """Put a function ``solver(x, n_cells)`` in ``PROBLEMS``, as a hierarchy of meshes."""

    def register(solver):
        meshed(n_cells, costs, laws)(solver)
        PROBLEMS[solver.__name__] = FACTORIES.pop(solver.__name__)[1]()
        return solver

    return register


def _count_steps_to_zero(margins):
    """Return the interpolated step at which each entry of a series of arrays reaches 0."""
    before = next(margins)
    steps = np.full(len(before), np.nan)
    for i, after in enumerate(margins):
        now = np.isnan(steps) & ~(after > 0)
        if now.any():
            if not np.isfinite(after[now]).all():
                raise FloatingPointError(f"Step {i} gave a value that is not finite.")
            steps[now] = i + before[now] / (before[now] - after[now])
            if not np.isnan(steps).any():
                break
        before = after
    return steps


@_held_out(
    (8, 16, 32),
    BY_8,
    [
        lognormal(205e9, 0.04),
        uniform(0.27, 0.33),
        normal(0.4, 0.004),
        normal(0.1, 0.002),
        normal(0.012, 0.0004),
        gumbel(8e3, 700),
    ],
)
def steel_bracket(x, n_cells):
    """The deflection (mm) of a clamped plate in plane stress, by bilinear elements."""
    modulus, poisson, length, depth, thickness, load = x.T
    n_rows = n_cells // 4
    mass = np.array([[2, 1], [1, 2]]) / 6
    slope = np.array([[1, -1], [-1, 1]])
    mixed = np.array([[-1, -1], [1, 1]]) / 2
    aspect = (depth / n_rows / length * n_cells)[:, None, None]
    nu, shear = poisson[:, None, None], (1 - poisson[:, None, None]) / 2
    xx, yy = aspect * np.kron(slope, mass), np.kron(mass, slope) / aspect
    xy = np.kron(mixed, mixed.T)
    coupling = nu * xy + shear * xy.T
    elements = np.block(
        [[xx + shear * yy, coupling], [coupling.swapaxes(1, 2), yy + shear * xx]]
    )
    # The clamped nodes have negative numbers.
    first = (np.arange(-1, n_cells - 1)[:, None] * (n_rows + 1) + range(n_rows)).ravel()
    nodes = first[:, None] + [0, 1, n_rows + 1, n_rows + 2]
    dofs = np.hstack([2 * nodes, 2 * nodes + 1])
    rows, columns = np.repeat(dofs, 8, 1), np.tile(dofs, 8)
    is_kept = (rows >= columns) & (columns >= 0)
    size, width = 2 * n_cells * (n_rows + 1), 2 * n_rows + 6
    places, entries = (columns * width + rows - columns)[is_kept], is_kept.nonzero()[1]
    force = np.zeros(size)
    force[-2 * n_rows - 1 :: 2] = np.r_[0.5, np.ones(n_rows - 1), 0.5] / n_rows
    compliance = np.empty(len(x))
    for i, element in enumerate(elements.reshape(-1, 64)):
        bands = np.bincount(places, element[entries], size * width).reshape(size, -1).T
        u = solveh_banded(bands, force, True, lower=True, check_finite=False)
        compliance[i] = force @ u
    return 1e3 * compliance * load * (1 - poisson**2) / (modulus * thickness)


@_held_out(
    (2, 4, 6),
    (1 / 3, 2 / 3, 1),
    [
        lognormal(9e4, 0.06),
        normal(11, 0.3),
        uniform(0.4, 0.55),
        normal(32, 0.6),
        triangular(1, 3, 2),
    ],
)
def rotor_blade(x, n_cells):
    """The second flap frequency of a spinning tapered blade, by cubic beam elements."""
    rigidity, density, taper, speed, tip_mass = get_columns(x)
    radius, size = 5, 5 / n_cells
    t, weights = np.polynomial.legendre.leggauss(5)
    t, weights = (t + 1) / 2, weights * size / 2
    cubics = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]]).T

    def integrate(values, order):
        derivatives = np.polynomial.polynomial.polyder(cubics, order, 1 / size)
        shapes = np.polynomial.polynomial.polyval(t, derivatives)
        return np.tensordot(
            values * weights, shapes.T[:, None] * shapes.T[..., None], 1
        )

    stiffness, mass = np.zeros((2, len(x), 2 * n_cells + 2, 2 * n_cells + 2))
    for i in range(n_cells):
        s, span = (i + t) / n_cells, slice(2 * i, 2 * i + 4)
        outboard = density * radius * ((1 - s**2) / 2 - taper * (1 - s**3) / 3)
        tension = speed**2 * radius * (outboard + tip_mass)
        stiffness[:, span, span] += integrate(rigidity * (1 - taper * s) ** 3, 2)
        stiffness[:, span, span] += integrate(tension, 1)
        mass[:, span, span] += integrate(density * (1 - taper * s), 0)
    mass[:, -2, -2] += tip_mass[:, 0]
    factor = np.linalg.inv(np.linalg.cholesky(stiffness[:, 2:, 2:]))
    values = np.linalg.eigvalsh(factor @ mass[:, 2:, 2:] @ factor.swapaxes(1, 2))
    return values[:, -2] ** -0.5 / (2 * np.pi)


@_held_out(
    (9, 15, 24),
    ((9 / 24) ** 4, (15 / 24) ** 4, 1),
    [
        normal(90, 6),
        uniform(0.0045, 0.006),
        normal(380, 12),
        normal(0.003, 0.0001),
        lognormal(4000, 0.15),
    ],
)
def heat_spreader(x, n_cells):
    """The temperature rise under a chip, by finite volumes in three dimensions.

    The mesh covers a quarter of the plate, and does not follow the edge of the chip.
    A cosine transform solves the discrete equations.
    """
    power, half_chip, conductivity, thickness, film = get_columns(x)
    size, n_layers, k = 0.02 / n_cells, n_cells // 3, np.arange(n_cells)
    waves = np.cos(np.pi * np.outer(get_centres(n_cells), k))
    shares = np.clip(half_chip / size - k, 0, 1)
    modes = shares @ waves * waves[0] * np.where(k, 2, 1) / n_cells
    values = (2 / size * np.sin(np.pi * k / n_cells / 2)) ** 2
    layer = thickness / n_layers / conductivity
    lateral = conductivity * thickness / n_layers * (values[:, None] + values).ravel()
    resistance = 1 / film + layer / 2
    for _ in range(n_layers):
        resistance = 1 / (1 / resistance + lateral) + layer
    resistance = (resistance - layer / 2).reshape(-1, n_cells, n_cells)
    rise = (modes[:, None] @ resistance @ modes[..., None])[:, 0]
    return (rise * power / (2 * half_chip) ** 2)[:, 0]


@_held_out(
    (5, 10, 20),
    BY_8,
    [
        normal(30, 1.5),
        normal(680, 20),
        normal(270e3, 10e3),
        lognormal(900, 0.12),
        uniform(15, 45),
    ],
)
def cast_slab(x, n_cells):
    """The time at which a steel slab is solid, by explicit steps of the enthalpy."""
    conductivity, capacity, latent, film, superheat = x.T
    size, fourier, cooling = 0.1 / n_cells, 0.4, 1450
    plateau = latent / capacity
    surface = 1 / (0.5 + conductivity / (film * size))

    def march():
        # In kelvins, from the solid at its melting point.
        enthalpy = np.tile(plateau + superheat, (n_cells, 1))
        while True:
            yield enthalpy[-1].copy()
            u = enthalpy - np.minimum(np.maximum(enthalpy, 0), plateau)
            flux = fourier * (u[1:] - u[:-1])
            enthalpy[1:] -= flux
            enthalpy[:-1] += flux
            enthalpy[0] -= fourier * surface * (u[0] + cooling)

    step = fourier * size**2 * 7400 * capacity / conductivity
    return step * _count_steps_to_zero(march())


@_held_out(
    (16, 24, 36),
    (16 / 81, 4 / 9, 1),
    [
        normal(1198, 6),
        normal(1, 0.04),
        uniform(0.17, 0.23),
        lognormal(2e-7, 0.25),
        lognormal(1, 0.08),
    ],
)
def carburised_gear(x, n_cells):
    """The depth (mm) at 0.4% of carbon, by volumes and implicit steps.

    The diffusivity depends on the carbon, and is that of the previous step.
    """
    temperature, potential, core, transfer, factor = get_columns(x)
    size, step, energy = 3e-3 / n_cells, 6 * 3600 / n_cells, 1.987 * temperature
    carbon = core + np.zeros(n_cells)
    faces = np.zeros((len(x), n_cells + 1))
    for _ in range(n_cells):
        exponent = (6600 * carbon - 37000) / energy - 1.6 * carbon
        resistance = size / 2 / (4.7e-5 * factor * np.exp(exponent))
        faces[:, :1] = step / size / (1 / transfer + resistance[:, :1])
        faces[:, 1:-1] = step / size / (resistance[:, 1:] + resistance[:, :-1])
        left, right = faces[:, :-1], faces[:, 1:]
        carbon[:, :1] += left[:, :1] * potential
        carbon = solve_tridiagonal(-left, 1 + left + right, -right, carbon)
    return 1e3 * size * (0.5 + _count_steps_to_zero(iter(carbon.T - 0.4)))


@_held_out(
    (16, 32, 64),
    BY_8,
    [
        uniform(0.6, 0.75),
        normal(50e-6, 3e-6),
        lognormal(0.02, 0.12),
        normal(0.04, 0.0003),
    ],
)
def journal_bearing(x, n_cells):
    """The load (kN) of Reynolds' equation without its negative pressures, by differences.

    A sine transform along the axis solves the discrete equations.
    """
    eccentricity, clearance, viscosity, length = x.T
    radius, speed, n_axial, step = 0.03, 300, n_cells // 4, 2 * np.pi / n_cells
    angles, k = step * np.arange(1, n_cells), np.arange(1, n_axial, 2)
    waves = np.sin(np.pi * np.outer(np.arange(1, n_axial), k) / n_axial)
    values = (2 * n_axial * np.sin(np.pi * k / n_axial / 2)) ** 2
    ratio = eccentricity[:, None, None]
    gap = 1 + ratio * np.cos(2 * np.pi * get_centres(n_cells))
    left, right = gap[..., :-1] ** 3, gap[..., 1:] ** 3
    axial = np.outer((step * radius / length) ** 2, values)[..., None]
    diagonal = left + right + axial * (1 + ratio * np.cos(angles)) ** 3
    source = -6 * step * np.diff(gap) * 2 * waves.sum(0)[:, None] / n_axial
    bands = np.reshape(
        np.broadcast_arrays(-left, diagonal, -right, source), (4, -1, n_cells - 1)
    )
    pressure = waves @ solve_tridiagonal(*bands).reshape(diagonal.shape)
    force = np.abs(np.maximum(pressure, 0).sum(1) @ np.exp(1j * angles))
    area = radius * step * length / n_axial
    return 1e-3 * force * area * viscosity * speed * (radius / clearance) ** 2


@_held_out(
    (2, 6, 18),
    (1 / 81, 1 / 9, 1),
    [
        normal(1100, 50),
        lognormal(0.02, 0.12),
        normal(1.8, 0.12),
        uniform(95, 105),
        triangular(3, 7, 5),
        uniform(1.2, 1.8),
    ],
)
def water_hammer(x, n_cells):
    """The peak head at a closing valve, by the method of characteristics."""
    celerity, friction, velocity, reservoir, closure, exponent = x.T
    size, diameter, impedance = 1500 / n_cells, 0.4, celerity / 9.81
    loss = friction * size / (2 * 9.81 * diameter)
    head = reservoir - loss * velocity**2 * np.arange(n_cells + 1)[:, None]
    v, peak = np.tile(velocity, (n_cells + 1, 1)), head[-1].copy()
    discharge = velocity**2 / head[-1]
    for i in range(1, 8 * n_cells + 1):
        wave = v * (impedance - loss * np.abs(v))
        forward, backward = head[:-1] + wave[:-1], head[1:] - wave[1:]
        head[1:-1] = (forward[:-1] + backward[1:]) / 2
        v[:-1] = (head[:-1] - backward) / impedance
        opening = np.maximum(1 - i * size / celerity / closure, 0) ** exponent
        valve = discharge * opening**2
        half = valve * impedance / 2
        v[-1] = np.sqrt(half**2 + valve * np.maximum(forward[-1], 0)) - half
        head[-1] = forward[-1] - impedance * v[-1]
        peak = np.maximum(peak, head[-1])
    return peak


@_held_out(
    (6, 12, 24, 48), (1 / 8, *BY_2), [lognormal(250, 0.15), lognormal(1e-6, 0.12)]
)
def turbulent_channel(x, n_cells):
    """The bulk velocity with van Driest's mixing length, by volumes on a graded mesh.

    The shear stress on each face follows from the balance of forces.
    """
    gradient, viscosity = get_columns(x)
    height = 0.02
    faces = height * (1 - np.tanh(2.5 * np.linspace(1, 0, n_cells + 1)) / np.tanh(2.5))
    centres, y = (faces[1:] + faces[:-1]) / 2, faces[:-1]
    stress = gradient / 1000 * (height - y)
    damping = -np.expm1(-y * np.sqrt(stress[:, :1]) / viscosity / 26)
    mixing = np.minimum(0.41 * y, 0.09 * height) * damping
    rate = 2 * stress / (viscosity + np.sqrt(viscosity**2 + 4 * mixing**2 * stress))
    return np.cumsum(rate * np.diff(centres, prepend=0), 1) @ np.diff(faces) / height


@_held_out(
    (16, 32, 64),
    BY_8,
    [normal(0.36, 0.012), normal(0.2, 0.008), uniform(4.1, 4.6)],
)
def shielded_microstrip(x, n_cells):
    """The impedance of a thin strip in a box, by five-point differences; sizes in mm.

    The mesh covers half of the box, which is four strips wide and four substrates high.
    A cosine transform reduces the discrete equations to the nodes of the strip.
    """
    width, height, permittivity = get_columns(x)
    n_strip, angles = n_cells // 4, np.pi * get_centres(n_cells)
    aspect = height / n_strip / (2 * width / n_cells)
    decay = 2 * np.arcsinh(aspect * np.sin(angles / 2))
    below, above = (np.sinh(decay) / np.tanh(m * n_strip * decay) for m in (1, 3))
    waves = np.cos(np.outer(angles, np.arange(2 * n_strip + 1)))
    i, product = np.arange(n_strip + 1), 1
    for substrate in (1, permittivity):
        kernel = aspect / n_cells / (substrate * below + above) @ waves
        green = kernel[:, abs(i[:, None] - i)] + kernel[:, i[:, None] + i]
        product = product * 2 * np.linalg.solve(green, np.ones((1, len(i), 1))).sum(1)
    return 376.73 / np.sqrt(product[:, 0])


@_held_out(
    (200, 400, 800),
    BY_2,
    [
        normal(34, 1),
        lognormal(0.35, 0.15),
        lognormal(4e-4, 0.2),
        uniform(3.8e-3, 5.6e-3),
        normal(12, 0.6),
        normal(1.6, 0.08),
    ],
)
def bridge_rectifier(x, n_cells):
    """The RMS current of the second mains cycle, by implicit steps with ideal diodes."""
    amplitude, resistance, inductance, capacitance, load, drop = x.T
    step, voltage, current, total = 0.04 / n_cells, 0.85 * amplitude, 0, 0
    retention = 1 / (1 + step / (load * capacitance))
    charging, inertia = retention * step / capacitance, inductance / step
    impedance = inertia + resistance + charging
    for i in range(1, n_cells + 1):
        voltage = retention * voltage
        drive = amplitude * abs(np.sin(100 * np.pi * i * step)) - drop - voltage
        current = np.maximum(drive + inertia * current, 0) / impedance
        voltage = voltage + charging * current
        if 2 * i > n_cells:
            total = total + current**2
    return np.sqrt(2 * total / n_cells)


@_held_out(
    (8, 12, 18, 27),
    (8 / 27, 4 / 9, 2 / 3, 1),
    [
        normal(2.5e-3, 1e-4),
        lognormal(1e-6, 0.2),
        lognormal(12, 0.25),
        lognormal(1, 0.3),
        lognormal(0.05, 0.2),
    ],
)
def catalyst_pellet(x, n_cells):
    """The effectiveness of a sphere with Langmuir's kinetics, by volumes and Newton."""
    radius, diffusivity, rate, saturation, film = get_columns(x)
    r = np.linspace(0, 1, n_cells + 1)
    volumes = np.diff(r**3) / 3
    faces = np.tile(r**2 * n_cells, (len(x), 1))
    faces[:, -1:] = 1 / (0.5 / n_cells + diffusivity / (film * radius))
    left, right, u = faces[:, :-1], faces[:, 1:], np.zeros((len(x), n_cells))
    reaction = rate * radius**2 / diffusivity * volumes
    for _ in range(7):
        slope = reaction / (1 + saturation * u) ** 2
        source = -slope * saturation * u * u
        source[:, -1] += right[:, -1]
        u = solve_tridiagonal(-left, left + right + slope, -right, source)
    return 3 * ((1 + saturation) * u / (1 + saturation * u)) @ volumes


@_held_out(
    (15, 30, 60),
    BY_4,
    [
        normal(120, 5),
        uniform(0.37, 0.43),
        lognormal(2.7, 0.08),
        lognormal(1, 0.15),
        lognormal(0.025, 0.2),
    ],
)
def adsorption_column(x, n_cells):
    """The time of a 5% breakthrough, by upwind volumes and a linear driving force."""
    residence, porosity, henry, affinity, transfer = x.T
    courant, capacity = 0.8, henry * (1 - porosity) / porosity
    step = courant * residence / n_cells
    lag = 1 + 1 / (step * transfer)

    def march():
        fluid, solid = np.zeros((2, n_cells, len(x)))
        while True:
            yield 0.05 - fluid[-1]
            flux = courant * fluid
            fluid -= flux
            fluid[1:] += flux[:-1]
            fluid[0] += courant
            # The exchange with Langmuir's isotherm is linearly implicit.
            free = 1 / (1 + affinity * fluid)
            secant = capacity * free
            uptake = (secant * fluid - solid) / (lag + secant * free)
            fluid -= uptake
            solid += uptake

    return step * _count_steps_to_zero(march())


@_held_out(
    (40, 100, 200),
    (1 / 5, 1 / 2, 1),
    [
        *(normal(inertia, 0.03 * inertia) for inertia in (4000, 300, 600, 250, 1200)),
        *(lognormal(stiffness, 0.08) for stiffness in (6e7, 9e7, 5e7, 2e7)),
        lognormal(3e-4, 0.3),
        gumbel(400, 35),
        uniform(0.015, 0.04),
    ],
)
def rolling_mill(x, n_cells):
    """The peak torque (kN m) of the spindle as the rolls bite, by Newmark's scheme.

    The five inertias have a damping proportional to the stiffness, so the modes separate.
    """
    inertia, root, (damping, torque, rise) = x[:, :5], np.sqrt(x[:, 5:9]), x.T[9:]
    twist = root[..., None] * np.diff(np.eye(5), axis=0)
    values, modes = np.linalg.eigh(twist / inertia[:, None] @ twist.swapaxes(1, 2))
    spindle = (root[:, -1:] * modes[:, -1]).T.copy()
    step, values, force = 0.2 / n_cells, values.T.copy(), spindle / inertia[:, -1]
    viscous = damping * values
    effective = 1 + step / 2 * viscous + step**2 / 4 * values
    (u, v, a), peak = np.zeros((3, *values.shape)), 0
    for i in range(1, n_cells + 1):
        u += step * v + step**2 / 4 * a
        v += step / 2 * a
        a = (
            force * np.minimum(i * step / rise, 1) - viscous * v - values * u
        ) / effective
        u += step**2 / 4 * a
        v += step / 2 * a
        peak = np.maximum(peak, (spindle * u).sum(0))
    return torque * peak


@_held_out(
    (10, 20, 40),
    BY_2,
    [
        normal(7600, 30),
        normal(-0.1, 0.004),
        lognormal(120, 0.05),
        uniform(0.05, 0.15),
        lognormal(1.3, 0.1),
        normal(7100, 120),
        normal(1, 0.05),
    ],
)
def entry_capsule(x, n_cells):
    """The heat load (MJ/m2) of an atmospheric entry, by the classical Runge-Kutta scheme."""
    speed, angle, ballistic, lift, sea_level, scale, heating = x.T

    def compute_rate(state):
        v, path, altitude, _ = state
        density, radius = sea_level * np.exp(-altitude / scale), 6.371e6 + altitude
        drag, gravity = density * v * v / (2 * ballistic), 3.986e14 / radius**2
        turn = lift * drag / v + (v / radius - gravity / v) * np.cos(path)
        sine, flux = np.sin(path), 1.74e-10 * np.sqrt(density) * v * v * v
        return np.array([-drag - gravity * sine, turn, v * sine, flux])

    step = 200 / n_cells
    state = np.array(np.broadcast_arrays(speed, angle, 1.2e5, 0))
    for _ in range(n_cells):
        first = compute_rate(state)
        second = compute_rate(state + step / 2 * first)
        third = compute_rate(state + step / 2 * second)
        fourth = compute_rate(state + step * third)
        state = state + step / 6 * (first + 2 * (second + third) + fourth)
    return heating * state[3]
