"""The errors of the mesh and of measured inputs, in a MultilevelDiscipline."""

import numpy as np
import pytest
from scipy import stats
from support import Formula, exact_fit, few_runs

from gemseo_mlmc import (
    Level,
    Measured,
    MultilevelDiscipline,
    MultilevelWarning,
    create_uncertain_space,
)

pytestmark = [few_runs, exact_fit]
SPACE = create_uncertain_space({"u": stats.norm()})


def create(error, space=SPACE, sizes=(1.0, 0.5, 0.25), **settings):
    """In the limit, f is x + u."""

    def create_level(h):
        def function(x, u):
            return {"f": x + u + error(h, x) * (1 + u / 2)}

        model = Formula(function, {"x": 1.0, "u": 0}, ("f",))
        return Level(model, h**-2, True, mesh_size=h)

    levels = list(map(create_level, sizes))
    return MultilevelDiscipline(levels, space, "x", **{"budget": 60, **settings})


def read(discipline, x, name="f_mean"):
    data = discipline.execute({"x": np.array([x])})
    return data[name][0], data[f"{name}_standard_error"][0]


def test_the_values_and_the_slopes_are_those_of_the_limit():
    """At x = 3, the finest mesh is off by 0.75 and 0.38, and the mean's slope by 0.25."""
    discipline = create(lambda h, x: 4 * x * h**2, budget=600)
    discipline.add_statistic("f", "median")
    read(discipline, 1.0)
    for name, exact in ("f_mean", 3), ("f_standard_deviation", 1), ("f_median", 3):
        value, error = read(discipline, 3.0, name)
        assert abs(value - exact) < 3 * error < 2.5
    assert read(discipline, 3.0)[0] == pytest.approx(3, abs=0.2)
    slope = discipline.linearize({"x": np.array([3.0])}, True)["f_mean"]["x"]
    assert slope == pytest.approx(1, abs=0.07)


def test_the_target_may_stay_the_reference():
    discipline = create(lambda h, x: 4 * x * h**2, extrapolate=False, budget=600)
    value, error = read(discipline, 3.0)
    assert abs(value - 3.75) < 4 * error < 0.75


def test_an_order_that_changes_with_the_design_is_in_the_error():
    """The factor of the second order takes off a third of the first order's error of 2."""
    discipline = create(lambda h, x: 8 * h**x, budget=600)
    read(discipline, 2.0)
    value, error = read(discipline, 1.0)
    assert value - 1 == pytest.approx(4 / 3, abs=0.3)
    assert error == pytest.approx(4 / 3, abs=0.4)


def test_an_algorithm_that_runs_one_mesh_says_so():
    with pytest.warns(MultilevelWarning, match="too few runs of the coarser meshes"):
        read(create(lambda h, x: h, algo_name="MC"), 1.0)


def test_the_error_of_a_measured_input_follows_the_design():
    values = stats.norm(10, 1).ppf((np.arange(12) + 0.5) / 12)
    model = Formula(lambda x, u: {"f": x * u}, {"x": 1.0, "u": 0}, ("f",))
    space = create_uncertain_space({"u": Measured(values)})
    discipline = MultilevelDiscipline([Level(model, 1, True)], space, "x", budget=512)
    for x in 1.0, 5.0:
        assert 0.8 < read(discipline, x)[1] / (x * stats.sem(values)) < 1.7
