"""One contract for all the algorithms."""

import logging
from functools import partial

import numpy as np
import pytest
from support import (
    ALGORITHMS,
    MEAN,
    SAMPLED,
    VARIANCE,
    Counter,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    exact_fit,
    few_runs,
    kink,
    one_value,
    run,
    sample,
)

from gemseo_mlmc import (
    BaseMultilevelAlgorithm,
    GroupDefinition,
    Level,
    MLMC_Settings,
    MultilevelAlgorithmFactory,
    MultilevelWarning,
)
from gemseo_mlmc.problems import create_monomial_problem

each_algorithm = pytest.mark.parametrize("algo_name", ALGORITHMS)


def test_factory_lists_the_algorithms():
    assert MultilevelAlgorithmFactory().algorithms == sorted(ALGORITHMS)


@each_algorithm
def test_every_run_is_counted_within_the_budget(algo_name):
    levels = create_levels(Counter)
    result = sample(levels, algo_name=algo_name, budget=151.3)
    counts = [level.model.count for level in levels]
    assert result.algo_name == algo_name
    assert result.n_evaluations.tolist() == counts
    assert result.cost == pytest.approx(np.dot(counts, [0.04, 0.2, 1]))
    assert 0.9 * 151.3 < result.cost <= 151.3
    assert_near(result.estimate("mean")["y"], MEAN, 1.3 * (VARIANCE / 151) ** 0.5)
    assert_near(result.estimate("variance")["y"], VARIANCE, 0.07)
    assert_near(result.estimate("probability", thresh={"y": 1})["y"], 0.75, 0.1)
    assert_near(result.estimate("median")["y"], 1.5, 0.2)


@pytest.mark.parametrize("algo_name", ["Auto", "MLMC", "MLMC-MLCV", "MFMC", "MLBLUE"])
def test_observed_error_is_the_reported_one(algo_name):
    n, budget = (25, SAMPLED) if algo_name == "Auto" else (50, 100)
    estimates = [
        sample(algo_name=algo_name, budget=budget, seed=s).estimate("mean")["y"]
        for s in range(n)
    ]
    errors = np.array([e.value[0] for e in estimates]) - MEAN
    bars = np.array([e.standard_error[0] for e in estimates])
    assert abs(errors.mean()) < 3.5 * errors.std() / n**0.5
    assert 0.65 < np.sqrt(np.mean(bars**2) / np.mean(errors**2)) < 1.6
    assert np.mean(errors**2) < 0.5 * VARIANCE / budget


@each_algorithm
@pytest.mark.parametrize("case", ["single", "equal", "constant", "useless"])
@one_value
def test_degenerate_hierarchies(algo_name, case):
    fine = partial(kink, 0)
    functions = {
        "single": [fine],
        "equal": [fine, fine, fine],
        "constant": [
            lambda x: np.full(len(x), 0.1),
            lambda x: np.full(len(x), 1e8 / 3),
        ],
        "useless": [lambda x: 9 * np.sin(5e3 * x[:, 0]), fine],
    }[case]
    levels = [Level(f, 4.0**i) for i, f in enumerate(functions)]
    result = run(levels, algo_name=algo_name, budget=100)
    if case == "constant":
        assert result.compute_mean()["y"] == 1e8 / 3
        assert result.estimate("mean")["y"].standard_error == 0
        assert result.compute_variance()["y"] == 0
        assert result.compute_quantile(0.9)["y"] == 1e8 / 3
    else:
        assert_near(result.estimate("mean")["y"], MEAN, 2 if case == "useless" else 0.1)


@each_algorithm
@few_runs
def test_small_budget_and_target(algo_name):
    result = run(algo_name=algo_name, budget=12)
    assert result.cost <= 12
    if algo_name == "Auto":
        assert not result.warnings
        assert_near(result.estimate("mean")["y"], MEAN, (VARIANCE / 12) ** 0.5)
    else:
        assert "too few" in result.warnings[0]
    result = run(algo_name=algo_name, rmse=0.02)
    assert_near(result.estimate("mean")["y"], MEAN, 0.02)
    assert result.cost < 2 * VARIANCE / 0.02**2


@pytest.mark.parametrize("algo_name", ["Auto", "MLMC", "MLMC-MLCV", "ACV-KL", "MLBLUE"])
def test_units_of_outputs_and_costs_change_nothing(algo_name):
    budget = 15 if algo_name == "Auto" else 150
    for shift, scale in ((1e8, 1), (0, 1e-12)):
        levels = [
            Level(lambda x, f=level.model: shift + scale * f(x), 3600 * level.cost)  # noqa: B023
            for level in create_levels()
        ]
        result = run(levels, algo_name=algo_name, budget=budget)
        if algo_name == "Auto":
            # Round-off steers the search for hyperparameters, and a shift moves the logarithm.
            assert result.compute_variance()["y"] / scale**2 == pytest.approx(
                VARIANCE, rel=0.1
            )
            continue
        base = run(algo_name=algo_name, budget=budget)
        assert result.n_evaluations.tolist() == base.n_evaluations.tolist()
        assert result.compute_variance()["y"] / scale**2 == pytest.approx(
            base.compute_variance()["y"], rel=1e-5
        )


def keep_kink(h, x):
    return (1 + h) * kink(0, x) + h * np.sin(9 * x[:, 1])


MOVING_KINK = pytest.mark.xfail(
    reason="The emulator's interval misses when a kink moves with the level.",
    raises=AssertionError,
)


