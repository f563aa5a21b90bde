"""Spaces made of laws of every kind, in GEMSEO, in a store and in the algorithms."""

import copy
import pickle

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtri

from gemseo_mlmc import (
    Categorical,
    Level,
    Measured,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc.inputs._copulas import MixtureCopula
from gemseo_mlmc.inputs._space import InputSpace

NORMALS = ndtri(stats.qmc.Sobol(3, seed=0).random(16))
LEVELS = (np.arange(9)[:, None] + 0.5) / 9


@pytest.fixture(scope="module")
def space():
    buoy = pd.DataFrame(NORMALS[:, 1:] @ [[1, 0.8], [0, 0.6]], columns=["wind", "wave"])
    return create_uncertain_space(
        {
            "load": stats.gumbel_r(50, 4),
            "gap": ot.Normal(1.0, 0.1),
            "gravity": 9.81,
            "strength": Measured(200 + 10 * NORMALS[:, 0]),
            ("wind", "wave"): Measured(buoy),
            "outage": Categorical({"none": 0.8, "north": 0.1, "south": 0.1}),
            "old": ("OTUniformDistribution", {}),
        },
        correlation={("load", "gap"): 0.4},
    )


def draw(space, size=1024):
    return space.from_unit(stats.qmc.Sobol(space.dimension, seed=0).random(size)).values


def add(x):
    return x.sum(1)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.gumbel_r(5, 2), stats.gumbel_r(5, 2)),
        (stats.cauchy(), stats.cauchy()),
        (stats.poisson(3), stats.poisson(3)),
        (stats.rv_discrete(values=([1, 2], [0.4, 0.6])), stats.bernoulli(0.6, 1)),
        (stats.rv_histogram(([1], [2, 5])), stats.uniform(2, 3)),
        (ot.Exponential(0.5), stats.expon(0, 2)),
        (ot.LogNormalMuSigma(np.e**0.5, (np.e**2 - np.e) ** 0.5), stats.lognorm(1)),
        (ot.SciPyDistribution(stats.gamma(2)), stats.gamma(2)),
        (getattr(stats, "Normal", stats.norm)(), stats.norm()),
        (3, stats.randint(3, 4)),
    ],
)
def test_a_law_is_the_same_for_gemseo_and_for_a_study(law, exact):
    space, expected = create_uncertain_space({"x": law}), exact.ppf(LEVELS)
    assert type(space) is ParameterSpace
    assert InputSpace(space).from_unit(LEVELS).values == pytest.approx(expected)
    assert [space.untransform_vect(u) for u in LEVELS] == pytest.approx(expected)


def test_vectors_and_joint_laws():
    clayton = ot.JointDistribution([ot.Uniform(), ot.Normal()], ot.ClaytonCopula(2.0))
    laws = {
        "v": [stats.norm(1), 2.0],
        "w": stats.norm([3, 4], scale=2),
        ("a", "b"): clayton,
    }
    space = InputSpace(create_uncertain_space(laws))
    points = draw(space, 256)
    assert space.sizes == {"v": 2, "w": 2, "a": 1, "b": 1}
    assert points.mean(0) == pytest.approx([1, 2, 3, 4, 0, 0], abs=0.03)
    assert stats.kendalltau(*points.T[4:])[0] == pytest.approx(0.5, abs=0.03)


def test_the_forms_of_a_correlation_agree():
    laws = {"a": stats.norm(), "c": stats.expon(), "b": stats.norm()}
    matrix = [[1, -0.7], [-0.7, 1]]
    normal = stats.multivariate_normal([0, 0], matrix)
    for space in (
        create_uncertain_space(laws, {("b", "a"): -0.7}),
        create_uncertain_space(laws, pd.DataFrame(matrix, [*"ab"], [*"ab"])),
        create_uncertain_space({("a", "b"): normal, "c": stats.expon()}),
    ):
        inputs = InputSpace(space)
        found = pd.DataFrame(draw(inputs), columns=list(inputs.sizes)).corr()["a"]
        assert found[["b", "c"]].tolist() == pytest.approx([-0.7, 0], abs=0.02)


def test_a_dependence_that_gemseo_drops_is_refused():
    space = create_uncertain_space(LAWS, {("a", "b"): 0.5})
    space.remove_variable("c")
    with pytest.raises(ValueError, match="GEMSEO dropped the dependence"):
        InputSpace(space)


