"""/rebalance makes the decision that a back-test makes on the same date."""

import numpy as np
import pytest

from tests.support.calls import INVESTED, LONG_ONLY, answer, changed, refusal
from tests.support.markets import run, study_request

PLAIN = study_request(70, 5, seed=3)
MARKET = PLAIN["market"] | {"half_spread": 3e-4}
PRICES = np.array(MARKET["prices"])
RAGGED = PRICES.astype(object)
RAGGED[:55, 0] = RAGGED[57:62, 1] = None  # one is too new on the day, and one halted
BUDGET = [LONG_ONLY, INVESTED]
TRACKING = {
    "objective": {"kind": "min_variance", "active": True, "trade_scale": 0},
    "limits": BUDGET,
}
STUDIES = {
    "markowitz++": {},
    "ragged": {"market": MARKET | {"prices": RAGGED.tolist()}},
    "weekly, with impact": {
        "market": MARKET | {"volume": 5e7},
        "rebalance": "weekly",
        "policy": changed(PLAIN["policy"], "/costs/impact_scale", 0.05),
    },
    **{
        method: {"policy": changed(PLAIN["policy"], "/forecast/method", method)}
        for method in ("iterated_ewma", "ledoit_wolf", "pca")
    },
    "historical": {
        "policy": {
            "forecast": {"historical": {}},
            "objective": {"risk_aversion": 9, "trade_scale": 0},
            "limits": BUDGET,
        }
    },
    "benchmark": {"policy": TRACKING, "benchmark": [0.5, 0.5, 0.2, -0.2, 0]},
    "index": {"policy": TRACKING, "benchmark_index": PRICES.mean(axis=1).tolist()},
    "mandate": {
        "market": MARKET | {"prices": RAGGED.tolist(), "buy": 2e-4, "quadratic": 1e-3},
        "groups": {"sector": ["a", "a", "b", "b", None]},
        "policy": changed(
            PLAIN["policy"],
            "/limits/3",
            {"kind": "group", "by": "sector", "side": "gross", "max": 0.3},
        ),
    },
    "fixed": {"policy": {"fixed_weights": [0.3, 0.3, 0.2, 0.1, 0.1]}},
    "equal, ragged": {
        "policy": {"equal_weights": True},
        "market": MARKET | {"prices": RAGGED.tolist()},
    },
}
DAY = 60  # a Monday


def rebalance(request):
    return answer("rebalance", request)


@pytest.mark.parametrize("name", STUDIES)
def test_it_gives_the_back_tests_decision_and_orders(name):
    study = PLAIN | {"market": MARKET} | STUDIES[name]
    dates = MARKET["dates"]
    until = [
        run(study | {"whole_shares": True, "start": dates[50], "end": dates[t]})
        for t in (DAY - 1, DAY)
    ]
    before, after = (np.array(result["final_shares"]) for result in until)
    series = until[1]["series"]
    cash = series["cash"][-2] + series["interest"][-1] - series["short_cost"][-1]
    portfolio = {"shares": before, "cash": cash}
    decided = rebalance(study | {"portfolio": portfolio, "date": dates[DAY]})
    assert (decided["date"], decided["assets"]) == (dates[DAY], MARKET["assets"])
    assert (before != after).any()
    assert decided["rounded"]["shares"] == after.tolist()
    duals = [limit["dual"][-1] for limit in series["limits"]]
    assert [x["dual"] for x in decided["limits"][: len(duals)]] == pytest.approx(duals, abs=1e-9)


def test_without_a_policy_it_is_least_variance_and_says_so():
    decided = rebalance({"market": MARKET})
    returns = PRICES[1:] / PRICES[:-1] - 1
    decay = 0.5 ** (np.arange(len(returns))[::-1] / 125)
    weights = np.linalg.solve((returns.T * decay) @ returns, np.ones(5))
    free = rebalance({"market": MARKET | {"half_spread": 0}})
    assert free["weights"] == pytest.approx(weights / weights.sum(), abs=1e-7)
    assert [warning["code"] for warning in decided["warnings"]] == ["default_policy"]
    assert "orders" not in decided


