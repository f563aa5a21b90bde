"""Stores as earlier releases wrote them. Never rewrite the files in data/."""

import json
import multiprocessing
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from support import (
    Counter,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    few_runs,
    peaked_step,
    run,
)

from gemseo_mlmc import Study, load_statistics
from gemseo_mlmc.runs._store import Store

DATA = Path(__file__).parents[1] / "data"


def copy(name, folder):
    return shutil.copy(DATA / name, folder)


@few_runs
def test_store_of_format_1(tmp_path):
    store = copy("format_1.db", tmp_path)
    result = load_statistics(store)
    assert result.n_evaluations.tolist() == [160, 13, 3]
    assert result.compute_mean()["y"][0] == pytest.approx(1.5484394686370748, rel=1e-9)
    assert_near(result.estimate("median")["y"], 1.5, 0.5)
    runs = result.dataset
    assert runs.output_dataset.to_numpy()[:, 0] == pytest.approx(
        create_levels()[-1].model(runs.input_dataset.to_numpy())
    )
    levels = create_levels(Counter)
    run(levels, algo_name="MLMC-CV[0]", budget=12, store=store)
    assert sum(v.model.count for v in levels) < 0.2 * result.n_evaluations.sum()


def hash_file(path):
    return sha256(Path(path).read_bytes()).digest()


def with_holes(function):
    return lambda x: np.where(
        x[:, 1:] > 0.9, np.nan, np.column_stack([function(x), x[:, 0]])
    )


@pytest.mark.parametrize(
    ("name", "wrap", "settings"),
    [
        ("finished_auto", lambda f: f, {"budget": 30}),
        (
            "finished_with_failures",
            with_holes,
            {"algo_name": "MLBLUE", "budget": 40, "on_failure": "skip"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")
def test_finished_study_keeps_its_figures_then_extends(name, wrap, settings, tmp_path):
    store = copy(f"release_0_2_0/{name}.db", tmp_path)
    expected = json.loads((DATA / "release_0_2_0/figures.json").read_text())[name]
    content, levels = hash_file(store), create_levels(lambda f: Counter(wrap(f)))
    for result in (load_statistics(store), run(levels, store=store, **settings)):
        assert result.n_evaluations.tolist() == expected["n_evaluations"]
        assert result.n_failures.tolist() == expected["n_failures"]
        for statistic in ("mean", "variance", "median"):
            estimate = result.estimate(statistic)["y"]
            figures = np.array([estimate.value, estimate.standard_error])
            assert figures == pytest.approx(np.array(expected[statistic]), rel=1e-9)
    assert hash_file(store) == content
    assert not any(level.model.count for level in levels)

    larger = run(levels, store=store, **{**settings, "budget": 70})
    counts = [level.model.count for level in levels]
    assert (larger.n_evaluations - counts).tolist() == expected["n_evaluations"]
    assert 60 < larger.cost <= 70
    assert_same(load_statistics(store), larger)
    with closing(sqlite3.connect(store)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)


def simulate(runs):
    x = runs[["a", "b"]].to_numpy()
    return runs.assign(y=np.choose(runs.level, [v.model(x) for v in create_levels()]))


@pytest.mark.parametrize(
    ("name", "algo_name"),
    [
        ("auto", "Auto"),
        ("first", "Auto"),
        ("mlmc_mlcv", "MLMC-MLCV"),
        ("acv_mf", "ACV-MF"),
    ],
)
@pytest.mark.filterwarnings("ignore:The runs are too few")
def test_jobs_that_release_0_2_0_asked_for_can_be_told(name, algo_name, tmp_path):
    store = copy(f"release_0_2_0/asked_{name}.db", tmp_path)
    jobs = simulate(pd.read_csv(DATA / f"release_0_2_0/asked_{name}.csv"))

    def reopen():
        return Study(
            [0.04, 0.2, 1], create_space(), algo_name=algo_name, budget=60, store=store
        )

    reopen().tell(jobs[::-2])
    reopen().tell(jobs[["id", "y"]])
    while len(runs := reopen().ask()):
        assert not set(runs.id) & set(jobs.id)
        reopen().tell(simulate(runs))
    result = reopen().statistics
    assert 55 < result.cost <= 60
    assert_near(result.estimate("mean")["y"], 1.5, 0.05)
    with closing(sqlite3.connect(store)) as database:
        stored = pd.read_sql("SELECT * FROM runs", database).set_index("id")
    assert stored.y[jobs.id].tolist() == jobs.y.tolist()
    assert (
        stored.level.value_counts().sort_index().tolist()
        == result.n_evaluations.tolist()
    )


def test_half_told_study_of_release_0_1_0_goes_on(tmp_path):
    study = Study(
        [0.05, 1],
        create_space("abc"),
        budget=200,
        store=copy("revision_1.db", tmp_path),
    )
    while len(runs := study.ask()):
        x = runs[["a", "b", "c"]].to_numpy()
        gap = 0.2 * (runs.level == 0) * np.sin(40 * x[:, 0] * x[:, 1])
        study.tell(runs.assign(y=np.exp(np.sin(6 * x)).prod(1) + gap))
    exact = quad(lambda x: np.exp(np.sin(6 * x)), 0, 1)[0] ** 3
    assert_near(study.statistics.estimate("mean")["y"], exact, 0.1)
    assert study.statistics.cost <= 200


@pytest.mark.parametrize("method", ["put", "put_runs", "put_study", "put_arrays"])
@pytest.mark.filterwarnings("ignore:The runs are too few")
@peaked_step
def test_killed_migration_loses_nothing(method, tmp_path):
    store = copy("release_0_2_0/finished_auto.db", tmp_path)
    before = load_statistics(store)

    def migrate():
        with Store(store, writable=True) as opened:
            setattr(opened, method, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
            with opened.write():
                pass

    process = multiprocessing.get_context("fork").Process(target=migrate)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert_same(load_statistics(store), before)
    assert hash_file(store) == hash_file(DATA / "release_0_2_0/finished_auto.db")
