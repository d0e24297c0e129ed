"""Ways of writing one problem that must give one answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import INVESTED, SOLVERS, changed, example, optimize, plain
from tests.support.reference import Reference

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def in_units(request, returns, risks):
    """Returns and costs times `returns`, volatilities times `risks`."""
    request = changed(request, "/limits/2/max", 0.12 / 252**0.5 * risks)
    del request["limits"][2]["annual_max"]
    forecast = request["forecast"]
    forecast |= {key: np.multiply(forecast[key], returns) for key in ("mean", "risk_free")}
    request["risk_model"]["covariance"] = np.array(request["risk_model"]["covariance"]) * risks**2
    request["costs"] = {key: rate * returns for key, rate in request["costs"].items()}
    for limit in request["limits"][2:]:
        limit["priority"] *= returns / risks if limit["kind"] == "risk" else returns
    return request


@pytest.mark.parametrize(("returns", "risks"), [(252, 252**0.5), (1e-4, 1e-4), (1e-4, 1e-2)])
def test_units_do_not_matter(solver, returns, risks):
    request = example("markowitz_plus_plus")
    daily, scaled = optimize(request, solver), optimize(in_units(request, returns, risks), solver)
    assert_allclose(scaled["weights"], daily["weights"], atol=1e-8)
    assert scaled["objective"] == pytest.approx(daily["objective"] * returns, rel=1e-8)


def test_factor_and_dense_forms_agree(solver):
    factor = changed(example("attribution"), "/forecast/covariance_uncertainty", 0.05)
    reference = Reference(factor)
    mean = reference.mean + reference.loadings @ factor["forecast"]["factor_mean"]
    dense = changed(factor, "/risk_model", {"covariance": reference.covariance})
    dense["forecast"] = {"mean": mean, "covariance_uncertainty": 0.05}
    assert_allclose(
        optimize(dense, solver)["weights"], optimize(factor, solver)["weights"], atol=1e-6
    )


def test_permuting_assets_permutes_the_answer(solver):
    request = example("markowitz_plus_plus")
    names, order = request["assets"], [3, 0, 4, 2, 1]
    shuffled = changed(request, "/risk_model/assets", names)
    shuffled["assets"] = [names[i] for i in order]
    shuffled["forecast"]["mean"] = dict(zip(names, request["forecast"]["mean"], strict=True))
    shuffled["portfolio"]["weights"] = np.array(request["portfolio"]["weights"])[order]
    expected = np.array(optimize(request, solver)["weights"])[order]
    assert_allclose(optimize(shuffled, solver)["weights"], expected, atol=1e-8)


def test_a_model_may_cover_more_assets(solver):
    whole = example("long_only")
    covariance = np.array(whole["risk_model"]["covariance"])
    small = plain([4e-4, 6e-4], covariance[np.ix_([3, 0], [3, 0])], objective={"risk_aversion": 4})
    wide = small | {"assets": ["ELM", "ALDER"]}
    wide["risk_model"] = {"covariance": covariance, "assets": whole["assets"]}
    assert_allclose(
        optimize(wide, solver)["weights"], optimize(small, solver)["weights"], atol=1e-9
    )


def test_earlier_requests_leave_no_trace(solver):
    request = example("markowitz_plus_plus")
    first = optimize(request, solver)
    optimize(changed(request, "/forecast/mean", [-0.01, 0.02, 0, 0, 0.003]), solver)
    again = optimize(request, solver)
    assert again | {"solver": None} == first | {"solver": None}


def test_no_dust(solver):
    request = changed(example("markowitz_plus_plus"), "/limits/0/min", -0.15)
    answer = optimize(request, solver)
    exact = [*request["portfolio"]["weights"], 0, -0.15, 0.55]
    assert 0 in answer["trades"]
    assert {0.55, -0.15} & set(answer["weights"])
    for weight in answer["weights"]:
        assert all(weight == place or abs(weight - place) > 1e-5 for place in exact)


@pytest.mark.parametrize("none", [1e9, 1e30, 1.7e308])
def test_huge_bounds_mean_none(solver, none):
    request = example("long_only")
    extra = [{"kind": "trade", "min": -none, "max": [none] * 5}, {"kind": "leverage", "max": none}]
    answer = optimize(request | {"limits": request["limits"] + extra}, solver)
    assert_allclose(answer["weights"], optimize(request, solver)["weights"], atol=1e-9)
    assert {warning["code"] for warning in answer["warnings"]} == {"huge_bound"}


@pytest.mark.parametrize("priority", [1.0, 1e3, 1e6])
def test_a_huge_priority_acts_as_a_hard_limit(solver, priority):
    request = example("long_only")
    soft = request | {"limits": [limit | {"priority": priority} for limit in request["limits"]]}
    assert_allclose(
        optimize(soft, solver)["weights"], optimize(request, solver)["weights"], atol=1e-6
    )


def test_singular_covariance_and_a_riskless_asset(solver):
    covariance = [[1e-4, 1e-4, 0], [1e-4, 1e-4, 0], [0, 0, 0]]
    limits = [INVESTED, {"kind": "weight", "min": 0}, {"kind": "risk", "max": 0.004}]
    answer = optimize(plain([5e-4, 4e-4, 1e-4], covariance, limits), solver)
    assert_allclose(answer["weights"], [0.4, 0, 0.6], atol=1e-9)
    assert answer["weights"][1] == 0


def test_a_trade_at_its_bound_is_exactly_there(solver):
    limits = [{"kind": "trade", "min": -0.1, "max": 0.1}]
    request = plain([1e-3, -1e-3], np.eye(2) * 1e-4, limits, portfolio={"weights": [0.45, 0.35]})
    assert optimize(request, solver)["trades"] == [0.1, -0.1]
