"""Outside solvers: our time for each run, kills of the study, and Slurm's time limit."""

from harness import OPTIONS, estimate_statistics, np, run_sections

import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from gemseo_mlmc import Command, Level, ModelFailureError, Slurm
from gemseo_mlmc.problems._base import create_uniform_space

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from slurm_cluster import list_jobs, start_cluster

SPACE = create_uniform_space({"a": (0, 1), "b": (0, 1)})
N_KILLS = 20
SOLVER = """\
echo {{ h }} {{ a }} >> ../../../started
sleep {{ seconds }}
awk 'BEGIN { printf "%.17g", exp({{ a + h }}) * sin({{ 3 * b - h }}) }'
echo {{ h }} {{ a }} >> ../../../ended
"""


def measure(function):
    """Return the seconds of a call on the clock, and of processor with its children."""
    start, before = time.perf_counter(), sum(os.times()[:4])
    function()
    return np.array([time.perf_counter() - start, sum(os.times()[:4]) - before])


def time_runs(count, folder):
    (folder / "deck").write_text("Y = {{ a }} {{ b }}\n")
    command = Command("cat deck", {"y": r"Y = (\S+)"}, ["deck"], directory=folder)
    settings = {"algo_name": "MC", "budget": count, "store": folder / "study.db"}
    ours = measure(lambda: estimate_statistics([Level(command, 1)], SPACE, **settings))
    assert len(list(folder.glob("runs/*/*"))) == count
    arguments = ["cat", folder / "deck"]
    bare = measure(
        lambda: [
            subprocess.run(arguments, stdout=subprocess.DEVNULL) for _ in range(200)
        ]
    )
    return 1e3 * (ours / count - bare / 200)


def overhead():
    """Time whole studies of `cat` with a store, less the time of `cat` itself."""
    for count in (10, 100, 5000):
        with tempfile.TemporaryDirectory() as folder:
            clock, processor = time_runs(count, Path(folder))
        # The first study loads GEMSEO's factories.
        if count > 10:
            print(
                f"{count:5} runs: {processor:.1f} ms of processor a run, {clock:.1f} ms on "
                "the clock (the target is 20)",
                flush=True,
            )


def solve(folder, seconds, **settings):
    (folder / "solve.sh").write_text(SOLVER)
    levels = [
        Level(
            Command(
                "sh solve.sh",
                {"y": {}},
                ["solve.sh"],
                parameters={"h": h, "seconds": cost * seconds},
                directory=folder,
            ),
            cost,
        )
        for h, cost in ((0.1, 0.25), (0, 1))
    ]
    result = estimate_statistics(
        levels,
        SPACE,
        algo_name="MLMC",
        budget=60,
        store=folder / "study.db",
        **settings,
    )
    return result.compute_mean()["y"][0], *result.n_evaluations


def drive(*arguments, **settings):
    os.setsid()
    solve(*arguments, **settings)


def count_lines(path):
    return Counter(path.read_text().splitlines() if path.exists() else ())


def count_recorded(folder):
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(folder / "study.db")) as store,
    ):
        return store.execute("SELECT count(*) FROM runs WHERE attempts").fetchone()[0]
    return 0


def kill_studies(label, seconds, longest_life, **settings):
    """Kill studies at random moments, until twenty kills have fallen on unfinished ones."""
    generator, totals = np.random.default_rng(OPTIONS.first_seed), Counter()
    with tempfile.TemporaryDirectory() as name:
        expected = solve(Path(name), 0)
    while totals["kills"] < N_KILLS:
        with tempfile.TemporaryDirectory(suffix=" a study") as name:
            folder, recorded, unfinished = Path(name), 0, set()
            while totals["kills"] < N_KILLS:
                driver = multiprocessing.get_context("fork").Process(
                    target=drive, args=(folder, seconds), kwargs=settings
                )
                driver.start()
                driver.join(generator.uniform(0.05, longest_life))
                if not driver.is_alive():
                    assert driver.exitcode == 0
                    break
                at_kill = count_lines(folder / "ended")
                # The study's process dies alone, or with its workers.
                with suppress(ProcessLookupError):
                    if totals["kills"] % 2:
                        os.killpg(driver.pid, signal.SIGKILL)
                driver.kill()
                driver.join()
                totals["kills"] += 1
                before, recorded = recorded, count_recorded(folder)
                totals["recorded runs lost"] += max(before - recorded, 0)
                # The workers notice within a fifth of a second.
                time.sleep(0.5)
                # A solver may also end while the study dies; that run was under way.
                late = count_lines(folder / "ended") - at_kill
                unfinished |= set(late)
            totals["results that differ"] += (
                solve(folder, seconds, **settings) != expected
            )
            started, ended = (count_lines(folder / x) for x in ("started", "ended"))
            totals["runs"] += len(ended)
            lost = sum(n - 1 - (run in unfinished) for run, n in ended.items() if n > 1)
            totals["finished runs made again"] += lost
            totals["runs under way made again"] += started.total() - len(ended) - lost
    print(
        f"{label}: {', '.join(f'{n} {key}' for key, n in totals.items())}", flush=True
    )


def local():
    kill_studies("one process", 0.2, 1.5)
    kill_studies("four processes", 0.8, 2.5, n_processes=4)


def slurm():
    with start_cluster():
        kill_studies("Slurm", 2, 3, executor=Slurm(pack_time=1.5))
        states = Counter(state for (state,) in list_jobs("%T"))
    print(f"    its jobs: {dict(states)}")


def time_limit():
    """Wait for Slurm to end a job at its shortest limit, of a minute."""
    with start_cluster(), tempfile.TemporaryDirectory() as name:
        try:
            solve(Path(name), 1000, executor=Slurm(time=1, jobs=1))
        except ModelFailureError as error:
            print(error)
        else:
            raise AssertionError


if __name__ == "__main__":
    run_sections(overhead, local, slurm, time_limit)
