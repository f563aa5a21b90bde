"""The table of runs: the whole state of a study.

A row is a run of one level at one point. Its *origin* says where the point comes from,
and so what an unbiased estimator may do with it. The rows of one origin and one level
make a *series*, and are numbered by their position in it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._jacobians import Differentiated

if TYPE_CHECKING:
    from gemseo_mlmc.inputs._streams import Stream

JACOBIAN_SUFFIX = "/jacobian"
IMPORTED = "brought/"
CHOSEN = "chosen/"
"""The prefixes of the origins whose points were not drawn from a stream."""

KEPT = f"{IMPORTED}kept-"
"""The prefix of the runs that a store has kept through an edit of its problem."""

RunBlocks = Sequence[tuple[Array, Array]]
"""The successful runs of a level, as blocks of inputs and outputs."""


def digest(*arrays: Array) -> str:
    """Return a short hash of some arrays."""
    data = b"".join(np.ascontiguousarray(a, "<f8").tobytes() for a in arrays)
    return sha256(data).hexdigest()[:12]


class SeriesKey(NamedTuple):
    """The name of a series."""

    origin: str
    level: int

    @property
    def kind(self) -> str:
        """Where the points come from.

        They are ``"brought"`` or ``"chosen"``, a ``"stencil"`` or a ``"design"`` that trains
        surrogates, or a stream: ``"random"``, ``"nets"`` or ``"pick-freeze"``.
        """
        first, second = self.origin.split("/")[:2]
        if first in ("brought", "chosen", "stencil"):
            return first
        return re.split(r"\d", second)[0]

    @property
    def has_jacobian(self) -> bool:
        """Whether the outputs of each run are followed by their Jacobian."""
        return self.origin.endswith(JACOBIAN_SUFFIX)

    @property
    def is_differentiated(self) -> bool:
        """Whether that Jacobian is one for an emulator: of every output, in every input."""
        return self.has_jacobian and self.origin.startswith((IMPORTED, CHOSEN))

    @property
    def prefix(self) -> str:
        """The start of its rows' ids, in a form that no spreadsheet converts."""
        return f"L{self.level}-{sha256(self.origin.encode()).hexdigest()[:8]}"


@dataclass(frozen=True)
class Request:
    """A level must be run at the first rows of a stream."""

    stream: Stream
    level: int
    stop: int
    with_jacobian: bool = False

    @property
    def key(self) -> SeriesKey:
        """The series that holds these runs."""
        suffix = JACOBIAN_SUFFIX if self.with_jacobian else ""
        return SeriesKey(self.stream.name + suffix, int(self.level))


def merge_requests(requests: Iterable[Request]) -> list[Request]:
    """Return the longest request of each series, which covers the others."""
    longest: dict[SeriesKey, Request] = {}
    for request in requests:
        if request.stop > longest.setdefault(request.key, request).stop:
            longest[request.key] = request
    return list(longest.values())


@dataclass
class Batch:
    """Runs that are asked for together."""

    stops: dict[SeriesKey, int]
    """The sizes to which it brings some series."""

    note: dict[str, Any] = field(default_factory=dict)
    """The algorithm's decisions, as JSON."""

    cost: float = 0.0
    """The cost of the study up to its end."""

    estimate: list[float] | None = None
    """Once it is run: the first estimate, its standard error and its bounds."""


@dataclass
class StoredStudy:
    """One algorithm, with one set of settings, towards one goal."""

    algorithm: str
    settings: dict[str, Any]
    goal: list[Any]
    state: dict[str, Any] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)
    number: int | None = None


