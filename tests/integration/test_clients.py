"""Generated clients read a typed success and a typed error from a real server."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from service.api.examples import EXAMPLES
from service.api.http.java import java_document
from tests.releases.surface import RELEASES
from tests.support.calls import changed, example
from tests.support.server import ROOT, Server

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as one:
        yield one


def generated(document, package, folder, monkeypatch):
    """Returns a function that imports the client's modules."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = ["openapi-python-client", "generate", "--path", document, "--meta", "none"]
    subprocess.run([*command, "--output-path", folder / package, "--fail-on-warning"], check=True)
    monkeypatch.syspath_prepend(folder)
    return lambda module="": importlib.import_module(f"{package}.{module}".rstrip("."))


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_client_of_an_earlier_release_reads_todays_answers(
    release, server, tmp_path, monkeypatch
):
    load = generated(
        release / "openapi.json", f"v{release.name.replace('.', '_')}", tmp_path, monkeypatch
    )
    models, paths = load("models"), json.loads((release / "openapi.json").read_text())["paths"]

    def kind_of(content):
        return getattr(models, content["application/json"]["schema"]["$ref"].rpartition("/")[2])

    def post(operation, body):
        module = load(f"api.{operation['tags'][0]}.{operation['operationId']}")
        return module.sync(
            client=client, body=kind_of(operation["requestBody"]["content"]).from_dict(body)
        )

    with load().Client(base_url=server.url, raise_on_unexpected_status=True) as client:
        for operation in (methods["post"] for methods in paths.values() if "post" in methods):
            answer = post(
                operation, operation["requestBody"]["content"]["application/json"]["example"]
            )
            assert isinstance(
                answer, kind_of(operation["responses"][min(operation["responses"])]["content"])
            )
            if isinstance(answer, models.Job):
                server.finished(answer.id)
                assert load("api.jobs.get_job").sync(answer.id, client=client).state == "succeeded"
                result = load("api.jobs.get_job_result").sync(answer.id, client=client)
                assert result.kind == answer.kind
        optimize = paths["/optimize"]["post"]
        orders = post(optimize, example("orders"))
        assert (orders.rounded.hard_limits_hold, orders.orders[0].side) == (True, "sell")
        invested = post(optimize, changed(example("orders"), "/limits/1/max", 0.01))
        assert not invested.rounded.hard_limits_hold
        assert [warning.code for warning in invested.warnings] == ["lots_too_coarse"]
        problem = post(optimize, changed(example("long_only"), "/limits/0/max", 0.1))
        assert (problem.code, problem.relaxations[0].name) == ("infeasible", "weight")


def test_python(server, tmp_path, monkeypatch):
    load = generated(ROOT / "openapi.json", "generated", tmp_path, monkeypatch)
    paths = json.loads((ROOT / "openapi.json").read_text())["paths"]
    operations = {one["operationId"] for methods in paths.values() for one in methods.values()}
    assert {file.stem for file in (tmp_path / "generated/api").glob("*/[a-z]*.py")} == operations
    models, optimize = load("models"), load("api.portfolios.optimize")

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

    with load().Client(base_url=server.url) as client:
        answer, problem = (optimize.sync(client=client, body=request(cap)) for cap in (0.75, 0.25))
        job_id = server.finished(server.post("/tunings", EXAMPLES["submit_tuning"]).json()["id"])[
            "id"
        ]
        result = load("api.jobs.get_job_result").sync(job_id, client=client)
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


def test_java(server, tmp_path):
    """The generator's own jar holds Jackson; Debian's geronimo jar holds one annotation."""
    (jar,) = Path(importlib.util.find_spec("openapi_generator_cli").origin).parent.glob("*.jar")
    (tmp_path / "openapi.json").write_text(json.dumps(java_document()))
    generate = ["generate", "-i", "openapi.json", "-g", "java", "--library", "native"]
    generate += ["--additional-properties", "openApiNullable=false"]
    subprocess.run(["java", "-jar", jar, *generate], cwd=tmp_path, check=True, capture_output=True)
    libraries = f"{tmp_path}:{jar}:/usr/share/java/geronimo-annotation-1.3-spec.jar"
    sources = [*(tmp_path / "src/main").rglob("*.java"), Path(__file__).parent / "java/Call.java"]
    subprocess.run(["javac", "-proc:none", "-d", tmp_path, "-cp", libraries, *sources], check=True)
    printed = json.loads(subprocess.check_output(["java", "-cp", libraries, "Call", server.url]))
    assert printed == {
        "weights": pytest.approx([0.75, 0.25]),
        "shares": 75,
        "conflicts": ["weight", "cash"],
        "listed": True,
        "return": pytest.approx(0.05),
    }
