"""After each fault the next request succeeds, and nothing that was acknowledged is lost."""

import gzip
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from benchmarks.instances import factor_instance, packed
from benchmarks.mandate_requests import mandate
from service.api.examples import EXAMPLES
from tests.support.calls import changed, encode, example
from tests.support.server import Server, ended, free_port, limited, wait_for

SETTINGS = {"queue_size": 2, "body_timeout_seconds": 1}
GOOD = example("long_only")


def assert_serving(server):
    assert server.post("/optimize", GOOD).json()["status"] == "optimal"


def restarts(server, reason):
    return server.metric(f'markowitz_worker_restarts_total{{reason="{reason}"}}')


def wait_until_busy(server):
    wait_for(lambda: server.metric("markowitz_workers_busy"))


def raw_post(server, length, sent):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    connection.sendall(
        b"POST /optimize HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (length, sent)
    )
    return connection


def test_a_worker_killed_mid_solve(server, slow_request):
    before = restarts(server, "died")
    with ThreadPoolExecutor() as callers:
        pending = callers.submit(server.post, "/optimize", slow_request)
        wait_until_busy(server)
        time.sleep(0.5)
        server.workers()[0].kill()
        assert pending.result().json()["code"] == "solver_failed"
    assert_serving(server)
    assert restarts(server, "died") == before + 1


@pytest.mark.parametrize("pause", [0, 0.6])
def test_a_worker_killed_while_idle(server, pause):
    server.workers()[0].kill()
    time.sleep(pause)
    assert_serving(server)


def test_a_deadline_passed_during_compilation(server):
    request = factor_instance(450, 40, seed=0).request()
    options = {"solver": "clarabel", "time_limit_seconds": 0.02}
    response = server.post("/optimize", request | {"options": options})
    assert (response.status_code, response.json()["code"]) == (504, "time_limit")
    assert_serving(server)


def test_a_worker_that_overruns_its_deadline_is_killed(server, slow_request):
    before = restarts(server, "deadline")
    # On a slow machine a short limit passes before Clarabel starts, and the worker stops itself.
    for seconds in (b"0.1", b"0.5", b"2"):
        body = slow_request.replace(b'"solver"', b'"time_limit_seconds": %s, "solver"' % seconds)
        assert server.post("/optimize", body).status_code == 504
        if restarts(server, "deadline") > before:
            break
    assert restarts(server, "deadline") == before + 1
    assert_serving(server)
    refused = server.post("/optimize", changed(GOOD, "/options/time_limit_seconds", 1e5))
    assert "at most 600" in refused.json()["detail"]


def test_weights_in_hand_are_answered_when_time_ends_the_search_for_orders(server):
    request = mandate("neutral", 3, 500)
    prices = np.random.default_rng(0).lognormal(4, 0.8, 500).round(2)
    request["portfolio"] |= {"prices": prices, "value": 1e8}
    before = restarts(server, "deadline")
    # The least limit in which this machine finds the weights.
    for seconds in 0.02 * 1.5 ** np.arange(20):
        response = server.post("/optimize", request | {"options": {"time_limit_seconds": seconds}})
        if response.is_success:
            break
        before = restarts(server, "deadline")
    assert "search_cut_short" in [warning["code"] for warning in response.json()["warnings"]]
    assert response.json()["orders"]
    assert restarts(server, "deadline") == before


def test_a_client_that_leaves_frees_its_worker(server, slow_request):
    before = restarts(server, "abandoned")
    with raw_post(server, len(slow_request), slow_request):
        wait_until_busy(server)
    raw_post(server, 1000, b'{"assets"').close()
    assert_serving(server)
    assert restarts(server, "abandoned") == before + 1


def test_trickled_bodies_hold_no_place_and_time_out(server):
    tricklers = [raw_post(server, 1000, b"{") for _ in range(10)]
    assert_serving(server)
    for connection in tricklers:
        with connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 408")


