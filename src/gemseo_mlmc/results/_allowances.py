"""An answer, and the errors that its source does not see: unseen events, crashes and shifts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import (
    DerivedInterval,
    Estimate,
    bound_unseen,
    choose,
)
from gemseo_mlmc.functionals._tails import Tail


@dataclass(frozen=True)
class Answer:
    """A statistic of one output."""

    estimate: Estimate
    warnings: Sequence[str] = ()

    is_emulated: bool = False
    """Whether a part of it is read off the emulator, and so may be biased."""

    def revise(self, estimate: Estimate, warning: str) -> Answer:
        """Return the answer with another estimate, and the reason for it."""
        return Answer(estimate, [*self.warnings, warning], self.is_emulated)


def _span(is_open: Array, own: Array, below: Array, above: Array) -> Array:
    """Return the hull of some intervals, which is infinite on the sides that are open."""
    bounds = np.array([np.minimum(own[0], below[0]), np.maximum(own[1], above[1])])
    return np.where(is_open[:, None], [[-np.inf], [np.inf]], bounds)


def bound_unseen_tail(tail: Tail, answer: Answer, runs: Array) -> Answer:
    """Return a tail whose error is a bound, where neither a run nor a draw has shown it.

    Args:
        tail: The statistic.
        answer: What the posterior says of it.
        runs: The outputs of the reference.
    """
    estimate = answer.estimate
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
        errors = np.full(len(tail), np.inf)
        bound = replace(estimate, standard_error=errors, _intervals=[interval])
        text = (
            f"It took one value in all {len(runs)} runs of the reference, "
            "which are too few to bound this tail."
        )
    return (
        answer.revise(choose(is_blind, bound, estimate), text)
        if is_blind.any()
        else answer
    )


def _include_failures(share: float, most: float, bounds: Array) -> Array:
    lower, upper = bounds * (1 - most)
    # Where the failures begin is uncertain too, and may be next to the limit.
    return np.array([np.maximum(lower - (most - share), lower / 2), upper + most])


def allow_for_crashes(
    tail: Tail,
    answer: Answer,
    shares: tuple[float, float],
    read: Callable[[Tail], Answer],
) -> Answer:
    """Return a tail whose interval holds wherever the failed runs would have fallen.

    Args:
        tail: The statistic.
        answer: Its value where the reference succeeds.
        shares: The probability that a run fails, and an upper bound of it.
        read: What estimates another quantile where the reference succeeds.
    """
    share, most = shares
    if not most:
        return answer
    estimate = answer.estimate
    text = f"Runs of the reference fail with a probability of about {share:.2g}"
    if not tail.probability:
        value = estimate.value[0] * (1 - share)
        text += (
            f". The probability is {value:.2g} if none of these is past the limit, "
            f"and {value + share:.2g} if all are: the interval holds both."
        )
        interval = DerivedInterval(
            partial(_include_failures, share, most), [estimate], 0, 1
        )
        return answer.revise(replace(estimate, _intervals=[interval]), text)
    # Among the successes, the tail is largest if no failure is in it, and least if all are.
    chances = np.array([tail.probability, tail.probability - most]) / max(
        1 - most, 1e-12
    )
    is_open = np.array([chances[0] >= 1, chances[1] <= 0 or tail.has_excess])
    ends = [
        estimate if is_free else read(replace(tail, probability=float(chance))).estimate
        for chance, is_free in zip(chances, is_open)
    ]
    text += (
        ", and may be the most extreme ones. The value leaves them out, and the "
        "interval allows for them"
    )
    text += (
        ": it has no bound on a side that they could fill." if is_open.any() else "."
    )
    side = int(tail.signs[0])
    interval = DerivedInterval(
        partial(_span, is_open[::side]), [estimate, *ends[::side]]
    )
    return answer.revise(replace(estimate, _intervals=[interval]), text)


def _add_bounds(centres: Array, value: Array, own: Array, other: Array) -> Array:
    """Return the bounds of a sum of two independent errors, each side in quadrature."""
    sampled, shift, centre = centres
    below, above = np.hypot(own - sampled, other - shift)
    return np.array(
        [np.minimum(centre - below, value), np.maximum(centre + above, value)]
    )


def add_shift(
    sampled: Estimate, shift: Estimate, bounds: tuple[float, float], is_moved: bool
) -> Estimate:
    """Return the estimate of a sample, with the errors of the mesh and of measured inputs.

    Args:
        sampled: A statistic of the reference, for the predictive law of the inputs.
        shift: What the limit of the mesh and the true law add to it.
        bounds: Its range.
        is_moved: Whether the value takes the shift. If not, the shift of a mesh is the
            value's bias, as in Mycek and De Lozzo (2019).
    """
    is_bias = not is_moved and "mesh" in shift._shares
    centre = (sampled.value if is_bias else sampled.value + shift.value).clip(*bounds)
    value = centre if is_moved else sampled.value
    errors = np.hypot(sampled.standard_error, shift.standard_error)
    interval = DerivedInterval(
        partial(_add_bounds, np.array([sampled.value, shift.value, centre]), value),
        [replace(sampled, bias=np.zeros_like(sampled.bias)), shift],
        *bounds,
    )
    share = divide(shift.standard_error, errors) ** 2
    return Estimate(
        value,
        errors,
        sampled.bias + np.abs(shift.value) if is_bias else sampled.bias,
        [interval],
        {source: share * own for source, own in shift._shares.items()},
    )
