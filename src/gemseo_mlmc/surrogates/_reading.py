"""Statistics that are read off an emulator, with no model run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import Layout, create_statistic, locate
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._paths import (
    PathInterval,
    average,
    lean_up,
    measure_excess,
    measure_moments,
    measure_quantile,
    summarize,
    summarize_probability,
)
from gemseo_mlmc.estimation.intervals._bounds import Estimate, complement, join
from gemseo_mlmc.surrogates._chain_model import N_PAIRS
from gemseo_mlmc.surrogates._emulator import Emulator, Paths
from gemseo_mlmc.surrogates._limit import Limit, Region, list_limits
from gemseo_mlmc.surrogates._pce import fit_pce

MOMENTS = ("mean", "variance", "standard_deviation", "margin", "variation_coefficient")
_N_BLOCKS = 8
_MAX_DOF = 20
_MAX_REGIONS = 12
"""With more values than this to give, a tail is read from the plain sample."""

_MAX_SEARCHED = 48
"""With more, a quantile beyond the plain sample takes too long, and gets one bound only."""

_RARE = 0.02
_SHARE = 0.5
_EDGES = 1.5
"""The factor on the error of a spread or a quantile, which rests on where runs are scarce."""

_TAIL_DOUBT = 0.7
"""The factor on :meth:`.Emulator.gauge_tail`; ``benchmarks/small_budgets.py`` checks it."""


def _split(size: int) -> list[slice]:
    """Return blocks of points, each a net of its own."""
    return [
        slice(k * size // _N_BLOCKS, (k + 1) * size // _N_BLOCKS)
        for k in range(_N_BLOCKS)
    ]


def _measure_blocks(
    measure: Callable[[Array, Array], Array], values: Array, weights: Array
) -> Array:
    """Return the sampling error of a statistic, from its spread between blocks of a path."""
    weights = np.broadcast_to(weights, values.shape[-2:])[1:2]
    parts = [
        measure(values[..., 1:2, rows], _N_BLOCKS * weights[:, rows])
        for rows in _split(values.shape[-1])
    ]
    return 1.3 * np.std(parts, axis=0, ddof=1)[..., 0] / _N_BLOCKS**0.5


class Reader:
    """Reads statistics off the paths of an emulator.

    Args:
        emulator: The emulator.
        layout: The sizes of the variables.
        is_quick: Whether a rough reading will do.
    """

    def __init__(
        self, emulator: Emulator, layout: Layout, is_quick: bool = False
    ) -> None:
        self.emulator, self.layout, self.is_quick = emulator, layout, is_quick
        self.dof = min(emulator.dof, _MAX_DOF)
        self.work = work = sum(
            len(c.models[k].process.inputs) + 100
            for c in emulator.chains
            for k in c.chain
        )
        size = (
            2**11
            if is_quick
            else 2 ** (15 if work < 500 else 14 if work < 3000 else 13)
        )
        self.sites = emulator.coordinates.sample(size)
        self._regions: dict[str, Region] = {}

    @cached_property
    def paths(self) -> Paths:
        """Functions that the runs allow."""
        return self.emulator.draw()

    @cached_property
    def _scores(self) -> Array:
        return np.array(
            [self.paths.follow(i, self.sites) for i in range(len(self.emulator.chains))]
        )

    @cached_property
    def centres(self) -> Array:
        """The mean of each score on each path."""
        return average(self._scores, np.array(1 / len(self.sites))).T

    @cached_property
    def _successes(self) -> Array | None:
        return self.paths.survive(self.sites)

    @cached_property
    def _survival(self) -> Array | None:
        survives = self._successes
        # A path on which nothing succeeds has no statistic.
        return None if survives is None else survives | ~survives.any(1, keepdims=True)

    def _get_weights(self, size: int) -> Array:
        """Return the weights of the first points, among those where the reference succeeds."""
        if self._survival is None:
            return np.full((1, 1), 1 / size)
        return self._survival[:, :size] / np.maximum(
            self._survival[:, :size].sum(1, keepdims=True), 1
        )

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array, Array]:
        """The means and the variances of the outputs on each path, then in each block."""
        scores, emulator = self._scores, self.emulator
        weights = np.broadcast_to(self._get_weights(len(self.sites)), scores.shape[1:])

        def compute(part: Array, shares: Array) -> tuple[Array, Array]:
            shares = shares / shares.sum(1, keepdims=True).clip(1e-300)
            means = average(part, shares)
            centred = (part - means[..., None]).swapaxes(0, 1)
            return means.T, (centred * shares[:, None]) @ centred.swapaxes(1, 2)

        means, covariances = compute(scores, weights)
        blocks = [
            compute(scores[:, :1, rows], weights[:1, rows])
            for rows in _split(len(self.sites))
        ]
        block_means, block_covariances = map(np.concatenate, zip(*blocks))
        for index, values in enumerate(scores[:, 0]):
            noise = block_means[:, index].std()
            if (
                self.is_quick
                or self._survival is not None
                or noise <= 0.5 * means[1:, index].std()
            ):
                continue
            # The sample limits the accuracy: a polynomial with exact moments controls it.
            basis, points = (
                emulator.coordinates.basis,
                emulator.coordinates.get_points(len(values)),
            )
            expansion = fit_pce(
                basis, basis.tabulate(points[:2048]), values[:2048], max_terms=150
            ).expansion
            control = expansion.predict(basis, points)[:, 0]
            rests = np.array(
                [(values - control)[rows].mean() for rows in _split(len(values))]
            )
            if rests.std() < noise:
                means[:, index] += expansion.coefficients[0, 0] - control.mean()
                block_means[:, index] = means[0, index] + rests
                gaps = np.array(
                    [
                        values[rows].var() - control[rows].var()
                        for rows in _split(len(values))
                    ]
                )
                if gaps.std() < block_covariances[:, index, index].std():
                    covariances[:, index, index] += (
                        expansion.covariance[0, 0] - control.var()
                    )
                    block_covariances[:, index, index] = (
                        covariances[0, index, index] + gaps
                    )
        return (
            *emulator.decode_moments(means, covariances),
            *emulator.decode_moments(block_means, block_covariances),
        )

    def _read_moments(
        self, name: str, arguments: Mapping[str, Any], rows: Array
    ) -> Estimate:
        mean, variance, *blocks = (part[:, rows].T for part in self._moments)
        sampling = np.nan_to_num(measure_moments(name, arguments, *blocks), posinf=0)
        sampling = (sampling - sampling[:, :1]).std(1, ddof=1) / _N_BLOCKS**0.5
        rest = self.emulator.rest[:, rows]
        if name in ("mean", "margin"):
            sampling = np.hypot(sampling, 2 * rest.std(0) / len(rest) ** 0.5)
        lowest = 0.0 if name in ("variance", "standard_deviation") else -np.inf
        table = measure_moments(name, arguments, mean, variance)
        if self._survival is not None and self.emulator.survival:
            # Paths may agree on the shape of where runs fail, and be wrong together.
            shares, models = self._survival.mean(1), self.emulator.survival.models
            least = 1 / max(len(model.outputs) for model in models.values())
            doubt, first = max(shares.std(), least) / shares.mean() / 2, variance[:, 0]
            moved = mean[:, 0] + doubt * np.abs(first) ** 0.5, first * (1 + 2 * doubt)
            gap = measure_moments(name, arguments, *moved) - table[:, 0]
            sampling = np.hypot(sampling, gap)
        factor = 1.0 if name == "mean" else _EDGES
        share = self._weigh_paths(variance, rows)
        return summarize(table, self.dof, sampling, (lowest, np.inf), share, factor)

    def _weigh_paths(self, sizes: Array, rows: Array, order: int = 2) -> Array:
        """Return the weight of the paths in a moment, given its absolute form on each.

        Paths that vary far more than the runs warrant widen the interval, and no more.
        """
        misses = np.subtract(*self.emulator.held_out)[:, rows]
        usual = sizes[:, 0] + (2 * np.median(misses**2, axis=0)) ** (order / 2)
        excess = divide(np.median(sizes[:, 1:], axis=1), usual)
        return _SHARE / np.maximum(excess - 0.5, 1)

    def get_values(self, components: Array, size: int | None = None) -> Array:
        """Return output components at the first points, as ``(component, path, point)``."""
        return self.emulator.decode(self._scores[..., :size], components)

    def _read_by_chunks(
        self, rows: Array, read: Callable[[Array, Array, Array], Estimate]
    ) -> Estimate:
        size = (
            len(self.sites)
            if len(rows) <= _MAX_REGIONS
            else 2048
            if len(rows) <= 1000
            else 512
        )
        step = max(2**22 // (size * self._scores.shape[1]), 1)
        chunks = (rows[start : start + step] for start in range(0, len(rows), step))
        return join(
            [read(c, self.get_values(c, size), self._get_weights(size)) for c in chunks]
        )

    def _read_moment(
        self, name: str, arguments: Mapping[str, Any], rows: Array
    ) -> Estimate:
        """Read a central moment or a covariance."""
        order, other = arguments.get("order", 1), arguments.get("other", "")

        def read(chunk: Array, values: Array, weights: Array) -> Estimate:
            size = values.shape[-1]
            centred = values - average(values, weights)[..., None]
            terms = centred ** (order - 1) * centred * (order > 1)
            if name == "covariance":
                if other in self.layout.outputs:
                    partner = self.get_values(locate(self.layout.outputs)[other], size)
                else:
                    partner = (
                        self.emulator.coordinates.get_points(size)
                        .values[:, locate(self.layout.inputs)[other]]
                        .T
                    )
                terms = centred * (partner - average(partner, weights)[..., None])
            sampling = _measure_blocks(lambda t, w: (t * w).sum(-1), terms, weights)
            table, sizes = ((t * weights).sum(-1) for t in (terms, np.abs(terms)))
            # A long tail shows as one heavy point, and more of it lies beyond the sample.
            top = np.abs(terms[:, 0] * weights[0]).max(-1)
            sampling += top * np.minimum(20 * divide(top, sizes[:, 0]), 2)
            share = self._weigh_paths(sizes, chunk, max(order, 2))
            if order % 2:
                return summarize(table, self.dof, sampling, share=share)
            estimate = summarize(table, self.dof, sampling, (0, np.inf), share)
            return lean_up(estimate, self.dof)

        return self._read_by_chunks(rows, read)

    def get_region(self, limit: Limit) -> Region:
        """Return the points that cover a limit's event."""
        name = repr(limit) + str(limit.thresholds.tolist())
        if name not in self._regions:
            size = 2**13 if self.is_quick else 2**15
            self._regions = {
                **dict(list(self._regions.items())[-_MAX_REGIONS:]),
                name: Region(
                    self.emulator, limit, size, str(self.emulator.reference.sum())
                ),
            }
        return self._regions[name]

    def _measure_limit(self, limit: Limit, values: Array, weights: Array) -> Estimate:
        """Read a tail from values shaped ``(component, path, point)``."""
        thresholds = limit.thresholds
        if limit.tail:
            signed = limit.signs[0] * values[:, 0]
            thresholds = limit.signs[0] * measure_quantile(
                signed, weights[0], limit.tail
            )
        doubts = list(map(self.emulator.gauge_tail, limit.components, thresholds))
        normals = ndtri((np.arange(N_PAIRS) * 7 % N_PAIRS + 0.5) / N_PAIRS)
        shifts = _TAIL_DOUBT * np.outer(doubts, [0, *normals, *-normals])
        values = self.emulator.snap(values + shifts[..., None], limit.components)
        if not limit.tail:
            events = (limit.measure(values) >= 0)[None]
            table = (events * weights).sum(-1)
            sampling = _measure_blocks(lambda e, w: (e * w).sum(-1), events, weights)
            return summarize_probability(table.round(15), self.dof, sampling, _SHARE)
        sign = limit.signs[0]

        def measure(part: Array, shares: Array) -> Array:
            quantile = measure_quantile(sign * part, shares, limit.tail)
            return sign * (
                measure_excess(sign * part, shares, quantile, limit.tail)
                if limit.has_excess
                else quantile
            )

        return summarize(
            measure(values, weights),
            self.dof,
            _measure_blocks(measure, values, weights),
            share=_SHARE,
            factor=_EDGES,
        )

    def _read_limit(
        self, limit: Limit, may_search: bool, is_flipped: bool = False
    ) -> Estimate:
        is_rare = 0 < limit.tail < _RARE / 4
        if not (is_rare and may_search):
            size = (
                None if may_search and len(limit.components) <= _MAX_REGIONS else 1024
            )
            values = self.get_values(limit.components, size)
            estimate = self._measure_limit(
                limit, values, self._get_weights(values.shape[-1])
            )
            value = estimate.value[0]
            if limit.tail or not may_search or _RARE < value < 1 - _RARE:
                return estimate
            if value > 0.5 and not is_flipped:
                opposite = Limit(
                    limit.components,
                    -limit.signs,
                    np.nextafter(limit.thresholds, -limit.signs * np.inf),
                    is_any=not limit.is_any,
                )
                return complement(self._read_limit(opposite, True, True))
        return self.read_limit(limit)

    def read_limit(self, limit: Limit, is_event: bool = False) -> Estimate:
        """Read a tail by importance sampling; for a quantile, its event's probability if asked."""
        region = self.get_region(limit)
        paths = self.emulator.draw(region.sites[region.pick(512, 0.5)[0]])
        weights, survives = region.weights[None], paths.survive(region.sites)
        if survives is not None and self._survival is not None:
            weights = weights * survives / self._survival.mean(1, keepdims=True)
        return self._measure_limit(
            replace(region.limit, tail=0.0) if is_event else region.limit,
            paths.get_values(region.sites, limit.components),
            weights,
        )

    def _read_quantiles(self, limits: list[Limit]) -> Estimate:
        """Read many components from the plain sample, which may not reach their tail."""
        first = limits[0]

        def read(rows: Array, values: Array, weights: Array) -> Estimate:
            estimate = self._measure_limit(
                replace(first, components=rows), values, weights
            )
            if first.tail * values.shape[-1] >= 1:
                return estimate
            if len(limits) <= _MAX_SEARCHED:
                parts = [replace(first, components=row) for row in rows[:, None]]
                return join(list(map(self.read_limit, parts)))
            error = estimate.standard_error
            sides = (error, error + np.inf)[:: int(first.signs[0])]
            interval = PathInterval(estimate.value, (sides[0], sides[1]), self.dof)
            return replace(
                estimate, standard_error=error + np.inf, _intervals=[interval]
            )

        return self._read_by_chunks(
            np.concatenate([limit.components for limit in limits]), read
        )

    def estimate(
        self,
        name: str,
        arguments: Mapping[str, Any],
        select: Callable[[Array], Array] = lambda rows: rows,
        only: str = "",
    ) -> dict[str, Estimate]:
        """Estimate a statistic of each output.

        Args:
            name: The name of the statistic.
            arguments: Its arguments.
            select: What picks, among the values of an output, those that are wanted.
            only: The one output to read, if not all.
        """
        columns = create_statistic(name, arguments, self.layout)[1]
        if name in MOMENTS or name in ("moment", "covariance"):
            read = self._read_moments if name in MOMENTS else self._read_moment
            return {
                output: read(name, arguments, select(rows))
                for output, rows in columns.items()
                if only in ("", output)
            }
        estimates = {}
        for output, listed in list_limits(name, arguments, self.layout).items():
            if only not in ("", output):
                continue
            limits = [listed[index] for index in select(np.arange(len(listed)))]
            if limits[0].tail and len(limits) > _MAX_REGIONS:
                estimates[output] = self._read_quantiles(limits)
            else:
                parts = [
                    self._read_limit(limit, len(limits) <= _MAX_REGIONS)
                    for limit in limits
                ]
                estimates[output] = join(parts)
        return estimates

    def estimate_crashes(self) -> Estimate | None:
        """Estimate the probability that a run of the reference fails, if one has."""
        if self._successes is None:
            return None
        table = 1 - self._successes.mean(1)[None]
        if self._regions and table.mean() < _RARE:
            region = list(self._regions.values())[-1]
            survives = self.emulator.draw(
                region.sites[region.pick(512, 0.5)[0]]
            ).survive(region.sites)
            table = np.maximum(table, ~np.asarray(survives) @ region.weights)
        return summarize_probability(table, self.dof, np.zeros(1), _SHARE)
