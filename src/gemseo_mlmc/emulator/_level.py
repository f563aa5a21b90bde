"""The posterior of one scalar output of one level, given its parent."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import chi2

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._likelihood import Warp
from gemseo_mlmc.emulator._link import UNLINKED, Link, Response, compute_rms
from gemseo_mlmc.emulator._mixture import Mixture
from gemseo_mlmc.emulator._model import Model, Observations
from gemseo_mlmc.emulator._parameters import Gaussian, normal
from gemseo_mlmc.emulator._process import Paths, Process
from gemseo_mlmc.emulator._terms import Proportional, list_terms
from gemseo_mlmc.emulator._validation import Validation, leave_out
from gemseo_mlmc.inputs._random import create_generator

MIN_RUNS = 3
"""The fewest runs that a cheaper level is fitted to."""

N_PAIRS = 64
"""The number of antithetic pairs of posterior draws."""

N_DRAWS = 2 * N_PAIRS

_N_FEATURES = 1024
"""The number of random features, over all the processes of a mixture."""


def _list_curvatures(outputs: Array) -> list[Gaussian]:
    """Return the priors of the warps to compare: the identity, any, and the logarithm."""
    curvatures = [Gaussian(0.0)]
    # A warp would be drawn to ties, as it can make their density as high as it likes.
    if len(np.unique(outputs)) > max(0.8 * len(outputs), 1):
        curvatures.append(1.5 * normal("warp"))
        if np.sign(outputs.min()) * outputs.max() > 0:
            curvatures.append(Gaussian(np.log(outputs.max() / outputs.min())))
    return curvatures


@dataclass(frozen=True)
class Parent:
    """The cheaper level that a level is linked to, at the points of that level's runs."""

    level: int
    link: Link

    log_shares: Array
    """How much each input matters in it."""

    here: Response
    """Its runs where it has some, and else its predictions."""

    draws: Response
    """The same with posterior draws in place of the predictions."""


