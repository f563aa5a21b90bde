"""Published problems of design under uncertainty, and the truth at any design.

Each has a vector ``x`` to design, normal inputs ``u1``, ``u2``..., an objective ``f`` to
minimise, and outputs ``g1``, ``g2``... that fail above zero. The cheap levels are ours.

``python -m problems.design`` computes ``figures/exact_design.json``. The
published optima rest on first-order approximations, so they differ slightly from it.
"""

from harness import np, run_sections

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from gemseo import create_design_space, create_mda
from gemseo.core.discipline import Discipline
from problems.published import create_space, normal
from records import FILTERS, keep, load, select
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from gemseo_mlmc import Level

N_NETS = 8


class Formula(Discipline):
    """A function of one row of ``x`` and ``u`` for each point, which counts its runs."""

    default_grammar_type = Discipline.GrammarType.SIMPLE

    def __init__(self, name, function, problem, outputs, couplings=()):
        super().__init__(name)
        self.function, self.couplings, self.count = function, couplings, 0
        self.size, self.outputs = len(problem.start), outputs
        means = {f"u{i}": mean for i, (mean, _) in enumerate(problem.laws, 1)}
        self.uncertain_names = list(means)
        defaults = {"x": problem.start, **means, **dict.fromkeys(couplings, 1)}
        self.io.input_grammar.update_from_names(defaults)
        self.io.output_grammar.update_from_names(outputs)
        self.io.input_grammar.defaults = {
            key: np.array(value, float, ndmin=1) for key, value in defaults.items()
        }

    def _run(self, input_data):
        u = np.column_stack([input_data[name] for name in self.uncertain_names])
        x = np.broadcast_to(input_data["x"].reshape(-1, self.size), (len(u), self.size))
        self.count += len(u)
        values = self.function(x, u, *(input_data[name] for name in self.couplings))
        return dict(zip(self.outputs, values))


