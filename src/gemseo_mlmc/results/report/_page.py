"""The report of a result: one page for the person who signs it, and then the details."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

from gemseo_mlmc._messages import quote
from gemseo_mlmc.functionals._catalog import SYSTEM, TAILS, Query, create_functionals
from gemseo_mlmc.results.report import _drivers, _pictures, _summary
from gemseo_mlmc.results.report._diagnostics import describe_failures, list_diagnostics
from gemseo_mlmc.results.report._document import (
    Block,
    Table,
    caution,
    create_html,
)
from gemseo_mlmc.results.report._error_budget import advise, describe_error
from gemseo_mlmc.results.report._fields import picture_fields
from gemseo_mlmc.results.report._mesh_study import describe_meshes
from gemseo_mlmc.results.report._numbers import enumerate_words
from gemseo_mlmc.results.report._provenance import (
    describe_inputs,
    describe_settings,
    sign_off,
)
from gemseo_mlmc.results.report._reported import describe_figures
from gemseo_mlmc.results.report._view import MOMENTS, QUANTILES, Row, View
from gemseo_mlmc.results.report._wording import describe_optimum

_MAX_ANSWERS = 3
_MAX_DRIVERS = 5
_MAX_INPUTS = 12

_MAX_DRAWN = 4
"""The number of outputs, of limits or of regions that a section details."""

_FRONT_LINES = 48
"""The lines of text that leave room for a picture on a sheet of A4, in a wide font."""


def _ask(view: View, rows: Sequence[Row]) -> str:
    """Return the question that a study answers."""
    names = view.names
    optimum = view.record.optimum
    inputs = [names.label(name) for name in view.inputs]
    given = f"given the uncertainty of {enumerate_words(inputs)}"
    if optimum:
        objective, *constraints = optimum.rows
        goal = f'the best "{objective.label}"'
        if objective.output:
            side = "least" if objective.sign > 0 else "greatest"
            goal = f"the {side}{names.describe_in_words(*objective.about).removeprefix('the')}"
        design = enumerate_words(list(map(names.label, optimum.design)))
        goal += " within the limits" if constraints else ""
        return f"Which values of {design} give {goal}, {given}?"
    subjects = dict.fromkeys(
        names.describe_in_words(
            row.query,
            row.output,
            None if names.is_curve(row.output) else row.component,
        )
        for row in rows
    )
    verb = "is" if len(subjects) == 1 else "are"
    return f"What {verb} {enumerate_words(list(subjects), 3)}, {given}?"


def _list_limits(view: View, query: Query | None) -> list[Row]:
    """Return the probability of passing each limit; for a curve, at any of its points."""
    if query is None or "thresh" not in query[1]:
        return []
    name, arguments = query
    limited = create_functionals(name, arguments, view.record.layout)
    if name != "probability" or not any(map(view.names.is_curve, limited)):
        return view.pick(query)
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


def _allow_risks(view: View, tail: Query | None, risk: Any) -> dict[Row, float | None]:
    """Return the probability of passing each limit, with the one that is allowed."""
    limited = list(tail[1].get("thresh", ())) if tail else []
    risks = _read_risks(risk, [SYSTEM] if tail and tail[1].get("system") else limited)
    return {
        row: risks.get(row.output, risks.get(view.find_component(row)[0]))
        for row in _list_limits(view, tail)
    }


def judge_limits(view: View, tail: Query, risk: Any) -> list[Block]:
    """Return the verdict on each limit."""
    allowed = _allow_risks(view, tail, risk)
    if view.record.is_rejected:
        return [_summary.NO_VERDICT]
    return [_summary.state_verdict(view, *pair) for pair in allowed.items()]


def _list_steps(view: View, row: Row, verdicts: Collection[str]) -> list[Block]:
    """Say what to do next."""
    record = view.record
    steps = [advise(view, row)]
    is_aimed = record.is_tail_study or record.optimum
    if "fails" in verdicts:
        change = (
            "Widen the bounds of the design"
            if record.optimum
            else "Act on what drives it"
        )
        steps.insert(0, f"A limit fails. {change}, or relax the limit.")
    elif "in doubt" in verdicts:
        steps.insert(0, "A limit is in doubt: settle it before you sign.")
    elif "holds" in verdicts:
        steps.insert(
            0, "No limit fails or is in doubt: the verdicts need no more runs."
        )
    if "thresh" in row.query[1] and not is_aimed and row.upper > 2 * row.lower:
        steps.append(
            'The runs were not aimed at this limit: a study with statistic="probability", '
            "which can reuse them, would sharpen it for less."
        )
    if not (record.meshes or record.is_open_ended):
        steps.append(
            f'Check "{record.level_names[-1]}" itself: if it is a mesh, give it and a coarser '
            "one their mesh_size, and the interval will include its error."
        )
    return list(steps)


def _list_tails(view: View, rows: Sequence[Row]) -> list[Row]:
    """Return the statistics that have failure regions."""
    return [
        row
        for row in (() if view.lacks_emulator else rows)
        if row.query[0] in TAILS
        and (row.query[0] == "joint_probability" or not view.names.is_curve(row.output))
    ]


def _count_lines(block: Block) -> float:
    if isinstance(block, Table):
        return 1.2 * len(block.rows) + 1.5
    return len(str(block)) // 95 + 1.5 if block else 0


def _create_front(
    result: Any, view: View, keys: Sequence[Row], limits: Mapping[Row, float | None]
) -> dict[str, list[Block]]:
    """Return the first page, given what it is about and the risk allowed for each limit."""
    optimum = view.record.optimum
    tails = _list_tails(view, keys)
    verdicts = [row.verdict for row in optimum.rows] if optimum else []
    verdicts += [_summary.judge_risk(k, risk) for k, risk in limits.items() if risk]
    if view.lacks_emulator:
        drivers: list[Block] = [view.lacks_emulator]
    elif tails:
        drivers = _drivers.tabulate_regions(view, tails[0], 1, _MAX_DRIVERS)
    else:
        output, index, _ = view.find_component(keys[0])
        drivers = _drivers.tabulate_indices(view, output, index, _MAX_DRIVERS)
    return {
        "": [_ask(view, keys)],
        "The answer": [
            *(
                describe_optimum(view.names, optimum)
                or [_summary.state_answer(view, row) for row in keys[:_MAX_ANSWERS]]
            ),
            *(_summary.state_verdict(view, *pair) for pair in limits.items()),
            *_summary.describe_ends(view),
            *_summary.list_row_cautions(view, keys),
        ],
        "What drives it": [*drivers, _summary.describe_noise(view)],
        "How sure it is": [
            _summary.describe_runs(result, view),
            *describe_error(view, keys[0], False),
        ],
        "What to do next": _list_steps(view, keys[0], verdicts),
        "Sign-off": sign_off(view),
    }


def _create_details(
    result: Any, view: View, keys: Sequence[Row], drivers: Sequence[Block]
) -> dict[str, list[Block]]:
    """Return the sections after the first page, without repeating its table of drivers."""
    names = view.names
    breaks: list[Block] = []
    indices: list[Block] = []
    subjects = [
        (output, index)
        for output in view.outputs
        for index in range(1 if names.is_curve(output) else names.sizes[output])
    ][:_MAX_DRAWN]

    varied = [subject for subject in subjects if not view.is_constant(*subject)]

    def unless_shown(blocks: list[Block]) -> list[Block]:
        return [] if blocks == drivers[: len(blocks)] else blocks

    for row in _list_tails(view, keys)[:_MAX_DRAWN]:
        regions = _drivers.tabulate_regions(view, row, _MAX_DRAWN, _MAX_INPUTS)
        breaks += [_pictures.picture_tail(view, row), *unless_shown(regions)]
    for output, index in () if view.lacks_emulator else subjects:
        indices += unless_shown(
            _drivers.tabulate_indices(view, output, index, _MAX_INPUTS)
        )
        if names.is_curve(output):
            indices.append(_pictures.picture_indices(view, output))
        else:
            indices += picture_fields(view, output, index)
    others = [one for one in view.list_queries(*QUANTILES) if one not in MOMENTS]
    minor = [row for query in view.list_queries(*QUANTILES) for row in view.pick(query)]
    return {
        "Statistics": [
            (
                "They are those of the design that was found."
                if view.record.optimum
                else ""
            ),
            *(
                str(_summary.state_answer(view, row))
                for row in keys[_MAX_ANSWERS:]
                if "thresh" in row.query[1] and not view.record.optimum
            ),
            *_summary.tabulate(view, MOMENTS),
            *_summary.tabulate(view, others),
            *map(
                caution,
                [
                    x
                    for x in view.list_warnings(minor)
                    if x not in view.list_warnings(keys)
                ],
            ),
            *_pictures.picture_outputs(view, varied or subjects),
        ],
        "Figures as reported": describe_figures(view.record.reported, result),
        "Where it breaks": breaks,
        "Which inputs matter": indices,
        "Mesh convergence": describe_meshes(view, keys[:_MAX_ANSWERS]),
        "The inputs": [*describe_inputs(view), *_pictures.picture_measurements(view)],
        "The runs": [
            *list_diagnostics(result, view),
            *_pictures.picture_runs(view, *view.find_component(keys[0])),
        ],
        "Failed runs": describe_failures(view),
        "To do the study again": describe_settings(view),
    }


def create_page(
    result: Any,
    title: str,
    tail: Query | None,
    outputs: str | Sequence[str],
    labels: Mapping[str, str] | None,
    risk: float | Mapping[str, float] | None,
) -> str:
    """Return the report of a result; the arguments are those of ``write_report``."""
    limited = list(tail[1].get("thresh", ())) if tail else []
    chosen = [outputs] if isinstance(outputs, str) else list(outputs)
    view = View(result._answers, chosen and chosen + limited, labels)
    allowed = _allow_risks(view, tail, risk)
    # The limit that is nearest to failing comes first, whatever the study was tuned for.
    ranked = sorted(allowed, key=lambda row: -row.upper / (allowed[row] or 1))
    rows = {view.names.describe(*row.about): row for row in (*ranked, *view.key_rows)}
    keys = list(rows.values())
    front = _create_front(result, view, keys, {row: allowed[row] for row in ranked})
    details = _create_details(result, view, keys, front["What drives it"])
    n_lines = sum(_count_lines(block) for blocks in front.values() for block in blocks)
    section = (
        front["How sure it is"] if n_lines <= _FRONT_LINES else details["The runs"]
    )
    section += _pictures.picture_validation(view, *view.find_component(keys[0]))
    shown = [view.names.label(output) for output in view.outputs]
    default = f"Statistics of {enumerate_words(shown, 4)}"
    title = title or ("A design under uncertainty" if view.record.optimum else default)
    return create_html(title, front, details)