@dataclass(frozen=True)
class Runs:
    """Rows of one series; those with no attempt are asked, and have no outputs."""

    key: SeriesKey
    rows: Array
    inputs: Array
    outputs: Array
    durations: Array
    attempts: Array

    failures: dict[int, str] = field(default_factory=dict)
    """The reason of each failure, by position."""

    @staticmethod
    def ask(key: SeriesKey, rows: Array, inputs: Array) -> Runs:
        """Return runs that remain to be made."""
        zeros = np.zeros(len(rows))
        return Runs(key, rows, inputs, inputs[:, :0], zeros, zeros.astype(int))

    @staticmethod
    def tell(
        key: SeriesKey, rows: Array, inputs: Array, outputs: Array, failed: Array
    ) -> Runs:
        """Return runs that the user has made, given a mask of those that failed."""
        ones = np.ones(len(rows), dtype=int)
        failures = dict.fromkeys(rows[failed].tolist(), "it was told as failed")
        return Runs(key, rows, inputs, outputs, 0.0 * ones, ones, failures)


class Series:
    """The rows of one origin and one level, by position."""

    def __init__(self) -> None:
        self.failures: dict[int, str] = {}
        self.inputs = np.empty((0, 0))
        self.outputs = np.empty((0, 0))
        self.durations = np.empty(0)
        self.attempts = np.empty(0, dtype=int)
        self.is_listed = np.empty(0, dtype=bool)

    def __len__(self) -> int:
        return int(np.flatnonzero(self.is_listed).max(initial=-1)) + 1

    def reserve(self, size: int) -> None:
        """Make room for a number of rows."""
        if size > len(self.attempts):
            size = max(size, 2 * len(self.attempts))
            for name in ("inputs", "outputs", "durations", "attempts", "is_listed"):
                old = getattr(self, name)
                # Unlike np.pad, this takes no memory for rows until they are written.
                new = np.zeros((size, *old.shape[1:]), old.dtype)
                new[: len(old)] = old
                setattr(self, name, new)

    def add(self, runs: Runs) -> None:
        """Write rows; a later outcome replaces an earlier one."""
        rows = runs.rows
        self.reserve(int(rows.max(initial=-1)) + 1)
        for name in ("inputs", "outputs"):
            values = getattr(runs, name)
            if values.shape[1]:
                if not getattr(self, name).shape[1]:
                    setattr(self, name, np.zeros((len(self.attempts), values.shape[1])))
                getattr(self, name)[rows] = values
        self.durations[rows] = runs.durations
        self.attempts[rows] = runs.attempts
        self.is_listed[rows] = True
        if self.failures:
            for row in rows.tolist():
                self.failures.pop(row, None)
        self.failures.update(runs.failures)

    def get_failed(self, stop: int) -> list[int]:
        """Return the positions of the failed runs."""
        return sorted(row for row in self.failures if row < stop)

    def get_successes(self, stop: int) -> Array:
        """Return a mask of the rows that have outputs."""
        self.reserve(stop)
        mask = self.attempts[:stop] > 0
        mask[self.get_failed(stop)] = False
        return mask

    def get_block(self, stop: int) -> tuple[Array, Array]:
        """Return the inputs and outputs of the successful runs."""
        mask = self.get_successes(stop)
        rows = slice(stop) if mask.all() else np.flatnonzero(mask)
        return self.inputs[rows], self.outputs[rows]


