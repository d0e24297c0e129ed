"""The connection, migrated on first use so that the service starts even while it is down."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from service.errors import StorageUnavailableError
from service.runtime.store.tables import REVISION

_MIGRATION_LOCK = 0x4D41524B


class Database:
    def __init__(self, url: str) -> None:
        self._engine = _engine(url)
        self._migrated = False
        self._lock = threading.Lock()

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        try:
            if not self._migrated:
                self._migrate()
            with self._engine.begin() as connection:
                yield connection
        except (SQLAlchemyError, OSError) as error:
            # The driver's own message may hold an address, a password or data.
            cause = getattr(error, "orig", None) or error
            name = getattr(cause, "sqlite_errorname", type(cause).__name__)
            raise StorageUnavailableError(
                f"The database is unreachable, full or refusing ({name}). Retry later; requests "
                "with an inline risk model do not need it."
            ) from None

    def close(self) -> None:
        self._engine.dispose()

    def _migrate(self) -> None:
        sqlite = self._engine.dialect.name == "sqlite"
        if sqlite:
            Path(self._engine.url.database or "").parent.mkdir(0o700, parents=True, exist_ok=True)
        with self._lock, self._engine.begin() as connection:
            if _revision(connection) != REVISION:
                # One replica migrates while the others wait.
                lock = f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
                connection.exec_driver_sql("BEGIN IMMEDIATE" if sqlite else lock)
                _upgrade(connection)
        self._migrated = True


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def _upgrade(connection: sa.Connection) -> None:
    from alembic import command, config, util  # slow to import, and seldom needed

    settings = config.Config(attributes={"connection": connection})
    folder = str(Path(__file__).parent / "migrations")
    settings.set_main_option("script_location", folder.replace("%", "%%"))
    try:
        command.upgrade(settings, "head")
    except util.CommandError:
        raise StorageUnavailableError(
            "The database was written by a later release. Upgrade the service."
        ) from None


def _engine(text: str) -> sa.Engine:
    try:
        url = sa.make_url(text)
    except (SQLAlchemyError, ValueError):
        url = sa.make_url("unknown://")
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        patience = {"connect_timeout": "3", "tcp_user_timeout": "10000"}
        url = url.set(drivername="postgresql+psycopg", query=patience | dict(url.query))
        return sa.create_engine(url, hide_parameters=True, pool_pre_ping=True, pool_size=2)
    if backend != "sqlite" or url.database in (None, "", ":memory:"):
        raise StorageUnavailableError(
            "MARKOWITZ_DATABASE_URL must be sqlite:///<file> or postgresql://<user>@<host>/<name>."
        )
    engine = sa.create_engine(url, hide_parameters=True, connect_args={"timeout": 20})

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        # Readers never wait for a writer, and a commit is on disk before it is acknowledged.
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA journal_size_limit = 67108864")

    return engine
