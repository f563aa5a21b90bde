"""The one estimator: a weighted sum of the columns' statistics over the groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    Group,
    Key,
    Moments,
    compute_variance,
    divide,
    is_level,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.estimation._integrands import Exceedance, Integrand
from gemseo_mlmc.estimation._linearization import Linearization
from gemseo_mlmc.estimation._weights import ContrastRule, WeightRule, Weights
from gemseo_mlmc.estimation.intervals._floors import (
    compute_floors,
    compute_peaks,
    compute_truncation_variance,
)

N_AUXILIARY_NETS = 2 * N_FOLDS
"""The scrambled nets on which the surrogates' statistics are integrated.

Each fold gets two, whose difference estimates the error of that integration.
"""

_CHUNK_VALUES = 2**21
"""The most values in a chunk of components.

Smaller chunks cost more calls to NumPy, and larger ones more page faults.
"""


@dataclass(frozen=True)
class Estimator:
    """A multilevel estimator: groups of runs and surrogates, and the rule that weighs them."""

    groups: Sequence[Group]
    reference: int
    rule: WeightRule

    moments: Mapping[Key, Moments] = field(default_factory=dict)
    """The exact moments of the columns that have some."""

    get_auxiliary: Callable[[], Group] | None = None
    """Returns the surrogates at many points where no level is run.

    This group estimates the statistics of the surrogates that have no closed form.
    """

    may_thin: bool = False
    """Whether a quantile of a wide output may leave out cheap runs, to save time."""

    def split(self, components: Array) -> list[Array]:
        """Cut output components into chunks that bound the memory.

        No chunk mixes components that every run reaches with components that some miss.
        """
        size = sum(len(group.inputs) * len(group.columns) for group in self.groups)
        if self.get_auxiliary:
            # Surrogates are evaluated at many free points, however few the runs.
            size += 2**15
        step = max(1, _CHUNK_VALUES // size)
        changes = np.flatnonzero(np.diff(self.ends_early(components))) + 1
        return np.split(
            components, sorted({*range(step, len(components), step), *changes})
        )

    def ends_early(self, components: Array) -> Array:
        """Return a mask of the components that some run does not get to."""
        mask = np.zeros(len(components), dtype=bool)
        for group in self.groups:
            for column in group.columns.values():
                if column.reached is not None:
                    mask |= ~column.take_reached(components).all(1)
        return mask

    def map(self, convert: Callable[[Group, Key], Column]) -> Estimator:
        """Return the estimator of other outputs; ``convert`` computes each of their columns."""
        auxiliary = self.get_auxiliary and _Converted(self.get_auxiliary, convert)
        groups = [group.map(convert) for group in self.groups]
        return replace(self, groups=groups, moments={}, get_auxiliary=auxiliary)

    def thin(self, size: int) -> Estimator:
        """Return the estimator of the first points of each group."""
        if not self.may_thin:
            return self
        auxiliary = self.get_auxiliary and partial(
            _take_head, self.get_auxiliary, 2 * size
        )
        groups = [group.get_head(size) for group in self.groups]
        return replace(self, groups=groups, get_auxiliary=auxiliary)

    def drop_surrogates(self) -> Estimator:
        """Return the estimator of the same runs, with no surrogate as a control."""
        groups = [
            replace(g, columns={k: c for k, c in g.columns.items() if is_level(k)})
            for g in self.groups
        ]
        rule = self.rule
        if isinstance(rule, ContrastRule):
            plain = [c for c in rule.contrasts if all(is_level(key) for _, key, _ in c)]
            rule = replace(rule, contrasts=plain)
        return replace(self, groups=groups, rule=rule, get_auxiliary=None)

    def count_runs(self, components: Array) -> Array:
        """Return, for each component, the number of reference runs that have a value there."""
        return np.full(len(components), self.get_runs(components[:1]).shape[1])

    def get_runs(self, components: Array, level: int | None = None) -> Array:
        """Return a level's runs, by default the reference's, as ``(component, run)``."""
        key = level_key(self.reference if level is None else level)
        streams: dict[str, Group] = {}
        for group in sorted(self.groups, key=lambda group: group.size):
            if key in group.columns:
                streams[group.stream] = group.get_successes(key)
        return np.hstack([g.columns[key].take(components) for g in streams.values()])

    def fit(self, integrand: Integrand, values: Sequence[Array] = ()) -> Weights:
        """Return the weights for a statistic."""
        known = {}
        for key, moments in self.moments.items():
            value = integrand.get_known(moments) if is_level(key) else None
            if value is not None:
                known[key] = ~np.isnan(value[0])
        values = values or [integrand.stack(group) for group in self.groups]
        return self.rule.fit(self.groups, integrand, values, known)

    def apply(
        self, integrand: Integrand, weights: Weights | None = None
    ) -> Linearization:
        """Estimate a statistic, with the best weights unless some are given."""
        values = [integrand.stack(group) for group in self.groups]
        weights = weights or self.fit(integrand, values)
        origins, noises = self._get_origins(integrand, values)
        value = origins[level_key(self.reference)][0]
        errors = []
        group_values = []
        auxiliary_errors = np.zeros((len(value), N_FOLDS))
        for group, series, weight in zip(self.groups, values, weights):
            origin = np.stack([origins[key] for key in group.columns], axis=-1)
            term, error = _weigh(group, series, weight, origin)
            value = value + term
            errors.append(error)
            group_values.append(term + (weight[-1] * origin[0]).sum(-1))
            for column, key in enumerate(group.columns):
                if key in noises:
                    auxiliary_errors += weight[:N_FOLDS, :, column].T * noises[key]
        floors = compute_floors(self.groups, integrand, values, weights)
        # A perfect surrogate leaves only rounding errors, which do not average out.
        spread = np.max([np.ptp(series[:, 0], axis=-1) for series in values], axis=0)
        rounding = 1e-14 * spread + 1e-15 * np.abs(value) * (spread > 0)
        floors[0] = np.maximum(floors[0], rounding**2)
        return Linearization(
            value,
            self.groups,
            errors,
            auxiliary_errors,
            floors,
            np.array(group_values),
            compute_truncation_variance(
                self.groups, self.moments, integrand, values, weights
            ),
            compute_peaks(self.groups, integrand, values, weights),
        )

    def _get_origins(
        self, integrand: Integrand, values: Sequence[Array]
    ) -> tuple[dict[Key, Array], dict[Key, Array]]:
        """Return each column's origin, ``(N_FOLDS, n_components)``, and its error terms.

        The origin is subtracted from the column. It is the column's known statistic, if
        there is one. Otherwise it cancels between the groups, and only limits round-off.
        """
        origins: dict[Key, Array] = {}
        noises = {}
        settled: set[int] = set()
        pairs = sorted(zip(self.groups, values), key=lambda pair: -pair[0].size)
        for group, series in pairs:
            for column, key in enumerate(group.columns):
                if key in origins:
                    continue
                moments = self.moments.get(key)
                origin = None if moments is None else integrand.get_known(moments)
                if is_level(key):
                    first = series[:, column, :1]
                    mean = first[:, 0] + (series[:, column] - first).mean(-1)
                    known = np.nan if origin is None else origin
                    origin = np.where(np.isnan(known), mean, known)
                elif origin is None:
                    auxiliary = self._auxiliary
                    nets = auxiliary.average_nets(integrand.evaluate(auxiliary, key))
                    one, other = np.hsplit(nets, [N_FOLDS])
                    origin = (one + other).T / 2
                    noises[key] = (one - other) / N_AUXILIARY_NETS
                if not (is_level(key) or isinstance(integrand, Exceedance)):
                    origin, offset = _check_origin(origin, series[:, column])
                    # The signs say how the noises of columns and of statistics add up.
                    noise = noises.get(key, 0.0)
                    size = np.hypot(noise, offset[:, None] / N_FOLDS**0.5)
                    noises[key] = np.copysign(size, noise)
                origins[key] = np.broadcast_to(origin, (N_FOLDS, len(series)))
            keys = list(group.columns)
            for level in set(group.levels) - settled:
                settled.add(level)
                own = level_key(level)
                twin = surrogate_key(level)
                if twin in keys and own not in self.moments:
                    # Weights vary by fold, so the origin's error does not quite cancel.
                    # The level's surrogate, as a control variate, reduces that error.
                    gap = series[:, keys.index(own)] - series[:, keys.index(twin)]
                    spread = compute_variance(series[:, keys.index(own)])
                    is_sharper = compute_variance(gap) < spread
                    sharper = origins[twin].mean(0) + gap.mean(-1)
                    origins[own] = np.where(is_sharper, sharper, origins[own])
        return origins, noises

    @property
    def _auxiliary(self) -> Group:
        assert self.get_auxiliary is not None
        return self.get_auxiliary()

    def iter_weighted_runs(
        self, components: Array, weights: Weights
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the outputs of each column with the weight of each of its points."""
        owed: dict[Key, Array] = {}
        for group, weight in zip(self.groups, weights):
            for column, key in enumerate(group.columns):
                by_fold = weight[:N_FOLDS, :, column]
                shares = _spread(group, by_fold)
                if group.valid is not None and is_level(key):
                    valid = group.valid[key]
                    kept = shares * valid / valid.mean()
                    rest = (shares - kept).sum(1, keepdims=True)
                    shares = kept + rest * valid / valid.sum()
                yield group.columns[key].take(components), shares
                if not is_level(key):
                    owed[key] = owed.get(key, np.zeros(())) - by_fold
        for key, by_fold in owed.items():
            auxiliary = self._auxiliary
            yield auxiliary.columns[key].take(components), _spread(auxiliary, by_fold)


