"""The report of a result: one page for the person who signs it, and then the details."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from gemseo_mlmc._messages import quote
from gemseo_mlmc.functionals._catalog import SYSTEM, TAILS, create_functionals
from gemseo_mlmc.results._failure_regions import is_tail_study
from gemseo_mlmc.results.report import _drivers, _pictures, _summary
from gemseo_mlmc.results.report._diagnostics import describe_failures, list_diagnostics
from gemseo_mlmc.results.report._document import (
    Block,
    Table,
    create_html,
)
from gemseo_mlmc.results.report._error_budget import (
    advise,
    describe_error,
)
from gemseo_mlmc.results.report._mesh_study import describe_meshes
from gemseo_mlmc.results.report._numbers import enumerate_words
from gemseo_mlmc.results.report._provenance import describe_inputs, describe_settings
from gemseo_mlmc.results.report._reported import describe_records
from gemseo_mlmc.results.report._view import MOMENTS, QUANTILES, Row, View
from gemseo_mlmc.results.report._wording import (
    Request,
    describe_optimum,
    get_request,
)

_MAX_ANSWERS = 3
_MAX_DRIVERS = 5
_MAX_INPUTS = 12

_MAX_DRAWN = 4
"""The number of outputs, of limits or of regions that a section details."""

_FRONT_LINES = 40
"""The lines of text that leave room for a picture on a sheet of A4, in a wide font."""


def _ask(view: View, limits: Sequence[Row]) -> str:
    """Return the question that a study answers."""
    names, optimum = view.names, view.report.optimum
    inputs = [names.label(name) for name in view.inputs]
    given = f"given the uncertainty of {enumerate_words(inputs)}"
    if optimum:
        objective, *constraints = optimum["rows"]
        goal = f'the best "{objective["label"]}"'
        if about := get_request(objective):
            side = "least" if objective["sign"] > 0 else "greatest"
            goal = f"the {side}{names.describe_in_words(*about).removeprefix('the')}"
        design = enumerate_words(list(map(names.label, optimum["design"])))
        goal += " within the limits" * bool(constraints)
        return f"Which values of {design} give {goal}, {given}?"
    subjects = dict.fromkeys(
        names.describe_in_words(
            row.request,
            row.output,
            None if names.is_curve(row.output) else row.component,
        )
        for row in (*view.key_rows, *limits)
    )
    verb = "is" if len(subjects) == 1 else "are"
    return f"What {verb} {enumerate_words(list(subjects), 4)}, {given}?"


def _list_limits(view: View, request: Request | None) -> list[Row]:
    """Return the probability of each limit; that of a curve is to be passed anywhere."""
    if request is None or "thresh" not in request[1]:
        return []
    name, arguments = request
    limited = create_functionals(name, arguments, view.report.layout)
    if name != "probability" or not any(map(view.names.is_curve, limited)):
        return view.pick(request)
    rows = []
    for output in (k for k in view.outputs if k in arguments["thresh"]):
        greater = arguments.get("greater", True)
        own = {
            "thresh": {output: arguments["thresh"][output]},
            "greater": greater[output] if isinstance(greater, Mapping) else greater,
            "system": "any" if view.names.is_curve(output) else None,
        }
        rows += view.pick((name, own))
    return rows


def _read_risks(risk: Any, limited: Sequence[str]) -> dict[str, float]:
    """Return the probability that is allowed, by output."""
    if risk is None:
        return {}
    risks = (
        dict(risk)
        if isinstance(risk, Mapping)
        else dict.fromkeys(limited or [""], risk)
    )
    if not all(
        k in limited and isinstance(x, Real) and 0 < float(x) < 1
        for k, x in risks.items()
    ):
        msg = (
            f"risk must be a probability between 0 and 1, and needs a limit in thresh; got "
            f"{risk!r}, and the limits are on {quote(limited)}."
        )
        raise ValueError(msg)
    return risks


def _list_steps(view: View, row: Row) -> list[Block]:
    """Say what to do next."""
    report, steps = view.report, [advise(view, row)]
    verdicts = {one["verdict"] for one in report.optimum.get("rows", ())}
    if "fails" in verdicts:
        steps.append("Widen the bounds of the design, or relax the limit that fails.")
    elif "in doubt" in verdicts:
        steps.append("Settle the limit that is in doubt before you sign.")
    elif "holds" in verdicts:
        steps.append("The verdicts need no more runs.")
    elif (
        "thresh" in row.request[1]
        and not is_tail_study(report)
        and row.upper > 2 * row.lower
    ):
        steps.append(
            'The runs were not aimed at this limit: a study with statistic="probability", '
            "which can reuse them, would sharpen it for less."
        )
    if not (report.meshes or report.is_open_ended):
        steps.append(
            f'Check "{report.level_names[-1]}" itself: if it is a mesh, give it and a coarser '
            "one their mesh_size, and the interval will include its error."
        )
    return list(steps)


def _count_lines(block: Block) -> float:
    if isinstance(block, Table):
        return 1.2 * len(block.rows) + 1.5
    return bool(block) * (len(str(block)) // 95 + 1.5)


def create_page(
    result: Any,
    title: str,
    tail: Request | None,
    outputs: str | Sequence[str],
    labels: Mapping[str, str] | None,
    risk: float | Mapping[str, float] | None,
) -> str:
    """Return the report of a result; the arguments are those of ``write_report``."""
    limited = list(tail[1].get("thresh", ())) if tail else []
    risks = _read_risks(risk, [SYSTEM] if tail and tail[1].get("system") else limited)
    chosen = [outputs] if isinstance(outputs, str) else list(outputs)
    view = View(result._answers, chosen and chosen + limited, labels)
    report, names, lack = view.report, view.names, view.lacks_emulator
    limits = sorted(_list_limits(view, tail), key=lambda row: -row.upper)
    limits = limits[: _summary.MAX_LIMITS]
    # A limit that the reader asks about matters more than what the study was tuned for.
    is_asked = tail is not None and tail[1] is not report.statistic_arguments
    keys = limits + view.key_rows if is_asked else view.key_rows + limits
    keys = list({names.describe(*row.about): row for row in keys}.values())
    asked = {names.describe(*row.about) for row in limits}
    stated = [
        _summary.state_answer(view, row)
        for row in keys
        if names.describe(*row.about) in asked or not report.optimum
    ]
    subjects = [
        (output, index)
        for output in view.outputs
        for index in range(1 if names.is_curve(output) else names.sizes[output])
    ][:_MAX_DRAWN]
    tails = [
        row
        for row in keys
        if row.request[0] in TAILS and not names.is_curve(row.output) and not lack
    ]
    if lack:
        drivers: list[Block] = [lack]
    elif tails:
        drivers = _drivers.tabulate_regions(view, tails[0], 1, _MAX_DRIVERS)
    else:
        drivers = _drivers.tabulate_indices(
            view, *view.find_component(keys[0])[:2], _MAX_DRIVERS
        )

    def unless_shown(blocks: list[Block]) -> list[Block]:
        return blocks * (blocks != drivers)

    breaks: list[Block] = []
    for row in tails[:_MAX_DRAWN]:
        breaks.append(_pictures.picture_tail(view, row))
        breaks += unless_shown(
            _drivers.tabulate_regions(view, row, _MAX_DRAWN, _MAX_INPUTS)
        )
    spread = _pictures.picture_outputs(view, subjects)
    requests = view.list_requests(*QUANTILES)
    front: dict[str, list[Block]] = {
        "": [_ask(view, limits)],
        "The answer": [
            *describe_optimum(names, report.optimum),
            *stated[: max(_MAX_ANSWERS, len(limits))],
            *(
                _summary.state_verdict(
                    view,
                    row,
                    risks.get(row.output, risks.get(view.find_component(row)[0])),
                )
                for row in limits
            ),
            *_summary.describe_ends(view),
            *_summary.list_cautions(view, [*requests, *(r.request for r in limits)]),
        ],
        "What drives it": [*drivers, _summary.describe_noise(view)],
        "How sure it is": [
            _summary.describe_runs(result, view),
            *describe_error(view, keys[0], False),
        ],
        "What to do next": _list_steps(view, keys[0]),
    }
    n_lines = sum(_count_lines(b) for blocks in front.values() for b in blocks)
    if n_lines <= _FRONT_LINES:
        front["The answer"].append((breaks or spread).pop(0))
    others = [request for request in requests if request not in MOMENTS]
    indices = [
        block
        for subject in subjects * (not lack)
        for block in unless_shown(
            _drivers.tabulate_indices(view, *subject, _MAX_INPUTS)
        )
    ]
    details: dict[str, list[Block]] = {
        "Statistics" + " at this design" * bool(report.optimum): [
            *_summary.tabulate(view, MOMENTS),
            *_summary.tabulate(view, others),
            *spread,
        ],
        "Figures as reported": describe_records(report.reported, result),
        "Where it breaks": breaks,
        "Which inputs matter": [
            *indices,
            *(
                _pictures.picture_indices(view, k)
                for k, _ in subjects
                if names.is_curve(k) and not lack
            ),
        ],
        "Mesh convergence": describe_meshes(view, keys[:_MAX_ANSWERS]),
        "The inputs": [*describe_inputs(view), *_pictures.picture_measurements(view)],
        "The runs": [
            *list_diagnostics(result, view),
            *_pictures.picture_runs(view, *view.find_component(keys[0])),
        ],
        "Failed runs": describe_failures(view),
        "To do the study again": describe_settings(view),
    }
    shown = enumerate_words(list(map(names.label, view.outputs)), _MAX_DRAWN)
    default = (
        "A design under uncertainty" if report.optimum else f"Statistics of {shown}"
    )
    return create_html(title or default, front, details)
