"""Histories with gaps, other calendars and events. Results are checked against worked examples, and
against changes to the input that must not matter."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import plain_simulator
from tests.support.calls import LONG_ONLY, changed
from tests.support.markets import fixed_request, run, study_request, weekdays
from tests.support.plain_simulator import PERIODS, ragged_market

FLOOR = {"kind": "cash", "min": 0}
CAREFUL = {
    "forecast": {"historical": {"window": 30}},
    "objective": {"risk_aversion": 20},
    "limits": [LONG_ONLY | {"max": 0.4}, FLOOR],
}
POLICIES = pytest.mark.parametrize(
    "policy", [CAREFUL, {"fixed_weights": {"A0": 0.3, "A1": 0.2, "A2": 0.3, "A3": -0.1}}]
)


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize("rebalance", PERIODS)
@pytest.mark.parametrize("seed", range(8))
def test_a_second_simulator_agrees(seed, rebalance):
    market = ragged_market(seed) | ({"delist_after": 7} if seed % 2 else {})
    request = {
        "market": market,
        "policy": {"fixed_weights": np.random.default_rng(seed).uniform(-0.2, 0.4, 6).tolist()},
        "initial_cash": 1e6,
        "rebalance": rebalance,
        "cash_flows": [
            {"date": market["dates"][t], "amount": x} for t, x in ((9, 2e5), (80, -4e5))
        ],
    }
    assert_allclose(run(request)["series"]["value"], plain_simulator.values(request), rtol=1e-12)


@POLICIES
@pytest.mark.parametrize("seed", range(3))
def test_a_blank_row_changes_nothing(seed, policy):
    request = {"market": ragged_market(seed), "policy": policy, "rebalance": "weekly"}
    other = copy.deepcopy(request)
    for saturday in ("2021-12-04", "2021-09-04"):
        place = np.searchsorted(other["market"]["dates"], saturday)
        other["market"]["dates"].insert(place, saturday)
        other["market"]["prices"].insert(place, [None] * 6)
    assert run(other)["series"] == run(request)["series"]


@POLICIES
@pytest.mark.parametrize("seed", range(3))
def test_dates_after_the_end_change_nothing(seed, policy):
    market = ragged_market(seed)
    shorter = market | {"dates": market["dates"][:100], "prices": market["prices"][:100]}
    whole = run({"market": market, "policy": policy, "end": market["dates"][99]})
    assert whole["series"] == run({"market": shorter, "policy": policy})["series"]


@pytest.mark.parametrize("seed", range(4))
def test_a_column_at_weight_zero_changes_nothing(seed):
    market = ragged_market(seed)
    narrow = market | {
        "assets": ["A0", "A3"],
        "prices": [[row[0], row[3]] for row in market["prices"]],
    }
    weights = {"A0": 0.6, "A3": 0.4}
    rest = {"policy": {"fixed_weights": weights}, "rebalance": "monthly", "benchmark": weights}
    wide, alone = (
        run({"market": m, "outlook": {"paths": 5, "periods": 20}} | rest) for m in (market, narrow)
    )
    assert wide["metrics"] == pytest.approx(alone["metrics"], rel=1e-9)
    assert_allclose(*([q["value"] for q in x["outlook"]] for x in (wide, alone)), rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_holding_the_benchmark_has_no_active_return(seed):
    market = ragged_market(seed) | {"half_spread": 0}
    result = run({"market": market, "policy": {"equal_weights": True}, "benchmark": 1 / 6})
    assert {"delistings", "halts", "listings"} <= set(codes(result))
    assert result["metrics"]["annual_active_risk"] < 1e-12
    assert abs(result["metrics"]["annual_active_return"]) < 1e-12


@pytest.mark.parametrize(("weekmask", "per_year"), [("1111100", 252), ("1111111", 365.25)])
@pytest.mark.parametrize("rebalance", ["daily", "weekly", "monthly"])
def test_an_annual_cap_follows_the_calendar(weekmask, per_year, rebalance):
    """A move of 2% on every date has a known volatility, and the cap sets the weight."""
    days = np.busday_offset("2021-01-04", np.arange(60), weekmask=weekmask)
    prices = 100 * np.cumprod(1 + 0.02 * (-1) ** np.arange(60))
    request = {
        "market": {"assets": ["A"], "dates": days.astype(str), "prices": prices[:, None]},
        "policy": {
            "forecast": {"mean": [[0.001]] * 60},
            "limits": [{"kind": "risk", "annual_max": 0.1}],
        },
        "rebalance": rebalance,
    }
    assert run(request)["series"]["weights"][0] == pytest.approx([0.1 / 0.02 / per_year**0.5])


@pytest.mark.parametrize(("market", "final"), [({}, 1200), ({"delist_after": 5}, 500)])
def test_a_long_halt_is_held_through_unless_a_rule_is_given(market, final):
    prices = [[10, 5], *[[None, 5]] * 9, [12, 5]]
    result = run(fixed_request(prices, [1, 0], delisting_return=-0.5, **market))
    assert result["series"]["value"][-1] == pytest.approx(final)
    assert ("delistings" in codes(result)) == bool(market)


def test_an_asset_closed_on_the_rebalance_date_trades_when_it_opens():
    request = fixed_request([[10, 10], *[[10, 20]] * 4, [10, None], [10, 20], [10, 20]], 0.5)
    result = run(request | {"rebalance": "weekly"})
    assert_allclose(result["series"]["weights"][5:], [[0.5, 2 / 3], [0.5, 0.5], [0.5, 0.5]])
    assert codes(result) == ["halts", "late_rebalances", "borrowed"]


def test_the_benchmark_takes_a_delisting_return_and_then_drops_the_member():
    prices = [[10, 10], *[[10, None]] * 5, [11, None]]
    request = fixed_request(prices, [0, 0], delisting_return=-0.6) | {"benchmark": 0.5}
    assert run(request)["series"]["benchmark_returns"] == pytest.approx([0] * 5 + [-0.3, 0.1])


def test_a_young_asset_does_not_shorten_the_outlooks_history():
    """Prices fall for 100 dates and then rise for 20, which are all that the young asset has."""
    old = 100 * np.cumprod([0.99] * 100 + [1.01] * 20)
    prices = [[price, price if t >= 100 else None] for t, price in enumerate(old)]
    request = fixed_request(prices, [0.99, 0.01]) | {"outlook": {"periods": 60, "block": 2}}
    median = run(request)["outlook"][2]["total_return"]
    assert median == pytest.approx(0.99**50 * 1.01**10 - 1, abs=0.03)


@pytest.mark.parametrize("floor", [0, 0.1])
@pytest.mark.parametrize("extra", [[], [{"kind": "cash", "max": 0.1, "name": "invested"}]])
@pytest.mark.parametrize("lots", [{}, {"whole_shares": True}])
def test_a_hard_cash_floor_holds_after_real_costs(floor, extra, lots):
    request = study_request(40) | lots
    request["market"]["half_spread"] = 0.003
    request["policy"]["costs"] = {"half_spread": 0}
    request["policy"]["limits"] = [LONG_ONLY | {"max": 0.5}, FLOOR | {"min": floor}, *extra]
    found = run(request)["series"]
    least = np.divide(found["cash"], found["value"]).min()
    assert floor - 1e-12 < least < floor + 0.006  # the costs of selling and buying everything
    assert np.min(found["weights"]) >= 0


def test_violations_are_those_of_what_was_held():
    """One share is 40% of the account: none, or one, misses a weight of 20% to 30%."""
    market = {"assets": ["A"], "dates": weekdays(25), "prices": [[400], [401]] * 12 + [[400]]}
    policy = {
        "forecast": {"mean": [[0.001]] * 25},
        "limits": [{"kind": "weight", "min": 0.2, "max": 0.3}],
    }
    result = run({"market": market, "policy": policy, "initial_cash": 1000, "whole_shares": True})
    (weight,) = result["series"]["weights"][0]
    assert result["series"]["limits"][0]["violation"][0] == pytest.approx(
        max(weight - 0.3, 0.2 - weight)
    )
    assert "limits_breached" in codes(result)


@pytest.mark.parametrize(("amount", "trades"), [(-3e5, True), (-100, False)])
def test_a_withdrawal_that_would_breach_a_hard_limit_rebalances(amount, trades):
    request = changed(study_request(40), "/policy/forecast/mean", [[0.001] * 6] * 40)
    request["policy"]["limits"] = [LONG_ONLY | {"max": 0.16}, FLOOR]
    request["policy"]["limits"][0]["priority"] = 1
    request["cash_flows"] = [{"date": request["market"]["dates"][30], "amount": amount}]
    result = run(request | {"rebalance": "never"})
    assert min(result["series"]["cash"]) > -1e-6
    assert (result["series"]["turnover"][10] > 0) == ("withdrawals" in codes(result)) == trades


def test_a_late_trade_has_only_the_rest_of_its_periods_turnover():
    request = changed(study_request(60), "/policy/forecast/mean", [[0.001] * 6] * 60)
    request["policy"]["limits"] = [LONG_ONLY, {"kind": "turnover", "annual_max": 0.6}]
    for t, asset in ((40, 0), (40, 1), (41, 1)):  # 1 and 2 March
        request["market"]["prices"][t][asset] = None
    result = run(request | {"rebalance": "monthly"})
    assert [event["kind"] for event in result["events"]].count("late_rebalance") == 2
    assert (result["infeasible_days"], result["failed_days"]) == (0, 0)
    assert sum(result["series"]["turnover"][20:]) == pytest.approx(0.6 / 12, abs=1e-7)


@pytest.mark.parametrize("bounds", [{"min": 0}, {"min": 0.05}, {"min": 0.05, "max": 0.05}])
def test_sales_for_a_withdrawal_also_pay_their_own_costs(bounds):
    request = changed(study_request(40), "/market/half_spread", 0.005)
    request["policy"] = {
        "forecast": {"mean": [[0.02] * 6] * 40},
        "limits": [LONG_ONLY, {"kind": "cash"} | bounds],
    }
    request["cash_flows"] = [{"date": request["market"]["dates"][30], "amount": -4e5}]
    result = run(request | {"rebalance": "never"})
    cash, value = (result["series"][name][10] for name in ("cash", "value"))
    assert bounds["min"] - 1e-12 < cash / value < bounds["min"] + 1e-3
    assert codes(result)[-1] == "withdrawals"


@pytest.mark.parametrize("start", [0, 20, 38])
def test_an_outlook_is_stressed_wherever_the_run_starts(start):
    request = fixed_request([[10]] * 40, 1) | {"stress": {"return_shift": -0.01}}
    result = run(request | {"start": weekdays(40)[start], "outlook": {"paths": 9, "periods": 30}})
    assert_allclose([q["total_return"] for q in result["outlook"]], 0.99**30 - 1)


def test_a_stress_reaches_an_asset_through_its_halt():
    prices = [[10, 10], *[[None, 10]] * 3, [10, 10], [None, 10], [10, 10]]
    request = fixed_request(prices, [1, 0]) | {"stress": {"return_shift": -0.01}}
    result = run(request | {"benchmark_index": [row[0] for row in prices]})
    assert result["metrics"]["total_return"] == pytest.approx(0.99**6 - 1)
    assert result["metrics"]["annual_active_risk"] < 1e-12


def test_an_outlook_does_not_rebalance_out_of_turn():
    request = fixed_request([[10, 10 * 1.02**t] for t in range(30)], 0.5) | {"rebalance": "never"}
    result = run(request | {"outlook": {"paths": 2, "periods": 10}})
    assert result["outlook"][0]["value"][-1] == pytest.approx(500 + 500 * 1.02**39)
