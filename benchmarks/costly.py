"""Kills, parallel efficiency, and the price of the store."""

import heapq
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

from harness import estimate_statistics, np, run_sections, time_best

from distributed import Client, LocalCluster

from gemseo_mlmc import Level, Study, load_statistics
from gemseo_mlmc.problems import HeatRod, create_heat_problem

HEAT = create_heat_problem()
SPACE = HEAT.uncertain_space


class SlowRod(HeatRod):
    """A level that sleeps, and can log each run that it finishes."""

    def __init__(self, mesh_size, duration, log=None):
        super().__init__(mesh_size)
        self.duration, self.log = duration * mesh_size / 120, log

    def compute(self, inputs):
        time.sleep(self.duration)
        if self.log:
            with open(self.log, "a") as file:
                file.write(".")
        return super().compute(inputs)


def create_levels(duration, log=None):
    return [Level(SlowRod(size, duration, log), size) for size in (15, 30, 60, 120)]


def summarise(result):
    mean = result.estimate("mean")["y"]
    return mean.value[0], mean.standard_error[0], *result.n_evaluations


def kills():
    rng = np.random.default_rng(0)
    for name in ("MLMC", "MLMC-MLCV", "Auto"):
        with tempfile.TemporaryDirectory() as folder:
            log, store = Path(folder, "log"), Path(folder, "study.db")
            log.touch()
            study = partial(
                estimate_statistics, uncertain_space=SPACE, algo_name=name, budget=150
            )
            expected = study(create_levels(0))
            n_runs = expected.n_evaluations.sum()
            resume = partial(study, create_levels(0.1, log), store=store)
            n_kills = 0
            for moment in np.sort(rng.integers(0, n_runs - 30, 20)):
                process = multiprocessing.get_context("fork").Process(target=resume)
                process.start()
                while log.stat().st_size < moment:
                    time.sleep(0.002)
                time.sleep(rng.uniform(0, 0.03))
                process.kill()
                process.join()
                n_kills += process.exitcode == -9
            is_same = summarise(resume()) == summarise(expected)
            print(
                f"{name:10} {n_kills} kills, same result: {is_same}, "
                f"{log.stat().st_size - n_runs} of {n_runs} runs repeated"
            )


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
        large()
        loading = time_best(lambda: load_statistics(path).compute_mean(), 1)
        print(
            f"a million runs: loaded in {loading:.1f} s, resumed in {time_best(large, 1):.1f} s"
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
