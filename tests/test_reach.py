"""Few runs, on models that do most of their varying far from the centre."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from support import assert_near, create_space, few_runs, one_value, run, thin_tail

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data
from gemseo_mlmc.algos.auto._picking import plan_probes
from gemseo_mlmc.problems import create_uncertain_space

NORMAL = create_space(law="OTNormalDistribution")


@pytest.mark.parametrize("seed", range(3))
def test_quartic_growth_in_the_tails(seed):
    def model(weight, x):
        return ((weight * x[:, 1:] ** 2 - x[:, :-1]) ** 2).sum(1)

    levels = [Level(partial(model, w), c, True) for w, c in ((1.5, 0.03), (2, 1))]
    space = create_space("abcde", "OTNormalDistribution")
    statistics = run(levels, space, budget=10, seed=seed)
    # Each of the four terms has the mean 4 * 3 + 1; runs near the centre give about 30.
    lower, upper = statistics.estimate("mean")["y"].compute_confidence_interval()
    assert lower < 52 < upper


def test_a_kink_in_the_tail_does_not_blow_the_value_up():
    def plastic(x):
        return 1 + 0.1 * x[:, 0] + 1.9 * np.maximum(x[:, 0] - 2.5, 0) + 0.05 * x[:, 1]

    levels = [Level(lambda x: 1 + x @ [0.1, 0.05], 0.1, True), Level(plastic, 1, True)]
    exact = 1 + 1.9 * (norm.pdf(2.5) - 2.5 * norm.sf(2.5))
    for seed in range(3):
        statistics = run(levels, NORMAL, budget=30, seed=seed)
        assert statistics.compute_mean()["y"] == pytest.approx(exact, abs=0.02)
        assert statistics.compute_standard_deviation()["y"] < 0.5


def test_the_noise_of_a_cheap_level_is_not_passed_on():
    generator = np.random.default_rng(0)
    a, b = generator.random((2, 300))
    exact = np.sin(3 * np.pi * a) + np.cos(2 * np.pi * b)
    fine = pd.DataFrame({"a": a, "b": b, "y": exact})
    coarse = fine.assign(y=exact + generator.normal(0, 0.5, 300))
    statistics = estimate_from_data(
        [coarse, fine[:10]], ["a", "b"], "y", uncertain_space=create_space()
    )
    deviation = (1 - (2 / (3 * np.pi)) ** 2) ** 0.5
    assert_near(statistics.estimate("standard_deviation")["y"], deviation, 0.25)


def test_a_way_of_failing_that_the_cheap_level_lacks():
    levels = [
        Level(lambda x: 3 + 0.28 * x[:, 0], 0.1, True),
        Level(lambda x: np.maximum(3 + 0.25 * x[:, 0], x[:, 1] + 0.8), 1, True),
    ]
    limit = {"thresh": {"y": 4}}
    settings = {"statistic": "probability", "statistic_arguments": limit}
    statistics = run(levels, NORMAL, budget=30, **settings)
    exact = 1 - norm.cdf(4) * norm.cdf(3.2)
    value = statistics.estimate("probability", **limit)["y"].value
    assert exact / 3 < value < 3 * exact


@given(st.integers(1, 3), st.floats(1, 5), st.integers(0, 100))
def test_probes_reach_every_half_space_along_an_axis(size, distance, seed):
    generator = np.random.default_rng(seed)
    seen = generator.standard_normal((3, size))
    points = np.vstack([seen, plan_probes(seen, distance, 300, generator)])
    assert min(points.max(0).min(), -points.min(0).max()) >= distance - 0.2


@few_runs
@thin_tail
def test_one_pair_astride_a_threshold_is_no_probability():
    def model(h, x):
        return (x[:, 0] + x[:, 1]) / 2**0.5 * (1 - h) + h * np.sin(2 * x[:, 2])

    steps = (0.2, 1 / 50), (0.05, 1 / 8), (0, 1)
    levels = [Level(partial(model, h), cost, True) for h, cost in steps]
    space = create_space("abc", "OTNormalDistribution")
    # At this seed one of ten pairs is astride, and the sample alone gives 0.11.
    statistics = run(levels, space, algo_name="MLMC", budget=50, seed=36)
    estimate = statistics.estimate("probability", thresh={"y": norm.isf(0.0023)})["y"]
    assert_near(estimate, 0.0023, 0.002)


@one_value
@thin_tail
def test_equal_runs_do_not_bound_a_quantile():
    def contact(gap, x):
        return np.maximum(x[:, 0] - gap, 0)

    reference = Level(partial(contact, 2.6), 1, True)
    levels = [Level(partial(contact, 1.9), 0.05, True), reference]
    helped = run(levels, NORMAL, budget=6).estimate("quantile", prob=0.999)["y"]
    assert_near(helped, norm.isf(0.001) - 2.6)
    with pytest.warns(MultilevelWarning, match="too few to bound"):
        alone = run([reference], NORMAL, budget=6).estimate("quantile", prob=0.999)["y"]
    assert alone.compute_confidence_interval()[1] == np.inf


@pytest.mark.parametrize("seed", range(3))
def test_wild_paths_leave_a_high_moment_alone(seed):
    """An output that is often zero is modelled in logarithms, where paths can soar."""
    slopes = np.linspace(1, 0.3, 5)

    def model(h, x):
        return np.maximum(x @ (slopes + h * slopes[::-1]) - 0.5 - h, 0)

    pairs = (0.3, 0.02), (0.1, 0.15), (0, 1)
    levels = [Level(partial(model, h), cost, True) for h, cost in pairs]
    space = create_space("abcde", "OTNormalDistribution")
    law = norm(-0.5, np.linalg.norm(slopes))
    mean = law.expect(lb=0)
    exact = law.expect(lambda y: (y - mean) ** 4, lb=0) + law.cdf(0) * mean**4
    estimate = run(levels, space, budget=20, seed=seed).estimate("moment", order=4)["y"]
    lower, upper = estimate.compute_confidence_interval()
    assert lower[0] <= exact <= upper[0]
    assert exact / 10 < estimate.value[0] < 10 * exact


@pytest.mark.parametrize(("budget", "seed"), [(40, 0), (120, 0), (120, 1), (120, 2)])
def test_a_high_moment_that_lies_beyond_the_sample(budget, seed):
    powers = np.linspace(0.2, 0.5, 8)
    space = create_space("abcdefgh", "OTNormalDistribution")
    levels = [Level(lambda x: np.exp(x @ powers), 1, True)]
    w = np.exp(powers @ powers)
    exact = w**2 * (w - 1) ** 2 * (w**4 + 2 * w**3 + 3 * w**2 - 3)
    estimate = run(levels, space, budget=budget, seed=seed).estimate("moment", order=4)[
        "y"
    ]
    lower, upper = estimate.compute_confidence_interval()
    assert lower[0] <= exact <= upper[0] < 10 * exact


@pytest.mark.parametrize("seed", [2, 8])
def test_one_far_point_does_not_drag_a_quantile_out_of_its_interval(seed):
    """Kuschel and Rackwitz's short column; these seeds run the reference far in its tail."""

    def model(bending, coupling, x):
        width, depth, force, moment, strength = x.T
        capacity = width * depth * np.exp(strength)
        force = force * (1 + coupling * (moment - 2000) / 4000)
        return bending * moment / (capacity * depth) + (force / capacity) ** 2 - 1

    boxes, normals = [(5, 15), (15, 25)], [(500, 100), (2000, 400), (5, 0.5)]
    laws = [("OTUniformDistribution", {"minimum": a, "maximum": b}) for a, b in boxes]
    laws += [("OTNormalDistribution", {"mu": m, "sigma": s}) for m, s in normals]
    generator, size = np.random.default_rng(0), 10**6
    columns = [generator.uniform(*box, size) for box in boxes]
    columns += [generator.normal(*law, size) for law in normals]
    exact = np.quantile(model(4, 0, np.transpose(columns)), 0.99)
    steps = (1, 0, 1 / 50), (3.8, 1, 1 / 5), (4, 0, 1)
    levels = [Level(partial(model, a, b), cost, True) for a, b, cost in steps]
    space = create_uncertain_space(dict(zip("abcde", laws)))
    statistics = run(levels, space, budget=150, seed=seed)
    estimate = statistics.estimate("quantile", prob=0.99)["y"]
    lower, upper = estimate.compute_confidence_interval()
    assert lower[0] <= exact <= upper[0] < np.inf


