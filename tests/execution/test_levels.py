"""Disciplines, spaces, costs, and what is refused."""

import re
import time
from functools import partial

import numpy as np
import openturns as ot
import pytest
from gemseo import create_discipline, create_mda
from gemseo_api import add_uniform_vector, needs_umdo, set_copula
from scipy.stats import truncnorm
from support import (
    ALGORITHMS,
    Counter,
    Formula,
    assert_near,
    create_levels,
    create_space,
    exact_fit,
    few_runs,
    one_value,
    run,
    run_sample,
)

from gemseo_mlmc import Level, MultilevelWarning
from gemseo_mlmc._gemseo import ParameterSpace, add_random_variable
from gemseo_mlmc.problems import create_bracket_problem


@exact_fit
@few_runs
def test_disciplines_take_what_they_need_and_are_left_alone():
    space = create_space("a")
    add_random_variable(space, "v", "OTNormalDistribution", 2, mu=1.0)
    coarse = Formula(
        lambda v: {"y": v[:1], "w": v, "own": v}, {"v": [0, 0]}, ("w", "y", "own")
    )
    fine = Formula(
        lambda a, v, k: {"y": k * a + v[0], "w": 2 * v},
        {"a": 0, "v": [0, 0], "k": 3},
        ("y", "w"),
    )
    cache, text = fine.cache, str(space)
    result = run(
        [Level(coarse, 0.1), Level(fine, 1)], space, algo_name="MLMC-MLCV", budget=60
    )
    assert result.names == ["y", "w"]
    assert_near(result.estimate("mean")["y"], 2.5, 0.05)
    assert_near(result.estimate("mean")["w"], np.array([2, 2]), 0.05)
    assert_near(result.estimate("covariance", other="y")["w"], np.array([2, 0]), 0.3)
    assert result.n_evaluations.tolist() == [coarse.count, fine.count]
    assert (fine.name, fine.cache, str(space)) == ("formula", cache, text)
    assert {k: v.tolist() for k, v in fine.default_input_data.items()} == {
        "a": [0],
        "v": [0, 0],
        "k": [3],
    }


def test_vectorized_discipline_gets_points_end_to_end():
    space = ParameterSpace()
    add_uniform_vector(space, "v", [(0, 1), (10, 11)])
    model = Formula(lambda v: {"y": v * 2}, {"v": [0, 0]})
    result = run([Level(model, 1, vectorized=True)], space, algo_name="MC", budget=500)
    assert_near(result.estimate("mean")["y"], np.array([1, 21]), 0.03)
    assert model.count < 15


@few_runs
def test_costs_are_measured_past_set_up_and_cache():
    def create(duration):
        def function(a, b):
            time.sleep(0.2 if model.count == 1 else duration)
            return {"y": a + b + duration}

        model = Formula(function, {"a": 0, "b": 0})
        model.set_cache(model.CacheType.MEMORY_FULL, is_memory_shared=False)
        return model

    levels = [create(0.002), create(0.02)]
    for _ in range(2):
        counts = np.array([level.count for level in levels])
        result = run(levels, algo_name="MLMC", budget=25)
        assert result.level_costs[0] < 0.7
        assert (counts + result.n_evaluations).tolist() == [
            level.count for level in levels
        ]
        assert_near(result.estimate("mean")["y"], 1.02)


@pytest.mark.parametrize(
    ("study", "copula"),
    [
        (partial(run, budget=30), "normal"),
        (partial(run_sample, budget=300), "clayton"),
        (partial(run, algo_name="CV", budget=300), "normal"),
        (partial(run, algo_name="CV", budget=300), "clayton"),
    ],
)
def test_copula(study, copula):
    space = create_space()
    if copula == "normal":
        set_copula(space, ot.NormalCopula(ot.CorrelationMatrix([[1, 0.8], [0.8, 1]])))
        exact = 0.25 + np.arcsin(0.4) / (2 * np.pi)
    else:
        set_copula(space, ot.ClaytonCopula(1.0))
        exact = 0.25 + (4 * np.pi**2 - 39) / 12
    result = study([Level(lambda x: x.prod(1), 1)], space)
    assert_near(result.estimate("mean")["y"], exact, 0.003)


