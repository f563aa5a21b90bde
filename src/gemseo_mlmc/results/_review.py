"""What a user must be told of an emulator."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc.estimation._catalog import name_columns
from gemseo_mlmc.planning._chains import describe_chain
from gemseo_mlmc.results._answers import Answers

_FEW_RUNS = 4
"""Fewer runs of the reference leave no error to hold out, beside a slope and an offset."""

_FEW_UNEXPLAINED = 30
"""With no emulator to help, fewer runs can miss a long tail."""

_UNSEEN = 0.1
"""The probability beyond the range of the runs, over chance, from which the user is told."""


def _find_unreached(answers: Answers) -> list[str]:
    """Return the inputs whose law goes well beyond the reference's runs."""
    emulator = answers.emulator
    runs = emulator.runs[len(answers.report.level_names) - 1][0]
    sample = emulator.coordinates.sample(1024).values
    shares = np.maximum((sample < runs.min(0)).mean(0), (sample > runs.max(0)).mean(0))
    # A design variable has no distribution.
    shares *= np.ptp(sample, axis=0) > 0
    # By chance alone, one of the ends is left this bare in one study in a hundred.
    chance = 1 - (0.005 / runs.shape[1]) ** (1 / len(runs))
    names = name_columns(answers.report.run_sizes)
    return [
        name for name, share in zip(names, shares) if share > max(chance, _UNSEEN / 5)
    ]


def review_emulator(answers: Answers) -> None:
    """Add to the report how well the emulator predicts, and the reasons to doubt it."""
    report, emulator = answers.report, answers.emulator
    names, n_runs = report.level_names, emulator.n_runs
    report.q2.update({names[k]: emulator.compute_q2(k).tolist() for k in emulator.runs})
    used = sorted({level for chain in emulator.chains for level in chain.chain})
    report.choice = report.choice or describe_chain(names, used)
    texts = report.warnings
    is_blind = len(used) == 1 and np.median(report.q2[names[-1]]) < 0.3
    if emulator.rejected:
        texts.append(
            f"The runs of {quote(names[k] for k in emulator.rejected)} that were brought "
            "contradict the new ones, and are left out. Check their units, and that no "
            "two levels are swapped."
        )
    if not np.ptp(emulator.reference, axis=0).any():
        texts.append(
            f"The outputs took one value in all {len(emulator.reference)} runs of the "
            "reference. If they can take others, it is too seldom for these runs to show."
        )
    elif is_blind and _FEW_RUNS <= n_runs < _FEW_UNEXPLAINED:
        texts.append(
            f"The emulator explains little of the output, and {n_runs} runs of the reference "
            "are too few to trust the intervals of its spread and tails. Raise the budget."
        )
    elif n_runs < _FEW_RUNS:
        texts.append(
            f"The runs are too few to trust the interval ({n_runs} points on the "
            "reference level). Raise the budget."
        )
    # Auto's own points cover the distribution, as far as its budget allows.
    is_covered = report.history and report.algo_name == "Auto"
    if not is_covered and (unreached := _find_unreached(answers)):
        texts.append(
            f"The distribution of {quote(unreached[:10])} reaches beyond the runs of the "
            "reference: there, the estimate is an extrapolation."
        )
