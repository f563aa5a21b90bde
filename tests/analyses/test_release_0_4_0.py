"""The stores of release 0.4.0 open, resume and extend. Never rewrite the files in data/.

These tests use the public interface and exact values, so they hold for any emulator and
any choice of points.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import assert_near

from gemseo_mlmc import load_statistics
from gemseo_mlmc.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")

FOLDER = Path(__file__).parents[1] / "data" / "release_0_4_0"
FIGURES = json.loads((FOLDER / "figures.json").read_text())
SCRIPT = runpy.run_path(str(FOLDER / "write_stores.py"))
BUDGET, STUDIES, TIMES = SCRIPT["BUDGET"], SCRIPT["STUDIES"], SCRIPT["TIMES"]


def list_runs(store):
    """Return the level, the inputs and the outputs of each run, sorted."""
    dataset = load_statistics(store).to_dataset()
    levels = dataset.get_view(variable_names="level")
    parts = levels, dataset.input_dataset, dataset.output_dataset
    return sorted(np.hstack([part.to_numpy() for part in parts]).tolist())


def call_again(name, store, budget):
    """Return the result of a study's call, and the runs that its models made."""
    function, study = STUDIES[name]
    simulator = SCRIPT["Simulator"](function)
    return study(simulator, budget=budget, store=store), simulator.runs


def assert_right(name, result):
    if name == "mesh":
        mean = result.estimate("mean")["y"]
        assert_near(mean, 10, 0.3)
        assert set(mean.error_budget) == {"runs", "mesh", "inputs"}
    elif name == "curve":
        exact = np.append(2, -2 * np.expm1(-TIMES[1:]) / TIMES[1:])
        assert result.compute_mean()["y"] == pytest.approx(exact, abs=2e-3)
        assert result.axes["y"].tolist() == TIMES.tolist()
    else:
        assert result.samples.mean().tolist() == pytest.approx([2.1, 0.4], abs=0.02)


def assert_goes_on(name, store, old, budget):
    """Check that a call adds to the old runs, and pays for none of them again."""
    result, new = call_again(name, store, budget)
    assert new
    assert not {tuple(run[:3]) for run in old} & {tuple(run[:3]) for run in new}
    assert list_runs(store) == sorted(old + new)
    assert 0.8 * budget < result.cost <= budget
    assert_right(name, result)


@pytest.mark.parametrize("name", STUDIES)
def test_a_finished_study_opens_whole_then_extends(name, tmp_path):
    store = Path(shutil.copy(FOLDER / f"{name}.db", tmp_path))
    old = FIGURES[name]["runs"]
    assert list_runs(store) == sorted(old)
    assert store.read_bytes() == (FOLDER / store.name).read_bytes()

    recalled, new = call_again(name, store, BUDGET)
    assert not new
    assert_right(name, recalled)

    assert_goes_on(name, store, old, BUDGET + 4)


@pytest.mark.parametrize("name", STUDIES)
def test_a_stopped_study_resumes(name, tmp_path):
    store = shutil.copy(FOLDER / f"{name}_stopped.db", tmp_path)
    old = FIGURES[f"{name}_stopped"]["runs"]
    if name != "calibration":
        # A calibration has no result until it is finished.
        assert list_runs(store) == sorted(old)
    assert_goes_on(name, store, old, BUDGET)


def test_a_study_file_reads_a_new_output_from_its_folders_then_extends(
    tmp_path, capsys
):
    folder = shutil.copytree(FOLDER / "file", tmp_path / "file")
    file, store = folder / "bar.toml", folder / "bar.db"
    old, kept = list_runs(store), set(folder.glob("bar.runs/*/*"))
    assert len(old) == len(kept) == 12
    main(["status", str(store)])
    assert "202.7" in capsys.readouterr().out

    again = "[outputs]\nagain = { pattern = '= (\\S+)' }"
    file.write_text(file.read_text().replace("[outputs]", again))
    assert main(["run", str(file)]) == 0
    assert set(folder.glob("bar.runs/*/*")) == kept
    assert list_runs(store) == [[*run, run[-1]] for run in old]

    file.write_text(file.read_text().replace("budget = 8", "budget = 12"))
    assert main(["run", str(file)]) == 0
    assert set(folder.glob("bar.runs/*/*")) > kept
    assert_near(load_statistics(store).estimate("mean")["stress"], 500 * np.log(1.5), 2)
