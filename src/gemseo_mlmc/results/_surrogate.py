"""The emulator of a result, as a GEMSEO discipline."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from gemseo.core.discipline import Discipline

from gemseo_mlmc._gemseo import drop_namespace
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import Layout, locate
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.surrogates._emulator import Emulator

_STEP = 1e-3
"""In spreads of an input; a Gaussian process's round-off forbids the usual 1e-7."""


class MultilevelSurrogate(Discipline):
    """Predicts the outputs of the reference from the uncertain variables.

    Args:
        emulator: The emulator of the hierarchy.
        layout: The sizes of the variables.
    """

    default_grammar_type = Discipline.GrammarType.SIMPLE

    @interruptible()
    def __init__(self, emulator: Emulator, layout: Layout) -> None:
        super().__init__()
        self._emulator = emulator
        self._inputs, self._outputs = locate(layout.inputs), locate(layout.outputs)
        levels = np.array([1e-15, 0.01, 0.5, 0.99, 1 - 1e-15])
        self._lowest, low, medians, high, self._highest = np.transpose(
            [m.compute_quantiles(levels) for m in emulator.coordinates.space.marginals]
        )
        self._steps = _STEP * np.where(high > low, (high - low) / 4, 1.0)
        self.io.input_grammar.update_from_names(list(self._inputs))
        self.io.output_grammar.update_from_names(list(self._outputs))
        self.io.input_grammar.defaults = {
            name: medians[columns] for name, columns in self._inputs.items()
        }

    def _gather(self, data: Mapping[str, Array]) -> Array:
        """Return the point that some data hold."""
        values = {drop_namespace(k): data[k] for k in data if k in self._names}
        for name, columns in self._inputs.items():
            value = values[name]
            if np.size(value) != len(columns) or not np.isfinite(value).all():
                msg = f'The input "{name}" must be finite and of size {len(columns)}; got {value}.'
                raise ValueError(msg)
        return np.hstack([np.ravel(values[k]).real for k in self._inputs]).astype(float)

    @property
    def _names(self) -> set[str]:
        """The names of the inputs, with and without their namespaces."""
        return {*self._inputs, *self.io.input_grammar}

    def _predict(self, points: Array) -> Array:
        return self._emulator.predict(self._emulator.coordinates.locate(points))

    def _run(self, input_data: Mapping[str, Array]) -> dict[str, Array]:
        outputs = self._predict(self._gather(input_data)[None])[0]
        return {name: outputs[rows] for name, rows in self._outputs.items()}

    def _compute_jacobian(
        self, input_names: Iterable[str] = (), output_names: Iterable[str] = ()
    ) -> None:
        point = self._gather(self.io.get_input_data())
        # Past the end of a distribution, the emulator has another slope.
        is_inside = (self._lowest - self._steps < point) & (
            point < self._highest + self._steps
        )
        below, above = (
            np.where(is_inside, end.clip(self._lowest, self._highest), end)
            for end in (point - self._steps, point + self._steps)
        )
        is_moved = np.eye(len(point), dtype=bool)
        low, high = (
            self._predict(np.where(is_moved, e, point)) for e in (below, above)
        )
        slopes = divide((high - low).T, above - below)
        self.jac = {
            output: {
                name: slopes[
                    np.ix_(
                        self._outputs[drop_namespace(output)],
                        self._inputs[drop_namespace(name)],
                    )
                ]
                for name in self.io.input_grammar
            }
            for output in self.io.output_grammar
        }
