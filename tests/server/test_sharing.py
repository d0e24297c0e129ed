"""Tenants, batches and slow readers beside each other. Waits are counted in items, not seconds."""

import gzip
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from benchmarks.instances import factor_instance
from service.api.examples import EXAMPLES
from service.api.operations.catalog import OPTIMIZE
from service.api.operations.records import Computation
from tests.support.calls import encode, example
from tests.support.markets import study_request
from tests.support.server import Server, wait_for

MIB = 2**20
GOOD = example("long_only")
ENDLESS = study_request(3000, assets=12) | {
    "method": "grid",
    "grid": {"objective.trade_scale": list(range(1, 500))},
}


def key(tenant):
    return {"headers": {"Authorization": f"Bearer key-{tenant}"}}


@pytest.fixture(scope="module")
def temporary(tmp_path_factory):
    return tmp_path_factory.mktemp("t")


@pytest.fixture(scope="module")
def server(tmp_path_factory, temporary):
    settings = {"api_keys": "red:key-red,blue:key-blue", "workers": 2, "queue_size": 6}
    settings |= {"job_slots": 2, "job_workers": 1, "body_timeout_seconds": 3}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(temporary))
        one = Server(tmp_path_factory.mktemp("server"), **settings)
    with one:
        one.client.headers.update(key("red")["headers"])
        yield one


@pytest.fixture(scope="module")
def wide(server):
    """A request of a few KB whose answer has some hundreds."""
    instance = factor_instance(2000, 3, seed=0)
    stored = server.post("/risk-models", instance.risk_model() | {"assets": instance.assets})
    limits = [{"kind": "cash", "min": 0, "max": 0}, *[{"kind": "weight", "max": 6e-4}] * 3]
    request = {"assets": instance.assets, "risk_model": {"id": stored.json()["id"]}}
    return request | {"objective": {"kind": "min_variance"}, "limits": limits}


def unread_post(server, path, body):
    """As the tenant red."""
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer key-red\r\n"
    connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
    return connection


def solves(server):
    return server.metric("markowitz_solves_total")


def wait_until_idle(server, temporary):
    wait_for(lambda: server.metric("markowitz_workers_ready") == 2)
    wait_for(lambda: not server.metric("markowitz_workers_busy"))
    wait_for(lambda: not list(temporary.glob("markowitz-[ab]*")))


@pytest.mark.parametrize("tenant", ["red", "blue"])
def test_requests_and_other_batches_pass_a_long_batch(server, temporary, tenant):
    item = factor_instance(40, 3, seed=0).request() | {"options": {"solver": "clarabel"}}
    before = solves(server)
    with unread_post(server, "/optimize/batch", encode({"requests": [item] * 1000})):
        wait_for(lambda: solves(server) > before)
        assert server.post("/optimize", GOOD, **key(tenant)).status_code == 200
        small = server.post("/optimize/batch", {"requests": [GOOD] * 3}, **key(tenant))
        assert [list(entry) for entry in small.json()["results"]] == [["result"]] * 3
        assert solves(server) - before < 500
    wait_until_idle(server, temporary)
    assert solves(server) - before < 1000, "it went on after its caller had left"


def test_one_tenant_cannot_fill_the_queue(server, temporary):
    stopped = server.workers()
    with ThreadPoolExecutor(8) as callers, ExitStack() as resuming:
        for worker in stopped:
            worker.suspend()
            resuming.callback(worker.resume)
        pending = [callers.submit(server.post, "/optimize", GOOD) for _ in range(5)]
        wait_for(lambda: server.metric("markowitz_queue_depth") == 3)  # half of the queue
        assert server.post("/optimize", GOOD).json()["code"] == "overloaded"
        pending += [callers.submit(server.post, "/optimize", GOOD, **key("blue")) for _ in range(2)]
        wait_for(lambda: server.metric("markowitz_queue_depth") == 5)
    assert [call.result().status_code for call in pending] == [200] * 7


def test_one_tenant_cannot_keep_every_job_slot(server):
    first, second, third = (server.post("/tunings", ENDLESS).json()["id"] for _ in range(3))
    wait_for(lambda: len(server.logs("job started")) == 2)
    other = server.post("/backtests", EXAMPLES["submit_backtest"], **key("blue")).json()["id"]
    assert server.finished(other, **key("blue"))["state"] == "succeeded"
    wait_for(lambda: len(server.logs("job started")) == 4)
    assert [line["job"] for line in server.logs("job started")[2:]] == [other, second]
    assert [server.job(job)["attempts"] for job in (first, second, third)] == [1, 1, 0]
    for job in (third, second, first):
        server.client.delete(f"/jobs/{job}")


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_a_batchs_answers_do_not_pile_up_in_the_server(server, temporary, wide):
    def peak():
        with open(f"/proc/{server.process.pid}/status") as status:  # noqa: PTH123
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)

    alone = server.post("/optimize", wide)
    requests, before = [wide] * 1000, peak()
    requests[350] = {}
    headers = {"Content-Encoding": "gzip"}
    answer = server.post(
        "/optimize/batch", gzip.compress(encode({"requests": requests})), headers=headers
    )
    assert len(answer.content) > 100 * MIB
    assert peak() - before < 50 * MIB
    results = answer.json()["results"]
    assert results.pop(350)["error"]["code"] == "invalid_input"
    assert [entry["result"]["weights"] for entry in results] == [alone.json()["weights"]] * 999
    wait_until_idle(server, temporary)


def test_a_reader_that_stalls_is_cut_off_and_its_batch_with_it(server, temporary, wide):
    before, process = solves(server), psutil.Process(server.process.pid)
    with unread_post(server, "/optimize/batch", encode({"requests": [wide] * 1000})) as stalled:
        wait_for(lambda: solves(server) > before)
        port = stalled.getsockname()[1]
        wait_for(lambda: all(c.raddr[1:] != (port,) for c in process.net_connections()))
    wait_until_idle(server, temporary)
    assert solves(server) - before < 500


def test_large_answers_pass_through_files_that_are_removed(server, temporary, wide):
    large = wide | {"limits": wide["limits"] * 25}
    alone = server.post("/optimize", large)
    assert int(alone.headers["content-length"]) == len(alone.content) > MIB
    assert "solve;dur=" in alone.headers["server-timing"]
    results = server.post("/optimize/batch", {"requests": [large, GOOD, large]}).json()["results"]
    assert [results[k]["result"]["limits"] for k in (0, 2)] == [alone.json()["limits"]] * 2
    with unread_post(server, "/optimize/batch", encode({"requests": [large] * 100})):
        wait_for(lambda: list(temporary.glob("markowitz-answer-*")))
    wait_until_idle(server, temporary)
    assert not [line for line in server.logs() if line["level"] == "ERROR"]


def test_an_operation_cannot_be_declared_without_a_memory_estimate():
    fields = {name: value for name, value in vars(OPTIMIZE).items() if name != "memory"}
    with pytest.raises(TypeError, match="memory"):
        Computation(**fields)
