"""The univariate functions that Auto learns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group
from support import SAMPLED, assert_near, create_space, one_value, run, run_sample

from gemseo_mlmc import Level
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.regressors._pce import fit_pce
from gemseo_mlmc.regressors._polynomials import Basis, Expansion
from gemseo_mlmc.regressors._rotation import (
    Rotation,
    compute_covariance,
    fit_rotated_pce,
)

SPACE = InputSpace(create_space("abc"))
BASIS = Basis(SPACE, 12)
NODES, FACTORS = np.polynomial.legendre.leggauss(13)
GRID = np.stack(np.meshgrid(*[(NODES + 1) / 2] * 3), -1).reshape(-1, 3)
WEIGHTS = np.einsum("i,j,k->ijk", *[FACTORS / 2] * 3).ravel()
TABLE = BASIS.tabulate(SPACE.from_unit(GRID))
"""With WEIGHTS, it integrates the product of two expansions exactly."""


def bumps(x):
    """Each factor has the mean 1 and the mean square 3 / 2."""
    return (2 * np.sin(np.pi * x) ** 2).prod(1)


@given(st.integers(0, 1000))
def test_covariance_across_rotations_is_exact(seed):
    rng = np.random.default_rng(seed)
    rotations, expansions = [], []
    for _ in range(3):
        starts = [start for start in (0, 12, 24) if rng.random() < 0.7]
        rotations.append(
            Rotation({s: ortho_group.rvs(12, random_state=rng) for s in starts})
        )
        rows = rng.integers(0, 3, (15, 3)) + np.array([0, 12, 24])
        terms = sorted({(), *(tuple(r[rng.random(3) < 0.6].tolist()) for r in rows)})
        coefficients = rng.normal(size=(len(terms), 1))
        expansions.append(Expansion(terms, coefficients, np.zeros((1, 1))))
    values = [e.evaluate(r.apply(TABLE))[:, 0] for e, r in zip(expansions, rotations)]
    assert compute_covariance(BASIS, rotations, expansions) == pytest.approx(
        np.cov(values, aweights=WEIGHTS, ddof=0), abs=1e-9
    )


def test_learnt_functions_fit_a_product_and_keep_the_moments_exact():
    gains = []
    for seed in range(10):
        x = np.random.default_rng(seed).random((200, 3))
        table = BASIS.tabulate(SPACE.from_unit(x))
        plain = fit_pce(BASIS, table, bumps(x)).expansion.evaluate(TABLE)[:, 0]
        fit, rotation = fit_rotated_pce(BASIS, table, bumps(x), [], Rotation())
        values = fit.expansion.evaluate(rotation.apply(TABLE))[:, 0]
        new, old = (WEIGHTS @ (v - bumps(GRID)) ** 2 for v in (values, plain))
        gains.append(old / new)
        assert fit.expansion.coefficients[0, 0] == pytest.approx(WEIGHTS @ values)
        assert fit.expansion.covariance[0, 0] == pytest.approx(
            np.cov(values, aweights=WEIGHTS, ddof=0)
        )
    assert np.median(gains) > 5


def test_nothing_is_learnt_from_noise():
    rng = np.random.default_rng(0)
    for _ in range(10):
        table = BASIS.tabulate(SPACE.from_unit(rng.random((200, 3))))
        rotation = fit_rotated_pce(BASIS, table, rng.normal(size=200), [], Rotation())
        assert not rotation[1].matrices


def test_wide_output_of_products():
    """Its principal components are each written in their own functions."""
    mix = np.linspace(0, 1, 20)

    def field(x):
        return np.outer(bumps(x), mix) + np.outer((2 * x).prod(1), 1 - mix)

    result = run_sample([Level(field, 1)], create_space("abc"), budget=SAMPLED)
    variance = mix**2 * (1.5**3 - 1) + (1 - mix) ** 2 * ((4 / 3) ** 3 - 1)
    assert_near(result.estimate("mean")["y"], 1.0, 0.005)
    assert_near(result.estimate("variance")["y"], variance, 0.05)


@pytest.mark.parametrize("budget", [20, SAMPLED])
@one_value
def test_wide_output_that_is_constant(budget):
    result = run([Level(lambda x: np.full((len(x), 20), 0.1), 1)], budget=budget)
    assert_near(result.estimate("mean")["y"], 0.1, 0)
