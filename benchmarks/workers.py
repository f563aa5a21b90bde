"""How busy Auto keeps eight workers at a budget of 40, and what that costs in error.

The study is the real one, but its workers have a simulated clock, which stands still while
the study thinks. A run takes its cost times a factor that is drawn between 2/3 and 4/3.
The targets are 85% busy, and an error within 1.5 times that of one worker.
"""

from harness import OPTIONS, estimate_statistics, np, run_sections

import heapq
from dataclasses import replace
from functools import partial
from unittest.mock import patch

from gemseo import configure
from problems import get_exact, get_problem
from problems.design import PROBLEMS, judge
from records import FILTERS, collect, geometric_mean, rms

from gemseo_mlmc import MultilevelScenario
from gemseo_mlmc.execution import _evaluator

N_WORKERS = 8
HOUR = 3600
NAMES = "crack_growth", "lognormal_diffusion", "pipe_head_loss", "projectile_range"
DESIGNS = "three_limits", "cantilever"


class SimulatedWorkers:
    """Workers that make a run at once, and hand it back when their clock says so."""

    def __init__(self, costs, seed):
        self.costs, self.generator = costs, np.random.default_rng(seed)
        self.now = self.busy = 0.0
        self.n_rounds, self.running = 0, []

    def open(self, models, capacity, timeout):
        self.models, self.capacity = models, capacity
        return self

    def submit(self, ticket, task):
        self.n_rounds += not self.running
        results = self.models[task.level].run(task)
        factors = self.generator.uniform(2 / 3, 4 / 3, len(results.durations))
        results.durations = HOUR * self.costs[task.level] * factors
        self.busy += results.durations.sum()
        heapq.heappush(
            self.running, (self.now + results.durations.sum(), ticket, results)
        )

    def collect(self, block):
        if not (block and self.running):
            return []
        self.now, ticket, results = heapq.heappop(self.running)
        return [(ticket, results)]

    def close(self):
        pass


def simulate(solve, levels, n_workers, seed):
    """Return the error of a study, and the share of its workers' time that runs took."""
    levels = [replace(level, vectorized=False) for level in levels]
    workers = SimulatedWorkers([level.cost for level in levels], seed)
    # A time limit makes even one worker a process.
    settings = {"n_processes": n_workers, "timeout": 1e9, "seed": seed}
    with patch.object(_evaluator, "ProcessWorkers", workers.open):
        error = solve(levels, budget=(OPTIONS.budgets or [40])[0], **settings)
    busy = workers.busy / n_workers / workers.now
    return {"error": error, "busy": busy, "rounds": workers.n_rounds}


def compare(label, studies):
    """Print the figures of each problem, given as its levels and its study; then of all."""
    shares, ratios = [], []
    for name, (levels, solve) in studies.items():
        one, many = (
            collect(
                f"workers {label} {name} {n}", partial(simulate, solve, levels, n), 5
            )
            for n in (1, N_WORKERS)
        )
        shares.append(many.busy.mean())
        ratios.append(rms(many.error) / rms(one.error))
        print(
            f"{name:22} busy {shares[-1]:4.0%} (least {many.busy.min():.0%})  "
            f"rounds {many.rounds.mean():4.1f}  error {rms(many.error):.3g}, "
            f"{ratios[-1]:.2f} times that of one worker  {len(many)} seeds",
            flush=True,
        )
    if studies:
        print(
            f"{label}: busy {np.mean(shares):.0%}, error x {geometric_mean(ratios):.2f}"
        )


def estimate(name, statistic, levels, **settings):
    exact = get_exact(name)
    arguments = {}
    if statistic == "probability":
        arguments = {"thresh": {"y": np.ravel(exact["threshold"])[0]}, "greater": True}
    result = estimate_statistics(
        levels,
        get_problem(name).uncertain_space,
        statistic=statistic,
        statistic_arguments=arguments,
        **settings,
    )
    return result.estimate(statistic, **arguments)["y"].value[0] - exact[statistic][0]


def optimise(name, levels, **settings):
    """Return the gap to the optimum, plus the share by which the worst risk is exceeded.

    A risk of 1.3 times its limit counts as a gap of 1%: both are where a design fails.
    """
    problem = PROBLEMS[name]
    spaces = problem.create_design_space(), problem.create_uncertain_space()
    scenario = MultilevelScenario(levels, "f", *spaces, "mean", **settings)
    for output in problem.constraints:
        scenario.add_constraint(
            output, "probability", thresh=0.0, greater=True, value=problem.limit
        )
    scenario.execute(algo_name="SLSQP", max_iter=100)
    truth, _, risks = problem.compute_truth(scenario.optimization_result.x_opt)
    gap, ratio, _ = judge(name, truth[0], risks)
    return float(abs(gap) + 0.01 * np.log(max(ratio, 1)) / np.log(1.3))


def list_estimates(statistic):
    names = [name for name in OPTIONS.problems or NAMES if name not in PROBLEMS]
    return {k: (get_problem(k).levels, partial(estimate, k, statistic)) for k in names}


def mean():
    compare("mean", list_estimates("mean"))


def tail():
    compare("tail", list_estimates("probability"))


def design():
    configure(enable_progress_bar=False)
    names = [name for name in OPTIONS.problems or DESIGNS if name in PROBLEMS]
    compare(
        "design",
        {k: (PROBLEMS[k].create_levels(), partial(optimise, k)) for k in names},
    )


if __name__ == "__main__":
    run_sections(mean, tail, design, parents=[FILTERS])
