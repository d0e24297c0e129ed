"""A least number of holdings beside a cap on trades, against enumeration."""

import itertools

import numpy as np
import pytest

from api_schemas.optimize import OptimizeRequest
from service.api.reading.document import read
from service.api.reading.optimize.request import read_rebalance
from service.construction.nonconvex.moves import fit_counts
from service.construction.nonconvex.pieces import Pieces
from service.model.translation import to_program
from tests.support.calls import INVESTED, LONG_ONLY, encode, optimize, pasted, plain, refusal
from tests.support.count_floors import feasible_request, small_request
from tests.support.nonconvex import audited, enumerated


def four_names(held, trades):
    limits = [LONG_ONLY, INVESTED, {"kind": "min_holding", "min": 0.1}]
    limits += [{"kind": "holdings_count", "min": 4}, {"kind": "trades_count", "max": trades}]
    return plain([1e-4, 2e-4, 5e-4, 3e-4], 1e-4 * np.eye(4), limits, portfolio={"weights": held})


def test_a_new_name_takes_one_trade_and_its_funding_the_other():
    """The fourth name must be bought, and gains most from all that the first can spare."""
    answer = optimize(four_names([0.4, 0.3, 0.3, 0], trades=2))
    assert (answer["status"], answer["weights"]) == ("optimal", pytest.approx([0.1, 0.3, 0.3, 0.3]))


def test_more_new_names_than_trades_is_proven_infeasible():
    problem = refusal(four_names([1, 0, 0, 0], trades=2))
    assert problem["code"] == "infeasible"
    assert {"holdings_count", "trades_count"} <= set(problem["conflicts"])


def test_a_rounding_keeps_the_counts_whenever_some_pattern_does():
    rng, fitted = np.random.default_rng(0), 0
    for seed in range(40):
        request = read(OptimizeRequest, encode(small_request(seed, 5)))
        problem = read_rebalance(request, None).problem
        pieces = Pieces(problem, to_program(problem))
        for _ in range(10):
            allowed = pieces.valid & (rng.random(pieces.valid.shape) < 0.8)
            losses = np.where(allowed, rng.random(allowed.shape), np.inf)
            patterns = map(np.array, itertools.product(*map(np.flatnonzero, allowed.T)))
            if any(map(pieces.within_counts, patterns)):
                pattern = fit_counts(pieces, losses.argmin(axis=0), losses, pieces.max_counts)
                assert pieces.within_counts(pattern), seed
                assert allowed[pattern, pieces.items].all(), seed
                fitted += 1
    assert fitted > 150


def assert_limits_hold(request, weights):
    """The audit has no Sharpe ratio, and the limits do not depend on the objective."""
    audited(request | {"objective": {}}, weights)


@pytest.mark.parametrize("size", [4, 5, 6])
def test_small_requests_reach_the_enumerated_optimum(size):
    solved = 0
    for seed in range(35, 50):
        best = enumerated(request := small_request(seed, size))
        if best == -np.inf:
            assert refusal(request)["status"] == 422, seed
            continue
        answer, solved = optimize(request), solved + 1
        assert_limits_hold(request, answer["weights"])
        assert answer["objective"] == pytest.approx(best, rel=1e-7, abs=1e-11), seed
        assert answer["solver"]["bound"] >= best - 1e-7 * abs(best) - 1e-11, seed
    assert solved > 9


@pytest.mark.parametrize(("seed", "size"), [(2, 50), (3, 100), (2, 300), (3, 500), (7, 500)])
def test_large_requests_do_as_well_as_the_portfolio_that_they_were_built_around(seed, size):
    request, weights = feasible_request(seed, size)
    answer = optimize(request)
    assert audited(request, answer["weights"]) >= audited(request, weights)


def test_a_bound_on_trades_may_have_to_widen_on_both_sides():
    """The fourth name needs 10%, so the three that are held must each sell a third of that."""
    request = four_names([0.4, 0.3, 0.3, 0], trades=4)
    request["limits"][-1] = {"kind": "trade", "min": -0.01, "max": 0.01}
    cures = {cure["name"]: cure["changes"] for cure in refusal(request)["alternatives"]}
    assert optimize(pasted(request, cures["trade"]))["weights"][3] == pytest.approx(0.1, rel=0.06)


def test_a_search_that_has_run_out_of_branches_does_not_advise_a_longer_one():
    """The fourth name takes a turnover of 10%."""
    request = four_names([0.4, 0.3, 0.3, 0], trades=4)
    request["limits"][-1] = {"kind": "turnover", "max": 0.05}
    problem = refusal(request)
    assert "options.gap" not in problem["detail"]
    assert "A longer search would not help" in problem["detail"]
