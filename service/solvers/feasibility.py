"""Decide whether a program's hard limits can hold together.

They cannot if an asset's hard bounds cross. Otherwise this solves the phase-one problem

    minimise    the sum over hard rows and groups of violation / scale
    subject to  the hard boxes

which always has a solution. The check bounds its optimum from below, so a bound above zero proves
infeasibility, and the duals that give that bound are the certificate.
"""

from collections.abc import Callable, Set
from contextlib import suppress
from math import inf
from typing import TypeVar

import numpy as np

from service.model.arrays import Mask
from service.model.program import INTERNAL, Program
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

Member = TypeVar("Member", int, tuple[int, int])  # a limit's index; in a plan, with a period
# The phase-one problem's duals are at most about 1. One below this is taken for a solver's error,
# and its limit for having no part in the certificate.
NEGLIGIBLE_DUAL = 1e-9
# A least violation of up to this many scales may be rounding error. It is well below
# `HARD_TOLERANCE`, so that limits which no answer could keep are not taken for feasible.
_NEGLIGIBLE_VIOLATION = 1e-11


def least_violation(program: Program, options: SolveOptions) -> Solution:
    """Solves the phase-one problem. The solution's objective is minus the least violation."""
    return solve_checked(program.without_objective().softened(1.0), options, persist=True)


def is_proven_positive(violation: float, gap: float) -> bool:
    """Whether a least violation is above zero for certain. The gap counts twice, as a margin."""
    return violation > _NEGLIGIBLE_VIOLATION + 2 * gap


def violates(least: Solution) -> bool:
    """Whether a solution of the phase-one problem proves that the limits cannot hold."""
    return is_proven_positive(-least.objective, least.gap)


def refutation(program: Program, options: SolveOptions) -> dict[int, Mask] | None:
    """The limits whose rows or blocks have a dual in the certificate; None if the limits can hold.

    Each limit's index maps to a mask: of its groups that have a dual, or a scalar for a row. The
    result is empty if the boxes alone conflict.
    """
    if bounds_cross(program):
        return {}
    if not any(part.priority == inf for part in program.sums):
        return None
    if not violates(least := least_violation(program, options)):
        return None
    hard = program.without_objective()
    duals = zip(hard.sums, (*least.row_duals, *least.block_duals), strict=True)
    taking_part = {part.limit: np.abs(dual) > NEGLIGIBLE_DUAL for part, dual in duals}
    return {limit: which for limit, which in taking_part.items() if which.any()}


def infeasible(program: Program, options: SolveOptions) -> bool:
    return refutation(program, options) is not None


def narrowed(
    conflict: frozenset[Member],
    suspects: frozenset[Member],
    conflicts: Callable[[frozenset[Member]], bool],
) -> frozenset[Member]:
    """The conflict without each member that it is proven not to need, by a deletion filter.

    `conflicts` says whether a set of members is infeasible. The `suspects` are a subset that
    probably is, so trying them first spares most deletions. A solve that fails settles nothing:
    that member is tried once more among the fewer that are left, and otherwise stays.
    """
    with suppress(CheckFailedError):
        if suspects != conflict and conflicts(suspects):
            conflict = suspects
    settled: set[Member] = set()
    two_passes = 2 * sorted(conflict, reverse=True)
    for member in two_passes:
        if member not in settled:
            with suppress(CheckFailedError):
                if conflicts(conflict - {member}):
                    conflict -= {member}
                settled.add(member)
    return conflict


def bounds_cross(program: Program) -> bool:
    """Whether any asset's hard lower bound is above its hard upper bound."""
    lower, upper = program.hard_bounds
    return bool((lower > upper).any())


def with_only_limits(program: Program, limits: Set[int]) -> Program:
    """The program with only these limits, and the rules and other parts that no limit states."""
    kept = limits | {INTERNAL}
    return program.with_parts(part for part in program.parts if part.limit in kept)
