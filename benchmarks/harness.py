"""What the benchmarks share: one BLAS thread, seeds on two processes, and scores.

Import this module before NumPy.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

import argparse
import logging
import multiprocessing
import time
import warnings
from pathlib import Path

import gemseo  # noqa: F401
import numpy as np

from gemseo_mlmc import MultilevelWarning, estimate_statistics

logging.disable(logging.WARNING)
warnings.simplefilter("ignore", MultilevelWarning)
_job = None


def run_sections(*sections, parents=()):
    """Run the sections named on the command line, or all; each is a function."""
    parser = argparse.ArgumentParser(parents=parents)
    names = [section.__name__ for section in sections]
    parser.add_argument("sections", nargs="*", help=", ".join(names))
    parser.add_argument("--seeds", type=int, help="replaces the numbers of seeds")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument(
        "--cache",
        type=Path,
        help="a folder that keeps the suite's scores, so that a long study can resume; "
        "empty it when the code changes",
    )
    parser.parse_args(namespace=OPTIONS)
    for name in OPTIONS.sections or names:
        print(f"== {name}", flush=True)
        sections[names.index(name)]()


OPTIONS = argparse.Namespace(seeds=None, first_seed=0, processes=2, cache=None)


def _call(seed):
    return _job(seed)


def over_seeds(job, n_seeds):
    """Return a function's results at consecutive seeds, as an array."""
    global _job
    _job = job
    first, *seeds = range(
        OPTIONS.first_seed, OPTIONS.first_seed + (OPTIONS.seeds or n_seeds)
    )
    # The first seed runs here, so that the forks inherit GEMSEO's factories.
    results = [job(first)]
    with multiprocessing.get_context("fork").Pool(OPTIONS.processes) as pool:
        return np.array(results + pool.map(_call, seeds, chunksize=1))


def recall(label, job, n_seeds):
    """Return :func:`over_seeds`, from the cache if it has this label."""
    if not (label and OPTIONS.cache):
        return over_seeds(job, n_seeds)
    path = (
        OPTIONS.cache / f"{label} {OPTIONS.first_seed} {OPTIONS.seeds or n_seeds}.npy"
    )
    if not path.exists():
        OPTIONS.cache.mkdir(exist_ok=True)
        np.save(path, over_seeds(job, n_seeds))
    return np.load(path)


def judge(estimate, exact):
    """Return the error, the standard error, and whether the 95% interval holds."""
    lower, upper = estimate.compute_confidence_interval(0.95)
    covers = lower[0] <= exact <= upper[0]
    return estimate.value[0] - exact, estimate.standard_error[0], covers


class Score:
    """The observed quality of an algorithm's mean, over seeds."""

    def __init__(self, problem, n_seeds, label="", **settings):
        def job(seed):
            start = time.process_time()
            result = estimate_statistics(
                problem.levels, problem.uncertain_space, seed=seed, **settings
            )
            estimate = result.estimate("mean")["y"]
            seconds = time.process_time() - start
            return (
                *judge(estimate, problem.mean),
                result.cost,
                result.surrogate_cost,
                seconds,
                bool(result.warnings),
                np.ptp(estimate.compute_confidence_interval(0.95)),
            )

        *table, widths = recall(label, job, n_seeds).T
        self.errors, self.bars, covers, self.costs, self.training, seconds, warns = (
            table
        )
        works = self.costs * self.errors**2
        self.work = works.mean()
        self.noise = works.std() / self.work / len(works) ** 0.5
        self.coverage = covers.mean()
        self.ratio = np.sqrt(np.mean(self.bars**2) / np.mean(self.errors**2))
        self.width = np.median(widths) / 3.92 / np.sqrt(np.mean(self.errors**2))
        self.seconds = np.median(seconds)
        self.warned = warns.mean()

    def __str__(self):
        return (
            f"work {self.work:9.3g} +-{self.noise:4.0%}  coverage {self.coverage:6.1%}  "
            f"reported/observed {self.ratio:5.2f}  cost {self.costs.mean():7.1f}  "
            f"width {self.width:4.1f}  "
            f"warned {self.warned:4.0%}  {self.seconds:5.2f} s  {len(self.errors)} seeds"
        )


def time_best(function, n_repeats=5):
    """Return the shortest duration of a call."""
    durations = []
    for _ in range(n_repeats):
        start = time.perf_counter()
        function()
        durations.append(time.perf_counter() - start)
    return min(durations)
