"""Closed forms and published solutions."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import INVESTED, LONG_ONLY, SOLVERS, optimize, plain
from tests.support.published import or_library


@pytest.mark.parametrize("solver", [*SOLVERS, "osqp"])
@pytest.mark.parametrize("size", [2, 9, 40])
def test_risk_adjusted_closed_form(solver, size):
    rng = np.random.default_rng(size)
    covariance = np.cov(rng.normal(0, 0.01, (size, 3 * size)))
    mean, gamma, ones = rng.normal(3e-4, 5e-4, size), 4.0, np.ones(size)
    inverse = np.linalg.inv(covariance)
    nu = (2 * gamma - ones @ inverse @ mean) / (ones @ inverse @ ones)
    answer = optimize(
        plain(mean, covariance, [INVESTED], objective={"risk_aversion": gamma}), solver
    )
    assert answer["solver"]["name"] == solver
    assert_allclose(answer["weights"], inverse @ (mean + nu) / (2 * gamma), atol=1e-8)
    assert answer["budget_dual"] == pytest.approx(-nu, rel=1e-6)
    assert answer["cash"] == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_asset_trades_until_marginal_cost_meets_return(solver):
    request = plain([1e-3], [[1e-4]], costs={"half_spread": 4e-4, "impact": 1e-3})
    assert optimize(request, solver)["weights"] == pytest.approx([(6e-4 / 1.5e-3) ** 2], abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_asset_robust_risk_limit(solver):
    request = plain([1e-3], [[1e-4]], [{"kind": "risk", "max": 0.006}])
    request["forecast"] |= {"covariance_uncertainty": 0.44, "mean_uncertainty": 4e-4}
    answer = optimize(request, solver)
    assert answer["weights"] == pytest.approx([0.5], abs=1e-9)
    assert answer["limits"][0]["dual"] == pytest.approx(6e-4 / 0.012, rel=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("number", [1, 2])
def test_or_library_least_variance(outside_data, number, solver):
    mean, covariance, frontier = or_library(outside_data, number)
    for target, variance in frontier[5::50]:
        limits = [INVESTED, LONG_ONLY, {"kind": "expected_return", "min": target}]
        request = plain(mean, covariance, limits, objective={"kind": "min_variance"})
        assert -optimize(request, solver)["objective"] == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_mosek_cookbook(outside_data, solver):
    case = json.loads((outside_data / "published/mosek_cookbook_ch2.json").read_text())
    limits = [INVESTED, LONG_ONLY, {"kind": "risk", "max": case["max_variance"] ** 0.5}]
    answer = optimize(plain(case["mu"], case["cov"], limits), solver)
    assert_allclose(answer["weights"], case["published"]["weights"], atol=1e-4)
    assert answer["objective"] == pytest.approx(case["published"]["expected_return"], abs=1e-5)
    assert answer["weights"][0] == answer["weights"][3] == 0


@pytest.mark.parametrize("solver", [*SOLVERS, "osqp"])
def test_critical_line_turning_points(outside_data, solver):
    cases = json.loads((outside_data / "published/cla_turning_points.json").read_text())["cases"]
    for case in cases:
        limits = [INVESTED, {"kind": "weight", "min": case["lower"], "max": case["upper"]}]
        for point in case["turning_points"]:
            lam = point["lam"]
            objective = {"risk_aversion": 0.5 / lam} if lam else {"kind": "min_variance"}
            answer = optimize(plain(case["mu"], case["cov"], limits, objective=objective), solver)
            assert_allclose(answer["weights"], point["weights"], atol=1e-4)
