"""SMT's gradient-enhanced kriging, GEKPLS, on the reference alone; it takes the judge's options.

Each run and its gradient cost two. The statistics are those of the predicted mean, and have no
interval. ``--keep smt_gekpls`` rewrites the figures that ``gradients.py`` shows.
"""

from harness import np

import time
import warnings

from exact_values import PROBABILITY, draw
from gradients import add_jacobians
from judge import STATISTICS, main
from problems import get_problem
from smt.surrogate_models import GEKPLS


def run_gekpls(case, statistics):
    """Return the judge's row of a study by GEKPLS."""
    problem = get_problem(case.problem)
    reference = add_jacobians(problem)[-1]
    count = case.budget // 2
    x = draw(problem, count.bit_length(), case.seed)[0][:count]
    (points,) = draw(problem, 12, case.seed + 1000)
    limits = np.column_stack([points.min(0), points.max(0)])
    model = GEKPLS(
        theta0=[1e-2] * 2,
        n_comp=2,
        xlimits=limits,
        extra_points=2,
        n_start=1,
        print_global=False,
    )
    model.set_training_values(x, reference.model(x))
    for column, slopes in enumerate(reference.jacobian(x).T):
        model.set_training_derivatives(x, slopes, column)
    start = time.process_time()
    model.train()
    row = {"study": time.process_time() - start, "cost": 2 * count}
    y = np.concatenate([model.predict_values(part) for part in np.split(points, 16)])
    values = y.mean(), y.std(), np.quantile(y, PROBABILITY)
    return row | {k: [float(v), np.nan, np.nan, 0] for k, v in zip(STATISTICS, values)}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="smt")
    main(run_gekpls, __doc__, kind="many", budgets=(10, 20), statistics=STATISTICS[:3])
