"""From the relaxation to a portfolio that keeps the nonconvex limits, or to the reason why not."""

from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.convex import solve_convex
from service.construction.nonconvex.conflicts import explain_refuted, refuted, with_nonconvex_limits
from service.construction.nonconvex.convex_tree import ConvexTree
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.proof import tolerance
from service.construction.nonconvex.strategy import Outcome, highest_objective, run_search
from service.construction.optimum import Optimum, Solved, to_optimum
from service.deadline import Deadline
from service.errors import (
    InfeasibleError,
    NoSolutionFoundError,
    SolverFailedError,
    TimeLimitError,
    UnboundedError,
    time_limit_error,
)
from service.model.evaluation import broken_nonconvex, evaluate
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import Program
from service.model.wording import how_missed, joined, label, labels
from service.solvers.advice import ConflictError
from service.solvers.diagnosis import proven_infeasible, solve_or_explain
from service.solvers.solution import SolveOptions, WarmStart

UNPROVEN = 1e100  # the gap, where there is no bound
_SHARPE_ROUNDS = 3
_SECONDS_FOR_A_GAP = 60.0  # in process, where there is no limit unless one is given
_WIDE = 0.2  # a gap that is warned of, as a share of the objective's size
_FENCE = 100.0  # on weights, while searching a relaxation that has no optimum


class _Found(NamedTuple):
    solved: Solved
    bound: float
    timed_out: bool


