"""The data of an estimator: groups of columns that share their points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gemseo_mlmc._typing import Array

N_FOLDS = 8
"""The number of folds that cross-fit the weights, and of scrambled nets."""


def level_key(level: int) -> str:
    """Return the name of a level's column."""
    return f"f{level}"


def surrogate_key(level: int) -> str:
    """Return the name of the column of a level's surrogate."""
    return f"g{level}"


def shadow_key(level: int) -> str:
    """Return the name of the column of a level's surrogate minus that of its step."""
    return f"t{level}"


def is_level(key: str) -> bool:
    """Tell whether a column holds model runs."""
    return key[0] == "f"


@dataclass(frozen=True)
class Column:
    """The outputs ``scores @ basis`` of a level or surrogate, one row a run."""

    scores: Array
    basis: Array | None = None

    def take(self, components: Array) -> Array:
        """Return output components, shaped ``(n_components, n_rows)``."""
        if self.basis is None:
            return np.ascontiguousarray(np.take(self.scores, components, axis=1).T)
        return self.basis[:, components].T @ self.scores.T


@dataclass(frozen=True)
class Moments:
    """The exact moments of a column, shaped ``(1 or N_FOLDS, output size)``.

    An unknown mean is NaN.
    """

    mean: Array
    variance: Array | None = None

    unseen: Array | None = None
    """For a surrogate, what each of its fits misses beyond its training points."""


@dataclass(frozen=True)
class Group:
    """Columns evaluated at the same points."""

    inputs: Array
    """The inputs, one row a run; a pick-freeze point takes several rows."""

    columns: dict[str, Column]

    indices: Array
    """The position of each point in its stream."""

    stream: str
    """Groups are independent unless they draw from the same stream."""

    n_nets: int = 0
    """The number of scrambled nets the points are dealt from; 0 if they are random."""

    inflation: float = 1.0
    """The factor on the variance that covers surrogates trained on other folds."""

    valid: Array | None = None
    """Where the runs succeeded, if failed points are kept; see :meth:`keep`."""

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.indices)

    @property
    def levels(self) -> list[int]:
        """The levels that were run."""
        return [int(key[1:]) for key in self.columns if is_level(key)]

    def _get_rows(self, points: Array) -> Array:
        n_rows = len(self.inputs) // self.size
        return (points[:, None] * n_rows + np.arange(n_rows)).ravel()

    def _select(self, mask: Array) -> Group:
        rows = self._get_rows(np.flatnonzero(mask))
        columns = {
            k: replace(c, scores=c.scores[rows]) for k, c in self.columns.items()
        }
        inputs, indices = self.inputs[rows], self.indices[mask]
        return replace(
            self, inputs=inputs, columns=columns, indices=indices, valid=None
        )

    def keep(self, valid: Array) -> Group:
        """Return the group without the runs of the points that failed.

        A surrogate's statistic is known over the whole space, so it must keep these
        points. The levels then repeat a good run there, which is given no weight.
        """
        if valid.all():
            return replace(self, valid=None)
        if all(map(is_level, self.columns)):
            return self._select(valid)
        rows = self._get_rows(np.where(valid, np.arange(self.size), valid.argmax()))
        columns = {
            key: Column(column.scores[rows]) if is_level(key) else column
            for key, column in self.columns.items()
        }
        return replace(self, columns=columns, valid=valid)

    @cached_property
    def successes(self) -> Group:
        """The group at the points where all the runs succeeded."""
        return self if self.valid is None else self._select(self.valid)

    def split(self, n_parts: int) -> list[Array | slice]:
        """Deal the points into parts; one that would be empty borrows a point."""
        size = self.size
        if size >= n_parts and self.indices[-1] == size - 1:
            return [slice(part, None, n_parts) for part in range(n_parts)]
        labels = self.indices % n_parts
        parts = [np.flatnonzero(labels == part) for part in range(n_parts)]
        return [
            rows if len(rows) else np.array([part % size])
            for part, rows in enumerate(parts)
        ]

    @cached_property
    def folds(self) -> list[Array | slice]:
        """The points of each fold."""
        return self.split(N_FOLDS)

    def average_nets(self, values: Array) -> Array:
        """Average values over each net, along the last axis."""
        nets = self.split(self.n_nets)
        return np.stack([values[..., rows].mean(-1) for rows in nets], axis=-1)

    def covary_means(self, first: Array, second: Array) -> Array:
        """Estimate the covariance of the sample means of two centred series."""
        if self.n_nets:
            first, second = self.average_nets(first), self.average_nets(second)
        return (first * second).mean(-1) / max(first.shape[-1] - 1, 1)


def centre(values: Array) -> Array:
    """Subtract the mean along the last axis; a constant gives exact zeros."""
    shifted = values - values[..., :1]
    shifted -= shifted.mean(-1, keepdims=True)
    return shifted


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with zero where the denominator is zero."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def compute_q2(outputs: Array, predictions: Array) -> Array:
    """Return one minus the mean squared error over the variance, for each column."""
    variance = centre(outputs.T).var(1)
    return 1 - divide(((outputs - predictions) ** 2).mean(0), variance)
