"""Find which hard limits conflict, and the least joint widening that lets all the limits hold.

The conflict is an irreducible infeasible subset, found by a deletion filter that starts from the
limits in the certificate of infeasibility. The joint widening is measured at the weights which
minimise the sum of the amounts by which limits must move, each in its own scale.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from service.errors import TimeLimitError
from service.model.arrays import Mask, Vector, names_where
from service.model.problem import Problem
from service.model.program import INTERNAL, Block, Box, Program, Row
from service.model.translation import to_program
from service.model.widening import Widening, padded, widened
from service.solvers import conic
from service.solvers.advice import Conflict
from service.solvers.cures import single_cures
from service.solvers.feasibility import (
    NEGLIGIBLE_DUAL,
    bounds_cross,
    infeasible,
    least_violation,
    narrowed,
    refutation,
    with_only_limits,
)
from service.solvers.solution import CheckFailedError, SolveOptions

# The most entries of dense rows and risk loadings for which a conic solver finds the joint
# widening. A larger program would take it too long, and gets a widening that may not be the least.
_MOST_CONIC_ENTRIES = 150_000
# An asset's or a group's bound moves only if it is missed by this share of the limit's largest
# miss. Less is taken for a solver's error, and naming it would only lengthen the advice.
_LEAST_SHARE_OF_MISS = 1e-6
# A miss of up to this many scales is a solver's error, and its limit is not widened.
_NEGLIGIBLE_MISS = 1e-9
# In a very narrow conflict every miss is that small, so one over this share of the largest counts.
_NOTABLE_SHARE = 0.1


def find_conflict(
    problem: Problem, whole: Program, certified: Iterable[int], options: SolveOptions
) -> Conflict:
    """A conflict of the infeasible program `whole`, with advice if the options ask for it.
    `certified` are the limits that have a dual in the certificate, from `refutation`."""
    program = whole.without_objective()
    conflict = _irreducible_conflict(problem, program, certified, options)
    if not options.advise:
        return conflict
    try:
        together = widenings_at(program, _least_widened_point(program, options))
        together = _without_needless_sides(problem, program, together, options)
    except TimeLimitError:
        return conflict.without_advice()
    cures = single_cures(problem, program, conflict.limits, options)
    return replace(conflict, together=together, cures=cures)


def _irreducible_conflict(
    problem: Problem, program: Program, certified: Iterable[int], options: SolveOptions
) -> Conflict:
    """The limits that conflict, with the rules, groups and assets that take part; and no advice."""
    limits = narrowed(
        conflict=frozenset(part.limit for part in program.parts) - {INTERNAL},
        suspects=frozenset((*(box.limit for box in program.boxes), *certified)) - {INTERNAL},
        conflicts=lambda kept: infeasible(with_only_limits(program, kept), options),
    )
    core = with_needed_rules(
        with_only_limits(program, limits), lambda kept: infeasible(kept, options)
    )
    lower, upper = core.hard_bounds
    certificate = refutation(core, options) if core.blocks else None
    boxes = list(zip(core.boxes, _assets_taking_part(core, options), strict=True))
    assets_by_limit = {box.limit: which for box, which in boxes if box.limit != INTERNAL}
    return Conflict(
        limits=sorted(limits),
        assets=names_where(problem.assets, lower > upper),
        together=[],
        cures={},
        groups={limit: which for limit, which in (certificate or {}).items() if which.ndim},
        rules={box.rule: which for box, which in boxes if box.rule},
        assets_by_limit={} if bounds_cross(core) else assets_by_limit,
    )


def with_needed_rules(program: Program, conflicts: Callable[[Program], bool]) -> Program:
    """The conflicting program, without each rule that the conflict is proven not to need."""
    for rule in [box for box in program.boxes if box.rule]:
        rest = program.with_parts(part for part in program.parts if part is not rule)
        with suppress(CheckFailedError):
            program = rest if conflicts(rest) else program
    return program


def _assets_taking_part(core: Program, options: SolveOptions) -> list[Mask]:
    """For each box, the assets whose bound crosses another box's, or else those whose bound has a
    dual in the proof of infeasibility. Failing both, all that it bounds."""
    lower, upper = core.hard_bounds
    found = [(box.lower > upper) | (box.upper < lower) for box in core.boxes]
    if core.boxes and not bounds_cross(core):
        with suppress(CheckFailedError):
            found = list(np.abs(least_violation(core, options).box_duals) > NEGLIGIBLE_DUAL)
    return [
        which if which.any() else np.isfinite(box.lower) | np.isfinite(box.upper)
        for box, which in zip(core.boxes, found, strict=True)
    ]


def _least_widened_point(program: Program, options: SolveOptions) -> Vector:
    """Weights that keep the limits once these are widened as little as possible."""
    lower, upper = program.hard_bounds
    factors = len(program.risk.model.root.T) if program.risks else 0
    entries = program.size * (len(program.rows) + factors)
    if entries <= _MOST_CONIC_ENTRIES:
        return conic.widening.least_widened_point(program, options.deadline)
    # Too slow for a conic solver: per-asset bounds give way only where they cross.
    # A rule never gives way, so the two bounds meet within its own.
    rules = program.with_parts(box for box in program.boxes if box.limit == INTERNAL)
    floor, ceiling = rules.hard_bounds
    crossing = lower > upper
    lower, upper = lower.copy(), upper.copy()
    middle = (lower[crossing] + upper[crossing]) / 2
    lower[crossing] = upper[crossing] = np.clip(middle, floor[crossing], ceiling[crossing])
    return least_violation(replace(program, boxes=()).with_box(lower, upper), options).weights


def widenings_at(program: Program, point: Vector) -> list[Widening]:
    """The widenings that let the weights `point` keep the program's limits, in the limits' order.
    They are measured there, so they suffice by construction."""
    misses = [
        *((_row_miss(row, point), row.scale) for row in program.rows),
        *((_block_miss(block, point), 1.0) for block in program.blocks),
        *((_box_miss(box, point), 1.0) for box in program.boxes),
    ]
    misses = [(miss, scale) for miss, scale in misses if miss.limit != INTERNAL]
    misses.sort(key=lambda pair: pair[0].limit)
    largest = max((miss.amount / scale for miss, scale in misses), default=0.0)
    noise = min(_NEGLIGIBLE_MISS, _NOTABLE_SHARE * largest)
    return [
        miss._replace(amount=padded(miss.amount, scale))
        for miss, scale in misses
        if miss.amount > noise * scale
    ]


def _row_miss(row: Row, point: Vector) -> Widening:
    value = row.form.value(point)
    return Widening(row.limit, row.violation(value), value < row.lower, value > row.upper)


def _block_miss(block: Block, point: Vector) -> Widening:
    values = block.form.values(point)
    amount = float(block.violations(point).max())
    noise = _LEAST_SHARE_OF_MISS * amount
    return Widening(block.limit, amount, block.lower - values > noise, values - block.upper > noise)


def _box_miss(box: Box, point: Vector) -> Widening:
    below, above = (box.lower - point) / box.size, (point - box.upper) / box.size
    amount = float(max(below.max(), above.max(), 0.0))
    noise = _LEAST_SHARE_OF_MISS * amount
    lower, upper = below > noise, above > noise
    if box.two_sided:  # the limit has only a max, from which both of the box's ends come
        lower, upper = np.zeros_like(lower), lower | upper
    return Widening(box.limit, amount, lower, upper)


def _without_needless_sides(
    problem: Problem, program: Program, together: list[Widening], options: SolveOptions
) -> list[Widening]:
    """Makes each two-sided widening one-sided, if that is enough. One amount moves both of a
    limit's sides, so the least widened point may go short, say, only because that cost nothing."""
    limits = {part.limit for part in program.parts}
    for index, widening in enumerate(together):
        if len(widening.sides) == 2:
            for one_sided in (widening._replace(lower=False), widening._replace(upper=False)):
                trial = [*together[:index], one_sided, *together[index + 1 :]]
                with suppress(CheckFailedError):  # both sides will do
                    if not infeasible(
                        with_only_limits(to_program(widened(problem, trial)), limits), options
                    ):
                        together = trial
                        break
    return together
