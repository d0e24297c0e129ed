"""Lists, newest first, a page at a time. A cursor names the last row of the page before."""

from typing import Any

import sqlalchemy as sa


def page(
    connection: sa.Connection, query: sa.Select[Any], table: sa.Table, size: int, after: str | None
) -> tuple[list[Any], str | None]:
    """The rows, and the cursor of the next page if there is one."""
    created, key = table.c.created_at, table.c.id
    if after is not None:
        moment, last = after.split("_")
        tie = sa.and_(created == float(moment), key < last)
        query = query.where(sa.or_(created < float(moment), tie))
    rows = list(connection.execute(query.order_by(created.desc(), key.desc()).limit(size + 1)))
    if len(rows) <= size:
        return rows, None
    return rows[:size], f"{rows[size - 1].created_at!r}_{rows[size - 1].id}"
