"""From the unit cube to the uncertain space, a batch at a time."""

from __future__ import annotations

from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri
from scipy.stats import qmc

from gemseo_mlmc._gemseo import (
    ParameterSpace,
    get_deterministic_names,
    get_joint_distribution,
    get_marginals,
    had_copula,
)
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._assembly import create_category_law
from gemseo_mlmc.inputs._copulas import MixtureCopula, select_copula
from gemseo_mlmc.inputs._corrections import (
    correct_quantiles,
    create_finite_law,
    discretize,
    is_narrow,
    list_stages,
)
from gemseo_mlmc.inputs._declarations import Categorical, RandomField, Seed
from gemseo_mlmc.inputs._foreign import tame
from gemseo_mlmc.inputs._measured import MeasuredInputs, gather_measured
from gemseo_mlmc.inputs._tabulated import MeasuredLaw

_EDGE = 2.0**-53

_COPULA_TOLERANCE = 0.03
"""The error allowed on a copula's empirical distribution function from 512 points."""


@dataclass(frozen=True)
class Points:
    """Points, one a row."""

    unit: Array
    """Their independent uniform coordinates."""

    values: Array
    """The values of the uncertain variables."""

    def __getitem__(self, rows: Array | slice) -> Points:
        return Points(self.unit[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.values)


class Marginal:
    """A scalar distribution of OpenTURNS or SciPy, or that of a category's index."""

    def __init__(self, distribution: Any) -> None:
        self.category: Categorical | None = None
        if isinstance(distribution, Categorical):
            self.category = distribution
            distribution = create_category_law(distribution)
        self.field: RandomField | None = None
        """The field whose first mode this is the coefficient of."""
        if isinstance(distribution, RandomField):
            self.field = distribution
            distribution = ot.Normal()
        self.is_seed = isinstance(distribution, Seed)
        if self.is_seed:
            distribution = Seed.law
        self.is_measured = isinstance(distribution, MeasuredLaw)
        distribution = tame(distribution)
        self.distribution = distribution
        self.is_scipy = hasattr(distribution, "ppf")
        self._is_narrow = False
        self._grid: tuple[Array, Array] | None = None
        """Sorted values and their weights, where they replace OpenTURNS' functions."""
        if self.is_scipy:
            name = distribution.dist.name
            self.family = {"uniform": "Uniform", "norm": "Normal"}.get(name, name)
            self.is_discrete = hasattr(distribution, "pmf")
            self.is_bounded = bool(np.isfinite(distribution.support()).all())
        else:
            stages = list_stages(distribution)
            self.family = stages[-1].getClassName()
            self.is_discrete = stages[0].isDiscrete()
            box = distribution.getRange()
            self.is_bounded = (
                box.getFiniteLowerBound()[0] and box.getFiniteUpperBound()[0]
            )
            self._correct(stages)

    def _correct(self, stages: list[Any]) -> None:
        """Replace what OpenTURNS would get wrong, and leave its other results as they are."""
        if self.is_discrete and len(stages) > 1:
            nodes = discretize(stages, Marginal(stages[0]).compute_quantiles)
            self.distribution = create_finite_law(*nodes)
        elif stages[0].isContinuous() and any(map(is_narrow, stages)):
            self._is_narrow = True
            if any(isinstance(stage, ot.CompositeDistribution) for stage in stages):
                # Even its distribution function comes from a root finder.
                self._grid = discretize(stages, Marginal(stages[0]).compute_quantiles)

    def get_moments(self) -> tuple[float, float]:
        """Return the mean and the standard deviation, which a heavy tail may lack."""
        return self._moments

    @cached_property
    def _moments(self) -> tuple[float, float]:
        law = self.distribution
        if self.is_scipy:
            with np.errstate(invalid="ignore"):
                return float(law.mean()), float(law.std())
        if self._grid is not None:
            values, weights = self._grid
            mean = float(weights @ values)
            return mean, float(weights @ (values - mean) ** 2) ** 0.5
        mean = np.nan
        deviation = np.inf
        with suppress(RuntimeError, TypeError):
            # This is how OpenTURNS says that a moment is infinite.
            mean = law.getMean()[0]
            deviation = law.getStandardDeviation()[0]
        return mean, deviation

    def compute_quantiles(self, levels: Array) -> Array:
        """Return the inverse of the distribution function."""
        if self.is_seed:
            return np.floor(self.distribution.ppf(levels))
        if self.family in ("Uniform", "Normal"):
            mean, deviation = self.get_moments()
            if self.family == "Normal":
                return mean + deviation * ndtri(levels)
            return mean + deviation * np.sqrt(12) * (levels - 0.5)
        if self.is_scipy:
            return self.distribution.ppf(levels)
        if self._grid is not None:
            values, weights = self._grid
            return np.interp(levels, weights.cumsum() - weights / 2, values)
        quantiles = np.array(
            self.distribution.computeQuantile(np.array(levels))
        ).ravel()
        if self._is_narrow and len(levels):
            return correct_quantiles(self.distribution, np.array(levels), quantiles)
        return quantiles

    def compute_levels(self, values: Array) -> Array:
        """Return the distribution function."""
        if self.is_scipy:
            return self.distribution.cdf(values)
        if self._grid is not None:
            nodes, weights = self._grid
            return np.interp(values, nodes, weights.cumsum() - weights / 2, 0, 1)
        return np.array(self.distribution.computeCDF(np.array(values)[:, None])).ravel()

    def compute_masses(self, values: Array) -> Array:
        """Return the probability of each value, which only a discrete law has."""
        if not self.is_discrete:
            return np.zeros(len(values))
        if self.is_scipy:
            return self.distribution.pmf(values)
        return np.ravel(self.distribution.computePDF(np.array(values)[:, None]))

    def compute_normal_score(self, value: float) -> float:
        """Return the standard normal score of a value.

        A discrete value has a range of scores, and gets the one nearest to zero: so the
        median has none, and neither has a constant.
        """
        level = self.compute_levels(np.array([value]))[0]
        mass = self.compute_masses(np.array([value]))[0]
        return float(ndtri(np.clip(0.5, level - mass, level).clip(1e-15, 1 - 1e-15)))


def refuse_deterministic(space: ParameterSpace, given: Container[str]) -> None:
    """Refuse the variables of a space that are not random, unless the levels are given them."""
    if ignored := [
        name for name in get_deterministic_names(space) if name not in given
    ]:
        msg = (
            f"The variables {quote(ignored)} of the space are not random, and the levels would "
            "not get their values. Remove them, or give them as numbers to create_uncertain_space."
        )
        raise ValueError(msg)


class InputSpace:
    """The uncertain variables of a parameter space, which is left untouched."""

    is_scipy = False
    """Whether GEMSEO has its distributions in SciPy rather than in OpenTURNS."""

    @interruptible()
    def __init__(self, space: ParameterSpace | InputSpace) -> None:
        if isinstance(space, InputSpace):
            vars(self).update(vars(space))
            return
        if not isinstance(space, ParameterSpace):
            msg = (
                f"The uncertain space must be a GEMSEO {ParameterSpace.__name__}; "
                f"got a {type(space).__name__}. "
                "gemseo_mlmc.create_uncertain_space makes one from a dictionary."
            )
            raise TypeError(msg)
        laws = get_marginals(space)
        if not laws:
            msg = "The uncertain space has no random variable: add one to it."
            raise ValueError(msg)
        self.parameter_space: Any = space
        self.sizes = {name: len(marginals) for name, marginals in laws.items()}
        self.marginals = [Marginal(law) for name in laws for law in laws[name]]
        self.dimension = len(self.marginals)
        joint = get_joint_distribution(space)
        self.is_scipy = isinstance(joint, list)
        self.copula = None
        if not self.is_scipy and not joint.hasIndependentCopula():
            self.copula = joint.getCopula()
            self._check_copula()
        elif had_copula(space) and self.dimension > 1:
            msg = (
                "GEMSEO dropped the dependence of the inputs when a variable was added or "
                "removed. Give them all to create_uncertain_space."
            )
            raise ValueError(msg)

    @classmethod
    def assemble(
        cls, sizes: dict[str, int], marginals: list[Marginal], copula: Any
    ) -> InputSpace:
        """Return a space from its marginals and its copula, with no GEMSEO parameter space."""
        space = cls.__new__(cls)
        space.sizes = sizes
        space.marginals = marginals
        space.copula = copula
        space.dimension = len(marginals)
        space.parameter_space = space
        return space

    @property
    def categories(self) -> dict[int, Categorical]:
        """The categories, by the column that holds their index."""
        return {i: m.category for i, m in enumerate(self.marginals) if m.category}

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each variable that is a category."""
        names = self._name_columns()
        return {names[i]: category.labels for i, category in self.categories.items()}

    @property
    def seeds(self) -> dict[int, str]:
        """The names of the inputs that are seeds, by column."""
        names = self._name_columns()
        return {i: names[i] for i, one in enumerate(self.marginals) if one.is_seed}

    @property
    def fields(self) -> dict[str, RandomField]:
        """The inputs that are random fields; their components are the coefficients of modes."""
        pairs = zip(self._name_columns(), self.marginals)
        return {name: one.field for name, one in pairs if one.field}

    @property
    def is_smooth(self) -> Array:
        """Whether an output may have a derivative in each input."""
        return np.array([not (m.is_discrete or m.is_seed) for m in self.marginals])

    def list_missing_labels(self, values: Array) -> list[tuple[int, int]]:
        """Return the column and the index of each possible label that some points lack."""
        return [
            (column, int(index))
            for column, category in self.categories.items()
            for index in np.flatnonzero(category.probabilities)
            if index not in values[:, column].round()
        ]

    @cached_property
    @interruptible()
    def measured(self) -> tuple[MeasuredInputs, ...]:
        """The inputs whose law is uncertain, in sets that are independent."""
        return gather_measured(self._name_columns(), self.marginals, self.copula)

    def _name_columns(self) -> list[str]:
        return [name for name, size in self.sizes.items() for _ in range(size)]

    def _check_copula(self) -> None:
        """Refuse a copula whose conditional quantiles are missing or wrong.

        OpenTURNS gets them from the density, and may not say that there is none.
        """
        assert self.copula is not None
        try:
            if self.copula.isContinuous() and self._draws_copula():
                return
        except (RuntimeError, TypeError):
            pass
        msg = (
            f"The copula {self.copula.getImplementation().getClassName()} cannot be "
            "sampled: it, or a part of it, has no density. If a variable is a function "
            "of another, keep one of them and compute the other in the model."
        )
        raise ValueError(msg)

    def _draws_copula(self) -> bool:
        """Tell whether our points follow the copula."""
        assert self.copula is not None
        if self._mixture is not None:
            return True
        unit = qmc.Sobol(self.dimension, seed=0).random(512)
        probes = self._couple(unit[:32], inverse=True)
        if np.allclose(self._couple(probes, inverse=False), unit[:32], atol=1e-4):
            return True
        # Only the forward transformation may be wrong: compare distribution functions.
        points = self._couple(unit, inverse=True)
        corners = unit[:32] ** (1 / self.dimension)
        seen = (points <= corners[:, None]).all(2).mean(1)
        gaps = np.abs(seen - np.ravel(self.copula.computeCDF(corners)))
        return bool(gaps.max() < _COPULA_TOLERANCE)

    @cached_property
    def _mixture(self) -> MixtureCopula | None:
        """The copula, if it is that of a mixture of normal laws, which is much faster."""
        return MixtureCopula.from_openturns(self.copula)

    def _couple(self, unit: Array, inverse: bool) -> Array:
        """Apply the copula's Rosenblatt transformation, or its inverse."""
        if self.copula is None or not len(unit):
            return unit
        if self._mixture is not None:
            coupled = self._mixture.couple(unit, inverse)
        elif inverse:
            method = self.copula.computeSequentialConditionalQuantile
            coupled = np.array([method(point) for point in unit.tolist()])
        else:
            method = self.copula.computeSequentialConditionalCDF
            coupled = np.array([method(point) for point in unit.tolist()])
        return np.clip(coupled, _EDGE, 1 - _EDGE)

    @interruptible()
    def from_unit(self, unit: Array, order: list[int] | None = None) -> Points:
        """Apply the inverse Rosenblatt transformation to points shaped (n, d) in the unit cube.

        With an order, column j of the points is the level of the input ``order[j]``,
        conditional on the inputs before it in that order.
        """
        if order is not None:
            columns = np.argsort(order)
            if self.copula is None:
                return self.from_unit(unit[:, columns])
            marginals = [self.marginals[column] for column in order]
            shuffled = self.assemble(
                self.sizes, marginals, select_copula(self.copula, order)
            )
            return self.from_values(shuffled.from_unit(unit).values[:, columns])
        unit = np.clip(unit, _EDGE, 1 - _EDGE)
        levels = self._couple(unit, inverse=True)
        values = np.empty_like(unit)
        for column, marginal in enumerate(self.marginals):
            values[:, column] = marginal.compute_quantiles(levels[:, column])
        return Points(unit, values)

    @interruptible()
    def from_values(self, values: Array) -> Points:
        """Return the points with these values."""
        levels = np.column_stack(
            [m.compute_levels(column) for m, column in zip(self.marginals, values.T)]
        )
        levels = np.clip(levels, _EDGE, 1 - _EDGE)
        return Points(self._couple(levels, inverse=False), values)
