"""The connection, migrated on first use so that the service starts even while it is down."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import TYPE_CHECKING

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from service.errors import StorageUnavailableError
from service.runtime.logs import logger
from service.runtime.store import schema
from service.runtime.store.sqlite import Sqlite
from service.runtime.store.tables import REVISION

if TYPE_CHECKING:
    from service.runtime.store.postgres import Postgres

_QUIET_SECONDS = 60.0  # a cause is logged again only after it has been absent for this long


def unavailable(cause: str = "") -> StorageUnavailableError:
    error = StorageUnavailableError(
        "The database is unreachable, busy, full or refusing; the server's log has the cause. "
        "Retry later. Requests with an inline risk model do not need it."
    )
    error.cause = cause
    return error


def _full(cause: str, unwritten_bytes: int) -> StorageUnavailableError:
    error = StorageUnavailableError(
        "The database has no room for this, or is read-only. Delete stored models or jobs, or give "
        "it more disk. What is stored can still be used."
    )
    error.cause, error.unwritten_bytes = cause, unwritten_bytes
    return error


class Database:
    def __init__(self, url: str, seconds: float) -> None:
        """No call waits for the database much longer than `seconds`."""
        self._backend = _backend(url, seconds)
        self.lock = self._backend.lock
        self.known_down = False  # so that a call fails without waiting to find out
        self.unwritten_bytes: int | None = None  # of the last write refused, until there is room
        self._migrated = False
        self._last_seen: dict[str, float] = {}  # by cause of failure

    @contextmanager
    def transaction(self, adding: int | None = None) -> Iterator[sa.Connection]:
        """One that stores something says how many bytes it is `adding`."""
        if self.known_down:
            raise unavailable()
        try:
            if not self._migrated:
                self._migrate()
            with self._backend.begin() as connection:
                if adding is not None:
                    self._backend.require_room(connection, adding)
                yield connection
                connection.commit()
                if adding:
                    self._backend.settle(connection)
        except (SQLAlchemyError, OSError) as error:
            raise self._failure(getattr(error, "orig", None) or error, adding or 0) from None

    def remove(self, removal: Callable[[sa.Connection], object]) -> None:
        """Runs a transaction that frees room. On a full disk it needs some room itself, which the
        failure of its first attempt releases."""
        try:
            with self.transaction() as connection:
                removal(connection)
        except StorageUnavailableError as error:
            if error.unwritten_bytes is None:
                raise
            with self.transaction() as connection, self._backend.sparing_room(connection):
                removal(connection)
                connection.commit()

    def check_room(self) -> None:
        """Brings `unwritten_bytes` up to date."""
        wanted = self.unwritten_bytes
        with suppress(StorageUnavailableError), self.transaction() as connection:
            if not self._backend.has_room(connection, wanted):
                self.unwritten_bytes = wanted or 0
            elif self.unwritten_bytes == wanted:
                self.unwritten_bytes = None

    def answers(self) -> bool:
        try:
            with self.transaction() as connection:
                connection.exec_driver_sql("SELECT 1 FROM jobs WHERE 0 = 1")
        except StorageUnavailableError as error:
            self._log(error.cause or str(error))
            return False
        return True

    def close(self) -> None:
        self._backend.engine.dispose()

    def abandon_connections(self) -> None:
        """After a fork. They are the parent's, so they are neither used nor closed."""
        self._backend.engine.dispose(close=False)

    def _failure(self, error: BaseException, adding: int) -> StorageUnavailableError:
        cause = self._backend.cause(error)
        self._log(cause)
        if not self._backend.is_full(error):
            return unavailable(cause)
        self._backend.release_room(error)
        self.unwritten_bytes = adding or self.unwritten_bytes or 0
        return _full(cause, self.unwritten_bytes)

    def _log(self, cause: str) -> None:
        now = time.monotonic()
        if now > self._last_seen.get(cause, -inf) + _QUIET_SECONDS:
            logger.error("database unavailable", extra={"cause": cause})
        self._last_seen[cause] = now

    def _migrate(self) -> None:
        with self._backend.begin() as connection:
            if schema.revision(connection) != REVISION:
                schema.upgrade(connection, self.lock)
            connection.commit()
        self._migrated = True


def _backend(text: str, seconds: float) -> "Sqlite | Postgres":
    try:
        if text.partition(":")[0].partition("+")[0] in ("postgres", "postgresql"):
            from service.runtime.store.postgres import Postgres  # slow to import

            return Postgres(text, seconds)
        url = sa.make_url(text)
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return Sqlite(url, seconds)
    except (SQLAlchemyError, ValueError):
        pass  # the message could quote the password
    raise StorageUnavailableError(
        "MARKOWITZ_DATABASE_URL must be sqlite:///<file> or postgresql://<user>@<host>/<name>."
    )
