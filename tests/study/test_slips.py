"""A beginner's slips get a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from support import Formula, create_space, run

from gemseo_mlmc import Level, ModelFailureError, MultilevelWarning, estimate_from_data
from gemseo_mlmc.problems import create_uncertain_space


def tabulate(points):
    return pd.DataFrame({"a": points[:, 0], "b": points[:, 1], "y": points.sum(1)})


def test_tables_in_reverse_order_with_a_space():
    points = np.random.default_rng(0).random((40, 2))
    tables = [tabulate(points[:15]), tabulate(points)]
    with pytest.warns(MultilevelWarning, match="the order may be reversed"):
        estimate_from_data(tables, ["a", "b"], "y", uncertain_space=create_space())


def test_a_grid_is_no_sample():
    points = np.mgrid[:5, :3].reshape(2, -1).T / 4
    with pytest.raises(ValueError, match="a sweep or a grid"):
        estimate_from_data([tabulate(points)], ["a", "b"], "y")


def test_an_input_that_differs_by_its_case():
    levels = [
        Level(Formula(lambda A, b: {"y": A + b}, {"A": 0, "b": 0}, ["y"]), 0.1),
        Level(Formula(lambda a, b: {"y": a + b}, {"a": 0, "b": 0}, ["y"]), 1),
    ]
    with pytest.raises(ValueError, match='default value of "A"'):
        run(levels, algo_name="MC", budget=30)


def test_an_argument_of_a_statistic_as_a_setting():
    with pytest.raises(ValueError, match="give it in statistic_arguments"):
        run(budget=10, statistic="probability", thresh={"y": 1})


def test_a_report_named_as_a_pdf(tmp_path):
    with pytest.warns(MultilevelWarning, match="The report is HTML"):
        run(algo_name="MC", budget=30).write_report(tmp_path / "report.pdf")


def test_unknown_parameters_of_a_law():
    with pytest.raises((TypeError, ValueError), match=r'It takes .*"mu", "sigma"'):
        create_uncertain_space({"a": ("OTNormalDistribution", {"mean": 1, "std": 2})})


def test_a_misspelt_index():
    with pytest.raises(ValueError, match='Did you mean "total_index"'):
        run(algo_name="MC", budget=30).estimate("total_indices", other="a")


def test_a_fill_value_from_a_level_is_a_failed_run():
    levels = [Level(lambda x: np.where(x[:, 0] > 0.5, -9999, x[:, 0]), 1)]
    with pytest.raises(ModelFailureError, match="an output is -9999"):
        run(levels, algo_name="MC", budget=30)
    assert (
        run(levels, algo_name="MC", budget=30, fill_values=[]).compute_minimum()["y"]
        == -9999
    )


@pytest.mark.parametrize("points", [np.linspace(0.1, 1, 20), np.geomspace(0.1, 9, 20)])
def test_a_sweep_is_no_sample(points):
    with pytest.raises(ValueError, match="a sweep"):
        estimate_from_data(pd.DataFrame({"x": points, "y": points}), "x", "y")


def test_a_unit_in_a_header_must_be_the_one_given():
    table = pd.DataFrame(
        np.random.default_rng(0).random((30, 2)), columns=["x", "y [m^2]"]
    )
    estimate_from_data(table, "x", "y", units={"y": "m\u00b2"})
    with pytest.raises(ValueError, match='not in "mm2"'):
        estimate_from_data(table, "x", "y", units={"y": "mm2"})
