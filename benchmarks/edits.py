"""One store through edits of its study.

``strap``: the CalculiX example through six edits, each beside a fresh study.
``kills``: studies that are killed at random while they migrate or edit a store.
"""

from harness import OPTIONS, np, run_sections

import multiprocessing
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from scipy import stats

from gemseo_mlmc import Command, Level, create_uncertain_space, estimate_statistics

ROOT = Path(__file__).parents[1]
OUTPUTS = {
    "stress": {
        "file": "strap.frd",
        "after": "STRESS",
        "pattern": r"^ -1.{10}(.{12})",
        "match": "first",
    },
    "deflection": {"file": "strap.dat", "pattern": r"^ +\d+ +\S+ +(\S+)"},
}
LAWS = {
    "tension": stats.norm(20e3, 1500),
    "side_load": stats.norm(1000, 300),
    "radius": stats.uniform(11.5, 1),
}
FIRST = {
    "laws": LAWS,
    "constants": {"young": 210e3, "thickness": 6.0, "offset": 0.0},
    "costs": {15: 0.03, 3.75: 0.3},
    "outputs": ["stress"],
    "settings": {},
}
WIDER = LAWS | {"side_load": stats.norm(1100, 350)}
EDITS = {
    "none": {},
    "a new output": {"outputs": ["stress", "deflection"]},
    "another cost": {"costs": {15: 0.05, 3.75: 0.3}},
    "another law": {"laws": WIDER},
    "an uncertain constant": {"laws": WIDER | {"thickness": stats.uniform(5.7, 0.6)}},
    "one more level": {"costs": {15: 0.05, 7.5: 0.1, 3.75: 0.3}},
    "a quantile": {
        "settings": {"statistic": "quantile", "statistic_arguments": {"prob": 0.99}}
    },
}


def run_strap(study, folder, budget):
    outputs = {name: OUTPUTS[name] for name in study["outputs"]}
    levels = [
        Level(
            Command(
                "ccx -i strap",
                outputs,
                ["strap.inp", "mesh.inp"],
                parameters={"mesh_size": size, **study["constants"]},
                directory=ROOT / "examples" / "calculix",
                folder=folder / "runs",
            ),
            cost,
            name=f"size {size}",
        )
        for size, cost in study["costs"].items()
    ]
    space = create_uncertain_space(study["laws"])
    result = estimate_statistics(
        levels, space, budget=budget, store=folder / "s.db", **study["settings"]
    )
    bounds = result.estimate("quantile", prob=0.99)["stress"]
    return result, np.ravel(bounds.compute_confidence_interval())


def strap():
    study = FIRST
    print(f"{'edit':24}solved  in use  99% quantile     fresh study")
    with TemporaryDirectory() as name:
        folder = Path(name, "edited")
        folder.mkdir()
        solved = 0
        for label, change in EDITS.items():
            study = study | change
            result, (low, high) = run_strap(study, folder, 8)
            before, solved = solved, len(list(folder.glob("runs/*/*")))
            Path(name, label).mkdir()
            least, most = run_strap(study, Path(name, label), 8)[1]
            in_use = (result.n_evaluations + result.n_reused).sum()
            print(
                f"{label:24}{solved - before:6}{in_use:8}  {low:.1f} to {high:.1f}  "
                f"{least:.1f} to {most:.1f}  "
                f"{'agree' if max(low, least) <= min(high, most) else 'DISAGREE'}",
                flush=True,
            )
        print(f"{solved} runs solved in all.")


def list_outputs(store):
    """Return the first output of every finished run, in any edition of a store."""
    with closing(sqlite3.connect(store)) as database:
        query = (
            "SELECT t.name FROM sqlite_master t, pragma_table_info(t.name) c "
            "WHERE t.name LIKE '%run_rows' AND c.name = 'y'"
        )
        names = [name for (name,) in database.execute(query)]
        return {
            value
            for name in names
            for (value,) in database.execute(
                f"SELECT y FROM {name} WHERE status = 'done'"
            )
        }


def edit_forever(store, seed):
    for shift in np.random.default_rng(seed).random(1000):
        space = create_uncertain_space(dict.fromkeys("ab", stats.uniform(0, 1 + shift)))
        level = Level(lambda x: x.sum(1), 1)
        estimate_statistics([level], space, algo_name="MC", budget=20, store=store)


def kills():
    original = ROOT / "tests" / "data" / "format_1.db"
    context = multiprocessing.get_context("fork")
    rng = np.random.default_rng(0)
    n_lost = n_edits = 0
    with TemporaryDirectory() as name:
        whole = shutil.copy(original, Path(name, "whole.db"))
        space = create_uncertain_space(dict.fromkeys("ab", stats.uniform()))
        level = Level(lambda x: x.sum(1), 1)
        start = time.perf_counter()
        result = estimate_statistics(
            [level], space, algo_name="MC", budget=20, store=whole
        )
        span = min(time.perf_counter() - start, 0.3)
        first = list_outputs(whole) - set(result.dataset.output_dataset.to_numpy().flat)
        for seed in range(OPTIONS.seeds or 100):
            if seed % 4 == 0:
                store = shutil.copy(original, Path(name, f"{seed}.db"))
                known = first
            process = context.Process(target=edit_forever, args=(store, seed))
            process.start()
            time.sleep(span * rng.random())
            process.kill()
            process.join()
            found = list_outputs(store)
            # A store that is still of format 1 has no such table, and is read by the next study.
            if found:
                n_lost += len(known - found)
                n_edits += len(found) > len(known)
                known = found
    print(f"{n_lost} runs lost; the store had grown before {n_edits} of the kills.")


if __name__ == "__main__":
    run_sections(strap, kills)
