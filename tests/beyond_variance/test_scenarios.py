"""Scenario risk, as a limit and as the objective."""

import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc

from benchmarks.scenario_instances import tail_instance
from service.model.forms import ScenarioRisk
from service.model.scenarios import Scenarios
from service.solvers import tails
from tests.support.calls import INVESTED, LONG_ONLY, SOLVERS, changed, frontier, optimize, refusal
from tests.support.differential import compare
from tests.support.instances import MEASURES, scenario_request
from tests.support.reference import Reference

RNG = np.random.default_rng(0)
RETURNS = RNG.standard_t(4, (60, 5)) * [0.01, 0.02, 0.015, 0.005, 0.03] + RNG.normal(
    0, 0.01, (60, 1)
)
REQUEST = {
    "assets": list("ABCDE"),
    "benchmark": [0.2, 0.1, 0.3, 0.3, 0.05],
    "forecast": {"mean": [0.001, 0.003, 0.002, 0.0002, 0.004], "risk_free": 1e-4},
    "risk_model": {"covariance": np.cov(RETURNS.T, ddof=0)},
    "scenarios": {"returns": RETURNS},
    "limits": [INVESTED, LONG_ONLY],
}


def options_of(measure, active=False):
    return {"measure": measure, "active": active} | (
        {"level": 0.8} if measure in ("cvar", "cdar") else {}
    )


def least(measure, active=False):
    return REQUEST | {"objective": {"kind": "min_scenario_risk", **options_of(measure, active)}}


def capped(measure, active=False, **fields):
    """Halfway between the least and that of the best return."""
    lowest = -optimize(least(measure, active))["objective"]
    limit = {"kind": "scenario_risk", **options_of(measure, active), "max": 10}
    highest = optimize(REQUEST | {"limits": [INVESTED, LONG_ONLY, limit]})["limits"][2]["value"]
    return REQUEST | {
        "limits": [INVESTED, LONG_ONLY, limit | {"max": (lowest + highest) / 2} | fields]
    }


def test_the_measures_by_hand():
    """Half in the asset and half in cash at 2% returns 6%, -4%, -9% and 11%."""
    scenarios = {"returns": [[0.1], [-0.1], [-0.2], [0.2]], "probabilities": [0.4, 0.3, 0.1, 0.2]}
    request = {
        "assets": ["A"],
        "scenarios": scenarios,
        "forecast": {"risk_free": 0.02},
        "objective": {"kind": "min_scenario_risk", "level": 0.8},
        "limits": [{"kind": "weight", "min": 0.5, "max": 0.5}],
    }
    summary = optimize(request)["summary"]
    assert summary["scenarios"] == pytest.approx(
        {
            "level": 0.8,
            "active": False,
            "value_at_risk": 0.04,
            "cvar": (0.09 + 0.04) / 2,
            "worst_loss": 0.09,
            "mean_absolute_deviation": 0.4 * 0.035 + 0.3 * 0.065 + 0.1 * 0.115 + 0.2 * 0.085,
            "semideviation": (0.3 * 0.065**2 + 0.1 * 0.115**2) ** 0.5,
            "max_drawdown": 0.13,
            "cdar": (0.13 + 0.04) / 2,
        }
    )
    variance = 0.4 * 0.035**2 + 0.3 * 0.065**2 + 0.1 * 0.115**2 + 0.2 * 0.085**2
    assert summary["risk"] == pytest.approx(variance**0.5)


def test_rockafellar_and_uryasev(outside_data):
    case = json.loads((outside_data / "published/rockafellar_uryasev_2000.json").read_text())
    normal = norm.ppf(qmc.Sobol(3, seed=0).random(2**14))
    returns = case["mean"] + normal @ np.linalg.cholesky(case["covariance"]).T
    published = case["published"]
    for level, var, cvar in zip(*(published[x] for x in ("levels", "var", "cvar")), strict=True):
        answer = optimize(
            {
                "assets": case["assets"],
                "forecast": {"mean": case["mean"]},
                "scenarios": {"returns": returns},
                "objective": {"kind": "min_scenario_risk", "level": level},
                "limits": [
                    INVESTED,
                    LONG_ONLY,
                    {"kind": "expected_return", "min": case["min_return"]},
                ],
            }
        )
        assert -answer["objective"] == pytest.approx(cvar, rel=3e-3)
        assert answer["summary"]["scenarios"]["value_at_risk"] == pytest.approx(var, rel=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("measure", "active"), list(itertools.product(MEASURES, [False, True])))
def test_each_measure_and_its_duals_against_the_reference(measure, active, solver):
    assert compare(least(measure, active), solver, None) == solver
    request = capped(measure, active)
    assert compare(request, solver, None) == solver
    answer, cap = optimize(request, solver), request["limits"][2]["max"]
    below, above = (
        Reference(changed(request, "/limits/2/max", cap * x)).solve() for x in (0.9999, 1.0001)
    )
    assert answer["limits"][2]["dual"] == pytest.approx((above - below) / (2e-4 * cap), rel=2e-3)


