"""Functionals of weighted values, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gemseo_mlmc.functionals._catalog import create_functionals
from gemseo_mlmc.functionals._layout import Layout

LAYOUT = Layout({"a": 1}, {"y": 1, "z": 2})
SEEDS = st.integers(0, 10**6)


def create(name, output="y", **arguments):
    return create_functionals(name, arguments, LAYOUT)[output]


def test_one_statistic_has_one_functional():
    limit = {"thresh": {"y": 1}}
    assert (
        create("moment", order=2) == create("variance") != create("standard_deviation")
    )
    assert (
        create("median")
        == create("quartile", order=2)
        == create("percentile", order=50)
    )
    assert create("probability", **limit) == create(
        "probability", thresh={"y": [1.0]}, greater={"y": True}
    )
    assert create("probability", **limit) != create(
        "probability", greater=False, **limit
    )
    assert (
        len({create("mean", "z")[[0]], create("mean", "z")[[0]], create("mean")}) == 2
    )


@given(SEEDS, st.floats(0.03, 0.97))
def test_a_weight_counts_as_so_many_copies(seed, level):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=(1, 30)), rng.integers(1, 5, 30)
    copies, weights = np.repeat(values[0], counts), counts / counts.sum()
    for functional, expected in (
        (create("mean"), copies.mean()),
        (create("margin", std_factor=2), copies.mean() + 2 * copies.std()),
        (create("variation_coefficient"), stats.variation(copies)),
        (create("moment", order=3), stats.moment(copies, 3)),
        (create("probability", thresh={"y": level}), np.mean(copies >= level)),
    ):
        assert functional(values, weights) == pytest.approx(expected)
    quantile = create("quantile", prob=level)(values, weights)
    assert (
        np.mean(copies < quantile) - 1e-12
        <= level
        <= np.mean(copies <= quantile) + 1e-12
    )


@given(SEEDS, st.sampled_from(["any", "all"]))
def test_an_event_and_its_complement_add_up_to_one(seed, system):
    values = np.random.default_rng(seed).integers(-2, 3, (3, 50)).astype(float)
    arguments = {"thresh": {"y": 0, "z": [1, -1]}, "greater": {"y": True, "z": False}}
    event, weights = (
        create("probability", "system", system=system, **arguments),
        np.array(0.02),
    )
    events = [values[0] >= 0, values[1] <= 1, values[2] <= -1]
    assert event(values, weights) == pytest.approx(
        getattr(np, system)(events, 0).mean()
    )
    assert event(values, weights) + event.complement()(
        values, weights
    ) == pytest.approx(1)


@pytest.mark.parametrize("shift", [1e-6, 1e-3, 0.3])
def test_a_smoothed_tail_follows_a_shift_finer_than_its_points(shift):
    values, weights = (
        stats.norm.ppf((np.arange(4096) + 0.5) / 4096)[None],
        np.array(1 / 4096),
    )
    event = create("probability", thresh={"y": 1.5})
    rise = event(values + shift, weights, 16) - event(values, weights, 16)
    assert rise == pytest.approx(
        stats.norm.sf(1.5 - shift) - stats.norm.sf(1.5), rel=0.1
    )
    excess = create("superquantile", prob=0.1)(values + shift, weights, 16)
    assert excess == pytest.approx(
        shift - stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1, abs=2e-3
    )
