"""The Karhunen-Loeve modes of a random field, and its values at any points.

The modes are the eigenvectors of the correlation between some *landmarks*, and Nystrom's
formula extends them to other points. What they leave out is drawn from a seed: random waves
with the field's spectrum, less their projection on the modes. So the field keeps its covariance.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, lru_cache
from hashlib import sha256
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._assembly import name_law
from gemseo_mlmc.inputs._declarations import SMOOTHNESS, RandomField
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.inputs._space import InputSpace, Marginal
from gemseo_mlmc.inputs._splines import speed_up

_MAX_LANDMARKS = 1500
_MAX_MODES = 1000

_MAX_VALUES = 5 * 10**7
"""The size of the largest table of the modes at the points."""

_MOST_LEFT = 1e-3
"""The share of a field's variance that its truncation may leave out, from 100 modes on.

With n modes below that, the share is multiplied by (n / 100)^3.
"""

_NEGLIGIBLE = 1e-6
"""The share that needs no seed."""

_N_WAVES = 256
_CHUNK_SIZE = 4096
_STEP = 1e-4


def _correlate(kernel: str, first: Array, second: Array) -> Array:
    """Return the correlations between points that are divided by the length scales."""
    distances = cdist(first, second)
    if kernel == "gaussian":
        return np.exp(-(distances**2) / 2)
    order = SMOOTHNESS[kernel]
    s = (2 * order) ** 0.5 * distances
    return (1 + (order > 1) * s + (order > 2) * s**2 / 3) * np.exp(-s)


def _spread_out(points: Array) -> Array:
    """Return some of the points, each the farthest from those before it."""
    points = np.unique(points, axis=0)
    if len(points) <= _MAX_LANDMARKS:
        return points
    rows = [0]
    gaps = np.full(len(points), np.inf)
    while len(rows) < _MAX_LANDMARKS:
        gaps = np.minimum(gaps, cdist(points[rows[-1:]], points, "sqeuclidean")[0])
        rows.append(int(gaps.argmax()))
    return points[rows]


class Modes:
    """The leading modes of a field, whose coefficients are independent standard normal inputs."""

    def __init__(self, field: RandomField) -> None:
        self.field = field
        points = field.points / field.length
        self.landmarks = _spread_out(points)
        # A store keeps the coefficients, so the modes must be the same on every processor.
        # Uneven weights split the equal eigenvalues of a symmetric mesh, and fix the signs.
        weights = create_generator("modes").uniform(0.9, 1.1, len(self.landmarks))
        matrix = _correlate(field.kernel, self.landmarks, self.landmarks)
        values, vectors = eigh(matrix * np.outer(weights, weights), driver="evd")
        most = min(
            _MAX_MODES, _MAX_VALUES // len(points), (values > 1e-11 * values[-1]).sum()
        )
        vectors = vectors[:, ::-1][:, :most] * weights[:, None]
        self._weights = (
            vectors * np.sign(weights @ vectors) / np.sqrt(values[::-1][:most])
        )
        probes = create_generator("probes").permutation(points)[:_MAX_LANDMARKS]
        left = 1 - (self.tabulate(probes) ** 2).mean(0, dtype=float).cumsum()
        is_enough = (
            left <= _MOST_LEFT * np.minimum(np.arange(1, most + 1) / 100, 1) ** 3
        )
        self.count = int(is_enough.argmax()) + 1 if is_enough.any() else int(most)
        self._weights = self._weights[:, : self.count]
        self.is_truncated = bool(left[self.count - 1] > _NEGLIGIBLE)
        """Whether a seed follows the coefficients, for what the modes leave out."""

    def tabulate(self, points: Array) -> Array:
        """Return the modes at points that are divided by the length scales."""
        table = np.empty((len(points), self._weights.shape[1]), np.float32)
        for start in range(0, len(points), _CHUNK_SIZE):
            rows = slice(start, start + _CHUNK_SIZE)
            correlations = _correlate(self.field.kernel, points[rows], self.landmarks)
            table[rows] = correlations @ self._weights
        return table

    @cached_property
    def at_landmarks(self) -> tuple[Array, Array]:
        """The modes at the landmarks, and the map from a gradient in them to one at the landmarks.

        Both are shaped ``(mode, landmark)``.
        """
        return self.tabulate(self.landmarks).T, self._weights.T

    def draw_waves(self, seed: float, points: Array) -> tuple[Array, Array]:
        """Return a draw of the whole field at some points, and its coefficients on the modes."""
        rng = create_generator(f"field/{seed:.0f}")
        frequencies = rng.standard_normal((points.shape[1], _N_WAVES))
        if np.isfinite(order := SMOOTHNESS[self.field.kernel]):
            # Matern's spectrum is Student's law.
            frequencies /= np.sqrt(rng.gamma(order, 1 / order, _N_WAVES))
        phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
        both = np.vstack([points, self.landmarks]) - self.landmarks[0]
        chunks = np.split(both, range(_CHUNK_SIZE, len(both), _CHUNK_SIZE))
        values = np.hstack([np.cos(x @ frequencies + phases).sum(1) for x in chunks])
        here, at_landmarks = np.split(values * (2 / _N_WAVES) ** 0.5, [len(points)])
        return here, at_landmarks @ self._weights


find_modes = lru_cache(8)(Modes)


def describe_fields(space: InputSpace) -> dict[str, str]:
    """Return a hash of each field, as the same coefficients mean nothing for another."""
    return {
        name: sha256(
            f"{field.kernel} {name_law(field.law)}".encode()
            + (field.points / field.length).tobytes()
        ).hexdigest()[:12]
        for name, field in space.fields.items()
    }


class _FieldAtPoints:
    """The map from a field's inputs to its values at some points."""

    def __init__(self, field: RandomField, points: Any) -> None:
        self._modes = find_modes(field)
        self._law = speed_up(Marginal(field.law))
        self.points = field.read_points(points) / field.length

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_table"}

    @cached_property
    def _table(self) -> Array:
        table = self._modes.tabulate(self.points)
        if not self._modes.is_truncated:
            # Between the field's own points, the modes only interpolate it.
            table /= np.linalg.norm(table, axis=1, keepdims=True) + 1e-30
        # Finite differences of a model need more digits than a large table has room for.
        return table.astype(float) if table.size < _MAX_VALUES / 4 else table

    def _compute_scores(self, inputs: Array) -> Array:
        coefficients = inputs[:, : self._modes.count].copy()
        scores = np.zeros((len(inputs), len(self.points)))
        for row in range(len(inputs)) if self._modes.is_truncated else ():
            scores[row], projection = self._modes.draw_waves(
                inputs[row, -1], self.points
            )
            coefficients[row] -= projection
        return scores + coefficients.astype(self._table.dtype) @ self._table.T

    def _convert(self, scores: Array) -> Array:
        levels = ndtr(scores.clip(-8, 8)).ravel()
        return self._law.compute_quantiles(levels).reshape(scores.shape)

    def __call__(self, inputs: Array) -> Array:
        return self._convert(self._compute_scores(inputs))

    def pull_back(self, inputs: Array, jacobians: Array) -> Array:
        """Return Jacobians in the inputs, given them in the values as ``(run, output, point)``."""
        scores = self._compute_scores(inputs)
        slopes = (self._convert(scores + _STEP) - self._convert(scores - _STEP)) / (
            2 * _STEP
        )
        by_modes = (jacobians * slopes[:, None]).astype(self._table.dtype) @ self._table
        return np.pad(by_modes, [(0, 0), (0, 0), (0, self._modes.is_truncated)])


