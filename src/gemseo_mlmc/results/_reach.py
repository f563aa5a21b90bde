"""The share of the runs that get to each point of a curve's axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import DerivedInterval, Estimate
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._derived import Derivation

REACH = "reach_probability"


def _measure_margins(name: str, variables: Mapping[str, Array]) -> Array:
    """Return by how many points of the axis each run passes each of them."""
    is_reached = ~np.isnan(variables[name])
    return is_reached.sum(1, keepdims=True) - np.arange(is_reached.shape[1]) - 0.5


def _make_monotonic(value: Array, bounds: Array) -> Array:
    """Return the bounds of a share that starts at one and never rises."""
    lower = np.maximum.accumulate(np.append(1, bounds[0, 1:])[::-1])[::-1]
    upper = np.minimum.accumulate(bounds[1])
    return np.array([np.minimum(lower, value), np.maximum(upper, value)])


def _bound(share: Estimate) -> Estimate:
    unbiased = replace(share, bias=np.zeros_like(share.bias))
    interval = DerivedInterval(partial(_make_monotonic, share.value), [unbiased], 0, 1)
    errors = np.minimum(
        share.standard_error, np.ptp(interval.compute(0.95), axis=0) / 2
    )
    return replace(share, standard_error=errors, _intervals=[interval])


def estimate_reach(answers: Answers) -> dict[str, Estimate]:
    """Estimate, for each output that has an axis, the probability of getting to each point."""
    if not answers.record.axes:
        msg = f'The statistic "{REACH}" is that of a curve, and no output has an axis.'
        raise ValueError(msg)
    # No variable has such a name.
    functions = {f"\0{k}": partial(_measure_margins, k) for k in answers.record.axes}
    ends = Derivation(functions, answers.record, answers.evidence, {}, {})
    estimator = answers.estimator and ends.convert(answers.estimator.drop_surrogates())
    # A sample needs no emulator for a share, unless it has a mesh or measurements.
    space = answers.space if estimator is None or answers.is_shifted else None
    margins = Answers(estimator, ends.record, ends.evidence, space)
    shares = margins.get("probability", {"thresh": dict.fromkeys(functions, 0.0)})
    return {name[1:]: _bound(answer.estimate) for name, answer in shares.items()}
