"""The emulator's Gaussian process, as a GEMSEO regressor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.stats import norm

from gemseo_mlmc._gemseo import (
    BaseRegressor,
    BaseRegressorSettings,
    ParameterSpace,
    add_former_names,
)
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Coordinates, Sites
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.emulator._level import MIN_RUNS
from gemseo_mlmc.emulator._posterior import fit_posterior
from gemseo_mlmc.emulator._stacking import KRIGING
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace, Marginal


class KrigingRegressor_Settings(BaseRegressorSettings):
    """The settings of :class:`KrigingRegressor`."""

    _TARGET_CLASS_NAME = KRIGING

    probability_space: ParameterSpace | None = Field(
        default=None,
        description="The uncertain space, with which an input that has a long tail is "
        "taken through its normal score; by default, each input is only scaled.",
    )


@add_former_names
class KrigingRegressor(BaseRegressor):
    """A Gaussian process for few runs.

    The likelihood chooses its kernel, its noise, and the warp of each output. It learns
    from 2,048 runs at most, reduces a wide output to its
    principal components, and ignores transformers.
    """

    short_name: ClassVar[str] = "Kriging"
    library: ClassVar[str] = "gemseo-mlmc"
    default_transformer: ClassVar[dict] = {}
    settings_class: ClassVar[type[KrigingRegressor_Settings]] = (
        KrigingRegressor_Settings
    )

    def _post_init(self) -> None:
        # GEMSEO's API passes scalers by default, which would hide an output's sign.
        self.transformer: dict = {}
        super()._post_init()

    def _describe_inputs(self, inputs: Array) -> InputSpace:
        """Return the laws of the inputs, in the order of their columns."""
        if self._settings.probability_space is None:
            spreads = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(0), 1.0)
            laws = [Marginal(norm(*pair)) for pair in zip(inputs.mean(0), spreads)]
        else:
            space = InputSpace(self._settings.probability_space)
            columns = locate(space.sizes)
            if not set(self.input_names) <= set(columns):
                msg = (
                    f"The inputs {quote(self.input_names)} must be among the random "
                    f"variables of the probability space, {quote(columns)}."
                )
                raise ValueError(msg)
            laws = [space.marginals[i] for k in self.input_names for i in columns[k]]
        return InputSpace.assemble({"x": len(laws)}, laws, None)

    def _fit(self, input_data: Array, output_data: Array) -> None:
        is_finite = np.isfinite(input_data).all(1) & np.isfinite(output_data).all(1)
        if len(input_data) < MIN_RUNS or not is_finite.all():
            msg = (
                f"{KRIGING} needs {MIN_RUNS} runs or more, all finite; got "
                f"{len(input_data)}, of which {is_finite.sum()} are finite."
            )
            raise ValueError(msg)
        # The data may be sorted, and the process takes the first rows.
        rows = np.random.default_rng(0).permutation(len(input_data))
        inputs = input_data[rows].astype(float)
        runs = [(inputs, output_data[rows].astype(float))]
        evidence = Evidence.create({"y": output_data.shape[1]}, [runs])
        self._posterior = fit_posterior(
            Coordinates(self._describe_inputs(inputs)), evidence
        ).tested

    def _locate(self, input_data: Array) -> Sites:
        return self._posterior.coordinates.locate(np.asarray(input_data, float))

    def _predict(self, input_data: Array) -> Array:
        return self._posterior.predict(self._locate(input_data)).T

    def predict_std(self, input_data: Array | Mapping[str, Array]) -> Array:
        """Predict the standard deviation of a new run about the prediction.

        Args:
            input_data: A point, or points as rows; as an array, or by input name.

        Returns:
            A row a point, and a column an output component.
        """
        self._check_is_trained()
        if isinstance(input_data, Mapping):
            parts = [np.atleast_2d(input_data[name]) for name in self.input_names]
            input_data = np.hstack(parts)
        errors, noise = self._posterior.compute_deviations(
            self._locate(np.atleast_2d(input_data)),
            np.arange(len(self._posterior.offsets)),
        )
        return np.hypot(errors, noise).T

    @property
    def q2(self) -> Array:
        """The share of each output's variance that held-out runs find explained."""
        self._check_is_trained()
        return self._posterior.compute_q2(0)
