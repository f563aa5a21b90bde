"""Points, in the coordinates that a Gaussian process takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.fft import idct
from scipy.special import ndtr, ndtri

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._fields import Modes, find_modes
from gemseo_mlmc.inputs._heavy_tails import find_heavy_tails
from gemseo_mlmc.inputs._space import InputSpace, Marginal
from gemseo_mlmc.inputs._splines import tabulate

_DEGREES = 3, 12
"""The range of the degree of the polynomials of one input, which let a kernel be additive."""

_MAX_POLYNOMIALS = 300
"""The number of polynomials beyond which their degree is lowered."""

_MAX_MODES = 16

_STEP = 1e-5
"""The step of central differences, in spreads of an input."""

_SCORES = np.linspace(-7.5, 7.5, 601)
_REACH = 8.0
"""The distance from the mean, in deviations, beyond which a law has a long tail."""

_FLAT_REACH = 2.0
"""The distance from the mean, in deviations, within which a nearly uniform law stays."""

_SKEWED = 1.4
"""The ratio of its two half-widths from which a measured variable is taken in logarithms."""

_BULK = 3.0
"""In deviations, where the vague tails of a measured law begin."""

_MAX_LABEL_FEATURES = 32

_LABEL_GAP = 1.5
"""The distance between two labels along each of their two features."""


@dataclass(frozen=True)
class Sites:
    """Points, one a row."""

    values: Array

    features: Array
    """Each input with zero mean and unit variance."""

    is_flat: Array
    """Whether the law of each input is nearly uniform."""

    is_smooth: Array
    """Whether an output may have a derivative in each feature."""

    tails: Array
    """The inputs that have heavy tails, only centred and scaled."""

    fields: Sequence[tuple[int, Modes]] = ()
    """The random fields, each with the rank of its first mode among the smooth features."""

    base: Sites | None = None
    """The same points without their last feature, if they are an extension."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> Sites:
        base = None if self.base is None else self.base[rows]
        arrays = {k: getattr(self, k)[rows] for k in ("values", "features", "tails")}
        return replace(self, base=base, **arrays)

    def extend(self, feature: Array) -> Sites:
        """Return the points with one more feature, whose law is about normal."""
        features = np.column_stack([self.features, feature])
        is_flat = np.append(self.is_flat, False)
        return replace(self, features=features, is_flat=is_flat, base=self)

    def find(self, others: Sites) -> Array:
        """Return the row of each of other points among these, or -1."""
        rows = {bytes(point): row for row, point in enumerate(self.values)}
        return np.array([rows.get(bytes(point), -1) for point in others.values], int)

    @property
    def degree(self) -> int:
        """The degree of :attr:`polynomials`."""
        return int(np.clip(_MAX_POLYNOMIALS // self.values.shape[1], *_DEGREES))

    @cached_property
    def polynomials(self) -> Array:
        """The orthonormal polynomials of each feature, as ``(point, feature x degree)``."""
        if self.base is None:
            return _tabulate_polynomials(self.features.T, self.is_flat, self.degree).T
        last = _tabulate_polynomials(
            self.features.T[-1:], self.is_flat[-1:], self.degree
        )
        return np.vstack([self.base.polynomials.T, last]).T

    def differentiate_polynomials(self) -> Array:
        """Return the derivatives of :attr:`polynomials`, as ``(point, feature, degree)``."""
        ahead, behind = (
            replace(self, features=self.features + step).polynomials
            for step in (_STEP, -_STEP)
        )
        return ((ahead - behind) / (2 * _STEP)).reshape(len(self), -1, self.degree)

    @cached_property
    def profiles(self) -> Array:
        """The first cosine modes, along the inputs, of the polynomials of degrees 1 and 2."""
        if self.base is not None:
            return self.base.profiles
        size = self.features.shape[1]
        modes = idct(np.eye(size, min(size // 3 + 1, _MAX_MODES)), axis=0, norm="ortho")
        return np.hstack(
            [self.polynomials[:, k :: self.degree] @ modes for k in (0, 1)]
        )


def _tabulate_polynomials(features: Array, is_flat: Array, degree: int) -> Array:
    """Return Legendre's polynomials of flat features and Hermite's of the others, in rows."""
    n = np.arange(1, degree + 1)
    is_flat = is_flat[:, None]
    norms = np.sqrt(np.where(is_flat, 3 * n**2 / (4 * n**2 - 1), n)).T[..., None]
    # From the third degree on, the polynomials level off in the tails.
    x = np.where(
        is_flat,
        features.clip(-_FLAT_REACH, _FLAT_REACH),
        _REACH * np.tanh(features / _REACH),
    )
    table = np.empty((len(x), degree, x.shape[1]))
    table[:, 0] = x
    table[:, 1] = (x * x - 1) / norms[1]
    for k in range(2, degree):
        table[:, k] = (x * table[:, k - 1] - norms[k - 1] * table[:, k - 2]) / norms[k]
    table[:, 0] = features
    table[:, 1] = (features**2 - 1) / norms[1]
    return table.reshape(len(x) * degree, x.shape[1])


def _standardize(centre: float, spread: float, values: Array) -> Array:
    return (values - centre) / (spread or 1.0)


def _compress_tails(centre: float, spread: float, values: Array) -> Array:
    """Return standardised values, which go on as a logarithm where no run is likely to be."""
    scores = _standardize(centre, spread, values)
    near = scores.clip(-_BULK, _BULK)
    return near + np.sign(scores) * np.log1p(np.abs(scores - near))


def _take_logs(quantiles: Array, scores: Array, values: Array) -> Array:
    return np.interp(np.log(values.clip(quantiles[0])), np.log(quantiles), scores)


def _score(marginal: Marginal, values: Array) -> Array:
    return ndtri(marginal.compute_levels(values).clip(1e-15, 1 - 1e-15))


def _embed_labels(probabilities: Array) -> Array:
    """Return the features of each label, so that any two labels are as far apart as two others.

    There is a feature a label. Many labels get random features, which keep that on average.
    """
    count = len(probabilities)
    if count <= _MAX_LABEL_FEATURES:
        table = np.eye(count)
    else:
        table = np.random.default_rng(0).standard_normal((count, _MAX_LABEL_FEATURES))
        table /= np.linalg.norm(table, axis=1, keepdims=True)
    return _LABEL_GAP * (table - probabilities @ table)


def _look_up(table: Array, values: Array) -> Array:
    return table.take(values.round().astype(int), axis=0, mode="clip")


def _choose_map(marginal: Marginal) -> tuple[Callable[[Array], Array], bool]:
    """Return the map from a variable to its features, and whether these are bounded."""
    if marginal.is_seed:
        # Near seeds are no more alike than others, so the process takes their effect for noise.
        return np.zeros_like, True
    if marginal.category is not None:
        return partial(_look_up, _embed_labels(marginal.category.probabilities)), True
    if marginal.is_measured:
        # Its normal score would bring the humps and the vague tails of its law into the model.
        least, low, median, high = marginal.compute_quantiles(ndtr([-7, -1, 0, 1]))
        if least <= 0 or high - median < _SKEWED * (median - low):
            return partial(_compress_tails, median, (high - low) / 2), False
        ends = median * (high / low) ** (_SCORES[[0, -1]] / 2)
        return partial(_take_logs, ends, _SCORES[[0, -1]]), False
    if marginal.is_bounded or marginal.is_discrete or marginal.family == "Normal":
        mean, deviation = marginal.get_moments()
        ends = marginal.compute_quantiles(np.array([1e-9, 1 - 1e-9]))
        reach = np.abs(ends - mean).max() / (deviation or 1.0)
        if reach < _REACH or marginal.is_discrete:
            return partial(_standardize, mean, deviation), reach < _FLAT_REACH
    if marginal.family == "LogNormal":
        quantiles = marginal.compute_quantiles(ndtr(_SCORES))
        if quantiles[0] > 0:
            return partial(_take_logs, quantiles, _SCORES), False
    return partial(_score, marginal), False


class Coordinates:
    """The map from the values of the inputs to features of about unit variance.

    An input is only scaled if it is normal, discrete or has short tails. Any other is taken
    through its normal score, as a long tail would stretch distances. A category has a
    feature for each label.
    """

    @interruptible()
    def __init__(self, space: InputSpace) -> None:
        self.space = tabulate(space)
        self._maps, is_flat = zip(*map(_choose_map, space.marginals))
        counts = [len(m.category.labels) if m.category else 1 for m in space.marginals]
        self._widths = np.minimum(counts, _MAX_LABEL_FEATURES)
        self._is_flat = np.repeat(is_flat, self._widths)
        self._is_smooth = np.repeat(space.is_smooth, self._widths)
        self._tails = find_heavy_tails(space)
        ranks = np.cumsum(space.is_smooth) - 1
        self._fields = [
            (int(rank), find_modes(one.field))
            for rank, one in zip(ranks, space.marginals)
            if one.field
        ]

    @interruptible()
    def locate(self, values: Array) -> Sites:
        """Return the points that have some values."""
        columns = [convert(column) for convert, column in zip(self._maps, values.T)]
        tails = [
            (values[:, k] - one.median) / one.spread for k, one in self._tails.items()
        ]
        table = np.reshape(tails, (len(tails), len(values))).T
        features = np.column_stack(columns)
        return Sites(
            values, features, self._is_flat, self._is_smooth, table, self._fields
        )

    def convert_jacobians(self, values: Array, jacobians: Array) -> Array:
        """Return Jacobians in the features, given them as ``(run, output, input)``.

        Those in a discrete input are zero. A run has only NaN if another one is not finite.
        """
        is_smooth = self.space.is_smooth
        spreads = np.ptp(
            self.space.from_unit(np.outer([0.3, 0.7], is_smooth)).values, axis=0
        )
        steps = _STEP * spreads * is_smooth
        ahead, behind = (
            self.locate(values + step).features for step in (steps, -steps)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.repeat(2 * steps, self._widths) / (ahead - behind)
            slopes = np.repeat(jacobians, self._widths, 2) * factors[:, None]
        slopes[..., ~self._is_smooth] = 0
        return np.where(np.isfinite(slopes).all(2, keepdims=True), slopes, np.nan)

    def locate_inputs(self, values: Array) -> Sites:
        """Return the points that have some values of the uncertain variables."""
        return self.locate(values)

    def from_normal(self, normals: Array) -> Sites:
        """Return the points that have these independent standard normal coordinates."""
        return self.locate_inputs(self.space.from_unit(ndtr(normals)).values)
