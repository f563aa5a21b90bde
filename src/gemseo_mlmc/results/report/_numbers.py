"""Numbers with the digits that their intervals support."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def format_number(value: float, error: float, n_digits: int = 1) -> str:
    """Write a number down to the first digit of its error, and with some digits at least."""
    if not (np.isfinite(value) and 1e-13 * abs(value) < error < np.inf):
        # An error as small as round-off tells of no digit.
        return f"{value:.6g}"
    place = int(np.floor(np.log10(error)))
    if n_digits > 1 and value:
        place = min(place, int(np.floor(np.log10(abs(value)))) - n_digits + 1)
    if not (value := round(float(value), -place)):
        return "0"
    order = int(np.floor(np.log10(abs(value))))
    if -5 <= order < 7:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(order - place, 0)}e}"


def format_interval(value: float, lower: float, upper: float) -> list[str]:
    """Write a value and its bounds, down to the first digit of a quarter of the width."""
    numbers = value, lower, upper
    error = np.ptp([x for x in numbers if np.isfinite(x)] or [0]) / 4
    # The bounds of a probability can be decades apart, and each then has its own digits.
    return [format_number(x, error, 1 if lower < 0 < upper else 2) for x in numbers]


def format_answer(value: float, lower: float, upper: float, unit: str = "") -> str:
    """Write a value and its interval as a phrase."""
    text, low, high = format_interval(value, lower, upper)
    interval = f", between {low} and {high} (95%)" if low != high else ""
    return f"{text} {unit}".strip() + interval


def format_cell(value: float, lower: float, upper: float) -> str:
    """Write a value and its interval for a table."""
    if np.isnan(value):
        return "unknown"
    text, low, high = format_interval(value, lower, upper)
    return text + (f" ({low} to {high})" if low != high else "")


def format_share(value: float, lower: float, upper: float) -> str:
    """Write a share and its bounds in percent, to a tenth at most."""
    style = ".1%" if upper - lower < 0.04 else ".0%"
    text, low, high = (f"{share:{style}}" for share in (value, lower, upper))
    return text + (f" ({low} to {high})" if low != high else "")


def format_rough(value: float, unit: str = "", n_digits: int = 2) -> str:
    """Write a number that has no interval, with its unit."""
    return f"{float(f'{value:.{n_digits}g}'):.10g} {unit}".strip()


def format_count(value: float) -> str:
    """Write a rough count, with two digits."""
    return f"{float(f'{value:.2g}'):,.12g}"


def enumerate_words(words: Sequence[str], most: int = 6) -> str:
    """Return "a, b and c", or "a, b and 9 others"."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
