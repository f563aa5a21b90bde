"""The ways a study can stop early."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


class ModelFailureError(RuntimeError):
    """A model raised an exception, returned NaN or infinity, hung or crashed."""

    runs: Sequence[DataFrame] = ()
    """The finished runs, one table a level."""


class OutputError(ValueError):
    """A model or its output has the wrong form: no other point would do better."""


class RunError(RuntimeError):
    """A program failed; the text is the reason that a table of runs keeps."""

    def __repr__(self) -> str:
        return str(self)


class StudyInterrupted(KeyboardInterrupt):
    """The study was interrupted by Ctrl-C."""

    runs: Sequence[DataFrame] = ()
    """The finished runs, one table a level."""


class StoreError(ValueError):
    """A store cannot be read, cannot be written, or is for another study."""
