"""A posterior sample, as the uncertain space of another study."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._particles import fit_mixture
from gemseo_mlmc.calibration._target import Inputs
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._assembly import assemble_space
from gemseo_mlmc.inputs._copulas import MixtureCopula
from gemseo_mlmc.inputs._corrections import create_finite_law
from gemseo_mlmc.inputs._declarations import Categorical
from gemseo_mlmc.inputs._mixture import NormalMixture
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.inputs._space import Marginal

_SIZES = 1, 2, 4, 8, 16
_N_CELLS = 250
_REACH = 6.0


def _fit(points: Array) -> MixtureCopula:
    """Return the normal mixture that best predicts one half of some points from the other."""
    generator = create_generator("posterior")

    def fit(rows: Array, size: int) -> NormalMixture:
        weights = np.full(len(rows), 1 / len(rows))
        return fit_mixture(rows, weights, size, generator, 40)

    # A resampled point has copies, which must be in one half.
    is_first = np.unique(points, axis=0, return_inverse=True)[1].ravel() % 2 == 0
    logs = [
        fit(points[is_first], size).compute_log_pdf(points[~is_first], np.inf).mean()
        for size in _SIZES
    ]
    mixture = fit(points, _SIZES[np.argmax(logs > np.max(logs) - 0.005)])
    return MixtureCopula(mixture.weights, mixture.means, mixture.covariances)


def _create_law(prior: Marginal, mixture: MixtureCopula, sample: Array) -> Any:
    """Return the law of an input whose normal score under the prior follows a mixture."""
    if prior.is_discrete:
        values, counts = np.unique(sample, return_counts=True)
        if prior.category is None:
            return create_finite_law(values, counts / len(sample))
        labels = prior.category.labels
        counts = np.bincount(sample.astype(int), minlength=len(labels))
        return Categorical(dict(zip(labels, counts / len(sample))))
    # Bins of equal width keep the gap between modes empty; quantiles resolve each mode.
    scores = mixture.locate(ndtr(np.linspace(-_REACH, _REACH, _N_CELLS))[:, None])[:, 0]
    scores = np.union1d(scores, np.linspace(scores[0], scores[-1], _N_CELLS)[1:-1])
    ticks, rows = np.unique(
        prior.compute_quantiles(ndtr(scores).clip(1e-15, 1 - 1e-15)), return_index=True
    )
    if len(ticks) == 1:
        return ot.Dirac(ticks[0])
    normals = (scores[rows] - mixture.means) / np.sqrt(mixture.covariances[:, 0])
    masses = np.diff(mixture.weights @ ndtr(normals)).clip(1e-18)
    return ot.Histogram(ticks[0], np.diff(ticks), masses / np.diff(ticks))


@interruptible()
def create_space(inputs: Inputs, normals: Array) -> ParameterSpace:
    """Return the posterior of the inputs, with the conditions as the prior has them.

    It is a normal mixture of the inputs' normal scores under the prior, so that it keeps
    the prior's bounds, and the posterior's ridges and modes.
    """
    space = inputs.space
    columns = inputs.free
    sample = inputs.to_values(normals)
    levels = inputs.prior._couple(ndtr(normals[:, : len(columns)]), inverse=True)
    if space.copula is not None:
        # Conditions may depend on one another.
        unit = create_generator("conditions").random((len(levels), space.dimension))
        levels = np.hstack([levels, space._couple(unit, inverse=True)[:, inputs.known]])
        columns = columns + inputs.known
    mixture = _fit(ndtri(levels.clip(1e-16, 1 - 1e-16)))
    laws = [marginal.category or marginal.distribution for marginal in space.marginals]
    for index, column in enumerate(inputs.free):
        own = mixture.select([index])
        laws[column] = _create_law(space.marginals[column], own, sample[:, index])
    copula = MixtureCopula.create_normal(np.eye(space.dimension)).insert(
        mixture, columns
    )
    return assemble_space(
        {name: [laws[k] for k in own] for name, own in locate(space.sizes).items()},
        copula.to_openturns() if len(columns) > 1 else None,
    )
