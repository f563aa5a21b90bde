"""Auto: accuracy, coverage and its own work. Work is cost times mean squared error."""

import resource
import time
from pathlib import Path

from harness import Score, estimate_statistics, np, run_sections
from suite import SUITE, hidden_regime

from gemseo_mlmc import Level, MultilevelAlgorithmFactory
from gemseo_mlmc.problems import create_heat_problem

HEAT = create_heat_problem()
PLAIN = "MC", "MLMC"
RIVALS = sorted(set(MultilevelAlgorithmFactory().algorithms) - {"Auto", *PLAIN})


def heat():
    for budget, n_seeds in ((100, 100), (500, 100), (1400, 100), (10_400, 40)):
        print(f"{budget:6}", Score(HEAT, n_seeds, budget=budget), flush=True)


def _score(problem, name, algo_name, budget, n_seeds):
    label = f"{name} {algo_name} {budget}"
    return Score(problem, n_seeds, label, algo_name=algo_name, budget=budget)


def _find_rival(problem, name, budget):
    """Return the named algorithm that reports the least error in a short trial.

    Picking by observed errors would favour whichever was lucky.
    """
    bars = {}
    for algo_name in RIVALS:
        try:
            bars[algo_name] = np.median(
                _score(problem, name, algo_name, budget, 3).bars
            )
        except ValueError as error:
            if "is below" not in str(error):
                raise
    return min(bars, key=bars.get)


def _compare(budget, n_seeds, has_rivals=True):
    for create in SUITE:
        problem, name = create(), create.__name__
        auto = _score(problem, name, "Auto", budget, n_seeds)
        print(f"{name:16}{budget:5} {auto}", flush=True)
        if has_rivals:
            names = *PLAIN, _find_rival(problem, name, budget)
            works = {k: _score(problem, name, k, budget, n_seeds).work for k in names}
            for best in (min(PLAIN, key=works.get), min(works, key=works.get)):
                print(f"{'':22}over {best}: {auto.work / works[best]:.2g}")


def suite_30():
    _compare(30, 100)


def suite_100():
    _compare(100, 100, has_rivals=False)


def suite_300():
    _compare(300, 100)


def suite_3000():
    _compare(3000, 40)


def unseen():
    for budget in (100, 300, 3000):
        for name in ("MLMC", "MLMC-MLCV", "Auto"):
            score = Score(hidden_regime(), 100, algo_name=name, budget=budget)
            print(f"{name:10}{budget:5} {score}", flush=True)


def own_work():
    spent = []

    def measure(levels, budget, seed):
        """Return the time of a study, less that of the wide models."""
        spent.clear()
        start = time.process_time()
        estimate_statistics(
            levels, HEAT.uncertain_space, budget=budget, seed=seed
        ).estimate("mean")
        return time.process_time() - start - sum(spent)

    measure(HEAT.levels, 100, 0)
    times = {
        budget: np.median([measure(HEAT.levels, budget, seed) for seed in range(3)])
        for budget in (1400, 10_400)
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        *(f"{t:.1f} s at {budget}," for budget, t in times.items()),
        f"peak {peak:.2f} GB",
    )

    angles = np.linspace(0, np.pi, 10_000)

    def widen(rod):
        def field(x):
            start = time.process_time()
            y = np.outer(rod.compute(x), np.sin(angles)) + 20 * np.exp(
                np.outer(x[:, 0] / 3, np.cos(angles))
            )
            spent.append(time.process_time() - start)
            return y

        return field

    # The speed of a machine drifts, so each wide study stands between two scalar ones.
    trio = (
        HEAT.levels,
        [Level(widen(v.model), v.cost) for v in HEAT.levels],
        HEAT.levels,
    )
    before, wide, after = np.transpose(
        [[measure(levels, 1400, seed) for levels in trio] for seed in range(7)]
    )
    ratios = 2 * wide / (before + after)
    print(
        f"10,000 components: {np.median(wide):.1f} s, {np.median(ratios):.1f} times a "
        f"scalar, from {ratios.min():.1f} to {ratios.max():.1f}"
    )


def picture():
    """Draw the README's picture."""
    import matplotlib.pyplot as plt

    budgets = 100, 300, 1000
    styles = {"MC": "k:o", "MLMC": "C1--s", "MLMC-MLCV": "C2-.^", "Auto": "C0-D"}
    plt.style.use("tableau-colorblind10")
    figure, panel = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    for name, style in styles.items():
        errors = [Score(HEAT, 20, algo_name=name, budget=b).errors for b in budgets]
        panel.loglog(budgets, np.sqrt(np.mean(np.square(errors), 1)), style, label=name)
    panel.set_xticks(budgets, map(str, budgets))
    panel.set_xticks([], minor=True)
    panel.set(
        xlabel="Budget, in runs of the finest mesh", ylabel="Observed error of the mean"
    )
    panel.set_title("Heat equation, 20 seeds, every run counted")
    panel.grid(color="0.9")
    panel.legend()
    figure.savefig(Path(__file__).parents[1] / "doc" / "heat.png", dpi=130)


if __name__ == "__main__":
    suites = suite_30, suite_100, suite_300, suite_3000
    run_sections(own_work, heat, *suites, unseen, picture)
