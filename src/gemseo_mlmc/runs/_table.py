"""The record of the runs: what has been asked for, and what is known."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.sampling._streams import Stream

JACOBIAN_SUFFIX = "/jacobian"


@dataclass(frozen=True)
class Request:
    """A level must be run at the first rows of a stream."""

    stream: Stream
    level: int
    stop: int
    differentiated: Sequence[str] = ()

    @property
    def key(self) -> tuple[str, int]:
        """The name of the track that holds these runs."""
        suffix = JACOBIAN_SUFFIX if self.differentiated else ""
        return self.stream.name + suffix, self.level

    @property
    def weight(self) -> int:
        """The runs charged for each row: a Jacobian counts as one more."""
        return 2 if self.differentiated else 1


def merge_requests(requests: Iterable[Request]) -> dict[tuple[str, int], Request]:
    """Return the longest request of each track, which covers the others."""
    return {r.key: r for r in sorted(requests, key=lambda request: request.stop)}


@dataclass(frozen=True)
class Runs:
    """Finished runs of one level in one stream."""

    key: tuple[str, int]
    rows: Array
    inputs: Array
    outputs: Array
    durations: Array
    attempts: Array

    failures: dict[int, str] = field(default_factory=dict)
    """The reason of each failure, by row of the stream."""


class Track:
    """The runs of one level in one stream, in the order of the stream."""

    def __init__(self) -> None:
        self.n_used = 0
        """The rows that the study has taken in; a store may hold more."""
        self.failures: dict[int, str] = {}
        self.inputs = np.empty((0, 0))
        self.outputs = np.empty((0, 0))
        self.durations = np.empty(0)
        self.attempts = np.empty(0, dtype=int)

    def reserve(self, size: int) -> None:
        """Make room for a number of rows."""
        if size > len(self.attempts):
            size = max(size, 2 * len(self.attempts))
            for name in ("inputs", "outputs", "durations", "attempts"):
                old = getattr(self, name)
                # Unlike np.pad, this takes no memory for rows until they are written.
                new = np.zeros((size, *old.shape[1:]), old.dtype)
                new[: len(old)] = old
                setattr(self, name, new)

    def add(self, runs: Runs) -> None:
        """Record runs; a later outcome replaces an earlier one."""
        rows = runs.rows
        self.reserve(int(rows.max()) + 1)
        for name in ("inputs", "outputs"):
            values = getattr(runs, name)
            if values.shape[1]:
                if not getattr(self, name).shape[1]:
                    setattr(self, name, np.zeros((len(self.attempts), values.shape[1])))
                getattr(self, name)[rows] = values
        self.durations[rows] = runs.durations
        self.attempts[rows] = runs.attempts
        if self.failures:
            for row in rows.tolist():
                self.failures.pop(row, None)
        self.failures.update(runs.failures)

    def forget_failures(self) -> None:
        """Have the failed runs made again."""
        self.attempts[list(self.failures)] = 0
        self.failures.clear()

    def get_missing(self, stop: int) -> Array:
        """Return the rows that remain to be run."""
        self.reserve(stop)
        return self.n_used + np.flatnonzero(self.attempts[self.n_used : stop] == 0)

    def get_successes(self, stop: int | None = None) -> Array:
        """Return a mask of the rows that have outputs."""
        mask = self.attempts[:stop] > 0
        mask[[row for row in self.failures if row < len(mask)]] = False
        return mask


class RunBook:
    """All the tracks of a study."""

    def __init__(self) -> None:
        self.tracks: dict[tuple[str, int], Track] = {}

    def __getitem__(self, key: tuple[str, int]) -> Track:
        if key not in self.tracks:
            self.tracks[key] = Track()
        return self.tracks[key]

    def add(self, batches: Iterable[Runs]) -> None:
        """Record runs."""
        for runs in batches:
            self[runs.key].add(runs)

    def get_runs(
        self, level: int, used_only: bool = False
    ) -> list[tuple[Array, Array]]:
        """Return the inputs and outputs of a level's successful runs, by track."""
        blocks = []
        for (name, other), track in self.tracks.items():
            if other == level and not name.endswith(JACOBIAN_SUFFIX):
                mask = track.get_successes(track.n_used if used_only else None)
                rows = slice(len(mask)) if mask.all() else np.flatnonzero(mask)
                if mask.any():
                    blocks.append((track.inputs[rows], track.outputs[rows]))
        return blocks

    def measure_cost(self, level: int) -> float:
        """Return the mean duration of a run, less set-ups and stalls."""
        durations = np.concatenate(
            [
                track.durations[: track.n_used]
                for (name, other), track in self.tracks.items()
                if other == level and not name.endswith(JACOBIAN_SUFFIX)
            ]
        )
        durations = durations[len(durations) > 1 :]
        return max(
            float(np.minimum(durations, 10 * np.median(durations)).mean()), 1e-10
        )
