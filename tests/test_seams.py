"""What it takes to add a kernel term, a goal and a statistic: one class each."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import assert_near, create_space, run

from gemseo_mlmc import BaseMultilevelSettings, Level
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._inference import Mode, guess_latents
from gemseo_mlmc.emulator._likelihood import Warp
from gemseo_mlmc.emulator._link import UNLINKED
from gemseo_mlmc.emulator._model import Model, Observations
from gemseo_mlmc.emulator._parameters import Gaussian, normal
from gemseo_mlmc.emulator._process import Process
from gemseo_mlmc.emulator._terms import TERMS, Term
from gemseo_mlmc.execution._hierarchy import Hierarchy
from gemseo_mlmc.functionals._moments import Dispersion
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.samplers._active import ActiveSampler
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._goal import Aim, Goal
from gemseo_mlmc.study._driver import run_study


@dataclass(frozen=True, eq=False)
class Wave(Term):
    """A sinusoid of the first feature, with a known frequency and a random phase."""

    log_variance: np.ndarray

    @staticmethod
    def declare(sites):
        return {"log_variance": 3 * normal("wave")}

    @property
    def mean_variance(self):
        return float(np.exp(self.log_variance))

    def covary(self, first, second):
        gaps = first.features[:, :1] - second.features[:, 0]
        return self.mean_variance * np.cos(40 * gaps)

    def linearize(self, sites):
        matrix = self.covary(sites, sites)
        return matrix, lambda adjoint: {"log_variance": np.vdot(adjoint, matrix)}

    def draw_basis(self, size, rng):
        def evaluate(sites, weights):
            return np.cos(40 * sites.features[:, :1] - [0, np.pi / 2]) @ weights

        return evaluate, np.full(2, self.mean_variance**0.5)


def test_a_kernel_term():
    x, fresh = np.random.default_rng(0).normal(size=(2, 15, 1))
    y, exact = (z[:, 0] + np.sin(40 * z[:, 0]) for z in (x, fresh))
    sites, points = (Sites(z, z, *np.zeros((2, 1), bool), z[:, :0]) for z in (x, fresh))
    runs = Observations(sites, np.ones((15, 1)), y, *np.zeros((2, 15)), Warp(0, 1))
    errors = []
    for terms in (TERMS, [*TERMS, Wave]):
        model = Model(runs, UNLINKED, Gaussian(0.0), terms=terms)
        process = Process(Mode(model, runs, guess_latents(model, runs)).kernel, runs)
        errors.append(np.std(process.predict(points, np.ones((1, 1, 15))) - exact))
        paths = process.draw(
            np.ones(4), np.zeros((4, 15)), 64, np.random.default_rng(0)
        )
        assert process.centre + paths(sites)[0, 0] == pytest.approx(process.fitted)
    assert errors[1] < 0.01 < 0.3 < errors[0]


class UpperHalfGoal(Goal):
    """The mean of the output where the first input is above its median."""

    growth = 0.3

    def aim(self, allowance):
        sites = self.coordinates.locate(self.draw_pool(2048))
        sites = sites[sites.features[:, 0] > 0]
        ones = np.ones(len(sites))
        sensitivity = Sensitivity(
            sites, ones / len(sites), ones[None, None], np.ones(1)
        )
        return Aim(self.reader.posterior, sensitivity, allowance)


def test_a_goal():
    space = InputSpace(create_space())
    hierarchy = Hierarchy(
        [Level(lambda x: np.sin(5 * x).sum(1), 1)], space.sizes, (), ()
    )
    context = Context(space, hierarchy, BaseMultilevelSettings(budget=20))
    result = run_study("Upper half", ActiveSampler(UpperHalfGoal(context)))
    first_input = result.dataset.input_dataset.to_numpy()[:, 0]
    assert len(first_input) == 20
    assert (first_input[5:] > 0.5).all()


class RootMeanSquare(Dispersion):
    def differentiate(self, mean, deviation):
        value = np.hypot(mean, deviation)
        return value, mean / value, deviation / value


@pytest.mark.parametrize(("algo_name", "budget"), [("MC", 2000), ("Auto", 10)])
def test_a_statistic(algo_name, budget):
    result = run(
        [Level(lambda x: x[:, 0], 1, True)], algo_name=algo_name, budget=budget
    )
    estimate = result._answers.source.estimate(RootMeanSquare((0,))).estimate
    assert_near(estimate, 3**-0.5, 0.007)
