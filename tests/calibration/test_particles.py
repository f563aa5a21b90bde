"""The sampler, on likelihoods whose posterior is known."""

import numpy as np
import pytest

from gemseo_mlmc.calibration._particles import compute_moments, mix, temper


def sample(log_likelihoods, dimension):
    generator = np.random.default_rng(0)
    particles = temper(lambda x: log_likelihoods(x).max(0), dimension, 256, generator)
    return mix(log_likelihoods, particles, generator)


def test_narrow_modes_get_their_masses():
    """Each is the prior's density there, times the likelihood's integral."""

    def log_likelihoods(x):
        first, second = (((x - centre) ** 2).sum(1) for centre in ([1, 0], [-0.5, 0]))
        return np.logaddexp(-first / 2e-4, -second / 8e-4)[None]

    mixed = sample(log_likelihoods, 2)
    odds = np.exp(-1 / 2) / (4 * np.exp(-1 / 8))
    assert mixed.has_converged
    # The standard error is under 0.01.
    assert mixed.weights @ (mixed.points[:, 0] > 0) == pytest.approx(
        odds / (1 + odds), abs=0.03
    )


def test_a_thin_curved_ridge_is_followed():
    mixed = sample(lambda x: -(((x[:, 1] - x[:, 0] ** 2) / 0.03) ** 2)[None] / 2, 3)
    t = np.linspace(-4, 4, 2001)
    density = np.exp(-(t**2 + t**4) / 2)
    exact = compute_moments(np.column_stack([t, t**2]), density / density.sum())
    exact = np.column_stack([exact, [0, 1]])
    assert mixed.has_converged
    assert (
        abs(compute_moments(mixed.points, mixed.weights) - exact) < 0.1 * exact[1]
    ).all()


def test_each_likelihood_counts_alike_however_badly_it_fits():
    def log_likelihoods(x):
        return -(((x.T - [[0.2], [-0.2]]) / 0.1) ** 2) / 2 - [[0], [1.5]]

    mixed = sample(log_likelihoods, 1)
    mean, deviation = compute_moments(mixed.points, mixed.weights)[:, 0]
    assert abs(mean) < 0.02
    assert deviation == pytest.approx(np.hypot(0.2 / 1.01, 0.1 / 1.01**0.5), rel=0.05)


def test_a_likelihood_that_cannot_be_resolved_is_reported():
    generator = np.random.default_rng(0)

    def log_likelihoods(x):
        return 50 * generator.standard_normal((1, len(x)))

    assert not mix(
        log_likelihoods, generator.normal(size=(256, 2)), generator
    ).has_converged
