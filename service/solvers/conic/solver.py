"""Run Clarabel or OSQP, and read their claim."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Vector
from service.model.program import Program, Stages, scale_of
from service.model.separable_terms import IMPACT
from service.process_state import ignoring_warnings
from service.solvers.conic.cache import formulate
from service.solvers.conic.formulation import Formulation
from service.solvers.conic.layout import SMALL_ENTRIES, lay_out, sparse_factors
from service.solvers.solution import Candidate, CheckFailedError, LooksUnsolvableError


class Attempt(NamedTuple):
    solver: Literal["clarabel", "osqp"]
    settings: dict[str, Any]


def _tolerances(size: float) -> dict[str, float]:
    return {"tol_gap_abs": size, "tol_gap_rel": size, "tol_feas": size}


# The defaults (1e-8) leave weights wrong in the third decimal.
CLARABEL = (
    Attempt("clarabel", _tolerances(1e-12)),
    Attempt(
        "clarabel",
        _tolerances(1e-11)
        | {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "max_iter": 400},
    ),
    Attempt(
        "clarabel",
        _tolerances(1e-10)
        | {"max_step_fraction": 0.7, "equilibrate_enable": False, "max_iter": 400},
    ),
)
_OSQP = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000}
_OSQP |= {"polishing": True, "polish_refine_iter": 20}
# At its default pace, OSQP's step size never settles on nearly linear problems.
OSQP = (
    Attempt("osqp", _OSQP | {"adaptive_rho_interval": 500}),
    Attempt("osqp", _OSQP | {"adaptive_rho": False, "rho": 1.0}),
)


def not_quadratic(program: Program) -> str | None:
    """What keeps the program from being a QP, if anything."""
    if program.separable.has(IMPACT):
        return "market impact"
    if program.forms_of(forms.CvxpyForm):
        return "a cost or a limit that only CVXPY can state"
    used = [term.form for term in program.terms.values()]
    if any(isinstance(form, forms.LogBarrier) for form in used):
        return "risk budgets"
    if any(isinstance(form, forms.Risk) for form in used):
        return "a risk limit"
    if any(isinstance(x, forms.ScenarioRisk) and x.measure == "semideviation" for x in used):
        return "a semideviation"
    sums = (row.form for row in program.rows if isinstance(row.form, forms.SeparableSum))
    if any(form.impact is not None or form.squares is not None for form in sums):
        return "a limit on effective holdings, or on a trading cost that is not linear"
    return None


def run(problem: cp.Problem, attempt: Attempt, deadline: Deadline) -> None:
    """Solve from scratch: a warm start would carry one request's settings into the next."""
    deadline.enforce()
    settings = attempt.settings | {"time_limit": min(deadline.remaining, 1e6)}
    if attempt.solver == "clarabel":
        settings |= {"max_threads": 1, "accept_unknown": True}
    try:
        with ignoring_warnings(), np.errstate(all="ignore"):  # the check measures inaccuracy
            problem.solve(solver=attempt.solver.upper(), warm_start=False, **settings)
    except (cp.SolverError, ValueError) as error:
        raise CheckFailedError("solver error") from error
    if "infeasible" in problem.status or "unbounded" in problem.status:
        raise LooksUnsolvableError(problem.status)
    if problem.variables()[0].value is None:
        raise CheckFailedError(problem.status)


def claim(attempt: Attempt, deadline: Deadline, stages: Stages, _rough: bool) -> list[Candidate]:
    deadline.enforce()
    unit, links, cached = scale_of(stages), list[Any](), False
    if len(stages) == 1:
        formulation, cached = formulate(*lay_out(stages[0]))
        formulations, problem = [formulation], formulation.problem
    else:
        laid = map(lay_out, stages)
        formulations = [Formulation(shape, numbers, frozenset(numbers)) for shape, numbers in laid]
        x = [formulation.weights for formulation in formulations]
        links = [x[s + 1] - x[s - 1] == x[s] for s in range(1, len(x), 2)]
        problem = cp.Problem(cp.Minimize(0), links)
        for stage, formulation in zip(stages, formulations, strict=True):
            problem += stage.scale / unit * formulation.problem
    models = [form.model for stage in stages for form in stage.risks.values()]
    # For these, Clarabel's own choice of factorisation is at least twice as slow.
    light = len(stages) > 1 or all(x.root.size < SMALL_ENTRIES or sparse_factors(x) for x in models)
    if attempt.solver == "clarabel" and light:
        attempt = attempt._replace(settings=attempt.settings | {"direct_solve_method": "qdldl"})
    run(problem, attempt, deadline)
    steps = int(problem.solver_stats.num_iters or 0)
    claims = [_claim(*pair, unit, steps, cached) for pair in zip(stages, formulations, strict=True)]
    claims[1::2] = (
        replace(each, link=unit * link.dual_value)
        for each, link in zip(claims[1::2], links, strict=True)
    )
    return claims


def _claim(
    program: Program, formulation: Formulation, unit: float, steps: int, cached: bool
) -> Candidate:
    def dual(constraint: Any) -> Vector:
        value: Vector = np.atleast_1d(constraint.dual_value) * unit
        return value

    row_duals = [
        sum(side * float(dual(constraint)[0]) for side, constraint in sides) / row.scale
        for row, sides in zip(program.rows, formulation.row_constraints, strict=True)
    ]
    risk_duals = {}
    for index, (key, form) in enumerate(program.risks.items()):
        links = formulation.risk_constraints[index]
        specific = dual(links["specific"]) if "specific" in links else np.zeros(program.size)
        robust = dual(links["robust"]) if "robust" in links else np.zeros(1)
        parts = np.concatenate((dual(links["common"]), specific, robust))
        risk_duals[key] = parts / form.scale()
    block_duals = {b: np.zeros(block.lower.size) for b, block in enumerate(program.blocks)}
    for b, sides in enumerate(formulation.block_constraints):
        for side, groups, constraint in sides:
            block_duals[b][groups] += side * dual(constraint)
    prices = {}
    for number, constraint in formulation.priced_constraints.items():
        priced = program.terms[number].form
        prices[number] = dual(constraint) / priced.scale()
        if isinstance(priced, forms.CvxpyForm):
            prices[number] = dual(constraint)
        if isinstance(priced, forms.LogBarrier):
            prices[number] = np.zeros(program.size)
            prices[number][priced.budgets > 0] = dual(constraint)
    weights = np.array(formulation.weights.value)
    return Candidate(weights, np.array(row_duals), steps, block_duals, risk_duals, prices, cached)
