"""The levels that are meshes of one model, from which its limit is extrapolated."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from gemseo_mlmc._messages import quote


def describe_meshes(
    names: Sequence[str],
    sizes: Sequence[float | None],
    order: float | None,
    is_open: bool,
) -> dict[str, Any]:
    """Return the meshes as plain data, or nothing if there is no limit to estimate.

    Args:
        names: The names of the levels.
        sizes: Their mesh sizes, where they have one.
        order: The theoretical order of convergence, if it is given.
        is_open: Whether more levels may come, so that too few meshes are no error.
    """
    meshes = [(level, float(size)) for level, size in enumerate(sizes) if size]
    if is_open and len(meshes) < 3:
        return {}
    if len(meshes) < 2:
        if order is not None:
            msg = "convergence_order needs a mesh_size on the reference and on another level."
            raise ValueError(msg)
        return {}
    if not sizes[-1]:
        msg = (
            f"The levels {quote(names[level] for level, _ in meshes)} have a mesh_size, and "
            f'the reference "{names[-1]}" has none: give it one, or extrapolate=False.'
        )
        raise ValueError(msg)
    for (coarse, above), (fine, below) in pairwise(meshes):
        if above <= below:
            msg = (
                f'The mesh_size must fall towards the reference, but "{names[coarse]}" has '
                f'{above:g} and "{names[fine]}" has {below:g}. Give the size of a cell, not '
                "a number of cells, and none to a level with other physics."
            )
            raise ValueError(msg)
    if len(meshes) == 2 and order is None:
        msg = (
            "Two meshes cannot show their order of convergence: give convergence_order, a "
            "third mesh, or extrapolate=False to keep the reference as the target."
        )
        raise ValueError(msg)
    return {"sizes": [list(pair) for pair in meshes], "order": order}