class LevelInputs:
    """The map from the inputs of a study to those of a level, where a field is its values.

    Args:
        sizes: The sizes of the study's inputs.
        fields: Those that are fields.
        points: The points at which the level takes some of these, if not at their own.
    """

    def __init__(
        self,
        sizes: Mapping[str, int],
        fields: Mapping[str, RandomField],
        points: Mapping[str, Any],
    ) -> None:
        for name in points.keys() - fields.keys():
            raise ValueError(describe_unknown("random field", name, fields))
        self._columns = locate(sizes)
        self._fields = {
            name: _FieldAtPoints(field, points.get(name, field.points))
            for name, field in fields.items()
        }
        self.sizes = {**sizes, **{k: len(v.points) for k, v in self._fields.items()}}
        """The sizes of the level's inputs."""

    def __call__(self, inputs: Array) -> Array:
        """Return a copy of some points, as the level takes them."""
        if not self._fields:
            return inputs.copy()
        blocks = {name: inputs[:, columns] for name, columns in self._columns.items()}
        blocks |= {name: one(blocks[name]) for name, one in self._fields.items()}
        return np.hstack(list(blocks.values()))

    def pull_back(self, inputs: Array, jacobians: Array) -> Array:
        """Return Jacobians in the study's inputs, given them as ``(run, output, level input)``."""
        blocks = {name: jacobians[..., c] for name, c in locate(self.sizes).items()}
        for name, one in self._fields.items():
            blocks[name] = one.pull_back(inputs[:, self._columns[name]], blocks[name])
        return np.concatenate(list(blocks.values()), 2)
