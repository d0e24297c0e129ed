"""Explain a program that has no solution. Each finding rests on a checked solve."""

from dataclasses import replace

import numpy as np

from service.errors import InfeasibleError, SolverFailedError, UnboundedError, listed
from service.model.arrays import names_where
from service.model.problem import Problem
from service.model.program import Program
from service.model.wording import labels
from service.solvers.advice import ConflictError
from service.solvers.conflicts import find_conflict
from service.solvers.feasibility import refutation
from service.solvers.solution import (
    CheckFailedError,
    LooksUnsolvableError,
    Solution,
    SolveOptions,
    WarmStart,
)
from service.solvers.solve import solve_checked

_FENCE = 1e4  # a best portfolio that needs larger weights counts as unbounded


def solve_or_explain(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None = None
) -> Solution:
    """The checked solution, or an error that says why there is none."""
    try:
        return solve_checked(program, options, warm)
    except CheckFailedError as error:
        first = error
    helper = replace(options, solver="auto")
    try:
        if (priced := refutation(program, helper)) is not None:
            if not options.explain:
                raise InfeasibleError("The hard limits cannot hold together.")
            raise ConflictError(problem, find_conflict(problem, program, priced, helper))
        _refuse_unbounded(problem, program, helper)
        if not isinstance(first, LooksUnsolvableError):
            raise first
        solution = solve_checked(program, options, persist=True)
    except CheckFailedError as error:
        raise SolverFailedError(
            f"No solver's answer passed the check ({error}). This happens when numbers differ "
            "by many orders of magnitude, or when hard limits leave almost no room: rescale "
            "the inputs, or make the tightest limits soft."
        ) from None
    return replace(solution, fallbacks=max(solution.fallbacks, 1))


def _refuse_unbounded(problem: Problem, program: Program, options: SolveOptions) -> None:
    lower, upper = program.hard_bounds
    if lower.min() > -_FENCE and upper.max() < _FENCE:
        return
    fence = np.full(program.size, _FENCE)
    fenced = solve_checked(program.with_box(-fence, fence), options, persist=True)
    if np.abs(fenced.box_duals[-1]).max() <= 1e-10 * program.unit:
        return
    names = names_where(problem.assets, np.abs(fenced.weights) > _FENCE / 10)
    soft = [limit for limit in problem.limits if limit.soft]
    direction = fenced.weights / _FENCE
    riskless = program.risk.model.variance(direction) <= 1e-5 * program.risk.unit() ** 2
    if riskless:
        remedy = (
            "The risk model sees no risk in that position, so a risk limit cannot stop it: add "
            "a hard weight or leverage limit"
        )
    else:
        remedy = "Add a hard risk, leverage or weight limit, or objective.risk_aversion"
    if soft:
        remedy += f"; or raise the priority of {labels(problem, soft)}"
    raise UnboundedError(
        f"The objective keeps rising as the positions in {listed(names)} grow, past "
        f"{_FENCE / 10:,.0f} times the portfolio's value. {remedy}."
    )