class RunTable:
    """The rows of a problem, and the batches in which one study has asked for some.

    Studies that share a store share its rows: a study's own are those of its batches.
    """

    def __init__(self) -> None:
        self.series: dict[SeriesKey, Series] = {}
        self.batches: list[Batch] = []
        self.borrows = False
        """Whether the rows that are not the study's own count as imported."""
        self.salt = ""
        """A text added to the names of the streams, so that they repeat no imported point."""

    def __getitem__(self, key: tuple[str, int]) -> Series:
        if key not in self.series:
            self.series[SeriesKey(*key)] = Series()
        return self.series[SeriesKey(*key)]

    def add(self, parts: Iterable[Runs]) -> None:
        """Write rows."""
        for runs in parts:
            self[runs.key].add(runs)

    @property
    def sizes(self) -> dict[SeriesKey, int]:
        """The number of rows that the study has asked of each series."""
        sizes: dict[SeriesKey, int] = {}
        for batch in self.batches:
            sizes.update(batch.stops)
        return sizes

    @property
    def imported(self) -> dict[SeriesKey, int]:
        """The number of rows of each series that is imported."""
        own = self.sizes if self.borrows else self.series
        keys = sorted(k for k in self.series if k.kind == "brought" or k not in own)
        return {key: len(self[key]) for key in keys}

    @property
    def has_foreign_runs(self) -> bool:
        """Whether some runs come from elsewhere, and so may be of another model."""
        origins = (key.origin for key in self.series)
        return any(x.startswith(IMPORTED) and not x.startswith(KEPT) for x in origins)

    @property
    def note(self) -> dict[str, Any]:
        """The algorithm's last decisions."""
        return self.batches[-1].note if self.batches else {}

    def list_asked(self) -> list[Runs]:
        """Return the study's runs that remain to be made."""
        parts = []
        for key, size in self.sizes.items():
            rows = np.flatnonzero(self[key].attempts[:size] == 0)
            if len(rows):
                parts.append(Runs.ask(key, rows, self[key].inputs[rows]))
        return parts

    @contextmanager
    def hide_open_batch(self) -> Iterator[None]:
        """Leave out a batch under way: the runs that end first are a biased sample."""
        batches = self.batches
        while self.list_asked():
            self.batches = self.batches[:-1]
        try:
            yield
        finally:
            self.batches = batches

    def forget_failures(self) -> None:
        """Have the failed runs made again."""
        for key, series in self.series.items():
            if key.kind != "brought":
                series.attempts[list(series.failures)] = 0
                series.failures.clear()

    def count(self, n_levels: int) -> Array:
        """Return rows of each level's runs, asked ones included, failures and Jacobians."""
        counts = np.zeros((3, n_levels), dtype=int)
        for key, size in self.sizes.items():
            charged = int(np.maximum(self[key].attempts[:size], 1).sum())
            n_failures = charged - size + len(self[key].get_failed(size))
            counts[:, key.level] += charged, n_failures, key.has_jacobian * size
        return counts

    def _select(self, level: int, imported: bool) -> Iterator[tuple[SeriesKey, int]]:
        for key, size in (self.imported if imported else self.sizes).items():
            if key.level == level and key.is_differentiated == key.has_jacobian:
                yield key, size

    def get_block(self, key: SeriesKey, size: int) -> tuple[Array, Array]:
        """Return the inputs and the outputs of a series' successful runs, without Jacobians."""
        inputs, outputs = self[key].get_block(size)
        if key.is_differentiated and len(inputs):
            return Differentiated.unpack(inputs, outputs)[:2]
        return inputs, outputs

    def get_runs(self, level: int, imported: bool = False) -> RunBlocks:
        """Return a level's successful runs: the study's own, or the imported ones."""
        blocks = (self.get_block(*pair) for pair in self._select(level, imported))
        return [block for block in blocks if len(block[0])]

    def get_jacobians(self, level: int) -> list[Differentiated]:
        """Return those of a level's successful runs that have a Jacobian."""
        pairs = [*self._select(level, False), *self._select(level, True)]
        blocks = [self[key].get_block(size) for key, size in pairs if key.has_jacobian]
        return [Differentiated.unpack(*block) for block in blocks if len(block[0])]

    def get_failed_inputs(self, level: int) -> list[Array]:
        """Return the points at which a level has failed, by series."""
        return [
            self[key].inputs[rows]
            for imported in (False, True)
            for key, size in self._select(level, imported)
            if (rows := self[key].get_failed(size))
        ]

    def measure_cost(self, level: int) -> float | None:
        """Return the mean duration of the runs after the first, each capped at ten medians."""
        parts = [
            self[key].durations[:size][self[key].attempts[:size] > 0]
            for key, size in self._select(level, False)
        ]
        durations = np.concatenate([[], *parts])
        if not len(durations):
            return None
        if len(durations) > 1:
            # The first run may include the model's set-up.
            durations = durations[1:]
        mean = np.minimum(durations, 10 * np.median(durations)).mean()
        return max(float(mean), 1e-10)
