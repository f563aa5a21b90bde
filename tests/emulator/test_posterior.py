"""What one posterior promises: estimates that agree, and an accuracy of each output's own."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import allow, assert_near, create_space, run

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data

NORMAL = create_space("ab", "OTNormalDistribution")


def get_bounds(result, name="mean", **arguments):
    return np.ravel(
        result.estimate(name, **arguments)["y"].compute_confidence_interval()
    )


def pair(model):
    return [
        Level(lambda x: model(x * [0.8, 1.1] + 0.1), 0.2, True),
        Level(model, 1, True),
    ]


def contact(x):
    """The positive part of a standard normal variable, less one half."""
    return np.maximum(x @ [0.6, 0.8] - 0.5, 0)


@pytest.fixture(scope="module")
def clipped():
    return run(pair(contact), NORMAL, budget=20)


def test_a_clipped_output_is_as_sharp_as_a_plain_one(clipped):
    assert_near(clipped.estimate("mean")["y"], norm.pdf(0.5) - 0.5 * norm.sf(0.5), 2e-3)
    assert_near(
        clipped.estimate("quantile", prob=0.99)["y"], norm.isf(0.01) - 0.5, 0.02
    )
    assert get_bounds(clipped, "quantile", prob=0.3).tolist() == [0, 0]


def test_the_statistics_of_one_result_agree(clipped):
    variance = get_bounds(clipped, "variance")
    assert get_bounds(clipped, "moment", order=2).tolist() == variance.tolist()
    assert get_bounds(clipped, "standard_deviation") ** 2 == pytest.approx(
        variance, rel=1e-3
    )
    for level in (0.8, 0.999):
        limit = clipped.compute_quantile(level)
        assert clipped.compute_probability(limit)["y"] == pytest.approx(
            1 - level, rel=0.03
        )


def test_the_free_points_leave_a_median_sharp():
    result = run([Level(lambda x: x @ [3, 4], 1, True)], NORMAL, budget=8)
    # The 4,096 points of the draws alone would leave 0.01.
    assert_near(result.estimate("median")["y"], 0, 2e-3)


@pytest.mark.parametrize(("shift", "sign"), [(0, 1), (-30, 1), (5, -1)])
def test_a_long_tail_is_learnt_wherever_it_starts(shift, sign):
    levels = [Level(lambda x: shift + sign * np.exp(x @ [0.6, 0.8]), 1, True)]
    estimate = run(levels, NORMAL, budget=15).estimate("mean")["y"]
    assert_near(estimate, shift + sign * np.exp(0.5), 5e-3)


def test_a_field_does_not_spoil_a_scalar():
    def model(x):
        field = np.sin(np.outer(x[:, 0], np.linspace(0, 2, 30)))
        return {"y": np.sin(x[:, 0]) + x[:, 1] ** 2, "z": field}

    assert_near(
        run([Level(model, 1, True)], NORMAL, budget=20).estimate("mean")["y"], 1, 2e-3
    )


def test_a_step_that_shrinks_with_the_mesh_is_learnt_from_few_runs():
    def model(size, x):
        return x[:, 0] + size**2 * np.sin(2 * x[:, 0]) * np.cos(2 * x[:, 1])

    levels = [
        Level(lambda x, h=h: model(h, x), 1 / (4 * h) ** 4, True)
        for h in (1, 0.5, 0.25)
    ]
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"]
    )
    tables = [
        table[:n].assign(y=v.model(table.to_numpy()[:n]))
        for v, n in zip(levels, (100, 100, 6))
    ]
    result = estimate_from_data(tables, ["a", "b"], "y", uncertain_space=NORMAL)
    point = {"a": np.array([0.7]), "b": np.array([0.1])}
    # The last step is 0.18 there, and six runs alone could not tell it.
    assert result.create_surrogate().execute(point)["y"] == pytest.approx(
        model(0.25, np.array([[0.7, 0.1]])), abs=0.01
    )


def test_noise_is_named_and_keeps_its_share_of_the_variance(clipped):
    rng = np.random.default_rng(0)
    levels = [
        Level(
            lambda x: 2 * x[:, 0] + x[:, 1] + 5**0.5 * rng.normal(size=len(x)), 1, True
        )
    ]
    result = run(levels, NORMAL, budget=80)
    assert "noisy" in str(result)
    assert "noisy" not in str(clipped)
    assert_near(result.estimate("mean")["y"], 0, (10 / 80) ** 0.5 * 1.2)
    for kind in ("first_order_index", "total_index", "shapley_effect"):
        assert_near(result.estimate(kind, other="a")["y"], 0.4, 0.15)


TICKS = np.linspace(0, 1, 5)
DEGENERATE = {
    "one at a time": [
        np.where(np.arange(3) == i, v, 0.5) for i in range(3) for v in TICKS
    ],
    "together": [(a, a, c) for a, c in itertools.product(TICKS, TICKS)],
}


@pytest.mark.parametrize("points", DEGENERATE.values(), ids=DEGENERATE)
def test_runs_that_cannot_show_something_say_so(points):
    table = pd.DataFrame(points, columns=list("abc"))
    table["y"] = np.exp(table.a) * (1 + table.b) + table.c**2
    with pytest.warns(MultilevelWarning, match="cannot show every curvature"):
        result = estimate_from_data(
            table, list("abc"), "y", uncertain_space=create_space("abc")
        )
    assert np.ptp(get_bounds(result, "quantile", prob=0.99)) > 1e-3


def create_coins(names):
    return create_space(
        names, "OTDistribution", interfaced_distribution="Bernoulli", parameters=(0.5,)
    )


@pytest.mark.parametrize("unit", [1, 0.3])
def test_a_threshold_on_a_value_of_a_discrete_output_counts_it(unit):
    result = run(
        [Level(lambda x: unit * x.sum(1), 1, True)], create_coins("abc"), budget=12
    )
    assert result.compute_probability({"y": unit * 2})["y"] == pytest.approx(
        0.5, abs=1e-3
    )


def test_a_count_stays_whole():
    result = run([Level(lambda x: np.floor(6 * x.sum(1)), 1, True)], budget=40)
    assert_near(result.estimate("probability", thresh={"y": 6})["y"], 0.5, 0.03)


@allow("The emulator explains little")
def test_a_random_simulator_keeps_the_frequencies_of_its_outputs():
    rng = np.random.default_rng(0)
    result = run(
        [Level(lambda x: 1.0 * (rng.random(len(x)) < 0.2), 1, True)],
        create_coins("ab"),
        budget=100,
    )
    assert_near(result.estimate("mean")["y"], 0.2, 2 * (0.16 / 100) ** 0.5)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_outputs_of_any_size(unit):
    result = run(pair(lambda x: unit * (1 + x[:, 0] ** 2)), NORMAL, budget=10)
    assert result.compute_mean()["y"] / unit == pytest.approx(2, abs=0.02)


def test_a_cheap_level_that_always_fails_is_done_without():
    levels = [
        Level(lambda x: np.nan * x[:, 0], 0.02, True),
        Level(lambda x: x.sum(1), 1, True),
    ]
    with pytest.warns(MultilevelWarning, match="Some runs failed"):
        result = run(levels, budget=10, on_failure="skip")
    assert result.n_failures[0] >= 20
    assert_near(result.estimate("mean")["y"], 1, 1e-3)
