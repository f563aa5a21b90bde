"""How the outputs grow in the power tails of the inputs, which tells what moments they have."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.inputs._heavy_tails import find_heavy_tails

_UNBOUNDED = 10.0
"""The rise far out in a tail, in spreads of the output, from which the output grows there."""

_CLOSE_Q2 = 0.999
"""An emulator that predicts less well cannot tell a straight line from another growth."""


class Growth(NamedTuple):
    """What bears on the moments of each output component."""

    orders: Array
    """The least order of the tails in which it grows; infinite if there is none."""

    is_proportional: Array
    """Whether it grows in proportion to these inputs, as far as the runs can tell."""


def find_growth(posterior: Posterior) -> Growth:
    """Follow the prediction along each input that has a power tail, the others at their medians."""
    coordinates = posterior.coordinates
    space = coordinates.space
    spreads = np.ptp(np.quantile(posterior.reference.outputs, [0.25, 0.75], 0), axis=0)
    orders = np.full(len(spreads), np.inf)
    is_proportional = posterior.compute_q2(posterior.used_levels[0]) > _CLOSE_Q2
    for column, tail in find_heavy_tails(space).items():
        points = space.from_unit(np.full((3, space.dimension), 0.5)).values
        points[1:, column] = tail.far
        values = posterior.predict(coordinates.locate_inputs(points))
        rises = values[:, 1:] - values[:, :1]
        grows = np.abs(rises[:, 1]) > _UNBOUNDED * spreads
        inner, outer = (rises / (tail.far - tail.median)).T
        is_proportional &= ~grows | (np.abs(divide(outer, inner) - 1) < 0.1)
        orders[grows] = np.minimum(orders[grows], tail.order)
    return Growth(orders, is_proportional)
