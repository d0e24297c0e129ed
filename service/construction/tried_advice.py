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
from service.solvers.cures import ADVICE_TIME_SHARE
from service.solvers.solution import SolveOptions

Solve: TypeAlias = Callable[[Problem, SolveOptions], Optimum]
# The extra room that is tried in turn, as a share of each widening's amount. Each try costs a whole
# solve, and with more than 1% the advice would be far from the least change.
_ROOM = (0.0, 1e-3, 1e-2)


def needs_trying(problem: Problem, program: Program) -> bool:
    """Whether the problem is solved by a method that may fail when its limits leave little room."""
    return (
        not problem.convex
        or problem.objective.kind == "max_sharpe"
        or program.has_nonseparable_terms
    )


def with_tried_advice(
    problem: Problem, conflict: Conflict, solve: Solve, options: SolveOptions
) -> Conflict:
    """The conflict, with each piece of its advice tried by `solve`, and enlarged or withdrawn.

    If the joint widening fails, the first cure takes its place. Cures that are untried when time
    runs out stay, since the diagnosis has tested them in its own way. An untried joint widening
    stays only for a convex problem, as it takes no account of nonconvex limits.
    """
    deadline = options.deadline.share(ADVICE_TIME_SHARE)
    trial_options = replace(options, deadline=deadline, explain=False, gap=None)
    cures = dict(conflict.cures)
    together = conflict.together if problem.convex else []
    with suppress(TimeLimitError):
        together = _with_least_room(problem, conflict.together, solve, trial_options)
        for index, cure in conflict.cures.items():
            if cure and (working := _with_least_room(problem, [cure], solve, trial_options)):
                cures[index] = working[0]
            elif cure:
                del cures[index]
    together = together or [cure for cure in cures.values() if cure][:1]
    return replace(conflict, together=together, cures=cures)


def _with_least_room(
    problem: Problem, widenings: list[Widening], solve: Solve, options: SolveOptions
) -> list[Widening]:
    """The widenings, with the least room at which the request is answered. The list is empty if
    no room in `_ROOM` is enough."""
    if not widenings:
        return []
    for room in _ROOM:
        roomier = [_roomier(problem, widening, room) for widening in widenings]
        if _is_answered(as_pasted(problem, roomier), solve, options):
            return roomier
    if problem.objective.kind == "max_sharpe":
        # Nothing within the wider limits may beat cash. That they can hold is still a cure.
        least_risk = replace(problem, objective=replace(problem.objective, kind="min_variance"))
        return _with_least_room(least_risk, widenings, solve, options)
    return []


def _roomier(problem: Problem, widening: Widening, room: float) -> Widening:
    """The widening, larger by the share `room`. A count is left alone, since it must be whole."""
    if not room or any(i == widening.limit for i, _, _ in problem.limits_of(forms.NonzeroCount)):
        return widening
    return widening._replace(amount=widening.amount * (1 + room), least=False)


def _is_answered(problem: Problem, solve: Solve, options: SolveOptions) -> bool:
    try:
        solve(problem, options)
    except TimeLimitError:
        raise
    except MarkowitzError as error:
        return isinstance(error, UnboundedError)  # the limits hold, and another is missing
    return True
