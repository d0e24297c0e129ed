"""Random mixes of every term and limit, against an independent formulation."""

from collections import Counter
from functools import partial

import pytest

from tests.support.calls import optimize
from tests.support.differential import compare, compare_at_its_price
from tests.support.instances import budget_request, mandate_request, random_request, sharpe_request
from tests.support.reference import Reference


@pytest.mark.parametrize(("make", "first"), [(random_request, 0), (mandate_request, 200)])
def test_structured_solver_agrees_and_seldom_falls_back(make, first):
    outcomes = Counter(compare(make(seed), "auto", seed) for seed in range(first, first + 200))
    assert outcomes["structured"] > 140
    assert outcomes["clarabel"] + outcomes["osqp"] < 0.01 * outcomes["structured"]
    assert outcomes["infeasible"] > 0


@pytest.mark.parametrize(
    ("make", "first"), [(random_request, 1000), (partial(mandate_request, own_models=True), 1100)]
)
def test_clarabel_agrees(make, first):
    seeds = range(first, first + 100)
    assert Counter(compare(make(seed), "clarabel", seed) for seed in seeds)["clarabel"] > 65


@pytest.mark.parametrize("make", [sharpe_request, budget_request])
def test_ratios_and_budgets_agree(make):
    outcomes = Counter(compare_at_its_price(make(seed), "auto", seed) for seed in range(20))
    assert outcomes["structured"] > 5


def test_osqp_agrees_on_quadratic_programs():
    answered = Counter()
    for seed in range(0, 240, 8):
        request = random_request(seed)
        request["costs"].pop("impact_scale", None)
        request["limits"] = [
            limit | {"priority": 1e-3} for limit in request["limits"] if limit["kind"] != "risk"
        ] + [{"kind": "weight", "min": -1, "max": 1}]
        answer = optimize(request, "osqp")
        assert answer["objective"] == pytest.approx(Reference(request).solve(), abs=1e-8)
        replaced = "solver_replaced" in [warning["code"] for warning in answer["warnings"]]
        assert replaced == (answer["solver"]["name"] != "osqp")
        answered[answer["solver"]["name"]] += 1
    assert answered["osqp"] >= 25