@dataclass(frozen=True)
class DesignProblem:
    model: Callable
    """The objective and the constraints, from a distortion (0 or 1), ``x`` and ``u``."""

    cheap_cost: float
    bounds: tuple
    start: tuple
    laws: list
    """The mean and the standard deviation of each uncertain input."""

    n_constraints: int
    index: float
    """The reliability index that each constraint asks for."""

    is_robust: bool = False
    """Whether the problem is on margins: mean + 2 deviations for the objective, and
    mean + ``index`` deviations for the constraints. Otherwise the objective is not
    random, and the constraints are probabilities."""

    create_reference: Callable | None = None
    budget: int = 100

    @property
    def limit(self):
        return float(ndtr(-self.index))

    @property
    def constraints(self):
        return [f"g{i + 1}" for i in range(self.n_constraints)]

    def create_design_space(self):
        space = create_design_space()
        lower, upper, start = np.broadcast_arrays(
            *self.bounds, np.array(self.start, float)
        )
        space.add_variable(
            "x",
            len(start),
            lower_bound=1.0 * lower,
            upper_bound=1.0 * upper,
            value=start,
        )
        return space

    def create_uncertain_space(self):
        return create_space([normal(*law) for law in self.laws], "u")

    def create_levels(self, formulas_only=False):
        outputs = ["f", *self.constraints]
        cheap = Formula("cheap", partial(self.model, 1), self, outputs)
        reference = Level(
            Formula("fine", partial(self.model, 0), self, outputs), 1, True
        )
        if self.create_reference and not formulas_only:
            reference = Level(self.create_reference(self), 1)
        return [Level(cheap, self.cheap_cost, True), reference]

    def evaluate(self, x, z):
        """Return the reference's outputs, a row each, at standard normal points."""
        means, deviations = np.transpose(self.laws)
        x = np.broadcast_to(x, (len(z), len(x)))
        return np.array(self.model(0, x, means + deviations * z))

    def find_worst_point(self, x, row, radius):
        """Return where an output is greatest on a sphere, by following its gradient."""
        point, steps = np.zeros(len(self.laws)), 1e-4 * np.eye(len(self.laws))
        for _ in range(8):
            y = self.evaluate(x, np.vstack([point + steps, point - steps]))[row]
            slope = np.subtract(*np.split(y, 2))
            point = radius * slope / (np.linalg.norm(slope) or 1)
        return point

    def compute_truth(self, x):
        """Return the statistics of the outputs, their own errors, and the risks.

        The risk of a margin is that of a normal output with the same two moments.
        """
        nets = draw_nets(len(self.laws))
        if self.is_robust:
            y = np.array([self.evaluate(x, z) for z in nets])
            factors = [2] + [self.index] * self.n_constraints
            table = y.mean(2) + factors * y.std(2)
            risks = ndtr(y[:, 1:].mean((0, 2)) / y[:, 1:].std((0, 2)))
        else:
            table = np.tile(self.evaluate(x, nets[0][:1]).T, (N_NETS, 1))
            for row in range(1, len(table.T)):
                # Half the points stay around the origin, which bounds the weights.
                centre = self.find_worst_point(x, row, self.index)
                for net, z in enumerate(nets):
                    z = np.vstack([z, z + centre])
                    weights = 2 / (1 + np.exp(z @ centre - centre @ centre / 2))
                    table[net, row] = np.mean(weights * (self.evaluate(x, z)[row] > 0))
            risks = table.mean(0)[1:]
        return table.mean(0), table.std(0, ddof=1) / np.sqrt(N_NETS), risks

    def solve(self):
        """Return the optimum; each sphere's radius is tuned until its risk is the limit."""
        space = self.create_design_space()
        bounds = list(zip(space.get_lower_bounds(), space.get_upper_bounds()))
        x, radii = np.array(self.start, float), np.full(self.n_constraints, self.index)

        @cache
        def compute(*x):
            if self.is_robust:
                return self.compute_truth(np.array(x))[0]
            points = [self.find_worst_point(x, i + 1, r) for i, r in enumerate(radii)]
            return np.diag(self.evaluate(x, np.array([0 * points[0], *points])))

        for _ in range(1 if self.is_robust else 4):
            compute.cache_clear()
            x = minimize(
                lambda x: compute(*x)[0],
                x,
                bounds=bounds,
                constraints={"type": "ineq", "fun": lambda x: -compute(*x)[1:]},
                options={"ftol": 1e-9, "eps": 1e-6, "maxiter": 200},
            ).x
            risks = self.compute_truth(x)[2]
            active = risks > self.limit / 4
            radii[active] += self.index + ndtri(risks[active])
        return x


@cache
def draw_nets(dimension):
    return [
        ndtri(qmc.Sobol(dimension, bits=52, seed=seed).random(2**13))
        for seed in range(N_NETS)
    ]


def three_limits(h, x, u):
    """Youn and Choi (2004); at an index of 4, Aoues and Chateauneuf (2010) give 7.27."""
    a, b = (x + u).T
    a, b = a + h * (0.15 + 0.1 * np.sin(b)), b * (1 - 0.05 * h)
    return (
        x.sum(1),
        1 - a**2 * b / 20,
        1 - (a + b - 5) ** 2 / 30 - (a - b - 12) ** 2 / 120,
        # The published 1 - 80 / d has a pole in the design space; this has its sign.
        (a**2 + 8 * b + 5) / 80 - 1,
    )


def cantilever(h, x, u):
    """Wu et al. (2001), as in Eldred et al. (2007), whose optimum is 9.52."""
    (width, depth), (side, down, strength, young) = x.T, u.T
    side = side * (1 - 0.2 * h)
    stress = 600 * (down / depth + side / width) / (width * depth)
    sag = 4e6 / (young * width * depth) * np.hypot(down / depth**2, side / width**2)
    stress, sag = stress * (1 - 0.02 * h * depth), sag * (1 - 0.1 * h / width)
    return width * depth, stress / strength - 1, sag / 2.2535 - 1


def sellar_first(x, u, y2):
    return (x[:, 0] ** 2 + x[:, 1] + x[:, 2] - u[:, 0] * y2 + u[:, 1],)


def sellar_second(x, u, y1):
    return (np.sqrt(np.abs(y1)) + x[:, 0] + x[:, 1] + u[:, 2],)


