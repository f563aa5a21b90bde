"""A tail of the outputs, and the points at which an emulator is read to measure it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import Layout, create_statistic
from gemseo_mlmc.estimation._paths import measure_quantile
from gemseo_mlmc.estimation._quantile import Quantile, Superquantile
from gemseo_mlmc.estimation._statistics import Probability
from gemseo_mlmc.sampling._rare import Mixture, find_regions
from gemseo_mlmc.sampling._streams import create_generator
from gemseo_mlmc.surrogates._emulator import Emulator
from gemseo_mlmc.surrogates._sites import Sites

_BOLDNESS = 2.0
"""The deviations by which the emulator is raised, to find where the model might fail."""


@dataclass(frozen=True)
class Limit:
    """The event that some components, or one of them, reach their thresholds."""

    components: Array
    signs: Array

    thresholds: Array
    """For a quantile, zero until it is found."""

    tail: float = 0.0
    """For a quantile, the probability of the event."""

    is_any: bool = False
    has_excess: bool = False
    """Whether the mean beyond the quantile is wanted."""

    scales: Array | float = 1.0
    """The spread of each component, which puts their margins in one unit."""

    def measure(self, values: Array) -> Array:
        """Return by how much the event holds, given the components along a first axis."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        margins = (values - self.thresholds.reshape(shape)) * (
            self.signs / self.scales
        ).reshape(shape)
        return margins.max(0) if self.is_any else margins.min(0)


def list_limits(
    name: str, arguments: Mapping[str, Any], layout: Layout
) -> dict[str, list[Limit]]:
    """Return, by output, the event behind each value of a statistic; none if it is no tail."""
    statistic, columns = create_statistic(name, arguments, layout)
    if isinstance(statistic, Probability):
        signs = np.broadcast_to(
            np.where(statistic.greater, 1.0, -1.0), statistic.thresholds.shape
        )
        is_any = getattr(statistic, "is_any", False)
        return {
            output: [
                Limit(part, signs[part], statistic.thresholds[part], is_any=is_any)
                for part in ([rows] if statistic.is_joint else rows[:, None])
            ]
            for output, rows in columns.items()
        }
    if isinstance(statistic, (Quantile, Superquantile)):
        has_excess = isinstance(statistic, Superquantile)
        is_upper = (
            statistic.greater
            if isinstance(statistic, Superquantile)
            else statistic.level >= 0.5
        )
        sign, tail = (1.0, 1 - statistic.level) if is_upper else (-1.0, statistic.level)
        return {
            output: [
                Limit(
                    part,
                    np.array([sign]),
                    np.zeros(1),
                    max(tail, 1e-14),
                    False,
                    has_excess,
                )
                for part in rows[:, None]
            ]
            for output, rows in columns.items()
        }
    return {}


class Region:
    """Weighted points that cover a limit's event, as the emulator has it or might.

    Args:
        emulator: The emulator.
        limit: The event.
        size: The number of points, a power of two.
        seed: What seeds the points.
    """

    def __init__(
        self, emulator: Emulator, limit: Limit, size: int, seed: str = ""
    ) -> None:
        self.emulator, coordinates = emulator, emulator.coordinates
        spreads = emulator.reference[:, limit.components].std(0)
        self.limit = limit = replace(limit, scales=np.where(spreads > 0, spreads, 1.0))
        generator, dimension = (
            create_generator(f"region/{seed}"),
            coordinates.space.dimension,
        )

        def score(normals: Array) -> Array:
            sites = coordinates.from_normal(normals)
            return self.limit.measure(emulator.predict(sites, limit.components).T)

        def dare(normals: Array) -> Array:
            margins, doubts, noises = self.judge(coordinates.from_normal(normals))
            return margins + _BOLDNESS * np.hypot(doubts, noises)

        law, level = find_regions(
            score, dimension, generator, None if limit.tail else 0.0, limit.tail
        )
        self._move(level)
        bold = find_regions(dare, dimension, generator, 0.0)[0]
        self.law = Mixture.join(
            [(0.55, law), (0.35, bold), (0.1, Mixture.create_wide(dimension))]
        )
        self.normals, self.weights = self.law.draw(size, generator)
        self.sites = coordinates.from_normal(self.normals)
        self.margins, self.doubts, self.noises = self.judge(self.sites)
        if limit.tail:
            level = measure_quantile(self.margins[None], self.weights, limit.tail)[0]
            self._move(level)
            self.margins = self.margins - level

    def _move(self, level: float) -> None:
        limit = self.limit
        self.limit = replace(
            limit, thresholds=limit.thresholds + level * limit.signs * limit.scales
        )

    def judge(self, sites: Sites) -> tuple[Array, Array, Array]:
        """Return the margins at points, their doubt, and the noise about them."""
        limit = self.limit
        values, doubts, noises = self.emulator.predict_doubt(sites, limit.components)
        margins = (values - limit.thresholds) * limit.signs / limit.scales
        leaders = margins.argmax(1) if limit.is_any else margins.argmin(1)
        rows = np.arange(len(sites))
        return (
            margins[rows, leaders],
            (doubts / limit.scales)[rows, leaders],
            (noises / limit.scales)[rows, leaders],
        )

    def weigh_scores(self, rows: Array, shares: Array) -> Array:
        """Return what a unit of variance of each of the emulator's scores costs at points.

        The chance of being on the wrong side falls with the share of the doubt that is lifted.
        """
        limit = self.limit
        values = self.emulator.predict(self.sites[rows], limit.components)
        margins = (values - limit.thresholds) * limit.signs / limit.scales
        leaders = margins.argmax(1) if limit.is_any else margins.argmin(1)
        components, scales = (
            limit.components[leaders],
            np.broadcast_to(limit.scales, margins.shape[1])[leaders],
        )
        slopes = self.emulator.get_loadings(components)
        variances = self.doubts[rows] ** 2 + self.noises[rows] ** 2
        return (
            shares
            * (slopes / scales) ** 2
            / (variances + 1e-3 * np.median(variances) + 1e-300)
        )

    def get_chances(self, factor: float = 1.0) -> Array:
        """Return the probability of the event at each point, with the doubt scaled."""
        return ndtr(
            self.margins / (np.hypot(factor * self.doubts, self.noises) + 1e-12)
        )

    def gauge(self) -> tuple[float, float]:
        """Return the event's probability, and that of the points in doubt over it."""
        chances = self.get_chances()
        mass = self.weights @ chances + 1e-300
        return mass, self.weights @ np.minimum(chances, 1 - chances) / mass

    def pick(self, size: int, power: float = 1.0) -> tuple[Array, Array]:
        """Return the rows of points whose side is in doubt, and the share of it of each."""
        # No closer than the points can resolve, or none would be in doubt.
        least = np.quantile(np.abs(self.margins), 2 * size / len(self.margins)) / 2
        doubts = np.maximum(1.5 * np.hypot(self.doubts, self.noises), least) + 1e-12
        stakes = ndtr(-np.abs(self.margins) / doubts)
        if self.limit.has_excess:
            stakes = np.maximum(stakes, 0.3 * (self.margins > 0))
        stakes = stakes * self.weights + 1e-300
        odds = stakes**power
        rows = np.argsort(
            -np.log(odds) - create_generator("pick").gumbel(size=len(odds))
        )[:size]
        shares = stakes[rows] / np.minimum(size * odds[rows] / odds.sum(), 1)
        return rows, shares / shares.sum()
