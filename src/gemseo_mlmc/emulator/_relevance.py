"""How much each input matters: the shares that all the terms of a covariance have in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._parameters import Gaussian, Parameters, normal

MANY_INPUTS = 12
"""With more inputs than this, their order may mean something."""

SPARSITY = "sparsity"
"""The name of the latent variable of the spread."""


@dataclass(frozen=True, eq=False)
class Relevance:
    """Shares that add up to one, and are the softmax of ``expected + spread * departures``.

    A small spread is a dense prior, in which the inputs are alike, and a large one is a
    sparse prior. The spread is a hyperparameter, so the two are averaged by their evidence.
    """

    expected: Array
    departures: Array
    log_spread: Array

    @staticmethod
    def declare(taught: Array) -> dict[str, Gaussian]:
        """Return the prior of each field, given the log-shares of a cheaper level, or zeros."""
        # The modes of a field come in the order of their importance.
        ranks = np.log(np.arange(1, len(taught) + 1)) * (len(taught) > MANY_INPUTS)
        return {
            "expected": taught * (0.5 + 0.3 * normal("taught"))
            + ranks * normal("order"),
            "departures": normal("relevance", len(taught)),
            "log_spread": 0.8 + 0.45 * normal(SPARSITY),
        }

    @cached_property
    def log_shares(self) -> Array:
        """The logarithm of each input's share."""
        logs = self.expected + np.exp(self.log_spread) * self.departures
        return logs - np.logaddexp.reduce(logs)

    def pull_back(self, gradient: Array) -> Parameters:
        """Return the derivatives in the fields, given that in :attr:`log_shares`."""
        expected = gradient - np.exp(self.log_shares) * gradient.sum()
        departures = np.exp(self.log_spread) * expected
        return {
            "expected": expected,
            "departures": departures,
            "log_spread": departures @ self.departures,
        }
