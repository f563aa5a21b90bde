"""Designs of experiments, whose settings GEMSEO 7 takes as a model alone."""

from __future__ import annotations

from typing import Any

from gemseo_mlmc._gemseo._names import IS_GEMSEO_6, DOELibraryFactory, get_attribute
from gemseo_mlmc._typing import Array


def get_doe_settings_class(algo_name: str) -> Any:
    """Return the model of the settings of a DOE algorithm."""
    description = DOELibraryFactory().create(algo_name).ALGORITHM_INFOS[algo_name]
    return get_attribute(description, "settings_class")


def sample_unit_cube(algo_name: str, dimension: int, **settings: Any) -> Array:
    """Return the points of a DOE algorithm in the unit cube."""
    library = DOELibraryFactory().create(algo_name)
    if IS_GEMSEO_6:
        return library.compute_doe(dimension, unit_sampling=True, **settings)
    model = get_doe_settings_class(algo_name)(**settings)
    return library.sample_unit_hypercube(dimension, model)