def test_a_mixture_copula_agrees_with_openturns():
    covariances = np.array([[[1, 0.8], [0.8, 1]], [[0.2, -0.1], [-0.1, 2]]])
    copula = MixtureCopula(
        np.array([0.7, 0.3]), np.array([[0, 0], [9, 1]]), covariances
    )
    unit, theirs = stats.qmc.Sobol(2, seed=0).random(32), copula.to_openturns()
    levels = copula.couple(unit, inverse=True)
    assert copula.couple(levels, inverse=False) == pytest.approx(unit, abs=1e-9)
    expected = [theirs.computeConditionalCDF(v, [u]) for u, v in levels]
    assert unit[:, 1] == pytest.approx(expected, abs=1e-6)
    expected = np.log(np.ravel(theirs.computePDF(levels)))
    assert copula.compute_log_density(levels) == pytest.approx(expected, abs=1e-6)


def test_copies_and_stores_keep_what_the_space_knows(space, tmp_path):
    settings = {"algo_name": "MC", "budget": 30, "store": tmp_path / "runs.db"}
    first = estimate_statistics([Level(add, 1)], space, **settings)
    pickled = pickle.loads(pickle.dumps(space))
    again = estimate_statistics([Level(add, 1)], pickled, **settings)
    assert again.compute_mean() == first.compute_mean()
    original = InputSpace(space)
    points = draw(original, 32)
    for other in (
        InputSpace(copy.deepcopy(space)),
        InputSpace(pickled),
        pickle.loads(pickle.dumps(original)),
        load_statistics(settings["store"])._answers.space,
    ):
        assert other.labels == {"outage": ("none", "north", "south")}
        assert draw(other, 32) == pytest.approx(points, rel=1e-9)
        assert [m.name for m in other.measured] == ["strength", "wind and wave"]
        for theirs, ours in zip(other.measured, original.measured):
            assert theirs.compute_log_ratios(points, 4) == pytest.approx(
                ours.compute_log_ratios(points, 4), abs=1e-6
            )


@pytest.mark.parametrize("algo_name", ["MLMC", "MLMC-MLCV"])
def test_the_named_algorithms_take_every_kind_of_input(space, algo_name):
    levels = [Level(lambda x: 0.9 * add(x), 0.1), Level(add, 1)]
    result = estimate_statistics(levels, space, algo_name=algo_name, budget=100)
    exact = sum(marginal.get_moments()[0] for marginal in InputSpace(space).marginals)
    assert result.compute_mean()["y"] == pytest.approx(exact, abs=2.5)


LAWS = {k: stats.norm() for k in "abc"} | {"g": 9.81, "case": Categorical(["x", "y"])}


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 1.2}, '"a" and "b" is impossible: 1.2'),
        ({("a", "b"): 1.0}, '"a", "b" are impossible together'),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, '"a", "b", "c" are impossible together'),
        ({("a", "b"): 0.2, ("b", "a"): 0.3}, "cannot be both 0.2 and 0.3"),
        ({("a", "A"): 0.2}, 'The input "A" is unknown'),
        ({("a", "g"): 0.2}, '"g" cannot be given a correlation: it is a constant'),
        ({("a", "case"): 0.2}, "a category has no order"),
        (np.eye(3), "must map pairs of inputs to numbers"),
    ],
)
def test_bad_correlations(correlation, message):
    with pytest.raises((TypeError, ValueError), match=message):
        create_uncertain_space(LAWS, correlation)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ({"x": [1.0, 2.0, 3.0]}, r'"x" got a list.*Measured\(values\)'),
        ({"x": "coupons.csv"}, r"A file goes in Measured\(path\)"),
        ({"x": stats.gamma}, r'"x" lacks its parameters: gamma\(a\)'),
        ({"x": stats.norm(0, -1)}, 'law of "x" are not valid'),
        ({"x": np.nan}, '"x" must be finite'),
        ({("x", "y"): stats.norm()}, "need a law of dimension 2"),
        ({"x": 1.0, ("x", "y"): ot.Normal(2)}, '"x" are given twice'),
        ({1: stats.norm()}, "An input needs a name"),
    ],
)
def test_bad_laws(laws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        create_uncertain_space(laws)
