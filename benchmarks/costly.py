"""Kills, parallel efficiency, and the price of the store."""

import heapq
import multiprocessing
import os
import shutil
import signal
import sqlite3
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path

from harness import estimate_statistics, np, run_sections, time_best

from distributed import Client, LocalCluster

from gemseo_mlmc import Level, Study, load_statistics
from gemseo_mlmc.problems import HeatRod, create_heat_problem, create_uncertain_space
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import digest

HEAT = create_heat_problem()
SPACE = HEAT.uncertain_space
SQUARE = create_uncertain_space(dict.fromkeys("ab", ("OTUniformDistribution", {})))
DATA = Path(__file__).parents[1] / "tests" / "data"


class SlowRod(HeatRod):
    """A level that sleeps."""

    def __init__(self, mesh_size, duration):
        super().__init__(mesh_size)
        self.duration = duration * mesh_size / 120

    def compute(self, inputs):
        time.sleep(self.duration)
        return super().compute(inputs)


def create_levels(duration):
    return [Level(SlowRod(size, duration), size) for size in (15, 30, 60, 120)]


def summarise(result):
    mean = result.estimate("mean")["y"]
    return mean.value[0], mean.standard_error[0], *result.n_evaluations


def simulate(level, log, x):
    """Sleep longer than runs that share a write, then log the run as ended."""
    time.sleep(0.011 * len(x))
    with open(log, "a") as file:
        file.writelines(f"{level} {a!r} {b!r}\n" for a, b in x.tolist())
    h = 0.1 * (1 - level)
    return np.exp(x[:, 0] + h) * np.sin(3 * x[:, 1] - h)


def list_recorded(path):
    """Return the finished runs of a store, as the log names them."""
    with closing(sqlite3.connect(path)) as database:
        if ("a",) not in database.execute("SELECT name FROM pragma_table_info('runs')"):
            return set()
        query = "SELECT level, a, b FROM runs WHERE status = 'done'"
        return {f"{k} {a!r} {b!r}" for k, a, b in database.execute(query)}


def kill(target, wait):
    """Run a function in a fork, and kill it after a wait; tell if it was still alive."""
    process = multiprocessing.get_context("fork").Process(target=target)
    process.start()
    wait(process)
    process.kill()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL), "A resumed study has failed."
    return process.exitcode != 0


def kill_studies(name, n_kills, folder, rng):
    """Kill studies until a count is reached, each time in one of their next runs or fits."""
    log, counts = Path(folder, f"{name}.log"), Counter()
    levels = [
        Level(partial(simulate, k, log), 0.4 + 0.6 * k, vectorized=False)
        for k in (0, 1)
    ]

    def read():
        return log.read_text().splitlines()

    def wait(process, n_runs):
        while len(read()) < n_runs and process.is_alive():
            time.sleep(0.005)
        time.sleep(rng.exponential(0.02))

    while counts["kills"] < n_kills:
        seed = counts["studies"]
        path = Path(folder, f"{name}{seed}.db")
        study = partial(estimate_statistics, levels, SQUARE, algo_name=name, budget=30)
        log.write_text("")
        expected, needed = summarise(study(seed=seed)), Counter(read())
        log.write_text("")
        resume, recorded = partial(study, seed=seed, store=path), set()
        is_killed = True
        while is_killed:
            start = len(read())
            if counts["kills"] < n_kills:
                is_killed = kill(resume, partial(wait, n_runs=start + rng.integers(3)))
            else:
                is_killed = resume() is None
            counts["kills"] += is_killed
            made, now = read()[start:], list_recorded(path)
            counts["recorded runs lost"] += len(recorded - now)
            counts["recorded runs repeated"] += len(recorded.intersection(made))
            in_flight = len(set(made) - now)
            counts["ended but not yet recorded"] += in_flight
            counts["most of these in a kill"] = max(
                counts["most of these in a kill"], in_flight
            )
            recorded = now
        counts["studies"] += 1
        counts["runs"] += needed.total()
        counts["same result"] += summarise(resume()) == expected and recorded == set(
            needed
        )
    return counts


