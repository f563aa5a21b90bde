"""Auto at large budgets, its forecasts and its own time; ``judge.py`` has small budgets.

Work is cost times mean squared error.
"""

import resource
import time
import tracemalloc
from functools import partial
from pathlib import Path

from harness import OPTIONS, Score, estimate_statistics, np, run_sections
from problems import get_exact, get_names, get_problem
from problems.published import create_space, uniform
from problems.suite import SUITE, hidden_regime
from records import FILTERS, Verdict, collect, describe, select

from gemseo_mlmc import Level, MultilevelAlgorithmFactory
from gemseo_mlmc.problems import create_heat_problem

HEAT = create_heat_problem()
PLAIN = "MC", "MLMC"
RIVALS = sorted(set(MultilevelAlgorithmFactory().algorithms) - {"Auto", *PLAIN})


def heat():
    for budget, n_seeds in (
        (100, 100),
        (200, 100),
        (500, 100),
        (1400, 100),
        (10_400, 40),
    ):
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


def _compare(budget, n_seeds):
    for create in SUITE:
        problem, name = create(), create.__name__
        auto = _score(problem, name, "Auto", budget, n_seeds)
        print(f"{name:16}{budget:5} {auto}", flush=True)
        names = *PLAIN, _find_rival(problem, name, budget)
        works = {k: _score(problem, name, k, budget, n_seeds).work for k in names}
        for best in (min(PLAIN, key=works.get), min(works, key=works.get)):
            print(f"{'':22}over {best}: {auto.work / works[best]:.2g}")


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


def run_forecast(problem, budget, seed):
    result = estimate_statistics(
        problem.levels, problem.uncertain_space, budget=budget, seed=seed
    )
    estimate = result.estimate("mean")["y"]
    cost = result.forecast_cost(float(estimate.standard_error[0]) / 2)
    return {"mean": describe(estimate), "forecast": float(cost)}


def find_halving(budgets, errors):
    """Interpolate, in logarithms, the first budget that halves the first error."""
    gaps = np.log(2 * np.array(errors) / errors[0])
    if gaps.min() > 0:
        return np.inf
    last = np.argmax(gaps <= 0)
    pair = [last, last - 1]
    return np.exp(np.interp(0, gaps[pair], np.log(budgets)[pair]))


def check_forecast(name, budget):
    """Return the median forecast, and the budgets that halve the bar and the error."""
    problem, exact = get_problem(name), get_exact(name)["mean"]
    table = collect(
        f"forecast {name} {budget}", partial(run_forecast, problem, budget), 8
    )
    if table is None:
        return None
    budgets, verdicts = [budget], [Verdict(table["mean"], *exact)]
    taken = [np.inf]
    for factor in (1.4, 2, 3, 5, 10):
        larger = round(factor * budget)
        job = partial(run_forecast, problem, larger)
        studies = collect(f"forecast {name} {larger}", job, 8)
        if studies is None:
            return None
        budgets.append(larger)
        verdicts.append(Verdict(studies["mean"], *exact))
        taken = (
            find_halving(budgets, [np.median(verdict.bars) for verdict in verdicts]),
            find_halving(budgets, [verdict.error for verdict in verdicts]),
        )
        if np.isfinite(taken).all():
            break
    return table.forecast.median(), *taken


def forecast():
    """The forecast for half the standard error, over the budget that it then takes."""
    for budget in OPTIONS.budgets or (20, 50):
        ratios = []
        for name in select(get_names(), default=get_names("hierarchy", "design")):
            if figures := check_forecast(name, budget):
                told, reported, observed = figures
                ratios.append([told / reported, told / observed])
                print(
                    f"{name:22}{budget:4}  forecast {told:5.0f}  "
                    f"the reported error halves at {reported:5.0f} ({ratios[-1][0]:4.2f})  "
                    f"the observed one at {observed:5.0f} ({ratios[-1][1]:4.2f})",
                    flush=True,
                )
        for label, column in zip(("reported", "observed"), np.transpose(ratios)):
            print(
                f"budget {budget}, by the {label} error: median {np.median(column):.2f}, "
                f"{np.sum((column >= 0.5) & (column <= 2))} of {len(column)} within 2"
            )


def measure(budget, n_inputs, n_outputs):
    """Return the CPU time and the peak of memory of a study of a smooth field."""
    rates = 1 / np.arange(1, n_inputs + 1)
    places = np.linspace(0, 1, n_outputs)

    def model(h, x):
        phase, height = (x @ rates)[:, None], np.exp(x[:, :1] * (1 + h))
        return height * np.cos(phase * (1 - h) * (1 + places) + 3 * places)

    levels = [Level(partial(model, h), cost, True) for h, cost in ((0.1, 0.05), (0, 1))]
    space = create_space([uniform()] * n_inputs)

    def study():
        result = estimate_statistics(levels, space, budget=budget)
        result.estimate("mean")
        result.estimate("standard_deviation")

    # Tracing slows a study down, so it has a run of its own, which also warms up.
    tracemalloc.start()
    study()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    start = time.process_time()
    study()
    return np.array([time.process_time() - start, peak])


def scaling():
    """Own time and memory as the budget, the inputs and the outputs grow tenfold."""
    base = {"budget": 50, "n_inputs": 10, "n_outputs": 1}
    measure(**base)
    steps = {
        "budget": (50, 500, 5000),
        "n_inputs": (10, 100),
        "n_outputs": (100, 1000, 10000),
    }
    for name, sizes in steps.items():
        before = None
        for size in sizes:
            now = measure(**{**base, name: size})
            growth = "" if before is None else "x{:.1f}, x{:.1f}".format(*now / before)
            print(
                f"{name:10}{size:6} {now[0]:7.2f} s {now[1]:8.1f} MB ",
                growth,
                flush=True,
            )
            before = now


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
    sections = own_work, scaling, heat, suite_300, suite_3000, unseen, forecast, picture
    run_sections(*sections, parents=[FILTERS])
