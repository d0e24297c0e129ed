"""From the relaxation to a portfolio that keeps the nonconvex limits, or to the reason why not."""

from dataclasses import replace

from service.construction.convex import solve_convex
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.search import Search
from service.construction.optimum import Optimum, Solved, to_optimum
from service.errors import (
    InfeasibleError,
    NoSolutionFoundError,
    Relaxation,
    listed,
    time_limit_error,
)
from service.model.evaluation import evaluate
from service.model.limit import Limit
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import Program, to_program
from service.solvers.solution import SolveOptions

_SHARPE_ROUNDS = 3


def solve_nonconvex(
    problem: Problem, program: Program, relaxed: Solved, options: SolveOptions
) -> Optimum:
    unrounded = to_optimum(problem, relaxed)
    if not _broken(problem, unrounded):
        return unrounded
    pieces = Pieces(problem, program)
    if pieces.impossible:
        raise _explain_impossible(problem, pieces, unrounded, options)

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
            solved = solve_convex(problem, program.with_box(*pieces.bounds(pattern)), options, warm)
        except (InfeasibleError, NoSolutionFoundError) as error:
            # What is true of one pattern proves nothing about the problem.
            detail = f"With the best choice of assets found (a better may exist): {error}"
            raise NoSolutionFoundError(detail) from None

    optimum = to_optimum(problem, solved)
    if broken := _broken(problem, optimum):
        raise NoSolutionFoundError(f"The best portfolio found breaks {listed(broken)}.")
    gap = max(unrounded.evaluation.objective + relaxed.gap - optimum.evaluation.objective, 0.0)
    notices = solved.notices
    if search.timed_out:
        message = "The time limit ended the search early; more time may give a better portfolio."
        notices += (Notice("search_cut_short", message, "/options/time_limit_seconds"),)
    proven = gap <= 1e-9 * program.unit * solved.dual_scale
    return replace(optimum, solved=solved._replace(gap=gap, notices=notices), proven=proven)


def _broken(problem: Problem, optimum: Optimum) -> list[str]:
    states = zip(problem.limits, optimum.evaluation.limits, strict=True)
    return [limit.name for limit, state in states if not limit.quantity.convex and state.violation]


def _not_found(problem: Problem, search: Search) -> NoSolutionFoundError:
    names = [limit.name for limit in problem.limits if not limit.quantity.convex]
    detail = f"No portfolio was found that keeps {listed(names)} beside the other hard limits"
    if search.best is not None:
        states = evaluate(problem, search.best.solution.weights).limits
        misses = [
            f"{limit.name!r} by {state.violation:.3g}"
            for limit, state in zip(problem.limits, states, strict=True)
            if state.violation and not limit.soft
        ]
        detail += f"; the nearest misses {', '.join(misses[:5])}"
    return NoSolutionFoundError(f"{detail}. One may exist. Widen these limits, or make one soft.")


def _explain_impossible(
    problem: Problem, pieces: Pieces, unrounded: Optimum, options: SolveOptions
) -> InfeasibleError:
    conflict = [
        limit
        for limit in problem.limits
        if not limit.soft and (limit.quantity.per_asset or not limit.quantity.convex)
    ]
    for limit in conflict[::-1]:
        rest = replace(problem, limits=tuple(other for other in conflict if other is not limit))
        if Pieces(rest, to_program(rest)).impossible:
            conflict = list(rest.limits)
    names = [limit.name for limit in conflict]
    detail = f"The hard limits {listed(names, 20)} cannot hold together"
    if pieces.stranded.size:
        detail += f" for {listed([problem.assets[i] for i in pieces.stranded])}"
    relaxations = _least_widening(problem, unrounded, options) if options.explain else []
    moves = ", and ".join(f"{move.name!r} by {move.amount:.6g}" for move in relaxations)
    return InfeasibleError(f"{detail}. Widen {moves or 'one of them'}.", names, relaxations)


def _least_widening(
    problem: Problem, unrounded: Optimum, options: SolveOptions
) -> list[Relaxation]:
    """Start from the widening of the nonconvex limits that admits the relaxation's answer, and
    take back as much of each as the search can do without."""
    amounts = {
        index: state.violation if state.asset_violations is None else state.asset_violations.max()
        for index, state in enumerate(unrounded.evaluation.limits)
        if state.violation and not problem.limits[index].quantity.convex
    }

    def solvable(trial: dict[int, float]) -> bool:
        limits = [_widened(limit, trial.get(i, 0.0)) for i, limit in enumerate(problem.limits)]
        program = unrounded.solved.program
        pieces = Pieces(replace(problem, limits=tuple(limits)), program)
        if pieces.impossible:
            return False
        search = Search(program, pieces, options, improve=False)
        search.run(unrounded.solved.solution)
        return search.found

    for index, enough in amounts.items():
        whole = not problem.limits[index].quantity.per_asset
        too_little = 0.0
        if solvable(amounts | {index: 0.0}):
            enough = 0.0
        while enough - too_little > (1 if whole else 1e-4 * enough + 1e-9):
            middle = (enough + too_little) // 2 if whole else (enough + too_little) / 2
            if solvable(amounts | {index: middle}):
                enough = middle
            else:
                too_little = middle
        amounts[index] = enough
    return [Relaxation(problem.limits[i].name, float(size)) for i, size in amounts.items() if size]


def _widened(limit: Limit, amount: float) -> Limit:
    return replace(limit, lower=limit.lower - amount, upper=limit.upper + amount)
