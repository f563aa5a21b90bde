"""Made-up designs with 20 to 100 variables, and as many constraints.

Each minimises the mean of ``f``, and keeps the mean of each component of ``g`` three
deviations below 1. The uncertain inputs ``u`` are standard normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from gemseo import create_design_space
from gemseo.core.discipline import Discipline
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

from gemseo_mlmc import create_uncertain_space
from problems.base import expand_field, get_centres, solve_tridiagonal

FACTOR = 3.0


def spar(x, u):
    """A cantilever of 20 depths: its mass, the stress in each bay and the tip's deflection."""
    s = get_centres(x.shape[1])
    load = np.exp(0.1 * u[:, :1]) * (1 + 0.15 * u[:, 1:2] * s)
    moment = load * (1 - s) ** 2
    tip = (moment * (1 - s) / x**3).mean(1) * np.exp(-0.04 * u[:, 2])
    return x.mean(1), np.column_stack([0.6 * moment / x**2, tip / 0.45])


def piles(x, u):
    """A chain on 50 springs under ten modes of load: its cost, and each displacement."""
    s = get_centres(x.shape[1])
    load = (1 + 0.6 * np.sin(7 * s)) * (1 + 0.08 * expand_field(u, s, 0.7))
    shifts = solve_tridiagonal(-1.5, x + 3.0, -1.5, load)
    return (x + 0.4 * x**2).mean(1), shifts


def ducts(x, u):
    """100 ducts, each with its own tolerance: a cost with losses, and each temperature."""
    s = get_centres(x.shape[1])
    sizes = x * (1 + 0.03 * u[:, 1:])
    heat = (1 + 0.05 * u[:, :1]) * (0.7 + 0.5 * np.cos(11 * s))
    shares = sizes**2 / (sizes**2).mean(1, keepdims=True) ** 0.3
    losses = 0.25 / sizes**2 + 2 * np.diff(sizes, axis=1, prepend=1) ** 2
    return (sizes + losses).mean(1), 0.2 + 0.8 * heat / shares


@dataclass(frozen=True)
class LargeDesign:
    model: Callable
    n_variables: int
    n_inputs: int
    bounds: tuple
    start: float

    def create_spaces(self):
        design = create_design_space()
        design.add_variable("x", self.n_variables, "float", *self.bounds, self.start)
        law = "OTNormalDistribution", {"size": self.n_inputs}
        return design, create_uncertain_space({"u": law})

    def compute_truth(self, x, size=2**14):
        """Return the mean objective and the margins, from antithetic Sobol' points."""
        u = ndtri(qmc.Sobol(self.n_inputs, seed=0).random(size // 2))
        u = np.vstack([u, -u]) @ np.linalg.inv(np.linalg.cholesky(u.T @ u / len(u))).T
        f, g = self.model(np.tile(x, (size, 1)), u)
        return f.mean(), g.mean(0) + FACTOR * g.std(0)

    def find_optimum(self):
        result = minimize(
            lambda x: self.compute_truth(x, 512)[0],
            np.full(self.n_variables, self.start),
            method="SLSQP",
            bounds=[self.bounds] * self.n_variables,
            constraints={
                "type": "ineq",
                "fun": lambda x: 1 - self.compute_truth(x, 512)[1],
            },
            options={"ftol": 1e-7, "maxiter": 200},
        )
        return self.compute_truth(result.x)[0]


class Solver(Discipline):
    """A problem as a discipline, which counts its runs and its Jacobians."""

    def __init__(self, problem):
        super().__init__(problem.model.__name__)
        self.problem, self.count = problem, 0
        self.io.input_grammar.update_from_names(["x", "u"])
        self.io.output_grammar.update_from_names(["f", "g"])
        self.io.input_grammar.defaults = {
            "x": np.full(problem.n_variables, problem.start),
            "u": np.zeros(problem.n_inputs),
        }

    def _run(self, input_data):
        self.count += 1
        f, g = self.problem.model(input_data["x"][None], input_data["u"][None])
        return {"f": f, "g": g[0]}

    def _compute_jacobian(self, input_names=(), output_names=()):
        self.count += 1
        data = self.io.get_input_data()
        point, size = np.append(data["x"], data["u"]), len(data["x"])
        steps = 1e-6 * np.eye(len(point))
        ahead, behind = (
            np.column_stack(self.problem.model(*np.hsplit(point + step, [size])))
            for step in (steps, -steps)
        )
        rows = np.vsplit((ahead - behind).T / 2e-6, [1])
        self.jac = {
            k: dict(zip("xu", np.hsplit(v, [size]))) for k, v in zip("fg", rows)
        }


LARGE = {
    "spar": LargeDesign(spar, 20, 3, (0.1, 2.0), 1.3),
    "piles": LargeDesign(piles, 50, 10, (0.1, 4.0), 3.0),
    "ducts": LargeDesign(ducts, 100, 101, (0.3, 3.0), 2.0),
}
