import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemseo_mlmc import MultilevelWarning, compare_allocations, plan_allocation
from gemseo_mlmc.problems import create_monomial_problem, create_tunable_problem

MONOMIALS = create_monomial_problem()
COVARIANCE, COSTS = MONOMIALS.covariance, MONOMIALS.costs


def compute_blue_variance(covariance, groups):
    precision = np.zeros_like(covariance)
    for group, size in groups.items():
        precision[np.ix_(group, group)] += size * np.linalg.inv(
            covariance[np.ix_(group, group)]
        )
    used = np.diag(precision) > 0
    return np.linalg.inv(precision[np.ix_(used, used)])[-1, -1]


def test_gains_on_the_monomials():
    plans = compare_allocations(COVARIANCE, COSTS, 1000)
    for name, gain in {
        "MFMC": 21.7,
        "ACV-IS": 13.4,
        "ACV-MF": 70.8,
        "MLBLUE": 0.98 * 232.4,
    }.items():
        assert 0.99 * gain <= plans[name].gain <= 232.5
    assert plans["ACV-KL"].gain >= plans["ACV-MF"].gain
    blue = plans["MLBLUE"]
    assert blue.variance == pytest.approx(
        compute_blue_variance(COVARIANCE, blue.groups), rel=1e-5
    )
    assert blue.gain * (1 + blue.gap) == pytest.approx(232.4, rel=0.005)
    assert all(name in str(plans) for name in plans)


@pytest.mark.parametrize(
    "algo_name", ["MFMC", "W-RDiff", "ACV-IS", "ACV-MF", "ACV-KL", "MLBLUE"]
)
def test_two_models_have_a_closed_form(algo_name):
    rho, cost = 0.95, 0.01
    plan = plan_allocation([[4, 2 * rho], [2 * rho, 1]], [cost, 1], 1e5, algo_name)
    assert plan.gain == pytest.approx(
        (np.sqrt(1 - rho**2) + rho * np.sqrt(cost)) ** -2, rel=2e-3
    )


@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.sampled_from([8, 20, 1e3, 1e6]),
    st.integers(0, 13),
)
def test_plans_are_feasible_and_bounded_by_the_certificate(seed, size, budget, digits):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    covariance = axes * np.geomspace(1, 0.1**digits, size) @ axes.T
    costs = np.append(10 ** rng.uniform(-4, -0.2, size - 1), 1)
    plans = compare_allocations(covariance, costs, budget)
    limit = plans["MLBLUE"].variance / (1 + plans["MLBLUE"].gap)
    for name, plan in plans.items():
        assert plan.n_evaluations @ costs <= budget + 1e-6
        assert plan.n_evaluations[-1] >= 1
        assert plan.variance >= limit * (1 - 1e-3)
        assert name == "MLMC" or plan.variance <= plans["MC"].variance * (1 + 1e-6)


@pytest.mark.parametrize("algo_name", ["ACV-KL", "MLBLUE"])
def test_units_do_not_matter(algo_name):
    scales = 2.0 ** np.array([-30, 5, 0, 12, -20])
    plan = plan_allocation(COVARIANCE, COSTS, 500, algo_name)
    other = plan_allocation(
        (COVARIANCE * np.outer(scales, scales)).tolist(),
        list(COSTS * 3600),
        500,
        algo_name,
    )
    assert other.groups == plan.groups
    assert other.gain == pytest.approx(plan.gain)


@pytest.mark.parametrize("algo_name", ["MC", "MLMC", "MFMC", "ACV-MF", "MLBLUE"])
def test_rmse_and_legacy_runs(algo_name):
    plan = plan_allocation(COVARIANCE, COSTS, algo_name=algo_name, rmse=1e-3)
    assert (
        plan.variance
        <= 1e-6
        < plan_allocation(COVARIANCE, COSTS, 0.97 * plan.cost, algo_name).variance
    )
    plan = plan_allocation(COVARIANCE, COSTS, 100, algo_name, n_reference_runs=17)
    assert plan.n_evaluations[-1] == 17
    assert plan.cost <= 100
    assert algo_name == "MC" or plan.variance < COVARIANCE[-1, -1] / 170


def test_singular_covariances():
    for name, plan in compare_allocations(np.ones((3, 3)), [0.01, 0.1, 1], 100).items():
        assert name == "MC" or plan.gain > 90
    assert plan_allocation(np.diag([0, 1]), [0.1, 1], 50).groups == {(1,): 50}
    assert plan_allocation(np.zeros((2, 2)), [0.1, 1], 50).variance == 0


def test_many_models_limit_the_groups():
    covariance = 0.99 ** np.abs(np.subtract.outer(range(20), range(20)))
    with pytest.warns(MultilevelWarning, match="limits the size of its groups to 3"):
        plan = plan_allocation(covariance, 0.6 ** np.arange(20)[::-1], 1000)
    assert plan.gain > 5


def test_tunable_covariance():
    problem = create_tunable_problem()
    x = np.random.default_rng(0).uniform(-1, 1, (200_000, 2))
    assert np.cov([level.model(x) for level in problem.levels]) == pytest.approx(
        problem.covariance, abs=0.02
    )


@pytest.mark.parametrize(
    ("covariance", "costs", "budget", "message"),
    [
        ([[1, 0]], [1], 9, "square"),
        ([[1, 0], [1]], [1, 1], 9, "regular array"),
        ([[1, 0.5], [0.1, 1]], [1, 1], 9, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], [1, 1], 9, "finite"),
        ([[1e-20, 2e-10], [2e-10, 1]], [1, 1], 9, "semidefinite"),
        ([[-1e-20, 0], [0, 1]], [1, 1], 9, "semidefinite"),
        (np.eye(2), [1, 1, 1], 9, "2 levels, but there are 3 costs"),
        (np.eye(2), [0, 1], 9, "positive"),
        (np.eye(2), [1, 1], 0.5, "below the 1"),
        (np.eye(2), [1, 1], None, "Give a budget"),
    ],
)
def test_bad_input(covariance, costs, budget, message):
    with pytest.raises(ValueError, match=message):
        plan_allocation(covariance, costs, budget)


def test_reversed_order_warns():
    with pytest.warns(MultilevelWarning, match="order may be reversed"):
        plan_allocation(COVARIANCE, COSTS[::-1], 100)
