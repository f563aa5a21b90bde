import numpy as np
import openturns as ot
import pytest
from gemseo_api import OT_HALTON_Settings, PCERegressor_Settings, set_copula
from hypothesis import example, given
from hypothesis import strategies as st
from support import (
    MEAN,
    VARIANCE,
    Counter,
    Formula,
    assert_near,
    create_levels,
    create_space,
    kink,
    run,
    train,
)

from gemseo_mlmc import Level, MultilevelWarning
from gemseo_mlmc._gemseo import get_local_data


@given(st.lists(st.floats(0.1, 10), min_size=3, max_size=3), st.integers(0, 100))
@example([1, 3, 1], 5)
@example([1, 3, 1], 15)
def test_pce_recovers_a_polynomial_and_its_moments(factors, seed):
    p, q, r = factors
    x = np.random.default_rng(seed).normal(size=(120, 3))
    y = p + q * x[:, 0] ** 2 + r * x[:, 0] * x[:, 2]
    model = train(
        "SparsePCERegressor", create_space("abc", "OTNormalDistribution"), x, y
    )
    assert model.mean == pytest.approx(p + q)
    assert model.variance == pytest.approx(2 * q**2 + r**2)
    assert model.predict(np.array([3.0, 1, 2])) == pytest.approx(p + 9 * q + 6 * r)


def test_pce_moments_with_a_copula():
    space = create_space(law="OTNormalDistribution")
    set_copula(space, ot.NormalCopula(ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])))
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 100)
    model = train("SparsePCERegressor", space, x, x.prod(1))
    assert (model.mean[0], model.variance[0]) == pytest.approx((0.6, 1.36))


def test_fifty_inputs():
    slopes = 1 / np.arange(1, 51)
    levels = [Level(lambda x: x @ slopes + np.sin(3 * x[:, 0]) * x[:, 49], 1, name="f")]
    space = create_space([f"x{i}" for i in range(50)])
    results = [run(levels, space, algo_name="CV", budget=600, seed=s) for s in range(3)]
    assert np.median([result.surrogate_q2["f"]["y"] for result in results]) > 0.98
    means = [result.estimate("mean")["y"] for result in results]
    for mean in means:
        assert_near(mean, slopes.sum() / 2 + (1 - np.cos(3)) / 6)
    assert np.median([mean.standard_error for mean in means]) <= 0.004


@pytest.mark.parametrize(
    "surrogate",
    [
        "PCERegressor",
        PCERegressor_Settings(degree=4),
        "GaussianProcessRegressor",
        "OTGaussianProcessRegressor",
        "RBFRegressor",
    ],
)
def test_gemseo_regressors(surrogate):
    result = run(
        algo_name="MLMC-CV",
        budget=150,
        surrogate=surrogate,
        surrogate_sizes=(40, 20, 15),
    )
    assert result.surrogate_cost == pytest.approx(20.6)
    assert result.surrogate_q2["level 0"]["y"] > 0.8
    assert len(result.surrogate_q2) == 5
    assert_near(result.estimate("mean")["y"], MEAN, 0.02)
    assert_near(result.estimate("variance")["y"], VARIANCE)


def test_gemseo_pce_is_not_biased_by_a_copula():
    space = create_space(law="OTNormalDistribution")
    set_copula(space, ot.NormalCopula(ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])))
    result = run(
        [Level(lambda x: x.prod(1), 1)],
        space,
        algo_name="CV",
        budget=200,
        surrogate="PCERegressor",
    )
    assert_near(result.estimate("mean")["y"], 0.6, 0.01)


@pytest.mark.parametrize("doe_algo_name", ["OT_SOBOL", "LHS", "OT_FULLFACT"])
def test_other_designs(doe_algo_name):
    state = ot.RandomGenerator.GetState()
    result = run(algo_name="MLCV", budget=100, doe_algo_name=doe_algo_name)
    assert len(result.surrogate_q2) == 3
    assert_near(result.estimate("mean")["y"], MEAN, 0.03)
    assert str(ot.RandomGenerator.GetState()) == str(state)


