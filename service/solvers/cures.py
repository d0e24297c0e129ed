"""For each limit of a conflict, the least change to it alone that lets all the limits hold."""

from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from service.errors import TimeLimitError
from service.model.problem import Problem
from service.model.program import Box, Program, Row, to_program
from service.model.widening import Widening, padded, tidied, widened
from service.solvers.check import CheckFailedError
from service.solvers.feasibility import infeasible, least_violation, violates
from service.solvers.solution import SolveOptions
from service.solvers.solve import solve_checked

_NEWTON_STEPS = 60
TIME_SHARE = 0.7  # of what is left; the error must still be answered in time


def single_cures(
    problem: Problem, program: Program, limits: list[int], options: SolveOptions
) -> dict[int, Widening | None]:
    """None where no change to that limit is enough. One that was not settled is left out."""
    options = replace(options, deadline=options.deadline.share(TIME_SHARE))
    parts: dict[int, Row | Box] = {row.limit: row for row in program.rows}
    parts |= {box.limit: box for box in program.boxes}
    cures: dict[int, Widening | None] = {}
    # Rows come first, since they are quicker.
    for limit in sorted(limits, key=lambda limit: isinstance(parts[limit], Box)):
        with suppress(CheckFailedError, TimeLimitError):
            part = parts[limit]
            if isinstance(part, Row):
                cures[limit] = cure = _row_cure(program, part, options)
            else:
                cures[limit] = cure = _box_cure(program, part, options)
            if cure and (tidy := tidied(problem, cure)):
                solve_checked(to_program(widened(problem, [tidy])), options)
                cures[limit] = tidy
    return cures


def _row_cure(program: Program, row: Row, options: SolveOptions) -> Widening | None:
    others = tuple(other for other in program.rows if other is not row)
    if infeasible(replace(program, rows=others), options):
        return None
    elastic = replace(program, rows=(*others, row._replace(priority=1 / row.unit)))
    value = row.form.value(solve_checked(elastic, options, persist=True).weights)
    if not row.violation(value):
        raise CheckFailedError("too narrow a miss to measure")
    amount = padded(row.violation(value), row.unit)
    return Widening(row.limit, amount, value < row.lower, value > row.upper)


def _box_cure(program: Program, box: Box, options: SolveOptions) -> Widening | None:
    """One side alone if that will do, so that a cap is not cured by allowing shorts too."""
    rest = replace(program, boxes=tuple(other for other in program.boxes if other is not box))
    if infeasible(rest, options):
        return None
    sides = [] if box.two_sided else [(False, True), (True, False)]
    usable = [
        pair for pair in sides if not infeasible(_with(rest, _moved(box, inf, *pair)), options)
    ]
    amount, (down, up) = min(
        (_least_amount(rest, box, *pair, options), pair) for pair in usable or [(True, True)]
    )
    amount = padded(amount, 1.0)
    # With the old bounds as soft ones, only the assets that need to leave them do.
    sparing = _with(rest, _moved(box, amount, down, up), box._replace(priority=1.0))
    weights = solve_checked(sparing, options, persist=True).weights
    lower, upper = weights < box.lower - 1e-12, weights > box.upper + 1e-12
    if not (lower | upper).any():
        raise CheckFailedError("too narrow a miss to measure")
    if box.two_sided:
        return Widening(box.limit, amount, upper=lower | upper)
    return Widening(box.limit, amount, lower, upper)


def _least_amount(rest: Program, box: Box, down: bool, up: bool, options: SolveOptions) -> float:
    """The least violation is convex in the amount, so Newton's steps reach its zero from below."""
    lower, upper = rest.hard_bounds
    amount = max(float((np.maximum(lower - box.upper, box.lower - upper) / box.size).max()), 0.0)
    for _ in range(_NEWTON_STEPS if rest.rows else 0):
        least = least_violation(_with(rest, _moved(box, amount, down, up)), options)
        if not violates(least):
            return amount
        duals = least.box_duals[-1] * box.size
        slope = float(up * duals[duals > 0].sum() - down * duals[duals < 0].sum())
        if slope <= 0:
            break
        amount -= least.objective / slope
    if rest.rows:
        raise CheckFailedError("no least widening found")
    return amount


def _moved(box: Box, amount: float, down: bool, up: bool) -> Box:
    return box._replace(
        lower=box.lower - amount * box.size if down else box.lower,
        upper=box.upper + amount * box.size if up else box.upper,
    )


def _with(program: Program, *boxes: Box) -> Program:
    return replace(program, boxes=(*program.boxes, *boxes))
