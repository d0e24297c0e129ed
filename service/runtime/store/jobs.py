"""Jobs. A runner holds a job by a lease that it must renew, and only the holder can end it."""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from service.errors import InvalidInputError, NotFoundError, OverloadedError
from service.runtime.settings import Settings
from service.runtime.store.blobs import (
    copy_blob,
    delete_blob,
    delete_with_blobs,
    read_chunk,
    read_part,
    write_part,
)
from service.runtime.store.database import Database
from service.runtime.store.models import ModelRecord
from service.runtime.store.pages import page
from service.runtime.store.tables import jobs

_OPEN = jobs.c.state.in_(("queued", "running"))
_CLAIM_SECONDS = 1.0  # by which any replica with a free slot would have claimed a queued job


@dataclass(frozen=True)
class JobRecord:
    id: str
    tenant: str
    kind: str
    state: str
    progress: float
    attempts: int
    lease: str | None
    lease_until: float | None
    error: str | None  # problem details, as JSON
    created_at: float
    expires_at: float | None


class JobStore:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings
        self._last_served: dict[str, float] = {}  # by tenant, when a job of its was claimed here

    def submit(
        self,
        tenant: str,
        kind: str,
        request: bytes,
        key: str | None = None,
        models: Sequence[ModelRecord] = (),
    ) -> JobRecord:
        """With a `key` that was sent before, the job that it made then. The job gets its own copy
        of `models`, which may expire or be deleted before it ends."""
        job_id = uuid.uuid4().hex if key is None else _keyed_id(tenant, key)
        job = JobRecord(job_id, tenant, kind, "queued", 0, 0, None, None, None, time.time(), None)
        size = len(request) + sum(model.size_bytes for model in models)
        with self._database.transaction(adding=size) as connection:
            dialect = postgresql if connection.dialect.name == "postgresql" else sqlite
            insert = dialect.insert(jobs).values(vars(job)).on_conflict_do_nothing()
            if connection.execute(insert, execution_options={"preserve_rowcount": True}).rowcount:
                count = sa.select(sa.func.count()).where(jobs.c.tenant == tenant, _OPEN)
                if (connection.scalar(count) or 0) > (most := self._settings.max_open_jobs):
                    raise OverloadedError(f"{most} jobs are open already. Wait, or cancel some.")
                write_part(connection, job.id, "request", request)
                for model in models:
                    if not copy_blob(connection, model.blob, job.id, _model_prefix(model.id)):
                        raise NotFoundError("A risk model was deleted just now. Upload it again.")
                if key is not None:
                    write_part(connection, job.id, "fingerprint", _fingerprint(kind, request))
                return job
        return self.repeated(tenant, kind, request, key) or self.submit(
            tenant, kind, request, key, models
        )

    def keep(self, tenant: str, kind: str, parts: Mapping[str, bytes]) -> JobRecord:
        """A job whose work is done already."""
        now, state = time.time(), ("succeeded", 1, 1, None, None, None)
        expiry = now + self._settings.job_ttl_seconds
        job = JobRecord(uuid.uuid4().hex, tenant, kind, *state, now, expiry)
        self.purge()
        with self._database.transaction(adding=sum(map(len, parts.values()))) as connection:
            connection.execute(jobs.insert().values(vars(job)))
            for part, data in parts.items():
                write_part(connection, job.id, part, data)
        return job

    def repeated(self, tenant: str, kind: str, request: bytes, key: str | None) -> JobRecord | None:
        """The job that this key made, if it is still kept."""
        if key is None:
            return None
        same = jobs.c.id == _keyed_id(tenant, key)
        self._delete(sa.and_(same, jobs.c.expires_at <= time.time()), wait=True)
        with self._database.transaction() as connection:
            if (row := connection.execute(sa.select(jobs).where(same)).first()) is None:
                return None
            if read_part(connection, row.id, "fingerprint") != _fingerprint(kind, request):
                raise InvalidInputError(
                    f"This Idempotency-Key made the job {row.id} from another request. Send a new "
                    "key with each new request, and the same bytes with each retry."
                )
        return JobRecord(*row)

    def find(self, tenant: str, job_id: str) -> JobRecord:
        row = None
        if re.fullmatch("[0-9a-f]{32}", job_id):
            with self._database.transaction() as connection:
                row = connection.execute(_current(tenant).where(jobs.c.id == job_id)).first()
        if row is None:
            raise NotFoundError("There is no such job. It may have expired.")
        return JobRecord(**row._mapping)

    def listed(
        self, tenant: str, state: str | None, size: int, after: str | None
    ) -> tuple[list[JobRecord], str | None]:
        """A page of jobs, and the next page's cursor."""
        query = _current(tenant) if state is None else _current(tenant).where(jobs.c.state == state)
        with self._database.transaction() as connection:
            rows, cursor = page(connection, query, jobs, size, after)
        return [JobRecord(*row) for row in rows], cursor

    def request(self, job: JobRecord) -> bytes:
        with self._database.transaction() as connection:
            return bytes(read_part(connection, job.id, "request"))

    def model_part(self, job: JobRecord, model_id: str, part: str) -> bytearray:
        with self._database.transaction() as connection:
            data = read_part(connection, job.id, _model_prefix(model_id) + part)
        if not data:
            raise NotFoundError("The job has ended, and its risk models are gone.")
        return data

    def stream(self, job: JobRecord, part: str) -> Iterator[bytes]:
        """Raises, rather than ending early, if the job is deleted on the way."""
        position = 0
        while True:
            with self._database.transaction() as connection:
                piece = read_chunk(connection, job.id, part, position)
            if piece is None:
                self.find(job.tenant, job.id)
                return
            yield piece
            position += 1

    def cancel_or_delete(self, tenant: str, job_id: str) -> JobRecord:
        """An open job is cancelled and kept; one that had ended is deleted."""
        job = self.find(tenant, job_id)
        if job.expires_at is not None:
            self._delete(jobs.c.id == job.id, wait=True)
            return job
        cancelled = {"state": "cancelled"}
        self._database.remove(lambda connection: self._end(connection, job, _OPEN, cancelled))
        return self.find(tenant, job_id)

    def claim(self, lapsed: bool = True, own: Collection[str] = ()) -> JobRecord | None:
        """The oldest free job of the tenant whose turn it is: the one with the fewest jobs running,
        and among those, the one that this replica has not served for longest. A job is free if it
        is queued; or, with `lapsed`, if its runner stopped renewing its lease. The jobs with the
        ids `own` are the caller's, which a late renewal must not make it start a second time."""
        with self._database.transaction() as connection:
            free = sa.and_(_free(lapsed), jobs.c.id.not_in(own))
            if tenants := _waiting_tenants(connection, free):
                return self._claim_for(connection, tenants, _running(connection), free)
        return None

    def claim_from_a_hog(self, own: Collection[str]) -> tuple[JobRecord, str] | None:
        """For a replica whose slots are all taken, by the jobs with the ids `own`.

        If a tenant waits that has at least two jobs fewer running than another, the other's newest
        job must give up its slot. Every replica picks the same one. The replica that has it claims
        the waiting job, and is given that and the id of the job to stop.
        """
        with self._database.transaction() as connection:
            free = sa.and_(_free(lapsed=False), jobs.c.created_at < time.time() - _CLAIM_SECONDS)
            if not (tenants := _waiting_tenants(connection, free)):
                return None
            if not (running := _running(connection)):
                return None
            hog = max(running.values(), key=lambda ids: (len(ids), ids))
            needy = [tenant for tenant in tenants if len(running.get(tenant, ())) + 2 <= len(hog)]
            if hog[-1] in own and (job := self._claim_for(connection, needy, running, free)):
                return job, hog[-1]
        return None

    def _claim_for(
        self,
        connection: sa.Connection,
        tenants: list[str],
        running: Mapping[str, list[str]],
        free: sa.ColumnElement[bool],
    ) -> JobRecord | None:
        def turn(tenant: str) -> tuple[int, float]:
            return len(running.get(tenant, ())), self._last_served.get(tenant, -inf)

        for tenant in sorted(tenants, key=turn):
            own = sa.select(jobs.c.id).where(free, jobs.c.tenant == tenant)
            oldest = own.order_by(jobs.c.created_at).limit(1).with_for_update(skip_locked=True)
            if (job_id := connection.scalar(oldest)) is None:
                continue
            values = {"state": "running", "progress": 0, "attempts": jobs.c.attempts + 1}
            values |= {"lease": uuid.uuid4().hex, "lease_until": self._lease_end()}
            same = jobs.c.id == job_id
            if connection.execute(jobs.update().where(same, free).values(values)).rowcount:
                self._last_served[tenant] = time.monotonic()
                return JobRecord(*connection.execute(sa.select(jobs).where(same)).one())
        return None

    def renew(self, job: JobRecord, progress: float) -> bool:
        """False once the job is cancelled, ended or another runner's."""
        return self._update(job, {"progress": progress, "lease_until": self._lease_end()})

    def release(self, job: JobRecord, blameless: bool) -> bool:
        """Back to the queue, if the lease is still held. Only a crash counts as an attempt."""
        attempts = jobs.c.attempts - int(blameless)
        return self._update(job, {"state": "queued", "progress": 0, "attempts": attempts})

    def pardon(self, job: JobRecord) -> None:
        """Takes back an attempt that lost its lease to another runner because of an outage."""
        taken_over = (jobs.c.id == job.id, jobs.c.lease != job.lease, jobs.c.attempts > 1)
        with self._database.transaction() as connection:
            connection.execute(
                jobs.update().where(*taken_over).values(attempts=jobs.c.attempts - 1)
            )

    def succeed(self, job: JobRecord, parts: Mapping[str, bytes]) -> bool:
        with self._database.transaction(adding=sum(map(len, parts.values()))) as connection:
            if not self._end(connection, job, _held(job), {"state": "succeeded", "progress": 1}):
                return False
            for part, data in parts.items():
                write_part(connection, job.id, part, data)
        return True

    def fail(self, job: JobRecord, problem: str) -> bool:
        with self._database.transaction() as connection:
            return self._end(connection, job, _held(job), {"state": "failed", "error": problem})

    def purge(self) -> None:
        self._delete(jobs.c.expires_at <= time.time(), wait=False)

    def _lease_end(self) -> float:
        return time.time() + self._settings.job_lease_seconds

    def _update(self, job: JobRecord, values: dict[str, Any]) -> bool:
        with self._database.transaction() as connection:
            return bool(connection.execute(jobs.update().where(_held(job)).values(values)).rowcount)

    def _end(
        self,
        connection: sa.Connection,
        job: JobRecord,
        condition: sa.ColumnElement[bool],
        values: dict[str, Any],
    ) -> bool:
        ending = jobs.update().where(jobs.c.id == job.id, condition).values(values)
        expiry = time.time() + self._settings.job_ttl_seconds
        if not connection.execute(ending.values(expires_at=expiry)).rowcount:
            return False
        delete_blob(connection, job.id, sparing="fingerprint")
        return True

    def _delete(self, condition: sa.ColumnElement[bool], wait: bool) -> None:
        self._database.remove(
            lambda connection: delete_with_blobs(connection, jobs.c.id, condition, wait)
        )


