"""What the emulator says of its own errors, against fresh runs and exact values."""

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from gemseo import create_discipline
from scipy import stats

from gemseo_mlmc import (
    Level,
    MultilevelWarning,
    create_uncertain_space,
    estimate_from_data,
    estimate_statistics,
)
from gemseo_mlmc.emulator._validation import STRETCH, Validation

pytestmark = pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")


def get_bounds(result, name, **arguments):
    return np.ravel(
        result.estimate(name, **arguments)["y"].compute_confidence_interval()
    )


def create_plane(dimension, decay):
    """Return slopes of unit norm, in an order that says nothing of their sizes."""
    rng = np.random.default_rng(dimension)
    slopes = rng.permutation(
        rng.normal(size=dimension) / np.arange(1, dimension + 1) ** decay
    )
    return slopes / np.linalg.norm(slopes)


def study_plane(slopes, seed=0):
    space = create_uncertain_space({"x": [stats.norm()] * len(slopes)})
    level = Level(lambda x: x @ slopes, 1, True, "plane")
    return estimate_statistics([level], space, budget=30, seed=seed)


@pytest.mark.parametrize("decay", [0, 1.5], ids=["dense", "sparse"])
def test_more_inputs_than_runs(decay):
    slopes = create_plane(60, decay)
    fresh = np.random.default_rng(0).normal(size=(200, 60))
    misses, ratios = 0, []
    for seed in range(3):
        result = study_plane(slopes, seed)
        lower, upper = get_bounds(result, "standard_deviation")
        misses += not lower <= 1 <= upper
        values, errors = result.create_surrogate(with_std=True)._predict(fresh).T
        true = np.std(values - fresh @ slopes)
        told = np.sqrt(1 - result.surrogate_q2["plane"]["y"].item())
        ratios.append([true / errors.mean(), true / told])
        # Half of a dense plane is out of reach, and a sparse one is learnt.
        assert true < (0.3 if decay else 1)
    assert misses <= 1
    # A fold has fewer runs, so Q2 may be much the more modest.
    by_std, by_q2 = np.exp(np.log(ratios).mean(0))
    assert 0.5 < by_std < 2
    assert 0.2 < by_q2 < 2


def test_the_table_of_held_out_runs():
    space = create_uncertain_space({"a": stats.norm(), "b": stats.norm()})
    levels = [
        Level(lambda x, h=h: np.sin(x) * (1 + h * x[:, ::-1]), cost, True, name)
        for h, cost, name in [(0.3, 0.2, "coarse"), (0.1, 1, "fine")]
    ]
    result = estimate_statistics(levels, space, budget=20)
    table = result.validate()
    assert list(table) == ["level", "output", "actual", "predicted", "standard_error"]
    assert len(table) == 2 * result.n_evaluations.sum()
    own = table.query("level == 'fine' and output == 'y[1]'")
    q2 = 1 - np.mean((own.actual - own.predicted) ** 2) / own.actual.var(ddof=0)
    assert result.surrogate_q2["fine"]["y"][1] == pytest.approx(q2, abs=1e-3)
    scores = (table.actual - table.predicted) / table.standard_error
    assert 0.1 < scores.abs().median() < 1.5


def test_a_run_has_no_part_in_its_own_prediction():
    """With 40 inputs, hyperparameters that had seen pure noise would seem to predict it."""
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(40)]
    table = pd.DataFrame(rng.normal(size=(30, 41)), columns=[*names, "y"])
    space = create_uncertain_space(dict.fromkeys(names, stats.norm()))
    result = estimate_from_data(table, names, "y", uncertain_space=space)
    assert result.surrogate_q2["table 0"]["y"] < 0.3


@pytest.mark.parametrize(("size", "stretch"), [(1, 1), (0.2, 1), (5, 4.2)])
def test_errors_that_contradict_the_posterior_widen_it(size, stretch):
    errors = size * stats.norm.ppf((np.arange(40) + 0.5) / 40)
    test = Validation(errors, np.ones(40), np.ones(40), np.full(40, 1 / 40), 0.0)
    assert test.stretch == pytest.approx(STRETCH * stretch, rel=0.05)


def test_a_far_limit_holds_unless_the_emulator_fails_its_test():
    space = create_uncertain_space({"x": stats.uniform()})
    x = (np.arange(60) + 0.5) / 60
    uppers = []
    for y in (x, x + 3 * (np.arange(60) == 20)):
        table = pd.DataFrame({"x": x, "y": y})
        result = estimate_from_data(table, "x", "y", uncertain_space=space)
        uppers.append(get_bounds(result, "probability", thresh={"y": 30})[1])
    assert uppers[0] < 1e-9 < 0.03 < uppers[1]


