"""Explain a program that has no solution. Each finding rests on a checked solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from service.errors import (
    InfeasibleError,
    SolverFailedError,
    TimeLimitError,
    UnboundedError,
    listed,
)
from service.model.arrays import names_where
from service.model.problem import Problem
from service.model.program import Program, Stages, scale_of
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
from service.solvers.solve import solve_checked, solve_stages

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
            with proven_infeasible():
                raise ConflictError(problem, find_conflict(problem, program, priced, helper))
        refuse_unbounded(problem, (program,), helper)
        if not isinstance(first, LooksUnsolvableError):
            raise first
        solution = solve_checked(program, options, persist=True)
    except CheckFailedError as error:
        raise failure(error) from None
    return replace(solution, fallbacks=max(solution.fallbacks, 1))


@contextmanager
def noting_lack_of_time(options: SolveOptions) -> Iterator[SolveOptions]:
    """A conflict that is raised within says so if the time limit cut its diagnosis short."""
    deadline, expiries = options.deadline.watched()
    try:
        yield replace(options, deadline=deadline)
    except ConflictError as error:
        if not expiries:
            raise
        raise ConflictError(error.problem, replace(error.conflict, timed_out=True)) from None


@contextmanager
def proven_infeasible() -> Iterator[None]:
    """Around the search for a conflict's cause. A time limit does not undo the proof."""
    try:
        yield
    except TimeLimitError:
        raise InfeasibleError(
            "The hard limits cannot hold together. The time limit passed before the cause was "
            "found; for that, raise options.time_limit_seconds."
        ) from None


def failure(error: CheckFailedError) -> SolverFailedError:
    return SolverFailedError(
        f"No solver's answer passed the check ({error}). This happens when numbers differ "
        "by many orders of magnitude, or when hard limits leave almost no room: rescale "
        "the inputs, or make the tightest limits soft."
    )


def refuse_unbounded(problem: Problem, stages: Stages, options: SolveOptions) -> None:
    if all(np.abs(stage.hard_bounds).max() < _FENCE for stage in stages[::2]):
        return
    program, fence = stages[0], np.full(problem.size, _FENCE)
    within = tuple(x if s % 2 else x.with_box(-fence, fence) for s, x in enumerate(stages))
    solutions = solve_stages(within, options, persist=True)[::2]
    fenced = max(solutions, key=lambda x: np.abs(x.box_duals[-1]).max())
    if np.abs(fenced.box_duals[-1]).max() <= 1e-10 * scale_of(stages):
        return
    names = names_where(problem.assets, np.abs(fenced.weights) > _FENCE / 10)
    soft = [limit for limit in problem.limits if limit.soft]
    direction = fenced.weights / _FENCE
    riskless = program.risk.model.variance(direction) <= 1e-5 * program.risk.scale() ** 2
    if riskless:
        remedy = (
            "The risk model sees no risk in that position, so a risk limit cannot stop it: add "
            "a hard weight or leverage limit"
        )
    else:
        remedy = "Add a hard risk, leverage or weight limit, or objective.risk_aversion"
    if program.objective_terms:
        remedy = "The scenarios show a gain without a loss there: add a weight or leverage limit"
    if soft:
        remedy += f"; or raise the priority of {labels(problem, soft)}"
    raise UnboundedError(
        f"The objective keeps rising as the positions in {listed(names)} grow, past "
        f"{_FENCE / 10:,.0f} times the portfolio's value. {remedy}."
    )
