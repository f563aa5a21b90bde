"""The measured inputs of a space, and the likelihood ratios of their posterior laws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import ndtri, softmax

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._copulas import MixtureCopula, fit_copula, rank, select_copula
from gemseo_mlmc.inputs._law_posterior import N_DRAWS
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.inputs._tabulated import MeasuredLaw

_BLOCKS = (0, 64, 128, 256, N_DRAWS)
"""For each of these counts, that many first draws are a stratified sample."""

_WEAKEST = (0, 0.7, 0.95, 1)
"""The drawn correlation matrices, sorted from the strongest, are cut at these quantiles.

The mean of each part is a component of the predictive copula.
"""

_EDGE = 1e-15


def _stratify(features: Array, rows: Array, depth: int = 0) -> Array:
    """Order rows by recursive median splits, so that each prefix is a stratified sample."""
    if len(rows) == 1:
        return rows
    # The mean matters most, and gets two cuts in three.
    halves = np.split(
        rows[np.argsort(features[rows, depth % 3 // 2], kind="stable")], 2
    )
    # Taking the lower half first at every cut would put the lowest rows in the prefix.
    if rows.sum() % 2 == 0:
        halves.reverse()
    return np.ravel([_stratify(features, x, depth + 1) for x in halves], "F")


def _draw_copulas(values: Array) -> list[MixtureCopula]:
    """Return draws of the copula of a sample.

    Each component's weight, mean and covariance have their conjugate posterior, given the
    points' memberships.
    """
    copula = fit_copula(values)
    generator = create_generator("copulas")
    n, dimension = values.shape
    counts = n * softmax(copula.compute_log_terms(copula.locate(rank(values))), 0).mean(
        1
    )
    degrees = np.maximum(counts - 1, dimension + 1)
    # Bartlett's decomposition of Wishart matrices.
    shape = N_DRAWS, len(counts), dimension
    factors = np.tril(generator.standard_normal((*shape, dimension)), -1)
    diagonal = generator.chisquare(degrees[:, None] - np.arange(dimension), shape)
    factors += np.sqrt(diagonal)[..., None] * np.eye(dimension)
    roots = np.linalg.cholesky(copula.covariances * degrees[:, None, None])
    roots = roots @ np.linalg.inv(factors).swapaxes(2, 3)
    shifts = (roots @ generator.standard_normal((*shape, 1)))[..., 0]
    return list(
        map(
            MixtureCopula,
            generator.dirichlet(counts + 0.5, N_DRAWS),
            copula.means + shifts / np.sqrt(degrees + 1)[:, None],
            roots @ roots.swapaxes(2, 3),
        )
    )


def predict_copula(values: Array) -> MixtureCopula:
    """Return the copula that points are drawn from, for inputs measured together.

    It is the importance density of every drawn copula, so it mixes in the weakest
    correlations, which bounds the weights.
    """
    draws = _draw_copulas(values)
    if len(draws[0].weights) > 1:
        return fit_copula(values)
    matrices = np.array([draw.covariances[0] for draw in draws])
    scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    matrices /= scales[:, None] * scales[:, :, None]
    matrices = matrices[np.argsort(np.linalg.slogdet(matrices)[1])]
    ends = np.round(N_DRAWS * np.array(_WEAKEST)).astype(int)
    means = np.array([matrices[start:stop].mean(0) for start, stop in pairwise(ends)])
    return MixtureCopula(np.diff(ends) / N_DRAWS, np.zeros(means.shape[:2]), means)


@dataclass(frozen=True, eq=False)
class MeasuredInputs:
    """A measured input, or several that depend on one another.

    Those of a space are independent of each other, so their log ratios add up.
    """

    names: Sequence[str]
    columns: list[int]

    linked: dict[int, Any]
    """The marginals of these columns, then of the others that depend on them."""

    copula: Any
    """The space's copula of the linked columns, in OpenTURNS, if there is one."""

    @property
    def laws(self) -> list[MeasuredLaw]:
        """The law of each column."""
        return [self.linked[column].distribution for column in self.columns]

    @property
    def name(self) -> str:
        """What to call them."""
        return " and ".join(filter(None, [", ".join(self.names[:-1]), self.names[-1]]))

    @property
    def data(self) -> list[Array]:
        """The measurements of each column."""
        return [law.values for law in self.laws]

    @property
    def n_measurements(self) -> int:
        """The number of measurements of the column that has fewest."""
        return min(map(len, self.data))

    @property
    def description(self) -> str:
        """Which laws are taken for the measurements, as a phrase."""
        if len(self.laws) == 1:
            return self.laws[0].description
        return "; ".join(
            f"for {name}, {law.description}" for name, law in zip(self.names, self.laws)
        )

    @property
    def _are_paired(self) -> bool:
        """Whether they were measured together, on the same specimens."""
        return len(self.laws) > 1 and bool(self.laws[0].entry["group"])

    @cached_property
    def draws(self) -> Array:
        """The order of each column's drawn laws, shaped (n_columns, N_DRAWS).

        The errors of paired measurements are correlated, as their influence functions are.
        So each block of draws is matched, by mean and spread, to normal points with that
        correlation (Iman and Conover, 1982).
        """
        size = 2 * len(self.laws)
        targets = ndtri(draw_net(N_DRAWS, size, create_generator(f"{self.columns}")))
        if self._are_paired:
            centred = [x - x.mean() for x in self.data]
            influences = [x**power for x in centred for power in (1, 2)]
            variances, axes = np.linalg.eigh(np.corrcoef(influences))
            targets = targets @ (axes * np.sqrt(variances.clip(0))) @ axes.T
        orders = np.empty((len(self.laws), N_DRAWS), int)
        shuffle = create_generator(f"order/{self.columns}").permutation
        for start, stop in pairwise(_BLOCKS):
            # The nets of two inputs are alike, and their draws must not be.
            targets[start:stop] = shuffle(targets[start:stop])
        for order, law, own in zip(orders, self.laws, np.hsplit(targets, size // 2)):
            features = ndtri(rank(np.transpose(law.compute_moments())))
            stratified = _stratify(features, np.arange(N_DRAWS))
            for start, stop in pairwise(_BLOCKS):
                block = stratified[start:stop]
                costs = cdist(own[start:stop], features[block], "sqeuclidean")
                order[start:stop] = block[linear_sum_assignment(costs)[1]]
        return orders

    @cached_property
    def _copulas(self) -> list[MixtureCopula]:
        return _draw_copulas(np.column_stack(self.data))

    @interruptible()
    def compute_log_ratios(self, values: Array, n_draws: int) -> Array:
        """Return log(drawn law's density / space's density), shaped (n_draws, n_points).

        Args:
            values: Points of the whole space, a row each.
            n_draws: The number of laws. The same ones always come first, and they repeat
                after ``N_DRAWS``.
        """
        indices = np.arange(n_draws) % N_DRAWS
        own = list(zip(self.laws, values.T[self.columns], self.draws[:, indices]))
        ratios = np.sum([law.compare(x, draws) for law, x, draws in own], 0)
        if len(self.linked) == 1 or not len(values):
            return ratios
        # A discrete value stands at the middle of its step.
        levels = np.column_stack(
            [
                one.compute_levels(values[:, i]) - one.compute_masses(values[:, i]) / 2
                for i, one in self.linked.items()
            ]
        ).clip(_EDGE, 1 - _EDGE)
        compute_density = _get_log_density(self.copula)
        ratios -= compute_density(levels)
        drawn = [law.compute_drawn_levels(x, draws) for law, x, draws in own]
        for row, index in enumerate(indices):
            for position, table in enumerate(drawn):
                levels[:, position] = table[row].clip(_EDGE, 1 - _EDGE)
            if self._are_paired:
                compute_density = self._copulas[index].compute_log_density
            ratios[row] += compute_density(levels)
        return ratios


def _get_log_density(copula: Any) -> Callable[[Array], Array]:
    if copula is None:
        return lambda levels: np.zeros(len(levels))
    if mixture := MixtureCopula.from_openturns(copula):
        return mixture.compute_log_density
    return lambda levels: np.ravel(copula.computeLogPDF(levels)).clip(-700)


def gather_measured(
    names: Sequence[str], marginals: Sequence[Any], copula: Any
) -> tuple[MeasuredInputs, ...]:
    """Return the measured inputs among the columns of a space, in independent sets."""
    measured = [i for i, marginal in enumerate(marginals) if marginal.is_measured]
    if not measured:
        return ()
    links: Any = np.full((len(names), len(names)), copula is not None)
    if copula is not None and (mixture := MixtureCopula.from_openturns(copula)):
        links = mixture.covariances.any(0)
    groups = np.array(
        [m.distribution.entry["group"] if m.is_measured else "" for m in marginals]
    )
    is_paired = groups != ""
    links = np.where(is_paired | is_paired[:, None], groups == groups[:, None], links)
    sets = connected_components(links, directed=False)[1]
    gathered = []
    for key in dict.fromkeys(sets[measured]):
        columns = [i for i in measured if sets[i] == key]
        linked = dict.fromkeys(columns + np.flatnonzero(sets == key).tolist())
        is_coupled = copula is not None and len(linked) > 1
        gathered.append(
            MeasuredInputs(
                [names[i] for i in columns],
                columns,
                {i: marginals[i] for i in linked},
                select_copula(copula, list(linked)) if is_coupled else None,
            )
        )
    return tuple(gathered)
