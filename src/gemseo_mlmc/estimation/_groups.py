"""The data of an estimator: groups of columns that share their points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._curves import hold

N_FOLDS = 8
"""The number of folds that cross-fit the weights, and of scrambled nets."""


class Key(NamedTuple):
    """The name of a column."""

    kind: Literal["level", "surrogate", "step", "shadow"]
    """The runs of f_l, its surrogate g_l, the surrogate h_l of f_l - f_(l-1), or g_l - h_l."""

    level: int

    family: int = 0
    """The index of the kind of surrogate, if several kinds are used together."""


def level_key(level: int) -> Key:
    """Return the name of a level's column."""
    return Key("level", int(level))


def surrogate_key(level: int) -> Key:
    """Return the name of the column of a level's surrogate."""
    return Key("surrogate", int(level))


def step_key(level: int) -> Key:
    """Return the name of the surrogate of the step to a level."""
    return Key("step", int(level))


def shadow_key(level: int) -> Key:
    """Return the name of the column of a level's surrogate minus that of its step."""
    return Key("shadow", int(level))


def is_level(key: Key) -> bool:
    """Tell whether a column holds model runs."""
    return key.kind == "level"


def _transpose(matrix: Array) -> Array:
    """Transpose by blocks, as each row of a wide output is in another page of memory."""
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix.T
    transposed = np.empty(matrix.shape[::-1], matrix.dtype)
    for start in range(0, len(matrix), 256):
        rows = slice(start, start + 256)
        transposed[:, rows] = matrix[rows].T
    return transposed


@dataclass(frozen=True)
class Column:
    """The outputs ``scores @ basis`` of a level or surrogate, ``(n_runs, output size)``."""

    scores: Array
    basis: Array | None = None

    reached: Array | None = None
    """If curves end early, where each run has a value; later scores repeat its last one."""

    @staticmethod
    def read(outputs: Array) -> Column:
        """Return the column of a level's runs, whose curves may end in NaN."""
        held = hold(outputs)
        return Column(held, None, None if held is outputs else ~np.isnan(outputs))

    def __getitem__(self, rows: Array | slice) -> Column:
        reached = None if self.reached is None else self.reached[rows]
        return Column(self.scores[rows], self.basis, reached)

    def take_reached(self, components: Array) -> Array:
        """Return a mask of the runs that get to some components, shaped as :meth:`take`."""
        if self.reached is None:
            return np.ones((len(components), len(self.scores)), dtype=bool)
        return Column(self.reached).take(components)

    def take(self, components: Array) -> Array:
        """Return output components, shaped ``(n_components, n_rows)``."""
        if self.basis is None:
            if len(components) > 1 and (np.diff(components) == 1).all():
                return _transpose(self.scores[:, components[0] : components[-1] + 1])
            return np.ascontiguousarray(np.take(self.scores, components, axis=1).T)
        return self.basis[:, components].T @ self.scores.T

    def get_head(self, n_rows: int) -> Array:
        """Return the outputs of the first runs, shaped ``(n_rows, output size)``."""
        scores = self.scores[:n_rows]
        return scores if self.basis is None else scores @ self.basis


@dataclass(frozen=True)
class Moments:
    """The exact moments of a column, shaped ``(1 or N_FOLDS, output size)``.

    An unknown mean is NaN.
    """

    mean: Array
    variance: Array | None = None

    unseen: Array | None = None
    """For a surrogate, the estimated error of each fit outside its training points."""


