"""A form or a cost that only CVXPY can state is one class, and works beside the other features.

No request names these two, so the tests put them into the problem that a request gives.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest

from service.api.reading.optimize import rates
from service.errors import SolverFailedError
from service.model import costs, forms
from service.model.limits import Concentration
from tests.support.calls import INVESTED, LONG_ONLY, optimize, plain, refusal

MEAN = np.array([6e-4, 2e-4, 4e-4, 5e-4, 1e-4])
COVARIANCE = 1e-4 * (np.diag([3, 1, 2, 2.5, 0.5]) + 0.5)
HELD = np.array([0.1, 0.3, 0.2, 0.1, 0.3])
RATES = np.array([2e-3, 1e-3, 3e-3, 1e-3, 2e-3])
AVERSION = 2.0


class Power(forms.CostShape):
    """|z|^1.75."""

    def value(self, trades):
        return np.abs(trades) ** 1.75

    def slope(self, trades):
        return 1.75 * np.sign(trades) * np.abs(trades) ** 0.75

    def expression(self, trades):
        return cp.abs(trades) ** 1.75


class BeyondFive(forms.CostShape):
    """A tenth of the part of a trade that is beyond 5% of value: it has kinks of its own."""

    def value(self, trades):
        return 0.1 * np.maximum(np.abs(trades) - 0.05, 0)

    def slope(self, trades):
        return 0.1 * np.sign(trades) * (np.abs(trades) > 0.05)

    def expression(self, trades):
        return 0.1 * cp.pos(cp.abs(trades) - 0.05)


class Misstated(Power):
    def expression(self, trades):
        return cp.square(trades)


@dataclass(frozen=True)
class Norm(forms.CvxpyForm):
    order: float

    def value(self, weights):
        return float(np.linalg.norm(weights, self.order))

    def gradient(self, weights):
        if self.order == np.inf:
            return np.sign(weights) * (np.arange(weights.size) == np.abs(weights).argmax())
        return np.sign(weights) * (np.abs(weights) / self.value(weights)) ** (self.order - 1)

    def scale(self):
        return 1.0

    def expression(self, weights):
        return cp.norm(weights, self.order)


@pytest.fixture(params=[Power, BeyondFive])
def shape(request, monkeypatch):
    return charged(request.param(RATES), monkeypatch)


def charged(shape, monkeypatch):
    """Makes every request pay this cost."""
    monkeypatch.setitem(costs.OTHER_SHAPES, "new", type(shape))
    read = rates.read_optional_rates
    monkeypatch.setattr(rates, "read_optional_rates", lambda *x: read(*x) | {"new": shape.rates})
    return shape


def request_with(*limits, **fields):
    defaults = {"portfolio": {"weights": HELD}, "objective": {"risk_aversion": AVERSION}}
    return plain(MEAN, COVARIANCE, [INVESTED, LONG_ONLY, *limits], **defaults | fields)


def utility(weights, before=HELD, shape=None):
    cost = RATES @ shape.expression(weights - before) if shape else 0
    return MEAN @ weights - AVERSION * cp.quad_form(weights, COVARIANCE) - cost


def best(objective, *constraints):
    """In basis points, so that the solver's tolerances are fine enough."""
    problem = cp.Problem(cp.Maximize(1e4 * objective), list(constraints))
    return problem.solve(cp.CLARABEL) / 1e4


def invested():
    weights = cp.Variable(5, nonneg=True)
    return weights, cp.sum(weights) == 1


def test_a_new_cost_is_paid_optimised_and_attributed(shape):
    answer = optimize(request_with(options={"attribution": True}))
    weights, budget = invested()
    assert answer["objective"] == pytest.approx(best(utility(weights, HELD, shape), budget), 1e-6)
    assert answer["weights"] == pytest.approx(weights.value, abs=1e-4)
    assert answer["summary"]["trading_cost"] == pytest.approx(
        RATES @ shape.value(answer["trades"] + 0 * HELD)
    )
    assert (answer["solver"]["method"], answer["solver"]["fallbacks"]) == ("clarabel", 0)
    assert "only CVXPY" in answer["solver"]["reason"]
    # Without limits and costs the means alone would drive the weights.
    assert answer["attribution"]["unconstrained"]["implied_returns"] == pytest.approx(MEAN)


def test_a_cap_on_trading_costs_counts_it(shape):
    cap, spread = 1e-5, 2e-5
    request = request_with({"kind": "trading_cost", "max": cap}, costs={"half_spread": spread})
    request["objective"] = request["objective"] | {"trade_scale": 0}
    weights, budget = invested()
    cost = RATES @ shape.expression(weights - HELD) + spread * cp.norm1(weights - HELD)
    answer = optimize(request)
    assert answer["objective"] == pytest.approx(
        best(utility(weights), budget, 1e4 * cost <= 1e4 * cap), 1e-6
    )
    assert answer["summary"]["trading_cost"] == pytest.approx(cap)


