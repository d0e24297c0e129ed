"""The wheel and a git install each serve from outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from service.api.examples import EXAMPLES
from tests.support.server import ROOT, Server

pytestmark = pytest.mark.integration
TOOLS = Path(sys.executable).parent
IN_PROCESS = """
import markowitz
answer = markowitz.optimize(
    forecast={"mean": [4e-4]}, risk_model={"covariance": [[1e-4]]}, objective={"risk_aversion": 4}
)
assert abs(answer.weights.sum() - 0.5) < 1e-9
"""


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for candidate in (
        *pyenv.glob(f"versions/{version}.*/bin/python"),
        *(shutil.which(f"python{version}", path=folder) for folder in os.get_exec_path()),
    ):
        if candidate and subprocess.run([candidate, "-c", ""], capture_output=True).returncode == 0:
            return candidate
    pytest.skip(f"Python {version} is neither on the PATH nor in pyenv")


@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_installs_serve(version, tmp_path):
    environment = tmp_path / "environment"
    subprocess.run([find_python(version), "-m", "venv", environment], check=True)
    subprocess.run(
        [TOOLS / "hatchling", "build", "--target", "wheel", "--directory", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    # The dependencies come from the wheel's own list, at the locked versions.
    install = [TOOLS / "uv", "pip", "install", "--quiet", "--python", environment / "bin/python"]
    subprocess.run([*install, "--constraint", ROOT / "requirements/run.txt", wheel], check=True)
    pip = [environment / "bin/pip", "--quiet"]
    for source in ("wheel", "git"):
        if source == "git":
            subprocess.run([*pip, "uninstall", "--yes", "markowitz-service"], check=True)
            subprocess.run([*pip, "install", f"git+file://{ROOT}"], cwd=tmp_path, check=True)
        with Server(tmp_path, [environment / "bin/markowitz"], cwd=tmp_path) as server:
            assert (
                server.post("/optimize", EXAMPLES["optimize"]).json()["solver"]["name"]
                == "structured"
            )
            job = server.post("/backtests", EXAMPLES["submit_backtest"]).json()
            assert server.finished(job["id"])["state"] == "succeeded"
            assert "Monthly returns" in server.client.get(f"/jobs/{job['id']}/report").text
        subprocess.run([environment / "bin/python", "-c", IN_PROCESS], cwd=tmp_path, check=True)
