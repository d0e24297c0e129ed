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
from tests.support.server import wait_for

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
            context = MigrationContext.configure(
                connection, opts={"version_table": tables.VERSION_TABLE}
            )
            assert context.get_current_revision() == tables.REVISION
            assert compare_metadata(context, tables.metadata) == []
            connection.exec_driver_sql("UPDATE markowitz_version SET version_num = '9999'")
        with pytest.raises(StorageUnavailableError, match="later release"):
            chunk_count(connect())

    @pytest.fixture
    def execute(self, url, connect):
        """Runs statements as another application would, before the service has migrated."""
        connect().database._backend.begin().close()  # which makes SQLite's folder
        engine = sa.create_engine(
            url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool
        )

        def execute(*statements):
            with engine.begin() as connection:
                results = [connection.exec_driver_sql(statement) for statement in statements]
                return results[-1].all() if results[-1].returns_rows else None

        return execute

    @pytest.mark.parametrize("theirs", ["0001", "4f2a9c"])
    def test_another_applications_revision_is_left_alone(self, connect, execute, theirs):
        execute(
            "CREATE TABLE alembic_version (version_num VARCHAR(32))",
            f"INSERT INTO alembic_version VALUES ('{theirs}')",
        )
        assert chunk_count(connect()) == 0
        assert execute("SELECT * FROM alembic_version") == [(theirs,)]

    def test_another_applications_table_is_named(self, connect, execute):
        execute("CREATE TABLE jobs (title VARCHAR(9))")
        with pytest.raises(StorageUnavailableError, match="another application's table 'jobs'"):
            chunk_count(connect())

    def test_the_tables_of_release_1_0_0_are_adopted(self, connect, execute):
        job = connect().jobs.submit("", "backtest", b"{}")
        execute(
            "CREATE TABLE alembic_version AS SELECT * FROM markowitz_version",
            "DROP TABLE markowitz_version",
        )
        assert connect().jobs.claim().id == job.id

    def test_racing_retries_make_one_job_until_it_expires(self, connect):
        replicas = [connect(job_ttl_seconds=0.01).jobs for _ in range(4)]
        with ThreadPoolExecutor() as threads:
            (job,) = set(threads.map(lambda jobs: jobs.submit("", "tuning", b"{}", "k"), replicas))
        assert replicas[0].listed("", None, 10, None) == ([job], None)
        assert replicas[0].succeed(replicas[0].claim(), {})
        time.sleep(0.05)
        assert replicas[0].submit("", "backtest", b"[]", "k").state == "queued"

    def test_a_job_keeps_its_own_copy_of_a_model_until_it_ends(self, connect):
        storage, data = connect(), bytes(range(256)) * 20_000
        model = storage.models.put("", ID, {}, {"root": memoryview(data)})
        job = storage.jobs.submit("", "backtest", b"{}", models=[model])
        storage.models.delete("", ID)
        assert storage.jobs.model_part(job, ID, "root") == data
        assert storage.jobs.succeed(storage.jobs.claim(), {})
        assert chunk_count(storage) == 0
        with pytest.raises(NotFoundError, match="deleted"):
            storage.jobs.submit("", "backtest", b"{}", models=[model])

    def test_pages_miss_and_repeat_nothing_when_times_tie(self, connect, monkeypatch):
        storage, listed, cursor = connect(), [], None
        monkeypatch.setattr("service.runtime.store.jobs.time.time", lambda: 1.7e9 + 1 / 3)
        ids = [storage.jobs.submit("", "backtest", b"{}").id for _ in range(7)]
        for _ in range(3):
            jobs, cursor = storage.jobs.listed("", None, 3, cursor)
            listed += [job.id for job in jobs]
        assert (listed, cursor) == (sorted(ids, reverse=True), None)

    def test_racing_uploads_of_one_model_keep_one_copy(self, connect):
        storage = connect()
        with ThreadPoolExecutor(4) as threads:
            records = threads.map(
                lambda _: storage.models.put("", ID, {}, {"root": memoryview(bytes(10**6))}),
                range(4),
            )
            assert len({record.blob for record in records}) == 1
        assert chunk_count(storage) == 2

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

    def test_tenants_take_turns_at_a_single_slot(self, connect):
        jobs = connect().jobs
        for tenant in "aaabbc":
            jobs.submit(tenant, "backtest", b"{}")
        order = ""
        while job := jobs.claim():
            order += job.tenant
            assert jobs.succeed(job, {})
        assert order == "abcaba"

    def test_a_free_slot_goes_to_the_tenant_with_the_fewest_jobs_running(self, connect):
        for tenant in "aaabb":
            connect().jobs.submit(tenant, "backtest", b"{}")
        assert "".join(connect().jobs.claim().tenant for _ in range(5)) == "ababa"

    def test_of_all_replicas_only_one_gives_up_a_slot(self, connect):
        replicas = [connect().jobs for _ in range(3)]
        for _ in replicas:
            replicas[0].submit("hog", "backtest", b"{}")
        held = [replica.claim().id for replica in replicas]
        waiting = [replicas[0].submit("other", "backtest", b"{}").id for _ in range(2)]
        job, displaced = wait_for(lambda: replicas[2].claim_from_a_hog([held[2]]))
        assert (job.id, displaced) == (waiting[0], held[2])
        assert replicas[0].claim_from_a_hog(held[:2]) is None
        replicas[2].cancel_or_delete("hog", displaced)
        assert replicas[1].claim_from_a_hog(held[:2]) is None  # two against one is fair enough

    def test_a_lease_that_an_outage_cost_is_no_attempt(self, connect):
        cut_off, other = connect(job_lease_seconds=0.01).jobs, connect().jobs
        cut_off.submit("", "backtest", b"{}")
        old = cut_off.claim()
        time.sleep(0.05)
        assert other.claim(lapsed=False) is None
        assert cut_off.claim(own=[old.id]) is None
        assert other.claim().attempts == 2
        assert not cut_off.release(old, blameless=True)
        cut_off.pardon(old)
        assert other.find("", old.id).attempts == 1
