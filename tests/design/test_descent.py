"""Designs with many variables: twelve bars, each sized for its own share of one load."""

import numpy as np
import pytest
from gemseo import create_design_space
from scipy import stats
from support import allow

from gemseo_mlmc import (
    Level,
    MultilevelScenario,
    create_uncertain_space,
    load_statistics,
)

SHARES = np.linspace(0.5, 1.5, 12)
OPTIMUM = SHARES * stats.lognorm(0.1).ppf(0.99)


def solve(x):
    return {"mass": x[:, :12].sum(1), "stress": SHARES * x[:, 12:] / x[:, :12]}


def differentiate(x):
    stress = solve(x)["stress"]
    by_areas = -(stress / x[:, :12])[..., None] * np.eye(12)
    return {
        "mass": np.tile(np.arange(13) < 12, (len(x), 1)),
        "stress": np.concatenate([by_areas, (stress / x[:, 12:])[..., None]], 2),
    }


def create_scenario(level, start, **settings):
    design = create_design_space()
    design.add_variable("area", 12, lower_bound=0.2, upper_bound=4.0, value=start)
    space = create_uncertain_space({"load": stats.lognorm(0.1)})
    return MultilevelScenario([level], "mass", design, space, **settings)


def test_gradients_reach_the_optimum(tmp_path):
    level = Level(solve, 1, jacobian=differentiate, jacobian_cost=1)
    scenario = create_scenario(level, 3.0, budget=70, store=tmp_path / "s.db")
    scenario.add_constraint("stress", "quantile", value=1.0, prob=0.99)
    result = scenario.execute()
    assert result.is_feasible
    assert scenario.cost <= 70
    assert (result.x_opt >= OPTIMUM).all()
    assert result.f_opt == pytest.approx(OPTIMUM.sum(), rel=0.01)
    history = scenario.to_dataset().get_view(variable_names="area").to_numpy()
    assert history[-1] == pytest.approx(result.x_opt)
    stress = load_statistics(tmp_path / "s.db").compute_mean()["stress"]
    assert stress == pytest.approx(SHARES * np.exp(0.005) / result.x_opt, rel=2e-3)


@allow("The estimates meet|The emulator|The distribution")
def test_without_gradients_a_good_start_is_not_lost():
    start = 1.1 * OPTIMUM
    scenario = create_scenario(Level(solve, 1), start, budget=25)
    scenario.add_constraint("stress", "margin", value=1.0, std_factor=2.33)
    result = scenario.execute()
    assert result.x_opt.sum() <= start.sum() + 1e-9
    assert (result.x_opt >= 0.98 * OPTIMUM).all()
