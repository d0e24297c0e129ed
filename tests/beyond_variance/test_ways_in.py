"""Scenarios, budgets and plans in the store, in Python, on the command line and in reports."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import markowitz
from api_schemas.lookups import ById
from service.api.operations.context import Context, Resources
from service.api.operations.stored import get_risk_model
from service.errors import InvalidInputError
from service.runtime.settings import Settings
from tests.beyond_variance.test_scenarios import RETURNS, least
from tests.support.calls import INVESTED, LONG_ONLY, call, changed, optimize

FRAME = pd.DataFrame(RETURNS, pd.bdate_range("2024-01-01", periods=60), list("ABCDE"))
CHANCES = np.arange(1, 61) / 1830


@pytest.fixture
def stored(tmp_path):
    context = Context(Resources(Settings(database_url=f"sqlite:///{tmp_path}/x.db")))
    return lambda name, request: call(name, request, context), context


def test_stored_scenarios_give_the_inline_answer_for_any_of_their_assets(stored):
    send, context = stored
    scenarios = {
        "returns": np.column_stack((2 * RETURNS[:, 0], RETURNS[:, ::-1])),
        "probabilities": CHANCES,
    }
    record = send("store_risk_model", {"assets": list("FEDCBA"), "scenarios": scenarios})
    assert (record.kind, record.scenarios) == ("dense", 60)
    assert get_risk_model(ById(id=record.id), context).scenarios == 60
    request = changed(least("cvar"), "/risk_model", ...)
    wanted = optimize(changed(request, "/scenarios/probabilities", CHANCES))
    for field in ("scenarios", "risk_model"):
        found = send("optimize", changed(request, "/scenarios", ...) | {field: {"id": record.id}})
        assert_allclose(found.weights, wanted["weights"], atol=1e-8)
        assert found.summary.risk == pytest.approx(wanted["summary"]["risk"])


def test_only_a_model_with_scenarios_has_the_new_format(stored):
    send, context = stored
    model = {"assets": list("ABCDE"), "covariance": np.eye(5) * 1e-4}
    ids = [
        send("store_risk_model", model | x).id for x in ({}, {"scenarios": {"returns": RETURNS}})
    ]
    store = context.storage.models
    assert [store.header(store.find(context.tenant, x))["format"] for x in ids] == [1, 2]
    with pytest.raises(InvalidInputError, match="has no scenarios"):
        send("optimize", least("cvar") | {"scenarios": {"id": ids[0]}})


def test_a_frame_is_matched_by_its_labels_and_put_oldest_first():
    objective = {"kind": "min_scenario_risk", "measure": "cdar", "level": 0.6}
    fields = {"objective": objective, "limits": [INVESTED, LONG_ONLY]}
    wanted = optimize(
        fields
        | {"assets": list("ABCDE"), "scenarios": {"returns": RETURNS, "probabilities": CHANCES}}
    )
    for chances in (pd.Series(CHANCES, FRAME.index), CHANCES[::-1]):
        scenarios = {"returns": FRAME.iloc[::-1, ::-1], "probabilities": chances}
        found = markowitz.optimize(scenarios=scenarios, **fields)
        assert_allclose(found.weights[list("ABCDE")], wanted["weights"], atol=1e-8)
    assert "60% CVaR per period" in found.report().html
    assert list(markowitz.optimize(scenarios=RETURNS, **fields).weights.index) == list(range(5))
    with pytest.raises(
        markowitz.InvalidInputError, match="'B' has no return in the row 2024-01-01"
    ):
        markowitz.optimize(scenarios=FRAME.assign(B=FRAME["B"].shift()), **fields)


def test_reports_show_the_measure_and_the_budgets():
    objective = {"measure": "max_drawdown"}
    traced = markowitz.frontier(
        scenarios=FRAME,
        forecast={"mean": FRAME.mean()},
        objective=objective,
        limits=[INVESTED, LONG_ONLY],
        points=3,
    )
    assert "Max drawdown" in traced.report().html
    parity = markowitz.optimize(scenarios=FRAME, objective={"kind": "risk_budget"})
    assert_allclose(parity.summary.allocation.risk_shares[list("ABCDE")], 0.2)
    assert "Shares of risk" in parity.report().html


def test_a_plan_in_python_takes_a_series_for_each_period():
    means = [FRAME.mean() * 0.5**t for t in range(3)]
    fields = {"costs": {"quadratic": 0.01}, "objective": {"risk_aversion": 5}}
    periods = [{"forecast": {"mean": mean[::-1]}} for mean in means]
    plan = markowitz.optimize_plan(
        risk_model={"covariance": FRAME.cov()}, periods=periods, **fields
    )
    request = {"assets": list("ABCDE"), "risk_model": {"covariance": FRAME.cov().to_numpy()}}
    wanted = optimize(
        request | fields | {"periods": [{"forecast": {"mean": x.to_numpy()}} for x in means]}
    )
    assert_allclose(
        plan.weights[list("ABCDE")], [x["weights"] for x in wanted["periods"]], atol=1e-9
    )
    assert_allclose(plan.trades.cumsum(), plan.weights, atol=1e-12)
    assert json.loads(plan.raw.model_dump_json())["status"] == "optimal"


@pytest.mark.parametrize("label", [pd.Timestamp.date, str, "{:%d %b %Y}".format])
def test_dates_of_any_type_put_the_rows_in_order(label):
    frame = pd.DataFrame(RETURNS, pd.bdate_range("2024-01-01", periods=len(RETURNS)), [*"ABCDE"])
    shuffled = frame.sample(frac=1, random_state=0).rename(index=label)
    objective = {"kind": "min_scenario_risk", "measure": "max_drawdown"}
    wanted, found = (
        markowitz.optimize(scenarios=x, objective=objective, limits=[INVESTED, LONG_ONLY])
        for x in (frame, shuffled)
    )
    assert found.objective == wanted.objective
