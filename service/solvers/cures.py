"""For each limit of a conflict, the least widening of it alone that lets all the limits hold.

There is one only if the other limits can hold without it. For a row, it is the least violation of
that row under the others. A block or a box has one amount a for all its groups or assets. The
least total violation v(a) is convex and falls with a, and its slope is given by that limit's
duals. So Newton's method, a += v(a) / |v'(a)|, reaches the first zero of v from below.
"""

from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.errors import TimeLimitError
from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.program import Block, Box, Program, Row
from service.model.translation import to_program
from service.model.widening import Widening, padded, tidied, widened
from service.solvers.feasibility import infeasible, least_violation, violates, with_only_limits
from service.solvers.solution import CheckFailedError, SolveOptions
from service.solvers.solve import solve_checked

# Where the least violation is piecewise linear, Newton's method ends in a few steps. The rest are
# for a curved one, on which it may only halve the distance each time.
NEWTON_STEPS = 60
# Of the time left, the share that advice may take. The error must still be answered in time.
ADVICE_TIME_SHARE = 0.7
_WEIGHT_NOISE = 1e-12  # a weight lands exactly on its bound, so only rounding takes it past
_GROUP_NOISE = 1e-10  # a group's sum is only as near to its bound as the solver converged


class MovingSides(NamedTuple):
    """Which of a limit's bounds a widening moves."""

    lower: bool
    upper: bool

    def descent_rate(self, duals: Vector) -> float:
        """How fast the least violation falls as these bounds move out, from the limit's duals."""
        return float(self.upper * duals[duals > 0].sum() - self.lower * duals[duals < 0].sum())


SINGLE_SIDES = (MovingSides(lower=False, upper=True), MovingSides(lower=True, upper=False))
BOTH_SIDES = MovingSides(lower=True, upper=True)


def single_cures(
    problem: Problem, program: Program, limits: list[int], options: SolveOptions
) -> dict[int, Widening | None]:
    """The cure for each of the `limits`, or None where no change to that limit alone is enough.
    A limit is left out if its solves failed or ran out of time. `program` has no objective."""
    options = replace(options, deadline=options.deadline.share(ADVICE_TIME_SHARE))
    parts = {part.limit: part for part in program.parts}
    kept = {i for i, limit in enumerate(problem.limits) if limit.soft or i in parts}
    cures: dict[int, Widening | None] = {}
    # Rows come first, since they are quicker.
    for limit in sorted(limits, key=lambda limit: not isinstance(parts[limit], Row)):
        with suppress(CheckFailedError, TimeLimitError):
            cures[limit] = cure = least_cure(program, parts[limit], options)
            if cure and (tidy := tidied(problem, cure)):
                # If the round amount is too little, this raises and the padded one stays.
                solve_checked(with_only_limits(to_program(widened(problem, [tidy])), kept), options)
                cures[limit] = tidy
    return cures


def least_cure(program: Program, part: Row | Block | Box, options: SolveOptions) -> Widening | None:
    """The least widening of `part` that makes the program feasible, or None if none does."""
    rest = program.with_parts(other for other in program.parts if other is not part)
    if infeasible(rest, options):
        return None
    if isinstance(part, Row):
        return _row_cure(rest, part, options)
    return _block_or_box_cure(rest, part, options)


def _row_cure(rest: Program, row: Row, options: SolveOptions) -> Widening:
    """Minimises the row's violation, subject to the `rest` of the limits."""
    elastic = _with_added(rest, row._replace(priority=1 / row.scale))
    value = row.form.value(solve_checked(elastic, options, persist=True).weights)
    if not row.violation(value):
        raise CheckFailedError("too narrow a miss to measure")
    amount = padded(row.violation(value), row.scale)
    return Widening(row.limit, amount, value < row.lower, value > row.upper)


def _block_or_box_cure(rest: Program, part: Block | Box, options: SolveOptions) -> Widening:
    """One side alone if that will do, so that a cap is not cured by allowing shorts too."""
    two_sided = isinstance(part, Box) and part.two_sided
    usable = [
        sides
        for sides in (() if two_sided else SINGLE_SIDES)
        if not infeasible(_with_added(rest, _moved(part, inf, sides)), options)
    ]
    amount, sides = min(
        (_least_amount(rest, part, sides, options), sides) for sides in usable or [BOTH_SIDES]
    )
    amount = padded(amount, 1.0)
    # With the old bounds as soft ones, only the assets or groups that need to leave them do.
    sparse = _with_added(rest, _moved(part, amount, sides), part._replace(priority=1.0))
    weights = solve_checked(sparse, options, persist=True).weights
    if isinstance(part, Block):
        values, noise = part.form.values(weights), _GROUP_NOISE
    else:
        values, noise = weights, _WEIGHT_NOISE
    lower = (values < part.lower - noise) & sides.lower
    upper = (values > part.upper + noise) & sides.upper
    if not (lower | upper).any():
        raise CheckFailedError("too narrow a miss to measure")
    if two_sided:
        return Widening(part.limit, amount, upper=lower | upper)
    return Widening(part.limit, amount, lower, upper)


def _least_amount(
    rest: Program, part: Block | Box, sides: MovingSides, options: SolveOptions
) -> float:
    """The least amount by which these sides must move, in the limit's own unit."""
    amount = 0.0
    if isinstance(part, Box):
        # Boxes stay hard in the phase-one problem, so start where this one meets the others.
        lower, upper = rest.hard_bounds
        crossings = np.maximum(lower - part.upper, part.lower - upper) / part.size
        amount = max(float(crossings.max()), 0.0)
        if not rest.rows and not rest.blocks:
            return amount
    for _ in range(NEWTON_STEPS):
        least = least_violation(_with_added(rest, _moved(part, amount, sides)), options)
        if not violates(least):
            return amount
        duals = least.box_duals[-1] * part.size if isinstance(part, Box) else least.block_duals[-1]
        rate = sides.descent_rate(duals)
        if rate <= 0:
            break
        amount -= least.objective / rate  # the objective is minus the violation
    raise CheckFailedError("no least widening found")


def _moved(part: Block | Box, amount: float, sides: MovingSides) -> Block | Box:
    step = amount * (part.size if isinstance(part, Box) else 1.0)
    return part._replace(
        lower=part.lower - step if sides.lower else part.lower,
        upper=part.upper + step if sides.upper else part.upper,
    )


def _with_added(program: Program, *parts: Row | Block | Box) -> Program:
    return program.with_parts((*program.parts, *parts))
