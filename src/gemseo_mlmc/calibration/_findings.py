"""A sample of the inputs' posterior, and all that a result says of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._mixture import count_effective
from gemseo_mlmc.calibration._particles import mix, resample, temper
from gemseo_mlmc.calibration._review import (
    MeasurementFit,
    compute_errors,
    compute_fits,
    find_conflict,
    find_uninformed,
)
from gemseo_mlmc.calibration._target import Inputs, Target
from gemseo_mlmc.inputs._random import create_generator, draw_net

N_SAMPLES = 4096
_N_PARTICLES = 512

_FEW_RUNS = 4

_VAGUE = 1.0
"""The posterior deviation of a noise's logarithm from which it is said to be unknown."""

_CRASHES = 0.05
"""The share of the posterior where runs fail, from which the user is told."""

_CONFLICTS = {
    "model": "No value of the inputs explains the measurements: the model misses them by "
    "more than their noise, so the posterior is wrong or too narrow. Check the units and "
    "the noise, or allow for the model's own error with discrepancy=True.",
    "prior": "No value of the inputs that the prior allows explains the measurements: they "
    "pull the inputs far into its tails. Check the units, or widen the prior.",
}


@dataclass(frozen=True)
class Findings:
    """Plain data, with no emulator."""

    inputs: Inputs

    normals: Array
    """The sample, in the coordinates of the :class:`.Target`."""

    values: Array
    """The same, for the inputs that are calibrated."""

    prior: Array
    """A sample of their prior."""

    deviations: dict[tuple[str, str], Array]
    """The sample of each inferred deviation, by its kind and its output."""

    fits: list[MeasurementFit]
    is_idle: Array
    is_tied: Array

    errors: dict[str, float]
    """By source, the largest standard error of a posterior mean, in posterior deviations."""

    n_effective: float
    warnings: list[str]

    @staticmethod
    def infer(target: Target, seed: str) -> Findings:
        """Sample the posterior, and review it."""
        inputs, generator = target.inputs, create_generator(f"{seed}/posterior")
        particles = temper(
            lambda x: target.integrate(x)[0], target.dimension, _N_PARTICLES, generator
        )
        mixed = mix(target.evaluate, particles, generator)
        normals = mixed.points[resample(mixed.weights, N_SAMPLES, generator)]
        values, size = inputs.to_values(normals), len(inputs.free)
        prior = inputs.to_values(ndtri(draw_net(N_SAMPLES, size, generator)))
        deviations = {
            (one.kind, one.name): one(column)
            for one, column in zip(target.likelihood.unknowns, normals.T[size:])
        }
        fits = compute_fits(target, normals, deviations)
        n_effective = float(count_effective(mixed.weights))
        warnings = (
            [_CONFLICTS[kind]] if (kind := find_conflict(target, particles)) else []
        )
        warnings += _list_warnings(target, normals, deviations, [] if kind else fits)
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
        )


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
