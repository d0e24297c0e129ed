import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.calls import INVESTED, LONG_ONLY, changed, example, frontier, plain, refusal
from tests.support.published import or_library
from tests.support.reference import Reference


@pytest.mark.parametrize("number", [1, 2])
def test_all_of_the_or_library_frontiers(outside_data, number):
    mean, covariance, published = or_library(outside_data, number)
    request = plain(mean, covariance, [INVESTED, LONG_ONLY])
    least, most = frontier(request | {"points": 2})["points"]
    assert least["summary"]["risk"] ** 2 == pytest.approx(published[-1, 1], rel=1e-6)
    assert most["summary"]["expected_return"] == pytest.approx(published[0, 0], rel=1e-9)

    # The tables round to ten decimals. At the frontier's vertical end that rounding moves the
    # return a great deal, so each published return must lie between those at the two roundings.
    def returns(shift):
        targets = np.sqrt(np.maximum(published[:, 1] + shift, least["summary"]["risk"] ** 2))
        points = frontier(request | {"risk_targets": targets})["points"]
        return np.array([point["summary"]["expected_return"] for point in points])

    slack = 1e-5 * published[:, 1]
    assert (returns(slack) >= published[:, 0] - 1e-9).all()
    assert (returns(-slack)[:-1] <= published[:-1, 0] + 1e-9).all()


def test_points_are_optimal_under_costs_and_soft_limits():
    request = example("markowitz_plus_plus")
    del request["limits"][2]
    points = frontier(request | {"points": 6})["points"]
    risks = [point["summary"]["worst_case_risk"] for point in points]
    assert_allclose(risks, np.linspace(risks[0], risks[-1], 6), rtol=1e-7)
    assert points[-1]["objective"] == pytest.approx(Reference(request).solve(), abs=1e-10)
    for point in points[1:]:
        capped = [*request["limits"], {"kind": "risk", "max": point["risk_target"]}]
        expected = Reference(request | {"limits": capped}).solve()
        assert point["objective"] == pytest.approx(expected, abs=1e-10)


def test_targets_keep_their_order_and_may_be_annual():
    request = changed(example("frontier"), "/points", ...)
    points = frontier(request | {"annual_risk_targets": [0.14, 0.125, 0.14]})["points"]
    risks = [point["summary"]["annualized"]["risk"] for point in points]
    assert risks == pytest.approx([0.14, 0.125, 0.14])


def test_with_free_cash_it_starts_in_cash():
    points = frontier(changed(example("frontier"), "/limits/1", {"kind": "cash", "min": 0}))[
        "points"
    ]
    assert points[0]["weights"] == [0] * 5
    assert np.all(np.diff([point["objective"] for point in points]) > 0)


def test_nonconvex_limits_hold_at_every_point():
    for point in frontier(example("nonconvex") | {"objective": {}, "points": 5})["points"]:
        assert np.count_nonzero(point["weights"]) <= 3
        assert point["summary"]["worst_case_risk"] <= point["risk_target"] + 1e-9


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"points": None, "risk_targets": [0.001]}, "infeasible", "least risk"),
        ({"limits": []}, "unbounded", "risk targets"),
        ({"risk_targets": [0.01]}, "invalid_input", "only one"),
        ({"objective": {"kind": "max_sharpe"}}, "invalid_input", "max_return"),
    ],
)
def test_refusals(change, code, words):
    problem = refusal(example("frontier") | change, frontier)
    assert problem["code"] == code
    assert words in problem["detail"]
