"""Exact moments of surrogates, from their coefficients on orthonormal functions."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Moments
from gemseo_mlmc.regressors._reduction import Reduction


@dataclass(frozen=True)
class Spectrum:
    """A function as its mean, plus a sum of centred orthonormal functions."""

    mean: Array

    basis: str = ""
    """The name of the orthonormal functions; empty if only the mean is known."""

    coefficients: Mapping[Hashable, Array] = field(default_factory=dict)
    """The coefficients of each function, one an output."""

    def get_moments(self, reduction: Reduction) -> Moments:
        """Return the moments of the outputs, of which the function gives the scores."""
        mean = reduction.decode(self.mean[None])
        if not self.basis:
            return Moments(mean)
        variance = np.zeros_like(mean)
        for row in self.coefficients.values():
            variance += reduction.decode(row[None], is_step=True) ** 2
        return Moments(mean, variance)


def add_spectra(parts: Iterable[tuple[float, object]]) -> Spectrum | None:
    """Return the spectrum of a weighted sum of predictors, if they all have one."""
    mean = np.zeros(())
    bases = set()
    coefficients: dict[Hashable, Array] = {}
    for factor, predictor in parts:
        spectrum: Spectrum | None = getattr(predictor, "spectrum", None)
        if spectrum is None:
            return None
        mean = mean + factor * spectrum.mean
        bases.add(spectrum.basis)
        for term, row in spectrum.coefficients.items():
            coefficients[term] = coefficients.get(term, 0.0) + factor * row
    return (
        Spectrum(mean, bases.pop(), coefficients) if len(bases) == 1 else Spectrum(mean)
    )
