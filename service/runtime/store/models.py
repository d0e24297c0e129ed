"""Stored risk models: a JSON header, and arrays as little-endian float64 in row order."""

import json
import re
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from service.errors import NotFoundError, TooLargeError
from service.runtime.settings import Settings
from service.runtime.store.blobs import delete_blob, delete_with_blobs, read_part, write_part
from service.runtime.store.database import Database
from service.runtime.store.pages import page
from service.runtime.store.tables import chunks, risk_models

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
        same = (risk_models.c.tenant == tenant, risk_models.c.id == model_id)
        renewal = risk_models.update().where(*same).values(expires_at=expiry)
        stored = sa.select(risk_models).where(*same)
        with self._database.transaction() as connection:
            if connection.execute(renewal).rowcount:
                return ModelRecord(*connection.execute(stored).one())
            self._require_quota(connection, record)
        with self._database.transaction(adding=size) as connection:
            for part, data in parts.items():
                write_part(connection, record.blob, part, data)
            # Only now do a tenant's uploads take turns, or together they could pass its quota.
            self._database.lock(connection, tenant)
            if connection.execute(renewal).rowcount:
                delete_blob(connection, record.blob)
            else:
                self._require_quota(connection, record)
                connection.execute(risk_models.insert().values(vars(record)))
            return ModelRecord(*connection.execute(stored).one())

    def listed(
        self, tenant: str, size: int, after: str | None
    ) -> tuple[list[tuple[ModelRecord, bool]], str | None]:
        """A page of models, each with whether it has factors; and the next page's cursor."""
        loadings = sa.exists().where(
            chunks.c.blob == risk_models.c.blob, chunks.c.part == "loadings"
        )
        current = (risk_models.c.tenant == tenant, risk_models.c.expires_at > time.time())
        with self._database.transaction() as connection:
            query = sa.select(risk_models, loadings).where(*current)
            rows, cursor = page(connection, query, risk_models, size, after)
        return [(ModelRecord(*row[:-1]), row[-1]) for row in rows], cursor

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
        self._delete(risk_models.c.blob == self.find(tenant, model_id).blob, wait=True)

    def purge(self) -> None:
        self._delete(risk_models.c.expires_at <= time.time(), wait=False)

    def _delete(self, condition: sa.ColumnElement[bool], wait: bool) -> None:
        blob = risk_models.c.blob
        self._database.remove(lambda removing: delete_with_blobs(removing, blob, condition, wait))

    def _require_quota(self, connection: sa.Connection, new: ModelRecord) -> None:
        total = sa.select(sa.func.sum(risk_models.c.size_bytes)).where(
            risk_models.c.tenant == new.tenant, risk_models.c.id != new.id
        )
        quota = self._settings.model_quota_bytes
        if (connection.scalar(total) or 0) + new.size_bytes > quota:
            raise TooLargeError(
                f"This model would take stored models past their quota of {quota:,} bytes. Delete "
                "old ones, or raise MARKOWITZ_MODEL_QUOTA_BYTES."
            )


def _missing() -> NotFoundError:
    return NotFoundError("There is no such risk model. It may have expired; upload it again.")
