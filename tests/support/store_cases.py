"""What any database must do. Subclasses supply the `url` of an empty one."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from service.errors import NotFoundError, StorageUnavailableError, TooLargeError
from service.runtime.settings import Settings
from service.runtime.store import tables
from service.runtime.store.storage import Storage

ID = "a" * 64


def chunk_count(storage):
    with storage.database.transaction() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(tables.chunks))


class StoreCases:
    @pytest.fixture
    def connect(self, url):
        with ExitStack() as stack:

            def connect(**settings):
                storage = Storage(Settings(database_url=url, **settings))
                stack.callback(storage.database.close)
                return storage

            yield connect

    def test_replicas_migrate_together_to_the_declared_schema(self, connect):
        replicas = [connect() for _ in range(4)]
        with ThreadPoolExecutor() as threads:
            assert list(threads.map(chunk_count, replicas)) == [0] * 4
        with replicas[0].database.transaction() as connection:
            context = MigrationContext.configure(connection)
            assert context.get_current_revision() == tables.REVISION
            assert compare_metadata(context, tables.metadata) == []
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
        with pytest.raises(StorageUnavailableError, match="later release"):
            chunk_count(connect())

    def test_large_parts_come_back_whole_and_go_without_a_trace(self, connect):
        storage, data = connect(), bytes(range(251)) * 40_000
        record = storage.models.put("o'; --", ID, {"assets": ["é\0"]}, {"root": memoryview(data)})
        assert connect().models.part(record, "root") == data
        assert storage.models.header(record) == {"assets": ["é\0"]}
        storage.models.delete("o'; --", ID)
        assert chunk_count(storage) == 0

    def test_the_quota_holds_under_concurrent_uploads(self, connect):
        storage = connect(model_quota_bytes=3500)

        def upload(digit):
            try:
                return storage.models.put(
                    "", str(digit) * 64, {}, {"root": memoryview(bytes(1000))}
                )
            except TooLargeError:
                return None

        with ThreadPoolExecutor(6) as threads:
            stored = list(filter(None, threads.map(upload, range(6))))
        assert len(stored) == 3
        assert upload(stored[0].id[0]).blob == stored[0].blob

    def test_models_and_results_expire(self, connect):
        storage = connect(model_ttl_seconds=0.01, job_ttl_seconds=0.01)
        storage.models.put("", ID, {}, {})
        storage.jobs.submit("", "backtest", b"{}")
        job = storage.jobs.claim()
        assert storage.jobs.succeed(job, {"result": b"{}"})
        time.sleep(0.05)
        with pytest.raises(NotFoundError):
            storage.models.find("", ID)
        with pytest.raises(NotFoundError):
            storage.jobs.find("", job.id)
        storage.models.purge()
        storage.jobs.purge()
        assert chunk_count(storage) == 0

    def test_each_job_is_claimed_once(self, connect):
        replicas = [connect() for _ in range(4)]
        submitted = {replicas[0].jobs.submit("", "backtest", b"{}").id for _ in range(12)}

        def claims(storage):
            return [job.id for _ in range(30) if (job := storage.jobs.claim())]

        with ThreadPoolExecutor() as threads:
            claimed = [job_id for batch in threads.map(claims, replicas) for job_id in batch]
        assert sorted(claimed) == sorted(submitted)

    def test_a_runner_that_lost_its_lease_cannot_end_the_job(self, connect):
        stalled, other = connect(job_lease_seconds=0.01).jobs, connect().jobs
        stalled.submit("", "backtest", b"{}")
        old = stalled.claim()
        time.sleep(0.05)
        new = other.claim()
        assert not stalled.renew(old, 0.5)
        assert not stalled.succeed(old, {"result": b"old"})
        assert other.succeed(new, {"result": b"new"})
        assert not other.fail(new, "{}")
        assert b"".join(other.stream(new, "result")) == b"new"
