"""Compute the limits of the held-out problems, in ``figures/held_out_limits.json``.

A limit is the value on the finest mesh, plus the change at each halving of the mesh size,
plus a geometric remainder. Each halving takes the first of the previous mesh's points.
The standard errors come from a jackknife over independently scrambled Sobol' points; that
of the limit also counts a share of the remainder, and includes that of the finest mesh.
"""

from harness import np

import argparse
import time

from exact_values import MAX_EXPONENT, N_REPLICATES, PROBABILITY, draw
from problems.held_out import PROBLEMS
from records import load, save

STATISTICS = ("mean", "standard_deviation", "quantile")
MIN_EXPONENT = 4
MAX_HALVINGS = 7


def compute_statistics(y, window):
    """Return the statistics of all the rows, then of all but each row in turn.

    The quantile is averaged over the probabilities within a window on each side.
    """
    table = []
    for i in range(-1, len(y)):
        part = y[np.arange(len(y)) != i].ravel()
        probabilities = PROBABILITY + np.linspace(-window, window, 101 if window else 1)
        table.append([part.mean(), part.std(), np.quantile(part, probabilities).mean()])
    return np.array(table)


def compute_change(fine, coarse, n_points):
    """Return the change of the statistics, on the first points of each row."""
    window = min(0.3 / np.cbrt(N_REPLICATES * n_points), 0.04)
    after, before = (
        compute_statistics(y[:, :n_points], window) for y in (fine, coarse)
    )
    return after - before


def describe(table, extra=0):
    """Return the value and the standard error of each statistic."""
    errors = np.hypot(table[1:].std(0) * np.sqrt(N_REPLICATES - 1), extra)
    return {
        key: [float(f"{value:.12g}"), float(f"{error:.2g}")]
        for key, value, error in zip(STATISTICS, table[0], errors)
    }


def compute_limit(problem, seconds):
    def run(n_halvings, exponent):
        """Return a row of outputs for each replicate, and the time that they took."""
        start, n_cells = time.process_time(), problem.n_cells[-1] << n_halvings
        x = np.vstack([draw(problem, exponent, i)[0] for i in range(N_REPLICATES)])
        y = problem.solve(x, n_cells).reshape(N_REPLICATES, -1)
        if not np.isfinite(y).all():
            raise ValueError(
                f"The mesh of {n_cells} cells gave a value that is not finite."
            )
        return y, time.process_time() - start

    exponent = min(8 + round(np.log2(seconds / run(0, 8)[1])), MAX_EXPONENT - 1)
    y, took = run(0, max(exponent, MIN_EXPONENT))
    finest = limit = compute_statistics(y, 0)
    samples, growth = [y], problem.levels[-1].cost / problem.levels[-2].cost
    growth **= 1 / np.log2(problem.n_cells[-1] / problem.n_cells[-2])
    for n_halvings in range(1, MAX_HALVINGS + 1):
        # Each halving gets about a quarter of the finest mesh's time.
        exponent += min(round(np.log2(seconds / 4 / took / growth)), 0)
        if n_halvings > 3 and exponent < MIN_EXPONENT:
            break
        exponent = max(exponent, MIN_EXPONENT)
        y, took = run(n_halvings, exponent)
        last = compute_change(y, samples[-1], 2**exponent)
        samples, limit = [*samples[-2:], y], limit + last
        if n_halvings > 1 and (abs(last[0]) < 0.005 * abs(limit - finest)[0]).all():
            break
    before = compute_change(samples[1], samples[0], y.shape[1])
    ratios = np.clip(last[0] / before[0], 0, 0.75)
    rest = last * ratios / (1 - ratios)
    extra = 0.15 * np.maximum(abs(rest[0]), abs(last[0]))
    return {**describe(limit + rest, extra), "finest": describe(finest)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, metavar="NAME")
    parser.add_argument("--seconds", type=float, default=10, help="on each finest mesh")
    options = parser.parse_args()
    for name in options.problems or PROBLEMS:
        row = compute_limit(PROBLEMS[name], options.seconds)
        save("held_out_limits", {**load("held_out_limits"), name: row})
        print(name, flush=True)


if __name__ == "__main__":
    main()
