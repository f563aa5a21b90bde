"""What can be said of a design: does each constraint hold, fail, or remain in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.functionals._optimum import MAX_FAILURE_SHARE, Finding, Verdict
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.results._allowances import allow_for_crashes
from gemseo_mlmc.results._sources import Source
from gemseo_mlmc.study._problem import describe_setting

_RATE = 2.0
"""Near a settled optimum, the variance is taken to fall as ``cost**-_RATE``."""

_LEAST_GROWTH = 1.3
"""The least growth of the budget that is advised; less may as well widen an interval."""

_SLIGHT = 0.1
"""A bound is in doubt if the probability of a failed run exceeds this share of its risk."""

_REMEDIES = {"mesh": "a finer mesh", "inputs": "more tests of the measured inputs"}


def _advise(estimate: Estimate, shrinkage: float, cost: float) -> str:
    """Say what would shrink an interval by the factor that settles a verdict."""
    total = float(estimate.standard_error[0]) + 1e-150
    others = {k: (float(v[0]) / total) ** 2 for k, v in estimate.error_budget.items()}
    runs = others.pop("runs")
    room = shrinkage**2 - sum(others.values())
    if others and room <= 0:
        remedy = _REMEDIES[max(others, key=others.__getitem__)]
        return f"No budget would settle it: it needs {remedy}, or another limit."
    factor = (runs / max(room, 1e-300)) ** (1 / _RATE)
    if factor < 20:
        return f"A budget of about {max(factor, _LEAST_GROWTH) * cost + 1:.0f} would settle it."
    return "It is too close to its limit for more runs to settle: move the limit."


def judge_measure(
    measure: Measure, layout: Layout, source: Source, cost: float
) -> Finding:
    """Return a statistic at the optimum, with its verdict if it is a constraint."""
    functional = measure.get_functional(layout)
    answer = source.estimate(functional)
    # The search bounds the tail of the runs that succeed; the verdict sees to the others.
    shares = replace(source.estimate_failures(), fill_region=False)
    tail = 0.0
    if isinstance(functional, Tail):
        answer = allow_for_crashes(functional, answer, shares, source.estimate)
        tail = functional.probability
    value = float(answer.estimate.value[0])
    lower, upper = np.ravel(answer.estimate.compute_confidence_interval()).tolist()
    about = describe_setting(asdict(measure))
    if measure.limit is None:
        return Finding("objective", value=value, lower=lower, upper=upper, **about)
    gap = measure.sign * (value - measure.limit)
    best, worst = sorted(measure.sign * (end - measure.limit) for end in (lower, upper))
    risk = measure.limit if measure.statistic == "probability" else tail
    verdict: Verdict = "in doubt"
    advice = ""
    is_remote = measure.statistic == "probability" and not value
    if measure.is_equality:
        slack = 1e-6 * max(abs(measure.limit), 1)
        verdict = "holds" if best <= slack and worst >= -slack else "fails"
    elif best > 0:
        verdict = "fails"
    elif worst <= 0 and answer.is_refuted:
        advice = (
            "The emulator mispredicts runs that it has not seen: check this design."
        )
    elif worst <= 0 and not 0 < _SLIGHT * tail < shares.most:
        verdict = "holds"
    elif 0 < _SLIGHT * risk < shares.most:
        advice = "The runs that fail could be those that break it."
    elif is_remote:
        advice = "No run came near it, so only their number bounds it."
    else:
        far = worst if gap <= 0 else best
        advice = _advise(answer.estimate, abs(gap) / (abs(far - gap) + 1e-300), cost)
    is_within = verdict == "holds" or bool(gap <= 0 and not measure.is_equality)
    return Finding(
        "constraint",
        value=value,
        lower=lower,
        upper=upper,
        verdict=verdict,
        advice=advice,
        gap=gap,
        is_within=is_within,
        may_fail=verdict != "holds" and worst > 0 and not is_remote,
        **about,
    )


def state_feasibility(rows: Sequence[Finding], failure_share: float) -> str:
    """Say whether a design meets its constraints."""
    if failure_share > MAX_FAILURE_SHARE:
        return (
            "Most runs of the reference fail at the design that was found, so its "
            "estimates mean little. Fix the model there, or narrow the bounds."
        )
    if broken := [row.label for row in rows if not row.is_within]:
        return f"No feasible design was found: the best one breaks {quote(broken)}."
    if doubtful := [row.label for row in rows if row.verdict == "in doubt"]:
        return f"The estimates meet every constraint, but {quote(doubtful)} could fail."
    return "Every constraint holds." if len(rows) > 1 else ""
