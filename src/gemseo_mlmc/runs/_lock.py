"""The lock that makes a process the only writer of a store.

SQLite's locks belong to a process, and POSIX drops them when it closes any descriptor of
the file, as copying the folder does. This lock belongs to one descriptor. The system frees
it when its process dies, and forks let go of it.
"""

from __future__ import annotations

import errno
import os
import sqlite3
import struct
import sys
from contextlib import suppress
from pathlib import Path

_DESCRIPTORS: set[int] = set()

if sys.platform != "win32":
    import fcntl

    def _close_inherited() -> None:
        while _DESCRIPTORS:
            os.close(_DESCRIPTORS.pop())

    os.register_at_fork(after_in_child=_close_inherited)

    def _set_lock(descriptor: int, is_held: bool) -> None:
        if sys.platform == "linux":
            # Unlike flock, this also excludes the SQLite lock of releases up to 0.3.0.
            kind = fcntl.F_WRLCK if is_held else fcntl.F_UNLCK
            whole_file = struct.pack("h", kind).ljust(64, b"\0")
            try:
                fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
            else:
                return
        fcntl.flock(
            descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_held else fcntl.LOCK_UN
        )


class WriterLock:
    """An exclusive lock on an empty file, which is removed with it.

    Args:
        path: The file.

    Raises:
        BlockingIOError: If another writer has the lock.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        if sys.platform == "win32":
            # There, a lock belongs to its handle already.
            self._connection = sqlite3.connect(path, timeout=0, isolation_level=None)
            try:
                self._connection.execute("PRAGMA journal_mode = OFF")
                self._connection.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error:
                self._connection.close()
                raise
        else:
            while not self._take():
                pass

    def _take(self) -> bool:
        """Lock the file, and tell whether its last holder had not removed it meanwhile."""
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        _DESCRIPTORS.add(self._descriptor)
        is_current = False
        try:
            _set_lock(self._descriptor, True)
            with suppress(FileNotFoundError):
                is_current = os.path.samestat(
                    os.fstat(self._descriptor), self._path.stat()
                )
        finally:
            if not is_current:
                self._close()
        return is_current

    def _close(self) -> None:
        _DESCRIPTORS.remove(self._descriptor)
        os.close(self._descriptor)

    def release(self) -> None:
        """Remove the file and free the lock."""
        if sys.platform == "win32":
            self._connection.close()
            with suppress(OSError):
                self._path.unlink()
        elif self._descriptor in _DESCRIPTORS:
            with suppress(OSError):
                self._path.unlink()
            # A fork that has only just started may still share the descriptor.
            _set_lock(self._descriptor, False)
            self._close()
