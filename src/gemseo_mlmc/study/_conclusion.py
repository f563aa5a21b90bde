"""From what an algorithm concludes to the result that the user gets."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

from gemseo_mlmc.functionals._catalog import TAILS
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.regressors._predictors import describe_surrogate
from gemseo_mlmc.results._record import StudyRecord, count_reasons
from gemseo_mlmc.results._review import review, review_target
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._table import RunTable, StoredStudy
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._pricing import list_unpriced
from gemseo_mlmc.samplers._sampler import Conclusion, Sampler
from gemseo_mlmc.study._from_data import estimate_from_runs
from gemseo_mlmc.study._problem import describe_labels


class NoEstimateError(ValueError):
    """The runs so far are too few to estimate anything."""


def describe_unfinished(reason: str) -> str:
    """Return the warning that comes with an estimate so far."""
    return f"The study is not finished, as {reason}: this is the estimate so far."


def estimate_plainly(
    table: RunTable,
    input_sizes: dict[str, int],
    output_sizes: dict[str, int],
    names: Sequence[str],
    costs: Sequence[float] | None,
    warnings: list[str],
) -> MultilevelStatistics:
    """Estimate without the algorithm, from the finished runs that pass for random.

    Each series is cut at its first unfinished run, as the quickest runs are a biased sample.
    """
    runs: list[list] = [[] for _ in names]
    for key, size in table.sizes.items():
        if key.kind in ("random", "nets"):
            stop = int((table[key].attempts[:size] > 0).cumprod().sum())
            if table[key].get_successes(stop).any():
                runs[key.level].append(table[key].get_block(stop))
    if sum(len(inputs) for inputs, _ in runs[-1]) < 2:
        msg = "There is no estimate until more runs of the reference have ended."
        raise NoEstimateError(msg)
    return estimate_from_runs(runs, input_sizes, output_sizes, names, costs, warnings)


def conclude(
    study: StoredStudy, sampler: Sampler, warnings: Sequence[str], reason: str = ""
) -> MultilevelStatistics:
    """Return the statistics of a study.

    Args:
        study: The study.
        sampler: Its algorithm.
        warnings: What has been noticed so far.
        reason: Why the study is not finished, if it is not.
    """
    context = sampler.context
    table = context.table
    hierarchy = context.hierarchy
    texts = [describe_unfinished(reason), *warnings] if reason else list(warnings)
    try:
        with table.hide_open_batch() if sampler.needs_whole_batches else nullcontext():
            context.refresh()
            conclusion = sampler.conclude() if table.batches or table.imported else None
            if conclusion is not None:
                if not reason and context.stop.rmse and conclusion.excess > 1:
                    rmse = context.stop.rmse
                    texts.append(
                        f"The target rmse of {rmse:g} was not reached: the error is "
                        f"{rmse * conclusion.excess**0.5:.3g}, and the target is out of "
                        "reach of the budget or of the levels. This is the best estimate."
                    )
                statistics = _publish(study, context, conclusion, texts)
                statistics._record.is_finished = not reason
                return statistics
    finally:
        context.refresh()
    sizes = context.space.sizes, hierarchy.output_sizes
    costs = context.costs.tolist()
    statistics = estimate_plainly(table, *sizes, hierarchy.names, costs, texts)
    statistics._record.label(describe_labels(context))
    statistics._record.is_finished = not reason
    return statistics


def _publish(
    study: StoredStudy, context: Context, conclusion: Conclusion, texts: list[str]
) -> MultilevelStatistics:
    table = context.table
    hierarchy = context.hierarchy
    budget = context.stop.budget
    if context.has_skipped_points:
        counts = ", ".join(
            f'{count} of "{name}"'
            for name, count in zip(hierarchy.names, context.n_failures)
            if count
        )
        if context.settings.on_failure == "skip":
            texts.append(
                f"Some runs failed and their points were skipped: {counts}. The estimate "
                "holds only where the models succeed."
            )
        elif context.settings.statistic not in TAILS:
            texts.append(
                f"Some runs failed: {counts}. They count as past every limit, but means and "
                "variances are those of the runs that succeed."
            )
    n_evaluations = context.n_evaluations
    n_jacobians = context.n_jacobians.copy()
    cost = context.spent
    for runs in table.list_asked():
        n_evaluations[runs.key.level] -= len(runs.rows)
        n_jacobians[runs.key.level] -= len(runs.rows) * runs.key.is_differentiated
        cost -= len(runs.rows) * context.get_row_price(runs.key)
    kinds = {key.kind for key in (*context.sizes, *table.imported)}
    section = conclusion.section
    record = StudyRecord(
        algo_name=study.algorithm,
        input_sizes=dict(
            section.wiring.uncertain_sizes if section else context.space.sizes
        ),
        output_sizes=hierarchy.output_sizes,
        level_names=list(hierarchy.names),
        level_costs=context.costs.tolist(),
        n_evaluations=n_evaluations.tolist(),
        n_failures=context.n_failures.tolist(),
        cost=budget if budget and abs(cost - budget) < 1e3 * SLACK else cost,
        surrogate_cost=float(conclusion.surrogate_cost),
        n_jacobians=n_jacobians.tolist(),
        unpriced_jacobians=list_unpriced(context) if conclusion.reader else [],
        statistic=context.settings.statistic,
        statistic_arguments=context.settings.statistic_arguments,
        is_open_ended=hierarchy.is_open,
        is_random=kinds == {"random"},
        q2={name: q2.tolist() for name, q2 in conclusion.q2.items()},
        history=[[b.cost, *b.estimate] for b in table.batches if b.estimate],
        choice=conclusion.choice,
        warnings=list(dict.fromkeys(texts + conclusion.warnings)),
        surrogates=list(map(describe_surrogate, conclusion.surrogates)),
        failure_reasons=count_reasons(table),
        may_emulate=conclusion.may_emulate,
        settings={"algo_name": study.algorithm, **study.settings},
        goal=study.goal,
        gives_limit=context.gives_limit or conclusion.may_emulate,
        failures_exceed=context.settings.on_failure == "exceed",
        commands={
            name: model.runner.recipe.line
            for name, model in zip(hierarchy.names, hierarchy.models)
            if model.runner
        },
        files={
            name: digest
            for model in hierarchy.models
            for name, digest in (
                model.runner.recipe.digests if model.runner else {}
            ).items()
        },
        covers_inputs=conclusion.covers_inputs,
        checks=conclusion.checks,
        optimum=conclusion.optimum,
        section=section,
        meshes=context.meshes,
    )
    record.label(describe_labels(context))
    evidence = context.get_evidence()
    statistics = MultilevelStatistics(
        conclusion.estimator, record, evidence, context.space
    )
    if conclusion.reader is not None:
        statistics._answers.adopt(conclusion.reader)
    if conclusion.reader or conclusion.estimator:
        review(statistics._answers)
    review_target(statistics._answers, conclusion.excess)
    return statistics
