"""Keeps Ctrl-C a ``KeyboardInterrupt``.

Each call to OpenTURNS installs its own handler of SIGINT, and leaves it in place. Inside
the call that handler raises a ``RuntimeError``. Outside, it aborts the interpreter, with
every run that is not in a store.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def restore_handler() -> None:
    """Give SIGINT back to the handler that Python believes it has."""
    if threading.current_thread() is threading.main_thread():
        handler = signal.getsignal(signal.SIGINT)
        if handler is not None:
            signal.signal(signal.SIGINT, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """Wrap or decorate code that may call OpenTURNS."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("Interruption in "):
            raise
        # The handler was left by an exception, so the signal is still blocked.
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        raise KeyboardInterrupt from error
    finally:
        restore_handler()


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back until the end of a block, such as the import of OpenTURNS.

    The threads that libraries start in it never get the signal either.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    former = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        restore_handler()
        signal.pthread_sigmask(signal.SIG_SETMASK, former)
