"""What can be said of a design: does each constraint hold, fail, or remain in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import Wiring
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.results._explicit_bounds import (
    allow_for_crashes,
    bound_crashes,
    bound_unseen_tail,
)
from gemseo_mlmc.study._problem import describe_setting

_RATE = 2.0
"""Near an optimum that no longer moves, the variance falls at least as this power of the runs."""

_LEAST_GROWTH = 1.3
"""A budget that grows by less is as likely to widen an interval as to narrow it."""

_SLIGHT = 0.1
"""The part of a tail that failed runs may fill without putting its quantile in doubt."""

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


def _judge(
    measure: Measure,
    layout: Layout,
    reader: Reader,
    cost: float,
    shares: tuple[float, float],
) -> dict[str, Any]:
    """Return a statistic and its verdict, given the share of failed runs and its bound."""
    functional, most, tail = measure.get_functional(layout), shares[1], 0.0
    estimate = reader.read(functional)
    if isinstance(functional, Tail):
        tail, runs = functional.probability, reader.posterior.reference
        estimate = bound_unseen_tail(functional, estimate, runs, [])
        estimate = allow_for_crashes(functional, estimate, shares, reader.read, [])
    value, (lower, upper) = (
        float(estimate.value[0]),
        np.ravel(estimate.compute_confidence_interval()).tolist(),
    )
    limit, verdict, advice = measure.limit, "", ""
    if limit is not None:
        best, worst = (lower, upper) if measure.sign > 0 else (upper, lower)
        verdict = "in doubt"
        if measure.is_equality:
            slack = 1e-6 * max(abs(limit), 1)
            verdict = "holds" if lower - slack <= limit <= upper + slack else "fails"
        elif measure.sign * (best - limit) > 0:
            verdict = "fails"
        elif measure.sign * (worst - limit) <= 0 and not 0 < _SLIGHT * tail < most:
            verdict = "holds"
        elif (
            most > _SLIGHT * (limit if measure.statistic == "probability" else tail) > 0
        ):
            advice = "The runs that fail could be those that break it."
        elif measure.statistic == "probability" and not value:
            advice = "No run came near it, so only their number bounds it."
        else:
            far = worst if measure.sign * (value - limit) <= 0 else best
            advice = _advise(
                estimate, abs(limit - value) / (abs(far - value) + 1e-300), cost
            )
    return {
        "role": "objective" if limit is None else "constraint",
        **describe_setting(asdict(measure)),
        **{"value": value, "lower": lower, "upper": upper},
        **{"verdict": verdict, "advice": advice},
        "gap": None if limit is None else measure.sign * (value - limit),
        "is_within": limit is None
        or verdict == "holds"
        or bool(measure.sign * (value - limit) <= 0 and not measure.is_equality),
    }


def judge_design(
    measures: Sequence[Measure],
    layout: Layout,
    reader: Reader,
    wiring: Wiring,
    design: Array,
    cost: float,
    exact_rows: Sequence[dict[str, Any]],
) -> dict[str, Any]:
    """Return a design with its objective and the verdict on each constraint, as plain data."""
    shares = share, _ = bound_crashes(reader)
    rows = [_judge(measure, layout, reader, cost, shares) for measure in measures]
    rows += exact_rows
    broken = [row["label"] for row in rows if not row["is_within"]]
    doubtful = [row["label"] for row in rows if row["verdict"] == "in doubt"]
    message = "Every constraint holds." * (len(rows) > 1)
    if share > 0.5:
        message = (
            "Most runs of the reference fail at the design that was found, so its "
            "estimates mean little. Fix the model there, or narrow the bounds."
        )
    elif broken:
        message = f"No feasible design was found: the best one breaks {quote(broken)}."
    elif doubtful:
        message = (
            f"The estimates meet every constraint, but {quote(doubtful)} could fail."
        )
    return {
        "design": {
            name: design[c].tolist() for name, c in locate(wiring.design_sizes).items()
        },
        "rows": rows,
        "message": message,
        "is_feasible": bool(not broken and share <= 0.5),
    }
