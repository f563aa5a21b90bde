"""Inputs with heavy tails, whose rare values make much of a moment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import draw_net
from gemseo_mlmc.inputs._space import InputSpace, Marginal

_CHANCES = np.array([1e-4, 1e-8, 1e-12])
"""The probabilities beyond the quantiles that measure a tail."""

_HEAVY = 8.0
"""The index below which a tail is heavy; an exponential one has 23 there."""

_STEADY = 1.1
"""A tail whose index grows by more between these quantiles is no power, as a lognormal's."""

_FLARE = 0.12
"""The cubic term that carries the ends of a thousand normal scores out to about eight."""

_REACH = 7.65
"""The score of a probability of 1e-14; some laws have no finite quantile much further."""


class HeavyTail(NamedTuple):
    """The heavier tail of an input."""

    order: float
    """The order from which the input has no moment; infinite if it has them all."""

    median: float

    spread: float
    """The distance between the quartiles."""

    far: Array
    """Two values far out in the tail."""


def _find_heavy_tail(marginal: Marginal) -> HeavyTail | None:
    if marginal.is_bounded or marginal.is_discrete or marginal.is_measured:
        return None
    low, median, high = marginal.compute_quantiles(np.array([0.25, 0.5, 0.75]))
    sides = [marginal.compute_quantiles(levels) for levels in (_CHANCES, 1 - _CHANCES)]
    values = max(sides, key=lambda values: abs(values[1] - median))
    rises = np.diff(np.log(np.abs(values - median) + 1e-300))
    inner, outer = -np.diff(np.log(_CHANCES)) / np.maximum(rises, 1e-9)
    if not (outer < _HEAVY and high > low):
        return None
    order = outer if outer < _STEADY * inner else np.inf
    return HeavyTail(float(order), median, high - low, values[:2])


def find_heavy_tails(space: InputSpace) -> dict[int, HeavyTail]:
    """Return the heavy tails of a space, by column."""
    tails = enumerate(map(_find_heavy_tail, space.marginals))
    return {column: tail for column, tail in tails if tail}


@dataclass(frozen=True)
class TailLaw:
    """A law of normal scores that reaches far into the tails of some inputs."""

    dimension: int
    columns: tuple[int, ...]

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return normal scores, and weights that add up to one."""
        normals = ndtri(draw_net(size, self.dimension, rng))
        plain = normals[:, self.columns]
        normals[:, self.columns] = flared = plain + _FLARE * plain**3
        logs = np.log1p(3 * _FLARE * plain**2) + (plain**2 - flared**2) / 2
        weights = np.exp(logs.sum(1))
        return normals.clip(-_REACH, _REACH), weights / weights.sum()


def create_tail_law(space: InputSpace) -> TailLaw | None:
    """Return the law with which to integrate moments, if some input has a heavy tail."""
    columns = tuple(find_heavy_tails(space))
    return TailLaw(space.dimension, columns) if columns else None
