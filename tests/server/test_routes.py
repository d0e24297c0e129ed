"""The routes, on a real server."""

import gzip
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from api_schemas.results import BatchResponse, OptimizeResponse
from benchmarks.instances import packed
from service import __version__
from tests.support.calls import changed, encode, example, optimize
from tests.support.server import ROOT, Server

SETTINGS = {"workers": 2, "model_quota_bytes": 100_000}


def test_every_documented_example_runs(server):
    count = 0
    for path, operations in server.client.get("/openapi.json").json()["paths"].items():
        if post := operations.get("post"):
            response = server.post(
                path, post["requestBody"]["content"]["application/json"]["example"]
            )
            assert str(response.status_code) == min(post["responses"]), response.text
            if response.status_code == 202:
                assert server.finished(response.json()["id"])["state"] == "succeeded"
            count += 1
    assert count == 17


def test_the_documentation_page_needs_no_network(server):
    page = server.client.get("/docs").text
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(links) == 3
    assert all(
        link.startswith("/") and server.client.get(link).status_code == 200 for link in links
    )
    assert "://" not in page


@pytest.mark.parametrize(
    ("method", "path", "status", "code"),
    [
        ("GET", "/nowhere", 404, "not_found"),
        ("GET", "/docs/static/nothing.js", 404, "not_found"),
        ("GET", "/jobs/%00", 404, "not_found"),
        ("GET", "/risk-models/abc", 404, "not_found"),
        ("GET", "/optimize", 405, "method_not_allowed"),
        ("POST", "/optimize", 400, "malformed_json"),
    ],
)
def test_errors_are_problem_details(server, method, path, status, code):
    response = server.client.request(method, path)
    assert response.headers["content-type"] == "application/problem+json"
    assert (response.status_code, response.json()["status"], response.json()["code"]) == (
        status,
        status,
        code,
    )


def test_405_lists_every_method(server):
    assert server.client.put("/jobs/x").headers["allow"] == "DELETE, GET, HEAD"


def test_concurrent_callers_each_get_their_own_answer(server):
    def ask(seed):
        mean = np.random.default_rng(seed).normal(0, 1e-3, 5)
        request = changed(example("markowitz_plus_plus"), "/forecast/mean", mean)
        answer = OptimizeResponse.model_validate_json(server.post("/optimize", request).content)
        return request, answer.weights

    with ThreadPoolExecutor(16) as callers:
        for request, weights in list(callers.map(ask, range(100))):
            assert weights == pytest.approx(optimize(request)["weights"], abs=1e-10)


def test_compressed_bodies(server):
    body, zipped = encode(example("long_only")), {"Content-Encoding": "gzip"}
    expected = server.post("/optimize", body).json()["weights"]
    for padding in (0, 9_000_000):
        response = server.post("/optimize", gzip.compress(body + b" " * padding), headers=zipped)
        assert response.json()["weights"] == expected
    assert server.post("/optimize", body + b" " * 9_000_000).json()["weights"] == expected
    assert server.post("/optimize", gzip.compress(body)[:-9], headers=zipped).status_code == 400
    assert server.post("/optimize", body, headers={"Content-Encoding": "br"}).status_code == 415


def test_a_bad_batch_item_fails_alone(server):
    good = [encode(example(name)) for name in ("long_only", "orders")]
    infeasible = encode(changed(example("long_only"), "/limits/0/max", 0.1))
    nan = encode(changed(example("long_only"), "/forecast/mean/0", float("nan")))
    items = [good[0], nan, b'{"assets": 1, "assets": 2}', b"7", infeasible, good[1]]
    response = server.post("/optimize/batch", b'{"requests": [%s]}' % b" ,\n".join(items))
    results = BatchResponse.model_validate_json(response.content).results
    codes = [item.error.code if item.error else None for item in results]
    assert codes == [None, *["invalid_input"] * 3, "infeasible", None]
    assert results[5].result.weights == pytest.approx(optimize(good[1])["weights"], abs=1e-10)
    assert server.post("/optimize/batch", {"requests": []}).json() == {"results": []}
    assert server.post("/optimize/batch", {"requests": [1] * 1001}).status_code == 413
    for envelope in (b"[]", b'{"request": []}', b'{"requests": [1], "requests": [2, 3]}'):
        assert server.post("/optimize/batch", envelope).status_code == 422


