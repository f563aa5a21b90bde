"""A local model of many outputs, from the last runs of a search and their Jacobians.

It is a Gaussian process with a squared exponential kernel that the outputs share. Outside the
span of the runs, the components of the gradients are independent of all else (de Roos et al.,
2021). So the cost of n runs is that of n^2 observations, whatever the number of inputs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._jacobians import Differentiated

_NUGGETS = 1e-8, 1e-5, 1e-2
"""The variances of a gradient's noise among which the evidence chooses."""


def _condition(points: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the weights a and b of the mean, sum_i k(w, w_i) (a_i + b_i . (w - w_i)).

    Args:
        points: The runs, over the length scales.
        values: Their outputs, as ``(run, output)``.
        slopes: Their gradients, as ``(run, input, output)``.
    """
    count, n_outputs = values.shape
    axes = np.linalg.qr((points - points[-1]).T)[0]
    rank = axes.shape[1]
    gaps = (points[:, None] - points) @ axes
    kernel = np.exp(-(gaps**2).sum(2) / 2)
    cross = (kernel[..., None] * gaps).reshape(count, -1)
    second = np.eye(rank) - gaps[..., None] * gaps[:, :, None]
    second = (kernel[..., None, None] * second).swapaxes(1, 2).reshape(count * rank, -1)
    matrix = np.block([[kernel, cross], [cross.T, second]])
    inside = axes.T @ slopes
    outside = (slopes - axes @ inside).reshape(count, -1)
    targets = np.vstack([values, inside.reshape(-1, n_outputs)])
    fits = []
    for nugget in _NUGGETS:
        noise = np.repeat([nugget / 100, nugget], [count, count * rank])
        factor = cho_factor(matrix + np.diag(noise), check_finite=False)
        weights = cho_solve(factor, targets, check_finite=False)
        squares = np.maximum((weights * targets).sum(0), 1e-300)
        misfit = (
            np.log(factor[0].diagonal()).sum()
            + len(matrix) * np.log(squares).mean() / 2
        )
        fits.append((misfit, nugget, weights))
    _, nugget, weights = min(fits, key=lambda fit: fit[0])
    rest = np.linalg.solve(kernel + nugget * np.eye(count), outside)
    within = axes @ weights[count:].reshape(count, rank, n_outputs)
    return weights[:count], within + rest.reshape(within.shape)


@dataclass(frozen=True)
class _Scales:
    """Intervening variables: the inputs and the outputs, or the logarithms of their sizes."""

    is_log_input: Array
    is_log_output: bool

    def convert_inputs(self, inputs: Array) -> tuple[Array, Array]:
        """Return the variables, and the derivative of each input in its own."""
        if not self.is_log_input.any():
            return inputs, np.ones_like(inputs)
        rates = np.where(self.is_log_input, inputs.clip(1e-300), 1.0)
        return np.where(self.is_log_input, np.log(rates), inputs), rates

    def convert(self, runs: Differentiated) -> Differentiated:
        points, rates = self.convert_inputs(runs.inputs)
        slopes = runs.jacobians * rates[:, None]
        if not self.is_log_output:
            return Differentiated(points, runs.outputs, slopes)
        with np.errstate(all="ignore"):
            logs = np.log(runs.outputs * np.sign(runs.outputs[-1]))
            return Differentiated(points, logs, slopes / runs.outputs[..., None])


class _Process:
    """The model of the outputs that share their intervening variables."""

    def __init__(self, runs: Differentiated, scales: _Scales, lengths: Array) -> None:
        self._scales = scales
        self._signs = np.sign(runs.outputs[-1])
        points, values, slopes = scales.convert(runs)
        self._lengths = lengths / scales.convert_inputs(runs.inputs[-1])[1]
        self._origin = points[-1]
        self._points = (points - self._origin) / self._lengths
        slopes = (slopes * self._lengths).swapaxes(1, 2)
        # The prior mean is the tangent plane at the last run.
        self._plane = values[-1], slopes[-1]
        gaps = values - values[-1] - self._points @ slopes[-1]
        self._weights = _condition(self._points, gaps, slopes - slopes[-1])

    def __call__(self, inputs: Array, output: int) -> tuple[Array, Array]:
        """Return an output at some points, and its gradient there."""
        points, rates = self._scales.convert_inputs(inputs)
        points = (points - self._origin) / self._lengths
        constants, vectors = (weights[..., output] for weights in self._weights)
        value, slope = (part[..., output] for part in self._plane)
        kernel = np.exp(-cdist(points, self._points, "sqeuclidean") / 2)
        terms = kernel * (
            constants + points @ vectors.T - (vectors * self._points).sum(1)
        )
        values = value + points @ slope + terms.sum(1)
        slopes = slope + kernel @ vectors + terms @ self._points
        slopes = (slopes - terms.sum(1)[:, None] * points) / (self._lengths * rates)
        if not self._scales.is_log_output:
            return values, slopes
        values = self._signs[output] * np.exp(values.clip(value - 30, value + 30))
        return values, slopes * values[:, None]


class SecantModel:
    """Predicts each output in the intervening variables in which its gradient varies the least.

    A stress or a deflection is often nearly a product of powers of the sizes of a part.

    Args:
        runs: The runs, the latest last.
        lengths: The length scale of each input.
        is_positive: Which inputs are always positive.
    """

    def __init__(
        self, runs: Differentiated, lengths: Array, is_positive: Array
    ) -> None:
        plain = np.zeros_like(is_positive)
        choices = [
            _Scales(plain, False),
            _Scales(plain, True),
            _Scales(is_positive, True),
        ]
        spreads = []
        for scales in choices:
            _, values, slopes = scales.convert(runs)
            slopes = slopes * lengths / scales.convert_inputs(runs.inputs[-1])[1]
            with np.errstate(all="ignore"):
                shares = slopes.var(0).sum(1) / (slopes**2).mean(0).sum(1)
            is_valid = np.isfinite(values).all(0) & np.isfinite(shares)
            spreads.append(np.where(is_valid, shares, np.inf))
        best = np.argmin(spreads, axis=0)
        self._processes: dict[int, tuple[_Process, int]] = {}
        for choice in np.unique(best):
            own = np.flatnonzero(best == choice)
            part = Differentiated(
                runs.inputs, runs.outputs[:, own], runs.jacobians[:, own]
            )
            process = _Process(part, choices[choice], lengths)
            self._processes |= {k: (process, row) for row, k in enumerate(own.tolist())}

    def __call__(self, inputs: Array, component: int) -> tuple[Array, Array]:
        """Return an output component at some points, and its gradient there."""
        process, output = self._processes[component]
        return process(inputs, output)
