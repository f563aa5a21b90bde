"""Small budgets: every statistic and index, read off the emulator."""

from functools import partial

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from gemseo_api import set_copula
from scipy.stats import norm
from support import Counter, assert_near, assert_same, create_space, run

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data, load_statistics

RATES = np.array([1.0, 0.5, 0.25])
MEANS = np.expm1(RATES) / RATES
RATIOS = np.expm1(2 * RATES) / (2 * RATES) / MEANS**2


def product(h, x):
    """With h = 0, a product of exponentials less 2, so that its logarithm is no help."""
    return np.exp(x @ (RATES * (1 - h))) - 2 + h * np.sin(3 * x[:, 0])


def create_levels():
    return [
        Level(partial(product, 0.2), 0.05, True, "coarse"),
        Level(partial(product, 0), 1, True, "fine"),
    ]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_observed_errors_at_a_budget_of_15():
    deviation = MEANS.prod() * (RATIOS.prod() - 1) ** 0.5
    results = [
        run(create_levels(), create_space("abc"), budget=15, seed=s) for s in range(4)
    ]
    for name, exact in (("mean", MEANS.prod() - 2), ("standard_deviation", deviation)):
        estimates = [result.estimate(name)["y"] for result in results]
        bounds = np.array([e.compute_confidence_interval() for e in estimates])[..., 0]
        # Monte Carlo's error would be a quarter of the deviation.
        assert rms([e.value - exact for e in estimates]) < 0.01 * deviation
        assert ((bounds[:, 0] < exact) & (exact < bounds[:, 1])).sum() >= 3
        assert np.median(np.ptp(bounds, axis=1)) < 0.1 * deviation
    assert not any(result.warnings for result in results)


def test_indices_and_forecast_from_a_store(tmp_path):
    levels = [Level(Counter(v.model), v.cost) for v in create_levels()]
    live = run(levels, create_space("abc"), budget=25, store=tmp_path / "s.db")
    result = load_statistics(tmp_path / "s.db")
    assert_same(result, live)
    first = (RATIOS - 1) / (RATIOS.prod() - 1)
    for name, one, total in zip("abc", first, first * RATIOS.prod() / RATIOS):
        assert_near(result.estimate("first_order_index", other=name)["y"], one, 0.01)
        assert_near(result.estimate("total_index", other=name)["y"], total, 0.01)
    error = float(result.estimate("mean")["y"].standard_error[0])
    assert result.forecast_cost(2 * error) == result.cost
    assert result.cost < result.forecast_cost(error / 2) <= 4 * result.cost
    assert [v.model.count for v in levels] == result.n_evaluations.tolist()
    with pytest.raises(ValueError, match='input "d" is unknown'):
        result.estimate("total_index", other="d")


def test_shapley_effects_of_dependent_inputs():
    """For a + 2 b with a correlation r, the effect of a is (1 + 2 r + 1.5 r^2) / (5 + 4 r)."""
    space = create_space("ab", "OTNormalDistribution")
    set_copula(space, ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1])))
    result = run([Level(lambda x: x[:, 0] + 2 * x[:, 1], 1)], space, budget=12)
    assert_near(result.estimate("variance")["y"], 7.4, 0.02)
    assert_near(result.estimate("shapley_effect", other="a")["y"], 2.74 / 7.4, 0.01)
    assert_near(
        result.estimate("superquantile", prob=0.99)["y"],
        7.4**0.5 * norm.pdf(norm.isf(0.01)) / 0.01,
        0.05,
    )
    with pytest.raises(ValueError, match="shapley_effect"):
        result.estimate("total_index", other="a")


def test_a_useless_level_costs_little():
    levels = [
        Level(lambda x: np.sin(5e3 * x[:, 0]), 0.2, name="noise"),
        create_levels()[-1],
    ]
    result = run(levels, create_space("abc"), budget=40)
    assert 0.2 * result.n_evaluations[0] < 0.22 * 40
    assert_near(result.estimate("mean")["y"], MEANS.prod() - 2, 0.005)


def test_regressors_and_designs_of_gemseo():
    settings = {
        "budget": 20,
        "surrogate": ["PolynomialRegressor", "RBFRegressor"],
        "doe_algo_name": "OT_LHS",
    }
    result = run(create_levels(), create_space("abc"), **settings)
    assert_near(result.estimate("mean")["y"], MEANS.prod() - 2, 0.05)
    alone = run(create_levels(), create_space("abc"), budget=20, doe_algo_name="OT_LHS")
    assert abs(alone.compute_mean()["y"] - result.compute_mean()["y"]) > 1e-6
    first = result.dataset.input_dataset.to_numpy()[:9]
    assert len(np.unique(first, axis=0)) == 9
    with pytest.raises(ValueError, match='surrogate "Nope" is unknown'):
        run(budget=30, surrogate="Nope")


def tabulate(level, size, scale=0.6, factor=1.0):
    x = scale * np.random.default_rng(1).random((size, 3))
    return pd.DataFrame(x, columns=list("abc")).assign(
        y=factor * create_levels()[level].model(x)
    )


def test_imported_runs_count():
    levels, rates = [Level(partial(product, 0.2), 1, True)], 0.8 * RATES
    exact = np.prod(np.expm1(rates) / rates) - 2 + 0.2 * (1 - np.cos(3)) / 3
    alone, helped = (
        run(levels, create_space("abc"), budget=10, runs=runs)
        for runs in (None, [tabulate(0, 40)])
    )
    assert helped.n_reused.tolist() == [40]
    assert helped.n_evaluations.tolist() == [10]
    assert_near(
        helped.estimate("mean")["y"],
        exact,
        alone.estimate("mean")["y"].standard_error / 3,
    )


@pytest.mark.parametrize(
    "tables",
    [[None, tabulate(1, 40, factor=1000)], [tabulate(1, 40), tabulate(0, 40)]],
    ids=["units", "swapped"],
)
def test_wrong_imported_runs_are_found_out(tables):
    with pytest.warns(MultilevelWarning, match="contradict the new ones"):
        result = run(create_levels(), create_space("abc"), budget=15, runs=tables)
    assert_near(result.estimate("mean")["y"], MEANS.prod() - 2, 0.02)


def study_grid():
    axis = np.linspace(0, 1, 4)
    grid = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    table = pd.DataFrame(grid, columns=list("abc")).assign(y=product(0, grid))
    result = estimate_from_data(
        [table], list("cab"), "y", uncertain_space=create_space("abc")
    )
    return table, result.estimate("mean")["y"]


@pytest.mark.xfail(
    reason="Ties along the ridge rule the likelihood, and the error bar is wide."
)
def test_a_grid_gives_a_small_error_bar():
    assert_near(study_grid()[1], MEANS.prod() - 2, 0.01)


def test_runs_at_any_points():
    table, mean = study_grid()
    assert mean.value == pytest.approx(MEANS.prod() - 2, abs=0.01)
    assert abs(table.y.mean() - MEANS.prod() + 2) > 0.05
    with pytest.warns(MultilevelWarning, match="reaches beyond the runs"):
        estimate_from_data(
            [tabulate(1, 200, 0.85)],
            list("abc"),
            "y",
            uncertain_space=create_space("abc"),
        )
