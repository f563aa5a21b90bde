"""What a U-MDO formulation needs from gemseo-umdo 4, an optional package, and GEMSEO 6."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import deepcopy
from importlib.util import find_spec
from inspect import currentframe
from types import SimpleNamespace
from typing import Any

from gemseo_mlmc._gemseo._names import IS_GEMSEO_6
from gemseo_mlmc._gemseo._optimization import declare_function


def _declare_statistic(
    formulation: Any, output_name: str, kind: Any, *_: Any, **__: Any
) -> Any:
    """Return a function that names a statistic in the problem, until that is solved."""
    return declare_function(output_name, f_type=kind)


def create_formulation_base(statistic_names: Sequence[str]) -> Any:
    """Return the base of a formulation with some statistics, or a plain class without it.

    An import error must go through: a factory may import this while gemseo-umdo is half
    imported, and the next one tries again.
    """
    if not (IS_GEMSEO_6 and find_spec("gemseo_umdo")):
        return object
    from gemseo_umdo.formulations.base_umdo_formulation import BaseUMDOFormulation

    class BaseDeclaredFormulation(BaseUMDOFormulation):
        _STATISTIC_FUNCTION_CLASS = staticmethod(_declare_statistic)
        _STATISTIC_FACTORY = SimpleNamespace(class_names=sorted(statistic_names))

        @abstractmethod
        def solve(self, problem: Any, algo_name: str, **settings: Any) -> Any:
            """Return the optimization result."""

    return BaseDeclaredFormulation


def take_over_scenario(solve: Callable[..., Any]) -> None:
    """Have the scenario that is creating a formulation call this in place of its driver.

    A scenario gives its formulation neither itself nor its optimiser, and a driver sees
    only the problem. Short of patching GEMSEO's class, it can only be found among the
    callers.
    """
    from gemseo.scenarios.base_scenario import BaseScenario
    from gemseo.scenarios.mdo_scenario import MDOScenario

    frame = currentframe()
    while frame and frame.f_code is not BaseScenario.__init__.__code__:
        frame = frame.f_back
    scenario = frame and frame.f_locals["self"]
    if not isinstance(scenario, MDOScenario):
        msg = (
            "Multilevel_Settings is for a UMDOScenario. To estimate statistics at given "
            "designs, sample a MultilevelDiscipline."
        )
        raise TypeError(msg)
    scenario._algo_factory = SimpleNamespace(execute=solve)


def find_noiser(disciplines: Sequence[Any]) -> Any:
    """Return what a scenario has put first to add noise to design variables, if any."""
    return disciplines[0] if disciplines[0].name == "DesignVariablesNoiser" else None


def add_noise(noiser: Any, discipline: Any) -> Any:
    """Return a discipline whose design variables go through a copy of a noiser."""
    from gemseo.core.chains.chain import MDOChain

    return MDOChain([deepcopy(noiser), discipline], name=discipline.name)
