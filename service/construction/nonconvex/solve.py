"""From a nonconvex problem to a portfolio that keeps its limits, or to the reason why none does.

The relaxation is solved first, and may be the answer. Otherwise a search picks a pattern, whose
program is solved once more with its hard limits hard. The gap is measured from the search's bound.
"""

from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.convex import solve_convex
from service.construction.nonconvex.branching import tolerance
from service.construction.nonconvex.conflicts import explain_refuted, refuted, with_nonconvex_limits
from service.construction.nonconvex.convex_tree import ConvexTree
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.strategy import SearchOutcome, highest_objective, run_search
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

UNPROVEN = 1e100  # the gap where there is no bound: finite, so that JSON can carry it
_SHARPE_ROUNDS = 3  # each is a whole search, and the risk aversion changes little after the first
# With `options.gap` but no time limit, as in process, branching could otherwise go on for ever.
_SECONDS_FOR_A_GAP = 60.0
# A gap over this share of the objective's size is warned of. Smaller ones are often only the
# bound's weakness.
_WIDE = 0.2
# A bound on each weight while searching a relaxation that has no optimum: far past any real weight.
_ARTIFICIAL_BOUND = 100.0
_MOST_MISSES = 5  # limits that an error names, so that its message stays readable


class _Found(NamedTuple):
    """A portfolio, and a bound on the objective of any other."""

    solved: Solved
    bound: float
    timed_out: bool