@pytest.mark.parametrize(
    ("law", "parameters", "exact"),
    [
        (
            "OTNormalDistribution",
            {"lower_bound": -1.0, "upper_bound": 2.0},
            truncnorm(-1, 2).moment(2),
        ),
        (
            "OTTriangularDistribution",
            {"minimum": -1.0, "mode": 0.0, "maximum": 1.0},
            1 / 6,
        ),
        ("OTLogNormalDistribution", {"mu": 2.0, "sigma": 0.5}, 4.25),
        ("OTBetaDistribution", {"alpha": 2.0, "beta": 3.0, "maximum": 2.0}, 0.8),
        ("OTDiracDistribution", {"variable_value": 3.0}, 9),
        (
            "OTDistribution",
            {
                "interfaced_distribution": "Poisson",
                "parameters": (3.0,),
            },
            12,
        ),
        (
            "OTDistribution",
            {
                "interfaced_distribution": "Bernoulli",
                "parameters": (0.3,),
            },
            0.3,
        ),
        ("SPExponentialDistribution", {"rate": 2.0}, 0.5),
        ("SPUniformDistribution", {"minimum": 1.0, "maximum": 4.0}, 7),
        ("SPNormalDistribution", {"mu": 1.0, "sigma": 2.0}, 5),
    ],
)
@exact_fit
@one_value
def test_marginals(law, parameters, exact):
    space = create_space("a", law, **parameters)
    result = run([Level(lambda x: x[:, 0] ** 2, 1)], space, algo_name="CV", budget=300)
    assert_near(result.estimate("mean")["y"], exact, 0.03 * exact)


@few_runs
def test_mdas_as_levels():
    def create(n_iterations):
        parts = [
            create_discipline("AnalyticDiscipline", e)
            for e in ({"u": "a + v/2"}, {"v": "b + u/2"})
        ]
        return create_mda(
            "MDAGaussSeidel", parts, max_mda_iter=n_iterations, tolerance=1e-12
        )

    result = run(
        [Level(create(1), 1, accept_unconverged=True), Level(create(40), 10)],
        algo_name="MLMC-MLCV",
        budget=30,
    )
    assert sorted(result.names) == ["u", "v"]
    assert_near(result.estimate("mean")["u"], 1.0, 0.03)


@needs_umdo
@few_runs
def test_heat_equation_of_gemseo_umdo(heat):
    from gemseo_umdo.use_cases.heat_equation.discipline import HeatEquation
    from gemseo_umdo.use_cases.heat_equation.uncertain_space import (
        HeatEquationUncertainSpace,
    )

    levels = [Level(HeatEquation(size), size) for size in (15, 30, 60, 120)]
    result = run(
        levels, HeatEquationUncertainSpace(), "u", algo_name="MLMC-MLCV", budget=150
    )
    assert_near(result.estimate("mean")["u"], heat.mean, 5)
    point = {
        f"X_{i + 1}": np.array([v])
        for i, v in enumerate([1, -2, 0.5, 0.002, 0.3, -0.8, 0.6])
    }
    for ours, theirs in zip(heat.levels, levels):
        assert ours.model.execute(point)["y"] == pytest.approx(
            theirs.model.execute(point)["u"]
        )


def test_heat_exact_values(heat):
    assert heat.mean == pytest.approx(41.937428, abs=1e-6)
    assert np.diag(heat.covariance) == pytest.approx(
        [11282.82, 11500.10, 11548.86, 11560.70], abs=0.01
    )


