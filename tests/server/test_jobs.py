import os
import sqlite3
from contextlib import closing

import psutil
import pytest
from pydantic import TypeAdapter

from api_schemas.jobs import JobResult
from tests.support.calls import INVESTED, changed, example
from tests.support.markets import run, study_request
from tests.support.server import Server, ended, wait_for

SETTINGS = {"job_workers": 2, "max_open_jobs": 2}
LONG = study_request(3000, assets=12)


def under_way(server, job_id):
    wait_for(lambda: 0 < server.job(job_id)["progress"] < 1)
    return psutil.Process(server.logs("job started")[-1]["pid"])


def test_a_back_test_from_submission_to_deletion(server):
    name = "<script>alert(1)</script>$x^"
    request = changed(study_request(), "/policy/limits/2/name", name)
    accepted = server.post("/backtests", request)
    job = server.finished(accepted.json()["id"])
    assert (accepted.status_code, job["state"], job["progress"]) == (202, "succeeded", 1)
    place = accepted.headers["location"]
    result = server.client.get(f"{place}/result")
    TypeAdapter(JobResult).validate_json(result.content)
    assert result.json()["metrics"] == pytest.approx(run(request)["metrics"])
    report = server.client.get(f"{place}/report")
    assert report.headers["content-type"].startswith("text/html")
    assert "&lt;script&gt;" in report.text
    assert "<script" not in report.text
    assert "http" not in report.text.replace("base64,", " ").split(" ")
    assert server.client.delete(place).status_code == 200
    assert server.client.get(place).status_code == 404


def test_bad_requests_are_refused_at_once_and_failures_are_kept(server):
    assert (
        server.post("/backtests", changed(study_request(), "/market/prices/3/0", -1)).status_code
        == 422
    )
    hopeless = [{"kind": "cash", "max": 0}, {"kind": "leverage", "max": 0.5, "priority": 1}]
    accepted = server.post("/calibrations", changed(study_request(), "/policy/limits", hopeless))
    job = server.finished(accepted.json()["id"])
    assert (job["state"], job["error"]["code"]) == ("failed", "infeasible")
    assert server.client.get(f"/jobs/{job['id']}/result").json()["code"] == "no_result"


def test_cancelling_ends_a_sweep_which_never_starved_requests(server):
    grid = {"objective.trade_scale": list(range(1, 60))}
    tuning = LONG | {"method": "grid", "grid": grid, "end": "2023-01-01"}
    running, queued = (server.post("/tunings", tuning).json()["id"] for _ in range(2))
    assert server.post("/tunings", tuning).json()["code"] == "overloaded"
    process = under_way(server, running)
    family = [process, *process.children(recursive=True)]
    assert len(family) >= 3
    assert {member.nice() for member in family} == {19}
    assert server.workers()[0].nice() == os.nice(0)
    assert server.post("/optimize", example("long_only")).status_code == 200
    assert server.client.get(f"/jobs/{running}/result").status_code == 409
    for job_id in (queued, running):
        assert server.client.delete(f"/jobs/{job_id}").json()["state"] == "cancelled"
    wait_for(lambda: all(map(ended, family)), 20)
    assert server.job(queued)["attempts"] == 0


def test_a_job_whose_process_dies_is_run_again(server):
    job_id = server.post("/backtests", LONG).json()["id"]
    under_way(server, job_id).kill()
    job = server.finished(job_id)
    assert (job["state"], job["attempts"]) == ("succeeded", 2)


def test_an_accepted_job_survives_kill_9_and_an_orderly_stop(tmp_path):
    with Server(tmp_path, job_lease_seconds=2) as first:
        job_id = first.post("/backtests", LONG).json()["id"]
        under_way(first, job_id)
        family = first.descendants()
        first.process.kill()
        wait_for(lambda: all(map(ended, family)), 20)
    with Server(tmp_path, job_lease_seconds=600) as second:
        wait_for(lambda: second.logs("job started"))
    with Server(tmp_path) as third:
        job = third.finished(job_id)
        assert (job["state"], job["attempts"]) == ("succeeded", 2)
        result = third.client.get(f"/jobs/{job_id}/result").json()
    assert result["metrics"] == pytest.approx(run(LONG)["metrics"])


def test_a_job_outlives_the_stored_models_that_it_names(tmp_path):
    request = changed(study_request(30, assets=2), "/market/half_spread", 0)
    dates, names = request["market"]["dates"], request["market"]["assets"]
    request["policy"] = {"objective": {"kind": "min_variance"}, "limits": [INVESTED]}
    with Server(tmp_path, job_slots=0) as server:
        uploads = ({"assets": names, "covariance": [[1e-4, 0], [0, x]]} for x in (3e-4, 1e-4))
        ids = [server.post("/risk-models", upload).json()["id"] for upload in uploads]
        dated = [{"date": dates[10 * k], "risk_model": {"id": id_}} for k, id_ in enumerate(ids)]
        request["policy"]["forecast"] = {"risk_models": dated}
        job_id = server.post("/backtests", request).json()["id"]
        for model_id in ids:
            server.client.delete(f"/risk-models/{model_id}").raise_for_status()
        assert server.post("/backtests", request).status_code == 404
    with Server(tmp_path) as server:
        assert server.finished(job_id)["state"] == "succeeded"
        weights = server.client.get(f"/jobs/{job_id}/result").json()["series"]["weights"]
    assert [weights[9][0], weights[10][0]] == pytest.approx([0.75, 0.5], abs=1e-6)


@pytest.mark.parametrize(("dates", "assets", "stored"), [(30, 3, False), (700, 60, True)])
def test_a_report_is_stored_or_else_drawn_on_request(tmp_path, dates, assets, stored):
    with Server(tmp_path) as server:
        job_id = server.post("/backtests", study_request(dates, assets=assets)).json()["id"]
        assert server.finished(job_id)["state"] == "succeeded"
        page = server.client.get(f"/jobs/{job_id}/report")
    with closing(sqlite3.connect(tmp_path / "markowitz.db")) as database:
        assert (("report",) in database.execute("SELECT part FROM chunks").fetchall()) == stored
    assert "Monthly returns" in page.text
    assert page.headers["content-type"].startswith("text/html")
    assert "default-src 'none'" in page.headers["content-security-policy"]
