"""Robust optimisation, against gemseo-umdo's Sampling formulation on the finest level.

On the random ODE, choose the mean initial value x to bring u(1) close to 5, while its
mean plus two standard deviations stays under 7. The constraint is active.
"""

from functools import partial

from harness import np, over_seeds, run_sections

from gemseo import configure, create_design_space, create_scenario
from gemseo.algos.doe.openturns.settings.ot_opt_lhs import OT_OPT_LHS_Settings
from gemseo.core.discipline import Discipline
from gemseo_umdo.formulations.sampling_settings import Sampling_Settings
from gemseo_umdo.scenarios.umdo_scenario import UMDOScenario
from scipy.optimize import brentq

from gemseo_mlmc import Level, MultilevelDiscipline
from gemseo_mlmc.problems import create_ode_problem

ODE = create_ode_problem(6)
configure(enable_progress_bar=False)


class Decay(Discipline):
    default_grammar_type = Discipline.GrammarType.SIMPLE

    def __init__(self, level):
        super().__init__()
        self.solver, self.count = level.model, 0
        self.io.input_grammar.update_from_names(["x", "u0", "a"])
        self.io.output_grammar.update_from_names(["miss", "u"])
        self.io.input_grammar.defaults = {
            "x": np.array([10.0]),
            "u0": np.array([10.0]),
            "a": np.array([-1.0]),
        }

    def _run(self, input_data):
        self.count += len(input_data["a"])
        u = self.solver.compute(
            np.column_stack([input_data["x"] + input_data["u0"] - 10, input_data["a"]])
        )
        return {"miss": (u - 5) ** 2, "u": u}


def get_exact_margin(x):
    decay, square = ODE.mean / 10, (ODE.variance + ODE.mean**2) / 104
    return x * decay + 2 * np.sqrt((x * x + 4) * square - (x * decay) ** 2)


OPTIMUM = brentq(lambda x: get_exact_margin(x) - 7, 5, 15)


def create_space(start=10):
    space = create_design_space()
    space.add_variable("x", lower_bound=5, upper_bound=15, value=start)
    return space


def solve_multilevel(seed, budget, start=10, **settings):
    levels = [Level(Decay(level), level.cost, vectorized=True) for level in ODE.levels]
    discipline = MultilevelDiscipline(
        levels, ODE.uncertain_space, "x", budget=budget, seed=seed, **settings
    )
    scenario = create_scenario(
        discipline, "miss_mean", create_space(start), formulation_name="DisciplinaryOpt"
    )
    scenario.add_constraint("u_margin", constraint_type="ineq", value=7)
    scenario.execute(algo_name="SLSQP", max_iter=30, ftol_rel=1e-6, xtol_rel=1e-6)
    x, cost = scenario.optimization_result.x_opt, discipline.cost
    error = discipline.execute({"x": x})["u_margin_standard_error"][0]
    return x[0] - OPTIMUM, cost, abs(get_exact_margin(x[0]) - 7) < 2.36 * error


def solve_sampling(seed, n_samples):
    discipline = Decay(ODE.levels[-1])
    settings = Sampling_Settings(
        doe_algo_settings=OT_OPT_LHS_Settings(n_samples=n_samples, seed=seed + 1)
    )
    scenario = UMDOScenario(
        [discipline],
        "miss",
        create_space(),
        ODE.uncertain_space,
        "Mean",
        settings,
        formulation_name="DisciplinaryOpt",
    )
    scenario.add_constraint("u", "Margin", value=7, factor=2.0)
    scenario.set_differentiation_method("finite_differences")
    scenario.execute(algo_name="SLSQP", max_iter=30, ftol_rel=1e-6, xtol_rel=1e-6)
    return scenario.optimization_result.x_opt[0] - OPTIMUM, discipline.count, np.nan


def compare(cases):
    for name, job in cases.items():
        errors, costs, covers = over_seeds(job, 20).T
        print(
            f"{name:22} error of the optimum {np.sqrt(np.mean(errors**2)):.4f}  "
            f"cost {costs.mean():7.0f}  within the reported error {covers.mean():.0%}",
            flush=True,
        )


def optimum():
    compare(
        {
            "Sampling, 1000 points": partial(solve_sampling, n_samples=1000),
            "default, budget 250": partial(solve_multilevel, budget=250),
            "default, budget 1000": partial(solve_multilevel, budget=1000),
        }
    )


def surrogates():
    """Plan far from the optimum, where surrogates that stayed behind would not help."""
    solve = partial(solve_multilevel, budget=250, start=15)
    names = "MLMC", "MLMC-MLCV", "Auto"
    compare({name: partial(solve, algo_name=name) for name in names})


if __name__ == "__main__":
    run_sections(optimum, surrogates)
