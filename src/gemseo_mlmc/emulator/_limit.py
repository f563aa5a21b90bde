"""The limit of a zero mesh size, by Richardson's extrapolation with an uncertain order.

With an error a(x) h^p, the limit lies beyond the finest mesh by the last step times
1 / (r^p - 1), for a last ratio r of sizes. The constants here are set by the interval
score of ``benchmarks/meshes.py`` on the design half.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit
from scipy.stats import qmc

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._level import N_DRAWS
from gemseo_mlmc.emulator._link import compute_rms

_ORDERS = np.geomspace(0.1, 8, 600)
_WHOLE_ORDERS = {1: 0.3, 2: 0.33, 3: 0.03, 4: 0.04}
"""The prior probabilities of the usual orders; the rest is log-normal, for singularities."""

_TRUST = 0.85
"""The prior probability of the order that the user gives, when meshes can show another."""

_SCATTER = 0.08
"""The scale of the error of the logarithm of a ratio of parallel steps."""

_DRIFT = 0.12
"""The scale of the logarithm of the order that applies over the theoretical one, unseen."""

_MISSHAPE = 0.01, 0.2
"""The part of the correction that has another shape than the last step: at least, and for
each unit of skew."""

_USUAL_SKEW = 0.2
"""That of two meshes, which show none."""

_LEAST_ORDER = 0.3
_MAX_SKEW = 1.4
"""Steps that shrink more slowly do not converge, and steps that are more opposed oscillate."""

_MAX_FACTOR = 4.0
_DOF = 4


@dataclass(frozen=True)
class Meshes:
    """The levels that are meshes of one model."""

    sizes: Mapping[int, float]
    """By level, from the coarsest to the reference."""

    order: float | None = None
    """The theoretical order of convergence, if the user gives it."""

    @staticmethod
    def restore(entries: Mapping[str, Any]) -> Meshes | None:
        """Return the meshes that a study describes, if it has some."""
        return Meshes(dict(entries["sizes"]), entries["order"]) if entries else None


def _weigh_orders(given: float | None) -> tuple[Array, Array]:
    """Return sorted orders, and their prior probabilities."""
    density = np.exp(-((np.log(_ORDERS / 1.4) / 0.6) ** 2) / 2)
    density *= (1 - sum(_WHOLE_ORDERS.values())) / density.sum()
    orders = np.array([*_ORDERS, *_WHOLE_ORDERS, given or 1])
    weights = np.append(density, list(_WHOLE_ORDERS.values()))
    weights = np.append((1 - _TRUST) * weights, _TRUST * bool(given))
    rows = np.argsort(orders)
    return orders[rows], weights[rows]


def _draw_strata(seed: int, count: int) -> Array:
    """Return rows of uniform variables, each of which takes every stratum once."""
    return qmc.LatinHypercube(count, scramble=False, seed=seed).random(N_DRAWS).T


def _expect_ratios(sizes: Sequence[float] | Array, orders: Array) -> Array:
    """Return the logarithm of the first step of three meshes over the second, by order."""
    powers = (np.array(sizes) / sizes[-1]) ** orders[:, None]
    return np.log(np.divide(*np.diff(powers).T))


def observe_order(sizes: Sequence[float] | Array, ratios: Array | float) -> Array:
    """Return the order at which the steps of three meshes have some ratios; 0 if none has."""
    logs = np.log(np.maximum(ratios, 1e-300))
    return np.interp(logs, _expect_ratios(sizes, _ORDERS), _ORDERS, left=0)


def _compute_factors(ratio: float, orders: Array) -> Array:
    """Return the distance to the limit over the last step, by Richardson's formula."""
    return 1 / (ratio ** np.maximum(orders, _ORDERS[0]) - 1)


