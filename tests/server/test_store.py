import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from service.api.http.app import create_app
from service.errors import StorageUnavailableError
from service.runtime.quotas import memory_limit, usable_cpus
from service.runtime.settings import Settings
from tests.support.calls import INVESTED, example, optimize
from tests.support.server import Server
from tests.support.store_cases import StoreCases

DUMPS = sorted((Path(__file__).parent / "stored_formats").glob("*.sql"))
SCENARIOS = {
    "assets": ["A", "B"],
    "scenarios": {
        "returns": [[0.01, -0.02], [-0.03, 0.01], [0.02, 0.005]],
        "probabilities": [0.5, 0.3, 0.2],
    },
    "objective": {"kind": "min_scenario_risk", "level": 0.4},
    "limits": [INVESTED],
}


class TestSqlite(StoreCases):
    @pytest.fixture
    def url(self, tmp_path):
        return f"sqlite:///{tmp_path}/new folder/markowitz.db"


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: path.stem)
def test_what_each_release_stored_still_opens(dump, tmp_path):
    """Each dump has two examples' risk models, a finished back-test and a queued one. A third
    model has `SCENARIOS`."""
    with closing(sqlite3.connect(tmp_path / "markowitz.db")) as database:
        database.executescript(dump.read_text())
        models = database.execute("SELECT id FROM risk_models ORDER BY created_at").fetchall()
        jobs = database.execute("SELECT id FROM jobs ORDER BY created_at").fetchall()
    with Server(tmp_path) as server:
        for (model_id,), name in zip(models[:2], ("long_only", "attribution"), strict=True):
            answer = server.post(
                "/optimize", example(name) | {"risk_model": {"id": model_id}}
            ).json()
            assert answer["weights"] == pytest.approx(optimize(example(name))["weights"], abs=1e-9)
            model = example(name)["risk_model"] | {"assets": example(name)["assets"]}
            assert server.post("/risk-models", model).json()["id"] == model_id
        for (model_id,) in models[2:]:
            answer = server.post("/optimize", SCENARIOS | {"scenarios": {"id": model_id}}).json()
            assert answer["weights"] == pytest.approx(optimize(SCENARIOS)["weights"], abs=1e-9)
        assert [server.finished(job_id)["state"] for (job_id,) in jobs] == ["succeeded"] * 2
        then, now = (server.client.get(f"/jobs/{job_id}/result").json() for (job_id,) in jobs)
        for (job_id,) in jobs:
            assert server.client.get(f"/jobs/{job_id}/report").text.startswith("<!doctype html>")
        assert then["metrics"] == pytest.approx(
            {key: now["metrics"][key] for key in then["metrics"]}
        )


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "150000 100000"}, 2),
        ({"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_worker_count_respects_cgroup_limits(files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in (files | {"own": "0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cpus(tmp_path, tmp_path / "own") == expected


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"memory.max": "max"}, None),
        ({"a/b/memory.max": "max", "a/memory.max": "2000", "memory.max": "3000"}, 2000),
        ({"memory/memory.limit_in_bytes": "9223372036854771712"}, None),
        ({"memory/memory.limit_in_bytes": "4000"}, 4000),
    ],
)
def test_the_memory_limit_comes_from_the_cgroup(files, expected, tmp_path):
    for name, text in (files | {"own": "0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path, tmp_path / "own") == expected


def test_too_old_a_sqlite_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.7.17")
    with pytest.raises(StorageUnavailableError, match=r"SQLite 3\.7\.17, but 3\.24"):
        create_app(Settings(database_url=f"sqlite:///{tmp_path}/markowitz.db"))
