"""Measured inputs: the posterior of their law, and the ratios that reweight points."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

from gemseo_mlmc import Measured, MultilevelWarning, create_uncertain_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._tabulated import MeasuredLaw
from gemseo_mlmc.post import plot_measurements


def take(law, count):
    """Return the most typical sample of a law."""
    return law.ppf((np.arange(count) + 0.5) / count)


def spread_points(space, size=2048):
    return space.from_unit(stats.qmc.Sobol(space.dimension, seed=0).random(size)).values


def reweigh(space, values, n_draws=128):
    """Return the weights of points under each drawn law."""
    return softmax(
        sum(m.compute_log_ratios(values, n_draws) for m in space.measured), 1
    )


def measure_spread(draws):
    """Return standard deviations that a few far draws do not sway."""
    return stats.iqr(draws, 0, scale="normal")


def test_a_normal_family_gives_students_laws():
    values = take(stats.norm(0, 2), 60)
    law = MeasuredLaw.fit("x", values, "normal")
    # The likelihood counts for 58 measurements.
    mean = stats.t(57, 0, values.std() / 57**0.5)
    levels = np.array([0.025, 0.25, 0.75, 0.975])
    means = law.compute_moments()[0]
    assert np.quantile(means, levels) == pytest.approx(mean.ppf(levels), abs=0.03)
    assert law.ppf(levels) == pytest.approx(mean.ppf(levels) * 59**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("lognormal", stats.lognorm(0.9, scale=1e-9)),
        ("weibull", stats.weibull_min(9, scale=4e8)),
        ("gumbel", stats.gumbel_r(-1, 3)),
        ("gumbel_min", stats.gumbel_l(1, 3)),
        ("gamma", stats.gamma(2.5)),
        ("empirical", stats.laplace()),
    ],
)
def test_many_measurements_give_their_law(name, law):
    fitted = MeasuredLaw.fit("x", take(law, 3000), name)
    levels = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
    assert ndtri(law.cdf(fitted.ppf(levels))) == pytest.approx(ndtri(levels), abs=0.04)


def test_the_evidence_finds_two_humps():
    values = np.r_[take(stats.norm(10, 1), 12), take(stats.norm(20, 1), 8)]
    law = MeasuredLaw.fit("x", values)
    assert law.description.startswith("an average of laws (two-humped")
    assert np.ptp(law.cdf(np.array([13.0, 17.0]))) < 0.06


def test_with_no_family_the_level_of_a_measurement_has_a_beta_law():
    values = take(stats.expon(), 300)
    law = MeasuredLaw.fit("x", values)
    assert "own law" in law.description
    levels = law.compute_drawn_levels(values[[269]], np.arange(512))
    assert stats.kstest(levels.ravel(), stats.beta(270, 31).cdf).statistic < 0.1


def test_tails_beyond_the_measurements_are_vague():
    def compute_span(count):
        law = MeasuredLaw.fit("x", take(stats.norm(), count))
        chances = 1 - law.compute_drawn_levels(ndtri([0.999]), np.arange(512))
        low, high = np.quantile(chances, [0.025, 0.975])
        assert low < 1e-3 < high
        return high / max(low, 1e-16)

    assert compute_span(12) > 1000
    assert compute_span(20000) < 5


@pytest.mark.filterwarnings("ignore:A measurement of")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 12), min_size=5, max_size=40).filter(
        lambda x: len({*x}) > 2
    ),
    st.sampled_from([1e-12, -1.0, 1e9]),
    st.sampled_from([1, 2]),
)
def test_the_law_is_the_mixture_of_its_draws_and_keeps_the_sign(counts, unit, power):
    values = unit * np.array(counts) ** power
    law = MeasuredLaw.fit("x", values)
    levels = ndtr(np.linspace(-3, 3, 13))
    drawn = law.compute_drawn_levels(law.ppf(levels), np.arange(512))
    assert drawn.mean(0) == pytest.approx(levels, abs=2e-3)
    assert (law.quantiles / unit > 0).all()
    assert values.min() <= law.ppf(0.5) <= values.max()


def test_a_far_measurement_is_pointed_out():
    with pytest.warns(
        MultilevelWarning, match='"x" is -9999, and the others are from 1 to 8'
    ):
        MeasuredLaw.fit("x", np.array([*range(1, 9), -9999.0, -9999.0]), "normal")


def test_bounds_replace_the_sign():
    values = take(stats.beta(8, 1), 12)
    assert MeasuredLaw.fit("x", values, bounds=(0, 1)).ppf(1 - 1e-9) <= 1
    assert MeasuredLaw.fit("x", values).ppf(0.99) > 1
    assert MeasuredLaw.fit("x", 1 - values, bounds=(None, None)).ppf(0.01) < 0


def test_the_errors_of_separate_inputs_are_independent():
    values = take(stats.norm(50, 3), 20)
    space = InputSpace(create_uncertain_space({k: Measured(values) for k in "ab"}))
    points = spread_points(space)
    means = reweigh(space, points) @ points
    assert [(m.name, m.n_measurements) for m in space.measured] == [
        ("a", 20),
        ("b", 20),
    ]
    assert measure_spread(means) == pytest.approx([stats.sem(values)] * 2, rel=0.25)
    assert abs(np.corrcoef(means.T)[0, 1]) < 3 / 128**0.5


def test_a_drawn_law_keeps_the_correlation_and_the_other_marginals():
    laws = {"z": stats.norm(), "a": Measured(take(stats.norm(), 15), "normal")}
    space = InputSpace(create_uncertain_space(laws, {("a", "z"): 0.6}))
    points, (measured,) = spread_points(space, 4096), space.measured
    weights = np.exp(measured.compute_log_ratios(points, 32)) / len(points)
    levels = measured.laws[0].compute_drawn_levels(points[:, 1], measured.draws[0, :32])
    scores = ndtri(levels.clip(1e-15, 1 - 1e-15))
    for values, exact in ((1, 1), (points[:, 0], 0), (scores * points[:, 0], 0.6)):
        assert np.median(np.abs((weights * values).sum(1) - exact)) < 0.01


def test_inputs_measured_together_keep_their_dependence_and_err_together():
    normals = ndtri(stats.qmc.Sobol(2, seed=0).random(32))
    values = normals @ [[1, 0.9], [0, 0.19**0.5]]
    space = InputSpace(create_uncertain_space({("a", "b"): Measured(values)}))
    points = spread_points(space)
    assert [m.name for m in space.measured] == ["a and b"]
    assert stats.spearmanr(points)[0] == pytest.approx(
        stats.spearmanr(values)[0], abs=0.05
    )
    errors = measure_spread(reweigh(space, points) @ points @ [[1, 1], [1, -1]])
    exact = stats.sem(values @ [[1, 1], [1, -1]])
    assert errors[0] == pytest.approx(exact[0], rel=0.25)
    assert 0.8 * exact[1] < errors[1] < 2 * exact[1]


def test_a_curved_dependence_is_kept():
    x, noise = ndtri(stats.qmc.Sobol(2, seed=0).random(256)).T
    values = np.column_stack([x, np.abs(x) + 0.2 * noise])
    space = InputSpace(create_uncertain_space({("a", "b"): Measured(values)}))
    a, b = spread_points(space).T
    assert np.median(np.abs(b - np.abs(a))) < 0.2


def test_the_plot_has_a_panel_for_each_measured_input():
    values = take(stats.norm(5), 1000)
    space = create_uncertain_space({"z": 1.0, "a": Measured(values)})
    (panel,) = plot_measurements(space, save=False).axes
    x, scores = panel.lines[1].get_data()
    assert x == pytest.approx(5 + scores, abs=0.2)
    with pytest.raises(ValueError, match='The measured input "z" is unknown'):
        plot_measurements(space, "z")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (Measured([1.0, 2.0, 4.0]), '"x" has too few measurements: 3'),
        (Measured([]), '"x" has too few measurements: 0'),
        (Measured([2.5] * 9), '"x" are constant, all equal to 2.5'),
        (Measured([0, 1] * 9), '"x" take only two values'),
        (Measured([1, 2, 3, 4, np.inf]), '"x" is infinite'),
        (Measured([1, 2, 3, 4, "five"]), "holds text: 'five' in row 4"),
        (Measured(np.ones((9, 2))), r'"x" has the shape \(9, 2\)'),
        (Measured(range(9), "weibul"), 'Did you mean "weibull".*input "x"'),
        (Measured(range(-1, 9), "lognormal"), '"x" was measured at -1'),
        (Measured(range(9), bounds=(1, None)), '"x" go from 0 to 8, outside'),
        (Measured(range(9), bounds=3), 'bounds of "x" must be two numbers'),
    ],
)
def test_bad_measurements(entry, message):
    with pytest.raises(ValueError, match=message):
        create_uncertain_space({"x": entry})


def test_counts_keep_their_mean_under_a_named_law():
    values = take(stats.poisson(0.7), 300)
    law = MeasuredLaw.fit("x", values, "empirical")
    assert law.mean() == pytest.approx(values.mean(), abs=stats.sem(values) / 2)


@pytest.mark.parametrize("count", [12, 40])
@pytest.mark.parametrize("offset", [1e5, 1e8])
def test_a_scatter_that_is_tiny_beside_the_mean(count, offset):
    values = take(stats.norm(), count)
    law = MeasuredLaw.fit("x", offset + values)
    assert law.mean() - offset == pytest.approx(0, abs=0.1)
    assert 1 < law.std() < 1.4


def test_inputs_that_were_measured_together_may_have_bounds_of_their_own():
    values = np.random.default_rng(0).uniform([2, 0], [3, 1], (20, 2))
    space = create_uncertain_space(
        {("a", "b"): Measured(values, bounds=[(2, None), (0, 1)])}
    )
    supports = [m.distribution.support() for m in InputSpace(space).marginals]
    assert np.array_equal(supports, [[2, np.inf], [0, 1]])
    with pytest.raises(ValueError, match="one pair of bounds, or one each"):
        create_uncertain_space({("a", "b"): Measured(values, bounds=[(0, 9)] * 3)})
