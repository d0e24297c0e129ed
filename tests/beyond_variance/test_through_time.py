"""Scenario risk, allocations and horizons as back-test policies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.backtest.scenarios import trailing_scenarios
from tests.support.calls import INVESTED, LONG_ONLY, answer, changed, optimize, refusal
from tests.support.markets import run, study_request
from tests.support.plain_simulator import ragged_market

STUDY = study_request(60, 4)
MARKET = STUDY["market"] | {"cash_rate": 0, "half_spread": 0}
PRICES = np.array(MARKET["prices"])
CVAR = {"kind": "min_scenario_risk", "level": 0.75}
POLICIES = {
    "cvar": {"objective": CVAR, "limits": [INVESTED, LONG_ONLY]},
    "drawdown": {
        "forecast": {"historical": {}},
        "limits": [
            LONG_ONLY,
            {"kind": "cash", "min": 0},
            {"kind": "scenario_risk", "measure": "max_drawdown", "max": 0.03},
        ],
    },
    "parity": {"objective": {"kind": "risk_budget"}},
    "capped parity": {"objective": {"kind": "risk_budget"}, "limits": [LONG_ONLY | {"max": 0.3}]},
    "hierarchy": {"objective": {"kind": "hierarchical"}},
    "horizon": {
        "horizon": 3,
        "forecast": {"historical": {}, "mean_decay": 0.5},
        "objective": {"risk_aversion": 5},
        "limits": [{"kind": "leverage", "max": 1}],
    },
}


def on_last_date(policy, market=MARKET, **fields):
    return answer("rebalance", {"market": market, "policy": policy, **fields})


@pytest.mark.parametrize(("rebalance", "span"), [("daily", 1), ("weekly", 5)])
def test_the_scenarios_are_the_trailing_returns_of_a_period(rebalance, span):
    policy = POLICIES["cvar"] | {"forecast": {"scenario_window": 40}}
    prices = PRICES[-41:]
    request = {
        "assets": MARKET["assets"],
        "scenarios": {"returns": prices[span:] / prices[:-span] - 1},
    }
    decided, wanted = (
        on_last_date(policy, rebalance=rebalance),
        optimize(request | POLICIES["cvar"]),
    )
    assert decided["objective"] == pytest.approx(wanted["objective"])
    sums = np.append(0, np.cumsum((prices[1:] / prices[:-1] - 1) @ decided["weights"]))
    drawdown = (np.maximum.accumulate(sums) - sums).max()
    assert decided["summary"]["scenarios"]["max_drawdown"] == pytest.approx(drawdown)


def test_a_short_history_does_not_look_safe():
    returns = np.random.default_rng(0).normal(0, [0.01, 0.01, 0.04], (400, 3))
    returns[:300, 2] = np.nan
    filled = trailing_scenarios(returns, np.cumsum(~np.isnan(returns), axis=0), 1).returns
    assert_allclose(filled[300:], returns[300:])
    assert filled[:300, 2].std() == pytest.approx(0.04, rel=0.25)


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("whole_shares", [False, True])
def test_each_runs_on_ragged_data_and_sees_no_future(name, whole_shares):
    market = ragged_market(2) | {"half_spread": 2e-4}
    request = {
        "market": market,
        "policy": POLICIES[name],
        "rebalance": "weekly",
        "whole_shares": whole_shares,
    }
    result = run(request)
    assert {event["kind"] for event in result["events"]} <= {
        "late_rebalance",
        "listed",
        "delisted",
        "halted",
        "resumed",
    }
    assert np.abs(result["series"]["weights"][-1]).sum() > 0.1
    later = [
        [price and 1.1 * price * (1 + i / 9) for i, price in enumerate(row)]
        for row in market["prices"][-8:]
    ]
    other = run(changed(request, "/market/prices", market["prices"][:-8] + later))
    assert other["series"]["weights"][:-8] == result["series"]["weights"][:-8]


@pytest.mark.parametrize("name", ["parity", "hierarchy"])
def test_an_allocation_is_traded_whatever_it_costs(name):
    market = MARKET | {"half_spread": 1e-3}
    held = run({"market": market, "policy": POLICIES[name]})["series"]["weights"][-2]
    estimate = answer("estimate_covariance", {"assets": MARKET["assets"], "prices": PRICES[:-1]})
    wanted = optimize(
        {"assets": MARKET["assets"], "risk_model": estimate["risk_model"]} | POLICIES[name]
    )
    assert_allclose(held, wanted["weights"], atol=1e-4)


def test_a_horizon_trades_the_first_step_of_its_plan():
    policy = POLICIES["horizon"] | {"costs": {"quadratic": 0.003, "half_spread": 1e-4}}
    portfolio = {"weights": [0.4, 0.1, -0.2, 0.1]}
    history = {"assets": MARKET["assets"], "prices": PRICES}
    mean = np.array(list(answer("estimate_mean", history)["forecast"]["mean"].values()))
    request = {key: policy[key] for key in ("costs", "objective", "limits")} | {
        "assets": MARKET["assets"],
        "portfolio": portfolio,
        "risk_model": answer("estimate_covariance", history)["risk_model"],
        "periods": [{"forecast": {"mean": mean / 2**t}} for t in range(3)],
    }
    decided = on_last_date(policy, portfolio=portfolio, options={"attribution": True})["weights"]
    assert_allclose(decided, optimize(request)["periods"][0]["weights"], atol=1e-8)
    myopic = on_last_date(policy | {"horizon": 1}, portfolio=portfolio)["weights"]
    assert np.abs(np.subtract(decided, myopic)).max() > 0.01


def test_an_active_tail_against_an_index():
    index = np.cumprod(np.append(1, 1 + (PRICES[1:] / PRICES[:-1] - 1) @ [0.1, 0.2, 0.3, 0.4]))
    policy = changed(POLICIES["cvar"], "/objective/active", True)
    assert_allclose(
        on_last_date(policy, benchmark_index=index)["weights"], [0.1, 0.2, 0.3, 0.4], atol=1e-7
    )


def test_a_cvar_cap_is_calibrated_and_a_horizon_tuned():
    request = {"market": MARKET, "rebalance": "weekly", "policy": POLICIES["drawdown"]}
    found = run(request | {"priorities": {"scenario_risk": {"quantile": 0.5}}}, "calibration")
    assert found["priorities"][0]["priority"] > 0
    request = {"market": STUDY["market"], "rebalance": "monthly", "policy": POLICIES["horizon"]}
    trials = run(request | {"method": "grid", "grid": {"horizon": [1, 2]}}, "tuning")["searches"][
        0
    ]["trials"]
    assert len({trial["in_sample"]["sharpe"] for trial in trials}) == 3


def test_a_thin_first_tail_is_warned_of():
    result = run({"market": MARKET, "policy": POLICIES["cvar"], "rebalance": "never"})
    assert [warning["code"] for warning in result["warnings"]] == ["thin_tail"]


@pytest.mark.parametrize(
    ("name", "pointer", "value", "words"),
    [
        ("parity", "/policy/horizon", 2, "risk_budget does not add up over periods"),
        (
            "horizon",
            "/market/fixed",
            1e-5,
            "fixed is not convex, so it cannot go with policy.horizon",
        ),
        ("horizon", "/policy/horizon", ..., "mean_decay needs a policy.horizon"),
        ("parity", "/policy/limits", [{"kind": "min_trade", "min": 0.01}], "with risk_budget"),
        ("parity", "/policy/forecast/scenario_window", 100, "Nothing in the policy uses"),
    ],
)
def test_what_is_refused(name, pointer, value, words):
    request = changed({"market": MARKET, "policy": POLICIES[name]}, pointer, value)
    assert words in refusal(request, run)["detail"]


@pytest.mark.parametrize("held", [0, 0.2])
@pytest.mark.parametrize("name", ["parity", "hierarchy"])
def test_an_asset_whose_price_never_moved_is_left_alone(name, held):
    flat = MARKET | {"prices": np.column_stack((PRICES[:, :3], np.ones(len(PRICES))))}
    decided = on_last_date(POLICIES[name], flat, portfolio={"weights": [0, 0, 0, held]})
    others = MARKET | {"assets": MARKET["assets"][:3], "prices": PRICES[:, :3]}
    wanted = (1 - held) * np.array(on_last_date(POLICIES[name], others)["weights"])
    assert_allclose(decided["weights"], [*wanted, held], atol=1e-7)
    assert "missing_risk" in [w["code"] for w in decided["warnings"]]
