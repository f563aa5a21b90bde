"""The emulator on random subsets of real solvers' runs, against the runs that are left.

Errors and scores are in deviations of the output. The plain prior is a constant, a plane, a
quadratic, a squared exponential and noise, each the same in all the inputs, and averaged over a
grid by the evidence. The exact statistics are those of the whole table, whose own standard
error is added to each interval. No table gives an exact total index.
"""

from harness import np

import argparse
from itertools import product
from pathlib import Path

from problems import HALVES
from problems.real import TABLES, read_table
from records import geometric_mean, rms
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import uniform
from scoring import compute_scores, pool

from gemseo_mlmc import create_uncertain_space, estimate_from_data

STATISTICS = {"mean": {}, "standard_deviation": {}, "quantile": {"prob": 0.95}}
SIZES = 20, 40, 50


def predict_plainly(x, y, fresh):
    """Return the plain prior's prediction; the inputs have unit variance."""
    points = np.vstack([x, fresh])
    products = points @ x.T / x.shape[1]
    squares = cdist(points, x, "sqeuclidean") / x.shape[1]
    logs, guesses = [], []
    variances = [0.01, 0.1, 1]
    for bend, bump, noise, length in product(*[variances] * 3, [0.5, 1, 2]):
        matrix = 100 + products + bend * products**2
        matrix += bump * np.exp(-squares / length**2 / 2)
        own = matrix[: len(x)] + noise / 3 * np.eye(len(x))
        weights = np.linalg.solve(own, y - y.mean())
        misfit = (len(x) - 1) * np.log(weights @ (y - y.mean()))
        logs.append(-(misfit + np.linalg.slogdet(own)[1]) / 2)
        guesses.append(y.mean() + matrix[len(x) :] @ weights)
    return softmax(logs) @ guesses


def compute_statistics(y):
    return np.array([y.mean(-1), y.std(-1), np.quantile(y, 0.95, axis=-1)])


def study(table, inputs, half_width, output, size, seed, has_gradients):
    """Return the true, reported and plain errors of prediction, and the estimates."""
    shuffled = table.sample(frac=1, random_state=seed)
    runs, fresh = shuffled[:size], shuffled[size:]
    laws = dict.fromkeys(inputs, uniform(-half_width, 2 * half_width))
    columns = [name for name in table if name.startswith(f"d{output.lower()}")]
    result = estimate_from_data(
        runs,
        inputs,
        output,
        uncertain_space=create_uncertain_space(laws),
        gradients={output: columns} if has_gradients else None,
    )
    x, others = runs[inputs].to_numpy(), fresh[inputs].to_numpy()
    values, errors = result.create_surrogate(with_std=True)._predict(others).T
    unit = half_width / 3**0.5
    plain = predict_plainly(x / unit, runs[output].to_numpy(), others / unit)
    estimates = [result.estimate(k, **v)[output] for k, v in STATISTICS.items()]
    return (
        [rms(values - fresh[output]), rms(errors), rms(plain - fresh[output])],
        [np.ravel([e.value, *e.compute_confidence_interval()]) for e in estimates],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the tables are")
    parser.add_argument("--half", choices=HALVES, default="design")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--gradients", action="store_true", help="from 10 and 20 runs")
    options = parser.parse_args()
    sizes = (10, 20) if options.gradients else SIZES
    scores, ratios = [], []
    print(f"{'':20}runs   error  reported  plain prior")
    for (name, output), size in product(TABLES[options.half], sizes):
        table, *laws = read_table(options.folder, name)
        y = table[output].to_numpy()
        rows = [
            study(table, *laws, output, size, seed, options.gradients)
            for seed in range(options.seeds)
        ]
        errors, estimates = map(np.array, zip(*rows))
        true, reported, plain = errors.mean(0) / y.std()
        print(
            f"{name + ' ' + output:20}{size:4}{true:8.2f}{reported:10.2f}{plain:13.2f}"
        )
        ratios += list(errors[:, 0] / errors[:, 1])
        resampled = np.random.default_rng(0).choice(y, (200, len(y)))
        exact = compute_statistics(y), compute_statistics(resampled).std(1)
        cells = zip(estimates.swapaxes(0, 1), *exact)
        scores.append([compute_scores(*cell, y.std()) for cell in cells])
    print(f"true/reported {geometric_mean(ratios):.2f}")
    for name, own in zip(STATISTICS, zip(*scores)):
        error, coverage, _, score, _ = pool(own)
        print(f"{name:20}error {error:.3f}  coverage {coverage:.1%}  score {score:.2f}")


if __name__ == "__main__":
    main()
