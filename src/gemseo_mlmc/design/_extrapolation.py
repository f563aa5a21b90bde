"""What the sample of each design leaves out: the mesh, and the laws of measured inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gemseo_mlmc._messages import warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._drift import Outputs
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._posterior import Posterior, fit_posterior
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation._groups import Column, Group, level_key
from gemseo_mlmc.functionals._catalog import Functional
from gemseo_mlmc.samplers._context import Context

_MAX_POINTS = 128
"""The most runs of a series that train the emulator; it only estimates small shifts."""


class Extrapolation:
    """Richardson's extrapolation of the runs, and the errors that a sample leaves out.

    Each run y of the reference becomes y + c (y - y'), where y' is the run on the next
    coarser mesh. The factor c is fitted once, at the planned design, so the statistics stay
    smooth in the design. An emulator gives the errors due to the mesh and to the laws of
    measured inputs.

    Args:
        context: The context of the planning study.
        groups: The groups of its estimator.
        outputs: The runs at the planned design.
    """

    def __init__(
        self, context: Context, groups: Sequence[Group], outputs: Outputs
    ) -> None:
        self._context = context
        self._coordinates = Coordinates(context.space)
        self._reader = outputs, Reader(self._fit(outputs), is_quick=True)
        posterior = self._reader[1].posterior
        self._keys = [level_key(level) for level in list(posterior.mesh_sizes)[-2:]]
        self._factors = np.hstack([output.factors for output in posterior.outputs])
        top = len(context.hierarchy) - 1
        if any(top in g.levels and {*self._keys} - {*g.columns} for g in groups):
            self._keys = []
        if context.meshes and not self._keys:
            warn(
                "The algorithm does not run the two finest meshes at the same points: the "
                "discipline gives the statistics of the finest, and not of their limit. "
                'Use algo_name="MLMC".'
            )

    def _fit(self, outputs: Outputs) -> Posterior:
        context = self._context
        levels = range(len(context.hierarchy))
        runs: list[list[tuple[Array, Array]]] = [[] for _ in levels]
        for (stream, level), values in outputs.items():
            rows = np.flatnonzero(np.isfinite(values).all(1))[:_MAX_POINTS]
            inputs = context.streams[stream].get_rows(rows[-1] + 1).values
            runs[level].append((inputs[rows], values[rows]))
        evidence = Evidence.create(context.hierarchy.output_sizes, runs)
        return fit_posterior(self._coordinates, evidence, context.meshes)

    def extrapolate(self, group: Group) -> Group:
        """Return a group whose runs of the reference, if it has some, stand for the limit."""
        if not self._keys or self._keys[1] not in group.columns:
            return group
        below, top = (group.columns[key].scores for key in self._keys)
        limit = Column(top + self._factors * (top - below))
        return replace(group, columns={**group.columns, self._keys[1]: limit})

    def compute_variance(
        self, outputs: Outputs, functional: Functional, shift: Array
    ) -> Array:
        """Return what the mesh and the measured laws add to the squared error of a statistic.

        Args:
            outputs: The runs at a design.
            functional: The statistic.
            shift: What :meth:`extrapolate` has added to it. The posterior of these runs
                may find another shift, as the order can change with the design.
        """
        if self._reader[0] is not outputs:
            self._reader = outputs, Reader(self._fit(outputs), is_quick=True)
        found = self._reader[1].estimate_shift(lambda r: r.tabulate(functional))
        return found.standard_error**2 + (found.value - shift) ** 2
