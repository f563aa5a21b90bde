"""The prior of one level.

The warped output is f(x) = sum over b of h_b(x) (c_b + g_b(x)), plus noise. The regressors
h_b come from the link to a cheaper level, each c_b is a normal constant, and each g_b is a
Gaussian process whose covariance is a multiple of the sum of the terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._likelihood import Warp
from gemseo_mlmc.emulator._parameters import Gaussian, Parameters, Prior, normal
from gemseo_mlmc.emulator._relevance import Relevance
from gemseo_mlmc.emulator._terms import TERMS, PullBack, Term

_JITTER = 1e-12
"""The noise that keeps the covariance of an exact model invertible."""


@dataclass(frozen=True)
class Observations:
    """What a model is conditioned on. Each array has a row a run."""

    sites: Sites

    regressors: Array
    """The h_b, the constant first."""

    targets: Array

    sides: Array
    """1 or -1 where f is only known to be above or below its target, and else 0."""

    inherited: Array
    """The relative variance that a target has from a cheaper level which was not run there."""

    warp: Warp
    """The affine map that scales the targets; the kernel's curvature then bends it."""

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Array) -> Observations:
        arrays = {
            name: value[rows] for name, value in vars(self).items() if name != "warp"
        }
        return replace(self, **arrays)

    @property
    def is_centred(self) -> bool:
        """Whether nothing is known of the mean, as for a level with no cheaper one."""
        return self.regressors.shape[1] == 1


@dataclass(frozen=True)
class Kernel:
    """The covariance of f for given hyperparameters, up to a factor."""

    relevance: Relevance
    terms: Sequence[Term]

    constant: Array
    """The variance of each c_b."""

    varying: Array
    """The factor on the terms in each g_b."""

    nugget: float
    """The variance of the simulator's noise."""

    inheritance: float
    """The factor on :attr:`Observations.inherited`."""

    curvature: float
    """The curvature of the output's warp."""

    def _link(self, matrix: Array, left: Array, right: Array) -> Array:
        """Return the covariance of f, given that of the terms and the points' regressors."""
        if len(self.varying) == 1:
            return self.varying * matrix + self.constant
        return (
            matrix * ((left * self.varying) @ right.T)
            + (left * self.constant) @ right.T
        )

    def covary(self, first: Sites, left: Array, second: Sites, right: Array) -> Array:
        """Return the covariance between two sets of points, each with its regressors."""
        matrix = np.sum([term.covary(first, second) for term in self.terms], axis=0)
        return self._link(matrix, left, right)

    def compute_variances(self, sites: Sites, regressors: Array) -> Array:
        """Return the diagonal of the covariance."""
        own = sum(term.compute_variances(sites) for term in self.terms)
        return own * (regressors**2 @ self.varying) + regressors**2 @ self.constant

    @cached_property
    def _noise(self) -> float:
        return self.nugget + _JITTER * sum(term.mean_variance for term in self.terms)

    def compute_noise(self, regressors: Array) -> Array:
        """Return the variance of the noise at points, which scales as the process does."""
        return self._noise * (regressors**2 @ self.varying)

    def linearize(self, observations: Observations) -> tuple[Array, PullBack]:
        """Return the covariance of some runs, and what differentiates it with its noise."""
        h = observations.regressors
        parts = [term.linearize(observations.sites) for term in self.terms]
        total = sum((matrix for matrix, _ in parts[1:]), parts[0][0])

        def pull_back(adjoint: Array) -> Parameters:
            diagonal = adjoint.diagonal()
            by_noise = self.varying * (self.nugget * diagonal @ h**2)
            by_terms = self.varying * (h * ((adjoint * total) @ h)).sum(0)
            gradients = {
                "log_constant": self.constant * (h * (adjoint @ h)).sum(0),
                "log_varying": by_terms + by_noise,
                "log_nugget": by_noise.sum(),
                "log_inheritance": self.inheritance * diagonal @ observations.inherited,
            }
            scaled = adjoint * ((h * self.varying) @ h.T)
            by_shares = np.zeros_like(self.relevance.log_shares)
            for _, differentiate in parts:
                gradients.update(differentiate(scaled))
                by_shares += gradients.pop("log_shares", 0)
            return {**gradients, **self.relevance.pull_back(by_shares)}

        return self._link(total, h, h), pull_back


class Model:
    """The parts of a level's prior, with the prior of their hyperparameters.

    Args:
        observations: The runs, of which only the shapes count.
        link: The priors ``log_constant`` and ``log_varying`` of the regressors.
        curvature: The prior of the warp's curvature.
        taught: The logarithm of each feature's share in a cheaper level, if there is one.
        terms: The terms of the covariance.
    """

    def __init__(
        self,
        observations: Observations,
        link: dict[str, Gaussian],
        curvature: Gaussian,
        taught: Array | float = 0.0,
        terms: Sequence[type[Term]] = TERMS,
    ) -> None:
        sites = observations.sites
        self._fields = {term: term.declare(sites) for term in terms}
        self._relevance = Relevance.declare(taught * np.ones(sites.features.shape[1]))
        parameters = {
            **link,
            **self._relevance,
            "log_nugget": -16 + 5 * normal("nugget"),
            "log_inheritance": (4 if observations.inherited.any() else 0)
            * normal("inheritance"),
            "curvature": curvature,
        }
        for fields in self._fields.values():
            parameters.update(fields)
        self.prior = Prior(parameters)

    def create_kernel(self, latents: Array) -> Kernel:
        """Return the kernel at a value of the prior's latent variables."""
        values = self.prior(latents)
        relevance = Relevance(**{k: values[k] for k in self._relevance})
        return Kernel(
            relevance,
            [
                term(relevance.log_shares, **{k: values[k] for k in names})
                for term, names in self._fields.items()
            ],
            np.exp(values["log_constant"]),
            np.exp(values["log_varying"]),
            float(np.exp(values["log_nugget"])),
            float(np.exp(values["log_inheritance"])),
            float(values["curvature"]),
        )
