"""The summary of a result: the answer, what it rests on, and what would sharpen it."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import shorten
from typing import Any

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc.functionals._catalog import Query
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.functionals._optimum import Verdict
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED
from gemseo_mlmc.results.report._document import (
    Block,
    Callout,
    Document,
    Headline,
    Table,
    caution,
)
from gemseo_mlmc.results.report._drivers import describe_region
from gemseo_mlmc.results.report._error_budget import advise, describe_error
from gemseo_mlmc.results.report._numbers import (
    enumerate_words,
    format_answer,
    format_cell,
    format_interval,
    format_rough,
    format_share,
)
from gemseo_mlmc.results.report._view import Row, View, thin
from gemseo_mlmc.results.report._wording import (
    capitalize,
    describe_optimum,
    format_odds,
    name_statistic,
)

_MAX_LIMITS = 6

NO_VERDICT = Callout(
    "in doubt", "the measurements reject this posterior, so it judges no limit."
)

_N_STOPS = 5
"""The number of points of a curve that a table shows."""

_LEAST_NOISE = 0.01
"""The share of the variance from which noise is worth a sentence."""


def state_answer(view: View, row: Row) -> Headline:
    """Return the sentence that gives a statistic; of a curve, the row is its least sure."""
    names = view.names
    query, output, _ = row.about
    unit = names.get_unit(query, output)
    rows = view.read(query, output)[output]
    if not (names.is_curve(output) and len(rows) > 1):
        answer = format_answer(*row.figures, unit)
        return Headline(f"{capitalize(names.describe(*row.about))}: {answer}.")
    unknown = [one for one in rows if not np.isfinite(one.figures).all()]
    rows = [one for one in rows if one not in unknown] or rows
    ends = (pick(rows, key=lambda row: row.value) for pick in (min, max))
    first, last = (
        f"{format_interval(*end.figures)[0]} {unit}".strip()
        + f" {names.locate(output, end.component)}"
        for end in sorted(ends, key=lambda row: row.component)
    )
    error = format_rough(max(row.upper - row.value, row.value - row.lower), unit)
    return Headline(
        f"{capitalize(names.describe(query, output, None))}: it ranges from {first} to "
        f"{last}, within {error} at each point (95%)."
        + (f" The runs do not bound it at {len(unknown)} points." if unknown else "")
    )


def judge_risk(row: Row, risk: float) -> Verdict:
    """Return the verdict on a probability, which takes its whole interval."""
    if row.upper <= risk:
        return "holds"
    return "fails" if row.lower > risk else "in doubt"


def state_verdict(view: View, row: Row, risk: float | None) -> Block:
    """Say how often a limit is passed, and whether that is within the risk allowed."""
    event = view.names.describe_event(*row.about)
    odds = format_odds(row.value)
    text = f"{event} in about {odds}" if odds[0].isdigit() else f"{event} in {odds}"
    if not row.value:
        text = f"no case was found in which {event}"
    if format_odds(row.upper) != odds:
        text += f"; at worst, in {format_odds(row.upper)}"
    if risk is None:
        return Callout("limit", f"{text}.")
    return Callout(
        judge_risk(row, risk), f"{text}. The probability allowed is {risk:g}."
    )


def tabulate(view: View, queries: Sequence[Query]) -> list[Block]:
    """Return the table of some statistics, with a row for each number or point of a curve."""
    queries = [query for query in queries if "thresh" not in query[1]]
    columns = [view.read(query) for query in queries]
    cells = []
    kinds = set()
    for output in view.outputs:
        stops = np.arange(view.names.sizes[output]).tolist()
        if view.names.is_curve(output):
            stops = thin(thin(np.array(stops)), _N_STOPS).tolist()
        for index in stops:
            cells.append([view.names.title(output, index)])
            for column in columns:
                row = next(row for row in column[output] if row.component == index)
                kinds.add(row.answer.is_emulated)
                cells[-1].append(
                    format_cell(*row.figures) + ("*" if row.answer.is_emulated else "")
                )
    if len(kinds) == 1:
        cells = [[name, *(x.rstrip("*") for x in texts)] for name, *texts in cells]
    titles = [f"{capitalize(name_statistic(query))} (95%)" for query in queries]
    legend = "* Read off the emulator; the others are the sample's."
    return [Table(["Output", *titles], cells), legend if len(kinds) > 1 else ""]


def list_run_counts(counts: Sequence[int], names: Sequence[str]) -> str:
    """Return the runs of each level, as in: 5 runs of "fine" and 40 of "coarse"."""
    (count, name), *others = [pair for pair in zip(counts, names) if pair[0]][::-1]
    noun = "run" if count == 1 else "runs"
    parts = [f'{count:,} {noun} of "{name}"', *(f'{n:,} of "{k}"' for n, k in others)]
    return enumerate_words(parts, len(parts))


def describe_runs(result: Any, view: View) -> str:
    """Say which runs the answer rests on, what they cost, and how it is got from them."""
    record = view.record
    names = result.level_names
    counts = (result.n_evaluations - result.n_failures).clip(0).tolist()
    is_emulated = view.key_rows[0].answer.is_emulated
    kind = (
        "is read off an emulator of"
        if is_emulated
        else "comes from an unbiased sample of"
    )
    parts = [list_run_counts(counts, names)] if any(counts) else []
    if record.cost and np.count_nonzero(counts) > 1:
        parts[0] += (
            f' (the cost of {round(record.cost, 1):,.10g} of "{view.cost_unit}")'
        )
    if result.n_reused.any():
        parts.append(f"{list_run_counts(result.n_reused.tolist(), names)} made before")
    text = f"This {kind} {', and '.join(parts)}."
    if result.n_jacobians.any():
        text += f" {list_run_counts(record.n_jacobians, names)} came with a Jacobian."
    if record.unpriced_jacobians:
        text += (
            f" {quote(record.unpriced_jacobians)} can give a Jacobian, which would help: "
            "give its Level a jacobian_cost."
        )
    if any(record.n_failures):
        text += f" Another {list_run_counts(record.n_failures, names)} failed."
    if record.optimum:
        text += f" The search used {record.optimum.method}."
    return f"{text} {record.choice}".strip()


def describe_ends(view: View) -> list[Block]:
    """Say how many of the runs get to the end of each curve, if some do not."""
    blocks: list[Block] = []
    for name, share in view.reach.items():
        ends = np.array([share.value, *share.compute_confidence_interval()])[:, -1]
        blocks.append(
            f"Some curves of {view.names.label(name)} end early: {format_share(*ends)} are "
            f"still there {view.names.locate(name, len(share.value) - 1)}. The statistics "
            "at each point are those of the runs that get there."
        )
    return blocks


def _describe_laws(view: View) -> str:
    """Name the families that the measured inputs follow, the likeliest first."""
    parts = [
        f"for {name}, {shorten(law.description, 60, placeholder=' ...)', break_on_hyphens=False)}"
        for one in (view.uncertain_space.measured if view.answers.space else ())
        for name, law in zip(one.names, one.laws)
    ]
    return f"The measurements give, {enumerate_words(parts, 4)}." if parts else ""


def describe_noise(view: View) -> str:
    """Name the outputs that the emulator finds clearly noisy."""
    answers = view.answers
    located = locate(view.record.output_sizes)
    if not (answers.consults_emulator or view.key_rows[0].answer.is_emulated):
        return ""
    parts = []
    for name in view.outputs:
        if len(located[name]) <= MAX_UNREDUCED:
            shares = answers.emulator.reader.estimate_noise(located[name])
            lower = shares.compute_confidence_interval()[0]
            k = int(lower.argmax())
            if lower[k] > _LEAST_NOISE and not view.is_constant(name, k):
                label = view.names.label(name, k)
                signal = view.read(("standard_deviation", {"noise": False}), name)[
                    name
                ][k]
                parts.append(
                    f"{shares.value[k]:.0%} of the variance of {label} (without it, the "
                    f"standard deviation would be {format_rough(signal.value, '')})"
                )
    return (
        "The simulator is noisy, or varies too fast for these runs: that makes about "
        f"{enumerate_words(parts)}, which no index counts but a seed's."
        if parts
        else ""
    )


def list_cautions(view: View, queries: Sequence[Query]) -> list[Block]:
    """Return the warnings about a study and about some of its statistics."""
    return list_row_cautions(view, [row for one in queries for row in view.pick(one)])


def list_row_cautions(view: View, rows: Sequence[Row]) -> list[Block]:
    """Return the warnings about a study and about some of its figures."""
    texts = [*view.record.warnings, *view.list_warnings(rows)]
    loose = [
        view.names.label(row.output, row.component)
        for row in rows
        if "probability" in row.query[0]
        and 10 * row.value < row.upper
        # An event that was never seen has its own warning.
        and (row.value or not row.answer.warnings)
    ]
    if loose:
        texts.append(
            f"The runs do not settle the probability for {enumerate_words(loose)}, which "
            "may be over ten times the value given: quote its upper bound."
        )
    return list(map(caution, dict.fromkeys(texts)))


def summarize(result: Any) -> Document:
    """Return the summary of a result."""
    view = View(result._answers)
    record = view.record
    rows = view.key_rows
    queries = view.list_queries()
    shown = rows[: _MAX_LIMITS if "thresh" in view.tuned[1] else 1]
    is_aimed = record.is_tail_study and record.may_emulate and not view.lacks_emulator
    return Document(
        [
            *(
                describe_optimum(view.names, record.optimum)
                or [state_answer(view, row) for row in shown]
            ),
            (
                f"to_dataframe() has the {len(rows) - len(shown)} other limits."
                if len(rows) > len(shown) > 1
                else ""
            ),
            *tabulate(view, queries),
            *describe_ends(view),
            describe_region(view, rows[0]) if is_aimed else "",
            describe_runs(result, view),
            *describe_error(view, rows[0], True),
            _describe_laws(view),
            describe_noise(view),
            *list_cautions(view, queries),
            advise(view, rows[0]),
        ]
    )
