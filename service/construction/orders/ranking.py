"""What makes one set of orders better than another.

Each limit becomes one or more ranges, lower_j <= q_j <= upper_j, on the sums of `measures.py`. With
v_j the violation of range j, orders are judged by two numbers:

    shortfall = sum_j factor_j v_j / scale_j           over the hard ranges
    loss      = -objective + sum_j penalty_j v_j       over all ranges

The shortfall comes first. If it cannot be brought to zero, the factors rank the levels: first no
overdraft, then no breach of a hard limit, then no remainder of cash.
"""

from enum import IntEnum
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.orders.grid import SLACK
from service.construction.orders.measures import (
    ASSET_VIOLATION,
    GROSS_CASH,
    NET_CASH,
    SEPARABLE_LOSS,
    Measures,
)
from service.model.account import cash_weight
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import HARD_TOLERANCE, Program, Row

# A hundredth of a cent in ten billion: the fill allows cash no tolerance, so this is only enough
# for rounding error.
_CASH_SLACK = 1e-14
# As a weight. A range that is narrower than the tolerance of a hard limit is an equality.
_EQUALITY_WIDTH = 1e-9
# What a violation weighs at each `Level`. The steps are wide enough to order the levels for any
# violations that matter, and narrow enough that float64 still sees the lowest level.
_LEVEL_FACTORS = np.array([0.0, 1.0, 1e6, 1e12])
# So large that no other sum is worth a larger violation of an asset's own limits.
_ASSET_EMPHASIS = 1e3
# In the objective's typical slopes: the penalty for missing one limit for the sake of a higher one.
# It must exceed whatever the objective would gain by missing it further.
_VIOLATION_PENALTY = 1e3
# A remainder must be strictly less than the dearest lot, also after rounding error.
_JUST_UNDER = 1 - 1e-9


class Level(IntEnum):
    """How grave it is to miss a range. A lower level gives way to a higher one."""

    SOFT = 0  # only penalised in the objective
    REMAINDER = 1  # cash is outside its limit, but harmlessly
    BREACH = 2  # any other miss of a hard limit
    OVERDRAFT = 3  # cash is below both zero and its hard floor


class _Range(NamedTuple):
    """lower <= the sum in `column` <= upper. For a variance, the bounds are on the risk."""

    column: int
    lower: float
    upper: float
    level: int
    scale: float = 1.0  # a typical slope of the sum, per unit of weight
    penalty: float = 0.0  # what the objective pays for each unit outside
    dual: float = 0.0  # at the target


