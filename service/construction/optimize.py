"""The one entry point from a problem to its optimum, for requests and back-tests alike."""

from service.construction.convex import solve_convex
from service.construction.nonconvex.solve import solve_nonconvex
from service.construction.optimum import Optimum, to_optimum
from service.model.problem import Problem
from service.model.program import to_program
from service.solvers.solution import SolveOptions, WarmStart
from service.solvers.solve import require_solver_fits


def optimize(problem: Problem, options: SolveOptions, warm: WarmStart | None = None) -> Optimum:
    program = to_program(problem)
    require_solver_fits(program, options)
    if problem.convex:
        return to_optimum(problem, solve_convex(problem, program, options, warm))
    return solve_nonconvex(problem, program, options, warm)
