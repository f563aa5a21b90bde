"""Runs with their Jacobians, and the chain rule through functions of these runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gemseo_mlmc._typing import Array

_STEP = 1e-6
"""The step of central differences, over the size of an input."""


class Differentiated(NamedTuple):
    """Some runs, one a row."""

    inputs: Array
    outputs: Array

    jacobians: Array
    """As ``(run, output, input)``; NaN where a run has none."""

    @staticmethod
    def unpack(inputs: Array, rows: Array) -> Differentiated:
        """Return runs whose rows hold their outputs, then their Jacobian row by row."""
        size = rows.shape[1] // (1 + inputs.shape[1])
        jacobians = rows[:, size:].reshape(len(rows), size, inputs.shape[1])
        return Differentiated(inputs, rows[:, :size], jacobians)

    def pack(self) -> Array:
        """Return the rows that :meth:`unpack` takes."""
        count, size = self.outputs.shape
        jacobians = self.jacobians.reshape(count, size * self.inputs.shape[1])
        return np.hstack([self.outputs, jacobians])

    def convert(self, function: Callable[[Array, Array], Array]) -> Differentiated:
        """Return the runs of a function of the inputs and the outputs."""
        outputs = function(self.inputs, self.outputs)
        jacobians = np.full((*outputs.shape, self.inputs.shape[1]), np.nan)
        steps = _STEP * np.abs(self.inputs).max(0, initial=0)
        steps[steps == 0] = _STEP
        is_known = np.isfinite(self.jacobians).all((1, 2)) & np.isfinite(outputs).all(1)
        for row in np.flatnonzero(is_known):
            moves = np.diag(steps), (self.jacobians[row] * steps).T
            ahead, behind = (
                function(
                    self.inputs[row] + sign * moves[0],
                    self.outputs[row] + sign * moves[1],
                )
                for sign in (1, -1)
            )
            jacobians[row] = (ahead - behind).T / (2 * steps)
        return Differentiated(self.inputs, outputs, jacobians)
