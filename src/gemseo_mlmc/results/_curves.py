"""The figures behind the drawings, from a sample or from an emulator alike."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Key, centre, divide, level_key, surrogate_key
from gemseo_mlmc.estimation._paths import measure_quantile, summarize_probability
from gemseo_mlmc.estimation._quantile import Quantile
from gemseo_mlmc.estimation._statistics import Probability
from gemseo_mlmc.planning._planning import to_correlation
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.sampling._streams import create_generator
from gemseo_mlmc.surrogates._emulator import Paths
from gemseo_mlmc.surrogates._limit import Region
from gemseo_mlmc.surrogates._sites import Sites

_N_THRESHOLDS = 41
_N_BLOCKS = 4
_ENDS = 0.005, 0.995


def get_runs(answers: Answers, level: int, components: Array) -> tuple[Array, Array]:
    """Return the inputs of a level's runs, brought ones included, and some outputs."""
    evidence = answers.evidence
    blocks = [*evidence.own[level], *evidence.brought[level]]
    # The runs of an optimisation have the design among their inputs.
    dimension = [*evidence.own[-1], *evidence.brought[-1]][0][0].shape[1]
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
    return np.array([y[rows, 0], other_y[others, 0]]) if len(rows) > 1 else None


def correlate_levels(answers: Answers, column: int, first: int, second: int) -> float:
    """Return the correlation of two levels; NaN unless they share three points."""
    pair = pair_levels(answers, column, first, second)
    if pair is None or pair.shape[1] < 3:
        return np.nan
    return float(to_correlation(np.cov(centre(pair)))[0, 1])


def hold_out(answers: Answers, column: int) -> dict[int, Array]:
    """Return, by level, runs and their predictions by the surrogate behind the estimates."""
    if answers.estimator is None:
        emulator = answers.emulator
        return {
            k: np.array([y[:, column] for y in emulator.hold_out(k)])
            for k in sorted(emulator.runs)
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


def _weigh(paths: Paths, sites: Sites, weights: Array) -> Array:
    """Return weights among the points where the reference succeeds, one row a path."""
    survives = paths.survive(sites)
    if survives is None:
        return weights[None]
    kept = weights * survives
    return kept * weights.sum() / kept.sum(1, keepdims=True).clip(1e-300)


def _exceed(values: Array, weights: Array, thresholds: Array, dof: float) -> Array:
    """Return the probability that paths reach each threshold, and its bounds."""
    table = np.array([((values >= t) * weights).sum(1) for t in thresholds]).clip(0, 1)
    # Blocks of points tell how much better than independent ones they are; being few,
    # they tell it well only over all the thresholds.
    terms = (values[1] >= thresholds[:, None]) * weights[-1]
    errors = terms.std(1) * terms.shape[1] ** 0.5
    blocks = terms.reshape(len(terms), _N_BLOCKS, -1).sum(2)
    ratios = divide(blocks.var(1, ddof=1) * _N_BLOCKS, errors**2)
    errors *= ratios.mean() ** 0.5
    estimate = summarize_probability(table.round(15), dof, errors, 0.5)
    return np.array([estimate.value, *estimate.compute_confidence_interval()])


def compute_distribution(answers: Answers, column: int) -> tuple[Array, Array]:
    """Return thresholds, then the distribution function at them and its bounds."""
    estimator, components = answers.estimator, np.array([column])
    if estimator is None:
        reader = answers.reader
        values = reader.emulator.snap(reader.get_values(components), components)[0]
        thresholds = _spread(*np.quantile(values, _ENDS))
        size = len(reader.sites)
        weights = _weigh(reader.paths, reader.sites, np.full(size, 1 / size))
        curves = _exceed(-values, weights, -thresholds, reader.dof)
    else:
        thresholds = _spread(
            *(Quantile(p).estimate(estimator, components).value[0] for p in _ENDS)
        )
        sides = np.zeros(column + 1, bool)
        statistics = (Probability(np.full(column + 1, t), sides) for t in thresholds)
        estimates = (
            answers.publish(s.estimate(estimator, components)) for s in statistics
        )
        curves = np.hstack(
            [[e.value, *e.compute_confidence_interval()] for e in estimates]
        )
    # Sorting, unlike the noise of the estimates, respects that the function rises.
    return thresholds, np.sort(curves)


def compute_tail(region: Region, dof: float) -> tuple[Array, Array]:
    """Return margins about a limit, then the probability of passing each and its bounds."""
    emulator, limit, margins = region.emulator, region.limit, region.margins
    chance = region.weights[margins >= 0].sum()
    low, high = (
        measure_quantile(margins[None], region.weights, tail)[0]
        for tail in (
            min(max(100 * chance, 1e-4), 0.5),
            max(min(chance, 0.1) / 10, 1e-12),
        )
    )
    thresholds = _spread(min(low, 0), max(high, 0))
    # The paths must hold best at the likely points of this range.
    is_near = (thresholds[0] <= margins) & (margins <= thresholds[-1])
    odds = np.log(region.weights + 1e-300) / 2 - 1e3 * ~is_near
    rows = np.argsort(-odds - create_generator("tail").gumbel(size=len(odds)))
    paths = emulator.draw(region.sites[rows[:512]])
    values = emulator.snap(
        paths.get_values(region.sites, limit.components), limit.components
    )
    weights = _weigh(paths, region.sites, region.weights)
    curves = _exceed(limit.measure(values), weights, thresholds, dof)
    return thresholds, -np.sort(-curves)
