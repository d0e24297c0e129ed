"""Risk budgets and hierarchical risk parity."""

import json

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

from benchmarks.instances import factor_instance
from service.model.risk import RiskModel
from tests.support.calls import INVESTED, LONG_ONLY, SOLVERS, changed, optimize, refusal

VOLATILITY = np.array([0.02, 0.012, 0.004, 0.03, 0.015])
COVARIANCE = np.outer(VOLATILITY, VOLATILITY) * (0.3 + 0.7 * np.eye(5))
BUDGETS = np.array([0.3, 0.2, 0.1, 0.25, 0.15])


def budgeted(covariance=COVARIANCE, limits=(), kind="risk_budget", **objective):
    return {
        "assets": [f"A{i}" for i in range(len(covariance))],
        "risk_model": {"covariance": covariance},
        "objective": {"kind": kind, **objective},
        "limits": list(limits),
    }


def shares(covariance, weights):
    return weights * (covariance @ weights) / (weights @ covariance @ weights)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_published_cases(solver, outside_data):
    for case in json.loads((outside_data / "published/risk_budgeting.json").read_text())["cases"]:
        limits = [{"kind": "linear", **row} for row in case.get("linear", [])]
        limits += (
            [{"kind": "weight", "min": case["min"], "max": case["max"]}] if "min" in case else []
        )
        answer = optimize(budgeted(case["covariance"], [INVESTED, *limits]), solver)
        percent = 100 * np.array(answer["weights"])
        assert_allclose(percent, case["weights_pct"], atol=case["tolerance_pct"])
        assert_allclose(percent, case["recomputed_pct"], atol=1e-3)
        if "lambda_pct" in case:
            price = answer["summary"]["allocation"]["budget_price"]
            assert 100 * price == pytest.approx(case["lambda_pct"], abs=2e-3)


def test_lopez_de_prados_weights(outside_data):
    case = json.loads((outside_data / "published/lopez_de_prado_2016.json").read_text())
    weights = np.array(optimize(budgeted(case["covariance"], kind="hierarchical"))["weights"])
    assert_allclose(100 * weights, case["published_pct"], atol=0.005)
    assert_allclose(weights, case["recomputed"], atol=1e-8)


def test_closed_forms():
    weights = optimize(budgeted())["weights"]
    assert_allclose(weights, (1 / VOLATILITY) / (1 / VOLATILITY).sum(), rtol=1e-11)
    apart = np.diag(VOLATILITY**2)
    weights, wanted = (
        optimize(budgeted(apart, budgets=10 * BUDGETS))["weights"],
        BUDGETS**0.5 / VOLATILITY,
    )
    assert_allclose(weights, wanted / wanted.sum(), rtol=1e-11)
    weights = optimize(budgeted(apart, kind="hierarchical"))["weights"]
    assert_allclose(weights, VOLATILITY**-2 / (VOLATILITY**-2).sum(), rtol=1e-11)


@pytest.mark.parametrize("seed", range(30))
def test_shares_equal_budgets_on_hard_covariances(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 60))
    root = rng.normal(size=(size, size + 2)) * 10 ** rng.uniform(-3, -1, (size, 1))
    budgets = rng.dirichlet(np.ones(size)) ** (1 + seed % 2)
    answer = optimize(budgeted(root @ root.T, budgets=budgets + 1e-7))
    assert_allclose(
        shares(root @ root.T, np.array(answer["weights"])),
        (budgets + 1e-7) / (budgets + 1e-7).sum(),
        rtol=1e-6,
    )
    assert_allclose(
        *(answer["summary"]["allocation"][x] for x in ("risk_shares", "budgets")), rtol=1e-6
    )
    assert (answer["cash"], answer["solver"]["iterations"]) == (0, 0)


@pytest.mark.parametrize("cap", [None, 1.3 / 2000])
def test_a_factor_model_needs_no_square_matrix(cap, monkeypatch):
    monkeypatch.delattr(RiskModel, "covariance")
    instance = factor_instance(2000, 10, 0)
    request = budgeted(limits=[{"kind": "weight", "max": cap}]) | {
        "assets": instance.assets,
        "risk_model": instance.risk_model(),
    }
    weights = np.array(optimize(request)["weights"])
    found = weights * (
        instance.loadings @ (weights @ instance.loadings) + instance.specific * weights
    )
    free = weights < (cap or 1)
    assert free.all() == (cap is None)
    assert_allclose(found[free], found.max(), rtol=1e-5)  # one is all but at its cap


