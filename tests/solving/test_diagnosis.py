"""Infeasible and unbounded requests are explained, and the explanations are true."""

import numpy as np
import pytest

from service.errors import InfeasibleError, UnboundedError
from service.solvers import conflicts as explaining
from service.solvers.feasibility import narrowed
from service.solvers.solution import CheckFailedError
from tests.support.calls import INVESTED, SOLVERS, changed, example, optimize, plain, refusal
from tests.support.instances import fenced_request, scenario_request
from tests.support.reference import Reference


def widened(request, relaxations, share=1.0):
    """The request, with both bounds of each named limit moved by `share` of its amount."""
    amounts = {entry["name"]: share * entry["amount"] for entry in relaxations}
    limits = []
    for limit in request["limits"]:
        limits.append(dict(limit))
        for key, sign in (("min", -1), ("max", 1)):
            bound, move = limit.get(key), sign * amounts.get(limit.get("name", limit["kind"]), 0)
            if isinstance(bound, dict):
                limits[-1][key] = {asset: value + move for asset, value in bound.items()}
            elif bound is not None:
                limits[-1][key] = np.add(bound, move)
    return request | {"limits": limits}


def feasible(request, names=None):
    """Whether the independent reference can keep the limits of these names, or all of them."""
    limits = [limit for limit in request["limits"] if names is None or limit["name"] in names]
    return Reference(request | {"limits": limits}).solve(objective=0) > -np.inf


@pytest.mark.parametrize("solver", SOLVERS)
def test_floors_that_sum_past_the_budget(solver):
    request = changed(example("long_only"), "/limits/0/min", 0.25)
    request["limits"][2] = {"kind": "leverage", "max": 3}
    problem = refusal(request | {"options": {"solver": solver}})
    assert (problem["status"], problem["code"]) == (422, "infeasible")
    assert problem["conflicts"] == ["weight", "cash"]
    (relaxation,) = problem["relaxations"]
    assert (relaxation["name"], relaxation["assets"]) == ("weight", request["assets"])
    assert relaxation["amount"] == pytest.approx(0.05, rel=1e-5)


def test_crossing_bounds_name_the_asset():
    request = example("markowitz_plus_plus")
    request["limits"] += [{"kind": "trade", "max": 0.1}, {"kind": "weight", "min": {"FIR": 0.03}}]
    problem = refusal(request)
    assert problem["conflicts"] == ["trade", "weight_2"]
    assert "'FIR'" in problem["detail"]
    assert sum(entry["amount"] for entry in problem["relaxations"]) == pytest.approx(0.03, rel=1e-4)


def test_a_risk_cap_below_the_least_risk():
    covariance = np.diag([1e-4, 4e-4])
    problem = refusal(plain([1e-4, 2e-4], covariance, [INVESTED, {"kind": "risk", "max": 0.008}]))
    assert problem["conflicts"] == ["cash", "risk"]
    (relaxation,) = problem["relaxations"]
    assert relaxation["amount"] == pytest.approx(0.8e-4**0.5 - 0.008, rel=1e-5)


@pytest.mark.parametrize("miss", [1e-4, 1e-6, 1e-8])
def test_a_narrow_miss_is_still_infeasible(miss):
    request = changed(example("long_only"), "/limits/0/max", 0.2 - miss)
    del request["limits"][2]
    problem = refusal(request)
    assert problem["conflicts"] == ["weight", "cash"]
    assert optimize(widened(request, problem["relaxations"]))["status"] == "optimal"


def test_limits_that_leave_one_portfolio():
    request = changed(example("long_only"), "/limits/0/max", 0.2)
    del request["limits"][2]
    assert all(optimize(request, solver)["weights"] == [0.2] * 5 for solver in SOLVERS)


def test_random_conflicts_are_minimal_and_their_relaxations_work():
    checked = 0
    for seed in range(300):
        request = fenced_request(seed)
        try:
            optimize(request)
            continue
        except InfeasibleError as error:
            conflicts = set(error.conflicts)
            relaxations = [relaxation._asdict() for relaxation in error.relaxations]
        assert not feasible(request, conflicts), seed
        assert all(feasible(request, conflicts - {name}) for name in conflicts), seed
        assert optimize(widened(request, relaxations))["status"] == "optimal", seed
        assert not feasible(widened(request, relaxations, 0.98)), seed
        checked += 1
    assert checked > 25


def test_large_problems_are_diagnosed_without_a_conic_solve(monkeypatch):
    monkeypatch.setattr(explaining, "_MOST_CONIC_ENTRIES", 0)
    request = changed(example("long_only"), "/limits/2", {"kind": "risk", "max": 0.001})
    problem = refusal(request)
    assert problem["conflicts"] == ["cash", "risk"]
    assert optimize(widened(request, problem["relaxations"]))["status"] == "optimal"
    request["limits"].append({"kind": "trade", "min": {"ELM": 0.5}})
    assert optimize(widened(request, refusal(request)["relaxations"]))["status"] == "optimal"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("limits", "advice"),
    [
        ([], "hard risk, leverage or weight limit"),
        ([{"kind": "risk", "max": 0.01, "priority": 1e-4}], "priority of 'risk'"),
    ],
)
def test_unbounded_says_what_is_missing(solver, limits, advice):
    with pytest.raises(UnboundedError, match=advice):
        optimize(example("long_only") | {"limits": limits}, solver)


def test_a_riskless_arbitrage_is_named():
    request = plain([2e-4, 1e-4], np.full((2, 2), 1e-4), [{"kind": "risk", "max": 0.01}])
    problem = refusal(request)
    assert problem["code"] == "unbounded"
    assert "'A0', 'A1'" in problem["detail"]
    assert "sees no risk" in problem["detail"]


@pytest.mark.parametrize(
    ("fails", "left"),
    [(lambda kept: len(kept) == 3, {1, 2, 3, 4}), (lambda kept: kept == {1, 2, 3}, {1, 2})],
)
def test_a_limit_leaves_a_conflict_only_by_proof(fails, left):
    def conflicts(kept):
        if fails(kept):
            raise CheckFailedError("did not converge")
        return kept >= {1, 2}

    assert narrowed(frozenset({1, 2, 3, 4}), frozenset({1, 2, 3}), conflicts) == left


@pytest.mark.parametrize("seed", [1100079, 2100319])
def test_a_conflict_is_named_though_a_solve_for_it_fails(seed):
    request = scenario_request(seed)
    request["limits"] = [x | {"name": f"limit {j}"} for j, x in enumerate(request["limits"])]
    named = refusal(request)["conflicts"]
    core = [limit for limit in request["limits"] if limit["name"] in named]
    assert len(core) < 5
    assert Reference(request | {"limits": core}).solve() == -np.inf
