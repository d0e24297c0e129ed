"""Limits that give way in order."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.errors import InfeasibleError
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    changed,
    encode,
    frontier,
    optimize,
    plain,
    refusal,
)
from tests.support.instances import mandate_request
from tests.support.reference import Reference

# Bringing A0 down to its cap takes a turnover of 0.3.
CAP, TURNOVER = {"kind": "weight", "max": 0.5, "name": "cap"}, {"kind": "turnover", "max": 0.1}


def request_with(*limits):
    request = plain([0.05, 0.04, 0.03], 0.04 * np.eye(3), [*limits, INVESTED, LONG_ONLY])
    return request | {"portfolio": {"weights": [0.8, 0.1, 0.1]}}


def amounts(answer):
    return {gave["name"]: gave["amount"] for gave in answer["relaxed"]}


def with_changes(request, relaxed):
    request = json.loads(encode(request))
    for change in (change for gave in relaxed for change in gave["changes"]):
        request = changed(request, change["pointer"], change["value"])
    return request


@pytest.mark.parametrize(
    ("cap", "turnover", "gave", "weights"),
    [(1, 2, "cap", [0.7, 0.2, 0.1]), (2, 1, "turnover", [0.5, 0.4, 0.1])],
)
def test_the_first_gives_way_and_no_more_than_it_must(cap, turnover, gave, weights):
    answer = optimize(
        request_with(CAP | {"relax_order": cap}, TURNOVER | {"relax_order": turnover})
    )
    assert amounts(answer) == {gave: pytest.approx(0.2, rel=2e-5)}
    assert_allclose(answer["weights"], weights, atol=1e-5)
    (warning,) = (x for x in answer["warnings"] if x["code"] == "limits_relaxed")
    assert gave in warning["message"]


def test_a_later_one_gives_what_the_first_cannot():
    trades = {"kind": "trade", "min": -0.25, "relax_order": 2}
    answer = optimize(request_with(CAP, trades, TURNOVER | {"relax_order": 1}))
    assert list(amounts(answer)) == ["turnover", "trade"]
    assert amounts(answer) == pytest.approx({"turnover": 0.2, "trade": 0.05}, rel=1e-4)


def test_limits_of_one_order_give_the_least_in_all():
    # Turnover's coefficients are a half, so the same move counts double there.
    answer = optimize(request_with(CAP | {"relax_order": 1}, TURNOVER | {"relax_order": 1}))
    assert amounts(answer) == {"cap": pytest.approx(0.2, rel=1e-4)}
    assert answer["relaxed"][0]["assets"] == ["A0"]


def test_an_asset_that_is_stuck_does_not_lift_the_others_cap():
    stuck = {"kind": "trade", "min": {"A0": 0}}
    answer = optimize(request_with(CAP | {"max": 0.15, "relax_order": 1}, stuck))
    assert_allclose(answer["weights"], [0.8, 0.15, 0.05])
    assert answer["limits"][0]["max"] == [0.8, 0.15, 0.15]


def test_nothing_gives_way_in_a_feasible_request():
    answer = optimize(request_with(CAP | {"relax_order": 1}))
    assert "relaxed" not in answer
    assert answer["weights"] == optimize(request_with(CAP))["weights"]


def test_a_conflict_among_the_rest_is_still_an_error():
    problem = refusal(request_with(CAP, TURNOVER, {"kind": "risk", "max": 0.01, "relax_order": 1}))
    assert problem["code"] == "infeasible"
    assert "risk" not in problem["conflicts"]


def test_only_the_groups_that_must_give_way_do():
    limit = {"kind": "group", "by": "sector", "max": 0.5, "relax_order": 1}
    answer = optimize(request_with(limit, TURNOVER) | {"groups": {"sector": ["oil", "gas", "gas"]}})
    assert answer["relaxed"][0]["groups"] == ["oil"]
    bounds = {label: group["max"] for label, group in answer["limits"][0]["groups"].items()}
    assert bounds == pytest.approx({"oil": 0.7, "gas": 0.5}, rel=1e-4)


def test_beside_a_count():
    limits = [{"kind": "risk", "max": 0.1, "relax_order": 1}, {"kind": "holdings_count", "max": 2}]
    answer = optimize(request_with(*limits))
    assert np.count_nonzero(answer["weights"]) == 2
    assert 1 <= amounts(answer)["risk"] / (0.02**0.5 - 0.1) <= 1.051


def test_in_a_frontier():
    answer = frontier(request_with(CAP, TURNOVER | {"relax_order": 1}) | {"points": 3})
    assert amounts(answer) == {"turnover": pytest.approx(0.2, rel=1e-4)}
    assert answer["points"][-1]["weights"] == pytest.approx([0.5, 0.4, 0.1], abs=1e-4)


def test_the_answer_is_that_of_the_changed_request():
    relaxed = 0
    for seed in range(70):
        request, rng = mandate_request(seed), np.random.default_rng(seed)
        for limit in request["limits"][1:]:
            if "priority" not in limit:
                limit["relax_order"] = int(rng.integers(1, 5))
        try:
            answer = optimize(request)
        except InfeasibleError:
            assert Reference(request | {"limits": request["limits"][:1]}).solve() == -np.inf
            continue
        if "relaxed" in answer:
            again = optimize(with_changes(request, answer["relaxed"]))
            assert "relaxed" not in again, seed
            gain, noise = again["objective"] - answer["objective"], 1e-5 * abs(answer["objective"])
            for_some = any(gave.keys() & {"assets", "groups"} for gave in answer["relaxed"])
            assert -noise <= gain <= (np.inf if for_some else noise), seed
            assert Reference(request).solve() == -np.inf, seed
            relaxed += 1
    assert relaxed >= 10


def test_the_amount_is_the_whole_move():
    answer = optimize(request_with({"kind": "risk", "max": 0.1, "relax_order": 1}))
    assert answer["limits"][0]["max"] == pytest.approx(0.1 + amounts(answer)["risk"], abs=1e-15)
    assert answer["summary"]["risk"] <= 0.1 + amounts(answer)["risk"] + 1e-12
