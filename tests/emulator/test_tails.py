"""Rare events and extreme quantiles, against exact values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import Formula, assert_near, assert_same, create_space, run, thin_tail

from gemseo_mlmc import Level, MultilevelWarning, load_statistics
from gemseo_mlmc.inputs._rare import find_regions

SPACE = create_space("ab", "OTNormalDistribution")


def bent(x):
    """An increasing function of a standard normal variable."""
    z = (x[:, 0] + x[:, 1]) / 2**0.5
    return z + np.sin(z) / 2


def aim(levels, statistic, budget, space=SPACE, **arguments):
    keys = {"rmse", "relative_rmse", "store", "on_failure"} & set(arguments)
    more = {key: arguments.pop(key) for key in keys}
    result = run(
        levels,
        space,
        budget=budget,
        statistic=statistic,
        statistic_arguments=arguments,
        **more,
    )
    return result, next(iter(result.estimate(statistic, **arguments).values()))


@settings(max_examples=8)
@given(st.integers(2, 12), st.floats(3, 5.5), st.floats(0, 0.4))
def test_separate_regions_are_weighed_rightly(dimension, index, gap):
    def score(u):
        return np.maximum(u[:, 0] - index, -u.sum(1) / dimension**0.5 - index - gap)

    generator = np.random.default_rng(0)
    normals, weights = find_regions(score, dimension, generator, 0.0)[0].draw(
        2**14, generator
    )
    exact = norm.sf(index) + norm.sf(index + gap)
    assert weights @ (score(normals) >= 0) == pytest.approx(exact, rel=0.1)


def test_two_sided_probability_stops_at_its_target(tmp_path):
    levels = [
        Level(lambda x: 0.9 * bent(x) ** 2 + 0.2 * x[:, 0], 0.05),
        Level(lambda x: bent(x) ** 2, 1),
    ]
    arguments = {"thresh": {"y": (5 + np.sin(5) / 2) ** 2}}
    result, estimate = aim(
        levels,
        "probability",
        120,
        rmse=0.1,
        relative_rmse=True,
        store=tmp_path / "s.db",
        **arguments,
    )
    assert_near(estimate, 2 * norm.sf(5), 0.1 * estimate.value)
    assert estimate.value[0] == pytest.approx(2 * norm.sf(5), rel=0.25)
    assert result.cost < 90
    exact_mean = 1 + np.exp(-0.5) + (1 - np.exp(-2)) / 8
    assert_near(result.estimate("mean")["y"], exact_mean, 0.2)
    assert_same(load_statistics(tmp_path / "s.db"), result)


def test_lower_quantile_and_superquantile():
    result, estimate = aim([Level(bent, 1)], "quantile", 25, prob=1e-6)
    z = norm.ppf(1e-6)
    assert_near(estimate, z + np.sin(z) / 2, 0.03)
    exact = norm.expect(lambda z: z + np.sin(z) / 2, ub=z, conditional=True)
    assert_near(result.estimate("superquantile", prob=1e-6)["y"], exact, 0.05)


@pytest.mark.parametrize(
    ("system", "exact"), [("any", 1 - norm.cdf(3) ** 2), ("all", norm.sf(3) ** 2)]
)
def test_systems_of_limits(system, exact):
    model = Formula(
        lambda a, b: {"p": np.exp(a / 2), "q": b**3 / 9 + b}, {"a": 0, "b": 0}, "pq"
    )
    arguments = {
        "thresh": {"p": np.exp(1.5), "q": -6},
        "greater": {"p": True, "q": False},
    }
    assert_near(
        aim([Level(model, 1)], "probability", 20, system=system, **arguments)[1],
        exact,
        0.15 * exact,
    )


def test_noise_is_sampled_on_the_real_model():
    def noisy(x):
        return x[:, 0] + 0.3 * norm.ppf((1e5 * x[:, 1]) % 1)

    exact = norm.sf(3.5 / 1.09**0.5)
    result, estimate = aim(
        [Level(noisy, 1, True)], "probability", 300, thresh={"y": 3.5}
    )
    assert result._record.checks
    assert_near(estimate, exact, 0.3 * exact)


@thin_tail
@pytest.mark.parametrize("algo_name", ["Auto", "MLMC"])
def test_crashes_may_be_the_tail(algo_name):
    levels = [
        Level(lambda x: 0.9 * x[:, 0], 0.1),
        Level(lambda x: np.where(x[:, 0] > 1.6, np.nan, x[:, 0]), 1),
    ]
    with pytest.warns(MultilevelWarning, match="skipped"):
        result = run(
            levels,
            SPACE,
            algo_name=algo_name,
            budget=60 if algo_name == "Auto" else 600,
            on_failure="skip",
        )
    with pytest.warns(MultilevelWarning, match="most extreme ones"):
        lower, upper = result.estimate("quantile", prob=0.99)[
            "y"
        ].compute_confidence_interval()
    assert lower < norm.ppf(0.99) < upper
    with pytest.warns(MultilevelWarning, match="holds both"):
        lower, upper = result.estimate("probability", thresh={"y": 1.4})[
            "y"
        ].compute_confidence_interval()
    assert lower < norm.sf(1.4) - norm.sf(1.6) < norm.sf(1.4) < upper < 0.35


def test_an_impossible_event_has_an_upper_bound():
    with pytest.warns(MultilevelWarning, match="one side of a threshold"):
        _, estimate = aim(
            [Level(lambda x: x.sum(1), 1)],
            "probability",
            12,
            create_space(),
            thresh={"y": 9},
        )
    assert estimate.value == 0
    assert 0 < estimate.compute_confidence_interval()[1] < 1e-5


def test_a_tail_asked_of_a_study_of_the_mean():
    result = run([Level(bent, 1)], SPACE, algo_name="MC", budget=60)
    z = norm.isf(1e-3)
    estimate = result.estimate("quantile", prob=0.999)["y"]
    assert np.isfinite(estimate.compute_confidence_interval()).all()
    assert_near(estimate, z + np.sin(z) / 2, 0.2)


@thin_tail
def test_discrete_inputs_are_not_run_twice():
    law = {"interfaced_distribution": "Poisson", "parameters": (4.0,)}
    levels = [Level(lambda x: x[:, 0] + x[:, 1] ** 2, 1, True)]
    space, limit = create_space(law="OTDistribution", **law), {"thresh": {"y": 150.5}}
    statistics = run(
        levels, space, budget=40, statistic="probability", statistic_arguments=limit
    )
    points = statistics.to_dataset().to_numpy()[:, :2]
    assert len(np.unique(points, axis=0)) == len(points) > 10
