"""Random fields: their law at any points, and studies of them."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from support import assert_near

from gemseo_mlmc import (
    Level,
    RandomField,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.cli._main import main
from gemseo_mlmc.inputs._fields import LevelInputs
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results.report._fields import correlate_with_field

LINE = np.linspace(0, 1, 60)
KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}


def draw(field, size, points=None):
    space = InputSpace(create_uncertain_space({"e": field}))
    inputs = space.from_unit(np.random.default_rng(0).random((size, space.dimension)))
    convert = LevelInputs(
        space.sizes, space.fields, {} if points is None else {"e": points}
    )
    return convert(inputs.values)


@pytest.mark.parametrize("kernel", KERNELS)
def test_covariance_on_a_surface(kernel):
    points = np.random.default_rng(1).random((40, 2))
    values = draw(RandomField(points, stats.lognorm(0.3), [0.3, 0.6], kernel), 3000)
    scaled = points / [0.3, 0.6]
    exact = KERNELS[kernel](cdist(scaled, scaled))
    assert np.cov(np.log(values.T) / 0.3) == pytest.approx(
        exact, abs=5 * (2 / 3000) ** 0.5
    )


def test_what_the_modes_leave_out_is_drawn():
    """A thousand modes hold under half of this field's variance."""
    points = np.random.default_rng(1).random((3000, 3))
    field = RandomField(points, stats.norm(), 0.03)
    values = draw(
        field, 300, np.vstack([points[:200], points[:200] + np.array([0.03, 0, 0])])
    )
    assert values.var() == pytest.approx(1, abs=0.03)
    assert np.mean(values[:, :200] * values[:, 200:]) == pytest.approx(
        np.exp(-1), abs=0.03
    )


def create_level(points, cost):
    weights = 2 * points / len(points)
    return Level(
        lambda x: x[:, :-1] @ weights + x[:, -1],
        cost,
        jacobian=lambda x: np.tile(np.append(weights, 1), (len(x), 1)),
        jacobian_cost=cost,
        points={"e": points},
    )


def test_a_study_with_two_meshes_its_report_and_an_edit(tmp_path, caplog):
    def run(length, budget):
        field = RandomField(LINE, stats.norm(5, 1), length)
        space = create_uncertain_space({"e": field, "load": stats.norm(0, 0.5)})
        levels = [create_level(np.linspace(0, 1, 11), 0.2), create_level(LINE, 1)]
        return estimate_statistics(
            levels, space, budget=budget, store=tmp_path / "s.db"
        )

    run(0.2, 10)
    result = load_statistics(tmp_path / "s.db")
    weights = 2 * LINE / len(LINE)
    links = np.exp(-np.abs(LINE[:, None] - LINE) / 0.2) @ weights
    variance = weights @ links + 0.25
    assert_near(result.estimate("variance")["y"], variance, 0.01 * variance)
    index = result.estimate("total_index", other="e")["y"]
    assert_near(index, 1 - 0.25 / variance, 0.03)
    points, values = correlate_with_field(result._answers.posterior, "e", 0)
    assert values[points[:, 0].argsort()] == pytest.approx(
        links / variance**0.5, abs=0.03
    )
    assert "Where e matters" in result.write_report(tmp_path / "r.html").read_text(
        "utf-8"
    )
    assert not run(0.21, 8).n_reused.any()
    assert "another random field" in caplog.text


def test_a_study_file(tmp_path):
    (tmp_path / "nodes.csv").write_text("x\n" + "\n".join(map(str, LINE)))
    (tmp_path / "m.py").write_text("def f(young):\n    return young.mean()\n")
    (tmp_path / "s.toml").write_text("""
        budget = 200
        algorithm = "MC"
        outputs.y = {}
        levels = [{ function = "m.py:f", cost = 1 }]
        [inputs.young]
        law = "lognormal"
        mean = 210
        cov = 0.1
        field = { points = "nodes.csv", length = 0.5, kernel = "gaussian" }
    """)
    assert main(["check", str(tmp_path / "s.toml")]) == 0
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    assert_near(load_statistics(tmp_path / "s.db").estimate("mean")["y"], 210, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LINE, stats.norm(), 0), "positive number"),
        ((LINE, stats.norm(), [1, 2]), "each of its 1 axes"),
        ((LINE, stats.norm(), 1, "matern"), "Did you mean"),
        (([0, np.nan], stats.norm(), 1), "all finite"),
        ((np.zeros(10**6), stats.norm(), 1), "up to 200000"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        RandomField(*arguments)
