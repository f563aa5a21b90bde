"""Problems of rare events, and their exact probabilities.

``python -m problems.rare`` computes ``figures/exact_rare.json``.
"""

from harness import np, run_sections

from functools import cache, partial

from problems.multifidelity import N_NETS, draw, from_unit, get_exact, get_problem
from problems.published import build, lognormal, normal
from records import FILTERS, keep, select
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri
from scipy.stats import chi2, qmc

from gemseo_mlmc import Level


def four_branches():
    """Waarts (2000), as in Echard, Gayton and Lemaire (2011)."""

    def model(x):
        total, gap = np.abs(x[:, 0] + x[:, 1]), np.abs(x[:, 0] - x[:, 1])
        return np.minimum(3 + 0.1 * gap**2 - total / np.sqrt(2), 6 / np.sqrt(2) - gap)

    return build([model], [1], [normal()] * 2)


def undamped(*force):
    """The oscillator of Bucher and Bourgund (1990), as in Echard et al. (2011, 2013)."""

    def model(x):
        mass, first, second, reach, duration, load = x.T
        stiffness = first + second
        phase = np.sqrt(stiffness / mass) * duration / 2
        return 3 * reach - np.abs(2 * load * np.sin(phase) / stiffness)

    laws = (1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), force
    return build([model], [1], [normal(*law) for law in laws])


def damped(capacity):
    """The oscillator of Der Kiureghian and De Stefano (1991), as in Dubourg et al. (2013)."""

    def model(x):
        mp, ms, kp, ks, zp, zs, force, intensity = x.T
        wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        tuning = (wp - ws) / wa
        a = np.pi * intensity / (4 * zs * ws**3)
        b = za * zs / (zp * zs * (4 * za**2 + tuning**2) + za**2 * ms / mp)
        c = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
        return force - 3 * ks * np.sqrt(a * b * c)

    means = 1.5, 0.01, 1, 0.01, 0.05, 0.02, capacity, 100
    variations = 0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1
    return build([model], [1], [lognormal(m, m * v) for m, v in zip(means, variations)])


def plane():
    """Engelund and Rackwitz (1993)."""
    return build([lambda x: 5 * np.sqrt(10) - x.sum(1)], [1], [normal()] * 10)


def paraboloid():
    """A hundred inputs, all of which matter."""

    def model(x):
        return 0.1 * (x[:, 1:] ** 2).sum(1) - 4.5 - x[:, 0]

    return build([model], [1], [normal()] * 100)


RARE = {
    "four_branches": (four_branches, 100, 0.05),
    "undamped_1": (partial(undamped, 1, 0.2), 100, 0.05),
    "undamped_0.6": (partial(undamped, 0.6, 0.1), 100, 0.05),
    "undamped_0.45": (partial(undamped, 0.45, 0.075), 100, 0.05),
    "plane": (plane, 100, 0.1),
    "damped_15": (partial(damped, 15), 400, 0.1),
    "damped_21.5": (partial(damped, 21.5), 400, 0.1),
    "damped_27.5": (partial(damped, 27.5), 400, 0.1),
    "paraboloid": (paraboloid, 3000, None),
}
"""Each problem, which fails below zero, its budget, and the relative error to reach."""


def create_misleading(problem, threshold):
    """Return a model that is exact in the bulk, and fails as often but elsewhere.

    The top 2% of the reference are folded down, and a ramp rises in the 2% of the space
    that lie furthest from its failures.
    """
    reference = problem.levels[-1].model
    (sample,) = draw(problem.uncertain_space, 2**16, 0)
    y = reference(sample)
    direction = (sample.mean(0) - sample[y > threshold].mean(0)) / sample.var(0)
    fold, foot = np.quantile(y, 0.98), np.quantile(sample @ direction, 0.98)
    unit = y.std() / np.std(sample @ direction)

    def model(log_slope, x):
        y, ramp = reference(x), np.maximum(x @ direction - foot, 0)
        return y - 1.5 * np.maximum(y - fold, 0) + np.exp(log_slope) * unit * ramp

    def miss(log_slope):
        return np.quantile(model(log_slope, sample), 0.999) - threshold

    return partial(model, brentq(miss, -15, 15, xtol=1e-3))


@cache
def get_pair(name, variant):
    """Return the reference of a published problem, alone or after a level at 1/20."""
    problem = get_problem(name)
    if variant == "alone":
        return problem.levels[-1:]
    model = problem.levels[-2].model
    if variant == "misleading":
        model = create_misleading(problem, get_exact(name)["quantile 0.999"][0])
    return [Level(model, 1 / 20, True), problem.levels[-1]]


def sample_failures(problem):
    """Sample half around the origin, half around the likeliest failure, both widened."""
    space, width = problem.uncertain_space, 1.2

    def model(z):
        return problem.levels[-1].model(from_unit(space, ndtr(np.clip(z, -7, 7))))

    centre = minimize(
        lambda z: z @ z,
        np.full(space.dimension, 0.1),
        constraints={"type": "eq", "fun": lambda z: model(z[None])},
    ).x
    estimates = []
    for seed in range(N_NETS):
        z = width * ndtri(qmc.Sobol(space.dimension, bits=52, seed=seed).random(2**17))
        z = np.vstack([z, z + centre])
        z = z[model(z) < 0]
        target = np.exp(-(z**2).sum(1) / 2) * width**space.dimension
        proposal = sum(
            np.exp(-(((z - c) / width) ** 2).sum(1) / 2) for c in (0, centre)
        )
        estimates.append(np.sum(target / proposal) / 2**17)
    return np.mean(estimates), np.std(estimates, ddof=1) / np.sqrt(N_NETS)


def values():
    formulas = {
        "plane": (ndtr(-5), 0.0),
        "paraboloid": quad(lambda s: chi2.pdf(s, 99) * ndtr(4.5 - 0.1 * s), 0, 200),
    }
    for name in select(RARE):
        figures = formulas.get(name) or sample_failures(RARE[name][0]())
        keep("exact_rare", name, figures, digits=6)


if __name__ == "__main__":
    run_sections(values, parents=[FILTERS])
