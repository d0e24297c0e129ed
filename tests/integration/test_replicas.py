"""PostgreSQL, and two replicas on it behind nginx with the configuration that ships."""

import http.client
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress

import httpx
import psutil
import pytest

from api_schemas.problems import Problem
from service.api.examples import EXAMPLES
from tests.support.calls import encode
from tests.support.markets import study_request
from tests.support.server import ROOT, Server, free_port, wait_for
from tests.support.store_cases import StoreCases

pytestmark = pytest.mark.integration
LONG = study_request(2500, assets=12)


class TestPostgres(StoreCases):
    @pytest.fixture
    def url(self, postgres):
        return postgres.new_database()


@pytest.fixture(scope="module")
def replicas(postgres, tmp_path_factory):
    settings = {"database_url": postgres.new_database(), "job_lease_seconds": 2}
    with ExitStack() as stack:
        folder = tmp_path_factory.mktemp("replicas")
        yield [stack.enter_context(Server(folder, **settings)) for _ in range(2)]


@pytest.fixture
def proxy(replicas, tmp_path):
    port, site = free_port(), (ROOT / "docker/nginx.conf").read_text()
    upstream = " ".join(f"server 127.0.0.1:{replica.port};" for replica in replicas)
    site = site.replace("server markowitz:8000;", upstream)
    site = site.replace("listen 8080;", f"listen 127.0.0.1:{port};")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)
    whole = (
        f"daemon off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {scratch}\n{site} }}"
    )
    (tmp_path / "nginx.conf").write_text(whole)
    command = [
        shutil.which("nginx") or "/usr/sbin/nginx",
        "-e",
        "stderr",
        "-c",
        tmp_path / "nginx.conf",
    ]
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)

    def answers():
        with suppress(httpx.TransportError):
            return client.get("/readyz").is_success

    with subprocess.Popen(command) as nginx, client:
        try:
            wait_for(answers, 20)
            yield client
        finally:
            nginx.terminate()


def ends_of(replicas, job_id):
    return [
        line for replica in replicas for line in replica.logs("job ended") if line["job"] == job_id
    ]


def test_a_stalled_replica_never_also_completes_a_job(replicas):
    job_id = replicas[0].post("/backtests", LONG).json()["id"]
    holder = wait_for(lambda: next((r for r in replicas if r.logs("job started")), None))
    (other,) = (replica for replica in replicas if replica is not holder)
    frozen = [
        psutil.Process(holder.process.pid),
        psutil.Process(holder.logs("job started")[0]["pid"]),
    ]
    for process in frozen:
        process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: other.job(job_id)["attempts"] == 2)
        # Its job's process runs on to the end, with no server to stop it.
        frozen[1].send_signal(signal.SIGCONT)
        frozen[1].wait(400)  # at the lowest priority, it waits for any other test
        assert other.finished(job_id)["state"] == "succeeded"
    finally:
        frozen[0].send_signal(signal.SIGCONT)
    # The stalled replica's process ran to its own end, so its log is whole.
    assert ends_of([holder], job_id) == []
    assert holder.job(job_id)["attempts"] == 2
    assert holder.client.get(f"/jobs/{job_id}/result").json()["kind"] == "backtest"


def test_a_database_crash_loses_nothing_that_was_acknowledged(replicas, postgres):
    first, second = replicas
    model = first.post("/risk-models", EXAMPLES["store_risk_model"]).json()
    stored = EXAMPLES["optimize"] | {"risk_model": {"id": model["id"]}}
    job_id = first.post("/backtests", LONG).json()["id"]
    postgres.stop()
    try:
        assert second.post("/optimize", stored).json()["code"] == "storage_unavailable"
        assert second.post("/optimize", EXAMPLES["optimize"]).status_code == 200
        assert second.client.get("/readyz").status_code == 200
    finally:
        postgres.start()
    assert {replica.post("/optimize", stored).status_code for replica in replicas} == {200}
    assert second.finished(job_id)["state"] == "succeeded"


def test_behind_nginx_replicas_share_models_and_cover_for_each_other(replicas, proxy):
    upload = encode(EXAMPLES["store_risk_model"]) + b" " * 5_000_000
    model = proxy.post("/risk-models", content=upload).json()
    stored = EXAMPLES["optimize"] | {"risk_model": {"id": model["id"]}}
    before = [replica.metric("markowitz_solves_total") for replica in replicas]
    assert (
        len({str(proxy.post("/optimize", json=stored).json()["weights"]) for _ in range(10)}) == 1
    )
    for replica, count in zip(replicas, before, strict=True):
        assert replica.metric("markowitz_solves_total") > count
    assert proxy.delete(f"/risk-models/{model['id']}").status_code == 204
    assert {replica.post("/optimize", stored).status_code for replica in replicas} == {404}
    replicas[0].stop()
    assert {proxy.post("/optimize", json=EXAMPLES["optimize"]).status_code for _ in range(10)} == {
        200
    }


def test_nginx_refuses_in_problem_details(replicas, proxy):
    def refusal(head):
        with socket.create_connection(("127.0.0.1", proxy.base_url.port), timeout=30) as connection:
            connection.sendall(head + b"\r\nHost: x\r\n\r\n")
            with http.client.HTTPResponse(connection) as response:
                response.begin()
                assert response.getheader("content-type") == "application/problem+json"
                problem = Problem.model_validate_json(response.read())
        assert problem.status == response.status
        return problem.code

    assert refusal(b"POST /optimize HTTP/1.1\r\nContent-Length: 600000000") == "too_large"
    assert refusal(b"GET /%zz HTTP/1.1") == "malformed_request"
    assert refusal(b"GET / HTTP/1.1\r\nCookie: " + b"x" * 70_000) == "malformed_request"
    assert refusal(b"TRACE / HTTP/1.1") == "method_not_allowed"
    assert refusal(b"GET /.problems/large HTTP/1.1") == "not_found"
    for replica in replicas:
        replica.stop()
    assert refusal(b"POST /optimize HTTP/1.1\r\nContent-Length: 0") == "overloaded"
