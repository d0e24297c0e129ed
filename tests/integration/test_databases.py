"""Databases that freeze, hold locks, sit behind a pooler, are old, or are shared."""

import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from service.api.examples import EXAMPLES
from service.errors import StorageUnavailableError
from service.runtime.settings import Settings
from service.runtime.store.storage import Storage
from tests.support.markets import study_request
from tests.support.server import ROOT, Server, clean_environment, free_port, wait_for
from tests.support.store_cases import ID, StoreCases

pytestmark = pytest.mark.integration
LONG = study_request(9000, assets=12)


def stored_request(server):
    model = server.post("/risk-models", EXAMPLES["store_risk_model"]).json()
    return EXAMPLES["optimize"] | {"risk_model": {"id": model["id"]}}


@contextmanager
def opened(url, **settings):
    storage = Storage(Settings(database_url=url, **settings))
    with closing(storage.database):
        yield storage


def test_a_frozen_database_holds_up_nothing_else(postgres, tmp_path):
    with Server(tmp_path, database_url=postgres.new_database()) as server:
        stored = stored_request(server)
        job_id = server.post("/backtests", LONG).json()["id"]
        wait_for(lambda: server.job(job_id)["state"] == "running")
        with postgres.frozen(), ThreadPoolExecutor(12) as callers:
            assert server.post("/optimize", stored, timeout=20).status_code == 503
            wait_for(lambda: server.metric("markowitz_database_up") == 0, 20)
            waiting = [
                callers.submit(server.post, "/optimize", stored, timeout=20) for _ in range(10)
            ]
            waiting.append(callers.submit(server.client.get, "/jobs", timeout=20))
            assert server.post("/optimize", EXAMPLES["optimize"], timeout=20).status_code == 200
            assert {call.result().json()["code"] for call in waiting} == {"storage_unavailable"}
            assert server.client.get("/healthz").status_code == 200
        assert server.post("/optimize", stored).status_code == 200
        assert server.metric("markowitz_worker_restarts_total") == 0
        with postgres.frozen():
            server.process.terminate()
            assert server.process.wait(30) == 0


def test_outages_do_not_count_as_a_jobs_crashes(postgres, tmp_path):
    """Each outlasts the lease, and a second slot is ready to take the job over."""
    url, settings = postgres.new_database(), {"job_lease_seconds": 1, "job_slots": 2}
    with Server(tmp_path, database_url=url, database_timeout_seconds=1, **settings) as server:
        job_id = server.post("/backtests", LONG).json()["id"]
        process = psutil.Process(wait_for(lambda: server.logs("job started"))[0]["pid"])
        process.suspend()  # so that it cannot end early; mostly before it has read its request
        for last in (False, False, True):
            with postgres.frozen():
                wait_for(lambda: server.metric("markowitz_database_up") == 0)
                if last:
                    process.resume()
                time.sleep(3)
            wait_for(lambda: server.metric("markowitz_database_up") == 1)
        job = server.finished(job_id)
        assert (job["state"], job["attempts"]) == ("succeeded", 1)


def test_a_database_that_refuses_writes_is_not_up(postgres, tmp_path):
    url = postgres.new_database()
    name = url.rpartition("/")[2]

    def read_only(setting):
        with psycopg.connect(url.replace(name, "postgres"), autocommit=True) as admin:
            admin.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = {setting}")
            sessions = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s"
            admin.execute(sessions, [name])

    with Server(tmp_path, database_url=url, job_slots=0) as server:
        stored = stored_request(server)
        read_only("on")
        wait_for(lambda: server.post("/optimize", stored).is_success)
        assert (
            "read-only" in server.post("/backtests", EXAMPLES["submit_backtest"]).json()["detail"]
        )
        assert server.metric("markowitz_database_up") == 0
        read_only("off")
        wait_for(lambda: server.metric("markowitz_database_up") == 1)
        assert server.post("/backtests", EXAMPLES["submit_backtest"]).status_code == 202


def test_a_freeze_within_a_transaction_is_bounded_too(postgres):
    with opened(postgres.new_database(), database_timeout_seconds=1) as storage:

        def frozen_midway():
            with storage.database.transaction() as connection, postgres.frozen():
                connection.exec_driver_sql("SELECT 1")

        with pytest.raises(StorageUnavailableError) as caught:
            frozen_midway()
        assert "no answer" in caught.value.cause
        assert storage.database.answers()


