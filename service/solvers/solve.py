"""Try solvers in turn until one's answer passes the check."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from service.deadline import Deadline
from service.errors import InvalidInputError
from service.model.program import Program
from service.solvers.check import check
from service.solvers.conic import solver as conic
from service.solvers.solution import (
    CheckFailedError,
    LooksUnsolvableError,
    Solution,
    SolveOptions,
    WarmStart,
)
from service.solvers.structured import solver as structured


def require_solver_fits(program: Program, options: SolveOptions) -> None:
    obstacle = None
    if options.solver == "structured":
        obstacle = structured.uncovered(program)
    elif options.solver == "osqp":
        obstacle = conic.not_quadratic(program)
    if obstacle:
        raise InvalidInputError(
            f"The {options.solver} solver cannot take {obstacle}. Use auto or clarabel.",
            "/options/solver",
        )


def solve_checked(
    program: Program, options: SolveOptions, warm: WarmStart | None = None, persist: bool = False
) -> Solution:
    """Raises `CheckFailedError` if all fail. The first sign that there is no solution is
    raised at once, for a diagnosis, unless asked to `persist`."""
    lower, upper = program.hard_bounds
    if np.count_nonzero(lower > upper):
        raise LooksUnsolvableError("per-asset bounds cross")
    reasons: list[str] = []
    for attempt in _attempts(program, options, warm):
        options.deadline.enforce()
        try:
            solution = attempt()
        except CheckFailedError as error:
            if isinstance(error, LooksUnsolvableError) and not persist:
                raise
            reasons.append(str(error))
        else:
            if solution.solver == structured.NAME and not reasons:
                return solution
            reason = None if solution.solver == structured.NAME else _why(program, options, reasons)
            return replace(solution, fallbacks=len(reasons), reason=reason)
    options.deadline.enforce()
    raise CheckFailedError("; ".join(reasons))


def _why(program: Program, options: SolveOptions, failures: list[str]) -> str:
    if options.solver in ("clarabel", "osqp"):
        return f"options.solver asked for {options.solver}."
    if obstacle := structured.uncovered(program):
        return f"The structured solver does not take {obstacle}."
    return f"The structured solver's answer did not pass the check: {failures[0]}."


def _attempts(
    program: Program, options: SolveOptions, warm: WarmStart | None
) -> Iterator[Callable[[], Solution]]:
    """The chosen solver first, then the others."""
    order = dict.fromkeys((options.solver, "structured", "clarabel", "osqp"))
    for name in order:
        if name == "structured" and not structured.uncovered(program):
            yield partial(_structured, program, warm, options.deadline)
            if warm is not None:
                yield partial(_structured, program, None, options.deadline)
        elif name == "clarabel" or (name == "osqp" and not conic.not_quadratic(program)):
            for attempt in conic.CLARABEL if name == "clarabel" else conic.OSQP:
                yield partial(conic.solve, program, attempt, options.deadline)


def _structured(program: Program, warm: WarmStart | None, deadline: Deadline) -> Solution:
    claim = structured.StructuredSolver(program).solve(warm, deadline)
    return check(program, claim, structured.NAME)
