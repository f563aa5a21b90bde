"""The posterior of the law by which the error of some meshes falls with their size.

The error of a mesh of size h is a(x) h^p (1 + b h + c h e(x)), with h = 1 on the coarsest.
Besides the order p, b is the next term of its expansion, and c the size of an erratic part e
that each mesh has of its own, as when it misses a detail. The steps between the meshes are
then Gaussian at each point, as in Oates et al. (2024), and weigh a grid of (p, b, c). The
constants are set by the interval score of ``benchmarks/meshes.py`` on the design half.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit
from scipy.stats import qmc
from scipy.stats import t as student

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._level import N_DRAWS

_WHOLE_ORDERS = {1: 0.36, 2: 0.38, 3: 0.02, 4: 0.04}
"""The prior probabilities of the usual orders; the rest is log-normal, for singularities."""

_OTHER_ORDERS = 1.4, 0.5
"""The median of that law, and the deviation of its logarithm."""

_TRUSTS = {2: 0.95, 3: 0.85}
"""The prior probability of the order that the user gives, by the number of meshes."""

_NEXT_TERM = 0.2, 8
"""The scale of b, and the degrees of freedom of its Student's law."""

_ERRATIC = 0.03
"""The logarithm of c has a flat prior up to this, which then falls as 1 / c."""

_MISSHAPE = 0.1
"""The part of the next term that has another shape than a, and so adds to c."""

_N_PATTERNS = 4
"""The number of independent points that the steps count for."""

LEAST_ORDER = 0.3
_LEAST_COSINE = -0.3
"""Steps that shrink more slowly do not converge, and steps that are more opposed oscillate."""

_MAX_FACTOR = 4.0


def draw_strata(seed: int, count: int) -> Array:
    """Return rows of uniform variables, each of which takes every stratum once."""
    return qmc.LatinHypercube(count, scramble=False, seed=seed).random(N_DRAWS).T


def observe_order(sizes: Sequence[float] | Array, ratios: Array | float) -> Array:
    """Return the order at which the steps of three meshes have some ratios; 0 if none has."""
    orders = np.geomspace(0.1, 8, 600)
    steps = np.diff((np.array(sizes) / sizes[-1]) ** orders[:, None])
    logs = np.log(np.maximum(ratios, 1e-300))
    return np.interp(logs, np.log(np.divide(*steps.T)), orders, left=0)


def compute_factors(ratio: float, orders: Array) -> Array:
    """Return the distance to the limit over the last step, by Richardson's formula."""
    return np.minimum(1 / (ratio ** np.maximum(orders, 0.1) - 1), _MAX_FACTOR)


def _weigh_orders(given: float | None, trust: float) -> tuple[Array, Array]:
    """Return some orders, and their prior probabilities."""
    others = np.geomspace(0.2, 6, 120)
    density = np.exp(-((np.log(others / _OTHER_ORDERS[0]) / _OTHER_ORDERS[1]) ** 2) / 2)
    density *= (1 - sum(_WHOLE_ORDERS.values())) / density.sum()
    orders = np.array([*others, *_WHOLE_ORDERS, given or 1])
    weights = np.append(density, list(_WHOLE_ORDERS.values()))
    weights = np.append((1 - trust) * weights, trust * bool(given))
    return orders[weights > 0], weights[weights > 0]


@dataclass(frozen=True)
class _Laws:
    """The grid of (p, b, c), sorted by its factors."""

    orders: Array

    log_weights: Array
    """The prior, with the part of the likelihood that does not depend on the steps."""

    precisions: Array
    """The inverse of the covariance of the steps at a point, over the variance of a."""

    factors: Array
    """The expected distance to the limit, over the last step."""

    variances: Array
    """Those of the rest of that distance, over the variance of a."""


