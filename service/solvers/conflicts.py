"""Which hard limits conflict, and the least widening of them all that ends it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from service.model.arrays import Vector, names_where
from service.model.problem import Problem
from service.model.program import INTERNAL, Program
from service.model.translation import to_program
from service.model.widening import Widening, padded, widened
from service.solvers import conic
from service.solvers.advice import Conflict
from service.solvers.cures import single_cures
from service.solvers.feasibility import infeasible, least_violation, narrowed, only, refutation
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
    core = only(program, limits)
    lower, upper = core.hard_bounds
    groups = (core.blocks and refutation(core, options)) or {}
    together = widenings_at(program, _nearest_point(program, options))
    conflicting = sorted(limits)
    return Conflict(
        limits=conflicting,
        assets=names_where(problem.assets, lower > upper),
        groups={limit: which for limit, which in groups.items() if which.ndim},
        together=_without_idle_sides(problem, program, together, options),
        cures=single_cures(problem, program, conflicting, options),
    )


def _nearest_point(program: Program, options: SolveOptions) -> Vector:
    """Weights that keep the limits once these are widened as little as possible."""
    lower, upper = program.hard_bounds
    entries = program.size * (
        len(program.rows) + bool(program.risks) * len(program.risk.model.root.T)
    )
    if entries <= _MOST_CONIC_ENTRIES:
        return conic.widening.least_widened_point(program, options.deadline)
    # Too slow for a conic solver: per-asset bounds give way only where they cross.
    crossed = lower > upper
    lower, upper = lower.copy(), upper.copy()
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return least_violation(replace(program, boxes=()).with_box(lower, upper), options).weights


def widenings_at(program: Program, point: Vector) -> list[Widening]:
    """Measured at `point`, so they suffice by construction."""
    needs: list[tuple[Widening, float]] = []
    for row in program.rows:
        value = row.form.value(point)
        sides = value < row.lower, value > row.upper
        needs.append((Widening(row.limit, row.violation(value), *sides), row.unit))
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
