"""The figures behind the drawings, from a sample or from an emulator alike."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.emulator._reader import N_POINTS, Net, Reader
from gemseo_mlmc.estimation._groups import Key, centre, level_key, surrogate_key
from gemseo_mlmc.estimation._quantile import Quantile
from gemseo_mlmc.estimation._statistics import Probability
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.functionals._tails import Tail, compute_quantile
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.results._answers import Answers

_N_THRESHOLDS = 41
_ENDS = 0.005, 0.995


def get_runs(answers: Answers, level: int, components: Array) -> tuple[Array, Array]:
    """Return the inputs of a level's runs, brought ones included, and some outputs."""
    evidence = answers.evidence
    blocks = [*evidence.own[level], *evidence.imported[level]]
    # The runs of an optimisation have the design among their inputs.
    dimension = [*evidence.own[-1], *evidence.imported[-1]][0][0].shape[1]
    return (
        np.vstack([np.empty((0, dimension)), *(x for x, _ in blocks)]),
        np.vstack(
            [np.empty((0, len(components))), *(y[:, components] for _, y in blocks)]
        ),
    )


def _get_columns(answers: Answers, column: int, *keys: Key) -> Array | None:
    """Return columns of the sample, in the largest group that has them all."""
    assert answers.estimator is not None
    groups = [g for g in answers.estimator.groups if set(keys) <= set(g.columns)]
    if not groups:
        return None
    group = max(groups, key=lambda group: group.size).get_successes()
    return np.vstack([group.columns[key].take(np.array([column])) for key in keys])


def pair_levels(answers: Answers, column: int, first: int, second: int) -> Array | None:
    """Return two levels' outputs at the points that they share, if there are several."""
    if answers.estimator is not None:
        return _get_columns(answers, column, level_key(first), level_key(second))
    (x, y), (other_x, other_y) = (
        get_runs(answers, k, np.array([column])) for k in (first, second)
    )
    points = np.unique(np.vstack([x, other_x]), axis=0, return_inverse=True)[1].ravel()
    _, rows, others = np.intersect1d(
        points[: len(x)], points[len(x) :], return_indices=True
    )
    pair = np.array([y[rows, 0], other_y[others, 0]])
    # A curve may have ended before this component.
    pair = pair[:, np.isfinite(pair).all(0)]
    return pair if pair.shape[1] > 1 else None


def correlate_levels(answers: Answers, column: int, first: int, second: int) -> float:
    """Return the correlation of two levels; NaN unless they share three points."""
    pair = pair_levels(answers, column, first, second)
    if pair is None or pair.shape[1] < 3:
        return np.nan
    return float(to_correlation(np.cov(centre(pair)))[0, 1])


def hold_out(answers: Answers, column: int) -> dict[int, Array]:
    """Return, by level, runs and their predictions by the surrogate behind the estimates."""
    if answers.estimator is None:
        posterior = answers.posterior
        return {
            k: np.array([y[:, column] for y in posterior.hold_out(k)])
            for k in sorted(posterior.runs)
        }
    pairs = {
        k: _get_columns(answers, column, level_key(k), surrogate_key(k))
        for k in range(len(answers.report.level_names))
    }
    return {level: pair for level, pair in pairs.items() if pair is not None}


def _spread(low: float, high: float) -> Array:
    """Return thresholds over a range, or about a constant."""
    margin = 0.0 if high > low else 0.01 * abs(low) or 1.0
    return np.linspace(low - margin, high + margin, _N_THRESHOLDS)


def _tabulate(estimates: Iterable[Estimate]) -> Array:
    """Return a row of values, one of lower bounds and one of upper bounds."""
    return np.hstack([[e.value, *e.compute_confidence_interval()] for e in estimates])


def _create_tails(column: int, thresholds: Array) -> Tail:
    """Return the events that a component is under each of some thresholds."""
    size = len(thresholds)
    return Tail((column,) * size, (-1.0,) * size, tuple(thresholds.tolist()))


def compute_distribution(answers: Answers, column: int) -> tuple[Array, Array]:
    """Return thresholds, then the distribution function at them and its bounds."""
    estimator, components = answers.estimator, np.array([column])
    if estimator is None:
        values = answers.reader.get_draws(Net(N_POINTS))[0].get_values(components)
        thresholds = _spread(*np.quantile(values, _ENDS))
        estimate = answers.reader.read(_create_tails(column, thresholds))
    else:
        thresholds = _spread(
            *(Quantile(p).estimate(estimator, components).value[0] for p in _ENDS)
        )
        sides = np.zeros(column + 1, bool)
        statistics = (Probability(np.full(column + 1, t), sides) for t in thresholds)
        parts = [answers.publish(s.estimate(estimator, components)) for s in statistics]
        estimate = answers.complete(_create_tails(column, thresholds), join(parts))
    # Sorting, unlike the noise of the estimates, respects that the function rises.
    return thresholds, np.sort(_tabulate([estimate]))


def compute_tail(sample: ImportanceSample) -> tuple[Array, Array]:
    """Return margins about a limit, then the probability of passing each and its bounds."""
    chance = sample.weights[sample.margins >= 0].sum()
    low, high = (
        float(compute_quantile(sample.margins, sample.weights, tail))
        for tail in (
            min(max(100 * chance, 1e-4), 0.5),
            max(min(chance, 0.1) / 10, 1e-12),
        )
    )
    margins, reader = _spread(min(low, 0), max(high, 0)), Reader(sample.posterior, True)
    events = (sample.event.shift(margin * sample.scales) for margin in margins)
    return margins, -np.sort(-_tabulate(reader.read(e, sample.law) for e in events))
