"""Auto trains its cheap levels while workers run the others."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import SAMPLED, Counter, assert_same, create_levels, run_sample

from gemseo_mlmc import Level, ModelFailureError
from gemseo_mlmc.regressors._cross_fitting import CrossFittedSurrogates

PILOT = {"n_initial_samples": 16}


@pytest.fixture
def training(monkeypatch):
    """Return an event that is set once the cheapest level's training has begun."""
    event, train = threading.Event(), CrossFittedSurrogates.train

    def spy(self, groups):
        event.set()
        train(self, groups)

    monkeypatch.setattr(CrossFittedSurrogates, "train", spy)
    return event


def create_waiting_levels(training, then=lambda y: y):
    """Return levels whose reference ends no run until a training has begun."""
    *cheap, reference = create_levels()

    def model(x):
        assert training.wait(30), "no training began while this run was under way"
        return then(reference.model(x))

    return [*cheap, Level(model, 1, name="fine")]


def test_training_begins_before_the_round_ends(training):
    with ThreadPoolExecutor(32) as executor:
        levels = create_waiting_levels(training)
        result = run_sample(
            levels, budget=SAMPLED, executor=executor, batch_size=32, **PILOT
        )
    assert_same(result, run_sample(budget=SAMPLED, batch_size=32, **PILOT))


def test_failure_during_a_training_loses_no_run(training, tmp_path):
    settings = {
        "budget": SAMPLED,
        "batch_size": 32,
        "store": tmp_path / "s.db",
        **PILOT,
    }
    levels = create_waiting_levels(training, lambda y: y * np.nan)
    with (
        ThreadPoolExecutor(32) as executor,
        pytest.raises(ModelFailureError, match="an output is NaN") as error,
    ):
        run_sample(levels, executor=executor, **settings)
    assert len(error.value.runs[0]) == 16
    levels = create_waiting_levels(training)
    levels[0] = Level(Counter(levels[0].model), levels[0].cost)
    result = run_sample(levels, **settings)
    assert_same(result, run_sample(budget=SAMPLED, batch_size=32, **PILOT))
    # The counter changes the level's code, which one run checks.
    assert levels[0].model.count == result.n_evaluations[0] - 16 + 1


def test_ctrl_c_during_a_training_keeps_the_runs(monkeypatch):
    monkeypatch.setattr(
        CrossFittedSurrogates, "train", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(KeyboardInterrupt) as error:
        run_sample(budget=SAMPLED, n_processes=2, **PILOT)
    assert len(error.value.runs[0]) == 16
