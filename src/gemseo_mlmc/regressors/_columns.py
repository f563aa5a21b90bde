"""Surrogates as columns of the groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Column, Group, Key, Moments
from gemseo_mlmc.inputs._space import Points
from gemseo_mlmc.inputs._streams import Stream
from gemseo_mlmc.regressors._polynomials import Expansion
from gemseo_mlmc.regressors._predictors import Polynomial, Predictor
from gemseo_mlmc.regressors._reduction import Reduction
from gemseo_mlmc.regressors._spectrum import add_spectra

Sum = Mapping[Key, float]
"""A linear combination of named predictors."""

_BLOCK = 4096


class Surrogates(Protocol):
    """The surrogates of an estimator, by column name."""

    moments: dict[Key, Moments]

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        """Return columns at the first points of a stream."""


class FixedSurrogates:
    """Surrogates that were trained once, on runs of their own.

    Args:
        predictors: The predictors of the scores, by name.
        sums: What each column is made of.
        reduction: The map from scores to outputs.
    """

    def __init__(
        self,
        predictors: Mapping[Key, Predictor],
        sums: Mapping[Key, Sum],
        reduction: Reduction,
    ) -> None:
        self._predictors = predictors
        self._sums = sums
        self._reduction = reduction
        self._scores: dict[tuple[str, Key], Array] = {}
        self._expansions: dict[Key, Expansion] = {}
        polynomials = {k: p for k, p in predictors.items() if isinstance(p, Polynomial)}
        if len(polynomials) == len(predictors):
            self._basis = next(iter(polynomials.values())).basis
            expansions = {
                name: polynomial.expansion.as_part(row)
                for row, (name, polynomial) in enumerate(polynomials.items())
            }
            eye = np.eye(next(iter(expansions.values())).coefficients.shape[1])
            for key, terms in sums.items():
                parts = ((expansions[name], c * eye) for name, c in terms.items())
                self._expansions[key] = Expansion.combine(parts)
        self.moments = {
            key: reduction.get_moments(e.coefficients[:1], e.covariance, e.unseen)
            for key, e in self._expansions.items()
        }
        spectra = {
            key: add_spectra((c, predictors[name]) for name, c in terms.items())
            for key, terms in sums.items()
        }
        # All or none, as the errors of sampled statistics cancel between close columns.
        if all(spectra.values()):
            has_variance = all(s and s.basis for s in spectra.values())
            self.moments = {
                key: (s if has_variance else replace(s, basis="")).get_moments(
                    reduction
                )
                for key, s in spectra.items()
                if s
            }

    def _compute(self, points: Points, keys: Sequence[Key]) -> list[Array]:
        if self._expansions:
            # The expansions share most of their terms: evaluate these once.
            parts = [self._expansions[key] for key in keys]
            width = parts[0].coefficients.shape[1]
            blocks = np.vsplit(np.eye(width * len(keys)), len(keys))
            scores = Expansion.combine(zip(parts, blocks)).predict(self._basis, points)
            return np.hsplit(scores, len(keys))
        names = {name for key in keys for name in self._sums[key]}
        values = {name: self._predictors[name](points) for name in names}
        return [
            np.sum([c * values[name] for name, c in self._sums[key].items()], axis=0)
            for key in keys
        ]

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        stop = size * stream.n_rows
        slots = [(stream.name, key) for key in keys]
        start = min((len(self._scores.get(slot, ())) for slot in slots), default=stop)
        parts = [[self._scores[slot][:start]] if start else [] for slot in slots]
        while start < stop:
            # Fixed blocks, so that the rounding does not depend on how the study grew.
            end = start + min(max(start, 32), _BLOCK)
            points = stream.get_rows(end)[start:]
            for part, new in zip(parts, self._compute(points, keys)):
                part.append(new)
            start = end
        for slot, part in zip(slots, parts):
            self._scores[slot] = np.vstack(part) if len(part) > 1 else part[0]
        to_column = self._reduction.to_column
        return {slot[1]: to_column(self._scores[slot][:stop]) for slot in slots}


class JointSurrogates:
    """Several kinds of surrogate at once; a column's key tells its kind.

    Args:
        families: The surrogates of each kind, whose own keys all have the family 0.
    """

    def __init__(self, families: Sequence[Surrogates]) -> None:
        self._families = families
        self.moments: dict[Key, Moments] = {}
        n_fits = 0
        for index, family in enumerate(families):
            padding = (n_fits, 0), (0, 0)
            for key, moments in family.moments.items():
                if moments.unseen is not None:
                    # The truncation errors of two kinds do not cancel: each gets its rows.
                    unseen = np.pad(moments.unseen, padding)
                    moments = replace(moments, unseen=unseen)
                    n_fits = max(n_fits, len(unseen))
                self.moments[key._replace(family=index)] = moments

    def predict(
        self, stream: Stream, size: int, keys: Sequence[Key]
    ) -> dict[Key, Column]:
        columns = {}
        for index, family in enumerate(self._families):
            own = [key._replace(family=0) for key in keys if key.family == index]
            for key, column in family.predict(stream, size, own).items():
                columns[key._replace(family=index)] = column
        return {key: columns[key] for key in keys}


class Auxiliary:
    """The surrogates at many points where no level is run, computed at the first call.

    Args:
        surrogates: The surrogates.
        stream: Scrambled nets that no level is run on.
        groups: The groups of the estimator.
        output_size: The number of output components.
    """

    def __init__(
        self,
        surrogates: Surrogates,
        stream: Stream,
        groups: Sequence[Group],
        output_size: int,
    ) -> None:
        self._surrogates = surrogates
        self._stream = stream
        self._keys = list(
            dict.fromkeys(k for g in groups for k in list(g.columns)[len(g.levels) :])
        )
        largest = max(group.size for group in groups)
        most = min(2**17, 2**26 // output_size) // stream.n_rows
        # Far more points than any group, so that their error is small beside its own.
        size = max(min(max(32 * largest, 2**12), most), largest, 2**8)
        self._size = 2 ** (size - 1).bit_length()
        self._group: Group | None = None

    def __call__(self) -> Group:
        if self._group is None:
            stream = self._stream
            size = self._size
            self._group = Group(
                stream.get_rows(size * stream.n_rows).values,
                self._surrogates.predict(stream, size, self._keys),
                np.arange(size),
                stream.name,
                stream.n_nets,
            )
        return self._group
