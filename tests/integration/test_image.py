"""The deployment files, checked as far as they can be without a container engine."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from string import Template

import pytest
import yaml

from service.api.examples import EXAMPLES
from service.runtime.settings import Settings
from tests.integration.test_packaging import TOOLS, find_python
from tests.support.server import ROOT, Server

pytestmark = pytest.mark.integration


@pytest.mark.parametrize(
    "command",
    [
        "hadolint Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec docker/compose.yaml",
        "kubernetes-validate --strict docker/kubernetes/markowitz.yaml",
    ],
)
def test_lint(command):
    tool, *arguments = command.split()
    assert subprocess.run([TOOLS / tool, *arguments], cwd=ROOT).returncode == 0


def test_jobs_and_requests_do_not_share_a_quota():
    documents = yaml.safe_load_all((ROOT / "docker/kubernetes/markowitz.yaml").read_text())
    slots, served = {}, None
    for document in documents:
        if document["kind"] == "Service":
            served = document["spec"]["selector"]["app"]
        elif document["kind"] == "Deployment":
            template = document["spec"]["template"]
            variables = {v["name"]: v["value"] for v in template["spec"]["containers"][0]["env"]}
            slots[template["metadata"]["labels"]["app"]] = int(variables["MARKOWITZ_JOB_SLOTS"])
    assert slots.pop(served) == 0
    assert sum(slots.values()) > 0


def test_the_proxy_is_given_as_long_to_stop_as_the_replicas():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    proxy, replica = (
        int(services[name]["stop_grace_period"][:-1]) for name in ("nginx", "markowitz")
    )
    assert proxy >= replica > Settings().shutdown_seconds


def replay(root):
    """Run the Dockerfile's steps under `root`. Returns the last variables and the health check."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    text = re.sub(r"(/opt|/src|/var/lib)\b", rf"{root}\1", text)
    for line in text.splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "FROM":
            python = Path(find_python(re.search(r"python:([\d.]+)", rest)[1])).resolve()
            variables = {"PATH": f"{python.parent}:/usr/bin:/bin"}
        elif instruction == "WORKDIR":
            (here := Path(rest)).mkdir()
        elif instruction in ("ARG", "ENV"):
            for name, value in (pair.split("=", 1) for pair in shlex.split(rest)):
                variables[name] = Template(value).substitute(variables)
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            (here / target).mkdir(exist_ok=True)
            for source in sources:
                if (ROOT / source).is_dir():
                    shutil.copytree(ROOT / source, here / target, dirs_exist_ok=True)
                else:
                    shutil.copy(ROOT / source, here / target)
        elif instruction == "RUN":
            step = rest if os.geteuid() == 0 else re.sub(r"-o \d+ -g \d+", "", rest)
            pip = {k: v for k, v in os.environ.items() if k.startswith(("PIP_", "SSL_", "HOME"))}
            subprocess.run(step, shell=True, cwd=here, env=pip | variables, check=True)
        elif instruction == "HEALTHCHECK":
            health_check = json.loads(rest.partition("CMD")[2])
    shutil.rmtree(here)
    shutil.rmtree(root / "opt/build")
    return variables, health_check


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the image's default processor")
def test_the_images_steps_give_a_service_that_needs_to_write_no_code(tmp_path):
    variables, health_check = replay(tmp_path)
    image = tmp_path / "opt/markowitz"
    command = ["env", "-i", *(f"{name}={value}" for name, value in variables.items())]
    if os.geteuid() == 0 and subprocess.run(["unshare", "--mount", "true"]).returncode == 0:
        mount = f'mount --bind -o ro {image} {image} && exec "$@"'
        command = ["unshare", "--mount", "sh", "-c", mount, "sh", *command]
    else:
        subprocess.run(["chmod", "-R", "a-w", image], check=True)
    command += ["NUMBA_DEBUG_CACHE=1", "PYTHONUNBUFFERED=1"]
    with Server(tmp_path, [*command, "markowitz"], cwd="/") as server:
        assert (
            server.post("/optimize", EXAMPLES["optimize"]).json()["solver"]["name"] == "structured"
        )
        assert server.post("/risk-models", EXAMPLES["store_risk_model"]).status_code == 201
        probe = [*command, f"MARKOWITZ_PORT={server.port}", *health_check]
        assert subprocess.run(probe).returncode == 0
    assert subprocess.run(probe).returncode == 1
    # The entry points, and none of the kernels that a compilation would visit.
    loaded = re.findall(r"data loaded.*\.(\w+)-\d+\.py", server.log_path.read_text())
    solver, check = ["sparse_patterns", "segments", "iterate"], ["value_assets", "check_assets"]
    assert loaded == [*solver, *check, "least_values", "solve_box_qp"]
    assert "index saved" not in server.log_path.read_text()
