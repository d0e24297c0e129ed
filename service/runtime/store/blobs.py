"""Large values. A blob has named parts, and each part is stored in chunks."""

import sqlalchemy as sa

from service.runtime.store.tables import chunks

_CHUNK_BYTES = 4 * 2**20


def write_part(connection: sa.Connection, blob: str, part: str, data: bytes | memoryview) -> None:
    for position, start in enumerate(range(0, len(data), _CHUNK_BYTES)):
        piece = bytes(data[start : start + _CHUNK_BYTES])
        connection.execute(
            chunks.insert().values(blob=blob, part=part, position=position, data=piece)
        )


def read_chunk(connection: sa.Connection, blob: str, part: str, position: int) -> bytes | None:
    where = (chunks.c.blob == blob, chunks.c.part == part, chunks.c.position == position)
    data: bytes | None = connection.scalar(sa.select(chunks.c.data).where(*where))
    return data


def read_part(connection: sa.Connection, blob: str, part: str) -> bytearray:
    data = bytearray()
    position = 0
    while piece := read_chunk(connection, blob, part, position):
        data += piece
        position += 1
    return data


def copy_blob(connection: sa.Connection, source: str, target: str, prefix: str) -> bool:
    """Within the database, with `prefix` before each part's name. False unless all was there."""
    keys = sa.select(chunks.c.part, chunks.c.position).where(chunks.c.blob == source)
    found = connection.execute(keys).all()
    for part, position in found:
        same = (chunks.c.blob == source, chunks.c.part == part, chunks.c.position == position)
        copy = sa.select(
            sa.literal(target), sa.literal(prefix + part), chunks.c.position, chunks.c.data
        )
        insert = chunks.insert().from_select(list(chunks.c), copy.where(*same))
        if not connection.execute(insert, execution_options={"preserve_rowcount": True}).rowcount:
            return False
    return bool(found)


def delete_blob(connection: sa.Connection, blob: str, sparing: str = "") -> None:
    """A chunk at a time, so that no statement runs long."""
    whole = (chunks.c.blob == blob, chunks.c.part != sparing)
    for position in connection.scalars(sa.select(chunks.c.position).where(*whole).distinct()).all():
        connection.execute(chunks.delete().where(*whole, chunks.c.position == position))


def delete_with_blobs(
    connection: sa.Connection, blob: sa.Column[str], condition: sa.ColumnElement[bool], wait: bool
) -> None:
    """The rows of `blob`'s table that meet `condition`; unless told to `wait`, not locked ones."""
    chosen = sa.select(blob).where(condition).with_for_update(skip_locked=not wait)
    for name in connection.scalars(chosen).all():
        if connection.execute(blob.table.delete().where(blob == name, condition)).rowcount:
            delete_blob(connection, name)
