"""Restates a program in the forms that `measures.py` can track as orders change.

tax, realised gains        exact piecewise linear terms, which may be nonconvex
large holdings             linear limits, once it is fixed which holdings may be large
group limits               a row for each group, unless there are very many
scenario risk, and any     its tangent at the target. `cutting_planes` adds the tangent at
other nonseparable form    orders that break the true limit
a plan's later periods     their slope at the target
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from service.construction.nonconvex.lots import LotTerms, with_lot_centres
from service.construction.optimum import Solved
from service.construction.orders.grid import SLACK
from service.construction.orders.measures import TREATMENTS, Treatment
from service.model import forms
from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.program import Block, ObjectiveTerm, Program, Row
from service.model.separable_terms import SeparableTerms

# A row for each group is more exact than one sum of violations, but each row slows every move.
_MOST_GROUP_ROWS = 100
# Of a typical asset's volatility. It keeps the curvature finite at a target without risk.
_LEAST_RISK = 0.01
# A cut is tightened by this multiple of the tangents' error. It is above 1 since the next orders
# will have an error of their own; a much larger one would cut off good orders.
_TIGHTENING = 1.2


@dataclass(frozen=True)
class ApproximatedLimits:
    """The hard limits form(w) <= upper that the local search knows only by a linear model. Each is
    given here as its true form and its upper bound."""

    convex: tuple[tuple[forms.Nonseparable, float], ...] = ()
    large_holdings: tuple[tuple[forms.LargeHoldingsSum, float], ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "ApproximatedLimits":
        convex = tuple(
            (form, float(limit.upper))
            for _, limit, form in problem.limits_of(forms.Nonseparable)
            if TREATMENTS[form] is Treatment.TANGENT and not limit.soft and limit.upper < inf
        )
        large_holdings = tuple(
            (form, float(limit.upper))
            for _, limit, form in problem.limits_of(forms.LargeHoldingsSum)
            if not limit.soft and limit.upper < inf
        )
        return cls(convex, large_holdings)

    def __bool__(self) -> bool:
        return bool(self.convex or self.large_holdings)

    def hold(self, weights: Vector) -> bool:
        return all(
            form.value(weights) <= upper + SLACK * form.scale()
            for limits in (self.convex, self.large_holdings)
            for form, upper in limits
        )


def with_tax_terms(problem: Problem, program: Program) -> Program:
    """Adds tax to the objective, and a row for each cap on gains. Their kinks may be concave."""
    if problem.tax is not None:
        program = with_lot_centres(program, problem.tax.tax)
        tax = LotTerms.of(problem.tax.tax, problem.objective.tax_scale, program.centres)
        tax.exact.add_to(program.separable, 1.0)
    rows = list(program.rows)
    for index, limit, form in problem.limits_of(forms.LotSum):
        gains = LotTerms.of(form, 1.0, program.centres).exact
        rows.append(Row(gains, -inf, float(limit.upper), limit.priority, scale=1.0, limit=index))
    return replace(program, rows=tuple(rows))


def with_large_holdings_as_in(problem: Problem, program: Program, weights: Vector) -> Program:
    """Makes each `large_holdings` limit linear: only what is large in `weights` may be large.

    That is stricter than the limit itself, which would let another holding take its place.
    """
    rows, blocks = list(program.rows), list(program.blocks)
    for index, limit, form in problem.limits_of(forms.LargeHoldingsSum):
        if limit.upper < inf:
            signs = np.sign(form.large(weights))
            total = form.groups.weighted(signs)
            rows.append(Row(total, -inf, float(limit.upper), priority=inf, scale=1.0, limit=index))
            lower = np.where(signs == -1, -inf, -form.above)
            upper = np.where(signs == 1, inf, form.above)
            blocks.append(Block(lower, upper, inf, index, form.groups))
    return replace(program, rows=tuple(rows), blocks=tuple(blocks))


def with_few_groups_as_rows(program: Program, solved: Solved | None) -> tuple[Program, Vector]:
    """The program with each small block split into rows, and the dual of each of its rows.

    A large block stays. It gains a row without bounds, whose form is the groups' sums times their
    duals and whose own dual is 1, so that the block still enters the Lagrangian.
    """
    rows, blocks, row_duals, block_duals = list(program.rows), [], {}, {}
    if solved is not None:
        original, solution = solved.program, solved.solution
        row_duals = {x.limit: float(solution.row_duals[j]) for j, x in enumerate(original.rows)}
        block_duals = {x.limit: solution.block_duals[b] for b, x in enumerate(original.blocks)}
    duals = [row_duals.get(row.limit, 0.0) for row in rows]
    for block in program.blocks:
        group_duals = block_duals.get(block.limit, np.zeros(block.lower.size))
        if (bounded := np.flatnonzero(block.bounded)).size <= _MOST_GROUP_ROWS:
            rows += map(block.row, bounded.tolist())
            duals += group_duals[bounded].tolist()
        else:
            blocks.append(block)
            weighted = block.form.weighted(group_duals)
            rows.append(Row(weighted, -inf, inf, priority=0.0, scale=1.0, limit=block.limit))
            duals.append(1.0)
    return replace(program, rows=tuple(rows), blocks=tuple(blocks)), np.array(duals)


def about_target(program: Program, solved: Solved | None, target: Vector) -> Program:
    """Replaces each form that cannot be tracked by its tangent at the target: the minorant that the
    solve's duals chose, if there is one. If the objective is then left without a variance, the
    variance about the target supplies the lost curvature."""
    if solved is None:
        rows = [
            row._replace(form=form.minorant(None, target)) for _, row, form in _untracked(program)
        ]
        tracked = [row for row in program.rows if TREATMENTS[row.form] is not Treatment.TANGENT]
        return replace(program, rows=(*tracked, *rows)) if rows else program
    solution = solved.solution
    if solution.later_slopes is not None:
        program = program.tilted(solution.later_slopes)
    row_of_limit = {row.limit: j for j, row in enumerate(solved.program.rows)}
    rows = list(program.rows)
    linearised = [term for term in program.objective_terms if not _separates(term)]
    for j, row, form in _untracked(program):
        number = row_of_limit[row.limit]
        rows[j] = row._replace(form=solution.minorants.get(number) or form.minorant(None, target))
        linearised.append(ObjectiveTerm(form, solution.row_duals[number]))
    if not linearised:
        return program
    program = replace(_with_objective_tangents(program, solved, target), rows=tuple(rows))
    return program if program.risk_aversion else _with_tracking_error(program, linearised, target)


def cutting_planes(
    given: Program, model: Program, weights: Vector, tightened: bool = True
) -> list[Row]:
    """The tangent at `weights` of each hard row of `given` that they break, among the rows that
    `model` has only as tangents.

    If `tightened`, a tangent's bound is lowered by a little more than the model's error at these
    weights. That takes fewer cuts to get within the limit, but also cuts off weights that keep it.
    """
    cuts = []
    for _, row, form in _untracked(given):
        if row.priority == inf and row.violation(value := form.value(weights)):
            upper = row.upper
            if tightened:
                tangents = [x for x in model.rows if x.limit == row.limit]
                error = value - max(x.form.value(weights) for x in tangents)
                upper = min(*(x.upper for x in tangents), row.upper - _TIGHTENING * error)
            cuts.append(row._replace(form=form.minorant(None, weights), upper=upper))
    return cuts


def _untracked(program: Program) -> list[tuple[int, Row, forms.Nonseparable]]:
    """The rows that go by tangents, each with its number and its form."""
    rows = program.rows_of(forms.Nonseparable)
    return [(j, row, form) for j, row, form in rows if TREATMENTS[form] is Treatment.TANGENT]


def _separates(term: ObjectiveTerm) -> bool:
    return TREATMENTS[term.form] is Treatment.SEPARABLE


def _with_objective_tangents(program: Program, solved: Solved, target: Vector) -> Program:
    """Moves the tangent of each objective term that does not separate by asset into the separable
    terms. The constant is changed so that the objective keeps its value at the target."""
    separable, constant = program.separable.copy(), program.constant
    for number, term in enumerate(program.objective_terms):
        if _separates(term):
            continue
        form, coefficient = term
        tangent = solved.solution.minorants.get(~number) or forms.Linear(form.gradient(target))
        tangent.add_to(separable, coefficient)
        constant -= coefficient * form.value(target)
        if second_order := _SECOND_ORDER_TERMS.get(form):
            second_order(form, target).add_to(separable, coefficient)
    constant += float((separable.values(target) - program.separable.values(target)).sum())
    kept = tuple(filter(_separates, program.objective_terms))
    return replace(program, separable=separable, objective_terms=kept, constant=constant)


def _with_tracking_error(
    program: Program, linearised: list[ObjectiveTerm], target: Vector
) -> Program:
    """Adds a multiple of the variance of w - target to the objective.

    A volatility s rises by about variance(d) / (2 s) for a step d that its tangent does not see.
    Each linearised form of value v is taken to curve as max(|v| / s, 1) times the volatility does.
    """
    risk, separable = program.risk, program.separable
    volatility = max(risk.value(target), _LEAST_RISK * risk.scale())
    sizes = (
        coefficient * max(abs(form.value(target)), volatility)
        for form, coefficient in linearised
        if form not in _SECOND_ORDER_TERMS
    )
    centres = np.vstack((separable.centres, target))
    return replace(
        program,
        separable=SeparableTerms(centres, np.vstack((separable.coefficients, 0 * target))),
        risk=forms.Risk(risk.model, 0.0, len(separable.centres), target),
        risk_aversion=sum(sizes) / (2 * volatility**2),
    )


def _barrier_second_order(form: forms.LogBarrier, target: Vector) -> forms.SeparableSum:
    """sum_i budgets_i (w_i - target_i)^2 / (2 target_i^2), from the logarithms' Taylor series."""
    squares = form.budgets / np.where(form.budgets > 0, 2 * target**2, 1.0)
    return forms.SeparableSum(None, 0, target, squares=squares)


# The forms whose own curvature is known and separates by asset.
_SECOND_ORDER_TERMS: forms.FormTable[Callable[[Any, Vector], forms.SeparableSum]]
_SECOND_ORDER_TERMS = forms.FormTable({forms.LogBarrier: _barrier_second_order})
