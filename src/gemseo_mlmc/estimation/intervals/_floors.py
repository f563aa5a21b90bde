"""Lower bounds on the variance of an estimate, which hold whatever its residuals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._covariance import compute_jittered_variance
from gemseo_mlmc.estimation._groups import Group, Key, Moments, divide, level_key
from gemseo_mlmc.estimation._integrands import Exceedance, Identity, Integrand
from gemseo_mlmc.estimation._weights import Weights
from gemseo_mlmc.estimation.intervals._tails import extrapolate_peak, measure_deviations
from gemseo_mlmc.estimation.intervals._unseen import find_hidden_jumps

_TAIL_MARGIN = 2
"""The factor on the variance of an expansion's next degrees, for the degrees after them."""


def compute_floors(
    groups: Sequence[Group],
    integrand: Integrand,
    values: Sequence[Array],
    weights: Weights,
) -> Array:
    """Return a lower bound on each group's variance, shaped ``(n_groups, n_components)``.

    A group of n points is likely to miss an event of probability 1/n, such as two levels on
    either side of a threshold or of a jump. Its sample variance is then too small.
    """
    floors = np.zeros((len(groups), len(values[0])))
    if isinstance(integrand, Exceedance):
        for index, group in enumerate(groups):
            weight = weights[index][-1]
            # The floor is at most the variance of three events; with more, none is needed.
            few = 3 * (weight**2).max(-1) / group.size
            variance = (weight[:, None] @ values[index])[:, 0].var(-1)
            if (variance < 2 * few).any():
                variance = compute_jittered_variance(group, integrand, weight)
            floors[index] = np.minimum(variance, few) / group.size
    if len(groups[0].inputs) > groups[0].size:
        # The rows of a pick-freeze point are no sample of the output.
        return floors
    heights, frequencies = find_hidden_jumps(groups, integrand.components)
    if not frequencies.any():
        return floors
    # Convert the height of a jump in the output to the unit of the integrand.
    span = np.max([np.ptp(series[:, 0], axis=1) for series in values], axis=0)
    if isinstance(integrand, Exceedance):
        rates = frequencies if len(span) > 1 else frequencies.max(1, keepdims=True)
        variances = span * rates
    elif isinstance(integrand, Identity):
        variances = frequencies * heights**2
    else:
        firsts = [next(iter(group.columns.values())) for group in groups]
        ranges = [
            np.ptp(column.take(integrand.components), axis=1) for column in firsts
        ]
        variances = frequencies * (divide(span, np.max(ranges, axis=0)) * heights) ** 2
    for index, group in enumerate(groups):
        weight = weights[index][-1][:, len(group.levels) - 1]
        floors[index] = np.maximum(
            floors[index], weight**2 * variances[index] / group.size
        )
    return floors


def compute_truncation_variance(
    groups: Sequence[Group],
    moments: Mapping[Key, Moments],
    integrand: Integrand,
    values: Sequence[Array],
    weights: Weights,
) -> Array:
    """Return the variance due to the surrogates' errors in the tails of the inputs."""
    tail = np.zeros(len(values[0]))
    if isinstance(integrand, Exceedance):
        return tail
    for group, series, weight in zip(groups, values, weights):
        misses: dict[int, Array] = defaultdict(partial(np.zeros, len(tail)))
        for column, key in enumerate(group.columns):
            unseen = moments[key].unseen if key in moments else None
            for part, miss in enumerate(() if unseen is None else unseen):
                misses[part] += weight[-1, :, column] * miss[integrand.components]
        if misses:
            variance = _TAIL_MARGIN * np.square(list(misses.values())).sum(0)
            if not isinstance(integrand, Identity):
                # The slope of the statistic in the tails of the output.
                runs = group.columns[key].take(integrand.components)
                variance *= divide(4 * np.ptp(series[:, -1], 1), np.ptp(runs, 1)) ** 2
            tail += variance / group.size
    return tail


def compute_peaks(
    groups: Sequence[Group],
    integrand: Integrand,
    values: Sequence[Array],
    weights: Weights,
) -> Array:
    """Return the variance that a step between levels larger than any observed would add.

    It is zero unless the steps are heavy-tailed. It ignores the surrogates, which are
    fitted where there are runs and cannot predict such a step.
    """
    peaks = np.zeros(len(values[0]))
    if isinstance(integrand, Exceedance):
        return peaks
    for group, series, weight in zip(groups, values, weights):
        last = len(group.levels) - 1
        if not last:
            continue
        if group.valid is not None:
            series = series[..., np.all(list(group.valid.values()), axis=0)]
        if not series.shape[-1]:
            continue
        coarse = series[:, last - 1]
        fine = series[:, last]
        sizes = measure_deviations(fine - coarse)
        if not isinstance(integrand, Identity):
            # Powers and products have heavy tails of their own, which surrogates follow.
            n_rows = len(group.inputs) // group.size
            columns = group.get_successes().columns
            below, above = map(level_key, group.levels[-2:])
            coarse = columns[below].take(integrand.components)[:, ::n_rows]
            fine = columns[above].take(integrand.components)[:, ::n_rows]
        peak = extrapolate_peak(fine, coarse) * sizes.max(1)
        peaks += (weight[-1, :, last] * peak / sizes.shape[1]) ** 2
    return peaks
