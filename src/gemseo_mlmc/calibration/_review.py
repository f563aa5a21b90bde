"""What a posterior sample tells of the inputs, of the fit and of the emulator."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._mixture import count_effective
from gemseo_mlmc.calibration._observations import Measurements
from gemseo_mlmc.calibration._particles import Mixed, compute_moments, weigh
from gemseo_mlmc.calibration._target import Target

_UNLIKELY = 1e-3
"""The probability below which a misfit is not put down to chance."""

_UNINFORMED = 0.85
"""The share of its prior deviation above which an input has learnt nothing."""

_COMBINED = 0.3
"""The share of its deviation that an input has left, given the others, along a ridge."""

_LOOSE = 0.4
"""The share of its prior deviation that it keeps there, alone."""

_N_PREDICTIONS = 256


@dataclass(frozen=True)
class MeasurementFit:
    """The model under the posterior, at the measurements of one output."""

    measurements: Measurements

    quantiles: Array
    """Its quantiles at 2.5%, 50% and 97.5%, with the emulator's error and no noise."""

    noise: Array
    """The deviation of each measurement's noise: that given, or its posterior median."""

    @property
    def residuals(self) -> Array:
        """The measurements less the median, in deviations of the noise."""
        return (self.measurements.values - self.quantiles[1]) / self.noise

    @property
    def has_pattern(self) -> bool:
        """Whether neighbours are more alike than noise would be, by von Neumann's ratio."""
        size, residuals = len(self.noise), self.residuals
        if size < 6 or (residuals**2).mean() < 0.5:
            return False
        ratio = (np.diff(residuals) ** 2).sum() / (residuals**2).sum()
        return bool(ndtr((ratio / 2 - 1) * size**0.5) < _UNLIKELY)


def compute_fits(
    target: Target, normals: Array, deviations: dict[tuple[str, str], Array]
) -> list[MeasurementFit]:
    """Return the fit of each output, given a posterior sample and its inferred deviations."""
    means, steps = target.draw(normals[:_N_PREDICTIONS])
    turns = np.arange(len(means)) % steps.shape[1]
    values = target.likelihood.predict(means + steps[np.arange(len(means)), turns])
    quantiles, fits, stop = np.quantile(values, [0.025, 0.5, 0.975], axis=0), [], 0
    for one in target.likelihood.scores.measurements:
        rows, noise = slice(stop, stop := stop + len(one.values)), one.noise
        if noise is None:
            noise = np.full(len(one.values), np.median(deviations["noise", one.name]))
        fits.append(MeasurementFit(one, quantiles[:, rows], noise))
    return fits


def find_conflict(target: Target, particles: Array) -> str:
    """Return ``"model"`` or ``"prior"`` if that cannot explain the measurements, or nothing.

    For a linear model, the least sum of the squares of the residuals and of the inputs'
    normal scores has the chi-square law, with a degree of freedom for each measurement.
    """
    misfits = target.integrate(particles)[2]
    limit = chi2.isf(_UNLIKELY, len(target.likelihood.loadings))
    if misfits.min() > limit:
        return "model"
    distances = (particles[:, : len(target.inputs.free)] ** 2).sum(1)
    is_far = distances.min() > chi2.isf(_UNLIKELY, len(target.inputs.free))
    return "prior" * bool(is_far or (misfits + distances).min() > limit)


def compute_errors(target: Target, mixed: Mixed) -> dict[str, float]:
    """Return the most that the runs' error moves a mean, and the mesh's, in deviations."""
    values = target.inputs.to_values(mixed.points)
    values = values[:, np.ptp(values, axis=0) > 0]
    mean, deviation = compute_moments(values, mixed.weights)
    scores = (values - mean) / (deviation + 1e-9 * values.std(0))

    def compute_share(rows: Array) -> Array:
        means = rows @ scores
        # A part of the scatter is that of the points.
        noise = (rows @ scores**2 - means**2) / count_effective(rows)[:, None]
        return means.var(0) - noise.mean(0)

    shares = {"runs": compute_share(mixed.rows)}
    if target.posterior.mesh_sizes:
        by_mesh = Target(
            target.inputs, target.posterior.isolate("mesh"), target.likelihood
        )
        logs = by_mesh.evaluate(mixed.points)
        shares["mesh"] = compute_share(weigh(logs, mixed.offsets))
        shares["runs"] -= shares["mesh"]
    return {k: min(float(v.max(initial=0)), 1) ** 0.5 for k, v in shares.items()}


def _compute_spreads(scores: Array) -> Array:
    """Return the deviation of each column, and what a quadratic of the others leaves of it."""
    centred, left = scores - scores.mean(0), []
    for column, own in enumerate(centred.T):
        others = np.delete(centred, column, 1).T
        pairs = combinations_with_replacement(others if len(others) < 10 else [], 2)
        table = np.column_stack([1 + 0 * own, *others, *(a * b for a, b in pairs)])
        left.append((own - table @ np.linalg.lstsq(table, own, rcond=None)[0]).std())
    return np.array([centred.std(0), left])


def find_uninformed(sample: Array, prior: Array) -> tuple[Array, Array]:
    """Return masks of the inputs that are not informed, and of those only in combination.

    Each input is taken through its normal score in a sample of the prior.
    """
    tables = []
    for values in (sample, prior):
        ranks = [
            own.searchsorted(column) + own.searchsorted(column, "right") + 1
            for own, column in zip(np.sort(prior.T), values.T)
        ]
        tables.append(ndtri(np.transpose(ranks) / (2 * len(prior) + 2)))
    with np.errstate(invalid="ignore", divide="ignore"):
        alone, given = _compute_spreads(tables[0]) / _compute_spreads(tables[1])
    is_still = np.abs(tables[0].mean(0) - tables[1].mean(0)) < 0.3
    is_varied = np.ptp(prior, axis=0) > 0
    is_idle = is_varied & is_still & (np.minimum(alone, given) > _UNINFORMED)
    is_tied = is_varied & (given < _COMBINED * alone) & (alone > _LOOSE)
    return is_idle, is_tied
