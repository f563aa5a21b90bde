"""Warnings and the wording of errors."""

from __future__ import annotations

import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

LOGGER = logging.getLogger("gemseo_mlmc")
_IS_MUTED = ContextVar("is_muted", default=False)


class MultilevelWarning(UserWarning):
    """A reason to read an estimate or its error bar with care."""


@contextmanager
def mute_warnings() -> Iterator[None]:
    """Keep :func:`warn` silent in this thread, about results that nobody asked for."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


def warn(message: str) -> None:
    """Warn both ways: a batch job keeps only its log, and a script may mute it."""
    if _IS_MUTED.get():
        return
    LOGGER.warning("%s", message)
    # Point at the user's line.
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("gemseo_mlmc"):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, MultilevelWarning, stacklevel=depth)


def quote(names: Iterable[object]) -> str:
    """Return names as a quoted list."""
    return ", ".join(f'"{name}"' for name in names) or "none"


def describe_unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Return the message for an unknown name, with the nearest known one."""
    known = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f' Did you mean "{known[nearest[0]]}"?' if nearest else ""
    return (
        f'The {kind} "{name}" is unknown.{hint} '
        f"The choices are {quote(known.values())}."
    )
