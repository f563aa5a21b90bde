"""Studies on a real Slurm cluster. Only one job loads GEMSEO, which takes seconds."""

import multiprocessing
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from time import sleep

import numpy as np
import pytest
from slurm_cluster import MISSING, call, list_jobs, start_cluster, wait_for

from gemseo_mlmc import Command, Level, ModelFailureError, Slurm, estimate_statistics
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.execution._models import Task
from gemseo_mlmc.execution.slurm import _workers
from gemseo_mlmc.execution.slurm._job import Job
from gemseo_mlmc.execution.slurm._queue import count_seconds
from gemseo_mlmc.problems._base import create_uniform_space

pytestmark = pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")

SPACE = create_uniform_space({"x": (0, 1)})


@pytest.fixture(scope="module")
def cluster():
    if MISSING:
        pytest.skip(f"Slurm cannot run here: there is no {', '.join(MISSING)}.")
    with start_cluster():
        yield


@pytest.fixture
def new_jobs(cluster, tmp_path, monkeypatch):
    """Move to a new folder, and give a function that lists the jobs submitted since."""
    (tmp_path / "a 100% study").mkdir()
    monkeypatch.chdir(tmp_path / "a 100% study")
    last = max((int(number) for (number,) in list_jobs("%i")), default=0)
    yield lambda *fields: [
        row[1:] for row in list_jobs("%i", *fields) if int(row[0]) > last
    ]
    call("scancel", f"--user={os.getuid()}")
    wait_for(lambda: not call("squeue", "--noheader"))


def query(statement):
    with closing(sqlite3.connect("study.db")) as store:
        return store.execute(statement).fetchall()


def run(levels, executor, **settings):
    settings = {"algo_name": "MC", "budget": 2, "store": "study.db", **settings}
    return estimate_statistics(levels, SPACE, executor=executor, **settings)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_jobs_outlive_the_study_and_none_is_submitted_twice(new_jobs, tmp_path):
    calls, gate = tmp_path / "calls", tmp_path / "gate"
    script = 'echo $0 >> "$1"; until [ -e "$2" ]; do sleep 0.1; done; echo $0 $UNIT'
    fine = Command(
        [["sh", "-c", script, "{{ x }}", str(calls), str(gate)]], {"y": r"(\S+) mm"}
    )
    levels = [
        Level(Command("echo {{ x + 0.1 * x**2 }}", {"y": {}}), 0.01, name="coarse"),
        Level(fine, 1, name="fine"),
    ]
    slurm = Slurm(
        "main",
        time=30,
        memory="100M",
        levels={"fine": {"cores": 2, "time": "1:00:00", "setup": "export UNIT=mm"}},
    )
    settings = {"algo_name": "MLMC", "budget": 2.35, "n_initial_samples": (30, 2)}
    driver = multiprocessing.get_context("fork").Process(
        target=run, args=(levels, slurm), kwargs=settings
    )
    driver.start()
    wait_for(lambda: calls.exists() and len(calls.read_text().split()) == 2)
    driver.kill()
    driver.join()
    with ThreadPoolExecutor(1) as pool:
        resumed = pool.submit(run, levels, slurm, **settings)
        try:
            wait_for(lambda: len(query("SELECT * FROM runs WHERE attempts")) >= 32)
        finally:
            gate.touch()
        result = resumed.result()
    assert len(calls.read_text().split()) == result.n_evaluations[1] == 2
    x, y, level = np.transpose(query("SELECT x, y, level FROM runs"))
    assert y == pytest.approx(x + 0.1 * x**2 * (level == 0), rel=1e-15)
    jobs = new_jobs("%l", "%c", "%m")
    assert jobs.count(["1:00:00", "2", "100M"]) == 2
    assert jobs.count(["30:00", "1", "100M"]) == len(jobs) - 2 <= 4


def test_a_study_within_a_job_obeys_its_directives(new_jobs, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "77")
    solver = Command(
        [["sh", "-c", "echo ${SLURM_MEM_PER_CPU:-5} # {{ x }}"]], {"y": {}}
    )
    slurm = Slurm(setup=["export A=1", "#SBATCH --time=7"])
    assert run([Level(solver, 1)], slurm).compute_mean()["y"] == 5
    assert {time for (time,) in new_jobs("%l")} == {"7:00"}


def test_a_held_job_is_named_and_awaited(new_jobs, caplog):
    levels = [Level(Command("echo {{ x }}", {"y": {}}), 1)]
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(run, levels, Slurm(options=["--hold"], jobs=1))
        wait_for(lambda: "held" in caplog.text.lower())
        while not study.done():
            call("scontrol", "release", ",".join(n for (n,) in new_jobs("%i")))
            sleep(0.3)
    assert study.result().n_evaluations == 2


@pytest.mark.parametrize(
    "settings", [{"options": ["--test-only"]}, {"setup": ["#SBATCH --array=1-4"]}]
)
def test_options_that_queue_no_plain_job(settings):
    with pytest.raises(ValueError, match="queues plain jobs"):
        Slurm(**settings)


