"""The estimators, against pandas, their papers' formulas and published tables."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from service.errors import InvalidInputError
from service.forecasts.covariance.estimator import CovarianceSpec
from service.forecasts.covariance.methods import estimate, start
from tests.support import calls
from tests.support.calls import optimize
from tests.support.reference import Reference

ASSETS = ["A", "B", "C", "D"]
RETURNS = np.random.default_rng(0).normal(0, 0.01, (60, 4)) @ np.triu(np.ones((4, 4)))
ROUTES = {
    "covariance": "estimate_covariance",
    "combine": "combine_means",
    "costs": "estimate_costs",
    "synthetic": "synthetic_forecast",
    "views": "black_litterman",
}


def call(route, assets=ASSETS, **fields):
    return calls.answer(ROUTES.get(route, route), {"assets": assets} | fields)


def covariance(**fields):
    return Reference({"assets": ASSETS} | call("covariance", **fields)).covariance


def means(answer, field="mean"):
    return np.array(list(answer["forecast"][field].values()))


def ewma(rows, half_life):
    products = pd.DataFrame(np.einsum("ti,tj->tij", rows, rows).reshape(len(rows), -1))
    return products.ewm(halflife=half_life).mean().to_numpy()[-1].reshape(4, 4)


def test_ewma_from_returns_or_prices():
    assert_allclose(covariance(returns=RETURNS, half_life=10), ewma(RETURNS, 10), rtol=1e-10)
    prices = np.cumprod(np.vstack((np.ones(4), 1 + RETURNS)), axis=0)
    assert_allclose(covariance(prices=prices, half_life=10), ewma(RETURNS, 10), rtol=1e-9)


def test_iterated_ewma():
    volatility = np.sqrt(pd.DataFrame(RETURNS**2).ewm(halflife=5).mean().to_numpy())
    standard = np.vstack((np.sign(RETURNS[0]), RETURNS[1:] / volatility[:-1])).clip(-4.2, 4.2)
    inner = ewma(standard, 20)
    scale = volatility[-1] / np.sqrt(np.diag(inner))
    found = covariance(
        returns=RETURNS, method="iterated_ewma", half_life=20, volatility_half_life=5
    )
    assert_allclose(found, inner * np.outer(scale, scale), rtol=1e-10)


def test_ledoit_wolf():
    rows = RETURNS[-40:] - RETURNS[-40:].mean(axis=0)
    sample = rows.T @ rows / 40
    target = np.trace(sample) / 4 * np.eye(4)
    noise = sum(((np.outer(row, row) - sample) ** 2).sum() for row in rows) / 40**2
    share = min(1, noise / ((sample - target) ** 2).sum())
    found = covariance(returns=RETURNS, method="ledoit_wolf", window=40)
    assert_allclose(found, share * target + (1 - share) * sample, rtol=1e-10)


def test_pca_keeps_the_leading_directions_and_each_variance():
    whole = ewma(RETURNS, 125)
    values, vectors = np.linalg.eigh(whole)
    expected = vectors[:, 2:] * values[2:] @ vectors[:, 2:].T
    np.fill_diagonal(expected, np.diag(whole))
    assert_allclose(covariance(returns=RETURNS, method="pca", factors=2), expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["ewma", "iterated_ewma", "ledoit_wolf", "pca"])
def test_day_by_day_estimates_match_and_survive_gaps(method):
    gappy = RETURNS.copy()
    gappy[:30, 1] = gappy[45:48, 2] = np.nan
    spec = CovarianceSpec(method, half_life=15, factors=2)
    estimator = start(spec, 4)
    for row in gappy:
        estimator.update(row)
    found = estimator.model().covariance()
    assert_allclose(found, estimate(spec, gappy).covariance(), rtol=1e-9)
    assert np.linalg.eigvalsh(found)[0] > 0
    assert found[1, 1] == pytest.approx(np.nanmean(gappy[:, 1] ** 2), rel=0.35)


def test_answers_paste_into_an_optimize_request():
    request = {"assets": ASSETS, "objective": {"risk_aversion": 5}}
    request["risk_model"] = call("covariance", returns=RETURNS, method="pca", factors=1)[
        "risk_model"
    ]
    request["forecast"] = call("combine", means=RETURNS[:3] / 10 + 0.003)["forecast"]
    request["costs"] = call("costs", half_spread=abs(RETURNS) / 50)["costs"]
    assert optimize(request)["objective"] == pytest.approx(Reference(request).solve(), abs=1e-10)


def test_winsorize():
    assert_allclose(means(call("winsorize", mean=[-9, 0, 3, 30], quantile=1 / 3)), [0, 0, 3, 3])
    assert_allclose(means(call("winsorize", mean=[-9, 0, 3, 30], max=2)), [-9, 0, 2, 2])


def test_gaussianize_keeps_order_ties_and_moments():
    skewed = np.random.default_rng(1).lognormal(0, 2, 500)
    skewed[1] = skewed[0]
    mapped = means(call("gaussianize", [f"A{i}" for i in range(500)], mean=skewed))
    assert (stats.rankdata(mapped) == stats.rankdata(skewed)).all()
    assert (mapped.mean(), mapped.std()) == pytest.approx((skewed.mean(), skewed.std()))
    assert stats.kstest(stats.zscore(mapped), "norm").statistic < 0.01
    assert_allclose(means(call("gaussianize", mean=0.1)), 0.1)


def test_combine():
    answer = call("combine", means=[1, 2, 6], statistic="median")
    assert_allclose(means(answer), 2)
    assert_allclose(means(answer, "mean_uncertainty"), 7**0.5)


def test_trailing_costs():
    volume = [[9, 9], [100, None], [300, 50]]
    costs = call("costs", ["A", "B"], volume=volume, portfolio_value=10, window=2)["costs"]
    assert costs == {"volume": {"A": 20, "B": 5}}


def test_synthetic_forecast_has_its_information_coefficient_and_a_label():
    returns = np.random.default_rng(2).normal(0, 0.01, (6000, 4))
    answer = call("synthetic", prices=np.cumprod(1 + returns, axis=0))
    assert answer["uses_future"]
    assert answer["warnings"][0]["code"] == "uses_future"
    mean = np.array(answer["mean"], dtype=float)
    coming = pd.DataFrame(returns).rolling(5).mean().shift(-5).to_numpy()
    assert (np.isnan(mean) == np.isnan(coming)).all()
    assert np.corrcoef(mean[:-5].ravel(), coming[:-5].ravel())[0, 1] == pytest.approx(
        0.15, abs=0.02
    )


def test_he_and_littermans_tables(outside_data):
    paper = json.loads((outside_data / "published/he_litterman_1999.json").read_text())
    model = {"covariance": np.array(paper["corr"]) * np.outer(paper["vol"], paper["vol"])}
    for case in paper["cases"]:
        views = [
            {"weights": row, "mean": mean, "variance_scale": scale}
            for row, mean, scale in zip(case["P"], case["q"], case["omega_multiplier"], strict=True)
        ]
        answer = call(
            "views",
            paper["assets"],
            risk_model=model,
            market_weights=paper["market_weights"],
            views=views,
        )
        implied = list(answer["implied_mean"].values())
        assert_allclose(implied, paper["published_equilibrium_mu"], atol=6e-4)
        # One printed unit: the means in table 8 are 0.0008 from what its own weights imply.
        assert_allclose(means(answer), case["published"]["posterior_mu"], atol=1e-3)
        request = {"assets": paper["assets"], "objective": {"risk_aversion": paper["delta"] / 2}}
        request |= {"forecast": answer["forecast"], "risk_model": answer["risk_model"]}
        assert_allclose(optimize(request)["weights"], case["published"]["weights"], atol=1.1e-3)


@pytest.mark.parametrize(
    ("route", "fields", "words"),
    [
        ("covariance", {}, "either returns or prices"),
        ("covariance", {"returns": [[0.1, 0.1, None, 0.1]] * 3}, "'C'"),
        ("covariance", {"returns": [[0.1, -2.5, 0.1, 0.1]] * 3}, "not percent"),
        ("covariance", {"prices": [[1, 1, 1, 0]] * 3}, "'D'"),
        ("covariance", {"returns": RETURNS, "method": "pca", "factors": 5}, "at most 4"),
        ("costs", {"volume": [[1] * 4]}, "value"),
        ("synthetic", {"prices": [[1] * 4]}, "rows"),
    ],
)
def test_refusals(route, fields, words):
    with pytest.raises(InvalidInputError, match=words):
        call(route, **fields)
