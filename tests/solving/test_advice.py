"""Advice on an infeasible request is in the caller's own terms, and works when it is pasted."""

import itertools
import re

import numpy as np
import pytest

from service.errors import InfeasibleError, NoSolutionFoundError
from tests.support.calls import (
    INVESTED,
    LONG_ONLY,
    changed,
    frontier,
    optimize,
    pasted,
    plain,
    refusal,
)
from tests.support.instances import fenced_request
from tests.support.reference import Reference

# Uncorrelated, at 10%, 20% and 20% a year; so the least risk is 1 / sqrt(150).
COVARIANCE = np.diag([0.01, 0.04, 0.04]) / 252
MEAN = np.array([0.03, 0.07, 0.09]) / 252


def cures(problem):
    """From an error's `alternatives`: by limit, the value to write at each pointer."""
    return {
        cure["name"]: {change["pointer"]: change["value"] for change in cure["changes"]}
        for cure in problem["alternatives"]
    }


def assert_advice_works(request, problem, call=optimize):
    """Each piece of advice gives an answer once pasted, and the message quotes no other."""
    together = [change for entry in problem["relaxations"] for change in entry["changes"]]
    for changes in (together, *(cure["changes"] for cure in problem["alternatives"])):
        assert changes
        assert call(pasted(request, changes))
    for pointer, value in re.findall(r"(/[\w/]+) to (-?[\d.]+\d(?:e-?\d+)?)", problem["detail"]):
        offered = together + [c for cure in problem["alternatives"] for c in cure["changes"]]
        assert {"pointer": pointer, "value": float(value)} in offered


def test_an_annual_risk_cap_is_cured_by_an_annual_figure():
    request = plain(MEAN, COVARIANCE, [INVESTED, LONG_ONLY, {"kind": "risk", "annual_max": 0.05}])
    problem = refusal(request)
    assert cures(problem) == {
        "risk": {"/limits/2/annual_max": pytest.approx(150**-0.5, abs=2e-6)},
        "cash": {"/limits/0/max": pytest.approx(1 - 0.05 * 150**0.5, abs=2e-5)},
    }
    assert list(cures(problem)) == ["risk", "cash"]
    assert "the least risk under the other limits is 8.16% a year" in problem["detail"]
    assert_advice_works(request, problem)


def test_a_target_return_is_told_the_best_return():
    target = {"kind": "expected_return", "annual_min": 0.15}
    request = plain(MEAN, COVARIANCE, [INVESTED, LONG_ONLY, target])
    problem = refusal(request := request | {"objective": {"kind": "min_variance"}})
    assert cures(problem)["expected_return"] == {"/limits/2/annual_min": 0.09}
    assert problem["detail"].index("best return under the other limits is 9% a year") < 200
    assert_advice_works(request, problem)


@pytest.mark.parametrize(
    ("cap", "pointer"),
    [(0.4, "/limits/1/max"), ([0.4] * 3, "/limits/1/max/0"), ({"A/0": 0.4}, "/limits/1/max/A~10")],
)
def test_a_locked_name_above_its_cap(cap, pointer):
    locked = {"kind": "trade", "name": "locked", "min": {"A/0": 0}, "max": {"A/0": 0}}
    request = plain(MEAN, COVARIANCE, [INVESTED, LONG_ONLY | {"max": cap}, locked])
    request |= {"assets": ["A/0", "B", "C"], "portfolio": {"weights": [0.55, 0.25, 0.2]}}
    problem = refusal(request)
    assert cures(problem) == {"weight": {pointer: 0.55}, "locked": {"/limits/2/min/A~10": -0.15}}
    assert_advice_works(request, problem)


