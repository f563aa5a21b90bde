"""Hierarchies of time steps, for ordinary differential equations."""

import numpy as np

from .base import BY_4, BY_8, compute_noise, gumbel, lognormal, meshed, normal, uniform


def _integrate_heun(compute_rate, state, duration, n_steps):
    """Return the final state of Heun's explicit scheme, of order 2."""
    step, state = duration / n_steps, np.array(state)
    for i in range(n_steps):
        first = np.array(compute_rate(i * step, *state))
        second = np.array(compute_rate((i + 1) * step, *(state + step * first)))
        state = state + step / 2 * (first + second)
    return state


@meshed(
    (8, 32, 128),
    BY_4,
    [
        lognormal(1, 0.1),
        lognormal(0.2, 0.3),
        uniform(0.1, 0.5),
        normal(0.6, 0.1),
        uniform(0.7, 1.1),
    ],
)
def duffing_oscillator(x, n_cells):
    """The final displacement of a forced hardening spring; smooth."""
    stiffness, damping, hardening, force, frequency = x.T

    def compute_rate(t, u, v):
        spring = (stiffness + hardening * u * u) * u
        return v, force * np.cos(frequency * t) - damping * v - spring

    return _integrate_heun(compute_rate, np.zeros((2, len(x))), 4, n_cells)[0]


@meshed(
    (8, 32, 128),
    BY_4,
    [lognormal(1, 0.12)] * 4 + [uniform(1.4, 2.0), uniform(0.6, 1.0)],
)
def predator_prey(x, n_cells):
    """The prey of the Lotka-Volterra equations after about one cycle; smooth."""
    birth, predation, death, conversion, *start = x.T

    def compute_rate(t, log_prey, log_predators):
        return (
            birth - predation * np.exp(log_predators),
            conversion * np.exp(log_prey) - death,
        )

    return np.exp(_integrate_heun(compute_rate, np.log(start), 6, n_cells)[0])


@meshed(
    (16, 64, 256),
    BY_4,
    [lognormal(0.45, 0.2), uniform(4, 7), uniform(5, 9), lognormal(0.01, 0.5)],
)
def epidemic_peak(x, n_cells):
    """The peak of an SEIR epidemic, by Euler's scheme; a maximum over the steps."""
    contact, latency, illness, infected = x.T
    step, susceptible, exposed, peak = 64 / n_cells, 1 - infected, 0, infected
    for _ in range(n_cells):
        new = -susceptible * np.expm1(-step * contact * infected)
        onset = step * exposed / latency
        susceptible, exposed = susceptible - new, exposed + new - onset
        infected = infected * (1 - step / illness) + onset
        peak = np.maximum(peak, infected)
    return peak


@meshed(
    (8, 32, 128),
    BY_4,
    [
        normal(50, 3),
        uniform(0.5, 0.9),
        lognormal(0.006, 0.25),
        gumbel(2, 2),
        uniform(0, 5),
    ],
)
def projectile_range(x, n_cells):
    """The range of a projectile in a head wind, interpolated between two steps."""
    speed, angle, drag, wind, height = x.T
    u, w = speed * np.cos(angle), speed * np.sin(angle)
    step, distance = 10 / n_cells, 0
    for _ in range(n_cells):
        loss = step * drag * np.sqrt((u + wind) ** 2 + w * w)
        new_u, new_w = (u - loss * wind) / (1 + loss), (w - 9.81 * step) / (1 + loss)
        rise = step * (w + new_w) / 2
        share = np.clip(height / np.maximum(-rise, 1e-12), 0, 1)
        distance = distance + share * step * (u + new_u) / 2
        u, w, height = new_u, new_w, height + rise
    return distance


@meshed((12, 48, 192), BY_4, [uniform(1.2, 2.6), normal(1, 0.06), lognormal(0.1, 0.4)])
def swinging_pendulum(x, n_cells):
    """The angle after wide swings; the coarsest steps are far from asymptotic."""
    angle, length, damping = x.T
    step, velocity = 4 / n_cells, 0
    for _ in range(n_cells):
        velocity = velocity - step * 9.81 / length * np.sin(angle)
        velocity = velocity / (1 + step * damping)
        angle = angle + step * velocity
    return angle


@meshed(
    (8, 32, 128),
    BY_4,
    [lognormal(0.3, 0.2), normal(7, 0.6), lognormal(4, 0.15), normal(0, 0.15)],
)
def thermal_runaway(x, n_cells):
    """The peak temperature of Semenov's batch reactor; it ignites in the upper tail."""
    rate, heat, cooling, coolant = x.T
    step, reactant, temperature, peak = 3 / n_cells, 1, coolant, coolant
    for _ in range(n_cells):
        arrhenius = rate * np.exp(temperature / (1 + 0.05 * temperature))
        burnt = reactant * step * arrhenius / (1 + step * arrhenius)
        reactant = reactant - burnt
        temperature = temperature + heat * burnt + step * cooling * coolant
        temperature = temperature / (1 + step * cooling)
        peak = np.maximum(peak, temperature)
    return peak