def read_format(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def hash_runs(path):
    with Store(path, writable=False) as opened:
        series = opened.get_table().series
    return {key: digest(*one.get_block(len(one))) for key, one in series.items()}


def kill_migrations(n_kills, folder, rng):
    """Kill the first write to a store of release 0.2.0, swollen with 20,000 more runs."""
    old, path = Path(folder, "old.db"), Path(folder, "migrated.db")
    shutil.copy(DATA / "release_0_2_0/finished_auto.db", old)
    with closing(sqlite3.connect(old)) as database, database:
        for rows in np.arange(20_000.0).reshape(20, -1, 1):
            block = np.hstack(
                [rows, 1 + 0 * rows, 0 * rows, 0 * rows, rng.random((1000, 3))]
            )
            database.execute(
                "INSERT INTO runs (stream, level, n_inputs, n_outputs, data) "
                "VALUES ('7/random/0', 0, 2, 1, ?)",
                [block.astype("<f8").tobytes()],
            )
    journal, counts = Path(f"{path}-journal"), Counter()
    expected = hash_runs(old), summarise(load_statistics(old))

    def migrate():
        with Store(path, writable=True) as opened, opened.write():
            pass

    def wait(process, duration):
        while not journal.exists() and process.is_alive():
            time.sleep(0.001)
        start = time.perf_counter()
        process.join(duration)
        durations.append(time.perf_counter() - start)

    durations = []
    shutil.copy(old, path)
    kill(migrate, partial(wait, duration=None))
    while counts["kills"] < n_kills:
        shutil.copy(old, path)
        if kill(migrate, partial(wait, duration=rng.uniform(0, durations[0]))):
            counts["kills"] += 1
            counts["in a transaction"] += journal.exists()
            counts[f"left in format {read_format(path)}"] += 1
            migrate()
            after = hash_runs(path), summarise(load_statistics(path))
            counts["same runs and result"] += after == expected
    return counts


def kills():
    """Make 200 kills; a run is in flight from its start until the store has it."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("MLMC", "MLMC-MLCV", "ACV-KL", "Auto"):
            print(f"{name:10}", dict(kill_studies(name, 42, folder, rng)), flush=True)
        print("migration ", dict(kill_migrations(32, folder, rng)))


def identity():
    study = partial(estimate_statistics, create_levels(0.02), SPACE, budget=100)
    for name in ("MLMC", "MLMC-MLCV", "Auto"):
        serial = summarise(study(algo_name=name))
        local = summarise(study(algo_name=name, n_processes=3))
        options = {"n_workers": 3, "threads_per_worker": 1, "dashboard_address": None}
        with (
            LocalCluster(host="127.0.0.1", **options) as cluster,
            Client(cluster) as client,
        ):
            client.run(create_levels, 0)
            pid = next(iter(client.run(os.getpid).values()))
            killer = threading.Timer(0.5, os.kill, (pid, signal.SIGKILL))
            killer.start()
            dask = summarise(study(algo_name=name, executor=client))
            was_killed = not killer.is_alive()
        print(
            f"{name:10} processes: {local == serial}, Dask: {dask == serial}, "
            f"a worker killed midway: {was_killed}"
        )


def busy():
    """Print the share of 8 workers' time that is in the models, and in their sleep."""
    inside = multiprocessing.Value("d")

    class TimedRod(SlowRod):
        def execute(self, input_data):
            start = time.perf_counter()
            data = super().execute(input_data)
            duration = time.perf_counter() - start
            with inside.get_lock():
                inside.value += duration
            return data

    def measure(name, budget, seed):
        levels = [Level(TimedRod(size, 0.05), size) for size in (15, 30, 60, 120)]
        inside.value, start = 0, time.perf_counter()
        result = estimate_statistics(
            levels, SPACE, algo_name=name, budget=budget, seed=seed, n_processes=8
        )
        available = 8 * (time.perf_counter() - start)
        return inside.value / available, 0.05 * result.cost / available

    for name in ("MLMC", "MLMC-MLCV", "Auto"):
        estimate_statistics(HEAT.levels, SPACE, algo_name=name, budget=100)
        for budget in (300, 1000, 3000):
            running, asleep = np.median([measure(name, budget, k) for k in range(3)], 0)
            print(f"{name:10} budget {budget}: {running:.0%} busy, {asleep:.0%} asleep")


def store():
    with tempfile.TemporaryDirectory(dir=".") as folder:
        study = partial(estimate_statistics, uncertain_space=SPACE, algo_name="MC")
        levels = [Level(SlowRod(120, 0.012), 1)]
        bare = time_best(lambda: study(levels, budget=500), 1)
        kept = time_best(
            lambda: study(levels, budget=500, store=Path(folder, "slow.db")), 1
        )
        print(f"one write a run: {(kept - bare) / 500 * 1e3:.2f} ms a run")
        path = Path(folder, "million.db")
        large = partial(study, HEAT.levels, budget=10**6, store=path)
        writing = time_best(large, 1)
        loading = time_best(lambda: load_statistics(path).compute_mean(), 1)
        print(
            f"a million runs: made and written in {writing:.1f} s, "
            f"{path.stat().st_size / 1e6:.0f} MB, loaded in {loading:.1f} s, "
            f"resumed in {time_best(large, 1):.1f} s"
        )


def thousand_workers():
    """Replay the rounds on simulated workers; a run of the reference takes ten minutes."""
    n_workers, rng = 1000, np.random.default_rng(0)
    for name, ratio in (("MLMC", 1.1), ("Auto", 3)):
        for budget in (3000, 30_000):
            settings = {"sampling_ratio": ratio, "batch_size": 4 * n_workers}
            study = Study(HEAT.costs, SPACE, algo_name=name, budget=budget, **settings)
            work = elapsed = n_rounds = 0
            while len(runs := study.ask()):
                costs = np.sort(HEAT.costs[runs.level])[::-1]
                durations = 600 * costs * rng.lognormal(0, 0.2, len(costs))
                ends = [0.0] * n_workers
                for index, duration in enumerate(durations):
                    # One process hands the tasks out, at a millisecond each.
                    heapq.heapreplace(ends, max(ends[0], 1e-3 * index) + duration)
                x = runs[SPACE.variable_names].to_numpy()
                results = runs.assign(
                    y=np.choose(runs.level, [v.model.compute(x) for v in HEAT.levels])
                )
                elapsed += max(ends) + time_best(partial(study.tell, results), 1)
                work, n_rounds = work + durations.sum(), n_rounds + 1
            print(
                f"{name:5} budget {budget}: {work / n_workers / elapsed:.0%} "
                f"busy, {n_rounds} rounds"
            )


if __name__ == "__main__":
    run_sections(kills, identity, busy, store, thousand_workers)
