"""Which hard limits conflict, and the least widening of them all that ends it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from service.errors import TimeLimitError
from service.model.arrays import Mask, Vector, names_where
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.translation import to_program
from service.model.widening import Widening, padded, widened
from service.solvers import conic
from service.solvers.advice import Conflict
from service.solvers.cures import single_cures
from service.solvers.feasibility import (
    UNPRICED,
    crossed,
    infeasible,
    least_violation,
    narrowed,
    only,
    refutation,
)
from service.solvers.solution import CheckFailedError, SolveOptions

_MOST_CONIC_ENTRIES = 150_000


def find_conflict(
    problem: Problem, whole: Program, priced: Iterable[int], options: SolveOptions
) -> Conflict:
    """The limits that were `priced` in refuting the program spare most deletions."""
    program = whole.without_objective()
    limits = narrowed(
        frozenset(part.limit for part in program.parts) - {INTERNAL},
        frozenset((*(box.limit for box in program.boxes), *priced)) - {INTERNAL},
        lambda kept: infeasible(only(program, kept), options),
    )
    core = with_needed_rules(only(program, limits), lambda kept: infeasible(kept, options))
    lower, upper = core.hard_bounds
    groups = (core.blocks and refutation(core, options)) or {}
    boxes = list(zip(core.boxes, _assets_taking_part(core, options), strict=True))
    conflict = Conflict(
        limits=sorted(limits),
        assets=names_where(problem.assets, lower > upper),
        together=[],
        cures={},
        groups={limit: which for limit, which in groups.items() if which.ndim},
        rules={box.rule: which for box, which in boxes if box.rule},
        bounded={} if crossed(core) else {x.limit: y for x, y in boxes if x.limit != INTERNAL},
    )
    if not options.advise:
        return conflict
    try:
        together = widenings_at(program, _nearest_point(program, options))
        together = _without_idle_sides(problem, program, together, options)
    except TimeLimitError:
        return conflict.without_advice()
    cures = single_cures(problem, program, conflict.limits, options)
    return replace(conflict, together=together, cures=cures)


def with_needed_rules(program: Program, conflicts: Callable[[Program], bool]) -> Program:
    """The conflicting program, without each rule that the conflict is proven not to need."""
    for rule in [box for box in program.boxes if box.rule]:
        rest = program.with_parts(part for part in program.parts if part is not rule)
        with suppress(CheckFailedError):
            program = rest if conflicts(rest) else program
    return program


def _assets_taking_part(core: Program, options: SolveOptions) -> list[Mask]:
    """For each box, the assets whose bound crosses another box's, or else those whose bound has a
    multiplier in the proof of infeasibility. Failing both, all that it bounds."""
    lower, upper = core.hard_bounds
    found = [(box.lower > upper) | (box.upper < lower) for box in core.boxes]
    if core.boxes and not crossed(core):
        with suppress(CheckFailedError):
            found = list(np.abs(least_violation(core, options).box_duals) > UNPRICED)
    return [
        which if which.any() else np.isfinite(box.lower) | np.isfinite(box.upper)
        for box, which in zip(core.boxes, found, strict=True)
    ]


def _nearest_point(program: Program, options: SolveOptions) -> Vector:
    """Weights that keep the limits once these are widened as little as possible."""
    lower, upper = program.hard_bounds
    entries = program.size * (
        len(program.rows) + bool(program.risks) * len(program.risk.model.root.T)
    )
    if entries <= _MOST_CONIC_ENTRIES:
        return conic.widening.least_widened_point(program, options.deadline)
    # Too slow for a conic solver: per-asset bounds give way only where they cross.
    # A rule never gives way, so the two bounds meet within its own.
    fixed = program.with_parts(box for box in program.boxes if box.limit == INTERNAL).hard_bounds
    across = lower > upper
    lower, upper = lower.copy(), upper.copy()
    middle = (lower[across] + upper[across]) / 2
    lower[across] = upper[across] = np.clip(middle, fixed[0][across], fixed[1][across])
    return least_violation(replace(program, boxes=()).with_box(lower, upper), options).weights


def widenings_at(program: Program, point: Vector) -> list[Widening]:
    """Measured at `point`, so they suffice by construction."""
    needs: list[tuple[Widening, float]] = []
    for row in program.rows:
        value = row.form.value(point)
        sides = value < row.lower, value > row.upper
        needs.append((Widening(row.limit, row.violation(value), *sides), row.scale))
    for block in program.blocks:
        values = block.form.values(point)
        amount = float(block.violations(point).max())
        groups = block.lower - values > 1e-6 * amount, values - block.upper > 1e-6 * amount
        needs.append((Widening(block.limit, amount, *groups), 1.0))
    for box in program.boxes:
        below, above = (box.lower - point) / box.size, (point - box.upper) / box.size
        amount = float(max(below.max(), above.max(), 0.0))
        lower, upper = below > 1e-6 * amount, above > 1e-6 * amount
        if box.two_sided:
            lower, upper = np.zeros_like(lower), lower | upper
        needs.append((Widening(box.limit, amount, lower, upper), 1.0))
    needs = sorted((need for need in needs if need[0].limit != INTERNAL), key=lambda n: n[0].limit)
    noise = min(1e-9, 0.1 * max((need.amount / unit for need, unit in needs), default=0.0))
    return [
        need._replace(amount=padded(need.amount, unit))
        for need, unit in needs
        if need.amount > noise * unit
    ]


def _without_idle_sides(
    problem: Problem, program: Program, together: list[Widening], options: SolveOptions
) -> list[Widening]:
    """The nearest point may go short, say, only because that side was widened for free."""
    limits = {part.limit for part in program.parts}
    for index, widening in enumerate(together):
        if len(widening.sides) == 2:
            for one_sided in (widening._replace(lower=False), widening._replace(upper=False)):
                trial = [*together[:index], one_sided, *together[index + 1 :]]
                with suppress(CheckFailedError):  # both sides will do
                    if not infeasible(only(to_program(widened(problem, trial)), limits), options):
                        together = trial
                        break
    return together
