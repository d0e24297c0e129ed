"""Conflicts in a problem with nonconvex limits, and the widenings that end them.

A problem is *refuted* if its pieces and counts prove it infeasible, and *solvable* if a short
search finds a portfolio. It may be neither. So the least widening lies between the least that is
not refuted and the least that is solvable, and both are found by bisection. Each widening that is
advised has been tried.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.construction.convex import solve_convex
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.refutation import unreachable
from service.construction.nonconvex.strategy import run_search
from service.errors import MarkowitzError, TimeLimitError, time_limit_error
from service.model import forms
from service.model.arrays import Mask
from service.model.evaluation import LimitState, broken_nonconvex, evaluate
from service.model.problem import Problem
from service.model.program import Program
from service.model.rules import rules_of
from service.model.translation import to_program
from service.model.widening import Widening, as_pasted, tidied, widened
from service.solvers.advice import Conflict
from service.solvers.conflicts import with_needed_rules
from service.solvers.cures import ADVICE_TIME_SHARE
from service.solvers.solution import SolveOptions

# The widest that is tried for a convex limit, times its scale: as much as ten whole portfolios move
# it.
_WIDEST = 10.0
# Amounts to try above the least that is not refuted, as shares of the way to the widest. They grow
# about threefold, so that a small cure is found early and a large one in few searches.
_GROWTH = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# How finely a bisection finds an amount, as a share of that amount.
_SEARCHED = 0.05  # for a cure: coarse, since each halving takes a search, and each limit has a cure
_SHARED = 0.005  # for the widenings that apply together: finer, since there is only one such set
_PROVEN = 1e-7  # for the least amount that is not refuted, whose halvings take no search
_LEAST_BRACKET = 1e-10  # ends a bisection whose amount tends to zero


def refuted(program: Program, pieces: Pieces) -> bool:
    """Whether the pieces and counts prove that no portfolio keeps the hard limits."""
    return pieces.impossible or unreachable(program, pieces) is not None


def explain_refuted(problem: Problem, program: Program, options: SolveOptions) -> Conflict:
    """The conflict of a refuted problem. A deletion filter finds its limits: each is dropped in
    turn, and stays out if the rest are still refuted."""
    pieces = Pieces(problem, program)
    row = None if pieces.impossible else unreachable(program, pieces)
    conflict = [
        index
        for index, limit in enumerate(problem.limits)
        if not limit.soft and (limit.quantity.per_asset or not limit.quantity.convex)
    ] + ([row.limit] if row else [])
    for index in conflict[::-1]:
        rest = [other for other in conflict if other != index]
        if _refuted(replace(problem, limits=tuple(problem.limits[i] for i in rest))):
            conflict = rest
    assets = [problem.assets[i] for i in pieces.stranded.tolist()]
    if not options.explain:
        return Conflict(sorted(conflict), assets, [], {})
    core = replace(problem, limits=tuple(problem.limits[i] for i in conflict))
    found = Conflict(sorted(conflict), assets, [], {}, rules=_rules_taking_part(core, pieces))
    if not options.advise:
        return found
    starts = {index: _starts(problem, index, pieces) for index in found.limits}
    try:
        together = _nonconvex_widenings(problem, options)
    except TimeLimitError:
        return found.without_advice()
    return replace(found, together=together, cures=_cures(problem, starts, options))


def with_nonconvex_limits(problem: Problem, convex: Conflict, options: SolveOptions) -> Conflict:
    """A conflict among the convex limits, with its advice revised for the nonconvex ones. What
    cures the convex limits' conflict may be too little beside those."""
    if not options.advise or convex.timed_out:
        return convex
    try:
        more = _nonconvex_widenings(as_pasted(problem, convex.together), options)
    except TimeLimitError:
        return convex.without_advice()
    together = convex.together + more
    starts = {index: [cure] for index, cure in convex.cures.items() if cure}
    cures = {index: cure for index, cure in convex.cures.items() if cure is None}
    return replace(convex, together=together, cures=cures | _cures(problem, starts, options))


