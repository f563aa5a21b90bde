"""An answer, and the errors that its source does not see: unseen events, crashes and shifts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._growth import Growth
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import (
    DerivedInterval,
    Estimate,
    bound_unseen,
    choose,
    unbound,
)
from gemseo_mlmc.estimation.intervals._failures import Failures, span
from gemseo_mlmc.functionals._catalog import LEAST_TAIL, Functional
from gemseo_mlmc.functionals._moments import Moment
from gemseo_mlmc.functionals._tails import Tail

_LEAST_Q2 = 0.5
"""An emulator that explains less of its held-out runs says nothing of a far limit."""


@dataclass(frozen=True)
class Answer:
    """A statistic of one output."""

    estimate: Estimate
    warnings: Sequence[str] = ()

    is_emulated: bool = False
    """Whether a part of it is read off the emulator, and so may be biased."""

    is_refuted: bool = False
    """Whether that emulator has failed its test."""

    def revise(self, estimate: Estimate, warning: str) -> Answer:
        """Return the answer with another estimate, and the reason for it."""
        return replace(self, estimate=estimate, warnings=[*self.warnings, warning])


def _gather_mask(mask: Array, functional: Functional) -> Array:
    """Return a mask of a statistic's values, given one of all the components."""
    return mask[list(functional.components)].reshape(len(functional), -1).max(1)


def _count_trials(tail: Tail, posterior: Posterior) -> Array:
    """Return the sample size whose Clopper-Pearson bound is given to an unseen event.

    It is that of the reference's runs, unless the emulator predicts them. The bound is then
    Markov's on their sixth moment, which is far lower for a limit that is far from them.
    """
    outputs = posterior.reference.outputs
    runs = outputs[:, list(tail.components)]
    centres = runs.mean(0)
    ratios = divide(runs - centres, np.array(tail.thresholds) - centres).clip(-1, 1)
    bounds = (ratios**6).mean(0).reshape(len(tail), -1).sum(1)
    q2 = posterior.compute_q2(posterior.scalars[0].level)
    is_blind = ~(q2 > _LEAST_Q2) | (np.ptp(outputs, axis=0) == 0)
    counts = np.maximum(3 / (bounds + 1e-300), len(runs)).clip(max=1 / LEAST_TAIL)
    return np.where(_gather_mask(is_blind, tail), len(runs), counts)


def allow_for_failed_test(tail: Tail, answer: Answer, posterior: Posterior) -> Answer:
    """Return a probability that is no surer than a count of runs, if its emulator has failed."""
    has_failed = _gather_mask(posterior.has_failed, tail)
    if tail.probability or not has_failed.any():
        return answer
    estimate = answer.estimate
    n_runs = len(posterior.reference.sites)
    unseen = bound_unseen(estimate.value, n_runs)
    hull = DerivedInterval(
        partial(span, np.zeros(2, bool)), [estimate, unseen, unseen], 0, 1
    )
    text = (
        "The emulator mispredicts runs that it has not seen, so the interval allows for a "
        f"region that the {n_runs} runs of the reference have missed."
    )
    widened = replace(estimate, _intervals=[hull])
    return answer.revise(choose(has_failed, widened, estimate), text)


def allow_for_divergence(
    functional: Functional, answer: Answer, posterior: Posterior
) -> Answer:
    """Return an answer that has no bounds where the meshes may have no limit."""
    mask = _gather_mask(posterior.may_diverge, functional)
    if not mask.any():
        return answer
    return replace(answer, estimate=unbound(answer.estimate, mask, functional.bounds))


def _pad(margins: Array, ends: tuple[float, float], bounds: Array) -> Array:
    return (bounds + np.array([-margins, margins])).clip(*ends)


