import time
from functools import partial

import numpy as np
import pytest
from support import (
    MEAN,
    SAMPLED,
    Counter,
    Formula,
    assert_near,
    assert_same,
    crashes,
    create_levels,
    few_runs,
    kink,
    run,
    run_sample,
    skipped_points,
)

from gemseo_mlmc import (
    Level,
    ModelFailureError,
    MultilevelWarning,
    estimate_from_data,
    load_statistics,
)


def failing(value):
    def wrap(function):
        def model(x):
            if value is None and (x[:, 1] > 0.9).any():
                raise ArithmeticError("diverged")
            return np.where(x[:, 1] > 0.9, value or 0, function(x))

        return model

    return wrap


def list_studies(*algo_names):
    """Return the parameters of some algorithms and of Auto's sample, with a budget each."""
    named = [pytest.param(partial(run, algo_name=x), 200, id=x) for x in algo_names]
    return [*named, pytest.param(run_sample, SAMPLED, id="Auto")]


each_failure = pytest.mark.parametrize(
    ("value", "reason"), [(np.nan, "NaN"), (np.inf, "infinite"), (None, "diverged")]
)


@each_failure
def test_raise_names_the_point_and_keeps_the_runs(value, reason):
    levels = create_levels()
    levels[1] = Level(failing(value)(levels[1].model), 0.2, name="medium")
    with pytest.raises(
        ModelFailureError, match=rf'"medium" failed at a=.*, b=0\.9.*{reason}.*skip'
    ) as error:
        run(levels, algo_name="MLMC", budget=300, n_initial_samples=30)
    fine = error.value.runs[-1]
    assert len(fine) == 30
    assert fine.y.tolist() == kink(0, fine[["a", "b"]].to_numpy()).tolist()
    assert_near(estimate_from_data([fine], ["a", "b"], "y").estimate("mean")["y"], MEAN)


@each_failure
@pytest.mark.parametrize(
    ("study", "budget"), list_studies("MLMC", "MLMC-MLCV", "MLBLUE", "ACV-MF")
)
@crashes
def test_skip_estimates_where_the_models_succeed(value, reason, study, budget):
    levels = create_levels(lambda f: Counter(failing(value)(f)))
    with pytest.warns(MultilevelWarning, match="only where the models succeed"):
        result = study(levels, budget=budget, on_failure="skip")
    assert_near(result.estimate("mean")["y"], 0.5 + 0.9, 0.03)
    assert_near(result.estimate("variance")["y"], (1 + 1.8**2) / 12, 0.03)
    assert_near(result.estimate("median")["y"], 1.4, 0.1)
    assert result.n_failures[0] / result.n_evaluations[0] == pytest.approx(
        0.1, abs=0.04
    )
    assert result.cost <= budget
    if value is not None:
        assert result.n_evaluations.tolist() == [level.model.count for level in levels]


@pytest.mark.parametrize("budget", [10, 1e4])
def test_skip_stops_when_nearly_everything_fails(budget):
    model = Counter(lambda x: np.full(len(x), np.nan))
    with pytest.raises(
        ModelFailureError, match=r"Nearly every run|fewer than two points"
    ):
        run([Level(model, 1)], algo_name="MC", budget=budget, on_failure="skip")
    assert model.count <= min(budget, 30)


def test_retries_are_counted_within_the_budget():
    def flaky(a, b):
        if model.count % 4 == 0:
            raise OSError("no licence")
        return {"y": a + 2 * b}

    model = Formula(flaky, {"a": 0, "b": 0})
    result = run([Level(model, 1)], algo_name="MC", budget=200, n_retries=1)
    assert 195 < result.cost == model.count <= 200
    assert result.n_failures[0] == model.count // 4
    assert_near(result.estimate("mean")["y"], MEAN, 0.07)


@few_runs
@skipped_points
def test_time_limit():
    def slow(x):
        time.sleep(600 * (x[0, 1] > 0.8))
        return kink(0, x)

    result = run(
        [Level(slow, 1)],
        algo_name="MC",
        budget=25,
        timeout=1.0,
        on_failure="skip",
        n_processes=3,
    )
    points = run(
        [Level(lambda x: x, 1)], algo_name="MC", budget=25
    ).dataset.input_dataset.to_numpy()
    assert result.n_failures[0] == (points[:, 1] > 0.8).sum() > 0


@pytest.mark.parametrize(
    ("study", "budget"), list_studies("MLMC", "MLMC-MLCV", "MLBLUE")
)
@crashes
@skipped_points
def test_skip_when_only_the_reference_fails(study, budget, tmp_path):
    levels = [
        Level(lambda x: x[:, 0] + 0.01 * x[:, 1], 0.01),
        Level(lambda x: np.where(x[:, 0] > 0.8, np.nan, x[:, 0]), 1),
    ]
    store = tmp_path / "study.db"
    result = study(levels, budget=budget, on_failure="skip", store=store)
    assert_near(result.estimate("mean")["y"], 0.4, 0.025)
    assert_near(result.estimate("median")["y"], 0.4, 0.06)
    assert_same(load_statistics(store), result)
