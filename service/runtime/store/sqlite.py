"""SQLite, in one file.

A write goes first to the write-ahead log, and a checkpoint then copies it into the database. If the
log held what the database had no room for, no checkpoint could end, and soon not even a deletion
could be written. So a write is refused unless there is room for both copies. In case another
program fills the disk, a reserve file is kept, which is given up to let deletions through.
"""

import errno
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from service.errors import StorageUnavailableError
from service.runtime.quotas import file_size_limit

_OLDEST = (3, 24)  # the first with ON CONFLICT in an INSERT
_SWITCH_ATTEMPTS = 2
# A deletion logs one page in about a thousand of those that it frees, so this covers any model.
_RESERVE_BYTES = 2**20
_OVERHEAD, _SLACK_BYTES = 1.02, 2**16  # of pages' headers, and of the rows and indexes that change
_FULL = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE")


class Sqlite:
    def __init__(self, url: sa.URL, seconds: float) -> None:
        if sqlite3.sqlite_version_info < _OLDEST:
            raise StorageUnavailableError(
                f"This Python has SQLite {sqlite3.sqlite_version}, but 3.24 or later is needed. "
                "Upgrade it, or set MARKOWITZ_DATABASE_URL to a PostgreSQL database."
            )
        self._path = Path(url.database or "")
        self._reserve = self._path.with_name(f"{self._path.name}-reserve")
        self.engine = sa.create_engine(
            url, hide_parameters=True, pool_timeout=seconds, connect_args={"timeout": seconds}
        )
        sa.event.listen(self.engine, "do_connect", self._make_folder)
        sa.event.listen(self.engine, "connect", _configure)

    def begin(self) -> sa.Connection:
        return self.engine.connect()

    def lock(self, connection: sa.Connection, name: str) -> None:
        """There is one lock, which a transaction that has written holds already."""
        driver: Any = connection.connection.driver_connection
        if not driver.in_transaction:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            # An old SQLite describes tables from a stale copy of the schema, until a query.
            connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").close()

    def require_room(self, connection: sa.Connection, size: int) -> None:
        """Takes the lock, so that two writers cannot count on the same room."""
        if self.has_room(connection, size):
            self.lock(connection, "")
            if self._fits(connection, size):
                return
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._path))

    def has_room(self, connection: sa.Connection, size: int | None) -> bool:
        """For `size` bytes, or for a small write. If so, the reserve is put back too."""
        if not self._fits(connection, size or 0):
            self._checkpoint("TRUNCATE")
            if not self._fits(connection, size or 0):
                return False
        if not self._reserve.exists():
            with suppress(OSError):
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # which no disk can compress
        return True

    def settle(self, connection: sa.Connection) -> None:
        """Copies a write into the database now, while the room that it counted on is there."""
        with suppress(sa.exc.OperationalError):
            connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").close()

    def is_full(self, error: BaseException) -> bool:
        if isinstance(error, OSError):
            return error.errno == errno.ENOSPC
        return getattr(error, "sqlite_errorname", None) in _FULL

    def release_room(self, error: BaseException) -> None:
        if not isinstance(error, OSError):  # a write that was refused in time used none up
            with suppress(OSError):
                self._reserve.unlink()
            self._checkpoint("PASSIVE")  # so that the log starts again, in the room that it has

    @contextmanager
    def sparing_room(self, connection: sa.Connection) -> Iterator[None]:
        """Some builds overwrite what is deleted, which would log all of it once more."""
        usual = connection.exec_driver_sql("PRAGMA secure_delete").scalar()
        connection.exec_driver_sql("PRAGMA secure_delete = OFF").close()
        try:
            yield
        finally:
            connection.exec_driver_sql(f"PRAGMA secure_delete = {usual}").close()

    def _fits(self, connection: sa.Connection, size: int) -> bool:
        page, pages, free_pages = (
            connection.exec_driver_sql(f"PRAGMA {name}").scalar_one()
            for name in ("page_size", "page_count", "freelist_count")
        )
        logged = _OVERHEAD * size + _SLACK_BYTES
        final_size = page * pages + max(logged - page * free_pages, 0)
        needed = logged + max(final_size - self._path.stat().st_size, 0)
        needed += 0 if self._reserve.exists() else _RESERVE_BYTES
        free = shutil.disk_usage(self._path.parent).free
        return bool(needed <= free and final_size <= file_size_limit())

    def _checkpoint(self, mode: str) -> None:
        """On a connection that does not wait, since writers would wait behind it."""
        with suppress(sqlite3.Error), closing(sqlite3.connect(self._path, timeout=0)) as own:
            own.execute(f"PRAGMA wal_checkpoint({mode})")

    def cause(self, error: BaseException) -> str:
        """For the log."""
        if isinstance(error, OSError):
            return f"{error.strerror}: {error.filename}"
        name = getattr(error, "sqlite_errorname", type(error).__name__)
        return f"{name}: {self.engine.url.database}"

    def _make_folder(self, *_: Any) -> None:
        self._path.parent.mkdir(0o700, parents=True, exist_ok=True)


def _configure(connection: Any, record: Any) -> None:
    # Readers never wait for a writer, and a commit is on disk before it is acknowledged.
    for _ in range(_SWITCH_ATTEMPTS):
        # Two that switch a new file at once are refused without the usual wait.
        with suppress(sqlite3.OperationalError):
            connection.execute("PRAGMA journal_mode = WAL")
            break
        time.sleep(0.05)
    else:
        connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 67108864")
