"""What the benchmarks share: a server, a thin client, the real data and the tables."""

import argparse
import http.client
import json
import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from api_schemas.backtests import BacktestRequest
from benchmarks.instances import Instance
from service.api.reading.document import validate
from service.api.reading.study.request import read_study
from service.backtest.decision import problem_at
from service.backtest.simulator import simulate
from service.cli.paper import paper_requests
from tests.support.server import Server


def data_folder(description):
    parser = argparse.ArgumentParser(description=description)
    known = os.environ.get("MARKOWITZ_TEST_DATA")
    parser.add_argument(
        "--data",
        type=Path,
        default=known and Path(known) / "sp100",
        required=not known,
        help="the folder with the paper's prices.csv and rf.csv",
    )
    return parser.parse_args().data


@contextmanager
def running(**settings):
    with tempfile.TemporaryDirectory() as folder, Server(folder, **settings) as server:
        yield server


class Caller:
    """Times a request from its first byte sent to its last received, on a kept connection."""

    def __init__(self, server):
        self._connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=900)

    def post(self, path, body):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        started = time.perf_counter()
        self._connection.request("POST", path, body)
        response = self._connection.getresponse()
        content = response.read()
        seconds = time.perf_counter() - started
        assert response.status < 300, content[:500]
        return json.loads(content), seconds

    def request_for(self, instance):
        """With a factor model stored first."""
        if instance.covariance is not None:
            return instance.request()
        stored, _ = self.post("/risk-models", instance.risk_model() | {"assets": instance.assets})
        return instance.request(stored["id"])

    def timed(self, request, repeats=5):
        """The answer, and the median seconds of solving and of the round trip. The first call,
        which loads a stored model, is not counted; every solve starts cold."""
        body = json.dumps(request).encode()
        calls = [self.post("/optimize", body) for _ in range(repeats + 1)][1:]
        solving = np.median([answer["solver"]["seconds"] for answer, _ in calls])
        return calls[0][0], solving, np.median([seconds for _, seconds in calls])


def paper_study(folder):
    request = next(request for name, _, request in paper_requests(folder) if name == "Markowitz++")
    return read_study(validate(BacktestRequest, request), None).study


def as_instance(problem):
    spread, covariance = problem.costs.half_spread, problem.risk.covariance()
    return Instance(problem.forecast.mean, problem.holdings, spread, -0.05, 0.1, 0.1, covariance)


def real_instances(folder, count):
    """Evenly spaced days of the paper's back-test, each from the holdings of the day before."""
    study = paper_study(folder)
    policy = study.make_policy({})
    weights = simulate(study, policy)["weights"]
    everyone = np.ones(weights.shape[1], dtype=bool)
    return [
        as_instance(problem_at(study, policy, study.first + day, weights[day - 1], 1e6, everyone))
        for day in np.linspace(20, len(weights) - 1, count).astype(int)
    ]


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def beside(theirs, ours):
    """Their seconds, and the ratio to ours; of arrays, the medians."""
    return f"{duration(np.median(theirs))} ({np.median(theirs / ours):.3g}x)"


def heading(*names):
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
