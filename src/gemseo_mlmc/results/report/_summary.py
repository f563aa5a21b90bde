"""The summary of a result: the answer, what it rests on, and what more runs would buy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.regressors._reduction import MAX_UNREDUCED
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._failure_regions import (
    FailureRegion,
    describe_regions,
    is_tail_study,
    list_tails,
)
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.results.report._document import (
    Block,
    Caution,
    Document,
    Headline,
    Table,
    enumerate_words,
    format_answer,
)
from gemseo_mlmc.results.report._rows import (
    MAX_COMPONENTS,
    Row,
    list_requests,
    list_rows,
    list_warnings,
    select_shown,
    tabulate_rows,
)
from gemseo_mlmc.results.report._wording import Request, describe_optimum, name_answer

_MANY_POINTS = 300
"""Past this many points, what the reference can have missed is under 1% of the space."""

_MAX_DRIVERS = 3

_LEAST_NOISE = 0.01
"""The share of the variance from which noise is worth a sentence."""


def state_answer(report: Report, request: Request, row: Row) -> Headline:
    """Return the sentence that gives a statistic."""
    subject = name_answer(request, row.output, row.label)
    answer = format_answer(row.value, row.standard_error, row.lower, row.upper)
    return Headline(f"{subject}{' at this design' * bool(report.optimum)}: {answer}.")


def _count(counts: Sequence[int], names: Sequence[str]) -> str:
    pairs = [(n, name) for n, name in zip(counts, names) if n][::-1]
    return enumerate_words(
        [
            f'{n:,}{"" if k else " run" + "s" * (n != 1)} of "{name}"'
            for k, (n, name) in enumerate(pairs)
        ]
    )


def get_unit(report: Report) -> str:
    """Return the name of the level whose run is the unit of cost."""
    return report.level_names[0 if report.is_open_ended else -1]


def describe_runs(result: Any) -> str:
    """Say which runs a result rests on, and what they cost."""
    report, names = result._report, result.level_names
    counts = report.n_evaluations
    text = f"This comes from {_count(counts, names) or 'no new run'}"
    if report.cost and np.count_nonzero(counts) > 1:
        cost = f"{round(report.cost, 1):,.10g}"
        text += f', which cost as much as {cost} runs of "{get_unit(report)}"'
    text += "."
    if any(report.n_failures):
        text += f" Of these, {_count(report.n_failures, names)} failed."
    if result.n_reused.any():
        text += f" It also uses {_count(result.n_reused.tolist(), names)} made before."
    return text


def describe_kind(rows: Sequence[Row]) -> str:
    """Say whether the values come from a sample or from an emulator."""
    kinds = {row.is_emulated for row in rows}
    sample = "come from an unbiased sample, which holds whatever the models are like"
    emulator = (
        "are read off an emulator, a model fitted to the runs: they may be biased, and "
        "the intervals include its error"
    )
    if len(kinds) > 1:
        return f"Some values {sample}. The others {emulator}."
    return f"The values {emulator if True in kinds else sample}."


def describe_noise(answers: Answers, rows: Sequence[Row]) -> str:
    """Name the outputs that the emulator finds clearly noisy."""
    sizes, names = (
        answers.report.output_sizes,
        name_columns(answers.report.output_sizes),
    )
    is_fitted = answers.has_posterior
    shown = {
        row.label
        for row in rows
        if (row.is_emulated or is_fitted) and sizes.get(row.output, 0) <= MAX_UNREDUCED
    }
    columns = np.flatnonzero([name in shown for name in names])
    if not len(columns):
        return ""
    shares = answers.reader.estimate_noise(columns)
    is_noisy = shares.compute_confidence_interval()[0] > _LEAST_NOISE
    parts = [
        f"{share:.0%} of the variance of {names[k]}"
        for k, share in zip(columns[is_noisy], shares.value[is_noisy])
    ]
    return (
        ""
        if not parts
        else (
            f"The simulator is noisy, or varies too fast for these runs: that makes about "
            f"{enumerate_words(parts)}, which no input's index counts."
        )
    )


def describe_blind_spot(answers: Answers) -> str:
    """Give the rule of three, as no interval can allow for what no run has shown."""
    report = answers.report
    if answers.estimator is not None:
        n_points = answers.estimator.get_runs(np.array([0])).shape[1]
    else:
        n_points = len(answers.posterior.reference)
    start = f"The intervals rest on {n_points} points of the reference: they can miss"
    if answers.estimator is None and is_tail_study(report):
        # Points that are aimed at a limit are no sample, so the rule does not apply.
        return f"{start} a way of failing that no run came near."
    if n_points > _MANY_POINTS or report.is_open_ended:
        return ""
    return (
        f"{start} a behaviour that it alone has, if that occurs in under "
        f"{min(300 / n_points, 100):.0f}% of cases."
    )


def describe_forecast(answers: Answers, rows: Sequence[Row]) -> str:
    """Say what halving the widest interval of the tuned statistic would take."""
    report = answers.report
    name, arguments = list_requests(report)[0]
    widest = max(rows, key=lambda row: row.standard_error)
    if not report.cost or report.optimum or not 0 < widest.standard_error < np.inf:
        return ""
    if widest.bias > widest.standard_error or any(
        report.n_failures[-1:]
    ) * is_tail_study(report):
        # More of the same runs would not shrink what makes this interval wide.
        return ""
    total = answers.forecast(
        widest.standard_error / 2, name, arguments, select_shown(report)
    )
    if not np.isfinite(total):
        return ""
    subject = f"the interval of the {name.replace('_', ' ')}"
    subject += f" of {widest.label}" * (len(rows) > 1)
    more = max(float(f"{total - report.cost:.2g}"), 1)
    return (
        f"Halving {subject} would take "
        f'about {more:,.0f} more runs of "{get_unit(report)}", or their cost.'
    )


def rank_inputs(
    report: Report, region: FailureRegion
) -> list[tuple[str, float, float]]:
    """Return the name, the value and the importance of each input, the weightiest first."""
    values, shares = (
        np.hstack(list(d.values())) for d in (region.inputs, region.importance)
    )
    return sorted(
        zip(name_columns(report.input_sizes), values, shares), key=lambda x: -x[2]
    )


def _describe_tail(answers: Answers) -> list[Block]:
    """Say where the first limit is passed, if the study has the emulator to tell."""
    report = answers.report
    if not (is_tail_study(report) and report.may_emulate and answers.space is not None):
        return []
    tail = list_tails(report, list_requests(report)[0])[0]
    regions = describe_regions(answers, tail)
    if not regions or not regions[0].distance:
        return []
    cells = []
    for region in regions:
        drivers = rank_inputs(report, region)[:_MAX_DRIVERS]
        texts = [
            f"{k} = {x:.4g} ({share:.0%})" for k, x, share in drivers if share >= 0.01
        ]
        cells.append([f"{region.share:.0%}", ", ".join(texts)])
    count = "one region" if len(regions) == 1 else f"{len(regions)} separate regions"
    return [
        f"The emulator finds the tail of {tail.label} in {count}:",
        Table(["Share", "Most likely inputs that drive it (importance)"], cells, 2),
    ]


def describe_cut(report: Report) -> str:
    """Say that a table leaves components out, if it does."""
    is_cut = max(report.output_sizes.values()) > MAX_COMPONENTS
    return is_cut * (
        f"Only the first {MAX_COMPONENTS} components of a vector are shown; "
        "to_dataframe() has them all."
    )


def list_cautions(report: Report, rows: Sequence[Row]) -> list[Block]:
    """Return the warnings about a study and about some of its statistics."""
    texts = [*report.warnings, *list_warnings(rows)]
    loose = [
        row.label
        for row in rows
        if "probability" in row.statistic
        and 10 * row.value < row.upper
        # An event that was never seen has its own warning.
        and (row.value or not row.warnings)
    ]
    # The constraints of an optimum have their own verdicts.
    if loose and not report.optimum:
        texts.append(
            f"The runs do not settle the probability for {enumerate_words(loose)}, which "
            "may be over ten times the value given: quote its upper bound."
        )
    return list(map(Caution, dict.fromkeys(texts)))


def summarize(result: Any) -> Document:
    """Return the summary of a result."""
    answers, report = result._answers, result._report
    tuned, *others = list_requests(report)
    first = list_rows(answers, [tuned])
    rows = first + list_rows(answers, others)
    return Document(
        [
            *describe_optimum(report.optimum),
            state_answer(report, tuned, first[0]),
            tabulate_rows(rows, report.is_open_ended),
            describe_cut(report),
            *_describe_tail(answers),
            f"{describe_runs(result)} {report.choice}".strip(),
            f"{describe_kind(rows)} {describe_blind_spot(answers)}".strip(),
            describe_noise(answers, rows),
            *list_cautions(report, rows),
            describe_forecast(answers, first),
        ]
    )
