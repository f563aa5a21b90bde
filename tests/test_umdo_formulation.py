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
from gemseo_mlmc import Level, Multilevel_Settings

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
    assert_near(statistics.estimate("mean")["f"], (x - 2) ** 2 + 0.01, 0.01)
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
    assert result.f_opt == pytest.approx(0.99 - 3 * np.sqrt(0.0002), abs=0.005)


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
