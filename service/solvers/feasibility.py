"""Whether a program's hard limits can hold together. A no rests on a checked solve."""

from math import inf

import numpy as np

from service.model.arrays import Mask
from service.model.program import INTERNAL, Program
from service.solvers.solution import Solution, SolveOptions
from service.solvers.solve import solve_checked

UNPRICED = 1e-9  # of a multiplier that is at most about 1


def least_violation(program: Program, options: SolveOptions) -> Solution:
    return solve_checked(program.without_objective().softened(1.0), options, persist=True)


def violates(least: Solution) -> bool:
    return -least.objective > 1e-11 + 2 * least.gap


def refutation(program: Program, options: SolveOptions) -> dict[int, Mask] | None:
    """None if they can hold. Otherwise the limits on sums that have a part in it; with the groups
    that do, for a limit on groups."""
    if crossed(program):
        return {}
    if not any(part.priority == inf for part in program.sums):
        return None
    if not violates(least := least_violation(program, options)):
        return None
    hard = program.without_objective()
    duals = zip(hard.sums, (*least.row_duals, *least.block_duals), strict=True)
    priced = {part.limit: np.abs(dual) > UNPRICED for part, dual in duals}
    return {limit: which for limit, which in priced.items() if which.any()}


def infeasible(program: Program, options: SolveOptions) -> bool:
    return refutation(program, options) is not None


def crossed(program: Program) -> bool:
    lower, upper = program.hard_bounds
    return bool((lower > upper).any())


def only(program: Program, limits: set[int]) -> Program:
    kept = limits | {INTERNAL}
    return program.with_parts(part for part in program.parts if part.limit in kept)
