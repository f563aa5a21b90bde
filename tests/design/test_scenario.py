"""Design under uncertainty on one budget, against optima in closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from gemseo import create_design_space
from scipy.stats import norm
from support import Counter, Formula, assert_near, create_space

from gemseo_mlmc import Level, MultilevelScenario, MultilevelWarning, load_statistics

SPACE = create_space("u", "OTNormalDistribution")


def create_designs(size=1, low=1.0, high=4.0):
    space = create_design_space()
    space.add_variable(
        "x", size, lower_bound=low, upper_bound=high, value=(low + high) / 2
    )
    return space


def bar(points):
    """A bar of section x under the load 10 + u."""
    x, u = points.T
    return {"mass": x, "stress": (10 + u) / x}


def size_bar(risk, model=bar, **settings):
    scenario = MultilevelScenario(
        [Level(model, 1, name="bar")],
        "mass",
        create_designs(),
        SPACE,
        "mean",
        **settings,
    )
    scenario.add_constraint(
        "stress", "probability", thresh=5.0, greater=True, value=risk
    )
    scenario.execute(algo_name="SLSQP", max_iter=30)
    return scenario


def test_reliability_then_resumption_and_another_limit(tmp_path):
    model, store = Counter(bar), tmp_path / "s.db"
    scenario = size_bar(1e-3, model, budget=24, store=store)
    (x,) = scenario.optimization_result.x_opt
    assert 1 <= x / ((10 + norm.isf(1e-3)) / 5) < 1.01
    assert scenario.optimization_result.is_feasible
    assert scenario.cost == model.count <= 24
    for statistics in (scenario.statistics, load_statistics(store)):
        assert_near(
            statistics.estimate("probability", thresh={"stress": 5})["stress"],
            norm.sf(5 * x - 10),
            1e-4,
        )
        assert "stress reaches 5 must be at most 0.001" in " ".join(
            str(statistics).split()
        )
    last = scenario.statistics.dataset.input_dataset.to_numpy()[-1]
    assert last[0] == pytest.approx(x, rel=0.01)
    scenario.post_process(
        post_name="OptHistoryView", save=True, file_path=str(tmp_path / "history")
    )
    assert list(tmp_path.glob("history*"))

    count = model.count
    assert size_bar(1e-3, model, budget=24, store=store).optimization_result.x_opt == x
    assert model.count == count
    other = size_bar(1e-5, model, budget=4, store=store)
    assert other.statistics.n_reused.tolist() == [count]
    assert model.count - count == other.cost <= 4
    assert other.optimization_result.x_opt == pytest.approx(
        (10 + norm.isf(1e-5)) / 5, rel=0.01
    )


def test_no_feasible_design():
    with pytest.warns(
        MultilevelWarning, match='No feasible design.*"stress_probability"'
    ):
        scenario = size_bar(
            1e-3,
            lambda points: {**bar(points), "stress": 2 * bar(points)["stress"]},
            budget=12,
        )
    assert not scenario.optimization_result.is_feasible
    assert scenario.optimization_result.x_opt == pytest.approx(4, rel=0.01)


def test_maximum_with_a_tolerance_and_a_cheap_level():
    """With w = x + u, the mean of 3 w - exp(w) is greatest at log(3) less half the variance."""
    levels = [
        Level(Formula(lambda x, h=h: {"y": 3 * x - np.exp(x) + h * x**2}, {"x": 0}), c)
        for h, c in ((0.3, 0.1), (0, 1))
    ]
    scenario = MultilevelScenario(
        levels,
        "y",
        create_designs(1, 0.0, 2.0),
        create_space("u", "OTNormalDistribution", sigma=0.4),
        "mean",
        uncertain_design_variables={"x": ("+", "u")},
        maximize_objective=True,
        budget=16,
    )
    result = scenario.execute(algo_name="SLSQP", max_iter=30)
    assert result.x_opt == pytest.approx(np.log(3) - 0.08, abs=0.01)
    assert result.f_opt == pytest.approx(3 * (np.log(3) - 0.08) - 3, abs=0.005)


def test_many_design_variables_follow_a_trust_region():
    centres = np.linspace(1.5, 3.5, 12)
    level = Level(
        lambda p: ((p[:, :12] - centres) ** 2).sum(1) + 10 + 0.1 * p[:, 12], 1, True
    )
    scenario = MultilevelScenario(
        [level], "y", create_designs(12), SPACE, "mean", budget=130
    )
    x = scenario.execute(algo_name="SLSQP", max_iter=30).x_opt
    assert ((x - centres) ** 2).sum() < 0.1
    assert "trust region" in " ".join(str(scenario.statistics).split())


def test_mistakes_cost_no_run():
    model = Counter(bar)
    scenario = MultilevelScenario(
        [Level(model, 1)], "mass", create_designs(), SPACE, budget=20
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        scenario.add_constraint("stress", "probability", thresh=5.0)
    with pytest.raises(ValueError, match='statistic "avg" is unknown'):
        scenario.add_constraint("stress", "avg")
    with pytest.raises(ValueError, match="Nope"):
        scenario.execute(algo_name="Nope")
    with pytest.raises(ValueError, match="finite bounds"):
        MultilevelScenario(
            [Level(model, 1)], "mass", create_designs(1, 0.0, np.inf), SPACE, budget=20
        )
    assert not model.count


def test_the_misfit_of_a_certain_objective_does_not_average_out():
    def model(points):
        x, u = points[:, :2], points[:, 2]
        return {"f": 100 * (1 + (x**2).sum(1)) ** 1.5, "g": (10 + u) / x.sum(1)}

    designs = create_designs(2, 0.5, 6.0)
    scenario = MultilevelScenario(
        [Level(model, 1)], "f", designs, SPACE, "mean", budget=80
    )
    scenario.add_constraint("g", "mean", value=5.0)
    scenario.execute(algo_name="SLSQP", max_iter=30)
    mean = scenario.statistics.estimate("mean")["f"]
    exact = model(np.append(scenario.optimization_result.x_opt, 0)[None])["f"][0]
    assert_near(mean, exact, 1e-5 * exact)


def test_history_has_the_gradients_that_post_processings_need():
    def hill(points):
        x, z, u = points.T
        return {"f": 5 - (x - 3) ** 2 - 2 * (z - 2) ** 2 + u, "g": x + z + u}

    scenario = MultilevelScenario(
        [Level(hill, 1)],
        "f",
        create_designs(2),
        SPACE,
        maximize_objective=True,
        budget=24,
    )
    scenario.add_constraint("g", "mean", value=3.5)
    scenario.add_constraint("g", "margin", value=9)
    result = scenario.execute()
    assert result.f_opt == pytest.approx(3.5, abs=0.05)
    database = scenario.optimization_problem.database
    for name, slopes in (("@-f_mean", [-2, -2]), ("@g_mean", [1, 1])):
        found = database.get_function_value(name, result.x_opt)
        assert found == pytest.approx(slopes, abs=0.1)
    for name in ("GradientSensitivity", "HessianHistory", "VariableInfluence"):
        assert scenario.post_process(post_name=name, save=False, show=False).figures
    plt.close("all")
