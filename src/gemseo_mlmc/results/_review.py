"""What a user must be told of an emulator, and of the runs behind a result."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._aliasing import Aliases
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.planning._allocation import describe_chain
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._record import StudyRecord

_FEW_RUNS = 3
"""Fewer runs of the reference leave no error to hold out."""

_FEW_UNEXPLAINED = 30
"""With no emulator to help, fewer runs can miss a long tail."""

_UNSEEN = 0.02
"""The probability beyond the range of the runs from which the user is told."""

_MOSTLY_UNSEEN = 0.2
"""The same, from which runs that were made elsewhere are refused."""


def _find_unreached(coordinates: Coordinates, runs: Array, least: float) -> Array:
    """Return a mask of the inputs whose law has some probability beyond some runs."""
    unit = draw_net(1024, coordinates.space.dimension, create_generator("review"))
    sample = coordinates.locate_inputs(coordinates.space.from_unit(unit).values).values
    shares = np.maximum((sample < runs.min(0)).mean(0), (sample > runs.max(0)).mean(0))
    # A design variable has no distribution.
    shares *= np.ptp(sample, axis=0) > 0
    shares[list(coordinates.space.seeds)] = 0
    # By chance alone, one of the ends is left this bare in one study in a hundred.
    chance = 1 - (0.005 / runs.shape[1]) ** (1 / len(runs))
    return shares > max(chance, least)


def check_coverage(answers: Answers) -> None:
    """Refuse runs that cannot show the outputs over the law of the inputs.

    Nothing bounds what an output does far beyond its runs, or between two values of an input.
    """
    posterior = answers.posterior
    runs = posterior.reference.sites.values
    names = np.array(name_columns(answers.record.run_sizes))
    is_continuous = posterior.coordinates.space.is_smooth
    counts = np.array([len(np.unique(column)) for column in runs.T])
    if (is_coarse := is_continuous & (counts < min(3, len(runs)))).any():
        msg = (
            f"The reference's runs have two values of {quote(names[is_coarse][:10])} at most, and "
            "cannot show what the outputs do at others. Add runs at other values, or give "
            "a discrete law."
        )
        raise ValueError(msg)
    blocks = [own.sites.values for own in posterior.runs.values()]
    tried = np.vstack([*blocks, *answers.evidence.failed[-1]])
    is_unreached = _find_unreached(posterior.coordinates, tried, _MOSTLY_UNSEEN)
    if (is_unreached := is_unreached & is_continuous).any():
        msg = (
            f"Much of the distribution of {quote(names[is_unreached][:10])} lies beyond "
            "every run. Check its units, or give the table as runs to estimate_statistics, "
            "which adds its own."
        )
        raise ValueError(msg)


def review(answers: Answers) -> None:
    """Add to a record how well any emulator predicts, and the reasons to be careful."""
    if answers.estimator is None:
        _review_emulator(answers)
    if answers.estimator is None and not answers.record.covers_inputs:
        _review_design(answers.record, answers.posterior)
    _review_labels(answers)
    _review_meshes(answers)


def _review_emulator(answers: Answers) -> None:
    record = answers.record
    posterior = answers.posterior
    names = record.level_names
    n_runs = posterior.n_runs
    used = posterior.used_levels
    record.q2.update(
        {names[k]: posterior.compute_q2(k).tolist() for k in posterior.runs}
    )
    # A level whose runs have failed was not left out by choice.
    failed = enumerate(answers.evidence.failed)
    broken = [k for k, x in failed if k not in posterior.runs and any(map(len, x))]
    record.choice = record.choice or describe_chain(names, [*used, *broken])
    texts = record.warnings
    is_blind = len(used) == 1 and np.median(record.q2[names[-1]]) < 0.3
    if rejected := posterior.rejected_levels:
        texts.append(
            f"The runs of {quote(names[k] for k in rejected)} that were brought "
            "contradict the new ones, and are left out. Check their units, and that no "
            "two levels are swapped."
        )
    for output, own in zip(record.output_sizes, posterior.outputs):
        if wrong := sorted({k for one in own.scalars for k in one.contradicted}):
            texts.append(
                f'The Jacobian of "{output}" in {quote(names[k] for k in wrong)} contradicts '
                "the values, and is left out. Check its signs, its units and the order of its "
                "columns; or the output may jump, or be noisy."
            )
    if not np.ptp(posterior.reference.outputs, axis=0).any():
        texts.append(
            f"The outputs took one value in all {len(posterior.reference.sites)} runs of the "
            "reference. If they can take others, it is too seldom for these runs to show."
        )
    elif n_runs < _FEW_RUNS + (len(used) == 1):
        texts.append(
            f"The runs are too few to trust the interval ({n_runs} points on the "
            "reference level). Raise the budget."
        )
    elif posterior.has_failed.any() and not record.is_tail_study:
        texts.append(
            "The emulator mispredicts runs that it has not seen, as when the output jumps or "
            "peaks. The intervals are wider for it, and may still be too narrow. A larger "
            'budget, or algo_name="MLMC", gives a sample instead.'
        )
    elif is_blind and n_runs < _FEW_UNEXPLAINED:
        texts.append(
            f"The emulator explains little of the output, and {n_runs} runs of the reference "
            "are too few to trust the intervals of its spread and tails. Raise the budget."
        )


def _review_design(record: StudyRecord, posterior: Posterior) -> None:
    """Warn of runs that do not cover the law of the inputs."""
    runs = posterior.reference.sites.values
    is_unreached = _find_unreached(posterior.coordinates, runs, _UNSEEN)
    if is_unreached.any():
        unreached = np.array(name_columns(record.run_sizes))[is_unreached]
        record.warnings.append(
            f"The distribution of {quote(unreached[:10])} reaches beyond the runs of the "
            "reference: there, the estimate is an extrapolation."
        )
    # The runs of a search gather at its optimum, which is all that they need to show.
    if not record.optimum and any(isinstance(x, Aliases) for x in posterior.hidden):
        record.warnings.append(
            "The runs cannot show every curvature and interaction: an input takes two values "
            "only, or the inputs vary one at a time, or two of them move together. The "
            "intervals allow for these as a guess: add runs at random points."
        )


def _review_meshes(answers: Answers) -> None:
    """Warn of meshes that do not converge; with too few runs of them, drop the limit."""
    record = answers.record
    if not record.meshes:
        return
    if not answers.posterior.mesh_sizes:
        record.meshes = None
        record.warnings.append(
            f"{record.algo_name} has made too few runs of the coarser meshes to extrapolate: "
            "these are the statistics of the finest mesh, without its own error."
        )
    elif len(answers.posterior.mesh_sizes) == 2 and not record.meshes.order:
        record.warnings.append(
            f"Only {quote(record.level_names[k] for k in answers.posterior.mesh_sizes)} have "
            "enough runs, and two meshes cannot show their order of convergence: it is "
            "taken to be about 1 or 2. Give convergence_order, or see to the other meshes."
        )
    faults = dict(
        zip(record.output_sizes, (o.fault for o in answers.posterior.outputs))
    )
    for fault in sorted(set(faults.values()) - {""}):
        record.warnings.append(
            f"The meshes {fault} for {quote(k for k in faults if faults[k] == fault)}. "
            "The value is a guess, and its interval is wide or open. "
            "Refine further; a stress at a sharp corner has no limit."
        )


def _review_labels(answers: Answers) -> None:
    """Name the labels of categories at which the reference has no run."""
    space = answers.space
    record = answers.record
    blocks = [x for x, _ in answers.evidence.list_blocks()]
    if space is None or not (blocks and space.categories):
        return
    names = name_columns(space.sizes)
    cases = []
    for column, index in space.list_missing_labels(np.vstack(blocks)):
        category = space.categories[column]
        label = category.labels[index]
        chance = category.probabilities[index]
        cases.append(f'{names[column]} = "{label}" (a chance of {chance:.2g})')
    if len(cases) > 5:
        cases[5:] = ["others"]
    if cases:
        record.warnings.append(
            f'No run of "{record.level_names[-1]}" that succeeded has '
            f"{' or '.join(cases)}. The intervals "
            "can miss what happens then: add such runs, as Auto does."
        )


def review_target(answers: Answers, excess: float) -> None:
    """Warn of a target that the runs have done their part for, and that is still missed."""
    record = answers.record
    _, rmse, is_relative = record.goal
    if not (rmse and excess <= 1 and answers.is_shifted):
        return
    for answer in answers.get(record.statistic, record.statistic_arguments).values():
        estimate = answer.estimate
        errors = np.hypot(estimate.standard_error, estimate.bias)
        if (
            errors > 1.05 * rmse * (np.abs(estimate.value) if is_relative else 1)
        ).any():
            sources = " and the ".join(list(estimate.error_budget)[1:])
            record.warnings.append(
                f"The target rmse of {rmse:g} is out of reach of more runs: the error is "
                f"{errors.max():.3g} with that of the {sources}."
            )
            return
