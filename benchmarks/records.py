"""Studies recorded seed by seed, and the figures that are kept in ``figures/``."""

from harness import OPTIONS, np

import argparse
import json
import multiprocessing
import time
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

FIGURES = Path(__file__).parent / "figures"
FILTERS = argparse.ArgumentParser(add_help=False)
FILTERS.add_argument("--problems", nargs="+", help="names of problems, or of sets")
FILTERS.add_argument("--budgets", nargs="+", type=int, help="replaces the budgets")
_job = None


def select(problems, sets=None, default=None):
    """Return the names of the problems that the command line asks for."""
    names = []
    for name in OPTIONS.problems or default or problems:
        if name not in problems and name not in (sets or {}):
            known = ", ".join([*(sets or {}), *problems])
            raise SystemExit(f'There is no problem "{name}"; choose among {known}.')
        names += [name] if name in problems else sets[name]
    return list(dict.fromkeys(names))


def _record(seed):
    start = time.process_time()
    try:
        record = _job(seed)
    except Exception as error:
        record = {"exception": f"{type(error).__name__}: {error}"}
    return {"seed": seed, "seconds": time.process_time() - start, **record}


def collect(label, job, n_seeds):
    """Return a row for each seed, from a function of the seed that gives a dictionary.

    With ``--cache``, each row is written down as it comes and never computed again.
    Seeds that raise are reported, and have no figure; ``None`` means that all did.
    """
    global _job
    _job = job
    seeds = range(OPTIONS.first_seed, OPTIONS.first_seed + (OPTIONS.seeds or n_seeds))
    path = OPTIONS.cache and OPTIONS.cache / f"{label}.jsonl"
    lines = path.read_text().splitlines() if path and path.exists() else []
    records = {record["seed"]: record for record in map(json.loads, lines)}

    def note(record):
        records[record["seed"]] = record
        if path and "exception" not in record:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a") as file:
                print(json.dumps(record, default=lambda x: x.tolist()), file=file)

    missing = [seed for seed in seeds if seed not in records]
    if missing:
        # The first seed runs here, so that the forks inherit GEMSEO's factories.
        note(_record(missing.pop(0)))
    forks = missing and OPTIONS.processes > 1
    context = multiprocessing.get_context("fork")
    with context.Pool(OPTIONS.processes) if forks else nullcontext() as pool:
        for record in (pool.imap if forks else map)(_record, missing):
            note(record)
    table = pd.DataFrame([records[seed] for seed in seeds])
    if "exception" not in table:
        return table
    raised = table.dropna(subset="exception")
    print(
        f"!! {label}: seeds {list(raised.seed)} raised {raised.exception.iloc[0]}",
        flush=True,
    )
    return table.drop(raised.index) if len(raised) < len(table) else None


def describe(estimate):
    """Return the value, the standard error and the 95% bounds of a scalar estimate."""
    lower, upper = estimate.compute_confidence_interval(0.95)
    return [
        float(x[0]) for x in (estimate.value, estimate.standard_error, lower, upper)
    ]


class Verdict:
    """Estimates from :func:`describe`, against an exact value and its own error."""

    def __init__(self, rows, exact, doubt=0.0):
        self.values, self.bars, self.lower, self.upper = np.array(list(rows)).T
        self.errors = self.values - exact
        # Nothing finer than the exact value's own error can be observed.
        self.error = max(rms(self.errors), np.max(doubt))
        self.covers = (self.lower - 3 * doubt <= exact) & (
            exact <= self.upper + 3 * doubt
        )
        self.coverage = self.covers.mean()
        self.width = np.median(self.upper - self.lower)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def load(name):
    """Return the figures kept under a name."""
    path = FIGURES / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save(name, table, **style):
    """Write the figures kept under a name, a row to a line."""
    rows = sorted(table.items())
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v, **style)}" for k, v in rows)
    draft = FIGURES / f"{name}.draft"
    draft.write_text(f"{{\n{lines}\n}}\n")
    draft.replace(FIGURES / f"{name}.json")


def keep(name, key, figures, digits=4):
    """Keep and print one row of figures."""
    figures = json.loads(
        json.dumps(figures, default=lambda x: x.tolist()),
        parse_float=lambda text: float(f"{float(text):.{digits}g}"),
    )
    save(name, {**load(name), key: figures})
    print(key, figures, flush=True)
