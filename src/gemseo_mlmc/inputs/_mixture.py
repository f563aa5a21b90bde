"""Mixtures of multivariate normal laws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gemseo_mlmc._typing import Array


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A mixture of k normal laws in d dimensions.

    Where a method takes a finite ``dof``, the components are Student laws with these degrees
    of freedom, and the covariances are their scale matrices.
    """

    weights: Array
    """Shaped (k,)."""

    means: Array
    """Shaped (k, d)."""

    covariances: Array
    """Shaped (k, d, d)."""

    @cached_property
    def roots(self) -> Array:
        """The lower Cholesky factors of the covariances."""
        return np.linalg.cholesky(self.covariances)

    def compute_log_terms(self, points: Array, dof: float = np.inf) -> Array:
        """Return log(weight * density) of each component, shaped (k, n), up to a constant."""
        inverses = np.linalg.inv(self.roots).transpose(0, 2, 1)
        squares = (((points - self.means[:, None]) @ inverses) ** 2).sum(2)
        if dof < np.inf:
            squares = (dof + points.shape[1]) * np.log1p(squares / dof)
        log_scales = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return (np.log(self.weights) - log_scales)[:, None] - squares / 2

    def compute_log_pdf(self, points: Array, dof: float = np.inf) -> Array:
        """Return the log density at points shaped (n, d), up to a constant."""
        return np.logaddexp.reduce(self.compute_log_terms(points, dof))

    def draw(self, size: int, dof: float, generator: np.random.Generator) -> Array:
        """Return random points, shaped (size, d)."""
        rows = generator.choice(len(self.weights), size, p=self.weights)
        normals = generator.standard_normal((size, self.means.shape[1]))
        if dof < np.inf:
            normals *= np.sqrt(dof / generator.chisquare(dof, (size, 1)))
        return self.means[rows] + np.einsum("nij,nj->ni", self.roots[rows], normals)
