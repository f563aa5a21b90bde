import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gemseo import create_design_space, create_discipline, create_mda, create_scenario
from gemseo_api import CustomDOE_Settings, SLSQP_Settings, check_jacobian
from support import Formula, create_space, exact_fit, few_runs

from gemseo_mlmc import Level, MultilevelDiscipline
from gemseo_mlmc._gemseo import get_local_data

# These are all small studies of a polynomial.
pytestmark = [few_runs, exact_fit]
SPACE = create_space("u", "OTNormalDistribution")


class Part(Formula):
    """With h = 0, f has the mean (x - 2)^2 + 1, and g the margin 1.5 x - 1.5."""

    def __init__(self, h):
        def function(x, u):
            return {"f": (x - 2 + (1 + h) * u) ** 2, "g": x * (1 + h + u / 4) - 1.5}

        super().__init__(function, {"x": 0.5, "u": 0}, ("f", "g"))
        self.h = h


class DifferentiatedPart(Part):
    def _compute_jacobian(self, input_names=(), output_names=()):
        self.count += 1
        x, u, h = get_local_data(self)["x"], get_local_data(self)["u"], self.h
        self.jac = {
            "f": {"x": np.diag(2 * (x - 2 + (1 + h) * u))},
            "g": {"x": np.diag(1 + h + u / 4)},
        }


def create(kinds=(Part, Part), **settings):
    levels = [Level(kinds[0](0.1), 0.1), Level(kinds[1](0), 1)]
    return create_discipline(
        "MultilevelDiscipline",
        levels=levels,
        uncertain_space=SPACE,
        design_names="x",
        **settings,
    ), levels


def test_robust_optimum():
    discipline, levels = create((DifferentiatedPart, Part), budget=80)
    space = create_design_space()
    space.add_variable("x", lower_bound=0.1, upper_bound=3, value=0.5)
    scenario = create_scenario(
        discipline, "f_mean", space, formulation_name="DisciplinaryOpt"
    )
    scenario.add_constraint("g_margin", constraint_type="ineq")
    scenario.execute(SLSQP_Settings(max_iter=20))
    x = scenario.optimization_result.x_opt
    data = discipline.execute({"x": x})
    assert abs(1.5 * x - 1.5) < 4 * data["g_margin_standard_error"] < 0.1
    assert abs(data["f_mean"] - (x - 2) ** 2 - 1) < 4 * data["f_mean_standard_error"]
    assert discipline.cost == pytest.approx(sum(v.cost * v.model.count for v in levels))


@pytest.mark.parametrize(
    ("kind", "algo_name"),
    [
        (Part, ""),
        (DifferentiatedPart, "MLBLUE"),
        (DifferentiatedPart, "Auto"),
        (Part, "MLMC-MLCV"),
    ],
)
def test_jacobian(kind, algo_name):
    discipline, _ = create((kind, kind), budget=25, algo_name=algo_name)
    discipline.execute()
    assert check_jacobian(discipline, {"x": np.array([1.3])}, 1e-5)


def test_jacobian_of_an_output_that_is_not_random():
    model = Formula(
        lambda x, u: {"mass": 0.1 * x**2, "y": u}, {"x": 3, "u": 0}, ("mass", "y")
    )
    discipline = MultilevelDiscipline([Level(model, 1)], SPACE, "x", budget=40)
    jacobian = discipline.linearize(compute_all_jacobians=True)
    assert jacobian["mass_margin"]["x"][0, 0] == pytest.approx(0.6, rel=1e-5)


def test_replanning_and_processes():
    discipline, _ = create(budget=40, replan_distance=0.5)
    parallel, _ = create(budget=40, replan_distance=0.5, n_processes=2)
    plans = []
    for x in (0.5, 0.9, 1.9):
        design = {"x": np.array([x])}
        assert (
            discipline.execute(design)["f_mean"] == parallel.execute(design)["f_mean"]
        )
        plans.append(discipline.statistics)
    assert plans[0] is plans[1] is not plans[2]
    discipline.replan()
    discipline.execute(design)
    assert discipline.statistics is not plans[2]
    assert 120 < discipline.cost <= 160


def test_mdas_in_a_doe_scenario():
    def create_level(n_iterations):
        parts = [
            create_discipline("AnalyticDiscipline", e)
            for e in ({"p": "x*x + q/2"}, {"q": "u + p/2"})
        ]
        return Level(
            create_mda(
                "MDAGaussSeidel", parts, max_mda_iter=n_iterations, tolerance=1e-12
            ),
            n_iterations,
            accept_unconverged=n_iterations < 30,
        )

    discipline = MultilevelDiscipline(
        [create_level(4), create_level(30)], SPACE, ["x"], "p", budget=12
    )
    space = create_design_space()
    space.add_variable("x", lower_bound=0, upper_bound=3)
    scenario = create_scenario(
        discipline,
        "p_mean",
        space,
        formulation_name="DisciplinaryOpt",
        scenario_type="DOE",
    )
    scenario.execute(CustomDOE_Settings(samples=np.array([[1.0], [2.0]])))
    means = scenario.to_dataset().get_view(variable_names="p_mean").to_numpy().ravel()
    assert means[1] - means[0] == pytest.approx(4)
    jacobian = discipline.linearize({"x": np.array([2.0])}, compute_all_jacobians=True)
    assert jacobian["p_mean"]["x"][0, 0] == pytest.approx(16 / 3)


@pytest.mark.parametrize(
    ("names", "message"), [("z", "No level takes"), ("u", "not uncertain")]
)
def test_bad_design_names(names, message):
    with pytest.raises(ValueError, match=message):
        MultilevelDiscipline([Part(0)], SPACE, names, budget=10)


def test_interrupted_runs_do_not_reach_the_next_design():
    release, main = threading.Event(), threading.main_thread().ident

    class Stuck(Part):
        def _run(self, input_data):
            if input_data["x"][0] == 3:
                if next(arrivals) == 0:
                    signal.pthread_kill(main, signal.SIGINT)
                release.wait(30)
            return super()._run(input_data)

    settings, arrivals = {"algo_name": "MLMC", "budget": 40}, itertools.count()
    expected = create(**settings)[0].execute({"x": np.ones(1)})
    with ThreadPoolExecutor(2) as executor:
        discipline = create((Part, Stuck), executor=executor, **settings)[0]
        with pytest.raises(KeyboardInterrupt):
            discipline.execute({"x": np.full(1, 3.0)})
        release.set()
        assert discipline.execute({"x": np.ones(1)})["f_mean"] == expected["f_mean"]
