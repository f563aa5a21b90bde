"""Compute the exact values of the judge's problems, in ``figures/exact_values.json``.

They come from independently scrambled Sobol' points, whose spread gives the standard
errors. A problem keeps its threshold and its leading input once it has them, since the
kept figures depend on both.
"""

from harness import np

import argparse
import json
import time

from problems import EXACT_PATH, get_names, get_problem
from scipy.stats import qmc

N_REPLICATES = 8
PROBABILITY = 0.95
MAX_EXPONENT = 20
"""At most 2^20 points in a replicate, for the sake of memory."""

MAX_INDICES = 24
"""With more inputs, only the leading one gets its indices."""


def draw(problem, exponent, seed, n_copies=1):
    """Return independent copies of the inputs, at 2^exponent points."""
    engine = qmc.Sobol(n_copies * len(problem.laws), seed=seed)
    # The centres of the cells are never 0, where a quantile is infinite.
    unit = engine.random_base2(exponent) + 2.0 ** -(engine.bits + 1)
    return [problem.from_unit(part) for part in np.hsplit(unit, n_copies)]


def compute_statistics(y, threshold):
    return [y.mean(), y.std(), np.quantile(y, PROBABILITY), np.mean(y >= threshold)]


def compute_indices(problem, columns, exponent, seed, mean, deviation):
    """Return the first-order (Saltelli et al., 2010) and total (Jansen, 1999) indices."""
    model = problem.levels[-1].model
    a, b = draw(problem, exponent, seed, 2)
    at_a, at_b, indices = model(a), (model(b) - mean) / deviation, []
    for is_swapped in np.eye(a.shape[1], dtype=bool)[columns]:
        step = (model(np.where(is_swapped, b, a)) - at_a) / deviation
        indices.append((np.mean(at_b * step), np.mean(step**2) / 2))
    return np.transpose(indices)


def compute_exact(problem, seconds, previous):
    model, dimension = problem.levels[-1].model, len(problem.laws)
    start = time.process_time()
    pilot = model(*draw(problem, 12, 2 * N_REPLICATES))
    n_points = len(pilot) * seconds / (time.process_time() - start) / N_REPLICATES
    threshold = previous.get("threshold", float(np.quantile(pilot, PROBABILITY)))

    def get_exponent(count):
        return int(
            np.clip(
                round(np.log2(count)), 8, min(MAX_EXPONENT, np.log2(2**23 / dimension))
            )
        )

    def pair(values, replicates):
        errors = np.std(replicates, 0, ddof=1) / np.sqrt(N_REPLICATES)
        return [[float(f"{v:.12g}"), float(f"{e:.2g}")] for v, e in zip(values, errors)]

    exponent = get_exponent(0.6 * n_points)
    samples = [model(*draw(problem, exponent, seed)) for seed in range(N_REPLICATES)]
    if not np.isfinite(samples).all():
        raise ValueError("The reference level gave a value that is not finite.")
    values = compute_statistics(np.concatenate(samples), threshold)
    pairs = pair(values, [compute_statistics(y, threshold) for y in samples])
    exact = dict(zip(("mean", "standard_deviation", "quantile", "probability"), pairs))
    columns = list(range(dimension))
    if dimension > MAX_INDICES:
        totals = compute_indices(problem, columns, 8, 3 * N_REPLICATES, *values[:2])[1]
        columns = [int(totals.argmax())]
    exponent = get_exponent(0.4 * n_points / (len(columns) + 2))
    replicates = [
        compute_indices(problem, columns, exponent, N_REPLICATES + seed, *values[:2])
        for seed in range(N_REPLICATES)
    ]
    names = [f"x{i + 1}" for i in columns]
    keys = ("first_order_index", "total_index")
    for key, indices in zip(keys, np.swapaxes(replicates, 0, 1)):
        exact[key] = dict(zip(names, pair(indices.mean(0).round(8), indices)))
    leading = previous.get("leading_input", max(names, key=exact["total_index"].get))
    return {"threshold": threshold, "leading_input": leading, **exact}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=get_names(), metavar="NAME")
    parser.add_argument("--seconds", type=float, default=3, help="for each problem")
    options = parser.parse_args()
    table = json.loads(EXACT_PATH.read_text()) if EXACT_PATH.exists() else {}
    for name in options.problems or sorted(
        set(get_names()) - set(get_names("few-runs"))
    ):
        previous = table.get(name, {})
        table[name] = compute_exact(get_problem(name), options.seconds, previous)
        rows = (f"{json.dumps(k)}: {json.dumps(table[k])}" for k in sorted(table))
        EXACT_PATH.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        print(name, flush=True)


if __name__ == "__main__":
    main()
