"""Outputs that jump, runs that diverge, and simulators that are noisy."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, uniform
from support import allow, assert_near, crashes, skipped_points, thin_tail

from gemseo_mlmc import (
    Command,
    Level,
    ModelFailureError,
    Seed,
    create_uncertain_space,
    estimate_from_data,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.emulator._classifier import Weights, classify

SQUARE = {"a": uniform(), "b": uniform()}


def from_table(points, outputs, laws):
    table = pd.DataFrame(points, columns=list(laws)).assign(y=outputs)
    space = create_uncertain_space(laws)
    return estimate_from_data(
        table, list(laws), "y", uncertain_space=space, fill_values=[]
    )


def test_classifier_has_the_moments_and_the_evidence_of_rejection_sampling():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((6, 3))
    signs = np.sign(table @ [1, 0.5, -0.3])
    draws = rng.standard_normal((400_000, 3))
    is_kept = (signs * (draws @ table.T) > 0).all(1)
    found = classify(Weights(np.zeros(3), np.eye(3)), table, signs, 1e-3)
    factor = found.weights.factor
    assert found.log_evidence == pytest.approx(np.log(is_kept.mean()), abs=0.15)
    assert found.weights.mean == pytest.approx(draws[is_kept].mean(0), abs=0.05)
    assert factor @ factor.T == pytest.approx(np.cov(draws[is_kept].T), abs=0.08)


def test_jump_that_moves_with_the_level():
    """Plain sampling of this budget errs by 0.2."""

    def create(edge):
        return lambda x: x[:, 0] + 0.3 * x[:, 1] + 2 * (x.sum(1) > edge)

    levels = [Level(create(1.1), 0.1), Level(create(1.2), 1)]
    result = estimate_statistics(levels, create_uncertain_space(SQUARE), budget=25)
    assert_near(result.estimate("mean")["y"], 1.29, 0.03)
    inside_the_gap = result.estimate("probability", thresh={"y": 1.8})["y"]
    assert_near(inside_the_gap, 0.32, 0.015)


def test_regime_that_spans_many_decades_stays_negligible():
    """Its logarithm goes on rising past the gate, where draws of the gate read it."""
    points = np.random.default_rng(0).random((60, 2))
    a, b = points.T
    outputs = np.where(a > 0.3, 1 + b, np.exp(-10 - 150 * (0.3 - a) - 10 * b))
    result = from_table(points, outputs, SQUARE)
    assert_near(result.estimate("mean")["y"], 1.05, 0.08)
    assert_near(result.estimate("standard_deviation")["y"], 0.7286, 0.05)


@pytest.mark.parametrize(
    ("function", "mean"),
    [
        (lambda a, b: np.abs(a - b), 1 / 3),
        (
            lambda a, b: np.where(a + b > 1.2, 3 - a, 10),
            0.68 * 10 + 0.32 * (3 - 11 / 15),
        ),
        (lambda a, b: 3 * a + 0.5 * (b > 0.7), 1.65),
        (lambda a, b: 1.0 * (a > b**2), 2 / 3),
    ],
    ids=["kink", "end of the run", "small jump", "two values"],
)
def test_regimes_of_a_table(function, mean):
    points = np.random.default_rng(0).random((70, 2))
    outputs = function(*points.T)
    result = from_table(points, outputs, SQUARE)
    # One process may follow a kink closely enough.
    assert result._answers.posterior.gates or result.surrogate_q2["table 0"]["y"] > 0.99
    assert_near(result.estimate("mean")["y"], mean, outputs.std() / 70**0.5 / 1.5)


def test_smooth_output_has_no_regimes():
    points = np.random.default_rng(0).random((30, 2))
    outputs = np.sin(9 * points[:, 0]) * np.exp(points[:, 1])
    assert not from_table(points, outputs, SQUARE)._answers.posterior.gates


def strain(x):
    margin = 2.5 - x[:, 0] + 0.4 * x[:, 1]
    return np.where(margin > 0, 1 / (0.2 + np.abs(margin)), np.nan)


COLLAPSE = norm.sf(2.5 / 1.16**0.5)
LIMIT = {"thresh": {"y": 100}}


def study_collapse(**settings):
    space = create_uncertain_space({"load": norm(), "strength": norm()})
    return estimate_statistics(
        [Level(strain, 1, vectorized=True)],
        space,
        statistic="probability",
        statistic_arguments=LIMIT,
        **settings,
    )


@thin_tail
def test_run_that_diverges_has_passed_the_limit(tmp_path):
    study_collapse(budget=40, on_failure="exceed", store=tmp_path / "s.db")
    result = load_statistics(tmp_path / "s.db")
    assert_near(result.estimate("probability", **LIMIT)["y"], COLLAPSE, COLLAPSE / 4)
    assert result.compute_quantile(0.999)["y"] == np.inf
    median = result.estimate("quantile", prob=0.5)["y"]
    assert_near(median, 1 / 2.7, 0.02)
    assert f"of {40 - result.n_failures[0]} runs" in " ".join(repr(result).split())


@thin_tail
@crashes
@skipped_points
@pytest.mark.parametrize("on_failure", ["skip", "exceed"])
def test_sample_counts_a_region_of_failures(on_failure):
    result = study_collapse(budget=1500, algo_name="MC", on_failure=on_failure)
    found = result.estimate("probability", **LIMIT)["y"]
    assert found.value[0] == pytest.approx(result.n_failures[0] / 1500)
    assert_near(found, COLLAPSE, COLLAPSE / 2)


@crashes
@skipped_points
def test_scattered_failures_are_left_out_of_the_value():
    def flaky(x):
        return np.where(x[:, 0] * 1e6 % 1 < 0.1, np.nan, x[:, 0])

    result = estimate_statistics(
        [Level(flaky, 1, vectorized=True)],
        create_uncertain_space(SQUARE),
        algo_name="MC",
        budget=2000,
        on_failure="skip",
    )
    value = result.compute_probability({"y": 0.95})["y"]
    assert value == pytest.approx(0.05, abs=0.02)


def test_array_that_blows_up_is_no_curve():
    def blow_up(x):
        return np.where(x[:, :1] * np.arange(4) > 1.5, np.nan, x[:, :1])

    space = create_uncertain_space(SQUARE)
    with pytest.raises(ModelFailureError, match="NaN"):
        estimate_statistics([Level(blow_up, 1)], space, algo_name="MC", budget=30)


def test_noise_that_grows_with_an_input():
    rng = np.random.default_rng(1)
    a, b = (points := rng.random((120, 2))).T
    result = from_table(points, b + (0.02 + a**3) * rng.standard_normal(120), SQUARE)
    assert_near(result.estimate("quantile", prob=0.99)["y"], 1.867, 0.45)
    surrogate = result.create_surrogate(with_std=True)
    low, high = surrogate._predict(np.array([[0.15, 0.5], [0.9, 0.5]]))[:, 1]
    assert high > 8 * low


def draw_normals(seeds):
    return np.array([np.random.default_rng(int(k)).standard_normal() for k in seeds])


def test_levels_share_the_noise_of_a_seed(tmp_path):
    def create(bias):
        return lambda x: x[:, 0] + bias + 0.5 * draw_normals(x[:, 1])

    space = create_uncertain_space({"x": norm(), "seed": Seed()})
    levels = [Level(create(0.3), 0.05), Level(create(0), 1)]
    estimate_statistics(levels, space, budget=20, store=tmp_path / "s.db")
    result = load_statistics(tmp_path / "s.db")
    # Twenty runs of the reference alone would leave 0.11.
    assert_near(result.estimate("mean")["y"], 0, 0.06)
    assert_near(result.estimate("variance")["y"], 1.25, 0.15)
    assert_near(result.estimate("variance", noise=False)["y"], 1, 0.15)
    assert_near(result.estimate("total_index", other="seed")["y"], 0.2, 0.05)
    assert "without it" in " ".join(repr(result).split())


@allow("The surrogates|Two levels|The runs are too few")
@pytest.mark.parametrize("algo_name", ["Auto", "MLMC", "MLMC-MLCV", "MFMC"])
def test_seed_alone(algo_name):
    def create(scale):
        return lambda x: 1 + scale * draw_normals(x[:, 0])

    levels = [Level(create(0.9), 0.05), Level(create(1), 1)]
    space = create_uncertain_space({"seed": Seed()})
    result = estimate_statistics(levels, space, algo_name=algo_name, budget=100)
    assert_near(result.estimate("mean")["y"], 1, 0.06)


@allow("The runs are too few")
def test_template_gets_its_seed_as_an_integer(tmp_path):
    solver = Command("expr {{ seed }} % 2 + 1", {"y": {}}, folder=tmp_path)
    space = create_uncertain_space({"seed": Seed()})
    result = estimate_statistics([Level(solver, 1)], space, algo_name="MC", budget=12)
    assert set(result.dataset.get_view(variable_names="y").to_numpy().ravel()) == {1, 2}
