"""Few runs, on models that do most of their varying far from the centre."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import MEAN, assert_near, create_space, few_runs, one_value, run, thin_tail

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data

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


@pytest.mark.filterwarnings("ignore:The emulator mispredicts")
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


def test_a_high_moment_that_lies_far_in_the_tail():
    powers = np.linspace(0.2, 0.5, 8)
    space = create_space("abcdefgh", "OTNormalDistribution")
    levels = [Level(lambda x: np.exp(x @ powers), 1, True)]
    w = np.exp(powers @ powers)
    exact = w**2 * (w - 1) ** 2 * (w**4 + 2 * w**3 + 3 * w**2 - 3)
    estimate = run(levels, space, budget=30).estimate("moment", order=4)["y"]
    assert estimate.value == pytest.approx(exact, rel=0.01)


@pytest.mark.xfail(reason="The error bar is up to three times as large, by the seed.")
def test_a_level_that_is_a_square_of_the_cheap_one():
    """Perdikaris' pair, whose levels are tied and yet uncorrelated."""

    def coarse(x):
        return np.sin(8 * np.pi * x[:, 0])

    def fine(x):
        return (x[:, 0] - np.sqrt(2)) * coarse(x) ** 2

    levels = [Level(coarse, 0.05, True), Level(fine, 1, True)]
    statistics = run(levels, create_space("a"), budget=20)
    assert_near(statistics.estimate("mean")["y"], (0.5 - np.sqrt(2)) / 2, 1e-3)


@pytest.mark.xfail(reason="A step that all the runs fit exactly is trusted everywhere.")
def test_a_kink_that_moves_with_the_mesh_keeps_an_error_bar():
    """The last step is a third of the one before, except in a tenth of the space."""
    estimates = [run(budget=25, seed=seed).estimate("mean")["y"] for seed in range(3)]
    # What the runs can miss there is 0.005; an exact fit alone would claim 0.00007.
    assert min(e.standard_error[0] for e in estimates) > 4e-4
    assert max(abs(e.value[0] - MEAN) for e in estimates) < 0.03


def test_a_jump_is_found_and_a_lone_peak_is_announced():
    levels = [
        Level(lambda x, t=t: x[:, 0] > t, c, True) for t, c in ((0.97, 0.05), (0.96, 1))
    ]
    assert_near(run(levels, budget=30).estimate("mean")["y"], 0.04, 0.004)
    table = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["a", "b"])
    table["y"] = table.b + 10 * (table.index == 7)
    with pytest.warns(MultilevelWarning, match="jumps or peaks"):
        estimate_from_data(table, ["a", "b"], "y", uncertain_space=create_space())
