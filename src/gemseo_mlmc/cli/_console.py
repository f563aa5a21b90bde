"""What the commands show, and how they end."""

from __future__ import annotations

import logging
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from time import monotonic
from typing import TextIO

from gemseo_mlmc._messages import LOGGER, MultilevelWarning

_LOG_PERIOD = 10.0
"""The seconds between two lines of progress in a file, where none can be redrawn."""


class Exit(IntEnum):
    """The exit codes."""

    SUCCESS = 0
    ERROR = 1
    USAGE = 2
    FAILS = 3
    IN_DOUBT = 4
    UNFINISHED = 5
    INTERRUPTED = 130


def say(text: object, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print and flush, with a ? for each character that the stream cannot encode."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    text = str(text).encode(encoding, "replace").decode(encoding)
    print(text, end=end, file=stream, flush=True)


class Console(logging.Handler):
    """Shows a study's progress and each of its warnings once, on the standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()
        self._held: list[tuple[int, str]] = []
        self._last: float | None = None
        self._bar = ""
        """The last line of progress, until it is ended on a terminal or written to a file."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.module == "_progress":
            self._show_progress(text.strip())
        elif text not in self._seen:
            self._seen.add(text)
            self._held.append((record.levelno, text))
            # The warnings that come after the last run are also in the summary.
            if self._last is None or record.funcName != "warn":
                self.release_held()

    def _show_progress(self, bar: str) -> None:
        if self._held:
            self.release_held()
        self._bar = bar
        if sys.stderr.isatty():
            width = shutil.get_terminal_size().columns - 1
            say(f"\r{bar:{width}.{width}}", sys.stderr, "")
            self._last = monotonic()
        elif self._last is None or monotonic() > self._last + _LOG_PERIOD:
            say(bar, sys.stderr)
            self._bar = ""
            self._last = monotonic()

    def release_held(self, summary: str = "") -> None:
        """End the line of progress, and show the messages that a summary does not have."""
        if self._bar:
            say("" if sys.stderr.isatty() else self._bar, sys.stderr)
        for level, text in self._held:
            if "".join(text.split()) not in "".join(summary.split()):
                say(f"Warning: {text}" if level > logging.INFO else text, sys.stderr)
        self._bar = ""
        self._held = []


@contextmanager
def open_console() -> Iterator[Console]:
    """Take over the logs, which GEMSEO sets up when it is imported, and give them back."""
    import gemseo

    console = Console()
    levels = {LOGGER: logging.INFO, logging.getLogger(gemseo.__name__): logging.WARNING}
    before = [(one, one.handlers, one.level, one.propagate) for one in levels]
    for logger, level in levels.items():
        logger.handlers = [console]
        logger.propagate = False
        logger.setLevel(level)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MultilevelWarning)
            yield console
    finally:
        console.release_held()
        for logger, handlers, level, propagate in before:
            logger.handlers = handlers
            logger.propagate = propagate
            logger.setLevel(level)
