"""From a problem to its program."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from service.model import forms, limits
from service.model.problem import Problem
from service.model.program import INTERNAL, NO_BOUND, Block, Box, ObjectiveTerm, Program, Row
from service.model.rules import rules_of
from service.model.separable_terms import SLOPE, Centre, SeparableTerms


def to_program(problem: Problem) -> Program:
    """Leaves out nonconvex limits, fixed fees and tax. `max_sharpe` gives the ratio's numerator."""
    objective, costs = problem.objective, problem.costs
    own, trading = SeparableTerms.none(problem.centres), costs.of_trading(problem.holdings)
    # (-w)+ = (|w| - w) / 2
    own.kinks[Centre.ZERO] = objective.hold_scale / 2 * costs.short
    own.coefficients[SLOPE] = -own.kinks[Centre.ZERO]
    trading.add_to(own, objective.trade_scale)
    risk_aversion, constant, cash_return = 1.0, 0.0, 0.0
    risk = problem.worst_case_risk(objective.centre)
    charges: tuple[ObjectiveTerm, ...] = ()
    if objective.seeks_return:
        mean = problem.expected_return(objective.centre)
        own.coefficients[SLOPE] -= mean.coefficients
        own.kinks[objective.centre] += problem.forecast.mean_uncertainty
        risk_aversion, constant, cash_return = objective.risk_aversion, mean.constant, mean.cash
    elif objective.kind == "min_scenario_risk":
        risk_aversion, charges = 0.0, (ObjectiveTerm(problem.objective_risk, 1.0),)
    elif objective.budgets is not None:
        logs = ObjectiveTerm(forms.LogBarrier(objective.budgets), objective.barrier_weight)
        risk_aversion, charges = 0.0, (ObjectiveTerm(risk, 1.0), *[logs] * (logs.coefficient > 0))
    elif objective.distance == "relative":
        distance = problem.relative_distance
        distance.add_to(added := SeparableTerms.none(problem.centres), 1.0)
        own.coefficients[:] += added.coefficients
        # Own terms have no constant. What they lack shows at the target, where the distance is 0.
        risk_aversion, constant = 0.0, float(added.values(distance.origin).sum())
    elif problem.target is not None:
        risk = problem.worst_case_risk(problem.centre_at(problem.target))
    if costs.other and objective.trade_scale > 0:
        other = forms.TradeCosts(costs.other, problem.holdings)
        charges += (ObjectiveTerm(other, objective.trade_scale),)
    if trading.slopes is not None:
        constant += objective.trade_scale * float(trading.slopes.dot(problem.holdings))
    return Program(own, risk, risk_aversion, *_parts(problem), constant, cash_return, charges)


def _parts(problem: Problem) -> tuple[tuple[Row, ...], tuple[Box, ...], tuple[Block, ...]]:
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
