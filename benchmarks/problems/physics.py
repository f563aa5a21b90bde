"""Hierarchies whose cheap levels leave out some of the physics."""

import numpy as np

from .base import get_columns, gumbel, lognormal, normal, simplified, uniform


@simplified(
    {"smooth wall": 1 / 20, "rough wall": 1},
    [
        gumbel(0.02, 0.003),
        normal(0.1, 0.003),
        lognormal(1e-4, 0.8),
        lognormal(1e-6, 0.15),
        uniform(80, 120),
        uniform(2, 8),
    ],
)
def pipe_head_loss(x, physics):
    """Colebrook's friction and the fittings' losses, or Blasius' friction alone."""
    flow, diameter, roughness, viscosity, length, fittings = x.T
    speed = 4 * flow / np.pi / diameter**2
    reynolds, head = speed * diameter / viscosity, speed**2 / 2 / 9.81
    if physics == "smooth wall":
        return 0.316 / reynolds**0.25 * length / diameter * head
    root = 7.0
    for _ in range(12):
        root = -2 * np.log10(roughness / diameter / 3.7 + 2.51 * root / reynolds)
    return (length / diameter / root**2 + fittings) * head


@simplified(
    {"strips": 1 / 100, "lifting line": 1 / 10, "stall": 1},
    [
        normal(0.14, 0.035),
        uniform(6, 10),
        uniform(0.3, 0.8),
        normal(-0.04, 0.015),
        normal(6, 0.2),
        uniform(0.2, 0.6),
        normal(1.2, 0.08),
    ],
)
def wing_lift(x, physics):
    """Strip theory, Prandtl's lifting line, or that with compressibility and stall."""
    incidence, aspect, taper, twist, slope, mach, limit = get_columns(x)
    angles = np.pi / 2 * (np.arange(8) + 0.5) / 8
    span, weights = np.cos(angles), np.sin(angles) / np.sin(angles).sum()
    chord = 2 * (1 - (1 - taper) * span) / (1 + taper)
    if physics == "stall":
        slope = slope / np.sqrt(1 - mach**2)
    lift = slope * (incidence + twist * span)
    if physics != "strips":
        orders = np.arange(1, 16, 2)
        sines = np.sin(np.outer(angles, orders))
        downwash = sines * orders / np.sin(angles)[:, None]
        matrix = (4 * aspect / chord)[..., None] * sines + slope[..., None] * downwash
        series = np.linalg.solve(matrix, lift[..., None])[..., 0]
        lift = 4 * aspect / chord * (series @ sines.T)
    if physics == "stall":
        lift = lift - 1.5 * np.maximum(lift - 0.75 * limit, 0)
    return (lift * chord) @ weights


@simplified(
    {"static": 1 / 50, "dynamic": 1},
    [
        normal(1, 0.04),
        lognormal(1, 0.05),
        uniform(0.8, 1.2),
        normal(0.95, 0.04),
        lognormal(0.12, 0.3),
    ],
)
def tuned_absorber(x, physics):
    """The amplitude of a machine with an absorber; the static one is nearly useless."""
    force, stiffness, frequency, tuning, damping = x.T
    if physics == "static":
        return force / stiffness
    link = tuning**2 + 2j * damping * tuning * frequency
    inertia = frequency**2 * (1 + 0.08 * link / (link - frequency**2))
    return force / np.abs(stiffness + 0.04j * frequency - inertia)
