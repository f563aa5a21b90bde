"""The SQLite file of a store: its lock, its checks and its errors."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gemseo_mlmc._errors import StoreError

FORMAT_VERSION = 2
APPLICATION_ID = 0x4D4C4D43
"""The letters MLMC."""

_IN_USE = "is in use by another writer: wait for it, or use another file."


class StoreMismatchError(StoreError):
    """A store was made for another problem; the arguments are its path and that problem."""

    @property
    def reason(self) -> str:
        """The sentence that says what differs, with no advice."""
        return f'The store "{self.args[0]}" was made for {self.args[1]}.'

    def __str__(self) -> str:
        return (
            f"{self.reason} Use another file; if its runs still hold for these levels, "
            f'runs="{self.args[0]}" imports them.'
        )


def is_store(path: Path) -> bool:
    """Tell whether a file starts as an SQLite database does."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"
    return False


class Database:
    """A connection to a store.

    Args:
        path: The file.
        writable: Whether to create the file if need be, and be its only writer.
        check: Whether to read every page, to find a damaged one.
    """

    def __init__(self, path: str | Path, writable: bool, check: bool = True) -> None:
        self.path = Path(path)
        self._lock = FileLock(f"{self.path.resolve()}.lock", 0, thread_local=False)
        self._connections: list[sqlite3.Connection] = []
        self.version = 0
        """The format of the file; zero while it is empty."""
        if not writable and not self.path.is_file():
            msg = f'There is no store at "{path}".'
            raise FileNotFoundError(msg)
        try:
            with self.explain():
                if writable:
                    self._take_lock()
                self._open(writable, check)
        except BaseException:
            self.close()
            raise

    def _fail(self, reason: str) -> StoreError:
        return StoreError(f'The store "{self.path}" {reason}')

    @contextmanager
    def explain(self) -> Iterator[None]:
        """Turn SQLite's errors into ones that say what to do."""
        try:
            yield
        except sqlite3.Error as error:
            text = str(error)
            if "locked" in text:
                reason = _IN_USE
            elif "full" in text or "I/O" in text:
                reason = (
                    f"cannot be written ({text}): the disk may be full. It keeps the "
                    "runs so far; make room, and make the same call again."
                )
            elif "unable to open" in text or "readonly" in text:
                reason = f"cannot be opened ({text}): check its folder and permissions."
            else:
                reason = f"is damaged or cut short ({text}): restore it from a copy."
            raise self._fail(reason) from error

    def _take_lock(self) -> None:
        """Become the only writer, until the store is closed or this process dies.

        SQLite's own lock would not do: POSIX drops it when the process closes any
        descriptor of the file, as a copy of its folder does.
        """
        try:
            # filelock would create a folder whose name is mistyped.
            self.path.parent.stat()
            self._lock.acquire()
        except Timeout:
            raise self._fail(_IN_USE) from None
        except OSError as error:
            reason = f"cannot be opened ({error.strerror}): check its folder and permissions."
            raise self._fail(reason) from error

    def _connect(self, name: str | Path) -> sqlite3.Connection:
        self._connections.append(
            sqlite3.connect(name, timeout=60, isolation_level=None)
        )
        return self._connections[-1]

    def _open(self, writable: bool, check: bool) -> None:
        foreign = self._fail("is not a gemseo-mlmc store: choose another path.")
        if self.path.is_file() and self.path.stat().st_size == 1:
            # SQLite takes a file of one byte for an empty database.
            raise foreign
        self.file = file = self._connect(self.path)
        try:
            # A commit then survives a power cut, as well as a kill. It is the removal of
            # the journal, after which FULL would not sync the folder.
            file.execute("PRAGMA synchronous = EXTRA")
            # On macOS, a plain sync stops at the drive's cache.
            file.execute("PRAGMA fullfsync = ON")
            file.execute("BEGIN")
            file.execute("SELECT count(*) FROM sqlite_master").fetchall()
        except sqlite3.DatabaseError as error:
            if "not a database" in str(error):
                raise foreign from None
            raise
        with file:
            application, self.version, page_size = (
                file.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "page_size")
            )
            size = self.path.stat().st_size
            if writable and not size:
                return
            if application != APPLICATION_ID:
                raise foreign
            if self.version > FORMAT_VERSION:
                msg = (
                    f"has the newer format {self.version}, and this release reads up to "
                    f"format {FORMAT_VERSION}: upgrade gemseo-mlmc."
                )
                raise self._fail(msg)
            if size % page_size or (
                check and file.execute("PRAGMA quick_check").fetchone()[0] != "ok"
            ):
                msg = "its pages do not add up"
                raise sqlite3.DatabaseError(msg)

    def copy(self) -> sqlite3.Connection:
        """Return a temporary copy, which can be changed while the file stays as it is."""
        copy = self._connect("")
        self.file.backup(copy)
        return copy

    def close(self) -> None:
        """Close the file and free the lock."""
        while self._connections:
            self._connections.pop().close()
        if self._lock.is_locked:
            with suppress(OSError):
                Path(self._lock.lock_file).unlink()
            self._lock.release()
