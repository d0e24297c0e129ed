"""Stored risk models: a JSON header, and arrays as little-endian float64 in row order."""

import json
import re
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from service.errors import NotFoundError, TooLargeError
from service.runtime.settings import Settings
from service.runtime.store.blobs import delete_blob, read_part, write_part
from service.runtime.store.database import Database
from service.runtime.store.tables import risk_models

_FIND = sa.select(risk_models).where(
    risk_models.c.tenant == sa.bindparam("tenant"),
    risk_models.c.id == sa.bindparam("id"),
    risk_models.c.expires_at > sa.bindparam("now"),
)


@dataclass(frozen=True)
class ModelRecord:
    tenant: str
    id: str
    blob: str
    size_bytes: int
    created_at: float
    expires_at: float


class ModelStore:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings

    def put(
        self, tenant: str, model_id: str, header: dict[str, Any], arrays: Mapping[str, memoryview]
    ) -> ModelRecord:
        """Storing the same content again only postpones its expiry."""
        self.purge()
        parts = {"header": memoryview(json.dumps(header).encode()), **arrays}
        now, size = time.time(), sum(map(len, parts.values()))
        expiry = now + self._settings.model_ttl_seconds
        record = ModelRecord(tenant, model_id, uuid.uuid4().hex, size, now, expiry)
        with self._database.transaction() as connection:
            shared = connection.dialect.name == "postgresql"
            if shared:  # uploads of one tenant take turns, or together they could pass its quota
                connection.execute(
                    sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(tenant)))
                )
            insert = (postgresql.insert if shared else sqlite.insert)(risk_models).values(
                vars(record)
            )
            upsert = insert.on_conflict_do_update(
                index_elements=["tenant", "id"], set_={"expires_at": expiry}
            )
            stored = ModelRecord(**connection.execute(upsert.returning(risk_models)).one()._mapping)
            if stored.blob == record.blob:
                self._require_quota(connection, tenant)
                for part, data in parts.items():
                    write_part(connection, record.blob, part, data)
        return stored

    def find(self, tenant: str, model_id: str) -> ModelRecord:
        row = None
        if re.fullmatch("[0-9a-f]{64}", model_id):
            with self._database.transaction() as connection:
                keys = {"tenant": tenant, "id": model_id, "now": time.time()}
                row = connection.execute(_FIND, keys).first()
        if row is None:
            raise _missing()
        return ModelRecord(*row)

    def header(self, record: ModelRecord) -> dict[str, Any]:
        header: dict[str, Any] = json.loads(self.part(record, "header"))
        return header

    def part(self, record: ModelRecord, part: str) -> bytearray:
        with self._database.transaction() as connection:
            data = read_part(connection, record.blob, part)
        # It is whole if the model is still there afterwards.
        if self.find(record.tenant, record.id).blob != record.blob:
            raise _missing()
        return data

    def delete(self, tenant: str, model_id: str) -> None:
        self._delete(risk_models.c.blob == self.find(tenant, model_id).blob)

    def purge(self) -> None:
        self._delete(risk_models.c.expires_at <= time.time())

    def _delete(self, condition: sa.ColumnElement[bool]) -> None:
        with self._database.transaction() as connection:
            statement = risk_models.delete().where(condition).returning(risk_models.c.blob)
            for blob in connection.scalars(statement).all():
                delete_blob(connection, blob)

    def _require_quota(self, connection: sa.Connection, tenant: str) -> None:
        total = sa.select(sa.func.sum(risk_models.c.size_bytes)).where(
            risk_models.c.tenant == tenant
        )
        quota = self._settings.model_quota_bytes
        if (connection.scalar(total) or 0) > quota:
            raise TooLargeError(
                f"This model would take stored models past their quota of {quota:,} bytes. Delete "
                "old ones, or raise MARKOWITZ_MODEL_QUOTA_BYTES."
            )


def _missing() -> NotFoundError:
    return NotFoundError("There is no such risk model. It may have expired; upload it again.")