def test_design_by_its_settings_is_that_by_its_name():
    named, given, default = (
        run(algo_name="MLCV", budget=100, **settings).compute_mean()["y"]
        for settings in (
            {"doe_algo_name": "OT_HALTON"},
            {"doe_algo_settings": OT_HALTON_Settings(n_samples=2)},
            {},
        )
    )
    assert named == given != default


def test_trained_regressor_costs_nothing():
    x = np.random.default_rng(0).random((100, 2))
    model = train("RBFRegressor", create_space(), x, 1 + kink(0, x))
    result = run(algo_name="CV", budget=100, surrogate=model)
    assert result.surrogate_cost == 0
    assert_near(result.estimate("mean")["y"], MEAN, 0.005)


def test_regressor_that_fails_loses_no_run():
    with pytest.warns(MultilevelWarning, match="is left out"):
        result = run(algo_name="CV", budget=60, surrogate="RegressorChain")
    assert_near(result.estimate("mean")["y"], MEAN, 0.15)


class Quadratic(Formula):
    def __init__(self):
        super().__init__(lambda a, b: {"y": a * a + 3 * a * b}, {"a": 0, "b": 0})
        self.n_jacobians = 0

    def _compute_jacobian(self, input_names=(), output_names=()):
        self.n_jacobians += 1
        a, b = get_local_data(self)["a"], get_local_data(self)["b"]
        self.jac = {"y": {"a": np.diag(2 * a + 3 * b), "b": np.diag(3 * a)}}


@pytest.mark.filterwarnings("ignore:The surrogates and the cheaper levels explain")
@pytest.mark.parametrize(
    ("surrogate", "cost", "q2"), [("Taylor", 2, 0.9), ("Taylor2", 6, 1 - 1e-9)]
)
def test_taylor_from_the_jacobian(surrogate, cost, q2):
    model = Quadratic()
    result = run([Level(model, 1)], algo_name="CV", budget=200, surrogate=surrogate)
    assert result.surrogate_cost == cost
    assert result.cost == model.count + model.n_jacobians == 200
    assert result.surrogate_q2["formula"]["y"] > q2
    assert_near(result.estimate("mean")["y"], 1 / 3 + 3 / 4, 0.03)


@pytest.mark.parametrize(
    ("surrogate", "function", "cost", "exact"),
    [
        ("Taylor", lambda x: x @ [1, 2], 3, 1.5),
        ("Taylor2", lambda x: x[:, 0] * x.sum(1), 6, 7 / 12),
        ("PiecewiseTaylor", create_levels()[-1].model, 5, MEAN),
    ],
)
def test_taylor_from_differences_is_exact_on_its_own_kind(
    surrogate, function, cost, exact
):
    counter = Counter(function)
    levels = [Level(counter, 1, name="f")]
    with pytest.warns(MultilevelWarning, match="explain all"):
        result = run(levels, algo_name="CV", budget=100, surrogate=surrogate)
    assert (result.surrogate_cost, counter.count) == (cost, 100)
    assert result.surrogate_q2["f"]["y"] == pytest.approx(1)
    assert_near(result.estimate("mean")["y"], exact, 1e-6)


def test_error_of_a_sampled_surrogate_is_the_same_in_a_mirror():
    # The surrogate is exact, so the error is that of sampling its mean and variance.
    levels = [Level(lambda x: np.outer(x[:, 0] + 2 * x[:, 1], [1, -1]), 1)]
    space = create_space(law="OTExponentialDistribution")
    result = run(levels, space, algo_name="CV", budget=100, surrogate="LinearRegressor")
    upper, lower = (result.estimate("margin", std_factor=k)["y"] for k in (1, -1))
    assert upper.standard_error == pytest.approx(lower.standard_error[::-1], rel=1e-4)
    # A large draw raises both the mean and the deviation.
    assert upper.standard_error[0] > upper.standard_error[1]