def test_a_python_level_runs_in_a_pack(new_jobs):
    def model(x):
        if (x > 0.7).any():
            raise ArithmeticError("no convergence")
        return {"y": 2 * x[:, 0], "job": 0 * x[:, 0] + int(os.environ["SLURM_JOB_ID"])}

    hierarchy = Hierarchy([Level(model, 1, vectorized=True)], {"x": 1})
    workers = _workers.SlurmWorkers(hierarchy, Slurm(), Path("study.db"), None)
    inputs, outcomes = np.array([[0.1], [0.2], [0.9], [0.3]]), []
    while (start := len(outcomes)) < 4:
        workers.submit(0, Task(0, inputs[start:], 0, rows=range(start, 4)))
        ((_, results),) = wait_for(lambda: workers.collect(True))
        outcomes += results.failures.values() or results.outputs.tolist()
    ((job,),) = new_jobs("%i")
    failure = "ArithmeticError('no convergence')"
    assert outcomes == [[int(job), 0.2], [int(job), 0.4], failure, [int(job), 0.6]]


def test_a_solver_that_is_cancelled_runs_again_and_a_wrong_pattern_costs_no_run(
    new_jobs,
):
    # A shell could outlive its cancelled child, and finish the run.
    script = (
        "echo $0 >> ../../../calls; [ -e ../../../gate ] || exec sleep 300; echo Y $0"
    )

    def study(pattern):
        command = Command([["sh", "-c", script, "{{ x }}"]], {"y": pattern})
        return run([Level(command, 1)], Slurm(jobs=1))

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(study, "Z (.*)")
        wait_for(Path("calls").exists)
        call("scancel", new_jobs("%i")[0][0])
        with pytest.raises(ModelFailureError, match="was cancelled"):
            first.result()
    Path("gate").touch()
    with pytest.raises(ModelFailureError, match="nothing matches"):
        study("Z (.*)")
    assert study("Y (.*)").cost == 2
    assert len(Path("calls").read_text().split()) == 3


def test_a_job_that_is_preempted_is_a_failed_run(new_jobs):
    levels = [Level(lambda x: x[:, 0], 1)]
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(run, levels, Slurm(cores=8, setup="sleep 300", jobs=1))
        wait_for(lambda: new_jobs("%T") == [["RUNNING"]])
        call("sbatch", "--partition=urgent", "--wrap=true")
        with pytest.raises(ModelFailureError, match=r"Slurm job \d+ was pre-empted"):
            study.result()
    assert (
        "pre-empted" in query("SELECT failure FROM runs WHERE status = 'failed'")[0][0]
    )
    # The same call makes that run again.
    with pytest.raises(ModelFailureError, match=r"(?s)job \d+ failed.*no licence"):
        run(levels, Slurm(setup=["echo no licence", "false"], jobs=1))


@pytest.mark.parametrize(
    ("state", "log", "n_done", "reason"),
    [
        ("TIMEOUT", "", 0, "ran out of time"),
        ("", "*** JOB 7 CANCELLED AT 9:00 DUE TO TIME LIMIT ***", 0, "ran out of time"),
        ("", "*** JOB 7 CANCELLED AT 9:00 DUE TO PREEMPTION ***", 1, "was pre-empted"),
        ("", None, 0, "left the queue"),
        # The earlier runs of its pack used the time up, so this one is submitted again.
        ("TIMEOUT", "", 1, None),
    ],
)
def test_the_end_of_a_job_outlasts_slurm_s_memory(tmp_path, state, log, n_done, reason):
    """Slurm's shortest time limit is a minute: benchmarks/commands.py waits for one."""
    (tmp_path / "runs.json").write_text('[["a", "b", "c"], ""]')
    (tmp_path / "number").write_text("7\n")
    (tmp_path / "results.jsonl").write_text('{"outputs": [1]}\n' * n_done + '{"outp')
    if log is not None:
        (tmp_path / "slurm.log").write_text(log)
    Job(tmp_path).note_state(state)
    job = Job(tmp_path)
    job.refresh()
    assert job.is_over
    assert len(job.lines) == n_done + bool(reason)
    assert reason is None or f"job 7 {reason}" in job.lines[-1]["failure"]


def test_mistakes_are_named_before_any_job(new_jobs, monkeypatch):
    levels = [Level(lambda x: x[:, 0], 1, name="fine")]
    with pytest.raises(ValueError, match='Did you mean "fine"'):
        run(levels, Slurm(levels={"fin": {"cores": 2}}))
    with pytest.raises(ValueError, match="needs a store"):
        run(levels, Slurm(), store=None)
    with pytest.raises(ValueError, match=r"Slurm refused.*invalid partition"):
        run(levels, Slurm("none"))
    assert not new_jobs()
    # The job that was refused is no failed run: the next call submits it.
    with pytest.raises(ModelFailureError, match=r"(?s)job \d+ failed.*second"):
        run(levels, Slurm(setup=["echo second", "false"], jobs=1))
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with pytest.raises(ValueError, match="login node"):
        run(levels, Slurm())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "2h"}, '"time" must be'),
        ({"cores": 0}, '"cores" must be'),
        ({"memory": "lots"}, '"memory" must be'),
        ({"options": ["account=a"]}, '"options" must be'),
        ({"levels": {"fine": {"core": 2}}}, 'Did you mean "cores"'),
        ({"levels": {"fine": {"cores": 1.5}}}, '"cores" must be'),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Slurm(**arguments)


def test_times_are_those_of_sbatch():
    times = 2, "2:30", "1:00:05", "1-12", "1-0:30", "1-0:0:1", None
    seconds = [120, 150, 3605, 129600, 88200, 86401, np.inf]
    assert list(map(count_seconds, times)) == seconds
