"""Workers do not repeat one another's random numbers."""

# ruff: noqa: NPY002

import multiprocessing
import random
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import openturns as ot
from support import few_runs, run

from gemseo_mlmc import Level

pytestmark = few_runs


def noise(x):
    # The pause gives every worker some of the runs.
    time.sleep(0.01)
    return [
        [np.random.rand(), random.random(), ot.RandomGenerator.Generate()] for _ in x
    ]


def draw(**settings):
    result = run([Level(noise, 1)], algo_name="MC", budget=12, **settings)
    return result.dataset.output_dataset.to_numpy()


def assert_distinct(*tables):
    values = np.vstack(tables)
    assert len(np.unique(values)) == values.size


def test_local_processes_within_a_study_and_across_studies():
    state = np.random.get_state()[1].tolist()
    assert_distinct(draw(n_processes=2), draw(n_processes=2), draw(timeout=60))
    assert np.random.get_state()[1].tolist() == state


def test_the_forks_of_an_executor():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert_distinct(draw(executor=executor), draw(executor=executor))
