"""The estimates of memory, against what a real worker takes."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.instances import factor_instance, packed
from service.api.operations.catalog import BY_NAME
from service.api.reading import memory
from service.api.reading.document import read
from tests.support.calls import INVESTED, LONG_ONLY, encode
from tests.support.markets import weekdays
from tests.support.server import Server, wait_for

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(sys.platform != "linux", reason="the figures are from /proc"),
]
MIB = 2**20


def names(count):
    return {"assets": [f"A{i}" for i in range(count)]}


def prices(dates, assets):
    return 50 * np.exp(np.random.default_rng(0).normal(0, 0.01, (dates, assets)).cumsum(axis=0))


def dense(count):
    return {"covariance": 1e-4 * (np.eye(count) + 0.3)}


REQUESTS = {
    "optimize packed": lambda: factor_instance(30_000, 200, 0).request(),
    "optimize digits": lambda: (
        names(1500)
        | {"risk_model": dense(1500), "forecast": {"mean": 1e-4}, "limits": [LONG_ONLY, INVESTED]}
    ),
    "optimize conic": lambda: (
        factor_instance(4000, 50, 0).request() | {"options": {"solver": "clarabel"}}
    ),
    "store_risk_model": lambda: names(30_000) | factor_instance(30_000, 200, 0).risk_model(),
    "estimate_covariance": lambda: names(1500) | {"prices": packed(prices(1600, 1500))},
    "black_litterman": lambda: (
        names(1500)
        | {"risk_model": factor_instance(1500, 10, 0).risk_model(), "market_weights": 1 / 1500}
    ),
    "synthetic_forecast": lambda: names(1000) | {"prices": packed(prices(2000, 1000))},
    "winsorize": lambda: names(100_000) | {"mean": 1e-4},
    "combine_means": lambda: names(100_000) | {"means": [1e-6 * k for k in range(100)]},
    "submit_backtest": lambda: {
        "market": names(1000) | {"dates": weekdays(2000), "prices": packed(prices(2000, 1000))},
        "policy": {"fixed_weights": 1e-3},
    },
}


def status(process, key):
    text = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.search(rf"{key}:\s+(\d+)", text)[1])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), job_slots=0) as one:
        yield one


@pytest.mark.parametrize("case", REQUESTS)
def test_an_estimate_covers_the_peak_and_is_not_far_above(case, server):
    started = len(server.logs("worker ready"))
    server.workers()[0].kill()
    wait_for(lambda: len(server.logs("worker ready")) > started)
    (worker,) = server.workers()
    operation, body = BY_NAME[case.split()[0]], encode(REQUESTS[case]())
    idle = status(worker, "VmRSS")
    assert server.post(operation.path, body).is_success
    taken = (status(worker, "VmHWM") - idle) / MIB
    estimate = (memory.to_parse(body) + operation.memory(read(operation.request, body))) / MIB
    assert taken - 50 <= estimate <= 2.5 * taken  # a worker's own 50 MiB are outside its share


def test_what_would_not_fit_is_refused_and_the_rest_is_served(tmp_path):
    """400 MiB are the server's; the worker and the job each have 200 beside their own 50."""
    with Server(tmp_path, memory_bytes=900 * MIB) as server:
        for case in ("optimize packed", "estimate_covariance"):
            refused = server.post(BY_NAME[case.split()[0]].path, REQUESTS[case]()).json()
            assert refused["code"] == "too_large"
            assert "a worker or a job has 200 (MARKOWITZ_MEMORY_BYTES" in refused["detail"]
        job = server.finished(server.post("/backtests", long_backtest(2500, 600)).json()["id"])
        assert (job["state"], job["error"]["code"]) == ("failed", "too_large")
        job = server.finished(server.post("/backtests", long_backtest(300, 20)).json()["id"])
        assert job["state"] == "succeeded"
        for solver in ("structured", "clarabel"):
            request = factor_instance(300, 10, 0).request() | {"options": {"solver": solver}}
            assert server.post("/optimize", request).status_code == 200

        # The estimate leaves out an answer's per-asset rows, so the worker's own cap stops this.
        many = factor_instance(20_000, 2, 0).request()
        many["limits"] = [{"kind": "weight", "min": -1, "max": 1}] * 150
        assert server.post("/optimize", many).json()["code"] in ("too_large", "solver_failed")
        assert server.post("/optimize", request).status_code == 200


def long_backtest(dates, assets):
    market = names(assets) | {"dates": weekdays(dates), "prices": packed(prices(dates, assets))}
    return {"market": market, "policy": {"fixed_weights": 1 / assets}}
