"""Driving the loop: the workers, the store and the progress bar, outside the maths."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from gemseo_mlmc._errors import ModelFailureError, StudyInterrupted
from gemseo_mlmc._messages import warn
from gemseo_mlmc._pulse import listen
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._sampler import Sampler
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.execution._executors import count_workers
from gemseo_mlmc.results._report import tabulate_runs
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Runs
from gemseo_mlmc.study._archive import Archive
from gemseo_mlmc.study._loop import Loop
from gemseo_mlmc.study._progress import Progress

_FEW_WORKERS = 8
"""Up to this many workers, the rounds and so the result are those of a serial run."""


def run_study(
    algo_name: str,
    sampler: Sampler,
    fixed: Mapping[str, Array] | None = None,
    evaluator: Evaluator | None = None,
) -> MultilevelStatistics:
    """Run a study to its end.

    Args:
        algo_name: The name of the algorithm.
        sampler: Its choices.
        fixed: The values of inputs that are not uncertain.
        evaluator: Workers that outlive the study; by default, it has its own.
    """
    context, settings = sampler.context, sampler.context.settings
    with ExitStack() as stack:
        if evaluator is None:
            evaluator = Evaluator(context.hierarchy, settings)
            stack.callback(evaluator.close)
        n_workers = settings.n_processes
        if settings.executor is not None:
            n_workers = count_workers(settings.executor)
        batch_size = settings.batch_size
        if batch_size is None and n_workers > _FEW_WORKERS:
            batch_size = 4 * n_workers
        goals, archive = [context.goal], None
        if settings.store:
            store = stack.enter_context(Store(settings.store, writable=True))
            archive = Archive(store, context, algo_name)
            goals, batch_size = archive.resume(batch_size)
        loop = Loop(algo_name, sampler, goals, batch_size)
        try:
            _drive(loop, evaluator, archive, fixed)
            statistics = loop.get_result()
        except KeyboardInterrupt:
            raise _attach_runs(StudyInterrupted(), loop, settings.store) from None
        except ModelFailureError as error:
            _attach_runs(error, loop, settings.store)
            raise
        if archive is not None:
            archive.finish(statistics if context.masks is None else None, goals[-1])
    for message in statistics.warnings:
        warn(message)
    return statistics


def _drive(
    loop: Loop,
    evaluator: Evaluator,
    archive: Archive | None,
    fixed: Mapping[str, Array] | None,
) -> None:
    context = loop.context
    progress = Progress(context.goal.budget, context.settings.enable_progress_bar)
    spent, is_checked = 0.0, False

    def record(runs: Runs) -> None:
        nonlocal spent, is_checked
        if archive is not None:
            archive.record([runs])
        context.book.add([runs])
        if not is_checked:
            is_checked = loop.check_request()
        spent += costs[runs.key[1]] * runs.attempts.sum()
        progress.update(spent, loop.history[-1][2] if loop.history else None)

    for requests in loop.run():
        if archive is not None:
            archive.check_points(requests)
        spent, costs = context.spent, context.costs
        spare = context.left - context.get_price_of(requests)
        missing = context.get_missing(requests)
        evaluator.start(missing, record, costs, max(spare, 0), fixed)
        if missing and evaluator.is_parallel:
            with listen(evaluator.poll):
                for part in loop.sampler.prepare():
                    evaluator.wait(part)
        evaluator.wait()
    progress.update(context.spent, loop.history[-1][2], is_last=True)


def _attach_runs(
    error: ModelFailureError | StudyInterrupted, loop: Loop, store: Path | None
) -> BaseException:
    """Give an error the runs so far, and say where they are."""
    context, hierarchy = loop.context, loop.context.hierarchy
    error.runs = [
        tabulate_runs(context.book.get_runs(level), context.layout)
        for level in range(len(hierarchy))
    ]
    count = sum(map(len, error.runs))
    if store:
        advice = f'The {count} finished runs are in "{store}": the same call resumes.'
    else:
        advice = (
            f"The {count} finished runs are in this exception's attribute runs; with "
            'store="study.db", a study can be resumed.'
        )
    error.args = (" ".join([*error.args, advice]),)
    return error
