"""A fault in the translation cannot let out an answer that breaks the limits as stated."""

import numpy as np
import pytest

from service.model import translation
from service.model.program import INTERNAL, Box
from tests.support.calls import INVESTED, LONG_ONLY, optimize, plain, refusal
from tests.support.features import FEATURES, OBJECTIVES, account, both, outcome, request_for


@pytest.fixture
def corrupt(monkeypatch):
    """Passes each row, box and block of every program through a function."""
    honest = translation._constraints

    def by(change):
        def parts(problem):
            return tuple(tuple(map(change, each)) for each in honest(problem))

        monkeypatch.setattr(translation, "_constraints", parts)

    return by


def loosening(index, share):
    """A fault in the translation: one limit's bounds move outwards by this share of themselves."""

    def change(part):
        if part.limit != index:
            return part
        lower, upper = part.lower - share * np.abs(part.lower), part.upper + share * abs(part.upper)
        return part._replace(lower=lower, upper=upper)

    return change


@pytest.mark.parametrize("share", [0.2, 1e-6])
def test_a_loosened_cap_on_risk(corrupt, share):
    request = plain([6e-4, 3e-4], np.diag([2e-4, 1e-4]), [{"kind": "risk", "annual_max": 0.1}])
    assert optimize(request)["summary"]["annualized"]["risk"] == pytest.approx(0.1)
    corrupt(loosening(0, share))
    problem = refusal(request)
    assert (problem["status"], problem["code"]) == (500, "solver_failed")
    assert f"'risk' is at {10 + 10 * share:.4g}% a year" in problem["detail"]


@pytest.mark.parametrize("route", ["optimize", "frontier", "plan", "rebalance", "backtest"])
@pytest.mark.parametrize(
    "limit", ["cap", "trade", "participation", "turnover", "group", "concentration", "tracking_cap"]
)
def test_each_form_of_limit_on_each_route(corrupt, route, limit):
    request = request_for(route, FEATURES[limit](account(3)))
    honest = outcome(route, request)
    assert "code" not in honest
    assert not honest.get("failed_days")
    corrupt(loosening(2, 0.05))
    given = outcome(route, request)
    errors = given["events"] if route == "backtest" else [given]
    assert "fails the last check" in errors[0]["detail"]


@pytest.mark.parametrize("objective", list(OBJECTIVES))
def test_under_each_objective(corrupt, objective):
    request = both(OBJECTIVES[objective], FEATURES["cap"])(account(3))
    request["limits"][-1]["max"] = 0.205
    assert max(optimize(request)["weights"]) == pytest.approx(0.205)
    corrupt(loosening(len(request["limits"]) - 1, 0.05))
    assert "fails the last check" in refusal(request)["detail"]


def test_beside_limits_that_give_way(corrupt):
    request = both(FEATURES["cap"], FEATURES["yielding"])(account(3))
    assert optimize(request)["relaxed"][0]["name"] == "turnover"
    corrupt(loosening(2, 0.05))
    assert "fails the last check" in refusal(request)["detail"]


def test_a_rule_that_is_lost(corrupt):
    request = plain([0, 9e-4], np.diag([1e-4, 1e-4]), [LONG_ONLY, INVESTED])
    lot = {"id": "1", "asset": "A0", "shares": 10, "basis": 50, "acquired": "2020-01-02"}
    request["portfolio"] = {"prices": 50, "tax_lots": [lot]}
    request["tax"] = {"date": "2024-03-01", "short_term_rate": 0.3, "long_term_rate": 0.2}
    request["tax"]["loss_sales"] = {"A1": "2024-02-20"}
    assert optimize(request)["weights"] == [1, 0]

    def forget(part):
        lost = isinstance(part, Box) and part.limit == INTERNAL
        return part._replace(upper=np.full(2, np.inf)) if lost else part

    corrupt(forget)
    assert "wash-sale rule bars buying 'A1'" in refusal(request)["detail"]
