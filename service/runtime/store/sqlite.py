"""SQLite, in one file."""

import sqlite3
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from service.errors import StorageUnavailableError

_OLDEST = (3, 24)  # the first with ON CONFLICT in an INSERT
_SWITCH_ATTEMPTS = 2


class Sqlite:
    def __init__(self, url: sa.URL, seconds: float) -> None:
        if sqlite3.sqlite_version_info < _OLDEST:
            raise StorageUnavailableError(
                f"This Python has SQLite {sqlite3.sqlite_version}, but 3.24 or later is needed. "
                "Upgrade it, or set MARKOWITZ_DATABASE_URL to a PostgreSQL database."
            )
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

    def cause(self, error: BaseException) -> str:
        """For the log."""
        if isinstance(error, OSError):
            return f"{error.strerror}: {error.filename}"
        name = getattr(error, "sqlite_errorname", type(error).__name__)
        return f"{name}: {self.engine.url.database}"

    def _make_folder(self, *_: Any) -> None:
        Path(self.engine.url.database or "").parent.mkdir(0o700, parents=True, exist_ok=True)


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
