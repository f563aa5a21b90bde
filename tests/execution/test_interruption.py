"""Ctrl-C, as real signals: OpenTURNS takes their handler at each call."""

import gc
import multiprocessing
import os
import signal
import subprocess
import time

import numpy as np
import openturns as ot
import pytest
from support import Formula, create_space, exact_fit, few_runs, run, thin_tail

from gemseo_mlmc import Level, MultilevelWarning, load_statistics


def run_in_terminal(function):
    """Return the exit code of a function that has a process group to itself."""

    def main():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        function()

    process = multiprocessing.get_context("fork").Process(target=main)
    process.start()
    process.join()
    return process.exitcode


def press():
    os.killpg(0, signal.SIGINT)
    time.sleep(30)


def press_during_openturns():
    levels = ot.Point(np.linspace(0.1, 0.9, 10**6))
    law = ot.Beta(2, 3, 0, 1)
    subprocess.Popen(f"sleep 0.2; kill -INT {os.getpid()}", shell=True)
    for _ in range(30):
        law.computeQuantile(levels)


@pytest.mark.parametrize(
    ("stop", "n_processes"), [(press, 1), (press, 2), (press_during_openturns, 1)]
)
def test_ctrl_c_keeps_what_has_finished(stop, n_processes, tmp_path):
    def function(a, b):
        if model.count == 45:
            stop()
        ot.Normal().getMean()
        return {"y": a}

    def study():
        with pytest.raises(KeyboardInterrupt) as error:
            run([Level(model, 1)], n_processes=n_processes, **settings)
        assert len(error.value.runs[0]) == 44 or n_processes > 1
        assert len(error.value.runs[0]) >= 30
        # A second one must work too.
        with pytest.raises(KeyboardInterrupt):
            press()

    model, store = Formula(function, {"a": 0, "b": 0}), tmp_path / "study.db"
    settings = {"algo_name": "MC", "budget": 200, "on_failure": "skip", "store": store}
    code = run_in_terminal(study)
    for _ in range(15 * (stop is press_during_openturns)):
        # OpenTURNS aborts by itself if the signal falls where it cannot unwind.
        if code == -signal.SIGABRT:
            store.unlink()
            code = run_in_terminal(study)
    assert code == 0
    with pytest.warns(MultilevelWarning, match="not finished"):
        assert not load_statistics(store).n_failures.any()


@few_runs
@exact_fit
@thin_tail
@pytest.mark.parametrize("algo_name", ["MLMC-MLCV", "Auto"])
def test_ctrl_c_works_in_every_run_and_after(algo_name):
    def model(x):
        with pytest.raises(KeyboardInterrupt):
            press()
        return np.sin(x).sum(1)

    def study():
        # Freeing an object of OpenTURNS takes the handler too, at a time of its own.
        gc.disable()
        space = create_space(law="OTTriangularDistribution")
        levels = [Level(model, 0.1), Level(model, 1)]
        result = run(levels, space, algo_name=algo_name, budget=30)
        result.compute_quantile(0.9)
        model(np.ones((1, 2)))

    assert run_in_terminal(study) == 0
