"""Intervals where two levels part ways in a small region."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    SAMPLED,
    assert_near,
    create_space,
    exact_fit,
    peaked_step,
    run,
    sample,
    skipped_points,
)

from gemseo_mlmc import Level, MultilevelWarning
from gemseo_mlmc.estimation.intervals._tails import extrapolate_peak


def pole(h, x):
    return (x[:, 0] + h) ** -0.25 * (1 + x[:, 1])


POLE = [Level(partial(pole, h), c) for h, c in ((0.05, 0.02), (0.005, 0.15), (0, 1))]


def get_stretch(result, name):
    return result.estimate(name)["y"]._intervals[0].error.stretch


@peaked_step
def test_pole_that_the_cheap_levels_smooth_is_covered():
    """Surrogates fit its foot so well that their residuals cover half of the time."""
    n_covered = 0
    for seed in range(15):
        estimate = sample(POLE, budget=SAMPLED, seed=seed).estimate("mean")["y"]
        lower, upper = estimate.compute_confidence_interval()
        n_covered += lower[0] <= 2 <= upper[0]
    assert n_covered >= 12


def test_each_component_has_its_own_stretch():
    def both(h, x):
        return np.column_stack([np.sin(1e4 * (1 + h) * x[:, 1]), pole(h, x)])

    levels = [Level(partial(both, h), c) for h, c in ((0.005, 0.1), (0, 1))]
    result = run(levels, algo_name="MLMC", budget=500)
    for name in ("mean", "variance"):
        bounded, peaked = get_stretch(result, name)
        assert bounded == 1
        assert peaked > 1.1


@exact_fit
def test_stretch_is_bounded_and_announced():
    """The step has a heavy tail, but is a polynomial that the surrogates find."""
    levels = [
        Level(lambda x, h=h: x[:, 0] + h * x[:, 1] ** 6, c)
        for h, c in ((0, 0.01), (1e-3, 1))
    ]
    with pytest.warns(MultilevelWarning, match="small part of the space.*10 times"):
        result = sample(
            levels, create_space(law="OTNormalDistribution"), budget=SAMPLED
        )
    estimate = result.estimate("mean")["y"]
    assert_near(estimate, 0.015)
    assert np.ptp(estimate.compute_confidence_interval()) < 1e-6


@skipped_points
def test_failed_runs_are_no_peaks():
    def model(h, x):
        outputs = 10 * x[:, 0] + h * x[:, 1]
        return outputs if h else np.where(x[:, 0] > 0.9, np.nan, outputs)

    levels = [Level(partial(model, h), c) for h, c in ((0.1, 0.1), (0, 1))]
    result = run(levels, algo_name="MLMC", budget=500, on_failure="skip")
    assert result.n_failures[1] > 0
    for name in ("mean", "variance"):
        assert get_stretch(result, name) == 1


def get_power_law(size, index):
    """Return its quantiles, in an order where the first points are typical ones."""
    quantiles = (size / np.arange(1.0, size + 1)) ** index
    return np.random.default_rng(0).permutation(quantiles)[None]


@given(st.integers(500, 2000), st.floats(0.02, 0.2), st.floats(1e-6, 1e6))
def test_peak_follows_the_tail_index(size, index, scale):
    coarse = scale * np.linspace(0, 1, size)[None]
    light, heavy = (scale * get_power_law(size, index + k) for k in (0, 1))
    assert extrapolate_peak(coarse + light, coarse) == 0
    assert extrapolate_peak(coarse + heavy, coarse) == 4
    assert extrapolate_peak(coarse - heavy + 50 * scale, coarse) == 4


@given(st.floats(0.5, 2), st.floats(0.01, 1))
def test_relative_error_of_a_heavy_tailed_output_is_no_peak(index, error):
    coarse = get_power_law(100, index)
    assert extrapolate_peak((1 + error) * coarse, coarse) == 0
