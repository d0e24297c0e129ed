"""Orders in whole lots, valued here from the orders alone."""

import itertools

import numpy as np
import pytest

from service.api.operations import optimize as operation
from service.construction.orders.fill import fill
from service.model import forms
from service.model.limits import Concentration
from tests.support.audit import Audit
from tests.support.calls import INVESTED, LONG_ONLY, changed, example, optimize, plain, refusal
from tests.support.reference import Reference


def filled(request, answer):
    """Signed orders, weights, cash after spread costs, and the value before."""
    portfolio = request["portfolio"]
    vector = Reference(request).vector
    prices, shares = vector(portfolio["prices"]), vector(portfolio.get("shares"))
    signs = {"buy": 1, "sell": -1}
    orders = vector({o["asset"]: signs[o["side"]] * o["shares"] for o in answer["orders"]})
    value = portfolio["cash"] + shares @ prices
    cost = np.abs(orders) @ prices * request.get("costs", {}).get("half_spread", 0)
    return (
        orders,
        (shares + orders) * prices / value,
        portfolio["cash"] - orders @ prices - cost,
        value,
    )


def account_case(seed, size, value):
    rng = np.random.default_rng(seed)
    prices = np.round(rng.lognormal(4, 1, size), 2)
    shares = np.floor(rng.dirichlet(np.ones(size)) * value * rng.random() / prices)
    limits = [
        {"kind": "weight", "min": -0.2 * (seed % 2), "max": min(3 / size, 0.6)},
        {"kind": "cash", "min": 0.01 * (seed % 3)},
        {"kind": "risk", "max": 0.016 / size**0.4},
        {"kind": "leverage", "max": 1.3},
        {"kind": "linear", "members": ["A0", "A1"], "max": 2 / size},
        {"kind": "concentration", "count": 2, "max": 5 / size},
    ]
    covariance = np.cov(rng.normal(0, 0.015, (size, 3 * size)))
    portfolio = {"shares": shares, "cash": value - shares @ prices, "prices": prices}
    portfolio["lot_size"] = float(rng.choice([1, 10]))
    request = plain(rng.normal(1.5e-3, 1.5e-3, size), covariance, limits, portfolio=portfolio)
    return request | {"costs": {"half_spread": 5e-4}}


@pytest.mark.parametrize(("size", "value"), [(4, 5e3), (10, 3e4), (30, 1e6), (30, 1e10)])
def test_rounding_keeps_hard_limits_and_pays_the_costs(size, value):
    for seed in range(25):
        request = account_case(seed, size, value)
        answer = optimize(request)
        orders, weights, cash, value = filled(request, answer)
        shares, lot = request["portfolio"]["shares"], request["portfolio"]["lot_size"]
        assert ((orders % lot == 0) | (orders == -shares)).all()
        assert cash >= request["limits"][1]["min"] * value - 1e-12 * value, seed
        assert answer["cash_after"] == pytest.approx(cash, abs=1e-12 * value)
        assert answer["rounded"]["weights"] == pytest.approx(weights, abs=1e-12)
        assert Reference(request).at(weights)[1] <= 1e-9, seed
        assert answer["rounded"]["hard_limits_hold"]
        largest_lot = lot * request["portfolio"]["prices"].max() / value
        assert np.abs(weights - answer["weights"]).max() <= 3 * largest_lot + 2e-3, seed


def test_small_accounts_come_near_the_best_objective_in_whole_lots():
    shortfalls = []
    for seed in range(30):
        request = account_case(seed, 3, 2e3)
        request["portfolio"]["lot_size"] = 1
        request["limits"] = request["limits"][:2]
        answer, audit = optimize(request), Audit(request)
        nearest = np.round((answer["weights"] - audit.held) * audit.value / audit.prices)
        options = nearest + list(itertools.product(range(-6, 7), repeat=3))
        options = options[audit.verdict(options) == "within_limits"]
        best = (audit.weights(options) @ request["forecast"]["mean"] - audit.costs(options)).max()
        shortfalls.append((best - answer["rounded"]["objective"]) / abs(best))
    assert np.median(shortfalls) < 1e-9
    assert max(shortfalls) < 0.02


def test_an_odd_lot_closes_a_position():
    answer = optimize(example("orders"))
    (closing,) = [order for order in answer["orders"] if order["asset"] == "FIR"]
    assert (closing["side"], closing["shares"]) == ("sell", 1837)
    assert closing["value"] == pytest.approx(1837 * 18.72)
    assert answer["rounded"]["weights"][4] == 0


def one_asset(cash, price, limits, **fields):
    portfolio = {"cash": cash, "prices": price}
    return optimize(plain([0.01], [[1e-4]], limits, portfolio=portfolio, **fields))


@pytest.mark.parametrize(("spread", "shares"), [(0, 10), (1e-4, 9)])
def test_spending_exactly_to_the_floor_is_allowed_and_no_more(spread, shares):
    answer = one_asset(1000, 100, [{"kind": "cash", "min": 0}], costs={"half_spread": spread})
    assert answer["orders"][0]["shares"] == shares


