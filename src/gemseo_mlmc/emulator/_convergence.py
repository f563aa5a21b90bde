"""The posterior of the law by which the error of some meshes falls with their size.

The error of a mesh of size h is a (h^p + b h^q + c e h^r), with h = 1 on the third finest.
Besides the leading term, there is a second one of another order, and an erratic part: each mesh
has its own normal e, as when it misses a detail. With a normal too, so are the steps between the
meshes and the last one to the limit, as in Oates et al. (2024). The steps weigh a sample of the
prior of (p, q, b, c), whose constants are fitted to the interval score on the design halves of
``benchmarks/grid_studies.py`` and ``mesh_laws.py``.

The steps at all the points count as one grid study. Small changes of the inputs leave them
parallel whatever the law, so their number says nothing of it.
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
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.planning._rates import observe_order

MAX_MESHES = 4
"""The number of meshes, the finest, that tell the law."""

_N_LAWS = 2**14

_ORDERS = {1: 0.37, 2: 0.41, 3: 0.02, 4: 0.04, 0: 0.16}
"""The prior probabilities of p; 0 stands for any other order, as at a singularity."""

_OTHER_ORDERS = 1.3, 0.5
"""The median of these, and the deviation of their logarithm."""

_TRUSTS = 0.95, 0.85
"""The prior probability of the order that the user gives, with two meshes and with more."""

_GAPS = {1: 0.67, 2: 0.19, 0: 0.14}
"""The prior probabilities of q - p. A central scheme has 2; 0 stands for a slower term of order
p / 2, as from a boundary that is treated less well than the rest."""

_SECOND_TERM = 0.2, 0.08
"""The scale of b, and that of a slower term's share on the second finest mesh.

Their law is Cauchy's, as the leading term may be small by chance.
"""

_ERRATIC = 0.05, 2.5
"""The median of c, and the deviation of its logarithm. The order r is 2 (p + 1) / 3."""

_DOF = 3
"""The degrees of freedom of Student's law for what the steps leave unknown."""

LEAST_ORDER = 0.3
_LEAST_COSINE = -0.3
"""Steps that shrink more slowly do not converge, and steps that are more opposed oscillate."""

_DIVERGING = 0.1, 0.5
"""The order below which, and the cosine above which, steps may add up without bound."""

_SAFETY = 1.25
"""The scale of the error that follows no law, over its extrapolation at the first order."""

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


def _draw_terms(h: Array, given: float | None) -> tuple[Array, Array]:
    """Return a sample of the prior: p, and the error's terms as ``(law, mesh, term)``."""
    unit = qmc.Sobol(6, seed=0).random(_N_LAWS).clip(1e-9).T[..., None]
    p = _choose(_ORDERS, unit[0])
    p = np.where(p, p, _OTHER_ORDERS[0] * np.exp(_OTHER_ORDERS[1] * ndtri(unit[5])))
    if given:
        p = np.where(unit[4] < _TRUSTS[len(h) > 2], given, p)
    # Higher orders leave no error that a float can hold.
    p = np.minimum(p, 60 / np.log10(h[0] / h[-1]))
    gaps = _choose(_GAPS, unit[1])
    faster, slower = _SECOND_TERM
    second = np.where(gaps, faster * h**gaps, slower * (h / h[-2]) ** (-p / 2))
    regular = h**p * (1 + second * stdtrit(1, unit[2]))
    c = _ERRATIC[0] * np.exp(_ERRATIC[1] * ndtri(unit[3]))
    erratic = c * h ** (2 * (p + 1) / 3)
    return p[:, 0], np.dstack([regular, erratic[:, None] * np.eye(len(h))])


@dataclass(frozen=True)
class _Laws:
    """A sample of the prior, sorted by the distance to the limit that it expects."""

    orders: Array

    log_weights: Array
    """The part of the likelihood that does not depend on the steps."""

    whiteners: Array
    """The matrices that make the steps independent, and of the variance of a."""

    precisions: Array
    """The inverse of the covariance of the steps, over the variance of a."""

    slopes: Array
    """The slopes of the expected distance to the limit in the steps."""

    deviations: Array
    """Those of the rest of that distance, over the deviation of a."""


@lru_cache(8)
def _list_laws(sizes: tuple[float, ...], given: float | None) -> _Laws:
    """Return the laws for some sizes."""
    orders, terms = _draw_terms(np.array(sizes), given)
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
        np.linalg.slogdet(inverses)[1],
        inverses,
        inverses.swapaxes(1, 2) @ inverses,
        (lower[:, n:, :n] @ inverses)[:, 0],
        np.abs(lower[:, n, n]),
    )


def _compute_products(steps: Array) -> Array:
    """Return the mean products of some steps, in a unit that cannot overflow."""
    scaled = steps / (np.abs(steps).max() or 1.0)
    return scaled @ scaled.T / steps.shape[1]


