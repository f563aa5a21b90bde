"""The emulator of a result, as a GEMSEO discipline."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gemseo.core.discipline import Discipline

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.functionals._layout import Layout, locate

_STEP = 1e-3
"""In spreads of an input; a Gaussian process's round-off forbids the usual 1e-7."""


def _rename(columns: Mapping[str, Array], grammar: Any) -> dict[str, Array]:
    """Return the columns of variables, under the namespaces that a grammar gave them."""
    return {grammar.to_namespaced.get(k, k): own for k, own in columns.items()}


class MultilevelSurrogate(Discipline):
    """Predicts the outputs of the reference from the uncertain variables.

    Args:
        posterior: The posterior of the hierarchy.
        layout: The sizes of the variables.
        with_std: Whether each output ``y`` comes with ``y_std``, the deviation of its error.
    """

    default_grammar_type = Discipline.GrammarType.SIMPLE

    @interruptible()
    def __init__(
        self, posterior: Posterior, layout: Layout, with_std: bool = False
    ) -> None:
        super().__init__()
        self._posterior = posterior
        self._with_std = with_std
        added = {
            f"{name}_std": size for name, size in layout.outputs.items() if with_std
        }
        if taken := [
            name for name in added if name in {*layout.inputs, *layout.outputs}
        ]:
            msg = f"The standard deviations would take the names {quote(taken)}, which are in use."
            raise ValueError(msg)
        self._inputs = locate(layout.inputs)
        self._outputs = locate({**layout.outputs, **added})
        levels = np.array([1e-15, 0.01, 0.5, 0.99, 1 - 1e-15])
        self._lowest, low, medians, high, self._highest = np.transpose(
            [m.compute_quantiles(levels) for m in posterior.coordinates.space.marginals]
        )
        self._steps = _STEP * np.where(high > low, (high - low) / 4, 1.0)
        self.io.input_grammar.update_from_names(list(self._inputs))
        self.io.output_grammar.update_from_names(list(self._outputs))
        self.io.input_grammar.defaults = {
            name: medians[columns] for name, columns in self._inputs.items()
        }

    def _gather(self, data: Mapping[str, Array]) -> Array:
        """Return the point that some data hold, which may be complex."""
        values = []
        for name, columns in _rename(self._inputs, self.io.input_grammar).items():
            value = data[name]
            if np.size(value) != len(columns) or not np.isfinite(value).all():
                msg = f'The input "{name}" must be finite and of size {len(columns)}; got {value}.'
                raise ValueError(msg)
            values.append(np.ravel(value))
        return np.hstack(values)

    def _predict(self, points: Array) -> Array:
        posterior = self._posterior
        sites = posterior.coordinates.locate_inputs(points)
        values = posterior.predict(sites)
        if not self._with_std:
            return values.T
        deviations = posterior.compute_deviations(sites, np.arange(len(values)))
        return np.vstack([values, np.hypot(*deviations)]).T

    def _differentiate(self, point: Array) -> Array:
        """Return the Jacobian at a point, by central differences."""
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
        return divide((high - low).T, above - below)

    def _run(self, input_data: Mapping[str, Array]) -> dict[str, Array]:
        # GEMSEO strips the namespaces from the argument, and names could then clash.
        has_namespace = self.io.input_grammar.to_namespaced
        point = self._gather(self.io.get_input_data() if has_namespace else input_data)
        real = point.real.astype(float)
        outputs = self._predict(real[None])[0]
        if point.imag.any():
            # The emulator takes real numbers: the complex step goes through the Jacobian.
            outputs = outputs + 1j * self._differentiate(real) @ point.imag
        names = _rename(self._outputs, self.io.output_grammar)
        return {name: outputs[rows] for name, rows in names.items()}

    def _compute_jacobian(
        self, input_names: Iterable[str] = (), output_names: Iterable[str] = ()
    ) -> None:
        point = self._gather(self.io.get_input_data())
        slopes = self._differentiate(point.real.astype(float))
        inputs = _rename(self._inputs, self.io.input_grammar)
        self.jac = {
            output: {name: slopes[np.ix_(rows, own)] for name, own in inputs.items()}
            for output, rows in _rename(self._outputs, self.io.output_grammar).items()
        }
