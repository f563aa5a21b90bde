"""The 99% quantile of a simulator whose noise varies tenfold with its inputs."""

from harness import np

import argparse
from functools import partial

from scipy import stats

from gemseo_mlmc import Level, Seed, create_uncertain_space, estimate_statistics

MODELS = {
    "ramp": lambda a, b: (b, 0.05 + 0.45 * a),
    "corner": lambda a, b: (np.sin(3 * a) + b, 0.04 * 10 ** (a * b)),
    "bowl": lambda a, b: (a * b, 0.03 + 1.08 * (a - 0.5) ** 2),
}
"""The mean and the deviation of each output, given two uniform inputs."""


def simulate(model, x):
    mean, deviation = model(x[:, 0], x[:, 1])
    normals = [np.random.default_rng(int(seed)).standard_normal() for seed in x[:, 2]]
    return mean + deviation * normals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=60)
    options = parser.parse_args()
    laws = {"a": stats.uniform(), "b": stats.uniform(), "seed": Seed()}
    rng = np.random.default_rng(0)
    for name, model in MODELS.items():
        exact = np.quantile(rng.normal(*model(*rng.random((2, 10**7)))), 0.99)
        rows = []
        for seed in range(options.seeds):
            result = estimate_statistics(
                [Level(partial(simulate, model), 1, vectorized=True)],
                create_uncertain_space(laws),
                budget=options.budget,
                seed=seed,
            )
            found = result.estimate("quantile", prob=0.99)["y"]
            rows.append(np.ravel([found.value, *found.compute_confidence_interval()]))
        value, lower, upper = np.transpose(rows) - exact
        count = ((lower <= 0) & (upper >= 0)).sum()
        error = np.sqrt(np.mean(value**2)) / exact
        print(f"{name}: {count} of {len(rows)} hold; relative error {error:.2f}")


if __name__ == "__main__":
    main()