def test_the_slopes_of_a_taylor_surrogate_serve_the_indices():
    slopes = create_plane(40, 0)
    formula = " + ".join(f"{slope} * x{k}" for k, slope in enumerate(slopes))
    level = Level(create_discipline("AnalyticDiscipline", {"y": formula}), 1)
    space = create_uncertain_space({f"x{k}": stats.norm() for k in range(40)})
    result = estimate_statistics(
        [level], space, budget=20, algo_name="CV", surrogate="Taylor"
    )
    leading = np.abs(slopes).argmax()
    bounds = get_bounds(result, "total_index", other=f"x{leading}")
    assert bounds == pytest.approx(slopes[leading] ** 2, abs=0.02)


def test_the_extremes_of_an_emulator_are_beyond_its_quantiles():
    space = create_uncertain_space(dict.fromkeys("abc", stats.uniform()))
    result = estimate_statistics([Level(lambda x: x.sum(1), 1, True)], space, budget=10)
    assert result.compute_maximum()["y"] == pytest.approx(3, abs=0.05)
    assert result.compute_minimum()["y"] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("x", "text"),
    [
        (np.tile([-1.0, 1.0], 15), "two values of"),
        (np.linspace(-3, -0.3, 30), "beyond every run"),
    ],
)
def test_runs_that_cannot_show_the_answer_are_refused(x, text):
    table = pd.DataFrame({"x": x, "z": np.sin(np.arange(30)), "y": x**2})
    space = create_uncertain_space({"x": stats.norm(), "z": stats.uniform(-1, 2)})
    with pytest.raises(ValueError, match=f'{text}.*"x"|"x".*{text}'):
        estimate_from_data(table, ["x", "z"], "y", uncertain_space=space)


def study_tail(law, function, **settings):
    space = create_uncertain_space({"a": law, "b": stats.norm()})
    level = Level(lambda x: function(x[:, 0]) + x[:, 1], 1, True)
    return estimate_statistics([level], space, **{"budget": 20, **settings})


def test_a_heavy_tail_is_in_the_moments():
    result = study_tail(stats.pareto(2.3), lambda a: 2 * a)
    exact = np.hypot(2 * stats.pareto(2.3).std(), 1)
    lower, upper = get_bounds(result, "standard_deviation")
    assert 0.8 * exact < lower <= exact <= upper < 1.2 * exact


@pytest.mark.parametrize("settings", [{}, {"algo_name": "MC", "budget": 60}])
def test_a_moment_that_does_not_exist(settings):
    result = study_tail(stats.t(1.7), np.negative, **settings)
    with pytest.warns(MultilevelWarning, match="order 2 does not exist.*order 1.7"):
        assert get_bounds(result, "variance").tolist() == [0, np.inf]
    assert np.isfinite(get_bounds(result, "mean")).all()


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (stats.pareto(1.5), np.sqrt),
        (stats.t(3), np.square),
        (stats.cauchy(), lambda a: a / 200),
    ],
)
def test_another_growth_in_a_heavy_tail_leaves_the_variance_open(law, function):
    result = study_tail(law, function)
    assert get_bounds(result, "variance").tolist() == [0, np.inf]
    assert get_bounds(result, "total_index", other="a").tolist() == [0, 1]
    assert "Halving" not in str(result) or np.isfinite(get_bounds(result, "mean")).all()


def test_a_heavy_tail_of_openturns_is_in_a_covariance():
    result = study_tail(ot.Student(2.5), np.positive)
    lower, upper = get_bounds(result, "covariance", other="a")
    assert 4.5 < lower <= 5 <= upper < 5.5


def test_an_output_that_is_bounded_in_a_heavy_input_has_its_moments():
    result = study_tail(stats.cauchy(), np.arctan)
    lower, upper = get_bounds(result, "variance")
    assert 1.5 < lower <= 1 + np.pi**2 / 12 <= upper < 2.2


def test_a_large_budget_keeps_the_emulator_of_a_skewed_output():
    """The interval of its sample alone is a hundred times as wide."""
    space = create_uncertain_space({"a": stats.norm(), "b": stats.uniform()})
    level = Level(lambda x: np.exp(1.2 * x[:, 0] + x[:, 1]), 1, True)
    small, large = (
        np.ptp(get_bounds(estimate_statistics([level], space, budget=budget), "mean"))
        for budget in (30, 300)
    )
    assert large < 2 * small + 1e-4
