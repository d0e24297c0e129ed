"""Whether a program's hard limits can hold together. A no rests on a checked solve."""

from dataclasses import replace
from math import inf

import numpy as np

from service.model.arrays import Vector
from service.model.program import INTERNAL, Program
from service.solvers.solution import Solution, SolveOptions
from service.solvers.solve import solve_checked


def least_violation(program: Program, options: SolveOptions) -> Solution:
    return solve_checked(program.without_objective().softened(1.0), options, persist=True)


def violates(least: Solution) -> bool:
    return -least.objective > 1e-11 + 2 * least.gap


def refutation(program: Program, options: SolveOptions) -> Vector | None:
    """None if they can hold. Otherwise a multiplier per hard row, which shows those that matter."""
    hard = sum(row.priority == inf for row in program.rows)
    if crossed(program):
        return np.zeros(hard)
    if not hard:
        return None
    least = least_violation(program, options)
    return least.row_duals if violates(least) else None


def infeasible(program: Program, options: SolveOptions) -> bool:
    return refutation(program, options) is not None


def crossed(program: Program) -> bool:
    lower, upper = program.hard_bounds
    return bool((lower > upper).any())


def only(program: Program, limits: set[int]) -> Program:
    kept = limits | {INTERNAL}
    rows = tuple(row for row in program.rows if row.limit in kept)
    return replace(program, rows=rows, boxes=tuple(b for b in program.boxes if b.limit in kept))
