"""The numbers, such as -9999, that solvers write in place of a failed run's outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from gemseo_mlmc._typing import Array

FillValues: TypeAlias = float | Sequence[float] | None

_NINES = [10.0**k - 1 for k in range(4, 10)]
_PLAIN = [
    *(-999, -999.9, -999.99, -999.25, -9999.9, -9999.99),
    *(sign * x for sign in (1, -1) for x in (*_NINES, 1e30, 9.96921e36, 3.4028235e38)),
    *(sign * np.finfo(float).max for sign in (1, -1)),
]
"""The fill values by default: no solver gives one of these as a result, but by a rare chance."""

FILL_ADVICE = "A value such as -9999 marks a failed run, unless fill_values=[] is given"

_HUGE = 1e20
_MANTISSAS = [1, *(round(10 - 10.0**-k, 6) for k in range(1, 8))]


def blank_fill_values(values: Array, fill_values: FillValues) -> Array:
    """Return the values, with NaN for the fill values, even in single precision."""
    try:
        fills = np.array(_PLAIN if fill_values is None else fill_values, float).ravel()
    except (TypeError, ValueError):
        msg = f"fill_values must be a number or a list of numbers; got {fill_values!r}."
        raise ValueError(msg) from None
    sizes = np.abs(values)
    if not (sizes >= np.abs(fills).min(initial=np.inf) * (1 - 1e-3)).any():
        return values
    has_huge = (sizes >= _HUGE / 2).any()
    with np.errstate(over="ignore", invalid="ignore"):
        is_fill = np.isin(values, [*fills, *fills.astype(np.float32)]) & np.isfinite(
            values
        )
        # The largest number of a format is printed with more or fewer digits.
        for fill in fills[np.abs(fills) >= _HUGE] if has_huge else ():
            is_fill |= np.abs(values / fill - 1) < (
                1e-6 if fill_values is None else 1e-3
            )
    return np.where(is_fill, np.nan, values)


def find_fill_values(column: Array) -> list[float]:
    """Return the values that look like codes for failed runs.

    The candidates are zero, the commonest value, and the customary codes (-1, -999, 1e30...).
    A candidate is a code if it lies far outside the range of the other values. A customary
    one is also a code if it is the only negative value, or is much more frequent than any.
    """
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    sizes = np.abs(values)
    large = np.maximum(sizes, 1)
    mantissas = np.round(large / 10 ** np.floor(np.log10(large)), 6)
    is_customary = np.isin(values, [-1, -9]) | (sizes >= _HUGE)
    is_customary |= (sizes >= 99) & np.isin(mantissas, _MANTISSAS)
    if is_customary.all():
        return []
    is_commonest = np.arange(len(values)) == np.where(is_customary, 0, counts).argmax()
    codes = []
    for k in np.flatnonzero(is_customary | (values == 0) | is_commonest & (counts > 1)):
        is_other = ~is_customary & (values != values[k])
        others = values[is_other]
        value = float(values[k])
        # An output with one or two values, such as a flag, has no range to speak of.
        if len(others) < (1 if is_customary[k] and sizes[k] >= 999 else 3):
            continue
        gap = max(others[0] - value, value - others[-1])
        is_far = gap > np.ptp(others) * (1 if counts[k] > 1 else 3)
        is_odd = is_customary[k] and len(others) >= 10 and (others % 1).any()
        if is_far or (
            is_odd
            and (value < 0 <= others[0] or counts[k] >= 3 * counts[is_other].max())
        ):
            codes.append(value)
    return codes
