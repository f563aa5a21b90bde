"""The loop, driven by workers."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from time import monotonic, perf_counter
from typing import Any

import gemseo
import numpy as np
from tqdm import tqdm

from gemseo_mlmc._errors import ModelFailureError, StudyInterrupted
from gemseo_mlmc._messages import LOGGER, warn
from gemseo_mlmc._pulse import listen
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.execution._executors import count_workers
from gemseo_mlmc.results._record import tabulate_runs
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs._table import Runs
from gemseo_mlmc.samplers._idle import IdleSampler
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.study._conclusion import NoEstimateError
from gemseo_mlmc.study._editions import update_store
from gemseo_mlmc.study._loop import Loop

_PERIOD = 1.0
_FORMAT = (
    "{percentage:3.0f}%|{bar}| {n:.4g}/{total:.6g} [{elapsed}<{remaining}{postfix}]"
)
_OPEN_FORMAT = "cost {n:.4g} [{elapsed}{postfix}]"

_FEW_WORKERS = 8
"""Up to this many workers, the rounds and so the result are those of a serial run."""


class Progress:
    """Logs the budget spent and the current error, once a second at most."""

    def __init__(self, budget: float | None, is_enabled: bool) -> None:
        self._budget = budget
        self._is_enabled = is_enabled and gemseo.configuration.enable_progress_bar
        self._start = self._last = monotonic()

    def update(self, spent: float, error: float | None, is_last: bool = False) -> None:
        """Log a line, if one is due."""
        now = monotonic()
        if self._is_enabled and (is_last or now > self._last + _PERIOD):
            self._last = now
            line = tqdm.format_meter(
                min(spent, self._budget or spent),
                self._budget,
                now - self._start,
                bar_format=_FORMAT if self._budget else _OPEN_FORMAT,
                postfix=None if error is None else f"error={error:.3g}",
            )
            LOGGER.info("    %s", line)


def run_study(
    algo_name: str,
    sampler: Sampler,
    fixed: Mapping[str, Array] | None = None,
    evaluator: Evaluator | None = None,
) -> MultilevelStatistics:
    """Run a study to its end, or to its time limit.

    Args:
        algo_name: The name of the algorithm.
        sampler: Its choices.
        fixed: The values of inputs that are not uncertain.
        evaluator: Workers that outlive the study; by default, it has its own.
    """
    context = sampler.context
    settings = context.settings
    deadline = perf_counter() + (settings.max_time or np.inf)
    with ExitStack() as stack:
        if evaluator is None:
            evaluator = Evaluator(context.hierarchy, settings)
            stack.callback(evaluator.close)
        n_workers = settings.n_processes
        if settings.executor is not None:
            n_workers = count_workers(settings.executor)
        context.n_workers = n_workers
        if context.batch_size is None and n_workers > _FEW_WORKERS:
            context.batch_size = 4 * n_workers
        store = (
            stack.enter_context(Store(settings.store, True)) if settings.store else None
        )
        is_idle = settings.budget == 0
        note = store and update_store(context, store, None if is_idle else evaluator)
        if note:
            LOGGER.warning(note)
        loop = Loop(algo_name, IdleSampler(context) if is_idle else sampler, store)
        try:
            _drive(loop, evaluator, fixed, deadline)
            statistics = loop.get_result("its max_time has passed")
        except KeyboardInterrupt:
            raise _attach_runs(StudyInterrupted(), loop) from None
        except NoEstimateError as error:
            late = TimeoutError(
                f"The max_time of {settings.max_time} s has passed. {error}"
            )
            raise _attach_runs(late, loop) from None
        except ModelFailureError as error:
            _attach_runs(error, loop)
            raise
    for message in statistics.warnings:
        warn(message)
    return statistics


def _drive(
    loop: Loop, evaluator: Evaluator, fixed: Mapping[str, Array] | None, deadline: float
) -> None:
    context = loop.context
    table = loop.table
    progress = Progress(context.stop.budget, context.settings.enable_progress_bar)

    spent = 0.0

    def get_error() -> float | None:
        return next(
            (b.estimate[1] for b in reversed(table.batches) if b.estimate), None
        )

    def record(parts: list[Runs]) -> None:
        nonlocal spent
        loop.record(parts)
        spent += sum(context.get_row_price(r.key) * r.attempts.sum() for r in parts)
        progress.update(spent, get_error())

    is_late = False
    while (asked := loop.advance()) and not is_late:
        costs = context.costs
        waiting = sum(context.get_row_price(r.key) * len(r.rows) for r in asked)
        spent = context.spent - waiting
        evaluator.needs_every_level = loop.sampler.needs_whole_batches
        evaluator.start(asked, record, costs, max(context.left, 0), fixed, (), deadline)
        if evaluator.is_parallel and deadline == np.inf:
            with listen(evaluator.poll):
                for part in loop.sampler.prepare():
                    evaluator.wait({request.key for request in part})
        evaluator.wait()
        is_late = perf_counter() > deadline
    progress.update(context.spent, get_error(), is_last=True)


def _attach_runs(error: Any, loop: Loop) -> BaseException:
    """Give an error the runs so far, and say where they are."""
    context = loop.context
    error.runs = [
        tabulate_runs(loop.table.get_runs(level), context.layout)
        for level in range(len(context.hierarchy))
    ]
    count = sum(map(len, error.runs))
    store = context.settings.store
    if store:
        advice = f'The {count} finished runs are in "{store}": the same call resumes.'
    else:
        advice = (
            f"The {count} finished runs are in this exception's attribute runs, which the "
            'setting runs takes; with store="study.db", a study can be resumed.'
        )
    error.args = (" ".join([*error.args, advice]),)
    return error
