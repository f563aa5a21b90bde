"""Endless sequences of points, the same however they are cut into batches."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.stats import qmc

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import create_generator as create_generator
from gemseo_mlmc.inputs._random import draw_net as draw_net
from gemseo_mlmc.inputs._space import InputSpace, Points


class Stream:
    """A fixed list of points, which subclasses extend on demand."""

    n_nets = 0
    """The number of scrambled nets; point ``i`` comes from net ``i % n_nets``."""

    n_rows = 1
    """The number of runs that make a point."""

    def __init__(self, name: str, points: Points) -> None:
        self.name = name
        self._points = points

    def get_rows(self, stop: int) -> Points:
        """Return the inputs of the first runs."""
        return self._points[:stop]


class RandomStream(Stream):
    """Random points, or interleaved scrambled Sobol' nets.

    Args:
        name: The name, which seeds the stream.
        space: The uncertain space.
        n_nets: The number of nets, or zero for random points.
        masks: For pick-freeze points, the inputs of each run that come from a second
            independent draw.
    """

    def __init__(
        self, name: str, space: InputSpace, n_nets: int = 0, masks: Array | None = None
    ) -> None:
        empty = np.empty((0, space.dimension))
        super().__init__(name, Points(empty, empty))
        self.n_nets = n_nets
        self.n_rows = 1 if masks is None else len(masks)
        self._space = space
        self._masks = masks
        self._dimension = space.dimension * (1 if masks is None else 2)
        self._generator = create_generator(name)
        self._room = np.empty((2, 0, space.dimension))

    @cached_property
    def _nets(self) -> list[qmc.Sobol]:
        # SciPy has no more dimensions than this; the others are drawn at random.
        width = min(self._dimension, qmc.Sobol.MAXDIM)
        return [
            qmc.Sobol(width, seed=create_generator(f"{self.name}/{net}"))
            for net in range(self.n_nets)
        ]

    def _draw(self, n_missing: int) -> Array:
        """Draw at least the missing points, and more so that this is seldom done."""
        size = len(self._points) // self.n_rows
        if not self._nets:
            count = max(n_missing, size // 16, 64)
            return self._generator.random((count, self._dimension))
        per_net = -(-(size + n_missing) // self.n_nets)
        count = 2 ** (per_net - 1).bit_length() - size // self.n_nets
        unit = np.stack([net.random(count) for net in self._nets], axis=1)
        # SciPy gives the corners of cells of 30 bits: move to their centres.
        unit = unit.reshape(-1, unit.shape[2]) + 2.0**-31
        rest = self._generator.random((len(unit), self._dimension - unit.shape[1]))
        return np.hstack([unit, rest]) if rest.size else unit

    def get_rows(self, stop: int) -> Points:
        missing = int(stop) - len(self._points)
        if missing > 0:
            unit = self._draw(-(-missing // self.n_rows))
            if self._masks is None:
                new = self._space.from_unit(unit)
            else:
                a, b = map(self._space.from_unit, np.hsplit(unit, 2))
                new = Points(self._mix(a.unit, b.unit), self._mix(a.values, b.values))
            self._append(new)
        return self._points[:stop]

    def _append(self, new: Points) -> None:
        """Add points, seldom copying the others: room that is not written takes no memory."""
        start = len(self._points)
        stop = start + len(new)
        if stop > self._room.shape[1]:
            room = np.empty((2, 4 * stop, self._space.dimension))
            room[:, :start] = self._room[:, :start]
            self._room = room
        unit, values = self._room[:, :stop]
        unit[start:], values[start:] = new.unit, new.values
        self._points = Points(unit, values)

    def _mix(self, first: Array, second: Array) -> Array:
        assert self._masks is not None
        rows = np.where(self._masks, second[:, None], first[:, None])
        return rows.reshape(-1, first.shape[1])
