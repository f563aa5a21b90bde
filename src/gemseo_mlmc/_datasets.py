"""GEMSEO datasets, built at once: adding wide variables one by one is slow, and warns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pandas import MultiIndex

from gemseo_mlmc._gemseo import COLUMN_LEVEL_NAMES, IODataset
from gemseo_mlmc._typing import Array


def create_dataset(groups: Mapping[str, tuple[Array, Mapping[str, int]]]) -> IODataset:
    """Return a dataset, from the values and the variables' sizes of each group."""
    columns = [
        (group, name, component)
        for group, (_, sizes) in groups.items()
        for name, size in sizes.items()
        for component in range(size)
    ]
    return IODataset(
        np.hstack([values for values, _ in groups.values()]),
        columns=MultiIndex.from_tuples(columns, names=COLUMN_LEVEL_NAMES),
    )
