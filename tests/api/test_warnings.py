"""Every route warns of a mistaken unit, errors carry the warnings, and good input gets none."""

import numpy as np
import pandas as pd
import pytest

from api_schemas.backtests import Simulation
from benchmarks.common import real_instances
from service.api.examples import EXAMPLES
from service.api.operations.context import Context, Resources
from service.api.reading.document import validate
from service.api.reading.study.request import read_study
from service.cli.paper import paper_requests
from service.runtime.settings import Settings
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    ROOT,
    answer,
    call,
    changed,
    example,
    frontier,
    optimize,
    plain,
    refusal,
)
from tests.support.markets import fixed_request, run, study_request

RETURNS = np.random.default_rng(3).normal(0, 0.01, (40, 3))
ASSETS = {"assets": ["A", "B", "C"]}
VIEWS = ASSETS | {"risk_model": {"covariance": 1e-4 * np.eye(3)}, "market_weights": 1 / 3}


def found(result):
    return [(warning["code"], warning["pointer"]) for warning in result["warnings"]]


@pytest.mark.parametrize(
    ("operation", "fields", "code", "pointer"),
    [
        ("estimate_covariance", {"returns": 40 + 100 * RETURNS}, "looks_like_prices", "/returns"),
        ("estimate_covariance", {"returns": 1 + RETURNS}, "looks_like_prices", "/returns"),
        ("estimate_covariance", {"prices": abs(RETURNS)}, "price_jump", "/prices/"),
        ("estimate_covariance", {"returns": RETURNS[:2]}, "singular_covariance", "/returns"),
        ("estimate_covariance", {"returns": RETURNS[:, [0, 1, 1]]}, "singular_covariance", "/ret"),
        ("estimate_covariance", {"returns": RETURNS, "half_life": 0.94}, "looks_like_decay", "/h"),
        ("winsorize", {"mean": [8, 12, 6]}, "looks_like_percent", "/mean"),
        ("gaussianize", {"mean": [8, 12, 6]}, "looks_like_percent", "/mean"),
        ("combine_means", {"means": [3e-4, 0.08]}, "looks_annual", "/means/1"),
        ("estimate_costs", {"half_spread": [[2, 3, 5]]}, "looks_like_percent", "/half_spread"),
        ("black_litterman", VIEWS | {"market_weights": [50, 30, 20]}, "looks_like_percent", "/mar"),
        ("black_litterman", VIEWS | {"risk_free": 0.04}, "looks_annual", "/risk_free"),
        (
            "black_litterman",
            VIEWS | {"views": [{"weights": {"A": 1}, "mean": 0.07}]},
            "looks_annual",
            "/views/0/mean",
        ),
    ],
)
def test_the_estimators(operation, fields, code, pointer):
    ((got, place),) = found(answer(operation, ASSETS | fields))
    assert (got, place[: len(pointer)]) == (code, pointer)


def test_a_stored_model_in_percent(tmp_path):
    resources = Resources(Settings(database_url=f"sqlite:///{tmp_path}/markowitz.db"))
    stored = call("store_risk_model", ASSETS | {"covariance": 400 * np.eye(3)}, Context(resources))
    resources.storage.database.close()
    assert [warning.code for warning in stored.warnings] == ["looks_like_percent"]


@pytest.mark.parametrize(
    ("pointer", "value", "code", "place"),
    [
        ("/policy/forecast/mean", np.full((60, 6), 0.08), "looks_annual", None),
        ("/policy/forecast/mean/30/2", 0.4, "forecast_outlier", None),
        ("/policy/forecast/risk_free", 0.03, "looks_annual", None),
        ("/policy/forecast/mean_uncertainty", 0.03, "looks_annual", None),
        ("/policy/costs/short", 0.05, "looks_annual", None),
        ("/policy/costs/borrow", 0.02, "looks_annual", None),
        ("/policy/costs/half_spread", 2.5, "looks_like_percent", None),
        ("/policy/limits/2", {"kind": "risk", "max": 0.1}, "looks_annual", None),
        ("/policy/limits/0/max", 40, "looks_like_percent", "/policy/limits/0"),
        ("/market/half_spread", [[0.05] * 6] * 59 + [[0] * 6], "looks_like_percent", None),
        ("/policy/periods_per_year", 12, "periods_mismatch", None),
        ("/benchmark", 100 / 6, "looks_like_percent", None),
        ("/stress/return_shift", -0.1, "looks_annual", None),
        ("/policy/forecast/min_history", 4, "singular_covariance", "/start"),
        (
            "/what_if",
            {"date": "2021-03-01", "changes": {"limits.risk.annual_max": 12}},
            "looks_annual",
            "/what_if/changes",
        ),
    ],
)
def test_a_back_tests_inputs(pointer, value, code, place):
    assert (code, place or pointer) in found(run(changed(study_request(60), pointer, value)))


