"""Explain a program that has no solution. Each finding rests on a checked solve."""

from dataclasses import replace
from math import inf

import numpy as np

from service.errors import InfeasibleError, Relaxation, SolverFailedError, UnboundedError, listed
from service.model.arrays import Vector, names_where
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.solvers.check import CheckFailedError, LooksUnsolvableError
from service.solvers.conic.widening import least_widened_point
from service.solvers.solution import Solution, SolveOptions, WarmStart
from service.solvers.solve import solve_checked

_FENCE = 1e4  # a best portfolio that needs larger weights counts as unbounded
_MOST_CONIC_ENTRIES = 150_000


def solve_or_explain(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None = None
) -> Solution:
    """The checked solution, or an error that says why there is none."""
    try:
        return solve_checked(program, options, warm)
    except CheckFailedError as error:
        first = error
    helper = replace(options, solver="auto")
    try:
        if _infeasible(program, helper):
            if not options.explain:
                raise InfeasibleError("The hard limits cannot hold together.")
            raise _explain_infeasible(problem, program, helper)
        _refuse_unbounded(problem, program, helper)
        if not isinstance(first, LooksUnsolvableError):
            raise first
        solution = solve_checked(program, options, persist=True)
    except CheckFailedError as error:
        raise SolverFailedError(
            f"No solver's answer passed the check ({error}). This happens when numbers differ "
            "by many orders of magnitude, or when hard limits leave almost no room: rescale "
            "the inputs, or make the tightest limits soft."
        ) from None
    return replace(solution, fallbacks=max(solution.fallbacks, 1))


def _least_violation(program: Program, options: SolveOptions) -> Solution:
    return solve_checked(program.without_objective().softened(1.0), options, persist=True)


def _infeasible(program: Program, options: SolveOptions) -> bool:
    lower, upper = program.hard_bounds
    if (lower > upper).any():
        return True
    if all(row.priority < inf for row in program.rows):
        return False
    least = _least_violation(program, options)
    return -least.objective > 1e-11 + 2 * least.gap


def _only(program: Program, limits: set[int]) -> Program:
    kept = limits | {INTERNAL}
    rows = tuple(row for row in program.rows if row.limit in kept)
    return replace(program, rows=rows, boxes=tuple(b for b in program.boxes if b.limit in kept))


def _explain_infeasible(problem: Problem, whole: Program, options: SolveOptions) -> InfeasibleError:
    program = whole.without_objective()
    conflict = {row.limit for row in program.rows} | {box.limit for box in program.boxes}
    lower, upper = program.hard_bounds
    crossed = lower > upper
    # The duals of the least violation show which rows matter, and so spare most deletions.
    suspects = {box.limit for box in program.boxes}
    if not crossed.any():
        duals = _least_violation(program, options).row_duals
        suspects |= {row.limit for row, dual in zip(program.rows, duals, strict=True) if dual}
    if _infeasible(_only(program, suspects), options):
        conflict = suspects
    for limit in sorted(conflict - {INTERNAL}, reverse=True):
        if _infeasible(_only(program, conflict - {limit}), options):
            conflict.remove(limit)
    names = [problem.limits[limit].name for limit in sorted(conflict - {INTERNAL})]

    lower, upper = _only(program, conflict).hard_bounds
    assets = names_where(problem.assets, lower > upper)
    relaxations = _relaxations(problem, program, _nearest_point(program, options))
    detail = f"The hard limits {listed(names, 20)} cannot hold together"
    detail += f" for {listed(assets)}. " if assets else ". "
    moves = [
        f"{move.name!r} by {move.amount:.6g}"
        + (f" for {listed(move.assets)}" if move.assets else "")
        for move in relaxations[:20]
    ]
    detail += f"Widen {', and '.join(moves)}; or give one a priority, to make it soft."
    return InfeasibleError(detail, names, relaxations)


def _nearest_point(program: Program, options: SolveOptions) -> Vector:
    """Weights that keep the limits once these are widened as little as possible."""
    lower, upper = program.hard_bounds
    entries = program.size * (
        len(program.rows) + bool(program.risks) * len(program.risk.model.root.T)
    )
    if entries <= _MOST_CONIC_ENTRIES:
        return least_widened_point(program, options.deadline)
    # Too slow for a conic solver: per-asset bounds give way only where they cross.
    crossed = lower > upper
    lower, upper = lower.copy(), upper.copy()
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return _least_violation(replace(program, boxes=()).with_box(lower, upper), options).weights


def _relaxations(problem: Problem, program: Program, point: Vector) -> list[Relaxation]:
    """Measured at `point`, so they suffice by construction; then rounded up to leave some room."""
    needs: list[tuple[int, float, float, tuple[str, ...]]] = []
    for row in program.rows:
        needs.append((row.limit, row.violation(row.form.value(point)), row.unit, ()))
    for box in program.boxes:
        excess = np.maximum(box.lower - point, point - box.upper) / box.size
        outside = names_where(problem.assets, excess > 1e-6 * excess.max())
        needs.append((box.limit, float(excess.max()), 1.0, tuple(outside)))
    needs = sorted(need for need in needs if need[0] != INTERNAL)
    noise = min(1e-9, 0.1 * max(amount / unit for _, amount, unit, _ in needs))
    return [
        Relaxation(problem.limits[limit].name, amount * (1 + 1e-6) + 1e-9 * unit, assets)
        for limit, amount, unit, assets in needs
        if amount > noise * unit
    ]


def _refuse_unbounded(problem: Problem, program: Program, options: SolveOptions) -> None:
    lower, upper = program.hard_bounds
    if lower.min() > -_FENCE and upper.max() < _FENCE:
        return
    fence = np.full(program.size, _FENCE)
    fenced = solve_checked(program.with_box(-fence, fence), options, persist=True)
    if np.abs(fenced.box_duals[-1]).max() <= 1e-10 * program.unit:
        return
    names = names_where(problem.assets, np.abs(fenced.weights) > _FENCE / 10)
    soft = [limit.name for limit in problem.limits if limit.soft]
    direction = fenced.weights / _FENCE
    riskless = program.risk.model.variance(direction) <= 1e-5 * program.risk.unit() ** 2
    if riskless:
        remedy = (
            "The risk model sees no risk in that position, so a risk limit cannot stop it: add "
            "a hard weight or leverage limit"
        )
    else:
        remedy = "Add a hard risk, leverage or weight limit, or objective.risk_aversion"
    if soft:
        remedy += f"; or raise the priority of {listed(soft)}"
    raise UnboundedError(
        f"The objective keeps rising as the positions in {listed(names)} grow, past "
        f"{_FENCE / 10:,.0f} times the portfolio's value. {remedy}."
    )
