"""Inputs that no distribution of SciPy's or OpenTURNS' describes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import stats

from gemseo_mlmc._limits import MAX_LABELS
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array

_ROUNDING = 1e-3 + 1e-12
"""How far from 1 the chances may add up to, as three times 0.333 do."""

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
