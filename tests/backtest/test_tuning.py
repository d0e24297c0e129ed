"""Calibration and tuning, against plain back-tests of the same policies."""

import copy

import numpy as np
import pytest

from service.forecasts.covariance.ewma import Ewma
from tests.support.calls import changed, refusal
from tests.support.markets import run, study_request

NAMES = ["objective.trade_scale", "limits.turnover.priority"]
LOOSE = {"annual_turnover": 1e3, "annual_volatility": 1}


def with_parameters(request, parameters):
    request = changed(request, "/policy/objective/trade_scale", parameters[NAMES[0]])
    return changed(request, "/policy/limits/4/priority", parameters[NAMES[1]])


def test_priorities_are_quantiles_of_the_hard_duals():
    request = changed(study_request(200), "/policy/limits/2/annual_max", 0.06)
    request = changed(request, "/policy/limits/3/max", 0.6)
    hard = copy.deepcopy(request)
    for limit in hard["policy"]["limits"]:
        limit.pop("priority", None)
    duals = {row["name"]: np.array(row["dual"], float) for row in run(hard)["series"]["limits"]}
    result = run(request, "calibration")
    assert {row["name"]: row["priority"] for row in result["priorities"]} == pytest.approx(
        {
            "risk": np.nanquantile(duals["risk"], 0.7),
            "leverage": 0.25 * np.nanmax(duals["leverage"]),
            "turnover": np.nanquantile(duals["turnover"], 0.7),
        }
    )
    soft = run(changed(request, "/policy/limits", result["limits"]))
    violated = np.mean(np.array(soft["series"]["limits"][4]["violation"]) > 0)
    assert 0.1 < violated < 0.5


def test_a_limit_that_never_binds_is_left_as_it_was():
    request = changed(study_request(), "/policy/limits/3/max", 50)
    result = run(request | {"priorities": {"leverage": {"quantile": 0.9}}}, "calibration")
    assert result["limits"][3]["priority"] == 0.0005
    assert result["warnings"][-1]["code"] == "zero_priority"


def test_sensitivity_and_grid_trials_are_plain_back_tests():
    request = study_request()
    split = request["market"]["dates"][80]
    tuning = {"method": "sensitivity", "parameters": NAMES, "out_of_sample_start": split}
    trials = run(request | tuning, "tuning")["searches"][0]["trials"]
    tried = [tuple(trial["parameters"].values()) for trial in trials]
    assert tried == [(1, 0.005), (1.25, 0.005), (0.8, 0.005), (1, 0.00625), (1, 0.004)]
    plain = with_parameters(request, trials[4]["parameters"])
    inside = run(plain | {"end": request["market"]["dates"][79]})["metrics"]["total_return"]
    assert trials[4]["in_sample"]["total_return"] == pytest.approx(inside)
    whole = (1 + inside) * (1 + trials[4]["out_of_sample"]["total_return"]) - 1
    assert whole == pytest.approx(run(plain)["metrics"]["total_return"])

    grid = {NAMES[0]: [0.5, 4], NAMES[1]: [1e-4, 1e-2]}
    result = run(request | {"method": "grid", "grid": grid, "guards": LOOSE}, "tuning")
    trials = result["searches"][0]["trials"]
    ratios = [run(with_parameters(request, t["parameters"]))["metrics"]["sharpe"] for t in trials]
    assert len(trials) == 5
    assert result["metrics"]["sharpe"] == pytest.approx(max(ratios))
    assert result["limits"][4]["priority"] == result["parameters"][NAMES[1]]


def test_cyclic_search_ends_at_a_local_best_within_the_guards(monkeypatch):
    request, guards = study_request(), {"annual_turnover": 60}
    updates, update = [], Ewma.update
    monkeypatch.setattr(Ewma, "update", lambda *a: updates.append(1) or update(*a))
    result = run(request | {"parameters": NAMES, "guards": guards}, "tuning")
    assert len(updates) == 2 * 119  # once for the sweep, once for the closing back-test
    search = result["searches"][0]
    accepted = [trial["in_sample"] for trial in search["trials"] if trial["accepted"]]
    assert search["converged"]
    assert len(accepted) > 1
    assert np.all(np.diff([figures["sharpe"] for figures in accepted]) > 0)
    assert all(figures["annual_turnover"] <= 60 for figures in accepted[1:])
    for name in NAMES:
        for step in (1.25, 0.8):
            near = result["parameters"] | {name: result["parameters"][name] * step}
            figures = run(with_parameters(request, near))["metrics"]
            assert (
                figures["sharpe"] <= accepted[-1]["sharpe"] + 1e-8
                or figures["annual_turnover"] > 60
            )


def test_walk_forward_tunes_only_on_the_past():
    request = study_request(560) | {"method": "walk_forward", "training_years": 1, "max_trials": 5}
    request |= {"parameters": NAMES[1:], "guards": LOOSE}
    result = run(request, "tuning")
    spans = [(search["start"][:7], search["end"]) for search in result["searches"]]
    assert spans == [("2021-02", "2021-12-31"), ("2022-01", "2022-12-30")]
    assert result["searches"][1]["best"]["out_of_sample"] | {"year": 2023} == result["years"][2]
    untuned = run(study_request(560))
    assert result["years"][0] == untuned["years"][0]
    assert result["years"][1] != untuned["years"][1]
    request["market"]["prices"][261:] = study_request(560, seed=5)["market"]["prices"][261:]
    assert (
        run(request, "tuning")["searches"][0]["trials"][0]["in_sample"]
        == result["searches"][0]["trials"][0]["in_sample"]
    )


@pytest.mark.parametrize(
    ("kind", "fields", "words"),
    [
        ("tuning", {"parameters": ["limits.risc.priority"]}, "Did you mean 'limits.risk.priority'"),
        ("tuning", {"parameters": ["objective.risk_aversion"]}, "cannot scale"),
        ("tuning", {"method": "grid"}, "takes a grid"),
        ("tuning", {"method": "grid", "grid": {"limits.weight.min": [0, 0.9]}}, "above the max"),
        ("tuning", {"method": "grid", "grid": dict.fromkeys(NAMES, (1,) * 50)}, "2,000"),
        ("calibration", {"priorities": {"risc": {"quantile": 0.5}}}, "Did you mean 'risk'"),
        ("calibration", {"priorities": {"risk": {}}}, "either"),
    ],
)
def test_refusals(kind, fields, words):
    assert words in refusal(study_request() | fields, lambda request: run(request, kind))["detail"]