def solve_nonconvex(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    if options.gap is not None and options.deadline.at == inf:
        options = replace(options, deadline=Deadline.after(_SECONDS_FOR_A_GAP))
    relaxed = _relaxed(problem, program, options, warm)
    if relaxed is not None and not problem.has_fees_or_tax:
        unrounded = to_optimum(problem, relaxed)
        states = zip(problem.limits, unrounded.evaluation.limits, strict=True)
        if not any(state.violation and not x.quantity.convex for x, state in states):
            return unrounded
    pieces = Pieces(problem, program)
    if refuted(program, pieces):
        with proven_infeasible():
            raise ConflictError(problem, explain_refuted(problem, program, options))
    if relaxed is None or problem.objective.kind == "max_sharpe":
        solved, bound, timed_out = _without_envelope(problem, pieces, relaxed, options)
    else:
        solved, bound, timed_out = _with_envelope(problem, pieces, relaxed, options)

    optimum = to_optimum(problem, solved)
    if broken := [problem.limits[i] for i in broken_nonconvex(problem, optimum.evaluation)]:
        raise NoSolutionFoundError(f"The best portfolio found breaks {labels(problem, broken)}.")
    objective, notices = optimum.evaluation.objective, solved.notices
    if timed_out:
        message = "The time limit ended the search early; more time may give a better portfolio."
        notices += (Notice("search_cut_short", message, "/options/time_limit_seconds"),)
    gap = min(max(bound - objective, 0.0), UNPROVEN)
    proven = gap <= tolerance(objective, program.scale * solved.dual_scale)
    if options.gap is None and not (proven or timed_out) and gap > _WIDE * abs(objective):
        message = (
            f"The best portfolio's objective may be over {_WIDE:.0%} better than this one's; see "
            "solver.gap. Set options.gap to search for longer."
        )
        notices += (Notice("wide_gap", message, "/options/gap"),)
    return replace(optimum, solved=solved._replace(gap=gap, notices=notices), proven=proven)


def _relaxed(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved | None:
    """None if what the program leaves out may yet give it an optimum."""
    try:
        return solve_convex(problem, program, options, warm)
    except ConflictError as error:
        conflict = with_nonconvex_limits(problem, error.conflict, options)
        raise ConflictError(problem, conflict) from None
    except UnboundedError:
        return None
    except NoSolutionFoundError:
        if problem.tax is None:  # whose credits may beat cash
            raise
        return None


def _searching(options: SolveOptions) -> SolveOptions:
    return replace(options, deadline=options.deadline.share(options.search_share))


def _with_envelope(
    problem: Problem, pieces: Pieces, relaxed: Solved, options: SolveOptions
) -> _Found:
    outcome = run_search(pieces.program, pieces, relaxed.solution, _searching(options))
    if outcome.best is None or not outcome.found:
        return _relaxation_instead(problem, pieces, relaxed, outcome)
    fixed = pieces.restricted(pieces.program, pieces.allowed(outcome.best.pattern))
    warm = outcome.best.solution.warm_start
    try:
        solved = solve_convex(problem, fixed, replace(options, explain=False), warm)
    except InfeasibleError:  # what is true of one pattern proves nothing about the problem
        return _relaxation_instead(problem, pieces, relaxed, outcome)
    except TimeLimitError:
        # The search's own solve of this pattern was checked too, and keeps the hard limits.
        solution = outcome.best.solution
        return _Found(Solved(fixed, solution, solution.gap), outcome.bound, timed_out=True)
    return _Found(solved, outcome.bound, outcome.timed_out)


def _relaxation_instead(
    problem: Problem, pieces: Pieces, relaxed: Solved, outcome: Outcome
) -> _Found:
    """Where the hard limits leave almost no room, the search's penalties may be too weak to keep
    it inside them. The relaxation's answer ignores fees and tax, but is a portfolio all the same,
    if it keeps every limit."""
    if not _keeps_limits(problem, pieces, relaxed):
        raise _not_found(problem, outcome) from None
    return _Found(relaxed, highest_objective(pieces, relaxed.solution), outcome.timed_out)


def _keeps_limits(problem: Problem, pieces: Pieces, relaxed: Solved) -> bool:
    """Whether it keeps what its program left out: the nonconvex limits, and fees in a cap."""
    evaluation = evaluate(problem, relaxed.solution.weights)
    caps = (i for i in pieces.costed if pieces.fees.any() and not problem.limits[i].soft)
    return not broken_nonconvex(problem, evaluation) and not any(
        evaluation.limits[i].violation for i in caps
    )


def _without_envelope(
    problem: Problem, pieces: Pieces, relaxed: Solved | None, options: SolveOptions
) -> _Found:
    """A ratio is searched at a fixed risk aversion, which each better pattern revises."""
    program, sharpe = pieces.program, problem.objective.kind == "max_sharpe"
    searching = replace(_searching(options), explain=False)
    highest, aversion = (
        inf,
        program.scale / program.risk.scale() ** 2 if sharpe else program.risk_aversion,
    )
    if relaxed is None:
        program = program.with_box(*(np.full(program.size, x) for x in (-_FENCE, _FENCE)))
    else:
        aversion, objective = (
            relaxed.program.risk_aversion,
            to_optimum(problem, relaxed).evaluation.objective,
        )
        if not problem.has_fees_or_tax:
            highest = objective + relaxed.gap
    tree, outcome = ConvexTree(problem, pieces, searching, highest), Outcome(None, inf, False)
    try:
        for _ in range(_SHARPE_ROUNDS if sharpe else 1):
            priced, before = replace(program, risk_aversion=aversion), tree.objective
            start = solve_or_explain(problem, priced, searching)
            outcome = run_search(priced, pieces, start, replace(searching, gap=None), tree.pattern)
            if outcome.best is not None and outcome.found:
                with suppress(SolverFailedError):
                    tree.offer(outcome.best.pattern, options.deadline)
            if tree.best is None or tree.objective <= before:
                break
            aversion = tree.best.program.risk_aversion
        tree.branch()
    except TimeLimitError:
        outcome = outcome._replace(timed_out=True)
    if tree.best is not None:
        return _Found(tree.best, tree.bound, outcome.timed_out)
    # Fees may leave the relaxation's answer short of cash's return, and such a ratio is no answer.
    in_hand = relaxed and to_optimum(problem, relaxed).evaluation.objective > 0
    if outcome.timed_out and relaxed and in_hand and _keeps_limits(problem, pieces, relaxed):
        return _Found(relaxed, highest, timed_out=True)
    if outcome.found and not outcome.timed_out:
        detail = f"With the best choice of assets found (a better may exist): {tree.refusal}"
        raise NoSolutionFoundError(detail)
    raise _not_found(problem, outcome)


def _not_found(problem: Problem, outcome: Outcome) -> Exception:
    if outcome.timed_out:
        return time_limit_error()
    nonconvex = [limit for limit in problem.limits if not limit.quantity.convex]
    names = labels(problem, nonconvex) if nonconvex else "the cap on costs, with fixed fees,"
    detail = f"No portfolio was found that keeps {names} beside the other hard limits"
    if outcome.best is not None:
        states = evaluate(problem, outcome.best.solution.weights).limits
        misses = [
            f"{label(problem, limit)} is {how_missed(problem, limit, state)}"
            for limit, state in zip(problem.limits, states, strict=True)
            if state.violation and not limit.soft
        ]
        detail += f"; in the nearest, {joined(misses[:5])}" if misses else ""
    remedy = "Widen these limits, or make a convex one soft"
    if outcome.exhausted:
        return NoSolutionFoundError(f"{detail}. A longer search would not help. {remedy}.")
    remedy += "; or set options.gap, to look for longer"
    return NoSolutionFoundError(f"{detail}. One may exist. {remedy}.")
