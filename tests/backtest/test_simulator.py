"""The simulator's accounts add up, and a policy knows nothing of the future."""

import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import changed, optimize, refusal
from tests.support.markets import fixed_request, run, study_request
from tests.support.server import ROOT


def series(result, *names):
    return [np.array(result["series"][name], dtype=float) for name in names]


def test_two_days_by_hand():
    request = fixed_request([[10, 20], [11, 18]], [0.5, -0.25], half_spread=0.001)
    request["market"] |= {
        "dates": ["2021-01-08", "2021-01-11"],
        "cash_rate": 0.036,
        "short_fee": 0.072,
    }
    found = run(request)["series"]
    cash = 1000 - 500 + 250 - 0.75
    interest, fee = cash * 0.036 * 3 / 360, 250 * 0.108 * 3 / 360
    value = cash + interest - fee + 50 * 11 - 12.5 * 18
    cost = 0.001 * (abs(0.5 * value - 550) + abs(-0.25 * value + 225))
    assert found["interest"] == pytest.approx([0, interest])
    assert found["short_cost"] == pytest.approx([0, fee])
    assert found["trading_cost"] == pytest.approx([0.75, cost])
    assert found["value"] == pytest.approx([999.25, value - cost])


def test_impact_is_paid_on_realised_volume_and_volatility():
    request = fixed_request(
        [[100], [102], [102]], 0.5, volume=[[1], [8000], [8000]], impact_scale=2
    )
    result = run(request | {"start": request["market"]["dates"][1]})
    assert result["series"]["trading_cost"][0] == pytest.approx(
        500 * 2 * 0.02 * (500 / 8000) ** 0.5
    )


def eventful():
    request = study_request(160)
    prices, dates = request["market"]["prices"], request["market"]["dates"]
    for t in range(160):
        prices[t][0] = None if t < 50 else prices[t][0]
        prices[t][1] = None if 60 <= t < 63 else prices[t][1]
        prices[t][2] = None if t >= 100 else prices[t][2]
    request["market"] |= {"volume": 5e7, "impact_scale": 1, "delisting_return": -0.3}
    request["policy"]["costs"]["impact_scale"] = 1
    request["cash_flows"] = [
        {"date": dates[40], "amount": 3e5},
        {"date": dates[90], "amount": -5e5},
    ]
    return request | {"initial_shares": {"A3": 1000}, "benchmark": {"A3": 0.5, "A4": 0.5}}


@pytest.mark.parametrize("options", [{}, {"whole_shares": True}, {"rebalance": "weekly"}])
def test_the_accounts_reconcile_every_day(options):
    request = eventful() | options
    result = run(request)
    value, cash, weights, profit, flow = series(
        result, "value", "cash", "weights", "profit", "cash_flow"
    )
    interest, short, cost = series(result, "interest", "short_cost", "trading_cost")
    prices = pd.DataFrame(request["market"]["prices"]).ffill().fillna(1).to_numpy()[20:]
    assert_allclose(np.diff(value), (profit + interest - short - cost + flow)[1:], atol=1e-6)
    assert_allclose(cash + weights.sum(axis=1) * value, value, rtol=1e-12)
    shares = weights * value[:, None] / prices
    moves = (shares[:-1] * np.diff(prices, axis=0)).sum(axis=1)
    moves[83] -= 0.3 * shares[83, 2] * prices[83, 2]
    assert_allclose(profit[1:], moves, atol=1e-6)
    assert (result["infeasible_days"], result["failed_days"]) == (0, 0)
    if options.get("whole_shares"):
        assert_allclose(shares, np.round(shares), atol=1e-6)


def test_listing_halting_and_delisting_follow_the_rule():
    request = eventful()
    result = run(request)
    dates = request["market"]["dates"]
    events = [(dates.index(e["date"]), e["kind"], e["asset"]) for e in result["events"]]
    assert events == [
        (50, "listed", "A0"),
        (60, "halted", "A1"),
        (63, "resumed", "A1"),
        (100, "halted", "A2"),
        (104, "delisted", "A2"),
    ]
    value, weights = series(result, "value", "weights")
    positions = np.vstack((np.zeros((20, 6)), weights * value[:, None]))
    assert not positions[:70, 0].any()
    assert positions[70:, 0].any()
    assert positions[59, 1] != 0
    assert_allclose(positions[60:63, 1], positions[59, 1])
    assert positions[103, 2] != 0
    assert not positions[104:, 2].any()


