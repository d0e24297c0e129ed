"""Limits that give way in the order of their `relax_order`, when the hard limits cannot all hold.

The widenings are lexicographically least. The limits of the highest order are widened as little as
they can be if all lower orders are left out. Then the next order is, and so on down. So the lowest
order gives way first, and a limit without an order (a firm one) never does. The problem is then
solved with the widened bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import TypeAlias

from service.construction import nonconvex
from service.construction.optimum import Optimum
from service.errors import InfeasibleError, NoSolutionFoundError, SolverFailedError
from service.model.evaluation import evaluate
from service.model.problem import Problem
from service.model.program import Program, Row
from service.model.translation import to_program
from service.model.widening import Widening, tidied, widened
from service.solvers import conic
from service.solvers.advice import ConflictError
from service.solvers.conflicts import widenings_at
from service.solvers.cures import least_cure
from service.solvers.diagnosis import solve_or_explain
from service.solvers.feasibility import infeasible, with_only_limits
from service.solvers.solution import CheckFailedError, SolveOptions, WarmStart
from service.solvers.solve import solve_checked

# A method that solves a problem and widens nothing: `optimize.solve_as_given`.
SolveAsGiven: TypeAlias = Callable[[Problem, Program, SolveOptions, WarmStart | None], Optimum]

# The least widening may leave a single feasible point, which a solver can miss. These fractions of
# each amount are added in turn until a solve succeeds; more would loosen a limit noticeably.
_MARGINS = (0.0, 1e-3, 1e-2)


def solve_widening_in_order(
    problem: Problem,
    program: Program,
    options: SolveOptions,
    warm: WarmStart | None,
    solve: SolveAsGiven,
) -> Optimum:
    """The optimum, with any widenings that it needed in `relaxed`. Raises `ConflictError` if the
    firm limits conflict among themselves."""
    try:
        return solve(problem, program, replace(options, explain=False), warm)
    except InfeasibleError:
        pass
    except NoSolutionFoundError:
        if problem.convex:  # only a nonconvex search gives up for want of room
            raise
    # The auxiliary programs have other shapes, which the caller's choice of solver may not take.
    any_solver = replace(options, solver="auto")
    _require_firm_limits_feasible(problem, program, any_solver)

    def solve_with(margin: float) -> Optimum:
        widenings = _widenings_in_order(problem, margin, any_solver)
        return _solve_with_enough_room(problem, widenings, options, solve)

    *first_margins, last_margin = _MARGINS if problem.convex else _MARGINS[:1]
    for margin in first_margins:
        with suppress(CheckFailedError, InfeasibleError, SolverFailedError):
            return solve_with(margin)
    try:
        return solve_with(last_margin)
    except CheckFailedError as error:
        raise SolverFailedError(f"The least widening was not found ({error}).") from None


def _require_firm_limits_feasible(
    problem: Problem, program: Program, options: SolveOptions
) -> None:
    firm = {i for i, limit in enumerate(problem.limits) if limit.relax_order is None}
    try:
        solve_or_explain(problem, with_only_limits(program.without_objective(), firm), options)
    except ConflictError as error:
        if problem.convex:
            raise
        # A priority of 0 takes a limit out, as if it had given way entirely.
        limits = (
            x if i in firm else replace(x, priority=0.0) for i, x in enumerate(problem.limits)
        )
        only_firm = replace(problem, limits=tuple(limits))
        conflict = nonconvex.conflicts.with_nonconvex_limits(only_firm, error.conflict, options)
        raise ConflictError(problem, conflict) from None


def _widenings_in_order(problem: Problem, margin: float, options: SolveOptions) -> list[Widening]:
    """The lexicographically least widenings at which the convex limits can hold, each enlarged by
    the fraction `margin`."""
    orders = [inf if limit.relax_order is None else limit.relax_order for limit in problem.limits]

    def limits_from(order: float, widenings: list[Widening]) -> Program:
        """The feasibility program of the limits of this order or higher, once widened."""
        kept = {index for index, its_order in enumerate(orders) if its_order >= order}
        return with_only_limits(to_program(widened(problem, widenings)).without_objective(), kept)

    found: list[Widening] = []
    for order in sorted(set(orders) - {inf}, reverse=True):
        program = limits_from(order, found)
        if not _has_conflict(program, options):
            continue
        movable = {index for index, its_order in enumerate(orders) if its_order == order}
        least = _least_widenings(program, movable, options)
        if len(movable) > 1:
            least = _only_where_needed(program, limits_from(order, found + least), least, options)
        least = [w._replace(amount=w.amount * (1 + margin), applied=True) for w in least]
        # Rounder bounds read better in the answer, but are taken only if they end the conflict too.
        tidy = [tidied(problem, widening) or widening for widening in least]
        if tidy != least and _has_conflict(limits_from(order, found + tidy), options):
            tidy = least
        found += tidy
    return found


def _has_conflict(program: Program, options: SolveOptions) -> bool:
    """A feasible set so thin that no solver can tell whether it is empty counts as empty."""
    with suppress(CheckFailedError):
        return infeasible(program, options)
    return True


def _least_widenings(program: Program, movable: set[int], options: SolveOptions) -> list[Widening]:
    """Widenings of the limits with the indices `movable` that make the program feasible. Of several
    limits, they have the least sum of amounts, each divided by its limit's scale."""
    parts = [part for part in program.parts if part.limit in movable]
    with suppress(CheckFailedError):
        if len(parts) == 1 and (cure := least_cure(program, parts[0], options)):
            return [cure]
        if all(isinstance(part, Row) for part in parts):
            point = solve_checked(program.softened(1.0, movable), options, persist=True).weights
            return widenings_at(program.with_parts(parts), point)
    # This point needs no check, since the solve with its widenings has one.
    point = conic.widening.least_widened_point(program, options.deadline, movable)
    return widenings_at(program.with_parts(parts), point)


