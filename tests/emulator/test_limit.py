"""The limit of a zero mesh size, on models whose error is a known power of the size."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from gemseo_mlmc import (
    Level,
    MultilevelWarning,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.results.report._distributions import compute_distribution

SPACE = create_uncertain_space({"a": stats.norm(), "b": stats.norm()})


def solve(error, h, x):
    """In the limit it is 3 + a + b / 2; its error has a mean of error(h)."""
    return 3 + x[:, 0] + x[:, 1] / 2 + error(h) * (1 + 0.3 * x[:, 0])


def create_levels(error=np.square, sizes=(1.0, 0.6, 0.3)):
    return [
        Level(partial(solve, error, h), 4.0**k, True, f"h{k}", mesh_size=h)
        for k, h in enumerate(sizes)
    ]


def study(levels, **settings):
    return estimate_statistics(levels, SPACE, **{"budget": 15, **settings})


def assert_near(estimate, exact, width):
    lower, upper = np.ravel(estimate.compute_confidence_interval())
    assert lower <= exact <= upper < lower + width


@pytest.fixture(scope="module")
def result():
    return study(create_levels())


def test_every_statistic_is_that_of_the_limit(result):
    """The finest mesh is off by 0.09, 0.024, 0.13, 0.017 and 0.008, a third of the last step."""
    deviation = 1.25**0.5
    for name, arguments, exact, error in [
        ("mean", {}, 3, 0.09),
        ("standard_deviation", {}, deviation, 0.024),
        ("quantile", {"prob": 0.95}, 3 + 1.6449 * deviation, 0.13),
        ("probability", {"thresh": {"y": 5}}, stats.norm.sf(2 / deviation), 0.017),
        ("first_order_index", {"other": "a"}, 0.8, 0.008),
    ]:
        estimate = result.estimate(name, **arguments)["y"]
        assert estimate.value == pytest.approx(exact, abs=error / 6)
        assert_near(estimate, exact, 7 * error)
        budget = estimate.error_budget
        assert list(budget) == ["runs", "mesh"]
        assert np.hypot(*budget.values()) == pytest.approx(estimate.standard_error)
    budget = result.estimate("mean")["y"].error_budget
    assert budget["mesh"] > 3 * budget["runs"]
    assert result.forecast_cost(budget["mesh"][0] / 2) == np.inf


def test_the_grid_convergence_index(result):
    meshes = result.estimate_mesh_convergence()["y"]
    assert meshes.values[:, 0] == pytest.approx([4, 3.36, 3.09], abs=0.005)
    assert meshes.observed_order == pytest.approx(2, abs=0.02)
    assert meshes.grid_convergence_index == pytest.approx(1.25 * 0.09, rel=0.03)
    assert 0.3 / 4 <= meshes.finer_size < 0.2


def test_the_target_may_stay_the_reference():
    result = study(create_levels(), extrapolate=False)
    estimate = result.estimate("mean")["y"]
    assert_near(estimate, 3.09, 0.01)
    assert list(estimate.error_budget) == ["runs"]
    with pytest.raises(ValueError, match="give mesh_size"):
        result.estimate_mesh_convergence()


def test_two_meshes_above_other_physics_and_their_store(tmp_path):
    levels = [Level(lambda x: x[:, 0], 0.1), *create_levels(sizes=(0.6, 0.3))]
    result = study(levels, convergence_order=2, store=tmp_path / "s.db")
    assert_near(result.estimate("mean")["y"], 3, 0.7)
    assert result.compute_mean()["y"] == pytest.approx(3, abs=0.015)
    loaded = load_statistics(tmp_path / "s.db").compute_mean()["y"]
    assert loaded == pytest.approx(result.compute_mean()["y"], abs=1e-4)
    plain = study(levels, extrapolate=False, store=tmp_path / "s.db")
    assert plain.cost == result.cost
    assert_near(plain.estimate("mean")["y"], 3.09, 0.01)


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (lambda h: 0.1 / h**0.5, "do not converge"),
        (lambda h: 0.3 * h * (-1) ** (h == 0.5), "oscillate"),
    ],
)
def test_meshes_with_no_limit_get_a_wide_interval(error, text):
    with pytest.warns(MultilevelWarning, match=f"The meshes {text}"):
        result = study(create_levels(error, (1.0, 0.5, 0.25)))
    lower, upper = result.estimate("mean")["y"].compute_confidence_interval()
    step = abs(error(0.25) - error(0.5))
    assert lower < 3 + error(0.25) - step < 3 + error(0.25) + step < upper


@pytest.mark.parametrize("error", [lambda h: -0.05 * np.log(h), lambda h: 0.02 / h])
def test_meshes_that_diverge_bound_nothing(error):
    with pytest.warns(MultilevelWarning, match="do not converge"):
        result = study(create_levels(error, (1.0, 0.5, 0.25)))
    mean = result.estimate("mean")["y"]
    assert np.ravel(mean.compute_confidence_interval()).tolist() == [-np.inf, np.inf]
    chance = result.estimate("probability", thresh={"y": 9})["y"]
    assert np.ravel(chance.compute_confidence_interval()).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:The emulator mispredicts")
def test_a_tail_that_converges_more_slowly_than_the_rest():
    def model(h, x):
        a = x[:, 0]
        return a + h * h * (1 + 0.1 * a) + np.maximum(-a - 1, 0) ** 2 * h**0.7

    result = study(create_meshes(model), budget=30)
    assert_near(result.estimate("quantile", prob=0.005)["y"], stats.norm.ppf(0.005), 5)


@pytest.mark.filterwarnings("ignore:The emulator mispredicts")
def test_a_front_that_moves_with_the_mesh():
    levels = create_meshes(lambda h, x: np.tanh((x[:, 0] - h) / 0.3))
    result = study(levels, budget=30)
    assert_near(result.estimate("probability", thresh={"y": 0})["y"], 0.5, 0.5)


def test_a_mesh_whose_runs_fail_was_not_left_out_for_its_cost():
    levels = create_levels(lambda h: np.nan if h == 1 else h**2)
    with pytest.warns(MultilevelWarning):
        result = study(levels, on_failure="skip")
    assert "not worth the cost" not in " ".join(str(result).split())


def test_a_named_algorithm_keeps_its_value_and_reports_the_bias():
    settings = {"algo_name": "MLMC", "budget": 150}
    estimate = study(create_levels(), **settings).estimate("mean")["y"]
    plain = study(create_levels(), extrapolate=False, **settings).estimate("mean")["y"]
    assert estimate.value == plain.value
    assert estimate.bias == pytest.approx(0.09, rel=0.1)
    assert estimate.error_budget["runs"] == pytest.approx(plain.standard_error)
    with pytest.warns(MultilevelWarning, match="too few runs of the coarser meshes"):
        study(create_levels(), algo_name="MC", budget=100)


def test_a_target_below_the_error_of_the_mesh_ends_the_study():
    with pytest.warns(MultilevelWarning, match="out of reach of more runs.*mesh"):
        result = study(create_levels(), budget=500, rmse=1e-4)
    assert result.cost < 250


@pytest.mark.parametrize(
    ("sizes", "text"),
    [
        ((1, 0.5), "give convergence_order"),
        ((4, 8, 16), "must fall towards the reference"),
        ((1, 0.5, None), 'the reference "h2" has none'),
        ((1, -1), "mesh_size of the level"),
    ],
)
def test_bad_sizes(sizes, text):
    with pytest.raises(ValueError, match=text):
        study(create_levels(sizes=sizes))


def create_meshes(model):
    return [Level(partial(model, h), h**-2, True, mesh_size=h) for h in (1, 0.5, 0.25)]


@pytest.mark.parametrize(
    ("curvature", "finest", "text", "width"),
    [
        (1.4, 0.25, "two errors cancel", 0.7),
        (1 / 0.96, 0.45, "oscillate", 1),
    ],
)
def test_a_last_step_that_cancels_is_not_believed(curvature, finest, text, width):
    levels = create_levels(lambda h: 0.4 * (h - curvature * h**2), (1.0, 0.5, finest))
    with pytest.warns(MultilevelWarning, match=text):
        assert_near(study(levels).estimate("mean")["y"], 3, width)


def test_a_bound_that_moves_with_the_mesh():
    # It takes three runs of the finest mesh on its bound to show it.
    levels = create_meshes(lambda h, x: np.minimum(3 + x[:, 0], 3.2 - h**2))
    result = study(levels, budget=25)
    assert result.compute_quantile(0.9)["y"] == pytest.approx(3.2, abs=0.02)


def test_the_components_of_a_field_have_orders_of_their_own():
    t = np.linspace(0, 1, 20)

    def model(h, x):
        """The first varies with the mesh alone, and the last is of the first order."""
        return 1 + x[:, :1] * t + x[:, 1:] * t**2 + np.where(t < 1, h**2, 0.3 * h)

    mean = study(create_meshes(model)).estimate("mean")["y"]
    lower, upper = mean.compute_confidence_interval()
    assert ((lower < 1) & (upper > 1) & (upper - lower < 0.5)).all()
    assert mean.value[0] == pytest.approx(1, abs=0.015)


def test_the_shift_of_a_probability_has_the_error_of_its_free_points(result):
    for threshold in 2, 3.5, 4.5:
        tail = Tail((0,), (1.0,), (threshold,))
        shift = result._answers.emulator.reader.estimate_shift(
            lambda r, t=tail: r.tabulate(t)
        )
        finest = stats.norm.sf(threshold, 3.09, np.hypot(1.027, 0.5))
        assert_near(shift, stats.norm.sf(threshold, 3, 1.25**0.5) - finest, 0.2)


def test_a_count_that_moves_with_the_mesh_is_not_rounded_back():
    def model(h, x):
        return 1.0 * (x[:, 0] > 0) + 4 * h**2

    assert study(create_meshes(model)).compute_quantile(0.9)["y"] == pytest.approx(
        1, abs=0.1
    )


def test_two_coarse_meshes_that_agree_by_chance_show_no_convergence():
    with pytest.warns(MultilevelWarning, match="do not converge"):
        result = study(create_levels(lambda h: 0.2 * (h > 0.3), (1.0, 0.5, 0.25)))
    lower, upper = result.estimate("mean")["y"].compute_confidence_interval()
    assert lower < 2.8 < 3.1 < upper


def test_steps_of_the_size_of_a_tolerance_get_no_warning():
    result = study(create_levels(lambda h: 1e-7 / h))
    assert not result.warnings
    bounds = result.estimate("mean")["y"].compute_confidence_interval()
    assert np.ravel(bounds) == pytest.approx(3, abs=1e-5)


def test_one_component_of_a_field_that_diverges_is_named():
    t = np.linspace(0, 1, 20)

    def model(h, x):
        return 1 + x[:, :1] * t + x[:, 1:] + np.where(t < 1, h**2, 0.3 / h**0.5)

    with pytest.warns(MultilevelWarning, match="do not converge"):
        result = study(create_meshes(model))
    upper = result.estimate("mean")["y"].compute_confidence_interval()[1]
    assert np.isinf(upper).tolist() == (t == 1).tolist()


def test_three_meshes_of_which_one_never_runs_have_no_known_order():
    levels = create_levels()
    levels[0] = replace(levels[0], cost=levels[-1].cost)
    with pytest.warns(MultilevelWarning, match='Only "h1", "h2" have enough runs'):
        assert_near(study(levels).estimate("mean")["y"], 3, 1.5)


def test_the_plotted_distribution_of_a_sample_holds_the_limit():
    result = study(create_levels(lambda h: 3 * h), algo_name="MLMC", budget=150)
    thresholds, (_, lower, upper) = compute_distribution(result._answers, 0)
    exact = stats.norm.cdf(thresholds, 3, 1.25**0.5)
    # The finest mesh is 0.8 deviations off, and its own band holds almost none of these.
    assert np.mean((lower <= exact) & (exact <= upper)) > 0.7
