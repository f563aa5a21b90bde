"""The Gaussian process of one level, against its definition and against scikit-learn."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._inference import Mode, guess_latents
from gemseo_mlmc.emulator._likelihood import Warp
from gemseo_mlmc.emulator._link import UNLINKED
from gemseo_mlmc.emulator._model import Kernel, Model, Observations
from gemseo_mlmc.emulator._parameters import Gaussian, normal
from gemseo_mlmc.emulator._process import Process, differentiate_misfit
from gemseo_mlmc.emulator._relevance import Relevance
from gemseo_mlmc.emulator._terms import TERMS, Profile, Proportional, Stationary

SEEDS = st.integers(0, 10**6)


def locate(features, is_flat=False):
    is_smooth = np.ones(features.shape[1], bool)
    return Sites(features, features, is_smooth & is_flat, is_smooth, features[:, :1])


def create_sample(rng, n_regressors, size=12):
    regressors = np.column_stack(
        [np.ones(size), rng.normal(size=(size, n_regressors - 1))]
    )
    targets = rng.normal(size=size)
    warp = Warp(targets.min(), np.ptp(targets))
    sites = locate(rng.normal(size=(size, 2)))
    return Observations(sites, regressors, targets, *np.zeros((2, size)), warp)


def create_kernel(rate, roughness, nugget, constant=(3.0,), varying=(1.0,)):
    relevance = Relevance(np.zeros(2), np.zeros(2), 0.0)
    term = Stationary(
        relevance.log_shares, np.log(rate * 2**0.5), np.zeros(2), np.log(roughness)
    )
    return Kernel(
        relevance,
        [term],
        np.array(constant),
        np.array(varying),
        nugget,
        np.empty(0),
        0.0,
        0.0,
    )


@given(SEEDS, st.integers(1, 3))
def test_the_gradient_is_that_of_the_misfit(seed, n_regressors):
    rng = np.random.default_rng(seed)
    sample = create_sample(rng, n_regressors)
    if n_regressors == 1:
        model = Model(sample, UNLINKED, 1 + normal("warp"))
    else:
        sample = replace(sample, inherited=rng.random(12))
        link = {k: normal(k, n_regressors) for k in ("log_constant", "log_varying")}
        model = Model(
            sample,
            link,
            Gaussian(0.0),
            rng.normal(size=2),
            [*TERMS, Profile, Proportional],
        )
    point = guess_latents(model, sample) + 0.3 * rng.normal(size=model.prior.size)
    step = 1e-4 * rng.normal(size=len(point))
    ahead, behind = (
        Process(model.create_kernel(point + s), sample).misfit for s in (step, -step)
    )
    gradients = differentiate_misfit(model.create_kernel(point), sample)[1]
    gradient = model.prior.pull_back(gradients)
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-2, abs=1e-6)


@given(SEEDS)
def test_a_held_out_error_is_that_of_a_process_without_the_run(seed):
    sample = create_sample(np.random.default_rng(seed), 2)
    kernel = create_kernel(0.7, 0.1, 0.01, (1.0, 2.0), (1.0, 0.5))
    process, first = Process(kernel, sample), sample[[0]]
    without = Process(kernel, sample[np.arange(1, 12)])
    error, variance = (part[0] for part in process.leave_out())
    guess = without.predict(first.sites, first.regressors.T[:, None])
    assert error == pytest.approx(process.scores[0] - guess.item(), abs=1e-8)
    expected = (
        without.compute_variances(first.sites, first.regressors) / without.variance
    )
    assert variance / process.variance == pytest.approx(expected + process.noise[0])


@given(SEEDS)
def test_the_posterior_is_that_of_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    process, at = (
        Process(create_kernel(0.5, 0.2, 0.01), create_sample(rng, 1)),
        rng.normal(size=(5, 2)),
    )
    kernel = RBF(2.0) + 0.2 * Matern(2.0, nu=1.5) + ConstantKernel(3.0)
    peer = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None)
    mean, covariance = peer.fit(
        process.observations.sites.features, process.scores
    ).predict(at, return_cov=True)
    ours = process.predict(locate(at), np.ones((1, 1, 5)))[0] - process.centre
    assert ours == pytest.approx(mean, abs=1e-6)
    ours = process.compute_covariance(locate(at), np.ones((5, 1))) / process.variance
    assert ours == pytest.approx(covariance, abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "roughness", "size", "most"),
    [(1, 0.3, 10, 1), (0.05, 1, 60, 1e-4), (0.3, 1e-12, 60, 1e-8)],
)
def test_draws_have_the_posterior_variance_however_small(rate, roughness, size, most):
    rng = np.random.default_rng(0)
    process = Process(
        create_kernel(rate, roughness, 1e-14), create_sample(rng, 1, size)
    )
    sites, n_draws = locate(rng.normal(size=(40, 2))), 400
    exact = process.compute_covariance(sites, np.ones((40, 1)))
    assert np.median(np.diag(exact)) < most * process.variance
    noise = np.sqrt(process.variance * process.noise)
    table = np.vstack(
        [
            process.draw(np.ones(10), noise * rng.normal(size=(10, size)), 128, rng)(
                sites
            )[0, 1:]
            for _ in range(n_draws // 10)
        ]
    )
    # A variance from 400 normal draws has a standard error of 7%, and the features add as much.
    assert np.median((table**2).mean(0) / np.diag(exact)) == pytest.approx(1, abs=0.35)
    assert (table.mean(1) ** 2).mean() == pytest.approx(exact.mean(), rel=0.4)


def test_hyperparameters_follow_their_posterior():
    """The reference is an importance sample of the prior, which six runs move but little."""
    rng = np.random.default_rng(0)
    sample = create_sample(rng, 1, 6)
    model = Model(sample, UNLINKED, Gaussian(0.0))
    mode = Mode(model, sample, guess_latents(model, sample))
    kernels = [
        model.create_kernel(x) for x in rng.normal(size=(2000, len(mode.latents)))
    ]
    weights = np.exp([-Process(kernel, sample).misfit for kernel in kernels])
    logs = np.array([kernel.terms[0].log_rate for kernel in kernels])
    mean = np.average(logs, weights=weights)
    deviation = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    kernels = map(model.create_kernel, mode.draw(150, 12, rng))
    drawn = np.array([kernel.terms[0].log_rate for kernel in kernels])
    assert drawn.mean() == pytest.approx(mean, abs=0.5 * deviation)
    assert drawn.std() == pytest.approx(deviation, rel=0.35)


@given(st.floats(-20, 20), st.floats(-100, 100), st.floats(0.01, 100))
def test_a_warp_and_its_inverse(curvature, low, span):
    warp, outputs = Warp(low, span, curvature), low + span * np.linspace(0.01, 0.99, 9)
    scores, log_slopes = warp(outputs)
    assert warp.invert(scores) == pytest.approx(outputs, abs=1e-8 * span + 1e-12)
    assert np.log(warp.get_slopes(scores)) == pytest.approx(-log_slopes, abs=1e-6)
    assert (np.diff(warp.invert(np.linspace(-1e3, 1e3, 9))) >= 0).all()


def test_the_logarithm_is_a_warp():
    outputs = np.array([2.0, 3.0, 50.0])
    scores = replace(Warp(2.0, 48.0), curvature=np.log(25))(outputs)[0]
    assert scores == pytest.approx(np.log(outputs / 2) / np.log(25))


@pytest.mark.parametrize("is_flat", [True, False])
def test_the_first_polynomials_are_orthonormal(is_flat):
    levels = (np.arange(10**5) + 0.5) / 10**5
    scores = 12**0.5 * (levels - 0.5) if is_flat else norm.ppf(levels)
    table = locate(scores[:, None], is_flat).polynomials[:, : 12 if is_flat else 2]
    assert table.T @ table / len(table) == pytest.approx(
        np.eye(table.shape[1]), abs=2e-3
    )