def sellar_system(x, u, y1, y2):
    return x[:, 2] ** 2 + x[:, 1] + y1 + np.exp(-y2), 3.16 - y1, y2 - 24


def sellar(h, x, u):
    """Sellar, Batill and Renaud (1996), whose optimum is 3.18 with no uncertainty.

    The uncertainties are ours: the coupling factor, and an error on each discipline.
    The cheap level stops after one sweep.
    """
    y2 = 1.0
    for _ in range(1 if h else 12):
        (y1,) = sellar_first(x, u, y2)
        (y2,) = sellar_second(x, u, y1)
    return sellar_system(x, u, y1, y2)


def create_sellar_mda(problem):
    disciplines = [
        Formula("first", sellar_first, problem, ["y1"], ["y2"]),
        Formula("second", sellar_second, problem, ["y2"], ["y1"]),
        Formula("system", sellar_system, problem, ["f", "g1", "g2"], ["y1", "y2"]),
    ]
    return create_mda("MDAGaussSeidel", disciplines, tolerance=1e-10, max_mda_iter=50)


def ten_variables(h, x, u):
    """Hock and Schittkowski's problem 113, as in Lee and Lee (2005): 27.75."""
    weights = np.array([1, 1, 1, 4, 1, 2, 5, 7, 2, 1])
    centres = np.array([7, 8, 10, 5, 3, 1, 0, 11, 10, 7])
    objective = (x - centres) ** 2 @ weights + x[:, 0] * x[:, 1] - 68
    x = x + u
    a, b, c, d, e, f, g, p, q, r = (x + h * 0.05 * np.sin(np.roll(x, 1, 1))).T
    return (
        objective,
        4 * a + 5 * b - 3 * g + 9 * p - 105,
        10 * a - 8 * b - 17 * g + 2 * p,
        -8 * a + 2 * b + 5 * q - 2 * r - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (q - 8) ** 2 - 7 * r,
    )


PROBLEMS = {
    "three_limits": DesignProblem(
        three_limits,
        1 / 20,
        (0, 10),
        (5, 5),
        [(0, 0.3)] * 2,
        n_constraints=3,
        index=4.0,
    ),
    "cantilever": DesignProblem(
        cantilever,
        1 / 20,
        (1, 4),
        (3.5, 3.5),
        [(500, 100), (1000, 100), (4e4, 2e3), (2.9e7, 1.45e6)],
        n_constraints=2,
        index=3.0,
    ),
    "sellar": DesignProblem(
        sellar,
        1 / 10,
        ((-10, 0, 0), 10),
        (5, 2, 1),
        [(0.2, 0.02), (0, 0.1), (0, 0.1)],
        n_constraints=2,
        index=3.0,
        is_robust=True,
        create_reference=create_sellar_mda,
    ),
    "ten_variables": DesignProblem(
        ten_variables,
        1 / 10,
        (0, 10),
        (2, 3, 5, 5, 1, 2, 7, 3, 6, 10),
        [(0, 0.02)] * 10,
        n_constraints=8,
        index=3.0,
        budget=300,
    ),
}


def judge(name, objectives, risks):
    """Return the gaps to the optimum, the worst risks over the limit, and the successes."""
    gaps = np.array(objectives) / load("exact_design")[name]["objective"] - 1
    ratios = np.max(risks, axis=-1) / PROBLEMS[name].limit
    return gaps, ratios, (np.abs(gaps) <= 0.01) & (ratios <= 1.3)


def values():
    for name in select(PROBLEMS):
        problem = PROBLEMS[name]
        x = problem.solve()
        truth, _, risks = problem.compute_truth(x)
        figures = {"x": x, "objective": truth[0], "risks/limit": risks / problem.limit}
        # The best that a tool with margins alone can do, however many runs it makes.
        truth, _, risks = problem.compute_truth(
            replace(problem, is_robust=True).solve()
        )
        figures["by margins"] = truth[0], risks.max() / problem.limit
        keep("exact_design", name, figures, digits=6)


if __name__ == "__main__":
    run_sections(values, parents=[FILTERS])
