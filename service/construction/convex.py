"""Solves a convex program of a problem: its translation, or one pattern of a nonconvex search."""

from contextlib import suppress

import numpy as np

from service.construction.optimum import Solved
from service.construction.sharpe import solve_sharpe
from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.program import Program
from service.solvers.check import check
from service.solvers.diagnosis import solve_or_explain
from service.solvers.solution import (
    STRUCTURED,
    Candidate,
    CheckFailedError,
    Solution,
    SolveOptions,
    WarmStart,
)


def solve_convex(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved:
    """Optimises the problem's objective over `program`, in one solve, or in several for a Sharpe
    ratio. The nonconvex search calls this for its relaxation and its patterns."""
    if problem.objective.kind == "max_sharpe":
        return solve_sharpe(problem, program, options, warm)
    return solve_single_program(problem, program, options, warm)


def solve_single_program(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved:
    """For an objective that the program states in full. Hierarchical weights are tried first, since
    they are the optimum unless a limit or a cost moves it."""
    solution = None
    if problem.target is not None:
        solution = solve_from_guess(program, problem.target, options)
    solution = solution or solve_or_explain(problem, program, options, warm)
    return Solved(program, solution, solution.gap)


def solve_from_guess(program: Program, weights: Vector, options: SolveOptions) -> Solution | None:
    """`weights` (n,) as the solution, if they pass the check with all duals at zero. They should be
    the optimum without limits or costs. None if they fail, or if the caller chose a conic
    solver."""
    if options.solver in ("auto", STRUCTURED):
        blocks = {b: np.zeros(block.lower.size) for b, block in enumerate(program.blocks)}
        with suppress(CheckFailedError):
            guess = Candidate(
                weights, np.zeros(len(program.rows)), iterations=0, block_duals=blocks
            )
            solution = check(program, guess, "unconstrained")
            options.deadline.on_result()
            return solution
    return None
