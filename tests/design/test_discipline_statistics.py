"""MultilevelDiscipline's added statistics, its store, and surrogates that follow."""

import multiprocessing
import os
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from gemseo import create_design_space, create_scenario
from gemseo_api import SLSQP_Settings
from scipy.stats import norm
from support import Formula, create_space

from gemseo_mlmc import (
    Level,
    MultilevelDiscipline,
    MultilevelWarning,
    StoreError,
    estimate_statistics,
    load_statistics,
)

pytestmark = pytest.mark.filterwarnings("ignore:The runs are too few to trust")
SPACE = create_space("uv", "OTNormalDistribution")


class Beam(Formula):
    """With h = 0, y is normal with the mean x and the variance 1 + x^2."""

    def __init__(self, h):
        def function(x, u, v):
            self.n_points += len(u)
            if self.n_points > self.life:
                os.kill(os.getpid(), signal.SIGKILL)
            return {"y": x + (1 + h) * x * u + v + h * np.sin(u), "z": x * v + 0 * u}

        super().__init__(function, {"x": 1, "u": 0, "v": 0}, ("y", "z"))
        self.n_points, self.life = 0, np.inf


def create(vectorized=True, space=SPACE, **settings):
    levels = [Level(Beam(h), c, vectorized=vectorized) for h, c in ((0.1, 0.1), (0, 1))]
    return MultilevelDiscipline(levels, space, "x", **settings), levels


def at(x):
    return {"x": np.array([float(x)])}


def count(levels):
    return sum(level.cost * level.model.n_points for level in levels)


STATISTICS = {
    "risk": ("probability", {"thresh": 4}, lambda x, s: norm.sf(4, x, s)),
    "low": (
        "probability",
        {"thresh": 1, "greater": False},
        lambda x, s: norm.cdf(1, x, s),
    ),
    "all": ("joint_probability", {"thresh": 2}, lambda x, s: norm.sf(2, x, s)),
    "q": ("quantile", {"prob": 0.95}, lambda x, s: norm.ppf(0.95, x, s)),
    "cvar": (
        "superquantile",
        {"prob": 0.9},
        lambda x, s: x + 10 * s * norm.pdf(1.28155),
    ),
    "worst": (
        "superquantile",
        {"prob": 0.1},
        lambda x, s: x - 10 * s * norm.pdf(1.28155),
    ),
    "margin": ("margin", {"std_factor": -1}, lambda x, s: x - s),
    "fourth": ("moment", {"order": 4}, lambda x, s: 3 * s**4),
    "link": ("covariance", {"other": "z"}, lambda x, s: x),
}


@pytest.mark.parametrize(("algo_name", "budget"), [("", 2000), ("MLMC-MLCV", 100)])
def test_added_statistics_and_their_jacobians(algo_name, budget):
    discipline, _ = create(budget=budget, algo_name=algo_name)
    discipline.execute(at(1))
    for name, (statistic, arguments, _) in STATISTICS.items():
        discipline.add_statistic("y", statistic, name, **arguments)
    assert "risk" in discipline.execute(at(1))
    data, ahead, behind = (
        dict(discipline.execute(at(2 + d))) for d in (0, 1e-5, -1e-5)
    )
    jacobian = discipline.linearize(at(2), compute_all_jacobians=True)
    for name, (*_, formula) in STATISTICS.items():
        exact, error = formula(2, 5**0.5), data[f"{name}_standard_error"][0]
        assert abs(data[name][0] - exact) < 4 * error < 0.4 * abs(exact), name
        slope = (ahead[name] - behind[name]) / 2e-5
        assert jacobian[name]["x"][0] == pytest.approx(slope, rel=1e-3), name


