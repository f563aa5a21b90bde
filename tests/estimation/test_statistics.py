"""Every statistic, against exact values."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from support import (
    assert_near,
    create_space,
    exact_fit,
    few_runs,
    peaked_step,
    run,
    thin_tail,
)

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data
from gemseo_mlmc._gemseo import BaseStatistics
from gemseo_mlmc.estimation._covariance import solve


def gaussian(h, x):
    """With h = 0: N(10, 25), then N(0, 1) independent of it."""
    a, b = x.T
    return np.column_stack(
        [10 + 3 * a + (4 + h) * b + h * a * b, (4 * a - 3 * b) / 5 + h]
    )


LEVELS = [
    Level(partial(gaussian, h), cost) for h, cost in ((0.5, 0.02), (0.1, 0.1), (0, 1))
]
SPACE = create_space(law="OTNormalDistribution")
Z = norm.ppf(0.9)
CASES = [
    ("mean", {}, [10, 0]),
    ("variance", {}, [25, 1]),
    ("standard_deviation", {}, [5, 1]),
    ("margin", {"std_factor": -2}, [0, -2]),
    ("moment", {"order": 1}, [0, 0]),
    ("moment", {"order": 3}, [0, 0]),
    ("moment", {"order": 4}, [3 * 625, 3]),
    ("covariance", {"other": "b"}, [4, -0.6]),
    ("probability", {"thresh": {"y": [10 + 5 * Z, 0]}}, [0.1, 0.5]),
    ("probability", {"thresh": {"y": [10 + 5 * Z, 0]}, "greater": False}, [0.9, 0.5]),
    ("joint_probability", {"thresh": {"y": [10, -Z]}}, [0.45]),
    ("quantile", {"prob": 0.9}, [10 + 5 * Z, Z]),
    ("median", {}, [10, 0]),
    ("quartile", {"order": 1}, norm.ppf(0.25, [10, 0], [5, 1])),
    ("percentile", {"order": 10}, [10 - 5 * Z, -Z]),
]
each_case = pytest.mark.parametrize(("name", "arguments", "exact"), CASES)


@pytest.fixture(scope="module", params=["MLMC", "MLMC-MLCV", "MLBLUE", "Auto"])
def result(request):
    with warnings.catch_warnings():
        # The reference is linear, which surrogates find.
        warnings.filterwarnings(
            "ignore", "The surrogates and the cheaper levels explain"
        )
        warnings.filterwarnings("ignore", "Two levels differ mostly")
        return run(LEVELS, SPACE, algo_name=request.param, budget=400)


@each_case
def test_asked_after_the_run(result, name, arguments, exact):
    assert_near(
        result.estimate(name, **arguments)["y"],
        np.array(exact),
        0.15 * np.abs(exact) + (25 if name == "moment" else 0.3),
    )


@pytest.mark.parametrize(
    ("algo_name", "name", "arguments", "exact"),
    [
        *[(algo_name, *case) for algo_name in ("MLMC", "ACV-MF") for case in CASES],
        # Auto takes a second or more: one case for each way of reading its emulator.
        *[("Auto", *CASES[index]) for index in (3, 6, 7, 10, 11)],
    ],
)
@few_runs
@peaked_step
def test_as_the_target(algo_name, name, arguments, exact):
    result = run(
        LEVELS[1:] if algo_name == "Auto" else LEVELS,
        SPACE,
        algo_name=algo_name,
        budget=12 if algo_name == "Auto" else 60,
        statistic=name,
        statistic_arguments=arguments,
    )
    assert_near(result.estimate(name, **arguments)["y"], np.array(exact))
    assert name.replace("_", " ") in str(result).lower()


def test_gemseo_methods(result):
    assert isinstance(result, BaseStatistics)
    assert result.compute_variation_coefficient()["y"][0] == pytest.approx(
        0.5, abs=0.03
    )
    assert result.compute_margin(2)["y"] == pytest.approx(
        result.estimate("margin", std_factor=2)["y"].value
    )
    assert result.compute_joint_probability({"y": [10, 0]})["y"] == pytest.approx(
        0.25, abs=0.1
    )
    for values, exact, tolerance in (
        (result.compute_covariance("b"), [4, -0.6], 0.5),
        (result.compute_moment(2), [25, 1], 3),
        (result.compute_probability({"y": [10 + 5 * Z, 0]}, False), [0.9, 0.5], 0.08),
    ):
        assert values["y"] == pytest.approx(exact, abs=tolerance)
    runs = result.dataset.get_view(variable_names="y").to_numpy()
    assert result.compute_range()["y"].tolist() == np.ptp(runs, axis=0).tolist()
    assert len(result.to_dataset()) == result.n_evaluations.sum()


@exact_fit
def test_tolerance_bounds_lie_beyond_the_quantiles():
    result = run(LEVELS, SPACE, algo_name="MLMC-MLCV", budget=1000, statistic="median")
    assert (
        10 - 5 * Z - 1
        < result.compute_b_value()["y"][0, 0]
        < result.compute_quantile(0.1)["y"][0]
    )
    bounds = result.compute_tolerance_interval(0.8)["y"][1]
    assert (bounds.lower[0], bounds.upper[0]) == pytest.approx((-Z, Z), abs=0.3)


@thin_tail
def test_quantiles_rise(result):
    quantiles = [
        result.compute_quantile(p)["y"] for p in (0, 0.02, 0.021, 0.5, 0.501, 1)
    ]
    assert (np.diff(quantiles, axis=0) >= 0).all()


@thin_tail
def test_event_never_seen_gets_an_upper_bound():
    result = run(LEVELS, SPACE, algo_name="MC", budget=100)
    estimate = result.estimate("probability", thresh={"y": [100, -100]})["y"]
    lower, upper = estimate.compute_confidence_interval(0.9)
    assert estimate.value.tolist() == [0, 1]
    assert (estimate.standard_error > 0).all()
    assert [upper[0], 1 - lower[1]] == pytest.approx([1 - 0.05**0.01] * 2)


def test_quantile_beyond_the_runs_is_emulated_or_unbounded():
    result = run(LEVELS, SPACE, algo_name="MC", budget=40)
    exact = norm.ppf(0.99, [10, 0], [5, 1])
    assert_near(result.estimate("quantile", prob=0.99)["y"], exact, [0.5, 0.1])
    blind = estimate_from_data([result.dataset], ["a", "b"], "y")
    with pytest.warns(MultilevelWarning, match="too few to bound"):
        estimate = blind.estimate("quantile", prob=0.99)["y"]
    assert np.isinf(estimate.compute_confidence_interval()[1]).all()


@few_runs
def test_negative_variance_warns():
    levels = [Level(lambda x: 30 * x[:, 0], 0.5), Level(lambda x: 0.1 * x[:, 1], 1)]
    results = [run(levels, algo_name="MLMC", budget=20, seed=seed) for seed in range(8)]
    with pytest.warns(MultilevelWarning, match="negative"):
        estimates = [result.estimate("standard_deviation")["y"] for result in results]
    assert min(estimate.value[0] for estimate in estimates) == 0
    assert np.isfinite([e.compute_confidence_interval() for e in estimates]).all()


@given(st.integers(0, 1000), st.integers(2, 40))
@few_runs
@thin_tail
def test_plain_monte_carlo_is_the_textbook(seed, budget):
    result = run(LEVELS, SPACE, algo_name="MC", budget=budget, seed=seed)
    runs = result.dataset.get_view(variable_names="y").to_numpy()
    mean = result.estimate("mean")["y"]
    assert len(runs) == budget
    assert mean.value == pytest.approx(runs.mean(0))
    assert mean.standard_error == pytest.approx(runs.std(0, ddof=1) / budget**0.5)
    assert result.compute_variance()["y"] == pytest.approx(runs.var(0, ddof=1))
    assert (
        result.compute_quantile(0.3)["y"].tolist()
        == np.quantile(runs, 0.3, 0, method="inverted_cdf").tolist()
    )
    assert result.gain["y"] == pytest.approx(1)


@given(st.integers(0, 1000), st.floats(-10, 30))
@few_runs
@thin_tail
def test_probabilities_are_complementary_and_bounded(seed, threshold):
    result = run(LEVELS, SPACE, algo_name="MLMC", budget=5, seed=seed)
    above, below = (
        result.estimate("probability", thresh={"y": threshold}, greater=g)["y"]
        for g in (True, False)
    )
    lower, upper = above.compute_confidence_interval()
    assert above.value + below.value == pytest.approx(1)
    assert (
        (lower >= 0) & (lower <= above.value) & (above.value <= upper) & (upper <= 1)
    ).all()


@given(st.integers(0, 1000), st.integers(3, 7), st.sampled_from([0, 1e-9, 1e-4, 1]))
def test_regressions_solved_in_bulk_are_those_solved_alone(seed, size, gap):
    columns = np.random.default_rng(seed).normal(size=(200, size + 1, 20))
    columns[::2, 1] = columns[::2, 0] + gap * columns[::2, 1]
    products = columns[:, :-1] @ columns.swapaxes(1, 2)
    matrices, vectors = products[..., :-1], products[..., -1]
    alone = np.vstack(
        [solve(*p) for p in zip(np.split(matrices, 4), np.split(vectors, 4))]
    )
    assert solve(matrices, vectors) == pytest.approx(alone, rel=1e-4, abs=1e-4)


def test_result_can_be_pickled(result):
    copy = pickle.loads(pickle.dumps(result))
    assert copy.compute_median()["y"].tolist() == result.compute_median()["y"].tolist()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("varience", {}, 'Did you mean "variance"'),
        ("quantile", {}, 'takes the arguments "prob"'),
        ("quantile", {"prob": 95}, "between 0 and 1"),
        ("moment", {"order": 2.5}, "whole number"),
        ("probability", {"thresh": 1.0}, "must map output names"),
        ("probability", {"thresh": {"y": [1, 2, 3]}}, "its 2 components"),
        ("covariance", {"other": "y"}, "must be a scalar"),
    ],
)
def test_bad_request(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(LEVELS, SPACE, algo_name="MC", budget=30).estimate(name, **arguments)
