"""Inputs that no distribution of SciPy's or OpenTURNS' describes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import stats

from gemseo_mlmc._limits import MAX_FIELD_POINTS, MAX_LABELS
from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array

_ROUNDING = 1e-3 + 1e-12
"""How far from 1 the chances may add up to, as three times 0.333 do."""

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": np.inf}
"""The kernels of a field, and the order of each in Matern's family."""

Bounds = tuple[float | None, float | None]


class Categorical:
    """An input that is one of several cases, which have no order.

    A function gets the index of the case, in the order given. Tables, templates, reports
    and a discipline whose input is a string get its label.

    Args:
        chances: The probability of each label, or labels that are equally likely. Those
            of a set are sorted.
    """

    labels: tuple[str, ...]
    """The labels."""

    probabilities: Array
    """Their probabilities."""

    def __init__(self, chances: Mapping[str, float] | Iterable[str]) -> None:
        if isinstance(chances, str) or not isinstance(chances, Iterable):
            msg = (
                'Categorical takes labels and their chances, as in {"dry": 0.8, '
                f'"wet": 0.2}}; got {chances!r}.'
            )
            raise TypeError(msg)
        # A Series holds either chances by label, or labels.
        if hasattr(chances, "items") and (
            isinstance(chances, Mapping) or not all(isinstance(x, str) for x in chances)
        ):
            pairs = list(chances.items())
        else:
            # The order of a set changes from one process to the next.
            labels = (
                sorted(chances, key=str)
                if isinstance(chances, (set, frozenset))
                else list(chances)
            )
            pairs = [(label, 1 / len(labels)) for label in labels]
        if len(pairs) > MAX_LABELS:
            msg = f"A category has {len(pairs)} labels; the limit is {MAX_LABELS}."
            raise ValueError(msg)
        for label, chance in pairs:
            _check_case(label, chance)
        self.labels = tuple(str(label) for label, _ in pairs)
        texts = Counter(" ".join(label.split()) for label in self.labels)
        if twice := {text for text, count in texts.items() if count > 1}:
            msg = f"The labels {quote(sorted(twice))} of a category are repeated."
            raise ValueError(msg)
        weights = np.array([chance for _, chance in pairs], dtype=float)
        if abs(weights.sum() - 1) > _ROUNDING:
            msg = (
                f"The chances of {quote(self.labels)} add up to {weights.sum():.6g}; "
                "these probabilities must sum to 1."
            )
            raise ValueError(msg)
        self.probabilities = weights / weights.sum()

    def __repr__(self) -> str:
        cases = zip(self.labels, self.probabilities)
        return f"Categorical({{{', '.join(f'{k!r}: {p:.6g}' for k, p in cases)}}})"


def _check_case(label: object, chance: Any) -> None:
    if not isinstance(label, str):
        msg = (
            f"The labels of a category are text; got {label!r}. For numbers that a model "
            "must get as they are, use scipy.stats.rv_discrete(values=(numbers, chances))."
        )
        raise TypeError(msg)
    if not label.strip():
        msg = "A label of a category is blank, which a table could not hold: name it."
        raise ValueError(msg)
    if not (isinstance(chance, (int, float, np.number)) and 0 <= chance <= 1):
        msg = (
            f'The chance of "{label}" must be a probability, from 0 to 1; '
            f"got {chance!r}."
        )
        raise ValueError(msg)


class Seed:
    """The seed of a stochastic simulator: an integer that all the levels of a point share.

    It is from 1 to 900,000,000, which the usual generators take. A discipline and a template
    get an integer, and a function a column of whole numbers. An emulator takes its effect
    for noise, which the levels may have in common.
    """

    law = stats.uniform(1, 9 * 10**8 - 1)
    """The law of the number whose integer part is the seed."""

    def __repr__(self) -> str:
        return "Seed()"


class RandomField:
    """An input that varies at random along a line, over a surface or in a volume.

    A model gets its values at the points, as one vector, and its Jacobian is in these values.
    A :class:`.Level` may ask for other points.

    Args:
        points: Their coordinates, as ``(n,)`` or ``(n, dimension)``.
        law: The law of the value at any point, of SciPy's or of OpenTURNS'.
        length: The correlation length, or one for each axis.
        kernel: The correlation of the normal scores at r lengths apart: ``"exponential"``,
            which is exp(-r), ``"matern32"``, ``"matern52"``, or ``"gaussian"``, which is
            exp(-r^2 / 2).
    """

    def __init__(
        self, points: Any, law: Any, length: Any, kernel: str = "exponential"
    ) -> None:
        if kernel not in SMOOTHNESS:
            raise ValueError(describe_unknown("kernel", kernel, SMOOTHNESS))
        is_scalar = hasattr(law, "computeQuantile") and law.getDimension() == 1
        if not (is_scalar or (hasattr(law, "ppf") and hasattr(law, "dist"))):
            msg = f"A field needs the law of one value, as scipy.stats.norm(1, 0.1); got {law!r}."
            raise TypeError(msg)
        self.points = self.read_points(points)
        self.law = law
        self.kernel = kernel
        self.length = np.ravel(length).astype(float)
        is_positive = (np.isfinite(self.length) & (self.length > 0)).all()
        if len(self.length) not in (1, self.points.shape[1]) or not is_positive:
            msg = (
                "The length of a field must be a positive number, or one for each of its "
                f"{self.points.shape[1]} axes; got {length!r}."
            )
            raise ValueError(msg)

    def read_points(self, points: Any) -> Array:
        """Return points as rows, once they are checked."""
        table = np.array(points, float)
        table = table[:, None] if table.ndim == 1 else table
        dimension = getattr(self, "points", table).shape[1:]
        if table.ndim != 2 or table.shape[1:] != dimension or not table.size:
            msg = (
                "The points of a field must be shaped (n,) or (n, dimension), with the same "
                f"dimension in every level; got {table.shape}."
            )
            raise ValueError(msg)
        if len(table) > MAX_FIELD_POINTS or not np.isfinite(table).all():
            msg = f"A field takes up to {MAX_FIELD_POINTS} points, all finite; got {len(table)}."
            raise ValueError(msg)
        return table

    def __repr__(self) -> str:
        lengths = ", ".join(f"{length:g}" for length in self.length)
        return (
            f"RandomField({len(self.points)} points, {self.kernel}, length {lengths})"
        )


@dataclass(frozen=True, eq=False)
class Measured:
    """An input that is known from measurements, so that its law is itself uncertain.

    Under a tuple of names, it is several inputs that were measured together, a row a
    specimen, and they keep their dependence.
    """

    values: Any
    """An array, a Series, a DataFrame, or the path of a CSV, TSV or Excel file."""

    law: str | Sequence[str] | None = None
    """A family, or several to average over; by default, all that suit the measurements.

    The families are ``"normal"``, ``"lognormal"``, ``"weibull"``, ``"gumbel"``,
    ``"gumbel_min"``, ``"gamma"`` and ``"two_normals"``. ``"empirical"`` assumes none.
    """

    _: KW_ONLY

    column: str | Sequence[str] | None = None
    """The header of the column, or of each, if it is not the name of the input."""

    unit: str | Sequence[str] = ()
    """The unit of the input, or of each. A header that has another is refused."""

    bounds: Bounds | Sequence[Bounds | None] | None = None
    """The limits that the input cannot pass, with ``None`` where it has none.

    Inputs that were measured together take one pair for all, or one each.
    By default, an input keeps the sign that all its measurements have.
    """
