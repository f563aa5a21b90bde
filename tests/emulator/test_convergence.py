"""The law of the error of some meshes, given steps whose limit is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemseo_mlmc.emulator._convergence import Convergence
from gemseo_mlmc.emulator._limit import smooth_steps
from gemseo_mlmc.planning._rates import observe_order

SIZES = np.array([1, 0.5, 0.25])
SCORES = np.random.default_rng(0).standard_normal((4, 256))


def extrapolate(errors, given=None, sizes=SIZES):
    """Return the draws of the mean error that is left of the finest mesh's, and the law."""
    steps = smooth_steps(SCORES[0] + errors)
    convergence = Convergence(sizes, steps, given)
    corrections = convergence.combine(errors[:, None], True).mean(1)
    return errors[-1].mean() + corrections, convergence


def predict(errors, given=None, sizes=SIZES):
    """Return the share of the finest mesh's mean error that the prediction leaves."""
    convergence = extrapolate(errors, given, sizes)[1]
    return abs(1 + convergence.combine(errors, False).mean() / errors[-1].mean())


@given(st.floats(0.55, 4), st.floats(1.2, 4), st.floats(1.2, 4))
def test_an_exact_power_shows_its_order(order, first, second):
    sizes = np.array([first * second, second, 1])
    steps = np.diff(sizes**order)
    assert observe_order(sizes, steps[0] / steps[1]) == pytest.approx(order, rel=1e-3)
    convergence = Convergence(sizes, np.outer(steps, [1, 2, 3]), None)
    distances = convergence.slopes @ steps
    assert distances.min() <= -1 <= distances.max()


@given(st.floats(-200, 200), st.floats(-6, 6), st.integers(0, 10**6))
def test_units_do_not_matter(power, size_power, seed):
    steps = np.random.default_rng(seed).normal(1, 0.3, (2, 10)) * [[3], [1]]
    plain = Convergence(SIZES, steps, None)
    scaled = Convergence(SIZES * 10**size_power, steps * 10**power, None)
    assert scaled.slopes == pytest.approx(plain.slopes, rel=1e-6)


def test_the_intervals_hold_over_errors_of_two_terms():
    """Each has a first or a second order, and a next term of another shape."""
    rng, held, ratios = np.random.default_rng(0), [], []
    for _ in range(200):
        order, (a, b) = (
            rng.choice([1, 2]),
            rng.normal([[1], [0]], 0.25, (2, 2)) * [1, 0.3],
        )
        h, basis = SIZES[:, None], np.array([np.ones(256), SCORES[0]])
        errors = 0.1 * h**order * (a @ basis + h * (b @ basis))
        left = extrapolate(errors)[0] / errors[2].mean()
        held.append(np.quantile(left, 0.025) <= 0 <= np.quantile(left, 0.975))
        ratios.append(predict(errors))
    # Three deviations of a share of 200 are 5 points.
    assert np.mean(held) > 0.88
    assert np.median(np.abs(ratios)) < 0.08


def test_a_detail_that_the_coarsest_mesh_misses_does_not_raise_the_order():
    h = SIZES[:, None]
    errors = 0.1 * h * (1 + 0.3 * SCORES[0]) + 0.1 * h**4 * SCORES[1:]
    first, last = np.linalg.norm(np.diff(errors, axis=0), axis=1)
    assert observe_order(SIZES, first / last) > 1.8
    assert extrapolate(errors)[1].order == 1
    assert predict(errors) < 0.2


def test_an_error_that_saturates_on_coarse_meshes_is_still_lessened():
    h = SIZES[:, None]
    errors = 0.1 * h / (1 + h * np.exp(0.3 * SCORES[0]))
    left, _ = extrapolate(errors)
    assert predict(errors) < 0.4
    assert np.quantile(left, 0.025) < 0 < np.quantile(left, 0.975)


def test_the_steps_overrule_a_wrong_order():
    errors = np.outer(SIZES, 1 + 0.3 * SCORES[0]) / 10
    assert extrapolate(errors, given=2)[1].order == 1
    assert predict(errors, given=2) < 0.02


@pytest.mark.parametrize(("other", "size"), [(4, 0.5), (4, -0.3), (1, 0.1)])
def test_a_second_term_need_not_have_the_next_order(other, size):
    """A central scheme has only even orders, and a boundary may be of the first."""
    errors = np.outer(SIZES**2 + size * SIZES**other, 1 + 0.3 * SCORES[0]) / 10
    left = extrapolate(errors, given=2)[0] / errors[2].mean()
    assert np.quantile(left, 0.025) < 0 < np.quantile(left, 0.975)
    assert predict(errors, given=2) < 0.3


def test_a_fourth_mesh_tells_a_slow_term_from_a_fast_one():
    sizes = np.array([2, *SIZES])
    errors = np.outer(sizes**2 - 0.15 * sizes, 1 + 0.3 * SCORES[0]) / 10
    three, four = (predict(errors[k:], sizes=sizes[k:]) for k in (1, 0))
    assert four < 0.2 < three


def test_a_last_step_of_zero_is_not_believed():
    left, convergence = extrapolate(np.outer([2, 1, 1], 1 + 0.3 * SCORES[0]) / 10)
    assert "two errors cancel" in convergence.fault
    assert left.std() > 0.01


def test_parallel_steps_are_one_grid_study():
    steps = np.array([[4.0], [1.0]])
    one, many = (
        Convergence(SIZES, steps * row, None) for row in (1, 1 + SCORES[0] / 20)
    )
    assert many.slopes @ steps == pytest.approx(one.slopes @ steps, abs=1e-3)
    # Real solvers often go on at the first order after such steps.
    assert np.quantile(one.slopes @ steps, 0.975) > 0.8


def test_a_fourth_mesh_or_a_given_order_that_agrees_sharpens_the_limit():
    sizes = np.array([2, *SIZES])
    errors = np.outer(sizes**2, 1 + 0.3 * SCORES[0]) / 10
    three, given, four = (
        np.ptp(
            np.quantile(extrapolate(errors[k:], order, sizes[k:])[0], [0.025, 0.975])
        )
        for k, order in ((1, None), (1, 2), (0, None))
    )
    assert max(given, four) < 0.8 * three


def test_a_huge_order_leaves_nothing():
    convergence = Convergence([1, 1e-2, 1e-4], np.array([[1.0], [0.0]]), 100)
    assert convergence.factor == pytest.approx(0, abs=1e-9)
