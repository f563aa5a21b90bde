"""Runs that rest on a bound, against the truncated normal law and against exact statistics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_near

from gemseo_mlmc import Level, create_uncertain_space, estimate_statistics
from gemseo_mlmc.emulator._likelihood import filter_censored


def condition(means, covariance, values, noise):
    """Return the mean and the covariance of a normal vector, given noisy values of it."""
    gains = np.linalg.solve(covariance + np.diag(noise), covariance).T
    return means + gains @ (values - means), covariance - gains @ covariance


@given(st.floats(-3, 3), st.floats(0.1, 3), st.sampled_from([-1, 1]))
def test_one_inequality_gives_a_truncated_normal(margin, deviation, side):
    means, covariance = (
        np.array([1 + side * margin * deviation]),
        np.eye(1) * deviation**2,
    )
    *evidence, log = filter_censored(means, covariance, np.ones(1), np.array([side]))
    law = stats.truncnorm(*sorted([-side * margin, side * np.inf]), means[0], deviation)
    mean, variance = condition(means, covariance, *evidence)
    assert (mean.item(), variance.item()) == pytest.approx(law.stats(), abs=1e-6)
    assert log == pytest.approx(stats.norm.logcdf(margin))


@given(st.integers(0, 10**6))
def test_several_inequalities_agree_with_rejection(seed):
    rng = np.random.default_rng(seed)
    root = np.eye(4) + rng.uniform(0, 0.6, (4, 4))
    means, covariance = rng.uniform(-0.5, 6, 4), root @ root.T
    draws = means + rng.standard_normal((40000, 4)) @ root.T
    kept = draws[(draws > 0).all(1)]
    *evidence, log = filter_censored(means, covariance, np.zeros(4), np.ones(4))
    mean, posterior = condition(means, covariance, *evidence)
    # The filter is an approximation, within about a tenth of a deviation.
    assert (np.abs(mean - kept.mean(0)) < 0.15 * kept.std(0)).all()
    assert np.sqrt(np.diag(posterior)) == pytest.approx(kept.std(0), rel=0.15)
    assert log == pytest.approx(np.log(len(kept) / len(draws)), abs=0.1)


def test_the_intervals_of_an_output_that_mostly_rests_on_a_bound():
    """Taken for exact, the clipped runs left intervals that missed more often than not."""

    def overshoot(x):
        return np.maximum(np.hypot(x[:, 0], x[:, 1]) - 1.8, 0)

    space = create_uncertain_space({"a": stats.norm(), "b": stats.norm()})
    exact, n_held = np.sqrt(2 * np.pi) * stats.norm.sf(1.8), 0
    for seed in range(5):
        result = estimate_statistics(
            [Level(overshoot, 1, True)], space, budget=30, seed=seed
        )
        mean = result.estimate("mean")["y"]
        lower, upper = mean.compute_confidence_interval()
        n_held += lower <= exact <= upper
        assert mean.value == pytest.approx(exact, rel=0.25)
    assert n_held >= 3


@pytest.mark.parametrize("surrogate", ["SparsePCERegressor", "RBFRegressor"])
@pytest.mark.parametrize("bound", [0, -10])
def test_a_poor_regressor_has_its_error_with_or_without_a_bound(surrogate, bound):
    level = Level(lambda x: np.maximum(x[:, 0] + np.sin(2 * x[:, 1]), bound), 1, True)
    space = create_uncertain_space({"a": stats.norm(), "b": stats.norm()})
    result = estimate_statistics([level], space, budget=40, surrogate=surrogate)
    shifts = np.sin(2 * stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)) - bound
    exact = bound + np.mean(shifts * stats.norm.cdf(shifts) + stats.norm.pdf(shifts))
    assert_near(result.estimate("mean")["y"], exact, 0.2)
