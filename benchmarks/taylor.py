"""A Taylor control variate from one Jacobian of the reference; it takes the judge's options.

``--keep taylor`` rewrites the figures that ``gradients.py`` shows.
"""

from harness import np  # noqa: F401

from gradients import add_jacobians
from judge import STATISTICS, main, run_study
from problems import get_problem


def run_taylor(case, statistics):
    """Return the judge's row of a study by CV."""
    levels = add_jacobians(get_problem(case.problem))[-1:]
    return run_study(case, statistics, levels, algo_name="CV", surrogate="Taylor")


if __name__ == "__main__":
    main(run_taylor, __doc__, kind="many", budgets=(10, 20), statistics=STATISTICS[:3])
