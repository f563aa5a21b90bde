"""Every kind of distribution that GEMSEO accepts is sampled as it is, at any scale."""

import json

import numpy as np
import openturns as ot
import pytest
from gemseo_api import set_copula
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr
from support import assert_near, create_space, run

from gemseo_mlmc import Level, load_statistics
from gemseo_mlmc._gemseo import IS_GEMSEO_6, add_random_variable
from gemseo_mlmc._gemseo._names import DistributionFactory
from gemseo_mlmc.inputs._laws import describe_space, restore_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.runs._store import to_json

SCORES = np.linspace(-6, 6, 400)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
SCALES = st.floats(-20, 12).map(lambda power: 10.0**power)


def interface(name, *parameters, **options):
    options.update(interfaced_distribution=name, parameters=parameters)
    return "OTDistribution", options


def from_scipy(name, **parameters):
    return "SPDistribution", {"interfaced_distribution": name, "parameters": parameters}


def get_moments(law):
    return law.mean(), law.std()


def list_continuous(s):
    """Return the laws of a scale, with their exact means and standard deviations."""
    named = {
        "Beta": ({"alpha": 2, "beta": 3, "maximum": s}, stats.beta(2, 3, 0, s)),
        "Exponential": ({"rate": 1 / s}, stats.expon(0, s)),
        "LogNormal": ({"mu": s, "sigma": s / 4}, stats.norm(s, s / 4)),
        "Normal": ({"mu": s, "sigma": s}, stats.norm(s, s)),
        "Triangular": ({"mode": s / 4, "maximum": s}, stats.triang(0.25, 0, s)),
        "Uniform": ({"maximum": s}, stats.uniform(0, s)),
        "Weibull": ({"scale": s, "shape": 2}, stats.weibull_min(2, 0, s)),
    }
    laws = {
        f"{library}{name}": ((f"{library}{name}Distribution", given), get_moments(law))
        for name, (given, law) in named.items()
        for library in ("OT", "SP")
    }
    others = {
        "SP": (from_scipy("gumbel_r", scale=s), stats.gumbel_r(0, s)),
        "OT": (interface("Gamma", 3.0, 1 / s), stats.gamma(3, 0, s)),
        "no closed form": (interface("InverseNormal", s, 4 * s), stats.invgauss(0.25, 0, 4 * s)),
        "Rice": (interface("Rice", s, 2 * s), stats.rice(2, 0, s)),
        "truncated": (
            interface("Normal", 0.0, s, lower_bound=-s, upper_bound=2 * s),
            stats.truncnorm(-1, 2, 0, s),
        ),
        "truncated below": (
            interface("Exponential", 1 / s, lower_bound=s),
            stats.expon(s, s),
        ),
        "rising": (
            interface("Normal", 0.0, 0.1, transformation=f"{s!r}*exp(x)"),
            stats.lognorm(0.1, 0, s),
        ),
        "falling": (
            interface("Uniform", 1.0, 2.0, transformation=f"-{s!r}*x"),
            stats.uniform(-2 * s, s),
        ),
        "folded": (
            interface("Normal", 0.0, 1.0, transformation=f"{s!r}*x^2"),
            stats.chi2(1, 0, s),
        ),
        "magnified": (
            interface("Normal", s, s, transformation=f"x/{s!r}"),
            stats.norm(1, 1),
        ),
    }  # fmt: skip
    return laws | {k: (given, get_moments(law)) for k, (given, law) in others.items()}


def restore(space):
    return restore_space(space.sizes, json.loads(to_json(describe_space(space))))


@pytest.mark.parametrize("kind", list_continuous(1.0))
@settings(max_examples=6)
@given(scale=SCALES)
def test_continuous_law_has_its_moments(kind, scale):
    (name, parameters), (mean, deviation) = list_continuous(scale)[kind]
    space = InputSpace(create_space("x", name, **parameters))
    unit = ndtr(SCORES)[:, None]
    for one in (space, restore(space)):
        values = one.from_unit(unit).values[:, 0]
        found = WEIGHTS @ values, (WEIGHTS @ (values - mean) ** 2) ** 0.5
        for moments in (found, one.marginals[0].get_moments()):
            assert moments == pytest.approx((mean, deviation), abs=1e-3 * deviation)
        assert one.from_values(values[:, None]).unit == pytest.approx(unit, abs=1e-3)


def list_finite(s):
    """Return the parameters, the values and the weights of laws; GEMSEO 6.3 has the first."""
    return {
        "OTDiracDistribution": ({"variable_value": s}, [s], [1]),
        "OTBernoulliDistribution": ({"p": 0.3}, [0, 1], [0.7, 0.3]),
        "SPBernoulliDistribution": ({"p": 0.3}, [0, 1], [0.7, 0.3]),
        "OTFiniteDiscreteDistribution": (
            {"value_to_weight": {-1: 1, s: 3}},
            [-1, s],
            [1, 3],
        ),
    }


