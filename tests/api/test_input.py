"""Bad input gets an error that names the field, the asset and the remedy."""

import json

import numpy as np
import pytest

from api_schemas import sizes
from benchmarks.instances import packed
from service.api.examples import EXAMPLES
from tests.support.calls import call, changed, encode, example, optimize, refusal

DENSE, FACTOR = "markowitz_plus_plus", "benchmark_tracking"
NAN = float("nan")
WITH_NAN = np.eye(5) * 1e-4
WITH_NAN[1, 3] = NAN
FOUR = {"ALDER": 0, "BIRCH": 0, "CEDAR": 0, "ELM": 0}

# The example, the change, the pointer of the error if it is another, and words that it must have.
# fmt: off
CASES = [
    (DENSE, "/assets/3", "ALDER", None, "'ALDER' appears twice"),
    (DENSE, "/assets", [], None, "at least 1"),
    (DENSE, "/assets/0", 7, None, "string"),
    (DENSE, "/forecast/mean", FOUR, "/forecast/mean/FIR", "no value for 'FIR'"),
    (DENSE, "/forecast/mean", FOUR | {"fir": 0}, "/forecast/mean/fir", "Did you mean 'FIR'"),
    (DENSE, "/forecast/mean", FOUR | {"BRK/B": 0}, "/forecast/mean/BRK~1B", "not in /assets"),
    (DENSE, "/forecast/mean", FOUR | {"FIR": NAN}, "/forecast/mean/FIR", "NaN"),
    (DENSE, "/forecast/mean/1", NAN, None, "The asset is 'BIRCH'"),
    (DENSE, "/forecast/mean/1", float("inf"), None, "infinities"),
    (DENSE, "/forecast/mean/1", None, None, "'BIRCH'"),
    (DENSE, "/forecast/mean/1", "0.01", None, "without quotes"),
    (DENSE, "/forecast/mean/1", True, None, "number"),
    (DENSE, "/forecast/mean/1", 1e300, None, "less than or equal"),
    (DENSE, "/forecast/mean", [0.1, 0.2], None, "2 entries for 5 assets"),
    (DENSE, "/forecast/mean", ..., None, "mean or factor_mean"),
    (DENSE, "/forecast/meen", 0, None, "Did you mean 'mean'"),
    (DENSE, "/forecast/factor_mean", [0.1], None, "has 0 factors"),
    (DENSE, "/forecast/mean_uncertainty", 0.1, "/forecast/mean_uncertainty_quantile", "not both"),
    (DENSE, "/forecast/covariance_uncertainty", 1, None, "less than 1"),
    (DENSE, "/risk_model", ..., None, "required"),
    (DENSE, "/risk_model", {}, None, "Give covariance"),
    (DENSE, "/risk_model/id", "abc", "/risk_model/covariance", "id alone"),
    (DENSE, "/risk_model/covariance/2", [1e-4, 0], None, "'CEDAR' has 2 entries"),
    (DENSE, "/risk_model/covariance/4", ..., "/risk_model/covariance", "4 x 5"),
    (DENSE, "/risk_model/covariance/2/1", NAN, None, "'CEDAR'"),
    (DENSE, "/risk_model/covariance/1/3", 3e-5, None, "'BIRCH' and 'ELM'"),
    (DENSE, "/risk_model/covariance/2/2", -1e-4, None, "'CEDAR' is negative"),
    (DENSE, "/risk_model/covariance/2/2", 0, "/risk_model/covariance", "repair_covariance"),
    (DENSE, "/risk_model/covariance", packed(WITH_NAN), "/risk_model/covariance/1/3", "'ELM'"),
    (DENSE, "/risk_model/covariance", packed(np.eye(4)), None, "must be 5 x 5"),
    (DENSE, "/risk_model/covariance", {"shape": [5, 5], "base64": "AAAA"},
     "/risk_model/covariance/base64", "needs 200"),
    (DENSE, "/risk_model/covariance", {"shape": [5, 5], "base64": "é!"},
     "/risk_model/covariance/base64", "base64"),
    (DENSE, "/risk_model/assets", [*FOUR, "OAK"], "/assets/4", "does not cover 'FIR'"),
    (DENSE, "/costs/half_spread", {"ELM": -1e-4}, "/costs/half_spread/ELM", "negative"),
    (DENSE, "/costs/impact_scale", 1, None, "needs volume"),
    (DENSE, "/objective/active", True, None, "needs a benchmark"),
    (DENSE, "/portfolio/weights/0", 250000, "/portfolio/weights", "fraction"),
    (DENSE, "/limits/0/min", 0.9, None, "above the max"),
    (DENSE, "/limits/0/min", {"ELM": 0.9}, "/limits/0/min/ELM", "for 'ELM'"),
    (DENSE, "/limits/0/kind", "weights", None, "Did you mean 'weight'"),
    (DENSE, "/limits/0/kind", ..., None, "needs a kind"),
    (DENSE, "/limits/0/active", True, None, "needs a benchmark"),
    (DENSE, "/limits/2/max", 0.01, "/limits/2/annual_max", "not both"),
    (DENSE, "/limits/2/annual_max", -0.1, None, "never negative"),
    (DENSE, "/limits/2/annual_max", ..., "/limits/2", "no bound"),
    (DENSE, "/limits/3/min", 1, None, "would not be convex"),
    (DENSE, "/limits/2/priority", -1, None, "greater than or equal to 0"),
    (DENSE, "/limits/1", {"kind": "cash", "min": 1e9}, "/limits/1/min", "No portfolio reaches"),
    (DENSE, "/limits/1", {"kind": "participation", "max": 0.1}, None, "volume"),
    (DENSE, "/limits/1", {"kind": "min_trade", "min": 0.1, "priority": 1},
     "/limits/1/priority", "always hard"),
    (DENSE, "/limits/1", {"kind": "factor_beta", "factor": "market", "max": 0},
     "/limits/1/factor", "factor risk model"),
    (FACTOR, "/limits/2/name", "long only", None, "Another limit"),
    (FACTOR, "/limits/3/factor", "markt", None, "Did you mean 'market'"),
    (FACTOR, "/limits/4/members/1", "OAK", None, "'OAK'"),
    (FACTOR, "/limits/4/coefficients", 1, "/limits/4", "either"),
    (FACTOR, "/costs/volume/2", 0, None, "trade limit"),
    (FACTOR, "/costs/impact", 0.1, "/costs/impact_scale", "not both"),
    (FACTOR, "/risk_model/factor_covariance", ..., None, "all of"),
    (FACTOR, "/risk_model/factor_covariance/0/1", 1e-5, None, "'market' and 'value'"),
    (FACTOR, "/risk_model/idiosyncratic_variance", FOUR,
     "/risk_model/idiosyncratic_variance/FIR", "'FIR'"),
]
# fmt: on


