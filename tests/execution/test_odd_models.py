"""What a model may return, and the spaces that it may be given."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from gemseo.uncertainty import create_sensitivity_analysis
from gemseo_api import set_copula
from scipy.stats import qmc
from support import Formula, assert_near, create_space, run

from gemseo_mlmc import Level, ModelFailureError, MultilevelWarning
from gemseo_mlmc.estimation._sobol import find_round_off
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._streams import RandomStream


def sample(model, **settings):
    return run([Level(model, 1)], **{"algo_name": "MC", "budget": 100, **settings})


def mask(a):
    return np.ma.masked_equal(np.where(a > 0.9, -9999.0, a), -9999.0)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: mask(x[:, 0]),
        lambda x: list(mask(x[:, 0])),
        lambda x: [mask(row[:1]) for row in x],
        lambda x: {"y": mask(x[:, 0])},
        lambda x: mask(x[:, 0]).tolist(),
        lambda x: pd.Series(mask(x[:, 0])).astype("Float64").astype(object),
        lambda x: np.where(x[:, 0] > 0.9, complex(0, np.nan), x[:, 0]),
        Formula(lambda a, b: {"y": mask(a)}, {"a": 0, "b": 0}),
    ],
)
def test_a_missing_value_is_a_failed_run(model):
    with pytest.raises(ModelFailureError, match=r"NaN|must be number"):
        sample(model)
    with pytest.warns(MultilevelWarning, match="fail"):
        result = sample(model, on_failure="skip")
    assert_near(result.estimate("mean")["y"], 0.45, 0.04)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: np.exp(3j * x[:, 0]),
        lambda x: [1e-30j * a for a in x[:, 0]],
        lambda x: (1j * x[:, 0]).astype(object),
        lambda x: np.column_stack([1e12 * x[:, 0], 1j * x[:, 1]]),
        Formula(lambda a, b: {"y": a + 1j * b}, {"a": 0, "b": 0}),
    ],
)
def test_an_imaginary_part_is_refused(model):
    with pytest.raises(ValueError, match=r'"y" .* is complex'):
        sample(model, on_failure="skip")


def test_an_imaginary_part_of_round_off_is_dropped():
    result = sample(lambda x: np.fft.ifft(np.fft.fft(np.tile(x, 7)[:, :13])))
    assert_near(result.estimate("mean")["y"], 0.5, 0.04)


def named(x):
    return {"stress": x[:, 0], "field": 2 + x}


def test_named_outputs_in_any_order():
    levels = [
        Level(lambda x: dict(reversed(named(0.9 * x).items())), 0.1),
        Level(named, 1),
    ]
    with ThreadPoolExecutor(2) as executor:
        result = run(levels, algo_name="MLMC", budget=100, executor=executor)
    means = result.estimate("mean")
    assert_near(means["stress"], 0.5, 0.02)
    assert_near(means["field"], [2.5, 2.5], 0.02)


def test_named_outputs_beside_a_discipline():
    fine = Formula(lambda a, b: {"stress": a}, {"a": 0, "b": 0}, ["stress"])
    coarse = Level(lambda x: named(x**2), 0.1, known_mean={"stress": 1 / 3})
    result = run([coarse, Level(fine, 1)], algo_name="MLMC", budget=200)
    assert_near(result.estimate("mean")["stress"], 0.5, 0.03)


def test_named_outputs_that_do_not_match():
    with pytest.raises(ValueError, match=r'"field", "stress" in .* but "y" in'):
        run([Level(lambda x: x, 0.1), Level(named, 1)], algo_name="MLMC", budget=50)
    with pytest.raises(ValueError, match='no output "mass"'):
        sample(named, output_names="mass")
    with pytest.raises(ValueError, match='no output "y"'):
        run([Level(named, 1, known_mean={"y": 0})], algo_name="MC", budget=50)


def test_a_store_keeps_the_order_of_named_outputs(tmp_path):
    settings = {"store": tmp_path / "s.db", "output_names": ["stress", "field"]}
    sample(named, **settings)
    assert_near(
        sample(named, budget=200, **settings).estimate("mean")["stress"], 0.5, 0.03
    )
    assert_near(
        sample(named, store=settings["store"]).estimate("mean")["stress"], 0.5, 0.05
    )


@pytest.mark.parametrize(
    "copula",
    [
        ot.MinCopula(2),
        ot.MarshallOlkinCopula(0.5, 0.4),
        ot.BlockIndependentCopula([ot.MinCopula(2), ot.FrankCopula(2)]),
        ot.Mixture([ot.MinCopula(2), ot.FrankCopula(2)]),
    ],
)
def test_a_copula_without_a_density_is_refused(copula):
    space = create_space("abcd"[: copula.getDimension()])
    set_copula(space, copula)
    with pytest.raises(ValueError, match=f"copula {copula.getClassName()} cannot"):
        sample(lambda x: x, space=space)


@pytest.mark.parametrize(
    ("copula", "exact"),
    [(ot.ClaytonCopula(-1), 1 / 6), (ot.FarlieGumbelMorgensternCopula(1), 10 / 36)],
)
def test_a_copula_that_can_be_sampled_is(copula, exact):
    space = create_space()
    set_copula(space, copula)
    result = sample(lambda x: x.prod(1), space=space, budget=3000)
    assert_near(result.estimate("mean")["y"], exact, 0.005)


def test_nets_beyond_the_dimensions_of_scipy(monkeypatch):
    monkeypatch.setattr(qmc.Sobol, "MAXDIM", 2)
    space = InputSpace(create_space("abc"))
    whole, cut = (RandomStream("s", space, 8) for _ in range(2))
    cut.get_rows(20)
    points = whole.get_rows(1024).values
    assert (cut.get_rows(1024).values == points).all()
    assert (np.abs(points.mean(0) - 0.5) < [1e-3, 1e-3, 0.04]).all()


def test_round_off_is_told_from_small_variations():
    a, b = np.random.default_rng(0).random((2, 200))
    noise = (a + b + 1e3) - b - a
    single = (np.float32(a) + np.float32(b) + 3) - np.float32(b) - np.float32(a)
    flat = [noise, noise - 1e3, np.sin(a) ** 2 + np.cos(a) ** 2 - 1, single, 0 * a]
    varying = [1e-20 * a, 1e9 + a, a > 0.5, 1e-20 * (a > 0.5), np.float32(1e3 + a)]
    assert find_round_off(np.column_stack(flat)).all()
    assert not find_round_off(np.column_stack(varying)).any()


def test_sobol_indices_of_round_off_are_flagged():
    def model(x):
        return np.column_stack([x[:, 0], (x.sum(1) + 1e3) - x[:, 1] - x[:, 0]])

    analysis = create_sensitivity_analysis("MultilevelSobol")
    analysis.compute_samples([Level(model, 1)], create_space(), 800, algo_name="MC")
    with pytest.warns(MultilevelWarning, match=r"round-off in its components \[1\]"):
        analysis.compute_indices()
