"""The algorithms by name."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gemseo.algos.parameter_space import ParameterSpace
from gemseo.core.base_factory import BaseFactory

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._settings import BaseMultilevelSettings
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.results._statistics import MultilevelStatistics


class MultilevelAlgorithmFactory(BaseFactory):
    """A factory of algorithms, which finds those of other plugins too."""

    _CLASS = BaseMultilevelAlgorithm
    _PACKAGE_NAMES = ("gemseo_mlmc.algos",)

    def _get_classes(self) -> dict[str, type[BaseMultilevelAlgorithm]]:
        classes = map(super().get_class, self.class_names)
        return {kind.ALGO_NAME: kind for kind in classes if vars(kind).get("ALGO_NAME")}

    @property
    def algorithms(self) -> list[str]:
        """The names of the algorithms."""
        return sorted(self._get_classes())

    def is_available(self, name: str) -> bool:
        """Tell whether an algorithm exists."""
        return name in self._get_classes()

    def get_class(self, name: str) -> type[BaseMultilevelAlgorithm]:
        """Return the class of an algorithm, from the algorithm's name."""
        classes = self._get_classes()
        if name in classes:
            return classes[name]
        if name in self.class_names:
            return super().get_class(name)
        raise ValueError(describe_unknown("algorithm", name, sorted(classes)))


def create_algorithm(
    algo_name: str, settings_model: BaseMultilevelSettings | None, default: str = "Auto"
) -> BaseMultilevelAlgorithm:
    """Return the algorithm of a name, else that of some settings, else a default."""
    factory = MultilevelAlgorithmFactory()
    if not algo_name and settings_model is not None:
        for name in factory.algorithms:
            if factory.get_class(name).Settings is type(settings_model):
                return factory.create(name)
    return factory.create(algo_name or default)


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
