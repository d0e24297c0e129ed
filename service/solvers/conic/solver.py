"""Solves stages by Clarabel or OSQP, through CVXPY, and reads the answer as their candidates."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from service.deadline import Deadline
from service.model.arrays import Vector
from service.model.program import Program, Stages, scale_of
from service.model.separable_terms import IMPACT
from service.process_state import ignoring_warnings
from service.solvers.conic.cache import formulate
from service.solvers.conic.form_shapes import FORM_SHAPES, NotQuadratic
from service.solvers.conic.formulation import CvxpyConstraint, CvxpyFormulation
from service.solvers.conic.layout import SMALL_ROOT_ENTRIES, lay_out, sparse_factors, term_name
from service.solvers.solution import Candidate, CheckFailedError, LooksUnsolvableError


class Attempt(NamedTuple):
    """A solver and its settings. Attempts are made in turn, until one passes the check."""

    solver: Literal["clarabel", "osqp"]
    settings: dict[str, Any]


def _tolerances(size: float) -> dict[str, float]:
    return {"tol_gap_abs": size, "tol_gap_rel": size, "tol_feas": size}


# The default tolerances (1e-8) leave weights wrong in the third decimal. If the first attempt
# fails, the others ask for a little less, and take shorter steps, of which they need more.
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
# A first-order method needs thousands of iterations, and then polishing, to satisfy the check.
_OSQP = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000}
_OSQP |= {"polishing": True, "polish_refine_iter": 20}
# At its default pace, OSQP's step size never settles on nearly linear problems.
OSQP = (
    Attempt("osqp", _OSQP | {"adaptive_rho_interval": 500}),
    Attempt("osqp", _OSQP | {"adaptive_rho": False, "rho": 1.0}),
)
_LONGEST_SECONDS = 1e6  # a finite time limit for when there is no deadline; no solve comes near it


class _JointProblem(NamedTuple):
    """The CVXPY problem of all stages."""

    problem: cp.Problem
    formulations: list[CvxpyFormulation]  # one for each stage
    links: list[CvxpyConstraint]  # for each stage of trades: later - earlier weights = trades
    cached: bool


def not_quadratic(program: Program) -> str | None:
    """What keeps the program from being a quadratic one, in words for the caller; or None."""
    found = {FORM_SHAPES[term.form].not_quadratic(term.form) for term in program.terms.values()}
    if program.separable.has(IMPACT):
        found.add(NotQuadratic.IMPACT)
    return next((reason.value for reason in NotQuadratic if reason in found), None)


def run(problem: cp.Problem, attempt: Attempt, deadline: Deadline) -> None:
    """Solves from scratch, since a warm start would carry one request's settings into the next."""
    deadline.enforce()
    settings = attempt.settings | {"time_limit": min(deadline.remaining, _LONGEST_SECONDS)}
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


def candidates(
    attempt: Attempt, deadline: Deadline, stages: Stages, _rough: bool
) -> list[Candidate]:
    """Solves the stages, and returns a candidate for each. It never stops at rough weights."""
    deadline.enforce()
    scale = scale_of(stages)
    joint = _joint_problem(stages, scale)
    if attempt.solver == "clarabel" and _suits_qdldl(stages):
        attempt = attempt._replace(settings=attempt.settings | {"direct_solve_method": "qdldl"})
    run(joint.problem, attempt, deadline)
    steps = int(joint.problem.solver_stats.num_iters or 0)
    candidates = [
        _candidate(stage, formulation, scale, steps, joint.cached)
        for stage, formulation in zip(stages, joint.formulations, strict=True)
    ]
    for s, link in zip(range(1, len(stages), 2), joint.links, strict=True):
        candidates[s] = replace(candidates[s], link=scale * link.dual_value)
    return candidates


def _joint_problem(stages: Stages, scale: float) -> _JointProblem:
    """Its objective is the stages' total, divided by `scale`. A plan is never cached."""
    if len(stages) == 1:
        formulation, cached = formulate(*lay_out(stages[0]))
        return _JointProblem(formulation.problem, [formulation], [], cached)
    formulations = [CvxpyFormulation.without_parameters(*lay_out(stage)) for stage in stages]
    x = [formulation.weights for formulation in formulations]
    links = [x[s + 1] - x[s - 1] == x[s] for s in range(1, len(x), 2)]
    problem = cp.Problem(cp.Minimize(0), links)
    for stage, formulation in zip(stages, formulations, strict=True):
        problem += stage.scale / scale * formulation.problem
    return _JointProblem(problem, formulations, links, cached=False)


def _suits_qdldl(stages: Stages) -> bool:
    """Whether they are a plan, or have only small or sparse risk models. For those, Clarabel's own
    choice of factorisation is at least twice as slow as QDLDL."""
    models = (form.model for stage in stages for form in stage.risks.values())
    return len(stages) > 1 or all(
        model.root.size < SMALL_ROOT_ENTRIES or sparse_factors(model) for model in models
    )


def _candidate(
    program: Program, formulation: CvxpyFormulation, scale: float, steps: int, cached: bool
) -> Candidate:
    """Reads a solved formulation. The objective was divided by `scale`, so its duals are multiplied
    by that, and divided by what their own constraints were."""

    def dual(constraint: CvxpyConstraint) -> Vector:
        value: Vector = np.atleast_1d(constraint.dual_value) * scale
        return value

    row_duals = [
        sum(side * float(dual(constraint)[0]) for side, constraint in sides) / row.scale
        for row, sides in zip(program.rows, formulation.row_constraints, strict=True)
    ]
    block_duals = {b: np.zeros(block.lower.size) for b, block in enumerate(program.blocks)}
    for b, sides in enumerate(formulation.block_constraints):
        for side, groups, constraint in sides:
            block_duals[b][groups] += side * dual(constraint)
    risk_duals = {}
    for index, (key, risk) in enumerate(program.risks.items()):
        parts = formulation.risk_constraints[index]
        specific = np.zeros(program.size) if parts.specific is None else dual(parts.specific)
        robust = np.zeros(1) if parts.robust is None else dual(parts.robust)
        risk_duals[key] = np.concatenate((dual(parts.common), specific, robust)) / risk.scale()
    form_duals = {}
    for number, term in program.terms.items():
        if (constraint := formulation.form_constraints.get(term_name(number))) is not None:
            form_duals[number] = FORM_SHAPES[term.form].minorant_duals(term.form, dual(constraint))
    return Candidate(
        weights=np.array(formulation.weights.value),
        row_duals=np.array(row_duals),
        iterations=steps,
        block_duals=block_duals,
        risk_duals=risk_duals,
        form_duals=form_duals,
        cached=cached,
    )
