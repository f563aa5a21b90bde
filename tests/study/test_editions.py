"""One store through edits of its study: no run is lost, and none is used stale."""

import json
import os
import pickle
import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, uniform
from support import Counter, Formula, allow, assert_near

from gemseo_mlmc import (
    Categorical,
    Command,
    Level,
    calibrate,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.cli._main import main
from gemseo_mlmc.execution._content import hash_content

pytestmark = allow("The runs are too few|The distribution of")


@pytest.fixture
def study(tmp_path):
    def run(levels, laws, **settings):
        space = create_uncertain_space(laws)
        return estimate_statistics(levels, space, store=tmp_path / "s.db", **settings)

    return run


def scale(factor, x):
    return factor * x[:, 0]


def test_another_law_then_the_first_again(study, tmp_path, caplog):
    model = Counter(partial(scale, 2))
    study([Level(model, 1)], {"x": norm()}, budget=10)
    moved = study([Level(model, 1)], {"x": norm(0.3, 0.8)}, budget=0)
    assert "10 stored runs still hold" in caplog.text
    assert_near(moved.estimate("mean")["y"], 0.6, 0.01)
    study([Level(model, 1)], {"x": uniform(100, 1)}, budget=6)
    assert "10 are set aside, as they lie far" in caplog.text
    back = study([Level(model, 1)], {"x": norm()}, budget=0)
    assert (back.n_reused.tolist(), model.count) == ([10], 16)
    with closing(sqlite3.connect(tmp_path / "s.db")) as store:
        (text,) = store.execute(
            "SELECT value FROM meta WHERE key = 'reported'"
        ).fetchone()
    means = [entry["figures"][0]["value"] for entry in json.loads(text)]
    assert means == pytest.approx([0, 0.6, 201, 0], abs=0.02)


def test_default_that_becomes_uncertain_and_the_reverse(study):
    model = Formula(lambda x, k: {"y": x + k}, {"x": 0, "k": 2})
    study([Level(model, 1)], {"x": norm()}, budget=8)
    wider = study([Level(model, 1)], {"x": norm(), "k": norm(2.2)}, budget=10)
    assert (wider.n_reused.tolist(), model.count) == ([8], 18)
    assert_near(wider.estimate("variance")["y"], 2, 0.02)
    again = study([Level(model, 1)], {"x": norm()}, budget=0)
    assert again.n_reused.tolist() == [8]
    assert_near(again.estimate("mean")["y"], 2, 0.01)


@allow("No run of .fine. that succeeded")
def test_level_added_and_labels_reordered(study):
    def fine(x):
        return x[:, 0] ** 2

    study([Level(fine, 1)], {"x": norm(), "c": Categorical(["a", "b"])}, budget=8)
    levels = [Level(partial(scale, 1), 0.1), Level(fine, 1)]
    result = study(levels, {"c": Categorical(["b", "a", "z"]), "x": norm()}, budget=0)
    assert result.n_reused.tolist() == [0, 8]


def test_cost_and_derived_output_keep_the_sample(study):
    models = [Counter(partial(scale, factor)) for factor in (0.9, 1)]
    settings = {"algo_name": "MLMC", "budget": 40}
    first = study(map(Level, models, (0.1, 1)), {"x": norm()}, **settings)
    counts = [model.count for model in models]
    derived = {"z": lambda y: y["y"][:, 0] + 1}
    second = study(
        map(Level, models, (0.2, 2)), {"x": norm()}, derived=derived, **settings
    )
    assert [model.count for model in models] == counts
    assert second.compute_mean()["z"] == pytest.approx(first.compute_mean()["y"] + 1)


@pytest.mark.parametrize(("factor", "n_kept"), [(2, 9), (3, 1)])
def test_one_run_tells_whether_changed_code_has_other_results(study, factor, n_kept):
    study([Level(lambda x: 2 * x[:, 0], 1)], {"x": norm(1)}, budget=9)
    model = Counter(lambda x: x[:, 0] + (factor - 1) * x[:, 0])
    result = study([Level(model, 1, name="level 0")], {"x": norm(1)}, budget=9)
    assert_near(result.estimate("mean")["y"], factor, 0.01)
    assert model.count == (1 if factor == 2 else 10)
    assert result.n_reused[0] + result.n_evaluations[0] == n_kept + model.count - 1


def test_content_is_what_the_code_reads_and_not_what_it_writes():
    def create(offset):
        calls = []

        def model(x):
            calls.append(x)
            return x + offset

        return model

    first = create(1)
    before = hash_content(first)
    first(0)
    assert before == hash_content(first) == hash_content(create(1))
    assert before != hash_content(create(2))


def test_another_program_on_the_path(study, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for digit in (1, 22):
        (tmp_path / "solver").write_text(f"#!/bin/sh\necho {digit}$1\n")
        (tmp_path / "solver").chmod(0o755)
        level = Level(Command("solver {{ x }}", {"y": {}}, directory=tmp_path), 1)
        result = study([level], {"x": uniform(0.1, 0.8)}, budget=8, algo_name="MC")
    assert 220 < result.compute_mean()["y"][0] < 221


def test_budget_of_zero_needs_runs(study):
    with pytest.raises(ValueError, match="positive budget"):
        study([Level(partial(scale, 1), 1)], {"x": norm()}, budget=0)


def test_predictions_from_the_command_and_from_a_saved_surrogate(study, tmp_path):
    result = study([Level(partial(scale, 2), 1)], {"x": norm(), "k": 3}, budget=8)
    (points := tmp_path / "points.csv").write_text("x\n0.5\n-1\n")
    assert not main(["predict", str(tmp_path / "s.db"), str(points)])
    table = pd.read_csv(tmp_path / "points_predicted.csv")
    assert list(table) == ["x", "k", "y", "y_std"]
    assert table.y.tolist() == pytest.approx([1, -2], abs=0.01)
    saved = pickle.loads(pickle.dumps(result.create_surrogate()))
    assert saved.execute({"x": np.array([0.5])})["y"] == pytest.approx(1, abs=0.01)


def test_limit_sees_a_peak_between_the_points_of_the_grid(tmp_path):
    (tmp_path / "m.py").write_text(
        "from gemseo_mlmc import Curve\n"
        "def f(x):\n    return Curve([0, 0.2, 0.25, 0.3, 1], [x, x, x + 5, x, x])\n"
    )
    (path := tmp_path / "s.toml").write_text(
        'budget = 30\nalgorithm = "MC"\n[inputs]\nx = { law = "normal", mean = 0, std = 0.1 }\n'
        "[outputs]\nv = { grid = [0, 0.5, 1] }\n[limits]\nv = { maximum = 2, risk = 0.1 }\n"
        '[[levels]]\nfunction = "m.py:f"\ncost = 1\n'
    )
    assert main(["run", str(path)]) == 3
    assert load_statistics(tmp_path / "s.db").compute_mean()["v_max"] == pytest.approx(
        5, abs=0.1
    )
    page = (tmp_path / "s.html").read_text("utf-8")
    assert "Signature" in page
    assert "m.py (" in page
    (tmp_path / "s.html").write_text("mine")
    assert main(["run", str(path)]) == 1


@allow("No value of the inputs")
def test_calibration_that_cannot_fit(tmp_path):
    def model(x):
        return {"a": 10 + x[:, 0], "b": 10 - x[:, 0]}

    problem = (
        [Level(model, 1)],
        create_uncertain_space({"x": norm()}),
        {"a": 12, "b": 12},
    )
    inferred = calibrate(*problem, noise=0.05, budget=6)
    assert inferred.samples.x.std() > 0.5
    rejected = calibrate(*problem, noise=0.05, budget=6, discrepancy=False)
    page = rejected.write_report(tmp_path / "p.html", thresh={"a": 11}, risk=0.1)
    assert "judges no limit" in page.read_text("utf-8")


def test_a_sample_keeps_the_levels_that_are_unchanged(study):
    cheap = Counter(partial(scale, 1))
    for factor in (1.1, 1.2):
        levels = [Level(cheap, 0.1), Level(partial(scale, factor), 1)]
        result = study(levels, {"x": norm(1)}, algo_name="MLMC", budget=60)
    assert_near(result.estimate("mean")["y"], 1.2, 0.1)
    assert cheap.count < 1.3 * result.n_evaluations[0]
