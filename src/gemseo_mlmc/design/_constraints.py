"""Constraints on the design alone, which are computed exactly and cost no run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.functionals._optimum import Finding, Verdict

_TOLERANCES = {"ineq": 1e-4, "eq": 1e-2}
"""The defaults of GEMSEO's optimisers."""


class DesignConstraint:
    """A constraint of a GEMSEO problem, which must be zero or at most zero.

    Args:
        function: GEMSEO's function of the design.
        bounds: The lower and upper bounds of the design.
    """

    def __init__(self, function: Any, bounds: Array) -> None:
        self.function = function
        self._bounds = bounds
        self.kind = str(function.f_type)
        size = len(self._evaluate(bounds.mean(0)))
        self.labels = name_columns({function.name: size})

    def _evaluate(self, design: Array) -> Array:
        values = np.ravel(self.function.evaluate(design)).real
        if np.isnan(values).any():
            msg = (
                f'The constraint "{self.function.name}" is NaN at the design {design}.'
            )
            raise ValueError(msg)
        return values

    def compute(self, designs: Array) -> Array:
        """Return the components of the constraint, one row a design.

        The function may be undefined past the bounds, where a central difference steps:
        it is extended there by its reflection, which has the same slope.
        """
        rows = []
        for design, inside in zip(designs, designs.clip(*self._bounds)):
            row = self._evaluate(inside)
            if (design != inside).any():
                row = 2 * row - self._evaluate(
                    (2 * inside - design).clip(*self._bounds)
                )
            rows.append(row)
        return np.array(rows)

    def judge(self, design: Array, settings: Mapping[str, Any]) -> list[Finding]:
        """Return the verdict on each component, within the optimiser's tolerance."""
        tolerance = settings.get(f"{self.kind}_tolerance", _TOLERANCES[self.kind])
        rows = []
        for label, value in zip(self.labels, self.compute(design[None])[0].tolist()):
            holds = (abs(value) if self.kind == "eq" else value) <= tolerance
            verdict: Verdict = "holds" if holds else "fails"
            exact = value, value, value
            rows.append(
                Finding(
                    "constraint",
                    label,
                    *exact,
                    0.0,
                    verdict,
                    gap=value,
                    is_within=holds,
                )
            )
        return rows
