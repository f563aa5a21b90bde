"""GEMSEO's PCERegressor: settings that suit the data, and its exact moments."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from math import comb
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.inputs._space import InputSpace, Points
from gemseo_mlmc.regressors._spectrum import Spectrum

_CANDIDATES_PER_POINT = 6
_MAX_CANDIDATES = 2000
"""With 600 points, OpenTURNS' LARS takes about ten seconds to choose among these."""

_BOUNDED_DEGREE = 12
_UNBOUNDED_DEGREE = 5
"""Higher degrees oscillate in the tails, where there is no training point."""

_CLASSICAL_FAMILIES = ("Uniform", "Normal", "Beta", "Gamma")
"""The laws whose orthonormal polynomials OpenTURNS has in closed form."""

_MAX_OUTPUTS = 256


def complete_settings(settings: Any, space: InputSpace, n_points: int) -> Any:
    """Return the settings with a degree, and a choice of terms, unless they have a degree.

    GEMSEO's default is all the terms up to degree 2, whatever the data: too few to follow
    most models, and more than a costly level has points.
    """
    given = settings.model_fields_set
    if "degree" in given or settings.use_quadrature:
        return settings
    use_lars = settings.use_lars if "use_lars" in given else not settings.use_cleaning
    most = min(n_points * (_CANDIDATES_PER_POINT if use_lars else 0.5), _MAX_CANDIDATES)
    is_bounded = all(marginal.is_bounded for marginal in space.marginals)
    degrees = range(1, 1 + (_BOUNDED_DEGREE if is_bounded else _UNBOUNDED_DEGREE))
    degree = max(
        (p for p in degrees if comb(space.dimension + p, p) <= most), default=1
    )
    return settings.model_copy(update={"degree": degree, "use_lars": use_lars})


def _are_orthonormal(
    result: Any, space: InputSpace, indices: Array, inputs: Array
) -> bool:
    """Tell whether an expansion's polynomials are orthonormal for the study's inputs."""
    normal = np.linspace(-8, 8, 4001)
    weights = np.exp(-(normal**2) / 2)
    for position, index in enumerate(inputs.tolist()):
        marginal = space.marginals[index]
        law = result.getDistribution().getMarginal(position)
        if marginal.is_discrete or law != ot.Distribution(marginal.distribution):
            return False
        if marginal.family in _CLASSICAL_FAMILIES:
            continue
        # The others come from a quadrature, which long tails defeat.
        values = np.tile(result.getDistribution().getMean(), (len(normal), 1))
        values[:, position] = marginal.compute_quantiles(ndtr(normal))
        germ = np.array(result.getTransformation()(values))[:, position]
        factory = ot.StandardDistributionPolynomialFactory(law)
        table = np.array(
            [
                np.polyval(
                    np.array(factory.build(degree).getCoefficients())[::-1], germ
                )
                for degree in range(indices[:, position].max() + 1)
            ]
        )
        gram = (table * weights / weights.sum()) @ table.T
        if not np.abs(gram - np.eye(len(table))).max() < 1e-6:
            return False
    return True


def read_spectrum(
    regressor: Any, space: InputSpace, predict: Callable[[Points], Array]
) -> Spectrum | None:
    """Return the spectrum of a PCERegressor's predictions, if it holds in a space.

    Args:
        regressor: A trained regressor. A PCERegressor takes its inputs for independent.
        space: The uncertain space.
        predict: The predictions, which have gone through the regressor's transformers.
    """
    result = getattr(regressor, "algo", None)
    if not isinstance(result, ot.FunctionalChaosResult):
        return None
    coefficients = np.array(result.getCoefficients())
    is_foreign = space.copula is not None or any(m.is_scipy for m in space.marginals)
    if is_foreign or coefficients.shape[1] > _MAX_OUTPUTS:
        return None
    columns = locate(space.sizes)
    inputs = np.concatenate([columns[name] for name in regressor.input_names])
    enumerate_ = result.getOrthogonalBasis().getEnumerateFunction()
    indices = np.array([list(enumerate_(rank)) for rank in result.getIndices()], int)
    if not len(indices) or not _are_orthonormal(result, space, indices, inputs):
        return None
    # Transformers are read off their effect; one that is not affine shows in the misfit.
    shape = 2 * coefficients.shape[1] + 64, space.dimension
    probes = space.from_unit(create_generator("probes").random(shape))
    raw = np.array(result.getMetaModel()(probes.values[:, inputs]))
    outputs = predict(probes)
    scales = divide(1.0, np.ptp(raw, axis=0))
    before = (raw - raw[0]) * scales
    after = outputs - outputs[0]
    matrix = np.linalg.lstsq(before, after, rcond=1e-12)[0]
    tolerances = 1e-10 * np.ptp(outputs, axis=0) + 1e-14 * np.abs(outputs[0])
    if not (np.abs(before @ matrix - after) <= tolerances).all():
        return None
    matrix *= scales[:, None]
    is_constant = ~indices.any(1)
    mean = outputs[0] + (coefficients[is_constant].sum(0) - raw[0]) @ matrix
    degrees = np.zeros((len(indices), space.dimension), int)
    degrees[:, inputs] = indices
    rows: dict[Hashable, Array] = {
        tuple(term): row
        for term, row in zip(degrees.tolist(), coefficients @ matrix)
        if any(term)
    }
    return Spectrum(mean, "OpenTURNS", rows)
