"""Principal components of wide outputs, so that few surrogates have to be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Column, Moments, divide

MAX_UNREDUCED = 12
N_SAMPLE_ROWS = 128
"""The number of runs of each level that the principal components are found from."""

_MAX_RANK = 6


@dataclass(frozen=True)
class Reduction:
    """Outputs as ``[1, scores] @ basis``; with no basis, the outputs themselves."""

    basis: Array | None = None
    encoder: Array | None = None

    @staticmethod
    def fit(blocks: Sequence[Array], max_rank: int = _MAX_RANK) -> Reduction:
        """Find the components of blocks of outputs, all given the same weight.

        The first block, a level, sets the mean and the scale of each output.
        """
        if blocks[0].shape[1] <= MAX_UNREDUCED:
            return Reduction()
        heads = [block[:N_SAMPLE_ROWS] for block in blocks if len(block)]
        # The matrix is large, so it is centred and scaled in place, through these views.
        matrix = np.vstack(heads)
        parts = np.split(matrix, np.cumsum(list(map(len, heads)))[:-1])
        for part, head in zip(parts, heads):
            part -= head[0]
            part -= part.mean(0)
        variances = np.array([np.einsum("nk,nk->k", p, p) / len(p) for p in parts])
        scales = np.sqrt(variances.max(0))
        factors = divide(1.0, scales)
        for part, variance in zip(parts, variances):
            part *= factors / (np.sqrt(len(part) * (variance * factors) @ factors) or 1)
        leading = max(len(matrix) - max_rank, 0), len(matrix) - 1
        energies, axes = eigh(matrix @ matrix.T, subset_by_index=leading)
        rank = max(int((energies > 1e-8 * energies[-1]).sum()), 1)
        axes = axes[:, ::-1][:, :rank].T @ matrix
        axes = divide(axes, np.linalg.norm(axes, axis=1, keepdims=True))
        mean = blocks[0][:N_SAMPLE_ROWS].mean(0)
        return Reduction(np.vstack([mean, axes * scales]), divide(axes, scales).T)

    def encode(self, outputs: Array, is_step: bool = False) -> Array:
        """Return the scores of outputs, or of a difference of two."""
        if self.basis is None:
            return outputs
        scores = outputs @ self.encoder
        return scores if is_step else scores - self.basis[0] @ self.encoder

    def decode(self, scores: Array, is_step: bool = False) -> Array:
        """Return the outputs, or the difference of two, that have some scores."""
        if self.basis is None:
            return scores
        outputs = scores @ self.basis[1:]
        return outputs if is_step else outputs + self.basis[0]

    def to_column(self, scores: Array) -> Column:
        """Return the outputs that have some scores."""
        if self.basis is None:
            return Column(scores)
        return Column(np.column_stack([np.ones(len(scores)), scores]), self.basis)

    def get_moments(self, mean: Array, covariance: Array, unseen: Array) -> Moments:
        """Return the exact moments of the outputs, given those of the scores."""
        if self.basis is None:
            return Moments(mean, np.diag(covariance)[None], unseen)
        axes = self.basis[1:]
        variance = (axes * (covariance @ axes)).sum(0, keepdims=True)
        return Moments(self.basis[0] + mean @ axes, variance, unseen @ axes)
