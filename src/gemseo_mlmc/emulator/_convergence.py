"""The posterior of the law by which the error of some meshes falls with their size.

The error of a mesh of size h is a(x) h^p + b (a(x) + m g(x)) h^q + c e(x) h^(p + 1), with h = 1
on the third finest. Besides the leading term, there is a second one of another order and of
nearly the same shape, and an erratic part e that each mesh has of its own, as when it misses a
detail. With a, g and e Gaussian, so are the steps between the meshes and the last one to the
limit, as in Oates et al. (2024). The steps weigh a sample of the prior of (p, q, b, m, c), whose
constants are set by the interval score of ``benchmarks/mesh_laws.py`` and ``meshes.py``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np
from scipy.special import ndtri, stdtrit
from scipy.stats import qmc

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._level import N_DRAWS
from gemseo_mlmc.planning._rates import observe_order

MAX_MESHES = 4
"""The number of meshes, the finest, that tell the law."""

_N_LAWS = 2**15

_ORDERS = {1: 0.414, 2: 0.437, 3: 0.023, 4: 0.046, 0: 0.08}
"""The prior probabilities of p; 0 stands for any other order, as at a singularity."""

_OTHER_ORDERS = 1.4, 0.5
"""The median of these, and the deviation of their logarithm."""

_TRUSTS = 0.95, 0.85
"""The prior probability of the order that the user gives, with two meshes and with more."""

_GAPS = {1: 0.7, 2: 0.2, 0: 0.1}
"""The prior probabilities of q - p. A central scheme has 2; 0 stands for a slower term of order
p / 2, as from a boundary that is treated less well than the rest."""

_SECOND_TERM = 0.2, 0.1, 8
"""The scale of b, that of a slower term's share on the second finest mesh, and the degrees of
freedom of their Student's law."""

_MISSHAPE = 0.3
"""The median of m."""

_ERRATIC = 0.002, 0.03, 3
"""The logarithm of c has a flat prior between the first two, which falls as 1 / c to the last."""

_DOF = 10
"""The number of independent values that all the steps at all the points count for."""

LEAST_ORDER = 0.3
_LEAST_COSINE = -0.3
"""Steps that shrink more slowly do not converge, and steps that are more opposed oscillate."""

_MAX_FACTOR = 4.0


def draw_strata(seed: int, count: int) -> Array:
    """Return rows of uniform variables, each of which takes every stratum once."""
    return qmc.LatinHypercube(count, scramble=False, seed=seed).random(N_DRAWS).T


def compute_factors(ratio: float, orders: Array) -> Array:
    """Return the distance to the limit over the last step, by Richardson's formula."""
    return np.minimum(1 / (ratio ** np.maximum(orders, 0.1) - 1), _MAX_FACTOR)


def _choose(chances: Mapping[int, float], levels: Array) -> Array:
    """Return the quantiles of a finite law."""
    rows = np.searchsorted(np.cumsum(list(chances.values()))[:-1], levels)
    return np.array(list(chances), float)[rows]


def _draw_terms(h: Array, given: float | None) -> tuple[Array, Array, Array]:
    """Return an importance sample of the prior.

    Returns:
        Its log weights, p, and the independent terms of the error as ``(law, mesh, term)``.
    """
    unit = qmc.Sobol(7, seed=0).random(_N_LAWS).clip(1e-9).T[..., None]
    # Parallel steps single out one order and no second term, so points are denser there.
    above = 1 - unit[0]
    middle = 2 * unit[2] - 1
    unit[0] = 1 - above**3
    unit[2] = (1 + middle**3) / 2
    log_weights = np.log((above * middle) ** 2 + 1e-300)
    p = _choose(_ORDERS, unit[0])
    p = np.where(p, p, _OTHER_ORDERS[0] * np.exp(_OTHER_ORDERS[1] * ndtri(unit[5])))
    if given:
        p = np.where(unit[6] < _TRUSTS[len(h) > 2], given, p)
    # Higher orders leave no error that a float can hold.
    p = np.minimum(p, 60 / np.log10(h[0] / h[-1]))
    gaps = _choose(_GAPS, unit[1])
    faster, slower, dof = _SECOND_TERM
    second = np.where(gaps, faster * h**gaps, slower * (h / h[-2]) ** (-p / 2))
    second *= stdtrit(dof, unit[2].clip(1e-9))
    shapes = _MISSHAPE * np.exp(ndtri(unit[4]))
    least, usual, most = _ERRATIC
    ends = np.log1p(usual / np.array([least, most]))
    c = usual / np.expm1(ends[0] + unit[3] * (ends[1] - ends[0]))
    terms = np.dstack([1 + second, shapes * second, (c * h)[:, None] * np.eye(len(h))])
    return log_weights[:, 0], p[:, 0], terms * (h**p)[..., None]


