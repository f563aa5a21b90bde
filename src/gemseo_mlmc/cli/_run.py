"""The command ``run``, and ``report`` for a study file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gemseo_mlmc._errors import StoreError
from gemseo_mlmc.analyses._load import read_result
from gemseo_mlmc.cli._console import Console, Exit, say
from gemseo_mlmc.cli.study_file._study import StudyFile
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.results._answers import keep_all
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._document import Block, Document
from gemseo_mlmc.results.report._summary import (
    NO_VERDICT,
    judge_risk,
    list_cautions,
    state_answer,
    state_verdict,
)
from gemseo_mlmc.results.report._view import View
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs.files._export import check_destination
from gemseo_mlmc.study._problem import check_derived, check_problem, has_settings


@contextmanager
def _advise_run() -> Iterator[None]:
    """Reword the refusal of a store for a study file, whose store cannot be chosen."""
    try:
        yield
    except StoreMismatchError as error:
        advice = (
            "The command run keeps the runs that hold; with budget = 0, it makes none."
        )
        msg = f"{error.reason} {advice}"
        raise StoreError(msg) from None


def _name_draws(page: Path) -> Path:
    return page.with_name(f"{page.stem}_posterior.csv")


def _check_ours(path: Path, *marks: str) -> None:
    """Refuse to overwrite a file that has none of the words which ours would have."""
    if path.is_file():
        words = set(re.findall(r'[^\s,"<>]+', path.read_text("utf-8", "replace")))
        if words and words.isdisjoint(marks):
            raise ValueError(
                f'This command would overwrite "{path}", which it did not write: move it.'
            )


def _announce(study: StudyFile) -> str:
    """Say whether the command resumes a study, or starts one that has its own budget."""
    name = study.store.name
    studies = []
    if study.store.is_file() and study.store.stat().st_size:
        with Store(study.store, writable=False, check=False) as store, store.read():
            studies = store.get_studies()
    if not studies:
        return f'Starting the study in "{name}".'
    if not study.is_plain or any(
        one.algorithm == study.algorithm.ALGO_NAME and has_settings(one, study.context)
        for one in studies
    ):
        return f'Going on from the runs in "{name}".'
    return (
        f'The limits or the settings are not those of "{name}", so this study has a '
        "budget of its own. With budget = 0, the stored runs would give the answer."
    )


def _judge(
    study: StudyFile, statistics: MultilevelStatistics
) -> tuple[list[Block], list[str]]:
    """Return what to add to the summary about the limits, and their verdicts."""
    record = statistics._record
    limits = study.limits
    if record.optimum:
        verdicts: list[str] = [row.verdict for row in record.optimum.rows]
        if not record.optimum.is_within:
            verdicts.append("fails")
        return [], verdicts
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
    if record.is_rejected:
        return [*blocks, NO_VERDICT], ["in doubt"]
    blocks += [state_verdict(view, *pair) for pair in zip(rows, risks)]
    return blocks, [judge_risk(row, risk) for row, risk in zip(rows, risks) if risk]


def _write(study: StudyFile, result: Any, page: Path) -> list[Path]:
    """Write the report, and the draws of a posterior."""
    options: dict[str, Any] = {"title": study.title, "labels": study.words.labels}
    options |= study.limits.arguments | {"risk": study.limits.risks or None}
    if isinstance(result, MultilevelStatistics):
        result._record.files |= study.list_files()
        return [result.write_report(page, outputs=study.outputs.shown, **options)]
    result._study._record.files |= study.list_files()
    draws = _name_draws(page)
    result.samples.to_csv(draws, index=False)
    return [result.write_report(page, **options), draws]


def _conclude(study: StudyFile, result: Any, page: Path, console: Console) -> Exit:
    statistics = getattr(result, "statistics", result)
    blocks, verdicts = _judge(study, statistics)
    summary = f"{result}\n{Document(blocks)}".strip()
    console.release_held(summary)
    say(summary)
    for path in _write(study, result, page):
        say(f'Wrote "{path}".')
    if not statistics._record.is_finished:
        return Exit.UNFINISHED
    if "fails" in verdicts:
        return Exit.FAILS
    return Exit.IN_DOUBT if "in doubt" in verdicts else Exit.SUCCESS


def run(study: StudyFile, console: Console) -> Exit:
    """Run a study or resume it, print its summary and write its report."""
    page = study.path.with_suffix(".html")
    check_destination(page)
    _check_ours(page, "gemseo-mlmc")
    if study.observations is not None:
        _check_ours(_name_draws(page), *name_columns(study.context.space.sizes))
    say(Document([f"{_announce(study)} Ctrl-C loses no finished run."]))
    return _conclude(study, study.execute(), page, console)


def report(study: StudyFile, console: Console, page: Path | None) -> Exit:
    """Do as :func:`run` does with the runs that the store has, and leave it as it is."""
    if not study.is_plain:
        msg = "For a design or a calibration, run writes the report; it repeats no run."
        raise ValueError(msg)
    page = page or study.path.with_suffix(".html")
    context = study.context
    check_destination(page)
    with _advise_run(), Store(study.store, writable=False) as store:
        with store.read():
            problem = store.get("problem")
            context.table = store.get_table()
        check_problem(context, problem, study.store)
        check_derived(context, problem, study.store)
    result = read_result(study.store)
    if result._record.meshes != context.meshes:
        msg = "The meshes have changed: run reads the store again, and repeats no run."
        raise ValueError(msg)
    result._record.units = study.words.units
    return _conclude(study, result, page, console)
