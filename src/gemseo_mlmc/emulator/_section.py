"""A posterior over design and uncertain variables, seen at one design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._jacobians import Differentiated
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

    def differentiate(self, design: Array) -> Array:
        """Return the Jacobian of the levels' inputs in the uncertain values, at a design."""
        identity = np.eye(sum(self.uncertain_sizes.values()))
        return (self(design, identity) - self(design, 0 * identity)).T


@dataclass(frozen=True)
class DesignSection:
    """The design at which the statistics of an optimisation are read."""

    wiring: Wiring
    design: list[float]

    laws: Any
    """The laws of the uncertain variables, as a store keeps them."""

    values: Sequence[Sequence[float]] = ()
    """The uncertain values of the runs at this design, if the statistics rest on these alone."""

    def localize(self, evidence: Evidence) -> Evidence:
        """Return the runs at :attr:`values`, as a function of the uncertain variables."""
        design = np.array(self.design)
        values = np.array(self.values)
        known = dict(zip(map(bytes, self.wiring(design, values) + 0.0), values))

        def select(inputs: Array, *others: Array) -> tuple[Array, ...]:
            names = list(map(bytes, inputs + 0.0))
            rows = [row for row, name in enumerate(names) if name in known]
            points = np.reshape(
                [known[names[row]] for row in rows], (-1, values.shape[1])
            )
            return points, *(array[rows] for array in others)

        def keep(blocks: Sequence[Any]) -> list[Any]:
            return [part for block in blocks if len((part := select(*block))[0])]

        levels = range(len(evidence.own))
        rates = self.wiring.differentiate(design)
        jacobians = {
            level: [
                Differentiated(x, y, slopes @ rates) for x, y, slopes in keep(blocks)
            ]
            for level, blocks in evidence.jacobians.items()
        }
        return Evidence(
            evidence.output_sizes,
            [keep(evidence.list_blocks(level)) for level in levels],
            [[] for _ in levels],
            [[select(x)[0] for x in evidence.failed[level]] for level in levels],
            failures_exceed=evidence.failures_exceed,
            jacobians=jacobians,
        )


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
