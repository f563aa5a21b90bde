"""The copula of a mixture of normal laws, a batch at a time.

With one component it is the normal copula. With more, it follows curved and clustered
dependence (Tewari, Giering and Raghunathan, 2011).
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import rankdata

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._mixture import NormalMixture

_EDGE = 2.0**-53
_MAX_STEPS = 60
_MAX_COMPONENTS = 4
_ROWS_PER_PARAMETER = 3
"""A mixture is tried only with as many rows of data for each of its parameters."""


def _invert(levels: Array, weights: Array, means: Array, deviations: Array) -> Array:
    """Return the quantiles of univariate normal mixtures at n levels.

    The weights, the means and the deviations are shaped (k, 1) or (k, n), for k components.
    Newton's method works on normal scores, which are nearly linear, within a bracket.
    """
    scores = ndtri(levels.clip(_EDGE, 1 - _EDGE))
    own = means + deviations * scores
    low = own.min(0)
    high = own.max(0)
    x = (weights * own).sum(0)
    # The upper tail is mirrored, where levels are precise.
    sides = np.where(scores > 0, -1.0, 1.0)
    weights, means = np.broadcast_arrays(weights, means, own)[:2]
    rows = np.flatnonzero(high - low > 1e-12 * deviations.min())
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        z = (x[rows] - means[:, rows]) / deviations
        shares = weights[:, rows]
        side = sides[rows]
        found = side * ndtri((shares * ndtr(side * z)).sum(0).clip(1e-300, 1 - _EDGE))
        gaps = found - scores[rows]
        low[rows] = np.where(gaps < 0, x[rows], low[rows])
        high[rows] = np.where(gaps < 0, high[rows], x[rows])
        slopes = (shares / deviations * np.exp((found**2 - z**2) / 2)).sum(0)
        steps = x[rows] - gaps / slopes.clip(1e-100)
        is_inside = (low[rows] <= steps) & (steps <= high[rows])
        x[rows] = np.where(is_inside, steps, (low[rows] + high[rows]) / 2)
        rows = rows[~is_inside | (np.abs(gaps) > 1e-7)]
    return x


class MixtureCopula(NormalMixture):
    """The copula of a mixture of normal laws."""

    @classmethod
    def create_normal(cls, correlation: Array) -> MixtureCopula:
        """Return a normal copula."""
        return cls(np.ones(1), np.zeros((1, len(correlation))), correlation[None])

    @classmethod
    def from_openturns(cls, copula: Any) -> MixtureCopula | None:
        """Return a copula of OpenTURNS', if it is of this kind."""
        copula = ot.Distribution(copula).getImplementation()
        if copula.getClassName() == "NormalCopula":
            return cls.create_normal(np.array(copula.getShapeMatrix()))
        if copula.getClassName() != "SklarCopula":
            return None
        law = copula.getDistribution().getImplementation()
        if not isinstance(law, ot.Mixture):
            return None
        atoms = list(law.getDistributionCollection())
        if not all(isinstance(atom.getImplementation(), ot.Normal) for atom in atoms):
            return None
        if len(atoms) == 1:
            return cls.create_normal(np.array(atoms[0].getCorrelation()))
        return cls(
            np.array(law.getWeights()) / sum(law.getWeights()),
            np.array([atom.getMean() for atom in atoms]),
            np.array([np.array(atom.getCovariance()) for atom in atoms]),
        )

    def to_openturns(self) -> Any:
        """Return the copula in OpenTURNS."""
        atoms = [
            ot.Normal(mean, ot.CovarianceMatrix((covariance + covariance.T) / 2))
            for mean, covariance in zip(self.means, self.covariances)
        ]
        if len(atoms) == 1:
            return ot.NormalCopula(atoms[0].getR())
        return ot.SklarCopula(ot.Mixture(atoms, self.weights))

    def select(self, columns: Sequence[int]) -> MixtureCopula:
        """Return the copula of some variables, in that order."""
        covariances = self.covariances[:, columns][:, :, columns]
        return MixtureCopula(self.weights, self.means[:, columns], covariances)

    def insert(self, other: MixtureCopula, columns: Sequence[int]) -> MixtureCopula:
        """Return this copula with another for some variables, which were independent."""
        size = len(other.weights)
        times = len(self.weights)
        means = np.repeat(self.means, size, 0)
        covariances = np.repeat(self.covariances, size, 0)
        means[:, columns] = np.tile(other.means, (times, 1))
        block = np.ix_(range(len(means)), columns, columns)
        covariances[block] = np.tile(other.covariances, (times, 1, 1))
        weights = np.outer(self.weights, other.weights).ravel()
        return MixtureCopula(weights, means, covariances)

    def _get_marginal(self, column: int) -> tuple[Array, Array, Array]:
        deviations = np.sqrt(self.covariances[:, column, column, None])
        return self.weights[:, None], self.means[:, column, None], deviations

    def couple(self, unit: Array, inverse: bool) -> Array:
        """Apply the Rosenblatt transformation to points, a row each, or its inverse."""
        roots = self.roots
        if len(roots) == 1:
            matrix = roots[0] if inverse else np.linalg.inv(roots[0])
            return ndtr(np.einsum("ij,nj->ni", matrix, ndtri(unit)))
        coupled = np.empty_like(unit)
        residuals = np.zeros((len(roots), *unit.shape))
        logs = np.log(self.weights)[:, None] + np.zeros(len(unit))
        for i, levels in enumerate(unit.T):
            means = self.means[:, i, None] + np.einsum(
                "knj,kj->kn", residuals[:, :, :i], roots[:, i, :i]
            )
            deviations = roots[:, i, i, None]
            laws = [self._get_marginal(i), (softmax(logs, 0), means, deviations)]
            source, target = reversed(laws) if inverse else laws
            x = _invert(levels, *source)
            coupled[:, i] = (target[0] * ndtr((x - target[1]) / target[2])).sum(0)
            residuals[:, :, i] = (x - means) / deviations
            logs -= residuals[:, :, i] ** 2 / 2 + np.log(deviations)
        return coupled

    def locate(self, levels: Array) -> Array:
        """Apply each marginal quantile function of the mixture to levels shaped (n, d)."""
        return np.column_stack(
            [_invert(x, *self._get_marginal(i)) for i, x in enumerate(levels.T)]
        )

    def compute_log_density(self, levels: Array) -> Array:
        """Return the copula's log density at points, a row each."""
        x = self.locate(levels)
        logs = self.compute_log_pdf(x)
        for i in range(x.shape[1]):
            logs -= self.select([i]).compute_log_pdf(x[:, [i]])
        return logs