def test_two_conflicts_need_changes_together():
    limits = [INVESTED, LONG_ONLY | {"max": 0.3}, {"kind": "turnover", "max": 0.1}]
    limits += [{"kind": "linear", "members": ["A0"], "min": 0.6}]
    problem = refusal(request := plain(MEAN, COVARIANCE, limits))
    assert problem["alternatives"] == []
    assert "no change to one limit alone is enough" in problem["detail"]
    assert "These changes work together" in problem["detail"]
    assert "priority" not in problem["detail"]
    assert_advice_works(request, problem)


def test_an_unnamed_limit_is_described_by_what_it_bounds():
    groups = [{"kind": "linear", "members": [f"A{i}"], "max": 0.3} for i in range(3)]
    problem = refusal(plain(MEAN, COVARIANCE, [INVESTED, *groups]))
    assert problem["conflicts"] == ["cash", "linear_1", "linear_2", "linear_3"]
    assert "the limit on weight in 'A1' (/limits/2)" in problem["detail"]
    assert "least weight in 'A2' under the other limits is 0.4" in problem["detail"]
    assert "linear_" not in problem["detail"]


def test_a_participation_cap_is_cured_in_shares_of_volume():
    limits = [INVESTED, {"kind": "participation", "max": 0.1}]
    problem = refusal(request := plain(MEAN, COVARIANCE, limits, costs={"volume": [1, 1, 2]}))
    assert cures(problem)["participation"] == {"/limits/1/max": 0.25}
    assert_advice_works(request, problem)


def test_a_frontiers_targets_are_all_raised():
    request = plain(MEAN, COVARIANCE, [INVESTED], annual_risk_targets=[0.2, 0.06, 0.05])
    problem = refusal(request, frontier)
    least = pytest.approx(150**-0.5, abs=2e-6)
    assert cures(problem)["risk_target"] == {f"/annual_risk_targets/{i}": least for i in (1, 2)}
    assert_advice_works(request, problem, frontier)


def test_random_cures_work_and_are_complete_and_least():
    cured = incurable = 0
    for seed in range(200):
        request = fenced_request(seed)
        try:
            optimize(request)
            continue
        except InfeasibleError:
            problem = refusal(request)
        assert_advice_works(request, problem)
        for name in problem["conflicts"]:
            rest = [limit for limit in request["limits"] if limit["name"] != name]
            curable = Reference(request | {"limits": rest}).solve(objective=0) > -np.inf
            assert curable == (name in cures(problem)), seed
            incurable += not curable
        for cure in problem["alternatives"]:
            nearly = [
                c | {"value": c["value"] + 0.01 * (value_at(request, c["pointer"]) - c["value"])}
                for c in cure["changes"]
            ]
            assert Reference(pasted(request, nearly)).solve(objective=0) == -np.inf, seed
            cured += 1
    assert cured > 20
    assert incurable > 3


def value_at(document, pointer):
    for key in pointer.split("/")[1:]:
        document = document[int(key) if isinstance(document, list) else key]
    return document


def nine_assets(*limits, **fields):
    return plain(np.linspace(1e-4, 9e-4, 9), 1e-4 * np.eye(9), limits, **fields)


def test_four_names_capped_at_a_fifth_cannot_be_fully_invested():
    request = nine_assets(LONG_ONLY | {"max": 0.2}, INVESTED, {"kind": "holdings_count", "max": 4})
    problem = refusal(request)
    assert (problem["code"], len(problem["conflicts"])) == ("infeasible", 3)
    assert cures(problem) == {
        "holdings_count": {"/limits/2/max": 5},
        "weight": {"/limits/0/max": 0.25},
        "cash": {"/limits/1/max": 0.2},
    }
    assert_advice_works(request, problem)


def test_a_count_needs_more_turnover_than_is_allowed():
    limits = [{"kind": "holdings_count", "max": 5}, {"kind": "turnover", "max": 0.1}, LONG_ONLY]
    problem = refusal(request := nine_assets(*limits, portfolio={"weights": 0.1}))
    assert cures(problem) == {
        "holdings_count": {"/limits/0/max": 7},
        "turnover": {"/limits/1/max": 0.2},
    }
    assert_advice_works(request, problem)


