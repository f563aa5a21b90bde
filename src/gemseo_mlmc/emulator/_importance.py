"""An importance sample of the region where a posterior passes a limit, or could pass it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._tails import Tail, compute_quantile
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.inputs._rare import ImportanceLaw, find_regions

_BOLDNESS = 1.5
"""The deviations by which the prediction is raised, to find where the model might fail."""


class ImportanceSample:
    """An importance sample of one event, with the posterior's margins at its points.

    Args:
        posterior: The posterior.
        tail: The event, or the quantile that defines it.
        size: The number of points, a power of two.
        seed: What seeds the points.
    """

    def __init__(self, posterior: Posterior, tail: Tail, size: int, seed: str) -> None:
        self.posterior = posterior
        self.tail = tail
        # A quantile's threshold is not known yet, and cannot be weighed against a failure.
        is_joined = posterior.failures_exceed and not tail.probability
        self._survival = posterior.survival if is_joined else None
        self.components = np.array(tail.components)
        spreads = posterior.reference.outputs[:, self.components].std(0)
        self.scales = np.where(spreads > 0, spreads, 1.0)
        """The unit of each component's margin."""
        generator = create_generator(f"region/{seed}")
        dimension = posterior.coordinates.space.dimension

        def measure_boldly(normals: Array) -> Array:
            """Return the margin that the model would have if the prediction were too low."""
            _, margins, errors, noise, _ = self._judge(
                posterior.coordinates.from_normal(normals)
            )
            return margins + _BOLDNESS * np.hypot(errors, noise)

        threshold = None if tail.probability else 0.0
        law, level = find_regions(
            self.measure, dimension, generator, threshold, tail.probability
        )
        self.tail = self.tail.shift(level * self.scales)
        bold = find_regions(measure_boldly, dimension, generator, 0.0)[0]
        self.law = ImportanceLaw.join(
            [(0.55, law), (0.35, bold), (0.1, ImportanceLaw.create_wide(dimension))]
        )
        self.normals, self.weights = self.law.draw(size, generator)
        self.sites = posterior.coordinates.from_normal(self.normals)
        verdicts = self._judge(self.sites)
        self.leaders, self.margins, self.errors, self.noise, self.is_edge = verdicts
        if tail.probability:
            level = float(
                compute_quantile(self.margins, self.weights, tail.probability)
            )
            self.tail = self.tail.shift(level * self.scales)
            self.margins = self.margins - level

    @property
    def event(self) -> Tail:
        """The probability of reaching the thresholds, which for a quantile are now known."""
        return replace(self.tail, probability=0.0, has_excess=False)

    def measure(self, normals: Array) -> Array:
        """Return by how much the prediction fails at points of the standard normal space."""
        sites = self.posterior.coordinates.from_normal(normals)
        values = self.posterior.predict(sites, self.components)
        margins = self.tail.measure(values, self.scales)[0]
        if self._survival is None:
            return margins
        return np.maximum(margins, -self._survival.predict(sites)[0])

    def _judge(self, sites: Sites) -> tuple[Array, Array, Array, Array, Array]:
        """Return the component that decides at each point, its margin, its error and its noise.

        The last array marks the points where a failure of the run decides instead.
        """
        values = self.posterior.predict(sites, self.components)
        margins = replace(self.tail, joint="").measure(values, self.scales)
        leaders = margins.argmax(0) if self.tail.joint == "any" else margins.argmin(0)
        deviations = self.posterior.compute_deviations(sites, self.components)
        errors, noise = deviations / self.scales[:, None]
        places = leaders, np.arange(len(sites))
        own = np.array([margins[places], errors[places], noise[places]])
        is_edge = np.zeros(len(sites), bool)
        if self._survival is not None:
            variances = self._survival.compute_variances(sites)
            edge = np.vstack([-self._survival.predict(sites), np.sqrt(variances)])
            scores = [one[0] / (np.hypot(*one[1:]) + 1e-12) for one in (own, edge)]
            is_edge = scores[1] > scores[0]
            own = np.where(is_edge, edge, own)
        return leaders, own[0], own[1], own[2], is_edge

    @property
    def chances(self) -> Array:
        """The posterior probability of the event at each point."""
        return ndtr(self.margins / (np.hypot(self.errors, self.noise) + 1e-12))
