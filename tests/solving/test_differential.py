"""Random mixes of every term and limit, against an independent formulation."""

from collections import Counter

import pytest

from tests.support.calls import optimize
from tests.support.differential import compare
from tests.support.instances import random_request
from tests.support.reference import Reference


@pytest.mark.parametrize("first", range(0, 400, 200))
def test_structured_solver_agrees_and_seldom_falls_back(first):
    outcomes = Counter(compare(seed, "auto", covered=True) for seed in range(first, first + 200))
    assert outcomes["structured"] > 150
    assert outcomes["clarabel"] + outcomes["osqp"] < 0.01 * outcomes["structured"]
    assert outcomes["infeasible"] > 0


@pytest.mark.parametrize("first", range(1000, 1300, 100))
def test_clarabel_agrees(first):
    seeds = range(first, first + 100)
    assert Counter(compare(seed, "clarabel", covered=False) for seed in seeds)["clarabel"] > 75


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