def test_fixed_weights_and_market_weights_in_percent():
    request = fixed_request([[10, 20], [10, 20], [10, 20]], [60, 40])
    assert found(run(request)) == [("looks_like_percent", "/policy/fixed_weights")]
    request = changed(
        study_request(30), "/policy/forecast", {"black_litterman": {"market_weights": 9}}
    )
    assert ("looks_like_percent", "/policy/forecast/black_litterman/market_weights") in found(
        run(request)
    )


@pytest.mark.parametrize(
    ("limit", "code"),
    [
        ({"kind": "expected_return", "min": 0.08}, "looks_annual"),
        ({"kind": "cash", "min": 2}, "looks_like_percent"),
        ({"kind": "linear", "members": ["A0"], "min": 20}, "looks_like_percent"),
    ],
)
@pytest.mark.parametrize("route", [optimize, frontier])
def test_an_error_carries_the_warning_that_explains_it(limit, code, route):
    problem = refusal(plain(4e-4, 1e-4 * np.eye(3), [INVESTED, LONG_ONLY, limit]), route)
    assert (problem["code"], found(problem)) == ("infeasible", [(code, "/limits/2")])


@pytest.mark.parametrize(
    ("pointer", "value", "code"),
    [
        ("/costs/volume", 4e8, "looks_like_amount"),
        ("/limits/1", {"kind": "risk", "max": 0.02, "active": True}, "looks_annual"),
        (
            "/limits/1",
            {"kind": "weight", "min": -2, "max": 2, "active": True},
            "looks_like_percent",
        ),
        ("/risk_model/covariance", 0.012 * np.eye(3), "looks_annual"),
    ],
)
def test_other_slips_of_unit(pointer, value, code):
    request = plain(4e-4, 1e-4 * np.eye(3), [INVESTED, LONG_ONLY], benchmark=1 / 3)
    assert [got for got, _ in found(optimize(changed(request, pointer, value)))] == [code]


def test_other_errors_carry_warnings_too():
    request = plain(4e-4, 1e-4 * np.eye(3), [INVESTED, LONG_ONLY], objective={"kind": "max_sharpe"})
    problem = refusal(changed(request, "/forecast/risk_free", 0.03))
    assert problem["code"] == "no_solution_found"
    assert found(problem) == [("looks_annual", "/forecast/risk_free")]
    hopeless = [{"kind": "cash", "min": 5}, LONG_ONLY, {"kind": "leverage", "max": 1}]
    request = changed(study_request(30), "/policy/limits", hopeless)
    problem = refusal(request, lambda request: run(request, "calibration"))
    assert found(problem) == [
        ("looks_like_percent", "/policy/limits/0"),
        ("unused_option", "/policy/forecast/covariance_uncertainty"),
    ]


def test_a_missing_cash_limit():
    request = plain(
        [0.05, 0.1], np.diag([0.04, 0.09]), [LONG_ONLY | {"max": 1}], periods_per_year=1
    )
    for kind, words in (("max_sharpe", "borrows 88.9%"), ("min_variance", "all in cash")):
        (warning,) = optimize(request | {"objective": {"kind": kind}})["warnings"]
        assert (warning["code"], words in warning["message"]) == ("no_cash_limit", True)
        budgeted = request | {"objective": {"kind": kind}, "limits": [INVESTED]}
        assert optimize(budgeted)["warnings"] == []


