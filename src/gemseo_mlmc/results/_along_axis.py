"""The share of the runs that get to each point of a curve's axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._derived import Derivation

REACH = "reach_probability"


def _measure_margins(name: str, variables: Mapping[str, Array]) -> Array:
    """Return by how many points of the axis each run passes each of them."""
    is_reached = ~np.isnan(variables[name])
    return is_reached.sum(1, keepdims=True) - np.arange(is_reached.shape[1]) - 0.5


@dataclass(frozen=True)
class _ShareInterval:
    """The hull of a share's interval and Wilson's; the share starts at one and never rises."""

    estimates: Sequence[Estimate]

    weight: float
    """One over the number of runs of Wilson's interval; zero for none."""

    lowest = 0.0
    highest = 1.0

    def compute(self, level: float) -> Array:
        (share,) = self.estimates
        value, ratio = share.value, self.weight * ndtri((1 + level) / 2) ** 2
        radius = np.sqrt(ratio * value * (1 - value) + ratio**2 / 4)
        lower, upper = share.compute_confidence_interval(level)
        lower = np.minimum(lower, (value + ratio / 2 - radius) / (1 + ratio))
        upper = np.maximum(upper, (value + ratio / 2 + radius) / (1 + ratio))
        lower = np.maximum.accumulate(np.append(1, lower[1:])[::-1])[::-1]
        upper = np.minimum.accumulate(upper)
        return np.array([np.minimum(lower, value), np.maximum(upper, value)])


def _bound(share: Estimate, answers: Answers) -> Estimate:
    """Return a share with the error that an emulator overlooks.

    A run that gets to the end of the axis does not show how much further it would go, and
    the emulator takes its own guess for a run. So the error is at least a count's, in
    proportion to the share of such runs.
    """
    weight, value, evidence = 0.0, share.value, answers.evidence
    if answers.estimator is None:
        levels = zip(evidence.own, evidence.imported)
        n_runs = max(sum(len(x) for x, _ in (*own, *old)) for own, old in levels)
        weight = value[-1] ** 2 / n_runs
    interval = _ShareInterval([replace(share, bias=0 * value)], weight)
    errors = np.maximum(share.standard_error, np.sqrt(weight * value * (1 - value)))
    errors = np.minimum(errors, np.ptp(interval.compute(0.95), axis=0) / 2)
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
    return {
        name[1:]: _bound(answer.estimate, answers) for name, answer in shares.items()
    }