def test_a_convex_cure_allows_for_the_counts():
    """Nine names could have a risk of 0.01 / 3, but four cannot go below 0.01 / 2."""
    limits = [INVESTED, {"kind": "risk", "max": 0.003}, {"kind": "holdings_count", "max": 4}]
    problem = refusal(request := nine_assets(*limits))
    assert cures(problem)["risk"] == {"/limits/1/max": pytest.approx(0.0052, abs=2e-4)}
    assert "least risk" not in problem["detail"]
    assert_advice_works(request, problem)


def test_counts_are_refuted_only_where_enumeration_agrees():
    refuted = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        caps, count = rng.uniform(0.1, 0.45, 5), int(rng.integers(2, 5))
        limits = [LONG_ONLY | {"max": caps}, INVESTED, {"kind": "holdings_count", "max": count}]
        limits.append({"kind": "linear", "members": ["A0", "A1", "A2"], "min": rng.uniform(0, 0.6)})
        request = plain(rng.normal(5e-4, 3e-4, 5), 1e-4 * np.eye(5), limits)
        possible = any(
            caps[list(held)].sum() >= 1
            and caps[[i for i in held if i < 3]].sum() >= limits[3]["min"]
            for held in itertools.combinations(range(5), count)
        )
        try:
            optimize(request)
        except InfeasibleError:
            assert not possible, seed
            assert_advice_works(request, refusal(request))
            refuted += 1
        except NoSolutionFoundError:
            assert np.sort(caps)[-count:].sum() >= 1, seed
    assert refuted > 10


def taxable(*limits):
    """All in A0. A1 was sold at a loss ten days ago."""
    lot = {"id": "1", "asset": "A0", "shares": 500, "basis": 30, "acquired": "2021-01-04"}
    tax = {"date": "2024-03-11", "short_term_rate": 0.3, "long_term_rate": 0.2}
    request = plain(2e-4, 1e-4 * np.eye(3), limits, portfolio={"prices": 40, "tax_lots": [lot]})
    return request | {"tax": tax | {"loss_sales": {"A1": "2024-03-01"}}}


@pytest.mark.parametrize(
    "limits",
    [
        [{"kind": "weight", "min": {"A1": 0.1}}],
        [{"kind": "linear", "members": ["A1"], "min": 0.1}],
        [{"kind": "weight", "max": 0.4}, INVESTED],
        [LONG_ONLY, {"kind": "min_holding", "min": 0.1}, {"kind": "holdings_count", "min": 3}],
    ],
)
def test_a_conflict_names_the_wash_sale_rule(limits):
    request = taxable({"kind": "leverage", "max": 1}, *limits)
    problem = refusal(request)
    assert problem["conflicts"][-1] == "loss_sales"
    assert "bars buying 'A1', which /tax/loss_sales shows" in problem["detail"]
    assert optimize(changed(request, "/tax/loss_sales", ...))["weights"][1] > 0


def test_a_rule_without_a_part_in_the_conflict_is_not_named():
    problem = refusal(taxable({"kind": "cash", "min": 0.5}, {"kind": "cash", "max": 0.2}))
    assert problem["conflicts"] == ["cash_1", "cash_2"]
    assert "loss_sales" not in problem["detail"]


def test_relaxations_count_the_fees_under_a_cap_on_costs():
    """Any trade costs more than the cap, so no widening that still needs one is a cure."""
    limits = [INVESTED, {"kind": "weight", "max": 0.5}, {"kind": "trading_cost", "max": 2e-5}]
    request = plain(2e-4, 1e-4 * np.eye(3), limits, portfolio={"weights": [0.8, 0.1, 0.1]})
    request["costs"] = {"half_spread": 1e-4, "fixed": 1e-4}
    problem = refusal(request)
    assert problem["relaxations"]
    changes = [change for x in problem["relaxations"] for change in x["changes"]]
    assert optimize(pasted(request, changes))["weights"]