def _rules_taking_part(core: Problem, pieces: Pieces) -> dict[str, Mask]:
    """By name, the assets of each rule without which the limits of `core` are not refuted."""
    needed = with_needed_rules(to_program(core), lambda rest: refuted(rest, Pieces(core, rest)))
    names, stranded = {box.rule for box in needed.boxes}, np.zeros(core.size, dtype=bool)
    stranded[pieces.stranded] = True
    return {
        rule.name: rule.assets & stranded if (rule.assets & stranded).any() else rule.assets
        for rule in rules_of(core)
        if rule.name in names
    }


def cures_by_search(problem: Problem, index: int, options: SolveOptions) -> Widening | None:
    """A widening of that limit alone with which a search succeeds."""
    starts = _starts(problem, index, Pieces(problem, to_program(problem)))
    return _cures(problem, {index: starts}, options).get(index)


def _refuted(problem: Problem) -> bool:
    program = to_program(problem)
    return refuted(program, Pieces(problem, program))


def _solvable(problem: Problem, options: SolveOptions) -> bool:
    """Whether the relaxation or a short search finds a portfolio. False proves nothing."""
    program = to_program(problem)
    pieces = Pieces(problem, program)
    if refuted(program, pieces):
        return False
    try:
        relaxed = solve_convex(problem, program, replace(options, explain=False), None)
    except TimeLimitError:
        raise
    except MarkowitzError:
        return False
    kept = not broken_nonconvex(problem, evaluate(problem, relaxed.solution.weights))
    if kept and not (pieces.cost_limits and pieces.fees.any()):
        return True
    at_aversion = replace(pieces.program, risk_aversion=relaxed.program.risk_aversion)
    outcome = run_search(
        at_aversion, pieces, relaxed.solution, replace(options, gap=None), thorough=False
    )
    if outcome.timed_out and not outcome.found:
        raise time_limit_error()
    return outcome.found


def _starts(problem: Problem, index: int, pieces: Pieces) -> list[Widening]:
    """The ways to widen a limit, each by an amount of zero: one for each side that has a bound. A
    limit on each asset is widened only for those that have no valid piece, if there are any."""
    limit, which = problem.limits[index], np.zeros(problem.size, dtype=bool)
    which[pieces.stranded] = True
    moved = which if limit.quantity.per_asset and which.any() else True
    starts = [Widening(index, 0.0, upper=moved), Widening(index, 0.0, lower=moved)]
    ends = (limit.upper, limit.lower)
    starts = [s for s, end in zip(starts, ends, strict=True) if np.isfinite(end).any()]
    if limit.quantity.per_asset and len(starts) == len(ends):
        # To buy more of one asset may take selling more of another.
        starts.append(Widening(index, 0.0, lower=True, upper=True))
    return starts


def _cures(
    problem: Problem, starts: dict[int, list[Widening]], options: SolveOptions
) -> dict[int, Widening | None]:
    """A cure for each limit, from the first of its `starts` that gives one. It is None if even the
    widest is refuted. A limit is left out if no search succeeds, or time runs out."""
    options = replace(options, deadline=options.deadline.share(ADVICE_TIME_SHARE))
    cures: dict[int, Widening | None] = {}
    with suppress(TimeLimitError):
        for index, sides in starts.items():
            widest = _range(problem, index).widest
            open_sides = [
                s for s in sides if not _refuted(widened(problem, [s._replace(amount=widest)]))
            ]
            if not open_sides:
                cures[index] = None
            for side in open_sides:
                if found := _cure(problem, side, widest, options):
                    cures[index] = found
                    break
    return cures


class _WideningRange(NamedTuple):
    """The amounts by which a limit may be widened."""

    widest: float
    whole: bool = False  # only whole numbers make sense


