"""Minimum sizes and counts, against enumeration and a published instance."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.instances import factor_instance
from service.errors import InfeasibleError, NoSolutionFoundError
from tests.solving.test_diagnosis import widened
from tests.support.calls import INVESTED, LONG_ONLY, changed, example, optimize, plain, refusal
from tests.support.published import buy_in_request, pard200
from tests.support.reference import NONCONVEX, Reference


def assert_limits_hold(request, answer):
    assert Reference(request).at(answer["weights"])[1] <= 1e-9
    for limit in request["limits"]:
        sizes = np.abs(answer["weights" if "holding" in limit["kind"] else "trades"])
        if limit["kind"] in ("min_holding", "min_trade"):
            assert ((sizes == 0) | (sizes >= np.array(limit["min"]) - 1e-12)).all()
        elif limit["kind"] in NONCONVEX:
            assert np.count_nonzero(sizes) <= limit["max"]


def small_case(seed):
    rng = np.random.default_rng(seed)
    size, short = 5, seed % 2
    covariance = np.cov(rng.normal(0, 0.012, (size, 12)) + rng.normal(0, 0.006, 12))
    nonconvex = [
        {"kind": "min_holding", "min": rng.uniform(0.1, 0.3)},
        {"kind": "min_trade", "min": rng.uniform(0.05, 0.2)},
        {"kind": "holdings_count", "max": int(rng.integers(2, 4))},
        {"kind": "trades_count", "max": int(rng.integers(2, 5))},
    ]
    limits = [{"kind": "weight", "min": -0.4 * short, "max": 0.6}]
    limits.append(INVESTED if rng.random() < 0.5 else {"kind": "cash", "min": 0})
    limits += [nonconvex[i] for i in rng.choice(4, rng.integers(1, 4), replace=False)]
    if rng.random() < 0.3:
        limits.append({"kind": "risk", "max": 0.009})
    held = rng.dirichlet(np.ones(size)) * (rng.random(size) < 0.7)
    return plain(
        rng.normal(8e-4, 8e-4, size),
        covariance,
        limits,
        portfolio={"weights": held},
        costs={"half_spread": 1e-4},
        objective={"risk_aversion": 3},
    )


def enumerated(request):
    """The optimum over every way of placing each asset, each solved as a convex request."""
    given = {limit["kind"]: limit for limit in request["limits"]}
    holding, trade = (given.get(kind, {}).get("min", 0) for kind in NONCONVEX[:2])
    most_held, most_traded = (given.get(kind, {}).get("max", 99) for kind in NONCONVEX[2:])
    floor, ceiling = given["weight"]["min"], given["weight"]["max"]
    choices = []
    for held in request["portfolio"]["weights"]:
        sides = [(floor, -holding), (holding, ceiling)] if holding else [(floor, ceiling)]
        ways = [(-9, held - trade), (held + trade, 9)] if trade else [(-9, 9)]
        spans = {(max(a, c), min(b, d)) for a, b in sides for c, d in ways}
        spans |= {(0, 0)} if held == 0 or held >= trade else set()
        spans |= {(held, held)} if holding <= held <= ceiling else set()
        choices.append(
            [(a, b, (a, b) != (0, 0), (a, b) != (held, held)) for a, b in spans if a <= b]
        )
    convex = [limit for limit in request["limits"] if limit["kind"] not in NONCONVEX]
    best = -np.inf
    for pattern in itertools.product(*choices):
        lower, upper, holds, trades = np.array(pattern, dtype=float).T
        reachable = lower.sum() <= 1 + 1e-9 and (
            upper.sum() >= 1 - 1e-9 or "max" not in given["cash"]
        )
        if holds.sum() <= most_held and trades.sum() <= most_traded and reachable:
            box = {"kind": "weight", "min": lower, "max": upper}
            # A priority far above any dual spares the diagnosis of hopeless patterns.
            firm = [
                limit | {"priority": 100} if limit["kind"] == "risk" else limit for limit in convex
            ]
            answer = optimize(request | {"limits": [*firm, box]})
            if answer["summary"]["penalty"] < 1e-9:
                best = max(best, answer["objective"])
    return best


def test_small_cases_against_enumeration():
    losses = []
    for seed in range(60):
        request = small_case(seed)
        best = enumerated(request)
        try:
            answer = optimize(request)
        except (InfeasibleError, NoSolutionFoundError):
            assert best == -np.inf, seed
            continue
        assert_limits_hold(request, answer)
        assert answer["objective"] - 1e-12 <= best <= answer["solver"]["bound"] + 1e-12
        assert answer["status"] == "feasible" or answer["objective"] == pytest.approx(best)
        losses.append((best - answer["objective"]) / abs(best))
    assert len(losses) > 45
    assert np.median(losses) < 1e-6
    assert np.quantile(losses, 0.95) < 0.01


def test_published_minimum_buy_in_instance(outside_data):
    request = pard200(outside_data)
    answer = optimize(request)
    assert_limits_hold(request, answer)
    assert 185.9805 <= -answer["objective"] <= 1.02 * 185.9992
    assert answer["status"] == "feasible"


def generated_buy_in(seed):
    """An instance drawn like the published one, and the value of a good portfolio for it: the
    exact optimum, by HiGHS on perspective cuts, when all covariances are replaced by their mean."""
    rng, size = np.random.default_rng(seed), 200
    upper = np.triu(rng.integers(1, 11, (size, size)), 1)
    covariance = upper + upper.T + np.diag(rng.uniform(2000, 4000, size))
    bounds = np.column_stack((rng.uniform(0.075, 0.125, size), rng.uniform(0.375, 0.425, size)))
    mean, floor = rng.uniform(0.002, 0.01, size), rng.uniform(0.004, 0.009)
    x, squares, on = cp.Variable(size), cp.Variable(size), cp.Variable(size, boolean=True)
    constraints = [cp.sum(x) == 1, 100 * mean @ x >= 100 * floor]
    constraints += [x >= cp.multiply(bounds[:, 0], on), x <= cp.multiply(bounds[:, 1], on)]
    constraints += [squares >= 2 * at * x - at**2 * on for at in np.arange(0.075, 0.15, 0.008)]
    goal = cp.Minimize((np.diag(covariance) - 5.5) @ squares)
    cp.Problem(goal, constraints).solve("HIGHS", mip_rel_gap=1e-3, threads=1)
    return buy_in_request(mean, covariance, bounds, floor), x.value @ covariance @ x.value


@pytest.mark.parametrize("seed", range(12))
def test_generated_buy_in_instances_against_a_mixed_integer_solver(seed):
    request, rival = generated_buy_in(seed)
    answer = optimize(request)
    assert_limits_hold(request, answer)
    assert -answer["objective"] <= 1.02 * rival


def test_a_hundred_names_out_of_two_thousand():
    request = replace(factor_instance(2000, 50, seed=0), most_names=100).request()
    answer = optimize(request)
    assert np.count_nonzero(answer["weights"]) <= 100
    # The obvious heuristic: keep the relaxation's hundred largest, and solve again.
    relaxed = np.abs(optimize(changed(request, "/limits/6", ...))["weights"])
    assert np.count_nonzero(relaxed) > 200
    room = (relaxed >= np.sort(relaxed)[-100]) * 1.0
    rounded = optimize(changed(request, "/limits/6", {"kind": "weight", "min": -room, "max": room}))
    assert rounded["objective"] < answer["objective"] < answer["solver"]["bound"]


def test_the_search_is_deterministic_and_a_slack_limit_is_optimal():
    request = example("nonconvex")
    assert optimize(request)["weights"] == optimize(request)["weights"]
    request["limits"][2:] = [{"kind": "holdings_count", "max": 5}]
    assert optimize(request)["status"] == "optimal"


def test_beside_a_limit_that_needs_the_conic_solver():
    request = example("nonconvex")
    regimes = ({"covariance": 1e-4 * np.diag(x)} for x in ([1, 2, 3, 4, 5], [5, 4, 3, 2, 1]))
    request["limits"] += [{"kind": "risk", "max": 0.0105, "risk_model": x} for x in regimes]
    answer = optimize(request)
    assert answer["solver"]["name"] == "clarabel"
    assert_limits_hold(request, answer)


def test_proven_conflicts_come_with_a_widening():
    request = changed(example("nonconvex"), "/limits/4", {"kind": "trades_count", "max": 1})
    problem = refusal(request)
    assert (problem["code"], problem["conflicts"]) == (
        "infeasible",
        ["holdings_count", "trades_count"],
    )
    assert_limits_hold(loose := widened(request, problem["relaxations"]), optimize(loose))


def test_an_unproven_failure_says_what_was_missed():
    """Each asset is 0 or 60% to 70%, so no number of them makes 100%."""
    limits = [INVESTED, LONG_ONLY | {"max": 0.7}, {"kind": "min_holding", "min": 0.6}]
    problem = refusal(plain([0.002, 0.001], [[1e-4, 0], [0, 1e-4]], limits))
    assert (problem["status"], problem["code"]) == (422, "no_solution_found")
    assert "'cash' is at -20%" in problem["detail"]


def test_a_count_that_cannot_fill_the_budget_is_proven_infeasible():
    assert refusal(changed(example("nonconvex"), "/limits/2/max", 1))["code"] == "infeasible"
