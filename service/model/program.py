"""The convex part of a problem in canonical form, which all solvers and their check share.

minimise    cost'w + sum_c kinks[c]'|w - centres[c]| + impact'|w - holdings|^(3/2)
            + risk_aversion * risk(w)^2 + the penalties of soft rows and boxes
subject to  the hard rows and boxes
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple, Self

import numpy as np

from service.model import forms, limits
from service.model.arrays import Matrix, Vector, filled, rms
from service.model.forms import Centre
from service.model.problem import Problem

HARD_TOLERANCE = 1e-9
NO_BOUND = 1e6  # a loose bound this many units away means none, and would only hurt accuracy
INTERNAL = -1  # the `limit` of a row or box that the caller did not write


class Row(NamedTuple):
    """lower <= form(w) <= upper. `limit` indexes the problem's limits."""

    form: forms.ScalarForm
    lower: float
    upper: float
    priority: float
    unit: float
    limit: int

    @property
    def tolerance(self) -> float:
        """1e-9; less when the quantity is small, more only past what float64 resolves."""
        return max(HARD_TOLERANCE * min(1.0, self.unit), 1e-13 * self.unit)

    def violation(self, value: float) -> float:
        return max(value - self.upper, self.lower - value, 0.0)


class Box(NamedTuple):
    """lower <= w <= upper. The limit's own quantity moves by 1 when w_i moves by `size`."""

    lower: Vector
    upper: Vector
    priority: float
    limit: int
    size: Vector | float = 1.0

    @property
    def two_sided(self) -> bool:
        """Whether both ends come from one `max` on a trade's size."""
        return isinstance(self.size, np.ndarray)


@dataclass(frozen=True)
class Program:
    centres: Matrix  # (3, n)
    cost: Vector
    kinks: Matrix  # (3, n)
    impact: Vector
    risk: forms.Risk
    risk_aversion: float
    rows: tuple[Row, ...]
    boxes: tuple[Box, ...]
    constant: float = 0.0  # the maximised objective is this minus the minimised one
    cash_return: float = 0.0

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def has_impact(self) -> bool:
        return bool(np.count_nonzero(self.impact))

    @cached_property
    def hard_bounds(self) -> tuple[Vector, Vector]:
        lower, upper = filled(self.size, -inf), filled(self.size, inf)
        for box in self.boxes:
            if box.priority == inf:
                np.maximum(lower, box.lower, out=lower)
                np.minimum(upper, box.upper, out=upper)
        # Bounds that meet but for rounding, as 0.3 - 0.1 and 0.2 do, fix the weight.
        if np.count_nonzero(crossed := lower > upper):
            np.copyto(lower, upper, where=crossed & (lower <= upper + 1e-12))
        return lower, upper

    @cached_property
    def risks(self) -> dict[Centre, forms.Risk]:
        """The distinct risk terms: total, active, both or neither."""
        used = [row.form for row in self.rows if isinstance(row.form, forms.Risk)]
        if self.risk_aversion > 0:
            used.append(self.risk)
        return {form.centre: form for form in used}

    @cached_property
    def unit(self) -> float:
        """The size of a typical slope of the objective. Solvers divide by it."""
        curvature = self.risk_aversion and 0.1 * self.risk_aversion * self.risk.unit() ** 2
        slope = max(rms(self.cost), rms(self.kinks.ravel()), 0.1 * rms(self.impact), curvature)
        if slope > 0:
            return slope
        soft = [row.priority * row.unit for row in self.rows] + [b.priority for b in self.boxes]
        return max((priority for priority in soft if priority < inf), default=0.0) or 1.0

    def with_box(self, lower: Vector, upper: Vector) -> Self:
        return replace(self, boxes=(*self.boxes, Box(lower, upper, inf, INTERNAL)))

    def without_objective(self) -> Self:
        """Only the hard limits."""
        return replace(
            self,
            cost=np.zeros(self.size),
            kinks=np.zeros_like(self.kinks),
            impact=np.zeros(self.size),
            risk_aversion=0.0,
            rows=tuple(row for row in self.rows if row.priority == inf),
            boxes=tuple(box for box in self.boxes if box.priority == inf),
            constant=0.0,
            cash_return=0.0,
        )

    def softened(self, priority: float) -> Self:
        """Always feasible while the boxes are: hard rows cost `priority` per unit instead."""
        rows = tuple(
            row._replace(priority=priority / row.unit) if row.priority == inf else row
            for row in self.rows
        )
        return replace(self, rows=rows)


def to_program(problem: Problem) -> Program:
    """Leaves out nonconvex limits. `max_sharpe` gives the ratio's numerator."""
    objective, costs = problem.objective, problem.costs
    kinks = np.zeros(problem.centres.shape)
    # (-w)+ = (|w| - w) / 2
    kinks[Centre.ZERO] = objective.hold_scale / 2 * costs.short
    cost = -kinks[Centre.ZERO]
    kinks[Centre.HOLDINGS] = objective.trade_scale * costs.half_spread
    risk_aversion, constant, cash_return = 1.0, 0.0, 0.0
    if objective.kind != "min_variance":
        mean = problem.expected_return(objective.centre)
        cost -= mean.coefficients
        kinks[objective.centre] += problem.forecast.mean_uncertainty
        risk_aversion, constant, cash_return = objective.risk_aversion, mean.constant, mean.cash
    rows, boxes = _rows_and_boxes(problem)
    return Program(
        centres=problem.centres,
        cost=cost,
        kinks=kinks,
        impact=objective.trade_scale * costs.impact,
        risk=problem.worst_case_risk(objective.centre),
        risk_aversion=risk_aversion,
        rows=tuple(rows),
        boxes=tuple(boxes),
        constant=constant,
        cash_return=cash_return,
    )


def _rows_and_boxes(problem: Problem) -> tuple[list[Row], list[Box]]:
    rows, boxes = [], []
    for index, (limit, form) in enumerate(zip(problem.limits, problem.limit_forms, strict=True)):
        if limit.priority == 0:
            continue
        if isinstance(form, forms.Each):
            boxes.append(_box(problem, index, form))
        elif isinstance(form, forms.ScalarForm):
            unit = form.unit()
            far = NO_BOUND * max(unit, 1.0)
            lower = float(limit.lower) if limit.lower > -far else -inf
            upper = float(limit.upper) if limit.upper < far else inf
            if lower > -inf or upper < inf:
                rows.append(Row(form, lower, upper, limit.priority, unit, index))
    borrow = problem.objective.hold_scale * problem.costs.borrow
    if borrow > 0:
        # Paying for negative cash is a soft floor at zero.
        rows.append(Row(limits.Cash().form(problem), 0.0, inf, borrow, 1.0, INTERNAL))
    if problem.frozen is not None:
        room = np.where(problem.frozen, 0.0, inf)
        boxes.append(Box(problem.holdings - room, problem.holdings + room, inf, INTERNAL))
    return rows, boxes


def _box(problem: Problem, index: int, form: forms.Each) -> Box:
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
