"""Importance samples of the real model, which an emulator guides but cannot bias.

The emulator's probability of the event at each point is a control variate. Each run corrects
it, with the weight of its point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._credible import summarize_draws
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.functionals._tails import Tail, compute_excess, compute_quantile

_N_RESAMPLES = 256

_BLIND_SHARE = 0.15
"""The share of the runs that are drawn whatever the emulator says of their point."""


@dataclass(frozen=True)
class Check:
    """An importance sample of one tail. The names of the fields are the store's."""

    limit: int
    """The index of the tail, among those that the study is tuned for."""

    ratios: list[float]
    """The density of the inputs over that of the sample, at each run."""

    chances: list[float]
    """The emulator's probability of the event at each run."""

    base: float
    """The mean of that probability over the inputs."""

    doubt: float
    """The standard error of :attr:`base`."""

    origin: str = ""
    """The origin of the runs in the table."""

    values: list[list[float]] = field(default_factory=list)
    """The outputs of the runs, as ``(component, run)``, once they have ended."""


def plan_check(
    sample: ImportanceSample, index: int, size: int, rng: np.random.Generator
) -> tuple[Array, Check]:
    """Return the rows of a sample's points to run, and the check that they will make."""
    chances = sample.chances
    weights = sample.weights
    inside = 0.5 if sample.tail.has_excess else 0.3
    parts = [
        (
            1 - inside - _BLIND_SHARE,
            weights * np.sqrt(chances * (1 - chances)) + 1e-300,
        ),
        (inside, weights * chances + 1e-300),
        (_BLIND_SHARE, np.ones(len(weights))),
    ]
    odds = np.sum([share * part / part.sum() for share, part in parts], axis=0)
    rows = rng.choice(len(odds), size, p=odds / odds.sum())
    quarters = [4 * block.sum() for block in np.split(weights * chances, 4)]
    return rows, Check(
        index,
        (weights[rows] / odds[rows]).tolist(),
        chances[rows].tolist(),
        float(np.mean(quarters)),
        float(np.std(quarters, ddof=1) / 2),
    )


def _bootstrap(tail: Tail, checks: Sequence[Check]) -> Estimate:
    """Estimate one tail from its samples, by the Bayesian bootstrap."""
    ratios = np.hstack([check.ratios for check in checks])
    chances = np.hstack([check.chances for check in checks])
    values = np.hstack([check.values for check in checks])
    rng = np.random.default_rng(0)
    shares = rng.exponential(size=(_N_RESAMPLES, len(ratios)))
    weights = ratios * shares / shares.sum(1, keepdims=True)
    sizes = np.array([len(check.ratios) for check in checks]) / len(ratios)
    base = sizes @ [check.base for check in checks]
    error = np.linalg.norm(sizes * [check.doubt for check in checks])
    # One more run could have gone against the emulator.
    error = np.hypot(error, np.median(ratios) / len(ratios))
    offsets = base - weights @ chances + error * rng.standard_normal(_N_RESAMPLES)
    if tail.probability:
        signed = tail.signs[0] * values
        table = compute_quantile(signed, weights, tail.probability, offsets)
        if tail.has_excess:
            table = compute_excess(signed, weights, table, tail.probability)
        table = tail.signs[0] * table
    else:
        table = offsets + weights @ (tail.measure(values)[0] >= 0)
    return summarize_draws(table[None], tail.bounds)


def read_checks(
    tails: Sequence[Tail], tuned: Sequence[Tail], checks: Sequence[Check]
) -> Estimate | None:
    """Estimate some tails, if each is among the tuned ones and has been sampled."""
    groups = [[one for one in checks if tuned[one.limit] == tail] for tail in tails]
    if not (groups and all(groups)):
        return None
    return join(list(map(_bootstrap, tails, groups)))
