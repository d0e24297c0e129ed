"""Variations on a back-test: stresses, what-if runs and outlooks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import changed, refusal
from tests.support.markets import fixed_request, run, study_request


def test_stress_scales_returns_and_costs():
    request = fixed_request([[100], [110], [99]], 1.0)
    stressed = run(request | {"stress": {"return_scale": 2, "return_shift": -0.01}})
    assert stressed["series"]["returns"] == pytest.approx([0, 0.19, -0.21])
    request["market"]["half_spread"] = 0.001
    assert run(request | {"stress": {"cost_scale": 3}})["series"]["trading_cost"][
        0
    ] == pytest.approx(3)


def test_what_if_leaves_the_run_at_its_date():
    request = study_request()
    date = request["market"]["dates"][60]
    result = run(request | {"what_if": {"date": date, "changes": {"limits.weight.max": 0.1}}})
    base, other = result["series"], result["what_if"]["series"]
    assert other["weights"][:40] == base["weights"][:40]
    assert other["weights"][40] != base["weights"][40]
    assert np.max(other["weights"][40:]) < 0.101 < np.max(base["weights"][40:])
    unknown = request | {"what_if": {"date": date, "changes": {"limits.risk.anual_max": 0.02}}}
    assert "Did you mean 'limits.risk.annual_max'" in refusal(unknown, run)["detail"]


def test_outlook_of_coin_flips_has_binomial_quantiles():
    prices = np.cumprod(np.resize([1.1, 0.9], 41))[:, None]
    outlook = {"paths": 800, "periods": 4, "block": 1, "quantiles": [0.02, 0.2, 0.5, 0.8, 0.98]}
    result = run(fixed_request(prices, 1.0) | {"outlook": outlook})
    expected = [1.1**ups * 0.9 ** (4 - ups) - 1 for ups in range(5)]
    assert_allclose([band["total_return"] for band in result["outlook"]], expected, atol=1e-9)
    assert result["outlook"][0]["value"][0] == pytest.approx(result["series"]["value"][-1])


def test_outlook_keeps_forecasts_with_their_returns():
    request = study_request(200)
    prices = np.array(request["market"]["prices"])
    foresight = np.vstack((prices[1:] / prices[:-1] - 1, np.zeros(6)))
    request = changed(request, "/policy/forecast/mean", foresight)
    request["outlook"] = {"paths": 12, "periods": 30, "block": 1, "holdings": "initial"}
    worst = run(request)["outlook"][0]
    assert worst["total_return"] > 0.1
    assert worst["value"][0] == pytest.approx(1e6, rel=1e-3)
