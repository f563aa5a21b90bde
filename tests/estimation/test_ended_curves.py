"""Statistics along an axis, from a sample whose curves end early."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from support import allow, assert_near, few_runs, run, thin_tail

from gemseo_mlmc import Level
from gemseo_mlmc.estimation._quantile import Quantile
from gemseo_mlmc.estimation.intervals._bounds import find_pointwise_level

pytestmark = [few_runs, thin_tail, allow("The surrogates"), allow("Two levels differ")]

TIMES = np.array([0, 0.2, 0.4, 0.6, 0.8, 1.2])
LEFT = 1 - TIMES[:5]
"""The share of the runs that get to each time; their a is uniform on [time, 1]."""


def decline(h, x):
    """The curve a + time, which ends at the time a."""
    a, b = x[:, :1], x[:, 1:]
    return {"v": np.where(a + h * b >= TIMES, a + TIMES + h * b, np.nan)}


@cache
def study(algo_name, budget=500):
    levels = [Level(partial(decline, h), c) for h, c in ((0.05, 0.1), (0, 1))]
    result = run(levels, algo_name=algo_name, budget=budget, axes={"v": TIMES})
    # Without the space, no emulator stands in where the sample has no bounds.
    result._answers.space = None
    return result


def check(estimate, exact, largest_error):
    lower, upper = estimate.compute_confidence_interval(0.9999)
    assert ((lower[:5] <= exact) & (exact <= upper[:5])).all(), estimate
    assert estimate.standard_error[:5].max() < largest_error


@pytest.mark.parametrize("algo_name", ["CV", "MLMC-MLCV", "MFMC", "MLBLUE"])
def test_the_mean_is_that_of_the_runs_that_get_there(algo_name):
    result = study(algo_name, 200)
    mean = result.estimate("mean")["v"]
    check(mean, TIMES[:5] + 1 - LEFT / 2, 0.04)
    assert not result.n_failures.any()
    assert np.isnan(mean.value[5])
    assert np.transpose(mean.compute_confidence_interval())[5].tolist() == [
        -np.inf,
        np.inf,
    ]


@pytest.mark.parametrize(
    ("name", "arguments", "exact", "largest_error"),
    [
        ("variance", {}, LEFT**2 / 12, 0.003),
        ("standard_deviation", {}, LEFT / 12**0.5, 0.01),
        ("moment", {"order": 3}, 0 * LEFT, 0.002),
        ("covariance", {"other": "a"}, LEFT**2 / 12, 0.003),
        ("quantile", {"prob": 0.25}, 2 * TIMES[:5] + LEFT / 4, 0.04),
        ("superquantile", {"prob": 0.5}, 2 * TIMES[:5] + 0.75 * LEFT, 0.02),
        ("probability", {"thresh": {"v": TIMES + 0.9}}, 0.1 / LEFT, 0.08),
    ],
)
def test_so_is_every_statistic(name, arguments, exact, largest_error):
    check(study("MLMC").estimate(name, **arguments)["v"], exact, largest_error)


def test_the_share_that_gets_there():
    assert_near(study("MLMC").estimate("reach_probability")["v"], [*LEFT, 0], 0.04)


def test_a_joint_event_reads_what_each_run_has():
    # Were it held, every curve would pass the last limit.
    limits = {"v": [9, 9, 1.3, 9, 9, 0]}
    estimate = study("MLMC").estimate("probability", thresh=limits, system="any")
    assert_near(estimate["system"], 0.1, 0.03)


@pytest.mark.parametrize("n_independent", [1, 4, 20])
def test_the_level_of_a_band_is_sidaks_for_the_independent_errors(n_independent):
    class Interval:
        terms = np.repeat(np.eye(32, n_independent), 5, axis=1)

    level = find_pointwise_level([Interval], 0.9, 5 * n_independent)
    # The standard error of a share of 0.1 in 4000 draws is 0.005.
    assert level**n_independent == pytest.approx(0.9, abs=0.02)


def test_a_quantile_of_a_wide_output_reads_fewer_cheap_runs():
    whole = study("MLMC-MLCV")._estimator
    thinned = replace(whole, may_thin=True).thin(256)
    assert thinned.groups[0].size < whole.groups[0].size
    estimate = Quantile(0.5).estimate(thinned, np.arange(5)).to_estimate()
    check(estimate, 2 * TIMES[:5] + LEFT / 2, 0.05)
