"""Sobol' indices and Shapley effects, by pick-freeze on each posterior draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import permutations
from math import factorial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._posterior import Draws
from gemseo_mlmc.emulator._reader import N_POINTS, Net, Reader
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.inputs._space import InputSpace

INDEX_NAMES = ("first_order_index", "total_index", "shapley_effect")

_MAX_WALKED = 2**14
"""About the number of points at which the draws are read, for all the Shapley effects."""

_RESOLUTION = 1e-4
"""An error of integration that is never worth more points, as for an index near zero."""

_N_ORDERS = 24
InputGroup = tuple[int, ...]


def _multiply(first: Array, second: Array) -> Array:
    """Return the mean products of scores, as ``(draw, score, score)``."""
    return first.swapaxes(0, 1) @ second.transpose(1, 2, 0) / first.shape[-1]


class Indices:
    """Shares of the variance.

    Products are taken between the scores of the outputs, so a field costs no more than
    its few principal components. The noise of a simulator is in the variance, and in no
    input's share but that of a seed.

    Args:
        reader: What reads the posterior.
        n_groups: The number of groups of inputs that will be asked about.
        is_shift: Whether to give only what the mesh and the measured laws add to an index.
    """

    def __init__(self, reader: Reader, n_groups: int, is_shift: bool = False) -> None:
        self._is_shift = is_shift
        self._reader = reader
        self._posterior = reader.posterior
        self._n_groups = n_groups
        self._coordinates = reader.posterior.coordinates
        self._components = np.arange(len(reader.posterior.offsets))
        size = reader.size // 2 if n_groups <= 20 else N_POINTS // 8
        self._size = reader.limit_size(2 * size, self._components) // 2
        self._parts: dict[Reader, Indices] = {reader: self}
        self._pairs: dict[Net, tuple[list[Array], list[Array], Array, Array]] = {}
        self._walks: dict[tuple[Net, object], tuple[_Walks, Array, Array, Array]] = {}
        self._products: dict[tuple[Net, object], Array] = {}

    @property
    def has_copula(self) -> bool:
        """Whether the inputs depend on one another."""
        return self._coordinates.space.copula is not None

    def _evaluate(self, values: Array, net: Net, name: str) -> Array:
        """Return the scores at points; sets of points with the same name share their noise."""
        sites = self._coordinates.locate_inputs(values)
        draws = Draws(self._posterior, sites, name if net.has_draws else "")
        return draws.get_scores(self._components)

    def _evaluate_mixed(self, values: Array, net: Net, side: int, own: Array) -> Array:
        """Return the scores at a mix of two sets of points, each with the noise of its seed."""
        seeds = list(self._coordinates.space.seeds)
        is_own = (values[:, seeds] == own[:, seeds]).all(1)
        scores = self._evaluate(values, net, "ab"[side])
        if is_own.all():
            return scores
        return np.where(is_own, scores, self._evaluate(values, net, "ab"[1 - side]))

    def _weigh(self, net: Net, first: Array, second: Array) -> Array:
        """Return the root of the weight of pairs of points, in each draw of measured laws."""
        if not (net.has_draws and self._posterior.measured):
            return np.ones((1, 1))
        weights = self._reader.weigh_laws(first) * self._reader.weigh_laws(second)
        return np.sqrt(divide(weights, weights.mean(1, keepdims=True)))

    def _get_pair(self, net: Net) -> tuple[list[Array], list[Array], Array, Array]:
        """Return the pick-freeze samples A and B.

        They come as their points, their centred and weighted scores, the centres, and the
        square roots of the weights.
        """
        if net not in self._pairs:
            space = self._coordinates.space
            unit = draw_net(net.size, 2 * space.dimension, net.create_generator())
            points = [space.from_unit(half).values for half in np.hsplit(unit, 2)]
            scores = [self._evaluate(x, net, name) for x, name in zip(points, "ab")]
            roots = self._weigh(net, *points)
            centres = np.mean(scores * roots**2, axis=(0, 3))[..., None]
            scores = [(part - centres) * roots for part in scores]
            self._pairs[net] = points, scores, centres, roots
        return self._pairs[net]

    def _change(self, net: Net, inputs: InputGroup, side: int = 0) -> Array:
        """Return how the scores of one set move when it takes some inputs from the other."""
        points, scores, centres, roots = self._get_pair(net)
        mask = np.isin(np.arange(points[0].shape[1]), inputs)
        mixed = np.where(mask, points[1 - side], points[side])
        moved = self._evaluate_mixed(mixed, net, side, points[side])
        return (moved - centres) * roots - scores[side]

    def _read(
        self,
        get_products: Callable[[Indices, Net], Array],
        components: Array,
        size: int,
        weights: Array | None = None,
    ) -> Estimate:
        """Estimate the ratio of a pair of products of scores.

        With a weight for each component, it is the ratio of their sums: one index for all
        the components (Gamboa, Janon, Klein and Lagnoux).
        """
        posterior = self._posterior
        used = posterior.list_scores(components)
        rows = np.searchsorted(posterior.list_scores(self._components), used)

        def measure(own: Indices, net: Net) -> Array:
            pair = get_products(own, net)[:, :, rows[:, None], rows]
            parts = [posterior.decode_products(part, components) for part in pair]
            return divide(*(p if weights is None else weights[None] @ p for p in parts))

        most = self._reader.count_affordable(self._components) / (
            1 + self._n_groups / 2
        )

        def tabulate(reader: Reader) -> Array:
            if reader not in self._parts:
                self._parts[reader] = Indices(reader, self._n_groups)
            quadrature = partial(measure, self._parts[reader])
            return reader.integrate([quadrature], size, most, resolution=_RESOLUTION)

        if self._is_shift:
            return self._reader.estimate_shift(tabulate)
        return self._reader.estimate(tabulate, components, (0.0, 1.0))

    def estimate(
        self,
        kind: str,
        inputs: InputGroup,
        components: Array,
        weights: Array | None = None,
    ) -> Estimate:
        """Estimate the ``"first"``, ``"second"`` or ``"total"`` index of independent inputs."""
        if kind == "second":
            return self._estimate_pair(inputs, components)

        def get_products(own: Indices, net: Net) -> Array:
            if (net, inputs) not in own._products:
                a, b = own._get_pair(net)[1]
                change = own._change(net, inputs)
                variance = (_multiply(a, a) + _multiply(b, b)) / 2
                total = _multiply(change, change) / 2
                # Saltelli's estimator is exact for a small index, and Jansen's for a large one.
                small = _multiply(b, change)
                rest = a + change - b
                large = variance - _multiply(rest, rest) / 2
                is_small = np.trace(small[0]) < np.trace(variance[0]) / 2
                own._products[net, inputs] = np.array(
                    [small if is_small else large, total, variance]
                )
            return own._products[net, inputs][[int(kind == "total"), 2]]

        return self._read(get_products, components, self._size, weights)

    def _estimate_pair(self, pair: InputGroup, components: Array) -> Estimate:
        """Estimate the second-order index of two independent inputs."""

        def get_products(own: Indices, net: Net) -> Array:
            for side, column in enumerate(pair):
                if (net, (side, (column,))) not in own._products:
                    own._products[net, (side, (column,))] = own._change(
                        net, (column,), side
                    ).astype(np.float32)
            first, second = (
                own._products[net, (side, (c,))] for side, c in enumerate(pair)
            )
            a, b = own._get_pair(net)[1]
            return np.array(
                [_multiply(first, second), (_multiply(a, a) + _multiply(b, b)) / 2]
            )

        return self._read(get_products, components, self._size)

    def estimate_shapley(
        self,
        groups: Sequence[InputGroup],
        index: int,
        components: Array,
        weights: Array | None = None,
    ) -> Estimate:
        """Estimate the Shapley effect of one of the groups that the inputs are split into.

        Along an order of the groups, the last ones are drawn again given the first; a
        group gets what drawing it too adds to the variance (Song, Nelson and Staum). All
        the groups share their orders and points, so their effects add up to one.
        """
        split = tuple(groups)

        def get_products(own: Indices, net: Net) -> Array:
            if (net, (split, index)) not in own._products:
                if (net, split) not in own._walks:
                    walks = _Walks(own._coordinates.space, split, net)
                    start = own._evaluate(walks.start, net, "a")
                    roots = own._weigh(net, walks.start, walks.end)
                    change = (own._evaluate(walks.end, net, "b") - start) * roots
                    variance = _multiply(change, change)
                    own._walks[net, split] = walks, start, roots, variance
                walks, start, roots, variance = own._walks[net, split]
                more, less = (
                    (
                        own._evaluate_mixed(
                            walks.redraw(index, is_kept), net, 0, walks.start
                        )
                        - start
                    )
                    * roots
                    for is_kept in (False, True)
                )
                gain = _multiply(more, more) - _multiply(less, less)
                own._products[net, (split, index)] = np.array([gain, variance])
            return own._products[net, (split, index)]

        size = 2 ** int(np.clip(np.log2(_MAX_WALKED / (len(split) + 2)), 9, 13))
        size = max(self._reader.limit_size(size, self._components), 512)
        return self._read(get_products, components, size, weights)


class _Walks:
    """Points that are drawn again group by group, each along one of a few orders."""

    def __init__(
        self, space: InputSpace, groups: Sequence[InputGroup], net: Net
    ) -> None:
        generator = create_generator(f"shapley/{net.replicate}")
        count = len(groups)
        orders = [list(o) for o in permutations(range(count))] if count < 5 else []
        while len(orders) < min(factorial(count), _N_ORDERS):
            order = generator.permutation(count).tolist()
            orders += [order, order[::-1]]
        size = max(net.size >> (len(orders) - 1).bit_length(), 4)
        self._space = space
        self._groups = groups
        self._columns = [[k for group in o for k in groups[group]] for o in orders]
        unit = draw_net(
            size << (len(orders) - 1).bit_length(), 2 * space.dimension, generator
        )
        # Each block of a net is a net.
        self._units = np.hsplit(unit[: size * len(orders)], 2)
        self._ranks = np.repeat(np.argsort(self._columns, axis=1), size, axis=0)
        self.start, self.end = map(self._convert, self._units)

    def _convert(self, unit: Array) -> Array:
        """Return the inputs, each drawn given those before it in its point's order."""
        if self._space.copula is None:
            return self._space.from_unit(unit).values
        blocks = zip(np.split(unit, len(self._columns)), self._columns)
        return np.vstack([self._space.from_unit(u[:, c], c).values for u, c in blocks])

    def redraw(self, index: int, is_kept: bool) -> Array:
        """Return the points with the groups after one drawn again, and maybe that one."""
        own = self._ranks[:, list(self._groups[index])]
        stops = own.max(1) + 1 if is_kept else own.min(1)
        is_new = self._ranks >= stops[:, None]
        if self._space.copula is None:
            return np.where(is_new, self.end, self.start)
        return self._convert(np.where(is_new, self._units[1], self._units[0]))
