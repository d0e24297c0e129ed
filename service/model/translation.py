"""From a problem, in the paper's terms, to the canonical program that solvers take.

The problem maximises and the program minimises, so signs change here. Each convex limit becomes one
constraint, which keeps the limit's index so that its dual can be reported.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from service.model import forms, limits
from service.model.problem import Problem
from service.model.program import INTERNAL, NO_BOUND, Block, Box, ObjectiveTerm, Program, Row
from service.model.rules import rules_of
from service.model.separable_terms import SLOPE, Centre, SeparableTerms


def to_program(problem: Problem) -> Program:
    """The problem without its nonconvex limits, fixed fees and tax. For `max_sharpe`, the objective
    is the ratio's numerator, to which `construction/sharpe.py` adds a risk aversion."""
    objective, costs = problem.objective, problem.costs
    separable, trading = SeparableTerms.none(problem.centres), costs.of_trading(problem.holdings)
    # The fee is on the short part of a weight, which is (|w| - w) / 2.
    separable.kinks[Centre.ZERO] = objective.hold_scale / 2 * costs.short
    separable.coefficients[SLOPE] = -separable.kinks[Centre.ZERO]
    trading.add_to(separable, objective.trade_scale)
    goal = _goal(problem, separable)
    terms, constant = goal.terms, goal.constant
    if costs.other and objective.trade_scale > 0:
        other = forms.TradeCosts(costs.other, problem.holdings)
        terms += (ObjectiveTerm(other, objective.trade_scale),)
    if (
        trading.slopes is not None
    ):  # separable terms have slopes on weights, and these are on trades
        constant += objective.trade_scale * float(trading.slopes.dot(problem.holdings))
    rows, boxes, blocks = _constraints(problem)
    return Program(
        separable=separable,
        risk=goal.risk,
        risk_aversion=goal.risk_aversion,
        rows=rows,
        boxes=boxes,
        blocks=blocks,
        constant=constant,
        cash_return=goal.cash_return,
        objective_terms=terms,
    )


class _Goal(NamedTuple):
    """The fields of a program that depend on the kind of objective."""

    risk: forms.Risk
    risk_aversion: float
    terms: tuple[ObjectiveTerm, ...] = ()
    constant: float = 0.0
    cash_return: float = 0.0


def _goal(problem: Problem, separable: SeparableTerms) -> _Goal:
    """What is aimed at, apart from costs. The part that separates is added to `separable`."""
    objective = problem.objective
    risk = problem.worst_case_risk(objective.centre)
    if objective.seeks_return:
        mean = problem.expected_return(objective.centre)
        separable.coefficients[SLOPE] -= mean.coefficients
        separable.kinks[objective.centre] += problem.forecast.mean_uncertainty
        return _Goal(risk, objective.risk_aversion, constant=mean.constant, cash_return=mean.cash)
    if objective.kind == "min_scenario_risk":
        return _Goal(risk, 0.0, (ObjectiveTerm(problem.objective_risk, 1.0),))
    if objective.budgets is not None:
        terms: tuple[ObjectiveTerm, ...] = (ObjectiveTerm(risk, 1.0),)
        if objective.barrier_weight > 0:
            terms += (ObjectiveTerm(forms.LogBarrier(objective.budgets), objective.barrier_weight),)
        return _Goal(risk, 0.0, terms)
    if objective.distance == "relative":
        distance = problem.relative_distance
        distance.add_to(added := SeparableTerms.none(problem.centres), 1.0)
        separable.coefficients[:] += added.coefficients
        # Separable terms have no constant. What they lack shows where the distance is 0.
        return _Goal(risk, 0.0, constant=float(added.values(distance.origin).sum()))
    if problem.target is not None:
        risk = problem.worst_case_risk(problem.centre_at(problem.target))
    return _Goal(risk, 1.0)


def _constraints(problem: Problem) -> tuple[tuple[Row, ...], tuple[Box, ...], tuple[Block, ...]]:
    parts = [
        translate(problem, index, form)
        for index, form in enumerate(problem.limit_forms)
        if problem.limits[index].priority != 0 and (translate := _CONSTRAINTS.get(form))
    ]
    rows = [part for part in parts if isinstance(part, Row)]
    boxes = [part for part in parts if isinstance(part, Box)]
    blocks = [part for part in parts if isinstance(part, Block)]
    borrow = problem.objective.hold_scale * problem.costs.borrow
    if borrow > 0:
        # Paying for negative cash is a soft floor at zero.
        rows.append(Row(limits.Cash().form(problem), 0.0, inf, borrow, 1.0, INTERNAL))
    boxes += [Box(x.lower, x.upper, inf, INTERNAL, rule=x.name) for x in rules_of(problem)]
    return tuple(rows), tuple(boxes), tuple(blocks)


def _box(problem: Problem, index: int, form: forms.Elementwise) -> Box:
    """Bounds on the weights that are equivalent to the limit. A frozen asset is exempt."""
    limit = problem.limits[index]
    if form.size is None:
        lower, upper = form.origin + limit.lower, form.origin + limit.upper
    else:
        room = form.size * limit.upper
        room[room >= NO_BOUND] = inf
        lower, upper = form.origin - room, form.origin + room
    if problem.frozen is not None:
        lower[problem.frozen], upper[problem.frozen] = -inf, inf
    return Box(lower, upper, limit.priority, index, 1.0 if form.size is None else form.size)


def _block(problem: Problem, index: int, form: forms.GroupSums) -> Block | None:
    limit = problem.limits[index]
    lower, upper = (np.zeros(form.count) + bound for bound in (limit.lower, limit.upper))
    block = Block(lower, upper, limit.priority, index, form)
    return block if block.bounded.any() else None


def _row(problem: Problem, index: int, form: forms.ScalarForm) -> Row | None:
    limit, scale = problem.limits[index], form.scale()
    far = NO_BOUND * max(scale, 1.0)
    lower = float(limit.lower) if limit.lower > -far else -inf
    upper = float(limit.upper) if limit.upper < far else inf
    bounded = lower > -inf or upper < inf
    return Row(form, lower, upper, limit.priority, scale, index) if bounded else None


# The constraint that a limit becomes, or None if it bounds nothing. A nonconvex form has no entry,
# and is left to the search.
_CONSTRAINTS: forms.FormTable[Callable[[Problem, int, Any], Row | Block | Box | None]]
_CONSTRAINTS = forms.FormTable(
    {forms.Elementwise: _box, forms.GroupSums: _block, forms.ScalarForm: _row}
)
