"""The default algorithm at budgets of 10 to 150, against exact values and its peers.

The columns of ``accuracy``:

- ``error``: the RMS error of the mean, in standard deviations of the output;
  ``width``: its median 95% interval, likewise;
- ``x/0.2.0``, ``x/MFK``, ``x/LARS``: the column before, over that peer's kept figure;
- ``mean``, ``std``, ``q99``, ``first``, ``total``: coverages, those of the indices
  being pooled over the inputs; ``worst``: the least coverage of a single index;
- ``index``: the RMS over the seeds of the worst error among the total indices;
- ``m4 bar``: the 4th moment's median interval over 3.92 times its RMS error;
- ``s``: the median CPU time of the study and its mean; ``all s``: with every statistic.

The unseen problems run only with ``--problems unseen``.
"""

from harness import OPTIONS, np, run_sections

import argparse
import time
import tracemalloc
from functools import partial

import pandas as pd
from exact import PROBLEMS, SETS, SMOOTH, get_exact, get_problem, has_indices
from published import create_space, uniform
from records import (
    FILTERS,
    Verdict,
    collect,
    describe,
    geometric_mean,
    load,
    rms,
    select,
)

from gemseo_mlmc import Level, estimate_statistics

STATISTICS = {
    "standard_deviation": {},
    "quantile 0.99": {"prob": 0.99},
    "moment 4": {"order": 4},
}
INDICES = {"first": "first_order_index", "total": "total_index"}
COVERAGES = ("mean", "std", "q99", "first", "total")
FORMATS = {
    "error": "8.1e",
    "e/0.2.0": "7.2g",
    "e/MFK": "7.2g",
    "width": "8.1e",
    "w/0.2.0": "7.2g",
    **dict.fromkeys((*COVERAGES, "worst"), "5.0%"),
    "index": "7.2g",
    "i/LARS": "7.2g",
    "m4 bar": "7.2g",
    "warned": "6.0%",
    "s": "5.2f",
    "s/MFK": "5.2f",
    "all s": "5.2f",
}


def run(problem, budget, seed):
    return estimate_statistics(
        problem.levels, problem.uncertain_space, budget=budget, seed=seed
    )


def run_study(problem, budget, statistics, seed):
    start = time.process_time()
    result = run(problem, budget, seed)
    record = {"mean": describe(result.estimate("mean")["y"])}
    record["own_seconds"] = time.process_time() - start
    for key, arguments in statistics.items():
        record[key] = describe(result.estimate(key.split()[0], **arguments)["y"])
    return {**record, "warned": bool(result.warnings), "runs": result.n_evaluations}


def score(name, budget):
    problem, exact = get_problem(name), get_exact(name)
    statistics = {} if OPTIONS.mean_only else dict(STATISTICS)
    indexed = OPTIONS.indices and has_indices(problem)
    inputs = problem.uncertain_space.variable_names if indexed else []
    for index in INDICES.values():
        statistics |= {f"{index} {x}": {"other": x} for x in inputs}
    job = partial(run_study, problem, budget, statistics)
    table = collect(f"study {name} {budget} {len(statistics)}", job, 30)
    if table is None:
        return None
    verdicts = {key: Verdict(table[key], *exact[key]) for key in ("mean", *statistics)}
    mean, deviation = verdicts["mean"], exact["standard_deviation"][0]
    old, mfk, lars = (
        load(peer).get(f"{name} {budget}", {})
        for peer in ("release_0.2.0", "smt_mfk", "openturns_lars")
    )
    row = {
        "error": mean.error / deviation,
        "e/0.2.0": mean.error / old.get("error", np.nan),
        "e/MFK": mean.error / mfk.get("error", np.nan),
        "width": mean.width / deviation,
        "w/0.2.0": mean.width / old.get("width", np.nan),
        "mean": mean.coverage,
        "warned": table.warned.mean(),
        "s": table.own_seconds.median(),
        "s/MFK": table.own_seconds.median() / mfk.get("seconds", np.nan),
        "all s": table.seconds.median(),
        "runs": np.median(list(table.runs), 0).astype(int),
    }
    if not OPTIONS.mean_only:
        row["std"] = verdicts["standard_deviation"].coverage
        row["q99"] = verdicts["quantile 0.99"].coverage
        row["m4 bar"] = verdicts["moment 4"].width / 3.92 / verdicts["moment 4"].error
    if indexed:
        for column, index in INDICES.items():
            coverages = [verdicts[f"{index} {x}"].coverage for x in inputs]
            row[column] = np.mean(coverages)
            row["worst"] = min(row.get("worst", 1), *coverages)
        errors = [verdicts[f"total_index {x}"].errors for x in inputs]
        row["index"] = rms(np.abs(errors).max(0))
        row["i/LARS"] = row["index"] / lars.get("error", np.nan)
    return row


def show(label, budget, row, end=""):
    """Print a row, or the header."""
    hidden = () if OPTIONS.indices else (*INDICES, "worst", "index", "i/LARS")
    cells = []
    for column, style in FORMATS.items():
        value = column if row is None else row.get(column, np.nan)
        text = value if row is None else "-" if np.isnan(value) else f"{value:{style}}"
        if column not in hidden:
            cells.append(text.rjust(int(style[0])))
    print(f"{label:24}{budget:>6}", *cells, end, flush=True)


def summarise(label, budget, table):
    typical, worst = {}, {}
    for column in table.columns.intersection(list(FORMATS)):
        values = table[column].dropna().to_numpy(float)
        if values.size:
            covers = column in (*COVERAGES, "worst")
            is_share = covers or column == "warned"
            typical[column] = values.mean() if is_share else geometric_mean(values)
            worst[column] = values.min() if covers else values.max()
    show(f"{label} ({len(table)})", budget, typical)
    show("  at worst", budget, worst)


def accuracy():
    rows = {}
    show("", "budget", None, "runs")
    for budget in OPTIONS.budgets or (10, 20, 50, 150):
        for name in select(PROBLEMS, SETS, ["design", "suite"]):
            if row := score(name, budget):
                rows.setdefault(budget, {})[name] = row
                show(name, budget, row, row["runs"])
    print("Geometric means; shares are averaged.")
    show("", "budget", None)
    groups = dict(SETS)
    if OPTIONS.indices:
        groups["smooth, to 10 inputs"] = [
            name
            for name in SMOOTH.intersection(set().union(*rows.values()))
            if 1 < len(get_problem(name).uncertain_space.variable_names) <= 10
        ]
    for label, names in groups.items():
        for budget, by_name in rows.items():
            if chosen := [by_name[name] for name in names if name in by_name]:
                summarise(label, budget, pd.DataFrame(chosen))


def run_forecast(problem, budget, seed):
    result = run(problem, budget, seed)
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
        job = partial(run_study, problem, larger, {})
        studies = collect(f"study {name} {larger} 0", job, 8)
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
        for name in select(PROBLEMS, SETS, ["design", "suite"]):
            if figures := check_forecast(name, budget):
                told, reported, observed = figures
                ratios.append([told / reported, told / observed])
                print(
                    f"{name:16}{budget:4}  forecast {told:5.0f}  "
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


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--indices", action="store_true", help="also Sobol' indices")
    flags.add_argument("--mean-only", action="store_true", help="no other statistic")
    run_sections(accuracy, forecast, scaling, parents=[FILTERS, flags])
