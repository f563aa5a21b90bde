"""Named hyperparameters, whose prior is affine in independent standard normal variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import locate

Parameters = Mapping[str, Array]
"""A value or a derivative for each hyperparameter, by name."""


class _Loading(NamedTuple):
    """The components of one latent variable, and their factors in a hyperparameter."""

    name: str
    indices: Array
    factors: Array | float


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian array, such as ``1 + 2 * normal("shared") + normal("own", 3)``.

    Two hyperparameters are correlated if their priors name the same latent variable.
    """

    mean: Array | float
    loadings: tuple[_Loading, ...] = ()

    __array_ufunc__ = None
    """NumPy must leave ``array * gaussian`` to this class."""

    def __add__(self, other: Gaussian | Array | float) -> Gaussian:
        if not isinstance(other, Gaussian):
            other = Gaussian(other)
        return Gaussian(self.mean + other.mean, self.loadings + other.loadings)

    def __mul__(self, factor: Array | float) -> Gaussian:
        scaled = (one._replace(factors=one.factors * factor) for one in self.loadings)
        return Gaussian(self.mean * factor, tuple(scaled))

    __radd__ = __add__
    __rmul__ = __mul__


def normal(name: str, size: int | None = None) -> Gaussian:
    """Return a latent standard normal variable: a scalar, or a vector of some size."""
    indices = np.arange(size) if size else np.array(0)
    return Gaussian(np.zeros(indices.shape), (_Loading(name, indices, 1.0),))


class Prior:
    """The map from one vector of latent variables to all the hyperparameters.

    Args:
        parameters: The prior of each hyperparameter.
    """

    def __init__(self, parameters: Mapping[str, Gaussian]) -> None:
        self._shapes = {name: np.shape(one.mean) for name, one in parameters.items()}
        self._rows = locate({k: np.size(one.mean) for k, one in parameters.items()})
        self._mean = np.hstack([np.ravel(one.mean) for one in parameters.values()])
        loadings = [
            (name, loading)
            for name, one in parameters.items()
            for loading in one.loadings
            if np.any(loading.factors)
        ]
        self._columns = locate({one.name: one.indices.size for _, one in loadings})
        lengths = [len(columns) for columns in self._columns.values()]
        self.size = sum(lengths)
        """The number of latent variables."""
        self.lengths = np.repeat(lengths, lengths)
        """For each of them, the length of the vector that it is a component of."""
        entries = []
        for name, loading in loadings:
            rows = self._rows[name].reshape(self._shapes[name])
            columns = self._columns[loading.name][loading.indices]
            parts = np.broadcast_arrays(loading.factors, rows, columns)
            entries.append([part.ravel() for part in parts])
        factors, rows, columns = map(np.hstack, zip(*entries))
        matrix = coo_array((factors, (rows, columns)), (len(self._mean), self.size))
        self._matrix = matrix.tocsr()
        self._transpose = matrix.T.tocsr()

    def __call__(self, latents: Array) -> Parameters:
        """Return the hyperparameters."""
        values = self._mean + self._matrix @ latents
        return {
            k: values[rows].reshape(self._shapes[k]) for k, rows in self._rows.items()
        }

    def pull_back(self, gradients: Parameters) -> Array:
        """Return a gradient in the latent variables, given that in the hyperparameters."""
        return self._transpose @ np.concatenate(
            [gradients[k] for k in self._rows], None
        )

    def arrange(self, latents: Mapping[str, Array | float]) -> Array:
        """Return the vector in which some latent variables have values, and the others 0."""
        vector = np.zeros(self.size)
        for name in latents.keys() & self._columns.keys():
            vector[self._columns[name]] = latents[name]
        return vector
