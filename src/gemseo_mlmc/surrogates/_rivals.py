"""The surrogates that a level's Gaussian process may be blended with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.surrogates._pce import fit_pce
from gemseo_mlmc.surrogates._polynomials import Expansion
from gemseo_mlmc.surrogates._predictors import Predictor, Trainer
from gemseo_mlmc.surrogates._rotation import Rotation, fit_rotated_pce
from gemseo_mlmc.surrogates._sites import Sites

CHAOS = "SparsePCERegressor"


@dataclass(frozen=True)
class Rival:
    """A surrogate other than the Gaussian process, linear in the cheaper level."""

    predict: Callable[[Sites], Array]
    slope: float


def _predict_regressor(predictor: Predictor, sites: Sites) -> Array:
    return predictor(sites.points)[:, 0]


def _predict_chaos(expansion: Expansion, rotation: Rotation, sites: Sites) -> Array:
    rows = [row for term in expansion.terms for row in term]
    rows += [start + len(matrix) - 1 for start, matrix in rotation.matrices.items()]
    blocks = sites.coordinates.basis.tabulate_blocks(sites.points, rows)
    tables = map(rotation.apply, blocks)
    return np.concatenate([expansion.evaluate(table)[:, 0] for table in tables])


def train_rival(
    surrogate: Any, sites: Sites, target: Array, below: Array | None, slope: float
) -> Rival:
    """Fit a surrogate to what the cheaper level's scores leave of a target."""
    coordinates = sites.coordinates
    rest = target if below is None else target - slope * below
    if surrogate != CHAOS:
        predictor = Trainer(surrogate, coordinates.space).train(
            sites.points, rest[:, None]
        )
        return Rival(partial(_predict_regressor, predictor), slope)
    basis, rotation = coordinates.basis, Rotation()
    table = basis.tabulate(sites.points)
    if below is None:
        fit, rotation = fit_rotated_pce(basis, table, rest, [], rotation)
    else:
        fit = fit_pce(basis, table, rest, [], [below])
        slope += fit.slopes[0]
    return Rival(partial(_predict_chaos, fit.expansion, rotation), slope)
