"""Where the components of named variables are, once they are laid end to end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gemseo_mlmc._typing import Array


def locate(sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return the columns of variables that are laid end to end."""
    ends = np.cumsum(list(sizes.values()))
    return {
        name: np.arange(end - size, end)
        for (name, size), end in zip(sizes.items(), ends)
    }


def name_columns(sizes: Mapping[str, int]) -> list[str]:
    """Return one name for each component: ``x`` for a scalar, ``v[0]`` in a vector."""
    return [
        name if size == 1 else f"{name}[{index}]"
        for name, size in sizes.items()
        for index in range(size)
    ]


@dataclass(frozen=True)
class Layout:
    """The sizes of the inputs and of the outputs, in the order of their columns."""

    inputs: Mapping[str, int]
    outputs: Mapping[str, int]
