"""An algorithm of another plugin that chooses its own points."""

import numpy as np
import pytest
from pandas import DataFrame
from pandas.testing import assert_frame_equal
from scipy.stats import qmc
from support import Counter, assert_near, assert_same, create_space

from gemseo_mlmc import (
    BaseMultilevelAlgorithm,
    Level,
    MultilevelWarning,
    StudyInterrupted,
    load_statistics,
)

MEAN = np.e - 1 + (1 - np.cos(3)) / 3


def fine(x):
    return np.exp(x[:, 0]) + np.sin(3 * x[:, 1])


def create_levels(reference=fine):
    return [
        Level(Counter(lambda x: 0.8 * fine(x) + x[:, 0]), 15, name="coarse"),
        Level(Counter(reference), 60, name="fine"),
    ]


class Chooser(BaseMultilevelAlgorithm):
    def __init__(self, answer=None):
        self.calls, self.answer = [], answer

    def choose_points(self, runs, levels, uncertain_space, budget_left):
        self.calls.append((runs, [level.cost for level in levels], budget_left))
        if self.answer:
            return self.answer(runs)
        start = (runs["level"] == 0).sum()
        points = qmc.Halton(2, seed=0).random(start + 6)[start:]
        rows = [(level, *point) for point in points for level in ("fine", 0)]
        return DataFrame(rows, columns=["level", "a", "b"])

    def run(self, levels=None, **settings):
        return self.execute(levels or create_levels(), create_space(), **settings)


def test_the_points_are_run_within_the_budget():
    algorithm, levels = Chooser(), create_levels()
    result = algorithm.run(levels, budget=18.6)
    assert result.n_evaluations.tolist() == [v.model.count for v in levels] == [14, 15]
    assert result.cost == 18.5
    assert_near(result.estimate("mean")["y"], MEAN, 0.005)
    tables, costs, budgets = zip(*algorithm.calls)
    assert [len(table) for table in tables] == [0, 12, 24]
    assert costs[0] == [0.25, 1]
    assert budgets == pytest.approx([18.6, 11.1, 3.6])
    runs = tables[-1].query("level == 1")
    assert list(runs) == ["level", "origin", "status", "a", "b", "y"]
    assert {*runs.origin, *runs.status} == {"chosen", "done"}
    assert runs.y.tolist() == fine(runs[["a", "b"]].to_numpy()).tolist()


def test_a_target_ends_the_study():
    result = Chooser().run(rmse=0.02)
    assert result.cost == 15
    assert_near(result.estimate("mean")["y"], MEAN, 0.02)


def test_a_stopped_study_resumes(tmp_path):
    def stopping(x):
        if levels[1].model.count > 8 and not stops:
            stops.append(len(x))
            raise KeyboardInterrupt
        return fine(x)

    stops = []
    whole, resumed, levels = Chooser(), Chooser(), create_levels(stopping)
    settings = {"budget": 20, "store": tmp_path / "s.db"}
    with pytest.raises(StudyInterrupted):
        Chooser().run(levels, **settings)
    result = resumed.run(levels, **settings)
    assert_same(result, whole.run(budget=20))
    assert_frame_equal(resumed.calls[-1][0], whole.calls[-1][0])
    assert [level.model.count for level in levels] == [16, 16 + stops[0]]
    assert_same(load_statistics(tmp_path / "s.db"), result)


def test_failed_and_imported_runs_are_listed():
    points = np.random.default_rng(0).random((5, 2))
    old = DataFrame({"a": points[:, 0], "b": points[:, 1], "y": fine(points)})
    levels = create_levels(lambda x: np.where(x[:, 0] > 0.7, np.nan, fine(x)))
    algorithm = Chooser()
    with pytest.warns(MultilevelWarning, match="Some runs failed"):
        algorithm.run(levels, budget=12, runs=old, on_failure="skip")
    runs = algorithm.calls[1][0]
    assert runs.origin.tolist() == ["brought"] * 5 + ["chosen"] * 12
    has_failed = (runs.origin == "chosen") & (runs.level == 1) & (runs.a > 0.7)
    assert has_failed.any()
    assert (runs.status == "failed").tolist() == has_failed.tolist()
    assert runs.y.isna().tolist() == has_failed.tolist()


def test_points_in_a_corner_are_reported():
    points = 0.4 * qmc.Halton(2, seed=0).random(12)
    table = DataFrame(points, columns=["a", "b"]).assign(level=1)
    with pytest.warns(MultilevelWarning, match="reaches beyond the runs"):
        result = Chooser(lambda runs: None if len(runs) else table).run(budget=50)
    assert result.cost == 12


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.zeros((2, 3)), "a DataFrame or None; got a ndarray"),
        (DataFrame({"level": [0], "a": [0.5]}), 'columns "level", "a", "b"'),
        (
            DataFrame({"level": [2], "a": 0.5, "b": 0.5}),
            "level 2; give an index from 0 to 1",
        ),
        (DataFrame({"level": ["best"], "a": 0.5, "b": 0.5}), "level 'best'"),
        (
            DataFrame({"level": 1, "a": 0.5, "b": [0.5, np.nan]}),
            '"b" = nan in its row 1',
        ),
        (DataFrame({"level": [1], "a": "high", "b": 0.5}), '"a" = high in its row 0'),
        (DataFrame({"level": [0], "a": 0.5, "b": 0.5}), "0 successful runs of the ref"),
        (None, "0 successful runs of the reference"),
    ],
)
def test_a_bad_answer(answer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Chooser(lambda runs: answer).run(budget=2)
