"""Measurements as laboratories give them, and laws of SciPy's that are hard to invert."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gemseo_mlmc import Categorical, Measured, MultilevelWarning, create_uncertain_space
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.inputs._laws import describe_space, restore_space
from gemseo_mlmc.inputs._space import InputSpace


def lay_out(law, size):
    return np.random.default_rng(0).permutation(law.ppf((np.arange(size) + 0.5) / size))


def fit(law):
    """Return the marginal of an input, as a store gives it back."""
    space = InputSpace(create_uncertain_space({"x": law}))
    return restore_space(space.sizes, describe_space(space)).marginals[0]


@pytest.mark.parametrize("end", [0, 1])
def test_mass_on_a_bound(end):
    values = np.append(np.full(40, end), lay_out(stats.beta(4, 4), 60))
    law = fit(Measured(np.random.default_rng(1).permutation(values), bounds=(0, 1)))
    assert law.get_moments()[0] == pytest.approx(values.mean(), abs=0.01)
    assert abs(
        law.compute_levels(np.array([abs(end - 1e-4)]))[0] - end
    ) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("header", ["x\n", ""])
def test_readings_beyond_a_range(tmp_path, header):
    truth = stats.norm(1000, 100)
    values = np.sort(lay_out(truth, 80))
    cells = [
        ">1050" if x > 1050 else "< 900" if x < 900 else f"{x:.1f}" for x in values
    ]
    (tmp_path / "x.csv").write_text(header + "\n".join(cells))
    law = fit(Measured(tmp_path / "x.csv", law="normal"))
    assert law.get_moments() == pytest.approx((1000, 103), abs=7)


def test_counts_need_a_law():
    counts = lay_out(stats.poisson(2), 100)
    with pytest.raises(ValueError, match="discrete law"):
        fit(Measured(counts))
    assert fit(Measured(counts, law="gamma")).get_moments()[0] == pytest.approx(
        2, rel=0.1
    )


def test_record_in_time_counts_for_less_than_its_length():
    values = np.repeat(lay_out(stats.norm(10), 40), 10) + lay_out(
        stats.norm(0, 0.01), 400
    )
    with pytest.warns(MultilevelWarning, match="record in time"):
        assert 10 < len(fit(Measured(values)).distribution.values) < 50
    assert len(fit(Measured(np.sort(values))).distribution.values) == 400


def test_fill_value_and_unit_among_measurements():
    table = pd.DataFrame(
        {"x (MPa)": [*lay_out(stats.norm(400, 10), 12), -999.0, 401.0]}
    )
    with pytest.warns(MultilevelWarning, match="row 12"):
        assert fit(Measured(table, unit="MPa")).get_moments()[0] == pytest.approx(
            400, abs=2
        )
    with pytest.raises(ValueError, match='not in "mPa"'):
        fit(Measured(table, unit="mPa"))


@pytest.mark.parametrize(
    "law", [stats.zipf(2.2), stats.invweibull(0.7), stats.yulesimon(1.5)]
)
def test_law_with_a_far_tail(law):
    quantiles = fit(law).compute_quantiles(np.array([0.9, 1 - 1e-15]))
    assert quantiles[0] == pytest.approx(law.ppf(0.9))
    assert quantiles[1] > 1e4


def test_many_labels_take_few_features():
    space = create_uncertain_space({"x": Categorical(f"n{k}" for k in range(1000))})
    sites = Coordinates(InputSpace(space)).locate(np.arange(1000.0)[:, None])
    assert sites.features.shape == (1000, 32)
    assert len(np.unique(sites.features, axis=0)) == 1000
