"""Where to run: at the points that take most doubt off the others, for their cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.surrogates._emulator import Emulator
from gemseo_mlmc.surrogates._sites import Sites

_GOLDEN = (5**0.5 - 1) / 2


class Doubt:
    """The covariance of one part of an emulator between some points, as runs are added.

    Args:
        covariance: The covariance.
        noise: The variance of a run about what is learnt from it.
        stakes: What a unit of variance costs at each point.
    """

    def __init__(self, covariance: Array, noise: float, stakes: Array) -> None:
        self._rows = np.flatnonzero(stakes)
        self._covariance, self._stakes = covariance.copy(), stakes[self._rows]
        self._noise = noise + 1e-6 * np.diag(covariance).mean() + 1e-300

    def rate(self) -> Array:
        """Return the fall in cost that a run at each point would bring."""
        variances = np.maximum(np.diag(self._covariance), 0) + self._noise
        return self._stakes @ self._covariance[self._rows] ** 2 / variances

    def observe(self, row: int) -> None:
        """Take a run at a point into account; its value does not matter."""
        links = self._covariance[row].copy()
        self._covariance -= np.outer(links, links / (max(links[row], 0) + self._noise))


def list_doubts(
    emulator: Emulator, sites: Sites, stakes: Array, order: Sequence[int]
) -> dict[int, list[Doubt]]:
    """Return the doubts of each level that bears on some points.

    Args:
        emulator: The emulator.
        sites: The points.
        stakes: What a unit of variance costs there, one row for each of its scores.
        order: The levels, from the cheapest to the reference.
    """
    doubts: dict[int, list[Doubt]] = {level: [] for level in order}
    if emulator.survival is not None:
        # A run that crashes teaches the emulator nothing of the output.
        stakes = stakes * np.where(emulator.survival.predict(sites) > 0, 1, 0.02)
    for chain, own in zip(emulator.chains, stakes):
        if own.any():
            values, weighed = chain.weigh(sites)
            stretch = chain.top.form.warp.differentiate(values)
            for level, (below, gains) in weighed.items():
                covariance, noise = chain.models[level].predict_covariance(sites, below)
                doubts[level].append(
                    Doubt(covariance, noise, own * (gains * stretch) ** 2)
                )
    return {k: listed for k, listed in doubts.items() if listed or k == order[-1]}


def pick_points(
    doubts: Sequence[Doubt], count: int, is_free: Array, features: Array, taken: Array
) -> list[int]:
    """Return the rows of some points to run, among those that are free.

    A Gaussian process would keep to the centre, and never learn that an output grows
    away from it. So while the runs lie nearer the centre than the inputs do, each new
    one must lie beyond a quantile of the distance, and these quantiles are evenly spread.

    Args:
        doubts: The doubts to lift.
        count: The number of points.
        is_free: Which points may be run.
        features: The points, as a Gaussian process takes them.
        taken: Whether the level has been, or will be, run at each.
    """
    rows, is_free, taken = [], is_free.copy(), taken.copy()
    squares = (features**2).sum(1)
    for _ in range(min(count, int(is_free.sum()))):
        is_allowed = is_free
        if taken.any() and squares[taken].mean() < squares.mean():
            share = (0.25 + _GOLDEN * taken.sum()) % 1
            is_allowed = is_free & (squares >= np.quantile(squares[is_free], share))
        rates = sum(doubt.rate() for doubt in doubts)
        row = int(np.where(is_allowed, rates, -1).argmax())
        for doubt in doubts:
            doubt.observe(row)
        is_free[row], taken[row] = False, True
        rows.append(row)
    return rows


def pick_runs(
    doubts: Mapping[int, Sequence[Doubt]],
    costs: Array,
    allowance: float,
    limit: float,
    size: int,
    is_top_only: bool = False,
) -> dict[int, list[int]]:
    """Return the rows of the points to run at each level, by best gain for the cost.

    A run of a level comes with those of the cheaper ones, which its emulator takes in.

    Args:
        doubts: The doubts of each level, from the cheapest to the reference.
        costs: The costs of the levels.
        allowance: The cost after which to stop.
        limit: The cost never to exceed.
        size: The number of points.
        is_top_only: Whether every point must go up to the reference.
    """
    levels, spent = list(doubts), 0.0
    is_free = np.ones((len(levels), size), dtype=bool)
    gains = np.array(
        [sum(d.rate() for d in doubts[k]) + np.zeros(size) for k in levels]
    )
    while spent < allowance - 1e-9:
        prices = np.cumsum(is_free * costs[levels, None], axis=0)
        merits = np.cumsum(is_free * gains, axis=0) / np.maximum(prices, 1e-300)
        merits[~is_free | (spent + prices > limit + 1e-9)] = -1
        merits[: -1 * is_top_only] = -1
        top, row = np.unravel_index(merits.argmax(), merits.shape)
        if merits[top, row] < 0:
            break
        spent += prices[top, row]
        for index in np.flatnonzero(is_free[: top + 1, row]):
            for doubt in doubts[levels[index]]:
                doubt.observe(int(row))
            gains[index] = sum(doubt.rate() for doubt in doubts[levels[index]])
            is_free[index, row] = False
    return {k: np.flatnonzero(~free).tolist() for k, free in zip(levels, is_free)}


def plan_probes(
    seen: Array, distance: float, count: int, generator: np.random.Generator
) -> Array:
    """Return points beyond the half-spaces, at some distance, that runs are furthest from.

    Args:
        seen: The runs, in standard normal coordinates.
        distance: That of a half-space whose probability would matter.
        count: The most points to return.
        generator: The source of randomness.
    """
    size = seen.shape[1]
    others = generator.standard_normal((256, size))
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    directions = np.vstack([np.eye(size), -np.eye(size), others])
    # One input often drives a way of failing alone, so the axes come first.
    weights = np.where(np.arange(len(directions)) < 2 * size, 2, 1)
    reaches = (directions @ seen.T).max(1)
    rows: list[int] = []
    while len(rows) < count and (reaches < distance - 0.2).any():
        rows.append(row := int(np.argmax(weights * (distance - 0.2 - reaches))))
        reaches = np.maximum(reaches, (distance + 0.5) * directions @ directions[row])
    return (distance + 0.5) * directions[rows]
