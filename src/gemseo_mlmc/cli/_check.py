"""The command ``check``."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._messages import warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.cli._console import Exit, say
from gemseo_mlmc.cli.study_file._study import StudyFile
from gemseo_mlmc.execution._evaluator import Evaluator
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results.report._document import Block, Document, Table, caution
from gemseo_mlmc.results.report._status import format_time
from gemseo_mlmc.runs._table import Runs, SeriesKey
from gemseo_mlmc.study._imported import read_imported
from gemseo_mlmc.study._loop import Loop

_COST_FACTOR = 3.0
"""A warning is given if a level's time and its declared cost differ by this factor."""


def _title(study: StudyFile, name: str) -> str:
    unit = study.words.units.get(name.partition("[")[0])
    return f"{name} ({unit})" if unit else name


def _find_center(study: StudyFile) -> Array:
    """Return the medians, the mode of each category, and the start of each design variable."""
    space = study.context.space
    start = study.design.start if study.design else {}
    return np.array(
        [
            law.category.probabilities.argmax()
            if law.category
            else start.get(name, law.compute_quantiles(np.array([0.5]))[0])
            for name, law in zip(name_columns(space.sizes), space.marginals)
        ],
        float,
    )


def _describe_inputs(study: StudyFile, center: Array) -> list[Block]:
    space = InputSpace(study.space)
    rows = []
    centers = dict(zip(name_columns(study.context.space.sizes), center))
    design_names = study.design.start if study.design else ()
    for name in design_names:
        rows.append([_title(study, name), f"{centers[name]:.5g}", "", "", ""])
    for name, law in zip(name_columns(space.sizes), space.marginals):
        if law.category:
            cells = [law.category.labels[round(centers[name])], "", "", ""]
        else:
            low, median, high = law.compute_quantiles(np.array([0.005, 0.5, 0.995]))
            cells = [f"{x:.5g}" for x in (median, *law.get_moments())]
            cells.append(f"{low:.4g} to {high:.4g}" if low < high else "")
        rows.append([_title(study, name), *cells])
    return [
        Table(["Input", "Checked at", "Mean", "Deviation", "99% lie within"], rows),
        *(
            f"From the measurements of {', '.join(one.names)}: {one.description}."
            for one in space.measured
        ),
    ]


def _run_levels(study: StudyFile, center: Array) -> list[Runs]:
    """Run each level once, as the study would, and keep the runs out of its store."""
    hierarchy = study.context.hierarchy
    settings = study.context.settings
    # Slurm keeps its jobs beside a store, and those of the study must be left alone.
    store = study.folder / "check"
    settings = settings.model_copy(update={"on_failure": "skip", "store": store})
    levels = range(len(hierarchy))
    asked = [
        Runs.ask(SeriesKey("check", k), np.arange(1), center[None]) for k in levels
    ]
    done: list[Runs] = []
    with closing(Evaluator(hierarchy, settings)) as evaluator:
        evaluator.start(asked, done.extend, np.arange(1.0, len(levels) + 1))
        evaluator.wait()
    return sorted(done, key=lambda runs: runs.key.level)


def _describe_values(values: Array) -> str:
    if len(values) == 1:
        return f"{values[0]:.6g}"
    known = values[~np.isnan(values)]
    count = (
        f"{len(known)} of {len(values)}" if len(known) < len(values) else len(values)
    )
    return f"{count} values, {known.min():.4g} to {known.max():.4g}"


def _describe_runs(study: StudyFile, done: list[Runs]) -> Table:
    hierarchy = study.context.hierarchy
    rows = [
        [_title(study, name), *(_describe_values(x.outputs[0, columns]) for x in done)]
        for name, columns in locate(hierarchy.output_sizes).items()
    ]
    rows.append(["Time", *(format_time(runs.durations[0]) for runs in done)])
    return Table(["", *(hierarchy.names[runs.key.level] for runs in done)], rows)


def _describe_cost(study: StudyFile, durations: Array) -> list[Block]:
    settings = study.context.settings
    hierarchy = study.context.hierarchy
    if settings.budget is None:
        return ["With no budget, the cost depends on the rmse."]
    seconds = settings.budget * float(durations[-1])
    jobs = settings.executor.jobs if settings.executor else settings.n_processes
    total = f"{float(f'{seconds / 3600:.2g}'):g} hours"
    if seconds < 7200:
        total += f" ({format_time(seconds)})"
    text = (
        f'The budget of {settings.budget:g} runs of "{hierarchy.names[-1]}" will cost '
        f"about {total} of runs"
    )
    if jobs > 1:
        text += f", or at best {format_time(seconds / jobs)} with {jobs} at once"
    blocks: list[Block] = [f"{text}."]
    if (costs := hierarchy.given_costs) is None:
        return blocks
    for name, cost, duration in zip(hierarchy.names, costs, durations):
        ratio = duration / durations[-1] / (cost / costs[-1])
        # Shorter times are mostly noise, and cost nothing anyway.
        if abs(np.log(ratio)) > np.log(_COST_FACTOR) and durations.max() > 0.1:
            blocks.append(
                caution(
                    f'The cost of "{name}" is {cost:g}, and its time says {cost * ratio:.2g}. '
                    "Correct it before the first run, or remove the costs to have them measured."
                )
            )
    return blocks


def check(study: StudyFile) -> Exit:
    """Show what a study file says, and what one run of each level gives and takes."""
    context = study.context
    center = _find_center(study)
    names = context.hierarchy.names
    say(Document(_describe_inputs(study, center)))
    warnings: list[str] = []
    for old in (imported := read_imported(context, warnings)):
        say(f'{len(old.rows):,} runs of "{names[old.key.level]}" are imported.')
    if context.settings.runs is not None and not imported:
        warnings.append('No run is imported from "runs".')
    for message in warnings:
        warn(message)
    if study.is_plain and not imported:
        # Planning the first round finds a budget that is too small.
        sampler = study.algorithm._create_sampler(context)
        Loop(study.algorithm.ALGO_NAME, sampler, None).advance()
    say("Running each level once at these inputs.")
    runs = _run_levels(study, center)
    done = [one for one in runs if not one.failures]
    if done:
        say(_describe_runs(study, done))
    if len(done) < len(runs):
        raise ModelFailureError(
            "\n".join(
                f'The level "{names[one.key.level]}" failed: {reason}.'
                for one in runs
                for reason in one.failures.values()
            )
        )
    if study.observations:
        for found in study.observations.lay_out(context.hierarchy.output_sizes):
            say(
                f'The measurements of "{found.name}" are {_describe_values(found.values)}.'
            )
    durations = np.array([max(one.durations[0], 1e-9) for one in done])
    say(Document(_describe_cost(study, durations)))
    if study.folder.exists():
        say(f'The files of these runs are in "{study.folder}".')
    say("The study file is ready to run.")
    return Exit.SUCCESS