@pytest.mark.parametrize(("name", "pointer", "value", "reported", "words"), CASES)
def test_invalid_input(name, pointer, value, reported, words):
    problem = refusal(changed(example(name), pointer, value))
    assert (problem["status"], problem["code"]) == (422, "invalid_input")
    assert problem["errors"][0]["pointer"] == (reported or pointer)
    assert words in problem["errors"][0]["detail"]


def test_indefinite_covariance_gives_its_eigenvalue_or_is_repaired():
    request = {
        "assets": ["A", "B"],
        "forecast": {"mean": 1e-3},
        "risk_model": {"covariance": [[1e-4, 3e-4], [3e-4, 1e-4]]},
        "limits": [{"kind": "weight", "min": 0.5, "max": 0.5}],
    }
    assert "-0.0002" in refusal(request)["detail"]
    answer = optimize(request | {"options": {"repair_covariance": True}})
    assert answer["summary"]["risk"] == pytest.approx(2e-4**0.5)
    assert answer["warnings"][0]["code"] == "covariance_repaired"


def test_rounding_in_a_covariance_is_accepted():
    request = example(DENSE)
    rounded = changed(request, "/risk_model/covariance/0/1", 4.00001e-5)
    assert optimize(rounded)["weights"] == pytest.approx(optimize(request)["weights"], abs=1e-5)
    singular = np.cov(np.random.default_rng(0).normal(0, 0.01, (5, 3))).astype(np.float32)
    assert optimize(changed(request, "/risk_model/covariance", singular))["status"] == "optimal"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_any_unicode_encoding(encoding):
    request = changed(example(DENSE), "/assets/0", "Zürich 東京")
    answer = optimize(json.dumps(request, ensure_ascii=False).encode(encoding))
    assert answer | {"solver": None} == optimize(request) | {"solver": None}


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b'{"assets": ["A"],\n "x": }', 400, "line 2 column 7"),
        (b"", 400, "not JSON"),
        ('{"assets": ["Zürich"]}'.encode("cp1252"), 400, "UTF-8"),
        (b"[]", 422, "JSON object"),
        (b'{"forecast": {"mean": {"A": 1, "A": 2}}}', 422, 'duplicate key "A"'),
        (b"[" * 5000, 413, "nested more than 200"),
        (b"[" + b"0," * sizes.JSON_VALUES + b"0]", 413, "12,000,000 JSON values"),
    ],
    ids=range(7),
)
def test_bodies_that_cannot_be_read(body, status, words):
    problem = refusal(body)
    assert problem["status"] == status
    assert words in problem["detail"]


def test_a_packed_matrix_is_the_same_matrix():
    request = example(DENSE)
    matrix = packed(np.array(request["risk_model"]["covariance"]))
    matrix["base64"] = matrix["base64"][:76] + "\r\n" + matrix["base64"][76:]
    binary = optimize(changed(request, "/risk_model/covariance", matrix))
    assert binary["weights"] == optimize(request)["weights"]


