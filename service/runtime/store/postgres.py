"""PostgreSQL, directly or behind a pooler, with a bound on every wait."""

import os
import re
import time
import uuid
from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from math import ceil
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy.exc import DBAPIError

from service.runtime.store.blobs import write_part

Result = TypeVar("Result")
# As shares of the setting. The server's own limits come first, since they keep the connection.
_GREETING, _LOCK, _CONNECT, _STATEMENT, _IDLE = 0.2, 0.4, 0.4, 0.8, 3.0
_TRIAL_BYTES = 2**16
_SEVERAL_HOSTS = re.compile(r"[^/]*//(?:[^@/]*@)?[^@/?]*,[^@/?]*(?:[/?]|$)")


class SilenceError(psycopg.OperationalError):
    """The database stopped answering."""


class _Connection(psycopg.Connection[Any]):
    """A frozen server's kernel still acknowledges packets, so no TCP setting would notice it."""

    patience = 2.0

    def wait(self, gen: Generator[Any, Any, Result], *args: Any, **kwargs: Any) -> Result:
        try:
            return super().wait(self._until_silent(gen), *args, **kwargs)
        except SilenceError:
            self.pgconn.finish()
            raise

    def _until_silent(self, steps: Generator[Any, Any, Result]) -> Generator[Any, Any, Result]:
        heard = time.monotonic()
        try:
            wish = next(steps)
            while True:
                if ready := (yield wish):
                    heard = time.monotonic()
                elif time.monotonic() > heard + self.patience:
                    raise SilenceError(f"no answer for {self.patience:g} seconds")
                wish = steps.send(ready)
        except StopIteration as end:
            result: Result = end.value
            return result


class Postgres:
    def __init__(self, text: str, seconds: float) -> None:
        self._seconds, url = seconds, _url(text)
        defaults = {"connect_timeout": str(ceil(_CONNECT * seconds)), "keepalives_idle": "30"}
        url = url.set(drivername="postgresql+psycopg", query=defaults | dict(url.query))
        self.engine = sa.create_engine(
            url, hide_parameters=True, pool_size=3, pool_timeout=_LOCK * seconds
        )
        sa.event.listen(self.engine, "do_connect", _connect)

    def begin(self) -> sa.Connection:
        """A connection in a transaction. One from the pool may have been closed meanwhile."""
        try:
            return self._greeted()
        except DBAPIError as error:
            if not error.connection_invalidated or isinstance(error.orig, SilenceError):
                raise
        return self._greeted()

    def _greeted(self) -> sa.Connection:
        # Per transaction, since a pooler neither keeps a session's settings nor passes options.
        limits = {"statement": _STATEMENT, "lock": _LOCK, "idle_in_transaction_session": _IDLE}
        settings = (
            f"set_config('{name}_timeout', '{ceil(1000 * share * self._seconds)}', true)"
            for name, share in limits.items()
        )
        connection = self.engine.connect()
        try:
            driver: Any = connection.connection.driver_connection
            driver.patience = _GREETING * self._seconds
            connection.exec_driver_sql(f"SELECT {', '.join(settings)}")
            driver.patience = self._seconds
        except BaseException:
            connection.close()
            raise
        return connection

    def lock(self, connection: sa.Connection, name: str) -> None:
        """Held by one transaction at a time, until it ends."""
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(name))))

    def require_room(self, connection: sa.Connection, size: int) -> None:
        """Its disk cannot be seen from here, so the write itself finds out."""

    def has_room(self, connection: sa.Connection, size: int | None) -> bool:
        """After a write of `size` bytes was refused, a trial write is made and taken back. It
        raises if it is refused too."""
        if size is not None:
            write_part(connection, uuid.uuid4().hex, "trial", os.urandom(_TRIAL_BYTES))
            connection.rollback()
        return True

    def settle(self, connection: sa.Connection) -> None:
        """The server makes its own checkpoints."""

    def is_full(self, error: BaseException) -> bool:
        return isinstance(error, psycopg.errors.DiskFull | psycopg.errors.ReadOnlySqlTransaction)

    def release_room(self, error: BaseException) -> None:
        """It keeps no reserve."""

    def sparing_room(self, connection: sa.Connection) -> AbstractContextManager[None]:
        return nullcontext()

    def cause(self, error: BaseException) -> str:
        """For the log. Only a failure to connect has its text kept; others may quote data."""
        if not isinstance(error, psycopg.Error):
            return type(error).__name__
        if unknown := re.search(r'invalid connection option "\w+"', str(error)):
            return unknown[0]
        if not isinstance(error, psycopg.OperationalError) or error.sqlstate:
            return f"{type(error).__name__}, SQLSTATE {error.sqlstate}"
        text, url = " ".join(str(error).split()), self.engine.url
        for secret in filter(
            None, (url.password, *map(url.query.get, ("password", "sslpassword")))
        ):
            text = text.replace(str(secret), "***")
        return text


def _connect(dialect: Any, record: Any, arguments: Any, parameters: dict[str, Any]) -> _Connection:
    # A pooler may give each transaction another session, which lacks prepared statements.
    parameters["prepare_threshold"] = None
    return _Connection.connect(*arguments, **parameters)


def _url(text: str) -> sa.URL:
    """SQLAlchemy's form, or libpq's with several hosts. Raises ValueError for anything else."""
    try:
        if not _SEVERAL_HOSTS.match(text):
            return sa.make_url(text)
        parts = conninfo_to_dict(f"postgresql:{text.partition(':')[2]}")
    except (sa.exc.ArgumentError, psycopg.Error):
        raise ValueError from None
    return sa.URL.create("postgresql", query={key: str(value) for key, value in parts.items()})
