"""Gradients in the posterior, and Jacobians through each way of making runs."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from gemseo import create_discipline, create_mda
from scipy import stats
from support import Counter, allow, assert_near

from gemseo_mlmc import (
    Categorical,
    Command,
    Level,
    MultilevelWarning,
    Study,
    calibrate,
    create_uncertain_space,
    estimate_from_data,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.cli._main import main

SIZE = 14
RATES = 0.3 / np.arange(1, SIZE + 1)
SPACE = create_uncertain_space({"x": [stats.norm()] * SIZE})
MEAN = np.exp(RATES @ RATES / 2)
DEVIATION = MEAN * np.expm1(RATES @ RATES) ** 0.5


def grow(h, x):
    return np.exp(x @ (RATES + h)) + h


def slope(h, x):
    return (grow(h, x) - h)[:, None] * (RATES + h)


def create_level(h=0.0, cost=1, jacobian=None):
    jacobian = jacobian or partial(slope, h)
    return Level(partial(grow, h), cost, jacobian=jacobian, jacobian_cost=cost)


def check(result, error=0.01, name="y"):
    assert_near(result.estimate("mean")[name], MEAN, error * DEVIATION)
    assert_near(
        result.estimate("standard_deviation")[name], DEVIATION, error * DEVIATION
    )


def test_fewer_runs_than_inputs_and_every_cost_counted(tmp_path):
    levels = [create_level(0.02, 0.1), create_level()]
    levels = [
        replace(v, model=Counter(v.model), jacobian=Counter(v.jacobian)) for v in levels
    ]
    result = estimate_statistics(levels, SPACE, budget=10, store=tmp_path / "s.db")
    check(result)
    assert result.n_jacobians.tolist() == [level.jacobian.count for level in levels]
    paid = sum(v.cost * (v.model.count + v.jacobian.count) for v in levels)
    assert result.cost == pytest.approx(paid)
    assert paid <= 10 + 1e-9
    assert "came with a Jacobian" in " ".join(str(result).split())
    loaded = load_statistics(tmp_path / "s.db")
    assert loaded.compute_mean()["y"] == pytest.approx(result.compute_mean()["y"])


def test_jacobians_outlive_an_edit_and_an_import(tmp_path):
    store = tmp_path / "s.db"
    first = estimate_statistics([create_level()], SPACE, budget=12, store=store)
    check(estimate_statistics([create_level(cost=2)], SPACE, budget=0, store=store))
    check(estimate_statistics([create_level()], SPACE, budget=0, runs=first))
    doubled = first.derive(z=lambda y: 2 * y["y"]).estimate("mean")["z"]
    assert_near(doubled, 2 * MEAN, 0.02 * DEVIATION)


@pytest.mark.parametrize(
    "fault", [lambda g: -g, lambda g: g[:, ::-1], lambda g: 1000 * g]
)
@allow("The emulator")
def test_a_wrong_jacobian_is_named_and_dropped(fault):
    level = create_level(jacobian=lambda x: fault(slope(0, x)))
    with pytest.warns(MultilevelWarning, match='Jacobian of "y" .* contradicts'):
        result = estimate_statistics([level], SPACE, budget=30)
    assert result.n_jacobians[0] < result.n_evaluations[0] / 2
    assert_near(result.estimate("mean")["y"], MEAN, 0.2 * DEVIATION)


def test_an_adjoint_that_is_too_small_is_rescaled():
    level = create_level(jacobian=lambda x: 0.89 * slope(0, x))
    check(estimate_statistics([level], SPACE, budget=20), 0.03)


@allow("The emulator|The Jacobian")
def test_a_jump_that_no_gradient_shows():
    level = replace(create_level(), model=lambda x: grow(0, x) + (x[:, 1] > 0))
    result = estimate_statistics([level], SPACE, budget=40)
    assert_near(result.estimate("mean")["y"], MEAN + 0.5, 0.15)


def test_a_category_and_a_skewed_input():
    laws = {"x": [stats.lognorm(0.2)] * 8, "c": Categorical(["a", "b"])}
    level = Level(
        lambda x: (x[:, :8] ** 2).sum(1) + 3 * x[:, 8],
        1,
        jacobian=lambda x: np.column_stack([2 * x[:, :8], np.full(len(x), np.nan)]),
        jacobian_cost=0.5,
    )
    result = estimate_statistics([level], create_uncertain_space(laws), budget=15)
    assert_near(result.estimate("mean")["y"], 8 * np.exp(0.08) + 1.5, 0.03)


def test_few_inputs_buy_no_jacobian():
    level = Level(np.sin, 1, jacobian=np.cos, jacobian_cost=1)
    space = create_uncertain_space({"x": stats.norm()})
    assert not estimate_statistics([level], space, budget=8).n_jacobians.any()


def test_a_failed_adjoint_keeps_its_value():
    def jacobian(x):
        if x[0, 0] > 0.3:
            raise RuntimeError("diverged")
        return slope(0, x)

    level = create_level(jacobian=jacobian)
    result = estimate_statistics([level], SPACE, budget=24, on_failure="exceed")
    assert not result.n_failures.any()
    check(result, 0.02)
    with pytest.raises(RuntimeError, match="its Jacobian raised"):
        estimate_statistics([level], SPACE, budget=24)


def test_an_mda_in_other_processes():
    names = [f"x{k}" for k in range(10)]
    formulas = {"a": f"0.5*b+{'+'.join(names)}"}, {"b": "0.4*a", "y": "a**2"}
    parts = [
        create_discipline("AnalyticDiscipline", expressions=one) for one in formulas
    ]
    mda = create_mda("MDAGaussSeidel", parts, tolerance=1e-12, max_mda_iter=50)
    space = create_uncertain_space(dict.fromkeys(names, stats.norm()))
    level = Level(mda, 1, jacobian_cost=1)
    result = estimate_statistics([level], space, "y", budget=12, n_processes=2)
    assert_near(result.estimate("mean")["y"], 10 / 0.8**2, 0.2)
    plain = estimate_statistics([Level(mda, 1)], space, "a", budget=14)
    assert "jacobian_cost" in str(plain)


def test_a_table_with_gaps_and_inputs_in_another_order():
    x = np.random.default_rng(0).standard_normal((9, SIZE))
    names = [f"x{k}" for k in range(SIZE)]
    columns = [f"g{k}" for k in range(SIZE)]
    table = pd.DataFrame(np.hstack([x, slope(0, x)]), columns=names + columns)
    table["y"] = grow(0, x)
    table.loc[4, columns] = np.nan
    space = create_uncertain_space(dict.fromkeys(names, stats.norm()))
    read = partial(estimate_from_data, table, names[::-1], "y", uncertain_space=space)
    check(read(gradients={"y": columns[::-1]}))
    with pytest.raises(ValueError, match="has 13 columns; it needs 14"):
        read(gradients={"y": columns[1:]})


def test_ask_and_tell():
    study = Study([Level(None, 1, jacobian_cost=1)], SPACE, budget=12)
    while not study.is_finished:
        jobs = study.ask()
        assert jobs.jacobian.all()
        x = jobs.filter(like="x[").to_numpy()
        told = pd.DataFrame(slope(0, x), columns=[f"dy_dx[{k}]" for k in range(SIZE)])
        study.tell(told.assign(id=jobs.id, y=grow(0, x)))
    check(study.statistics)


SOLVER = f"""
{{ s = 0; for (k = 1; k <= NF; k++) s += 0.3 / k * $k
  printf "Y %.15g\\n", exp(s)
  for (k = 1; k <= {SIZE}; k++) printf "G %.15g\\n", 0.3 / k * exp(s) }}
