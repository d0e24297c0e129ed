"""What a command loads, and what a first start says."""

import subprocess
import sys

from service.api.operations import warm_up
from tests.support.server import ROOT


def test_a_small_request_imports_nothing_that_it_does_not_need():
    command = [sys.executable, "-X", "importtime", "-m", "service", "optimize"]
    done = subprocess.run(
        [*command, "examples/first.json"], cwd=ROOT, capture_output=True, check=True
    )
    loaded = {line.split()[-1] for line in done.stderr.decode().splitlines()}
    assert "numba" in loaded
    slow = {"cvxpy", "scipy.optimize", "scipy.stats", "sqlalchemy", "matplotlib", "pandas", "rich"}
    assert not loaded & {*slow, "api_schemas.backtests", "pydantic_settings", "numba.np.linalg"}


def test_only_a_first_start_says_that_it_compiles(monkeypatch, tmp_path, capsys):
    warm_up.load_kernels(lambda _: None)
    warm_up.load_kernels()
    assert not capsys.readouterr().err
    monkeypatch.setattr("service.solvers.kernel_cache.cache_folder", lambda: tmp_path)
    warm_up.load_kernels()
    assert capsys.readouterr().err.startswith("Compiling the solver")
