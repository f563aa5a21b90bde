import numpy as np
import pytest
from support import MEAN, VARIANCE, allow, create_levels, create_space, run

from gemseo_mlmc import Level
from gemseo_mlmc.results.report._document import format_number

OPTIMUM = {
    "design": {"width": [2.5], "<ribs>": [1.0, 3.0]},
    "method": "SLSQP",
    "rows": [
        {
            "role": "objective",
            "label": "mean of mass",
            "value": 4.0,
            "lower": 3.9,
            "upper": 4.1,
            "limit": None,
            "verdict": "",
            "advice": "",
        },
        {
            "role": "constraint",
            "label": "P[y > 3]",
            "value": 0.009,
            "lower": 0.007,
            "upper": 0.012,
            "limit": 0.01,
            "verdict": "in doubt",
            "advice": "Raise the budget.",
        },
    ],
    "message": "It converged.",
}


def flatten(document):
    return " ".join(str(document).split())


@pytest.fixture(scope="module")
def emulated():
    return run(budget=15)


def test_the_answer_comes_first(emulated):
    words = str(emulated).splitlines()[0].replace(",", "").split()
    mean = emulated.estimate("mean")["y"]
    assert words[:3] == ["Mean", "of", "y:"]
    assert [float(words[k]) for k in (3, 5, 7)] == pytest.approx(
        np.ravel([mean.value, *mean.compute_confidence_interval()]),
        abs=mean.standard_error[0] / 10,
    )


def test_the_kind_of_estimate_is_told(emulated):
    sampled = flatten(run(algo_name="MLMC", budget=400))
    assert "unbiased sample" in sampled
    assert "emulator" not in sampled
    assert "read off an emulator" in flatten(emulated)
    assert "unbiased" not in flatten(emulated)
    assert f"rest on {emulated.n_samples} points" in flatten(emulated)


@pytest.mark.parametrize(("limit", "is_told"), [(0.0, False), (3.3, True)])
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
    for word in ("Q2", "Correlation", "plain Monte Carlo", "Auto"):
        assert word in flatten(emulated.diagnose())
    assert "<table>" in emulated.diagnose()._repr_html_()


def test_the_optimum_comes_before_all():
    result = run(algo_name="MC", budget=100)
    result._report.optimum = OPTIMUM
    text = flatten(result)
    assert text.startswith("Design found by SLSQP: width = 2.5, <ribs> = [1, 3].")
    assert text.index("in doubt") < text.index("Raise the budget.") < text.index("Mean")
    assert "<ribs>" not in result._repr_html_()


def test_dataframe_has_every_component():
    factors = np.arange(1, 7)
    levels = create_levels(lambda f: lambda x: f(x)[:, None] * factors)
    result = run(levels, algo_name="MLMC", budget=200)
    assert "first 4 components" in flatten(result)
    frame = result.to_dataframe(level=0.9999)
    exact = np.append(MEAN * factors, VARIANCE**0.5 * factors)
    assert frame.statistic.tolist() == ["mean"] * 6 + ["standard_deviation"] * 6
    assert frame.component.tolist() == [*range(6)] * 2
    assert ((frame.lower < exact) & (exact < frame.upper)).all()
    assert (frame.upper - frame.lower < exact / 2).all()
    frame = result.to_dataframe(["variance", ("quantile", {"prob": 0.9})])
    assert frame.description[6] == "90% quantile"
    assert frame.value[6:].tolist() == result.compute_quantile(0.9)["y"].tolist()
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
    )
    assert str(result).startswith("Probability of u >= 0.8 or v <= 0.1: 0.")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(167.123, 0.43, "167.12"), (0.599, 0.0092, "0.5990"), (1 / 3, 1e-17, "0.333333")],
)
def test_digits_follow_the_error(value, error, text):
    assert format_number(value, error) == text
