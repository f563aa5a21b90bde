import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, run

from gemseo_mlmc import Level, MultilevelWarning, load_statistics
from gemseo_mlmc.planning._rates import estimate_bias
from gemseo_mlmc.problems import create_ode_level, create_ode_problem

ODE = create_ode_problem(None)


def solve(**settings):
    return run(
        create_ode_level, ODE.uncertain_space, **{"algo_name": "MLMC", **settings}
    )


def test_exact_values():
    assert (ODE.mean, ODE.variance) == pytest.approx((3.79557, 1.54255), abs=1e-5)
    assert ODE.first_indices == pytest.approx({"u0": 0.374, "a": 0.602}, abs=5e-4)


def test_target_accuracy():
    results = [solve(rmse=0.02, seed=seed) for seed in range(60)]
    errors = [result.compute_mean()["y"][0] - ODE.mean for result in results]
    assert np.sqrt(np.mean(np.square(errors))) < 1.3 * 0.02
    bias_gaps, rate_gaps = [], []
    for result in results[:9]:
        mean, rates = result.estimate("mean")["y"], result.rates
        assert np.hypot(mean.bias, mean.standard_error) <= 0.02
        bias = create_ode_problem(len(result.n_evaluations)).mean - ODE.mean
        bias_gaps.append(abs(mean.bias[0] / bias - 1))
        rate_gaps.append(
            np.abs([rates.bias - 1, rates.variance - 2, rates.cost - 1]).max()
        )
    assert np.median(bias_gaps) <= 0.2
    assert np.median(rate_gaps) <= 0.4


@pytest.mark.parametrize("algo_name", ["MLMC", "Auto"])
@pytest.mark.parametrize("statistic", ["mean", "variance"])
def test_target_cost(algo_name, statistic):
    settings, added = {"algo_name": algo_name, "statistic": statistic}, []
    for seed in range(3):
        small, large = (solve(budget=b, seed=seed, **settings) for b in (1e3, 1e5))
        added.append(len(large.n_evaluations) - len(small.n_evaluations))
        costs = 2 ** np.arange(len(large.n_evaluations))
        assert large.cost == large.n_evaluations @ costs <= 1e5
        assert_near(large.estimate(statistic)["y"], getattr(ODE, statistic), 0.02)
    assert np.median(added) >= 1


def test_tight_target_is_not_given_up_while_levels_are_added():
    result = solve(rmse=0.002, seed=1)
    assert not result.warnings
    assert_near(result.estimate("mean")["y"], ODE.mean, 0.002)


def test_target_beyond_the_last_level():
    with pytest.warns(MultilevelWarning) as caught:
        result = solve(rmse=1e-5, max_n_levels=4)
    assert any("max_n_levels" in str(warning.message) for warning in caught)
    assert any("was not reached" in str(warning.message) for warning in caught)
    assert len(result.n_evaluations) == 4
    assert_near(result.estimate("mean")["y"], ODE.mean)


def test_other_algorithms_need_a_list():
    with pytest.raises(ValueError, match="needs a list of levels"):
        solve(budget=100, algo_name="MFMC")


@pytest.mark.parametrize(("rate", "known_mean"), [(1, {"y": 11.0}), (0.25, None)])
def test_bias_of_slow_or_partly_known_hierarchies(rate, known_mean):
    def create(k):
        return Level(
            lambda x: 10 + x[:, 0] * (1 + 2 ** (-rate * k)),
            2**k,
            known_mean=None if k else known_mean,
        )

    assert_near(
        run(create, algo_name="MLMC", budget=3000).estimate("mean")["y"], 10.5, 0.05
    )


def create_mesh(index):
    """The limit has the mean 10.5; the sizes fall by 3 and by 1.3 in turn."""
    h = 1 / np.resize([3, 1.3], index).prod()
    return Level(lambda x: 10 + x[:, 0] * (1 + h), 1 / h, True, mesh_size=h)


@pytest.mark.parametrize("algo_name", ["MLMC", "Auto"])
def test_meshes_of_known_sizes_have_the_limit_of_any_meshes(algo_name, tmp_path):
    settings = {"budget": 300, "max_n_levels": 4, "store": tmp_path / "s.db"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The bias calls for more")
        result = run(create_mesh, algo_name=algo_name, **settings)
        loaded = load_statistics(settings["store"])
    mean, meshes = result.estimate("mean")["y"], result.estimate_mesh_convergence()["y"]
    assert len(meshes.mesh_sizes) == len(result.n_evaluations)
    # MLMC gives the finest mesh two runs.
    assert meshes.observed_order == pytest.approx(
        1, abs=0.2 if algo_name == "MLMC" else 0.05
    )
    assert list(mean.error_budget) == ["runs", "mesh"]
    bias = meshes.mesh_sizes[-1] / 2 * (algo_name == "MLMC")
    assert mean.bias == pytest.approx(bias, rel=0.1)
    assert_near(mean, 10.5, 0.1)
    assert loaded.estimate("mean")["y"].bias == pytest.approx(mean.bias, rel=0.05)


@given(
    st.floats(0.5, 4),
    st.lists(st.floats(1.2, 4), min_size=2, max_size=5),
    st.booleans(),
)
def test_the_bias_that_adds_levels_follows_the_sizes(order, ratios, has_physics):
    sizes = 1 / np.cumprod([1, *ratios])
    values = np.diff([0] + [7] * has_physics + list(sizes**order))[:, None]
    error = SimpleNamespace(group_values=values, group_variances=0 * values)
    bias = estimate_bias(error, list(sizes))
    assert bias == pytest.approx(sizes[-1] ** order, rel=1e-3)
