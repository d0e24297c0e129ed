"""A sweep gives the same result wherever it runs."""

import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest

from service.errors import OverloadedError
from service.runtime import sweepers
from service.runtime.settings import Settings
from tests.support.markets import run, study_request
from tests.support.server import ROOT, free_port

GRID = {"objective.trade_scale": [0.5, 1, 2, 4], "limits.turnover.priority": [1e-3, 3e-3, 1e-2]}
REQUEST = study_request(400) | {"method": "grid", "grid": GRID}


@pytest.fixture(scope="module")
def expected():
    return run(REQUEST, "tuning")


def test_local_processes(expected):
    assert (
        run(REQUEST, "tuning", partial(sweepers.open_sweeper, Settings(job_workers=2))) == expected
    )


def test_dask_with_a_worker_killed_midway(expected, tmp_path):
    from distributed import Client

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *quiet]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        options = ("--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path))
        workers = [start("worker", address, *options) for _ in range(2)]
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)

        def progress(share):
            if 0.2 < share < 0.6:
                workers[0].kill()

        open_sweeper = partial(sweepers.open_sweeper, Settings(dask_scheduler=address))
        assert run(REQUEST, "tuning", open_sweeper, progress) == expected
        assert workers[0].wait(5) == -9


def test_an_absent_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(sweepers, "_SCHEDULER_PATIENCE", 0.5)
    settings = Settings(dask_scheduler=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(OverloadedError, match="MARKOWITZ_DASK_SCHEDULER"):
        run(REQUEST, "tuning", partial(sweepers.open_sweeper, settings))
