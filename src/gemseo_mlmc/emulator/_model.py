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

_NOISE_PRIOR = 2.0, 0.8, 0.4
"""By degree, the deviation of the polynomials in the logarithm of a variance that varies."""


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


def _tabulate_noise(sites: Sites) -> Array:
    """Return bounded polynomials of each feature, each times its prior deviation."""
    size = sites.features.shape[1]
    table = sites.polynomials.reshape(len(sites), size, -1)[..., : len(_NOISE_PRIOR)]
    return (3 * np.tanh(table / 3) * _NOISE_PRIOR).reshape(len(sites), -1) / size**0.5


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

    noise_slopes: Array
    """The coefficients of :func:`_tabulate_noise` in the logarithm of that variance, if any."""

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
    def _jitter(self) -> float:
        return _JITTER * sum(term.mean_variance for term in self.terms)

    def _compute_nuggets(self, sites: Sites) -> Array | float:
        if not self.noise_slopes.size:
            return self.nugget
        return self.nugget * np.exp(_tabulate_noise(sites) @ self.noise_slopes)

    def compute_noise(self, sites: Sites, regressors: Array) -> Array:
        """Return the variance of the noise at points, which scales as the process does."""
        nuggets = self._compute_nuggets(sites) + self._jitter
        return np.transpose(nuggets * (regressors**2 @ self.varying).T)

    def linearize(self, observations: Observations) -> tuple[Array, PullBack]:
        """Return the covariance of some runs, and what differentiates it with its noise."""
        h = observations.regressors
        parts = [term.linearize(observations.sites) for term in self.terms]
        total = sum((matrix for matrix, _ in parts[1:]), parts[0][0])

        def pull_back(adjoint: Array) -> Parameters:
            diagonal = adjoint.diagonal()
            by_nuggets = diagonal * self._compute_nuggets(observations.sites)
            by_noise = self.varying * (by_nuggets @ h**2)
            by_terms = self.varying * (h * ((adjoint * total) @ h)).sum(0)
            gradients = {
                "log_constant": self.constant * (h * (adjoint @ h)).sum(0),
                "log_varying": by_terms + by_noise,
                "log_nugget": by_noise.sum(),
                "log_inheritance": self.inheritance * diagonal @ observations.inherited,
            }
            if self.noise_slopes.size:
                table = _tabulate_noise(observations.sites)
                gradients["noise_slopes"] = by_nuggets * (h**2 @ self.varying) @ table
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
        noise_varies: Whether the variance of the noise depends on the inputs.
    """

    def __init__(
        self,
        observations: Observations,
        link: dict[str, Gaussian],
        curvature: Gaussian,
        taught: Array | float = 0.0,
        terms: Sequence[type[Term]] = TERMS,
        noise_varies: bool = False,
    ) -> None:
        self._arguments = observations, link, curvature, taught, terms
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
        if noise_varies:
            size = len(_NOISE_PRIOR) * sites.features.shape[1]
            parameters["noise_slopes"] = normal("noise_slopes", size)
        self.prior = Prior(parameters)

    def vary_noise(self) -> Model:
        """Return the model whose noise depends on the inputs; its new latents come last."""
        return Model(*self._arguments, noise_varies=True)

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
            values.get("noise_slopes", np.empty(0)),
            float(np.exp(values["log_inheritance"])),
            float(values["curvature"]),
        )
