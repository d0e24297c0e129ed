"""Solve a problem's convex program for whichever objective it has."""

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
    if problem.objective.kind == "max_sharpe":
        return solve_sharpe(problem, program, options, warm)
    solution = (
        None if problem.target is None else solve_from_guess(program, problem.target, options)
    )
    solution = solution or solve_or_explain(problem, program, options, warm)
    return Solved(program, solution, solution.gap)


def solve_from_guess(program: Program, weights: Vector, options: SolveOptions) -> Solution | None:
    """The optimum without limits or costs, if the check finds that they leave it optimal."""
    if options.solver in ("auto", STRUCTURED):
        blocks = {b: np.zeros(block.lower.size) for b, block in enumerate(program.blocks)}
        with suppress(CheckFailedError):
            guess = Candidate(weights, np.zeros(len(program.rows)), 0, blocks)
            solution = check(program, guess, "unconstrained")
            options.deadline.on_result()
            return solution
    return None