def test_a_spread_that_freezes_a_tracker():
    request = plain(0, 1e-4 * np.eye(2), [INVESTED], benchmark=0.5, costs={"half_spread": 4e-4})
    request |= {"portfolio": {"weights": [0.8, 0.2]}}
    request |= {"objective": {"kind": "min_variance", "active": True}}
    assert found(optimize(request)) == [("costs_prevent_trading", "/objective/trade_scale")]
    assert found(optimize(changed(request, "/objective/trade_scale", 1 / 60))) == []
    assert found(optimize(changed(request, "/portfolio/weights", 0.5))) == []
    # Once costs are spread over a year, a date without trades is what was asked for.
    patient = changed(request, "/objective/trade_scale", 1 / 252)
    near = optimize(changed(patient, "/portfolio/weights", [0.5075, 0.4925]))
    assert (near["trades"], found(near)) == ([0, 0], [])


def test_an_optimum_that_hides_in_a_singular_covariance():
    estimate = answer("estimate_covariance", ASSETS | {"returns": RETURNS[:2]})
    assert "rank 2 for 3 assets" in estimate["warnings"][0]["message"]
    request = ASSETS | {"risk_model": estimate["risk_model"], "limits": [INVESTED]}
    request["objective"] = {"kind": "min_variance"}
    assert found(optimize(request)) == [("riskless_optimum", "/risk_model")]


def test_a_riskless_asset_that_beats_cash_is_named():
    request = plain([0.08, 0.02], np.diag([0.04, 0]), [INVESTED, LONG_ONLY], periods_per_year=1)
    problem = refusal(request | {"objective": {"kind": "max_sharpe"}})
    assert "gives 'A1' no variance, and the forecast a mean above risk_free" in problem["detail"]


def test_a_view_held_with_certainty():
    """The posterior is then the Gaussian conditional: B moves by its beta to A."""
    request = {"assets": ["A", "B"], "risk_model": {"covariance": [[0.04, 0.02], [0.02, 0.09]]}}
    certain = {"weights": {"A": 1}, "mean": 0.095, "variance": 0}
    request |= {"market_weights": 0.5, "views": [certain]}
    mean = answer("black_litterman", request)["forecast"]["mean"]
    assert mean == pytest.approx({"A": 0.095, "B": 0.1375 + 0.5 * (0.095 - 0.075)})
    request["views"].append(certain | {"mean": 0.02})
    problem = refusal(request, lambda request: answer("black_litterman", request))
    assert problem["errors"][0]["pointer"] == "/views/1/variance"


def test_no_example_is_warned_of():
    results = [
        (frontier if path.stem == "frontier" else optimize)(example(path.stem))
        for path in (ROOT / "examples").glob("*.json")
        if path.stem not in ("policy", "monthly")
    ]
    for name, request in EXAMPLES.items():
        if name.startswith("submit_"):
            results.append(run(request, name.removeprefix("submit_")))
        elif name not in ("optimize_batch", "store_risk_model"):
            results.append(answer(name, request))
    codes = {code for result in results for code, _ in found(result)}
    assert codes <= {"uses_future", "zero_priority", "outside_guards"}


def test_the_papers_data_is_not_warned_of(outside_data):
    for _, _, request in paper_requests(outside_data / "sp100"):
        request.pop("method", None)
        study = read_study(validate(Simulation, request), None)
        assert {notice.code for notice in study.notices} <= {"uses_future"}
    prices = pd.read_csv(outside_data / "sp100/prices.csv", index_col=0)
    history = {"assets": list(prices), "prices": prices.to_numpy()}
    assert answer("estimate_covariance", history)["warnings"] == []
    for instance in real_instances(outside_data / "sp100", 100):
        assert optimize(instance.request())["warnings"] == []


def test_an_estimate_says_what_it_did_not_use():
    returns = np.random.default_rng(0).normal(0, 0.01, (30, 2)).tolist()
    request = {"assets": ["A", "B"], "returns": [*returns, [0.01, None]]}
    given = answer("estimate_covariance", request | {"window": 20, "factors": 10})["warnings"]
    assert [(w["code"], w["pointer"]) for w in given] == [
        ("unused_option", "/window"),
        ("gaps", "/returns"),
    ]
    assert "'B' end earlier" in given[1]["message"]
