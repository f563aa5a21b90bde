"""GEMSEO's space from any scalar laws and a copula.

GEMSEO takes one library a space, and copulas only from OpenTURNS. So each law enters as one of
OpenTURNS', which carries what it stands for through copies and pickles.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from gemseo_mlmc._gemseo import ParameterSpace, add_openturns_variable, set_copula
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc.inputs._corrections import create_finite_law
from gemseo_mlmc.inputs._declarations import Categorical, RandomField, Seed
from gemseo_mlmc.inputs._foreign import tame

_TAIL = 1e-14


class _Adapter(ot.PythonDistribution):
    """A law with SciPy's methods, for OpenTURNS."""

    def __init__(self, law: Any) -> None:
        super().__init__(1)
        self._law = law = tame(law)
        self._ends = [float(law.ppf(level)) for level in (_TAIL, 1 - _TAIL)]

    def __deepcopy__(self, _: Any) -> _Adapter:
        # OpenTURNS copies it at every turn, and it never changes.
        return self

    def getRange(self) -> Any:
        support = np.array(self._law.support(), float)
        low, high = np.where(np.isfinite(support), support, self._ends).tolist()
        is_low, is_high = np.isfinite(support).tolist()
        return ot.Interval([low], [high], [is_low], [is_high])

    def computeCDF(self, x: Any) -> float:
        return float(self._law.cdf(x[0]))

    def computePDF(self, x: Any) -> float:
        return float(getattr(self._law, "pmf" if self.isDiscrete() else "pdf")(x[0]))

    def computeScalarQuantile(self, level: float, tail: bool = False) -> float:
        level = min(max(1 - level if tail else level, _TAIL), 1 - _TAIL)
        return float(self._law.ppf(level))

    def computeQuantile(self, level: float, tail: bool = False) -> list[float]:
        return [self.computeScalarQuantile(level, tail)]

    def getRealization(self) -> list[float]:
        return self.computeQuantile(ot.RandomGenerator.Generate())

    def getSample(self, size: int) -> Any:
        levels = np.clip(ot.RandomGenerator.Generate(size), _TAIL, 1 - _TAIL)
        return self._law.ppf(levels)[:, None].tolist()

    def getMean(self) -> list[float]:
        # GEMSEO starts a variable at its mean, which a heavy tail may lack.
        with np.errstate(invalid="ignore"):
            mean = float(self._law.mean())
        return (
            [mean]
            if self._ends[0] <= mean <= self._ends[1]
            else self.computeQuantile(0.5)
        )

    def getStandardDeviation(self) -> list[float]:
        with np.errstate(invalid="ignore"):
            return [float(self._law.std())]

    def isDiscrete(self) -> bool:
        return hasattr(self._law, "pmf")

    def isContinuous(self) -> bool:
        return not self.isDiscrete()


class Carrier(ot.Distribution):
    """The law in OpenTURNS of a category, a seed, a field's first mode, or a SciPy law."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, Categorical):
            super().__init__(create_category_law(source))
        elif isinstance(source, RandomField):
            super().__init__(ot.Normal())
        else:
            super().__init__(_Adapter(Seed.law if isinstance(source, Seed) else source))
        self.source = source

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Carrier, (self.source,)

    def __deepcopy__(self, _: Any) -> Carrier:
        return self

    def __repr__(self) -> str:
        return name_law(self.source)

    __str__ = __repr__


def create_category_law(category: Categorical) -> Any:
    """Return the law of a category's index."""
    indices = np.flatnonzero(category.probabilities)
    return create_finite_law(indices.astype(float), category.probabilities[indices])


def name_law(law: Any) -> str:
    """Return a law as its family and its parameters."""
    if hasattr(law, "description") and hasattr(law, "ppf"):
        return f"{len(law.values)} measurements: {law.description}"
    if not hasattr(law, "ppf"):
        return str(law)
    named = (f"{key}={value}" for key, value in getattr(law, "kwds", {}).items())
    return (
        f"{law.dist.name}({', '.join([*map(str, getattr(law, 'args', ())), *named])})"
    )


def add_variable(space: ParameterSpace, name: str, laws: Sequence[Any]) -> None:
    """Add a variable, from a category or a law of SciPy's or OpenTURNS' a component."""
    add_openturns_variable(
        space,
        name,
        [
            Carrier(law)
            if isinstance(law, (Categorical, RandomField, Seed)) or hasattr(law, "ppf")
            else law
            for law in laws
        ],
    )


@interruptible()
def assemble_space(
    laws: Mapping[str, Sequence[Any]], copula: Any = None
) -> ParameterSpace:
    """Return the space of variables that :func:`add_variable` takes, and of a copula."""
    space = ParameterSpace()
    for name, components in laws.items():
        add_variable(space, name, components)
    if copula is not None:
        set_copula(space, copula)
    return space
