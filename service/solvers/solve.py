"""Solve a convex program by trying solvers in turn, until one's candidate passes the check.

The solver that the request chose goes first. Then come the structured solver, Clarabel and OSQP,
each only if it can take the program. The structured solver is the interior-point method where
that is needed, and otherwise the dual Newton method.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from service.deadline import Deadline
from service.errors import InvalidInputError
from service.model.program import Program, Stages
from service.solvers import conic
from service.solvers.check import check
from service.solvers.dual_newton import solver as dual_newton
from service.solvers.interior_point import solver as interior_point
from service.solvers.polish import polished
from service.solvers.solution import (
    STRUCTURED,
    CheckFailedError,
    LooksUnsolvableError,
    Method,
    Solution,
    SolveOptions,
    WarmStart,
)
from service.solvers.tails import CandidateSource, on_working_sets

# Our interior-point method leaves errors in proportion to the weights, which are about 1 / n. So
# past this many assets its snapping tolerances shrink as 1 / n, or they would remove real weights.
_ASSETS_AT_FULL_TOLERANCE = 10


def require_solver_fits(stages: Stages, options: SolveOptions) -> None:
    """Refuses a request whose chosen solver cannot take its program."""
    if obstacle := _obstacle(options.solver, stages):
        raise InvalidInputError(
            f"The {options.solver} solver cannot take {obstacle}. Use auto or clarabel.",
            "/options/solver",
        )


def solve_checked(
    program: Program, options: SolveOptions, warm: WarmStart | None = None, persist: bool = False
) -> Solution:
    """`solve_stages` for a single program."""
    return solve_stages((program,), options, warm, persist)[0]


def solve_stages(
    stages: Stages, options: SolveOptions, warm: WarmStart | None = None, persist: bool = False
) -> list[Solution]:
    """A solution for each stage. Raises `CheckFailedError` if every solver fails.

    When a solver takes the program for infeasible or unbounded, its `LooksUnsolvableError` is
    raised at once, so that a diagnosis can follow. With `persist`, the other solvers are tried.
    """
    for stage in stages:
        if np.count_nonzero(np.greater(*stage.hard_bounds)):
            raise LooksUnsolvableError("per-asset bounds cross")
    reasons: list[str] = []
    for attempt in _attempts(stages, options, warm):
        options.deadline.enforce()
        try:
            solutions = attempt()
        except CheckFailedError as error:
            if isinstance(error, LooksUnsolvableError) and not persist:
                raise
            reasons.append(str(error))
        else:
            options.deadline.on_result()
            structured = solutions[0].solver == STRUCTURED
            if structured and not reasons:
                return solutions
            reason = None if structured else _reason_for_fallback(stages, options, reasons)
            return [replace(x, fallbacks=len(reasons), reason=reason) for x in solutions]
    options.deadline.enforce()
    raise CheckFailedError("; ".join(reasons))


def _obstacle(solver: str, stages: Stages) -> str | None:
    """The words for what this solver cannot take in the program; None if it can take it all."""
    if solver == STRUCTURED:
        needed = interior_point.is_needed(stages)
        return interior_point.uncovered(stages) if needed else dual_newton.uncovered(stages[0])
    if solver == "osqp":
        return next(filter(None, map(conic.solver.not_quadratic, stages)), None)
    return None


def _reason_for_fallback(stages: Stages, options: SolveOptions, failures: list[str]) -> str:
    """Why the structured solver did not answer, as the answer's `solver.reason`."""
    if options.solver in ("clarabel", "osqp"):
        return f"options.solver asked for {options.solver}."
    if obstacle := _obstacle(STRUCTURED, stages):
        return f"The structured solver does not take {obstacle}."
    return f"The structured solver's answer did not pass the check: {failures[0]}."


def _attempts(
    stages: Stages, options: SolveOptions, warm: WarmStart | None
) -> Iterator[Callable[[], list[Solution]]]:
    """Each way to solve and check, in order. A warm start that fails is followed by a cold one."""
    deadline = options.deadline
    claimer: CandidateSource
    for name in dict.fromkeys((options.solver, STRUCTURED, "clarabel", "osqp")):
        if name == "auto" or _obstacle(name, stages):
            continue
        if name != STRUCTURED:
            for attempt in conic.solver.CLARABEL if name == "clarabel" else conic.solver.OSQP:
                claimer = partial(conic.solver.candidates, attempt, deadline)
                yield partial(_solve_and_polish, claimer, stages, warm, attempt.solver)
        elif interior_point.is_needed(stages):
            claimer = partial(interior_point.candidates, deadline)
            yield partial(_solve_and_polish, claimer, stages, warm, "interior_point")
        else:
            for start in (warm, None) if warm else (None,):
                yield partial(_solve_by_dual_newton, stages[0], start, deadline)


def _solve_by_dual_newton(
    program: Program, warm: WarmStart | None, deadline: Deadline
) -> list[Solution]:
    """The method lands exactly on kinks and bounds, so its weights need no polishing."""
    candidate = dual_newton.DualNewtonSolver(program).solve(warm, deadline)
    return [check(program, candidate, "dual_newton")]


def _solve_and_polish(
    claimer: CandidateSource, stages: Stages, warm: WarmStart | None, method: Method
) -> list[Solution]:
    """For the solvers whose weights only approach their kinks and bounds."""
    candidates = on_working_sets(claimer, stages, warm.weights if warm else None)
    tolerance_factor = 1.0
    if method == "interior_point":
        tolerance_factor = min(1.0, _ASSETS_AT_FULL_TOLERANCE / stages[0].size)
    return polished(stages, candidates, method, tolerance_factor)
