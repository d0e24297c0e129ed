"""Solve a plan, and report its solution as an optimum for each period.

All the stages are solved and checked as one program. If that fails, the limits that have a
`relax_order` are widened as far as they must be, or else the failure is explained.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.construction.last_check import require_hard_limits
from service.construction.optimum import Optimum, Solved, to_optimum
from service.construction.plans.diagnosis import PlanDiagnosis
from service.errors import InfeasibleError
from service.model.plan import Plan
from service.model.program import Program
from service.model.widening import Widening
from service.solvers.advice import ConflictError
from service.solvers.diagnosis import failure, proven_infeasible, refuse_unbounded
from service.solvers.solution import CheckFailedError, LooksUnsolvableError, Solution, SolveOptions
from service.solvers.solve import require_solver_fits, solve_stages


def optimize_plan(plan: Plan, options: SolveOptions) -> list[Optimum]:
    """An optimum for each period. The first carries the whole plan's gap, and the widenings that
    were applied, whose limits are numbered as in `plan.base`."""
    require_solver_fits(plan.stages, options)
    try:
        return _optima(plan, solve_stages(plan.stages, options), ())
    except CheckFailedError as error:
        first_error = error
    try:
        return _after_a_failure(plan, options, first_error)
    except CheckFailedError as error:
        raise failure(error) from None


def _after_a_failure(
    plan: Plan, options: SolveOptions, first_error: CheckFailedError
) -> list[Optimum]:
    """The steps of `solve_or_explain`. Limits give way once the firm ones are known to hold."""
    diagnosis_options = replace(options, solver="auto")
    diagnosis = PlanDiagnosis(plan, diagnosis_options)
    firm = diagnosis.hard_limits_from_order(np.inf)  # those that never give way
    if diagnosis.infeasible(firm):
        if not options.explain:
            raise InfeasibleError("The hard limits cannot hold together.")
        with proven_infeasible():
            raise ConflictError(plan.base, diagnosis.conflict(firm))
    if relaxed := diagnosis.widenings_by_order():
        plan = plan.widened(relaxed)
    refuse_unbounded(plan.base, plan.stages, diagnosis_options)
    if not relaxed and not isinstance(first_error, LooksUnsolvableError):
        raise first_error
    return _optima(plan, solve_stages(plan.stages, options, persist=True), relaxed)


def _optima(plan: Plan, solutions: list[Solution], relaxed: Sequence[Widening]) -> list[Optimum]:
    stages, first = plan.stages, solutions[0]
    # The first weights are optimal for one period only with their later costs added as slopes.
    program = stages[0] if first.later_slopes is None else stages[0].tilted(first.later_slopes)
    solved = Solved(program, first, sum(solution.gap for solution in solutions))
    optimum = to_optimum(plan.problem(0, plan.base.holdings), solved)
    optima = [replace(optimum, relaxed=tuple(relaxed))]
    for s in range(1, len(stages), 2):
        problem = plan.problem(len(optima), optima[-1].weights)
        period = _as_one_period(stages[s], stages[s + 1], solutions[s], solutions[s + 1])
        optima.append(to_optimum(problem, period))
    for optimum in optima:
        require_hard_limits(optimum.problem, optimum)
    return optima


def _as_one_period(
    of_trades: Program, of_weights: Program, traded: Solution, held: Solution
) -> Solved:
    """A later period's two stages as one program and solution, from which the duals of all its
    limits can be read. Its gap is 0, since the first period carries the plan's."""
    solution = replace(
        held,
        row_duals=np.append(traded.row_duals, held.row_duals),
        box_duals=np.vstack((traded.box_duals, held.box_duals)),
    )
    return Solved(of_weights.with_parts((*of_trades.parts, *of_weights.parts)), solution, 0.0)
