"""The stores of release 0.3.0 open, resume and extend. Never rewrite the files in data/.

These tests use the public interface and exact values, so they hold for any emulator and
any choice of points.
"""

import json
import re
import runpy
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from support import assert_near

from gemseo_mlmc import load_statistics
from gemseo_mlmc.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")

FOLDER = Path(__file__).parents[1] / "data" / "release_0_3_0"
FIGURES = json.loads((FOLDER / "figures.json").read_text())
SCRIPT = runpy.run_path(str(FOLDER / "write_stores.py"))
BUDGET, STUDIES, TAIL = SCRIPT["BUDGET"], SCRIPT["STUDIES"], SCRIPT["TAIL"]


def list_runs(result):
    """Return the level, the inputs and the outputs of each run, sorted."""
    dataset = result.to_dataset()
    levels = dataset.get_view(variable_names="level")
    parts = levels, dataset.input_dataset, dataset.output_dataset
    return sorted(np.hstack([part.to_numpy() for part in parts]).tolist())


def call_again(name, store, budget):
    """Return the result of a study's call, and the runs that its models made."""
    function, study = STUDIES[name]
    simulator = SCRIPT["Simulator"](function)
    return study(simulator.levels, budget=budget, store=store), simulator.runs


def assert_right(name, result):
    if name == "mean":
        assert_near(result.estimate("mean")["y"], np.exp(1 / 8), 0.1)
    elif name == "tail":
        exact = norm.sf(2.5 * np.log(5) / 2**0.5)
        assert_near(result.estimate("probability", **TAIL)["y"], exact, exact)
    else:
        lightest = (10 + norm.isf(1e-2)) / 5
        assert result.compute_mean()["mass"] == pytest.approx(lightest, rel=0.03)


def assert_goes_on(name, store, old, budget):
    """Check that a call adds to the old runs, and pays for none of them again."""
    result, new = call_again(name, store, budget)
    assert new
    assert not {tuple(run[:3]) for run in old} & {tuple(run[:3]) for run in new}
    assert list_runs(result) == sorted(old + new)
    assert 0.8 * budget < result.cost <= budget
    assert list_runs(load_statistics(store)) == list_runs(result)
    assert_right(name, result)


@pytest.mark.parametrize("name", STUDIES)
def test_finished_study_opens_whole_then_extends(name, tmp_path):
    store, old = (
        Path(shutil.copy(FOLDER / f"{name}.db", tmp_path)),
        FIGURES[name]["runs"],
    )
    loaded = load_statistics(store)
    assert list_runs(loaded) == sorted(old)
    assert_right(name, loaded)
    assert store.read_bytes() == (FOLDER / store.name).read_bytes()

    recalled, new = call_again(name, store, BUDGET)
    assert not new
    assert list_runs(recalled) == sorted(old)

    assert_goes_on(name, store, old, BUDGET + 6)


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        ("mean", r"Mean of y .* 1\.133 . +1\.095 to 1\.171"),
        ("tail", r"Probability of y >= 5 .* 0\.00222 . +0\.00180 to 0\.00270"),
        ("design", r"Design x .* 2\.46677"),
    ],
)
def test_status_keeps_the_figure_of_that_release(name, figure, tmp_path, capsys):
    """The figures are those of the summaries in figures.json."""
    store = shutil.copy(FOLDER / f"{name}.db", tmp_path)
    call_again(name, store, BUDGET)
    main(["status", store])
    lines = capsys.readouterr().out.splitlines()
    row = next(i for i, line in enumerate(lines) if "0.3.0 or earlier" in line)
    assert re.search(figure, lines[row])
    assert f"| {version('gemseo-mlmc')} " in lines[row + 1]


@pytest.mark.parametrize("name", STUDIES)
def test_stopped_study_resumes(name, tmp_path):
    store = shutil.copy(FOLDER / f"{name}_stopped.db", tmp_path)
    old = FIGURES[f"{name}_stopped"]["runs"]
    if name != "design":
        # An optimisation has no estimate until it has found its design.
        assert list_runs(load_statistics(store)) == sorted(old)
    assert_goes_on(name, store, old, BUDGET)
