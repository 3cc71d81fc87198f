"""A SQLite file that holds every commit by itself, and works on network file systems.

It uses a rollback journal. A write-ahead log keeps commits in a second file, and needs memory that all users of the
database share. Where the file system has no locks, a directory beside the file serves as the lock.
"""

import errno
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from graphuq.errors import GraphUQError, warn

BUSY_SECONDS = 60.0
CONVERSION_SECONDS = 2.0  # to wait for other programs to let go of a write-ahead log
POLL_SECONDS = 0.01


class StoreError(GraphUQError):
    """The store cannot be read or written."""


class Database:
    """`application_id` marks the files that are ours to convert."""

    def __init__(self, path: Path, application_id: int) -> None:
        self.path, self._file = path, path.resolve()
        self._has_locks = _has_locks(self._file.parent)
        self._connection: sqlite3.Connection | None = None
        with self._as_store_error():
            self._leave_write_ahead_log(application_id)
            if self._has_locks:
                self._connection = self._connect(BUSY_SECONDS)

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    @contextmanager
    def connection(self) -> Iterator[sqlite3.Connection]:
        with self._as_store_error():
            if self._connection:
                yield self._connection
            else:  # without locks, only opening a file makes a network client look for other machines' changes
                with self._lock_directory(), closing(self._connect(BUSY_SECONDS)) as connection:
                    yield connection

    @contextmanager
    def transaction(self, sync: bool = True) -> Iterator[sqlite3.Connection]:
        """Without `sync` a commit survives a kill, but a power cut soon after it can damage the file."""
        with self.connection() as connection:
            connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'OFF'}")
            connection.execute("BEGIN IMMEDIATE")
            with connection:  # commits, or rolls back
                yield connection

    def use_copy_in_memory(self) -> None:
        with self.connection() as connection:
            connection.backup(copy := sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False))
        self.close()
        self._connection = copy

    def _connect(self, timeout: float) -> sqlite3.Connection:
        # SQLite's own unix-dotfile locks are not used: before version 3.47 they never undo an interrupted commit.
        name = self._file if self._has_locks else f"{self._file.as_uri()}?vfs=unix-none"
        return sqlite3.connect(
            name, timeout=timeout, isolation_level=None, check_same_thread=False, uri=not self._has_locks
        )

    def _leave_write_ahead_log(self, application_id: int) -> None:
        """Move what a store of version 1 has in its -wal file into the file itself."""
        try:
            with self._lock_directory(), closing(self._connect(CONVERSION_SECONDS)) as connection:
                connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # the log is then read without shared memory
                if connection.execute("PRAGMA application_id").fetchone()[0] == application_id:
                    connection.execute("PRAGMA journal_mode = DELETE")
                    with suppress(OSError):
                        Path(f"{self._file}-shm").unlink()  # the log's index
        except sqlite3.OperationalError as error:  # if the file cannot be used at all, its first use says why
            if error.sqlite_errorname == "SQLITE_BUSY" and Path(f"{self._file}-wal").exists():
                warn(
                    f"Another program has {self.path} open, so new results go to {self._file.name}-wal beside it. "
                    "Keep the two files together until graphuq has opened the store alone."
                )

    @contextmanager
    def _lock_directory(self) -> Iterator[None]:
        if self._has_locks:
            yield
            return
        lock, deadline = Path(f"{self._file}-lock"), time.monotonic() + BUSY_SECONDS
        while not _created(lock):
            if time.monotonic() > deadline:
                raise StoreError(
                    f"The store {self.path} has been locked for {BUSY_SECONDS:g} s. If no study is using it, one was "
                    f"killed while it did: remove the empty directory {lock}. No result is lost."
                )
            time.sleep(POLL_SECONDS)
        try:
            yield
        finally:
            with suppress(FileNotFoundError):
                lock.rmdir()

    @contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(
                f"The store {self.path} cannot be used: {error}. It must be a graphuq store or a new file, "
                "in a folder that exists, can be written and has room."
            ) from error


def _created(directory: Path) -> bool:
    try:
        directory.mkdir()
    except FileExistsError:
        return False
    except OSError as error:
        raise StoreError(f"The store's lock {directory} cannot be made: {error.strerror}.") from error
    return True


def _has_locks(folder: Path) -> bool:
    """Lustre without its flock option has none, nor has NFS without its lock service."""
    if sys.platform != "win32":
        import fcntl

        try:
            with tempfile.TemporaryFile(dir=folder) as file:  # closing the store itself would drop SQLite's locks
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
    return True
