"""One surrogate: a GEMSEO regressor that is trained here, or by the user."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gemseo_mlmc._datasets import create_dataset
from gemseo_mlmc._gemseo import (
    INPUT_GROUP,
    OUTPUT_GROUP,
    BaseRegressor,
    BaseRegressorSettings,
    RegressorFactory,
    get_attribute,
)
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import centre
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._laws import find_inside
from gemseo_mlmc.inputs._space import InputSpace, Points
from gemseo_mlmc.regressors._gemseo_pce import complete_settings, read_spectrum
from gemseo_mlmc.regressors._polynomials import Basis, ChaosTerm, Expansion
from gemseo_mlmc.regressors._sparse_pce_regressor import (
    SparsePCERegressor,
    fit_expansion,
)
from gemseo_mlmc.regressors._spectrum import Spectrum, add_spectra
from gemseo_mlmc.regressors._taylor import TAYLOR_NAMES

Predictor = Callable[[Points], Array]
"""A function of points; one that has a ``spectrum`` has exact moments."""

Data = tuple[Points, Array]
"""Points, and the outputs there."""

_CHAOS_NAMES = ("PCERegressor", "FCERegressor")
_CHUNK = 4096
_MAX_SIZES = {"SparsePCERegressor": 2000, "PCERegressor": 600}
_MAX_SIZE = 300
"""The most training points of any other regressor; more would cost more than they gain."""


def join_data(parts: Sequence[Data]) -> Data:
    """Return several sets of runs as one."""
    blocks = [(points.unit, points.values, outputs) for points, outputs in parts]
    unit, values, outputs = map(np.vstack, zip(*blocks))
    return Points(unit, values), outputs


def keep_inside(
    space: InputSpace, blocks: Sequence[tuple[Array, Array]]
) -> Data | None:
    """Return the runs ``(inputs, outputs)`` that lie in the support of the inputs, if any."""
    if not blocks:
        return None
    x, y = map(np.vstack, zip(*blocks))
    is_inside = find_inside(space, x)
    if not is_inside.any():
        return None
    return space.from_values(x[is_inside]), hold(y[is_inside])


def thin_data(data: Data, most: int) -> Data:
    """Return a bounded number of runs, evenly spread among some."""
    points, outputs = data
    if len(points) <= most:
        return data
    rows = np.linspace(0, len(points) - 1, most).astype(int)
    return points[rows], outputs[rows]


@dataclass(frozen=True)
class Constant:
    """The predictor that replaces one that could not be made."""

    value: Array

    def __call__(self, points: Points) -> Array:
        return np.tile(self.value, (len(points), 1))


@dataclass(frozen=True)
class Combination:
    """A weighted sum of predictors."""

    parts: Sequence[tuple[float, Predictor]]

    def __call__(self, points: Points) -> Array:
        return np.sum([c * predictor(points) for c, predictor in self.parts], axis=0)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """Its coefficients on orthonormal functions, if its parts have some."""
        return add_spectra(self.parts)


@dataclass(frozen=True)
class Polynomial:
    """A predictor whose moments are exact."""

    basis: Basis
    expansion: Expansion

    def __call__(self, points: Points) -> Array:
        return self.expansion.predict(self.basis, points)


@dataclass(frozen=True)
class RegressorPredictor:
    """The predictions of a GEMSEO regressor."""

    regressor: BaseRegressor
    space: InputSpace
    output_names: Sequence[str]
    shift: Array | float = 0.0
    scale: Array | float = 1.0

    def __call__(self, points: Points) -> Array:
        columns = locate(self.space.sizes)
        blocks = []
        for start in range(0, len(points), _CHUNK):
            values = points.values[start : start + _CHUNK]
            inputs = {
                name: values[:, columns[name]] for name in self.regressor.input_names
            }
            with interruptible():
                outputs = self.regressor.predict(inputs)
            blocks.append(
                np.hstack(
                    [outputs[k].reshape(len(values), -1) for k in self.output_names]
                )
            )
        # Any fixed function is a valid control variate, provided that it is finite.
        outputs = np.nan_to_num(np.vstack(blocks), nan=0.0, posinf=0.0, neginf=0.0)
        return self.shift + self.scale * outputs

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """Its orthonormal coefficients, if it is a polynomial chaos of this space."""
        with interruptible():
            return read_spectrum(self.regressor, self.space, self)


def adopt_regressor(
    regressor: BaseRegressor, space: InputSpace, output_names: Sequence[str]
) -> Predictor:
    """Return the predictor of a regressor that the user has trained."""
    if not regressor.is_trained:
        msg = (
            "The surrogate is not trained: call its learn method, or give its settings."
        )
        raise ValueError(msg)
    if not set(regressor.input_names) <= set(space.sizes):
        msg = (
            f"The inputs of the surrogate, {quote(regressor.input_names)}, must be among "
            f"the uncertain variables, {quote(space.sizes)}."
        )
        raise ValueError(msg)
    if not set(output_names) <= set(regressor.output_names):
        msg = (
            f"The surrogate must predict the outputs {quote(output_names)}; "
            f"it predicts {quote(regressor.output_names)}."
        )
        raise ValueError(msg)
    return RegressorPredictor(regressor, space, output_names)


class Trainer:
    """Trains regressors of one kind, made by GEMSEO's factory.

    Args:
        surrogate: The name or the settings of the regressor.
        space: The uncertain space.
    """

    def __init__(self, surrogate: Any, space: InputSpace) -> None:
        is_name = isinstance(surrogate, str)
        if surrogate in TAYLOR_NAMES or not (
            is_name or isinstance(surrogate, BaseRegressorSettings)
        ):
            msg = (
                "Here a surrogate must be the name or the settings of a GEMSEO regressor; "
                f"got {surrogate!r}."
            )
            raise TypeError(msg)
        self.name = (
            surrogate if is_name else get_attribute(surrogate, "target_class_name")
        )
        factory = RegressorFactory()
        if not factory.is_available(self.name):
            choices = [*factory.class_names, *TAYLOR_NAMES]
            raise ValueError(describe_unknown("surrogate", self.name, choices))
        if self.name in _CHAOS_NAMES and space.is_scipy:
            msg = (
                f"GEMSEO's {self.name} needs OpenTURNS distributions; "
                "the default surrogate takes SciPy's too."
            )
            raise ValueError(msg)
        kind = factory.get_class(self.name)
        settings = get_attribute(kind, "settings_class")() if is_name else surrogate
        update: dict[str, Any] = {"input_names": (), "output_names": ()}
        if "probability_space" in type(settings).model_fields:
            update["probability_space"] = None
        if (
            self.name not in _CHAOS_NAMES
            and "transformer" not in settings.model_fields_set
        ):
            update["transformer"] = dict(get_attribute(kind, "default_transformer"))
        self._settings = settings.model_copy(update=update)
        self._space = space
        self._basis = (
            Basis(space, settings.max_degree) if kind is SparsePCERegressor else None
        )
        self.max_size = _MAX_SIZES.get(self.name, _MAX_SIZE)
        """The most points that it should be given, unless the user asks for more."""

    @interruptible()
    def train(
        self, points: Points, outputs: Array, hints: Sequence[ChaosTerm] = ()
    ) -> Predictor:
        """Return a surrogate of outputs; a sparse expansion tries some terms first."""
        settings = self._settings
        if self._basis is not None:
            # GEMSEO's dataset and regressor would take three times as long as the fit.
            expansion, _ = fit_expansion(
                self._basis, points, outputs, hints, settings.max_n_terms
            )
            return Polynomial(self._basis, expansion)
        spread = centre(outputs.T).std(1)
        shift = outputs.mean(0)
        scale = np.where(spread > 0, spread, 1.0)
        name = "_".join(self._space.sizes) + "_output"
        scores = (outputs - shift) / scale
        data = create_dataset(
            {
                INPUT_GROUP: (points.values, self._space.sizes),
                OUTPUT_GROUP: (scores, {name: outputs.shape[1]}),
            }
        )
        data.misc["input_space"] = self._space.parameter_space
        if self.name == "PCERegressor":
            settings = complete_settings(settings, self._space, len(points))
        regressor = RegressorFactory().create(self.name, data, settings)
        regressor.learn()
        return RegressorPredictor(regressor, self._space, [name], shift, scale)


def describe_surrogate(surrogate: Any) -> Any:
    """Return a regressor's name, or its settings as JSON, less those that are objects."""
    if isinstance(surrogate, str):
        return surrogate
    given = {name: getattr(surrogate, name) for name in surrogate.model_fields_set}
    plain = {k: v for k, v in given.items() if isinstance(v, (str, int, float, bool))}
    return [get_attribute(surrogate, "target_class_name"), plain]


def restore_surrogate(entry: Any) -> Any:
    """Return what :func:`describe_surrogate` has described."""
    if isinstance(entry, str):
        return entry
    kind = RegressorFactory().get_class(entry[0])
    return get_attribute(kind, "settings_class")(**entry[1])


def list_surrogates(given: Any) -> list[Any]:
    """Return the candidates of a setting that names one regressor, or several."""
    surrogates = list(given) if isinstance(given, (list, tuple)) else [given]
    if not surrogates:
        msg = "surrogate must name at least one regressor."
        raise ValueError(msg)
    return surrogates
