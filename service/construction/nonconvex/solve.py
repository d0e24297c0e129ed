"""From the relaxation to a portfolio that keeps the nonconvex limits, or to the reason why not."""

from dataclasses import replace

from service.construction.convex import solve_convex
from service.construction.nonconvex.conflicts import explain_refuted, refuted, with_nonconvex_limits
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.search import Search
from service.construction.optimum import Optimum, to_optimum
from service.errors import (
    InfeasibleError,
    NoSolutionFoundError,
    time_limit_error,
)
from service.model.evaluation import broken_nonconvex, evaluate
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import Program
from service.model.wording import how_missed, joined, label, labels
from service.solvers.advice import ConflictError
from service.solvers.solution import SolveOptions, WarmStart

_SHARPE_ROUNDS = 3


def solve_nonconvex(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    try:
        relaxed = solve_convex(problem, program, options, warm)
    except ConflictError as error:
        conflict = with_nonconvex_limits(problem, error.conflict, options)
        raise ConflictError(problem, conflict) from None
    unrounded = to_optimum(problem, relaxed)
    if not broken_nonconvex(problem, unrounded.evaluation):
        return unrounded
    pieces = Pieces(problem, program)
    if refuted(program, pieces):
        raise ConflictError(problem, explain_refuted(problem, program, options))

    solved, pattern = relaxed, None
    # A ratio is searched at a fixed risk aversion, which each better pattern revises.
    for _ in range(_SHARPE_ROUNDS if problem.objective.kind == "max_sharpe" else 1):
        search = Search(
            replace(program, risk_aversion=solved.program.risk_aversion), pieces, options
        )
        search.run(solved.solution, pattern)
        if search.best is None or not search.best.feasible:
            raise time_limit_error() if search.timed_out else _not_found(problem, search)
        if pattern is not None and (pattern == search.best.pattern).all():
            break
        pattern, warm = search.best.pattern, search.best.solution.warm_start
        try:
            fixed = program.with_box(*pieces.bounds(pattern))
            solved = solve_convex(problem, fixed, replace(options, explain=False), warm)
        except (InfeasibleError, NoSolutionFoundError) as error:
            # What is true of one pattern proves nothing about the problem.
            detail = f"With the best choice of assets found (a better may exist): {error}"
            raise NoSolutionFoundError(detail) from None

    optimum = to_optimum(problem, solved)
    if broken := [problem.limits[i] for i in broken_nonconvex(problem, optimum.evaluation)]:
        raise NoSolutionFoundError(f"The best portfolio found breaks {labels(problem, broken)}.")
    gap = max(unrounded.evaluation.objective + relaxed.gap - optimum.evaluation.objective, 0.0)
    notices = solved.notices
    if search.timed_out:
        message = "The time limit ended the search early; more time may give a better portfolio."
        notices += (Notice("search_cut_short", message, "/options/time_limit_seconds"),)
    proven = gap <= 1e-9 * program.unit * solved.dual_scale
    return replace(optimum, solved=solved._replace(gap=gap, notices=notices), proven=proven)


def _not_found(problem: Problem, search: Search) -> NoSolutionFoundError:
    names = labels(problem, [limit for limit in problem.limits if not limit.quantity.convex])
    detail = f"No portfolio was found that keeps {names} beside the other hard limits"
    if search.best is not None:
        states = evaluate(problem, search.best.solution.weights).limits
        misses = [
            f"{label(problem, limit)} is {how_missed(problem, limit, state)}"
            for limit, state in zip(problem.limits, states, strict=True)
            if state.violation and not limit.soft
        ]
        detail += f"; in the nearest, {joined(misses[:5])}"
    return NoSolutionFoundError(f"{detail}. One may exist. Widen these limits, or make one soft.")
