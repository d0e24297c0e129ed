"""The paper's back-tests on its authors' data."""

import pytest

from service.backtest import trader
from service.cli.paper import paper_requests
from service.solvers.solution import SolveOptions
from tests.support.markets import run

# Annual volatility and turnover from the authors' code at a flat spread of 5 basis points.
AUTHORS = {
    "Equal weight": (0.201, 1.2),
    "Basic Markowitz": (0.145, 1146.3),
    "Weight-limited": (0.116, 638.6),
    "Leverage-limited": (0.121, 383.7),
    "Turnover-limited": (0.119, 26.2),
    "Robust": (0.091, 458.9),
    "Markowitz++": (0.099, 27.6),
}


@pytest.fixture(scope="module")
def requests(outside_data):
    return {name: request for name, _, request in paper_requests(outside_data / "sp100")}


@pytest.mark.parametrize("name", AUTHORS)
def test_volatility_and_turnover_match_the_authors_code(requests, name):
    result = run(requests[name])
    found = result["metrics"]["annual_volatility"], result["metrics"]["annual_turnover"]
    assert found == pytest.approx(AUTHORS[name], rel=0.02)
    assert len(result["series"]["dates"]) == 4436
    assert result["failed_days"] == 0


def test_cold_solves_seldom_fall_back_and_agree_with_clarabel(requests, monkeypatch):
    optimize, fallbacks = trader.optimize, []

    def cold(problem, options, warm):
        optimum = optimize(problem, options)
        fallbacks.append(optimum.solved.solution.fallbacks > 0)
        if len(fallbacks) % 40 == 0:
            conic = optimize(problem, SolveOptions("clarabel"))
            assert conic.solved.solution.solver == "clarabel"
            assert optimum.evaluation.objective == pytest.approx(
                conic.evaluation.objective, abs=1e-10
            )
        return optimum

    monkeypatch.setattr(trader, "optimize", cold)
    assert run(requests["Markowitz++"])["metrics"]["sharpe"] == pytest.approx(4.07, rel=0.02)
    assert len(fallbacks) == 4436
    assert sum(fallbacks) < 0.001 * 4436
