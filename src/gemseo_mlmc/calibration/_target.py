"""The posterior of the inputs, given the measurements and the emulator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._sensitivity import Sensitivity
from gemseo_mlmc.calibration._likelihood import Likelihood
from gemseo_mlmc.calibration._scores import MAX_SCORES
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._level import N_DRAWS
from gemseo_mlmc.emulator._posterior import Draws, Posterior
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._copulas import select_copula
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._space import InputSpace

_MAX_VALUES = 2**22
"""The size of the largest table of draws that is held at once."""


class Inputs:
    """The inputs of the levels: those that are calibrated, and each test's conditions.

    Args:
        space: The uncertain space, which has both.
        names: The names of the conditions.
        tests: Their values, one row a test.
    """

    def __init__(self, space: InputSpace, names: Sequence[str], tests: Array) -> None:
        self.space = space
        self.tests = tests
        columns = locate(space.sizes)
        for name in names:
            if len(columns.get(name, ())) != 1:
                msg = (
                    describe_unknown("condition", name, columns)
                    if name not in columns
                    else f'The condition "{name}" is a vector.'
                ) + (
                    " A condition must be a scalar of the uncertain space: give it the law "
                    "that it has in service, or a uniform one that covers the tests."
                )
                raise ValueError(msg)
        if len(tests) > MAX_SCORES:
            msg = (
                f"There are {len(tests)} distinct conditions, and the limit is {MAX_SCORES}. "
                "If one of them sweeps a range, have the model return a curve along it."
            )
            raise ValueError(msg)
        self.known = [int(columns[name][0]) for name in names]
        self.free = [k for k in range(space.dimension) if k not in self.known]
        if not self.free:
            msg = "Every input is a condition: none is left to calibrate."
            raise ValueError(msg)
        self.prior = space
        """The law of the inputs that are calibrated."""
        if names:
            has_copula = space.copula is not None and len(self.free) > 1
            self.prior = InputSpace.assemble(
                {k: size for k, size in space.sizes.items() if k not in names},
                [space.marginals[column] for column in self.free],
                select_copula(space.copula, self.free) if has_copula else None,
            )
        middle = self.to_values(np.zeros((len(tests), len(self.free))))
        points = self.join(middle, np.arange(len(tests)))
        if (is_far := ~find_inside(space, points, 1.0)).any():
            found = dict(zip(names, tests[is_far][0].tolist()))
            msg = (
                f"The conditions {found} lie far outside their laws in the uncertain space. "
                "Check the units, or give them laws that cover the tests."
            )
            raise ValueError(msg)

    def to_values(self, normals: Array) -> Array:
        """Return the calibrated inputs, from the first of some standard normal coordinates."""
        return self.prior.from_unit(ndtr(normals[:, : len(self.free)])).values

    def join(self, values: Array, tests: Array) -> Array:
        """Return the inputs of the levels, given the calibrated ones and a test for each."""
        points = np.empty((len(values), self.space.dimension))
        points[:, self.free] = values
        points[:, self.known] = self.tests[tests]
        return points

    def find_tests(self, points: Array) -> Array:
        """Return the test whose conditions are nearest to those of each point."""
        spans = np.ptp(self.tests, axis=0) + 1e-100
        return cdist(points[:, self.known] / spans, self.tests / spans).argmin(1)


class Target:
    """The likelihood, in coordinates where the prior is the standard normal law.

    The inputs come first, then the deviations that are inferred.

    Args:
        inputs: The inputs.
        posterior: The emulator of the scores.
        likelihood: The likelihood.
    """

    def __init__(
        self, inputs: Inputs, posterior: Posterior, likelihood: Likelihood
    ) -> None:
        self.inputs = inputs
        self.posterior = posterior
        self.likelihood = likelihood
        self.dimension = len(inputs.free) + len(likelihood.unknowns)
        self._components = np.arange(len(posterior.offsets))

    def add_discrepancies(self, names: Sequence[str]) -> Target:
        """Return the target in which the model's error on some outputs is inferred."""
        inferred = dict.fromkeys(names, np.nan)
        likelihood = Likelihood(self.likelihood.scores, self.inputs.tests, inferred)
        return Target(self.inputs, self.posterior, likelihood)

    def locate(self, normals: Array) -> Sites:
        """Return the points of the levels, by point and then by test."""
        n_tests = len(self.inputs.tests)
        values = self.inputs.to_values(normals).repeat(n_tests, 0)
        points = self.inputs.join(values, np.arange(len(values)) % n_tests)
        return self.posterior.coordinates.locate(points)

    def integrate(self, normals: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient and the misfit, at points (n, dimension).

        The emulator's error is integrated out, as an independent normal error on each
        score.
        """
        sites = self.locate(normals)
        shape = (len(normals), -1)
        errors, noise = self.posterior.compute_deviations(sites, self._components)
        return self.likelihood.integrate(
            self.posterior.predict(sites).T.reshape(shape),
            np.hypot(errors, noise).T.reshape(shape),
            normals[:, len(self.inputs.free) :],
        )

    def draw(self, normals: Array) -> tuple[Array, Array]:
        """Return the predicted scores, and the gaps to their draws as ``(point, draw, score)``."""
        sites = self.locate(normals)
        gaps = []
        for source in self.posterior.sources:
            if source in ("runs", "mesh"):
                draws = Draws(self.posterior.isolate(source), sites, f"{normals[0, 0]}")
                table = draws.get_values(self._components)
                # From (score, draw, point * test) to (point, draw, test * score).
                table = table.reshape(*table.shape[:2], len(normals), -1)
                table = table.transpose(2, 1, 3, 0)
                table = table.reshape(*table.shape[:2], -1)
                stretch = self.posterior.stretches[self._components].mean()
                factor = stretch if source == "runs" else 1
                gaps.append(factor * (table[:, 1:] - table[:, :1]))
        return table[:, 0], np.sum(gaps, axis=0)

    def evaluate(self, normals: Array) -> Array:
        """Return the log-likelihood in each draw of the emulator, as ``(draw, point)``."""
        n_values = N_DRAWS * len(normals) * self.likelihood.loadings.shape[1]
        size = len(self.inputs.free)
        chunks = np.array_split(normals, -(-n_values // _MAX_VALUES))
        return np.hstack(
            [self.likelihood.evaluate(*self.draw(x), x[:, size:]) for x in chunks]
        )

    def sense(self, particles: Array) -> Sensitivity:
        """Return the sensitivity of the posterior's location and of the evidence to the scores.

        To first order, a change e of the log-likelihood moves the posterior mean of a
        function g by Cov(g, e). The functions g are the tanh of the principal components of
        the particles: unbounded ones would send all the runs to the farthest particles. The
        particle i stands for the test i % n_tests.
        """
        count = len(particles)
        n_tests = len(self.inputs.tests)
        rows = np.arange(count)
        tests = np.arange(count) % n_tests
        gradient = self.integrate(particles)[1].reshape(count, n_tests, -1)[rows, tests]
        centred = particles - particles.mean(0)
        # Each principal direction counts alike, however narrow it is.
        axes = np.linalg.svd(centred, full_matrices=False)[0].T * count**0.5
        functions = np.vstack([np.tanh(axes), np.ones(count)])
        slopes = functions[:, None] * (self.posterior.loadings @ gradient.T)
        points = self.inputs.join(self.inputs.to_values(particles), tests)
        return Sensitivity(
            self.posterior.coordinates.locate(points),
            np.full(count, n_tests / count),
            slopes,
            np.ones(len(functions)),
            is_relative=False,
        )
