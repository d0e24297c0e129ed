"""Groups, sides, sided costs and several risks, against answers worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.mandate_requests import CONVEX, mandate
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    SOLVERS,
    changed,
    example,
    frontier,
    optimize,
    plain,
    refusal,
)
from tests.support.reference import Reference

MEAN = np.array([0.06, 0.05, 0.04, -0.03])
# With these, each asset alone would hold 10 times its mean.
APART = plain(MEAN, 0.05 * np.eye(4), objective={"risk_aversion": 1})
APART["groups"] = {"sector": ["tech", "tech", "banks", "banks"]}
SECTORS = {"kind": "group", "by": "sector"}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("limit", "weights"),
    [
        (SECTORS | {"max": 0.7}, [0.4, 0.3, 0.4, -0.3]),
        (SECTORS | {"min": {"banks": 0.3}}, [0.6, 0.5, 0.5, -0.2]),
        (SECTORS | {"side": "long", "max": 0.3}, [0.2, 0.1, 0.3, -0.3]),
        (SECTORS | {"side": "short", "max": 0.1}, [0.6, 0.5, 0.4, -0.1]),
        (SECTORS | {"side": "gross", "max": {"tech": None, "banks": 0.3}}, [0.6, 0.5, 0.2, -0.1]),
        (SECTORS | {"max": 0.7, "priority": 0.01}, [0.5, 0.4, 0.4, -0.3]),
        ({"kind": "leverage", "side": "long", "max": 0.9}, [0.4, 0.3, 0.2, -0.3]),
        ({"kind": "leverage", "side": "short", "max": 0.05}, [0.6, 0.5, 0.4, -0.05]),
        ({"kind": "turnover", "side": "buy", "max": 0.9}, [0.4, 0.3, 0.2, -0.3]),
        ({"kind": "turnover", "side": "sell", "max": 0}, [0.6, 0.5, 0.4, 0]),
        ({"kind": "effective_holdings", "min": 4}, 0.5 * MEAN / np.linalg.norm(MEAN)),
    ],
)
def test_closed_forms(limit, weights, solver):
    assert_allclose(optimize(APART | {"limits": [limit]}, solver)["weights"], weights, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_buying_selling_and_quadratic_costs(solver):
    held, costs = np.array([0.2, 0.8, 0.38, 0]), {"buy": 0.01, "sell": 0.002, "quadratic": 0.05}
    answer = optimize(APART | {"portfolio": {"weights": held}, "costs": costs}, solver)
    trades = np.array([0.15, -0.14, 0, -0.14])
    assert_allclose(answer["trades"], trades, atol=1e-9)
    paid = 0.01 * 0.15 + 0.002 * 0.28 + 0.05 * trades @ trades
    assert answer["summary"]["trading_cost"] == pytest.approx(paid)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cap_on_trading_cost_is_unscaled(solver):
    request = APART | {"costs": {"buy": 0.01}, "limits": [{"kind": "trading_cost", "max": 0.009}]}
    answer = optimize(changed(request, "/objective/trade_scale", 0), solver)
    assert_allclose(answer["weights"], [0.4, 0.3, 0.2, -0.3], atol=1e-8)
    assert answer["limits"][0]["dual"] == pytest.approx(2)


def test_each_group_has_a_value_a_violation_and_a_dual():
    groups = {"sector": {"A0": "tech", "A1": "tech", "A2": "banks"}}
    limits = [SECTORS | {"max": 0.7, "priority": 0.01}]
    row = optimize(APART | {"groups": groups, "limits": limits})["limits"][0]
    assert row["groups"] == {
        "tech": pytest.approx({"value": 0.9, "violation": 0.2, "dual": 0.01}),
        "banks": pytest.approx({"value": 0.4, "violation": 0, "dual": 0}),
    }
    assert (row["value"], row["violation"], row["dual"]) == pytest.approx((0.9, 0.2, 0.01))


def test_effective_holdings_are_reported_as_a_number_and_violated_as_squares():
    limit = {"kind": "effective_holdings", "min": 4, "priority": 0.01}
    row = optimize(APART | {"limits": [limit]})["limits"][0]
    squares = MEAN @ MEAN / 0.12**2
    assert (row["min"], row["max"]) == (4, None)
    assert (row["value"], row["violation"]) == pytest.approx((1 / squares, squares - 0.25))


def test_ten_thousand_issuers():
    rng = np.random.default_rng(1)
    mean = rng.normal(0, 1e-3, 20_000)
    model = {"loadings": np.zeros((20_000, 1)), "factor_covariance": [[1e-4]]}
    request = {
        "assets": [f"A{i}" for i in range(20_000)],
        "forecast": {"mean": mean},
        "risk_model": model | {"idiosyncratic_variance": 1e-3},
        "objective": {"risk_aversion": 500},
        "groups": {"issuer": [f"I{i // 2}" for i in range(20_000)]},
        "limits": [{"kind": "group", "by": "issuer", "min": -5e-4, "max": 1e-3}],
    }
    sums = mean.reshape(-1, 2).sum(axis=1)
    expected = mean - np.repeat(sums - sums.clip(-5e-4, 1e-3), 2) / 2
    assert_allclose(optimize(request, "structured")["weights"], expected, atol=1e-12)


@pytest.mark.parametrize("name", CONVEX)
def test_the_structured_solver_takes_each_mandate(name):
    request = mandate(name, seed=0, size=200)
    answer = optimize(request)
    assert answer["solver"]["name"] == "structured"
    assert "reason" not in answer["solver"]
    assert answer["objective"] == pytest.approx(optimize(request, "clarabel")["objective"], 1e-6)


def test_groups_equal_their_rows_one_by_one():
    grouped, rows = (optimize(mandate(x, 1, 300)) for x in ("grouped_bands", "bands"))
    assert_allclose(grouped["weights"], rows["weights"], atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_factor_risk(solver):
    request = example("benchmark_tracking")
    request["limits"][3] = {"kind": "risk", "part": "factor", "max": 0, "active": True}
    active = np.subtract(optimize(request, solver)["weights"], request["benchmark"])
    assert np.abs(active).max() > 0.005
    assert_allclose(active @ request["risk_model"]["loadings"], 0, atol=1e-9)


def test_the_worst_of_two_regimes_takes_the_slow_path_and_says_why():
    stressed = {"covariance": np.diag([0.2, 0.01, 0.05, 0.05])}
    limits = [{"kind": "risk", "max": 0.1}, {"kind": "risk", "max": 0.1, "risk_model": stressed}]
    request = APART | {"limits": limits}
    answer = optimize(request)
    assert answer["objective"] == pytest.approx(Reference(request).solve())
    assert [row["binding"] for row in answer["limits"]] == [True, True]
    assert answer["solver"]["name"] == "clarabel"
    assert "separate risk models" in answer["solver"]["reason"]
    assert (
        "separate risk models"
        in refusal(changed(request, "/options/solver", "structured"))["detail"]
    )


def test_sharpe_ratio_and_frontier():
    limits = [INVESTED, SECTORS | {"max": 0.6}, {"kind": "leverage", "side": "short", "max": 0.02}]
    request = APART | {"limits": limits, "costs": {"buy": 0.004}, "objective": {}}
    points = frontier(request | {"points": 60})["points"]
    for point in points[1::12]:
        cap = {"kind": "risk", "max": point["summary"]["risk"]}
        best = Reference(request | {"limits": [*limits, cap]}).solve()
        net = point["summary"]["expected_return"] - point["summary"]["trading_cost"]
        assert net == pytest.approx(best, rel=1e-6)
    ratio = optimize(request | {"objective": {"kind": "max_sharpe"}})["objective"]
    assert 1 <= ratio / max(point["summary"]["sharpe"] for point in points) < 1.001


def test_a_conflict_names_the_groups():
    groups = {"sector": ["tech", "tech", "banks", "oil"]}
    limits = [LONG_ONLY | {"max": 0.2}, SECTORS | {"min": 0.3}]
    request = APART | {"groups": groups, "limits": limits}
    problem = refusal(request)
    assert problem["conflicts"] == ["weight", "group"]
    assert problem["conflicting_groups"] == {"group": ["banks", "oil"]}
    assert "'banks', 'oil'" in problem["detail"]
    assert len(problem["alternatives"]) == 2
    for cure in problem["alternatives"]:
        cured = request
        for change in cure["changes"]:
            cured = changed(cured, change["pointer"], change["value"])
        assert optimize(cured)["status"] == "optimal"


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"limits": [SECTORS | {"by": "sectr", "max": 1}]}, "/limits/0/by", "'sector'"),
        ({"limits": [SECTORS | {"max": {"Tech": 1}}]}, "/limits/0/max/Tech", "'tech'"),
        ({"limits": [SECTORS | {"side": "long", "min": 0}]}, "/limits/0/min", "convex"),
        ({"limits": [SECTORS | {"min": {"tech": 2}, "max": 1}]}, "/limits/0", "tech"),
        ({"groups": {"sector": ["tech"]}}, "/groups/sector", "4"),
        ({"groups": {"sector": {"A9": "tech"}}}, "/groups/sector/A9", "A9"),
        (
            {"limits": [{"kind": "risk", "part": "factor", "max": 1}]},
            "/limits/0/part",
            "factor model",
        ),
        ({"limits": [LONG_ONLY | {"priority": 1, "relax_order": 1}]}, "/limits/0", "priority"),
        ({"costs": {"buy": [0, -1, 0, 0]}}, "/costs/buy", "A1"),
    ],
)
def test_bad_input_is_named(fields, pointer, words):
    error = refusal(APART | fields)["errors"][0]
    assert error["pointer"].startswith(pointer)
    assert words in error["detail"]


def test_sparse_loadings_on_the_slow_path():
    request = mandate("risk_parts", seed=0, size=500)
    slow, fast = (optimize(request, solver) for solver in ("clarabel", "structured"))
    assert slow["solver"]["fallbacks"] == 0
    assert_allclose(slow["weights"], fast["weights"], atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        (
            {"groups": {"sector": ["Tech", "tech", "a", "a"]}, "limits": [SECTORS | {"max": 1}]},
            "similar_labels",
        ),
        ({"limits": [{"kind": "trading_cost", "max": 1e-4}]}, "no_costs"),
        ({"costs": {"fixed": 5}}, "looks_like_amount"),
    ],
)
def test_what_looks_like_a_slip_is_warned_of(fields, code):
    answer = optimize(APART | {"periods_per_year": 1} | fields)
    assert code in [warning["code"] for warning in answer["warnings"]]