class _Converted:
    """A lazy, picklable ``get_auxiliary`` for the outputs that ``convert`` computes."""

    def __init__(
        self, get_group: Callable[[], Group], convert: Callable[[Group, Key], Column]
    ) -> None:
        self._source: Any = get_group, convert

    def __call__(self) -> Group:
        if not isinstance(self._source, Group):
            self._source = self._source[0]().map(self._source[1])
        return self._source


def _take_head(get_group: Callable[[], Group], size: int) -> Group:
    return get_group().get_head(size)


def _check_origin(known: Array, values: Array) -> tuple[Array, Array]:
    """Return a surrogate's statistic, and an error that it may have.

    A polynomial can be wild where no point falls. If its statistic is over 8 standard
    errors from its sample mean, the sample mean replaces it, as it would spoil the estimate.
    """
    size = values.shape[1]
    mean = values.mean(1)
    gap = np.abs(known.mean(0) - mean)
    error = np.sqrt(compute_variance(values) / size)
    is_wild = (gap > 8 * error + 1e-12 * np.abs(mean)) & (error > 0) & (size >= 64)
    return np.where(is_wild, mean, known), is_wild * gap / 3


def _spread(group: Group, weights: Array) -> Array:
    """Return the weight of each point, (m, n_points), from that of each fold, (n_folds, m)."""
    if len(weights) == 1 and not group.n_nets:
        return np.broadcast_to(weights.T / group.size, (weights.shape[1], group.size))
    shares = np.zeros((weights.shape[1], group.size))
    for fold, rows in enumerate(group.folds):
        weight = weights[fold % len(weights)] / (N_FOLDS * len(group.indices[rows]))
        shares[:, rows] += weight[:, None]
    return shares


