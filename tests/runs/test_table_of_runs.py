"""A study is its runs: plain tables, time limits, and estimates so far."""

import sqlite3
import time
from contextlib import closing
from threading import Event

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from gemseo_api import set_copula
from support import (
    MEAN,
    Counter,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    kink,
    run,
)

from gemseo_mlmc import Level, MultilevelWarning, Study, load_statistics
from gemseo_mlmc._gemseo import ParameterSpace, add_random_variable
from gemseo_mlmc.inputs._laws import describe_space, probe_space, restore_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.runs import _store


def query(store, text):
    with closing(sqlite3.connect(store)) as database:
        return pd.read_sql(text, database)


def test_a_batch_is_written_before_it_is_run(tmp_path):
    store, seen = tmp_path / "s.db", []

    def model(x):
        seen.append(query(store, "SELECT a FROM runs WHERE status = 'asked'").a)
        assert set(x[:, 0]) <= set(seen[-1])
        return np.where(x[:, 0] > 0.9, np.nan, kink(0, x))

    with pytest.warns(MultilevelWarning, match="skipped"):
        result = run(
            [Level(model, 1)],
            algo_name="MC",
            budget=100,
            store=store,
            on_failure="skip",
        )
    runs = query(store, "SELECT * FROM runs")
    assert len(seen[0]) > 1
    assert runs.id.nunique() == 100
    assert (runs.status == "failed").tolist() == (runs.a > 0.9).tolist()
    assert runs.y.mean() == pytest.approx(result.compute_mean()["y"][0])


def test_a_large_array_is_split(tmp_path):
    array = np.arange(_store._MAX_PART // 8 + 1)
    with _store.Store(tmp_path / "s.db", writable=True) as store:
        # Until its first write, a store is a temporary copy, which is never synced.
        store.put_arrays({"large": array})
        assert store._execute("SELECT max(part) FROM arrays").fetchone() == (1,)
        assert np.array_equal(store.get_arrays()["large"], array)


def test_awkward_names_and_wide_outputs(tmp_path):
    space, store = create_space(["status", "Status", 'a "b"']), tmp_path / "s.db"
    levels = create_levels(lambda f: lambda x: f(x)[:, None] + np.arange(600))
    result = run(levels, space, algo_name="MLMC-CV[0]", budget=100, store=store)
    assert_same(load_statistics(store), result)
    assert query(store, 'SELECT min("a ""b""") AS x FROM runs').x[0] > 0


@pytest.mark.parametrize(
    ("algo_name", "budget"), [("MLMC", 100), ("ACV-KL", 100), ("Auto", 30)]
)
@pytest.mark.filterwarnings("ignore:The runs are too few")
def test_max_time_gives_the_estimate_so_far_and_resumes(algo_name, budget, tmp_path):
    def wrap(function):
        def model(x):
            spent = sum(level.model.count * level.cost for level in levels)
            if not is_quick.is_set() and spent > 0.45 * budget:
                time.sleep(2)
            return function(x)

        return Counter(model)

    is_quick, levels = Event(), create_levels(wrap)
    settings = {"algo_name": algo_name, "budget": budget, "store": tmp_path / "s.db"}
    with pytest.warns(MultilevelWarning, match="max_time.*estimate so far"):
        early = run(levels, max_time=2, **settings)
    assert early.cost < 0.9 * budget
    assert_near(early.estimate("mean")["y"], MEAN)
    with pytest.warns(MultilevelWarning, match="estimate so far"):
        assert_same(load_statistics(settings["store"]), early)
    is_quick.set()
    result = run(levels, **settings)
    assert_same(result, run(algo_name=algo_name, budget=budget))
    assert [v.model.count for v in levels] == result.n_evaluations.tolist()


def test_max_time_before_any_estimate():
    with pytest.raises(TimeoutError, match="no estimate until") as error:
        run(
            [Level(lambda x: time.sleep(0.3) or x[:, 0], 1)],
            algo_name="MC",
            budget=50,
            max_time=0.2,
        )
    assert len(error.value.runs[0]) <= 1


def test_an_extension_under_way_is_said(tmp_path):
    settings = {"algo_name": "MLMC", "sampling_ratio": 2, "store": tmp_path / "s.db"}
    first = run(budget=100, **settings)
    Study([0.04, 0.2, 1], create_space(), budget=200, **settings).ask()
    with pytest.warns(MultilevelWarning, match="not finished"):
        assert_same(load_statistics(settings["store"]), first)


@pytest.mark.filterwarnings("ignore:The runs are too few")
def test_a_lower_budget_leaves_a_larger_batch_unrun(tmp_path):
    settings = {"algo_name": "MLMC", "sampling_ratio": 2, "store": tmp_path / "s.db"}
    assert (
        len(Study([0.04, 0.2, 1], create_space(), budget=5000, **settings).ask()) > 500
    )
    assert run(budget=20, **settings).cost <= 20


def test_a_sample_of_another_law_is_kept_but_is_no_sample(tmp_path):
    run(algo_name="MC", budget=90, store=tmp_path / "s.db")
    space = create_space("a")
    add_random_variable(space, "b", "OTUniformDistribution", maximum=2.0)
    with pytest.warns(MultilevelWarning, match="cannot use the imported runs"):
        result = run(None, space, algo_name="MC", budget=90, store=tmp_path / "s.db")
    assert result.n_reused[-1] == 90
    assert_near(result.estimate("mean")["y"], 2.5, 0.15)


@pytest.mark.parametrize(
    "copula",
    [
        None,
        ot.ClaytonCopula(2.0),
        ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])),
    ],
)
@pytest.mark.parametrize(
    ("law", "arguments"),
    [
        ("OTLogNormalDistribution", {"mu": 2.0, "sigma": 0.5}),
        ("OTNormalDistribution", {"lower_bound": -1.0}),
        ("OTNormalDistribution", {"transformation": "exp(x)"}),
        (
            "OTDistribution",
            {"interfaced_distribution": "Poisson", "parameters": (3.0,)},
        ),
        ("SPTriangularDistribution", {}),
    ],
)
def test_distributions_are_kept_as_plain_data(law, arguments, copula):
    space = ParameterSpace()
    add_random_variable(space, "v", law, 2, **arguments)
    if copula is not None and law.startswith("OT"):
        set_copula(space, copula)
    original = InputSpace(space)
    laws = _store.json.loads(_store.to_json(describe_space(original)))
    restored = restore_space(original.sizes, laws)
    assert probe_space(restored) == pytest.approx(probe_space(original), rel=1e-5)
