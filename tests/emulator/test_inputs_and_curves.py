"""What enters the draws besides the function: measured laws, labels, and a curve's end."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gemseo_mlmc import (
    Categorical,
    Level,
    Measured,
    MultilevelWarning,
    create_uncertain_space,
    estimate_from_data,
    estimate_statistics,
)
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.inputs._space import InputSpace


@pytest.mark.parametrize(("algo_name", "budget"), [("Auto", 12), ("MC", 120)])
def test_measurements_give_students_error_to_a_linear_model(algo_name, budget):
    data = stats.norm.ppf((np.arange(25) + 0.5) / 25, 10)
    laws = {"a": Measured(data), "b": Measured(data), "c": stats.norm()}
    result = estimate_statistics(
        [Level(lambda x: x @ [3, 1, 1], 1)],
        create_uncertain_space(laws),
        algo_name=algo_name,
        budget=budget,
    )
    estimate, error = result.estimate("mean")["y"], stats.sem(data)
    budget = estimate.error_budget
    assert list(budget) == ["runs", "inputs"]
    assert np.hypot(*budget.values()) == pytest.approx(estimate.standard_error)
    assert 0.8 < budget["inputs"] / (10**0.5 * error) < 1.4
    assert 2 < estimate._input_errors["a"] / estimate._input_errors["b"] < 4.5
    index = result.estimate("first_order_index", other="a")["y"]
    # Each variance is known to about 30%, and the index moves by 0.15 of that.
    assert 0.02 < index.error_budget["inputs"] < 0.12


def test_labels_are_equally_far_apart():
    category = Categorical({"a": 0.9, "b": 0.05, "c": 0.04, "d": 0.01})
    space = InputSpace(create_uncertain_space({"case": category}))
    features = Coordinates(space).locate(np.arange(4.0)[:, None]).features
    gaps = np.linalg.norm(features - features[:, None], axis=-1)
    assert gaps[np.triu_indices(4, 1)] == pytest.approx(gaps[0, 1])


def test_a_rare_label_is_run_and_counted():
    category = Categorical(dict(zip("abcde", [0.5, 0.01, 0.2, 0.19, 0.1])))
    result = estimate_statistics(
        [Level(lambda x: x[:, 1] + 50 * (x[:, 0] == 1), 1)],
        create_uncertain_space({"case": category, "u": stats.norm()}),
        budget=20,
    )
    assert result.compute_mean()["y"] == pytest.approx(0.5, abs=0.05)


def test_the_statistics_of_a_curve_are_those_of_the_runs_that_get_there():
    """It is u + t until t = u, so its mean at t is (1 + t) / 2 + t."""
    t = np.linspace(0, 1.2, 25)

    def model(x):
        return np.where(t <= x, x + t, np.nan)

    result = estimate_statistics(
        [Level(model, 1)],
        create_uncertain_space({"u": stats.uniform()}),
        budget=20,
        axes={"y": t},
    )
    mean = result.compute_mean()["y"]
    assert mean[:16] == pytest.approx((1 + 3 * t[:16]) / 2, abs=0.03)
    assert np.isnan(mean[t > 1]).all()


def test_a_front_takes_as_many_components_as_it_needs():
    t = np.linspace(0, 1, 60)

    def model(x):
        return np.tanh((t - 0.2 - 0.6 * x) / 0.02)

    result = estimate_statistics(
        [Level(model, 1)], create_uncertain_space({"u": stats.uniform()}), budget=60
    )
    exact = model((np.arange(4000)[:, None] + 0.5) / 4000)
    assert result.compute_mean()["y"] == pytest.approx(exact.mean(0), abs=0.005)
    assert result.compute_standard_deviation()["y"] == pytest.approx(
        exact.std(0), abs=0.01
    )


def test_a_rare_tail_of_a_measured_input_has_the_value_of_its_mean_law():
    """That law is Student's for a normal family; the median over the laws is ten times lower."""
    data = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    space = create_uncertain_space({"a": Measured(data, law="normal")})
    result = estimate_statistics([Level(lambda x: x[:, 0], 1)], space, budget=12)
    exact = stats.t.sf(3.5 / data.std(ddof=1) / (1 + 1 / 12) ** 0.5, 11)
    assert result.compute_probability({"y": 3.5})["y"] == pytest.approx(exact, rel=0.6)


SUPPORT = {"u": stats.norm(), "c": Categorical({"a": 0.6, "b": 0.25, "loose": 0.15})}


def test_a_label_that_no_old_run_has_is_named_and_widens_the_interval():
    u, labels = stats.norm.ppf((np.arange(24) + 0.5) / 24), np.tile([0, 1], 12)
    table = pd.DataFrame({"u": u, "c": labels, "y": u + labels})
    space = create_uncertain_space(SUPPORT)
    with pytest.warns(MultilevelWarning, match=r'c = "loose" \(a chance of 0.15\)'):
        result = estimate_from_data(table, ["u", "c"], "y", uncertain_space=space)
    lower, upper = result.estimate("mean")["y"].compute_confidence_interval()
    # The label could as well add 3 to the output as take 2 off.
    assert -1.5 < lower < 0.25 - 0.15 * 2 < 0.25 + 0.15 * 3 < upper < 2


def test_a_named_algorithm_says_which_label_it_has_missed():
    rare = Categorical({"usual": 1 - 1e-6, "rare": 1e-6})
    space = create_uncertain_space({"u": stats.norm(), "c": rare})
    with pytest.warns(MultilevelWarning, match='c = "rare"'):
        estimate_statistics(
            [Level(lambda x: x[:, 0], 1)], space, algo_name="MC", budget=100
        )


def test_the_gain_over_monte_carlo_leaves_out_the_error_of_measurements():
    space = create_uncertain_space(
        {"a": Measured(stats.norm.ppf(np.arange(1, 13) / 13))}
    )
    levels = [Level(lambda x: x[:, 0], 1, True)]
    result = estimate_statistics(levels, space, algo_name="MC", budget=500)
    assert result.gain["y"] == pytest.approx(1, rel=0.3)