def test_a_dropped_level_adds_no_doubt():
    """Perdikaris' pair: the levels are tied, but a sample has no use for the cheap one."""

    def coarse(x):
        return np.sin(8 * np.pi * x[:, 0])

    def fine(x):
        return (x[:, 0] - np.sqrt(2)) * coarse(x) ** 2

    levels = [Level(coarse, 0.05, True), Level(fine, 1, True)]
    statistics = run(levels, create_space("a"), budget=150, seed=9)
    assert statistics.n_evaluations[0] < statistics.n_evaluations[1] / 2
    assert_near(statistics.estimate("mean")["y"], (0.5 - np.sqrt(2)) / 2, 1e-4)


def swing(weight, x):
    """Paciorek's function, which oscillates ever faster towards one corner."""
    phase = 1 / (0.3 + 0.7 * x).prod(1)
    return np.sin(phase) - weight * np.cos(phase)


SWINGING = [Level(partial(swing, w), c, True) for w, c in ((2.25, 0.1), (0, 1))]
SWINGS = swing(0, (np.indices((500, 500)).reshape(2, -1).T + 0.5) / 500)


@pytest.mark.parametrize("seed", [13, 16])
def test_a_lone_held_out_error_widens_the_mean(seed):
    statistics = run(SWINGING, create_space("ab"), budget=150, seed=seed)
    lower, upper = statistics.estimate("mean")["y"].compute_confidence_interval()
    assert lower < SWINGS.mean() < upper < lower + 0.03


@pytest.mark.parametrize("seed", [1, 3])
def test_an_index_allows_for_a_corner_that_swings(seed):
    statistics = run(SWINGING, create_space("ab"), budget=50, seed=seed)
    index = statistics.estimate("first_order_index", other="a")["y"]
    lower, upper = index.compute_confidence_interval()
    exact = SWINGS.reshape(500, 500).mean(1).var() / SWINGS.var()
    assert lower < exact < upper < lower + 0.4


@pytest.mark.parametrize("seed", [13, 19])
def test_a_quantile_that_only_the_surrogates_reach(seed):
    """These seeds leave the reference far short of where its polynomial overshoots."""
    rates = np.linspace(0.5, 2, 6)

    def model(h, x):
        return np.cos(x @ (rates * (1 - h * rates / 4))) + h * x[:, 0] ** 2

    exact = np.quantile(model(0, np.random.default_rng(0).random((10**6, 6))), 0.99)
    steps = (0.4, 1 / 16), (0.1, 1 / 4), (0, 1)
    levels = [Level(partial(model, h), cost, True) for h, cost in steps]
    statistics = run(levels, create_space("abcdef"), budget=150, seed=seed)
    estimate = statistics.estimate("quantile", prob=0.99)["y"]
    lower, upper = estimate.compute_confidence_interval()
    assert lower[0] <= exact <= upper[0] < exact + 0.5
