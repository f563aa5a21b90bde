"""Tails when runs have failed: a crash may be the very failure that is asked about."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import DerivedInterval, Estimate


def _stretch(share: float, most: float, bounds: Array) -> Array:
    lower, upper = bounds * (1 - most)
    # Where the failures begin is in doubt too, and may be next to the limit.
    return np.array([np.maximum(lower - (most - share), lower / 2), upper + most])


def widen_probability(
    estimate: Estimate, share: float, most: float
) -> tuple[Estimate, str]:
    """Return a probability whose interval holds whichever way the failed runs went.

    Args:
        estimate: The probability, where the reference succeeds.
        share: The probability that a run fails.
        most: An upper bound of it.
    """
    value = estimate.value[0] * (1 - share)
    text = (
        f"Runs of the reference fail with a probability of about {share:.2g}. The probability "
        f"is {value:.2g} if none of these is past the limit, and {value + share:.2g} if all "
        "are: the interval holds both."
    )
    return replace(
        estimate,
        _intervals=[DerivedInterval(partial(_stretch, share, most), [estimate], 0, 1)],
    ), text


def _span(is_open: Array, own: Array, below: Array, above: Array) -> Array:
    bounds = np.array([np.minimum(own[0], below[0]), np.maximum(own[1], above[1])])
    return np.where(is_open[:, None], [[-np.inf], [np.inf]], bounds)


def shift_levels(level: float, most: float) -> Array:
    """Return the levels, among successes, of a quantile if all failures are below, or above."""
    return np.array([level - most, level]) / max(1 - most, 1e-12)


def open_quantile(estimate: Estimate, is_upper: bool) -> Estimate:
    """Return a quantile whose interval has no bound on the side of its tail."""
    is_open = np.array([not is_upper, is_upper])
    interval = DerivedInterval(partial(_span, is_open), [estimate] * 3)
    return replace(
        estimate, standard_error=estimate.standard_error + np.inf, _intervals=[interval]
    )


def widen_quantile(
    estimate: Estimate, ends: list[Estimate], is_open: Array, share: float
) -> tuple[Estimate, str]:
    """Return a quantile whose interval holds wherever the failed runs would have fallen.

    Args:
        estimate: The quantile, where the reference succeeds.
        ends: Those at the levels of :func:`shift_levels`.
        is_open: For each side, whether the failed runs could hold the whole tail.
        share: The probability that a run fails.
    """
    text = (
        f"Runs of the reference fail with a probability of about {share:.2g}, and may be the "
        "most extreme ones. The value leaves them out, and the interval allows for them"
    )
    text += (
        ": it has no bound on a side that they could fill." if is_open.any() else "."
    )
    interval = DerivedInterval(partial(_span, is_open), [estimate, *ends])
    return replace(estimate, _intervals=[interval]), text
