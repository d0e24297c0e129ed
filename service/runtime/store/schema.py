"""Bring a database to this release's schema. It may hold another application's tables too."""

from collections.abc import Callable
from pathlib import Path

import sqlalchemy as sa

from service.errors import StorageUnavailableError, listed
from service.runtime.store.tables import VERSION_TABLE

# Release 1.0.0 kept its revision in Alembic's default table, which any application may own. Its
# tables are known by these columns instead.
_FIRST_REVISION = "0001"
_FIRST_TABLES = {
    "risk_models": {"tenant", "blob", "size_bytes"},
    "jobs": {"tenant", "lease", "lease_until"},
    "chunks": {"blob", "part", "position"},
}


def revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.exec_driver_sql(f"SELECT version_num FROM {VERSION_TABLE}").scalar()


def upgrade(connection: sa.Connection, lock: Callable[[sa.Connection, str], None]) -> None:
    from alembic import command, config, util  # slow to import, and seldom needed

    settings = config.Config(attributes={"connection": connection})
    folder = str(Path(__file__).parent / "migrations")
    settings.set_main_option("script_location", folder.replace("%", "%%"))
    lock(connection, "markowitz: migration")  # one replica migrates while the others wait
    if revision(connection) is None and _has_first_tables(connection):
        command.stamp(settings, _FIRST_REVISION)
    try:
        command.upgrade(settings, "head")
    except util.CommandError:
        raise StorageUnavailableError(
            "The database was written by a later release. Upgrade the service."
        ) from None


def _has_first_tables(connection: sa.Connection) -> bool:
    inspector = sa.inspect(connection)
    found = {
        table: marks <= {column["name"] for column in inspector.get_columns(table)}
        for table, marks in _FIRST_TABLES.items()
        if inspector.has_table(table)
    }
    if foreign := [table for table, ours in found.items() if not ours]:
        raise StorageUnavailableError(
            f"The database has another application's table {listed(foreign)}. Give "
            "MARKOWITZ_DATABASE_URL a database or a schema of its own."
        )
    return bool(found)
