"""gemseo-umdo's scenario, with this package's settings."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from gemseo import create_design_space, create_discipline
from gemseo_api import SLSQP_Settings, needs_umdo
from scipy.stats import norm
from support import assert_near, create_space

import gemseo_mlmc
from gemseo_mlmc import Level, Multilevel_Settings, MultilevelWarning
from gemseo_mlmc._gemseo._names import MDOFunction

SPACE = create_space("u", "OTNormalDistribution", sigma=0.1)


def analytic(**expressions):
    return create_discipline("AnalyticDiscipline", expressions)


def create(disciplines, coarse, statistic="Mean", kind=None, **options):
    from gemseo_umdo.scenarios.umdo_scenario import UMDOScenario

    space = create_design_space()
    space.add_variable("x", lower_bound=0.1, upper_bound=3, value=1)
    settings = Multilevel_Settings(cheaper_levels=[Level(coarse, 1)], cost=2, budget=20)
    options.setdefault("formulation_name", "DisciplinaryOpt")
    return (kind or UMDOScenario)(
        disciplines, "f", space, SPACE, statistic, settings, **options
    )


@needs_umdo
def test_probability_constraint_on_coupled_disciplines():
    """The couplings solve to g = x + u."""
    fine = [analytic(g="(x + u + h)/2", f="(x - 2 + u)**2"), analytic(h="g")]
    coarse = analytic(f="(x - 2)**2", g="1.1*x + u")
    scenario = create(fine, coarse, formulation_name="MDF")
    scenario.add_constraint("g", "Probability", threshold=1.5, value=0.01)
    scenario.execute(SLSQP_Settings(max_iter=30))
    x, statistics = scenario.optimization_result.x_opt, scenario.formulation.statistics
    assert x == pytest.approx(1.5 - 0.1 * norm.isf(0.01), abs=0.02)
    assert scenario.design_space.get_current_value() == x
    assert_near(statistics.estimate("mean")["f"], (x - 2) ** 2 + 0.01, 0.1)
    assert statistics.compute_mean()["f"] == pytest.approx(
        (x - 2) ** 2 + 0.01, abs=0.02
    )
    assert statistics.cost <= 20
    assert statistics.n_evaluations.all()
    assert x in scenario.to_dataset().get_view(variable_names="x").to_numpy()


@needs_umdo
def test_maximum_of_a_margin_with_a_tolerance():
    """With d = x - 2, the margin is 1 - d^2 - 0.01 - 3 sqrt(0.04 d^2 + 0.0002)."""
    scenario = create(
        [analytic(f="1 - (x - 2)**2")],
        analytic(f="1 - (x - 2.2)**2"),
        "Margin",
        objective_statistic_parameters={"factor": -3},
        uncertain_design_variables={"x": ("+", "u")},
        maximize_objective=True,
    )
    scenario.execute(algo_name="SLSQP", max_iter=30)
    result = scenario.optimization_result
    assert result.x_opt_as_dict["dv_x"] == pytest.approx(2, abs=0.02)
    assert -result.f_opt == pytest.approx(0.99 - 3 * np.sqrt(0.0002), abs=0.005)


def create_hill(space=SPACE, **settings):
    """The mean of f is 5 - (x - 0.6)^2 - (z - 0.3)^2, and that of g is z."""
    from gemseo_umdo.scenarios.umdo_scenario import UMDOScenario

    designs = create_design_space()
    for name in "xz":
        designs.add_variable(name, lower_bound=0, upper_bound=1, value=0.2)
    model = analytic(f="5 - (x - 0.6)**2 - (z - 0.3)**2 + u", g="z + u + k")
    settings = Multilevel_Settings(cost=1, budget=16, **settings)
    scenario = UMDOScenario(
        [model],
        "f",
        designs,
        space,
        "Mean",
        settings,
        formulation_name="DisciplinaryOpt",
    )
    problem = scenario.formulation.optimization_problem
    problem.minimize_objective = False
    return scenario, problem


def solve(scenario):
    scenario.execute(algo_name="SLSQP", max_iter=30)
    return scenario.optimization_result


@needs_umdo
def test_the_problem_is_obeyed_as_it_stands_at_each_execution(tmp_path):
    scenario, problem = create_hill()
    scenario.set_optimization_history_backup(tmp_path / "history.h5")
    scenario.add_constraint("g", "Mean", value=0.5, positive=True)
    # The root is undefined below the bounds.
    root = MDOFunction(lambda x: np.sqrt(x) - 0.8, "root")
    problem.add_constraint(root, constraint_type="ineq")
    problem.add_observable(MDOFunction(np.sum, "total"))
    scenario.design_space.set_upper_bound("x", 0.9)
    result = solve(scenario)
    assert result.x_opt == pytest.approx([0.6, 0.5], abs=0.02)
    assert (result.objective_name, result.f_opt) == (
        "-f_mean",
        pytest.approx(-4.96, abs=0.01),
    )
    assert result.constraint_values["root"] == pytest.approx(result.x_opt**0.5 - 0.8)
    assert problem.database.get_function_value("total", result.x_opt) == sum(
        result.x_opt
    )

    scenario.design_space.set_upper_bound("x", 0.4)
    scenario.use_standardized_objective = False
    result = solve(scenario)
    assert result.x_opt == pytest.approx([0.4, 0.5], abs=0.02)
    assert (result.objective_name, result.f_opt) == (
        "f_mean",
        pytest.approx(4.92, abs=0.01),
    )

    del problem.constraints[0]
    problem.minimize_objective = True
    result = solve(scenario)
    assert result.x_opt == pytest.approx([0, 0.64], abs=0.01)
    assert result.is_feasible
    assert list(result.constraint_values) == ["root"]


@needs_umdo
def test_constraints_on_the_design_are_judged_and_tell_studies_apart(tmp_path):
    def create_with(total):
        scenario, problem = create_hill(store=tmp_path / "s.db")
        problem.add_constraint(MDOFunction(np.sum, "total"), total, "eq")
        return scenario

    assert solve(create_with(0.5)).x_opt == pytest.approx([0.4, 0.1], abs=0.02)
    scenario = create_with(3.0)
    with pytest.warns(MultilevelWarning, match="No feasible design.*total"):
        assert not solve(scenario).is_feasible


@needs_umdo
def test_what_cannot_be_obeyed_is_named_before_any_run():
    space = create_space("u", "OTNormalDistribution")
    scenario, problem = create_hill(space)
    space.add_variable("k", value=0.7)
    with pytest.raises(ValueError, match='"k" of the space are not random'):
        create_hill(space)
    objective = problem.objective
    problem.add_constraint(objective * 2, constraint_type="ineq")
    with pytest.raises(NotImplementedError, match="scenario's add_constraint"):
        solve(scenario)
    problem.constraints.clear()
    for other in (-objective, MDOFunction(np.sum, "total")):
        problem.objective = other
        with pytest.raises(
            ValueError, match="objective of the problem has been replaced"
        ):
            solve(scenario)
    problem.objective = objective
    scenario.design_space.set_upper_bound("x", np.inf)
    with pytest.raises(ValueError, match='"x" need finite bounds'):
        solve(scenario)


@needs_umdo
def test_refusals():
    from gemseo_umdo.scenarios.udoe_scenario import UDOEScenario

    coarse, fine = analytic(f="x + u"), [analytic(f="x + u + g"), analytic(g="x")]
    with pytest.raises(TypeError, match="sample a MultilevelDiscipline"):
        create(fine, coarse, kind=UDOEScenario)
    with pytest.raises(ValueError, match='statistic "Mode"'):
        create(fine, coarse, "Mode")
    with pytest.raises(ValueError, match="must be disciplines"):
        create(fine, np.sum, uncertain_design_variables={"x": ("+", "u")})


def test_without_gemseo_umdo(monkeypatch):
    monkeypatch.setitem(sys.modules, "gemseo_umdo", None)
    path = Path(gemseo_mlmc.__file__).parent / "design" / "_umdo.py"
    assert runpy.run_path(str(path))["Multilevel"].__bases__ == (object,)
