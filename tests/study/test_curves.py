"""Curves on their way in: from models, workers, tables and stores."""

import pickle
from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from gemseo import create_design_space
from hypothesis import given
from hypothesis import strategies as st
from pandas import DataFrame, read_csv
from support import (
    Counter,
    Formula,
    assert_near,
    assert_same,
    create_space,
    run,
)

from gemseo_mlmc import (
    Curve,
    Level,
    ModelFailureError,
    MultilevelScenario,
    Study,
    estimate_from_data,
    load_statistics,
)
from gemseo_mlmc.cli._main import main
from gemseo_mlmc.functionals._curves import find_failures, hold, interpolate

TIMES = np.linspace(0, 0.9, 10)
AXES = {"v": TIMES}
SAMPLE = {"algo_name": "MLMC", "budget": 100, "n_initial_samples": 40, "axes": AXES}
PEAK = {"peak": lambda y: np.nanmax(y["v"], axis=1)}


def trace(h, a, b):
    """A line that ends at 0.5 + a / 2, on a grid that depends on the level and the run."""
    grid = np.linspace(0, 0.5 + a / 2, int(3 + 9 * b + 20 * h))
    return Curve(grid, a + (1 + h) * b * grid)


def trace_all(h, x):
    return {"v": [trace(h, *point) for point in x]}


def create_levels(wrap=lambda f: f):
    return [Level(wrap(partial(trace_all, h)), c) for h, c in ((0.2, 0.1), (0, 1))]


def create_disciplines():
    def trace_one(h, a, b):
        return {"v": trace(h, a[0], b[0])}

    return [
        Level(Formula(partial(trace_one, h), {"a": 0, "b": 0}, ["v"]), cost)
        for h, cost in ((0.2, 0.1), (0, 1))
    ]


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9), st.floats(-5, 5))
def test_a_line_is_interpolated_exactly_up_to_its_end(grid, slope):
    grid = np.sort([0, *grid])
    values = interpolate(Curve(grid, 1 + slope * grid), TIMES, "v")
    is_reached = grid[-1] >= TIMES
    assert values[is_reached] == pytest.approx(1 + slope * TIMES[is_reached])
    assert np.isnan(values[grid[-1] + 2e-4 < TIMES]).all()


def test_only_the_end_of_a_curve_may_be_missing():
    nan, inf = np.nan, np.inf
    rows = np.array(
        [
            [1, 2, nan, 5],
            [1, nan, nan, 5],
            [nan] * 3 + [5],
            [1, nan, 3, 5],
            [1, 2, inf, 5],
        ]
    )
    sizes = {"v": 3, "w": 1}
    assert find_failures(rows, sizes, ["v"]).tolist() == [False] * 2 + [True] * 3
    assert find_failures(rows, sizes, []).all()
    assert hold(rows[:2]).tolist() == [[1, 2, 2, 5], [1, 1, 1, 5]]


def test_a_copy_keeps_its_grid():
    curve = Curve([0, 2], [1, 3])
    for copy in (deepcopy(curve), curve.copy(), pickle.loads(pickle.dumps(curve))):
        assert interpolate(copy, np.array([0, 1]), "v").tolist() == [1, 2]


def test_functions_disciplines_and_workers_agree():
    result = run(create_levels(), **SAMPLE)
    assert not result.n_failures.any()
    assert_same(result, run(create_disciplines(), **SAMPLE))
    assert_same(result, run(create_levels(), n_processes=2, **SAMPLE))


@pytest.mark.parametrize(
    ("output", "axes", "message"),
    [
        (Curve([0, 1], [0, 1]), {}, "has no axis"),
        (Curve([0.1, 1], [0, 1]), AXES, "starts at 0.1"),
        (2 * Curve(TIMES, TIMES), AXES, "has no grid"),
        (np.ones(4), AXES, "its axis has 10 points"),
        (TIMES, {"vv": TIMES}, 'Did you mean "v"'),
        (TIMES, {"v": TIMES[::-1]}, "numbers that increase"),
    ],
)
def test_slips(output, axes, message):
    with pytest.raises(ValueError, match=message):
        run([Level(lambda x: {"v": [output] * len(x)}, 1)], budget=9, axes=axes)


