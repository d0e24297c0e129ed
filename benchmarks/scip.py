"""SCIP, in an environment of its own. As a command, it checks our answers and bounds against SCIP's
on seeded requests of every nonconvex kind."""

import json
import subprocess
import sys
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import HERE, environment
from service.errors import InfeasibleError, NoSolutionFoundError, TimeLimitError
from tests.support.calls import encode, optimize
from tests.support.nonconvex import Ledger, audited, nonconvex_request

SIZES = (6, 9, 12)
AGREEMENT = 2e-4  # of the objective's size; SCIP's tolerances allow little better


def scip(request, seconds, scale, tolerance=1e-6):
    """`scale` is the size of the objective."""
    given, size = request["risk_model"], len(request["assets"])
    ledger = Ledger({"portfolio": {"weights": np.zeros(size)}} | request)
    if "covariance" in given:
        # The least eigenvalue stays on the diagonal, for SCIP's perspectives.
        covariance = np.array(given["covariance"])
        specific = np.full(size, 0.99 * np.linalg.eigvalsh(covariance)[0])
        root = np.linalg.cholesky(covariance - np.diag(specific))
    else:
        root = given["loadings"] @ np.linalg.cholesky(given["factor_covariance"])
        specific = given["idiosyncratic_variance"]
    volatility = np.sqrt((root**2).sum(axis=1) + specific)
    limits = [_plain(limit, given) for limit in request["limits"]]
    prepared = {key: x for key, x in request.items() if key not in ("risk_model", "portfolio")} | {
        "risk": {"root": root, "specific": specific, "volatility": volatility},
        "limits": limits,
        "bounds": _bounds(request, ledger),
        "held": ledger.held,
        "lots": ledger.lots,
        "unit": float(volatility.mean()),
        **{"seconds": seconds, "scale": scale, "tolerance": tolerance},
    }
    command = [environment("pyscipopt"), HERE / "scip_solve.py"]
    printed = subprocess.check_output(command, input=encode(prepared), stderr=subprocess.DEVNULL)
    return json.loads(printed.splitlines()[-1])


def _plain(limit, model):
    if "annual_max" in limit:
        return limit | {"max": limit["annual_max"] / 252**0.5}
    if limit["kind"] == "factor_exposure":
        column = model["loadings"][:, int(limit["factor"].split("_")[1]) - 1]
        return limit | {"kind": "linear", "coefficients": column}
    return limit


def _bounds(request, ledger):
    lower = np.where(list(map(bool, ledger.lots)), 0.0, -1.0)
    upper = np.where(ledger.barred, ledger.held, 1.0)
    for limit in request["limits"]:
        if limit["kind"] == "weight" and "priority" not in limit:
            origin = request["benchmark"] if limit.get("active") else 0.0
            lower = np.maximum(lower, origin + limit.get("min", -9))
            upper = np.minimum(upper, origin + limit.get("max", 9))
    return lower, upper


def verdict(seed):
    request = nonconvex_request(seed, SIZES[seed % len(SIZES)], most_lots=3, ratios=False)
    try:
        answer = optimize(request | {"options": {"gap": 0, "time_limit_seconds": 20}})
    except (InfeasibleError, NoSolutionFoundError, TimeLimitError):
        theirs = scip(request, 20, 1e-4, 1e-8)
        return "neither has a portfolio" if theirs["best"] is None else f"MISSED {seed}"
    ours, scale = answer["objective"], max(abs(answer["objective"]), 1e-6)
    assert abs(audited(request, answer["weights"]) - ours) < 1e-10
    theirs = scip(request, 20, scale, 1e-8)
    if (
        theirs["best"] is not None
        and theirs["best"] > answer["solver"]["bound"] + AGREEMENT * scale
    ):
        return f"FALSE BOUND {seed}"
    if theirs["status"] == "optimal" and theirs["best"] < ours - AGREEMENT * scale:
        return "SCIP's optimum is below our audited portfolio"
    return f"ours {answer['status']}, SCIP's {theirs['status']}"


if __name__ == "__main__":
    with threadpool_limits(1):
        print(Counter(map(verdict, range(*map(int, sys.argv[1:] or ["300"])))))