class Convergence:
    """The posterior of the order of convergence, pooled over points.

    The order that three meshes show is the true one plus an error of Student's law. Its
    scale grows with the *skew* tan(t / 2), for the angle t between their two steps: these
    are parallel once the meshes are asymptotic.

    Args:
        sizes: Those of the two or three finest meshes, from the coarsest.
        steps: The steps between them, at the same points.
        given: The theoretical order, if it is known.
    """

    def __init__(
        self, sizes: Sequence[float], steps: Sequence[Array], given: float | None
    ) -> None:
        orders, weights = _weigh_orders(given)
        ratio, norms = sizes[-2] / sizes[-1], [compute_rms(step) for step in steps]
        places, mixes = _draw_strata(0, 2)
        self.observed_order, self.skew = np.nan, _USUAL_SKEW
        if is_observed := len(steps) > 1 and norms[1] > 0:
            norms[0] = max(norms[0], 1e-9 * norms[1])
            cosine = np.mean(steps[0] / norms[0] * steps[1] / norms[1])
            self.observed_order = float(observe_order(sizes, norms[0] / norms[1]))
            self.skew = min(np.tan(np.arccos(np.clip(cosine, -1, 1)) / 2), _MAX_FACTOR)
            gaps = np.log(norms[0] / norms[1]) - _expect_ratios(sizes, orders)
            gaps /= _SCATTER + self.skew
            weights = weights / (1 + gaps**2 / 3) ** 2
        drawn = orders[np.searchsorted(weights.cumsum(), places * weights.sum())]
        if is_observed:
            # The terms of higher order, which have moved the observed one, fade with the size.
            drawn += (self.observed_order - drawn) / ratio ** (3 * 2 ** ndtri(mixes))
        else:
            drawn = (given or drawn) * np.exp(_DRIFT * stdtrit(_DOF, mixes))
        self.order = float(np.median(drawn))
        self.fault, inflation = "", 1.0
        """How the meshes fail to converge, if they do."""
        if self.observed_order < _LEAST_ORDER:
            self.fault = "do not converge"
        elif self.skew > _MAX_SKEW:
            self.fault = "oscillate"
        elif self.observed_order > max(*_WHOLE_ORDERS, given or 0) + 0.5:
            self.fault = "converge faster than a scheme can, as when two errors cancel,"
            # The step that the second order would have left stands for the last one.
            gap = np.diff(_expect_ratios(sizes, np.array([2, self.observed_order])))
            inflation = float(np.exp(gap[0]))
        self.factors = _compute_factors(ratio, drawn)
        """The distance to the limit over the last step, in each draw."""
        if self.fault:
            # The limit, if there is one, may be on either side.
            slowest = np.minimum(self.observed_order, 1)
            scale = np.minimum(_compute_factors(ratio, slowest), _MAX_FACTOR)
            self.factors = inflation * scale * stdtrit(_DOF, places)
        self.factor = float(np.median(self.factors))
        """The same in the prediction."""


def compute_own_corrections(
    sizes: Sequence[float], steps: Array
) -> tuple[Array, Array]:
    """Return the mean correction of each component at its own order, and which have none.

    Args:
        sizes: Those of three meshes.
        steps: The two steps between them, as ``(step, point, component)``.
    """
    first, last = np.sqrt(np.mean(steps**2, axis=1))
    orders = observe_order(sizes, (first + 1e-300) / (last + 1e-300))
    factors = _compute_factors(sizes[-2] / sizes[-1], orders)
    # Where the error of a curve changes sign, its steps are small and show no order.
    is_diverging = (orders < _LEAST_ORDER) & (last > last.max() / 2)
    return np.minimum(factors, _MAX_FACTOR) * steps[1].mean(0), is_diverging


@cache
def draw_shares() -> Array:
    """Return how much of a component's own correction holds: as predicted, then as drawn."""
    return np.append(0.5, 0.5 + 0.3 * stdtrit(_DOF, _draw_strata(2**20, 1)[0]))


class Limit:
    """The limit of one output, given its two finest meshes.

    Args:
        convergence: The order.
        levels: These meshes, the finest last.
        values: The finest at its runs.
        step: The last step there.
        seed: What tells its draws from those of other outputs.
    """

    def __init__(
        self,
        convergence: Convergence,
        levels: Sequence[int],
        values: Array,
        step: Array,
        seed: int,
    ) -> None:
        self.convergence, self.levels = convergence, levels
        self._centre, self._deviation = values.mean(), values.std() or 1.0
        self._factors = convergence.factors[:, None]
        size = compute_rms(step) * (_MISSHAPE[0] + _MISSHAPE[1] * convergence.skew)
        normals = stdtrit(_DOF, _draw_strata(1 + seed, 2))[..., None]
        self._tilts = size * np.abs(self._factors) * normals

    def compute_correction(self, values: Array, step: Array, is_drawn: bool) -> Array:
        """Return the limit less the finest mesh, as ``(draw, point)``.

        Args:
            values: The finest mesh.
            step: The last step.
            is_drawn: Whether each draw has its own order, or all have the median one.
        """
        if not is_drawn:
            return self.convergence.factor * step
        scores = (values - self._centre) / self._deviation
        return self._factors * step + self._tilts[0] + self._tilts[1] * scores