# Each takes the form, its limit and n. A count widened by n, or a minimum size by all of itself,
# limits nothing.
_RANGES: forms.FormTable[Callable[..., _WideningRange]] = forms.FormTable(
    {
        forms.NonzeroCount: lambda form, limit, n: _WideningRange(float(n), whole=True),
        forms.NonzeroSize: lambda form, limit, n: _WideningRange(float(np.max(limit.lower))),
        forms.ScalarForm: lambda form, limit, n: _WideningRange(_WIDEST * form.scale()),
        forms.Form: lambda form, limit, n: _WideningRange(_WIDEST),
    }
)


def _range(problem: Problem, index: int) -> _WideningRange:
    form = problem.limit_forms[index]
    return _RANGES[form](form, problem.limits[index], problem.size)


def _cure(
    problem: Problem, start: Widening, widest: float, options: SolveOptions
) -> Widening | None:
    """Widens from the least amount that is not refuted, upwards until a search succeeds."""
    whole = _range(problem, start.limit).whole

    def by(amount: float) -> Problem:
        return widened(problem, [start._replace(amount=amount)])

    least = start.amount
    if _refuted(by(least)):
        least = _bisect(lambda amount: not _refuted(by(amount)), least, widest, whole, _PROVEN)
    first = start._replace(amount=least)
    for cure in filter(None, (tidied(problem, first), first)):
        if _solvable(by(cure.amount), options):
            return cure
    too_little = least
    for share in _GROWTH:
        enough = least + share * (widest - least)
        enough = float(np.ceil(enough)) if whole else enough
        if enough > too_little and _solvable(by(enough), options):
            amount = _bisect(
                lambda a: _solvable(by(a), options), too_little, enough, whole, _SEARCHED
            )
            return start._replace(amount=amount, least=False)
        too_little = enough
    return None


def _nonconvex_widenings(problem: Problem, options: SolveOptions) -> list[Widening]:
    """Start from the widening of the nonconvex limits that admits the relaxation's answer, and
    take back as much of each as the search can do without."""
    try:
        relaxed = solve_convex(problem, to_program(problem), replace(options, explain=False), None)
    except TimeLimitError:
        raise
    except MarkowitzError:
        return []
    broken = broken_nonconvex(problem, evaluate(problem, relaxed.solution.weights))
    widenings = {index: _admitting(problem, index, state) for index, state in broken.items()}
    options = replace(options, deadline=options.deadline.share(ADVICE_TIME_SHARE / 2))
    with suppress(TimeLimitError):
        for index, widening in widenings.items():

            def suffices(amount: float, widening: Widening = widening) -> bool:
                trial = widenings | {widening.limit: widening._replace(amount=amount)}
                return _solvable(widened(problem, trial.values()), options)

            whole = _range(problem, index).whole
            enough = widening.amount
            amount = 0.0 if suffices(0.0) else _bisect(suffices, 0.0, enough, whole, _SHARED)
            widenings[index] = widening._replace(amount=amount)
    return [widening for widening in widenings.values() if widening.amount]


def _admitting(problem: Problem, index: int, state: LimitState) -> Widening:
    """The widening with which a broken limit admits the portfolio whose `state` this is."""
    if (violations := state.asset_violations) is not None:
        return Widening(index, float(violations.max()), lower=violations > 0)
    above = bool(state.value > problem.limits[index].upper)
    return Widening(index, state.violation, lower=not above, upper=above)


def _bisect(
    suffices: Callable[[float], bool], too_little: float, enough: float, whole: bool, share: float
) -> float:
    """An amount that suffices, within `share` of itself of one that does not; or within 1, if
    `whole`."""
    while enough - too_little > (1 if whole else share * enough + _LEAST_BRACKET):
        middle = (enough + too_little) // 2 if whole else (enough + too_little) / 2
        too_little, enough = (too_little, middle) if suffices(middle) else (middle, enough)
    return enough
