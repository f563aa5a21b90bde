"""An uncertain space from inputs as engineers have them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import openturns as ot
from pandas import DataFrame
from pydantic import ValidationError

from gemseo_mlmc._gemseo import (
    ParameterSpace,
    add_random_variable,
    list_parameters,
    set_copula,
)
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._limits import MAX_INPUTS
from gemseo_mlmc._messages import quote
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._assembly import add_variable
from gemseo_mlmc.inputs._declarations import Categorical, Measured, RandomField, Seed
from gemseo_mlmc.inputs._dependence import join_copulas, read_correlation
from gemseo_mlmc.inputs._fields import find_modes
from gemseo_mlmc.inputs._foreign import split_law
from gemseo_mlmc.inputs._measured import predict_copula
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._tabulated import MeasuredLaw
from gemseo_mlmc.runs.files._measurements import read_measurements


def _is_named(entry: Any) -> bool:
    """Tell whether an entry is the name of a distribution of GEMSEO's and its parameters."""
    return (
        isinstance(entry, (tuple, list))
        and len(entry) == 2
        and isinstance(entry[0], str)
        and isinstance(entry[1], Mapping)
    )


def _add_named(
    space: ParameterSpace, name: str, law: str, parameters: Mapping[str, Any]
) -> None:
    try:
        add_random_variable(space, name, law, **parameters)
    except (TypeError, ValidationError) as error:
        msg = (
            f'The parameters {quote(parameters)} do not suit "{law}", the law of '
            f'"{name}". It takes {quote(list_parameters(law))}. ({error})'
        )
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            msg
        ) from error


def _fit(names: Sequence[str], entry: Measured) -> tuple[list[Any], Any]:
    """Return the laws and the copula of inputs that were measured together."""
    units = [entry.unit] * len(names) if isinstance(entry.unit, str) else entry.unit
    values, sides = read_measurements(entry.values, names, entry.column, units)
    group = quote(names) if len(names) > 1 else ""
    if group and sides.any():
        msg = f'The inputs {group} were measured together, and cannot have readings such as "<7".'
        raise ValueError(msg)
    bounds: Any = entry.bounds
    has_pairs = isinstance(bounds, (list, tuple)) and any(map(np.ndim, bounds))
    if has_pairs and len(bounds) != len(names):
        msg = f"The inputs {quote(names)} need one pair of bounds, or one each; got {bounds!r}."
        raise ValueError(msg)
    laws = [
        MeasuredLaw.fit(
            name,
            column,
            entry.law,
            bounds[k] if has_pairs else bounds,
            group,
            sides[:, k],
        )
        for k, (name, column) in enumerate(zip(names, values.T))
    ]
    if not group:
        return laws, None
    if len(values) < len(names) + 3:
        msg = (
            f"The inputs {group} have too few measurements to tell how they depend on one "
            f"another: {len(values)}, and they need at least {len(names) + 3}."
        )
        raise ValueError(msg)
    return laws, predict_copula(values).to_openturns()


def _split(names: Sequence[str], entry: Any) -> tuple[list[Any], Any]:
    """Return the law of each component of an entry, and their copula if they have one."""
    name = ", ".join(names)
    if isinstance(entry, Measured):
        return _fit(names, entry)
    if isinstance(entry, RandomField):
        modes = find_modes(entry)
        laws = [entry, *[ot.Normal()] * (modes.count - 1)]
        return [*laws, Seed()] if modes.is_truncated else laws, None
    if isinstance(entry, (str, Categorical, Seed)):
        if isinstance(entry, str) and entry.endswith(("Distribution", ".csv", ".xlsx")):
            msg = (
                f'The variable "{name}" would be the constant label "{entry}". A file goes '
                "in Measured(path), and a distribution of GEMSEO's needs its parameters."
            )
            raise TypeError(msg)
        return [Categorical([entry]) if isinstance(entry, str) else entry], None
    if isinstance(entry, Real):
        if not np.isfinite(float(entry)):
            raise ValueError(f'The constant "{name}" must be finite; got {entry}.')
        return [ot.Dirac(float(entry))], None
    if split := split_law(name, entry):
        return split
    if isinstance(entry, (list, tuple)) and not all(isinstance(x, Real) for x in entry):
        parts = [
            _split(names, x)
            for x in entry
            if not isinstance(x, (str, Categorical, Measured, Seed))
        ]
        if len(parts) == len(entry) and all(copula is None for _, copula in parts):
            return [law for laws, _ in parts for law in laws], None
    msg = (
        f'The variable "{name}" got a {type(entry).__name__}. It needs a law of SciPy\'s '
        "or OpenTURNS', a list of laws, a number, Measured(values), "
        'Categorical({"label": chance}), or the name of a distribution and its '
        'parameters, as in ("OTNormalDistribution", {"mu": 0.0, "sigma": 1.0}).'
    )
    raise TypeError(msg)


