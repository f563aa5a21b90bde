"""Lets a long computation keep the workers fed, with no thread.

A thread would share the interpreter's lock with the computation, and make it unsafe to
fork the replacement of a worker that has died.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def pulse() -> None:
    """Call the listener, if there is one; do so every few milliseconds."""
    listener = _LISTENER.get()
    if listener is not None:
        listener()


@contextmanager
def listen(listener: Callable[[], None]) -> Iterator[None]:
    """Have :func:`pulse` call a function, which must raise no ``Exception``."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
