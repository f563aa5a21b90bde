"""GEMSEO 6.3's ``ParameterSpace`` and GEMSEO 7's ``RandomSpace``."""

from __future__ import annotations

from inspect import signature
from typing import Any

from gemseo_mlmc._gemseo._names import IS_GEMSEO_6, DistributionFactory


def add_random_variable(
    space: Any, name: str, law: str, size: int = 1, **parameters: Any
) -> None:
    """Add a variable to a space, from the name of a distribution of GEMSEO's."""
    if IS_GEMSEO_6:
        if "parameters" in parameters:
            # Under their own name, they would be dropped without a word.
            parameters["interfaced_distribution_parameters"] = parameters.pop(
                "parameters"
            )
        space.add_random_variable(name, law, size, **parameters)
    else:
        settings = DistributionFactory().get_class(law).settings_class(**parameters)
        space.add_variable(name, *[settings] * size)


def list_parameters(law: str) -> list[str]:
    """Return the names of the parameters of a distribution of GEMSEO's."""
    kind = DistributionFactory().get_class(law)
    return list(
        signature(kind).parameters if IS_GEMSEO_6 else kind.settings_class.model_fields
    )


def get_marginals(space: Any) -> dict[str, list[Any]]:
    """Return, for each random variable, its components' laws in OpenTURNS or SciPy."""
    if IS_GEMSEO_6:
        laws = {name: space.distributions[name] for name in space.uncertain_variables}
    else:
        laws = {name: space.variables[name].distribution for name in space}
    return {k: [one.distribution for one in law.marginals] for k, law in laws.items()}


def get_deterministic_names(space: Any) -> list[str]:
    """Return the variables that are not random, which GEMSEO 7 does not allow."""
    return space.deterministic_variables if IS_GEMSEO_6 else []


def get_joint_distribution(space: Any) -> Any:
    """Return the joint law in OpenTURNS, or the list of the marginals in SciPy."""
    return (space if IS_GEMSEO_6 else space.variables).distribution.distribution
