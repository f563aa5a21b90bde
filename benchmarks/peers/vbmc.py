"""The runs that PyVBMC needs for means within 0.15 deviations and deviations within 15%.

It gets the log-posterior of the costly model, in the coordinates where the prior is the
standard normal law, with its default options and the prior's median for a start. Its
posterior is scored after each iteration, and the count is that from which it stays accurate.
It needs ``pip install pyvbmc``.
"""

from harness import OPTIONS, np, run_sections

import time

from calibration import compare, compute_log_posterior
from problems.inverse import INVERSE
from pyvbmc import VBMC
from records import FILTERS, keep, select
from scipy.special import ndtr

MAX_RUNS = 200


def count_runs(name, seed):
    inverse, start = INVERSE[name], time.process_time()
    ones = np.ones((1, len(inverse.laws)))
    np.random.seed(seed)
    solver = VBMC(
        lambda z: compute_log_posterior(inverse, np.atleast_2d(z)).item(),
        0 * ones,
        -np.inf * ones,
        np.inf * ones,
        -ones,
        ones,
        options={"max_fun_evals": MAX_RUNS, "display": "off"},
    )
    final, results = solver.optimize()
    history, needed = solver.iteration_history, None
    steps = [*zip(history["vp"], history["func_count"]), (final, results["func_count"])]
    for posterior, count in steps:
        errors = compare(
            name, inverse.problem.from_unit(ndtr(posterior.sample(20000)[0]))
        )
        needed = (needed or int(count)) if max(errors) <= 0.15 else None
    return {
        "needed": needed,
        "runs": int(count),
        "errors": errors,
        "seconds": time.process_time() - start,
    }


def vbmc():
    for name in select(INVERSE, default=["source", "kinetics", "oscillator", "wall"]):
        for seed in range(OPTIONS.seeds or 1):
            keep("pyvbmc", f"{name} {seed}", count_runs(name, seed), 3)


if __name__ == "__main__":
    run_sections(vbmc, parents=[FILTERS])
