"""Time runs out at each point of the work in turn, on a clock that counts its own readings."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.mandate_requests import mandate, sampled
from service.api.operations import optimize as operation
from service.api.reading.document import read
from service.api.reading.optimize.request import read_rebalance
from service.api.writing.problems import write_problem
from service.deadline import Deadline
from service.errors import MarkowitzError, TimeLimitError
from service.model.translation import to_program
from service.solvers.dual_newton.solver import DualNewtonSolver
from tests.support.calls import INVESTED, LONG_ONLY, encode, frontier, optimize, plain

ENOUGH = 10**5


def with_fees(request):
    return request | {"costs": request["costs"] | {"fixed": 1e-6}}


def with_prices(request):
    prices = np.random.default_rng(0).lognormal(4, 0.8, len(request["assets"])).round(2)
    return request | {"portfolio": request["portfolio"] | {"prices": prices, "value": 1e7}}


@pytest.fixture
def within(monkeypatch):
    """The answer or the problem, if the clock may be read so many times."""
    ticks = count()
    monkeypatch.setattr(
        "service.deadline.time", SimpleNamespace(monotonic=lambda: 1e3 * next(ticks))
    )
    monkeypatch.setattr(operation, "_ORDERS_SECONDS", 0.0)

    def solve(readings, request, call=optimize):
        try:
            return call(request | {"options": {"time_limit_seconds": 1e3 * readings}})
        except MarkowitzError as error:
            return write_problem(error).model_dump()

    return solve


def codes(answer):
    return {warning["code"] for warning in answer["warnings"]}


def from_the_first_outcome(within, request, readings=(*range(1, 30), 40, 60, 100)):
    """Once some time limit gives an outcome, every longer one must."""
    outcomes = [within(each, request) for each in readings]
    late = [outcome.get("code") == "time_limit" for outcome in outcomes]
    assert late[0]
    assert late == sorted(late, reverse=True)
    assert not late[-1]
    return outcomes[sum(late) :]


@pytest.mark.parametrize("objective", ["max_return", "max_sharpe"])
def test_fees_never_lose_the_portfolio_in_hand(within, objective):
    request = with_fees(mandate("plain", 0, 120))
    request["objective"] = request["objective"] | {"kind": objective}
    answers, best = from_the_first_outcome(within, request), within(ENOUGH, request)
    assert "search_cut_short" in codes(answers[0]) - codes(best)
    for answer in answers:
        weights = np.array(answer["weights"])
        assert weights.min() >= -1e-9
        assert -1e-9 <= 1 - weights.sum() <= 0.002 + 1e-9
        assert np.abs(answer["trades"]).sum() / 2 <= 0.25 + 1e-8
        assert answer["objective"] + answer["solver"]["gap"] >= best["objective"] - 1e-10


def test_a_count_is_kept_by_whatever_is_answered(within):
    for answer in from_the_first_outcome(within, sampled(30, 0, 120)):
        assert np.count_nonzero(answer["weights"]) <= 30


def test_orders_that_are_cut_short_say_so_and_are_judged_as_they_stand(within):
    request = with_prices(mandate("neutral", 0, 120))
    answers = from_the_first_outcome(within, request, range(1, 12))
    assert "search_cut_short" in codes(answers[0])
    misses = [x["message"] for x in answers[0]["warnings"] if x["code"] == "lots_too_coarse"]
    assert {"time_limit_seconds" in message for message in misses} == {True}
    for answer in answers:
        assert answer["weights"] == answers[-1]["weights"]
        missed = [x["name"] for x in answer["rounded"]["limits"] if x["violation"] > 1e-6]
        assert (answer["rounded"]["verdict"] == "breach") == bool(set(missed) - {"cash"})


@pytest.mark.parametrize("more", [{}, {"periods": [{}, {}]}], ids=["optimize", "plan"])
def test_a_proof_of_infeasibility_outlasts_the_search_for_its_cause(within, more):
    limits = [INVESTED, LONG_ONLY, {"kind": "risk", "max": 0.005}, {"kind": "leverage", "max": 2}]
    request = plain([1e-3, 2e-3], 1e-4 * np.eye(2), limits) | more
    problems = from_the_first_outcome(within, request)
    assert {problem["code"] for problem in problems} == {"infeasible"}
    assert "raise options.time_limit_seconds" in problems[0]["detail"]
    assert within(ENOUGH, request)["conflicts"] == ["cash", "risk"]


def test_advice_that_time_left_wider_than_need_be_says_so(within):
    limits = [
        INVESTED,
        {"kind": "weight", "min": 0, "max": 0.1},
        {"kind": "holdings_count", "max": 8},
    ]
    request = plain(np.linspace(1e-4, 2e-4, 20), 1e-4 * np.eye(20), limits)
    request["objective"] = {"risk_aversion": 50}
    for problem in from_the_first_outcome(within, request):
        assert "to 10" in problem["detail"] or "time_limit_seconds" in problem["detail"]
    assert "time_limit_seconds" not in within(ENOUGH, request)["detail"]


def test_a_frontiers_first_search_leaves_time_for_the_others(within):
    request = with_fees(mandate("plain", 0, 120)) | {"points": 8}
    answer = within(300, request, frontier)
    assert "search_cut_short" in codes(answer)
    assert len({tuple(point["weights"]) for point in answer["points"]}) > 4


def test_the_kernels_watch_the_clock_themselves():
    request = read(operation.OptimizeRequest, encode(mandate("plain", 0, 120)))
    program = to_program(read_rebalance(request, None).problem)
    with pytest.raises(TimeLimitError):
        DualNewtonSolver(program).solve(None, Deadline.after(-1.0))
