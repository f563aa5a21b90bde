"""The default algorithm at small budgets, against exact values and kept figures.

For each kind of problem, budget and statistic, a table gives the RMS error, the pooled
coverage of the 95% intervals, their excess width and their interval score; see
``scoring.py``. Errors and scores are in standard deviations of the output, but for the
probability and the indices, which have no unit. They are averaged over the seeds, then
geometrically over the problems. The indices are those of the leading input.

Kept figures stand beside ours. ``x/error`` and ``x/score`` are ours over theirs, on the
``n`` studies that both have. Times are CPU seconds, less those of the models.

Design on the design half. The report half is run only to report.
"""

from harness import np

import argparse
import json
import multiprocessing
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from problems import HALVES, KINDS, get_exact, get_half, get_names, get_problem
from records import FIGURES, geometric_mean, load, rms, save
from scoring import compute_scores, pool

from gemseo_mlmc import estimate_statistics

STATISTICS = (
    "mean",
    "standard_deviation",
    "quantile",
    "probability",
    "first_order_index",
    "total_index",
)
BUDGETS = {
    "hierarchy": (10, 20, 50),
    "single": (20, 50),
    "many": (20, 50),
    "few-runs": (20,),
    "rough": (20, 50),
}
N_SEEDS = {"hierarchy": 4, "single": 2, "many": 4, "few-runs": 4, "rough": 4}
QUICK_STRIDES = {"hierarchy": 2, "single": 4, "many": 1, "few-runs": 1, "rough": 1}
QUICK_N_SEEDS = 2
N_FRESH = 512


class Case(NamedTuple):
    """One study.

    Its row is a dictionary of ``"study"``, in seconds; of ``"cost"``; of a list (value,
    lower bound, upper bound, seconds) for each statistic; and of any ``"exceptions"``.
    """

    problem: str
    budget: int
    seed: int


def run_study(case, statistics, levels=None, **settings):
    """Return the row of a study, by the default algorithm unless the settings name one."""
    problem, exact = get_problem(case.problem), get_exact(case.problem)
    space, model_times = problem.uncertain_space, []

    def run_model(model, x):
        start = time.process_time()
        y = model(x)
        model_times.append(time.process_time() - start)
        return y

    def read_clock():
        return time.process_time() - sum(model_times)

    levels = [
        replace(
            level,
            model=partial(run_model, level.model),
            jacobian=level.jacobian and partial(run_model, level.jacobian),
        )
        for level in levels or problem.levels
    ]
    arguments = {
        "quantile": {"prob": 0.95},
        "probability": {"thresh": {"y": exact["threshold"]}, "greater": True},
        "first_order_index": {"other": exact["leading_input"]},
        "total_index": {"other": exact["leading_input"]},
    }
    start = read_clock()
    result = estimate_statistics(
        levels, space, budget=case.budget, seed=case.seed, **settings
    )
    row = {"study": read_clock() - start, "cost": float(result.cost)}
    for name in statistics:
        start = read_clock()
        try:
            estimate = result.estimate(name, **arguments.get(name, {}))["y"]
            bounds = estimate.compute_confidence_interval(0.95)
            value, lower, upper = (float(x[0]) for x in (estimate.value, *bounds))
            if not (np.isfinite(value) and lower <= upper):
                raise ValueError(f"The estimate is {value} in [{lower}, {upper}].")
            row[name] = [value, lower, upper, read_clock() - start]
        except Exception as error:
            row.setdefault("exceptions", []).append(f"{name}: {error!r}")
    if not settings:
        row["prediction"] = measure_prediction(problem, result)
    return row


def measure_prediction(problem, result):
    """Return the RMS error of the surrogate at fresh runs, and the one that it reports."""
    points = problem.from_unit(
        np.random.default_rng(0).random((N_FRESH, len(problem.laws)))
    )
    values, errors = result.create_surrogate(with_std=True)._predict(points).T
    return [rms(values - problem.levels[-1].model(points)), rms(errors)]


def _try_study(run, statistics, case):
    try:
        return case, run(case, statistics)
    except Exception as error:
        return case, {"exceptions": [f"study: {error!r}"]}


def collect(run, cases, options):
    """Return the row of each case; the cache gives those that it has in full."""
    path, rows = options.cache and options.cache / f"{run.__name__}.jsonl", {}
    if path and path.exists():
        # What follows the last end of line was cut short by an interruption.
        lines = path.read_text().split("\n")[:-1]
        path.write_text("".join(f"{line}\n" for line in lines))
        rows = {Case(*case): row for case, row in map(json.loads, lines)}
    missing = [c for c in cases if not set(options.statistics) <= set(rows.get(c, ()))]
    job = partial(_try_study, run, options.statistics)
    if missing:
        # This study pays for the imports, so that no timed one does, here or in a fork.
        job(missing[0])
    forks = missing and options.processes > 1
    context = multiprocessing.get_context("fork")
    with context.Pool(options.processes) if forks else nullcontext() as workers:
        for case, row in (workers.imap_unordered if forks else map)(job, missing):
            rows[case] = row
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("a") as file:
                    print(json.dumps([case, row]), file=file)
    return {case: rows[case] for case in cases}


