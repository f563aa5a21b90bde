import numpy as np
import openturns as ot
import pytest
from gemseo.uncertainty import create_sensitivity_analysis
from gemseo_api import set_copula
from support import Counter, create_space, missed_target, run

from gemseo_mlmc import Level
from gemseo_mlmc._gemseo import add_random_variable
from gemseo_mlmc.problems import create_ode_level, create_ode_problem


def analyse(levels, space, budget, **settings):
    analysis = create_sensitivity_analysis("MultilevelSobol")
    analysis.compute_samples(levels, space, budget, **settings)
    analysis.compute_indices(confidence_level=0.9999)
    return analysis


def assert_holds(bounds, exact, width):
    assert bounds[0] - 1e-12 <= exact <= bounds[1] + 1e-12
    assert bounds[1] - bounds[0] < width


@pytest.mark.parametrize(
    ("algo_name", "budget", "width"),
    [
        ("", 30, 0.3),
        ("MLMC-MLCV", 2000, 0.05),
        ("MLMC", 2000, 0.3),
        ("MLBLUE", 2000, 0.3),
    ],
)
def test_ishigami(ishigami, algo_name, budget, width):
    levels = [
        Level(Counter(level.model), level.cost, True) for level in ishigami.levels
    ]
    analysis = analyse(levels, ishigami.uncertain_space, budget, algo_name=algo_name)
    assert analysis.n_evaluations.tolist() == [level.model.count for level in levels]
    assert analysis.cost <= budget
    for name in ishigami.first_indices:
        assert_holds(
            analysis.get_intervals()["y"][0][name], ishigami.first_indices[name], width
        )
        assert_holds(
            analysis.get_intervals(False)["y"][0][name],
            ishigami.total_indices[name],
            width,
        )
    pairs = analysis.get_second_order_intervals()["y"][0]
    assert_holds(pairs["x3"]["x1"], ishigami.total_indices["x3"], 2 * width)
    assert_holds(pairs["x1"]["x2"], 0, 2 * width)


def test_ode_open_ended():
    problem = create_ode_problem(None)
    indices = analyse(create_ode_level, problem.uncertain_space, 4e5).indices
    assert indices.first["y"][0]["u0"] == pytest.approx(0.374, abs=0.015)
    assert indices.first["y"][0]["a"] == pytest.approx(0.602, abs=0.015)
    assert indices.second["y"][0]["u0"]["a"] == pytest.approx(0.024, abs=0.003)


# GEMSEO's radar chart.
@pytest.mark.filterwarnings("ignore:This figure includes Axes that are not compatible")
def test_vectors_an_idle_input_and_plots(tmp_path):
    space = create_space("a")
    add_random_variable(space, "v", "OTUniformDistribution", 2)
    matrix = np.array([[1, 0], [2, 1], [0, 0]])
    levels = [
        Level(lambda x, h=h: 1e8 + x @ matrix + h * x[:, :1], c)
        for h, c in ((0.1, 0.1), (0, 1))
    ]
    analysis = analyse(levels, space, 20, compute_second_order=False)
    assert analysis.indices.first["y"][0]["v"] == pytest.approx([0.8, 0], abs=0.01)
    assert analysis.indices.total["y"][1]["v"] == pytest.approx([1, 0], abs=0.01)
    assert_holds(analysis.get_intervals()["y"][0]["v"][:, 1], 0, 1e-3)
    assert analysis.sort_input_variables("y") == ["v", "a"]
    for method in ("plot", "plot_bar", "plot_radar"):
        getattr(analysis, method)("y", file_path=tmp_path / f"{method}.png")
    assert len(list(tmp_path.iterdir())) == 3
    assert analysis.to_dataset().shape == (3, 4)
    again = create_sensitivity_analysis("MultilevelSobol", samples=analysis.dataset)
    assert (
        again.compute_indices().first["y"][0]["a"]
        == analysis.indices.first["y"][0]["a"]
    )


def linear(x):
    return x[:, 0] + 2 * x[:, 1]


@pytest.mark.parametrize(
    "settings",
    [
        {"rmse": 0.05},
        {"rmse": 0.05, "algo_name": "Auto"},
        {"surrogate_sizes": (20,)},
        {"surrogate": "Taylor"},
    ],
    ids=str,
)
@missed_target
def test_settings_that_call_for_pick_freeze(settings):
    analysis = analyse([Level(linear, 1)], create_space(), 800, **settings)
    assert analysis.dataset.input_dataset.iloc[:, 0].duplicated().sum() > 20
    assert_holds(analysis.get_intervals()["y"][0]["a"], 0.2, 0.5)


def test_a_store_of_pick_freeze_runs_is_not_run_again(tmp_path):
    level, store = Level(Counter(linear), 1), tmp_path / "s.db"
    first, again = (
        analyse([level], create_space(), 400, store=store, algo_name=name)
        for name in ("MLMC-MLCV", "")
    )
    assert level.model.count == first.cost
    assert again.indices.first["y"][0] == first.indices.first["y"][0]


def test_the_indices_come_from_an_ordinary_study(tmp_path):
    level, store = Level(Counter(linear), 1), tmp_path / "s.db"
    result = run([level], budget=12, store=store)
    analysis = analyse([level], create_space(), 12, store=store)
    assert level.model.count == result.cost == analysis.cost
    assert_holds(analysis.get_intervals(False)["y"][0]["b"], 0.8, 0.05)
    assert analysis.output_variances["y"] == pytest.approx(5 / 12, rel=0.01)


def test_dependent_inputs_are_refused():
    space = create_space()
    set_copula(space, ot.ClaytonCopula(2.0))
    with pytest.raises(ValueError, match="need independent inputs"):
        analyse([lambda x: x[:, 0]], space, 100)
