"""What a command loads, and what a first start says."""

import os
import pty
import subprocess
import sys

import pytest

from service.api.operations import warm_up
from tests.support.calls import INVESTED, encode, plain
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


@pytest.mark.parametrize("form", ["csv", "json", "table"])
def test_a_terminal_gets_no_control_codes_from_a_name_and_a_file_gets_the_name(tmp_path, form):
    name = "A\x1b]0;title\x07\x9b2J\rB"
    request = plain([1e-3], [[1e-4]], [INVESTED]) | {"assets": [name]}
    (tmp_path / "request.json").write_bytes(encode(request))
    command = [sys.executable, "-m", "service", "optimize", tmp_path / "request.json"]
    command += ["--format", form]
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "dumb"}  # so that the table has no codes of its own
    subprocess.run(command, cwd=ROOT, env=environment, stdout=terminal, check=True)
    shown = os.read(screen, 2**16).decode()
    for end in (screen, terminal):
        os.close(end)
    assert "title" in shown
    assert shown.replace("\r\n", "").isprintable()
    if form == "csv":
        assert name in subprocess.check_output(command, cwd=ROOT).decode()
