"""A sample of the inputs' posterior, and all that a result says of it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._observations import Measurements, slice_by_output
from gemseo_mlmc.calibration._particles import (
    Mixed,
    compute_moments,
    count_effective,
    mix,
    resample,
    temper,
    weigh,
)
from gemseo_mlmc.calibration._target import Inputs, Target
from gemseo_mlmc.inputs._random import create_generator, draw_net

_UNLIKELY = 1e-3
"""The significance level of the tests of misfit."""

_UNINFORMED = 0.85
"""An input is uninformed if its posterior deviation exceeds this share of the prior's."""

_COMBINED = 0.3
"""Confounded inputs have a ratio of conditional to marginal deviation below this."""

_LOOSE = 0.4
"""A confounded input also keeps at least this share of its prior standard deviation."""

_N_PREDICTIONS = 256

N_SAMPLES = 4096
_N_PARTICLES = 512

_FEW_RUNS = 4

_VAGUE = 1.0
"""A noise is reported as unknown if the posterior deviation of its log exceeds this."""

_UNRESOLVED = 3.0
"""The ratio of the emulator's error to the noise from which the best fit counts as not found."""

_CRASHES = 0.05
"""A warning is given if runs are predicted to fail on more of the posterior than this."""

_SECOND_TRY = (
    "No value of the inputs that the runs have found explains {} within the noise. So the "
    "model's own error is inferred too, and the posterior is wider. Check the units and the "
    "noise; if the prior is vague, a larger budget may find a better fit."
)

_CONFLICTS = {
    "model": "No value of the inputs explains the measurements: the model misses them by "
    "more than their noise, so the posterior is wrong or too narrow. Check the units and "
    "the noise, or allow for the model's own error with discrepancy=True.",
    "prior": "No value of the inputs that the prior allows explains the measurements: they "
    "pull the inputs far into its tails. Check the units, or widen the prior.",
}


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
        """Whether the residuals are positively autocorrelated, by von Neumann's ratio test."""
        size = len(self.noise)
        residuals = self.residuals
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
    quantiles = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
    fits = []
    measurements = target.likelihood.scores.measurements
    for one, rows in zip(measurements, slice_by_output(measurements)):
        noise = one.noise
        if noise is None:
            noise = np.full(len(one.values), np.median(deviations["noise", one.name]))
        fits.append(MeasurementFit(one, quantiles[:, rows], noise))
    return fits


def find_conflict(target: Target, particles: Array) -> str:
    """Return ``"model"`` or ``"prior"`` if it conflicts with the measurements, or else "".

    For a linear model, the least sum of the squared residuals and of the inputs' squared
    normal scores has a chi-square law, with a degree of freedom for each measurement.
    """
    misfits = target.integrate(particles)[2]
    limit = chi2.isf(_UNLIKELY, len(target.likelihood.loadings))
    if misfits.min() > limit:
        return "model"
    distances = (particles[:, : len(target.inputs.free)] ** 2).sum(1)
    is_far = distances.min() > chi2.isf(_UNLIKELY, len(target.inputs.free))
    return "prior" if is_far or (misfits + distances).min() > limit else ""


def compute_errors(target: Target, mixed: Mixed) -> dict[str, float]:
    """Return the standard errors of the posterior means due to the runs and to the mesh.

    Each is the scatter of a mean over the draws of the emulator, over the input's posterior
    standard deviation, for the input where that ratio is largest.
    """
    values = target.inputs.to_values(mixed.points)
    values = values[:, np.ptp(values, axis=0) > 0]
    mean, deviation = compute_moments(values, mixed.weights)
    scores = (values - mean) / (deviation + 1e-9 * values.std(0))

    def compute_share(rows: Array) -> Array:
        means = rows @ scores
        # Subtract the Monte Carlo variance of each weighted mean.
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
    """Return each column's marginal and conditional standard deviation, shaped (2, d).

    The conditional one is that of the residual of a quadratic regression on the other
    columns; the regression is linear with ten of them or more.
    """
    centred = scores - scores.mean(0)
    left = []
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


