"""The distributions whose quantiles OpenTURNS gets wrong, and how to compute them.

It leaves out the lowest value of a truncated discrete distribution, and cannot list the
values of a transformed one. Its root finders stop at an absolute error of 1e-12, which
is the whole spread of a small enough variable.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from gemseo_mlmc._typing import Array

_LEAST_SPREAD = 1e-8
"""Above this spread, OpenTURNS' quantiles are right to a ten-thousandth of it."""

_SCORES = np.linspace(-8, 8, 2**14)
_N_BISECTIONS = 80


def list_stages(law: Any) -> list[Any]:
    """Return the base distribution of a law, then each truncation or transformation of it."""
    if repr(law).startswith("class=PythonDistribution"):
        # It answers only through its wrapper.
        return [law]
    law = ot.Distribution(law).getImplementation()
    if isinstance(law, ot.TruncatedDistribution):
        return [*list_stages(law.getDistribution()), law]
    if isinstance(law, ot.CompositeDistribution):
        return [*list_stages(law.getAntecedent()), law]
    return [law]


def is_narrow(law: Any) -> bool:
    """Tell whether a distribution is too narrow for OpenTURNS' root finders."""
    low, high = np.ravel(law.computeQuantile([1e-3, 1 - 1e-3]))
    return not high - low > _LEAST_SPREAD * max(abs(low), 1)


def discretize(
    stages: list[Any], compute_quantiles: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the sorted values of a distribution and their probabilities.

    Args:
        stages: The distribution, from :func:`list_stages`.
        compute_quantiles: The quantile function of the first stage. If that stage is
            continuous, a fine grid of its normal scores stands for it.
    """
    origin = stages[0]
    if origin.isDiscrete():
        support = origin.getSupport()
        values = np.ravel(support)
        weights = np.ravel(origin.computePDF(support))
    else:
        values = compute_quantiles(ndtr(_SCORES))
        weights = np.exp(-(_SCORES**2) / 2)
    for stage in stages[1:]:
        if isinstance(stage, ot.CompositeDistribution):
            values = np.ravel(stage.getFunction()(values[:, None]))
        else:
            box = stage.getBounds()
            low = box.getLowerBound()[0] if box.getFiniteLowerBound()[0] else -np.inf
            high = box.getUpperBound()[0] if box.getFiniteUpperBound()[0] else np.inf
            # A transformation may round a value that is a bound to just outside it.
            slack = 1e-14 * np.abs(values)
            is_kept = (low <= values + slack) & (values - slack <= high)
            values, weights = values[is_kept], weights[is_kept]
    order = np.argsort(values)
    return values[order], weights[order] / weights.sum()


def create_finite_law(values: Array, weights: Array) -> Any:
    """Return a discrete distribution, without letting OpenTURNS merge values that are tiny."""
    keys = [k for k in ot.ResourceMap.GetKeys() if k.endswith("-SupportEpsilon")]
    settings = {key: ot.ResourceMap.GetAsScalar(key) for key in keys}
    try:
        for key, epsilon in settings.items():
            ot.ResourceMap.SetAsScalar(key, epsilon * min(np.abs(values).max(), 1.0))
        return ot.UserDefined(values[:, None], weights)
    finally:
        for key, epsilon in settings.items():
            ot.ResourceMap.SetAsScalar(key, epsilon)


def correct_quantiles(law: Any, levels: Array, quantiles: Array) -> Array:
    """Return quantiles, with those that miss their levels found again by bisection."""
    gaps = np.abs(np.ravel(law.computeCDF(quantiles[:, None])) - levels)
    is_wrong = gaps > 1e-9 * np.minimum(levels, 1 - levels) + 1e-15
    if is_wrong.any():
        # A root finder's error is below the least spread, which brackets the quantile.
        middle = quantiles[is_wrong]
        step = _LEAST_SPREAD * np.maximum(np.abs(middle), 1)
        for _ in range(_N_BISECTIONS):
            step /= 2
            is_below = np.ravel(law.computeCDF(middle[:, None])) < levels[is_wrong]
            middle += np.where(is_below, step, -step)
        quantiles[is_wrong] = middle
    return quantiles
