"""Sobol' indices and Shapley effects of an emulator's paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations
from math import factorial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._paths import summarize
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.sampling._space import Points
from gemseo_mlmc.sampling._streams import create_generator, draw_net
from gemseo_mlmc.surrogates._reading import Reader

INDEX_NAMES = ("first_order_index", "total_index", "shapley_effect")
_N_BLOCKS = 8
_WORK = 2**26
"""About the number of correlations that all the indices of one kind may take."""

_RESOLUTION = 5e-5
"""An emulator may take an input with less than this share for an idle one."""

_N_ORDERS = 24
Inputs = tuple[int, ...]


class Indices:
    """Shares of the variance, by pick-freeze on each path.

    Products are kept between the scores of the outputs, by block of points, so a field
    costs no more than its few principal components.

    Args:
        reader: The emulator and its paths.
        n_groups: The number of groups of inputs that will be asked about.
    """

    def __init__(self, reader: Reader, n_groups: int) -> None:
        self._reader, self._emulator = reader, reader.emulator
        self._space = self._emulator.coordinates.space
        self._size = 2 ** int(
            np.clip(np.log2(_WORK / reader.work / (n_groups + 2)), 10, 15)
        )
        self._products: dict[tuple[str, Inputs], Array] = {}
        self._shapley: list[Array] = []

    def _follow(self, points: Points, name: str) -> Array:
        """Return the scores less their means, as ``(path, score, point)``."""
        sites, reader = self._emulator.coordinates.locate(points), self._reader
        scores = [
            reader.paths.follow(i, sites, name)
            for i in range(len(self._emulator.chains))
        ]
        return np.stack(scores, axis=1) - reader.centres[..., None]

    @staticmethod
    def _multiply(first: Array, second: Array) -> Array:
        """Return mean products, as ``(block, path, score, score)``."""
        pairs = zip(*(np.split(part, _N_BLOCKS, axis=-1) for part in (first, second)))
        return np.array([a @ b.swapaxes(1, 2) / a.shape[-1] for a, b in pairs])

    @cached_property
    def _draws(self) -> tuple[Points, Points, Array, Array]:
        unit = draw_net(
            self._size, 2 * self._space.dimension, create_generator("indices")
        )
        a, b = map(self._space.from_unit, np.hsplit(unit, 2))
        return a, b, self._follow(a, "a"), self._follow(b, "b")

    @cached_property
    def _variance(self) -> Array:
        return np.mean(
            [self._multiply(values, values) for values in self._draws[2:]], 0
        )

    def _swap(self, inputs: Inputs, into_first: bool = True) -> Array:
        """Return the scores at the points of one draw, with some inputs from the other."""
        own, other = self._draws[:2][:: 1 if into_first else -1]
        mask = np.isin(np.arange(self._space.dimension), inputs)
        parts = (
            np.where(mask, getattr(other, k), getattr(own, k))
            for k in ("unit", "values")
        )
        return self._follow(Points(*parts), f"{inputs}{into_first}")

    def _summarize(
        self, products: Array, variance: Array, components: Array, noise: float = 1.5
    ) -> Estimate:
        numerators, denominators = (
            self._emulator.decode_products(p, components) for p in (products, variance)
        )
        table = divide(numerators.mean(0), denominators.mean(0)).T
        shares, total = table[:, 0].clip(0, 1), denominators[:, 0].mean(0)
        blocks = divide(numerators[:, 0], denominators[:, 0])
        sampling = noise * blocks.std(0, ddof=1) / len(blocks) ** 0.5
        # What the principal components of a field leave out could be due to any input.
        lost = divide(self._emulator.rest[:, components].var(0), total)
        # So could what the emulator misses, which moves an index by up to twice its root.
        # Its likeness to one input's effect fades as the root of the number of runs.
        runs, guesses = (part[:, components] for part in self._emulator.held_out)
        missed = np.minimum(divide(((runs - guesses) ** 2).mean(0), total), 1)
        lost += (missed + np.sqrt(missed * shares)) * min(1.5 / len(runs) ** 0.5, 0.5)
        # Paths stand for what no run saw by a shift and a change of scale, which leave
        # every share as it is. The real thing would vary with some inputs only.
        dof = self._reader.dof
        means = self._emulator.decode(self._reader.centres.T, components)
        shift = divide(summarize(means, dof).standard_error ** 2, total)
        unseen = 2 * np.sqrt(shift * shares * (1 - shares))
        others = np.linalg.norm([sampling, lost + _RESOLUTION, unseen], axis=0)
        return summarize(table, dof, others, (0.0, 1.0), 0.0)

    def estimate(self, kind: str, inputs: Inputs, components: Array) -> Estimate:
        """Estimate the ``"first"`` or ``"total"`` index of a group of independent inputs."""
        if (kind, inputs) not in self._products:
            _, _, a, b = self._draws
            swapped = self._swap(inputs)
            change = swapped - a
            self._products["total", inputs] = self._multiply(change, change) / 2
            # Saltelli's estimator is exact for a small index, and Jansen's for a large one.
            small, rest = self._multiply(b, change), swapped - b
            large = self._variance - self._multiply(rest, rest) / 2
            is_small = (
                small[:, 0].std(0).trace()
                <= (large - self._variance)[:, 0].std(0).trace()
            )
            self._products["first", inputs] = small if is_small else large
        return self._summarize(self._products[kind, inputs], self._variance, components)

    def estimate_pairs(
        self, components: Mapping[str, Array]
    ) -> dict[str, dict[Inputs, Estimate]]:
        """Estimate the second-order index of each pair of inputs, by output."""
        _, _, a, b = self._draws
        inputs = range(self._space.dimension)
        changes = [(self._swap((i,)) - a).astype(np.float32) for i in inputs]
        estimates: dict[str, dict[Inputs, Estimate]] = {name: {} for name in components}
        for j in inputs[1:]:
            other = self._swap((j,), False) - b
            for i in range(j):
                products = self._multiply(changes[i], other)
                for name, rows in components.items():
                    estimates[name][i, j] = self._summarize(
                        products, self._variance, rows
                    )
        return estimates

    def estimate_shapley(
        self, groups: Sequence[Inputs], index: int, components: Array
    ) -> Estimate:
        """Estimate the Shapley effect of one of the groups that the inputs are split into.

        Along an order of the groups, the last ones are drawn again given the first, one
        more each time; a group gets what it adds to the variance (Song, Nelson and Staum).
        """
        if not self._shapley:
            generator, count = create_generator("shapley"), len(groups)
            is_whole = factorial(count) <= _N_ORDERS
            orders = (
                [list(order) for order in permutations(range(count))]
                if is_whole
                else []
            )
            while len(orders) < _N_ORDERS and not is_whole:
                order = generator.permutation(count).tolist()
                orders += [order, order[::-1]]
            size = max(2 * self._size // 2 ** (len(orders) - 1).bit_length(), 128)
            walks = np.array(
                [self._walk(groups, order, size, generator) for order in orders]
            )
            # With every order, the error is between blocks; else between pairs of orders.
            pairs = (
                walks.mean(2)
                .reshape(-1, 2 - is_whole, *walks[:, :, 0].shape[1:])
                .mean(1)
            )
            self._shapley = list(walks.mean(0) if is_whole else pairs.swapaxes(0, 1))
        return self._summarize(
            self._shapley[index], np.sum(self._shapley, axis=0), components, 2.0
        )

    def _walk(
        self,
        groups: Sequence[Inputs],
        order: list[int],
        size: int,
        generator: np.random.Generator,
    ) -> Array:
        """Return what each group adds to the variance, along an order."""
        columns = [column for group in order for column in groups[group]]
        base, fresh = np.hsplit(draw_net(size, 2 * len(columns), generator), 2)
        start = self._follow(self._space.from_unit(base, columns), f"{order}")
        gains, before, stop = {}, np.zeros(1), len(columns)
        for group in order[::-1]:
            stop -= len(groups[group])
            unit = np.hstack([base[:, :stop], fresh[:, stop:]])
            change = (
                self._follow(self._space.from_unit(unit, columns), f"{order}{stop}")
                - start
            )
            spread = self._multiply(change, change) / 2
            gains[group], before = spread - before, spread
        return np.array([gains[group] for group in range(len(groups))])
