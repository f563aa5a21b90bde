"""Tails, fields and large designs with Jacobians, each charged as one more run.

``umdo`` runs gemseo-umdo's formulations on the same designs, with the same Jacobians.
"""

from harness import OPTIONS, np, run_sections

import resource
from functools import partial

from gradients import differentiate
from problems.large import FACTOR, LARGE, Solver
from problems.base import expand_field, get_centres
from records import FILTERS, Verdict, collect, describe, keep, load, select
from scipy import integrate, stats

from gemseo_mlmc import (
    Level,
    MultilevelScenario,
    RandomField,
    create_uncertain_space,
    estimate_statistics,
)


def paraboloid(x):
    """RP63 of TNO's reliability challenge, which fails at or above 0."""
    return 4.5 + x[:, 0] - 0.1 * (x[:, 1:] ** 2).sum(1)


def column(x):
    """The compliance of a bar whose log-stiffness has 100 modes."""
    return np.exp(-0.2 * expand_field(x, get_centres(128), 0.7) - 0.1 * x[:, :1]).mean(
        1
    )


def tails():
    density = stats.chi2(99)
    exact = integrate.quad(
        lambda q: density.pdf(q) * stats.norm.sf(0.1 * q - 4.5), 0, 300
    )[0]
    rng = np.random.default_rng(0)
    values = np.hstack([column(rng.standard_normal((10**4, 100))) for _ in range(200)])
    cases = [(paraboloid, 0.0, exact), (column, np.quantile(values, 0.999), 1e-3)]
    space = create_uncertain_space({"x": [stats.norm()] * 100})
    for model, limit, probability in cases:
        jacobian = partial(differentiate, model, np.full(100, 1e-5))
        level = Level(model, 1, True, jacobian=jacobian, jacobian_cost=1)
        arguments = {"thresh": {"y": limit}}

        def job(seed, level=level, arguments=arguments):
            goal = {"statistic": "probability", "statistic_arguments": arguments}
            result = estimate_statistics([level], space, budget=50, seed=seed, **goal)
            return {
                "estimate": describe(result.estimate("probability", **arguments)["y"])
            }

        table = collect(f"tail {model.__name__}", job, 4)
        verdict = Verdict(table.estimate, probability)
        print(
            f"{model.__name__:11} {probability:.3g}: ours over it "
            f"{(verdict.values / probability).round(2)}, {verdict.covers.sum()} hold, "
            f"{table.seconds.median():.0f} s"
        )


def field():
    """The compliance of a bar, whose mean and deviation have closed forms."""
    points, spread, length = get_centres(5000), 0.4, 0.05
    weights = 3 * points**2 / len(points)
    gaps = np.abs(points[:, None] - points)
    mean = np.exp(spread**2 / 2) * weights.sum()
    variance = weights @ np.expm1(spread**2 * np.exp(-gaps / length)) @ weights
    deviation = (np.exp(spread**2) * variance) ** 0.5
    del gaps
    level = Level(
        lambda x: 1 / x @ weights,
        1,
        True,
        jacobian=lambda x: -weights / x**2,
        jacobian_cost=1,
    )

    def job(seed):
        law = RandomField(points, stats.lognorm(spread), length)
        space = create_uncertain_space({"young": law})
        result = estimate_statistics([level], space, budget=30, seed=seed)
        names = "mean", "standard_deviation"
        row = {name: describe(result.estimate(name)["y"]) for name in names}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return row | {"modes": space.dimension - 1, "memory": peak}

    table = collect("field", job, 4)
    for name, exact in (("mean", mean), ("standard_deviation", deviation)):
        verdict = Verdict(table[name], exact)
        print(
            f"{name:19} errors {(verdict.errors / deviation).round(4)}, {verdict.covers.sum()} hold"
        )
    print(
        f"{table.modes[0]} modes, {table.seconds.max():.0f} s, {table.memory.max():.1f} GB"
    )


def score(label, name, run, n_seeds):
    """Print the gap to the optimum and the worst margin; return whether all designs succeed."""
    problem = LARGE[name]
    if name not in load("exact_large"):
        keep("exact_large", name, problem.find_optimum(), 7)

    def job(seed):
        solver = Solver(problem)
        result = run(problem, solver, seed)
        objective, margins = problem.compute_truth(result.x_opt)
        gap = objective / load("exact_large")[name] - 1
        return {
            "gap": gap,
            "margin": margins.max(),
            "cost": solver.count,
            "said": result.is_feasible,
        }

    table = collect(f"large {name} {label}", job, n_seeds)
    if table is None:
        return False
    print(
        f"{name:6}{label:14} above the optimum {(100 * table.gap).round(2).tolist()}%, worst "
        f"margin {table.margin.max():.4f}, said feasible {table.said.sum()}/{len(table)}, "
        f"cost {table.cost.mean():.0f}, {table.seconds.median():.0f} s",
        flush=True,
    )
    return bool((table.gap < 0.01).all() and (table.margin < 1.002).all())


def designs():
    def run(problem, solver, seed):
        level = Level(solver, 1, jacobian_cost=1)
        scenario = MultilevelScenario(
            [level], "f", *problem.create_spaces(), budget=150, seed=seed
        )
        scenario.add_constraint("g", "margin", value=1.0, std_factor=FACTOR)
        return scenario.execute()

    for name in select(LARGE):
        score("ours", name, run, 4)


def umdo():
    from gemseo.algos.doe.scipy.settings.sobol import Sobol_Settings
    from gemseo_umdo.formulations.sampling_settings import Sampling_Settings
    from gemseo_umdo.formulations.taylor_polynomial_settings import (
        TaylorPolynomial_Settings,
    )
    from gemseo_umdo.scenarios.umdo_scenario import UMDOScenario

    def run(size, problem, solver, seed):
        settings = TaylorPolynomial_Settings()
        if size:
            doe = Sobol_Settings(n_samples=size, seed=seed + 1)
            settings = Sampling_Settings(doe_algo_settings=doe)
        scenario = UMDOScenario(
            [solver],
            "f",
            *problem.create_spaces(),
            "Mean",
            settings,
            formulation_name="DisciplinaryOpt",
        )
        scenario.add_constraint("g", "Margin", factor=FACTOR, value=1.0)
        if not size:
            scenario.set_differentiation_method("finite_differences")
        scenario.execute(
            algo_name="SLSQP", max_iter=60, ftol_rel=1e-4, enable_progress_bar=False
        )
        return scenario.optimization_result

    for name in select(LARGE):
        score("Taylor", name, partial(run, 0), 1)
        for size in OPTIONS.budgets or (8, 32, 128):
            if score(f"Sampling {size}", name, partial(run, size), 1):
                break


if __name__ == "__main__":
    run_sections(tails, field, designs, umdo, parents=[FILTERS])