@meshed(
    (3, 24, 192),
    BY_8,
    [
        lognormal(1, 0.4),
        lognormal(20, 0.25),
        lognormal(12, 0.35),
        lognormal(3, 0.4),
        lognormal(0.3, 0.4),
        lognormal(0.2, 0.4),
        uniform(70, 100),
    ],
)
def drug_concentration(x, n_cells):
    """Two compartments with saturable elimination, by implicit steps; skewed."""
    absorption, volume, capacity, saturation, inward, outward, gut = x.T
    step, blood, tissue = 12 / n_cells, 0, 0
    emptying, retention = 1 / (1 + step * absorption), 1 / (1 + step * outward)
    for _ in range(n_cells):
        gut = gut * emptying
        elimination = capacity / (saturation * volume + blood)
        gain = step * (absorption * gut + outward * retention * tissue)
        blood = (blood + gain) / (1 + step * (elimination + inward * retention))
        tissue = (tissue + step * inward * blood) * retention
    return blood / volume


@meshed(
    (12, 48, 192),
    BY_4,
    [
        normal(1, 0.05),
        lognormal(1, 0.1),
        lognormal(1, 0.1),
        gumbel(0.8, 0.2),
        uniform(1.5, 3),
    ],
)
def plastic_oscillator(x, n_cells):
    """The peak displacement under a blast; the spring's force is clipped at yield."""
    mass, stiffness, strength, blast, duration = x.T
    step, u, v, force, peak = 8 / n_cells, 0, 0, 0, 0
    for i in range(n_cells):
        load = blast * np.exp(-i * step / duration)
        v = v + (step if i else step / 2) * (load - force) / mass
        u = u + step * v
        force = np.minimum(
            np.maximum(force + stiffness * step * v, -strength), strength
        )
        peak = np.maximum(peak, u)
    return peak


@meshed(
    (10, 40, 160),
    BY_4,
    [normal(1, 0.2), uniform(0.6, 1.0), lognormal(12, 0.25), lognormal(0.1, 0.3)],
)
def bump_stop(x, n_cells):
    """The peak force on a Hertzian stop, which is zero when the gap stays open."""
    v, gap, stiffness, damping = x.T
    step, u, peak = 2.5 / n_cells, 0, 0
    for _ in range(n_cells):
        u = u + step * v
        overlap = np.maximum(u - gap, 0)
        contact = stiffness * overlap * np.sqrt(overlap)
        v = (v - step * (u + contact)) / (1 + step * damping)
        peak = np.maximum(peak, contact)
    return peak


@meshed(
    (2, 8, 32, 128),
    (1 / 64, *BY_4),
    [lognormal(1, 0.3), lognormal(0.25, 0.35), gumbel(0.95, 0.08), normal(3, 0.1)],
)
def crack_growth(x, n_cells):
    """The length of a crack under Paris' law, with load shedding; a heavy tail."""
    length, coefficient, stress, exponent = x.T
    for _ in range(n_cells):
        intensity = stress * np.sqrt(length / (1 + length / 20))
        length = length + 1.4 / n_cells * coefficient * intensity**exponent
    return length


@meshed(
    (12, 48, 192),
    BY_4,
    [lognormal(1, 0.5)] * 12 + [normal(1.1, 0.1), uniform(1, 3)],
)
def reservoir_storage(x, n_cells):
    """The mean storage over a year of monthly inflows, clipped when full or empty."""
    *inflows, demand, storage = x.T
    step, total = 12 / n_cells, 0
    for i in range(n_cells):
        season = 1 + 0.6 * np.cos(2 * np.pi * i / n_cells)
        inflow = season * inflows[12 * i // n_cells]
        storage = storage + step * (inflow - demand - 0.08 * np.sqrt(storage))
        storage = np.minimum(np.maximum(storage, 0), 4)
        total = total + storage
    return total / n_cells


@meshed(
    (4, 16, 64),
    BY_4,
    [lognormal(1.5, 0.25), lognormal(0.5, 0.25), uniform(0.1, 0.4), normal(1, 0.08)],
)
def stirred_tank(x, n_cells):
    """The yield of consecutive reactions; noise stands for a loose inner tolerance."""
    first, second, dilution, feed = x.T
    step, reactant, product = 3 / n_cells, feed, 0
    for _ in range(n_cells):
        supply, loss = reactant + step * dilution * feed, 1 + step * dilution
        reactant = 2 * supply / (loss + np.sqrt(loss**2 + 4 * step * first * supply))
        product = (product + step * first * reactant**2) / (loss + step * second)
    return product * (1 + 0.1 / np.sqrt(n_cells) * compute_noise(x, n_cells))


@meshed(
    (32, 128),
    (1 / 4, 1),
    [lognormal(10, 0.15)] * 5 + [normal(1, 0.06)] * 5 + [gumbel(1, 0.2), uniform(1, 2)],
)
def shear_building(x, n_cells):
    """The largest drift of five storeys in an earthquake; a maximum of maxima."""
    stiffness, mass, (amplitude, frequency) = np.split(x.T.copy(), [5, 10])
    step = 6 / n_cells
    drift, v, peak = np.zeros((3, *mass.shape))
    for t in step * np.arange(n_cells):
        force = -stiffness * drift
        force[:-1] -= force[1:].copy()
        ground = amplitude * np.exp(-t / 3) * np.sin(frequency * t)
        v = (v + step * (force / mass - ground)) / (1 + 0.1 * step)
        drift += step * v
        drift[1:] -= step * v[:-1]
        peak = np.maximum(peak, np.abs(drift))
    return peak.max(0)
