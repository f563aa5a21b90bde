"""The posterior of one output of one level, given a cheaper level or none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._estimates import STRETCH
from gemseo_mlmc.emulator._inference import Mode
from gemseo_mlmc.emulator._kernel import Kernel, Prior
from gemseo_mlmc.emulator._link import FLAT_MEAN, Link, Response, compute_rms
from gemseo_mlmc.emulator._process import Coefficients, Process, Sample
from gemseo_mlmc.emulator._warp import Warp
from gemseo_mlmc.inputs._streams import create_generator

MIN_RUNS = 3
"""The fewest runs that a process is fitted to, but for the reference."""

N_PAIRS = 64
"""The number of antithetic pairs of posterior draws."""

N_DRAWS = 2 * N_PAIRS

_MAX_SAMPLED = 128
"""With more runs than this, the hyperparameters are known well enough from their mode."""

_MAX_FITTED = 256
"""The runs that set that mode: each step of the search is cubic in them."""

_MAX_COMPARED = 80
"""The runs on which the warps of such a level are compared."""

_N_KERNELS = 8
"""The number of draws of the hyperparameters."""

_N_FEATURES = 1024
"""The number of Fourier features that these share."""

_DUBIOUS_NOISE = 1e-4
"""The share of the variance from which noise may be detail that the search has missed."""

_DENSE = 25
"""The runs for each input from which held-out errors count as such noise."""

_CLEAR_ODDS = 8.0
"""The log-odds from which one mode rules another out."""

_FREE_WARP = 0.0, 1.5
"""The mean and the deviation of the curvature of a warp that is learnt."""


def _thin(sample: Sample, most: int) -> Sample:
    """Return some runs at random, as a study's first are not like its last.

    Those that rest on a bound tell less, and take half of the places at most if others can.
    """
    keys = np.random.default_rng(0).random(len(sample))
    clipped = np.flatnonzero(sample.sides)
    keys[clipped[keys[clipped].argsort()[most // 2 :]]] += 1
    return sample[np.sort(keys.argsort()[:most])]


@dataclass(frozen=True)
class Parent:
    """A cheaper level, as the next one sees it."""

    level: int
    link: Link

    surprise: float
    """Its worst held-out error, over the deviation of what it had to learn; 1 at most."""

    here: Response
    """Its runs at the next level's points, or else its predictions."""

    draws: Response
    """The same with posterior draws in place of the predictions."""