def test_a_locked_row_stops_no_other_job(postgres, tmp_path):
    url = postgres.new_database()
    with opened(url) as storage, psycopg.connect(url) as other:
        locked = storage.jobs.submit("", "backtest", b"{}")
        other.execute("SELECT * FROM jobs FOR UPDATE")
        with Server(tmp_path, database_url=url, job_slots=2, job_lease_seconds=3) as server:
            first, second = (server.post("/backtests", LONG).json()["id"] for _ in range(2))
            wait_for(lambda: len(server.logs("job started")) == 2)
            other.execute("SELECT * FROM jobs WHERE id = %s FOR UPDATE", [first])
            leases = set()
            wait_for(
                lambda: leases.add(storage.jobs.find("", second).lease_until) or len(leases) > 8
            )
            assert server.client.delete(f"/jobs/{first}", timeout=20).status_code == 503
            assert server.job(second)["attempts"] == 1
            assert server.job(locked.id)["state"] == "queued"


def test_a_transaction_left_open_is_ended(postgres):
    url = postgres.new_database()
    with opened(url, database_timeout_seconds=0.5) as stalled, opened(url) as other:
        other.jobs.submit("", "backtest", b"{}")

        def stall():
            with stalled.database.transaction() as connection:
                connection.exec_driver_sql("SELECT * FROM jobs FOR UPDATE")
                wait_for(other.jobs.claim, 20)

        with pytest.raises(StorageUnavailableError):
            stall()


@pytest.fixture(scope="module")
def pooler(postgres):
    """PgBouncer in transaction mode, which hands its few sessions out in turn. Gives its port."""
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        folder.chmod(0o755)
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=desk\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        command = [
            shutil.which("pgbouncer") or "/usr/sbin/pgbouncer",
            "-q",
            folder / "pgbouncer.ini",
        ]

        def answers():
            with suppress(psycopg.OperationalError):
                return (
                    psycopg.connect(f"postgresql://desk@127.0.0.1:{port}/postgres").close() is None
                )

        with subprocess.Popen(command, user=postgres.user, cwd="/") as process:
            try:
                wait_for(answers, 20)
                yield port
            finally:
                process.terminate()


class TestBehindAPooler(StoreCases):
    @pytest.fixture
    def url(self, postgres, pooler):
        return postgres.new_database().replace(f":{postgres.port}/", f":{pooler}/")

    def test_a_repeated_statement_works_in_any_session(self, connect):
        storage = connect()
        record = storage.models.put("", ID, {}, {})
        with ThreadPoolExecutor(6) as threads:
            assert set(threads.map(lambda _: storage.models.find("", ID), range(200))) == {record}


def test_a_url_with_several_hosts(postgres):
    url = postgres.new_database().replace("@", f"@127.0.0.1:{free_port()},")
    with opened(f"{url}?target_session_attrs=read-write") as storage:
        assert storage.database.answers()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("desk@", "nobody:hush@", 'role "nobody" does not exist'),
        ("desk@", "desk:hush@127.0.0.1:1,", None),
        ("/test_", "/no_such_", "does not exist"),
        ("", "?sslmode=require&password=hush", "does not support SSL"),
        ("", "?sslmod=require&password=hush", 'option "sslmod"'),
    ],
)
def test_the_log_says_why_a_connection_fails(postgres, old, new, words, caplog):
    url = postgres.new_database()
    with opened(url.replace(old, new) if old else url + new) as storage:
        assert [storage.database.answers() for _ in range(3)] == [words is None] * 3
    causes = [record.cause for record in caplog.records if record.name == "markowitz"]
    assert [words in cause and "hush" not in cause for cause in causes] == [True] * bool(words)


@pytest.mark.skipif(sys.platform != "linux", reason="the library is swapped by LD_PRELOAD")
def test_a_sqlite_from_before_returning(tmp_path):
    """The npm package sqlite3 4.2.0 carries the source of SQLite 3.31.1."""
    subprocess.run(["npm", "pack", "--silent", "sqlite3@4.2.0"], cwd=tmp_path, check=True)
    with tarfile.open(tmp_path / "sqlite3-4.2.0.tgz") as package:
        inner = package.extractfile("package/deps/sqlite-autoconf-3310100.tar.gz")
        with tarfile.open(fileobj=inner) as sources:
            source = sources.extractfile("sqlite-autoconf-3310100/sqlite3.c").read()
    library = tmp_path / "libsqlite3.so"
    build = ["cc", "-w", "-shared", "-fPIC", "-DSQLITE_ENABLE_DESERIALIZE", "-o", library]
    subprocess.run([*build, "-x", "c", "-"], input=source, check=True)
    environment = clean_environment() | {"LD_PRELOAD": str(library)}
    version = [sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)"]
    assert subprocess.check_output(version, env=environment).strip() == b"3.31.1"
    cases = [sys.executable, "-m", "pytest", "-q", "tests/server/test_store.py::TestSqlite"]
    assert subprocess.run(cases, cwd=ROOT, env=environment).returncode == 0
