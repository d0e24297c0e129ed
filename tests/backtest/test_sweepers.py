"""A sweep gives the same result wherever it runs."""

import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest

from service.backtest.study import no_progress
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


class Cluster:
    def __init__(self, stack, folder):
        self._stack, self._folder, self._port = stack, folder, free_port()
        self.address = f"tcp://127.0.0.1:{self._port}"

    def _start(self, *arguments):
        quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", "dask", *arguments, *quiet]
        process = subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def scheduler(self):
        return self._start("scheduler", "--port", str(self._port))

    def worker(self):
        options = ("--nthreads", "1", "--no-nanny", "--local-directory", str(self._folder))
        return self._start("worker", self.address, *options)

    def wait_for(self, workers):
        from distributed import Client

        with Client(self.address, timeout=60, set_as_default=False) as client:
            if workers:
                client.wait_for_workers(workers, timeout=60)

    def tune(self, progress=no_progress, **settings):
        settings = Settings(dask_scheduler=self.address, **settings)
        return run(REQUEST, "tuning", partial(sweepers.open_sweeper, settings), progress)


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path)


def test_dask_with_a_worker_killed_and_then_the_scheduler_restarted(expected, cluster, caplog):
    scheduler, workers = cluster.scheduler(), [cluster.worker() for _ in range(2)]
    cluster.wait_for(2)

    def progress(share):
        if share > 0.1:
            workers[0].kill()
        if share > 0.3 and scheduler.poll() is None:
            scheduler.kill()
            scheduler.wait()
            cluster.scheduler()
            cluster.worker()

    assert cluster.tune(progress) == expected
    assert workers[0].wait(5) == -9
    assert "dask scheduler lost" in caplog.messages


def test_a_cluster_without_workers_is_reported(cluster, caplog):
    cluster.scheduler()
    cluster.wait_for(0)
    with pytest.raises(OverloadedError, match="no workers for 3 seconds"):
        cluster.tune(dask_timeout_seconds=3)
    assert caplog.messages.count("dask has no workers") == 1


def test_an_absent_scheduler_is_a_clear_error(cluster):
    with pytest.raises(OverloadedError, match="MARKOWITZ_DASK_SCHEDULER"):
        cluster.tune(dask_timeout_seconds=0.5)