class LevelPosterior:
    """A mixture of Gaussian processes, of an output or of its step from a parent.

    Its methods take the parent's :class:`.Response` at the points, or ``None`` if it has no
    parent.

    Args:
        sites: The points of the runs.
        outputs: The output there.
        parent: The parent.
        bounds: The values at which the output is clipped.
        is_warped: Whether an output with no parent may be warped.
    """

    def __init__(
        self,
        sites: Sites,
        outputs: Array,
        parent: Parent | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        is_warped: bool = True,
    ) -> None:
        self.sites = sites
        self.outputs = outputs
        self.parent = parent
        self.bounds = bounds
        self.is_tested = False
        self.sides = 1.0 * (outputs == bounds[1]) - (outputs == bounds[0])
        """1 or -1 where a run only tells that the process is above or below a bound."""
        if len(np.unique(outputs[self.sides == 0])) < MIN_RUNS:
            self.sides = np.zeros(len(outputs))
        self._observations = observations = self._observe()
        link = parent.link.declare() if parent else UNLINKED
        is_warped = is_warped and parent is None
        curvatures = _list_curvatures(outputs) if is_warped else [Gaussian(0.0)]
        # The last feature is the parent's value.
        taught = np.append(parent.log_shares, -2) if parent else 0.0
        terms = list_terms(sites)
        models = [Model(observations, link, one, taught, terms) for one in curvatures]
        if sites.tails.size and parent is None:
            terms = [*terms, Proportional]
            models.append(Model(observations, link, Gaussian(0.0), taught, terms))
        self._mixture = Mixture(models, observations)
        self.misfit = self._mixture.misfit
        """Minus the logarithm of the joint density of the runs and the best hyperparameters."""

    def _observe(self) -> Observations:
        """Return the runs as observations of the step from the parent, or of the output."""
        parent = self.parent
        points, base, regressors = self._follow(
            self.sites, parent.here if parent else None
        )
        targets = self.outputs - base[0]
        if parent is None:
            warp = Warp(targets.min(), np.ptp(targets) or 1.0)
            inherited = np.zeros(len(targets))
        else:
            warp = Warp(0.0, compute_rms(targets) or 1.0)
            errors = (parent.link.get_base(parent.draws) - base) / warp.span
            inherited = np.mean(errors**2, axis=0)
        return Observations(
            points, regressors[:, 0].T, targets, self.sides, inherited, warp
        )

    def _follow(
        self, sites: Sites, parent: Response | None
    ) -> tuple[Sites, Array, Array]:
        """Return the points of the process, what it is added to, and its regressors."""
        if self.parent is None or parent is None:
            return sites, np.zeros((1, len(sites))), np.ones((1, 1, len(sites)))
        link = self.parent.link
        regressors = link.compute_regressors(parent)
        return link.extend(sites, parent), link.get_base(parent), regressors

    @property
    def whole_misfit(self) -> float:
        """The same as :attr:`misfit`, but for all the runs even if they are many."""
        return self._mixture.whole_misfit

    @property
    def process(self) -> Process:
        """The process that makes the predictions."""
        return self._mixture.process

    @property
    def log_shares(self) -> Array:
        """The logarithm of how much each feature matters."""
        return self.process.kernel.relevance.log_shares[: self.sites.features.shape[1]]

    @cached_property
    def validation(self) -> Validation:
        """The held-out errors, which set the posterior's width once it is :attr:`tested`."""
        if self.is_tested and len(self.sites) >= MIN_RUNS:
            return self._mixture.validate()
        return leave_out(self.process)

    @cached_property
    def tested(self) -> LevelPosterior:
        """The same posterior, as wide as its runs show that it must be.

        The test takes longer than the fit, so the rounds of a study go without it.
        """
        twin = copy(self)
        twin.tested = twin
        twin.is_tested = True
        vars(twin).pop("validation", None)
        return twin

    @cached_property
    def _paths(self) -> list[Paths]:
        """For each process, its mean and the errors of its share of the pairs of draws."""
        # The seed differs between outputs and levels, but not with the output's unit.
        order = np.argsort(self.outputs, kind="stable").tolist()
        rng = create_generator(f"draws/{self.parent and self.parent.level}/{order}")
        # The variance of the process is drawn too, one stratum of its law for each pair.
        strata = (rng.permutation(N_PAIRS) + 0.5) / N_PAIRS
        scales = np.sqrt(self.process.dof / chi2.ppf(strata, self.process.dof))
        errors = np.zeros((N_PAIRS, len(self.sites)))
        if self.parent is not None:
            # Each draw must still pass through the runs, whatever its parent is there.
            moved = self.predict(self.sites, self.parent.draws).latent
            errors = np.subtract(*np.split(moved, 2)) / (
                2 * self._observations.warp.span
            )
        count = len(self._mixture.processes)
        paths = []
        for process, pairs in zip(
            self._mixture.processes, np.split(np.arange(N_PAIRS), count)
        ):
            noise = np.outer(scales[pairs], np.sqrt(process.variance * process.noise))
            shifts = errors[pairs] + noise * rng.standard_normal(noise.shape)
            paths.append(process.draw(scales[pairs], shifts, _N_FEATURES // count, rng))
        return paths

    def _respond(self, base: Array, latent: Array, noise: Array) -> Response:
        step = None if self.parent is None else latent - base
        return Response(latent.clip(*self.bounds), latent, noise, step)

    def predict(self, sites: Sites, parent: Response | None) -> Response:
        """Return the level without its noise, as the most probable process has it."""
        sites, base, regressors = self._follow(sites, parent)
        latent = base + self.process.warp.invert(
            self.process.predict(sites, regressors)
        )
        return self._respond(base, latent, np.zeros_like(latent))

    @cached_property
    def runs(self) -> Response:
        """The level at its own runs."""
        targets = self._observations.targets
        residuals = targets - self.process.warp.invert(self.process.fitted)
        # Beyond a bound, the residual is the clipping and not noise.
        latent = self.outputs - np.where(self.sides, residuals, 0)
        noise = np.where(self.sides, 0, residuals)
        response = self._respond(self.outputs - targets, latent[None], noise[None])
        return replace(response, values=self.outputs[None])

    @property
    def held_out(self) -> Array:
        """The prediction of each run from the others."""
        return (self.runs.latent[0] - self.validation.errors).clip(*self.bounds)

    @property
    def held_out_errors(self) -> Array:
        """The runs less their leave-one-out predictions."""
        return self.outputs - self.held_out

    @property
    def spread(self) -> float:
        """The standard deviation of the step from the parent, or else of the output."""
        return float(self._observations.targets[self.sides == 0].std()) + 1e-300

    @property
    def rate(self) -> float:
        """The r for which the variance of the level's mean falls as n^-r with n runs.

        It would be 1 for random points and no emulator. Evenly spread points do better, and
        the held-out error tells how fast the level has been learnt so far.
        """
        left = np.clip(compute_rms(self.held_out_errors) / self.spread, 1e-12, 1)
        learning = -2 * float(np.log(left) / np.log(max(len(self.outputs), 2)))
        return 1.5 + min(learning, 4)

    def draw(
        self, sites: Sites, parent: Response | None, rng: np.random.Generator
    ) -> Response:
        """Return the posterior draws, each given its own draw of the parent.

        Draws ``j`` and ``j + N_PAIRS`` are a pair, and have opposite errors. ``rng`` draws
        the simulator's noise alone: the draws are the same functions at every call.
        """
        sites, base, regressors = self._follow(sites, parent)
        shape = 2, N_PAIRS, len(sites)
        regressors = np.broadcast_to(regressors, (len(regressors), N_DRAWS, len(sites)))
        regressors = regressors.reshape(len(regressors), *shape)
        signs = np.array([1.0, -1.0])[:, None, None]
        normals = rng.standard_normal(shape[1:], np.float32)
        clean, noisy = np.empty((2, *shape))
        size = N_PAIRS // len(self._paths)
        for index, (process, paths) in enumerate(
            zip(self._mixture.processes, self._paths)
        ):
            pairs = slice(index * size, (index + 1) * size)
            coefficients = paths(sites)
            own = regressors[:, :, pairs]
            means = np.einsum("bspn,bn->spn", own, coefficients[:, 0])
            errors = np.einsum("bspn,bpn->spn", own, coefficients[:, 1:])
            means += process.centre
            scores = means + signs * errors
            noise = (
                process.variance * process.kernel.compute_noise(sites, own[:, 0].T).T
            )
            clean[:, pairs] = process.warp.invert(scores, means)
            scores += signs * (np.sqrt(noise) * normals[pairs])
            noisy[:, pairs] = process.warp.invert(scores, means)
        noisy = noisy.reshape(N_DRAWS, -1)
        return self._respond(base, base + noisy, noisy - clean.reshape(N_DRAWS, -1))

    def compute_variances(self, sites: Sites, parent: Response | None) -> Array:
        """Return the variance of the prediction's error and that of the noise, as two rows."""
        sites, _, regressors = self._follow(sites, parent)
        process = self.process
        slopes = process.warp.get_slopes(process.predict(sites, regressors)[0])
        errors = process.compute_variances(sites, regressors[:, 0].T)
        noise = process.variance * process.kernel.compute_noise(
            sites, regressors[:, 0].T
        )
        squared = self.validation.breadth**2
        return slopes**2 * np.array(
            [squared * errors, noise * squared if self.is_tested else noise]
        )

    def compute_covariance(
        self, sites: Sites, parent: Response | None
    ) -> tuple[Array, Array]:
        """Return the covariance of the prediction's error, and the variance of the noise."""
        sites, _, regressors = self._follow(sites, parent)
        columns = regressors[:, 0].T
        processes = self._mixture.processes[::2]
        covariance = np.zeros((len(sites), len(sites)))
        noise = np.zeros(len(sites))
        for process in processes:
            slopes = process.warp.get_slopes(process.predict(sites, regressors)[0])
            own = process.compute_covariance(sites, columns)
            covariance += np.outer(slopes, slopes) * own
            noise += (
                slopes**2
                * process.variance
                * process.kernel.compute_noise(sites, columns)
            )
        return covariance / len(processes), noise / len(processes)
