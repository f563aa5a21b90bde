"""The main entry point."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings


def estimate_statistics(
    levels: Levels,
    uncertain_space: ParameterSpace,
    output_names: str | Iterable[str] | None = (),
    algo_name: str = "",
    settings_model: BaseMultilevelSettings | None = None,
    **settings: Any,
) -> MultilevelStatistics:
    """Estimate the statistics of the last of several levels.

    Args:
        levels: Disciplines, functions or :class:`.Level` objects, from the cheapest to
            the reference; or a function from an index to a level, for an open-ended
            hierarchy.
        uncertain_space: The uncertain variables.
        output_names: The outputs; by default, those that all the levels share.
        algo_name: The algorithm; by default that of ``settings_model``, or ``"Auto"``.
        settings_model: The settings, as a model.
        **settings: The settings, as keywords, which override those of the model. See
            :class:`.BaseMultilevelSettings`; ``budget`` or ``rmse`` is required.

    Returns:
        The statistics, each with its error.
    """
    return create_algorithm(algo_name, settings_model).execute(
        levels, uncertain_space, output_names, settings_model, **settings
    )
