"""The limit of a zero mesh size, on the judge's hierarchies of meshes.

``python meshes.py limits`` computes the exact limits, in ``figures/exact_limits.json``: the
judge's value for the reference, plus the change up to far finer meshes, extrapolated.

``python meshes.py`` runs Auto with the mesh sizes. The plain error is that of the finest
mesh's value, from the same runs. Beside our interval stands that of the grid convergence
index, about that value. The floor is what an exact extrapolation would leave of the plain
error: that of the runs.

``--half held-out`` takes other hierarchies, whose limits ``held_out_limits.py`` computes.
Like the report half, they are run only to report. Several halves are also pooled.
"""

from harness import np

import argparse
import multiprocessing
import time
from dataclasses import replace
from functools import partial

from exact_values import draw
from problems import HALVES, get_exact, get_names, get_problem
from records import load, save
from scoring import compute_scores, pool

from gemseo_mlmc import Level, estimate_statistics

STATISTICS = {
    "mean": {},
    "standard_deviation": {},
    "quantile": {"prob": 0.95},
}
N_REPLICATES = 4


def list_problems(half=None):
    return [name for name in get_names("hierarchy", half) if get_problem(name).n_cells]


def compute_statistics(y):
    """Return them for each replicate; the quantile is smoothed, as only its change counts."""
    y = np.sort(y.reshape(N_REPLICATES, -1))
    window = y[:, round(0.935 * y.shape[1]) : round(0.965 * y.shape[1])]
    return np.array([y.mean(1), y.std(1), window.mean(1)])


def compute_limit(name, seconds):
    problem = get_problem(name)
    x = np.vstack([draw(problem, 9, seed)[0] for seed in range(N_REPLICATES)])
    tables, took = [], 0
    while len(tables) < 3 or (took < seconds and len(tables) < 8):
        start = time.process_time()
        y = problem.solve(x, problem.n_cells[-1] << len(tables))
        tables.append(compute_statistics(y))
        took = time.process_time() - start
    before, last = np.diff([table.mean(1) for table in tables[-3:]], axis=0)
    ratios = np.clip(last / before, 0, 0.75)
    rest = last * ratios / (1 - ratios)
    changes = tables[-1] - tables[0]
    errors = changes.std(1, ddof=1) / N_REPLICATES**0.5
    errors = np.hypot(errors, 0.15 * np.maximum(np.abs(rest), np.abs(last)))
    values, own = np.transpose([get_exact(name)[key] for key in STATISTICS])
    pairs = zip(values + changes.mean(1) + rest, np.hypot(errors, own))
    return {
        key: [float(f"{value:.12g}"), float(f"{error:.2g}")]
        for key, (value, error) in zip(STATISTICS, pairs)
    }


def list_cases(options, half):
    """Return each problem by name, with its exact limits and those of its finest mesh."""
    if half == "held-out":
        from problems.held_out import PROBLEMS

        limits = load("held_out_limits")
        return {k: (v, limits[k], limits[k]["finest"]) for k, v in PROBLEMS.items()}
    limits = load("exact_limits")
    return {
        name: (get_problem(name), limits[name], get_exact(name))
        for name in options.problems or list_problems(half)
        if options.meshes or len(get_problem(name).n_cells) > 2
    }


def run_study(problem, options, seed):
    """Return for each statistic the value and the bounds, then the same by the index."""
    levels = [
        replace(v, mesh_size=h) for v, h in zip(problem.levels, problem.mesh_sizes)
    ]
    if options.meshes:
        cells = [problem.n_cells[0] * k for k in options.meshes]
        levels = [
            Level(partial(problem.solve, n_cells=n), n**2, True, mesh_size=1 / n)
            for n in cells
        ]
    result = estimate_statistics(
        levels,
        problem.uncertain_space,
        budget=options.budget,
        seed=seed,
    )
    rows = []
    for key, arguments in STATISTICS.items():
        meshes = result.estimate_mesh_convergence(key, **arguments)["y"]
        limit, finest = meshes.limit, meshes.values[-1, 0]
        index = meshes.grid_convergence_index[0]
        bounds = np.ravel(limit.compute_confidence_interval())
        is_warned = any("The meshes" in text for text in result.warnings)
        rows.append(
            [*limit.value, *bounds, finest, finest - index, finest + index, is_warned]
        )
    return rows


def judge_problem(options, case):
    """Return whether each seed is warned; and by statistic, our scores and the finest mesh's."""
    problem, limits, finest = case
    tables = np.array([run_study(problem, options, k) for k in range(options.seeds)])
    unit = limits["standard_deviation"][0]
    return tables[:, 0, -1], [
        [
            compute_scores(table[:, :3], *limits[key], unit),
            compute_scores(table[:, 3:6], *limits[key], unit),
            compute_scores(table[:, 3:6], *finest[key], unit),
        ]
        for key, table in zip(STATISTICS, tables.swapaxes(0, 1))
    ]


def report_problem(options, half, index):
    name, case = list(list_cases(options, half).items())[index]
    warned, scores = judge_problem(options, case)
    cells = [
        f"{a.error:7.1e} {a.error / b.error:5.2f} {a.coverage:5.0%} {a.excess:5.1f}"
        for a, b, _ in scores
    ]
    print(f"{name:22}", *cells, "warned" * bool(warned.any()), sep=" | ", flush=True)
    return warned, scores


def print_pool(title, rows, has_floor):
    warned, scores = zip(*rows)
    print(
        f"\n{title:21}error over plain   floor  covers  excess     score  index covers"
    )
    for row, key in enumerate(STATISTICS):
        ours, plain, runs = (pool(score[row][k] for score in scores) for k in range(3))
        floor = f"{runs.error / plain.error:.2f}" if has_floor else "-"
        print(
            f"{key:18}{ours.error:8.1e}{ours.error / plain.error:11.2f}{floor:>8}"
            f"{ours.coverage:8.1%}{ours.excess:8.2f}{ours.score:10.2e}{plain.coverage:14.1%}"
        )
    print(
        f"{np.mean(warned):.0%} of {np.size(warned)} studies are warned of their meshes."
    )


def judge(options):
    rows = {}
    with multiprocessing.get_context("fork").Pool(2) as workers:
        for half in options.half:
            indices = range(len(list_cases(options, half)))
            rows[half] = workers.map(partial(report_problem, options, half), indices, 1)
    if len(rows) > 1:
        rows["all"] = [row for part in rows.values() for row in part]
    for title, part in rows.items():
        print_pool(title, part, not options.meshes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", nargs="?", choices=["limits"])
    parser.add_argument(
        "--half", nargs="+", choices=(*HALVES, "held-out"), default=["design"]
    )
    parser.add_argument(
        "--problems", nargs="+", choices=list_problems(), metavar="NAME"
    )
    parser.add_argument(
        "--meshes", nargs="+", type=int, help="multiples of the coarsest mesh, as 1 2 4"
    )
    parser.add_argument("--budget", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument(
        "--seconds", type=float, default=1.5, help="for the finest mesh"
    )
    options = parser.parse_args()
    if options.command is None:
        judge(options)
    for name in (options.problems or list_problems()) if options.command else ():
        save(
            "exact_limits",
            {**load("exact_limits"), name: compute_limit(name, options.seconds)},
        )


if __name__ == "__main__":
    main()
