"""A posterior over design and uncertain variables, seen at one design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace


@dataclass(frozen=True)
class Wiring:
    """How a design and uncertain values make the inputs of the levels."""

    design_sizes: Mapping[str, int]
    uncertain_sizes: Mapping[str, int]

    run_sizes: Mapping[str, int]
    """The inputs of the levels: the design variables, then uncertain ones."""

    tolerances: Mapping[str, Sequence[str]]
    """By design variable, ``("+", u)`` if it is made as x + u, or ``("*", u)`` as x (1 + u)."""

    def __call__(self, designs: Array, values: Array) -> Array:
        designs = np.broadcast_to(designs, (len(values), designs.shape[-1]))
        parts = {name: values[:, c] for name, c in locate(self.uncertain_sizes).items()}
        for name, columns in locate(self.design_sizes).items():
            parts[name] = designs[:, columns]
            if name in self.tolerances:
                operator, other = self.tolerances[name]
                parts[name] = parts[name] + parts[other] * (
                    parts[name] if operator == "*" else 1
                )
        return np.hstack([parts[name] for name in self.run_sizes])


@dataclass(frozen=True)
class DesignSection:
    """The design at which the statistics of an optimisation are read."""

    wiring: Wiring
    design: list[float]

    laws: Any
    """The laws of the uncertain variables, as a store keeps them."""


class _SectionCoordinates(Coordinates):
    """The coordinates of an uncertain space, whose points go to a wider posterior."""

    def __init__(
        self, space: InputSpace, whole: Coordinates, wiring: Wiring, design: Array
    ) -> None:
        self.space = space
        self._whole = whole
        self._wiring = wiring
        self._design = design

    def locate(self, values: Array) -> Sites:
        return self._whole.locate(values)

    def locate_inputs(self, values: Array) -> Sites:
        return self.locate(self._wiring(self._design, values))


def fix_design(
    posterior: Posterior, space: InputSpace, wiring: Wiring, design: Array
) -> Posterior:
    """Return a posterior as a function of the uncertain variables alone."""
    coordinates = _SectionCoordinates(space, posterior.coordinates, wiring, design)
    return replace(posterior, coordinates=coordinates)
