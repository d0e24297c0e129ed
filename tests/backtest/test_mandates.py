"""Group limits, costs by side, fixed fees and limits that may be widened, in back-tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import INVESTED, LONG_ONLY, changed, refusal
from tests.support.markets import fixed_request, run, study_request
from tests.support.plain_simulator import ragged_market

SECTORS = {"sector": ["a", "a", "b", "b", "c", None]}


def study_with(*limits, **fields):
    request = changed(study_request(90), "/policy/limits", list(limits))
    return changed(request, "/policy/objective", {"risk_aversion": 3}) | fields


def test_the_market_charges_each_side_its_own_rate():
    costs = {"buy": [0.005, 0.02], "sell": 0.001, "quadratic": 0.01}
    request = fixed_request([[10, 10]] * 2, [0.6, -0.2], **costs) | {"rebalance": "never"}
    paid = 0.6 * 0.005 + 0.2 * 0.001 + 0.01 * (0.36 + 0.04)
    assert run(request)["series"]["value"][-1] == pytest.approx(1000 * (1 - paid))


def test_a_cost_stated_on_one_side_holds_on_both():
    request = study_with({"kind": "leverage", "max": 1})
    paths = ("/market/buy", "/policy/costs/buy")
    market, policy = (run(changed(request, path, 1e-3))["series"]["value"] for path in paths)
    assert market == policy != run(request)["series"]["value"]


@pytest.mark.parametrize("against_an_index", [False, True])
def test_a_group_limit_is_its_rows_on_ragged_data(against_an_index):
    market = ragged_market(2) | {"half_spread": 1e-4}
    policy = {"forecast": {"historical": {}}, "objective": {"risk_aversion": 3}}
    request = {"market": market, "rebalance": "weekly", "groups": SECTORS}
    if against_an_index:
        request["benchmark_index"] = [row[0] for row in market["prices"]]
        policy["objective"]["active"] = True
    soft = {"min": -0.1, "max": 0.25, "priority": 0.002}
    members = (["A0", "A1"], ["A2", "A3"], ["A4"])
    grouped, rows = (
        run(request | {"policy": policy | {"limits": [{"kind": "leverage", "max": 1.5}, *limits]}})
        for limits in (
            [{"kind": "group", "by": "sector"} | soft],
            [{"kind": "linear", "members": assets} | soft for assets in members],
        )
    )
    assert_allclose(grouped["series"]["value"], rows["series"]["value"], rtol=1e-7)


def test_limits_give_way_where_the_policy_would_have_held():
    turnover = {"kind": "turnover", "max": 0.001}
    stuck = run(study_with(INVESTED, LONG_ONLY, turnover))
    assert not np.any(stuck["series"]["weights"])
    result = run(study_with(INVESTED, LONG_ONLY, turnover | {"relax_order": 1}))
    assert np.sum(result["series"]["weights"], axis=1) == pytest.approx(1, abs=1e-3)
    (event,) = (x for x in result["events"] if x["kind"] == "limits_relaxed")
    assert event["date"] == result["series"]["dates"][0]
    assert "limits_relaxed" in [warning["code"] for warning in result["warnings"]]


def test_a_calibrated_group_limit_keeps_its_hard_answer():
    cap = {"kind": "group", "by": "sector", "side": "long", "max": 0.2, "name": "sectors"}
    request = study_with({"kind": "leverage", "max": 1.5}, cap, groups=SECTORS)
    rules = {"sectors": {"fraction_of_max": 1.01}}
    (found,) = run(request | {"priorities": rules}, "calibration")["priorities"]
    soft = run(changed(request, "/policy/limits/1/priority", found["priority"]))
    assert found["priority"] > 0
    assert_allclose(soft["series"]["value"], run(request)["series"]["value"], rtol=1e-5)


def test_the_market_charges_a_fee_for_each_order():
    request = fixed_request([[10, 10, 10]] * 2, [0.6, 0.2, 0], fixed=0.001, fixed_currency=2)
    assert run(request | {"rebalance": "never"})["series"]["value"][-1] == pytest.approx(994)


@pytest.mark.parametrize("whole_shares", [False, True])
def test_a_policy_that_knows_of_fees_trades_less_often(whole_shares):
    request = study_with(LONG_ONLY, {"kind": "cash", "min": 0}, whole_shares=whole_shares)
    request |= {
        "end": request["market"]["dates"][40],
        "market": request["market"] | {"fixed_currency": 300, "half_spread": 0},
    }
    aware, blind = (
        run(x)["series"] for x in (request, changed(request, "/policy/costs/fixed_currency", 0))
    )
    for series in (aware, blind):
        orders = np.array(series["trading_cost"]) / 300
        assert_allclose(orders, orders.round(), atol=1e-9)
        assert min(series["cash"]) >= -1e-6
    assert 0 < sum(aware["trading_cost"]) < sum(blind["trading_cost"])


def test_a_back_test_has_no_tax():
    problem = refusal(study_with({"kind": "realized_gain", "max": 0}), run)
    assert "realized_gain" in problem["detail"]
    assert "back-tests" in problem["detail"]
