"""What can be said of a design: does each constraint hold, fail, or remain in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.design._measures import Measure
from gemseo_mlmc.estimation._catalog import locate
from gemseo_mlmc.surrogates._reading import Reader
from gemseo_mlmc.surrogates._slice import Wiring

_RATE = 2.0
"""Near an optimum that no longer moves, the variance falls at least as this power of the runs."""


def _judge(measure: Measure, reader: Reader, cost: float) -> dict[str, Any]:
    estimate = measure.read(reader)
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
        elif measure.sign * (worst - limit) <= 0:
            verdict = "holds"
        elif measure.sign * (best - limit) > 0:
            verdict = "fails"
        else:
            far = worst if measure.sign * (value - limit) <= 0 else best
            factor = (abs(far - value) / max(abs(limit - value), 1e-300)) ** (2 / _RATE)
            advice = (
                f"A budget of about {factor * cost:.0f} would settle it."
                if factor < 20
                else "It is too close to its limit for more runs to settle: move the limit."
            )
    return {
        "role": "objective" if limit is None else "constraint",
        "label": measure.label,
        **{"value": value, "lower": lower, "upper": upper, "limit": limit},
        **{"verdict": verdict, "advice": advice},
        "is_within": limit is None
        or verdict == "holds"
        or bool(measure.sign * (value - limit) <= 0 and not measure.is_equality),
    }


def judge_design(
    measures: Sequence[Measure],
    reader: Reader,
    wiring: Wiring,
    design: Array,
    cost: float,
) -> dict[str, Any]:
    """Return a design with its objective and the verdict on each constraint, as plain data."""
    rows = [_judge(measure, reader, cost) for measure in measures]
    broken = [row["label"] for row in rows if not row["is_within"]]
    doubtful = [row["label"] for row in rows if row["verdict"] == "in doubt"]
    message = "Every constraint holds." * (len(rows) > 1)
    if broken:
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
        "is_feasible": not broken,
    }
