"""The one entry point from a problem to its optimum, for requests and back-tests alike."""

from dataclasses import replace

import numpy as np

from service.construction.last_check import require_hard_limits
from service.construction.optimum import Optimum
from service.construction.plans.solve import optimize_plan
from service.construction.relaxation import solve_as_given, solve_giving_way
from service.construction.risk_budgets import require_variance
from service.construction.tried_advice import needs_trying, tried
from service.model.account import cash_weight
from service.model.hierarchy import hierarchical_weights
from service.model.plan import Plan
from service.model.problem import Problem
from service.model.translation import to_program
from service.model.widening import widened
from service.solvers.advice import ConflictError
from service.solvers.solution import SolveOptions, WarmStart
from service.solvers.solve import require_solver_fits


def optimize(problem: Problem, options: SolveOptions, warm: WarmStart | None = None) -> Optimum:
    if problem.horizon is not None:
        return optimize_plan(Plan.over_horizon(problem), options)[0]
    if problem.objective.kind == "hierarchical" and problem.target is None:
        problem = _with_hierarchy(problem)
    program = to_program(problem)
    require_solver_fits((program,), options)
    gives_way = any(limit.relax_order is not None for limit in problem.limits)
    try:
        optimum = (solve_giving_way if gives_way else solve_as_given)(
            problem, program, options, warm
        )
    except ConflictError as error:
        if not (options.explain and options.advise and needs_trying(problem, program)):
            raise
        # Its limits are those that were in force, after any that gave way.
        conflict = tried(error.problem, error.conflict, optimize, options)
        raise ConflictError(error.problem, conflict) from None
    require_hard_limits(widened(problem, optimum.relaxed) if optimum.relaxed else problem, optimum)
    return optimum


def _with_hierarchy(problem: Problem) -> Problem:
    """The assets that can trade share what the others leave."""
    free = np.ones(problem.size, dtype=bool) if problem.frozen is None else ~problem.frozen
    require_variance(problem, free)
    target = problem.holdings * ~free
    covariance = problem.risk.covariance()[np.ix_(free, free)]
    target[free] = max(cash_weight(target), 0.0) * hierarchical_weights(covariance)
    return replace(problem, target=target)
