"""The published multi-fidelity problems by name, and their exact statistics.

``python -m problems.multifidelity`` computes ``figures/exact_multifidelity.json``, in
which each figure is a value and its own error. They come from eight sets of scrambled
Sobol' points, or from Gauss quadrature where its error is smaller.
"""

from harness import np, run_sections

from functools import cache

from problems import published, unseen
from records import FILTERS, keep, load, select
from scipy.special import ndtr
from scipy.stats import qmc

SETS = {
    name: [factory.__name__ for factory in factories]
    for name, factories in {
        "design": published.DESIGN,
        "unseen": unseen.UNSEEN,
    }.items()
}
PROBLEMS = {f.__name__: f for f in (*published.DESIGN, *unseen.UNSEEN)}
N_NETS = 8


@cache
def get_problem(name):
    return PROBLEMS[name]()


def get_exact(name):
    return load("exact_multifidelity")[name]


def get_marginals(space):
    """Return the OpenTURNS distribution of each component."""
    return [marginal.distribution for marginal in space.distribution.marginals]


def invert(marginal, unit):
    if marginal.getClassName() == "Uniform":
        return marginal.getA() + (marginal.getB() - marginal.getA()) * unit
    return np.asarray(marginal.computeQuantile(np.ascontiguousarray(unit)))[:, 0]


def from_unit(space, unit):
    """Map points of the unit cube to an uncertain space of independent variables."""
    return np.column_stack(
        [invert(*pair) for pair in zip(get_marginals(space), unit.T)]
    )


def draw(space, n_points, seed, n_copies=1):
    """Return independent copies of the variables, on one scrambled net."""
    unit = qmc.Sobol(n_copies * space.dimension, bits=52, seed=seed).random(n_points)
    return [from_unit(space, part) for part in np.hsplit(unit, n_copies)]


def evaluate(model, x):
    return np.concatenate([model(x[i : i + 2**14]) for i in range(0, len(x), 2**14)])


def sample(problem, seed):
    space, model = problem.uncertain_space, problem.levels[-1].model
    y = evaluate(
        model, draw(space, 2 ** (19 if space.dimension <= 10 else 17), seed)[0]
    )
    tail = np.quantile(y, 0.999)
    return {
        "mean": y.mean(),
        "standard_deviation": y.std(),
        "quantile 0.999": tail,
        "superquantile 0.999": tail + np.maximum(y - tail, 0).mean() / 0.001,
    }


def integrate(problem, fewer):
    space = problem.uncertain_space
    order = min(int(2e6 ** (1 / space.dimension) + 0.3), 200)
    nodes, weights = [], 1.0
    for marginal in get_marginals(space):
        if marginal.getClassName() in ("Normal", "LogNormal"):
            z, w = np.polynomial.hermite_e.hermegauss(min(order, 20) - fewer)
            nodes.append(invert(marginal, ndtr(z)))
        else:
            z, w = np.polynomial.legendre.leggauss(order - fewer)
            nodes.append(invert(marginal, (z + 1) / 2))
        weights = np.multiply.outer(weights, w / w.sum())
    x = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, space.dimension)
    y = evaluate(problem.levels[-1].model, x).reshape(weights.shape)
    mean = np.sum(weights * y)
    y = y - mean
    variance = np.sum(weights * y**2)
    return {
        "mean": mean,
        "standard_deviation": np.sqrt(variance),
    }


def values():
    for name in select(PROBLEMS, SETS):
        problem = get_problem(name)
        nets = [sample(problem, seed) for seed in range(N_NETS)]
        figures = {}
        for key in nets[0]:
            column = [net[key] for net in nets]
            figures[key] = np.mean(column), np.std(column, ddof=1) / np.sqrt(N_NETS)
        if problem.uncertain_space.dimension <= 10:
            fine, coarse = integrate(problem, 0), integrate(problem, 1)
            for key, value in fine.items():
                sampled, doubt = figures[key]
                change = abs(value - coarse[key])
                # A slow convergence has small changes too: the nets must agree.
                if change < doubt and abs(value - sampled) < 6 * doubt:
                    figures[key] = value, change
        if problem.mean is not None:
            sampled, doubt = figures["mean"]
            assert abs(problem.mean - sampled) < 6 * doubt + 1e-9, (
                name,
                sampled,
                doubt,
            )
            figures["mean"] = problem.mean, 0.0
        deviation = figures["standard_deviation"][0]
        for key, (value, doubt) in figures.items():
            figures[key] = value, float(f"{max(doubt, 1e-10 * deviation):.2g}")
        keep("exact_multifidelity", name, figures, digits=15)


if __name__ == "__main__":
    run_sections(values, parents=[FILTERS])
