"""Plans over several periods."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.instances import factor_instance
from service.solvers.interior_point import solver as interior
from tests.solving.test_duals import LIMITS, request_with
from tests.support.calls import SOLVERS, changed, encode, example, optimize, refusal
from tests.support.differential import compare
from tests.support.instances import plan_request
from tests.support.reference import PlanReference

SALE = {
    "assets": ["A", "B"],
    "portfolio": {"weights": [0.6, 0.3]},
    "risk_model": {"covariance": [[4e-4, 0], [0, 1e-4]]},
    "objective": {"kind": "min_variance"},
    "costs": {"quadratic": [0.004, 0.0002]},
    "periods": [{}, {}, {}],
    "terminal_weights": 0,
}


def weights_of(answer):
    return np.array([period["weights"] for period in answer["periods"]])


def applied(request, changes):
    request = json.loads(encode(request))
    for change in changes:
        request = changed(request, change["pointer"], change["value"])
    return request


@pytest.mark.parametrize("name", ["markowitz_plus_plus", "benchmark_tracking"])
def test_one_period_is_optimize(name):
    alone, plan = optimize(example(name)), optimize(example(name) | {"periods": [{}]})
    assert plan["periods"][0] == {key: alone[key] for key in plan["periods"][0]}


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_costs_or_limits_on_trades_the_periods_are_independent(solver):
    request = changed(request_with({"kind": "risk", "max": 0.005}), "/costs", {"short": 1e-4})
    means = np.random.default_rng(0).normal(0, 1e-3, (4, 5))
    plan = optimize(request | {"periods": [{"forecast": {"mean": x}} for x in means]}, solver)
    alone = [optimize(changed(request, "/forecast/mean", mean)) for mean in means]
    assert_allclose(weights_of(plan), [answer["weights"] for answer in alone], atol=1e-5)
    assert plan["objective"] == pytest.approx(sum(answer["objective"] for answer in alone))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("count", [5, 40])
def test_almgren_and_chriss(count, solver):
    """x_t = x_0 sinh(kappa (N - t)) / sinh(kappa N), where 2 (cosh kappa - 1) = variance / eta."""
    answer = optimize(SALE | {"periods": [{}] * count}, solver)
    kappa, left = np.arccosh(1 + np.array([0.1, 0.5]) / 2), count - np.arange(1, count + 1)
    wanted = [0.6, 0.3] * np.sinh(np.outer(left, kappa)) / np.sinh(count * kappa)
    assert_allclose(weights_of(answer), wanted, atol=2e-6)
    assert answer["periods"][-1]["limits"] == []
    assert_allclose(answer["terminal_duals"], 2 * wanted[-2] * [0.004, 0.0002], atol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_random_plans_agree_with_the_reference(seed):
    compare(plan_request(seed), "auto", seed)


def test_a_factor_model_at_size_leaves_no_dust():
    instance = factor_instance(120, 5, 0, impact=True)
    periods = [{"forecast": {"mean": instance.mean * 0.7**t}} for t in range(4)]
    ours, theirs = (optimize(instance.request() | {"periods": periods}, x) for x in SOLVERS)
    assert (ours["solver"]["name"], ours["solver"]["fallbacks"]) == ("structured", 0)
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-6)
    trades = np.abs([period["trades"] for period in ours["periods"]])
    assert (trades == 0).sum() > 100
    assert trades[trades > 0].min() > 1e-7


@pytest.mark.parametrize("limit", LIMITS, ids=lambda limit: limit["kind"])
def test_a_later_periods_dual_is_the_whole_plans_gain(limit):
    request = request_with(limit)
    request |= {"limits": [], "periods": [{}, {"limits": request["limits"]}, {}]}
    index = next(
        i for i, x in enumerate(request["periods"][1]["limits"]) if x["kind"] == limit["kind"]
    )
    row = optimize(request)["periods"][1]["limits"][index]
    duals = (
        row.get("asset_duals")
        or [x["dual"] for x in row.get("groups", {}).values()]
        or [row["dual"]]
    )
    step = 1e-4 * max(abs(limit[side]) for side in ("min", "max") if side in limit)

    def best(move):
        moved = {x: limit[x] + move for x in ("min", "max") if x in limit}
        if limit["kind"] == "effective_holdings":
            moved = {"min": 1 / (1 / limit["min"] + move)}
        return PlanReference(changed(request, f"/periods/1/limits/{index}", limit | moved)).solve()

    slopes = (best(0) - best(-step)) / step, (best(step) - best(0)) / step
    slack = 1e-3 * np.abs(duals).sum() + 1e-11 / step
    assert slopes[1] - slack <= sum(duals) <= slopes[0] + slack
    assert row["binding"] or limit["kind"] in ("turnover", "trading_cost", "trade", "participation")


def test_a_wrong_link_fails_the_check(monkeypatch):
    honest = interior.candidates

    def myopic(*arguments):
        claims = honest(*arguments)
        return [x if x.link is None else replace(x, link=1.01 * x.link) for x in claims]

    monkeypatch.setattr(interior, "candidates", myopic)
    solver = optimize(SALE)["solver"]
    assert (solver["name"], solver["fallbacks"]) == ("clarabel", 1)


def test_a_limit_for_all_periods_is_cured_in_all():
    request = SALE | {"limits": [{"kind": "turnover", "max": 0.1}]}
    error = refusal(request)
    assert error["conflicting_periods"] == {"turnover": [0, 1, 2], "terminal_weights": [2]}
    assert "'turnover' in periods 1 to 3" in error["detail"]
    assert error["alternatives"] == [
        {"name": "turnover", "changes": [{"pointer": "/limits/0/max", "value": 0.15}]}
    ]
    assert optimize(applied(request, error["relaxations"][0]["changes"]))["status"] == "optimal"
    answer = optimize(changed(request, "/limits/0/relax_order", 1))
    assert [x["summary"]["turnover"] for x in answer["periods"]] == pytest.approx([0.15] * 3)
    assert [warning["code"] for warning in answer["warnings"]] == ["limits_relaxed"]


def test_a_conflict_names_its_period():
    slow = {"kind": "trade", "min": [-0.1, -0.2]}
    request = changed(SALE, "/terminal_weights", ...) | {"limits": [slow]}
    request["periods"] = [{}, {"limits": [slow, {"kind": "weight", "name": "out", "max": 0}]}, {}]
    error = refusal(request)
    assert error["conflicting_periods"] == {"trade": [0, 1], "out": [1]}
    assert "'out' in period 2 (/periods/1)" in error["detail"]
    cures = {
        change["pointer"]: change["value"] for x in error["alternatives"] for change in x["changes"]
    }
    assert cures == {
        "/limits/0/min/0": -0.5,
        "/periods/1/limits/0/min/0": -0.5,
        "/periods/1/limits/1/max": 0.4,
    }


def test_the_advice_on_random_conflicts_works():
    errors = {}
    for seed in (1, 4, 6, 9, 12, 14, 20, 22):
        if PlanReference(plan_request(seed)).solve() == -np.inf:
            errors[seed] = refusal(plan_request(seed))
    assert errors
    for seed, error in errors.items():
        together = [change for each in error["relaxations"] for change in each["changes"]]
        for changes in (together, *(each["changes"] for each in error["alternatives"])):
            assert PlanReference(applied(plan_request(seed), changes)).solve() > -np.inf, seed


def test_an_unbounded_period_is_named_by_its_assets():
    request = changed(SALE, "/terminal_weights", ...) | {
        "objective": {},
        "costs": {},
        "forecast": {"mean": 0},
    }
    request["periods"] = [{}, {"forecast": {"mean": [0, 0.01]}}]
    assert refusal(request)["code"] == "unbounded"


def test_orders_are_the_first_periods_and_look_ahead():
    """Alone, the first period would sell less than the plan does."""
    answer = optimize(
        SALE | {"portfolio": {"shares": [6000, 600], "cash": 1e4, "prices": [10, 50]}}
    )
    assert_allclose(answer["rounded"]["weights"], answer["periods"][0]["weights"], atol=5e-4)
    assert [order["side"] for order in answer["orders"]] == ["sell", "sell"]


def test_a_period_overrides_field_by_field():
    request = request_with({"kind": "leverage", "max": 1})
    own = {
        "forecast": {"mean_uncertainty_quantile": 0.3, "risk_free": None},
        "costs": {"impact": 0.01},
    }
    whole = changed(changed(request, "/forecast/mean_uncertainty", ...), "/costs/impact_scale", ...)
    whole = changed(
        changed(whole, "/forecast/mean_uncertainty_quantile", 0.3), "/costs/impact", 0.01
    )
    assert optimize(request | {"periods": [own]})["objective"] == optimize(whole)["objective"]


@pytest.mark.parametrize(
    ("pointer", "value", "at", "words"),
    [
        ("/objective/kind", "max_sharpe", "/objective/kind", "cannot go with a plan"),
        ("/objective/kind", "max_return", "/forecast/mean", "/periods/0 has no forecast"),
        (
            "/periods/1/limits",
            [{"kind": "trades_count", "max": 1}],
            "/periods/1/limits/0",
            "a plan",
        ),
        ("/periods/2/costs/fixed", 1e-5, "/periods/2/costs/fixed", "not convex"),
        ("/periods/2/costs/short", {"C": 1e-5}, "/periods/2/costs/short/C", "not in /assets"),
        ("/periods/1/forecast/mean", [0.1], "/periods/1/forecast/mean", "1 entries for 2"),
        ("/costs/half_spread", -1, "/costs/half_spread", "negative"),
        ("/options/attribution", True, "/options/attribution", "a plan"),
        ("/periods", [{}] * 251, "/periods", "250"),
    ],
)
def test_what_is_refused(pointer, value, at, words):
    fault = refusal(changed(SALE | {"periods": [{}, {}, {}]}, pointer, value))["errors"][0]
    assert (fault["pointer"], words in fault["detail"]) == (at, True), fault


def test_inputs_that_are_probably_not_meant_are_warned_of():
    periods = [{}, {"costs": {"quadratic": {"A": 0.002}}}]
    answer = optimize(SALE | {"periods": periods, "terminal_weights": [60, 40]})
    found = {(w["code"], w["pointer"]) for w in answer["warnings"]}
    assert ("assets_left_out", "/periods/1/costs/quadratic") in found
    assert ("looks_like_percent", "/terminal_weights") in found
