"""``MultilevelScenario`` on the design problems, each design judged on the reference.

A seed succeeds if its true objective is within 1% of the optimum, and no true risk is
above 1.3 times the limit. Coverages are those of the estimates at the returned design;
a star marks the constraints that are active at the optimum.
"""

from harness import OPTIONS, np, run_sections

import time
from functools import partial

from problems.design import PROBLEMS, judge
from gemseo import configure
from records import FILTERS, Verdict, collect, describe, load, select

from gemseo_mlmc import MultilevelScenario


def optimise(problem, budget, seed):
    start = time.process_time()
    statistic = "margin" if problem.is_robust else "mean"
    arguments = {"std_factor": 2.0} if problem.is_robust else {}
    scenario = MultilevelScenario(
        problem.create_levels(),
        "f",
        problem.create_design_space(),
        problem.create_uncertain_space(),
        statistic,
        objective_statistic_parameters=arguments,
        budget=budget,
        seed=seed,
    )
    queries = {"f": (statistic, arguments)}
    for name in problem.constraints:
        if problem.is_robust:
            scenario.add_constraint(name, "margin", std_factor=problem.index, value=0.0)
            queries[name] = "margin", {"std_factor": problem.index}
        else:
            scenario.add_constraint(
                name, "probability", thresh=0.0, greater=True, value=problem.limit
            )
            queries[name] = "probability", {"thresh": {name: 0.0}, "greater": True}
    scenario.execute(algo_name="SLSQP", max_iter=100)
    record = {
        name: describe(scenario.statistics.estimate(statistic, **arguments)[name])
        for name, (statistic, arguments) in queries.items()
    }
    record["seconds"] = time.process_time() - start
    x = scenario.optimization_result.x_opt
    truth = dict(zip(("truth", "doubt", "risks"), problem.compute_truth(x)))
    return {**record, **truth, "x": x, "cost": float(scenario.cost)}


def score(name, budget):
    problem = PROBLEMS[name]
    table = collect(f"design {name} {budget}", partial(optimise, problem, budget), 20)
    if table is None:
        return
    truth, doubt, risks = (
        np.array(list(table[k])) for k in ("truth", "doubt", "risks")
    )
    gaps, ratios, successes = judge(name, truth[:, 0], risks)
    doubt += 1e-9 * np.abs(truth)
    if not problem.is_robust:
        # The truth is sampled near the limit, and does not resolve risks far below it.
        doubt[:, 1:] += 1e-4 * problem.limit
    active = [False, *np.greater(load("exact_design")[name]["risks/limit"], 0.5)]
    coverages = [
        f"{output}{'*' * int(active[i])} "
        f"{Verdict(table[output], truth[:, i], doubt[:, i]).coverage:.0%}"
        for i, output in enumerate(["f", *problem.constraints])
    ]
    print(
        f"{name:14}{budget:5}  success {successes.mean():4.0%} of {len(table)}  "
        f"gap {np.median(gaps):+.2%} ({gaps.min():+.2%} to {gaps.max():+.2%})  "
        f"risk/limit {np.median(ratios):.2f} (to {ratios.max():.3g})  "
        f"cost {table.cost.mean():.0f}  {table.seconds.median():.1f} s\n"
        f"    coverage: {', '.join(coverages)}",
        flush=True,
    )


def optimum():
    configure(enable_progress_bar=False)
    for name in select(PROBLEMS):
        for budget in OPTIONS.budgets or (PROBLEMS[name].budget,):
            score(name, budget)
        for key, row in load("design_peers").items():
            if key.split()[0] == name:
                print(
                    f"    {key.split(maxsplit=1)[1]}: success {row['success']:.0%} "
                    f"of {row['seeds']} at a cost of {row['cost']:.0f}"
                )


if __name__ == "__main__":
    run_sections(optimum, parents=[FILTERS])
