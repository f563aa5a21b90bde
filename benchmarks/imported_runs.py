"""What old runs are worth: 40 of the reference on a badly centred design, and a budget of 20.

The design fills the box from the 2nd to the 60th percentile of each input.
"""

from harness import OPTIONS, np, run_sections

from functools import partial

import pandas as pd
from problems.multifidelity import draw, get_exact, get_problem
from records import FILTERS, Verdict, collect, describe
from scipy.stats import qmc

from gemseo_mlmc import estimate_statistics


def run_study(problem, is_helped, seed):
    space = problem.uncertain_space
    (sample,) = draw(space, 2**10, 0)
    unit = 0.02 + 0.58 * qmc.LatinHypercube(sample.shape[1], seed=seed).random(40)
    x = np.column_stack([np.quantile(a, b) for a, b in zip(sample.T, unit.T)])
    table = pd.DataFrame(x, columns=space.variable_names).assign(
        y=problem.levels[-1].model(x)
    )
    runs = [None] * (len(problem.levels) - 1) + [table] if is_helped else None
    result = estimate_statistics(problem.levels, space, budget=20, seed=seed, runs=runs)
    return {
        "mean": describe(result.estimate("mean")["y"]),
        "warned": bool(result.warnings),
    }


def gain():
    for name in OPTIONS.problems or ("park", "borehole"):
        problem, exact = get_problem(name), get_exact(name)["mean"]
        tables = [
            collect(f"imported {name} {flag}", partial(run_study, problem, flag), 20)
            for flag in (False, True)
        ]
        alone, helped = (Verdict(table["mean"], *exact) for table in tables)
        print(
            f"{name:12} error {alone.error:.2g} alone, {helped.error:.2g} with the old runs: "
            f"{alone.error / helped.error:.1f} times less; coverage {helped.coverage:.0%}, "
            f"warned {tables[1].warned.mean():.0%}",
            flush=True,
        )


if __name__ == "__main__":
    run_sections(gain, parents=[FILTERS])
