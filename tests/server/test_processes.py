"""The server among strange folders, cleaners of temporary files, and signals."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from service.api.examples import EXAMPLES
from service.solvers import kernel_cache
from tests.support.calls import example
from tests.support.markets import study_request
from tests.support.server import ROOT, Server, ended, wait_for

COMMAND = [Path(sys.executable).parent / "markowitz"]
GRID = {"method": "grid", "grid": {"objective.trade_scale": [1, 2]}}
KERNELS = """
from service.solvers.jit import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""


@pytest.fixture
def temporary():
    """Short, since a socket's path is."""
    folder = Path(tempfile.mkdtemp())
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


def test_no_process_imports_from_the_current_folder(tmp_path):
    for name in ("service", "numpy", "multiprocessing"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w').close(); raise SystemExit")
    with Server(tmp_path, COMMAND, cwd=tmp_path, job_workers=2) as server:
        job = server.post("/tunings", EXAMPLES["submit_backtest"] | GRID).json()
        assert server.finished(job["id"])["state"] == "succeeded"
    assert not (tmp_path / "ran").exists()


def test_a_cleaner_takes_the_temporary_folder(tmp_path, temporary, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(temporary))
    with Server(tmp_path, workers=2) as server:
        first, second = server.workers()
        shutil.rmtree(temporary)
        first.kill()
        wait_for(lambda: len(server.logs("worker ready")) == 3)
        job = server.post("/backtests", EXAMPLES["submit_backtest"]).json()
        assert server.finished(job["id"])["state"] == "succeeded"
        assert server.post("/optimize", b" " * 3_000_000).json()["code"] == "malformed_json"
        assert not ended(second)

        # Now it cannot be made again.
        shutil.rmtree(temporary)
        temporary.touch()
        second.kill()
        wait_for(lambda: server.client.get("/healthz").status_code == 503)
        temporary.unlink()
        wait_for(lambda: server.client.get("/healthz").status_code == 200)
        wait_for(lambda: server.metric("markowitz_workers_ready") == 2)
        family = server.descendants()
        server.process.terminate()
        assert server.process.wait(30) == 0
        wait_for(lambda: all(map(ended, family)), 20)


def test_sigterm_does_not_wait_for_the_first_compilation(tmp_path):
    cache = tmp_path / "cache"
    with (
        Server(tmp_path, ready=False, cache_dir=cache, workers=2) as server,
        ThreadPoolExecutor() as callers,
    ):
        pending = callers.submit(server.post, "/optimize", example("long_only"))
        wait_for(lambda: server.metric("markowitz_queue_depth") and list(cache.glob("*/*.nbi")))
        family = server.descendants()
        server.process.terminate()
        assert pending.result().json()["code"] == "overloaded"
        assert server.process.wait(60) == 0
        wait_for(lambda: all(map(ended, family)), 20)
    assert not list(cache.glob("*/iterate.iterate*")), "it compiled to the end"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_kernel_is_compiled_again(tmp_path, suffix, kept):
    (tmp_path / "kernels.py").write_text(KERNELS)

    def result_and_hits():
        environment = os.environ | {"MARKOWITZ_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
        return subprocess.check_output(
            [sys.executable, tmp_path / "kernels.py"], env=environment
        ).split()

    assert result_and_hits() == [b"42", b"0"]
    (path,) = tmp_path.glob(f"*/*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [result_and_hits(), result_and_hits()] == [[b"42", b"0"], [b"42", b"1"]]


def test_the_caches_name_covers_the_files_that_constants_come_from():
    covered = {
        path.relative_to(ROOT).as_posix() for path in kernel_cache.kernel_sources(ROOT / "service")
    }
    assert {"service/solvers/asset_check.py", "service/solvers/dual_newton/state.py"} <= covered
    assert "service/solvers/dual_newton/groups.py" in covered  # only through other files
    assert "service/model/separable_terms.py" in covered
    assert not any(path.startswith("service/api") for path in covered)


def test_as_process_1_it_leaves_no_zombies(tmp_path):
    isolated = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("a process namespace needs Linux and root")
    with Server(tmp_path, [*isolated, *COMMAND], job_workers=2) as server:
        idle = len(server.descendants())
        job_id = server.post("/tunings", study_request(3000, assets=12) | GRID).json()["id"]
        wait_for(lambda: len(server.descendants()) >= idle + 3)
        server.client.delete(f"/jobs/{job_id}")
        wait_for(lambda: len(server.descendants()) == idle, 30)  # a zombie would still count
        (first,) = psutil.Process(server.process.pid).children()
        first.terminate()
        assert server.process.wait(30) == 0