@pytest.mark.parametrize(
    ("algo_name", "function"),
    [
        ("Auto", keep_kink),
        pytest.param("Auto", kink, marks=MOVING_KINK),
        ("MLMC-MLCV", kink),
        ("MLBLUE", kink),
    ],
)
@pytest.mark.parametrize("size", [3, 300])
def test_vector_outputs(algo_name, function, size):
    factors = np.geomspace(1e-6, 1e6, size)
    factors[1] = 0
    grid = np.linspace(0, 1, size)

    def widen(model):
        model = partial(function, *model.args)
        return lambda x: (model(x)[:, None] + x[:, :1] * grid) * factors

    levels = create_levels(widen)
    result = run(levels, algo_name=algo_name, budget=30 if algo_name == "Auto" else 200)
    assert_near(
        result.estimate("mean")["y"], (MEAN + grid / 2) * factors, 0.025 * factors
    )
    assert_near(
        result.estimate("variance")["y"], (VARIANCE + grid**2 / 12) * factors**2
    )


@few_runs
def test_seeds():
    levels = create_levels()[1:]
    assert_same(run(levels, budget=8, seed=3), run(levels, budget=8, seed=3))
    first, second = (
        run(algo_name="MLMC", budget=60, seed=s).to_dataset() for s in (3, 4)
    )
    assert not np.intersect1d(first.input_dataset, second.input_dataset).size


@few_runs
def test_factory_and_settings_model():
    model = MLMC_Settings(budget=40, seed=2)
    expected = run(algo_name="MLMC", budget=40, seed=2)
    assert_same(run(settings_model=model), expected)
    algorithm = MultilevelAlgorithmFactory().create("MLMC")
    assert_same(
        algorithm.execute(create_levels(), create_space(), "y", budget=40, seed=2),
        expected,
    )


@pytest.mark.parametrize(
    "algo_name", ["CV", "MLMC", "MFMC", "ACV-MF", "MLBLUE", "Auto"]
)
@exact_fit
def test_known_means_give_the_optimal_control_variate(algo_name):
    problem = create_monomial_problem((0.1, 0.1, 1))
    levels = [
        Level(v.model, v.cost, known_mean={"y": 1 / (i + 2)})
        for i, v in enumerate(problem.levels[:2])
    ]
    result = run(
        [*levels, problem.levels[2]],
        problem.uncertain_space,
        algo_name=algo_name,
        budget=600,
    )
    c = problem.covariance
    used = [1] if algo_name == "MLMC" else [0, 1]
    residual = c[2, 2] - c[2, used] @ np.linalg.solve(c[np.ix_(used, used)], c[used, 2])
    assert_near(result.estimate("mean")["y"], 0.25, 1.25 * (residual / 500) ** 0.5)


def test_useless_level_is_dropped():
    levels = [
        Level(lambda x: np.sin(5e3 * x[:, 0]), 0.3, name="noise"),
        create_levels()[-1],
    ]
    for algo_name in ("Auto", "MFMC", "ACV-KL", "MLBLUE"):
        result = run(levels, algo_name=algo_name, budget=600)
        assert result.n_evaluations[1] > 500


def test_auto_beats_the_published_best(heat):
    result = run(heat.levels, heat.uncertain_space, budget=SAMPLED)
    # The best of El Amri et al.: a work of 41, after a training that costs 200.
    published = 41 / (SAMPLED - 200)
    assert_near(result.estimate("mean")["y"], heat.mean, (published / 2) ** 0.5)
    assert result.surrogate_cost == 0


def test_auto_never_predicts_a_training_point():
    """Pure noise cannot be predicted, unless the points were seen."""
    rng = np.random.default_rng(0)
    result = sample(
        [Level(lambda x: rng.normal(size=len(x)), 1)],
        create_space("abcdefgh"),
        budget=SAMPLED,
    )
    assert result.surrogate_q2["level 0"]["y"] < 0.1


def test_scrambled_nets_in_mlmc():
    plain, nets = (
        run(algo_name="MLMC", budget=500, use_qmc=flag).estimate("mean")["y"]
        for flag in (False, True)
    )
    assert_near(nets, MEAN, plain.standard_error / 4)


def test_rmse_and_budget():
    result = run(algo_name="MLMC", rmse=0.01, relative_rmse=True, budget=1e4)
    assert 0.012 < result.estimate("mean")["y"].standard_error <= 0.0153
    for settings in ({"budget": 100}, {}):
        with pytest.warns(MultilevelWarning, match="was not reached"):
            result = run(algo_name="MLMC", rmse=1e-12, **settings)
        assert result.cost < 2000
        assert_near(result.estimate("mean")["y"], MEAN)


class Skipping(BaseMultilevelAlgorithm):
    ALGO_NAME = "Skipping"
    weight = -1.0

    def define_groups(self, levels):
        return [
            GroupDefinition({0: 1.0}),
            GroupDefinition({0: self.weight, len(levels) - 1: 1.0}),
        ]


def test_algorithm_of_another_plugin():
    algorithm = Skipping()
    result = algorithm.execute(create_levels(), create_space(), budget=100)
    assert result.n_evaluations[1] == 0
    assert_near(result.estimate("mean")["y"], MEAN, 0.05)
    algorithm.weight = 1.0
    with pytest.raises(ValueError, match="biased"):
        algorithm.execute(create_levels(), create_space(), budget=100)


def test_progress_is_logged(caplog):
    with caplog.at_level(logging.INFO, "gemseo_mlmc"):
        run(algo_name="MC", budget=50)
    assert "100%" in caplog.text
    assert "50/50" in caplog.text
    assert "error=" in caplog.text
