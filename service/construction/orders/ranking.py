"""What makes one set of orders better than another.

First no overdraft, then no breach of a hard limit, then no remainder of cash, then the objective.
"""

from enum import IntEnum
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.orders.grid import SLACK
from service.construction.orders.measures import GROSS_CASH, NET_CASH, OWN_LOSS, OWN_MISS, Measures
from service.model.account import cash_weight
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import Program, Row

_CASH_SLACK = 1e-14  # a hundredth of a cent in ten billion
_EQUALITY = 1e-9  # the width of a range that is one, in its limit's unit
_RANKS = np.array([0.0, 1.0, 1e6, 1e12])  # what a miss weighs at each level
_OWN_EMPHASIS = 1e3  # so that no other sum is worth a larger miss of an asset's own limits
_HARM = 1e3  # in the objective's slopes: the price of missing one limit for the sake of a higher


class Level(IntEnum):
    SOFT = 0
    REMAINDER = 1
    BREACH = 2
    OVERDRAFT = 3


class _Range(NamedTuple):
    column: int
    lower: float
    upper: float
    level: int
    unit: float = 1.0
    price: float = 0.0  # what the objective pays for each unit outside
    dual: float = 0.0


class Ranking:
    """Ranges on the sums. Methods take the sums' values: one row, or many."""

    def __init__(self, measures: Measures, program: Program, row_duals: Vector) -> None:
        self._measures, self._aversion = measures, program.risk_aversion
        self._objective_risk = measures.risks.get(program.risk.key)
        grid = measures.grid
        used = (grid.target != 0) | (grid.target != grid.held)
        self.typical_lot = float(np.median(grid.lot[used] if used.any() else grid.lot))
        ranges = [_Range(OWN_MISS, -inf, grid.least_miss, Level.BREACH)]
        for row, dual in zip(program.rows, row_duals.tolist(), strict=True):
            ranges += self._ranges(row, dual)
        for block in program.blocks:  # the sum of its violations
            level, price = (
                (Level.BREACH, program.scale)
                if block.priority == inf
                else (Level.SOFT, block.priority)
            )
            ranges.append(_Range(measures.column(block.form), -inf, 0.0, level, 1.0, price))
        for form, fewest, most in measures.counts:
            ranges.append(_Range(measures.column(form), fewest, most, Level.BREACH))
        if cash_weight(grid.target) > -1e-9 and all(r.level != Level.OVERDRAFT for r in ranges):
            # No floor was set, but orders do not borrow if their target does not.
            ranges.append(_Range(NET_CASH, 0.0, inf, Level.REMAINDER))
        table = np.array(ranges).T
        self.columns, self.levels = table[0].astype(int), table[3].astype(int)
        self.units, self._prices, self._duals = table[4:]
        self._cash: Mask = (self.columns == NET_CASH) | (self.columns == GROSS_CASH)
        slack = np.where(self._cash, _CASH_SLACK, SLACK * self.units)
        self.strict: Matrix = np.array([table[1] - slack, table[2] + slack])
        self.bounds = self.strict.copy()
        self.hard: Mask = self.levels > Level.SOFT
        # A min and a max that are given as two limits make one range.
        alike = (self.columns[:, None] == self.columns) & (self.levels[:, None] == self.levels)
        lower, upper = np.where(alike, table[1], -inf), np.where(alike, table[2], inf)
        self.widths: Vector = (upper.min(axis=1) - lower.max(axis=1)) / self.units
        self.equalities: Mask = self.hard & (self.widths <= _EQUALITY)
        self._emphasis = np.where(self.columns == OWN_MISS, _OWN_EMPHASIS, 1.0) / self.units
        self.weights: Vector = self.hard * self._emphasis
        self._harm = _HARM * program.scale * self.weights

    def _ranges(self, row: Row, dual: float) -> list[_Range]:
        cash = self._measures.is_cash(row)
        column = NET_CASH if cash else self._measures.column(row.form)
        if row.priority < inf:
            return [_Range(column, row.lower, row.upper, Level.SOFT, row.scale, row.priority, dual)]
        # A hard limit is priced at its dual, so that the objective gains nothing by missing it.
        whole = _Range(column, row.lower, row.upper, Level.BREACH, row.scale, abs(dual), dual)
        if not cash:
            return [whole]
        dearest = float(self._measures.grid.lot.max()) * (1 - 1e-9)
        ranges = [whole._replace(level=Level.REMAINDER)]
        if row.upper < inf:
            ranges.append(_Range(NET_CASH, -inf, row.upper + dearest, Level.BREACH))
        if row.lower > 0:
            ranges.append(_Range(GROSS_CASH, row.lower, inf, Level.BREACH))
        if row.lower > -inf:
            ranges.append(_Range(NET_CASH, min(row.lower, 0.0), inf, Level.OVERDRAFT))
        return ranges

    def rank_levels(self) -> None:
        """From now on, a miss outweighs any at the levels below it; but those are missed by as
        little as will do, whatever the objective would gain."""
        self.weights = _RANKS[self.levels] * self._emphasis
        self._prices = self._prices + self._harm

    def forgive(self, which: Mask) -> None:
        """Stop chasing pennies: these may be missed by half a lot, or cash be a lot too high."""
        allowance = 0.5 * self.typical_lot * self.units
        below, above = np.where(self._cash, 0.0, allowance), allowance * (1 + self._cash)
        self.bounds[:, which] = (self.strict + np.array([-below, above]))[:, which]

    def settle_for(self, values: Vector) -> None:
        """From now on, what holds must hold, and what is missed may not be missed by more."""
        quantities, kept = self.quantities(values), ~self.missed(values)
        self.bounds[:, kept] = self.strict[:, kept]
        np.minimum(self.bounds[0], quantities, out=self.bounds[0], where=self.hard)
        np.maximum(self.bounds[1], quantities, out=self.bounds[1], where=self.hard)

    def quantities(self, values: Matrix) -> Matrix:
        """What each range bounds."""
        quantities = values[..., self.columns]
        for risk in self._measures.risks.values():
            volatility = np.sqrt(risk.worst_variance(values))
            quantities[..., self.columns == risk.variance] = volatility[..., None]
        return quantities

    def missed(self, values: Vector) -> Mask:
        """The hard ranges that do not hold, forgiven or not."""
        return self.hard & (self.outside(self.quantities(values), self.strict) > 0)

    def outside(self, quantities: Matrix, bounds: Matrix) -> Matrix:
        excess: Matrix = np.maximum(bounds[0] - quantities, quantities - bounds[1])
        return np.maximum(excess, 0, out=excess)

    def judge(self, values: Matrix) -> tuple[Vector, Vector]:
        """The weighted shortfall from the hard ranges, and minus the objective."""
        outside = self.outside(self.quantities(values), self.bounds)
        return outside @ self.weights, self._unpriced(values) + outside @ self._prices

    def ideal_loss(self, values: Vector) -> float:
        """Minus the objective of the target, whose cash has not yet paid for its trades."""
        values = values.copy()
        values[NET_CASH] = values[GROSS_CASH]
        outside = self.outside(self.quantities(values), self.strict) * ~self.hard
        return float(self._unpriced(values) + outside @ self._prices)

    def model(self, values: Matrix) -> Vector:
        """The loss in the quadratic model about the target, in which each limit has its price."""
        priced: Vector = self.quantities(values) @ self._duals
        return self._unpriced(values) + priced

    def _unpriced(self, values: Matrix) -> Vector:
        loss = values[..., OWN_LOSS]
        if (risk := self._objective_risk) is None:
            return loss
        return loss + self._aversion * risk.worst_variance(values)
