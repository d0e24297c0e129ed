"""`markowitz.Client`, against a real server and against mocks that fail."""

import json

import httpx
import pandas as pd
import pytest

import markowitz
from service.api.writing.problems import write_problem
from service.errors import OverloadedError
from tests.python.test_functions import AVERSE, BEST, COVARIANCE, MEAN, PRICES
from tests.support.server import Server

REQUEST = {"forecast": {"mean": MEAN}, "risk_model": {"covariance": COVARIANCE}, **AVERSE}
STUDY = {"market": {"prices": PRICES}, "policy": {"equal_weights": True}}
BUSY = write_problem(OverloadedError("Busy.")).model_dump_json()
JOB = {"id": "1", "kind": "backtest", "state": "queued", "progress": 0, "attempts": 0}
JOB |= {"created_at": "2024-01-02T00:00:00Z", "expires_at": None, "version": "1"}


def test_a_server_gives_what_this_process_gives(tmp_path_factory, capfd):
    with (
        Server(tmp_path_factory.mktemp("server"), api_keys="desk:secret") as server,
        markowitz.Client(server.url, key="secret", progress=True, trust_env=False) as client,
    ):
        here = markowitz.optimize(**REQUEST)
        pd.testing.assert_series_equal(client.optimize(**REQUEST).weights, here.weights)
        stored = client.store_risk_model(covariance=COVARIANCE)
        good, bad = client.optimize_batch(
            [REQUEST | {"risk_model": stored}, REQUEST | {"objective": {}}]
        )
        assert good.weights.to_numpy() == pytest.approx(BEST)
        assert isinstance(bad, markowitz.UnboundedError)
        assert client.backtest(**STUDY).raw == markowitz.backtest(**STUDY).raw
        assert "Backtest" in capfd.readouterr().err
        (job,) = client.list_jobs(state="succeeded").jobs
        assert "Monthly returns" in client.get_job_report(job.id).html
        assert client.wait(job.id).series.weights.shape == PRICES.shape
        assert client.delete_risk_model(stored.id) is None
        with pytest.raises(markowitz.NotFoundError):
            client.get_job("../risk-models")
        stranger = markowitz.Client(server.url, trust_env=False)
        with stranger, pytest.raises(markowitz.UnauthorizedError):
            stranger.optimize(**REQUEST)


@pytest.fixture
def mocked(monkeypatch):
    """A client whose server answers as listed; with what it was sent, and how long was waited."""
    sent, pauses = [], []
    monkeypatch.setattr("markowitz.client.time.sleep", pauses.append)

    def make(*answers, **options):
        def respond(request):
            sent.append(request)
            if isinstance(answer := answers[min(len(sent), len(answers)) - 1], BaseException):
                raise answer
            return answer

        transport = httpx.MockTransport(respond)
        return markowitz.Client("http://127.0.0.1", transport=transport, **options), sent, pauses

    return make


def test_a_retry_waits_as_asked_and_makes_no_second_job(mocked):
    busy = httpx.Response(503, content=BUSY, headers={"Retry-After": "7"})
    client, sent, pauses = mocked(busy, httpx.ReadError("lost"), httpx.Response(202, json=JOB))
    assert client.submit_backtest(**STUDY).id == "1"
    assert pauses == [7, 0.5]
    assert len({(request.headers["Idempotency-Key"], request.content) for request in sent}) == 1
    assert json.loads(sent[0].content)["market"]["prices"]["shape"] == [40, 3]


@pytest.mark.parametrize(
    ("answer", "attempts", "code"),
    [
        (httpx.Response(503, content=BUSY), 3, "overloaded"),
        (httpx.ConnectError("refused"), 3, "unreachable"),
        (httpx.ReadTimeout("slow"), 1, "unreachable"),
        (httpx.Response(404, text="<html>"), 1, "unexpected_answer"),
        (httpx.Response(200, text="<html>"), 1, "unexpected_answer"),
    ],
)
def test_every_failure_is_in_the_tree(mocked, answer, attempts, code):
    client, sent, _ = mocked(answer, retries=2)
    with pytest.raises(markowitz.MarkowitzError) as caught:
        client.optimize(**REQUEST)
    assert (caught.value.code, len(sent)) == (code, attempts)


def test_a_failed_job_raises_and_an_interrupted_one_is_cancelled(mocked):
    failed = JOB | {"state": "failed", "error": json.loads(BUSY)}
    queued = httpx.Response(202, json=JOB)
    client, sent, _ = mocked(
        queued, httpx.Response(200, json=failed), queued, KeyboardInterrupt(), queued
    )
    with pytest.raises(markowitz.UnavailableError, match="Busy"):
        client.backtest(**STUDY)
    with pytest.raises(KeyboardInterrupt):
        client.backtest(**STUDY)
    assert (sent[-1].method, sent[-1].url.path) == ("DELETE", "/jobs/1")


@pytest.mark.parametrize(
    "failure",
    [httpx.Response(502), httpx.Response(503, content=BUSY), httpx.ReadError("lost")],
    ids=["gateway", "busy", "lost"],
)
def test_a_deletion_that_may_have_taken_effect_is_not_repeated(mocked, failure):
    client, sent, _ = mocked(failure)
    for delete in (client.delete_job, client.delete_risk_model):
        with pytest.raises(markowitz.UnavailableError, match="may have taken effect"):
            delete("1")
    assert len(sent) == 2


def test_a_rate_limit_is_waited_out_even_by_a_deletion(mocked, monkeypatch):
    monkeypatch.setattr("markowitz.client.time.time", lambda: 1_700_000_000)
    asked = ["3", "Tue, 14 Nov 2023 22:13:25 GMT", "soon"]
    limited = [httpx.Response(429, headers={"Retry-After": text}) for text in asked]
    client, _, pauses = mocked(*limited, httpx.Response(200, json=JOB), limited[0], retries=3)
    assert client.delete_job("1").id == "1"
    assert pauses == [3, 5, 1]
    with pytest.raises(markowitz.UnavailableError, match="rate"):
        client.list_jobs()
