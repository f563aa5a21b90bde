"""The copula of a space, from correlations and from the copulas of some of its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import openturns as ot
from pandas import DataFrame

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._copulas import MixtureCopula

_ROUNDING = 1e-9


def _list_pairs(correlation: Any) -> list[tuple[Any, Any]]:
    if isinstance(correlation, DataFrame):
        if list(correlation.index) == list(range(correlation.shape[1])):
            correlation = correlation.set_axis(correlation.columns)
        cells = correlation.astype(object)
        # A triangle is enough.
        return [
            ((row, column), value)
            for column, values in cells.items()
            for row, value in values.dropna().items()
        ]
    if isinstance(correlation, Mapping) and all(
        isinstance(key, tuple) and len(key) == 2 for key in correlation
    ):
        return list(correlation.items())
    msg = (
        'The correlation must map pairs of inputs to numbers, as in {("a", "b"): 0.4}, '
        f"or be a DataFrame with their names on both sides; got {correlation!r}."
    )
    raise TypeError(msg)


def read_correlation(
    correlation: Any, names: Sequence[str], refusals: Mapping[str, str]
) -> Array:
    """Return the correlation matrix of the inputs' normal scores.

    Args:
        correlation: Pairs of names with their correlation, a DataFrame, or ``None``.
        names: The columns of the space.
        refusals: For each column that cannot have a correlation, the reason.
    """
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    for pair, value in _list_pairs({} if correlation is None else correlation):
        for name in pair:
            if name not in names:
                unknown = describe_unknown("input", name, names)
                raise ValueError(f"{unknown} It is named in the correlation.")
        start = f'The correlation of "{pair[0]}" and "{pair[1]}"'
        if not (isinstance(value, Real) and abs(float(value)) <= 1 + _ROUNDING):
            raise ValueError(f"{start} is impossible: {value!r} is not from -1 to 1.")
        i, j = map(names.index, pair)
        if abs(matrix[i, j] - value) > _ROUNDING:
            raise ValueError(f"{start} cannot be both {matrix[i, j]:g} and {value:g}.")
        if i != j:
            matrix[i, j] = matrix[j, i] = value
    matrix = np.nan_to_num(matrix)
    for name, row in zip(names, matrix):
        if name in refusals and np.count_nonzero(row) > 1:
            msg = f'The input "{name}" cannot be given a correlation: {refusals[name]}.'
            raise ValueError(msg)
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] < _ROUNDING:
        culprits = quote(np.array(names)[np.abs(axes[:, 0]) > 0.05])
        msg = (
            f"The correlations of {culprits} are impossible together: their matrix is "
            "not positive definite. Pairs that are not given have a correlation of 0. If "
            "an input is a function of others, compute it in the model."
        )
        raise ValueError(msg)
    return matrix


def join_copulas(correlation: Array, blocks: Mapping[range, Any]) -> Any:
    """Return the copula in OpenTURNS of all the columns, or ``None`` if it is independence.

    Args:
        correlation: The correlation of the columns outside the blocks.
        blocks: The copulas of some ranges of columns.
    """
    size = len(correlation)
    is_correlated = np.count_nonzero(correlation) > size
    mixtures = {k: MixtureCopula.from_openturns(copula) for k, copula in blocks.items()}
    if all(mixtures.values()):
        joint = MixtureCopula.create_normal(correlation)
        for columns, mixture in mixtures.items():
            assert mixture is not None
            joint = joint.insert(mixture, columns)
        return joint.to_openturns() if blocks or is_correlated else None
    if is_correlated:
        msg = (
            "A correlation cannot be added to a space in which a law has a copula that "
            "is not normal. Give the correlated inputs one joint law of OpenTURNS' too."
        )
        raise ValueError(msg)
    starts = {columns.start: copula for columns, copula in blocks.items()}
    parts = [
        starts.get(column, ot.IndependentCopula(1))
        for column in range(size)
        if column in starts or not any(column in columns for columns in blocks)
    ]
    return parts[0] if len(parts) == 1 else ot.BlockIndependentCopula(parts)