@pytest.mark.parametrize("method", ["ewma", "iterated_ewma", "ledoit_wolf", "pca"])
@pytest.mark.parametrize("cut", [61, 102])
def test_the_future_changes_nothing_in_the_past(method, cut):
    request = changed(eventful(), "/policy/forecast/method", method) | {"rebalance": "weekly"}
    other, noise = copy.deepcopy(request), study_request(160, seed=9)
    for field in ("prices", "half_spread", "cash_rate"):
        other["market"][field][cut + 1 :] = noise["market"][field][cut + 1 :]
    other["policy"]["forecast"]["mean"][cut + 1 :] = noise["policy"]["forecast"]["mean"][cut + 1 :]
    one, two = (run(case)["series"] for case in (request, other))
    for name in ("value", "weights", "trading_cost", "forecast_risk"):
        assert one[name][: cut - 19] == two[name][: cut - 19]
        assert one[name] != two[name]


@pytest.mark.parametrize(
    ("rebalance", "dates"), [("daily", 1), ("weekly", 252 / 52), ("monthly", 21)]
)
def test_a_date_trades_as_optimize_would(rebalance, dates):
    request = study_request() | {"rebalance": rebalance, "initial_shares": 1000}
    request["policy"]["forecast"]["mean_uncertainty_quantile"] = 0.2
    market, result = request["market"], run(request)
    prices = np.array(market["prices"])
    returns, weights = prices[1:21] / prices[:20] - 1, 0.5 ** (np.arange(20)[::-1] / 30)
    value = 1e6 + 1000 * prices[20].sum()
    answer = optimize(
        {
            "assets": market["assets"],
            "periods_per_year": 252 / dates,
            "portfolio": {"weights": 1000 * prices[20] / value},
            "forecast": {
                "mean": np.array(request["policy"]["forecast"]["mean"][20]) * dates,
                "risk_free": market["cash_rate"][20] * 365.25 / 360 / 252 * dates,
                "mean_uncertainty_quantile": 0.2,
                "covariance_uncertainty": 0.02,
            },
            "risk_model": {"covariance": returns.T * weights @ returns / weights.sum() * dates},
            "costs": {"half_spread": np.mean(market["half_spread"][15:20], axis=0), "short": 1e-4},
            "limits": request["policy"]["limits"],
        }
    )
    found = result["series"]
    assert_allclose(
        np.array(found["weights"][0]) * found["value"][0] / value, answer["weights"], atol=1e-8
    )
    duals = [limit["dual"][0] for limit in found["limits"]]
    assert duals == pytest.approx([row["dual"] for row in answer["limits"]], abs=1e-9)
    decided = pd.DatetimeIndex(found["dates"])[
        [risk is not None for risk in found["forecast_risk"]]
    ]
    assert len(decided) == {"daily": 100, "weekly": 20, "monthly": 5}[rebalance]


def test_metrics_follow_their_definitions():
    result = run(study_request(600) | {"benchmark": 1 / 6})
    found, dates = result["metrics"], pd.DatetimeIndex(result["series"]["dates"])
    value = pd.Series(result["series"]["value"], dates)
    value.iloc[0] = 1e6
    returns = value.pct_change().dropna()
    periods = len(returns) / ((dates[-1] - dates[0]).days / 365.25)
    cash = (
        np.array(study_request(600)["market"]["cash_rate"][20:-1])
        * np.diff(dates.values).astype("m8[D]").astype(float)
        / 360
    )
    assert found["annual_return"] == pytest.approx(returns.mean() * periods)
    assert found["annual_volatility"] == pytest.approx(returns.std() * periods**0.5)
    assert found["sharpe"] == pytest.approx((returns - cash).mean() / returns.std() * periods**0.5)
    assert found["max_drawdown"] == pytest.approx((1 - value / value.cummax()).max())
    active = returns - result["series"]["benchmark_returns"][1:]
    assert found["information_ratio"] == pytest.approx(active.mean() / active.std() * periods**0.5)
    by_year = returns.groupby(returns.index.year).apply(lambda part: (1 + part).prod() - 1)
    assert {y["year"]: y["total_return"] for y in result["years"]} == pytest.approx(
        by_year.to_dict()
    )


