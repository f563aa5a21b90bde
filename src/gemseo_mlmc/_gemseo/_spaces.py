"""GEMSEO 6.3's ``ParameterSpace`` and GEMSEO 7's ``RandomSpace``."""

from __future__ import annotations

from collections.abc import Sequence
from inspect import signature
from typing import Any

from gemseo_mlmc._gemseo._names import IS_GEMSEO_6, DistributionFactory, get_attribute

_HAD_COPULA = "_gemseo_mlmc_had_copula"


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


def add_openturns_variable(space: Any, name: str, laws: Sequence[Any]) -> None:
    """Add a variable to a space, from an OpenTURNS object for each component."""
    kind = DistributionFactory().get_class("OTDistribution")
    blank = get_attribute(kind, "settings_class")(
        interfaced_distribution="Distribution"
    )
    # A copy is not validated, and GEMSEO 6.3 would take only numbers.
    settings = [blank.model_copy(update={"parameters": (law,)}) for law in laws]
    if IS_GEMSEO_6:
        space.add_random_vector(name, settings)
    else:
        space.add_variable(name, *settings)


def set_copula(space: Any, copula: Any) -> None:
    """Give a copula of OpenTURNS' to all the variables of a space."""
    setattr(space, _HAD_COPULA, True)
    if IS_GEMSEO_6:
        space.build_joint_distribution(copula)
    else:
        unwrap = getattr(copula, "getImplementation", lambda: copula)
        space.add_copula(list(space), unwrap())


def had_copula(space: Any) -> bool:
    """Tell whether :func:`set_copula` was called; GEMSEO drops a copula without a word."""
    return hasattr(space, _HAD_COPULA)


def list_parameters(law: str) -> list[str]:
    """Return the names of the parameters of a distribution of GEMSEO's."""
    kind = DistributionFactory().get_class(law)
    return list(
        signature(kind).parameters if IS_GEMSEO_6 else kind.settings_class.model_fields
    )


def get_marginals(space: Any) -> dict[str, list[Any]]:
    """Return, for each random variable, its components' laws in OpenTURNS or SciPy.

    An object given to :func:`add_openturns_variable` that has a ``source`` stands for it.
    """
    marginals = {}
    for name in space.uncertain_variables if IS_GEMSEO_6 else space:
        if IS_GEMSEO_6:
            definitions = space._ParameterSpace__uncertain_variables_to_definitions
            law = space.distributions[name]
            given = definitions[name]["distribution"]
        else:
            variable = space.variables[name]
            law = variable.distribution
            given = variable.distribution_settings
        marginals[name] = [one.distribution for one in law.marginals]
        for index, settings in enumerate(
            given if isinstance(given, (list, tuple)) else ()
        ):
            if getattr(settings, "interfaced_distribution", "") == "Distribution":
                own = marginals[name][index]
                marginals[name][index] = getattr(settings.parameters[0], "source", own)
    return marginals


def get_deterministic_names(space: Any) -> list[str]:
    """Return the variables that are not random, which GEMSEO 7 does not allow."""
    return space.deterministic_variables if IS_GEMSEO_6 else []


def get_joint_distribution(space: Any) -> Any:
    """Return the joint law in OpenTURNS, or the list of the marginals in SciPy."""
    return (space if IS_GEMSEO_6 else space.variables).distribution.distribution