def solve_nonconvex(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Optimum:
    """The best portfolio found, with its gap. `program` is the problem's convex part. It raises
    `ConflictError` only with a proof, and `NoSolutionFoundError` if the search merely fails."""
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
    """The solution without the nonconvex terms. None if that has no optimum, but those terms may
    yet give the problem one."""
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
    """The options with the search's share of the time, which leaves some for the last solve."""
    return replace(options, deadline=options.deadline.share(options.search_share))


def _with_envelope(
    problem: Problem, pieces: Pieces, relaxed: Solved, options: SolveOptions
) -> _Found:
    """The usual route: one search, and then a solve of its incumbent's pattern."""
    outcome = run_search(pieces.program, pieces, relaxed.solution, _searching(options))
    if outcome.incumbent is None or not outcome.found:
        return _relaxation_instead(problem, pieces, relaxed, outcome)
    fixed = pieces.restricted(pieces.program, pieces.allowed(outcome.incumbent.pattern))
    warm = outcome.incumbent.solution.warm_start
    try:
        solved = solve_convex(problem, fixed, replace(options, explain=False), warm)
    except InfeasibleError:  # what is true of one pattern proves nothing about the problem
        return _relaxation_instead(problem, pieces, relaxed, outcome)
    except TimeLimitError:
        # The search's own solve of this pattern was checked too, and keeps the hard limits.
        solution = outcome.incumbent.solution
        return _Found(Solved(fixed, solution, solution.gap), outcome.bound, timed_out=True)
    return _Found(solved, outcome.bound, outcome.timed_out)


def _relaxation_instead(
    problem: Problem, pieces: Pieces, relaxed: Solved, outcome: SearchOutcome
) -> _Found:
    """Where the hard limits leave almost no room, the search's penalties may be too weak to keep
    it inside them. The relaxation's answer ignores fees and tax, but is a portfolio all the same,
    if it keeps every limit."""
    if not _keeps_limits(problem, pieces, relaxed):
        raise _not_found(problem, outcome) from None
    return _Found(relaxed, highest_objective(pieces, relaxed.solution), outcome.timed_out)


def _keeps_limits(problem: Problem, pieces: Pieces, relaxed: Solved) -> bool:
    """Whether the relaxation's answer keeps what its program left out: the nonconvex limits, and
    the fees in any hard cap on costs."""
    evaluation = evaluate(problem, relaxed.solution.weights)
    cost_caps = (i for i in pieces.cost_limits if pieces.fees.any() and not problem.limits[i].soft)
    return not broken_nonconvex(problem, evaluation) and not any(
        evaluation.limits[i].violation for i in cost_caps
    )


def _without_envelope(
    problem: Problem, pieces: Pieces, relaxed: Solved | None, options: SolveOptions
) -> _Found:
    """The route for a Sharpe ratio, or for a relaxation without an optimum.

    Searches only propose patterns here, and `ConvexTree` solves and bounds them. A ratio is
    searched at a fixed risk aversion, which each better pattern revises.
    """
    program, sharpe = pieces.program, problem.objective.kind == "max_sharpe"
    searching = replace(_searching(options), explain=False)
    highest = inf
    aversion = program.scale / program.risk.scale() ** 2 if sharpe else program.risk_aversion
    if relaxed is None:
        program = program.with_box(
            np.full(program.size, -_ARTIFICIAL_BOUND), np.full(program.size, _ARTIFICIAL_BOUND)
        )
    else:
        aversion = relaxed.program.risk_aversion
        objective = to_optimum(problem, relaxed).evaluation.objective
        if not problem.has_fees_or_tax:
            highest = objective + relaxed.gap
    tree = ConvexTree(problem, pieces, searching, highest)
    outcome = SearchOutcome(incumbent=None, bound=inf, timed_out=False)
    try:
        for _ in range(_SHARPE_ROUNDS if sharpe else 1):
            at_aversion, before = replace(program, risk_aversion=aversion), tree.objective
            start = solve_or_explain(problem, at_aversion, searching)
            outcome = run_search(
                at_aversion, pieces, start, replace(searching, gap=None), tree.pattern
            )
            if outcome.incumbent is not None and outcome.found:
                with suppress(SolverFailedError):
                    tree.offer(outcome.incumbent.pattern, options.deadline)
            if tree.incumbent is None or tree.objective <= before:
                break
            aversion = tree.incumbent.program.risk_aversion
        tree.branch()
    except TimeLimitError:
        outcome = outcome._replace(timed_out=True)
    if tree.incumbent is not None:
        return _Found(tree.incumbent, tree.bound, outcome.timed_out)
    # Fees may leave the relaxation's answer short of cash's return, and such a ratio is no answer.
    beats_cash = relaxed and to_optimum(problem, relaxed).evaluation.objective > 0
    if outcome.timed_out and relaxed and beats_cash and _keeps_limits(problem, pieces, relaxed):
        return _Found(relaxed, highest, timed_out=True)
    if outcome.found and not outcome.timed_out:
        detail = f"With the best choice of assets found (a better may exist): {tree.refusal}"
        raise NoSolutionFoundError(detail)
    raise _not_found(problem, outcome)


def _not_found(problem: Problem, outcome: SearchOutcome) -> Exception:
    """The error for a search that found nothing, with what its nearest portfolio missed."""
    if outcome.timed_out:
        return time_limit_error()
    nonconvex = [limit for limit in problem.limits if not limit.quantity.convex]
    names = labels(problem, nonconvex) if nonconvex else "the cap on costs, with fixed fees,"
    detail = f"No portfolio was found that keeps {names} beside the other hard limits"
    if outcome.incumbent is not None:
        states = evaluate(problem, outcome.incumbent.solution.weights).limits
        misses = [
            f"{label(problem, limit)} is {how_missed(problem, limit, state)}"
            for limit, state in zip(problem.limits, states, strict=True)
            if state.violation and not limit.soft
        ]
        detail += f"; in the nearest, {joined(misses[:_MOST_MISSES])}" if misses else ""
    remedy = "Widen these limits, or make a convex one soft"
    if outcome.exhausted:
        return NoSolutionFoundError(f"{detail}. A longer search would not help. {remedy}.")
    remedy += "; or set options.gap, to look for longer"
    return NoSolutionFoundError(f"{detail}. One may exist. {remedy}.")