def _only_where_needed(
    program: Program, wider: Program, least: list[Widening], options: SolveOptions
) -> list[Widening]:
    """Narrows `least` to the assets and groups that must leave their bounds. It minimises the
    violation of the bounds in `program`, within those of `wider`, to which `least` is applied."""
    parts = [part for part in program.parts if part.limit in {w.limit for w in least}]
    soft = [part._replace(priority=1.0) for part in parts if not isinstance(part, Row)]
    if soft:
        with suppress(CheckFailedError):
            point = solve_checked(wider.with_parts([*wider.parts, *soft]), options).weights
            return widenings_at(program.with_parts(parts), point)
    return least


def _solve_with_enough_room(
    problem: Problem, widenings: list[Widening], options: SolveOptions, solve: SolveAsGiven
) -> Optimum:
    """`widenings` suffice for the convex limits. Nonconvex ones may need more, which is then taken
    from the limit of the lowest order that can give it."""
    try:
        return _solve_widened(problem, widenings, replace(options, explain=False), solve)
    except (InfeasibleError, SolverFailedError, NoSolutionFoundError):
        if problem.convex:
            raise
    orders = {i: x.relax_order for i, x in enumerate(problem.limits) if x.relax_order is not None}
    for index in sorted(orders, key=orders.__getitem__):
        others = [widening for widening in widenings if widening.limit != index]
        if cure := nonconvex.conflicts.cures_by_search(widened(problem, others), index, options):
            optimum = _solve_widened(
                problem, [*others, cure._replace(applied=True)], options, solve
            )
            return _with_unused_room_removed(problem, optimum, index)
    # No one limit can. This time the failure is explained.
    return _solve_widened(problem, widenings, options, solve)


def _solve_widened(
    problem: Problem, widenings: list[Widening], options: SolveOptions, solve: SolveAsGiven
) -> Optimum:
    wider = widened(problem, widenings)
    in_order = sorted(widenings, key=lambda w: (problem.limits[w.limit].relax_order, w.limit))
    return replace(solve(wider, to_program(wider), options, None), relaxed=tuple(in_order))


def _with_unused_room_removed(problem: Problem, optimum: Optimum, index: int) -> Optimum:
    """Cuts the widening of limit `index` down to the optimum's violation of the stated bounds. A
    search may need more room to find a portfolio than that portfolio takes."""
    state = evaluate(problem, optimum.weights).limits[index]
    each = state.asset_violations if state.group_violations is None else state.group_violations
    needed = state.violation if each is None else float(each.max())
    narrower = (
        w._replace(amount=min(w.amount, needed)) if w.limit == index else w for w in optimum.relaxed
    )
    relaxed = tuple(widening for widening in narrower if widening.amount)
    wider = widened(problem, relaxed)
    return replace(
        optimum, problem=wider, relaxed=relaxed, evaluation=evaluate(wider, optimum.weights)
    )
