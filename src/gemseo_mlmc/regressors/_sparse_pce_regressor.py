"""The sparse polynomial chaos expansion, as a GEMSEO regressor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from gemseo_mlmc._gemseo import (
    BaseRegressor,
    BaseRegressorSettings,
    ParameterSpace,
    add_former_names,
)
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import compute_variance, divide
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace, Points
from gemseo_mlmc.regressors._pce import MAX_TERMS, fit_pce
from gemseo_mlmc.regressors._polynomials import Basis, ChaosTerm, Expansion


def fit_expansion(
    basis: Basis,
    points: Points,
    outputs: Array,
    hints: Sequence[ChaosTerm],
    max_terms: int,
) -> tuple[Expansion, Array]:
    """Return the expansion of some outputs, and the leave-one-out error of each."""
    table = basis.tabulate(points)
    fits = [fit_pce(basis, table, y, hints, (), max_terms) for y in outputs.T]
    errors = np.array([fit.error for fit in fits])
    return Expansion.stack([fit.expansion for fit in fits]), errors


class SparsePCERegressor_Settings(BaseRegressorSettings):
    """The settings of :class:`SparsePCERegressor`."""

    _TARGET_CLASS_NAME = "SparsePCERegressor"

    probability_space: ParameterSpace | None = Field(
        default=None,
        description='The uncertain space; by default, the data\'s misc["input_space"].',
    )
    max_degree: PositiveInt = Field(
        default=24, description="The highest degree in one input."
    )
    max_n_terms: PositiveInt = Field(
        default=MAX_TERMS, description="The largest number of terms."
    )


@add_former_names
class SparsePCERegressor(BaseRegressor):
    """A polynomial chaos expansion that picks its terms by leave-one-out error.

    It takes any marginals of OpenTURNS or SciPy, and a copula. Its inputs are the
    random variables of the space, and it ignores transformers.
    """

    short_name: ClassVar[str] = "SparsePCE"
    library: ClassVar[str] = "gemseo-mlmc"
    default_transformer: ClassVar[dict] = {}
    settings_class: ClassVar[type[SparsePCERegressor_Settings]] = (
        SparsePCERegressor_Settings
    )

    def _post_init(self) -> None:
        # GEMSEO's API passes scalers by default; the polynomials need the true inputs.
        self.transformer: dict = {}
        super()._post_init()
        space = self._settings.probability_space
        if space is None:
            space = self.learning_set.misc.get("input_space")
        self._space = InputSpace(space)
        if set(self.input_names) != set(self._space.sizes):
            msg = (
                f"The inputs {quote(self.input_names)} must be the random variables "
                f"of the probability space, {quote(self._space.sizes)}."
            )
            raise ValueError(msg)
        columns = locate({name: self._space.sizes[name] for name in self.input_names})
        self._order = np.concatenate([columns[name] for name in self._space.sizes])
        self._basis = Basis(self._space, self._settings.max_degree)

    def _fit(self, input_data: Array, output_data: Array) -> None:
        points = self._space.from_values(input_data[:, self._order])
        outputs = output_data.astype(float)
        self._expansion, errors = fit_expansion(
            self._basis, points, outputs, (), self._settings.max_n_terms
        )
        self._q2 = 1 - divide(errors, compute_variance(outputs.T))

    def _predict(self, input_data: Array) -> Array:
        points = self._space.from_values(input_data[:, self._order])
        return self._expansion.predict(self._basis, points)

    @property
    def mean(self) -> Array:
        """The exact mean of the expansion."""
        self._check_is_trained()
        return self._expansion.coefficients[0].copy()

    @property
    def covariance(self) -> Array:
        """The exact covariance of the expansion."""
        self._check_is_trained()
        return self._expansion.covariance

    @property
    def variance(self) -> Array:
        """The exact variance of the expansion."""
        return np.diag(self.covariance)

    @property
    def q2(self) -> Array:
        """One minus the corrected leave-one-out error over the variance.

        It is optimistic, as the same error chose the terms.
        """
        self._check_is_trained()
        return self._q2