@pytest.mark.parametrize("name", ["long_only", "attribution"])
def test_a_stored_model_serves_any_subset_until_it_is_deleted(server, name):
    request = example(name)
    model = request["risk_model"] | {"assets": request["assets"]}
    created = server.post("/risk-models", model)
    stored = created.json()
    assert (created.status_code, created.headers["location"]) == (
        201,
        f"/risk-models/{stored['id']}",
    )
    field = "covariance" if "covariance" in model else "loadings"
    assert (
        server.post("/risk-models", model | {field: packed(np.array(model[field]))}).json()["id"]
        == stored["id"]
    )
    assert (
        server.post("/risk-models", changed(model, f"/{field}/0/0", 1.0)).json()["id"]
        != stored["id"]
    )
    assert server.client.get(created.headers["location"]).json()["assets"] == request["assets"]

    part = {
        "assets": ["FIR", "ALDER"],
        "forecast": {"mean": 5e-4},
        "objective": {"risk_aversion": 4},
    }
    hits = server.metric('markowitz_cache_lookups_total{cache="risk_model",result="hit"}')
    for case in (request, part, part):
        answer = server.post("/optimize", case | {"risk_model": {"id": stored["id"]}}).json()
        assert answer["weights"] == pytest.approx(
            optimize(case | {"risk_model": model})["weights"], abs=1e-10
        )
    assert server.metric('markowitz_cache_lookups_total{cache="risk_model",result="hit"}') > hits
    assert server.client.delete(created.headers["location"]).status_code == 204
    assert server.post("/optimize", part | {"risk_model": {"id": stored["id"]}}).status_code == 404
    assert server.client.delete(created.headers["location"]).status_code == 404


def test_uploads_are_validated_and_kept_within_the_quota(server):
    bad = server.post("/risk-models", {"assets": ["A", "B"], "covariance": [[1, 2], [2, 1]]})
    assert bad.json()["errors"][0]["pointer"] == "/covariance"
    large = {"assets": [f"A{i}" for i in range(120)], "covariance": packed(np.eye(120))}
    refused = server.post("/risk-models", large)
    assert refused.status_code == 413
    assert "100,000 bytes" in refused.json()["detail"]


def test_headers_logs_and_metrics(server):
    solves = server.metric('markowitz_solves_total{solver="structured"}')
    response = server.post("/optimize", example("long_only"), headers={"X-Request-ID": 'a-1 "<b>'})
    assert response.headers["x-request-id"] == "a-1b"
    assert response.headers["x-markowitz-version"] == response.json()["version"] == __version__
    laps = dict(lap.split(";dur=") for lap in response.headers["server-timing"].split(", "))
    assert set(laps) == {"queue", "parse", "solve", "write", "total"}
    assert server.metric('markowitz_solves_total{solver="structured"}') == solves + 1
    assert server.metric('markowitz_request_seconds_count{route="POST /optimize"}') > 0
    assert server.metric("markowitz_workers_ready") == 2
    (line,) = [line for line in server.logs("request") if line["request_id"] == "a-1b"]
    assert (line["route"], line["status"]) == ("POST /optimize", 200)


def test_ready_only_once_warm(tmp_path):
    with Server(tmp_path, ready=False) as cold:
        early = cold.client.get("/readyz")
        assert (early.status_code, early.headers["retry-after"]) == (503, "1")
        assert cold.post("/optimize", example("long_only")).status_code == 200
        cold.wait_until("/readyz")


def test_the_server_process_loads_no_numerical_code():
    code = "import sys, service.api.http.server; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_schemathesis_finds_no_crash_and_no_answer_outside_the_schema(tmp_path):
    checks = ["not_a_server_error", "status_code_conformance", "content_type_conformance"]
    checks += ["response_schema_conformance"]
    with Server(tmp_path, max_open_jobs=100_000, job_workers=1) as target:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{target.url}/openapi.json"]
        command += ["--checks", ",".join(checks), "--seed", "70", "--max-examples", "25"]
        command += ["--phases", "examples,fuzzing", "--suppress-health-check", "all", "--no-color"]
        outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stdout[-6000:] + outcome.stderr[-2000:]
    assert re.search(r"Tested: 28\b", outcome.stdout), outcome.stdout
