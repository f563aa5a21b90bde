"""A progress bar that is logged, as GEMSEO's are."""

from __future__ import annotations

from time import monotonic

import gemseo
from tqdm import tqdm

from gemseo_mlmc._messages import LOGGER

_PERIOD = 1.0
_FORMAT = (
    "{percentage:3.0f}%|{bar}| {n:.4g}/{total:.6g} [{elapsed}<{remaining}{postfix}]"
)
_OPEN_FORMAT = "cost {n:.4g} [{elapsed}{postfix}]"


class Progress:
    """Logs the budget spent and the current error, once a second at most."""

    def __init__(self, budget: float | None, is_enabled: bool) -> None:
        self._budget = budget
        self._is_enabled = is_enabled and gemseo.configuration.enable_progress_bar
        self._start = self._last = monotonic()

    def update(self, spent: float, error: float | None, is_last: bool = False) -> None:
        """Log a line, if one is due."""
        now = monotonic()
        if self._is_enabled and (is_last or now > self._last + _PERIOD):
            self._last = now
            line = tqdm.format_meter(
                min(spent, self._budget or spent),
                self._budget,
                now - self._start,
                bar_format=_FORMAT if self._budget else _OPEN_FORMAT,
                postfix=None if error is None else f"error={error:.3g}",
            )
            LOGGER.info("    %s", line)