def by_slsqp(price, constraints, charges):
    def loss(w):
        return 100 * (np.sqrt(w @ COVARIANCE @ w) - price * BUDGETS @ np.log(w) + charges(w))

    rows = [{"type": "ineq", "fun": each} for each in constraints]
    options = {"ftol": 1e-15, "maxiter": 500}
    return minimize(
        loss,
        np.full(5, 0.2),
        method="SLSQP",
        bounds=[(1e-6, 5)] * 5,
        constraints=rows,
        options=options,
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("limit", "room"),
    [
        ({"kind": "linear", "members": ["A1", "A2"], "max": 0.4}, lambda w, x: x - w[1] - w[2]),
        ({"kind": "weight", "max": 0.3}, lambda w, x: x - w),
        (
            {"kind": "concentration", "count": 2, "max": 0.55},
            lambda w, x: x - w[2] - np.delete(w, 2),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # the reference, in old SciPy
def test_limits_costs_and_duals_against_a_general_minimiser(limit, room, solver):
    request = budgeted(
        limits=[limit, {"kind": "leverage", "max": 1}], budgets=BUDGETS, trade_scale=2
    )
    request |= {"portfolio": {"weights": 0.2}, "costs": {"quadratic": 0.002}}

    def solved(price, cap=limit["max"]):
        return by_slsqp(price, [lambda w: room(w, cap)], lambda w: 0.004 * ((w - 0.2) ** 2).sum())

    price = brentq(lambda x: solved(x).x.sum() - 1, 1e-3, 0.05, xtol=1e-11)
    answer = optimize(request, solver)
    assert_allclose(
        answer["weights"], solved(price).x, atol=1e-6 if solver == "structured" else 5e-5
    )
    assert answer["objective"] == pytest.approx(-solved(price).fun / 100, rel=1e-5)
    slope = (solved(price, limit["max"] - 1e-3).fun - solved(price, limit["max"] + 1e-3).fun) / 0.2
    assert [row["dual"] for row in answer["limits"]] == pytest.approx([slope, 0], rel=1e-3)
    soft = optimize(changed(request, "/limits/0/priority", 2 * slope), solver)
    assert_allclose(
        soft["weights"], answer["weights"], atol=1e-8 if solver == "structured" else 5e-5
    )


def test_limits_on_size_only_scale_the_portfolio():
    whole = np.array(optimize(budgeted())["weights"])
    risk = np.sqrt(whole @ COVARIANCE @ whole)
    for limit, size in (
        ({"kind": "cash", "min": 0.1}, 0.9),
        ({"kind": "cash", "max": -0.5}, 1.5),
        ({"kind": "leverage", "max": 0.7}, 0.7),
        ({"kind": "risk", "max": risk / 2}, 0.5),
    ):
        assert_allclose(optimize(budgeted(limits=[limit]))["weights"], size * whole, atol=1e-7)


def test_what_may_not_be_held_has_no_budget():
    wanted = np.insert(optimize(budgeted(COVARIANCE[1:, 1:]))["weights"], 0, 0)
    for request in (
        budgeted(budgets=[0, 1, 1, 1, 1]),
        budgeted(limits=[{"kind": "weight", "max": {"A0": 0}}]),
        budgeted(limits=[{"kind": "linear", "members": ["A0"], "max": 0}]),
        budgeted(limits=[{"kind": "group", "by": "x", "max": 0}]) | {"groups": {"x": {"A0": "y"}}},
    ):
        answer = optimize(request)
        assert_allclose(answer["weights"], wanted, atol=1e-9)
        assert answer["summary"]["allocation"]["budgets"] == [0, 0.25, 0.25, 0.25, 0.25]


def test_a_floor_on_return_that_no_price_meets_is_kept_with_a_warning():
    request = budgeted(limits=[INVESTED, {"kind": "expected_return", "min": 7e-4}])
    answer = optimize(request | {"forecast": {"mean": [8e-4, 5e-4, 3e-4, 9e-4, 6e-4]}})
    assert (answer["cash"], answer["limits"][1]["binding"]) == (0, True)
    assert [warning["code"] for warning in answer["warnings"]] == ["budgets_unpriced"]


@pytest.mark.parametrize("kind", ["risk_budget", "hierarchical"])
def test_conflicts_relaxations_and_orders(kind):
    request = budgeted(limits=[INVESTED, {"kind": "weight", "max": 0.15}], kind=kind)
    assert refusal(request)["conflicts"] == ["cash", "weight"]
    assert_allclose(
        optimize(changed(request, "/limits/1/relax_order", 1))["weights"], 0.2, atol=1e-4
    )
    portfolio = {"shares": 0, "cash": 1e5, "prices": [31, 118, 57, 240, 12]}
    request = changed(request, "/limits/1/max", 0.3) | {"costs": {"half_spread": 5e-4}}
    answer = optimize(request | {"portfolio": portfolio, "options": {"attribution": True}})
    assert answer["rounded"]["verdict"] != "breach"
    assert_allclose(answer["rounded"]["weights"], answer["weights"], atol=3e-3)
    assert_allclose(
        answer["weights"], optimize(changed(request, "/costs", ...))["weights"], atol=1e-9
    )


def test_under_limits_the_hierarchy_is_tracked():
    target = optimize(budgeted(kind="hierarchical"))["weights"]
    request = budgeted(limits=[INVESTED, LONG_ONLY | {"max": 0.3}], kind="hierarchical")
    answer, w = optimize(request), cp.Variable(5)
    cp.Problem(
        cp.Minimize(1e4 * cp.quad_form(w - target, COVARIANCE)), [cp.sum(w) == 1, w >= 0, w <= 0.3]
    ).solve("CLARABEL")
    assert_allclose(answer["weights"], w.value, atol=1e-5)
    assert answer["summary"]["allocation"]["hierarchical_weights"] == target
    few = changed(request, "/limits/1", {"kind": "holdings_count", "max": 2})
    assert np.count_nonzero(optimize(few)["weights"]) == 2
    loose = optimize(changed(request, "/limits/0", ...))
    assert [warning["code"] for warning in loose["warnings"]] == ["no_cash_limit"]


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (budgeted(np.diag([1e-4, 0.0])), "gives 'A1' no variance"),
        (budgeted(np.diag([1e-4, 0.0]), kind="hierarchical"), "gives 'A1' no variance"),
        (budgeted(1e-4 * np.array([[1.0, -2], [-2, 4]])), "no risk in some long-only mix"),
        (budgeted(budgets={"A0": 1}), "no value for 'A1'"),
        (budgeted(budgets=0), "Every budget is 0"),
        (budgeted(kind="min_variance", budgets=1), "no part in min_variance"),
        (budgeted(active=True), "cannot be active"),
        (
            budgeted(limits=[{"kind": "holdings_count", "max": 2}]),
            "holdings_count is not convex, so it cannot go with risk_budget",
        ),
        (budgeted(trade_scale=1) | {"costs": {"fixed": 1e-5}}, "fixed is not convex"),
        (budgeted(limits=[{"kind": "cash", "min": 1}]), "nothing to invest"),
    ],
)
def test_what_is_refused(request_, words):
    assert words in refusal(request_)["detail"]


def test_a_soft_limit_that_sets_the_size_says_so():
    answer = optimize(budgeted(limits=[{"kind": "cash", "min": 0.5, "priority": 1e-9}]))
    assert answer["cash"] == pytest.approx(0.5)
    assert [(w["code"], w["pointer"]) for w in answer["warnings"]] == [
        ("sized_by_soft_limit", "/limits/0")
    ]


def test_a_conflict_with_a_zero_budget_names_that_rule():
    request = budgeted(limits=[{"kind": "weight", "min": 0.05}], budgets=[0, 1, 1, 1, 1])
    assert "without a budget" in str(refusal(request))


def test_a_conflict_is_explained_before_the_budgets_have_a_price():
    limits = [{"kind": "cash", "min": 1}, {"kind": "weight", "min": 0.05}]
    # Lowering the weights' floor to 0 would leave nothing to share the risk, so it is no cure.
    (cure,) = refusal(budgeted(limits=limits))["alternatives"]
    assert cure["changes"] == [{"pointer": "/limits/0/min", "value": 0.75}]
