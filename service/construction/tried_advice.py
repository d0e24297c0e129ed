"""Try a conflict's advice by solving the request that pasting it would give.

The least widening leaves almost no room, and the diagnosis proves only that some portfolio then
keeps the convex limits. The dual Newton method copes with so little room. A nonconvex search, a
Sharpe ratio or the interior-point method may not, so for those the advice is tried, and is given
a little more room or withdrawn.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from service.construction.optimum import Optimum
from service.errors import MarkowitzError, TimeLimitError, UnboundedError
from service.model import forms
from service.model.problem import Problem
from service.model.program import Program
from service.model.widening import Widening, as_pasted
from service.solvers.advice import Conflict
from service.solvers.cures import TIME_SHARE
from service.solvers.solution import SolveOptions

Solve: TypeAlias = Callable[[Problem, SolveOptions], Optimum]
_ROOM = (0.0, 1e-3, 1e-2)  # added in turn, as shares of each amount


def needs_trying(problem: Problem, program: Program) -> bool:
    return (
        not problem.convex
        or problem.objective.kind == "max_sharpe"
        or program.has_nonseparable_terms
    )


def tried(problem: Problem, conflict: Conflict, solve: Solve, options: SolveOptions) -> Conflict:
    """If the widening of several limits fails, the cure of one stands in for it. When time runs
    out the cures stay, since the diagnosis has tested those in its own way."""
    hurried = replace(options, deadline=options.deadline.share(TIME_SHARE), explain=False, gap=None)
    cures, together = dict(conflict.cures), conflict.together if problem.convex else []
    with suppress(TimeLimitError):
        together = _with_room(problem, conflict.together, solve, hurried)
        for index, cure in conflict.cures.items():
            if cure and (working := _with_room(problem, [cure], solve, hurried)):
                cures[index] = working[0]
            elif cure:
                del cures[index]
    together = together or [cure for cure in cures.values() if cure][:1]
    return replace(conflict, together=together, cures=cures)


def _with_room(
    problem: Problem, widenings: list[Widening], solve: Solve, options: SolveOptions
) -> list[Widening]:
    """The widenings, with the least room at which the request is answered; or none."""
    if not widenings:
        return []
    for room in _ROOM:
        roomier = [_roomier(problem, widening, room) for widening in widenings]
        if _answered(as_pasted(problem, roomier), solve, options):
            return roomier
    if problem.objective.kind == "max_sharpe":
        # Nothing within the wider limits may beat cash. That they can hold is still a cure.
        least_risk = replace(problem, objective=replace(problem.objective, kind="min_variance"))
        return _with_room(least_risk, widenings, solve, options)
    return []


def _roomier(problem: Problem, widening: Widening, room: float) -> Widening:
    if not room or isinstance(problem.limit_forms[widening.limit], forms.NonzeroCount):
        return widening
    return widening._replace(amount=widening.amount * (1 + room), least=False)


def _answered(problem: Problem, solve: Solve, options: SolveOptions) -> bool:
    try:
        solve(problem, options)
    except TimeLimitError:
        raise
    except MarkowitzError as error:
        return isinstance(error, UnboundedError)  # the limits hold, and another is missing
    return True
