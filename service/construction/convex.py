"""Solve a problem's convex program for whichever objective it has."""

from service.construction.optimum import Solved
from service.construction.sharpe import solve_sharpe
from service.model.problem import Problem
from service.model.program import Program
from service.solvers.diagnosis import solve_or_explain
from service.solvers.solution import SolveOptions, WarmStart


def solve_convex(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved:
    if problem.objective.kind == "max_sharpe":
        return solve_sharpe(problem, program, options, warm)
    solution = solve_or_explain(problem, program, options, warm)
    return Solved(program, solution, solution.gap)
