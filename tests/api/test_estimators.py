"""Ragged histories, and the estimators that other libraries and published tables can check."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pymgarch
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from service.forecasts.covariance.estimator import CovarianceSpec
from service.forecasts.covariance.methods import estimate, start
from tests.support.calls import answer, refusal
from tests.support.markets import run, weekdays

DENSE = ["ewma", "iterated_ewma", "ledoit_wolf", "sample", "dcc"]


def call(name, columns, **fields):
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[key] = np.where(np.isnan(value), None, value)
    return answer(name, {"assets": [f"A{i}" for i in range(columns)]} | fields)


def covariance(returns=None, **fields):
    history = fields["prices"] if returns is None else returns
    model = call("estimate_covariance", history.shape[1], returns=returns, **fields)["risk_model"]
    if "covariance" in model:
        return np.array(model["covariance"])
    loadings = np.array(model["loadings"])
    common = loadings @ model["factor_covariance"] @ loadings.T
    return common + np.diag(model["idiosyncratic_variance"])


def market(rows, assets, seed=0, factors=1):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.5, (factors, assets))
    loadings[0] = rng.uniform(0.8, 1.2, assets)
    return rng.normal(0, 0.01, (rows, factors)) @ loadings + rng.normal(0, 0.007, (rows, assets))


def correlation(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def test_the_sample_covariance_is_numpys():
    returns = market(700, 5)
    assert_allclose(covariance(returns, method="sample"), np.cov(returns.T), rtol=1e-12)
    assert_allclose(covariance(returns, method="sample", window=50), np.cov(returns[-50:].T))


def test_a_short_history_is_stambaughs_estimate():
    returns = market(400, 4)
    returns[:300, 3] = np.nan
    fit = sm.OLS(returns[300:, 3], sm.add_constant(returns[300:, :3])).fit()
    longer, slopes = np.cov(returns[:, :3].T, ddof=0), fit.params[1:]
    expected = [*(longer @ slopes), fit.ssr / 100 + slopes @ longer @ slopes]
    assert_allclose(covariance(returns, method="sample")[3] * 399 / 400, expected, rtol=1e-9)


@pytest.mark.parametrize("method", [*DENSE, "pca"])
@pytest.mark.parametrize("assets", [4, 40])
def test_a_new_listing_keeps_its_correlations(method, assets):
    returns = market(600, assets)
    options = {"method": method} | ({"factors": 2} if method == "pca" else {})
    whole = correlation(covariance(returns, **options))[0, 1:].mean()
    returns[:-40, 0] = np.nan
    assert correlation(covariance(returns, **options))[0, 1:].mean() == pytest.approx(
        whole, abs=0.15
    )


@pytest.mark.parametrize("method", DENSE)
@pytest.mark.parametrize("seed", range(5))
def test_any_raggedness_gives_a_valid_matrix(method, seed):
    rng, returns = np.random.default_rng(seed), market(150, 12, seed)
    for column in returns.T:
        column[: rng.choice([0, rng.integers(140)])] = np.nan
        column[rng.random(150) < 0.1] = np.nan
    values = np.linalg.eigvalsh(covariance(returns, method=method))
    assert values[0] > -1e-12 * values[-1]
    assert values[-1] < 100 * 12 * 1e-4


def test_variance_is_per_row_of_the_shared_calendar():
    """A stock that moves 1% on five rows of seven has 5/7 of that variance per row."""
    prices = 100 * np.cumprod(1 + 0.01 * (-1.0) ** np.arange(705))[:, None].repeat(2, axis=1)
    trading = np.arange(705) % 7 < 5
    prices[trading, 0], prices[~trading, 0] = prices[: trading.sum(), 1], np.nan
    found = covariance(prices=prices, half_life=1e6).diagonal()
    assert found == pytest.approx([5 / 7 * 1e-4, 1e-4], rel=0.005)


def dcc_returns(rows, assets, seed):
    rng, target = np.random.default_rng(seed), 0.5 + 0.5 * np.eye(assets)
    q, variances, returns = target, np.ones(assets), np.zeros((rows, assets))
    for row in returns:
        shocks = np.linalg.cholesky(correlation(q)) @ rng.normal(size=assets)
        row[:] = np.sqrt(variances) * shocks
        variances = 0.04 + 0.08 * row**2 + 0.88 * variances
        q = 0.03 * target + 0.05 * np.outer(shocks, shocks) + 0.92 * q
    return returns


@pytest.mark.parametrize(("assets", "tolerance"), [(2, 0.002), (4, 0.03)])
def test_dcc_is_pymgarchs(assets, tolerance):
    """For two assets the composite likelihood is the full one, which pymgarch maximises."""
    returns = dcc_returns(1500, assets, seed=assets)
    marginals = pymgarch.UnivariateSpec(mean="Zero")
    theirs = (
        pymgarch.DCC().fit(pd.DataFrame(returns), marginals=marginals).forecast(1).covariances[0]
    )
    ours = covariance(returns / 100, method="dcc") * 1e4
    assert_allclose(ours.diagonal(), theirs.diagonal(), rtol=0.002)
    assert_allclose(correlation(ours), correlation(theirs), atol=tolerance)


def test_the_fundamental_model_is_statsmodels_regressions():
    returns, sectors = market(40, 15), list("aaaabbbbbbccccc")
    styles = np.random.default_rng(1).normal(size=(40, 15))
    found = covariance(
        returns,
        method="fundamental",
        half_life=20,
        groups={"sector": sectors},
        exposure_histories={"value": styles.tolist()},
    )
    designs = [np.column_stack((pd.get_dummies(sectors, dtype=float), row)) for row in styles]
    fits = [sm.OLS(row, designs[max(t - 1, 0)]).fit() for t, row in enumerate(returns)]
    weights = 0.5 ** (np.arange(40)[::-1] / 20)
    common = np.average([np.outer(fit.params, fit.params) for fit in fits], 0, weights)
    specific = np.average([fit.resid**2 for fit in fits], 0, weights)
    assert_allclose(found, designs[-1] @ common @ designs[-1].T + np.diag(specific), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, lambda frame: frame.mean()),
        ({"window": 10}, lambda frame: frame[-10:].mean()),
        ({"half_life": 8}, lambda frame: frame.ewm(halflife=8).mean().iloc[-1]),
        ({"shrinkage": 0.25}, lambda frame: 0.75 * frame.mean() + 0.25 * frame.mean().mean()),
    ],
)
def test_historical_means_are_pandas(options, expected):
    returns = market(50, 3)
    returns[:20, 1] = np.nan
    found = call("estimate_mean", 3, returns=returns, **options)["forecast"]["mean"]
    assert_allclose(list(found.values()), expected(pd.DataFrame(returns)), rtol=1e-10)


def test_a_mean_needs_a_return():
    returns = np.array([[0.01, np.nan], [0.02, np.nan]])
    assert "A1" in refusal(returns, lambda x: call("estimate_mean", 2, returns=x))["detail"]


@pytest.fixture
def idzorek(outside_data):
    return json.loads((outside_data / "published/idzorek_2005.json").read_text())


def weights_after(table, views):
    """In percent, by the prior covariance, as Idzorek has them."""
    found = call(
        "black_litterman",
        8,
        risk_model={"covariance": table["covariance"]},
        views=[
            {"weights": table["views"][i], "mean": table["view_means"][i]} | rest
            for i, rest in views.items()
        ],
        **{key: table[key] for key in ("market_weights", "risk_aversion", "tau")},
    )
    mean = list(found["forecast"]["mean"].values())
    return 100 * np.linalg.solve(table["covariance"], mean) / table["risk_aversion"]


@pytest.mark.parametrize(
    ("rest", "column"), [({}, "weights"), ({"confidence": 1}, "weights_at_full_confidence")]
)
def test_idzoreks_table(idzorek, rest, column):
    found = weights_after(idzorek, dict.fromkeys(range(3), rest))
    assert_allclose(found, idzorek["published_pct"][column], atol=0.012)


@pytest.mark.parametrize(("view", "confidence"), [(0, 0.25), (1, 0.5), (2, 0.65)])
def test_a_confidence_is_the_share_of_the_tilt(idzorek, view, confidence):
    market_weights = 100 * np.array(idzorek["market_weights"])
    full = weights_after(idzorek, {view: {"variance": 0}}) - market_weights
    found = weights_after(idzorek, {view: {"confidence": confidence}}) - market_weights
    assert_allclose(found, confidence * full, atol=1e-8)


@pytest.mark.parametrize("young", [0, 30])
def test_the_running_pca_of_many_assets_is_near_the_exact_one(young):
    returns, spec = market(500, 400, factors=5), CovarianceSpec("pca", factors=5)
    returns[:400, :young] = np.nan
    running = start(spec, 400)
    for row in returns:
        running.update(row)
    ours, exact = running.model(), estimate(spec, returns)
    portfolios = [*np.random.default_rng(0).normal(size=(20, 400)), np.ones(400)]
    ratios = [ours.variance(w) / exact.variance(w) for w in portfolios]
    assert_allclose(ratios, 1, atol=0.02 if young else 1e-3)


def test_a_factor_back_test_of_4000_assets_forms_no_square_matrix():
    prices = 50 * np.cumprod(1 + market(24, 4000), axis=0)
    request = {
        "market": {
            "assets": [f"A{i}" for i in range(4000)],
            "dates": weekdays(24),
            "prices": prices,
        },
        "policy": {
            "forecast": {"method": "pca", "factors": 3},
            "objective": {"kind": "min_variance"},
            "limits": [{"kind": "cash", "min": 0, "max": 0}],
        },
    }
    run(request)
    tracemalloc.start()
    result = run(request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result["failed_days"], result["infeasible_days"]) == (0, 0)
    assert peak < 4000**2 * 8 / 4
    assert (
        "pca" in refusal(request | {"policy": request["policy"] | {"forecast": {}}}, run)["detail"]
    )
