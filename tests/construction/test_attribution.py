import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import changed, example, optimize
from tests.support.reference import Reference


@pytest.mark.parametrize("name", ["attribution", "benchmark_tracking"])
def test_contributions_follow_their_definitions(name):
    request = changed(example(name), "/options/attribution", True)
    answer, reference = optimize(request), Reference(request | {"limits": []})
    parts = answer["attribution"]
    x = np.array(answer["weights"]) - request.get("benchmark", np.zeros(5))

    def risk(weights):
        return np.sqrt(weights @ reference.covariance @ weights)

    growth = [(risk(x * (1 + 1e-7 * unit)) - risk(x)) / 1e-7 for unit in np.eye(5)]
    assert_allclose(parts["asset_risk_contributions"], growth, atol=1e-9)
    assert sum(parts["asset_risk_contributions"]) == pytest.approx(risk(x))
    by_factor = sum(factor["risk_contribution"] for factor in parts["factors"])
    assert by_factor + parts["idiosyncratic_risk_contribution"] == pytest.approx(parts["risk"])
    exposures = x @ reference.loadings
    betas = reference.factor_covariance @ exposures / np.diag(reference.factor_covariance)
    assert_allclose([factor["exposure"] for factor in parts["factors"]], exposures, atol=1e-12)
    assert_allclose([factor["beta"] for factor in parts["factors"]], betas, atol=1e-12)
    assert sum(parts["trade_costs"]) == pytest.approx(answer["summary"]["trading_cost"])
    assert_allclose(parts["participation"], np.abs(answer["trades"]) / reference.volume)


def test_implied_returns_make_the_portfolio_optimal():
    request = example("attribution")
    request["forecast"] |= {"covariance_uncertainty": 0.04, "risk_free": 1e-4}
    answer = optimize(request)
    parts = answer["attribution"]
    for field, weights in (
        ("implied_returns", request["portfolio"]["weights"]),
        ("target_implied_returns", answer["weights"]),
    ):
        reverse = {key: request[key] for key in ("assets", "risk_model")}
        reverse["forecast"] = {
            "mean": parts[field],
            "covariance_uncertainty": 0.04,
            "risk_free": 1e-4,
        }
        reverse["objective"] = {"risk_aversion": parts["implied_risk_aversion"]}
        assert_allclose(optimize(reverse)["weights"], weights, atol=1e-8)


def test_attribution_is_left_out_unless_asked_for():
    assert "attribution" not in optimize(example("long_only"))