def _weigh(
    group: Group, values: Array, weights: Array, origins: Array
) -> tuple[Array, Array]:
    """Return a group's term of the estimate, and each point's share of its error."""
    values = values - origins[0][..., None]
    fitted = (weights[-1][:, None] @ values)[:, 0]
    shares = _spread(group, np.ones((1 if len(weights) == 1 else N_FOLDS, 1)))
    inflation = np.full(len(values), group.inflation)
    if len(weights) == 1:
        terms = fitted * shares
    else:
        terms = np.zeros_like(fitted)
        for weight, origin, rows in zip(weights, origins - origins[0], group.folds):
            residuals = np.einsum("mk,mkn->mn", weight, values[..., rows])
            residuals -= (weight * origin).sum(-1, keepdims=True)
            terms[:, rows] += residuals / (N_FOLDS * residuals.shape[1])
        # Folds that fit one another's weights are correlated, by at most the excess
        # variance due to the fit. That is half the gap between held-out and fitted
        # residuals in the Gaussian case; heavy tails call for all of it.
        ratio = divide(compute_variance(fitted), compute_variance(terms / shares))
        inflation *= 1 + np.maximum(1 - ratio, 0)
    total = terms.sum(-1)
    terms -= shares * total[:, None]
    terms *= np.sqrt(inflation / (1 - (shares**2).sum()))[:, None]
    return total, terms
