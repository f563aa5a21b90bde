"""Other tools on the design problems; each section rewrites its rows in ``figures/``.

A probability is stated as a margin of as many deviations as its reliability index, since
a sampled probability has no gradient. The size of the study at each design (``--budgets``)
grows until 90% of the seeds succeed. Where even exact margins miss the optimum, only the
first size is run. Gradients are finite differences.
"""

from harness import OPTIONS, np, run_sections

import warnings
from functools import partial

from problems.design import PROBLEMS, judge
from gemseo import configure
from gemseo.algos.doe.scipy.settings.sobol import Sobol_Settings
from gemseo.mlearning.regression.algos.linreg_settings import LinearRegressor_Settings
from gemseo.mlearning.regression.algos.polyreg_settings import (
    PolynomialRegressor_Settings,
)
from gemseo_umdo.formulations.sampling_settings import Sampling_Settings
from gemseo_umdo.formulations.surrogate_settings import Surrogate_Settings
from gemseo_umdo.scenarios.umdo_scenario import UMDOScenario
from records import FILTERS, collect, keep, load, select

SOLVER = {
    "algo_name": "SLSQP",
    "max_iter": 50,
    "ftol_rel": 1e-4,
    "ineq_tolerance": 1e-3,
}


def conclude(problem, scenario, levels, **solver):
    scenario.execute(**solver)
    truth, _, risks = problem.compute_truth(scenario.optimization_result.x_opt)
    cost = sum(level.model.count * level.cost for level in levels)
    return {"objective": truth[0], "risks": risks, "cost": cost}


def create_umdo(problem, reference, settings):
    return UMDOScenario(
        [reference.model],
        "f",
        problem.create_design_space(),
        problem.create_uncertain_space(),
        "Margin" if problem.is_robust else "Mean",
        settings,
        formulation_name="DisciplinaryOpt",
    )


def run_umdo(create_settings, problem, size, seed):
    reference = problem.create_levels(formulas_only=True)[-1]
    doe = Sobol_Settings(n_samples=size, seed=seed + 1)
    scenario = create_umdo(problem, reference, create_settings(doe_algo_settings=doe))
    for name in problem.constraints:
        scenario.add_constraint(name, "Margin", factor=problem.index)
    scenario.set_differentiation_method("finite_differences")
    return conclude(problem, scenario, [reference], **SOLVER)


def suits_margins(name):
    objective, ratio = load("exact_design")[name]["by margins"]
    return judge(name, objective, [ratio * PROBLEMS[name].limit])[2]


def score(tool, run, name, size):
    """Keep a row, and return the share of successes."""
    table = collect(f"{tool} {name} {size}", partial(run, PROBLEMS[name], size), 3)
    if table is None:
        return 0.0
    gaps, ratios, successes = judge(name, table.objective, list(table.risks))
    figures = {
        "success": successes.mean(),
        "cost": table.cost.mean(),
        "gap": np.median(gaps),
        "risk/limit": np.median(ratios),
        "seconds": table.seconds.median(),
        "seeds": len(table),
    }
    keep("design_peers", f"{name} {tool}, size {size}", figures)
    return successes.mean()


def climb(tool, run, sizes):
    for name in select(PROBLEMS):
        for size in OPTIONS.budgets or sizes(PROBLEMS[name]):
            if score(tool, run, name, size) >= 0.9 or not suits_margins(name):
                break


def sampling():
    climb("Sampling", partial(run_umdo, Sampling_Settings), lambda _: (16, 64, 256))


def surrogate():
    """A linear surrogate, which needs the fewest runs, and the default radial one."""
    radial = partial(Surrogate_Settings, quality_cv_compute=False)
    linear = partial(radial, regressor_settings=LinearRegressor_Settings())
    for tool, settings in {"linear": linear, "RBF": radial}.items():
        climb(
            f"Surrogate {tool}",
            partial(run_umdo, settings),
            lambda problem: [k * (len(problem.laws) + 2) for k in (1, 3, 9)],
        )


def run_probability(problem, size, seed):
    reference = problem.create_levels(formulas_only=True)[-1]
    settings = Surrogate_Settings(
        doe_algo_settings=Sobol_Settings(n_samples=size, seed=seed + 1),
        regressor_settings=PolynomialRegressor_Settings(degree=2),
        regressor_n_samples=round(50 / problem.limit),
        regressor_sampling_seed=seed,
        quality_cv_compute=False,
    )
    scenario = create_umdo(problem, reference, settings)
    for name in problem.constraints:
        scenario.add_constraint(name, "Probability", value=problem.limit)
    solver = {
        "algo_name": "NLOPT_COBYLA",
        "init_step": 0.05,
        "xtol_abs": 1e-3,
        "max_iter": 100,
    }
    return conclude(
        problem, scenario, [reference], **solver, ineq_tolerance=problem.limit / 20
    )


def probability():
    """Where margins fail: probabilities of a quadratic surrogate, with no gradient."""
    for name in select(PROBLEMS):
        if not suits_margins(name):
            n_inputs = len(PROBLEMS[name].laws)
            size = (n_inputs + 1) * (n_inputs + 2)
            score("Surrogate probability", run_probability, name, size)


if __name__ == "__main__":
    configure(enable_progress_bar=False)
    warnings.filterwarnings("ignore", "The balance properties of Sobol")
    run_sections(sampling, surrogate, probability, parents=[FILTERS])