@dataclass(frozen=True)
class Group:
    """Columns evaluated at the same points."""

    inputs: Array
    """The inputs, shaped ``(n_runs, dimension)``; a pick-freeze point takes several runs."""

    columns: dict[Key, Column]

    indices: Array
    """The position of each point in its stream."""

    stream: str
    """Groups are independent unless they draw from the same stream."""

    n_nets: int = 0
    """The number of scrambled nets the points are dealt from; 0 if they are random."""

    inflation: float = 1.0
    """A factor on the variance, as cross-fitted surrogates make the folds correlated."""

    valid: dict[Key, Array] | None = None
    """For each level, a mask of its successful runs, if :meth:`keep` kept failed points."""

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.indices)

    @property
    def levels(self) -> list[int]:
        """The levels that were run."""
        return [key.level for key in self.columns if is_level(key)]

    def map(self, convert: Callable[[Group, Key], Column]) -> Group:
        """Return the group with other outputs; ``convert`` computes each of their columns."""
        return replace(self, columns={key: convert(self, key) for key in self.columns})

    def get_head(self, size: int) -> Group:
        """Return the group at its first ``size`` points; not for a pick-freeze design."""
        return replace(
            self.map(lambda group, key: group.columns[key][:size]),
            inputs=self.inputs[:size],
            indices=self.indices[:size],
            valid=self.valid and {key: mask[:size] for key, mask in self.valid.items()},
        )

    def _get_rows(self, points: Array) -> Array:
        n_rows = len(self.inputs) // self.size
        return (points[:, None] * n_rows + np.arange(n_rows)).ravel()

    def _select(self, mask: Array) -> Group:
        rows = self._get_rows(np.flatnonzero(mask))
        columns = {key: column[rows] for key, column in self.columns.items()}
        kept = replace(self, columns=columns, valid=None)
        return replace(kept, inputs=self.inputs[rows], indices=self.indices[mask])

    def keep(self, valid: Mapping[Key, Array]) -> Group:
        """Return the group without its failed points, given each level's successes.

        A point that fails on one level is dropped from all of them, unless the failures
        depend on the outputs. A cheap level would then have a different mean here and
        in its other groups, so each level keeps its own successes instead. A surrogate
        keeps every point, as its statistic is known over the whole space.
        """
        shared: Array = np.logical_and.reduce(list(valid.values()))
        if shared.all():
            return replace(self, valid=None)
        if any(self._is_selective(key, own, shared) for key, own in valid.items()):
            return self.mask(valid)
        if all(map(is_level, self.columns)):
            return self._select(shared)
        return self.mask(dict.fromkeys(valid, shared))

    def _is_selective(self, key: Key, own: Array, shared: Array) -> bool:
        """Tell whether a level's mean or variance differs at the points where others fail."""
        is_orphan = ~shared[own]
        if not is_orphan.any() or is_orphan.all():
            return False
        scores = self.columns[key].scores[:: len(self.inputs) // self.size]
        values = centre(scores[own, :: max(scores.shape[1] // 8, 1)].T)
        values = np.vstack([values, centre(values**2)])
        count = int(is_orphan.sum())
        spread = values.std(1) * np.sqrt(count * (1 - is_orphan.mean()))
        # A z-test, lenient for few failures, as a false positive only costs variance.
        bar = 1.3 + 0.25 * np.log2(count)
        return bool((np.abs(values[:, is_orphan].sum(1)) > bar * spread).any())

    def mask(self, valid: Mapping[Key, Array]) -> Group:
        """Return the group with each failed run replaced by a good one of no weight."""
        columns = dict(self.columns)
        for key, own in valid.items():
            rows = self._get_rows(np.where(own, np.arange(self.size), own.argmax()))
            columns[key] = columns[key][rows]
        return replace(self, columns=columns, valid=dict(valid))

    def get_successes(self, *keys: Key) -> Group:
        """Return the group at the points where some levels, or all, succeeded."""
        if self.valid is None:
            return self
        return self._select(np.all([self.valid[k] for k in keys or self.valid], axis=0))

    def split(self, n_parts: int) -> list[Array | slice]:
        """Return the points of each part, by index modulo ``n_parts``.

        A part that would be empty gets a copy of another part's point.
        """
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
            first = self.average_nets(first)
            second = self.average_nets(second)
        return (first * second).mean(-1) / max(first.shape[-1] - 1, 1)


def centre(values: Array) -> Array:
    """Subtract the mean along the last axis; a constant gives exact zeros."""
    shifted = values - values[..., :1]
    shifted -= shifted.mean(-1, keepdims=True)
    return shifted


def compute_variance(values: Array) -> Array:
    """Return the variance along the last axis; a constant gives an exact zero."""
    deviations = centre(values)
    return np.einsum("...n,...n->...", deviations, deviations) / values.shape[-1]


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with zero where the denominator is zero."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def compute_q2(outputs: Array, predictions: Array) -> Array:
    """Return one minus the mean squared error over the variance, for each column."""
    variance = compute_variance(outputs.T)
    return 1 - divide(((outputs - predictions) ** 2).mean(0), variance)
