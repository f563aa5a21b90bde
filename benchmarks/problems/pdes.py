"""Hierarchies of meshes, for partial differential equations on unit domains."""

import numpy as np
from scipy.linalg import solveh_banded

from .base import (
    BY_4,
    BY_8,
    compute_noise,
    expand_field,
    get_centres,
    get_columns,
    gumbel,
    lognormal,
    meshed,
    normal,
    solve_tridiagonal,
    uniform,
)


def _solve_diffusion(conductance, reaction, source):
    """Return the inner nodes of linear elements, with both ends held at zero."""
    left, right = conductance[:, :-1], conductance[:, 1:]
    return solve_tridiagonal(-left, left + right + reaction, -right, source)


def _extend(u):
    """Add a ghost cell at each end, for a zero gradient."""
    return np.concatenate([u[:, :1], u, u[:, -1:]], 1)


@meshed((8, 32, 128), BY_4, [normal()] * 8)
def lognormal_diffusion(x, n_cells):
    """The centre of -(k u')' = 1 for a lognormal field k, by elements; a heavy tail."""
    field = 0.8 * x[:, :1] + 0.8 * expand_field(x[:, 1:], get_centres(n_cells), 1)
    u = _solve_diffusion(np.exp(field) * n_cells**2, 0, 1)
    return u[:, n_cells // 2 - 1]


@meshed(
    (4, 16, 64),
    BY_4,
    [
        lognormal(1, 0.15),
        lognormal(3, 0.3),
        uniform(0.2, 0.9),
        normal(2, 0.1),
        normal(1, 0.03),
        uniform(0, 0.7),
    ],
)
def radiating_fin(x, n_cells):
    """The heat lost by a tapered fin, by finite volumes and Newton's method; smooth."""
    conductivity, convection, emissivity, base, ambient, taper = get_columns(x)
    faces = conductivity * (1 - taper * np.linspace(0, 1, n_cells + 1)) * n_cells**2
    faces[:, 0] *= 2
    faces[:, -1] = 0
    left, right, u = faces[:, :-1], faces[:, 1:], base + np.zeros(n_cells)
    for _ in range(6):
        radiation = emissivity * u * u * u
        source = convection * ambient + emissivity * ambient**4 + 3 * radiation * u
        source[:, :1] += left[:, :1] * base
        diagonal = left + right + convection + 4 * radiation
        u = solve_tridiagonal(-left, diagonal, -right, source)
    return left[:, 0] * (base[:, 0] - u[:, 0]) / n_cells


@meshed(
    (6, 12, 24),
    BY_4,
    [
        lognormal(1, 0.2),
        lognormal(0.3, 0.25),
        normal(1, 0.08),
        lognormal(8, 0.3),
        gumbel(800, 70),
        uniform(0.1, 0.4),
        normal(20, 5),
    ],
)
def fire_wall(x, n_cells):
    """The back of a wall of two layers in a fire, by volumes and implicit steps."""
    outer, inner, capacity, film, fire, rise, ambient = get_columns(x)
    resistance = 0.5 / n_cells / np.where(get_centres(n_cells) < 0.5, outer, inner)
    padded = np.hstack([1 / film, resistance, np.ones_like(film)])
    faces = 0.6 / capacity / (padded[:, :-1] + padded[:, 1:])
    left, right, u = faces[:, :-1], faces[:, 1:], np.zeros_like(resistance)
    bands = -left, 1 + left + right, -right
    for t in np.linspace(0, 0.6, n_cells + 1)[1:]:
        u[:, :1] -= left[:, :1] * (fire - ambient) * np.expm1(-t / rise)
        u = solve_tridiagonal(*bands, u)
    return ambient[:, 0] + u[:, -1] / (1 + resistance[:, -1])


@meshed(
    (12, 24, 48),
    BY_4,
    [
        uniform(0.5, 0.95),
        lognormal(0.5, 0.4),
        lognormal(1, 0.25),
        uniform(0.06, 0.14),
        uniform(0.15, 0.3),
    ],
)
def pollutant_plume(x, n_cells):
    """The peak at the outlet, by upwind volumes whose diffusion flattens the plume."""
    speed, decay, mass, width, origin = x.T
    offsets = (get_centres(n_cells)[:, None] - origin) / width
    u, peak = mass / width * np.exp(-(offsets**2) / 2), 0
    survival = np.exp(-decay / n_cells)
    for _ in range(2 * n_cells):
        flux = speed * survival * u
        u = survival * u - flux
        u[1:] += flux[:-1]
        peak = np.maximum(peak, u[-1])
    return peak


@meshed((12, 24, 48), BY_4, [uniform(0.8, 1.4), uniform(0.1, 0.4), normal(0.3, 0.04)])
def burgers_shock(x, n_cells):
    """The velocity at a probe that a shock may have passed, by Godunov's scheme."""
    upstream, downstream, origin = x.T
    share = np.clip(origin * n_cells - np.arange(n_cells)[:, None], 0, 1)
    u = downstream + (upstream - downstream) * share
    for _ in range(n_cells):
        flux = 0.55 * u * u / 2
        u[1:] -= flux[1:] - flux[:-1]
    probe = 2 * n_cells // 3
    return (u[probe - 1] + u[probe]) / 2


@meshed(
    (4, 8, 16, 32),
    (1 / 64, *BY_4),
    [gumbel(1, 0.3), lognormal(1, 0.15), uniform(0.06, 0.14), uniform(-0.1, 0.1)],
)
def obstacle_membrane(x, n_cells):
    """The volume under a membrane that meets a sloping floor, by an active set."""
    pressure, tension, depth, slope = get_columns(x)
    floor = depth + slope * (np.arange(1, n_cells) / n_cells - 0.5)
    load = pressure / tension / n_cells**2
    touches = np.zeros(floor.shape, bool)
    for _ in range(n_cells):
        side = touches - 1.0
        u = solve_tridiagonal(side, 1 - side, side, np.where(touches, floor, load))
        reaction = load + np.diff(u, 2, prepend=0, append=0)
        previous, touches = touches, np.where(touches, reaction > 0, u > floor)
        if (touches == previous).all():
            break
    return u.sum(1) / n_cells


@meshed(
    (4, 16, 64),
    BY_4,
    [normal()] * 18 + [gumbel(1, 0.12), normal(0.3, 0.05)],
)
def random_beam(x, n_cells):
    """The tip of a cantilever with random fields of stiffness and load; 20 inputs."""
    s = get_centres(n_cells)
    stiffness = np.exp(0.2 * expand_field(x[:, :10], s, 0.7))
    load = x[:, 18:19] * (1 + 0.25 * expand_field(x[:, 10:18], s, 0.7))

    def integrate_from_tip(values):
        return (np.cumsum(values[:, ::-1], 1)[:, ::-1] - values / 2) / n_cells

    moment = integrate_from_tip(integrate_from_tip(load) + x[:, 19:])
    return (moment / stiffness * (1 - s)).mean(1)


@meshed((3, 6, 12), BY_8, [normal()] * 10)
def darcy_square(x, n_cells):
    """The flow through a square of lognormal permeability, by finite volumes."""
    waves = np.cos(np.pi * np.arange(4)[:, None] * get_centres(n_cells))
    modes = [
        np.outer(waves[i], waves[j]) * (0.9 / (i + j) if i + j else 0.25)
        for i in range(4)
        for j in range(4 - i)
    ]
    k = np.exp(np.tensordot(x, modes, 1))
    along, across = np.zeros((2, *k.shape))
    along[:, :-1] = 2 / (1 / k[:, :-1] + 1 / k[:, 1:])
    across[..., :-1] = 2 / (1 / k[..., :-1] + 1 / k[..., 1:])
    diagonal = along + across + np.roll(along, 1, 1) + np.roll(across, 1, 2)
    diagonal[:, [0, -1]] += 2 * k[:, [0, -1]]
    source = np.zeros_like(k)
    source[:, 0] = 2 * k[:, 0]
    bands = np.zeros((n_cells + 1, k.size), order="F")
    bands[0], bands[1], bands[-1] = diagonal.ravel(), -across.ravel(), -along.ravel()
    head = solveh_banded(bands, source.ravel(), lower=True, check_finite=False)
    return 2 * (k * head.reshape(k.shape))[:, -1].sum(1)


@meshed(
    (4, 16, 64),
    BY_4,
    [
        lognormal(1, 0.08),
        normal(1, 0.02),
        uniform(0, 0.6),
        uniform(0.2, 0.8),
        uniform(0.05, 0.2),
    ],
)
def corroded_column(x, n_cells):
    """The buckling load with a local loss that a coarse mesh misses; an eigenvalue."""
    modulus, length, loss, position, width = get_columns(x)
    s = np.arange(1, n_cells) / n_cells
    flexibility = (1 - loss * np.exp(-(((s - position) / width) ** 2))) ** -2
    mode = np.sin(np.pi * s)
    for _ in range(8):
        previous, mode = mode, solve_tridiagonal(-1, 2, -1, flexibility * mode)
    quotient = (flexibility * previous * mode).sum(1) / (flexibility * mode**2).sum(1)
    return (modulus / length**2)[:, 0] * n_cells**2 * quotient


@meshed(
    (6, 12, 24), BY_4, [lognormal(0.01, 0.4), lognormal(6, 0.2), uniform(0.05, 0.2)]
)
def fisher_front(x, n_cells):
    """The area invaded by a Fisher-KPP front, by splitting and implicit diffusion."""
    diffusivity, rate, extent = get_columns(x)
    u = np.clip(extent * n_cells - np.arange(n_cells), 0, 1)
    number, growth = diffusivity * n_cells, np.exp(rate / n_cells)
    diagonal = 1 + number * np.r_[1, np.full(n_cells - 2, 2), 1]
    for _ in range(n_cells):
        u = growth * u / (1 + (growth - 1) * u)
        u = solve_tridiagonal(-number, diagonal, -number, u)
    return u.mean(1)


@meshed(
    (8, 16, 32),
    BY_4,
    [uniform(0.8, 1.4), lognormal(0.25, 0.3), uniform(0.3, 0.5), lognormal(0.5, 0.5)],
)
def dam_break(x, n_cells):
    """The depth downstream of a broken dam, by Rusanov's scheme for shallow water."""
    lake, river, dam, friction = get_columns(x)
    depth = river + (lake - river) * np.clip(dam * n_cells - np.arange(n_cells), 0, 1)
    flow, ratio = np.zeros_like(depth), 0.4
    for _ in range(n_cells):
        h, q = _extend(depth), _extend(flow)
        speed = np.abs(q / h) + np.sqrt(h)
        speed = np.maximum(speed[:, 1:], speed[:, :-1])
        momentum = q * q / h + h * h / 2
        mass_flux = q[:, 1:] + q[:, :-1] - speed * np.diff(h)
        momentum_flux = momentum[:, 1:] + momentum[:, :-1] - speed * np.diff(q)
        depth = depth - ratio / 2 * np.diff(mass_flux)
        flow = flow - ratio / 2 * np.diff(momentum_flux)
        flow /= 1 + ratio / n_cells * friction * np.abs(flow) / depth**2
    probe = 3 * n_cells // 4
    return (depth[:, probe - 1] + depth[:, probe]) / 2


@meshed(
    (6, 24, 96),
    BY_4,
    [uniform(6, 7.6), lognormal(1, 0.06), lognormal(0.08, 0.3), uniform(-0.3, 0.3)],
)
def resonant_rod(x, n_cells):
    """The tip of a shaken rod; the coarsest elements misplace the resonance."""
    frequency, modulus, damping, taper = get_columns(x)
    area = 1 + taper * (get_centres(n_cells) - 0.5)
    stiffness = modulus * (1 + 1j * damping) * area * n_cells
    inertia = frequency**2 * area / n_cells / 6
    coupling, diagonal = -stiffness - inertia, stiffness - 2 * inertia
    diagonal[:, :-1] += diagonal[:, 1:].copy()
    source = np.zeros_like(coupling)
    source[:, 0] = -coupling[:, 0]
    u = solve_tridiagonal(coupling, diagonal, np.roll(coupling, -1, 1), source)
    return np.abs(u[:, -1])


@meshed((4, 32, 256), BY_8, [lognormal(0.04, 0.6), uniform(0, 3)])
def boundary_layer(x, n_cells):
    """The top of a convected profile; central differences oscillate when coarse."""
    diffusivity, reaction = get_columns(x)
    diffusion, convection = diffusivity * n_cells**2, n_cells / 2
    bands = -diffusion - convection, 2 * diffusion + reaction, convection - diffusion
    return solve_tridiagonal(*bands, np.ones(n_cells - 1)).max(1)


@meshed(
    (4, 16, 64),
    BY_4,
    [normal()] * 13 + [gumbel(1, 0.15), lognormal(1, 0.1), lognormal(2, 0.5)],
)
def pile_settlement(x, n_cells):
    """The head of a pile in a lognormal soil that softens, by secant iterations."""
    load, modulus, toe = get_columns(x[:, 13:])
    s = np.linspace(0, 1, n_cells + 1)
    weights = np.r_[0.5, np.ones(n_cells - 1), 0.5]
    soil = 8 * (0.3 + s) * np.exp(0.4 * expand_field(x[:, :13], s, 0.6)) / n_cells
    shaft, source, u = modulus * n_cells, load * (s == 0), 0
    for _ in range(8):
        springs = weights * (2 * shaft + soil / np.sqrt(1 + 2 * u)) + toe * (s == 1)
        u = solve_tridiagonal(-shaft, springs, -shaft, source)
    return u[:, 0]


@meshed(
    (6, 24, 96),
    BY_4,
    [
        normal(1, 0.08),
        uniform(0.2, 0.6),
        uniform(0.1, 0.2),
        uniform(0.35, 0.65),
        lognormal(2, 0.3),
        lognormal(1, 0.08),
    ],
)
def remeshed_bar(x, n_cells):
    """The peak strain of a notched bar, whose mesh shifts erratically with the inputs."""
    stretch, depth, width, position, bedding, modulus = get_columns(x)
    s = np.linspace(0, 1, n_cells + 1)
    nodes = s + compute_noise(x, n_cells)[:, None] * 2 * s * (1 - s) / n_cells
    sizes, centres = np.diff(nodes), (nodes[:, 1:] + nodes[:, :-1]) / 2
    area = 1 - depth * np.exp(-np.abs(centres - position) / width)
    conductance = modulus * area / sizes
    source = np.zeros((len(x), n_cells - 1))
    source[:, -1:] = conductance[:, -1:] * stretch
    springs = bedding * (sizes[:, 1:] + sizes[:, :-1]) / 2
    u = _solve_diffusion(conductance, springs, source)
    return (np.diff(u, prepend=0, append=stretch) / sizes).max(1)
