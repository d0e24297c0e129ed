"""The one entry point from a problem to its optimum, for requests and back-tests alike."""

from service.construction.optimum import Optimum
from service.construction.relaxation import solve_as_given, solve_giving_way
from service.model.problem import Problem
from service.model.translation import to_program
from service.solvers.solution import SolveOptions, WarmStart
from service.solvers.solve import require_solver_fits


def optimize(problem: Problem, options: SolveOptions, warm: WarmStart | None = None) -> Optimum:
    """If limits gave way, the optimum is that of `widened(problem, optimum.relaxed)`."""
    program = to_program(problem)
    require_solver_fits(program, options)
    if any(limit.relax_order is not None for limit in problem.limits):
        return solve_giving_way(problem, program, options, warm)
    return solve_as_given(problem, program, options, warm)
