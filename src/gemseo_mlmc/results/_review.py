"""What a user must be told of an emulator, and of the runs behind a result."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._catalog import TAILS
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._streams import create_generator, draw_net
from gemseo_mlmc.planning._chains import describe_chain
from gemseo_mlmc.results._answers import Answers

_FEW_RUNS = 3
"""Fewer runs of the reference leave no error to hold out."""

_FEW_UNEXPLAINED = 30
"""With no emulator to help, fewer runs can miss a long tail."""

_UNSEEN = 0.02
"""The probability beyond the range of the runs from which the user is told."""


def _find_unreached(runs: Array, sample: Array) -> Array:
    """Return a mask of the inputs whose law goes well beyond the reference's runs."""
    shares = np.maximum((sample < runs.min(0)).mean(0), (sample > runs.max(0)).mean(0))
    # A design variable has no distribution.
    shares *= np.ptp(sample, axis=0) > 0
    # By chance alone, one of the ends is left this bare in one study in a hundred.
    chance = 1 - (0.005 / runs.shape[1]) ** (1 / len(runs))
    return shares > max(chance, _UNSEEN)


def review_emulator(answers: Answers) -> None:
    """Add to the report how well the emulator predicts, and the reasons to be careful."""
    report, posterior = answers.report, answers.posterior
    names, n_runs, chains = (
        report.level_names,
        posterior.n_runs,
        posterior.list_chains(),
    )
    report.q2.update(
        {names[k]: posterior.compute_q2(k).tolist() for k in posterior.runs}
    )
    used = sorted({level for chain in chains for level in chain.path})
    report.choice = report.choice or describe_chain(names, used)
    texts = report.warnings
    is_blind = len(used) == 1 and np.median(report.q2[names[-1]]) < 0.3
    if rejected := sorted(
        {level for chain in chains for level in chain.linked.rejected}
    ):
        texts.append(
            f"The runs of {quote(names[k] for k in rejected)} that were brought "
            "contradict the new ones, and are left out. Check their units, and that no "
            "two levels are swapped."
        )
    if not np.ptp(posterior.reference, axis=0).any():
        texts.append(
            f"The outputs took one value in all {len(posterior.reference)} runs of the "
            "reference. If they can take others, it is too seldom for these runs to show."
        )
    elif n_runs < _FEW_RUNS + (len(used) == 1):
        texts.append(
            f"The runs are too few to trust the interval ({n_runs} points on the "
            "reference level). Raise the budget."
        )
    elif posterior.find_spikes().any() and report.statistic not in TAILS:
        texts.append(
            "The output jumps or peaks where the emulator cannot follow it, so the intervals "
            'may be too narrow. A larger budget, or algo_name="MLMC", gives a sample instead.'
        )
    elif is_blind and n_runs < _FEW_UNEXPLAINED:
        texts.append(
            f"The emulator explains little of the output, and {n_runs} runs of the reference "
            "are too few to trust the intervals of its spread and tails. Raise the budget."
        )
    # Auto's own points cover the distribution, as far as its budget allows.
    if report.history and report.algo_name == "Auto":
        return
    coordinates = posterior.coordinates
    unit = draw_net(1024, coordinates.space.dimension, create_generator("review"))
    sample = coordinates.locate_inputs(coordinates.space.from_unit(unit).values).values
    is_unreached = _find_unreached(posterior.runs[len(names) - 1][0], sample)
    if is_unreached.any():
        unreached = np.array(name_columns(report.run_sizes))[is_unreached]
        texts.append(
            f"The distribution of {quote(unreached[:10])} reaches beyond the runs of the "
            "reference: there, the estimate is an extrapolation."
        )
    if posterior.aliases:
        texts.append(
            "The runs cannot show every curvature and interaction: an input takes two values "
            "only, or the inputs vary one at a time, or two of them move together. The "
            "intervals allow for these as a guess: add runs at random points."
        )


def review_labels(answers: Answers) -> None:
    """Name the labels of categories at which the reference has no run."""
    space, evidence, report = answers.space, answers.evidence, answers.report
    blocks = [x for x, _ in (*evidence.own[-1], *evidence.imported[-1])]
    # The runs of a design have other columns, and its pilot takes every label in turn.
    if space is None or report.section or not (blocks and space.categories):
        return
    names, cases = name_columns(space.sizes), []
    for column, index in space.list_missing_labels(np.vstack(blocks)):
        category = space.categories[column]
        label, chance = category.labels[index], category.probabilities[index]
        cases.append(f'{names[column]} = "{label}" (a chance of {chance:.2g})')
    if cases:
        report.warnings.append(
            f'No run of "{report.level_names[-1]}" that succeeded has '
            f"{' or '.join(cases[:5] + ['others'] * (len(cases) > 5))}. The intervals "
            "can miss what happens then: add such runs, as Auto does."
        )


def review_target(answers: Answers, excess: float) -> None:
    """Warn of a target that the runs have done their part for, and that is still missed."""
    report = answers.report
    _, rmse, is_relative = report.goal
    if not (rmse and excess <= 1 and answers.is_shifted):
        return
    for answer in answers.get(report.statistic, report.statistic_arguments).values():
        estimate = answer.estimate
        errors = np.hypot(estimate.standard_error, estimate.bias)
        if (
            errors > 1.05 * rmse * (np.abs(estimate.value) if is_relative else 1)
        ).any():
            sources = " and the ".join(list(estimate.error_budget)[1:])
            report.warnings.append(
                f"The target rmse of {rmse:g} is out of reach of more runs: the error is "
                f"{errors.max():.3g} with that of the {sources}."
            )
            return