@dataclass(frozen=True)
class _Laws:
    """A sample of the prior, sorted by its factors."""

    orders: Array

    factors: Array
    """The slope of the expected distance to the limit in the last step alone."""

    log_weights: Array
    """Those of the sample, with the part of the likelihood that does not depend on the steps."""

    precisions: Array
    """The inverse of the covariance of the steps at a point, over the variance of a."""

    slopes: Array
    """Its slopes in all the steps."""

    variances: Array
    """Those of the rest of that distance, over the variance of a."""


@lru_cache(8)
def _list_laws(sizes: tuple[float, ...], given: float | None) -> _Laws:
    """Return the laws for some sizes."""
    logs, orders, terms = _draw_terms(np.array(sizes), given)
    n = len(sizes) - 1
    # The last of these steps leads to the limit, whose error is zero.
    steps = np.diff(terms, axis=1, append=0)
    factors = (steps[:, -1] * steps[:, -2]).sum(1) / (steps[:, -2] ** 2).sum(1)
    rows = np.argsort(factors)
    # Their covariance is L L'; forming it would lose the digits of the finest mesh.
    lower = np.swapaxes(np.linalg.qr(steps[rows].swapaxes(1, 2), "r"), 1, 2)
    inverses = np.linalg.inv(lower[:, :n, :n])
    return _Laws(
        orders[rows],
        factors[rows],
        logs[rows] + _DOF / n * np.linalg.slogdet(inverses)[1],
        inverses.swapaxes(1, 2) @ inverses,
        (lower[:, n:, :n] @ inverses)[:, 0],
        lower[:, n, n] ** 2,
    )


def _compute_products(steps: Array) -> tuple[Array, float]:
    """Return the mean products of some steps, in a unit that cannot overflow; and that unit."""
    unit = float(np.abs(steps).max())
    scaled = steps / (unit or 1.0)
    return scaled @ scaled.T / steps.shape[1], unit


def _find_fault(sizes: Sequence[float], products: Array, given: float | None) -> str:
    """Say how the finest meshes fail to converge, if they do, given their steps' products."""
    if len(sizes) < 3 or not products[-2:].any():
        return ""
    norms = np.sqrt(np.diag(products)[-2:])
    order = observe_order(sizes[-3:], norms[0] / (norms[1] + 1e-150))
    if order < LEAST_ORDER:
        return "do not converge"
    if products[-2, -1] < _LEAST_COSINE * norms.prod():
        return "oscillate"
    if order > max(*_ORDERS, given or 0) + 0.5:
        return "converge faster than a scheme can, as when two errors cancel,"
    return ""


class Convergence:
    """Draws of the law, given steps that are pooled over points.

    Args:
        sizes: Those of the finest meshes, from the coarsest.
        steps: The steps between them, one a row.
        given: The theoretical order, if it is known.
    """

    def __init__(
        self, sizes: Sequence[float], steps: Array, given: float | None
    ) -> None:
        laws = _list_laws(tuple(size / sizes[-3:][0] for size in sizes), given)
        products = _compute_products(steps)[0]
        logs = laws.log_weights
        if products.any():
            # The variance of a is integrated out, under Jeffreys' prior.
            logs = logs - _DOF / 2 * np.log(np.tensordot(laws.precisions, products))
        shares = np.exp(logs - logs.max()).cumsum()
        places, others = draw_strata(0, 2)
        rows = np.searchsorted(shares, places * shares[-1])
        self._precisions = laws.precisions[rows]
        self._variances = laws.variances[rows]
        self.order = float(np.median(laws.orders[rows]))
        self.slopes = laws.slopes[rows]
        """Those of the distance to the limit in each step, one row a draw."""
        self.factor = float(np.median(laws.factors[rows]))
        """That distance over the last step, in the prediction."""
        self.fault = _find_fault(sizes, products, given)
        """How the meshes fail to converge, if they do."""
        self._slack = 0.0
        if self.fault:
            # No law holds then, and the limit, if there is one, may be on either side. The
            # last step may be small by chance: what the second order leaves of the first counts.
            scale = np.hypot(self.factor, sizes[-1] / (sizes[-2] - sizes[-1]))
            self.slopes[:, -1] += scale * stdtrit(4, others)
            first, last = np.diff(np.square(sizes[-3:]))
            self._slack = scale * last / first

    def combine(self, values: Sequence[Array], is_drawn: bool) -> Array:
        """Return the expected distance to the limit, given each mesh as ``(..., draw, point)``."""
        if not is_drawn:
            return self.factor * (values[-1] - values[-2])
        steps = (fine - coarse for coarse, fine in pairwise(values))
        return reduce(np.add, map(np.multiply, self.slopes.T[..., None], steps))

    def draw_remainders(self, steps: Array, seed: int, count: int) -> Array:
        """Return rows of draws of what the steps leave of the distance to the limit."""
        products, unit = _compute_products(steps)
        variances = self._variances * np.tensordot(self._precisions, products) / _DOF
        variances = variances + self._slack**2 * np.diag(products)[-2:][0]
        return unit * np.sqrt(variances) * stdtrit(_DOF, draw_strata(seed, count))
