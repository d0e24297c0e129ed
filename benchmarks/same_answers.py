"""Show that a change to the code changes no answer.

    python -m benchmarks.same_answers record FILE
    python -m benchmarks.same_answers compare FILE [KIND ...]

Answers and errors must agree in every digit and every word, apart from timings. A field that only
the new answer has is counted, but is no difference.
"""

import argparse
import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.mandate_requests import CONVEX, mandate, sampled
from service.api.examples import EXAMPLES
from service.api.operations.catalog import BY_NAME
from service.api.operations.records import Submission
from service.api.writing.problems import write_problem
from service.errors import MarkowitzError
from tests.support import calls, count_floors, features, instances, markets
from tests.support.accounts import random_account
from tests.support.coarse_accounts import coarse_account
from tests.support.nonconvex import nonconvex_request

UNCOMPARED = {"seconds", "cached", "version"}
SLOWEST_SECONDS = 0.8  # a slower request is not recorded, so that comparing stays quick
OPERATIONS = {"plan": "optimize_plan", "backtest": "submit_backtest"}


def with_options(request, **options):
    return request | {"options": request.get("options", {}) | options}


def backtests(seed):
    request = markets.study_request(50, 6, seed)
    prices = request["market"]["prices"]
    if seed % 2:  # a late listing, a halt and a delisting
        for rows, asset in ((range(12), 0), (range(25, 28), 1), (range(35, 50), 2)):
            for row in rows:
                prices[row][asset] = None
        request["market"]["delist_after"] = 5
    if seed % 3 == 0:
        request["whole_shares"] = True
    if seed % 4 == 0:
        request["policy"]["limits"][1] = {"kind": "cash", "min": 0, "max": 0.01}
    flow = {"date": request["market"]["dates"][40], "amount": (-1) ** seed * 1e5}
    return request | {"cash_flows": [flow], "benchmark": 1 / 6 if seed % 2 == 0 else None}


def requests():
    """Each as its kind, its operation's name, and itself."""
    for seed in range(60):
        yield "convex", "optimize", with_options(instances.random_request(seed), attribution=True)
    for seed in range(30):
        yield "convex", "optimize", instances.mandate_request(seed, own_models=seed % 5 == 0)
        yield "nonconvex", "optimize", nonconvex_request(seed)
        yield "orders", "optimize", random_account(seed)
    for seed in range(16):
        solver = "osqp" if seed % 4 == 0 else "clarabel"
        yield "conic", "optimize", with_options(instances.random_request(seed), solver=solver)
        yield "conic", "optimize", with_options(instances.scenario_request(seed), solver="clarabel")
        yield (
            "interior",
            "optimize",
            with_options(instances.scenario_request(seed), attribution=True),
        )
        yield "interior", "optimize_plan", instances.plan_request(seed)
        yield "interior", "optimize", with_options(instances.budget_request(seed), attribution=True)
        yield "convex", "optimize", instances.sharpe_request(seed)
        yield "orders", "optimize", coarse_account(seed + 20)
        yield "nonconvex", "optimize", nonconvex_request(seed, size=12)
    for seed in range(6):
        yield "nonconvex", "optimize", count_floors.feasible_request(seed, 30)
        yield "backtest", "submit_backtest", backtests(seed)
    for name in (*CONVEX, "tickets"):
        yield "convex" if name in CONVEX else "nonconvex", "optimize", mandate(name, 0, 400)
    yield "nonconvex", "optimize", sampled(40, 0, 300)
    for size in (30, 60):
        sizes = np.random.default_rng(size).uniform(0.075, 0.125, size)
        request = sampled(size, 0, size)
        request["limits"][2:] = [{"kind": "min_holding", "min": sizes}]
        yield "nonconvex", "optimize", request
    for seed in range(120):
        route, _, request = features.drawn(seed, tuple(features.ROUTES))
        kind = "backtest" if route in ("backtest", "rebalance") else "combined"
        yield kind, OPERATIONS.get(route, route), features.request_for(route, request)
    for name, request in EXAMPLES.items():
        if name not in ("optimize_batch", "store_risk_model"):
            yield "backtest" if name.startswith("submit") else "combined", name, request


def outcome(name, request):
    try:
        if isinstance(operation := BY_NAME[name], Submission):
            return markets.run(request, operation.kind)
        return calls.answer(name, request)
    except MarkowitzError as error:
        return json.loads(write_problem(error).model_dump_json())


def differences(old, new, added, pointer=""):
    if isinstance(old, dict) and isinstance(new, dict):
        added.update(new.keys() - old.keys())
        for key in old.keys() - UNCOMPARED:
            yield from differences(old[key], new.get(key, "(missing)"), added, f"{pointer}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, added, f"{pointer}/{index}")
    elif old != new:
        yield f"{pointer}: {str(old)[:200]} became {str(new)[:200]}"


def record(path):
    kinds = Counter()
    with path.open("w") as file:
        for kind, name, request in requests():
            request, started = json.loads(calls.encode(request)), time.process_time()
            answer = outcome(name, request)
            if time.process_time() - started < SLOWEST_SECONDS:
                kinds[kind, answer.get("code", "answered")] += 1
                print(json.dumps([kind, name, request, answer]), file=file)
    print(*(f"{count} {' '.join(key)}" for key, count in sorted(kinds.items())), sep="\n")


def compare(path, kinds):
    compared, changed, added = 0, 0, Counter()
    for number, line in enumerate(path.read_text().splitlines(), 1):
        kind, name, request, old = json.loads(line)
        if kind in kinds or not kinds:
            compared += 1
            if found := next(differences(old, outcome(name, request), added), None):
                changed += 1
                print(f"Line {number} ({kind}, {name}) {found}")
    print(f"{changed} of {compared} answers differ. New fields: {dict(added) or 'none'}.")
    return changed or not compared


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("kinds", nargs="*")
    given = parser.parse_args()
    if given.action == "record":
        record(given.file)
    else:
        sys.exit(bool(compare(given.file, given.kinds)))