def test_a_share_dearer_than_the_account():
    answer = one_asset(500, 600, [{"kind": "cash", "min": 0}])
    assert (answer["orders"], answer["cash_after"]) == ([], 500)


def test_an_equality_that_lots_cannot_meet_is_reported():
    answer = one_asset(1000, 280, [INVESTED])
    assert answer["orders"][0]["shares"] == 3
    assert not answer["rounded"]["hard_limits_hold"]
    assert answer["rounded"]["limits"][0]["violation"] == pytest.approx(0.16)
    (warning,) = [w for w in answer["warnings"] if w["code"] == "lots_too_coarse"]
    assert "'cash' is missed by 0.16" in warning["message"]


def test_rounding_keeps_nonconvex_limits():
    request = example("nonconvex")
    request["portfolio"] |= {"prices": [182.4, 41.15, 96.8, 250.1, 18.72], "value": 20_000}
    request["limits"][1] = {"kind": "cash", "min": 0, "max": 0.05}
    request["limits"][3]["min"] = 0.3
    rounded = optimize(request)["rounded"]
    held = [weight for weight in rounded["weights"] if weight]
    assert rounded["hard_limits_hold"]
    assert len(held) <= 3
    assert min(held) >= 0.3


@pytest.mark.parametrize(
    ("pointer", "value", "words"),
    [
        ("/portfolio/prices/1", 0, "'BIRCH'"),
        ("/portfolio/prices/1", -3, "must be positive"),
        ("/portfolio/lot_size", 0, "must be positive"),
        ("/portfolio/cash", -1e7, "must be positive"),
        ("/portfolio/value", 0, "greater than 0"),
        ("/portfolio/value", 5, "are worth"),
        ("/portfolio/weights", 0.1, "not both"),
        ("/portfolio/prices", ..., "need prices"),
    ],
)
def test_bad_accounts(pointer, value, words):
    problem = refusal(changed(example("orders"), pointer, value))
    assert problem["errors"][0]["pointer"] == pointer
    assert words in problem["detail"]


def test_a_fill_holds_the_account_after_the_orders(monkeypatch):
    """Selling 0.4 shares at 100 takes all of the lot with a loss and 0.1 of the other. Buying 0.3
    shares at 20 takes 6, and the spread on both is 0.046."""
    lots = [
        {"id": "gain", "asset": "A0", "shares": 0.8, "basis": 90, "acquired": "2022-01-03"},
        {"id": "loss", "asset": "A0", "shares": 0.3, "basis": 110, "acquired": "2022-01-04"},
    ]
    portfolio = {"tax_lots": lots, "prices": [100, 20], "cash": 10, "lot_size": 0.1}
    tax = {"date": "2024-06-28", "short_term_rate": 0.4, "long_term_rate": 0.2}
    request = plain(0, 1e-4 * np.eye(2), [LONG_ONLY, INVESTED], portfolio=portfolio, tax=tax)
    accounts = []

    def fixed_orders(problem, account, *_):
        orders = 0.1 * np.array([-4, 3])
        accounts.append(fill(problem, account, orders).account)
        return orders

    monkeypatch.setattr(operation, "round_to_lots", fixed_orders)
    optimize(request | {"costs": {"half_spread": 1e-3}})
    (after,) = accounts
    assert after.shares.tolist() == [0.7, 0.3]
    assert after.cash == 43.954
    left = after.tax_lots
    assert (left.ids, left.shares.tolist(), left.basis.tolist()) == (["gain"], [0.7], [90])


class CubicNorm(forms.CvxpyForm):
    """A form that the rounding has no entry for."""

    def value(self, weights):
        return float(np.linalg.norm(weights, 3))

    def gradient(self, weights):
        return np.sign(weights) * (weights / self.value(weights)) ** 2

    def scale(self):
        return 1.0

    def expression(self, weights):
        import cvxpy as cp

        return cp.norm(weights, 3)


@pytest.mark.parametrize("cash", [2e3, 1e4, 1e7])
def test_orders_keep_a_limit_of_a_new_form(monkeypatch, cash):
    monkeypatch.setattr(Concentration, "form", lambda *_: CubicNorm())
    limits = [LONG_ONLY, {"kind": "cash", "min": 0, "max": 0.05}]
    limits.append({"kind": "concentration", "count": 1, "max": 0.42})
    portfolio = {"cash": cash, "prices": [130, 70, 45, 20]}
    answer = optimize(
        plain([9e-4, 6e-4, 3e-4, 1e-4], 1e-4 * np.eye(4), limits, portfolio=portfolio)
    )
    assert np.linalg.norm(answer["weights"], 3) == pytest.approx(0.42)
    assert 0.4 < np.linalg.norm(answer["rounded"]["weights"], 3) <= 0.42 + 1e-12
    assert answer["rounded"]["verdict"] == "within_limits"
