"""cvxportfolio and skfolio, each in an environment of its own, on a problem that all three can
state: long-only and fully invested, with weight caps, spread costs and risk aversion."""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import Caller, data_folder, duration, heading, real_instances, row, running
from benchmarks.instances import factor_instance

HERE = Path(__file__).parent
PEERS = {"cvxportfolio": "1.5.1", "skfolio": "1.12.2"}
VERSIONS = PEERS | {"pyscipopt": "6.3.0", "cvqp": "0.3.0", "riskparityportfolio": "0.6.0"}
UNDECLARED = {"riskparityportfolio": ["jax", "quadprog", "tqdm", "numpy"]}  # what it imports
AVERSION = 10.0


def environment(name):
    """skfolio's cvxpy-base would overwrite this project's cvxpy."""
    folder = HERE / ".peers" / f"{name}-{VERSIONS[name]}"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [
                folder / "bin/pip",
                "install",
                "-q",
                f"{name}=={VERSIONS[name]}",
                *UNDECLARED.get(name, []),
            ],
            check=True,
        )
        (folder / "installed").touch()
    return folder / "bin/python"


def run_peer(name, task, data):
    """`task` names a function of peer_solve.py."""
    with tempfile.TemporaryDirectory() as folder:
        arrays = {key: value for key, value in data.items() if value is not None}
        np.savez(path := Path(folder) / "problem.npz", **arrays)
        command = [environment(name), HERE / "peer_solve.py", task, path]
        printed = subprocess.check_output(command, stderr=subprocess.DEVNULL)
    return json.loads(printed.splitlines()[-1])


def long_only(request, instance):
    return request | {
        "forecast": {"mean": instance.mean.tolist()},
        "costs": {"half_spread": instance.half_spread.tolist()},
        "objective": {"risk_aversion": AVERSION},
        "limits": [
            {"kind": "weight", "min": 0, "max": instance.ceiling},
            {"kind": "cash", "min": 0, "max": 0},
        ],
    }


def objective(instance, weights):
    if instance.covariance is not None:
        variance = weights @ instance.covariance @ weights
    else:
        variance = ((weights @ instance.loadings) ** 2).sum() + instance.specific @ weights**2
    return (
        instance.mean @ weights
        - AVERSION * variance
        - instance.half_spread @ abs(weights - instance.held)
    )


def main():
    cases = {"74 real, dense": real_instances(data_folder(__doc__), 3)[1]}
    cases |= {f"{n:,} x 50": factor_instance(n, 50, seed=0) for n in (500, 2000)}
    heading("Problem", "Our round trip", *(f"{name} {version}" for name, version in PEERS.items()))
    with running() as server:
        caller = Caller(server)
        for label, instance in cases.items():
            instance = replace(instance, held=np.full(len(instance.mean), 1 / len(instance.mean)))
            request = long_only(caller.request_for(instance), instance)
            answer, _, trip = caller.timed(request)
            cells = []
            for name in PEERS:
                outcome = run_peer(name, name, vars(instance) | {"aversion": AVERSION})
                assert (
                    abs(objective(instance, np.array(outcome["weights"])) - answer["objective"])
                    < 2e-6
                )
                cells.append(f"{duration(outcome['seconds'])} ({outcome['seconds'] / trip:.0f}x)")
            row(label, duration(trip), *cells)


if __name__ == "__main__":
    main()
