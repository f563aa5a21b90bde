"""Random numbers that depend on a name alone."""

from __future__ import annotations

from hashlib import sha256

import numpy as np
from scipy.stats import qmc

from gemseo_mlmc._typing import Array


def create_generator(name: str) -> np.random.Generator:
    """Return the random generator of a name; two names share nothing."""
    digest = int.from_bytes(sha256(name.encode()).digest(), "big")
    return np.random.Generator(np.random.PCG64(digest))


def draw_net(size: int, dimension: int, generator: np.random.Generator) -> Array:
    """Return a scrambled Sobol' net, whose size is a power of two."""
    if dimension > qmc.Sobol.MAXDIM:
        return generator.random((size, dimension))
    return qmc.Sobol(dimension, seed=generator).random(size) + 2.0**-31
