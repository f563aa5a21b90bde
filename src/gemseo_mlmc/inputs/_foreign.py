"""Users' laws of SciPy and OpenTURNS, as scalar laws that a space can take."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import openturns as ot
from scipy import stats

from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._corrections import create_finite_law


class _RandomVariable:
    """A random variable of SciPy 1.15 or later, with the methods of a frozen law."""

    def __init__(self, variable: Any) -> None:
        self.dist = SimpleNamespace(name=type(variable).__name__)
        self._variable = variable

    def __getattr__(self, name: str) -> Any:
        if name not in ("ppf", "cdf", "pdf", "mean", "std", "support"):
            raise AttributeError(name)
        renamed = {"ppf": "icdf", "std": "standard_deviation"}
        return getattr(self._variable, renamed.get(name, name))

    def stats(self, _: str) -> tuple[Array, Array]:
        """Return the skewness and the excess kurtosis."""
        return self._variable.skewness(), self._variable.kurtosis() - 3


_MAX_SUMMED = 2**20
"""The most masses of a discrete law that are added up."""

_TAILS = 10.0 ** -np.arange(15, 3, -1)


class _Tamed:
    """A frozen law whose quantiles SciPy finds by a search, which fails far out in a tail."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._law, name)

    @cached_property
    def _reach(self) -> list[float]:
        """The levels between which the search succeeds."""

        def is_found(level: float) -> bool:
            with suppress(ValueError, RuntimeError), catch_warnings():
                simplefilter("ignore")
                return bool(np.isfinite(self._law.ppf(level)))
            return False

        return [next(filter(is_found, ends), 0.5) for ends in (_TAILS, 1 - _TAILS)]

    @cached_property
    def _levels(self) -> Array:
        """The distribution function of a discrete law at its first values."""
        return self._law.pmf(self._law.support()[0] + np.arange(_MAX_SUMMED)).cumsum()

    def ppf(self, levels: Array) -> Array:
        if not hasattr(self._law, "pmf"):
            return self._law.ppf(np.clip(levels, self._reach[0], self._reach[1]))
        return self._law.support()[0] + self._levels.searchsorted(
            np.minimum(levels, self._levels[-1])
        )


def tame(law: Any) -> Any:
    """Return a law whose quantiles take little time and memory, at any level."""
    kinds: Any = stats.rv_continuous, stats.rv_discrete
    family: Any = type(getattr(law, "dist", None))
    if isinstance(law, _Tamed) or not issubclass(family, kinds):
        return law
    low, high = law.support()
    is_summed = family._ppf is kinds[1]._ppf and np.isfinite(low) and np.isinf(high)
    is_searched = issubclass(family, kinds[0]) and (
        family._ppf is kinds[0]._ppf or family._cdf is kinds[0]._cdf
    )
    is_heavy = is_summed and law.pmf(low + 10**4) > 1e-18
    return _Tamed(law) if is_heavy or is_searched else law


def _split_frozen(law: Any) -> list[Any]:
    """Return a law for each component of a frozen law's parameters."""
    if hasattr(law.dist, "xk"):
        return [
            create_finite_law(law.dist.xk + law.support()[0] - law.dist.a, law.dist.pk)
        ]
    if not np.ndim(law.support()[0]) and not np.ndim(law.median()):
        return [law]
    n_args = len(law.args)
    rows = np.broadcast(*law.args, *law.kwds.values(), 0)
    return [law.dist(*x[:n_args], **dict(zip(law.kwds, x[n_args:]))) for x in rows]


def _split_variable(name: str, variable: Any) -> list[Any]:
    if np.ndim(variable.median()):
        msg = f'The law of "{name}" has arrays for parameters: give a list of laws.'
        raise ValueError(msg)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        values = np.arange(variable.icdf(1e-14), variable.icdf(1 - 1e-14) + 1)
        return [create_finite_law(values, variable.pmf(values))]
    return [_RandomVariable(variable)]


def split_law(name: str, law: Any) -> tuple[list[Any], Any] | None:
    """Return the marginals and the copula of a law, or nothing if it is no law.

    The copula is ``None`` if the components are independent.
    """
    if type(law).__name__ == "multivariate_normal_frozen":
        law = ot.Normal(law.mean, ot.CovarianceMatrix(law.cov))
    if isinstance(
        law, (ot.DistributionParameters, ot.DistributionParametersImplementation)
    ):
        law = law.getDistribution()
    if isinstance(
        law, (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
    ):
        law = ot.Distribution(law)
        if law.getDimension() == 1:
            return [law], None
        marginals = list(map(law.getMarginal, range(law.getDimension())))
        return marginals, None if law.hasIndependentCopula() else law.getCopula()
    if isinstance(law, (stats.rv_continuous, stats.rv_discrete)):
        if law.numargs:
            msg = f'The law of "{name}" lacks its parameters: {law.name}({law.shapes}).'
            raise TypeError(msg)
        law = law()
    if hasattr(law, "ppf") and hasattr(law, "dist"):
        laws = _split_frozen(law)
    elif hasattr(law, "icdf") and not isinstance(law, type):
        laws = _split_variable(name, law)
    else:
        return None
    if not all(np.isfinite(x.ppf(0.5)) for x in laws if hasattr(x, "ppf")):
        msg = (
            f'The parameters of the law of "{name}" are not valid: SciPy finds no median. '
            "A scale or a shape may be zero or negative."
        )
        raise ValueError(msg)
    return laws, None
