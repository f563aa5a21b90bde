"""The few combinations of the measured values that the emulator has to learn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._observations import Measurements

_NEGLIGIBLE = {False: 0.3, True: 0.04}
"""The variation of a score that tells nothing, in deviations of the noise: in a round, and
at the end. What is dropped moves the posterior by about as many of its own deviations."""

_SPARE_RANK = {False: 3, True: 8}
"""The most scores beyond the number of inputs, which follow the model's curvature."""

MAX_SCORES = 128
"""The most scores of all the tests together: a likelihood's cost is cubic in them."""

_MAX_ROWS = 128
_N_HELD_OUT = 4


def _find_axes(blocks: Sequence[Array], reach: float, least: float, rank: int) -> Array:
    """Return the principal axes of some levels' runs, none of which counts beyond a reach."""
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
    """Principal components of what runs give for the measurements, in units of the noise.

    They are fitted about the runs that come nearest to the measurements. Unlike the values,
    whose errors all move together, they can be emulated one by one.
    """

    measurements: Sequence[Measurements]

    units: Array
    """The deviation of each value's noise, or a guess of it."""

    centre: Array

    axes: Array
    """An orthonormal column for each score."""

    rest: Array
    """The variance of what the scores leave of each value."""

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
        start = 0
        for one in measurements:
            own = slice(start, start := start + len(one.values))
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
        least = _NEGLIGIBLE[is_final]
        rank = dimension + _SPARE_RANK[is_final]
        rank = min(rank, MAX_SCORES // (tests.max() + 1))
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