@lru_cache(8)
def _list_laws(sizes: tuple[float, ...], given: float | None) -> _Laws:
    """Return the grid for some sizes, of which the first is one."""
    orders, odds = _weigh_orders(given, _TRUSTS[len(sizes)])
    # Higher orders leave no error that a float can hold.
    orders = np.minimum(orders, -60 / np.log10(sizes[-1]))
    # The values of b are closest near zero, where the steps can tell them apart.
    scores, (scale, dof) = np.sinh(np.linspace(-3.5, 3.5, 101)), _NEXT_TERM
    odds = np.outer(odds, student.pdf(scores, dof) * np.hypot(1, scores))
    grids = np.meshgrid(
        orders, scale * scores, np.geomspace(0.003, 3, 8), indexing="ij"
    )
    priors = (odds[..., None] / (_ERRATIC + grids[2])).ravel()
    p, b, c = (grid.reshape(-1, 1) for grid in grids)
    # The last of these steps leads to the limit, whose error is zero.
    h, n = np.array(sizes), len(sizes) - 1
    differences = np.eye(n + 1, k=1) - np.eye(n + 1)
    regular = (h**p * (1 + b * h)) @ differences.T
    erratic = (np.hypot(c, _MISSHAPE * b) * h ** (p + 1))[:, None] * differences
    covariances = regular[:, :, None] * regular[:, None] + erratic @ erratic.swapaxes(
        1, 2
    )
    steps, last = covariances[:, :n, :n], covariances[:, n - 1]
    factors = last[:, n] / last[:, n - 1]
    rows = np.argsort(factors, kind="stable")
    return _Laws(
        p[rows, 0],
        (np.log(priors) - _N_PATTERNS / 2 * np.linalg.slogdet(steps)[1])[rows],
        np.linalg.inv(steps)[rows],
        factors[rows],
        np.maximum(covariances[:, n, n] - factors * last[:, n], 0)[rows],
    )


def _compute_products(steps: Array) -> tuple[Array, float]:
    """Return the mean products of some steps, in a unit that cannot overflow; and that unit."""
    unit = float(np.abs(steps).max())
    scaled = steps / (unit or 1.0)
    return scaled @ scaled.T / steps.shape[1], unit


def _find_fault(sizes: Sequence[float], products: Array, given: float | None) -> str:
    """Say how some meshes fail to converge, if they do, given the products of their steps."""
    norms = np.sqrt(np.diag(products))
    if len(sizes) < 3 or not norms[1]:
        return ""
    order = observe_order(sizes, norms[0] / norms[1])
    if order < LEAST_ORDER:
        return "do not converge"
    if products[0, 1] < _LEAST_COSINE * norms.prod():
        return "oscillate"
    if order > max(*_WHOLE_ORDERS, given or 0) + 0.5:
        return "converge faster than a scheme can, as when two errors cancel,"
    return ""


class Convergence:
    """Draws of (p, b, c), given steps that are pooled over points.

    Args:
        sizes: Those of the two or three finest meshes, from the coarsest.
        steps: The steps between them, one a row.
        given: The theoretical order, if it is known.
    """

    def __init__(
        self, sizes: Sequence[float], steps: Array, given: float | None
    ) -> None:
        laws = _list_laws(tuple(size / sizes[0] for size in sizes), given)
        products, logs = _compute_products(steps)[0], laws.log_weights
        self._dof = _N_PATTERNS * len(steps)
        if products.any():
            # The variance of a is integrated out, under Jeffreys' prior.
            logs = logs - self._dof / 2 * np.log(
                np.tensordot(laws.precisions, products)
            )
        shares = np.exp(logs - logs.max()).cumsum()
        places, others = draw_strata(0, 2)
        rows = np.searchsorted(shares, places * shares[-1])
        self._precisions, self._variances = laws.precisions[rows], laws.variances[rows]
        self.order = float(np.median(laws.orders[rows]))
        self.factors = laws.factors[rows]
        """The distance to the limit over the last step, in each draw."""
        self.factor = float(np.median(self.factors))
        """The same in the prediction."""
        self.fault = _find_fault(sizes, products, given)
        """How the meshes fail to converge, if they do."""
        self._slack = 0.0
        if self.fault:
            # No law holds then, and the limit, if there is one, may be on either side. The
            # last step may be small by chance: what the second order leaves of the first counts.
            scale = np.hypot(self.factor, sizes[-1] / (sizes[-2] - sizes[-1]))
            self.factors = self.factors + scale * stdtrit(4, others)
            first, last = np.diff(np.square(sizes))
            self._slack = scale * last / first

    def draw_remainders(self, steps: Array, seed: int, count: int) -> Array:
        """Return rows of draws of what the last step leaves of the distance to the limit."""
        products, unit = _compute_products(steps)
        variances = (
            self._variances * np.tensordot(self._precisions, products) / self._dof
        )
        variances = variances + self._slack**2 * products[0, 0]
        return unit * np.sqrt(variances) * stdtrit(self._dof, draw_strata(seed, count))
