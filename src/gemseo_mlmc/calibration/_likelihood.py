"""The normal likelihood of the measurements, as a function of the scores of each test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._observations import Measurements, slice_by_output
from gemseo_mlmc.calibration._scores import Scores
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED

SCALE_PRIOR = 0.3, 2.5
"""The log-normal prior of an inferred standard deviation.

These are its median, over the standard deviation of the measurements, and the standard
deviation of its logarithm.
"""

_LENGTH = 0.3
"""The length scale of a discrepancy, over the range of the times or of a condition."""

_MAX_ANCHORS = 128


@dataclass(frozen=True)
class Unknown:
    """A standard deviation that is inferred."""

    kind: str
    name: str
    median: float

    def __call__(self, normals: Array) -> Array:
        return self.median * np.exp(SCALE_PRIOR[1] * normals.clip(-8, 8))


def _expand_discrepancy(one: Measurements, tests: Array) -> Array:
    """Return a matrix A such that A z is a discrepancy of variance 1, for standard normal z.

    Half of its variance is a constant offset. The other half is a Matern 3/2 process of the
    time and the conditions, in Nystrom's approximation. The components of a short vector
    have no order, so the process treats them as independent.
    """
    points = np.column_stack([tests[one.tests], one.places])
    spans = np.ptp(points, axis=0)
    if not one.is_curve and spans[-1] < MAX_UNREDUCED:
        spans[-1] = 0.1
    points = points / (_LENGTH * np.where(spans > 0, spans, 1))
    anchors = np.random.default_rng(0).permutation(np.unique(points, axis=0))
    anchors = anchors[:_MAX_ANCHORS]

    def correlate(first: Array) -> Array:
        distances = 3**0.5 * cdist(first, anchors)
        return (1 + (1 + distances) * np.exp(-distances)) / 2

    values, vectors = np.linalg.eigh(correlate(anchors))
    is_kept = values > 1e-9
    return correlate(points) @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))


class Likelihood:
    """The likelihood of ``measurement = model + discrepancy + noise``.

    A rotation makes the errors independent. One Gram matrix then summarises all the values
    that share a variance, so the cost does not grow with the number of measurements.

    Args:
        scores: The measurements and their scores.
        tests: The conditions of each test.
        discrepancies: The deviation of the outputs' discrepancies, or NaN to infer it.
    """

    def __init__(
        self, scores: Scores, tests: Array, discrepancies: Mapping[str, float]
    ) -> None:
        self.scores = scores
        self.discrepancies = discrepancies
        self.unknowns: list[Unknown] = []
        measurements = scores.measurements
        owners = np.hstack([m.tests for m in measurements])
        is_own = owners[:, None] == range(len(tests))
        loadings = is_own[..., None] * scores.axes[:, None]
        self.loadings = loadings.reshape(len(owners), -1)
        """The derivatives of the values in the scores, ``(n_values, n_tests * n_scores)``."""
        values = np.hstack([m.values for m in measurements])
        table = np.column_stack([self.loadings, values / scores.units - scores.centre])
        grams = []
        counts = []
        variances = []
        n_unknowns = 2 * len(measurements)
        for one, rows in zip(measurements, slice_by_output(measurements)):
            own = table[rows]
            units = scores.units[rows]
            # The variance is plain[0] + sum(plain[k] * unknown_k**2).
            plain = np.zeros(1 + n_unknowns)
            plain[0] = scores.rest[rows].mean() + (one.noise is not None)
            if one.noise is None:
                plain[self._add_unknown("noise", one)] = units[0] ** -2.0
            count = len(own)
            if one.name in discrepancies:
                columns = _expand_discrepancy(one, tests) / units[:, None]
                vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
                given = discrepancies[one.name]
                slopes = np.zeros(1 + n_unknowns)
                if np.isnan(given):
                    slopes[self._add_unknown("discrepancy", one)] = 1
                else:
                    slopes[0] = given**2
                turned = vectors.T @ own
                own = own - vectors @ turned
                count = count - len(sizes)
                grams += [np.outer(row, row) for row in turned]
                counts += [1] * len(sizes)
                variances += [plain + size**2 * slopes for size in sizes]
            grams.append(own.T @ own * (count > 0))
            counts.append(count)
            variances.append(plain)
        self._grams = np.array(grams)
        self._counts = np.array(counts)
        self._variances = np.array(variances).T[: 1 + len(self.unknowns)]

    def _add_unknown(self, kind: str, one: Measurements) -> int:
        size = np.abs(one.values).max()
        spread = one.values.std() if np.ptp(one.values) > 1e-12 * size else size
        self.unknowns.append(Unknown(kind, one.name, SCALE_PRIOR[0] * (spread or 1.0)))
        return len(self.unknowns)

    def _expand(
        self, means: Array, normals: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the terms of the quadratic form at some scores, and the log-determinant.

        After a step s of the scores, the form is ``misfit - 2 pull s + s curvature s``.
        """
        squares = [one(column) ** 2 for one, column in zip(self.unknowns, normals.T)]
        variances = self._variances[:1]
        if squares:
            variances = variances + np.transpose(squares) @ self._variances[1:]
        gram = np.tensordot(1 / variances, self._grams, 1)
        curvature = gram[:, :-1, :-1]
        first = gram[:, -1, :-1]
        pull = first - (curvature @ means[..., None])[..., 0]
        misfit = gram[:, -1, -1] - ((first + pull) * means).sum(1)
        return misfit, pull, curvature, np.log(variances) @ self._counts

    def integrate(
        self, means: Array, deviations: Array, normals: Array
    ) -> tuple[Array, Array, Array]:
        """Return the log-likelihood of uncertain scores, its gradient, and the misfit in it.

        Args:
            means: The scores' means, shaped ``(n_points, n_tests * n_scores)``.
            deviations: Their independent standard errors, which are integrated out.
            normals: The normal scores of the unknown deviations.
        """
        misfit, pull, curvature, logs = self._expand(means, normals)
        matrix = deviations[:, :, None] * curvature * deviations[:, None]
        diagonal = np.einsum("nii->ni", matrix)
        diagonal += 1 + 1e-12 * diagonal
        solved = np.linalg.solve(matrix, (deviations * pull)[..., None])
        step = deviations * solved[..., 0]
        misfit = misfit - (pull * step).sum(1)
        gradient = pull - (curvature @ step[..., None])[..., 0]
        return -(misfit + logs + np.linalg.slogdet(matrix)[1]) / 2, gradient, misfit

    def evaluate(self, means: Array, steps: Array, normals: Array) -> Array:
        """Return the log-likelihood of draws, given as steps ``(point, draw, score)``."""
        misfit, pull, curvature, logs = self._expand(means, normals)
        changes = ((steps @ curvature - 2 * pull[:, None]) * steps).sum(2)
        return -(misfit + logs + changes.T) / 2

    def predict(self, scores: Array) -> Array:
        """Return the values that go with scores, along the last axis."""
        return (scores @ self.loadings.T + self.scores.centre) * self.scores.units
