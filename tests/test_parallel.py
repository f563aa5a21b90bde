import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from gemseo.disciplines.wrappers.disc_from_exe import DiscFromExe
from support import Formula, assert_near, assert_same, create_levels, kink, run

from gemseo_mlmc import Level, ModelFailureError


def crash(x):
    if (x[:, 1] > 0.9).any():
        os.kill(os.getpid(), signal.SIGKILL)
    return kink(0, x)


@pytest.mark.parametrize("algo_name", ["MLMC-MLCV", "Auto"])
def test_processes_give_the_serial_result(algo_name):
    settings = {"algo_name": algo_name, "budget": 100}
    expected = run(**settings)
    assert_same(run(n_processes=3, **settings), expected)
    with ProcessPoolExecutor(2) as executor:
        assert_same(run(executor=executor, **settings), expected)


def test_threads_share_no_discipline_and_get_it_once():
    users = set()

    class Spy(Formula):
        def _run(self, input_data):
            users.add((threading.get_ident(), id(self)))
            time.sleep(0.002)
            return {"y": input_data["a"]}

    with ThreadPoolExecutor(3) as executor:
        run(
            [Level(Spy(None, {"a": 0, "b": 0}), 1)],
            algo_name="MC",
            budget=100,
            executor=executor,
        )
    threads, copies = map(set, zip(*users))
    assert 1 < len(threads) == len(copies) == len(users)


def test_time_limit_on_an_executor():
    release = threading.Event()

    def slow(x):
        release.wait(600 * (x[0, 1] > 0.9))
        return kink(0, x)

    with (
        ThreadPoolExecutor(2) as executor,
        pytest.raises(ModelFailureError, match="took more than"),
    ):
        run([Level(slow, 1)], algo_name="MC", budget=40, timeout=1.0, executor=executor)
    release.set()


def test_dead_worker_is_a_failed_run():
    children = set(multiprocessing.active_children())
    settings = {"algo_name": "MC", "budget": 40, "on_failure": "skip"}
    expected = run(
        [Level(lambda x: np.where(x[:, 1] > 0.9, np.nan, kink(0, x)), 1)], **settings
    )
    assert expected.n_failures[0] > 0
    assert_same(run([Level(crash, 1)], n_processes=2, **settings), expected)
    with ProcessPoolExecutor(2) as executor:
        assert_same(run([Level(crash, 1)], executor=executor, **settings), expected)
    with pytest.raises(ModelFailureError, match="process died"):
        run([Level(crash, 1)], algo_name="MC", budget=40, n_processes=2)
    assert set(multiprocessing.active_children()) <= children


def test_dask_with_a_worker_killed_midway(tmp_path):
    marker = tmp_path / "killed"

    def wrap(function):
        def model(x):
            if len(x) > 40 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(x)

        return model

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        result = run(create_levels(wrap), budget=100, executor=client)
    assert marker.exists()
    assert_same(result, run(budget=100))


def test_segfault_on_dask_is_a_failed_run():
    def segfault(x):
        if (x[:, 1] == largest).any():
            faulthandler.disable()
            os.kill(os.getpid(), signal.SIGSEGV)
        return kink(0, x)

    settings = {"algo_name": "MC", "budget": 10, "on_failure": "skip"}
    largest = run(create_levels()[-1:], **settings).dataset.to_numpy()[:, 1].max()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        # With a time limit the points go one by one, so only one worker has to restart.
        result = run([Level(segfault, 1)], executor=client, timeout=600, **settings)
    assert (result.n_evaluations.tolist(), result.n_failures.tolist()) == ([10], [1])


def test_spawn(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        """
import multiprocessing
from gemseo_mlmc import estimate_statistics
from gemseo_mlmc.problems import create_heat_problem

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn", force=True)
    heat = create_heat_problem()
    for n in (1, 2):
        result = estimate_statistics(
            heat.levels, heat.uncertain_space, algo_name="MLMC", budget=200,
            n_processes=n, enable_progress_bar=False,
        )
        print(result.compute_mean()["y"].tolist())
"""
    )
    lines = subprocess.check_output([sys.executable, script], text=True).splitlines()
    assert lines[-1] == lines[-2] != "[nan]"


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_executable_with_run_directories(tmp_path, pool):
    (tmp_path / "in.tpl").write_text(
        "a = GEMSEO_INPUT{a::0.5}\nb = GEMSEO_INPUT{b::0.5}\n"
    )
    (tmp_path / "out.tpl").write_text("y = GEMSEO_OUTPUT{y::0.0}\n")
    (tmp_path / "solve.sh").write_text(
        """awk '{s += $3} END {printf "y = %.12f\\n", s}' in.txt > out.txt"""
    )
    (tmp_path / "runs").mkdir()
    discipline = DiscFromExe(
        tmp_path / "in.tpl",
        tmp_path / "out.tpl",
        tmp_path / "runs",
        f"sh {tmp_path / 'solve.sh'}",
        "in.txt",
        "out.txt",
    )
    with pool(3) if pool else nullcontext() as executor:
        workers = {"executor": executor} if pool else {"n_processes": 3}
        result = run([Level(discipline, 1)], algo_name="MC", budget=40, **workers)
    assert len(list((tmp_path / "runs").iterdir())) == 40
    runs = result.dataset
    assert runs.output_dataset.to_numpy()[:, 0] == pytest.approx(
        runs.input_dataset.to_numpy().sum(1)
    )
    assert_near(result.estimate("mean")["y"], 1.0, 0.1)
