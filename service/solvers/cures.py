"""For each limit of a conflict, the least change to it alone that lets all the limits hold."""

from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from service.errors import TimeLimitError
from service.model.problem import Problem
from service.model.program import Block, Box, Program, Row
from service.model.translation import to_program
from service.model.widening import Widening, padded, tidied, widened
from service.solvers.feasibility import infeasible, least_violation, only, violates
from service.solvers.solution import CheckFailedError, SolveOptions
from service.solvers.solve import solve_checked

NEWTON_STEPS = 60
TIME_SHARE = 0.7  # of what is left; the error must still be answered in time


def single_cures(
    problem: Problem, program: Program, limits: list[int], options: SolveOptions
) -> dict[int, Widening | None]:
    """None where no change to that limit is enough. One that was not settled is left out."""
    options = replace(options, deadline=options.deadline.share(TIME_SHARE))
    parts = {part.limit: part for part in program.parts}
    kept = {i for i, limit in enumerate(problem.limits) if limit.soft or i in parts}
    cures: dict[int, Widening | None] = {}
    # Rows come first, since they are quicker.
    for limit in sorted(limits, key=lambda limit: not isinstance(parts[limit], Row)):
        with suppress(CheckFailedError, TimeLimitError):
            cures[limit] = cure = least_cure(program, parts[limit], options)
            if cure and (tidy := tidied(problem, cure)):
                solve_checked(only(to_program(widened(problem, [tidy])), kept), options)
                cures[limit] = tidy
    return cures


def least_cure(program: Program, part: Row | Block | Box, options: SolveOptions) -> Widening | None:
    rest = program.with_parts(other for other in program.parts if other is not part)
    if infeasible(rest, options):
        return None
    return (
        _row_cure(rest, part, options) if isinstance(part, Row) else _many_cure(rest, part, options)
    )


def _row_cure(rest: Program, row: Row, options: SolveOptions) -> Widening:
    elastic = _with(rest, row._replace(priority=1 / row.scale))
    value = row.form.value(solve_checked(elastic, options, persist=True).weights)
    if not row.violation(value):
        raise CheckFailedError("too narrow a miss to measure")
    amount = padded(row.violation(value), row.scale)
    return Widening(row.limit, amount, value < row.lower, value > row.upper)


def _many_cure(rest: Program, part: Block | Box, options: SolveOptions) -> Widening:
    """One side alone if that will do, so that a cap is not cured by allowing shorts too."""
    two_sided = isinstance(part, Box) and part.two_sided
    sides = [] if two_sided else [(False, True), (True, False)]
    usable = [
        pair for pair in sides if not infeasible(_with(rest, _moved(part, inf, *pair)), options)
    ]
    amount, (down, up) = min(
        (_least_amount(rest, part, *pair, options), pair) for pair in usable or [(True, True)]
    )
    amount = padded(amount, 1.0)
    # With the old bounds as soft ones, only the assets or groups that need to leave them do.
    sparing = _with(rest, _moved(part, amount, down, up), part._replace(priority=1.0))
    values = solve_checked(sparing, options, persist=True).weights
    values = part.form.values(values) if isinstance(part, Block) else values
    noise = 1e-12 if isinstance(part, Box) else 1e-10
    lower, upper = (values < part.lower - noise) & down, (values > part.upper + noise) & up
    if not (lower | upper).any():
        raise CheckFailedError("too narrow a miss to measure")
    if two_sided:
        return Widening(part.limit, amount, upper=lower | upper)
    return Widening(part.limit, amount, lower, upper)


def _least_amount(
    rest: Program, part: Block | Box, down: bool, up: bool, options: SolveOptions
) -> float:
    """The least violation is convex in the amount, so Newton's steps reach its zero from below."""
    amount = 0.0
    if isinstance(part, Box):
        lower, upper = rest.hard_bounds
        amount = max(
            float((np.maximum(lower - part.upper, part.lower - upper) / part.size).max()), 0.0
        )
        if not rest.rows and not rest.blocks:
            return amount
    for _ in range(NEWTON_STEPS):
        least = least_violation(_with(rest, _moved(part, amount, down, up)), options)
        if not violates(least):
            return amount
        duals = least.box_duals[-1] * part.size if isinstance(part, Box) else least.block_duals[-1]
        slope = float(up * duals[duals > 0].sum() - down * duals[duals < 0].sum())
        if slope <= 0:
            break
        amount -= least.objective / slope
    raise CheckFailedError("no least widening found")


def _moved(part: Block | Box, amount: float, down: bool, up: bool) -> Block | Box:
    step = amount * (part.size if isinstance(part, Box) else 1.0)
    return part._replace(
        lower=part.lower - step if down else part.lower,
        upper=part.upper + step if up else part.upper,
    )


def _with(program: Program, *parts: Row | Block | Box) -> Program:
    return program.with_parts((*program.parts, *parts))
