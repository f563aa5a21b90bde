"""Runs that look for a way of failing of which the posterior has no sign."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._importance import ImportanceSample

MAX_SCORE = 4.5
"""The largest normal score of an input in a pilot or a probe: further out, models crash."""

_SETTLED = 0.3
"""The share of an event that may be uncertain when the search for other ones begins."""

_MAX_SHARE = 0.6
"""The most of a round that goes to this search."""


def plan_probes(
    seen: Array, distance: float, count: int, generator: np.random.Generator
) -> Array:
    """Return points beyond the half-spaces, at some distance, that runs are furthest from.

    Args:
        seen: The runs, in standard normal coordinates.
        distance: That of a half-space whose probability would matter.
        count: The most points to return.
        generator: The source of randomness.
    """
    size = seen.shape[1]
    others = generator.standard_normal((256, size))
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    directions = np.vstack([np.eye(size), -np.eye(size), others])
    # One input often drives a way of failing alone, so the axes come first.
    weights = np.where(np.arange(len(directions)) < 2 * size, 2, 1)
    reaches = (directions @ seen.T).max(1)
    rows: list[int] = []
    while len(rows) < count and (reaches < distance - 0.2).any():
        rows.append(row := int(np.argmax(weights * (distance - 0.2 - reaches))))
        reaches = np.maximum(reaches, (distance + 0.5) * directions @ directions[row])
    return (distance + 0.5) * directions[rows]


def _find_disputed(sample: ImportanceSample) -> Array:
    """Return the likeliest point at which a cheap run has failed, and no costly one has looked."""
    posterior = sample.posterior
    *cheaper, reference = posterior.runs.values()
    found = reference.sites.values[:0]
    for runs in cheaper:
        has_failed = sample.tail.measure(runs.outputs[:, sample.components].T)[0] >= 0
        if has_failed.any():
            # A run of the reference answers for its neighbours if the cheap level fails there too.
            distances = cdist(reference.sites.features, runs.sites.features)
            is_tried = has_failed[distances.argmin(1)]
            has_failed &= ~is_tried[distances.argmin(0)]
            has_failed &= (
                sample.tail.measure(posterior.predict(runs.sites, sample.components))[0]
                < 0
            )
            found = np.vstack([found, runs.sites.values[has_failed]])
    if not len(found):
        return found
    return found[[(posterior.coordinates.locate(found).features ** 2).sum(1).argmin()]]


def explore(
    samples: Sequence[ImportanceSample],
    failed: Sequence[Array],
    n_affordable: float,
    generator: np.random.Generator,
) -> Array:
    """Return points for the reference: where a cheap run has failed, and where none has gone.

    The better the limits are known, the more of a round goes to the second kind.

    Args:
        samples: The events.
        failed: The points at which the reference has crashed.
        n_affordable: The number of points that the round could pay for.
        generator: The source of randomness.
    """
    posterior = samples[0].posterior
    space = posterior.coordinates.space
    rarest = 0.1
    uncertain_share = 0.0
    for sample in samples:
        chances = sample.chances
        mass = sample.weights @ chances + 1e-300
        rarest = min(rarest, mass)
        uncertain = sample.weights @ np.minimum(chances, 1 - chances)
        uncertain_share = max(uncertain_share, uncertain / mass)
    seen = np.vstack([posterior.reference.sites.values, *failed])
    normals = plan_probes(
        ndtri(space.from_values(seen).unit.clip(1e-15, 1 - 1e-15)),
        min(-ndtri(max(rarest, 1e-12)), MAX_SCORE),
        int(
            np.clip(1 - uncertain_share / _SETTLED, 0, _MAX_SHARE) * n_affordable + 0.3
        ),
        generator,
    )
    normals = np.vstack(
        [np.zeros(space.dimension), normals.clip(-MAX_SCORE, MAX_SCORE)]
    )
    return np.vstack(
        [*map(_find_disputed, samples), space.from_unit(ndtr(normals)).values[1:]]
    )
