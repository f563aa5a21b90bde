"""Laws by the parameters that an engineer has."""

from __future__ import annotations

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats

from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._section import (
    NUMBER,
    NUMBERS,
    POSITIVE,
    REQUIRED,
    Section,
)
from gemseo_mlmc.inputs._corrections import create_finite_law

_BOUNDS = "minimum", "maximum"
_POSITIVE = "std", "cov", "log_std", "shape", "scale", "alpha", "beta"

_LEAST_KEPT = 1e-3
"""Bounds that keep less of a law are more likely in another unit than meant."""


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
    "const": "{ value = 9.81 }",
    "trunc": '{ law = "normal", mean = 1, std = 0.5, minimum = 0 }',
}


def _list_keys(form: Callable[..., Any], only_needed: bool = False) -> list[str]:
    arguments = signature(form).parameters.values()
    return [x.name for x in arguments if x.default is x.empty or not only_needed]


def read_bounds(section: Section, default: Any = None) -> tuple[Any, Any]:
    """Return the keys ``minimum`` and ``maximum``, which must be in this order."""
    low, high = (section.get(key, NUMBER, default) for key in _BOUNDS)
    if None not in (low, high) and low >= high:
        section.fail(f'"minimum" must be below "maximum"; got {low:g} and {high:g}.')
    return low, high


def _truncate(section: Section, law: Any) -> Any:
    low, high = read_bounds(section)
    below = 0.0 if low is None else law.computeCDF(low)
    if (1.0 if high is None else law.computeCDF(high)) - below < _LEAST_KEPT:
        section.fail("The bounds leave next to nothing of this law: check their unit.")
    if low is not None and high is not None:
        return ot.TruncatedDistribution(law, float(low), float(high))
    if high is None:
        return ot.TruncatedDistribution(law, float(low), ot.TruncatedDistribution.LOWER)
    return ot.TruncatedDistribution(law, float(high), ot.TruncatedDistribution.UPPER)


def _read_family(section: Section, name: str, others: tuple[str, ...]) -> Any:
    forms = _LAWS[name]
    keys = dict.fromkeys(key for form in forms for key in _list_keys(form))
    keys |= dict.fromkeys(["cov"] * ("std" in keys) + list(_BOUNDS))
    section.allow(*keys, *others)
    given = section.pick(**{k: POSITIVE if k in _POSITIVE else NUMBER for k in keys})
    read_bounds(section)
    if "cov" in given:
        section.choose("std", "cov")
        if given["cov"] >= 1:
            section.fail('"cov" is a fraction, as 0.05 for 5%. From 1 up, give "std".')
        if not section.get("mean", NUMBER, REQUIRED):
            section.fail('"cov" is a share of the mean, which is zero: give "std".')
        given["std"] = given.pop("cov") * abs(given["mean"])
    for form in forms:
        own, needed = set(_list_keys(form)), set(_list_keys(form, True))
        if needed <= set(given) <= own | set(_BOUNDS):
            break
    else:
        ways = (" and ".join(f'"{k}"' for k in _list_keys(x, True)) for x in forms)
        section.fail(f"The {name} law takes {', or else '.join(ways)}.")
    if "mode" in given and not given["minimum"] <= given["mode"] <= given["maximum"]:
        section.fail('"mode" must lie between "minimum" and "maximum".')
    if name == "loguniform":
        section.get("minimum", POSITIVE)
    with section.blame():
        law = form(**{key: float(given[key]) for key in given if key in own})
    return _truncate(section, law) if set(given) - own else law


def _read_scipy(section: Section, name: str, others: tuple[str, ...]) -> Any:
    kinds = stats.rv_continuous, stats.rv_discrete
    families = {k: v for k, v in vars(stats).items() if isinstance(v, kinds)}
    if name not in families:
        section.fail(
            describe_unknown("law", name, families).partition(" The choices")[0]
        )
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    optional = ["loc"] + ["scale"] * isinstance(family, stats.rv_continuous)
    section.allow(*shapes, *optional, *others)
    values = {key: section.get(key, NUMBER, REQUIRED) for key in shapes}
    return family(**values, **section.pick(**dict.fromkeys(optional, NUMBER)))


def read_law(section: Section, others: tuple[str, ...]) -> Any:
    """Return the law of a table that has the key ``law``, and may have some others."""
    name = section.values["law"]
    if name.startswith("scipy."):
        return _read_scipy(section, name.rpartition(".")[2], others)
    plain = "".join(filter(str.isalpha, name.lower())).replace("gaussian", "normal")
    for start, form in _OTHER_FORMS.items():
        if plain.startswith(start):
            section.fail(f'There is no law "{name}": write as in {form}.')
    if plain not in _LAWS:
        hint = ' For a law of SciPy\'s, write as in "scipy.rayleigh".'
        section.fail(describe_unknown("law", name, _LAWS) + hint)
    return _read_family(section, plain, others)


def read_discrete(section: Section) -> Any:
    """Return the law of some numbers, with their chances."""
    values = section.get("values", NUMBERS)
    chances = section.get("chances", NUMBERS, [1 / len(values)] * len(values))
    if (
        len(chances) != len(values)
        or min(chances) < 0
        or abs(sum(chances) - 1) > 1.1e-3
    ):
        section.fail('"chances" must have a probability for each value, and sum to 1.')
    return create_finite_law(np.array(values, float), np.array(chances) / sum(chances))


LAW_KEYS = list(
    dict.fromkeys(k for forms in _LAWS.values() for x in forms for k in _list_keys(x))
)
