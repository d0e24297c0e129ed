"""Fixed fees, a least number of holdings and large holdings, in targets and in orders."""

import numpy as np
import pytest

from service.errors import InfeasibleError, NoSolutionFoundError
from tests.support.calls import INVESTED, LONG_ONLY, changed, frontier, optimize, plain, refusal
from tests.support.nonconvex import VALUE, audited, nonconvex_request

# Alone, each would hold 10 times its mean, and gain 0.05 times the square of its move.
APART = plain([0.04, 0.03, 0.01], 0.05 * np.eye(3), objective={"risk_aversion": 1})
APART["portfolio"] = {"weights": [0.2, 0.2, 0.2], "value": 10_000, "prices": 10}


@pytest.mark.parametrize(
    ("fee", "weights"), [(4, [0.4, 0.3, 0.1]), (6, [0.4, 0.2, 0.2]), (21, [0.2, 0.2, 0.2])]
)
def test_a_trade_must_be_worth_its_fee(fee, weights):
    for costs in ({"fixed_currency": fee}, {"fixed": fee / 2e4, "fixed_currency": fee / 2}):
        answer = optimize(APART | {"costs": costs})
        assert (answer["status"], answer["weights"]) == ("optimal", pytest.approx(weights))
        paid = fee * len(answer["orders"])
        assert answer["summary"]["trading_cost"] == pytest.approx(paid / 1e4)
        assert answer["cash_after"] == pytest.approx(1e4 * (1 - sum(weights)) - paid)


def test_fees_count_towards_a_cap_on_costs():
    request = APART | {
        "costs": {"fixed": 1e-4},
        "limits": [{"kind": "trading_cost", "max": 1.5e-4}],
    }
    answer = optimize(changed(request, "/objective/trade_scale", 0))
    assert answer["weights"] == pytest.approx([0.4, 0.2, 0.2])
    assert answer["limits"][0]["value"] == pytest.approx(1e-4)


def test_a_sharpe_ratio_and_a_frontier_pay_fees():
    request = APART | {"costs": {"fixed": 0.002}, "objective": {}, "limits": [INVESTED, LONG_ONLY]}
    points = frontier(request | {"points": 40})["points"]
    best = optimize(request | {"objective": {"kind": "max_sharpe"}})
    assert best["status"] == "optimal"
    assert best["objective"] == pytest.approx(best["summary"]["sharpe"])
    assert 1 <= best["objective"] / max(point["summary"]["sharpe"] for point in points) < 1.002


def test_a_least_number_of_holdings():
    limits = [INVESTED, LONG_ONLY, {"kind": "min_holding", "min": 0.15}]
    request = APART | {"objective": {}, "limits": [*limits, {"kind": "holdings_count", "min": 2}]}
    answer = optimize(request)
    assert answer["weights"] == pytest.approx([0.85, 0.15, 0])
    assert (answer["limits"][3]["min"], answer["limits"][3]["max"]) == (2, None)
    problem = refusal(changed(request, "/limits/3/min", 4))
    assert problem["alternatives"][0]["changes"] == [{"pointer": "/limits/3/min", "value": 3}]
    sizeless = refusal(changed(request, "/limits/2/min", {"A0": 0.1, "A1": 0.1}))
    assert sizeless["errors"][0]["pointer"] == "/limits/3/min"
    assert "'A2'" in sizeless["detail"]


@pytest.mark.parametrize("per_issuer", [1, 3])
def test_five_ten_forty(per_issuer):
    """The best four issuers take 10% each, and the next twelve 5%."""
    size, by = 100 * per_issuer, {"by": "issuer"}
    limits = [INVESTED, LONG_ONLY, {"kind": "group", "max": 0.1} | by]
    limits.append(
        {"kind": "large_holdings", "above": 0.05, "max": 0.4} | (by if per_issuer > 1 else {})
    )
    request = plain(np.linspace(1e-3, 0, size), 1e-4 * np.eye(size), limits)
    request["groups"] = {"issuer": [f"I{i // per_issuer}" for i in range(size)]}
    answer = optimize(request | {"portfolio": {"cash": 1e6, "prices": 37}})
    sums = np.reshape(answer["weights"], (100, -1)).sum(axis=1)
    assert sums == pytest.approx([0.1] * 4 + [0.05] * 12 + [0] * 84, abs=1e-9)
    assert answer["limits"][3]["value"] == pytest.approx(0.4)
    held = np.reshape(answer["rounded"]["weights"], (100, -1)).sum(axis=1)
    assert held[held > 0.05].sum() <= 0.4
    assert answer["rounded"]["verdict"] != "breach"


def test_orders_keep_the_nonconvex_limits_and_are_priced_rightly():
    kept = 0
    for seed in range(70):
        request = nonconvex_request(seed, 7, most_lots=3, ratios=False)
        request["limits"][1] = {"kind": "cash", "min": 0}
        if "tax" not in request:
            request["portfolio"] |= {"value": VALUE, "prices": np.linspace(20, 90, 7)}
        try:
            rounded = optimize(request | {"options": {"time_limit_seconds": 9}})["rounded"]
        except (InfeasibleError, NoSolutionFoundError):
            continue
        assert rounded["verdict"] == "within_limits", seed
        assert audited(request, rounded["weights"]) == pytest.approx(
            rounded["objective"], abs=1e-11
        )
        kept += 1
    assert kept > 55


def test_fees_in_currency_need_a_value():
    request = APART | {"portfolio": {}, "costs": {"fixed_currency": 5}}
    assert refusal(request)["errors"][0]["pointer"] == "/costs/fixed_currency"
