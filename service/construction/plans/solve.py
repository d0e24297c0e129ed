"""A plan's optimum, as an optimum for each of its periods."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.construction.last_check import require_hard_limits
from service.construction.optimum import Optimum, Solved, to_optimum
from service.construction.plans.diagnosis import Diagnosis
from service.errors import InfeasibleError
from service.model.plan import Plan
from service.model.program import Program
from service.model.widening import Widening
from service.solvers.advice import ConflictError
from service.solvers.diagnosis import failure, proven_infeasible, refuse_unbounded
from service.solvers.solution import CheckFailedError, LooksUnsolvableError, Solution, SolveOptions
from service.solvers.solve import require_solver_fits, solve_stages


def optimize_plan(plan: Plan, options: SolveOptions) -> list[Optimum]:
    """The first has the gap of them all, and how limits gave way, by their place in the plan's."""
    require_solver_fits(plan.stages, options)
    try:
        return _optima(plan, solve_stages(plan.stages, options), ())
    except CheckFailedError as error:
        first = error
    try:
        return _after_a_failure(plan, options, first)
    except CheckFailedError as error:
        raise failure(error) from None


def _after_a_failure(plan: Plan, options: SolveOptions, first: CheckFailedError) -> list[Optimum]:
    helper, relaxed = replace(options, solver="auto"), list[Widening]()
    diagnosis = Diagnosis(plan, helper)
    if diagnosis.infeasible(firm := diagnosis.from_order(np.inf)):
        if not options.explain:
            raise InfeasibleError("The hard limits cannot hold together.")
        with proven_infeasible():
            raise ConflictError(plan.base, diagnosis.conflict(firm))
    if relaxed := diagnosis.giving_way():
        plan = plan.widened(relaxed)
    refuse_unbounded(plan.base, plan.stages, helper)
    if not relaxed and not isinstance(first, LooksUnsolvableError):
        raise first
    return _optima(plan, solve_stages(plan.stages, options, persist=True), relaxed)


def _optima(plan: Plan, solutions: list[Solution], relaxed: Sequence[Widening]) -> list[Optimum]:
    stages, first = plan.stages, solutions[0]
    program = stages[0] if first.onward is None else stages[0].tilted(first.onward)
    solved = Solved(program, first, sum(solution.gap for solution in solutions))
    optimum = to_optimum(plan.problem(0, plan.base.holdings), solved)
    optima = [replace(optimum, relaxed=tuple(relaxed))]
    for s in range(1, len(stages), 2):
        problem = plan.problem(len(optima), optima[-1].weights)
        optima.append(to_optimum(problem, _joined(stages[s : s + 2], *solutions[s : s + 2])))
    for optimum in optima:
        require_hard_limits(optimum.problem, optimum)
    return optima


def _joined(pair: Sequence[Program], traded: Solution, held: Solution) -> Solved:
    """One period's two stages, for their duals."""
    solution = replace(
        held,
        row_duals=np.append(traded.row_duals, held.row_duals),
        box_duals=np.vstack((traded.box_duals, held.box_duals)),
    )
    return Solved(pair[1].with_parts((*pair[0].parts, *pair[1].parts)), solution, 0.0)
