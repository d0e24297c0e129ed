"""The one entry point from a problem to its optimum, for requests and back-tests alike.

`optimize` lists the steps, and it and `solve_as_given` choose the method:

    the problem has                  method                                      module
    a horizon of several periods     one program of linked stages                plans/solve.py
    risk budgets                     a search for the weight of a log barrier    risk_budgets.py
    nonconvex limits, fees or tax    a search over patterns, with a bound        nonconvex/solve.py
    a Sharpe ratio to maximise       a search for a risk aversion                sharpe.py
    none of these                    one convex program                          convex.py

The first row that applies is taken. Which solver then takes each convex program is decided in
`solvers/solve.py`.
"""

from dataclasses import replace

import numpy as np

from service.construction import nonconvex
from service.construction.convex import solve_single_program
from service.construction.last_check import require_hard_limits
from service.construction.optimum import Optimum, to_optimum
from service.construction.ordered_widening import solve_widening_in_order
from service.construction.plans.solve import optimize_plan
from service.construction.risk_budgets import require_variance, solve_risk_budgets
from service.construction.sharpe import solve_sharpe
from service.construction.tried_advice import needs_trying, with_tried_advice
from service.model.account import cash_weight
from service.model.hierarchy import hierarchical_weights
from service.model.plan import Plan
from service.model.problem import Problem
from service.model.program import Program
from service.model.translation import to_program
from service.model.widening import widened
from service.solvers.advice import ConflictError
from service.solvers.solution import SolveOptions, WarmStart
from service.solvers.solve import require_solver_fits


def optimize(problem: Problem, options: SolveOptions, warm: WarmStart | None = None) -> Optimum:
    """The checked optimum, or a `MarkowitzError` that says why there is none. With a horizon, it is
    the first period's, and `optimize_plan` takes the corresponding steps itself."""
    if problem.horizon is not None:
        return optimize_plan(Plan.over_horizon(problem), options)[0]
    problem = _with_hierarchical_target(problem)
    program = to_program(problem)
    require_solver_fits((program,), options)
    optimum = _solve_or_advise(problem, program, options, warm)
    stated = widened(problem, optimum.relaxed) if optimum.relaxed else problem
    require_hard_limits(stated, optimum)
    return optimum


def solve_as_given(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    """Solves by the method that the problem needs, widening no limit. `program` is the problem's
    translation."""
    if problem.objective.kind == "risk_budget":
        return solve_risk_budgets(problem, program, options)
    if not problem.convex:
        return nonconvex.solve.solve_nonconvex(problem, program, options, warm)
    if problem.objective.kind == "max_sharpe":
        return to_optimum(problem, solve_sharpe(problem, program, options, warm))
    return to_optimum(problem, solve_single_program(problem, program, options, warm))


def _solve_or_advise(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    """If the hard limits conflict, those with a `relax_order` are widened. A conflict that remains
    is raised, with its advice tried first where a solver might fail on the widened request."""
    try:
        if any(limit.relax_order is not None for limit in problem.limits):
            return solve_widening_in_order(problem, program, options, warm, solve_as_given)
        return solve_as_given(problem, program, options, warm)
    except ConflictError as error:
        if not (options.explain and options.advise and needs_trying(problem, program)):
            raise
        # The error's problem has the limits that were in force, after any were widened.
        conflict = with_tried_advice(error.problem, error.conflict, optimize, options)
        raise ConflictError(error.problem, conflict) from None


def _with_hierarchical_target(problem: Problem) -> Problem:
    """Gives a hierarchical objective the weights that it tracks. Frozen assets keep their holdings,
    and hierarchical risk parity shares the rest of the portfolio among the others."""
    if problem.objective.kind != "hierarchical" or problem.target is not None:
        return problem
    tradable = np.ones(problem.size, dtype=bool) if problem.frozen is None else ~problem.frozen
    require_variance(problem, tradable)
    target = problem.holdings * ~tradable
    covariance = problem.risk.covariance()[np.ix_(tradable, tradable)]
    target[tradable] = max(cash_weight(target), 0.0) * hierarchical_weights(covariance)
    return replace(problem, target=target)
