"""The few combinations of the measured values that the emulator has to learn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._observations import Measurements, slice_by_output

_ROUND_TRUNCATION = 0.3, 3
_FINAL_TRUNCATION = 0.04, 8
"""The least singular value of a score, and the most scores beyond the number of inputs.

The singular value is in standard deviations of the noise. Dropping a score moves the
posterior by about as many of its own. The extra scores follow the model's curvature.
"""

MAX_SCORES = 128
"""The most scores of all the tests together: a likelihood's cost is cubic in them."""

_MAX_ROWS = 128
_N_HELD_OUT = 4


def _find_axes(blocks: Sequence[Array], reach: float, least: float, rank: int) -> Array:
    """Return at most ``rank`` principal axes of the levels' centred runs, as columns.

    Each level has the same weight, and the norm of a run is clipped at ``reach``. The axes
    whose singular value is below ``least`` are dropped, except the first.
    """
    rows = np.vstack(
        [
            block
            * (reach / np.maximum(np.linalg.norm(block, axis=1), reach))[:, None]
            / max(len(block), 1) ** 0.5
            for block in blocks
        ]
    )
    values, axes = np.linalg.svd(rows, full_matrices=False)[1:]
    return axes[: np.clip((values > least).sum(), 1, rank)].T


@dataclass(frozen=True)
class Scores:
    """Principal components of the simulated measurements, in standard deviations of the noise.

    They are centred on the runs that fit the measurements best. The emulator's errors in
    the measured values would be strongly correlated; the scores can be emulated
    independently.
    """

    measurements: Sequence[Measurements]

    units: Array
    """The deviation of each value's noise, or a guess of it."""

    centre: Array

    axes: Array
    """An orthonormal column for each score."""

    rest: Array
    """For each value, the leave-one-out variance of the error of truncating the components."""

    @staticmethod
    def fit(
        measurements: Sequence[Measurements],
        runs: Sequence[tuple[Array, Array]],
        find_tests: Callable[[Array], Array],
        is_final: bool,
    ) -> Scores:
        """Find the scores.

        Args:
            measurements: The measurements.
            runs: The inputs and the outputs of each level; the last is the reference.
            find_tests: What gives the test whose conditions are nearest to some inputs.
            is_final: Whether they serve the result, rather than the choice of runs.
        """
        guesses = [np.hstack([m.predict(y) for m in measurements]) for _, y in runs]
        values = np.hstack([m.values for m in measurements])
        tests = np.hstack([m.tests for m in measurements])
        masks = [find_tests(x)[:, None] == tests for x, _ in runs]
        units = []
        for one, own in zip(measurements, slice_by_output(measurements)):
            mask = masks[-1][:, own] | ~masks[-1][:, own].any(1, keepdims=True)
            squares = ((guesses[-1] - values)[:, own] ** 2).mean(1, where=mask)
            # The noise is at most what the best run leaves.
            guess = np.sqrt(squares.min()) or np.abs(one.values).max() or 1.0
            units.append(
                np.full(len(one.values), guess) if one.noise is None else one.noise
            )
        scales = np.hstack(units)
        dimension = runs[-1][0].shape[1]
        blocks = []
        for guess, mask in zip(guesses, masks):
            misfits = (((guess - values) / scales) ** 2).mean(1, where=mask)
            ranks = np.empty(len(guess))
            firsts = mask.argmax(1)
            for first in np.unique(firsts):
                ranks[firsts == first] = rankdata(misfits[firsts == first])
            block = guess[np.argsort(ranks, kind="stable")] / scales
            n_near = max(len(block) // 3, 3)
            centre = block[:n_near].mean(0)
            blocks.append((block - centre)[:: -(-len(block) // _MAX_ROWS)])
        *cheap, top = blocks
        reach = max(np.median(np.linalg.norm(top[:n_near], axis=1)), 3.0)
        least, n_extra = _FINAL_TRUNCATION if is_final else _ROUND_TRUNCATION
        rank = min(dimension + n_extra, MAX_SCORES // (tests.max() + 1))
        errors = []
        for row, run in enumerate(top[:_N_HELD_OUT]):
            others = np.delete(top, row, 0)
            shift = others[: n_near - 1].mean(0) if len(others) else run
            axes = _find_axes([*cheap, others - shift, 0 * top[:1]], reach, least, rank)
            errors.append(run - shift - (run - shift) @ axes @ axes.T)
        axes = _find_axes(blocks, reach, least, rank)
        return Scores(measurements, scales, centre, axes, np.square(errors).mean(0))

    def encode(self, inputs: Array, outputs: Array) -> Array:
        """Return the scores of some runs."""
        values = np.hstack([one.predict(outputs) for one in self.measurements])
        return (values / self.units - self.centre) @ self.axes