def test_the_error_covers_what_smoothing_does_to_an_atom():
    model = Formula(
        lambda x, u, v: {"y": np.maximum(x * u, 0)}, {"x": 1, "u": 0, "v": 0}
    )
    levels = [Level(model, 1, vectorized=True)]
    discipline = MultilevelDiscipline(levels, SPACE, "x", budget=1000)
    discipline.add_statistic("y", "probability", thresh=1e-9)
    discipline.add_statistic("y", "probability", "rare", thresh=9)
    with pytest.warns(MultilevelWarning, match="rare: The runs all fell on one side"):
        data = discipline.execute()
    assert abs(data["y_probability"] - 0.5) < 2 * data["y_probability_standard_error"]
    assert data["rare_standard_error"] > 5e-4


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("w", "mean"), {}, 'output "w"'),
        (("y", "mode"), {}, 'statistic "mode"'),
        (("y", "quantile"), {}, "takes the arguments"),
        (("y", "quantile"), {"prob": 1}, "extreme value"),
        (("y", "margin"), {"std_factor": 3}, "give another name"),
        (("y", "probability"), {"thresh": {"z": 1}}, "alone"),
    ],
)
def test_bad_statistics(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        create(budget=20)[0].add_statistic(*arguments, **keywords)


@pytest.mark.parametrize("algo_name", ["MLMC-MLCV", "MLBLUE-MLCV", "Auto"])
def test_surrogates_follow_the_design(algo_name):
    """At the planned design, y hardly depends on u; at x = 3, that is 90% of its variance."""
    discipline, levels = create(budget=60, algo_name=algo_name)
    discipline.execute(at(0.01))
    data = discipline.execute(at(3))
    assert abs(data["y_mean"] - 3) < 4 * data["y_mean_standard_error"] + 1e-9 < 0.08
    assert discipline.cost == pytest.approx(count(levels))
    assert discipline.cost <= 120 + 1e-9


@pytest.mark.parametrize("algo_name", ["MLMC-MLCV", "Auto"])
def test_surrogates_follow_a_field_whose_runs_fail(algo_name):
    factors = np.linspace(1, 2, 40)

    def create_level(h, cost):
        def function(x, u, v):
            y = factors * (x + (1 + h) * x * u + v) + (0.01 + h) * np.sin(u)
            return {"y": y * (np.nan if x > 2 and v[0] * 1e6 % 1 < 0.1 else 1)}

        return Level(Formula(function, {"x": 1, "u": 0, "v": 0}), cost)

    levels = [create_level(0.1, 0.2), create_level(0, 1)]
    settings = {"algo_name": algo_name, "budget": 60, "on_failure": "skip"}
    # With this seed, a weight of 730 on the cheap level's residual is best at first.
    discipline = MultilevelDiscipline(levels, SPACE, "x", seed=3, **settings)
    discipline.execute(at(1))
    data = discipline.execute(at(2))
    assert data["y_mean"] == pytest.approx(2 * factors, abs=0.02)
    with pytest.warns(MultilevelWarning, match="Some runs failed"):
        data = discipline.execute(at(3))
    assert np.all(abs(data["y_mean"] - 3 * factors) < 4 * data["y_mean_standard_error"])
    # No worse than the mean of the 60 runs of the reference that the budget buys.
    assert np.all(data["y_mean_standard_error"] < factors * np.sqrt(10 / 60))


def optimize(life=np.inf, **settings):
    discipline, levels = create(False, budget=20, algo_name="MLMC", **settings)
    levels[1].model.life = life
    discipline.add_statistic("y", "median")
    space = create_design_space()
    space.add_variable("x", lower_bound=0, upper_bound=3, value=2)
    scenario = create_scenario(
        discipline, "y_variance", space, formulation_name="DisciplinaryOpt"
    )
    scenario.add_constraint("y_median", "ineq", value=1, positive=True)
    scenario.execute(SLSQP_Settings(max_iter=3))
    return scenario.optimization_result.x_opt.tolist(), discipline.cost, count(levels)


@pytest.mark.skipif(os.name == "nt", reason="It forks and kills.")
def test_a_killed_optimization_resumes(tmp_path):
    store = tmp_path / "runs.db"
    *expected, total = optimize()
    child = multiprocessing.get_context("fork").Process(
        target=optimize, args=(15,), kwargs={"store": store}
    )
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    with closing(sqlite3.connect(store)) as database:
        query = "SELECT sum(0.1 + 0.9 * level), count(DISTINCT x) FROM runs"
        kept, n_designs = database.execute(query).fetchone()
    assert n_designs > 1
    *result, made = optimize(store=store)
    assert result == expected
    assert made == pytest.approx(total - kept)
    assert optimize(store=store) == (*expected, 0)


def test_stores_of_other_problems_are_refused(tmp_path):
    ours, plain = tmp_path / "ours.db", tmp_path / "plain.db"
    discipline, levels = create(budget=20, store=ours)
    discipline.execute()
    settings = {"algo_name": "MLMC", "budget": 20}
    estimate_statistics(levels, SPACE, store=plain, **settings)
    with pytest.raises(StoreError, match="a study of one design"):
        create(budget=20, store=plain)[0].execute()
    with pytest.raises(StoreError, match="the distribution of"):
        create(space=create_space("uv"), budget=20, store=ours)[0].execute()
    with pytest.raises(StoreError, match="MultilevelDiscipline"):
        estimate_statistics(levels, SPACE, store=ours, **settings)
    with pytest.raises(StoreError, match="no result"):
        load_statistics(ours)
    with pytest.raises(ValueError, match="inputs"):
        estimate_statistics(levels, SPACE, runs=ours, **settings)