def test_cash_flows_are_not_returns():
    request = fixed_request([[10], [11], [9], [12]], 1.0)
    flows = [{"date": request["market"]["dates"][1], "amount": 5000}]
    result = run(request | {"cash_flows": flows})
    assert result["metrics"]["total_return"] == pytest.approx(0.2)
    assert result["series"]["value"][-1] == pytest.approx(6100 * 12 / 11)


def test_infeasible_days_hold_their_positions_and_are_counted():
    request = study_request() | {"initial_shares": 1000}
    request["policy"]["limits"] = [{"kind": "cash", "max": 0}, {"kind": "turnover", "max": 0.01}]
    result = run(request)
    assert result["infeasible_days"] == 100
    assert result["final_shares"] == [1000] * 6
    assert [warning["code"] for warning in result["warnings"]] == [
        "unused_option",
        "held_positions",
    ]


def test_a_missing_forecast_is_an_event_and_not_a_zero():
    request = changed(study_request(), "/policy/forecast/mean/30/2", None)
    result = run(request)
    assert [(e["kind"], e["asset"]) for e in result["events"]] == [("no_forecast", "A2")]
    value, weights = series(result, "value", "weights")
    shares = weights[:, 2] * value / np.array(request["market"]["prices"])[20:, 2]
    assert shares[10] == pytest.approx(shares[9])


def test_bankruptcy_ends_the_run():
    result = run(fixed_request([[10], [10], [4], [20]], 2.0))
    assert result["events"][-1]["kind"] == "bankrupt"
    assert (result["metrics"]["total_return"], result["metrics"]["max_drawdown"]) == (-1, 1)
    assert len(result["series"]["dates"]) == 3


@pytest.mark.parametrize(
    "forecast",
    [
        {"synthetic": {"horizon": 3}, "winsorize": 0.1, "gaussianize": True},
        {
            "black_litterman": {
                "market_weights": 1 / 6,
                "views": [{"weights": {"A0": 1}, "mean": 1e-3}],
            }
        },
        {"means": [study_request(seed=seed)["policy"]["forecast"]["mean"] for seed in (0, 0, 1)]},
    ],
    ids=lambda forecast: next(iter(forecast)),
)
def test_every_source_of_means_trades(forecast):
    result = run(changed(study_request(), "/policy/forecast", forecast))
    assert result["metrics"]["annual_turnover"] > 0.5
    assert result["events"] == []
    assert ("synthetic" in forecast) == any(w["code"] == "uses_future" for w in result["warnings"])


def test_memory_does_not_hold_a_covariance_per_day():
    """Tracing counts all that the process allocates, whoever asks for it, so this has its own."""
    script = """if True:
        import tracemalloc
        from tests.support.markets import run, study_request
        request = study_request(400, assets=100)
        run(study_request())
        tracemalloc.start()
        run(request)
        print(tracemalloc.get_traced_memory()[1])
    """
    peak = int(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))
    assert peak < 0.5 * 400 * 100 * 100 * 8


@pytest.mark.parametrize(
    ("pointer", "value", "reported", "words"),
    [
        ("/market/dates/5", "2021-01-04", None, "oldest first"),
        ("/market/dates/5", "11/01/2021", None, "2024-01-31"),
        ("/market/prices/5/1", 0, None, "'A1' at 2021-01-11"),
        ("/market/prices/5", [1, 2], None, "2 entries"),
        ("/market/half_spread/5/1", None, None, "wherever there is a price"),
        ("/market/cash_rate", [0.01], None, "1 rates for 120 dates"),
        ("/policy/forecast/mean", ..., "/policy/forecast", "Give one of"),
        ("/policy/fixed_weights", 0.1, "/policy/forecast", "nothing else"),
        ("/policy/limits/0/min", 0.9, None, "above the max"),
        ("/start", "2030-01-01", None, "fewer than two dates"),
        ("/initial_cash", -5, None, "must be positive"),
        ("/cash_flows", [{"date": "2020-01-01", "amount": 1}], "/cash_flows/0/date", "outside"),
    ],
)
def test_refusals(pointer, value, reported, words):
    problem = refusal(changed(study_request(), pointer, value), run)
    assert problem["errors"][0]["pointer"] == (reported or pointer)
    assert words in problem["detail"]


def test_an_early_start_shortens_the_warm_up_with_a_warning():
    request = study_request()
    result = run(request | {"start": request["market"]["dates"][10]})
    assert result["series"]["turnover"][0] > 0
    assert [warning["code"] for warning in result["warnings"]] == ["short_warm_up"]
