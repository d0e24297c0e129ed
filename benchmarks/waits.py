"""The waits that people feel, beside release 1.0.0. The two take turns, on the same libraries."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Caller, data_folder, duration, heading, real_instances, row
from service.api.examples import EXAMPLES
from tests.support.server import ROOT, Server, clean_environment

RELEASE = "22ff516"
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


def python(tree, *arguments, **settings):
    """Its output, and the seconds that it took."""
    environment = clean_environment(**settings) | {"OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
    return done.stdout, time.perf_counter() - started


def command(tree, *arguments, **settings):
    return python(tree, "-m", "service", *arguments, **settings)[1]


def first_start(tree):
    with tempfile.TemporaryDirectory() as cache:
        return command(tree, "warm", cache_dir=cache)


def job(server, request, part):
    started = time.perf_counter()
    path = f"/jobs/{server.post('/backtests', request).json()['id']}"
    while (state := server.client.get(path).json()["state"]) != "succeeded":
        assert state in ("queued", "running")
        time.sleep(0.01)
    server.client.get(f"{path}/{part}").raise_for_status()
    return time.perf_counter() - started


def compare(name, measure, both, turns):
    times = np.array([[measure(each) for each in both] for _ in range(turns)])
    ratio = np.median(times[:, 0] / times[:, 1])
    row(name, *map(duration, np.median(times, axis=0)), f"{ratio:.2f}x")


def main(folder):
    data, old = data_folder(__doc__), folder / "old"
    old.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
    trees = old, ROOT
    for tree in trees:
        python(tree, "-m", "compileall", "-q", "service", "api_schemas")
        command(tree, "warm")

    prices = pd.read_csv(ROOT / "examples/prices.csv", index_col=0).iloc[:45, :3]
    study = {"policy": EXAMPLES["submit_backtest"]["policy"]}
    prices.to_csv(folder / "prices.csv")
    (folder / "policy.json").write_text(json.dumps(study))
    files = folder / "policy.json", "--prices", folder / "prices.csv", "--report", folder / "r.html"
    market = {"assets": list(prices), "dates": list(prices.index)}
    study["market"] = market | {"prices": prices.to_numpy().tolist()}

    heading("Wait", "1.0.0", "Now", "Faster by")
    first = ROOT / "examples/first.json"
    compare("`markowitz optimize`", lambda x: command(x, "optimize", first), trees, 9)
    compare("`markowitz backtest`", lambda x: command(x, "backtest", *files), trees, 7)
    with ExitStack() as stack:
        servers = [
            stack.enter_context(Server(tempfile.mkdtemp(dir=folder), cwd=tree)) for tree in trees
        ]
        for part in ("result", "report"):
            compare(f"A job, to its {part}", partial(job, request=study, part=part), servers, 7)
        requests = iter([x.request() for x in real_instances(data, 31) for _ in servers])
        callers = list(map(Caller, servers))
        compare("74 dense assets", lambda x: x.timed(next(requests))[1], callers, 31)
    compare("The paper's days", lambda x: float(python(x, "-c", PAPER, data)[0]), trees, 3)
    compare("The first start", first_start, trees, 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
