"""How long a user waits for a command, a job, a solve, a long back-test and the first start."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Caller, data_folder, duration, heading, real_instances, row
from service.api.examples import EXAMPLES
from tests.support.server import ROOT, Server, clean_environment

PAPER = """
import pathlib, sys, time
from benchmarks.common import paper_study
from service.backtest.simulator import simulate
for _ in range(2):
    study = paper_study(pathlib.Path(sys.argv[1]))
    started = time.perf_counter()
    simulate(study, study.make_policy({}))
print(time.perf_counter() - started)
"""


def python(*arguments, **settings):
    """Run Python in a new process, and return its output and the seconds that it took."""
    environment = clean_environment(**settings) | {"OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)
    return done.stdout, time.perf_counter() - started


def command(*arguments, **settings):
    return python("-m", "service", *arguments, **settings)[1]


def first_start():
    with tempfile.TemporaryDirectory() as cache:
        return command("warm", cache_dir=cache)


def job(server, request, part):
    started = time.perf_counter()
    path = f"/jobs/{server.post('/backtests', request).json()['id']}"
    while (state := server.client.get(path).json()["state"]) != "succeeded":
        assert state in ("queued", "running")
        time.sleep(0.01)
    server.client.get(f"{path}/{part}").raise_for_status()
    return time.perf_counter() - started


def report(name, measure, runs):
    """Print the median of the seconds that `measure` returns, over that many runs."""
    row(name, duration(np.median([measure() for _ in range(runs)])))


def main(folder):
    data = data_folder(__doc__)
    # Compile the bytecode and the kernels first, so that only the last row pays for compiling.
    python("-m", "compileall", "-q", "service", "api_schemas")
    command("warm")

    prices = pd.read_csv(ROOT / "examples/prices.csv", index_col=0).iloc[:45, :3]
    study = {"policy": EXAMPLES["submit_backtest"]["policy"]}
    prices.to_csv(folder / "prices.csv")
    (folder / "policy.json").write_text(json.dumps(study))
    files = folder / "policy.json", "--prices", folder / "prices.csv", "--report", folder / "r.html"
    market = {"assets": list(prices), "dates": list(prices.index)}
    study["market"] = market | {"prices": prices.to_numpy().tolist()}

    heading("Wait", "Median")
    report("`markowitz optimize`", partial(command, "optimize", ROOT / "examples/first.json"), 9)
    report("`markowitz backtest`", partial(command, "backtest", *files), 7)
    with Server(tempfile.mkdtemp(dir=folder)) as server:
        for part in ("result", "report"):
            report(f"A job, to its {part}", partial(job, server, study, part), 7)
        requests = iter([instance.request() for instance in real_instances(data, 31)])
        caller = Caller(server)
        report("74 dense assets", lambda: caller.timed(next(requests))[1], 31)
    report("The paper's days", lambda: float(python("-c", PAPER, data)[0]), 3)
    report("The first start", first_start, 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
