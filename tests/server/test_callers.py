"""Callers as they really are: offering upgrades, retrying, paging, or saying nothing at all."""

import http.client
import json
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.api.examples import EXAMPLES
from tests.support.calls import ROOT, encode, example, optimize
from tests.support.server import Server, wait_for

SETTINGS = {"body_timeout_seconds": 1, "job_slots": 0, "api_keys": "red:r,blue:b,green:g"}
BODY = encode(example("long_only"))
OFFER = (
    b"POST /optimize HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer r\r\n"
    b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
)


def key(value, **more):
    return {"headers": {"Authorization": f"Bearer {value}"} | more}


def connect(server):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def reply(connection):
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return response.status, response.getheader("content-type"), json.loads(response.read())


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: %d\r\n\r\n%s" % (len(BODY), BODY),
        b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY),
    ],
    ids=["length", "chunked"],
)
@pytest.mark.parametrize("piece", [7, 10_000])
def test_an_offer_of_http_2_is_declined_and_the_body_kept(server, rest, piece):
    message = OFFER + rest
    with connect(server) as connection:
        for _ in range(2):
            for start in range(0, len(message), piece):
                connection.sendall(message[start : start + piece])
            assert reply(connection)[2]["weights"] == pytest.approx(optimize(BODY)["weights"])


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_curl_with_http_2(server):
    command = ["curl", "-s", "--http2", "--noproxy", "*", "-H", "Authorization: Bearer r"]
    command += ["--data-binary", f"@{ROOT}/examples/long_only.json", f"{server.url}/optimize"]
    assert json.loads(subprocess.check_output(command))["status"] == "optimal"


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        (b"hello\r\n\r\n", "malformed_request"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "malformed_request"),
        (b"CONNECT 127.0.0.1:1 HTTP/1.1\r\n\r\n", "malformed_request"),
        (b"GET /healthz HTTP/1.1\r\nHost: ", "request_timeout"),
    ],
)
def test_what_is_not_a_request_gets_problem_details(server, sent, code):
    with connect(server) as connection:
        connection.sendall(sent)
        status, media_type, problem = reply(connection)
        assert (media_type, problem["code"]) == ("application/problem+json", code)
        assert (status, connection.recv(1)) == (problem["status"], b"")


@pytest.mark.parametrize(
    ("tail", "status"),
    [
        (b"junk\r\n\r\n", 400),
        (b"POST /optimize HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", 400),
        (b"GET /hea", 408),
    ],
)
def test_a_whole_request_is_answered_before_a_fault_that_follows_it(server, tail, status):
    with connect(server) as connection, connection.makefile("rb") as answers:
        connection.sendall(OFFER + b"Content-Length: %d\r\n\r\n%s%s" % (len(BODY), BODY, tail))
        received = answers.read()
    assert re.findall(rb"HTTP/1.1 (\d+)", received) == [b"200", b"%d" % status]
    assert received.count(b"x-request-id: ") == 2


def test_a_connection_that_stalls_is_closed(server):
    with connect(server) as silent, connect(server) as second, connect(server) as refused:
        second.sendall(b"GET /healthz HTTP/1.1\r\n\r\n")
        assert reply(second)[0] == 200
        second.sendall(b"GET /hea")
        refused.sendall(b"POST /optimize HTTP/1.1\r\nContent-Length: 100\r\n\r\n")
        assert reply(refused)[0] == 401
        refused.sendall(b"{")
        assert reply(second)[0] == 408
        assert silent.recv(1) == refused.recv(1) == b""


def test_the_root_leads_to_the_docs_without_a_key(server):
    response = server.client.get("/", follow_redirects=True)
    assert (response.status_code, response.url.path) == (200, "/docs")


def pages(server, path, tenant, **query):
    found = [server.client.get(path, params=query, **key(tenant)).json()]
    while "next" in found[-1]:
        after = {"after": found[-1]["next"]}
        found.append(server.client.get(path, params=query | after, **key(tenant)).json())
    return found


def test_jobs_are_listed_by_tenant_newest_first(server):
    ids = [
        server.post("/backtests", EXAMPLES["submit_backtest"], **key("g")).json()["id"]
        for _ in range(5)
    ]
    server.client.delete(f"/jobs/{ids[1]}", **key("g"))
    listed = [[job["id"] for job in page["jobs"]] for page in pages(server, "/jobs", "g", limit=2)]
    assert listed == [ids[:2:-1], ids[2:0:-1], ids[:1]]
    (page,) = pages(server, "/jobs", "g", state="cancelled")
    assert page["jobs"] == [server.job(ids[1], **key("g"))]
    assert not set(ids) & {job["id"] for job in pages(server, "/jobs", "b")[0]["jobs"]}


def test_models_are_listed_by_tenant(server):
    uploads = [
        {"assets": ["A"], "covariance": [[1e-4]]},
        example("attribution")["risk_model"] | {"assets": example("attribution")["assets"]},
    ]
    stored = [server.post("/risk-models", upload, **key("g")).json() for upload in uploads]
    listed = [
        m for page in pages(server, "/risk-models", "g", limit=1) for m in page["risk_models"]
    ]
    assert listed == [{name: model[name] for name in listed[0]} for model in stored[::-1]]
    assert [model["kind"] for model in listed] == ["factor", "dense"]
    assert pages(server, "/risk-models", "b")[0]["risk_models"] == []


@pytest.mark.parametrize(
    "query",
    ["limit=0", "limit=many", "after=1';--", "state=done", "page=2", "state=failed&state=queued"],
)
def test_a_bad_query_is_named(server, query):
    problem = server.client.get(f"/jobs?{query}", **key("g")).json()
    assert problem["errors"][0]["pointer"] == "/" + query.partition("=")[0]


def test_a_retry_with_an_idempotency_key_gives_the_same_job(server):
    def submit(tenant="r", path="/backtests", body=EXAMPLES["submit_backtest"], name="monday"):
        return server.post(path, body, **key(tenant, **{"Idempotency-Key": name}))

    with ThreadPoolExecutor(4) as callers:
        answers = list(callers.map(lambda _: submit(), range(4)))
    ((status, place),) = {(answer.status_code, answer.headers["location"]) for answer in answers}
    assert status == 202
    assert len(pages(server, "/jobs", "r")[0]["jobs"]) == 1
    assert place not in (
        submit("b").headers["location"],
        submit(name="tuesday").headers["location"],
    )
    for other in (
        submit(path="/calibrations"),
        submit(body=EXAMPLES["submit_backtest"] | {"initial_cash": 5}),
    ):
        assert (other.status_code, "from another request" in other.text) == (422, True)
    server.client.delete(place, **key("r"))
    assert submit().json()["state"] == "cancelled"
    assert submit(name="x" * 256).status_code == 422


def test_a_request_that_outlasts_a_stop_is_told_to_come_again(tmp_path, slow_request):
    with Server(tmp_path, shutdown_seconds=1) as server, ThreadPoolExecutor() as callers:
        pending = callers.submit(server.post, "/optimize", slow_request)
        wait_for(lambda: server.metric("markowitz_workers_busy"))
        server.process.terminate()
        response = pending.result()
        assert response.headers["content-type"] == "application/problem+json"
        assert (response.status_code, response.headers["retry-after"]) == (503, "1")
        assert server.process.wait(30) == 0