def _read_names(key: Any, taken: Sequence[str]) -> list[str]:
    names = list(key) if isinstance(key, tuple) else [key]
    if not names or not all(isinstance(name, str) and name for name in names):
        msg = f"An input needs a name, and several a tuple of names; got {key!r}."
        raise TypeError(msg)
    if twice := {name for name in names if [*taken, *names].count(name) > 1}:
        msg = f"The inputs {quote(sorted(twice))} are given twice."
        raise ValueError(msg)
    return names


def _create_copula(
    space: InputSpace, correlation: Any, blocks: dict[range, Any]
) -> Any:
    names = name_columns(space.sizes)
    refusals = {}
    for column, (name, marginal) in enumerate(zip(names, space.marginals)):
        if any(column in columns for columns in blocks):
            refusals[name] = (
                "its dependence comes with the inputs that it was given with"
            )
        elif marginal.category or marginal.is_seed:
            refusals[name] = (
                f"a {'seed' if marginal.is_seed else 'category'} has no order"
            )
        elif marginal.is_discrete and not marginal.get_moments()[1]:
            refusals[name] = "it is a constant"
    return join_copulas(read_correlation(correlation, names, refusals), blocks)


@interruptible()
def create_uncertain_space(
    laws: Mapping[Any, Any],
    correlation: Mapping[tuple[str, str], float] | DataFrame | None = None,
) -> ParameterSpace:
    """Create the space of the uncertain inputs, in the same way with each GEMSEO.

    Args:
        laws: For each input, a law of SciPy's or OpenTURNS', a constant, a
            :class:`.Categorical`, a :class:`.Measured`, a :class:`.Seed`, a
            :class:`.RandomField`, or the name of a distribution of GEMSEO's and its
            parameters, such as
            ``("OTNormalDistribution", {"mu": 50.0, "sigma": 5.0})``. A list of laws makes
            a vector. A tuple of names takes a joint law, or measurements made together.
        correlation: The correlation of the normal scores of pairs of inputs, or a
            DataFrame of them. Other pairs are independent.

    Returns:
        A ``ParameterSpace`` with GEMSEO 6.3, and a ``RandomSpace`` with GEMSEO 7.
    """
    if not isinstance(laws, Mapping):
        msg = f"The inputs must map names to laws; got a {type(laws).__name__}."
        raise TypeError(msg)
    space = ParameterSpace()
    blocks = {}
    for key, entry in laws.items():
        names = _read_names(key, list(space))
        if _is_named(entry):
            for name in names:
                _add_named(space, name, *entry)
            continue
        marginals, copula = _split(names, entry)
        if len(names) > 1 and len(marginals) != len(names):
            msg = (
                f"The inputs {quote(names)} need a law of dimension {len(names)}; "
                f"got one of dimension {len(marginals)}."
            )
            raise ValueError(msg)
        if space.dimension + len(marginals) > MAX_INPUTS:
            msg = f"With {quote(names)}, the inputs are over the limit of {MAX_INPUTS} components."
            raise ValueError(msg)
        if copula is not None:
            blocks[range(space.dimension, space.dimension + len(marginals))] = copula
        for index, name in enumerate(names):
            add_variable(space, name, marginals[index :: len(names)])
    if blocks or correlation is not None:
        copula = _create_copula(InputSpace(space), correlation, blocks)
        if copula is not None:
            set_copula(space, copula)
    return space
