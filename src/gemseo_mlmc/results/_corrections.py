"""What a sample of the reference leaves out: the mesh, and the laws of measured inputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import DerivedInterval, Estimate


def _combine(centres: Array, value: Array, own: Array, other: Array) -> Array:
    """Return the bounds of a sum of independent errors, side by side."""
    sampled, shift, centre = centres
    below, above = np.hypot(own - sampled, other - shift)
    return np.array(
        [np.minimum(centre - below, value), np.maximum(centre + above, value)]
    )


def add_shift(
    sampled: Estimate, shift: Estimate, bounds: tuple[float, float], is_moved: bool
) -> Estimate:
    """Return the estimate of a sample, with the errors that the posterior finds beside it.

    Args:
        sampled: A statistic of the reference, for the predictive law of the inputs.
        shift: What the limit of the mesh and the true law add to it.
        bounds: Its range.
        is_moved: Whether the value takes the shift. If not, that of a mesh is its bias,
            as in Mycek and De Lozzo (2019).
    """
    is_bias = not is_moved and "mesh" in shift._shares
    centre = (sampled.value + shift.value * (not is_bias)).clip(*bounds)
    value = centre if is_moved else sampled.value
    errors = np.hypot(sampled.standard_error, shift.standard_error)
    interval = DerivedInterval(
        partial(_combine, np.array([sampled.value, shift.value, centre]), value),
        [replace(sampled, bias=0 * sampled.bias), shift],
        *bounds,
    )
    share = divide(shift.standard_error, errors) ** 2
    return Estimate(
        value,
        errors,
        sampled.bias + np.abs(shift.value) * is_bias,
        [interval],
        {source: share * own for source, own in shift._shares.items()},
    )
