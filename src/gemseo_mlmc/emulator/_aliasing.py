"""The effects that some runs cannot show.

An input may take two values only, the inputs may vary one at a time, or a category may have a
label that no run has. The hyperparameters then learn that what the runs cannot see is not
there, and the draws would all agree on it. So each draw gets a guess of these effects, in
deviations of the output.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._level import N_PAIRS
from gemseo_mlmc.inputs._random import create_generator, draw_net

_MAX_COMPARED = 256
_ROUND_OFF = 1e-11

_ALIASED = 0.65
"""The standard deviation of the curvatures and interactions that the runs hide."""

_UNSEEN = 1.9
"""The standard deviation of a label's effect: a label is declared as it is unlike the others."""


def _correlate(first: Array, second: Array) -> Array:
    """Return the covariance of a random polynomial of degree two."""
    return (1 + first @ second.T / first.shape[1]) ** 2


def _count_quadratics(features: Array) -> int:
    """Return how many independent polynomials of degree two some points tell apart."""
    values = np.linalg.eigvalsh(_correlate(features, features))
    return int((values > _ROUND_OFF * values[-1]).sum())


class Aliases:
    """Random polynomials of degree two that vanish at some runs.

    Args:
        features: The runs.
        columns: The features that they are polynomials of.
    """

    def __init__(self, features: Array, columns: Array) -> None:
        self._columns = columns
        self._features = features = features[:, columns]
        size = 1 + len(columns)
        self._forms = create_generator("aliases").standard_normal((N_PAIRS, size, size))
        inverse = np.linalg.pinv(_correlate(features, features), _ROUND_OFF, True)
        self._weights = self._evaluate(features) @ inverse

    def _evaluate(self, features: Array) -> Array:
        z = np.column_stack([np.ones(len(features)), features / len(features.T) ** 0.5])
        return np.array([(z @ form * z).sum(1) for form in self._forms])

    def draw(self, sites: Sites, score: int) -> Array:
        """Return zero, then the draws in antithetic pairs; each score has its own order."""
        features = sites.features[:, self._columns]
        fitted = self._weights @ _correlate(self._features, features)
        values = np.roll(self._evaluate(features) - fitted, score, axis=0)
        return _ALIASED * np.vstack([0 * values[0], values, -values])


class UnseenLabels:
    """A random effect of each label that no run has.

    Args:
        labels: The column of each, and its index.
    """

    def __init__(self, labels: list[tuple[int, int]]) -> None:
        self._columns, self._indices = np.transpose(labels)
        self._effects = _UNSEEN * ndtri(
            draw_net(N_PAIRS, len(labels), create_generator("labels"))
        )

    def draw(self, sites: Sites, score: int) -> Array:
        """Return zero, then the draws in antithetic pairs; each score has its own order."""
        has_label = sites.values[:, self._columns].round() == self._indices
        values = np.roll(self._effects, score, axis=0) @ has_label.T
        return np.vstack([0 * values[0], values, -values])


def find_aliases(coordinates: Coordinates, inputs: Array) -> Aliases | None:
    """Return what some runs hide, if random ones would show more.

    Discrete inputs are left out, as random points of theirs hide as much by chance.
    """
    space = coordinates.space
    is_discrete = ~space.is_smooth
    runs = np.unique(np.where(is_discrete, inputs[0], inputs), axis=0)
    runs = np.random.default_rng(0).permutation(runs)[:_MAX_COMPARED]
    seen = coordinates.locate(runs).features
    size = int((~is_discrete).sum())
    count = _count_quadratics(seen - seen[0])
    if count >= min(len(runs), (size + 1) * (size + 2) // 2):
        return None
    unit = draw_net(_MAX_COMPARED, space.dimension, create_generator("review"))
    sample = np.where(is_discrete, inputs[0], space.from_unit(unit[: len(runs)]).values)
    usual = coordinates.locate(sample).features
    columns = np.flatnonzero(np.ptp(usual, axis=0))
    count, least = (_count_quadratics(z[:, columns]) for z in (seen, usual))
    return Aliases(seen, columns) if count < least - (least == len(runs)) else None


def list_hidden_effects(
    coordinates: Coordinates, inputs: Array
) -> list[Aliases | UnseenLabels]:
    """Return the effects that runs at some inputs cannot show."""
    aliases = find_aliases(coordinates, inputs)
    effects: list[Aliases | UnseenLabels] = [aliases] if aliases else []
    if labels := coordinates.space.list_missing_labels(inputs):
        effects.append(UnseenLabels(labels))
    return effects
