"""The two bounds that are no posterior: on an event that was never seen, and on crashes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation.intervals._bounds import (
    DerivedInterval,
    Estimate,
    bound_unseen,
    choose,
)
from gemseo_mlmc.functionals._tails import Tail


def _span(is_open: Array, own: Array, below: Array, above: Array) -> Array:
    bounds = np.array([np.minimum(own[0], below[0]), np.maximum(own[1], above[1])])
    return np.where(is_open[:, None], [[-np.inf], [np.inf]], bounds)


def bound_unseen_tail(
    tail: Tail, estimate: Estimate, runs: Array, texts: list[str]
) -> Estimate:
    """Return a tail whose error is a bound, where neither a run nor a draw has shown it.

    Args:
        tail: The statistic.
        estimate: What the posterior says of it.
        runs: The outputs of the reference.
        texts: The warnings, which it adds to.
    """
    is_blind = estimate.standard_error == 0
    if not tail.probability:
        is_blind &= estimate.value * (1 - estimate.value) == 0
        bound = bound_unseen(estimate.value, len(runs))
        text = (
            "The runs all fell on one side of a threshold, and so does the emulator: "
            f"the error is a bound from the {len(runs)} runs of the reference."
        )
    else:
        is_blind &= np.ptp(runs[:, list(tail.components)], axis=0) == 0
        is_blind &= len(runs) * tail.probability < 3
        is_open = np.array([tail.signs[0] < 0, tail.signs[0] > 0])
        interval = DerivedInterval(partial(_span, is_open), [estimate] * 3)
        bound = replace(
            estimate,
            standard_error=estimate.standard_error + np.inf,
            _intervals=[interval],
        )
        text = (
            f"It took one value in all {len(runs)} runs of the reference, "
            "which are too few to bound this tail."
        )
    if not is_blind.any():
        return estimate
    texts.append(text)
    return choose(is_blind, bound, estimate)


def bound_crashes(reader: Reader) -> tuple[float, float]:
    """Return the probability that a run of the reference fails, and an upper bound of it."""
    crashes = reader.estimate_crashes()
    if crashes is None:
        return 0.0, 0.0
    return float(crashes.value[0]), float(crashes.compute_confidence_interval()[1][0])


def _stretch(share: float, most: float, bounds: Array) -> Array:
    lower, upper = bounds * (1 - most)
    # Where the failures begin is uncertain too, and may be next to the limit.
    return np.array([np.maximum(lower - (most - share), lower / 2), upper + most])


def allow_for_crashes(
    tail: Tail,
    estimate: Estimate,
    shares: tuple[float, float],
    read: Callable[[Tail], Estimate],
    texts: list[str],
) -> Estimate:
    """Return a tail whose interval holds wherever the failed runs would have fallen.

    Args:
        tail: The statistic.
        estimate: Its value where the reference succeeds.
        shares: The probability that a run fails, and an upper bound of it.
        read: What estimates another quantile there.
        texts: The warnings, which it adds to.
    """
    share, most = shares
    if not most:
        return estimate
    start = f"Runs of the reference fail with a probability of about {share:.2g}"
    if not tail.probability:
        value = estimate.value[0] * (1 - share)
        texts.append(
            f"{start}. The probability is {value:.2g} if none of these is past the limit, "
            f"and {value + share:.2g} if all are: the interval holds both."
        )
        interval = DerivedInterval(partial(_stretch, share, most), [estimate], 0, 1)
        return replace(estimate, _intervals=[interval])
    # Among the successes, the tail is largest if no failure is in it, and least if all are.
    chances = np.array([tail.probability, tail.probability - most]) / max(
        1 - most, 1e-12
    )
    is_open = np.array([chances[0] >= 1, chances[1] <= 0 or tail.has_excess])
    ends = [
        estimate if is_free else read(replace(tail, probability=float(chance)))
        for chance, is_free in zip(chances, is_open)
    ]
    side = int(tail.signs[0])
    texts.append(
        f"{start}, and may be the most extreme ones. The value leaves them out, and the "
        "interval allows for them"
        + (
            ": it has no bound on a side that they could fill."
            if is_open.any()
            else "."
        )
    )
    interval = DerivedInterval(
        partial(_span, is_open[::side]), [estimate, *ends[::side]]
    )
    return replace(estimate, _intervals=[interval])
