"""Windows is only simulated: Python's Unix-only modules and names are taken away."""

import pytest

from tests.python.test_neighbour import run_script

WITHOUT_UNIX = """
import multiprocessing.context, os, signal, socket, sys
# These choose by `sys.platform`, and have another branch for Windows.
import asyncio, concurrent.futures.process, multiprocessing.synchronize, platformdirs, subprocess
import multiprocessing.popen_spawn_posix

for name in (
    "fcntl grp pty pwd readline resource syslog termios tty uvloop "
    "multiprocessing.forkserver multiprocessing.popen_fork multiprocessing.popen_forkserver"
).split():
    sys.modules[name] = None
for module, names in (
    (os, "fork getuid geteuid killpg nice posix_fallocate sched_getaffinity wait"),
    (signal, "SIGALRM SIGHUP SIGKILL ITIMER_REAL alarm pthread_sigmask setitimer"),
    (socket, "AF_UNIX"),
    (multiprocessing.context, "ForkContext ForkProcess ForkServerContext ForkServerProcess"),
):
    for name in names.split():
        vars(module).pop(name, None)
"""
PACKAGE = """
import httpx, markowitz
prices = markowitz.read_prices("examples/prices.csv")
least = {"objective": {"kind": "min_variance"}, "limits": [{"kind": "cash", "max": 0}]}
stored = markowitz.store_risk_model(covariance=prices.pct_change().cov())
answer = markowitz.optimize(risk_model=stored, **least, options={"solver": "clarabel"})
assert abs(answer.weights.sum() - 1) < 1e-9
job = markowitz.submit_backtest(market={"prices": prices}, policy=least)
assert "Monthly returns" in markowitz.get_job_report(job.id).html
assert markowitz.rebalance(market={"prices": prices}, portfolio={"cash": 1e5}).orders.size
reply = httpx.MockTransport(lambda _: httpx.Response(200, text=answer.raw.model_dump_json()))
client = markowitz.Client("http://127.0.0.1", transport=reply)
assert client.optimize(assets=list(prices), risk_model=stored, **least).raw == answer.raw
"""
COMMANDS = """
from service.cli.main import main
report = sys.argv[1]
for status, line in (
    (0, "--help"),
    (0, "openapi"),
    (0, "warm"),
    (0, f"optimize examples/orders.json --format table --report {report}"),
    (0, "optimize examples/nonconvex.json"),
    (0, "plan examples/liquidation_plan.json"),
    (0, "frontier examples/frontier.json"),
    (0, "inspect examples/holdings.csv"),
    (0, "rebalance --prices examples/prices.csv --holdings examples/holdings.csv"),
    (0, f"backtest examples/policy.json --prices examples/prices.csv --report {report}"),
    (1, "serve"),
):
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as stop:
        assert stop.code == status, line
"""


@pytest.mark.parametrize("script", [PACKAGE, COMMANDS], ids=["package", "commands"])
def test_what_needs_no_server_needs_no_unix(tmp_path, script):
    database = f"sqlite:///{tmp_path}/markowitz.db"
    run_script(tmp_path, WITHOUT_UNIX + script, tmp_path / "report.html", database_url=database)
