"""SQLite on a disk that fills: a real one of 12 MiB, and one that `ulimit -f` imitates."""

import errno
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from benchmarks.instances import packed
from service.api.examples import EXAMPLES
from tests.support.server import Server, limited, wait_for


def model(seed, assets=200):
    covariance = np.diag(np.random.default_rng(seed).uniform(1e-4, 2e-4, assets))
    return {"assets": [f"A{i}" for i in range(assets)], "covariance": packed(covariance)}


def usable(server, model_id):
    request = {"assets": ["A199"], "objective": {"kind": "min_variance"}}
    return server.post("/optimize", request | {"risk_model": {"id": model_id}}).is_success


def wait_until_up_is(server, value):
    wait_for(lambda: server.metric("markowitz_database_up") == value)


def on_a_small_disk(tmp_path):
    """A server whose database is on a file system that only it has mounted."""
    disk = tmp_path / "disk"
    disk.mkdir()
    script = 'mount -t tmpfs -o size=12m none "$0" && exec "$@"'
    mounted = ["unshare", "--mount", "sh", "-c", script, disk]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"]).returncode:
        pytest.skip("a mount namespace needs Linux and root")
    command = [*mounted, sys.executable, "-m", "service"]
    return Server(tmp_path, command, database_url=f"sqlite:///{disk}/markowitz.db", job_slots=0)


def under_a_file_size_limit(tmp_path):
    return Server(tmp_path, limited("RLIMIT_FSIZE", 1_500_000))


@pytest.mark.parametrize("start", [on_a_small_disk, under_a_file_size_limit])
def test_models_fill_the_disk_and_deleting_one_makes_room(tmp_path, start):
    with start(tmp_path) as server:
        stored = []
        for seed in count():
            if not (response := server.post("/risk-models", model(seed))).is_success:
                break
            stored.append(response.json()["id"])
        assert (response.status_code, response.json()["code"]) == (503, "storage_unavailable")
        for model_id in stored:
            assert usable(server, model_id)
            assert "no room" in server.post("/risk-models", model(seed)).json()["detail"]
            assert server.metric("markowitz_database_up") == 0
        assert len(server.logs("database unavailable")) == 1
        assert server.post("/risk-models", model(0)).status_code == 201  # which only renews it
        for model_id in stored[:2]:
            assert server.client.delete(f"/risk-models/{model_id}").status_code == 204
        wait_until_up_is(server, 1)
        assert usable(server, server.post("/risk-models", model(seed)).json()["id"])


def test_another_program_fills_the_disk(tmp_path):
    with on_a_small_disk(tmp_path) as server:
        kept, large = (server.post("/risk-models", model(0, n)).json()["id"] for n in (200, 700))
        job = server.post("/backtests", EXAMPLES["submit_backtest"]).json()["id"]
        filler = Path(f"/proc/{server.process.pid}/root{tmp_path}/disk/filler")

        def fill():
            with filler.open("ab", buffering=0) as file, pytest.raises(OSError) as caught:  # noqa: PT011, PT012
                while True:
                    file.write(bytes(4096))
            assert caught.value.errno == errno.ENOSPC

        fill()
        wait_for(lambda: fill() or server.metric("markowitz_database_up") == 0)
        fill()
        assert server.post("/risk-models", model(1)).status_code == 503
        assert server.client.delete(f"/risk-models/{large}").status_code == 204
        assert server.client.delete(f"/jobs/{job}").json()["state"] == "cancelled"
        assert server.client.get(f"/risk-models/{large}").status_code == 404
        assert usable(server, kept)
        filler.unlink()
        wait_until_up_is(server, 1)
        assert server.post("/risk-models", model(1)).status_code == 201
        assert len(server.logs("database unavailable")) <= 3  # each cause, once in each process
