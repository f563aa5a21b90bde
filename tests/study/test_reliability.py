"""GEMSEO 7's reliability scenarios find our algorithm, and it answers their events."""

from functools import partial

import numpy as np
import pytest
from support import Formula, assert_near, create_space

from gemseo_mlmc import (
    Level,
    ModelFailureError,
    MultilevelReliability,
    MultilevelReliability_Settings,
)
from gemseo_mlmc._gemseo import IS_GEMSEO_6

if not IS_GEMSEO_6:
    from gemseo.core.function.array_function import ArrayFunction
    from gemseo.uncertainty.reliability.problem import ReliabilityProblem
    from gemseo.uncertainty.reliability.scenario import ReliabilityScenario

needs_7 = pytest.mark.skipif(IS_GEMSEO_6, reason="GEMSEO 6.3 has no such scenario.")
STUDY = {"algo_name": "MLMC", "budget": 400}
Settings = partial(
    MultilevelReliability_Settings, reference_cost=1, study_settings=STUDY
)


def solve(functions, create_event, **settings):
    disciplines = [Formula(f, inputs, [output]) for f, inputs, output in functions]
    scenario = ReliabilityScenario(disciplines, create_space())
    scenario.add_event(create_event(scenario.get_event_variables("y")), "failure")
    scenario.execute(Settings(**settings))
    return scenario.event_name_to_reliability_result["failure"]


def single(function):
    return [(lambda a, b: {"y": function(a, b)}, {"a": 0, "b": 0}, "y")]


@needs_7
def test_a_cheap_level_helps_a_scenario():
    cheap = Level(lambda x: 0.99 * x.sum(1), 0.01)
    result = solve(single(np.add), lambda y: y > 1.5, cheaper_levels=[cheap])
    # The error of plain Monte Carlo would be 0.0165.
    assert_near(result.raw_result, 0.125, 0.012)
    assert result.probability == result.raw_result.value[0]


@needs_7
@pytest.mark.parametrize(
    ("create_event", "exact"),
    [
        (lambda y: y > 0, 0.5),
        (lambda y: y >= 0, 0.75),
        (lambda y: y < 0, 0.25),
        (lambda y: y <= 0, 0.5),
    ],
)
def test_each_comparison_of_a_discrete_output(create_event, exact):
    result = solve(single(lambda a, b: np.floor(4 * a) - 1), create_event)
    assert_near(result.raw_result, exact, 0.03)


@needs_7
def test_a_problem_made_of_a_function():
    problem = ReliabilityProblem(create_space())
    y = problem.get_event_variables(ArrayFunction(np.sum, name="sum"))
    problem.add_event(y < 0.5, "failure")
    result = MultilevelReliability().execute(problem, Settings())["failure"]
    assert_near(result.raw_result, 0.125, 0.02)


@needs_7
def test_the_mda_of_a_scenario_must_converge():
    diverging = [
        (lambda z: {"y": np.abs(z) + 1}, {"z": 0}, "y"),
        (lambda a, b, y: {"z": a + b + y}, {"a": 0, "b": 0, "y": 0}, "z"),
    ]
    with pytest.raises(ModelFailureError, match="did not converge"):
        solve(diverging, lambda y: y > 1)


@needs_7
@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [
        (np.append, {}, '"y" has 2 components'),
        (np.add, {"use_database": True}, "use_database"),
        (np.add, {"study_settings": {**STUDY, "statistic": "mean"}}, "event decides"),
    ],
)
def test_what_is_refused(function, settings, message):
    with pytest.raises(ValueError, match=message):
        solve(single(function), lambda y: y > 0.5, **settings)


@pytest.mark.skipif(not IS_GEMSEO_6, reason="GEMSEO 7 has the scenario.")
def test_gemseo_6_is_told_what_to_call():
    with pytest.raises(ImportError, match=r"GEMSEO 7.*estimate_statistics"):
        Settings()
