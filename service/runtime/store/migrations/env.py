"""Alembic's entry point. The caller supplies a connection that is inside a transaction."""

from alembic import context

from service.runtime.store.tables import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"],
    render_as_batch=True,
    version_table=VERSION_TABLE,
)
context.run_migrations()