def sized(assets, model, limits=0):
    names = [f"A{i}" for i in range(assets)]
    request = {"assets": names, "forecast": {"mean": 0}, "risk_model": model}
    return encode(request | {"limits": [{"kind": "cash", "min": 0}] * limits})


def one_factor(assets, factors=1):
    loadings = packed(np.ones((assets, factors)))
    return {"loadings": loadings, "factor_covariance": [[1e-4]], "idiosyncratic_variance": 1e-4}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((100_001, {"id": "x"}), "100,000"),
        ((3001, {"covariance": [[1]]}), "3,000"),
        ((1, one_factor(1, 1001)), "1,000 factors"),
        ((1, one_factor(1), 1001), "1,000 entries"),
        ((20_000, one_factor(20_000), 501), "10,000,000"),
    ],
)
def test_stated_limits(arguments, words):
    problem = refusal(sized(*arguments))
    assert (problem["status"], problem["code"]) == (413, "too_large")
    assert words in problem["detail"]


@pytest.mark.parametrize(
    ("pointer", "scale", "code"),
    [
        ("/forecast/mean", 100, "looks_annual"),
        ("/forecast/mean", 252, "looks_annual"),
        ("/forecast/mean", 25200, "looks_like_percent"),
        ("/forecast/risk_free", 252, "looks_annual"),
        ("/risk_model/covariance", 252, "looks_annual"),
        ("/risk_model/covariance", 252e4, "looks_like_percent"),
        ("/portfolio/weights", 100, "looks_like_percent"),
        ("/costs/half_spread", 1e4, "looks_like_percent"),
        ("/limits/0/max", 100, "looks_like_percent"),
        ("/limits/2/annual_max", 100, "looks_annual"),
        ("/forecast/mean/3", 100, "forecast_outlier"),
    ],
)
def test_suspicious_numbers_are_answered_with_a_warning(pointer, scale, code):
    request = value = example(DENSE)
    for key in pointer.split("/")[1:]:
        value = value[int(key) if key.isdigit() else key]
    warnings = optimize(changed(request, pointer, np.multiply(value, scale)))["warnings"]
    assert [warning["code"] for warning in warnings] == [code]


@pytest.mark.parametrize("name", [DENSE, FACTOR, "long_only", "orders", "nonconvex", "max_sharpe"])
def test_the_examples_draw_no_warning(name):
    assert optimize(example(name))["warnings"] == []


def test_limits_are_named_and_reported_per_period():
    request = example(DENSE)
    request["limits"] += [{"kind": "risk", "max": 0.02}, {"kind": "weight", "max": {"ELM": 0.5}}]
    rows = optimize(request)["limits"]
    names = ["weight_1", "cash", "risk_1", "leverage", "turnover", "risk_2", "weight_2"]
    assert [row["name"] for row in rows] == names
    assert (rows[2]["min"], rows[2]["max"]) == (None, pytest.approx(0.12 / 252**0.5))
    assert rows[4]["max"] == pytest.approx(25 / 252)
    assert rows[6]["max"] == [None, None, None, 0.5, None]


def test_an_explicit_null_is_no_bound():
    request = example(DENSE)
    unbound = [{"kind": "leverage", "max": None}, {"kind": "trade", "min": None, "max": {}}]
    answer = optimize(request | {"limits": request["limits"] + unbound})
    assert answer["weights"] == pytest.approx(optimize(request)["weights"], abs=1e-12)
    assert [row["binding"] for row in answer["limits"][-2:]] == [False, False]


def test_annual_means_beside_a_daily_covariance_at_one_period_a_year():
    request = changed(example("long_only"), "/forecast/mean", 0.08) | {"periods_per_year": 1}
    assert optimize(changed(request, "/limits/2", ...))["warnings"][0]["code"] == "looks_annual"


@pytest.mark.parametrize(
    ("name", "pointer", "value", "status"),
    [
        ("frontier", "/risk_targets", [0.01] * 2001, 413),
        ("optimize", "/limits", [{"kind": "leverage", "max": 1}] * 1001, 413),
        ("optimize", "/assets/0", "A" * 201, 422),
        ("optimize", "/forecast/mean", 1e16, 422),
        ("frontier", "/points", 2001, 422),
        ("estimate_covariance", "/factors", 1001, 422),
        ("submit_backtest", "/policy/horizon", 251, 422),
        ("submit_backtest", "/outlook/paths", 2001, 422),
        ("submit_backtest", "/outlook/periods", 2601, 422),
        ("submit_tuning", "/max_trials", 2001, 422),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_too_many_entries_are_413_and_too_high_a_value_is_422(name, pointer, value, status):
    problem = refusal(changed(EXAMPLES[name], pointer, value), lambda body: call(name, body))
    assert (problem["status"], problem["errors"][0]["pointer"]) == (status, pointer)
