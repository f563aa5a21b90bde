import gc
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing.synchronize import SemLock

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, Future, LocalCluster, get_worker
from gemseo_api import DiscFromExe
from slurm_cluster import wait_for
from support import (
    SAMPLED,
    Formula,
    assert_near,
    assert_same,
    create_levels,
    few_runs,
    kink,
    run,
    run_sample,
    skipped_points,
)

from gemseo_mlmc import Command, Level, ModelFailureError
from gemseo_mlmc.execution import _processes
from gemseo_mlmc.execution._executors import ExecutorWorkers, count_workers


def crash(x):
    if (x[:, 1] > 0.9).any():
        os.kill(os.getpid(), signal.SIGKILL)
    return kink(0, x)


@pytest.mark.parametrize(
    "study",
    [
        partial(run, algo_name="MLMC-MLCV", budget=100),
        partial(run, create_levels()[1:], budget=8),
        partial(run_sample, budget=SAMPLED),
    ],
    ids=["MLMC-MLCV", "emulator", "sample"],
)
def test_processes_give_the_serial_result(study):
    expected = study()
    assert_same(study(n_processes=3), expected)
    with ProcessPoolExecutor(2) as executor:
        assert_same(study(executor=executor), expected)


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


@skipped_points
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


def create_cluster(n_workers, processes=False, **options):
    """Workers in this process start at once, and Dask treats them as any others."""
    # With no address at all, each cluster would ask for the same port.
    http = {
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    options = {"threads_per_worker": 1, **http, **options}
    return LocalCluster(n_workers=n_workers, processes=processes, **options)


def lose_worker():
    """Have the scheduler lose the worker of this task, as at the end of its wall time."""
    worker = get_worker()
    worker.loop.add_callback(worker.batched_stream.comm.abort)
    time.sleep(0.1)


@pytest.mark.parametrize("allowed_failures", [0, 3])
def test_dask_with_a_worker_lost_midway(tmp_path, allowed_failures):
    marker = tmp_path / "lost"
    marker.touch()

    def model(x):
        if (x[:, 1] == largest).any() and marker.exists():
            marker.unlink()
            lose_worker()
        return kink(0, x)

    settings = {"algo_name": "MC", "budget": 30}
    expected = run(create_levels()[-1:], **settings)
    largest = expected.dataset.to_numpy()[:, 1].max()
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        create_cluster(2) as cluster,
        Client(cluster) as client,
    ):
        result = run([Level(model, 1)], executor=client, **settings)
        assert count_workers(client) == 1
    assert_same(result, expected)


def test_dask_with_a_worker_process_killed_midway(tmp_path):
    marker = tmp_path / "alive"
    marker.touch()

    def model(x):
        if (x[:, 1] == largest).any() and marker.exists():
            marker.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:, 1]

    settings = {"algo_name": "MC", "budget": 30}
    expected = run([Level(lambda x: x[:, 1], 1)], **settings)
    largest = expected.compute_maximum()["y"]
    # A forked worker has nothing to import, which saves seconds.
    config = {"distributed.worker.multiprocessing-method": "fork"}
    with (
        dask.config.set(config),
        create_cluster(1, processes=True) as cluster,
        Client(cluster) as client,
    ):
        (before,) = client.run(os.getpid).values()
        result = run([Level(model, 1)], executor=client, **settings)
        assert before not in (os.getpid(), *client.run(os.getpid).values())
    assert_same(result, expected)
    assert not result.n_failures.any()


def test_dask_tasks_that_are_cancelled_are_sent_again(tmp_path):
    """They are held meanwhile: Dask may never settle one that is cancelled as it ends."""
    gate = tmp_path / "gate"

    def model(x):
        while not gate.exists():
            time.sleep(0.01)
        return kink(0, x)

    def cancel():
        for _ in range(3):
            while sum(map(len, client.processing().values())) < 2:
                time.sleep(0.01)
            time.sleep(0.3)
            client.cancel([Future(key, client) for key in list(client.futures)])
        gate.touch()

    settings = {"algo_name": "MC", "budget": 60}
    with create_cluster(2) as cluster, Client(cluster) as client:
        thread = threading.Thread(target=cancel, daemon=True)
        thread.start()
        result = run([Level(model, 1)], executor=client, **settings)
        thread.join()
    assert_same(result, run(create_levels()[-1:], **settings))