def test_bracket_converges_to_beam_theory():
    inputs = {"weld": np.array([1.0]), "height": np.array([40.0])}
    levels = create_bracket_problem((2, 4, 16)).levels
    deflections = [level.model.execute(inputs)["deflection"][0] for level in levels]
    beam = 5e3 * 400**3 / (3 * 70e3 * 10 * 40**3 / 12)
    assert deflections == sorted(deflections)
    assert deflections[-1] == pytest.approx(beam, rel=0.02)


def _formula(**outputs):
    return Formula(
        lambda a, b: {k: np.ones(n) for k, n in outputs.items()},
        {"a": 0, "b": 0},
        outputs,
    )


@pytest.mark.parametrize(
    ("create", "settings", "message"),
    [
        (list, {}, "no levels"),
        (
            lambda: [_formula(u=1, v=1)],
            {"output_names": "w"},
            'no output "w"; its outputs are "u", "v"',
        ),
        (lambda: [_formula(u=1), _formula(v=1)], {}, "share no output"),
        (lambda: [Formula(dict, {"a": 0})], {}, 'No level takes the variables "b"'),
        (lambda: [Level(np.sum, 0)], {}, "must be positive"),
        (lambda: [Level(np.sum, np.nan)], {}, "must be positive"),
        (
            lambda: [Level(np.sum, 1), np.mean],
            {},
            '"sum" has a cost and the level "mean" has none',
        ),
        (lambda: [Level(np.sum, 1)], {}, r"must be \(1,\) or \(1, m\)"),
        (lambda: [Level(None, 1)], {}, "has no model"),
        (lambda: create_levels()[0].model, {}, "put a single model in a list"),
        (create_levels, {"algo_name": "MLCM"}, 'Did you mean "MLMC"'),
        (create_levels, {"buget": 3}, 'Did you mean "budget"'),
        (create_levels, {"budget": None}, "Give a budget"),
        (create_levels, {"budget": 1e15}, "above the limit"),
        (lambda: create_levels() * 30, {}, "from 1 to 64 levels"),
        (
            create_levels,
            {"algo_name": "CV", "surrogate": "Kriging"},
            'surrogate "Kriging" is unknown',
        ),
        (
            create_levels,
            {"algo_name": "CV", "doe_algo_name": "LSH"},
            'algorithm "LSH" is unknown',
        ),
        (
            create_levels,
            {"algo_name": "MLCV", "surrogate_sizes": [9, 9]},
            "each of the 3 levels",
        ),
    ],
)
def test_bad_input(create, settings, message):
    with pytest.raises(ValueError, match=message):
        run(create(), **{"budget": 50, **settings})


def test_sizes_that_differ_are_found_at_the_first_run():
    levels = [Level(_formula(y=2), 0.1), Level(_formula(y=3), 1)]
    with pytest.raises(ValueError, match=r'"y" has size 3 .* but size 2'):
        run(levels, algo_name="MLMC-MLCV", budget=500)
    assert [level.model.count for level in levels] == [1, 1]


@pytest.mark.parametrize("algo_name", ALGORITHMS)
@few_runs
def test_least_budget_that_the_error_names_works(algo_name):
    levels = create_levels(Counter)
    with pytest.raises(ValueError, match="The budget of 1 is below") as error:
        run(levels, algo_name=algo_name, budget=1)
    assert not any(level.model.count for level in levels)
    least = float(re.search(r"below the ([\d.]+)", str(error.value))[1])
    result = run(levels, algo_name=algo_name, budget=least)
    assert result.cost == pytest.approx(least, abs=0.011)


@few_runs
def test_reversed_order_is_refused():
    with pytest.raises(ValueError, match="order seems reversed"):
        run(create_levels()[::-1], algo_name="MLMC", budget=500)


def test_variable_that_the_reference_lacks_warns():
    fine = Formula(lambda a: {"y": a}, {"a": 0})
    with pytest.warns(MultilevelWarning, match='has no input "b"') as caught:
        run([Level(_formula(y=1), 0.1), Level(fine, 1)], algo_name="MC", budget=50)
    assert caught[0].filename.endswith("support.py")
