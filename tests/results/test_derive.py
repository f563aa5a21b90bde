"""New outputs from the runs that a result has."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from support import Counter, allow, assert_near, few_runs, run

from gemseo_mlmc import Level

pytestmark = [few_runs, allow("The surrogates")]

TIMES = np.linspace(0, 1, 21)


def ramp(h, x):
    """From 2b to a + b, which are its extremes."""
    a, b = x[:, :1], x[:, 1:]
    return {"v": (a + b) * TIMES + 2 * b * (1 - TIMES) + h * np.sin(3 * a), "w": a}


@cache
def study(algo_name, budget):
    levels = [Level(Counter(partial(ramp, h)), c) for h, c in ((0.1, 0.1), (0, 1))]
    labels = {"axes": {"v": {"time": TIMES}}, "units": {"v": "V"}}
    return levels, run(levels, algo_name=algo_name, budget=budget, **labels)


@pytest.mark.parametrize(
    ("algo_name", "budget", "largest_error"),
    [("MLMC", 100, 0.05), ("MLMC-MLCV", 100, 0.01), ("Auto", 15, 0.03)],
)
def test_a_peak_has_every_statistic_and_runs_nothing(algo_name, budget, largest_error):
    levels, result = study(algo_name, budget)
    counts = [level.model.count for level in levels]
    new = result.derive(peak=lambda y: y["v"].max(axis=1), units={"peak": "V"})
    # The peak is b + max(a, b), which is below 1 on a kite of area 3 / 8.
    assert_near(new.estimate("mean")["peak"], 7 / 6, largest_error)
    share = new.estimate("probability", thresh={"peak": 1})["peak"]
    assert_near(share, 5 / 8, 5 * largest_error)
    assert counts == [level.model.count for level in levels]
    assert (new.names, new.cost, new.units["peak"]) == (["peak"], result.cost, "V")
    assert "peak" in repr(pickle.loads(pickle.dumps(new)))


def test_a_sample_stays_the_same_sample():
    result = study("MLMC", 100)[1]
    new = result.derive(twice=lambda y: 2 * y["v"], gap=lambda y: y["w"] - y["a"])
    old, mean = result.estimate("mean")["v"], new.estimate("mean")
    assert mean["twice"].value == pytest.approx(2 * old.value)
    assert mean["twice"].standard_error == pytest.approx(2 * old.standard_error)
    assert mean["gap"].value == 0
    assert list(new.axes) == ["twice"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: y["v"].max(), "a row a run"),
        (lambda y: y["v"].max(axis=1) - y["w"], "changes with the other runs"),
        (lambda y: y["w"] / y["w"].max(), "changes with the other runs"),
        (lambda y: y["vv"], 'Did you mean "v"'),
        (lambda y: np.where(y["w"] < 0.9, 1, np.nan), "not finite in"),
        (3, "must be a function"),
    ],
)
def test_slips(function, message):
    with pytest.raises(ValueError, match=message):
        study("MLMC", 100)[1].derive(new=function)


@pytest.mark.parametrize("name", ["total_index", "shapley_effect"])
def test_indices_of_a_whole_curve_and_of_a_group(name):
    result = study("Auto", 15)[1]
    # The variances due to a and b are as t^2 and (2 - t)^2, whose integrals are 1/3 and 7/3.
    whole = result.estimate(name, other="a", aggregate=True)["v"]
    assert whole.value == pytest.approx([1 / 8], abs=0.02)
    both = result.estimate(name, other=["b", "a"])["v"]
    assert both.value == pytest.approx(np.ones(21), abs=0.02)