@dataclass(frozen=True)
class Findings:
    """A sample of the inputs' posterior and its diagnostics; it holds no emulator."""

    inputs: Inputs

    normals: Array
    """The sample, in the coordinates of the :class:`.Target`."""

    values: Array
    """The same sample, in the units of the calibrated inputs."""

    prior: Array
    """A sample of their prior."""

    deviations: dict[tuple[str, str], Array]
    """The sample of each inferred deviation, by its kind and its output."""

    fits: list[MeasurementFit]
    is_idle: Array
    """A mask of the inputs whose posterior is about their prior."""

    is_tied: Array
    """A mask of the inputs that are identified only in combination with others."""

    errors: dict[str, float]
    """By source, the largest standard error of a posterior mean, in posterior deviations."""

    n_effective: float
    warnings: list[str]

    misfits: list[str]
    """The outputs that no value of the inputs explains, so that the posterior is rejected."""

    @staticmethod
    def infer(target: Target, seed: str, is_second_try: bool = False) -> Findings:
        """Sample the posterior, and review it; a second try has added the model's error."""
        inputs = target.inputs
        generator = create_generator(f"{seed}/posterior")
        particles = temper(
            lambda x: target.integrate(x)[0], target.dimension, _N_PARTICLES, generator
        )
        mixed = mix(target.evaluate, particles, generator)
        normals = mixed.points[resample(mixed.weights, N_SAMPLES, generator)]
        values = inputs.to_values(normals)
        size = len(inputs.free)
        prior = inputs.to_values(ndtri(draw_net(N_SAMPLES, size, generator)))
        deviations = {
            (one.kind, one.name): one(column)
            for one, column in zip(target.likelihood.unknowns, normals.T[size:])
        }
        fits = compute_fits(target, normals, deviations)
        n_effective = float(count_effective(mixed.weights))
        kind = find_conflict(target, particles)
        warnings = [_CONFLICTS[kind]] if kind else []
        warnings += _list_warnings(target, normals, deviations, [] if kind else fits)
        free = [
            fit
            for fit in fits
            if fit.measurements.name not in target.likelihood.discrepancies
        ]
        misfits = [fit.measurements.name for fit in free if fit.has_pattern]
        if kind:
            misfits = [fit.measurements.name for fit in fits]
        if is_second_try:
            warnings.insert(
                0, _SECOND_TRY.format(quote(target.likelihood.discrepancies))
            )
        if not mixed.has_converged:
            warnings.append(
                f"The sampler has not converged: its draws are worth {n_effective:.0f} "
                "independent ones, and their moments may still move. Raise the budget, or "
                "narrow the prior."
            )
        return Findings(
            inputs,
            normals,
            values,
            prior,
            deviations,
            fits,
            *find_uninformed(values, prior),
            compute_errors(target, mixed),
            n_effective,
            warnings,
            misfits,
        )


def _measure_blur(target: Target, normals: Array) -> float:
    """Return the emulator's typical error at some points, in deviations of the noise."""
    posterior = target.posterior.isolate("runs")
    scores = np.arange(len(posterior.offsets))
    errors = posterior.compute_deviations(target.locate(normals), scores)[0]
    return float(np.median(np.linalg.norm(errors, axis=0)))


def _list_warnings(
    target: Target,
    normals: Array,
    deviations: dict[tuple[str, str], Array],
    fits: list[MeasurementFit],
) -> list[str]:
    texts = []
    if (n_runs := target.posterior.n_runs) < _FEW_RUNS:
        texts.append(
            f"The runs are too few to trust the posterior ({n_runs} of the reference). Raise "
            "the budget."
        )
    elif _measure_blur(target, normals[:256]) > _UNRESOLVED:
        texts.append(
            "The runs have not found the inputs that best explain the measurements: the "
            "emulator's error is still above the noise, and the posterior is wide to allow for "
            "it. Raise the budget, or narrow the prior."
        )
    discrepancies = target.likelihood.discrepancies
    names = [fit.measurements.name for fit in fits if fit.has_pattern]
    if names := [name for name in names if name not in discrepancies]:
        texts.append(
            f"No value of the inputs explains the shape of {quote(names)}: its residuals "
            "follow a pattern, which noise would not, so the posterior is too narrow. Allow "
            "for the model's own error with discrepancy=True. Or the runs have missed a better "
            "fit: raise the budget, or narrow the prior."
        )
    if names := [
        name
        for (kind, name), sample in deviations.items()
        if kind == "noise" and np.log(sample).std() > _VAGUE
    ]:
        texts.append(
            f"The measurements of {quote(names)} are too few to tell their noise, so the "
            "posterior rests on a guess of it. Give its standard deviation in noise."
        )
    if (survival := target.posterior.survival) is not None:
        share = (survival.predict(target.locate(normals[:512])) < 0).mean()
        if share > _CRASHES:
            texts.append(
                f"About {share:.0%} of the posterior lies where runs of the reference fail. "
                "A failure rules no input out: there, the model is extrapolated."
            )
    return texts
