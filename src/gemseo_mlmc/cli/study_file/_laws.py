"""The inputs that have the key ``law``, by the parameters that an engineer has."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Annotated, Any

import numpy as np
import openturns as ot
from pydantic import Field, create_model
from scipy import stats

from gemseo_mlmc._limits import MAX_INPUTS
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._schema import Bounded, Variable
from gemseo_mlmc.execution._validation import Expected, Number, Positive, String

_POSITIVE = "std", "cov", "log_std", "shape", "scale", "alpha", "beta"

_LEAST_KEPT = 1e-3
"""Bounds that keep less probability than this are probably in the wrong unit."""


def _create_beta(mean: float, std: float, minimum: float, maximum: float) -> Any:
    size = (mean - minimum) * (maximum - mean) / std**2 - 1
    if size <= 0:
        msg = 'The "mean" must lie between the bounds, and the "std" is too large for them.'
        raise ValueError(msg)
    share = (mean - minimum) / (maximum - minimum)
    return ot.Beta(size * share, size * (1 - share), minimum, maximum)


def _by_moments(family: Any) -> Callable[..., Any]:
    """Return the constructor of a law that starts at a location, from its moments."""

    def create(mean: float, std: float, location: float = 0.0) -> Any:
        if mean <= location:
            msg = f'The "mean" of this law must be above {location:g}; got {mean:g}.'
            raise ValueError(msg)
        law = family(mean, std, location).getDistribution()
        # The shape of a Weibull law comes from a root finder, which may fail silently.
        if not math.isclose(law.getStandardDeviation()[0], std, rel_tol=1e-2):
            msg = f'This law cannot be given a "std" of {std:g} at this "mean".'
            raise ValueError(msg)
        return law

    return create


_LAWS: dict[str, list[Callable[..., Any]]] = {
    "normal": [lambda mean, std: ot.Normal(mean, std)],
    "uniform": [
        lambda minimum, maximum: ot.Uniform(minimum, maximum),
        lambda mean, std: ot.Uniform(mean - 3**0.5 * std, mean + 3**0.5 * std),
    ],
    "triangular": [
        lambda minimum, mode, maximum: ot.Triangular(minimum, mode, maximum)
    ],
    "lognormal": [
        _by_moments(ot.LogNormalMuSigma),
        lambda log_mean, log_std, location=0.0: ot.LogNormal(
            log_mean, log_std, location
        ),
    ],
    "log10normal": [
        lambda log_mean, log_std: ot.LogNormal(
            *np.log(10) * np.array([log_mean, log_std])
        )
    ],
    "loguniform": [
        lambda minimum, maximum: ot.LogUniform(math.log(minimum), math.log(maximum))
    ],
    "weibull": [
        _by_moments(ot.WeibullMinMuSigma),
        lambda shape, scale, location=0.0: ot.WeibullMin(scale, shape, location),
    ],
    "gumbel": [
        lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
        lambda location, scale: ot.Gumbel(scale, location),
    ],
    "gamma": [
        _by_moments(ot.GammaMuSigma),
        lambda shape, scale, location=0.0: ot.Gamma(shape, 1 / scale, location),
    ],
    "exponential": [
        lambda mean, location=0.0: _by_moments(ot.GammaMuSigma)(
            mean, mean - location, location
        )
    ],
    "beta": [
        _create_beta,
        lambda alpha, beta, minimum, maximum: ot.Beta(alpha, beta, minimum, maximum),
    ],
}
"""For each law, its constructors; the names of their arguments are the keys."""

_OTHER_FORMS = {
    "categor": "{ categories = { dry = 0.8, wet = 0.2 } }",
    "discrete": "{ values = [1, 2], chances = [0.8, 0.2] }",
    "seed": "{ seed = true }",
    "const": "{ value = 9.81 }",
    "trunc": '{ law = "normal", mean = 1, std = 0.5, minimum = 0 }',
}


def _list_keys(form: Callable[..., Any], only_needed: bool = False) -> list[str]:
    arguments = signature(form).parameters.values()
    return [x.name for x in arguments if x.default is x.empty or not only_needed]


LAW_KEYS = [
    "cov",
    *(k for forms in _LAWS.values() for x in forms for k in _list_keys(x)),
]
"""The parameters of all these laws."""


class Law(Variable):
    """An input that has a law; a subclass adds the parameters of one family."""

    law: String
    size: (
        Annotated[
            int,
            Field(ge=1, le=MAX_INPUTS),
            Expected(f"a whole number from 1 to {MAX_INPUTS}"),
        ]
        | None
    ) = None


@cache
def _create_schema(name: str) -> Any:
    """Return the model of an input whose law is one of ``_LAWS``."""
    keys = [key for form in _LAWS[name] for key in _list_keys(form)]
    if "std" in keys:
        keys.append("cov")
    positive = (*_POSITIVE, "minimum") if name == "loguniform" else _POSITIVE
    fields: Any = {key: (Positive if key in positive else Number, None) for key in keys}
    return create_model(name, __base__=(Law, Bounded), **fields)


def _truncate(law: Any, low: float | None, high: float | None) -> Any:
    below = 0.0 if low is None else law.computeCDF(low)
    up_to_high = 1.0 if high is None else law.computeCDF(high)
    if up_to_high - below < _LEAST_KEPT:
        raise ValueError(
            "The bounds leave next to nothing of this law: check their unit."
        )
    if high is None:
        return ot.TruncatedDistribution(law, low, ot.TruncatedDistribution.LOWER)
    if low is None:
        return ot.TruncatedDistribution(law, high, ot.TruncatedDistribution.UPPER)
    return ot.TruncatedDistribution(law, low, high)


def _create_law(name: str, table: Any) -> Any:
    """Return a law of ``_LAWS``, truncated by any bounds that are not its parameters."""
    given = {k: float(v) for k, v in table.get_given().items() if k in LAW_KEYS}
    if "cov" in given:
        table.choose("std", "cov")
        if table.cov >= 1:
            raise ValueError(
                '"cov" is a fraction, as 0.05 for 5%. From 1 up, give "std".'
            )
        if table.mean == 0:
            raise ValueError('"cov" is a share of the mean, which is zero: give "std".')
        given["std"] = given.pop("cov") * abs(table.mean or 0)
    for form in _LAWS[name]:
        own = set(_list_keys(form))
        if set(_list_keys(form, True)) <= set(given) <= own | {"minimum", "maximum"}:
            break
    else:
        ways = (
            " and ".join(f'"{k}"' for k in _list_keys(x, True)) for x in _LAWS[name]
        )
        raise ValueError(f"The {name} law takes {', or else '.join(ways)}.")
    if "mode" in given and not table.minimum <= table.mode <= table.maximum:
        raise ValueError('"mode" must lie between "minimum" and "maximum".')
    law = form(**{key: given[key] for key in own & set(given)})
    if set(given) <= own:
        return law
    return _truncate(law, given.get("minimum"), given.get("maximum"))


def _read_scipy(name: str, values: dict[str, Any]) -> tuple[Law, Any]:
    kinds = stats.rv_continuous, stats.rv_discrete
    families = {k: v for k, v in vars(stats).items() if isinstance(v, kinds)}
    if name not in families:
        unknown = describe_unknown("law", name, families)
        raise ValueError(unknown.partition(" The choices")[0])
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    fields: Any = {**dict.fromkeys(shapes, (Number, ...)), "loc": (Number, None)}
    if isinstance(family, stats.rv_continuous):
        fields["scale"] = Number, None
    table = create_model(name, __base__=Law, **fields).model_validate(values)
    return table, family(**{key: values[key] for key in fields if key in values})


def read_law(values: dict[str, Any]) -> tuple[Law, Any]:
    """Return a table that has the key ``law``, and the law of one of its components."""
    name = Law.model_validate({"law": values["law"]}).law
    if name.startswith("scipy."):
        return _read_scipy(name.rpartition(".")[2], values)
    plain = "".join(filter(str.isalnum, name.lower())).replace("gaussian", "normal")
    for start, form in _OTHER_FORMS.items():
        if plain.startswith(start):
            raise ValueError(f'There is no law "{name}": write as in {form}.')
    if plain not in _LAWS:
        hint = ' For a law of SciPy\'s, write as in "scipy.rayleigh".'
        raise ValueError(describe_unknown("law", name, _LAWS) + hint)
    table = _create_schema(plain).model_validate(values)
    return table, _create_law(plain, table)