class Ranking:
    """The R ranges on the sums. Methods take the sums' values, of shape (columns,) or (m, columns).

    strict       (2, R) the lower and upper bounds that the limits state, with room for rounding
    bounds       (2, R) those that the search works to, which may be looser
    widths       (R,) upper less lower, as a weight
    typical_lot  the median weight of a lot, among the assets that are held or traded
    """

    def __init__(self, measures: Measures, program: Program, row_duals: Vector) -> None:
        self._measures, self._aversion = measures, program.risk_aversion
        self._objective_risk = measures.risks.get(program.risk.key)
        grid = measures.grid
        used = (grid.target != 0) | (grid.target != grid.holdings)
        self.typical_lot = float(
            np.median(grid.lot_weights[used] if used.any() else grid.lot_weights)
        )
        ranges = self._all_ranges(program, row_duals)
        columns, lowers, uppers, levels, scales, penalties, duals = np.array(ranges).T
        self.columns, self.levels = columns.astype(int), levels.astype(int)
        self.scales, self._penalties, self._duals = scales, penalties, duals
        self._cash: Mask = (self.columns == NET_CASH) | (self.columns == GROSS_CASH)
        slack = np.where(self._cash, _CASH_SLACK, SLACK * self.scales)
        self.strict: Matrix = np.array([lowers - slack, uppers + slack])
        self.bounds = self.strict.copy()
        self.hard: Mask = self.levels > Level.SOFT
        # A min and a max that are given as two limits make one range.
        same_sum = (self.columns[:, None] == self.columns) & (self.levels[:, None] == self.levels)
        lower, upper = np.where(same_sum, lowers, -inf), np.where(same_sum, uppers, inf)
        self.widths: Vector = (upper.min(axis=1) - lower.max(axis=1)) / self.scales
        self.equalities: Mask = self.hard & (self.widths <= _EQUALITY_WIDTH)
        self._emphasis = (
            np.where(self.columns == ASSET_VIOLATION, _ASSET_EMPHASIS, 1.0) / self.scales
        )
        self.shortfall_factors: Vector = self.hard * self._emphasis
        self._violation_penalties = _VIOLATION_PENALTY * program.scale * self.shortfall_factors

    def _all_ranges(self, program: Program, row_duals: Vector) -> list[_Range]:
        measures, grid = self._measures, self._measures.grid
        ranges = [_Range(ASSET_VIOLATION, -inf, grid.least_violation, Level.BREACH)]
        for row, dual in zip(program.rows, row_duals.tolist(), strict=True):
            ranges += self._row_ranges(row, dual)
        for block in program.blocks:
            # A block's column is the sum of its groups' violations.
            hard = block.priority == inf
            level = Level.BREACH if hard else Level.SOFT
            penalty = program.scale if hard else block.priority
            ranges.append(_Range(measures.column(block.form), -inf, 0.0, level, penalty=penalty))
        for form, fewest, most in measures.counts:
            ranges.append(_Range(measures.column(form), fewest, most, Level.BREACH))
        has_floor = any(x.level == Level.OVERDRAFT for x in ranges)
        if not has_floor and cash_weight(grid.target) > -HARD_TOLERANCE:
            # No floor was set, but orders do not borrow if their target does not.
            ranges.append(_Range(NET_CASH, 0.0, inf, Level.REMAINDER))
        return ranges

    def _row_ranges(self, row: Row, dual: float) -> list[_Range]:
        """One range, except that a hard limit on cash has one for each level of missing it."""
        cash = self._measures.is_cash(row)
        column = NET_CASH if cash else self._measures.column(row.form)
        # A hard limit's penalty is its dual, so that the objective gains nothing by missing it.
        whole = _Range(
            column, row.lower, row.upper, Level.BREACH, row.scale, penalty=abs(dual), dual=dual
        )
        if row.priority < inf:
            return [whole._replace(level=Level.SOFT, penalty=row.priority)]
        if not cash:
            return [whole]
        dearest = float(self._measures.grid.lot_weights.max()) * _JUST_UNDER
        ranges = [whole._replace(level=Level.REMAINDER)]
        if row.upper < inf:
            ranges.append(_Range(NET_CASH, -inf, row.upper + dearest, Level.BREACH))
        if row.lower > 0:
            ranges.append(_Range(GROSS_CASH, row.lower, inf, Level.BREACH))
        if row.lower > -inf:
            ranges.append(_Range(NET_CASH, min(row.lower, 0.0), inf, Level.OVERDRAFT))
        return ranges

    def rank_levels(self) -> None:
        """Makes a violation outweigh any at the levels below it. The lower levels are still
        missed by as little as will do, whatever the objective would gain."""
        self.shortfall_factors = _LEVEL_FACTORS[self.levels] * self._emphasis
        self._penalties = self._penalties + self._violation_penalties

    def loosen(self, which: Mask) -> None:
        """Lets these ranges be missed by half a typical lot, since whole lots seldom meet a
        narrow range. Cash may instead be a whole lot too high, and no lower than before."""
        allowance = 0.5 * self.typical_lot * self.scales
        below, above = np.where(self._cash, 0.0, allowance), allowance * (1 + self._cash)
        self.bounds[:, which] = (self.strict + np.array([-below, above]))[:, which]

    def allow_no_worse_than(self, values: Vector) -> None:
        """Sets the bounds so that a hard range which holds at `values` must go on holding, and
        one which is missed may be missed by no more than it is, or than `loosen` allowed."""
        quantities, kept = self.quantities(values), ~self.missed(values)
        self.bounds[:, kept] = self.strict[:, kept]
        np.minimum(self.bounds[0], quantities, out=self.bounds[0], where=self.hard)
        np.maximum(self.bounds[1], quantities, out=self.bounds[1], where=self.hard)

    def quantities(self, values: Matrix) -> Matrix:
        """What each range bounds, of shape (..., R): its sum, or for a variance the worst-case
        risk."""
        quantities = values[..., self.columns]
        for risk in self._measures.risks.values():
            volatility = np.sqrt(risk.worst_variance(values))
            quantities[..., self.columns == risk.variance] = volatility[..., None]
        return quantities

    def missed(self, values: Vector) -> Mask:
        """Which hard ranges do not hold, by their strict bounds."""
        return self.hard & (self.outside(self.quantities(values), self.strict) > 0)

    def outside(self, quantities: Matrix, bounds: Matrix) -> Matrix:
        """The violation of each range, in its own units."""
        excess: Matrix = np.maximum(bounds[0] - quantities, quantities - bounds[1])
        return np.maximum(excess, 0, out=excess)

    def judge(self, values: Matrix) -> tuple[Vector, Vector]:
        """The shortfall and the loss, as the module defines them."""
        outside = self.outside(self.quantities(values), self.bounds)
        loss = self._loss_without_penalties(values) + outside @ self._penalties
        return outside @ self.shortfall_factors, loss

    def target_loss(self, values: Vector) -> float:
        """The loss at the target's `values`. Its cash has not paid for its trades, and it pays
        penalties only for soft limits."""
        values = values.copy()
        values[NET_CASH] = values[GROSS_CASH]
        outside = self.outside(self.quantities(values), self.strict) * ~self.hard
        return float(self._loss_without_penalties(values) + outside @ self._penalties)

    def lagrangian(self, values: Matrix) -> Vector:
        """Minus the objective, plus each range's sum times its dual at the target. For a convex
        problem the target minimises it, so it shows what a move costs once other moves have
        restored the limits."""
        dual_terms: Vector = self.quantities(values) @ self._duals
        return self._loss_without_penalties(values) + dual_terms

    def _loss_without_penalties(self, values: Matrix) -> Vector:
        loss = values[..., SEPARABLE_LOSS]
        if (risk := self._objective_risk) is None:
            return loss
        return loss + self._aversion * risk.worst_variance(values)