class LevelPosterior:
    """A mixture of Gaussian processes, over the output's warp and their hyperparameters.

    Args:
        sites: The points of the runs.
        outputs: The output there.
        parent: The cheaper level that it follows.
        bounds: The values at which it is clipped.
        is_warped: Whether an output that follows no level may be warped.
    """

    def __init__(
        self,
        sites: Sites,
        outputs: Array,
        parent: Parent | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        is_warped: bool = True,
    ) -> None:
        self.sites, self.outputs, self.parent, self.bounds = (
            sites,
            outputs,
            parent,
            bounds,
        )
        points, base, regressors = self._follow(sites, parent.here if parent else None)
        targets, curvatures = outputs - base[0], [(0.0, 0.0)]
        if parent is None:
            low, high = outputs.min(), outputs.max()
            scale = Warp(low, high - low or 1.0)
            # A warp would be drawn to ties, as it can make their density as high as it likes.
            if is_warped and len(np.unique(outputs)) > max(0.8 * len(outputs), 1):
                curvatures.append(_FREE_WARP)
                curvatures += (
                    [(np.log(high / low), 0.0)] if np.sign(low) * high > 0 else []
                )
        else:
            scale = Warp(0.0, compute_rms(targets) or 1.0)
        self.sides = sides = 1.0 * (outputs == bounds[1]) - (outputs == bounds[0])
        """Where a run only tells that the process is above or below a bound, 1 or -1."""
        sides *= len(np.unique(outputs[sides == 0])) >= MIN_RUNS
        self._sample = Sample(points, regressors[:, 0].T, targets, scale, sides)
        weights = FLAT_MEAN if parent is None else parent.link.prior
        is_small = len(sites) <= _MAX_SAMPLED
        few = _thin(self._sample, _MAX_SAMPLED if is_small else _MAX_COMPARED)
        dimension = points.features.shape[1]
        modes = [
            Mode(Prior(dimension, len(sites), weights, c), few) for c in curvatures
        ]
        best = min(modes, key=lambda mode: mode.misfit)
        process = Process(best.kernel, few)
        is_dense = len(few) >= _DENSE * dimension
        missed = process.held_out_share if is_dense else process.noise_share
        if len(sites) > dimension + 2 and missed > _DUBIOUS_NOISE:
            exact = Mode(best.prior, few, is_exact=True)
            # Length scales far below the runs' spacing fit as well, and are noise by another name.
            modes += [exact] * (exact.misfit < best.misfit - _CLEAR_ODDS)
        self._modes = sorted(modes, key=lambda mode: mode.misfit)
        self.misfit = self._modes[0].misfit
        """Minus the logarithm of the joint density of the runs and the best hyperparameters."""

    def _follow(
        self, sites: Sites, below: Response | None
    ) -> tuple[Sites, Array, Array]:
        """Return the points of the process, what it is added to, and its regressors."""
        if self.parent is None or below is None:
            return sites, np.zeros((1, len(sites))), np.ones((1, 1, len(sites)))
        link = self.parent.link
        return (
            link.extend(sites, below),
            link.get_base(below),
            link.get_regressors(below),
        )

    @cached_property
    def process(self) -> Process:
        """The most probable process, which makes the predictions."""
        mode = self._modes[0]
        if len(self.sites) > _MAX_SAMPLED:
            mode = Mode(mode.prior, _thin(self._sample, _MAX_FITTED), mode.normals)
        return Process(mode.kernel, self._sample)

    @cached_property
    def _processes(self) -> list[Process]:
        """Equally likely processes."""
        if len(self.sites) > _MAX_SAMPLED:
            return [self.process]
        modes = [
            mode for mode in self._modes if mode.misfit < self.misfit + _CLEAR_ODDS
        ]
        shares = softmax([mode.log_evidence for mode in modes]).cumsum()
        counts = np.diff(np.round(_N_KERNELS * shares).astype(int), prepend=0)
        generator = create_generator("hyperparameters")
        kernels: list[Kernel] = []
        for mode, count in zip(modes, counts):
            kernels += mode.draw(count, generator)
        return [Process(kernel, self._sample) for kernel in kernels]

    @cached_property
    def _draws(self) -> list[tuple[Process, Coefficients]]:
        """Each process, with its mean and the deviations of its share of the draws."""
        processes, dof = self._processes, self.process.dof
        # Each output and level has its own draws, whatever its unit.
        order = np.argsort(self.outputs, kind="stable").tolist()
        generator = create_generator(
            f"draws/{self.parent and self.parent.level}/{order}"
        )
        # The variance of the process is drawn too, one stratum of its law for each pair.
        strata = (generator.permutation(N_PAIRS) + 0.5) / N_PAIRS
        scales = np.sqrt(dof / chi2.ppf(strata, dof))
        n_features = _N_FEATURES // len(processes)
        errors = np.zeros((N_PAIRS, len(self.sites)))
        if self.parent is not None:
            # The runs hold whatever the cheaper level is at their points.
            moved = self.predict(self.sites, self.parent.draws).latent
            errors = np.subtract(*np.split(moved, 2)) / (2 * self._sample.scale.span)
        draws = []
        for process, own, shifts in zip(
            processes, *(np.split(part, len(processes)) for part in (scales, errors))
        ):
            # Noise averages out as theory says, so its part of the error needs no calibration.
            noise = np.outer(own / STRETCH, np.sqrt(process.variance * process.noise))
            shifts = shifts + noise * generator.standard_normal(noise.shape)
            coefficients = process.draw(own, shifts, n_features, generator)
            tilts = coefficients.constant[:2, 1:]
            tilts += self._unseen * generator.standard_normal(tilts.shape) / 2**0.5
            draws.append((process, coefficients))
        return draws

    @property
    def _unseen(self) -> float:
        """The error of the step's mean, in scores, that is left if it fits every run exactly.

        The runs miss about one part in their number of the space. There, a kink that moves
        with the mesh may surprise as much as the cheaper level has at its worst.
        """
        surprise = self.parent.surprise if self.parent else 0.0
        return surprise * float(self.process.scores.std()) / len(self.outputs)

    def _respond(self, base: Array, latent: Array, noise: Array) -> Response:
        step = None if self.parent is None else latent - base
        return Response(latent.clip(*self.bounds), latent, noise, step)

    def predict(self, sites: Sites, below: Response | None) -> Response:
        """Return the level without its noise, as the most probable process has it."""
        sites, base, regressors = self._follow(sites, below)
        latent = base + self.process.warp.invert(
            self.process.predict(sites, regressors)
        )
        return self._respond(base, latent, np.zeros_like(latent))

    @cached_property
    def runs(self) -> Response:
        """The level at its own runs."""
        process = self.process
        base = self._follow(self.sites, self.parent.here if self.parent else None)[1]
        noise = self._sample.targets - process.warp.invert(process.fitted)
        # Beyond a bound, the gap to the process is no noise.
        latent, noise = (
            self.outputs - noise * abs(self.sides),
            noise * (self.sides == 0),
        )
        response = self._respond(base, latent[None], noise[None])
        return replace(response, values=self.outputs[None])

    @cached_property
    def held_out(self) -> Array:
        """The prediction of each run by the most probable process without it."""
        process = self.process
        scores = process.centre + process.scores - process.leave_out()[0]
        latent = self.outputs - self._sample.targets + process.warp.invert(scores)
        return latent.clip(*self.bounds)

    @property
    def held_out_errors(self) -> Array:
        """The runs less these predictions."""
        return self.outputs - self.held_out

    @property
    def spread(self) -> float:
        """The deviation of what it has to learn: its step, or else its output."""
        return float(self._sample.targets[self.sides == 0].std()) + 1e-300

    @property
    def rate(self) -> float:
        """The power of its runs at which the variance of its mean falls.

        It is 1 for random points that teach nothing. Even ones do better, and the held-out
        error tells how fast the level has been learnt so far.
        """
        left = np.clip(compute_rms(self.held_out_errors) / self.spread, 1e-12, 1)
        return 1.5 + min(
            -2 * float(np.log(left) / np.log(max(len(self.outputs), 2))), 4
        )

    def draw(
        self, sites: Sites, below: Response | None, generator: np.random.Generator
    ) -> Response:
        """Return the posterior draws; each follows its own draw of the cheaper level."""
        sites, base, regressors = self._follow(sites, below)
        # The two draws of a pair deviate from the mean in opposite directions.
        shape, signs = (2, N_PAIRS, len(sites)), np.array([1.0, -1.0])[:, None, None]
        regressors = (
            regressors.reshape(len(regressors), *shape)
            if len(base) > 1
            else regressors[:, None]
        )
        clean, noisy = np.empty((2, *shape))
        normals = generator.standard_normal(shape[1:], np.float32)
        size = N_PAIRS // len(self._draws)
        for start, (process, coefficients) in zip(range(0, N_PAIRS, size), self._draws):
            pairs, table = slice(start, start + size), coefficients(sites)
            own = regressors[:, :, pairs] if len(base) > 1 else regressors
            scores = process.centre + np.einsum("b...n,bn->...n", own, table[:, 0])
            scores = scores + signs * np.einsum(
                "b...,b...->...", own, table[:, None, 1:]
            )
            noise = process.variance * process.kernel.get_noise(own[:, 0].T).T
            clean[:, pairs] = process.warp.invert(scores)
            noisy[:, pairs] = process.warp.invert(
                scores + signs * (np.sqrt(noise) * normals[pairs])
            )
        clean, noisy = clean.reshape(N_DRAWS, -1), noisy.reshape(N_DRAWS, -1)
        return self._respond(base, base + noisy, noisy - clean)

    def compute_variances(
        self, sites: Sites, below: Response | None
    ) -> tuple[Array, Array]:
        """Return the variance of the prediction's error, and that of the noise."""
        sites, _, columns = self._follow(sites, below)
        process, regressors = self.process, columns[:, 0].T
        squares = (
            process.warp.get_slopes(process.predict(sites, regressors.T[:, None])[0])
            ** 2
        )
        noise = process.variance * process.kernel.get_noise(regressors)
        return squares * process.compute_variances(sites, regressors), squares * noise

    def compute_covariance(
        self, sites: Sites, below: Response | None
    ) -> tuple[Array, Array]:
        """Return the covariance of the prediction's error, and the variance of the noise."""
        sites, _, columns = self._follow(sites, below)
        processes, regressors = self._processes[::2], columns[:, 0].T
        covariance, noise = np.zeros((len(sites), len(sites))), np.zeros(len(sites))
        for process in processes:
            scores = process.predict(sites, regressors.T[:, None])[0]
            slopes = process.warp.get_slopes(scores) / len(processes) ** 0.5
            covariance += np.outer(slopes, slopes) * process.compute_covariance(
                sites, regressors
            )
            noise += slopes**2 * process.variance * process.kernel.get_noise(regressors)
        return covariance, noise