def _free(lapsed: bool) -> sa.ColumnElement[bool]:
    queued = jobs.c.state == "queued"
    abandoned = sa.and_(jobs.c.state == "running", jobs.c.lease_until < time.time())
    return sa.or_(queued, abandoned) if lapsed else queued


def _waiting_tenants(connection: sa.Connection, free: sa.ColumnElement[bool]) -> list[str]:
    """Those with a free job, from the one whose job has waited longest."""
    tenants = sa.select(jobs.c.tenant).where(free).group_by(jobs.c.tenant)
    return list(connection.scalars(tenants.order_by(sa.func.min(jobs.c.created_at))))


def _running(connection: sa.Connection) -> dict[str, list[str]]:
    """By tenant, the ids of the jobs that run on any replica, oldest first."""
    leased = (jobs.c.state == "running", jobs.c.lease_until >= time.time())
    query = sa.select(jobs.c.tenant, jobs.c.id).where(*leased)
    running: dict[str, list[str]] = {}
    for tenant, job_id in connection.execute(query.order_by(jobs.c.created_at, jobs.c.id)):
        running.setdefault(tenant, []).append(job_id)
    return running


def _keyed_id(tenant: str, key: str) -> str:
    """So the primary key settles a race between retries."""
    return hashlib.sha256(json.dumps([tenant, key]).encode()).hexdigest()[:32]


def _model_prefix(model_id: str) -> str:
    return f"{model_id[:24]}:"  # as much as a part's name has room for


def _fingerprint(kind: str, request: bytes) -> bytes:
    return kind.encode() + hashlib.sha256(request).digest()


def _current(tenant: str) -> sa.Select[Any]:
    kept = sa.or_(jobs.c.expires_at.is_(None), jobs.c.expires_at > time.time())
    return sa.select(jobs).where(jobs.c.tenant == tenant, kept)


def _held(job: JobRecord) -> sa.ColumnElement[bool]:
    return sa.and_(jobs.c.id == job.id, jobs.c.state == "running", jobs.c.lease == job.lease)