def select_copula(copula: Any, columns: Sequence[int]) -> Any:
    """Return the copula of some variables, in that order, from one of OpenTURNS'."""
    mixture = MixtureCopula.from_openturns(copula)
    if mixture is None or len(mixture.weights) == 1:
        return copula.getMarginal(columns)
    return mixture.select(columns).to_openturns()


def rank(values: Array) -> Array:
    """Return the pseudo-observations rank / (n + 1) of a sample shaped (n, d)."""
    return rankdata(values, axis=0) / (len(values) + 1)


def fit_copula(values: Array) -> MixtureCopula:
    """Return the mixture copula that has the least BIC, for a sample shaped (n, d).

    Mixtures are fitted to the values, which keeps clusters elliptical, and to their normal
    scores, which shortens long tails. All are compared by the likelihood of the ranks.
    """
    from sklearn.mixture import GaussianMixture

    n, dimension = values.shape
    levels = rank(values)
    scores = ndtri(levels)
    correlation = (1 - 1e-6) * np.corrcoef(scores.T) + 1e-6 * np.eye(dimension)
    candidates = [MixtureCopula.create_normal(correlation)]
    n_parameters = (dimension + 1) * (dimension + 2) // 2
    most = min(_MAX_COMPONENTS, n // (_ROWS_PER_PARAMETER * n_parameters))
    for size in range(2, most + 1):
        for x in (scores, (values - values.mean(0)) / values.std(0)):
            # The floor on variances keeps a component from sitting on a few tied points.
            mixture = GaussianMixture(size, reg_covar=0.5 / n, random_state=0)
            with warnings.catch_warnings():
                # A fit that has not converged is still a candidate.
                warnings.simplefilter("ignore")
                mixture.fit(x)
            candidates.append(
                MixtureCopula(mixture.weights_, mixture.means_, mixture.covariances_)
            )
    return max(
        candidates,
        key=lambda copula: (
            copula.compute_log_density(levels).sum()
            - len(copula.weights) * n_parameters * np.log(n) / 2
        ),
    )