def _shorten(value, lower, upper, seconds):
    """Round an estimate to a ten-thousandth of its width, or else to twelve digits."""
    numbers = [float(f"{x:.12g}") for x in (value, lower, upper)]
    if 0 < upper - lower < np.inf:
        numbers = [
            round(x, 4 - int(np.floor(np.log10(upper - lower)))) for x in numbers
        ]
    return [*(None if np.isnan(x) else x for x in numbers), round(seconds, 3)]


def keep_rows(name, rows):
    """Add rows to ``figures/NAME.json``, where the statistics are listed in order."""
    table = load(name)
    for (problem, budget, seed), row in rows.items():
        table.setdefault(f"{problem} {budget}", {})[str(seed)] = [
            *(round(row[key], 3) if key in row else None for key in ("study", "cost")),
            *(_shorten(*row[key]) if key in row else None for key in STATISTICS),
            [float(f"{x:.3g}") for x in row.get("prediction", ())] or None,
            *([row["exceptions"]] if "exceptions" in row else []),
        ]
    save(name, table, separators=(",", ":"))


def load_rows(name):
    """Return the rows kept under a name, by case."""
    rows, keys = {}, ("study", "cost", *STATISTICS, "prediction", "exceptions")
    for label, by_seed in load(name).items():
        problem, budget = label.split()
        for seed, cells in by_seed.items():
            row = {key: cell for key, cell in zip(keys, cells) if cell is not None}
            rows[Case(problem, int(budget), int(seed))] = row
    return rows


def score_rows(rows, cases, statistic):
    """Return the pooled scores of a statistic over some cases."""
    groups, scores = defaultdict(list), []
    for case in cases:
        groups[case.problem, case.budget].append(rows[case][statistic][:3])
    for (name, _), estimates in groups.items():
        exact = get_exact(name)
        pair = exact[statistic]
        if statistic.endswith("index"):
            pair = pair[exact["leading_input"]]
        unit = exact["standard_deviation"][0] if statistic in STATISTICS[:3] else 1
        scores.append(compute_scores(estimates, *pair, unit))
    return pool(scores)


def _format(value, style):
    return ("-" if np.isnan(value) else f"{value:{style}}").rjust(9)


def _get_times(rows, cases, statistics):
    """Return the typical times of a study and of the reading of its statistics."""
    times = [
        (rows[c]["study"], sum(rows[c][s][3] for s in statistics if s in rows[c]))
        for c in cases
    ]
    return np.array([geometric_mean(t) for t in np.maximum(times, 1e-3).T])


def print_table(title, rows, cases, statistics, baselines):
    """Print the scores of some cases, beside those of the baselines that have them."""
    baselines = {k: v for k, v in baselines.items() if any(c in v for c in cases)}
    n_problems = len({case.problem for case in cases})
    title = f"{title}: {n_problems} problems, {len(cases)} studies"
    columns = ["error", "coverage", "excess", "score"]
    print(f"\n{title:55}", *(f"| {name:58}" for name in baselines))
    ours = "".join(f"{column:>9}" for column in columns)
    theirs = "".join(f"{c:>9}" for c in (*columns, "x/error", "x/score"))
    print(f"{'':19}{ours}", *[f"|{theirs}{'n':>5}"] * len(baselines))
    styles = (".2e", ".1%", ".2f", ".2e", ".2f", ".2f")
    for statistic in statistics:
        read = [case for case in cases if statistic in rows[case]]
        if not read:
            print(f"{statistic:19}{'none':>9}")
            continue
        cells = ["".join(map(_format, score_rows(rows, read, statistic)[:4], styles))]
        for kept in baselines.values():
            shared = [case for case in read if statistic in kept.get(case, ())]
            figures = [np.nan] * len(styles)
            if shared:
                new, old = (score_rows(r, shared, statistic) for r in (rows, kept))
                figures = *old[:4], new.error / old.error, new.score / old.score
            cells.append("".join(map(_format, figures, styles)) + f"{len(shared):5}")
        print(f"{statistic:19}{' |'.join(cells)}")
    for name, own in {"ours": rows, **baselines}.items():
        pairs = [own[c]["prediction"] for c in cases if "prediction" in own.get(c, ())]
        if len(pairs):
            true, reported = np.maximum(pairs, 1e-300).T
            ratio = geometric_mean(true / reported)
            print(f"{'true/reported':19}{ratio:9.2f} for the predictions of {name}")
    if timed := [case for case in cases if "study" in rows[case]]:
        study, reading = _get_times(rows, timed, statistics)
        cells = [f"{study:.2f} s a study, {reading:.2f} s reading".rjust(36)]
        for kept in baselines.values():
            text = ""
            if shared := [case for case in timed if "study" in kept.get(case, ())]:
                new, old = (_get_times(r, shared, statistics) for r in (rows, kept))
                text = f"{old[0]:.2f} s a study, {old[1]:.2f} s reading; in all, "
                text += f"ours is x{new.sum() / old.sum():.2f}"
            cells.append(text.rjust(59))
        print(f"{'own time':19}{' |'.join(cells)}", flush=True)