def test_given_weights_have_their_real_risk():
    policy = {"fixed_weights": [1, 0, 0, 0, 0]}
    decided = rebalance({"market": MARKET, "policy": policy, "portfolio": {"cash": 1e9}})
    returns = PRICES[1:, 0] / PRICES[:-1, 0] - 1
    variance = np.average(returns**2, weights=0.5 ** (np.arange(69)[::-1] / 125))
    assert decided["summary"]["risk"] == pytest.approx(variance**0.5)
    assert decided["rounded"]["summary"]["risk"] == pytest.approx(variance**0.5, rel=1e-3)


def test_what_cannot_trade_is_named_and_kept():
    market = MARKET | {"prices": RAGGED.tolist()}
    request = {"market": market, "portfolio": {"shares": {"A1": 100}, "cash": 1e5}}
    decided = rebalance(request | {"date": MARKET["dates"][DAY]})
    said = {warning["code"]: warning["message"] for warning in decided["warnings"]}
    assert ("'A0' has fewer" in said["listings"], "'A1' has no price" in said["halts"]) == (
        True,
        True,
    )
    assert decided["rounded"]["shares"][:2] == [0, 100]
    early = changed(request, "/portfolio/shares/A0", 5) | {"date": MARKET["dates"][40]}
    assert "'A0' is held, but has no price" in refusal(early, rebalance)["detail"]


def test_nothing_trades_on_a_forecast_that_cannot_be_had():
    synthetic = {"market": MARKET, "policy": {"forecast": {"synthetic": {}}}}
    assert "uses the future" in refusal(synthetic, rebalance)["detail"]
    stale = changed(PLAIN, "/policy/forecast/mean/69", [None] * 5)
    assert "No forecast falls on a rebalance" in refusal(stale, rebalance)["detail"]


def test_a_cash_rate_is_needed_only_from_the_start():
    late = changed(PLAIN, "/market/cash_rate", [None] * 20 + [0.03] + [None] * 49)
    assert run(late)["series"] == run(changed(PLAIN, "/market/cash_rate", 0.03))["series"]
    assert "no cash rate by" in refusal(late | {"start": MARKET["dates"][19]}, run)["detail"]


@pytest.mark.parametrize("ratio", [2, 1.5, 0.5])
def test_a_split_is_noticed(ratio):
    prices = PRICES.copy()
    prices[40:, 2] *= PRICES[39, 2] / PRICES[40, 2] / ratio * 1.01
    warnings = rebalance({"market": MARKET | {"prices": prices}})["warnings"]
    assert ("price_jump", "/market/prices/40/2") in [(w["code"], w["pointer"]) for w in warnings]


@pytest.mark.parametrize("halted_for", [4, 5, 30])
def test_an_account_that_holds_its_index_has_nothing_to_hedge_in_a_long_halt(halted_for):
    prices = PRICES.astype(object)
    prices[-halted_for:, 3] = None
    request = {
        "market": MARKET | {"prices": prices.tolist()},
        "portfolio": {"weights": [0.2] * 5},
        "benchmark": [0.2] * 5,
        "policy": TRACKING,
    }
    decided = rebalance(request)
    assert decided["weights"] == pytest.approx([0.2] * 5, abs=0.01)  # the index drifts a little
    assert [warning["code"] for warning in decided["warnings"]] == ["halts"]


def test_a_member_that_is_taken_as_delisted_is_named_with_the_change_that_keeps_it():
    prices = PRICES.astype(object)
    prices[-6:, 3] = None
    request = {"market": MARKET | {"prices": prices.tolist()}, "policy": TRACKING}
    request |= {"benchmark": [0.2] * 5}
    decided = rebalance(request)
    assert decided["weights"] == pytest.approx([0.25, 0.25, 0.25, 0, 0.25], abs=1e-6)
    (warning,) = decided["warnings"]
    assert (warning["code"], "'A3'" in warning["message"]) == ("delistings", True)
    (change,) = warning["changes"]
    kept = rebalance(changed(request, change["pointer"], change["value"]))
    assert [warning["code"] for warning in kept["warnings"]] == ["halts"]
