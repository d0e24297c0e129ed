"""The search and its bounds, against enumeration, closed forms and published instances."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from api_schemas.optimize import OptimizeRequest
from benchmarks.instances import factor_instance
from benchmarks.mandate_requests import sampled
from service.api.reading.document import read
from service.api.reading.optimize.request import read_rebalance
from service.construction.nonconvex import strategy
from service.construction.nonconvex.bound import LagrangianBounds, Node
from service.construction.nonconvex.local_model import duals_of
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.search import PatternSearch
from service.construction.nonconvex.variances import variances, with_diagonals
from service.model.translation import to_program
from service.solvers.solution import SolveOptions
from tests.solving.test_diagnosis import widened
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    changed,
    encode,
    example,
    optimize,
    plain,
    refusal,
)
from tests.support.nonconvex import audited, enumerated, nonconvex_request
from tests.support.published import buy_in_request, published_buy_in, ten_names_cases
from tests.support.reference import NONCONVEX, Reference


def assert_limits_hold(request, answer):
    assert Reference(request).at(answer["weights"])[1] <= 1e-9
    for limit in request["limits"]:
        sizes = np.abs(answer["weights" if "holding" in limit["kind"] else "trades"])
        if limit["kind"] in ("min_holding", "min_trade"):
            assert ((sizes == 0) | (sizes >= np.array(limit["min"]) - 1e-12)).all()
        elif limit["kind"] in NONCONVEX:
            assert np.count_nonzero(sizes) <= limit["max"]


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_small_cases_are_solved_and_proven(first):
    solved = 0
    for seed in range(first, first + 50):
        best = enumerated(request := nonconvex_request(seed))
        if best == -np.inf:
            assert refusal(request | {"options": {"time_limit_seconds": 9}})["status"] == 422, seed
            continue
        answer, solved = optimize(request), solved + 1
        assert answer["status"] == "optimal", seed
        assert answer["objective"] == pytest.approx(best, rel=1e-7, abs=1e-11), seed
        if request["objective"].get("kind") != "max_sharpe":
            assert audited(request, answer["weights"]) == pytest.approx(
                answer["objective"], abs=1e-11
            )
    assert solved > 35


@pytest.mark.parametrize("seed", range(30))
def test_any_multipliers_give_a_bound(seed):
    request, rng = nonconvex_request(seed, ratios=False), np.random.default_rng(seed)
    problem = read_rebalance(read(OptimizeRequest, encode(request)), None).problem
    pieces, best = Pieces(problem, to_program(problem)), enumerated(request)
    program = pieces.program
    bounds = LagrangianBounds(program, pieces, with_diagonals(variances(program, None, np.inf)))
    solution, _ = PatternSearch(program, pieces, SolveOptions()).solve(pieces.valid, None)
    duals = duals_of(bounds, solution, pieces.valid)

    def shaken(values, size):
        if isinstance(values, tuple):
            return tuple(shaken(part, size) for part in values)
        return values * rng.normal(1, size, values.shape) + rng.normal(0, size * 1e-4, values.shape)

    for size in (0, 0.01, 0.1, 1):
        changes = {k: shaken(x, size) for k, x in vars(duals).items() if k != "minorants"}
        node = Node(pieces.valid, pieces.min_counts, pieces.max_counts)
        assert bounds.at(replace(duals, **changes), node).value >= best - 1e-12


def test_the_envelope_of_equal_assets_has_a_closed_form(monkeypatch):
    """K of n alike assets have the variance d / K, and so has their perspective relaxation."""
    monkeypatch.setattr(strategy._Strategy, "_branch", lambda *_: None)
    limits = [INVESTED, LONG_ONLY, {"kind": "holdings_count", "max": 7}]
    answer = optimize(plain(0, 1e-4 * np.eye(40), limits, objective={"kind": "min_variance"}))
    assert answer["objective"] == pytest.approx(-1e-4 / 7)
    assert answer["solver"]["bound"] == pytest.approx(-1e-4 / 7, rel=2e-3)


def test_a_sampled_index_has_a_narrow_gap_that_narrows_on_request():
    answer = optimize(request := sampled(50, 0, 500))
    assert np.count_nonzero(answer["weights"]) == 50
    assert 0.01 < answer["solver"]["gap"] / -answer["objective"] < 0.05
    unasked = optimize(request := sampled(40, 0, 100))
    assert unasked["solver"]["gap"] > 0.002 * -unasked["objective"]
    proven = optimize(request := request | {"options": {"gap": 0.002}})
    assert proven["solver"]["gap"] <= 0.002 * -proven["objective"]
    assert optimize(request)["weights"] == proven["weights"]


def test_time_ends_a_search_with_a_portfolio_and_its_bound():
    request = sampled(50, 0, 500) | {"options": {"gap": 0, "time_limit_seconds": 3}}
    answer = optimize(request)
    assert [warning["code"] for warning in answer["warnings"]] == ["search_cut_short"]
    assert answer["status"] == "feasible"
    assert answer["objective"] < answer["solver"]["bound"] < 0


@pytest.mark.parametrize("seed", range(6))
def test_a_tracking_cap_just_above_the_least_is_met(seed):
    request = sampled(12, seed, 60 + 50 * seed)
    least = optimize(request)["summary"]["active_risk"]
    request["limits"].append({"kind": "risk", "active": True, "max": 1.0001 * least})
    answer = optimize(request | {"objective": {"active": True}})
    assert answer["summary"]["active_risk"] <= 1.0001 * least + 1e-12
    assert np.count_nonzero(answer["weights"]) <= 12


def test_a_count_can_bound_what_the_relaxation_does_not():
    """A0 against A1 has no risk, but takes two names."""
    limits = [{"kind": "holdings_count", "max": 1}]
    request = plain([0.02, 0.01], np.full((2, 2), 0.04), limits, objective={"risk_aversion": 1})
    answer = optimize(request)
    assert (answer["status"], answer["weights"]) == ("optimal", pytest.approx([0.25, 0]))
    assert refusal(changed(request, "/limits/0/max", 2))["code"] == "unbounded"


def test_an_information_ratio_whose_relaxation_has_no_peak():
    mean, covariance = np.array([6, 3, 5]) * 1e-4, 1e-4 * (np.diag([1, 2, 3]) + 0.5)
    limits = [INVESTED, LONG_ONLY, {"kind": "holdings_count", "max": 1}]
    request = plain(mean, covariance, limits, benchmark=1 / 3, portfolio={"weights": 1 / 3})
    request |= {"costs": {"impact": 1e-5}, "objective": {"kind": "max_sharpe", "active": True}}
    assert refusal(changed(request, "/limits/2", ...))["code"] == "unbounded"
    x = np.eye(3)[0] - 1 / 3
    ratio = (mean @ x - 1e-5 * (np.abs(x) ** 1.5).sum()) / np.sqrt(x @ covariance @ x)
    assert optimize(request)["objective"] == pytest.approx(ratio)


@pytest.mark.parametrize("case", range(4))
def test_gurobis_published_portfolios(outside_data, case):
    data = json.loads((outside_data / "published/gurobi_optimods.json").read_text())
    case = data["cases"][case]
    limits = [
        INVESTED,
        {"kind": "leverage", "side": "short", "max": case.get("max_total_short", 0)},
    ]
    limits += [{"kind": "min_holding", "min": case.get("min_position", 0)}]
    limits += [{"kind": "holdings_count", "max": case.get("max_positions", 10)}]
    answer = optimize(
        plain(data["mean"], data["covariance"], limits, objective={"risk_aversion": 50})
    )
    assert answer["status"] == "optimal"
    assert answer["weights"] == pytest.approx(case["weights"], abs=1e-6)


def test_ten_names_of_the_or_library(outside_data):
    cases = ten_names_cases(outside_data, 1)[::5] + ten_names_cases(outside_data, 2)[4::10]
    answers = [(optimize(request), known) for request, known in cases]
    assert np.mean([-answer["objective"] / known - 1 for answer, known in answers]) < 2e-4
    assert all(-answer["solver"]["bound"] <= known * (1 + 1e-8) for answer, known in answers)


def test_published_minimum_buy_in_instance(outside_data):
    request = published_buy_in(outside_data, "pard200_a")
    answer = optimize(request)
    assert_limits_hold(request, answer)
    assert -answer["objective"] == pytest.approx(185.9992, abs=1e-4)
    assert answer["solver"]["gap"] < 0.025 * 185.9992
    assert optimize(request | {"options": {"gap": 0.001}})["solver"]["gap"] <= 0.186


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


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 11])
def test_generated_buy_in_instances_against_a_mixed_integer_solver(seed):
    request, rival = generated_buy_in(seed)
    answer = optimize(request)
    assert_limits_hold(request, answer)
    assert -answer["objective"] <= 1.002 * rival
    assert -answer["solver"]["bound"] <= rival * (1 + 1e-7)


def test_a_hundred_names_out_of_two_thousand():
    request = factor_instance(2000, 50, seed=0).request()
    request["limits"].append({"kind": "holdings_count", "max": 100})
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


def test_a_wide_gap_is_warned_of(monkeypatch):
    monkeypatch.setattr(strategy, "_MOST_FACTORS", 0)
    limits = [INVESTED, LONG_ONLY, {"kind": "holdings_count", "max": 2}]
    answer = optimize(plain(0, 1e-4 * np.eye(9), limits, objective={"kind": "min_variance"}))
    assert answer["solver"]["bound"] == pytest.approx(-1e-4 / 9)
    assert [warning["code"] for warning in answer["warnings"]] == ["wide_gap"]