@pytest.mark.parametrize("measure", MEASURES)
def test_the_budgets_dual_counts_interest_in_the_scenarios(measure):
    request = changed(least(measure), "/forecast/risk_free", 0.002) | {
        "limits": [LONG_ONLY, {"kind": "weight", "min": 0.1}]
    }
    below, above = (Reference(request).solve(budget=x) for x in (0.9999, 1.0001))
    assert optimize(request)["budget_dual"] == pytest.approx((above - below) / 2e-4, abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_random_mandates_agree_with_the_reference(seed):
    compare(scenario_request(seed), "auto", seed)


@pytest.mark.parametrize("measure", MEASURES)
def test_any_duals_give_a_function_below_the_measure(measure):
    rng = np.random.default_rng(1)
    chances = rng.dirichlet(np.ones(60)) * (rng.random(60) < 0.8)
    form = ScenarioRisk.of(Scenarios(RETURNS, chances / chances.sum()), measure, 0.8, 0.003, None)
    for _ in range(200):
        at, elsewhere = rng.normal(size=(2, 5))
        wild = rng.normal(0.5, 1, 60) * 10 ** rng.uniform(-3, 1)
        assert form.minorant(None, at).value(at) == pytest.approx(form.value(at))
        for prices in (None, wild, 1.5 * form._maximising_duals(form.losses(elsewhere))):
            assert form.minorant(prices, at).value(elsewhere) <= form.value(elsewhere) + 1e-13


@pytest.mark.parametrize("shorts", [False, True])
def test_a_working_set_changes_nothing(shorts, monkeypatch):
    instance = tail_instance(20, 2000, 0)
    request = (
        changed(instance.request(), "/limits/0", {"kind": "weight", "min": None})
        if shorts
        else instance.request()
    )
    answers = [optimize(request, solver) for solver in SOLVERS]
    monkeypatch.setattr(tails, "_LEAST_SCENARIOS", np.inf)
    for answer in answers:
        assert answer["objective"] == pytest.approx(optimize(request)["objective"], rel=1e-8)
        assert instance.cvar(answer["weights"]) == pytest.approx(instance.cap, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_one_that_starts_from_a_sample_and_then_afresh(seed, monkeypatch):
    instance, restarts, update = tail_instance(8, 6000, seed), [], tails._WorkingSet.update

    def counted(working, weights):
        restarts.append(working._will_restart)
        update(working, weights)

    monkeypatch.setattr(tails, "_LEAST_FOR_SAMPLING", 5000)
    monkeypatch.setattr(tails, "_SAMPLE_STRIDE", 50)  # so poor a sample that the first set misses
    monkeypatch.setattr(tails._WorkingSet, "update", counted)
    request = instance.request()
    request |= {
        "limits": request["limits"][:2],
        "objective": {"kind": "min_scenario_risk", "measure": "cvar"},
    }
    answer = optimize(request)
    assert restarts.count(True) == 1
    assert answer["solver"]["fallbacks"] == 0
    plain = {"scenarios": {"returns": instance.returns}, "risk_model": {"covariance": np.eye(8)}}
    assert answer["objective"] == pytest.approx(Reference(request | plain).solve(), rel=1e-7)
    assert instance.cvar(answer["weights"]) == pytest.approx(-answer["objective"], rel=1e-9)


def test_a_conflict_says_the_least_cvar_and_can_give_way():
    lowest = -optimize(least("cvar"))["objective"]
    error = refusal(request := capped("cvar", max=lowest / 2))
    assert error["conflicts"] == ["cash", "scenario_risk"]
    assert "The least 80% CVaR under the other limits is" in error["detail"]
    assert error["alternatives"][0]["changes"][0]["value"] == pytest.approx(lowest, rel=1e-3)
    answer = optimize(changed(request, "/limits/2/relax_order", 1))
    assert answer["limits"][2]["value"] == pytest.approx(lowest, rel=1e-3)


@pytest.mark.parametrize("measure", ["cvar", "max_drawdown"])
def test_a_frontier_in_a_measure(measure):
    points = frontier(REQUEST | {"objective": options_of(measure), "points": 4})["points"]
    risks = [point["summary"]["scenarios"][measure] for point in points]
    assert_allclose(risks, [point["risk_target"] for point in points], rtol=1e-7)
    assert risks[0] == pytest.approx(-Reference(least(measure)).solve())
    assert points[2]["objective"] == pytest.approx(Reference(capped(measure, max=risks[2])).solve())


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("cash", [2e4, 1e6])
def test_orders_keep_the_cap(measure, cash):
    portfolio = {"shares": 0, "cash": cash, "prices": [31, 118, 57, 240, 12]}
    request = capped(measure) | {"portfolio": portfolio}
    answer = optimize(changed(request, "/limits/0/max", 0.02))
    assert answer["rounded"]["verdict"] == "within_limits"
    assert (
        Reference(changed(request, "/limits/0/max", 0.02)).at(answer["rounded"]["weights"])[1]
        <= 1e-10
    )
    assert answer["rounded"]["objective"] >= answer["objective"] * (1 - 600 / cash)
    ideal = optimize(least(measure) | {"portfolio": portfolio})
    assert_allclose(ideal["rounded"]["weights"], ideal["weights"], atol=500 / cash)


@pytest.mark.parametrize("aimed", [False, True])
def test_beside_a_count_of_holdings(aimed):
    request = least("cvar") if aimed else capped("cvar")
    request = changed(request, "/limits/1/max", 0.6)
    best = max(
        (reference := Reference(request)).solve(reference.w[list(out)] == 0)
        for out in itertools.combinations(range(5), 3)
    )
    limits = [*request["limits"], {"kind": "holdings_count", "max": 2}]
    answer = optimize(request | {"limits": limits, "options": {"gap": 0}})
    assert answer["objective"] == pytest.approx(best, rel=1e-6)
    assert answer["solver"]["bound"] >= best - 1e-10


def test_beside_a_sharpe_ratio_with_attribution():
    request = capped("cvar", max=1.02 * -optimize(least("cvar"))["objective"])
    answer = optimize(
        request | {"objective": {"kind": "max_sharpe"}, "options": {"attribution": True}}
    )
    assert answer["limits"][2]["binding"]
    parts = [answer["attribution"][x] for x in ("unconstrained", "costs")] + answer["attribution"][
        "limits"
    ]
    assert_allclose(np.sum([x["holdings"] for x in parts], axis=0), answer["weights"], atol=1e-7)
    assert np.abs(parts[-1]["holdings"]).max() > 1e-3


def test_columns_follow_their_own_assets_and_stand_in_for_the_risk_model():
    request = changed(capped("cvar") | {"objective": {"risk_aversion": 5}}, "/limits/1/max", 0.5)
    wider = {
        "returns": np.column_stack((RETURNS[:, ::-1], RETURNS[:, 0])),
        "assets": list("EDCBAF"),
    }
    other = optimize(changed(request, "/risk_model", ...) | {"scenarios": wider})
    assert_allclose(other["weights"], optimize(request)["weights"], atol=1e-8)


@pytest.mark.parametrize(
    ("level", "rows", "codes"), [(0.8, 50, []), (0.8, 49, ["thin_tail"]), (0.05, 60, ["low_level"])]
)
def test_a_thin_tail_is_warned_of(level, rows, codes):
    request = changed(least("cvar"), "/objective/level", level) | {
        "scenarios": {"returns": RETURNS[:rows]},
        "benchmark": None,
    }
    assert [warning["code"] for warning in optimize(request)["warnings"]] == codes


@pytest.mark.parametrize(
    ("pointer", "value", "at", "words"),
    [
        ("/scenarios", ..., "/scenarios", "cvar needs scenarios"),
        ("/scenarios/returns", RETURNS[:, :4], "/scenarios/returns/0", "needs 5"),
        ("/scenarios/returns", RETURNS[:1], "/scenarios/returns", "at least two"),
        ("/scenarios/probabilities", [1.0] * 60, "/scenarios/probabilities", "add up to 60"),
        (
            "/scenarios/probabilities",
            [0.5] * 2,
            "/scenarios/probabilities",
            "2 probabilities for 60",
        ),
        ("/scenarios/assets", list("ABCDF"), "/scenarios/assets", "do not cover 'E'"),
        ("/scenarios/returns", {"shape": [10**6, 49], "base64": ""}, "/scenarios/returns", "x"),
        ("/objective/measure", "worst_loss", "/objective/level", "no part in worst_loss"),
        ("/objective/kind", "min_variance", "/objective/measure", "no part in min_variance"),
        ("/objective/level", 95, "/objective/level", "less than 1"),
        (
            "/limits/1",
            {"kind": "scenario_risk", "measure": "cdar", "max": -0.1},
            "/limits/1/max",
            "never negative",
        ),
    ],
)
def test_what_is_refused(pointer, value, at, words):
    fault = refusal(changed(least("cvar"), pointer, value))["errors"][0]
    assert (fault["pointer"], words in fault["detail"]) == (at, True), fault


def test_scenarios_without_a_loss_are_unbounded():
    request = {
        "assets": ["A"],
        "scenarios": {"returns": [[0.01], [0.02]]},
        "objective": {"kind": "min_scenario_risk"},
    }
    assert "a gain without a loss" in refusal(request)["detail"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_row_without_probability_still_counts_in_the_largest_drawdown(solver):
    path = [[0.01], [-0.05], [-0.05], [0.1], [0.01]]
    request = {
        "assets": ["A"],
        "forecast": {"mean": [0.001]},
        "scenarios": {"returns": path, "probabilities": [0.25, 0.25, 0, 0.25, 0.25]},
        "limits": [{"kind": "scenario_risk", "measure": "max_drawdown", "max": 0.05}],
    }
    assert optimize(request, solver)["weights"] == pytest.approx([0.5])