def test_overload_is_refused_and_the_queue_is_served(server, slow_request):
    with ThreadPoolExecutor() as callers:
        with raw_post(server, len(slow_request), slow_request):
            wait_until_busy(server)
            queued = [callers.submit(server.post, "/optimize", GOOD) for _ in range(2)]
            wait_for(lambda: server.metric("markowitz_queue_depth") == 2)
            refused = server.post("/optimize", GOOD)
            assert (refused.json()["code"], refused.headers["retry-after"]) == ("overloaded", "1")
            assert server.client.get("/healthz").status_code == 200
        assert [pending.result().status_code for pending in queued] == [200, 200]
    assert not [line for line in server.logs() if line["level"] == "ERROR"]


def test_sigterm_under_load_drains_and_leaves_no_orphan(tmp_path):
    body = encode(factor_instance(1500, 30, seed=0).request() | {"options": {"solver": "clarabel"}})
    with Server(tmp_path, workers=2) as server, ThreadPoolExecutor(6) as callers:
        family = server.descendants()
        pending = [callers.submit(server.post, "/optimize", body) for _ in range(6)]
        wait_for(lambda: server.metric("markowitz_queue_depth") >= 3)
        time.sleep(0.1)
        # As a service manager does: to every process at once.
        for process in (server.process, *family):
            process.send_signal(signal.SIGTERM)
        assert [answer.result().status_code for answer in pending] == [200] * 6
        assert server.process.wait(60) == 0
        wait_for(lambda: all(map(ended, family)), 20)
        assert {line["level"] for line in server.logs()} == {"INFO"}
        with pytest.raises(httpx.TransportError):
            server.client.get("/healthz")


def test_inline_requests_work_while_the_database_is_down(tmp_path):
    url = f"postgresql://desk:hush@127.0.0.1:{free_port()}/markowitz"
    with Server(tmp_path, database_url=url) as server:
        for response in (
            server.post("/risk-models", EXAMPLES["store_risk_model"]),
            server.post("/backtests", EXAMPLES["submit_backtest"]),
            server.post("/optimize", GOOD | {"risk_model": {"id": "0" * 64}}),
            server.client.get("/jobs/" + "0" * 32),
        ):
            assert (response.status_code, response.json()["code"]) == (503, "storage_unavailable")
        assert_serving(server)
        assert server.metric("markowitz_database_up") == 0
        assert "hush" not in server.log_path.read_text()


def test_a_full_disk(tmp_path):
    def model(seed):
        covariance = np.diag(np.random.default_rng(seed).uniform(1e-4, 2e-4, 200))
        return {"assets": [f"A{i}" for i in range(200)], "covariance": packed(covariance)}

    with Server(tmp_path, limited("RLIMIT_FSIZE", 1_500_000)) as server:
        responses = [server.post("/risk-models", model(seed)) for seed in range(12)]
        assert {response.status_code for response in responses} == {201, 503}
        assert server.post("/optimize", b" " * 5_000_000).json()["code"] == "overloaded"
        assert_serving(server)
    with Server(tmp_path) as server:
        for response in responses:
            if response.status_code == 201:
                request = {"assets": ["A199"], "objective": {"kind": "min_variance"}}
                request["risk_model"] = {"id": response.json()["id"]}
                assert server.post("/optimize", request).status_code == 200
        assert server.post("/risk-models", model(99)).status_code == 201


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_hostile_bodies_under_a_memory_cap(tmp_path):
    bomb = gzip.compress(b" " * 2**24) * 200  # 3.4 GB once expanded
    with Server(tmp_path, limited("RLIMIT_DATA", 1_500_000_000)) as server:
        with raw_post(server, 2**40, b"") as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 413")
        endless = server.client.post("/optimize", content=(b" " * 2**22 for _ in range(129)))
        assert endless.status_code == 413
        for body, headers in (
            (bomb, {"Content-Encoding": "gzip"}),
            (b"[" * 1_000_000, {}),
            (b"[" + b"{}," * 40_000_000 + b"0]", {}),
        ):
            assert server.post("/optimize", body, headers=headers).json()["code"] == "too_large"
            assert_serving(server)
        many = b'{"assets": [' + b"[]," * 5_000_000 + b"0]}"
        assert server.post("/optimize", many).status_code in (413, 422)
        assert server.metric("markowitz_worker_restarts_total") == 0
