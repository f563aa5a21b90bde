"""The report of a result: one HTML file, with no script and no link to another file."""

from __future__ import annotations

from html import escape
from typing import Any

import numpy as np

from gemseo_mlmc.emulator._chain import MIN_RUNS
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._failure_regions import NamedTail, describe_regions, list_tails
from gemseo_mlmc.results.report import _pictures, _summary
from gemseo_mlmc.results.report._diagnostics import list_diagnostics
from gemseo_mlmc.results.report._document import Block, Caution, Table, to_html
from gemseo_mlmc.results.report._provenance import describe_provenance
from gemseo_mlmc.results.report._reported import describe_records
from gemseo_mlmc.results.report._rows import (
    MAX_COMPONENTS,
    Row,
    list_requests,
    list_rows,
    list_warnings,
    tabulate_rows,
)
from gemseo_mlmc.results.report._wording import Request, describe_optimum

_MAX_PICTURES = 4
"""The number of outputs, or of limits, that a section draws."""

_MAX_INPUTS = 12
_MAX_FAILURES = 10

_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: white;
  max-width: 58em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }}
h1 {{ font-size: 1.6em; margin-bottom: 0.4em; }}
h2 {{ font-size: 1.2em; margin-top: 1.6em; border-bottom: 2px solid #0072B2; }}
table {{ border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.2em 0.8em; border-bottom: 1px solid #ddd; vertical-align: top; }}
td {{ max-width: 36em; }}
th {{ border-bottom-color: #777; }}
img {{ display: block; width: 100%; margin: 0.6em 0; }}
.headline {{ font-size: 1.15em; }}
.caution {{ border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.4em 0.8em; }}
@media (max-width: 40em) {{ table {{ display: block; overflow-x: auto; }} }}
@page {{ margin: 16mm; }}
@media print {{
  body {{ font-size: 10pt; margin: 0; padding: 0; max-width: none; }}
  h2, h2 + p {{ break-after: avoid; }}
  img, tr, .caution {{ break-inside: avoid; }}
}}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def _explain_no_emulator(answers: Answers) -> str:
    """Return why the runs allow no emulator, or nothing if they do."""
    if answers.space is None:
        return (
            "This needs the distribution of the inputs, which these runs came without."
        )
    blocks = (*answers.evidence.own[-1], *answers.evidence.imported[-1])
    if sum(len(x) for x, _ in blocks) < MIN_RUNS:
        return f"This needs at least {MIN_RUNS} runs of the reference."
    return ""


def _describe_distributions(answers: Answers) -> list[Block]:
    pictures: list[Block] = []
    subjects: list[str | int] = []
    for name, columns in locate(answers.report.output_sizes).items():
        subjects += [name] if len(columns) > MAX_COMPONENTS else columns.tolist()
    for subject in subjects[:_MAX_PICTURES]:
        pictures.append(
            _pictures.picture_field(answers, subject)
            if isinstance(subject, str)
            else _pictures.picture_distribution(answers, subject)
        )
    return [
        "The band is the error that is left at each point, as the runs are only so many."
        + f" The first {_MAX_PICTURES} outputs are drawn."
        * (len(subjects) > _MAX_PICTURES),
        *pictures,
    ]


def _format_share(row: Row) -> str:
    return f"{row.value:.1%} ({row.lower:.1%} to {row.upper:.1%})"


def _describe_inputs(answers: Answers) -> list[Block]:
    if reason := _explain_no_emulator(answers):
        return [reason]
    kinds = {"total_index": "Total index", "first_order_index": "First-order index"}
    text = (
        "An input's first-order index is the share of the variance that it causes alone; "
        "its total index adds what it causes with others."
    )
    if answers.space is not None and answers.space.copula is not None:
        kinds = {"shapley_effect": "Shapley effect"}
        text = "An input's Shapley effect is its fair share of the variance."
    # By output component, then by input, one row for each kind.
    shares: dict[str, dict[str, list[Row]]] = {}
    rows: list[Row] = []
    for name in answers.report.input_sizes:
        for row in list_rows(answers, [(kind, {"other": name}) for kind in kinds]):
            shares.setdefault(row.label, {}).setdefault(name, []).append(row)
            rows.append(row)
    shown = {
        label: dict(sorted(inputs.items(), key=lambda x: -x[1][0].value)[:_MAX_INPUTS])
        for label, inputs in list(shares.items())[:_MAX_PICTURES]
    }
    text += " They are read off the emulator, and come with their 95% intervals."
    if len(answers.report.input_sizes) > _MAX_INPUTS:
        text += f" The {_MAX_INPUTS} inputs that matter most are shown."
    if len(shares) > len(shown):
        text += f" The first {len(shown)} output components are shown."
    cells = [
        [label, name, *map(_format_share, pair)]
        for label, inputs in shown.items()
        for name, pair in inputs.items()
    ]
    bars = {
        label: {k: pair[0] for k, pair in one.items()} for label, one in shown.items()
    }
    return [
        text,
        _pictures.picture_shares(bars, next(iter(kinds.values()))),
        Table(["Output", "Input", *kinds.values()], cells, 2),
        *map(Caution, list_warnings(row for row in rows if row.label in shown)),
    ]


def _describe_tail(answers: Answers, tail: NamedTail) -> list[Block]:
    report, regions = answers.report, describe_regions(answers, tail)
    if not regions:
        return [f"The emulator finds no inputs at which {tail.label} passes its limit."]
    cells = []
    for number, region in enumerate(regions, 1):
        title = f"{number}: {region.share:.0%} of the probability"
        for name, value, share in _summary.rank_inputs(report, region)[:_MAX_INPUTS]:
            cells.append([title, name, f"{value:.6g}", f"{share:.0%}"])
            title = ""
    return [
        _pictures.picture_tail(answers, tail),
        Table(
            [
                f"Region of {tail.label}",
                "Input",
                "Most likely failing value",
                "Importance",
            ],
            cells,
            2,
        ),
    ]


def _describe_tails(answers: Answers, request: Request | None) -> list[Block]:
    if request is None:
        return []
    if reason := _explain_no_emulator(answers):
        return [reason]
    tails = list_tails(answers.report, request)
    return [
        "The regions and the curves are the emulator's. The limit is cut through the most "
        "likely failure, whereas the runs are projected: with more than two inputs, a run "
        "may lie on the other side of the line."
        + f" The first {_MAX_PICTURES} limits are shown."
        * (len(tails) > _MAX_PICTURES),
        *(
            block
            for tail in tails[:_MAX_PICTURES]
            for block in _describe_tail(answers, tail)
        ),
    ]


def _describe_agreement(answers: Answers) -> list[Block]:
    blocks: list[Block] = []
    if pictures := _pictures.picture_agreement(answers):
        blocks += [
            "A cheap level helps when its points follow a curve, even one that is far from "
            "the dashed line of equality.",
            *pictures,
        ]
    if pictures := _pictures.picture_held_out(answers):
        blocks += [
            "Each run below is predicted by a model that was fitted without it. Q² is the "
            "share of the variance that these predictions explain: 1 is perfect.",
            *pictures,
        ]
    return blocks


def _describe_failures(answers: Answers) -> list[Block]:
    report, cells = answers.report, []
    names = name_columns(report.input_sizes)
    for level, blocks in list(zip(report.level_names, answers.evidence.failed))[::-1]:
        for point in np.vstack([np.empty((0, len(names))), *blocks])[:_MAX_FAILURES]:
            texts = [f"{k} = {x:.6g}" for k, x in zip(names[:_MAX_INPUTS], point)]
            cells.append(
                [level, ", ".join(texts + ["..."] * (len(names) > len(texts)))]
            )
    if not cells:
        count = sum(report.n_failures)
        return [
            f"{count} run(s) failed, and succeeded when tried again."
            if count
            else "No run failed."
        ]
    levels = dict(enumerate(report.level_names))
    reasons = [
        [levels[k], text, f"{n:,}"]
        for k, text, n in report.failure_reasons
        if k in levels
    ]
    return [
        f"Runs failed at these points; at most {_MAX_FAILURES} are listed for each level.",
        Table(["Level", "Inputs"], cells, 2),
        Table(["Level", "Commonest reasons", "Runs"], reasons, 2) if reasons else "",
    ]


def create_page(result: Any, title: str, tail: Request | None) -> str:
    """Return the report of a result, with the section on a tail if one is given."""
    answers, report = result._answers, result._report
    tuned, *others = list_requests(
        report, *(("quantile", {"prob": p}) for p in (0.05, 0.5, 0.95))
    )
    first = list_rows(answers, [tuned])
    headlines = [_summary.state_answer(report, tuned, first[0])]
    asked: list[Row] = []
    if tail is not None and tail[1] is not tuned[1]:
        asked = list_rows(answers, [tail])
        headlines.append(_summary.state_answer(report, tail, asked[0]))
    rows = first + asked + list_rows(answers, others)
    opening = [
        *describe_optimum(report.optimum),
        *headlines,
        f"{_summary.describe_runs(result)} {report.choice}".strip(),
        f"{_summary.describe_kind(rows)} {_summary.describe_blind_spot(answers)}".strip(),
        _summary.describe_forecast(answers, first),
        *_summary.list_cautions(report, rows),
    ]
    sections: dict[str, list[Block]] = {
        "Statistics": [
            tabulate_rows(rows, report.is_open_ended),
            _summary.describe_cut(report),
        ],
        "Figures as reported": describe_records(report.reported, result),
        "Where it breaks": _describe_tails(answers, tail),
        "Distribution": _describe_distributions(answers),
        "Which inputs matter": _describe_inputs(answers),
        "Agreement of the levels, and of the predictions": _describe_agreement(answers),
        "Cost": [*list_diagnostics(result), *_pictures.picture_convergence(report)],
        "Failed runs": _describe_failures(answers),
        "To do the study again": describe_provenance(answers),
    }
    body = [to_html(opening)] + [
        f"<h2>{heading}</h2>\n{to_html(blocks)}"
        for heading, blocks in sections.items()
        if blocks
    ]
    title = (
        title or f"Statistics of {', '.join(list(report.output_sizes)[:_MAX_PICTURES])}"
    )
    return _TEMPLATE.format(title=escape(title), body="\n".join(body))
