"""The connection, migrated on first use so that the service starts even while it is down."""

from collections.abc import Iterator
from contextlib import contextmanager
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


def unavailable(cause: str = "") -> StorageUnavailableError:
    error = StorageUnavailableError(
        "The database is unreachable, busy, full or refusing; the server's log has the cause. "
        "Retry later. Requests with an inline risk model do not need it."
    )
    error.cause = cause
    return error


class Database:
    def __init__(self, url: str, seconds: float) -> None:
        """No call waits for the database much longer than `seconds`."""
        self._backend = _backend(url, seconds)
        self.lock = self._backend.lock
        self.known_down = False  # so that a call fails without waiting to find out
        self._migrated = False
        self._logged = ""

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        if self.known_down:
            raise unavailable()
        try:
            if not self._migrated:
                self._migrate()
            with self._backend.begin() as connection:
                yield connection
                connection.commit()
        except (SQLAlchemyError, OSError) as error:
            cause = self._backend.cause(getattr(error, "orig", None) or error)
            self._log(cause)
            raise unavailable(cause) from None
        self._logged = ""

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

    def _log(self, cause: str) -> None:
        if cause != self._logged:
            logger.error("database unavailable", extra={"cause": cause})
        self._logged = cause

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
