"""The Jacobian of a run, from a discipline, from its outputs or from a function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc._gemseo import differentiating
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._conversion import read_output


@interruptible()
def linearize(
    discipline: Any,
    inputs: dict[str, Any],
    widths: Mapping[str, int],
    sizes: Mapping[str, int],
    level: str,
) -> Array:
    """Return the Jacobian of the run that a discipline has just made.

    Args:
        discipline: The discipline.
        inputs: The inputs of that run.
        widths: The sizes of the inputs to differentiate in; it may ignore some.
        sizes: The sizes of the outputs.
        level: The name of the level.
    """
    names = [name for name in widths if name in inputs]
    jacobian = {}
    if names:
        with differentiating(discipline, names, list(sizes)):
            jacobian = discipline.linearize(inputs, execute=False)

    def get_block(output: str, name: str) -> Array:
        if name not in names:
            return np.zeros((sizes[output], widths[name]))
        block = jacobian[output][name]
        if isinstance(block, LinearOperator):
            block = (block.T @ np.eye(sizes[output])).T
        return read_output(block, f"d{output}/d{name}", level)

    return np.block([[get_block(output, name) for name in widths] for output in sizes])


def arrange_jacobians(
    given: Any, sizes: Mapping[str, int], shape: Sequence[int], level: str
) -> Array:
    """Return the Jacobians that a model has given, as ``(run, output, input)``.

    Args:
        given: An array, or one by output. An output that has none gets NaN.
        sizes: The sizes of the outputs.
        shape: The numbers of runs and of input components.
        level: The name of the level.
    """
    count, width = shape
    if not isinstance(given, Mapping):
        given = {", ".join(sizes): given}
        sizes = dict.fromkeys(given, sum(sizes.values()))
    blocks = []
    for name, size in sizes.items():
        full = count, size, width
        block = np.full(full, np.nan)
        if name in given:
            block = read_output(given[name], f"Jacobian of {name}", level)
        # Axes of length one may be left out, and the rows of one run may come end to end.
        shapes = [tuple(n for n in full if n > 1)]
        if count == 1:
            shapes.append((size * width,))
        if block.squeeze().shape not in shapes:
            msg = (
                f'For {count} point(s), the Jacobian of "{name}" in the level "{level}" has '
                f"the shape {block.shape}; it must be {full}, with a column for each "
                "component of the inputs."
            )
            raise OutputError(msg)
        blocks.append(block.reshape(full))
    return np.hstack(blocks)
