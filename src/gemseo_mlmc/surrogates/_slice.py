"""An emulator over design and uncertain variables, seen at one design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._catalog import locate
from gemseo_mlmc.sampling._space import InputSpace, Points
from gemseo_mlmc.surrogates._emulator import Emulator
from gemseo_mlmc.surrogates._sites import Coordinates, Sites

_LUCKY_DOF = 5
"""An optimiser seeks the emulator's errors out, so they have heavier tails where it stops."""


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


class _Section(Coordinates):
    """The coordinates of an uncertain space, whose points go to a wider emulator."""

    def __init__(
        self, own: Coordinates, whole: Coordinates, wiring: Wiring, design: Array
    ) -> None:
        vars(self).update(vars(own))
        self._whole, self._wiring, self._design = whole, wiring, design

    def locate(self, points: Points | Array) -> Sites:
        values = points.values if isinstance(points, Points) else points
        return self._whole.locate(self._wiring(self._design, values))


def fix_design(
    emulator: Emulator,
    uncertain: Coordinates | InputSpace,
    wiring: Wiring,
    design: Array,
) -> Emulator:
    """Return the emulator as a function of the uncertain variables alone."""
    own = uncertain if isinstance(uncertain, Coordinates) else Coordinates(uncertain)
    section = copy(emulator)
    section.survival = emulator.survival
    section.coordinates = _Section(own, emulator.coordinates, wiring, design)
    section.dof = min(emulator.dof, _LUCKY_DOF)
    return section
