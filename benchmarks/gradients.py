"""Auto with gradients, on the judge's problems; it takes the judge's options.

Each level has a Jacobian, by central differences, which is charged as one more run.
"""

from harness import np

from dataclasses import replace
from functools import partial

from judge import STATISTICS, main, run_study
from problems import get_problem


def differentiate(model, steps, x):
    """Return the gradient of a model of one output at each point."""
    ahead, behind = (
        model((x[:, None] + sign * np.diag(steps)).reshape(-1, len(steps)))
        for sign in (1, -1)
    )
    return (ahead - behind).reshape(x.shape) / (2 * steps)


def add_jacobians(problem):
    """Return the levels of a problem, each with its Jacobian."""
    quartiles = problem.from_unit(np.outer([0.25, 0.75], np.ones(len(problem.laws))))
    steps = 1e-5 * np.ptp(quartiles, axis=0)
    return [
        replace(
            level,
            jacobian=partial(differentiate, level.model, steps),
            jacobian_cost=level.cost,
        )
        for level in problem.levels
    ]


def run_with_gradients(case, statistics):
    return run_study(case, statistics, add_jacobians(get_problem(case.problem)))


if __name__ == "__main__":
    main(
        run_with_gradients,
        __doc__,
        kind="many",
        budgets=(10, 20),
        statistics=STATISTICS[:3],
        against=["release_0.4.0", "smt_gekpls", "taylor", "current"],
    )