def test_ctrl_c_ends_a_solver_on_dask(tmp_path):
    mark = tmp_path / "pid"
    solver = Command(
        [["sh", "-c", f"echo $$ > {mark}; exec sleep 200 # {{{{ a + b }}}}"]],
        {"y": {}},
        directory=tmp_path,
    )

    def interrupt():
        wait_for(lambda: mark.exists() and mark.read_text())
        os.kill(os.getpid(), signal.SIGINT)

    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    with create_cluster(1) as cluster, Client(cluster) as client:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            run([Level(solver, 1)], executor=client, algo_name="MC", budget=4)
        signal.signal(signal.SIGINT, former)
        wait_for(lambda: not psutil.pid_exists(int(mark.read_text())), patience=60)


@few_runs
def test_the_workers_of_a_dask_executor_are_counted():
    with create_cluster(1, threads_per_worker=3) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        assert count_workers(client) == count_workers(executor) == 3
        assert ExecutorWorkers([], executor, None).capacity == 3
        settings = {"algo_name": "MLMC", "budget": 60}
        assert_same(run(executor=executor, **settings), run(**settings))


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_adaptive_cluster_grows_from_nothing(vectorized):
    def model(x):
        time.sleep(0.04 * len(x))
        return kink(0, x)

    with create_cluster(0) as cluster, Client(cluster) as client:
        # Runs much shorter than the target duration must queue up to be noticed.
        adaptive = cluster.adapt(maximum=4, interval="50ms", target_duration="200ms")
        run([Level(model, 1, vectorized)], algo_name="MC", budget=60, executor=client)
    assert max(event["n"] for _, event in adaptive.log if event["status"] == "up") > 2


@few_runs
def test_more_processes_than_levels():
    settings = {"algo_name": "MLMC", "budget": 60}
    assert_same(run(n_processes=5, **settings), run(**settings))


def test_more_connections_than_one_wait_can_take():
    readers, writers = zip(*(multiprocessing.Pipe(False) for _ in range(130)))
    assert not _processes._wait(readers, 0.01)
    for index in (0, 60, 129):
        writers[index].send(None)
    assert _processes._wait(readers, 1) == [readers[0], readers[60], readers[129]]


@few_runs
@skipped_points
def test_a_run_that_kills_its_dask_workers_is_a_failed_run():
    def model(x):
        if (x[:, 1] == largest).any():
            lose_worker()
        return kink(0, x)

    settings = {"algo_name": "MC", "budget": 10, "on_failure": "skip"}
    largest = run(create_levels()[-1:], **settings).dataset.to_numpy()[:, 1].max()
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        create_cluster(6) as cluster,
        # A cluster known by its address gets spare tasks, which die with the culprit.
        Client(cluster.scheduler_address) as client,
    ):
        result = run([Level(model, 1)], executor=client, **settings)
    assert (result.n_evaluations.tolist(), result.n_failures.tolist()) == ([10], [1])


@pytest.fixture
def spawn():
    method = multiprocessing.get_start_method()
    multiprocessing.set_start_method("spawn", force=True)
    yield
    multiprocessing.set_start_method(method, force=True)


@few_runs
@pytest.mark.usefixtures("spawn")
def test_spawn():
    """A worker is killed at the end, so it would leak any semaphore that it held."""

    def function(a, b):
        count = 0
        if multiprocessing.parent_process():
            count = sum(SemLock in type(item).__mro__ for item in gc.get_objects())
        return {"y": a + 2 * b + count}

    levels = [Level(Formula(function, {"a": 0, "b": 0}), 1)]
    settings = {"algo_name": "MC", "budget": 4}
    # A timeout takes one worker; each would spend seconds importing GEMSEO.
    assert_same(run(levels, timeout=600, **settings), run(levels, **settings))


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
