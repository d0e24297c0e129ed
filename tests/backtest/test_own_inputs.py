"""Back-tests on a desk's own risk models, benchmarks, targets and lots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import INVESTED, answer, changed, optimize, refusal
from tests.support.markets import fixed_request, run, study_request, weekdays

DATES = weekdays(10)
FLAT = {"assets": ["A", "B"], "dates": DATES, "prices": [[10, 20]] * 10}
LEAST_RISK = {"objective": {"kind": "min_variance"}, "limits": [INVESTED]}


def with_models(*models, **policy):
    dated = [{"date": DATES[t], "risk_model": model} for t, model in models]
    return {"market": FLAT, "policy": LEAST_RISK | {"forecast": {"risk_models": dated}} | policy}


def diagonal(*variances, **fields):
    return {"covariance": np.diag(variances) * 1e-4, **fields}


def test_each_model_is_in_force_from_its_date_and_matched_by_name():
    request = with_models((0, diagonal(1, 3)), (4, diagonal(1, 4, 9, assets=["B", "A", "C"])))
    assert_allclose(run(request)["series"]["weights"], [[0.75, 0.25]] * 4 + [[0.2, 0.8]] * 6)


def test_an_asset_that_the_model_lacks_does_not_trade():
    result = run(with_models((0, diagonal(1, assets=["A"])), (4, diagonal(1, 1))))
    assert_allclose(result["series"]["weights"][3:5], [[1, 0], [0.5, 0.5]], atol=1e-9)
    assert [warning["code"] for warning in result["warnings"]] == ["missing_risk"]


def test_factor_limits_follow_each_models_loadings():
    def model(names, loadings):
        rest = {"factor_covariance": 1e-6 * np.eye(2), "idiosyncratic_variance": 1e-4}
        return {"factors": names, "loadings": loadings, **rest}

    neutral = {"kind": "factor_exposure", "factor": "value", "min": 0, "max": 0}
    request = with_models(
        (0, model(["market", "value"], [[1, 1], [1, -3]])),
        (5, model(["value", "market"], [[4, 1], [-1, 1]])),
        limits=[INVESTED, neutral],
    )
    assert_allclose(run(request)["series"]["weights"][4:6], [[0.75, 0.25], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("request_", "pointer"),
    [
        (with_models((4, diagonal(1, 1))) | {"start": DATES[2]}, "/"),
        (with_models((4, diagonal(1, 1)), (2, diagonal(1, 1))), "/policy/forecast/risk_models/1"),
        (with_models((0, diagonal(1, 1, 1))), "/policy/forecast/risk_models/0/risk_model"),
        (
            with_models((0, diagonal(1, 1))) | {"benchmark": 0.5, "benchmark_index": [1] * 10},
            "/bench",
        ),
        ({"market": FLAT, "policy": {"equal_weights": True, "fixed_weights": 0.5}}, "/policy"),
        (
            {"market": FLAT, "policy": {"equal_weights": True}, "benchmark_index": [1]},
            "/benchmark_index",
        ),
    ],
)
def test_inputs_that_do_not_fit_are_refused(request_, pointer):
    problem = refusal(request_, run)
    assert problem["status"] == 422
    assert problem["errors"][0]["pointer"].startswith(pointer)


def test_dated_benchmark_weights_drift_between_their_dates():
    request = fixed_request([[10, 10], [20, 10], [20, 13], [22, 13]], 0)
    request["benchmark_weights"] = [[0.5, 0.5], [None, None], [0.25, 0.75], [None, None]]
    assert run(request)["series"]["benchmark_returns"] == pytest.approx([0, 0.5, 0.1, 0.025])


def test_a_tracker_follows_dated_benchmark_weights():
    request = with_models((0, diagonal(1, 3)), objective={"kind": "min_variance", "active": True})
    request["benchmark_weights"] = [[0.1, 0.9], *[[None, None]] * 4, *[[0.6, 0.4]] * 5]
    assert_allclose(run(request)["series"]["weights"][4:6], [[0.1, 0.9], [0.6, 0.4]], atol=1e-8)


def test_an_index_is_tracked_through_the_assets_that_make_it():
    request = study_request(60)
    request["market"]["half_spread"], mix = 0, np.array([0.5, 0.3, 0.2, 0, 0, 0])
    returns = pd.DataFrame(request["market"]["prices"]).pct_change().fillna(0) @ mix
    request["benchmark_index"] = (1 + returns).cumprod().tolist()
    request["policy"] = LEAST_RISK | {"objective": {"kind": "min_variance", "active": True}}
    result = run(request)
    assert_allclose(result["series"]["weights"], [mix] * 40, atol=1e-4)
    assert result["metrics"]["beta"] == pytest.approx(1, abs=1e-4)


def test_dated_targets_trade_only_on_their_dates():
    request = fixed_request([[10, 10], [20, 10], [20, 10], [20, 15]], 0)
    request["policy"] = {"target_weights": [[0.5, 0.5], [None, None], [None, 1], [None, None]]}
    found = run(request)["series"]
    assert found["value"] == pytest.approx([1000, 1500, 1500, 2250])
    assert found["turnover"] == pytest.approx([0.5, 0, 2 / 3, 0])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("quarterly", ["2021-11-01", "2022-01-03", "2022-04-01"]),
        ("yearly", ["2021-11-01", "2022-01-03"]),
        ("never", ["2021-11-01"]),
    ],
)
def test_slow_calendars(rule, expected):
    request = fixed_request([[10 + t, 10] for t in range(130)], 0.5)
    request["market"]["dates"] = weekdays(130, "2021-11-01")
    found = run(request | {"rebalance": rule})["series"]
    assert [day for day, x in zip(found["dates"], found["turnover"], strict=True) if x] == expected


def test_lot_sizes():
    request = study_request(30) | {"lot_size": {"A0": 100, "A1": 25}}
    found = run(request)["series"]
    shares = (
        np.array(found["weights"]).T * found["value"] / np.array(request["market"]["prices"])[20:].T
    )
    lots = shares.T / [100, 25, 1, 1, 1, 1]
    assert_allclose(lots, np.round(lots), atol=1e-6)
    assert np.abs(lots).max(axis=0).min() >= 1


def test_ordinary_markowitz_is_the_textbook_solution_on_each_date():
    request = study_request(50)
    request["market"] |= {"half_spread": 0, "cash_rate": 0}
    request["policy"] = {
        "forecast": {"historical": {}, "method": "sample"},
        "objective": {"risk_aversion": 200},
    }
    returns = pd.DataFrame(request["market"]["prices"]).pct_change()
    expected = [
        np.linalg.solve(400 * returns[: t + 1].cov(), returns[: t + 1].mean())
        for t in range(20, 50)
    ]
    assert_allclose(run(request)["series"]["weights"], expected, atol=1e-6)


@pytest.mark.parametrize("method", ["dcc", "fundamental"])
def test_a_date_of_a_back_test_is_the_routes_answer(method):
    request = changed(study_request(128), "/market/half_spread", 0)
    market, options = request["market"], {"method": method}
    if method == "fundamental":
        options |= {"groups": {"sector": list("aabbcc")}, "exposures": {"size": [1, 2, 3, 5, 8, 0]}}
    request |= {"policy": LEAST_RISK | {"forecast": options}, "start": market["dates"][126]}
    history = {"assets": market["assets"], "prices": market["prices"][:127]}
    risk = answer("estimate_covariance", history | options)["risk_model"]
    expected = optimize({"assets": market["assets"], "risk_model": risk} | LEAST_RISK)["weights"]
    assert run(request)["series"]["weights"][0] == pytest.approx(expected, abs=1e-6)


def test_the_newer_metrics_by_their_definitions():
    request = study_request(201) | {"policy": {"fixed_weights": [0.5, 0.4, 0, 0, 0, 0]}}
    request["market"] |= {"half_spread": 0, "cash_rate": 0}
    result = run(request | {"benchmark": 1 / 6})
    own, benchmark = (np.array(result["series"][x][1:]) for x in ("returns", "benchmark_returns"))
    years = np.ptp(np.array(request["market"]["dates"], "datetime64")).astype(int) / 365.25
    expected = {
        "cagr": np.prod(1 + own) ** (1 / years) - 1,
        "sortino": own.sum() / years / np.sqrt(np.sum(own[own < 0] ** 2) / years),
        "cvar": -np.sort(own)[:10].mean(),
        "beta": np.polyfit(benchmark, own, 1)[0],
    }
    assert {name: result["metrics"][name] for name in expected} == pytest.approx(expected)


def grid_search(**fields):
    request = study_request(50) | {"benchmark": 1 / 6, "method": "grid"}
    request["grid"] = {"limits.risk.annual_max": [0.01, 0.05, 0.2]}
    guards = {"annual_turnover": 1000, "annual_volatility": 1, "max_leverage": 5}
    return run(request | fields | {"guards": guards | fields.get("guards", {})}, "tuning")


@pytest.mark.parametrize(
    "score", ["information_ratio", {"annual_return": 1, "annual_volatility": -40}]
)
def test_tuning_maximises_the_score_asked_for(score):
    (search,) = grid_search(score=score)["searches"]
    weights = score if isinstance(score, dict) else {score: 1}
    scores = [
        sum(weight * trial["in_sample"][name] for name, weight in weights.items())
        for trial in search["trials"]
    ]
    assert [trial["score"] for trial in search["trials"]] == pytest.approx(scores)
    assert search["best"] == search["trials"][np.argmax(scores)]


def test_a_drawdown_guard_sets_the_best_score_aside():
    (free,) = grid_search(score="annual_volatility")["searches"]
    riskiest = max(free["trials"], key=lambda trial: trial["score"])
    guards = {"max_drawdown": 0.99 * riskiest["in_sample"]["max_drawdown"]}
    (guarded,) = grid_search(score="annual_volatility", guards=guards)["searches"]
    assert free["best"]["parameters"] == riskiest["parameters"] != guarded["best"]["parameters"]


def test_the_information_ratio_needs_a_benchmark():
    request = study_request(30) | {"score": "information_ratio"}
    assert "benchmark" in refusal(request, lambda body: run(body, "tuning"))["detail"]


@pytest.mark.parametrize(("uncertainty", "warns"), [(0.0005, True), (0.01, False)])
def test_an_uncertainty_per_date_under_monthly_rebalancing_is_noticed(uncertainty, warns):
    request = study_request(30) | {"rebalance": "monthly"}
    request["policy"]["forecast"] = {"mean": [[0.001] * 6] * 30, "mean_uncertainty": uncertainty}
    assert ("unscaled_uncertainty" in [x["code"] for x in run(request)["warnings"]]) == warns
