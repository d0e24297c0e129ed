"""Minimum sizes that fill the budget, against published values, proofs and enumeration."""

import highspy
import numpy as np
import pytest

from service.construction.nonconvex import strategy
from service.construction.nonconvex.knapsack import KnapsackProgram
from tests.construction.test_nonconvex import assert_limits_hold
from tests.support.calls import optimize
from tests.support.nonconvex import enumerated, nonconvex_request
from tests.support.published import drawn_buy_in, published_buy_in


@pytest.mark.parametrize(("name", "known"), [("pard300_i", 272.4277), ("pard400_f", 395.6685)])
def test_published_instances_reach_the_best_known_variance(outside_data, name, known):
    answer = optimize(request := published_buy_in(outside_data, name))
    assert_limits_hold(request, answer)
    assert -answer["objective"] <= known * (1 + 2e-4)
    assert 0.99 * known <= -answer["solver"]["bound"] <= known


@pytest.mark.parametrize(("seed", "size"), [(230, 200), (102, 300), (100, 400)])
def test_drawn_instances_are_near_the_bound_of_a_longer_search(seed, size):
    """Rounding and swaps alone leave each of these 0.2% to 2% above the optimum."""
    answer = optimize(request := drawn_buy_in(seed, size))
    assert_limits_hold(request, answer)
    longer = optimize(request | {"options": {"gap": 5e-4}})
    assert -answer["objective"] <= -longer["solver"]["bound"] * (1 + 1e-3)
    assert answer["solver"]["bound"] >= longer["objective"]


def test_knapsack_steps_keep_the_bound_valid_beside_every_other_term(monkeypatch):
    """Small requests are made to take the path of large ones, so that enumeration can judge it."""
    proposals, propose = [], KnapsackProgram.proposal

    def counted(*arguments):
        proposals.append(propose(*arguments))
        return proposals[-1]

    monkeypatch.setattr(KnapsackProgram, "proposal", counted)
    monkeypatch.setattr(strategy, "has_tight_minimums", lambda *_: True)
    for name in ("_SMALL", "_CLOSE", "_CLOSE_IN_TAX"):
        monkeypatch.setattr(strategy, name, 0)
    for seed in range(20):
        if (best := enumerated(request := nonconvex_request(seed))) > -np.inf:
            answer, slack = optimize(request), 1e-7 * abs(best) + 1e-11
            assert answer["objective"] - slack <= best <= answer["solver"]["bound"] + slack, seed
    assert len(proposals) > 5


def test_the_answer_is_the_same_after_the_caller_has_sized_the_threads_of_highs():
    expected = optimize(request := drawn_buy_in(101, 300))["weights"]
    highspy.Highs.resetGlobalScheduler(True)
    try:
        theirs = highspy.Highs()
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 2)
        theirs.run()
        assert optimize(request)["weights"] == pytest.approx(expected)
    finally:
        highspy.Highs.resetGlobalScheduler(True)
