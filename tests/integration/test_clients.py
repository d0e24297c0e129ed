"""Generated clients read a typed success and a typed error from a real server."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from service.api.examples import EXAMPLES
from tests.support.server import ROOT, Server

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as one:
        yield one


def test_python(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [
        "openapi-python-client",
        "generate",
        "--path",
        ROOT / "openapi.json",
        "--meta",
        "none",
    ]
    subprocess.run(
        [*command, "--output-path", tmp_path / "generated", "--fail-on-warning"], check=True
    )
    assert len(list((tmp_path / "generated/api").glob("*/[a-z]*.py"))) == 23
    monkeypatch.syspath_prepend(tmp_path)
    models = importlib.import_module("generated.models")
    optimize = importlib.import_module("generated.api.portfolios.optimize")

    def request(cap):
        return models.OptimizeRequest(
            assets=["ALDER", "BIRCH"],
            forecast=models.Forecast(mean=[0.002, 0.001]),
            risk_model=models.RiskModel(covariance=[[1e-4, 0], [0, 1e-4]]),
            limits=[
                models.WeightLimit(kind="weight", min_=0, max_=cap),
                models.CashLimit(kind="cash", min_=0, max_=0),
            ],
        )

    with importlib.import_module("generated").Client(base_url=server.url) as client:
        answer, problem = (optimize.sync(client=client, body=request(cap)) for cap in (0.75, 0.25))
        job_id = server.finished(server.post("/tunings", EXAMPLES["submit_tuning"]).json()["id"])[
            "id"
        ]
        result = importlib.import_module("generated.api.jobs.get_job_result").sync(
            job_id, client=client
        )
    assert isinstance(answer, models.OptimizeResponse)
    assert answer.weights == pytest.approx([0.75, 0.25])
    assert isinstance(problem, models.Problem)
    assert problem.conflicts == ["weight", "cash"]
    assert isinstance(result, models.TuningResult)


def test_typescript(server, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "typescript", tmp_path / "client")
    generate = ["openapi-typescript", ROOT / "openapi.json", "--default-non-nullable=false"]
    for command in (
        ["npm", "ci", "--no-audit", "--no-fund", "--ignore-scripts"],
        ["npx", *generate, "--output", "markowitz.d.ts"],
        ["npx", "tsc", "--strict", "--target", "es2022", "--module", "nodenext", "call.ts"],
    ):
        subprocess.run(command, cwd=folder, check=True)
    printed = json.loads(subprocess.check_output(["node", "call.js", server.url], cwd=folder))
    assert printed == {"weights": pytest.approx([0.75, 0.25]), "conflicts": ["weight", "cash"]}
