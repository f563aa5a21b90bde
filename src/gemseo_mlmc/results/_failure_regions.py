"""Where a model breaks: the separate regions of a tail, and the inputs that drive each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.functionals._catalog import Query, create_functionals
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._record import StudyRecord

_LEAST_SHARE = 0.01
_MAX_SEARCHES = 16

_MAX_LIMITS = 12
"""Each limit takes a search of its own, of about a second."""

_REACH = 0.85
"""The share of the way to a tangent plane from which points belong to its region."""

_SAME = 0.9
"""The cosine above which two most likely points are those of one region."""

_STEP = 1e-3


@dataclass(frozen=True)
class FailureRegion:
    """One of the separate ways in which a limit is passed."""

    output: str
    """The output component whose limit it is, or ``"system"``."""

    share: float
    """Its share of the probability of passing that limit."""

    inputs: dict[str, Array]
    """The most likely inputs that fail in it, also called the design point."""

    importance: dict[str, Array]
    """Each input's squared normal score at that point, scaled so that they sum to one."""

    distance: float
    """How far that point is from the median inputs, in standard deviations."""


def choose_tail(
    record: StudyRecord,
    thresh: Mapping[str, Any] | None,
    greater: bool | Mapping[str, bool],
    system: str | None,
) -> Query:
    """Return the tail that is asked for, by default the one that a study was tuned for."""
    if thresh is not None:
        return "probability", {"thresh": thresh, "greater": greater, "system": system}
    tuned = record.statistic_arguments
    example = {next(iter(record.output_sizes)): 1.0}
    if not record.is_tail_study:
        msg = f"This study was not tuned for a tail: give a limit, as thresh={example}."
        raise ValueError(msg)
    if greater not in (True, tuned.get("greater")) or system not in (
        None,
        tuned.get("system"),
    ):
        msg = f"greater and system apply to a limit: give it too, as thresh={example}."
        raise ValueError(msg)
    return record.statistic, tuned


class NamedTail(NamedTuple):
    """The event behind one value of a statistic."""

    query: Query
    output: str
    component: int
    label: str
    limit: Tail


def list_tails(record: StudyRecord, query: Query) -> list[NamedTail]:
    """Return the events of a statistic, one for each of its values."""
    return [
        NamedTail(
            query, output, i, output if len(whole) == 1 else f"{output}[{i}]", limit
        )
        for output, whole in create_functionals(*query, record.layout).items()
        if isinstance(whole, Tail)
        for i, limit in enumerate(whole.split())
    ]


def _differentiate(sample: ImportanceSample, point: Array, axes: Array) -> Array:
    steps = _STEP * np.vstack([axes, -axes])
    after, before = np.split(sample.measure(point + steps), 2)
    return (after - before) / (2 * _STEP)


def _refine(sample: ImportanceSample, start: Array) -> Array:
    """Return the failing point of least norm near one that fails."""
    marginals = sample.posterior.coordinates.space.marginals
    # A discrete input has no slope to follow, but a constant goes to its median.
    is_free = np.array([not (m.is_discrete and m.get_moments()[1]) for m in marginals])
    for column in np.flatnonzero(~is_free):
        # One that the failure does not need goes to its median too, or it would split a region.
        trial = np.where(np.arange(len(start)) == column, 0, start)
        if sample.measure(trial[None])[0] >= -1e-3:
            start = trial
    if not is_free.any():
        return start
    axes = np.eye(len(start))[is_free]
    fixed = start * ~is_free
    constraint = {
        "type": "ineq",
        "fun": lambda x: sample.measure((fixed + x @ axes)[None]),
        "jac": lambda x: _differentiate(sample, fixed + x @ axes, axes)[None],
    }
    solution = minimize(
        lambda x: (x @ x / 2, x),
        start[is_free],
        jac=True,
        method="SLSQP",
        constraints=constraint,
        options={"maxiter": 40, "ftol": 1e-6},
    )
    point = fixed + solution.x @ axes
    is_better = (
        point @ point <= start @ start and sample.measure(point[None])[0] > -1e-3
    )
    return point if is_better else start


def locate_regions(sample: ImportanceSample) -> list[tuple[float, Array]]:
    """Return the share and the most likely point of each region, the largest first."""
    is_failing = sample.margins >= 0
    if not is_failing.any():
        return []
    origin = np.zeros(sample.normals.shape[1])
    if sample.measure(origin[None])[0] >= 0:
        return [(1.0, origin)]
    points, weights = sample.normals[is_failing], sample.weights[is_failing]
    weights = weights / weights.sum()
    norms = (points**2).sum(1)
    is_left = np.ones(len(points), bool)
    centres = np.empty((0, len(origin)))
    for _ in range(_MAX_SEARCHES):
        if weights[is_left].sum() < _LEAST_SHARE / 2:
            break
        start = points[is_left][norms[is_left].argmin()]
        centre = _refine(sample, start)
        lengths = np.linalg.norm(centres, axis=1) * np.linalg.norm(centre)
        is_new = not (centres @ centre > _SAME * lengths).any()
        if is_new:
            centres = np.vstack([centres, centre])
        # A search that came back to a known region started on a flank of it.
        plane = centre if is_new else start
        is_left &= points @ plane < _REACH * (plane @ plane)
    owners = (points @ centres.T / (centres**2).sum(1).clip(1e-300)).argmax(1)
    shares = np.bincount(owners, weights, len(centres))
    return [
        (float(shares[k]), centres[k])
        for k in np.argsort(-shares)
        if shares[k] >= _LEAST_SHARE
    ]


def get_inputs(sample: ImportanceSample, normals: Array) -> Array:
    """Return the uncertain inputs at some points; the runs of a design have others too."""
    return sample.posterior.coordinates.space.from_unit(ndtr(normals)).values


def measure_importance(sample: ImportanceSample, point: Array) -> Array:
    """Return each input's share of the squared normal scores of a point."""
    coordinates = sample.posterior.coordinates
    if not point.any():
        # The median inputs fail: what matters is what would lead out of the region.
        scores = _differentiate(sample, point, np.eye(len(point)))
    else:
        # The independent coordinates of dependent inputs would change with their order,
        # and that of a discrete input lies anywhere in the range of its value.
        values = get_inputs(sample, point[None])[0]
        marginals = coordinates.space.marginals
        scores = np.array(
            [m.compute_normal_score(x) for m, x in zip(marginals, values)]
        )
    return scores**2 / ((scores**2).sum() or 1.0)


def describe_regions(answers: Answers, tail: NamedTail) -> list[FailureRegion]:
    """Return the regions of one limit."""
    sample = answers.emulator.reader.get_sample(tail.limit)
    columns = locate(answers.record.input_sizes)
    found = []
    for share, point in locate_regions(sample):
        values = get_inputs(sample, point[None])[0]
        inputs, importance = (
            {name: row[part] for name, part in columns.items()}
            for row in (values, measure_importance(sample, point))
        )
        found.append(
            FailureRegion(
                tail.label, share, inputs, importance, float(np.linalg.norm(point))
            )
        )
    return found


def find_failure_regions(answers: Answers, query: Query) -> list[FailureRegion]:
    """Return the regions of each limit of a tail."""
    tails = list_tails(answers.record, query)
    if len(tails) > _MAX_LIMITS:
        msg = (
            f"These are {len(tails)} separate limits, and the most is {_MAX_LIMITS}: give "
            'thresh and system="any", for the regions in which any of them is passed.'
        )
        raise ValueError(msg)
    return [region for tail in tails for region in describe_regions(answers, tail)]
