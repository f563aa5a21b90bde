"""Runs that look for a way of failing of which the posterior has no sign."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._importance import ImportanceSample

REACH = 4.5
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
    posterior, found = sample.posterior, []
    *cheap, (reference, _, _) = posterior.runs.values()
    locate = posterior.coordinates.locate
    for inputs, outputs, _ in cheap:
        has_failed = sample.tail.measure(outputs[:, sample.components].T)[0] >= 0
        if has_failed.any():
            sites, places = locate(inputs), locate(reference).features
            # A run of the reference answers for its neighbours if the cheap level fails there too.
            is_tried = has_failed[cdist(places, sites.features).argmin(1)]
            has_failed &= ~is_tried[cdist(sites.features, places).argmin(1)]
            has_failed &= (
                sample.tail.measure(posterior.predict(sites, sample.components))[0] < 0
            )
            found.append(inputs[has_failed])
    points = np.vstack([reference[:0], *found])
    return (
        points[np.argsort((locate(points).features ** 2).sum(1))[:1]]
        if len(points)
        else points
    )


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
    space, least, worst = posterior.coordinates.space, 0.1, 0.0
    for sample in samples:
        chances = sample.compute_chances()
        mass = sample.weights @ chances + 1e-300
        least, worst = (
            min(least, mass),
            max(worst, sample.weights @ np.minimum(chances, 1 - chances) / mass),
        )
    seen = np.vstack([list(posterior.runs.values())[-1][0], *failed])
    normals = plan_probes(
        ndtri(space.from_values(seen).unit.clip(1e-15, 1 - 1e-15)),
        min(-ndtri(max(least, 1e-12)), REACH),
        int(np.clip(1 - worst / _SETTLED, 0, _MAX_SHARE) * n_affordable + 0.3),
        generator,
    )
    normals = np.vstack([np.zeros(space.dimension), normals.clip(-REACH, REACH)])
    return np.vstack(
        [*map(_find_disputed, samples), space.from_unit(ndtr(normals)).values[1:]]
    )
