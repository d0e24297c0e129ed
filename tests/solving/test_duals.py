"""Duals against finite differences of the reference's optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import SOLVERS, changed, example, optimize
from tests.support.reference import Reference

# Each binds on the problem below.
LIMITS = [
    {"kind": "weight", "max": 0.32},
    {"kind": "weight", "min": -0.05},
    {"kind": "weight", "min": -0.09, "max": 0.09, "active": True},
    {"kind": "trade", "min": -0.07, "max": 0.08},
    {"kind": "participation", "max": 0.004},
    {"kind": "cash", "min": 0.7},
    {"kind": "cash", "max": -0.4},
    {"kind": "cash", "min": 0.6, "max": 0.6},
    {"kind": "leverage", "max": 0.8},
    {"kind": "leverage", "max": 0.3, "active": True},
    {"kind": "turnover", "max": 0.1},
    {"kind": "risk", "max": 0.005},
    {"kind": "risk", "max": 0.002, "active": True},
    {"kind": "expected_return", "min": 0.005},
    {"kind": "expected_return", "max": 0.0001, "active": True},
    {"kind": "liquidation_cost", "max": 0.00008},
    {"kind": "concentration", "count": 2, "max": 0.5},
    {"kind": "linear", "members": ["ALDER", "ELM"], "max": 0.4},
    {"kind": "linear", "coefficients": [0, 2, 0, 0, 1], "min": 0.1, "active": True},
    {"kind": "factor_exposure", "factor": "factor_2", "min": 0.2},
    {"kind": "factor_beta", "factor": "factor_1", "min": 0.1, "max": 0.1},
    {"kind": "group", "by": "sector", "max": 0.4},
    {"kind": "group", "by": "sector", "min": -0.05, "active": True},
    {"kind": "group", "by": "sector", "side": "long", "max": 0.45},
    {"kind": "group", "by": "sector", "side": "short", "max": 0.03},
    {"kind": "group", "by": "sector", "side": "gross", "max": 0.15, "active": True},
    {"kind": "leverage", "side": "long", "max": 0.7},
    {"kind": "leverage", "side": "short", "max": 0.05},
    {"kind": "leverage", "side": "short", "max": 0.08, "active": True},
    {"kind": "turnover", "side": "buy", "max": 0.1},
    {"kind": "turnover", "side": "sell", "max": 0.07},
    {"kind": "trading_cost", "max": 0.00005},
    {"kind": "effective_holdings", "min": 5},
    {"kind": "risk", "part": "factor", "max": 0.002},
    {"kind": "risk", "part": "idiosyncratic", "max": 0.002, "active": True},
    {"kind": "risk", "max": 0.002, "benchmark": [0.5, 0, 0, 0, 0.5]},
    {"kind": "risk", "max": 0.005, "risk_model": {"covariance": 2e-4 * (np.eye(5) + 1)}},
]


def request_with(limit):
    request = changed(example("benchmark_tracking"), "/risk_model/factors", ...)
    request["forecast"] = {
        "mean": [0.0011, -0.0004, 0.0005, 0.0013, -0.0007],
        "risk_free": 0.0001,
        "mean_uncertainty": 0.00005,
        "covariance_uncertainty": 0.02,
    }
    request["costs"] |= {"short": 0.00005, "borrow": 0.00005, "impact_scale": 0.05}
    request["costs"] |= {"buy": 0.00002, "sell": [0, 0.00004, 0, 0, 0.00001], "quadratic": 0.00001}
    request["groups"] = {"sector": ["tech", "tech", "energy", "energy", "banks"]}
    return request | {"objective": {"risk_aversion": 3}, "limits": [limit]}


def slope(limit):
    step = 1e-4 * max(abs(limit[key]) for key in ("min", "max") if key in limit)

    def optimum(shift):
        moved = {key: limit[key] + shift for key in ("min", "max") if key in limit}
        if limit["kind"] == "effective_holdings":  # its dual is that of 1 / min
            moved = {"min": 1 / (1 / limit["min"] + shift)}
        return Reference(request_with(limit | moved)).solve()

    return (optimum(step) - optimum(-step)) / (2 * step)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", LIMITS, ids=lambda limit: limit["kind"])
def test_duals_of_hard_and_soft_limits(limit, solver):
    if "risk_model" in limit:
        solver = solver.replace("structured", "auto")

    def solved(limit):
        answer = optimize(request_with(limit), solver)
        row = answer["limits"][0]
        by_group = [group["dual"] for group in row.get("groups", {}).values()]
        total = sum(by_group or row.get("asset_duals", [row["dual"]]))
        assert total == pytest.approx(slope(limit), rel=2e-3, abs=1e-3 * abs(row["dual"]))
        return answer, row

    hard, row = solved(limit)
    size = abs(row["dual"])
    assert size > 0
    assert row["binding"]
    assert row["violation"] == 0

    firm, kept = solved(limit | {"priority": 1.05 * size})
    assert_allclose(firm["weights"], hard["weights"], atol=2e-6)
    assert kept["violation"] == 0

    weak, broken = solved(limit | {"priority": 0.2 * size})
    assert broken["violation"] > 0
    assert broken["dual"] * np.sign(row["dual"]) == pytest.approx(0.2 * size, rel=1e-12)
    assert weak["summary"]["penalty"] == pytest.approx(0.2 * size * broken["violation"])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", [LIMITS[0], LIMITS[5], LIMITS[6], LIMITS[13]])
def test_budget_dual(limit, solver):
    request = request_with(limit)
    reference = Reference(request)
    expected = (reference.solve(budget=1.0001) - reference.solve(budget=0.9999)) / 2e-4
    assert optimize(request, solver)["budget_dual"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_assets_dual_is_the_gain_from_raising_its_bound(solver):
    limit = {"kind": "weight", "min": [0.0] * 5, "max": [0.45] * 5}
    request = request_with(limit)
    base = Reference(request).solve()
    for i, dual in enumerate(optimize(request, solver)["limits"][0]["asset_duals"]):
        raised = changed(
            changed(request, f"/limits/0/min/{i}", 1e-5), f"/limits/0/max/{i}", 0.45001
        )
        assert dual == pytest.approx((Reference(raised).solve() - base) / 1e-5, rel=2e-3, abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_slack_limits_have_zero_duals(solver):
    request = request_with({"kind": "risk", "max": 0.5})
    request["limits"] += [{"kind": "weight", "max": 4, "priority": 1}, {"kind": "cash", "min": -9}]
    for row in optimize(request, solver)["limits"]:
        assert (row["dual"], row["violation"], row["binding"]) == (0, 0, False)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_groups_dual_is_the_gain_from_raising_its_bounds(solver):
    def limited(label=None):
        shifts = {x: 1e-5 * (x == label) for x in ("tech", "energy", "banks")}
        bounds = {
            key: {x: bound + shift for x, shift in shifts.items()}
            for key, bound in (("min", -0.05), ("max", 0.04))
        }
        return request_with({"kind": "group", "by": "sector", "active": True} | bounds)

    base, groups = Reference(limited()).solve(), optimize(limited(), solver)["limits"][0]["groups"]
    assert {np.sign(group["dual"]) for group in groups.values()} == {-1, 1}
    for label, group in groups.items():
        gain = (Reference(limited(label)).solve() - base) / 1e-5
        assert group["dual"] == pytest.approx(gain, rel=2e-3)
