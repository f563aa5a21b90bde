import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MEAN, VARIANCE, allow, create_levels, create_space, run

from gemseo_mlmc import Level
from gemseo_mlmc.results.report._numbers import format_answer, format_interval


def flatten(document):
    return " ".join(str(document).split())


@pytest.fixture(scope="module")
def emulated():
    return run(budget=15, units={"y": "mm"})


def test_the_answer_comes_first_with_its_unit(emulated):
    line = str(emulated).splitlines()[0]
    texts = re.fullmatch(r"Mean of y: (.*) mm, between (.*) and (.*) \(95%\)\.", line)
    mean = emulated.estimate("mean")["y"]
    lower, upper = np.ravel(mean.compute_confidence_interval())
    assert list(map(float, texts.groups())) == pytest.approx(
        [*mean.value, lower, upper], abs=(upper - lower) / 8
    )
    assert len(str(emulated).splitlines()) <= 12


def test_the_kind_of_estimate_is_told(emulated):
    sampled = flatten(run(algo_name="MLMC", budget=400))
    assert "unbiased sample" in sampled
    assert "emulator" not in sampled
    assert "read off an emulator" in flatten(emulated)
    assert "unbiased" not in flatten(emulated)


@pytest.mark.parametrize("algo_name", ["Auto", "MLMC"])
@allow("The runs are too few|The surrogates and the cheaper")
def test_the_error_of_the_reference_is_said_to_be_left_out(algo_name):
    levels = [
        Level(lambda x: x.sum(1) - 0.25, 0.1, True, name="coarse"),
        Level(lambda x: x.sum(1) + 1e-4 * x[:, 0] ** 2, 1, True, name="fine"),
    ]
    text = flatten(run(levels, algo_name=algo_name, budget=15, units={"y": "mm"}))
    assert 'leaves out the error of "fine" itself; "coarse" is about 0.25 mm' in text


@pytest.mark.parametrize(("limit", "is_told"), [(0.0, False), (2.6, True)])
@allow("The emulator explains little")
def test_an_unsettled_probability_is_told(limit, is_told):
    """The output is noise of unit variance, whose tail twelve runs cannot tell."""
    rng = np.random.default_rng(0)
    result = run(
        [Level(lambda x: rng.normal(size=len(x)), 1, True)],
        budget=12,
        statistic="probability",
        statistic_arguments={"thresh": {"y": limit}},
    )
    assert ("quote its upper bound" in flatten(result)) == is_told


def test_halving_the_interval_of_monte_carlo_takes_three_times_more():
    assert "would take about 300 more runs" in flatten(run(algo_name="MC", budget=100))


def test_diagnostics_are_one_call_away(emulated):
    assert "Q2" not in str(emulated)
    points = f"rest on {emulated.n_samples} points"
    for words in ("Q2", "Correlation", "plain Monte Carlo", "Auto", points):
        assert words in flatten(emulated.diagnose())
    assert "<table>" in emulated.diagnose()._repr_html_()


def test_dataframe_has_every_component():
    factors = np.arange(1, 7)
    levels = create_levels(lambda f: lambda x: f(x)[:, None] * factors)
    result = run(levels, algo_name="MLMC", budget=200)
    assert all(f"y[{k}]" in flatten(result) for k in range(6))
    frame = result.to_dataframe(level=0.9999)
    exact = np.append(MEAN * factors, VARIANCE**0.5 * factors)
    assert frame.statistic.tolist() == ["mean"] * 6 + ["standard_deviation"] * 6
    assert frame.component.tolist() == [*range(6)] * 2
    assert ((frame.lower < exact) & (exact < frame.upper)).all()
    assert (frame.upper - frame.lower < exact / 2).all()
    above = "probability", {"thresh": {"y": factors}}
    frame = result.to_dataframe(["variance", ("quantile", {"prob": 0.9}), above])
    assert frame.description[[6, 13]].tolist() == ["90% quantile", "probability >= 2"]
    assert frame.value[6:12].tolist() == result.compute_quantile(0.9)["y"].tolist()
    with pytest.raises(ValueError, match='Did you mean "mean"'):
        result.to_dataframe(["man"])


def test_a_system_is_named_by_its_limits():
    def model(x):
        return {"u": x[:, 0], "v": x[:, 1]}

    arguments = {
        "thresh": {"u": 0.8, "v": 0.1},
        "greater": {"u": True, "v": False},
        "system": "any",
    }
    result = run(
        [Level(model, 1)],
        create_space(),
        algo_name="MC",
        budget=200,
        statistic="probability",
        statistic_arguments=arguments,
        units={"v": "V"},
    )
    assert str(result).startswith("Probability of u >= 0.8 or v <= 0.1 V: 0.")


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((2.51912, 2.5169, 2.5213), "2.519, between 2.517 and 2.521 (95%)"),
        ((209915, 209111, 210777), "209900, between 209100 and 210800 (95%)"),
        ((1.234e-4, 3.21e-7, 0.0456), "0.00012, between 3.2e-07 and 0.046 (95%)"),
        ((3e-4, -0.123, 0.127), "0, between -0.12 and 0.13 (95%)"),
        ((1.234, 1.1, np.inf), "1.23, between 1.10 and inf (95%)"),
        ((1 / 3, 1 / 3, 1 / 3 + 1e-16), "0.333333"),
    ],
)
def test_digits_follow_the_interval(figures, text):
    assert format_answer(*figures) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(-30, 30))
def test_rounding_moves_a_figure_by_an_eighth_of_the_width_at_most(value, half, power):
    figures = np.array([value, value - half, value + half]) * 10.0**power
    written = list(map(float, format_interval(*figures)))
    assert written == pytest.approx(figures, rel=0, abs=0.2501 * half * 10.0**power)
