import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.errors import MarkowitzError
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    SOLVERS,
    changed,
    example,
    optimize,
    plain,
    refusal,
)
from tests.support.instances import random_request
from tests.support.reference import Reference


def tangency(request):
    excess = np.array(request["forecast"]["mean"]) - request["forecast"]["risk_free"]
    direction = np.linalg.solve(request["risk_model"]["covariance"], excess)
    return direction, np.sqrt(excess @ direction)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tangency_portfolio(solver):
    request = example("max_sharpe") | {"limits": [INVESTED]}
    direction, ratio = tangency(request)
    answer = optimize(request, solver)
    assert_allclose(answer["weights"], direction / direction.sum(), atol=1e-6)
    assert answer["objective"] == pytest.approx(ratio, rel=1e-9)
    assert answer["summary"]["annualized"]["sharpe"] == pytest.approx(ratio * 252**0.5)


def test_with_free_cash_the_size_is_the_largest_allowed_or_a_stated_choice():
    request = example("max_sharpe") | {"limits": [{"kind": "risk", "max": 0.02}]}
    direction, ratio = tangency(request)
    assert_allclose(optimize(request)["weights"], direction * 0.02 / ratio, atol=1e-6)
    free = optimize(request | {"limits": []})
    assert_allclose(free["weights"], direction / np.abs(direction).sum(), atol=1e-6)
    assert free["warnings"][0]["code"] == "scale_undetermined"


def test_published_maximum(outside_data):
    case = json.loads((outside_data / "published/cla_turning_points.json").read_text())["cases"][2]
    request = plain(
        case["mu"], case["cov"], [INVESTED, LONG_ONLY], objective={"kind": "max_sharpe"}
    )
    answer = optimize(request)
    assert_allclose(answer["weights"], case["max_sharpe"]["weights"], atol=1e-5)
    assert answer["objective"] == pytest.approx(case["max_sharpe"]["sharpe"], abs=1e-4)


def test_no_portfolio_has_a_better_ratio_on_random_requests():
    """Dinkelbach's test: at the best ratio S, the most of net return - S risk is zero."""
    checked = 0
    for seed in range(0, 400, 8):
        request = random_request(seed)
        request["objective"] = {"kind": "max_sharpe", "active": request["objective"]["active"]}
        request["limits"].append({"kind": "leverage", "max": 4})
        reference = Reference(request)
        net = reference.net - (0 if request["objective"]["active"] else reference.risk_free)
        try:
            answer = optimize(request)
        except MarkowitzError as error:
            answer = error.code
        if answer in ("no_solution_found", "infeasible", "unbounded"):
            best = reference.solve(objective=net)
            assert (best < 1e-9) == (answer != "unbounded"), seed
            assert (best == -np.inf) == (answer == "infeasible"), seed
            continue
        surplus = net - answer["objective"] * reference.unit * reference.scaled_risk
        assert reference.solve(objective=surplus) == pytest.approx(0, abs=1e-9), seed
        assert reference.at(answer["weights"])[1] <= 1e-9
        checked += 1
    assert checked > 20


def test_duals_are_those_of_the_ratio():
    request = changed(example("max_sharpe"), "/limits/0/max", 0.3)
    up, down = (optimize(changed(request, "/limits/0/max", 0.3 + h)) for h in (1e-5, -1e-5))
    expected = (up["objective"] - down["objective"]) / 2e-5
    duals = np.array(optimize(request)["limits"][0]["asset_duals"])
    assert duals[duals > 0].sum() == pytest.approx(expected, rel=1e-4)


def test_with_a_count_it_finds_the_best_pair():
    request = changed(example("max_sharpe"), "/limits/0", LONG_ONLY)
    best = max(
        optimize(changed(request, "/limits/0/max", np.isin(range(5), (i, j)) * 1.0))["objective"]
        for i in range(5)
        for j in range(i)
    )
    request["limits"].append({"kind": "holdings_count", "max": 2})
    assert optimize(request)["objective"] == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("pointer", "value", "code", "words"),
    [
        ("/forecast/risk_free", 0.001, "no_solution_found", "beats cash"),
        ("/limits", [], "unbounded", "risk falls to zero"),
    ],
)
def test_ratios_without_a_peak(pointer, value, code, words):
    request = changed(example("max_sharpe"), "/costs/impact", 1e-4)
    problem = refusal(changed(request, pointer, value))
    assert (problem["status"], problem["code"]) == (422, code)
    assert words in problem["detail"]