def _compare_steps(sizes: Sequence[float], products: Array) -> tuple[float, float]:
    """Return the order that the last two steps show, and their cosine; NaN if there are none."""
    if len(sizes) < 3 or not products[-2:].any():
        return np.nan, np.nan
    first, last = np.sqrt(np.diag(products)[-2:]) + 1e-150
    return float(observe_order(sizes[-3:], first / last)), products[
        -2, -1
    ] / first / last


def _resample(log_weights: Array, places: Array) -> Array:
    """Return the rows of a weighted sample that are at some levels of its distribution."""
    shares = np.exp(log_weights - log_weights.max()).cumsum()
    return np.searchsorted(shares, places * shares[-1])


def _whiten(whiteners: Array, products: Array) -> Array:
    """Return, for each law, the combination of the steps that is as large as a."""
    axes = np.linalg.eigh(whiteners @ products @ whiteners.swapaxes(1, 2))[1]
    slopes = np.einsum("dk,dks->ds", axes[..., -1], whiteners) / len(products) ** 0.5
    return np.where(slopes @ products[-1:].T < 0, -slopes, slopes)


def _find_detail(products: Array) -> Array:
    """Return the combination of the steps that is the last, less its fit on the one before.

    This part follows another law than the rest, as in a tail that converges more slowly.
    """
    slopes = np.zeros(len(products))
    if len(products) > 1 and products[-2, -2]:
        slopes[-2:] = -products[-2, -1] / products[-2, -2], 1
    return slopes


def _name_fault(order: float, cosine: float, given: float | None) -> str:
    if order < LEAST_ORDER:
        return "do not converge"
    if cosine < _LEAST_COSINE:
        return "oscillate"
    if order > max(*_ORDERS, given or 0) + 0.5:
        return "converge faster than a scheme can, as when two errors cancel,"
    return ""


class Convergence:
    """Draws of the distance to the limit, as linear combinations of the steps.

    Args:
        sizes: Those of the finest meshes, from the coarsest.
        steps: The steps between them at some points, one step a row.
        given: The theoretical order, if it is known.
    """

    def __init__(
        self, sizes: Sequence[float], steps: Array, given: float | None
    ) -> None:
        laws = _list_laws(tuple(size / sizes[-3:][0] for size in sizes), given)
        products = _compute_products(steps)
        count = len(steps)
        logs = np.zeros(_N_LAWS)
        if products.any():
            # The variance of a is integrated out, under Jeffreys' prior.
            squares = np.tensordot(laws.precisions, products)
            logs = laws.log_weights - count / 2 * np.log(np.maximum(squares, 1e-300))
        places, *others = draw_strata(0, 3)
        rows = _resample(logs, places)
        unknown, irregular = stdtrit(_DOF, others)[..., None]
        rest = laws.deviations[rows, None] * _whiten(laws.whiteners[rows], products)
        detail = _SAFETY * sizes[-1] / (sizes[-2] - sizes[-1]) * _find_detail(products)
        self.slopes = laws.slopes[rows] + unknown * rest + irregular * detail
        """Those of the distance to the limit in each step, one row a draw."""
        # The prediction follows the likeliest laws: one of these is mostly right.
        likeliest = _resample(2 * logs, places)
        self.order = float(np.median(laws.orders[likeliest]))
        fits = laws.slopes[likeliest] @ divide(products[-1], products[-1, -1])
        self.factor = float(np.median(fits).clip(-_MAX_FACTOR, _MAX_FACTOR))
        """That distance over the last step, in the prediction."""
        order, cosine = _compare_steps(sizes, products)
        self.fault = _name_fault(order, cosine, given)
        """How the meshes fail to converge, if they do."""
        self.may_diverge = order < _DIVERGING[0] and cosine > _DIVERGING[1]
        """Whether there may be no limit."""

    def combine(self, values: Sequence[Array], is_drawn: bool) -> Array:
        """Return the limit less the finest mesh, given each mesh as ``(..., draw, point)``.

        Each draw has its own law if they are drawn, and else all have the median one.
        """
        if not is_drawn:
            return self.factor * (values[-1] - values[-2])
        steps = (fine - coarse for coarse, fine in pairwise(values))
        return reduce(np.add, map(np.multiply, self.slopes.T[..., None], steps))


def draw_distances(sizes: Sequence[float], values: Array, given: float | None) -> Array:
    """Return draws of the limit less the finest mesh, for numbers that are a grid study each.

    Args:
        sizes: Those of the finest meshes, from the coarsest.
        values: The numbers, as ``(mesh, number)``.
        given: The theoretical order, if it is known.
    """
    steps = np.diff(values, axis=0).T
    # The law depends on the direction of the steps alone, which the points of a curve share.
    directions = divide(steps, np.abs(steps).max(1, keepdims=True)).round(2)
    distinct, rows = np.unique(directions, axis=0, return_inverse=True)
    slopes = np.array(
        [Convergence(sizes, one[:, None], given).slopes for one in distinct]
    )
    return np.einsum("nds,ns->nd", slopes[rows.ravel()], steps)