def print_faults(rows):
    """Print the exceptions and the budgets exceeded, and return their number."""
    faults = []
    for case, row in rows.items():
        messages = list(row.get("exceptions", ()))
        if row.get("cost", 0) > case.budget * (1 + 1e-9):
            messages.append(f"the study cost {row['cost']}")
        label = f"{case.problem}, budget {case.budget}, seed {case.seed}"
        faults += [f"!! {label}: {message}" for message in messages]
    print(*faults, f"{len(faults)} faults in {len(rows)} studies.", sep="\n")
    if faults:
        print("The tables leave out the estimates that raised an exception.")
    return len(faults)


def create_parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--half", choices=(*HALVES, "both"), default="design")
    add("--kind", choices=KINDS)
    add("--budgets", nargs="+", type=int, help=f"by default, {BUDGETS}")
    add("--seeds", type=int, help=f"their number; by default, {N_SEEDS}")
    add("--problems", nargs="+", metavar="NAME", help="names, from either half")
    add("--statistics", nargs="+", choices=STATISTICS, default=STATISTICS)
    add("--processes", type=int, default=2)
    add("--per-problem", action="store_true", help="also a table for each problem")
    add("--quick", action="store_true", help="a part of the design half, on two seeds")
    add(
        "--cache",
        type=Path,
        metavar="DIR",
        help="keeps each row as it comes, to resume; empty it when the code changes",
    )
    add("--keep", metavar="NAME", help="adds the rows to figures/NAME.json")
    add("--show", metavar="NAME", help="runs nothing, and reads figures/NAME.json")
    add(
        "--against",
        nargs="*",
        metavar="NAME",
        help="the kept figures to compare with; by default, 0.4.0's and SMT's",
    )
    return parser


def list_cases(options, kind, half):
    names = get_names(kind, half)
    if options.problems:
        names = [name for name in names if name in options.problems]
    elif options.quick:
        names = names[:: QUICK_STRIDES[kind]]
    n_seeds = options.seeds or (QUICK_N_SEEDS if options.quick else N_SEEDS[kind])
    return [
        Case(name, budget, seed)
        for budget in options.budgets or BUDGETS[kind]
        for name in names
        for seed in range(n_seeds)
    ]


def main(run=run_study, description=__doc__, **defaults):
    """Judge a function like :func:`run_study`; the exit status is 1 after any fault."""
    parser = create_parser(description)
    parser.set_defaults(**defaults)
    options = parser.parse_args()
    if unknown := set(options.problems or ()) - set(get_names()):
        parser.error(f"there is no problem {', '.join(sorted(unknown))}")
    if options.quick and options.half != "design":
        parser.error("--quick runs on the design half")
    if options.seeds is not None and options.seeds < 1:
        parser.error(f"--seeds must be at least 1; got {options.seeds}")
    for name in filter(None, (options.show, *(options.against or ()))):
        if not load(name):
            parser.error(f"there are no figures in {FIGURES / name}.json")
    names = ("release_0.4.0", "smt_mfk") if options.against is None else options.against
    baselines = {
        k: load_rows(k) for k in names if k not in (options.show, options.keep)
    }
    halves = HALVES if options.half == "both" else [options.half]
    if options.problems:
        halves = sorted(set(map(get_half, options.problems)))
    shown, all_rows = options.show and load_rows(options.show), {}
    for half in halves:
        for kind in [options.kind] if options.kind else KINDS:
            cases = list_cases(options, kind, half)
            if shown:
                rows = {case: shown[case] for case in cases if case in shown}
            else:
                rows = collect(run, cases, options)
            if options.keep and rows:
                keep_rows(options.keep, rows)
            tables = defaultdict(list)
            for case in sorted(rows) if options.per_problem else ():
                tables[f"{case.problem}, budget {case.budget}"].append(case)
            for case in rows:
                tables[f"{kind}, {half}, budget {case.budget}"].append(case)
            if len({case.budget for case in rows}) > 1:
                tables[f"{kind}, {half}, all budgets"] = list(rows)
            for title, chosen in tables.items():
                print_table(title, rows, chosen, options.statistics, baselines)
            all_rows |= rows
    print()
    raise SystemExit(bool(print_faults(all_rows)))


if __name__ == "__main__":
    main()