def test_no_distribution_of_gemseo_is_left_out():
    tried = {name for (name, _), _ in list_continuous(1.0).values()}
    names = {k for k in DistributionFactory().class_names if "Joint" not in k}
    assert names - tried <= set(list_finite(1.0))


COUNTS = [
    (("Poisson", 3.0), stats.poisson(3)),
    (("Geometric", 0.3), stats.geom(0.3)),
    (("Skellam", 4.0, 1.0), stats.skellam(4, 1)),
]


def assert_has_values(name, parameters, values, weights):
    """Check the share of a regular grid of levels that each value gets."""
    space, weights = (
        InputSpace(create_space("x", name, **parameters)),
        weights / sum(weights),
    )
    size, mean = 2000, weights @ values
    for one in (space, restore(space)):
        drawn = one.from_unit((np.arange(size)[:, None] + 0.5) / size).values
        shares = np.isclose(drawn, values, rtol=1e-12, atol=0).mean(0)
        exact = np.isclose(values[:, None], values, rtol=1e-12, atol=0) @ weights
        assert shares == pytest.approx(exact, abs=1.01 / size)
        moments = mean, (weights @ (values - mean) ** 2) ** 0.5
        slack = 1e-6 * np.abs(values).max()
        assert one.marginals[0].get_moments() == pytest.approx(moments, abs=slack)


@given(
    count=st.sampled_from(COUNTS),
    low=st.sampled_from([None, 1.0, 1.5, 2.0]),
    high=st.sampled_from([None, 3.0, 4.5, 7.0]),
)
def test_truncated_count_keeps_both_its_ends(count, low, high):
    values = np.arange(np.ceil(low or -30), np.floor(high or 99) + 1)
    law = interface(*count[0], lower_bound=low, upper_bound=high)
    assert_has_values(*law, values, count[1].pmf(values))


@pytest.mark.skipif(IS_GEMSEO_6, reason="GEMSEO 6.3 refuses these.")
@given(count=st.sampled_from(COUNTS), scale=SCALES, power=st.sampled_from([1, 2]))
def test_transformed_count(count, scale, power):
    values = np.arange(-30.0, 99)
    law = interface(*count[0], transformation=f"{scale!r}*(2-x)^{power}")
    assert_has_values(*law, scale * (2 - values) ** power, count[1].pmf(values))


@settings(max_examples=6)
@given(scale=SCALES)
def test_finite_laws(scale):
    for name, (parameters, *atoms) in list_finite(scale).items():
        if DistributionFactory().is_available(name):
            assert_has_values(name, parameters, *np.array(atoms, float))
    values = np.arange(13.0)
    law = from_scipy("binom", n=12, p=0.4)
    assert_has_values(*law, values, stats.binom(12, 0.4).pmf(values))


def test_a_study_and_its_store_agree_on_a_corrected_law(tmp_path):
    name, parameters = interface("Poisson", 3.0, lower_bound=1.0, upper_bound=2.0)
    space, store = create_space("x", name, **parameters), tmp_path / "s.db"
    result = run([Level(np.copy, 1)], space, algo_name="MC", budget=400, store=store)
    for one in (result, load_statistics(store)):
        assert_near(one.estimate("mean")["y"], (3 + 2 * 4.5) / 7.5, 0.03)


def test_a_law_with_no_variance_has_an_infinite_deviation():
    name, parameters = interface("Student", 2.0)
    (marginal,) = InputSpace(create_space("x", name, **parameters)).marginals
    assert marginal.get_moments() == (0, np.inf)


@pytest.mark.parametrize("is_coupled", [False, True])
def test_idle_constants_and_switches_do_not_drive_a_failure(is_coupled):
    space = create_space("ab", "OTNormalDistribution")
    add_random_variable(space, "constant", "OTDiracDistribution", variable_value=2.0)
    name, parameters = interface("Bernoulli", 0.5)
    add_random_variable(space, "switch", name, **parameters)
    if is_coupled:
        correlation = ot.CorrelationMatrix(4)
        correlation[0, 1] = 0.5
        set_copula(space, ot.NormalCopula(correlation))
    result = run([Level(lambda x: x[:, 0] + x[:, 1], 1)], space, budget=20)
    (region,) = result.find_failure_regions({"y": 4.0})
    shares = np.hstack(list(region.importance.values()))
    assert shares == pytest.approx([0.5, 0.5, 0, 0], abs=0.02)
