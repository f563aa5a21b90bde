"""Scenarios with the less usual problems that users bring."""

import numpy as np
import pytest
from gemseo import create_design_space
from scipy.stats import norm
from support import create_space, skipped_points
from test_scenario import SPACE, bar, create_designs, size_bar

from gemseo_mlmc import (
    Level,
    MultilevelScenario,
    MultilevelWarning,
    StoreError,
    StudyInterrupted,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.runs._store import Store


class Stopping:
    """The bar, stopped by the user at one of its runs."""

    def __init__(self, stop):
        self.stop, self.points = stop, []

    def __call__(self, points):
        if len(self.points) >= self.stop:
            raise KeyboardInterrupt
        self.points += points.tolist()
        return bar(points)


def create_scenario(model, budget=10, designs=None, cost=1, **settings):
    designs = designs or create_designs()
    return MultilevelScenario(
        [Level(model, cost)], "mass", designs, SPACE, budget=budget, **settings
    )


def test_another_optimisation_leaves_the_runs_of_a_stopped_one_alone(tmp_path):
    path = tmp_path / "s.db"
    for seed in (1, 2):
        with pytest.raises(StudyInterrupted):
            create_scenario(Stopping(0), store=path, seed=seed).execute()
    with Store(path, writable=False) as store, store.read():
        series = store.get_table().series.values()
    assert not any(one.attempts.any() or one.failures for one in series)


def test_a_stopped_optimisation_has_no_result_to_load(tmp_path):
    """Its timing runs are at random designs, whose average means nothing."""
    store = tmp_path / "s.db"
    with pytest.raises(StudyInterrupted):
        create_scenario(Stopping(4), cost=None, store=store).execute()
    with pytest.raises(StoreError, match="no result"):
        load_statistics(store)


def test_a_vector_constraint_beside_a_scalar_objective():
    def model(points):
        return {"mass": points[:, 0], "load": points[:, 1:] * [1, 2] - points[:, :1]}

    scenario = create_scenario(model)
    scenario.add_constraint("load", "probability", thresh=0.0, value=0.1)
    result = scenario.execute()
    assert result.x_opt == pytest.approx(2 * norm.isf(0.1), rel=0.01)
    gap = result.constraint_values["load_probability[0]"]
    assert gap + 0.1 == pytest.approx(norm.sf(result.x_opt), rel=0.1)


@pytest.mark.parametrize(
    ("statistic", "unit"), [("variance", 1e-7), ("variation_coefficient", 1e8)]
)
def test_the_unit_of_an_output_does_not_matter(statistic, unit):
    def model(points):
        x, u = points.T
        return {"mass": x, "y": unit * (10 + (5 - x) * u)}

    scenario = create_scenario(model, 16)
    value = (2 * unit) ** 2 if statistic == "variance" else 0.2
    scenario.add_constraint("y", statistic, value=value)
    result = scenario.execute()
    assert result.x_opt == pytest.approx(3, rel=0.01)
    assert result.is_feasible


def test_an_equality():
    scenario = create_scenario(bar, 14)
    scenario.add_constraint("stress", "mean", "eq", value=4.01)
    result = scenario.execute()
    assert result.x_opt == pytest.approx(10 / 4.01, rel=1e-3)
    assert result.message == "Every constraint holds."


def test_an_integer_stays_one_while_costs_are_measured():
    designs, model = create_design_space(), Stopping(np.inf)
    designs.add_variable("x", type_="integer", lower_bound=1, upper_bound=6)
    scenario = create_scenario(model, 16, designs, None)
    scenario.add_constraint("stress", "mean", value=3.0)
    assert scenario.execute(algo_name="PYDOE_FULLFACT", n_samples=6).x_opt == 4
    assert {x for x, _ in model.points} <= set(range(1, 7))


@skipped_points
def test_the_search_keeps_from_designs_at_which_runs_fail():
    def model(points):
        x, u = points.T
        return {"mass": np.where(x < 2, np.nan, x), "stress": 1 + 0.1 * u}

    result = size_bar(1e-3, model, budget=20, on_failure="skip").optimization_result
    assert 2 < result.x_opt[0] < 2.2


def test_a_design_at_which_most_runs_fail_is_not_feasible():
    def model(points):
        x, u = points.T
        return {"mass": np.where(u < 0.4, np.nan, x), "stress": 1 + 0.1 * u}

    with pytest.warns(MultilevelWarning) as caught:
        scenario = size_bar(1e-3, model, budget=20, on_failure="skip")
    assert not scenario.optimization_result.is_feasible
    assert any("Most runs of the reference fail" in str(w.message) for w in caught)


def test_failures_in_the_tail_leave_a_probability_in_doubt():
    def model(points):
        outputs = bar(points)
        outputs["stress"][points[:, 1] > 1.5] = np.nan
        return outputs

    with pytest.warns(MultilevelWarning):
        scenario = size_bar(1e-2, model, budget=20, on_failure="skip")
    assert "could fail" in scenario.optimization_result.message


def test_a_far_quantile_of_a_wide_output():
    slopes = np.linspace(1, 2, 70)
    statistics = estimate_statistics(
        [Level(lambda points: points * slopes, 1, True)],
        create_space("u", "OTNormalDistribution"),
        budget=12,
    )
    estimate = statistics.estimate("quantile", prob=1 - 1e-6)["y"]
    lower, upper = estimate.compute_confidence_interval()
    exact = slopes * norm.isf(1e-6)
    assert ((lower <= exact) & (exact <= upper)).all()


def test_the_report_of_a_design_with_a_cheap_level(tmp_path):
    levels = [Level(lambda x: bar(0.98 * x), 0.1, True), Level(bar, 1, True)]
    scenario = MultilevelScenario(levels, "mass", create_designs(), SPACE, budget=10)
    scenario.execute()
    page = scenario.statistics.write_report(tmp_path / "report.html").read_text()
    assert "Design found" in page
