"""Orders that a desk can send, on accounts as desks have them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from service.api.operations import optimize as operation
from service.construction.orders import rounding
from service.errors import InfeasibleError, NoSolutionFoundError, UnboundedError
from tests.support.accounts import FLAVOURS, random_account, small_tracker
from tests.support.audit import Audit
from tests.support.calls import INVESTED, LONG_ONLY, changed, example, optimize, plain

FLOOR = {"kind": "cash", "min": 0}


def book(*limits, **portfolio):
    """Worth 400,000: 100,000 in each of the first two assets, and 200,000 in the third."""
    portfolio = {"shares": [500, 4000, 2500], "cash": 0, "prices": [200, 25, 80]} | portfolio
    request = plain([5e-4, 3e-4, 1e-4], 1e-4 * np.eye(3), limits, costs={"half_spread": 5e-4})
    return request | {"portfolio": {"lot_size": 100} | portfolio}


def tracker(benchmark, covariance, limits=(LONG_ONLY, FLOOR), **portfolio):
    objective = {"kind": "min_variance", "active": True}
    fields = {"benchmark": benchmark, "objective": objective, "portfolio": portfolio}
    return plain(0, covariance, limits, **fields)


def signed(request, answer):
    return Audit(request).orders(answer).tolist()


def codes(answer):
    return [warning["code"] for warning in answer["warnings"]]


@pytest.mark.parametrize("limits", [[LONG_ONLY], []], ids=["long-only", "may short"])
def test_a_liquidation_does_not_go_short_to_pay_its_costs(limits):
    request = book(*limits, {"kind": "cash", "min": 1})
    answer = optimize(request | {"objective": {"kind": "min_variance", "trade_scale": 0}})
    assert signed(request, answer) == [-500, -4000, -2500]
    assert answer["cash_after"] == 399_800
    assert (answer["rounded"]["verdict"], codes(answer)) == ("cash_remainder", ["lots_too_coarse"])
    assert not answer["rounded"]["hard_limits_hold"]


def test_a_locked_name_is_not_sold_to_pay_costs():
    locked = {"kind": "trade", "min": {"A1": 0}, "max": {"A1": 0}}
    answer = optimize(request := book(LONG_ONLY, {"kind": "cash", "min": 0.75}, locked))
    assert signed(request, answer) == [-500, 0, -2500]
    assert (answer["cash_after"], answer["rounded"]["verdict"]) == (299_850, "cash_remainder")


def test_a_breach_is_named_in_the_limits_own_unit():
    """Either order near the band misses it, and only one of them can be paid for."""
    band = {"kind": "weight", "min": 0.9, "max": 1, "name": "core"}
    request = plain([1e-3], [[1e-4]], [band, FLOOR], portfolio={"cash": 1000, "prices": 350})
    answer = optimize(request)
    assert (signed(request, answer), answer["rounded"]["verdict"]) == ([2], "breach")
    assert codes(answer)[:2] == ["orders_breach", "lots_too_coarse"]
    assert "'core' is missed by 0.2, most for 'A0'" in answer["warnings"][1]["message"]

    request["limits"] = [{"kind": "expected_return", "annual_min": 0.2268}, FLOOR]
    message = optimize(request)["warnings"][1]["message"]
    assert "missed by 0.0504 a year, at 17.64% a year" in message


def test_orders_borrow_only_if_their_target_does():
    for cap, cash in ((1, 99.1), (1.5, -501.5)):
        limits = [{"kind": "leverage", "max": cap}]
        request = plain([0.01], [[1e-4]], limits, portfolio={"cash": 1000, "prices": 100})
        assert optimize(request | {"costs": {"half_spread": 1e-3}})["cash_after"] == cash


def test_an_overdraft_that_only_other_limits_force_is_reported():
    limits = [{"kind": "weight", "min": 1, "max": 1}]
    request = plain([0.01], [[1e-4]], limits, portfolio={"cash": 1000, "prices": 100})
    answer = optimize(request | {"costs": {"half_spread": 1e-3}})
    assert (answer["cash_after"], codes(answer)) == (-1, ["cash_overdrawn"])


@pytest.mark.parametrize(("cash", "lot"), [(1e7, 1), (1e5, 0.001), (1e9, 1e-8)])
def test_fixed_weights_give_way_by_no_more_than_the_costs(cash, lot):
    pinned = {"kind": "weight", "min": [0.6, 0.4], "max": [0.6, 0.4]}
    portfolio = {"cash": cash, "prices": [101.3, 45.17], "lot_size": lot}
    request = plain(0, 1e-4 * np.eye(2), [pinned, FLOOR], portfolio=portfolio)
    request |= {"costs": {"half_spread": 5e-4}, "objective": {"kind": "min_variance"}}
    rounded = optimize(request)["rounded"]
    assert 0 <= rounded["cash"] < 2e-5
    assert np.abs(np.subtract(rounded["weights"], [0.6, 0.4])).sum() < 5.3e-4


def test_lots_finer_than_float64_counts_still_leave_only_a_remainder():
    request = book(LONG_ONLY, INVESTED, cash=1e9, lot_size=1e-8)
    assert optimize(request)["rounded"]["verdict"] == "cash_remainder"


def test_a_floor_does_not_force_a_purchase_that_nothing_can_pay_for():
    floors = {"kind": "weight", "min": 0.01}
    request = tracker(1 / 3, 1e-4 * np.eye(3), [floors, FLOOR], cash=9e4, prices=[6e5, 100, 50])
    answer = optimize(request)
    assert (signed(request, answer), answer["rounded"]["verdict"]) == ([0, 300, 600], "breach")


def test_a_remainder_that_one_dear_lot_allows_is_warned_of():
    limits = [LONG_ONLY | {"max": 0.5}, INVESTED]
    answer = optimize(tracker(0.5, 1e-4 * np.eye(2), limits, cash=9e4, prices=[6e5, 100]))
    assert answer["rounded"]["verdict"] == "cash_remainder"
    assert "large_cash_remainder" in codes(answer)


def test_a_count_that_is_inferred_from_a_weight_is_warned_of():
    portfolio = {"weights": [0.25, 0.5], "value": 1000, "prices": [30, 10]}
    answer = optimize(plain(-1e-3, 1e-4 * np.eye(2), [LONG_ONLY], portfolio=portfolio))
    (warning,) = answer["warnings"]
    assert (warning["code"], "close 'A0' are" in warning["message"]) == ("inferred_shares", True)


def test_fractional_lots_give_exact_decimals():
    prices = [700, 1100, 300]
    request = tracker([0.21, 0.33, 0.46], 1e-4 * np.eye(3), prices=prices, lot_size=0.1)
    request["portfolio"] |= {"shares": [0.1, 0, 0.2], "cash": 870}
    answer = optimize(request)
    assert [order["shares"] for order in answer["orders"]] == [0.2, 0.3, 1.3]
    assert [order["value"] for order in answer["orders"]] == [140, 330, 390]
    assert (answer["rounded"]["shares"], answer["cash_after"]) == ([0.3, 0.3, 1.5], 10)


def test_what_the_target_closes_or_leaves_alone_is_not_traded_for_a_trifle():
    answer = optimize(example("orders"))
    assert [order["asset"] for order in answer["orders"]] == ["ALDER", "CEDAR", "ELM", "FIR"]
    assert answer["rounded"]["shares"][4] == 0


def test_dear_shares_substitute_for_each_other():
    """Each dear share is over twice its target, so rounding each alone buys none of them."""
    prices = [410, 420, 430, 440, 450, 70]
    request = tracker(1 / 6, 1e-4 * (np.eye(6) + 2), cash=1000, prices=prices)
    answer, audit = optimize(request), Audit(request)
    least = audit.tracking_error(audit.every_long_only_order()).min()
    assert answer["rounded"]["summary"]["active_risk"] == pytest.approx(least)
    assert codes(answer) == ["lot_exceeds_target", "lots_costly"]
    assert "41% of the portfolio, against a target of 16.7%" in answer["warnings"][0]["message"]
    assert f"{least * 252**0.5:.2%}" in answer["warnings"][1]["message"]


def test_small_trackers_match_enumeration():
    ratios = []
    for seed in range(60):
        audit = Audit(request := small_tracker(seed))
        every = audit.every_long_only_order()
        least = audit.tracking_error(every[audit.cash_after(every) >= 0]).min()
        ratios.append(audit.tracking_error(audit.orders(optimize(request))) / least)
    assert min(ratios) > 1 - 1e-9
    assert np.quantile(ratios, 0.9) < 1.02


def solved_accounts(seeds):
    for seed in seeds:
        request = random_account(seed, sizes=(3, 5, 8, 12))
        try:
            yield seed, Audit(request), optimize(request)
        except (InfeasibleError, NoSolutionFoundError, UnboundedError):
            continue


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_seeded_accounts(flavour):
    accounts = list(solved_accounts(range(FLAVOURS.index(flavour), 100, len(FLAVOURS))))
    assert len(accounts) >= 6
    for seed, audit, answer in accounts:
        orders, rounded = audit.orders(answer), answer["rounded"]
        for order, lot, held in zip(orders, audit.lots, audit.shares, strict=True):
            assert order == -held or Decimal(str(order)) % Decimal(str(lot)) == 0, seed
        assert rounded["weights"] == pytest.approx(audit.weights(orders), abs=1e-12)
        assert rounded["cash"] == pytest.approx(audit.cash_after(orders), abs=1e-12)
        assert rounded["verdict"] == audit.verdict(orders), seed
        assert ("orders_breach" in codes(answer)) == (rounded["verdict"] == "breach")
        if rounded["verdict"] == "breach":
            assert audit.exact_orders(np.array(answer["weights"])) is None, seed
            assert rounded["cash"] >= 0 or orders.max() <= 0, seed


def test_the_exact_search_alone_keeps_the_limits(monkeypatch):
    monkeypatch.setattr(
        rounding.LocalSearch, "repair", lambda self, *_, **__: not self.shortfall_and_loss()[0]
    )
    for seed, audit, answer in solved_accounts(range(100, 125)):
        if answer["rounded"]["verdict"] == "breach":
            assert audit.exact_orders(np.array(answer["weights"])) is None, seed


@pytest.mark.parametrize(
    ("orders", "verdict"),
    [
        ([0, 0, 0], "within_limits"),
        ([0, -100, 0], "cash_remainder"),
        ([-100, -100, 0], "breach"),  # more idle cash than the dearest lot
        ([0, 100, 0], "breach"),  # overdrawn
        ([-600, 4700, 0], "breach"),  # short
    ],
)
def test_the_verdict_does_not_trust_the_rounding(orders, verdict, monkeypatch):
    monkeypatch.setattr(operation, "round_to_lots", lambda *_: np.array(orders, dtype=float))
    assert optimize(book(LONG_ONLY, INVESTED))["rounded"]["verdict"] == verdict


def test_a_small_account_tracks_the_real_stocks(outside_data):
    prices = pd.read_csv(outside_data / "sp100/prices.csv", index_col=0)
    covariance = prices.pct_change().tail(500).cov().to_numpy()
    request = tracker(1 / 74, covariance, cash=5e5, prices=prices.to_numpy()[-1], lot_size=100)
    answer, audit = optimize(request), Audit(request)
    orders = audit.orders(answer)
    assert audit.verdict(orders) == "within_limits"
    assert audit.tracking_error(orders) * 252**0.5 < 0.0242
    assert audit.cash_after(orders) < 0.1


def test_the_cost_of_investing_does_not_hide_what_lots_add_to_tracking_error():
    request = tracker(
        1 / 6, 1e-4 * (np.eye(6) + 2), cash=6000, prices=[410, 420, 430, 440, 450, 70]
    )
    request = changed(request, "/objective/trade_scale", 1) | {"costs": {"half_spread": 5e-4}}
    request["limits"] = [LONG_ONLY, {"kind": "cash", "min": 0, "max": 0.02}]
    answer = optimize(request)
    risks = (
        figures["summary"]["annualized"]["active_risk"] for figures in (answer, answer["rounded"])
    )
    assert (next(risks) < 0.006, next(risks) > 0.01) == (True, True)
    assert "lots_costly" in codes(answer)
