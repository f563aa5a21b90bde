"""SMT's co-kriging, MFK, on the judge's hierarchies; it takes the judge's options.

The runs are nested, the first points of one scrambled Sobol' sequence. The statistics are
those of the predicted mean at other such points, and have no interval.
``--keep smt_mfk`` rewrites the figures that the judge shows.
"""

from harness import np

import time
import warnings

from exact_values import PROBABILITY, draw
from judge import STATISTICS, main
from problems import get_problem
from smt.applications import MFK

CHEAP_SHARE = 0.4
MAX_RUNS = 250
"""The most runs of a level, since the time of a fit grows as their cube."""

N_STARTS = 1
"""The random starts of the likelihood's optimiser; SMT's ten take 5 to 9 times as long."""


def split_budget(costs, budget):
    """Return the runs of each level; the cheap ones have equal shares of the budget.

    A level left with no more runs than the next one is dropped, as it would add nothing.
    """
    cheap = list(range(len(costs) - 1))
    while True:
        share = CHEAP_SHARE * budget / len(cheap)
        counts = {i: min(int(share / costs[i]), MAX_RUNS) for i in cheap}
        counts[len(costs) - 1] = int(budget - sum(costs[i] * counts[i] for i in cheap))
        sizes = list(counts.values())
        if len(cheap) == 1 or sizes[-2] > sizes[-1]:
            return counts
        cheap.pop()


def run_mfk(case, statistics):
    """Return the judge's row of a study by MFK."""
    problem = get_problem(case.problem)
    costs = [level.cost for level in problem.levels]
    counts = split_budget(costs, case.budget)
    (x,) = draw(problem, max(counts.values()).bit_length(), case.seed)
    model = MFK(theta0=[1.0] * x.shape[1], n_start=N_STARTS, print_global=False)
    for rank, (level, count) in enumerate(counts.items()):
        name = {"name": rank} if rank < len(counts) - 1 else {}
        y = problem.levels[level].model(x[:count])
        model.set_training_values(x[:count], y, **name)
    start = time.process_time()
    model.train()
    row = {"study": time.process_time() - start}
    row["cost"] = sum(costs[level] * count for level, count in counts.items())
    start = time.process_time()
    (points,) = draw(problem, 14, case.seed + 1000)
    y = np.concatenate([model.predict_values(part) for part in np.split(points, 64)])
    if not np.isfinite(y).all():
        raise ValueError("A prediction is not finite.")
    seconds = (time.process_time() - start) / 3
    for name, value in zip(
        STATISTICS, (y.mean(), y.std(), np.quantile(y, PROBABILITY))
    ):
        row[name] = [float(value), np.nan, np.nan, seconds]
    return row


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="smt")
    main(
        run_mfk,
        __doc__,
        kind="hierarchy",
        budgets=(20, 50),
        seeds=2,
        statistics=STATISTICS[:3],
    )