def allow_for_heavy_tails(moment: Moment, answer: Answer, growth: Growth) -> Answer:
    """Return a moment with the part of it that lies beyond all points, which may be infinite."""
    orders, is_proportional = (part[list(moment.components)] for part in growth)
    # The order of a tail is known to a few digits.
    is_missing = is_proportional & (orders < 1.001 * moment.degree)
    # The output may grow as the square of the input, for all that the runs show.
    is_unknown = ~is_proportional & (orders < 2.001 * moment.degree)
    is_open = is_missing | is_unknown
    estimate = answer.estimate
    shares = np.where(is_open, 0, LEAST_TAIL ** (1 - moment.degree / orders).clip(1e-4))
    margins = 2 * np.abs(estimate.value) * shares / (1 - shares)
    interval = DerivedInterval(
        partial(_pad, margins, moment.bounds), [estimate], *moment.bounds
    )
    estimate = unbound(replace(estimate, _intervals=[interval]), is_open, moment.bounds)
    if not is_open.any():
        return replace(answer, estimate=estimate)
    verb = "does not exist" if is_missing.any() else "may not exist"
    text = (
        f"Its moment of order {moment.degree} {verb}: it grows with an input that has none of "
        f"order {orders.min():.2g} or more. Ask for quantiles, or truncate that input's law."
    )
    return answer.revise(estimate, text)


def allow_for_heavy_shares(answer: Answer, orders: Array) -> Answer:
    """Widen an index's interval to [0, 1] if the output may have no fourth moment."""
    if orders.min() > 4:
        return answer
    text = (
        "Its indices have no error bar: it grows with an input whose tail is too heavy. "
        "Truncate that input's law."
    )
    is_open = np.ones(len(answer.estimate.value), bool)
    return answer.revise(unbound(answer.estimate, is_open, (0.0, 1.0)), text)


def bound_unseen_tail(tail: Tail, answer: Answer, posterior: Posterior) -> Answer:
    """Return a tail whose error is a bound, where neither a run nor a draw has shown it.

    Args:
        tail: The statistic.
        answer: What the posterior says of it.
        posterior: The posterior.
    """
    runs = posterior.reference.outputs
    estimate = answer.estimate
    is_blind = estimate.standard_error == 0
    if not tail.probability:
        is_blind &= estimate.value * (1 - estimate.value) == 0
        bound = bound_unseen(estimate.value, _count_trials(tail, posterior))
        text = (
            "The runs all fell on one side of a threshold, and so does the emulator: "
            f"the error is a bound from the {len(runs)} runs of the reference."
        )
    else:
        is_blind &= np.ptp(runs[:, list(tail.components)], axis=0) == 0
        is_blind &= len(runs) * tail.probability < 3
        is_open = np.array([tail.signs[0] < 0, tail.signs[0] > 0])
        interval = DerivedInterval(partial(span, is_open), [estimate] * 3)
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


def allow_for_crashes(
    tail: Tail, answer: Answer, failures: Failures, read: Callable[[Tail], Answer]
) -> Answer:
    """Return a tail of all the runs, given that of the runs that succeed.

    Args:
        tail: The statistic.
        answer: Its value where the reference succeeds.
        failures: How often it fails.
        read: What estimates another quantile where the reference succeeds.
    """
    estimate = failures.include(tail, answer.estimate, lambda one: read(one).estimate)
    if not failures.most or failures.exceed:
        return replace(answer, estimate=estimate)
    share = failures.share
    text = f"Runs of the reference fail with a probability of about {share:.2g}"
    if tail.probability:
        text += ", and may be the most extreme ones. The interval allows for them"
        is_open = np.isinf(estimate.compute_confidence_interval()).any()
        text += ": it has no bound on a side that they could fill." if is_open else "."
    else:
        value = answer.estimate.value[0] * (1 - share)
        text += (
            f". The probability is {value:.2g} if none of these is past the limit, "
            f"and {value + share:.2g} if all are: the interval holds both."
        )
    if failures.fill_region:
        text += (
            " They lie in one region of the inputs, so the value of a tail counts them. If "
            'a failure means that the part has failed, say so with on_failure="exceed".'
        )
    else:
        text += " They are scattered over the inputs, so the value leaves them out."
    return answer.revise(estimate, text)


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