def test_a_store_keeps_axes_units_and_ends(tmp_path):
    store, levels = tmp_path / "study.db", create_levels(Counter)
    result = run(levels, store=store, **SAMPLE)
    count = levels[-1].model.count
    # Units can be given afterwards, and cost no run.
    assert run(levels, store=store, units={"v": "V"}, **SAMPLE).units == {"v": "V"}
    assert levels[-1].model.count == count
    loaded = load_statistics(store)
    assert loaded.units == {"v": "V"}
    assert loaded.axes["v"].tolist() == TIMES.tolist()
    assert_same(result, loaded)
    with pytest.raises(ValueError, match="axis"):
        run(levels, **{**SAMPLE, "axes": {"v": 2 * TIMES}}, runs=store)

    main(["export", str(store), "-o", str(tmp_path / "runs.csv")])
    table = read_csv(tmp_path / "runs.csv")
    assert set(table["status"]) == {"done"}
    assert (table["v[9]"].isna() == (table["a"] < 0.7998)).all()
    read = estimate_from_data(tmp_path / "runs.csv", ["a", "b"], "v", axes=AXES)
    assert read.n_evaluations.tolist() == result.n_evaluations.tolist()
    other = run(levels, **{**SAMPLE, "axes": {"v": TIMES / 2}}, store=store)
    assert levels[-1].model.count == count + other.n_evaluations[-1]


def test_curves_can_be_told():
    settings = {**SAMPLE, "sampling_ratio": 2, "derived": PEAK}
    study = Study([0.1, 1], create_space(), **settings)
    while len(runs := study.ask()):
        runs["v"] = [trace(0.2 * (1 - r.level), r.a, r.b) for r in runs.itertuples()]
        study.tell(runs)
        study.tell(runs)
    assert_same(study.statistics, run(create_levels(), **settings))


def test_old_runs_that_end_early_train_a_surrogate():
    points = np.random.default_rng(0).random((30, 2))
    table = DataFrame({"a": points[:, 0], "b": points[:, 1], **trace_all(0, points)})
    settings = {**SAMPLE, "algo_name": "MLMC-MLCV", "derived": PEAK}
    result = run(create_levels(), runs=[None, table], **settings)
    assert result.n_reused.tolist() == [0, 30]
    assert result.compute_mean()["v"][:5] == pytest.approx(
        0.5 + TIMES[:5] / 2, abs=0.01
    )


def test_a_derived_output_is_stored_and_checked(tmp_path):
    settings = {**SAMPLE, "store": tmp_path / "study.db"}
    run(create_levels(), derived={"first": lambda y: y["v"][:, 0]}, **settings)
    loaded = load_statistics(settings["store"])
    assert loaded.names == ["v", "first"]
    assert_near(loaded.estimate("mean")["first"], 0.5, 0.03)
    doubled = run(
        create_levels(), derived={"first": lambda y: 2 * y["v"][:, 0]}, **settings
    )
    assert doubled.compute_mean()["first"] == pytest.approx(
        2 * loaded.compute_mean()["first"]
    )
    assert run(create_levels(), derived=PEAK, **settings).names == ["v", *PEAK]
    with pytest.raises(ModelFailureError, match="nanmax"):
        run(create_levels(), derived={"peak": lambda y: y["v"].max(1)}, **SAMPLE)


def test_a_design_can_be_constrained_by_a_derived_output():
    def swing(points):
        x, a = points.T
        curves = [Curve([0, 0.4, 1], [0, top, 0]) for top in (1 + a) / x]
        return {"mass": x, "v": curves}

    designs = create_design_space()
    designs.add_variable("x", lower_bound=1.0, upper_bound=4.0, value=3.0)
    labels = {"axes": {"v": [0, 0.4]}, "units": {"x": "mm"}, "derived": PEAK}
    scenario = MultilevelScenario(
        [Level(swing, 1)], "mass", designs, create_space("a"), budget=14, **labels
    )
    scenario.add_constraint("peak", "mean", value=0.75)
    assert scenario.execute().x_opt == pytest.approx([2], abs=0.1)
    assert scenario.statistics.units == {"x": "mm"}
    twice = scenario.statistics.derive(twice=lambda y: 2 * y["peak"])
    assert twice.compute_mean()["twice"] == pytest.approx([1.5], abs=0.1)
