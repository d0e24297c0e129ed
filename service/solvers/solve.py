"""Try solvers in turn until one's answer passes the check."""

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
from service.solvers.tails import Claimer, on_working_sets


def require_solver_fits(stages: Stages, options: SolveOptions) -> None:
    if obstacle := _obstacle(options.solver, stages):
        raise InvalidInputError(
            f"The {options.solver} solver cannot take {obstacle}. Use auto or clarabel.",
            "/options/solver",
        )


def solve_checked(
    program: Program, options: SolveOptions, warm: WarmStart | None = None, persist: bool = False
) -> Solution:
    return solve_stages((program,), options, warm, persist)[0]


def solve_stages(
    stages: Stages, options: SolveOptions, warm: WarmStart | None = None, persist: bool = False
) -> list[Solution]:
    """Raises `CheckFailedError` if all fail. The first sign that there is no solution is
    raised at once, for a diagnosis, unless asked to `persist`."""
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
            own = solutions[0].solver == STRUCTURED
            if own and not reasons:
                return solutions
            reason = None if own else _why(stages, options, reasons)
            return [replace(x, fallbacks=len(reasons), reason=reason) for x in solutions]
    options.deadline.enforce()
    raise CheckFailedError("; ".join(reasons))


def _obstacle(solver: str, stages: Stages) -> str | None:
    if solver == STRUCTURED:
        needed = interior_point.is_needed(stages)
        return interior_point.uncovered(stages) if needed else dual_newton.uncovered(stages[0])
    if solver == "osqp":
        return next(filter(None, map(conic.solver.not_quadratic, stages)), None)
    return None


def _why(stages: Stages, options: SolveOptions, failures: list[str]) -> str:
    if options.solver in ("clarabel", "osqp"):
        return f"options.solver asked for {options.solver}."
    if obstacle := _obstacle(STRUCTURED, stages):
        return f"The structured solver does not take {obstacle}."
    return f"The structured solver's answer did not pass the check: {failures[0]}."


def _attempts(
    stages: Stages, options: SolveOptions, warm: WarmStart | None
) -> Iterator[Callable[[], list[Solution]]]:
    """The chosen solver first, then the others."""
    deadline = options.deadline
    for name in dict.fromkeys((options.solver, STRUCTURED, "clarabel", "osqp")):
        if name == "auto" or _obstacle(name, stages):
            continue
        if name != STRUCTURED:
            for attempt in conic.solver.CLARABEL if name == "clarabel" else conic.solver.OSQP:
                claimer = partial(conic.solver.claim, attempt, deadline)
                yield partial(_from_inside, claimer, stages, warm, attempt.solver)
        elif interior_point.is_needed(stages):
            yield partial(
                _from_inside,
                partial(interior_point.claim, deadline),
                stages,
                warm,
                "interior_point",
            )
        else:
            for start in (warm, None) if warm else (None,):
                yield partial(_by_kernels, stages[0], start, deadline)


def _by_kernels(program: Program, warm: WarmStart | None, deadline: Deadline) -> list[Solution]:
    claim = dual_newton.DualNewtonSolver(program).solve(warm, deadline)
    return [check(program, claim, "dual_newton")]


def _from_inside(
    claimer: Claimer, stages: Stages, warm: WarmStart | None, method: Method
) -> list[Solution]:
    size = stages[0].size
    start = warm.weights if warm else None
    # Our own method ends nearer to the optimum, and its dust is in proportion to the weights.
    fineness = min(1.0, 10 / size) if method == "interior_point" else 1.0
    return polished(stages, on_working_sets(claimer, stages, start), method, fineness)