def test_each_period_of_a_plan_pays_it(shape):
    (first, one), (second, two) = invested(), invested()
    expected = best(utility(first, HELD, shape) + utility(second, first, shape), one, two)
    assert optimize(request_with(periods=[{}, {}]))["objective"] == pytest.approx(expected, 1e-6)


def test_a_sharpe_ratio_is_net_of_it(shape):
    ratio = optimize(request_with(objective={"kind": "max_sharpe"}))["objective"]
    weights, budget = invested()
    risk = cp.norm(np.linalg.cholesky(COVARIANCE).T @ weights)
    surplus = MEAN @ weights - RATES @ shape.expression(weights - HELD) - ratio * risk
    assert best(surplus, budget) == pytest.approx(0, abs=1e-9)


def test_the_nonconvex_search_weighs_it(shape):
    answer = optimize(request_with({"kind": "holdings_count", "max": 3}))
    weights, budget = invested()
    optima = [
        best(utility(weights, HELD, shape), budget, weights[list(out)] == 0)
        for out in combinations(range(5), 2)
    ]
    assert answer["objective"] == pytest.approx(max(optima), 1e-6)
    assert answer["solver"]["bound"] >= max(optima) - 1e-10


def test_the_search_knows_what_it_costs_to_close_a_position(monkeypatch):
    """A square is built in too, where the search has its exact curvature."""

    class Square(forms.CostShape):
        value, expression = staticmethod(np.square), staticmethod(cp.square)

        def slope(self, trades):
            return 2 * trades

    rng = np.random.default_rng(1)
    held, mean = rng.dirichlet(np.ones(40)), rng.normal(4e-4, 6e-4, 40)
    limits = [INVESTED, LONG_ONLY, {"kind": "holdings_count", "max": 12}]
    request = plain(mean, 1e-4 * np.eye(40), limits, portfolio={"weights": held})
    built_in = optimize(request | {"costs": {"quadratic": 0.05}})
    charged(Square(np.full(40, 0.05)), monkeypatch)
    answer = optimize(request)
    assert answer["objective"] == pytest.approx(built_in["objective"], rel=1e-6)
    assert answer["solver"]["bound"] >= built_in["objective"] - 1e-10


@pytest.mark.parametrize("cap", [None, 1e-5])
def test_orders_leave_cash_to_pay_it_and_keep_a_cap_on_it(shape, cap):
    prices, value = np.array([10.0, 20, 25, 50, 40]), 1e8
    request = request_with(portfolio={"shares": HELD * value / prices, "prices": prices, "cash": 0})
    request["limits"][0] = {"kind": "cash", "min": 0, "max": 1e-3}
    if cap:
        request["limits"].append({"kind": "trading_cost", "max": cap})
        request["objective"] = request["objective"] | {"trade_scale": 0}
    rounded = optimize(request)["rounded"]
    trades = np.array(rounded["shares"]) * prices / value - HELD
    cost = RATES @ shape.value(trades)
    assert rounded["verdict"] == "within_limits"
    assert np.abs(trades).sum() > 0.05
    assert -trades.sum() - cost >= 0
    assert cost <= (cap or np.inf)


@pytest.mark.parametrize(("order", "solver"), list(product([3, np.inf], ["auto", "clarabel"])))
def test_a_new_form_is_a_limit_with_a_dual_and_a_diagnosis(monkeypatch, order, solver):
    monkeypatch.setattr(Concentration, "form", lambda *_: Norm(order))
    least = Norm(order).value(np.full(5, 0.2))

    def capped(cap):
        return request_with({"kind": "concentration", "count": 1, "max": cap})

    answer, (weights, budget) = optimize(capped(1.1 * least), solver), invested()
    limit = cp.norm(weights, order) <= 1.1 * least
    assert answer["objective"] == pytest.approx(best(utility(weights), budget, limit), 1e-6)
    assert answer["limits"][2]["dual"] == pytest.approx(limit.dual_value / 1e4, 1e-3)
    problem = refusal(capped(0.9 * least))
    (cure,) = (x for x in problem["alternatives"] if x["name"] == "concentration")
    assert cure["changes"][0]["value"] == pytest.approx(least, 1e-4)


def test_an_expression_that_differs_from_the_value_gives_no_answer(monkeypatch):
    charged(Misstated(RATES), monkeypatch)
    with pytest.raises(SolverFailedError):
        optimize(request_with())


@pytest.mark.parametrize("seed", range(5))
def test_a_minorant_is_below_its_form_whatever_the_duals(seed):
    rng = np.random.default_rng(seed)
    both = forms.TradeCosts((Power(RATES), BeyondFive(RATES)), HELD)
    for form in (Norm(3), Norm(np.inf), both, replace(both, shapes=both.shapes[1:])):
        below = form.minorant(form.scale() * rng.normal(size=5), rng.normal(size=5))
        for weights in rng.normal(0, 0.3, (200, 5)):
            assert below.value(weights) <= form.value(weights) + 1e-12
