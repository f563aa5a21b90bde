"""The algorithms by name."""

from __future__ import annotations

from gemseo.core.base_factory import BaseFactory

from gemseo_mlmc._gemseo import add_former_names
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings


@add_former_names
class MultilevelAlgorithmFactory(BaseFactory):
    """A factory of algorithms, which finds those of other plugins too."""

    _class = BaseMultilevelAlgorithm
    _package_names = ("gemseo_mlmc.algos",)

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
