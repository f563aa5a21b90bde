"""Sobol' indices and Shapley effects, by pick-freeze on each posterior draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import permutations
from math import factorial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._estimates import summarize
from gemseo_mlmc.emulator._posterior import Draws
from gemseo_mlmc.emulator._reader import N_POINTS, Net, Reader
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.inputs._streams import create_generator, draw_net

INDEX_NAMES = ("first_order_index", "total_index", "shapley_effect")

_MAX_WALKED = 2**16
"""About the number of points at which the draws are read, for all the Shapley effects."""

_N_ORDERS = 24
Inputs = tuple[int, ...]


def _multiply(first: Array, second: Array) -> Array:
    """Return the mean products of scores, as ``(draw, score, score)``."""
    return first.swapaxes(0, 1) @ second.transpose(1, 2, 0) / first.shape[-1]


class Indices:
    """Shares of the variance.

    Products are taken between the scores of the outputs, so a field costs no more than
    its few principal components. The noise of a simulator is in the variance, and in no
    input's share.

    Args:
        reader: What reads the posterior.
        n_groups: The number of groups of inputs that will be asked about.
    """

    def __init__(self, reader: Reader, n_groups: int) -> None:
        self._reader, self._posterior, self._n_groups = (
            reader,
            reader.posterior,
            n_groups,
        )
        self._coordinates = reader.posterior.coordinates
        self._components = np.arange(len(reader.posterior.offsets))
        self._size = N_POINTS // (2 if n_groups <= 20 else 8)
        self._pairs: dict[Net, tuple[list[Array], list[Array], Array]] = {}
        self._products: dict[tuple[Net, object], Array] = {}

    def _evaluate(self, values: Array, net: Net, name: str) -> Array:
        """Return the scores at points; those of one name have the same noise."""
        sites = self._coordinates.locate_inputs(values)
        return Draws(self._posterior, sites, net.noise and name).get_scores(
            self._components
        )

    def _get_pair(self, net: Net) -> tuple[list[Array], list[Array], Array]:
        """Return two independent sets of points, their centred scores, and the centres."""
        if net not in self._pairs:
            space = self._coordinates.space
            unit = draw_net(net.size, 2 * space.dimension, net.create_generator())
            points = [space.from_unit(half).values for half in np.hsplit(unit, 2)]
            scores = [self._evaluate(x, net, name) for x, name in zip(points, "ab")]
            centres = np.mean(scores, axis=(0, 3))[..., None]
            self._pairs[net] = points, [part - centres for part in scores], centres
        return self._pairs[net]

    def _change(self, net: Net, inputs: Inputs, side: int = 0) -> Array:
        """Return how the scores of one set move when it takes some inputs from the other."""
        points, scores, centres = self._get_pair(net)
        mask = np.isin(np.arange(points[0].shape[1]), inputs)
        mixed = np.where(mask, points[1 - side], points[side])
        return self._evaluate(mixed, net, "ab"[side]) - centres - scores[side]

    def _read(
        self, get_products: Callable[[Net], Array], components: Array, size: int
    ) -> Estimate:
        """Estimate the ratio of a pair of products of scores."""
        posterior = self._posterior
        used = posterior.list_scores(components)
        rows = np.searchsorted(posterior.list_scores(self._components), used)

        def measure(net: Net) -> Array:
            pair = get_products(net)[:, :, rows[:, None], rows]
            return divide(
                *(posterior.decode_products(part, components) for part in pair)
            )

        most = self._reader.count_affordable(self._components) / (
            1 + self._n_groups / 2
        )
        return summarize(self._reader.integrate([measure], size, most), (0.0, 1.0))

    def estimate(self, kind: str, inputs: Inputs, components: Array) -> Estimate:
        """Estimate the ``"first"`` or ``"total"`` index of a group of independent inputs."""

        def get_products(net: Net) -> Array:
            if (net, inputs) not in self._products:
                (a, b), change = self._get_pair(net)[1], self._change(net, inputs)
                variance, total = (
                    (_multiply(a, a) + _multiply(b, b)) / 2,
                    _multiply(change, change) / 2,
                )
                # Saltelli's estimator is exact for a small index, and Jansen's for a large one.
                small, rest = _multiply(b, change), a + change - b
                large = variance - _multiply(rest, rest) / 2
                is_small = np.trace(small[0]) < np.trace(variance[0]) / 2
                self._products[net, inputs] = np.array(
                    [small if is_small else large, total, variance]
                )
            return self._products[net, inputs][[int(kind == "total"), 2]]

        return self._read(get_products, components, self._size)

    def estimate_pair(self, pair: Inputs, components: Array) -> Estimate:
        """Estimate the second-order index of two independent inputs."""

        def get_products(net: Net) -> Array:
            for side, column in enumerate(pair):
                if (net, (side, (column,))) not in self._products:
                    self._products[net, (side, (column,))] = self._change(
                        net, (column,), side
                    ).astype(np.float32)
            first, second = (
                self._products[net, (side, (c,))] for side, c in enumerate(pair)
            )
            a, b = self._get_pair(net)[1]
            return np.array(
                [_multiply(first, second), (_multiply(a, a) + _multiply(b, b)) / 2]
            )

        return self._read(get_products, components, self._size)

    def estimate_shapley(
        self, groups: Sequence[Inputs], index: int, components: Array
    ) -> Estimate:
        """Estimate the Shapley effect of one of the groups that the inputs are split into.

        Along an order of the groups, the last ones are drawn again given the first, one
        more each time; a group gets what it adds to the variance (Song, Nelson and Staum).
        """
        count = len(groups)
        n_orders = min(factorial(count), _N_ORDERS)

        def get_products(net: Net) -> Array:
            if (net, "shapley") not in self._products:
                generator = create_generator(f"shapley/{net.replicate}")
                orders = (
                    [list(o) for o in permutations(range(count))] if count < 5 else []
                )
                while len(orders) < n_orders:
                    order = generator.permutation(count).tolist()
                    orders += [order, order[::-1]]
                part = net._replace(
                    size=max(net.size >> (n_orders - 1).bit_length(), 4)
                )
                walks = [self._walk(groups, order, part, generator) for order in orders]
                self._products[net, "shapley"] = np.mean(walks, axis=0)
            return self._products[net, "shapley"][[index, count]]

        size = 2 ** int(np.clip(np.log2(_MAX_WALKED / (count + 2)), 7, 13))
        return self._read(get_products, components, size)

    def _walk(
        self,
        groups: Sequence[Inputs],
        order: list[int],
        net: Net,
        generator: np.random.Generator,
    ) -> Array:
        """Return what each group adds to the variance along an order, then that variance."""
        columns = [column for group in order for column in groups[group]]
        base, fresh = np.hsplit(draw_net(net.size, 2 * len(columns), generator), 2)

        def evaluate(stop: int, noise: str = "a") -> Array:
            unit = np.hstack([base[:, :stop], fresh[:, stop:]])
            return self._evaluate(
                self._coordinates.space.from_unit(unit, columns).values,
                net,
                f"{noise}{order}",
            )

        stop = len(columns)
        start, gains, before = evaluate(stop), {}, np.zeros(1)
        for group in order[::-1]:
            stop -= len(groups[group])
            change = evaluate(stop) - start
            spread = _multiply(change, change) / 2
            gains[group], before = spread - before, spread
        change = evaluate(0, "b") - start
        return np.array(
            [*(gains[k] for k in range(len(groups))), _multiply(change, change) / 2]
        )
