"""The command ``run``."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc.cli._console import Console, Exit, say
from gemseo_mlmc.cli.study_file._study import StudyFile
from gemseo_mlmc.results._answers import keep_all
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._document import Block, Document
from gemseo_mlmc.results.report._summary import (
    judge_risk,
    list_cautions,
    state_answer,
    state_verdict,
)
from gemseo_mlmc.results.report._view import View
from gemseo_mlmc.runs.files._export import check_destination
from gemseo_mlmc.study._conclusion import describe_unfinished


def _advise_restart(error: StoreError, store: Path) -> StoreError:
    """Return the refusal of a store with the advice that suits a file named after it."""
    reason, found, _ = str(error).partition(" Use another file;")
    old = f"{store.stem}_old.db"
    advice = (
        f' Undo the change, or rename the store to "{old}" to start again. If its runs '
        f'still hold, runs = "{old}" at the top of the file then imports them.'
    )
    return StoreError(
        re.sub(r'"[^"]*\.db"', f'"{store.name}"', reason) + advice * bool(found)
    )


def _judge(
    study: StudyFile, statistics: MultilevelStatistics
) -> tuple[list[Block], list[str]]:
    """Return what to add to the summary about the limits, and their verdicts."""
    report, limits = statistics._report, study.limits
    if report.optimum:
        verdicts = [row["verdict"].capitalize() for row in report.optimum["rows"]]
        return [], verdicts + ["Fails"] * (not report.optimum["is_feasible"])
    if not limits.thresh:
        return [], []
    view = View(statistics._answers, (), study.words.labels)
    request = "probability", limits.arguments
    rows = [row for own in view.read(request, select=keep_all).values() for row in own]
    risks = [limits.risks.get(row.output) for row in rows]
    blocks: list[Block] = []
    if request != view.tuned:
        blocks += [state_answer(view, row) for row in rows]
        known = list_cautions(view, [])
        blocks += [x for x in list_cautions(view, [request]) if x not in known]
    blocks += [state_verdict(view, *pair) for pair in zip(rows, risks)]
    return blocks, [judge_risk(row, risk) for row, risk in zip(rows, risks) if risk]


def _write(study: StudyFile, result: Any, page: Path) -> list[Path]:
    """Write the report, and the draws of a posterior."""
    options: dict[str, Any] = {"title": study.title, "labels": study.words.labels}
    if isinstance(result, MultilevelStatistics):
        options |= study.limits.arguments | {"outputs": study.outputs.shown}
        return [result.write_report(page, risk=study.limits.risks or None, **options)]
    draws = page.with_name(f"{page.stem}_posterior.csv")
    result.samples.to_csv(draws, index=False)
    return [result.write_report(page, **options), draws]


def run(study: StudyFile, console: Console) -> Exit:
    """Run a study or resume it, print its summary and write its report."""
    page = study.path.with_suffix(".html")
    check_destination(page)
    verb = "Resuming" if study.store.exists() else "Starting"
    say(f'{verb} the study in "{study.store.name}". Ctrl-C loses no finished run.')
    try:
        result = study.execute()
    except StoreError as error:
        raise _advise_restart(error, study.store) from None
    blocks, verdicts = _judge(study, getattr(result, "statistics", result))
    summary = f"{result}\n{Document(blocks)}".strip()
    console.release_held(summary)
    say(summary)
    for path in _write(study, result, page):
        say(f'Wrote "{path}".')
    if describe_unfinished("its max_time has passed") in result.warnings:
        return Exit.UNFINISHED
    if "Fails" in verdicts:
        return Exit.FAILS
    return Exit.IN_DOUBT if "In doubt" in verdicts else Exit.SUCCESS
