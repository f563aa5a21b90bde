"""Curves: coverage along the axis, the simultaneous band, derived outputs and speed.

A quick form: ``python benchmarks/curves.py coverage --seeds 1 --problems front discharge``.
"""

import argparse
import json
import time
import tracemalloc
from functools import cache
from pathlib import Path

from harness import OPTIONS, estimate_statistics, np, over_seeds, run_sections
from problems.curves import PROBLEMS
from scipy.stats import qmc, uniform
from scoring import PENALTY, STUDENT_QUANTILE

from gemseo_mlmc import Curve, Level, create_uncertain_space
from gemseo_mlmc.functionals._curves import interpolate

PATH = Path(__file__).parent / "figures" / "exact_curves.json"
STATISTICS = {
    "mean": ("mean", {}),
    "deviation": ("standard_deviation", {}),
    "quantile": ("quantile", {"prob": 0.9}),
    "reach": ("reach_probability", {}),
}
LEAST_REACH = 0.1
"""The points that fewer runs get to are not judged, as their intervals may be infinite."""


def list_judged(problem):
    """Return the points of the axis that have exact values: a hundred at most."""
    return np.arange(0, len(problem.axis), -(-len(problem.axis) // 100))


def integrate_once(problem, seed):
    """Return the statistics of the reference at one scrambled net."""
    points, curves, peaks = (
        qmc.Sobol(problem.dimension, seed=seed).random(2**14),
        [],
        [],
    )
    for block in np.split(points, 32):
        values = problem.solve(problem.steps[-1], block)
        if isinstance(values, Curve):
            values = interpolate(values, problem.axis, "v")
        curves.append(values[:, list_judged(problem)])
        peaks.append(problem.peak(values))
    curves = np.vstack(curves)
    reach = (~np.isnan(curves)).mean(0)
    curves[:, reach == 0] = 0
    return {
        "mean": np.nanmean(curves, 0),
        "deviation": np.nanstd(curves, 0),
        "quantile": np.nanquantile(curves, 0.9, 0),
        "reach": reach,
        "peak": np.array([np.mean(peaks), np.quantile(peaks, 0.9)]),
    }


@cache
def get_exact():
    """Return the values and their standard errors, from eight nets; delete the file to renew."""
    table = json.loads(PATH.read_text()) if PATH.exists() else {}
    for name in PROBLEMS.keys() - table.keys():
        parts = [integrate_once(PROBLEMS[name], seed) for seed in range(8)]
        table[name] = {}
        for key in parts[0]:
            values = np.array([part[key] for part in parts])
            table[name][key] = [
                [float(f"{v:.9g}") for v in values.mean(0)],
                [float(f"{v:.1g}") for v in values.std(0, ddof=1) / 8**0.5],
            ]
        PATH.write_text(json.dumps(table, sort_keys=True) + "\n")
    return {name: {k: np.array(v) for k, v in t.items()} for name, t in table.items()}


def study(problem, seed, levels=None):
    return estimate_statistics(
        levels or problem.levels,
        problem.space,
        algo_name=OPTIONS.algo,
        budget=OPTIONS.budget,
        seed=seed,
        axes={} if levels else {"v": problem.axis},
    )


def measure_misses(bounds, exact):
    """Return how far bounds are from exact values, beyond what these cannot tell."""
    value, error = exact
    slack = STUDENT_QUANTILE * error + 1e-8 * np.abs(value).max()
    return np.maximum(np.maximum(bounds[0] - value, value - bounds[1]) - slack, 0)


def judge_curves(result, problem, exact):
    """Return for each statistic the coverage, the band's, the error and the interval score."""
    columns, unit = list_judged(problem), exact["deviation"][0].mean()
    rows = []
    for key, (name, arguments) in STATISTICS.items():
        share = exact["reach"][0]
        kept = (share >= LEAST_REACH) & (exact["deviation"][0] > 1e-3 * unit)
        if key == "reach":
            kept, unit = (share > 0) & (share < 1), 1
        if not kept.any():
            rows.append([np.nan] * 4)
            continue
        estimate, truth = result.estimate(name, **arguments)["v"], exact[key][:, kept]
        bounds, band = (
            np.array(compute())[:, columns[kept]]
            for compute in (
                estimate.compute_confidence_interval,
                estimate.compute_confidence_band,
            )
        )
        misses, errors = (
            measure_misses(bounds, truth),
            estimate.value[columns[kept]] - truth[0],
        )
        scores = bounds[1] - bounds[0] + PENALTY * misses
        rows.append(
            [
                np.mean(misses == 0),
                not measure_misses(band, truth).any(),
                np.sqrt(np.nanmean(errors**2)) / unit,
                np.mean(scores[np.isfinite(scores)]) / unit,
            ]
        )
    return rows


def judge_peak(result, name, exact):
    """Return the errors of a scalar's mean and quantile, and whether their intervals hold."""
    pair = result.estimate("mean")[name], result.estimate("quantile", prob=0.9)[name]
    bounds = np.hstack([one.compute_confidence_interval() for one in pair])
    errors = np.hstack([one.value for one in pair]) - exact[0]
    return [*errors, *(measure_misses(bounds, exact) == 0)]


def describe(label, rows):
    coverage, band, error, score = np.nanmean(np.reshape(rows, (-1, 4)), 0)
    print(
        f"{label:24} pointwise {coverage:6.1%}  band {band:6.1%}  "
        f"error {error:8.2g}  score {score:8.2g}",
        flush=True,
    )


def coverage():
    """Judge the 95% intervals and bands; errors and scores are in standard deviations."""
    tables = []
    for name in OPTIONS.problems:
        problem, exact = PROBLEMS[name], get_exact()[name]
        table = over_seeds(
            lambda seed, p=problem, e=exact: judge_curves(study(p, seed), p, e), 10
        )
        tables.append(table)
        for k, key in enumerate(STATISTICS):
            if not np.isnan(table[:, k]).all():
                describe(f"{name} {key}", table[:, k])
    tables = np.vstack(tables)
    for k, key in enumerate(list(STATISTICS)[:3]):
        describe(f"pooled {key}", tables[:, k])
    describe("pooled", tables)


def peak():
    """Compare a derived peak, or a discharge's mean voltage, with a study made for it."""
    for name in OPTIONS.problems:
        problem, exact = PROBLEMS[name], get_exact()[name]["peak"]

        def reduce(model, x, problem=problem):
            values = model(x)["v"]
            is_curve = isinstance(values, Curve)
            return problem.peak(
                interpolate(values, problem.axis, "v") if is_curve else values
            )

        def job(seed, problem=problem, exact=exact):
            levels = [
                Level(lambda x, model=level.model: reduce(model, x), level.cost)
                for level in problem.levels
            ]
            derived = study(problem, seed).derive(y=lambda y: problem.peak(y["v"]))
            return [
                judge_peak(r, "y", exact)
                for r in (derived, study(problem, seed, levels))
            ]

        table = over_seeds(job, 10)
        errors = np.sqrt(np.mean(table[..., :2] ** 2, 0))
        print(
            f"{name:12} derived over direct error: mean {errors[0, 0] / errors[1, 0]:.2f}, "
            f"quantile {errors[0, 1] / errors[1, 1]:.2f}; errors {errors[0]}; "
            f"coverage {table[:, 0, 2:].mean():.0%} and {table[:, 1, 2:].mean():.0%}",
            flush=True,
        )


def clock(function):
    """Return a call's result and its processor time."""
    start = time.process_time()
    return function(), time.process_time() - start


def run_wide(size, **settings):
    """Return the study of a damped wave with some number of components."""
    times = np.linspace(0, 1, size)

    def wave(h, x):
        a, b, c, d = x.T[..., None]
        decay = (1 + a) * np.exp(-(1 + h + 2 * b) * times)
        return decay * np.cos((3 + h + 3 * c) * times) + (0.2 + h) * d * times

    levels = [
        Level(lambda x, h=h: wave(h, x), cost)
        for h, cost in ((0.3, 1 / 16), (0.1, 1 / 4), (0, 1))
    ]
    return estimate_statistics(levels, PROBLEMS["decay"].space, **settings)


def growth():
    """Measure a study with its mean, its band and a quantile, against the components."""
    run_wide(13, budget=10)
    for size in (100, 1000, 10_000):

        def job(size=size):
            result = run_wide(size, budget=OPTIONS.budget, algo_name=OPTIONS.algo)
            result.estimate("mean")["y"].compute_confidence_band()
            result.estimate("quantile", prob=0.9)

        tracemalloc.start()
        seconds = clock(job)[1]
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{size:6} components: {seconds:5.1f} s, {megabytes:5.0f} MB", flush=True)


def speed():
    """Time a quantile of 1,000 components, and a Shapley effect among 500 inputs."""
    for name in ("MLMC", "MLMC-MLCV", "Auto"):
        result, own = clock(lambda n=name: run_wide(1000, budget=3000, algo_name=n))
        seconds = clock(lambda r=result: r.estimate("quantile", prob=0.95))[1]
        print(f"{name:10} study {own:.1f} s, quantile {seconds:.1f} s", flush=True)
    space = create_uncertain_space({f"x{k}": uniform() for k in range(500)})
    slopes = np.arange(1, 501) ** -1.5
    levels = [Level(lambda x: x @ slopes, 0.05), Level(lambda x: np.sin(x @ slopes), 1)]
    result, own = clock(lambda: estimate_statistics(levels, space, budget=30))
    seconds = clock(lambda: result.estimate("shapley_effect", other="x1"))[1]
    print(f"500 inputs: study {own:.1f} s, Shapley effect {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS
    )
    parser.add_argument("--algo", default="Auto")
    parser.add_argument("--budget", type=float, default=30)
    run_sections(coverage, peak, growth, speed, parents=[parser])
