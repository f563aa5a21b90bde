"""The published algorithms on the heat equation: accuracy, coverage and speed."""

import time
import tracemalloc

from harness import (
    Score,
    estimate_statistics,
    judge,
    np,
    over_seeds,
    run_sections,
    time_best,
)

from gemseo.core.discipline import Discipline

from gemseo_mlmc import Level
from gemseo_mlmc.problems import create_heat_problem

HEAT = create_heat_problem()
SIZES = (800, 400, 200, 100)


def coverage():
    names = (
        "MC",
        "CV",
        "MLMC",
        "MLCV",
        "MLMC-CV",
        "MLMC-CV[0]",
        "MLMC-MLCV",
        "MLMC-MLCV[0]",
    )
    for name in names:
        print(f"{name:13}", Score(HEAT, 200, algo_name=name, budget=1000), flush=True)


def variance():
    for name in ("MLMC", "MLMC-MLCV"):

        def job(seed, name=name):
            result = estimate_statistics(
                HEAT.levels,
                HEAT.uncertain_space,
                algo_name=name,
                budget=1400,
                statistic="variance",
                seed=seed,
            )
            return judge(result.estimate("variance")["y"], HEAT.variance)

        errors, _, covers = over_seeds(job, 100).T
        print(
            f"{name:10} mean squared error {np.mean(errors**2):9.0f}  coverage {covers.mean():.0%}"
        )


def correlations():
    """The correlation of a surrogate with the finest level, as in Table 5."""
    for label, settings in {
        "piecewise Taylor": {"surrogate": "PiecewiseTaylor"},
        "PCE on 100 points": {"surrogate_sizes": SIZES},
    }.items():

        def job(seed, settings=settings):
            result = estimate_statistics(
                HEAT.levels,
                HEAT.uncertain_space,
                algo_name="CV",
                budget=20_000,
                seed=seed,
                **settings,
            )
            runs = result.dataset.output_dataset.to_numpy()
            # A control variate leaves the share 1 - rho^2 of the variance.
            left = result.estimate("mean")["y"].standard_error[0] ** 2 * (
                result.cost - result.surrogate_cost
            )
            return np.sqrt(1 - left / runs.var())

        values = over_seeds(job, 10)
        print(
            f"{label:18} {values.mean():.3f}, from {values.min():.3f} to {values.max():.3f}"
        )


class Millisecond(Discipline):
    def __init__(self, offset):
        super().__init__()
        self.offset = offset
        self.io.input_grammar.update_from_names(HEAT.uncertain_space.variable_names)
        self.io.output_grammar.update_from_names(["y"])

    def _run(self, input_data):
        end = time.perf_counter() + 1e-3
        while time.perf_counter() < end:
            pass
        return {"y": input_data["X_1"] + self.offset * input_data["X_2"]}


def speed():
    from gemseo_umdo.statistics.multilevel.mlmc.level import Level as PeerLevel
    from gemseo_umdo.statistics.multilevel.mlmc.mlmc import MLMC

    space = HEAT.uncertain_space
    functions = [
        lambda x, f=level.model.compute: f(x)[:, None] for level in HEAT.levels
    ]
    levels = [Level(f, cost) for f, cost in zip(functions, HEAT.costs)]

    def ours(budget=10_000):
        settings = {"n_initial_samples": 30, "sampling_ratio": 1.1}
        return estimate_statistics(
            levels, space, algo_name="MLMC", budget=budget, **settings
        ).compute_mean()

    def theirs():
        peers = [
            PeerLevel(f, cost, n_initial_samples=30, sampling_ratio=1.1)
            for f, cost in zip(functions, HEAT.costs)
        ]
        MLMC(peers, space, 10_000).execute()

    fast, slow = time_best(ours), time_best(theirs, 3)
    print(
        f"gemseo-umdo {slow:.2f} s, here {fast:.3f} s: {slow / fast:.0f} times faster"
    )

    peaks = []
    for budget in (10_000, 100_000):
        tracemalloc.start()
        ours(budget)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    ratio = time_best(lambda: ours(100_000)) / fast
    print(
        f"10 times the budget: {ratio:.1f} times the time, {peaks[1] / peaks[0]:.1f} "
        "times the memory"
    )

    pair = [Level(Millisecond(0.1), 0.25), Level(Millisecond(0), 1)]
    n_runs = estimate_statistics(
        pair, space, algo_name="MLMC", budget=600
    ).n_evaluations.sum()
    points = [
        dict(zip(space.variable_names, x))
        for x in np.random.default_rng(0).random((n_runs, 7, 1))
    ]
    study = time_best(
        lambda: estimate_statistics(pair, space, algo_name="MLMC", budget=600), 3
    )
    bare = time_best(lambda: [pair[0].model.execute(point) for point in points], 3)
    print(f"overhead on a 1 ms discipline: {study / bare - 1:.1%}")


if __name__ == "__main__":
    run_sections(coverage, variance, correlations, speed)
