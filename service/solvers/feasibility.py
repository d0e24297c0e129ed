"""Whether a program's hard limits can hold together. A no rests on a checked solve."""

from collections.abc import Callable, Set
from contextlib import suppress
from math import inf
from typing import TypeVar

import numpy as np

from service.model.arrays import Mask
from service.model.program import INTERNAL, Program
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

Member = TypeVar("Member", int, tuple[int, int])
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


def narrowed(
    conflict: frozenset[Member],
    suspects: frozenset[Member],
    conflicts: Callable[[frozenset[Member]], bool],
) -> frozenset[Member]:
    """Without each member that it is proven not to need. A solve that fails settles nothing, so
    that member is tried again among the fewer that are left, and else stays."""
    with suppress(CheckFailedError):
        conflict = suspects if suspects != conflict and conflicts(suspects) else conflict
    settled: set[Member] = set()
    for member in 2 * sorted(conflict, reverse=True):
        if member not in settled:
            with suppress(CheckFailedError):
                conflict = conflict - {member} if conflicts(conflict - {member}) else conflict
                settled.add(member)
    return conflict


def crossed(program: Program) -> bool:
    lower, upper = program.hard_bounds
    return bool((lower > upper).any())


def only(program: Program, limits: Set[int]) -> Program:
    kept = limits | {INTERNAL}
    return program.with_parts(part for part in program.parts if part.limit in kept)
