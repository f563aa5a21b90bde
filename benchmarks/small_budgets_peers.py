"""What ``small_budgets.py`` compares with; each section rewrites its rows in ``figures/``.

``release`` must be run with release 0.2.0 on ``PYTHONPATH``. ``mfk`` needs SMT 2.15.
"""

from harness import OPTIONS, np, run_sections

import time
import warnings
from functools import partial

import openturns as ot
from exact import (
    PROBLEMS,
    SETS,
    SMOOTH,
    draw,
    get_exact,
    get_marginals,
    get_problem,
    has_indices,
)
from records import FILTERS, Verdict, collect, describe, keep, rms, select

from gemseo_mlmc import MultilevelStatistics, estimate_statistics


def run_release(problem, budget, seed):
    result = estimate_statistics(
        problem.levels, problem.uncertain_space, budget=budget, seed=seed
    )
    return {"mean": describe(result.estimate("mean")["y"])}


def release():
    """The mean from the default algorithm of release 0.2.0."""
    if hasattr(MultilevelStatistics, "forecast_cost"):
        raise SystemExit("Put release 0.2.0 on PYTHONPATH.")
    for budget in OPTIONS.budgets or (10, 20, 50, 150):
        for name in select(PROBLEMS, SETS):
            job = partial(run_release, get_problem(name), budget)
            table = collect(f"release {name} {budget}", job, 30)
            if table is not None:
                mean = Verdict(table["mean"], *get_exact(name)["mean"])
                figures = {
                    "error": mean.error,
                    "width": mean.width,
                    "coverage": mean.coverage,
                    "seconds": table.seconds.median(),
                    "seeds": len(table),
                }
                keep("release_0.2.0", f"{name} {budget}", figures)


def run_lars(problem, budget, seed):
    """Fit the degrees in turn, and keep the least corrected leave-one-out error."""
    space = problem.uncertain_space
    (x,) = draw(space, budget, seed)
    y = problem.levels[-1].model(x)[:, None]
    marginals = get_marginals(space)
    rule = ot.LinearEnumerateFunction(space.dimension)
    families = [ot.StandardDistributionPolynomialFactory(m) for m in marginals]
    basis = ot.OrthogonalProductPolynomialFactory(families, rule)
    results = []
    for degree in range(1, 11):
        size = rule.getBasisSizeFromTotalDegree(degree)
        if size > 1500:
            break
        selection = ot.LeastSquaresMetaModelSelectionFactory(
            ot.LARS(), ot.CorrectedLeaveOneOut()
        )
        algorithm = ot.FunctionalChaosAlgorithm(
            x,
            y,
            ot.JointDistribution(marginals),
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        results.append(algorithm.getResult())
    best = min(results, key=lambda result: min(result.getErrorHistory()))
    indices = ot.FunctionalChaosSobolIndices(best)
    return {"totals": [indices.getSobolTotalIndex(i) for i in range(space.dimension)]}


def lars():
    """The worst total index of OpenTURNS' sparse expansion, on the reference alone."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    for name in select(PROBLEMS, SETS):
        if name not in SMOOTH:
            continue
        problem = get_problem(name)
        space = problem.uncertain_space
        if not has_indices(problem) or space.dimension > 10:
            continue
        exact = [get_exact(name)[f"total_index {k}"][0] for k in space.variable_names]
        for budget in OPTIONS.budgets or (50,):
            job = partial(run_lars, problem, budget)
            table = collect(f"lars {name} {budget}", job, 10)
            if table is not None:
                figures = {
                    "error": rms(np.abs(np.array(list(table.totals)) - exact).max(1)),
                    "seconds": table.seconds.median(),
                    "seeds": len(table),
                }
                keep("openturns_lars", f"{name} {budget}", figures)


def split_budget(costs, budget):
    """Share 40% of the budget equally among the cheap levels, at most 250 runs each.

    A level left with no more runs than the next one is dropped, as it would add nothing.
    """
    cheap = list(range(len(costs) - 1))
    while True:
        counts = {i: min(int(0.4 * budget / len(cheap) / costs[i]), 250) for i in cheap}
        counts[len(costs) - 1] = int(budget - sum(costs[i] * counts[i] for i in cheap))
        sizes = list(counts.values())
        if len(cheap) == 1 or sizes[-2] > sizes[-1]:
            return counts
        cheap.pop()


def run_mfk(problem, budget, seed):
    """Fit nested runs, the first points of one net, and average the fit on another."""
    from smt.applications import MFK

    space = problem.uncertain_space
    counts = split_budget([level.cost for level in problem.levels], budget)
    (x,) = draw(space, max(counts.values()), seed)
    (points,) = draw(space, 2**14, seed + 1000)
    start = time.process_time()
    model = MFK(theta0=[1.0] * space.dimension, print_global=False)
    for rank, (level, count) in enumerate(counts.items()):
        name = {"name": rank} if rank < len(counts) - 1 else {}
        y = problem.levels[level].model(x[:count])
        model.set_training_values(x[:count], y, **name)
    model.train()
    mean = np.mean([model.predict_values(part) for part in np.split(points, 16)])
    return {"mean": mean, "seconds": time.process_time() - start}


def mfk():
    """The mean of SMT's co-kriging, with its default settings."""
    for budget in OPTIONS.budgets or (20, 50):
        for name in select(PROBLEMS, SETS, ["design", "unseen"]):
            job = partial(run_mfk, get_problem(name), budget)
            table = collect(f"mfk {name} {budget}", job, 6)
            if table is not None:
                figures = {
                    "error": rms(table["mean"] - get_exact(name)["mean"][0]),
                    "seconds": table.seconds.median(),
                    "seeds": len(table),
                }
                keep("smt_mfk", f"{name} {budget}", figures)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The balance properties of Sobol")
    run_sections(release, lars, mfk, parents=[FILTERS])
