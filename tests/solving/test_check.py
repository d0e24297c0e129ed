"""The check must refuse wrong answers, and a failed solver must never be believed."""

from dataclasses import replace

import numpy as np
import pytest

from api_schemas.optimize import OptimizeRequest
from benchmarks.instances import packed
from service.api.reading.document import validate
from service.api.reading.optimize.request import read_rebalance
from service.deadline import Deadline
from service.model.translation import to_program
from service.solvers import check as checking
from service.solvers.asset_check import check_assets, value_assets
from service.solvers.check import check
from service.solvers.conic import solver as conic
from service.solvers.dual_newton.assets import segments
from service.solvers.dual_newton.iterate import iterate
from service.solvers.dual_newton.solver import DualNewtonSolver
from service.solvers.solution import CheckFailedError
from tests.support.calls import changed, example, optimize, plain, refusal
from tests.support.instances import random_request
from tests.support.markets import run, study_request
from tests.support.reference import Reference


def program_of(request):
    return to_program(read_rebalance(validate(OptimizeRequest, request), None).problem)


def test_wrong_candidates_are_refused():
    program = program_of(example("long_only"))
    candidate = DualNewtonSolver(program).solve(None, Deadline())
    assert check(program, candidate, "").gap < 1e-12
    wrong = [
        (replace(candidate, weights=np.array([0.2, 0.3, 0.05, 0.3, 0.15])), "gap"),
        (replace(candidate, weights=candidate.weights * (1 - 1e-8)), "hard limit"),
        (replace(candidate, weights=candidate.weights - 1e-12), "per-asset"),
        (replace(candidate, weights=candidate.weights * np.nan), "finite"),
        (replace(candidate, row_duals=candidate.row_duals * 1.01), "gap"),
    ]
    for spoilt, reason in wrong:
        with pytest.raises(CheckFailedError, match=reason):
            check(program, spoilt, "")


@pytest.mark.parametrize("seed", range(0, 160, 8))
def test_the_gap_bounds_the_loss_of_any_portfolio(seed, monkeypatch):
    monkeypatch.setattr(checking, "GAP_TOLERANCE", np.inf)
    request = random_request(seed, covered=True)
    request["limits"] = [limit | {"priority": 1e-3} for limit in request["limits"]]
    request["limits"].append({"kind": "weight", "min": -0.5, "max": 0.5})
    program, reference = program_of(request), Reference(request)
    best, candidate = reference.solve(), DualNewtonSolver(program).solve(None, Deadline())
    rng = np.random.default_rng(seed)
    for size in (1e-4, 1e-2, 0.3):
        weights = np.clip(candidate.weights + rng.normal(0, size, program.size), -0.5, 0.5)
        duals = candidate.row_duals * rng.uniform(0.5, 1.5)
        solution = check(program, replace(candidate, weights=weights, row_duals=duals), "")
        assert solution.objective == pytest.approx(reference.at(weights)[0], abs=1e-12)
        assert solution.objective + solution.gap >= best - 1e-11


def spoil_structured(monkeypatch):
    """Makes the dual Newton method return its weights in reverse order."""
    honest = DualNewtonSolver.solve

    def lying(self, *arguments):
        candidate = honest(self, *arguments)
        return replace(candidate, weights=candidate.weights[::-1].copy())

    monkeypatch.setattr(DualNewtonSolver, "solve", lying)


def test_a_wrong_structured_answer_falls_back(monkeypatch):
    expected = optimize(example("long_only"))
    spoil_structured(monkeypatch)
    answer = optimize(example("long_only"), "structured")
    assert (answer["solver"]["name"], answer["solver"]["fallbacks"]) == ("clarabel", 1)
    assert answer["weights"] == pytest.approx(expected["weights"], abs=1e-6)
    assert answer["warnings"][0]["code"] == "solver_replaced"


def test_no_weights_when_every_solver_fails(monkeypatch):
    spoil_structured(monkeypatch)
    monkeypatch.setattr(conic, "CLARABEL", (conic.Attempt("clarabel", {"max_iter": 2}),))
    problem = refusal(example("long_only"))
    assert (problem["status"], problem["code"]) == (500, "solver_failed")


@pytest.mark.parametrize(
    ("solver", "limit", "obstacle"),
    [
        ("osqp", {"kind": "risk", "max": 0.01}, "risk limit"),
        ("structured", {"kind": "risk", "max": 0, "priority": 1}, "zero"),
    ],
)
def test_a_solver_that_cannot_take_the_problem(solver, limit, obstacle):
    request = changed(example("long_only"), "/limits/2", limit)
    problem = refusal(changed(request, "/options/solver", solver))
    assert problem["status"] == 422
    assert problem["errors"][0]["pointer"] == "/options/solver"
    assert obstacle in problem["detail"]


def test_a_warm_start_reaches_the_same_answer_sooner():
    program = program_of(example("benchmark_tracking"))
    cold = check(program, DualNewtonSolver(program).solve(None, Deadline()), "")
    warm = check(program, DualNewtonSolver(program).solve(cold.warm_start, Deadline()), "")
    assert warm.weights == pytest.approx(cold.weights, abs=1e-9)
    assert warm.iterations < cold.iterations / 2


def test_no_request_needs_kernels_that_the_warm_up_did_not_compile():
    for name in ("long_only", "benchmark_tracking", "nonconvex", "max_sharpe"):
        request = example(name)
        field = "covariance" if "covariance" in request["risk_model"] else "loadings"
        request["risk_model"] |= {field: packed(np.array(request["risk_model"][field]))}
        optimize(changed(request, "/risk_model/assets", request["assets"][::-1]))
    optimize(plain([1], [[1]], [{"kind": "weight", "max": 1, "priority": 2}]))
    for method in ("pca", "ledoit_wolf"):
        run(changed(study_request(30), "/policy/forecast/method", method) | {"rebalance": "weekly"})
    assert {len(x.signatures) for x in (iterate, segments, value_assets, check_assets)} == {1}
