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


def _bound(value: Array, bounds: Array) -> Array:
    lower = np.maximum.accumulate(np.append(1, bounds[0, 1:])[::-1])[::-1]
    upper = np.minimum.accumulate(bounds[1])
    return np.array([np.minimum(lower, value), np.maximum(upper, value)])


def _tighten(share: Estimate) -> Estimate:
    """Return a share with bounds that know that it starts at one, and never rises."""
    own = replace(share, bias=0 * share.bias)
    interval = DerivedInterval(partial(_bound, share.value), [own], 0.0, 1.0)
    errors = np.minimum(
        share.standard_error, np.ptp(interval.compute(0.95), axis=0) / 2
    )
    return replace(share, standard_error=errors, _intervals=[interval])


def estimate_reach(answers: Answers) -> dict[str, Estimate]:
    """Estimate, for each output that has an axis, the probability of getting to each point."""
    report, estimator = answers.report, answers.estimator
    if not report.axes:
        msg = f'The statistic "{REACH}" is that of a curve, and no output has an axis.'
        raise ValueError(msg)
    # No variable has such a name.
    functions = {f"\0{k}": partial(_measure_margins, k) for k in report.axes}
    ends = Derivation(functions, report, answers.evidence, {}, {})
    # A sample needs no emulator for a share, unless it has a mesh or measurements.
    space = answers.space if estimator is None or answers.is_shifted else None
    estimator = estimator and ends.convert(estimator.drop_surrogates())
    shares = Answers(estimator, ends.report, ends.evidence, space).get(
        "probability", {"thresh": dict.fromkeys(functions, 0.0)}
    )
    return {name[1:]: _tighten(answer.estimate) for name, answer in shares.items()}