"""


def test_a_command_and_its_study_file(tmp_path):
    (tmp_path / "solve.awk").write_text(SOLVER)
    (tmp_path / "job.in").write_text("{% for v in x %}{{ v }} {% endfor %}\n")
    line = "awk -f solve.awk job.in"
    outputs = {"y": r"Y (\S+)", "dy": {"pattern": r"G (\S+)", "match": "all"}}
    command = Command(line, outputs, ["job.in"], ["solve.awk"], directory=tmp_path)
    level = Level(command, 1, jacobian={"y": "dy"}, jacobian_cost=0)
    result = estimate_statistics([level], SPACE, budget=6)
    assert result.names == ["y"]
    check(result)
    (tmp_path / "s.toml").write_text(f"""
        budget = 6
        inputs.x = {{ law = "normal", mean = 0, std = 1, size = {SIZE} }}
        outputs.y.pattern = 'Y (\\S+)'
        outputs.dy = {{ pattern = 'G (\\S+)', match = "all", gradient_of = "y" }}
        outputs.z.formula = "y + x[0] - x[0]"
        [[levels]]
        command = "{line}"
        templates = ["job.in"]
        files = ["solve.awk"]
        cost = 1
        jacobian_cost = 0
    """)
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    check(load_statistics(tmp_path / "s.db"), name="z")


def test_a_calibration_of_more_inputs_than_runs():
    level = Level(
        lambda x: x[:, :2] + 0.1 * x.sum(1, keepdims=True),
        1,
        jacobian=lambda x: np.tile(np.eye(2, SIZE) + 0.1, (len(x), 1, 1)),
        jacobian_cost=1,
    )
    fit = calibrate([level], SPACE, {"y": [1.0, -1.0]}, noise=0.1, budget=10)
    matrix = np.eye(2, SIZE) + 0.1
    exact = matrix.T @ np.linalg.solve(matrix @ matrix.T + 0.01 * np.eye(2), [1, -1])
    assert fit.samples.mean().to_numpy()[:2] == pytest.approx(exact[:2], abs=0.05)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jacobian_cost": 1}, "needs a jacobian"),
        ({"jacobian": np.cos, "jacobian_cost": -1}, "0 or more"),
        ({"jacobian": lambda x: x[:, 1:], "jacobian_cost": 1}, "has the shape"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(ValueError, match=message):
        estimate_statistics([Level(partial(grow, 0), 1, **keywords)], SPACE, budget=12)
