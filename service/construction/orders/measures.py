"""Every sum that the objective or a limit depends on, and how a changed order changes it.

The sums are the columns of one vector: those of assets' own terms, then variances, then sums of
the largest positions, then the violations of many groups, then linear sums.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.construction.orders.grid import Grid, Moves
from service.construction.orders.groups import outside, violation_changes
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.problem import Problem
from service.model.program import INTERNAL, Program, Row

OWN_LOSS, OWN_MISS, GROSS_CASH, NET_CASH = range(4)
# Where the objective is flat, this share of its typical slope keeps weights near the target.
_PULL = 1e-4


class RiskColumns(NamedTuple):
    form: forms.Risk
    variance: int
    robust: int  # the sum of volatility times size

    def worst_variance(self, values: Matrix) -> Vector:
        robust = self.form.uncertainty * values[..., self.robust] ** 2
        return np.maximum(values[..., self.variance], 0) + robust


@dataclass(frozen=True)
class Position:
    """One order per asset, and what follows from them."""

    lots: Vector
    weights: Vector
    terms: Matrix  # (n, sums of own terms)
    exposures: list[Vector]  # to the risk model's root, for each risk
    groups: list[Vector]  # the sums of each block
    values: Vector


class Measures:
    def __init__(self, problem: Problem, program: Program, grid: Grid, cash: float) -> None:
        """`cash` is that before trading, as a fraction of value."""
        self._problem, self._program, self.grid, self._cash = problem, program, grid, cash
        self.centres, self.blocks = program.centres, program.blocks
        self._trading = problem.costs.of_trading(problem.holdings)
        self.counts = [
            (form, float(limit.lower), float(limit.upper))
            for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
            if isinstance(form, forms.NonzeroCount)
        ]
        rows = [row.form for row in program.rows if not self.is_cash(row)]
        risks = list(program.risks.values())
        robust = [
            forms.SeparableSum(risk.model.volatility, risk.centre, risk.origin) for risk in risks
        ]
        self._sums: list[forms.SeparableSum | forms.PiecewiseLinear | forms.NonzeroCount] = [
            *robust
        ]
        self._sums += [
            form for form in rows if isinstance(form, forms.SeparableSum | forms.PiecewiseLinear)
        ]
        self._sums += [form for form, _, _ in self.counts]
        self.largest = [form for form in rows if isinstance(form, forms.SumOfLargest)]
        linear = [form for form in rows if isinstance(form, forms.Linear)]
        order = [*self._sums, *risks, *self.largest, *(x.form for x in self.blocks), *linear]
        self._columns = {id(form): column for column, form in enumerate(order, NET_CASH + 1)}
        self.own_count = NET_CASH + 1 + len(self._sums)
        self.size = NET_CASH + 1 + len(order)
        self.risks = {
            risk.key: RiskColumns(risk, self._columns[id(risk)], self._columns[id(sizes)])
            for risk, sizes in zip(risks, robust, strict=True)
        }
        self._linear = slice(self.size - len(linear), self.size)
        coefficients = np.array([form.coefficients for form in linear]).reshape(-1, problem.size)
        self._coefficients = np.ascontiguousarray(coefficients.T)
        self._constants = np.array([form.constant for form in linear])
        self._fee_shares = {OWN_LOSS: problem.objective.trade_scale, NET_CASH: -1.0} | {
            self.column(row.form): 1.0 for row in program.rows if self._kind(row) == "trading_cost"
        }

    def is_cash(self, row: Row) -> bool:
        return self._kind(row) == "cash"

    def _kind(self, row: Row) -> str:
        """The fee on borrowing is the only row that the caller did not write."""
        return "cash" if row.limit == INTERNAL else self._problem.limits[row.limit].quantity.kind

    def column(self, form: forms.Form) -> int:
        if isinstance(form, forms.Risk):
            return self.risks[form.key].variance
        return self._columns[id(form)]

    def position(self, lots: Vector) -> Position:
        return self.at(lots, self.grid.weights(self.grid.everyone, lots))

    def at(self, lots: Vector, weights: Vector) -> Position:
        exposures = [(weights - r.form.origin) @ r.form.model.root for r in self.risks.values()]
        linear = weights @ self._coefficients + self._constants
        terms = self._terms(self.grid.everyone, weights)
        return self._position(lots, weights, terms, exposures, linear)

    def after(self, before: Position, moves: Moves) -> Position:
        """With all of `moves` made; they are of different assets."""
        assets = moves.assets
        lots, weights, terms = before.lots.copy(), before.weights.copy(), before.terms.copy()
        lots[assets], weights[assets] = moves.lots, self.grid.weights(*moves)
        terms[assets] = self._terms(assets, weights[assets])
        steps = weights[assets] - before.weights[assets]
        shifts = (steps @ risk.form.model.root[assets] for risk in self.risks.values())
        exposures = [f + shift for f, shift in zip(before.exposures, shifts, strict=True)]
        linear = before.values[self._linear] + steps @ self._coefficients[assets]
        return self._position(lots, weights, terms, exposures, linear)

    def changes(self, before: Position, moves: Moves) -> tuple[Vector, Matrix]:
        """Each move's step in weight, and (moves, sums): what it alone would add."""
        assets, moved = moves.assets, self.grid.weights(*moves)
        steps = moved - before.weights[assets]
        changes = np.empty((assets.size, self.size))
        changes[:, : self.own_count] = self._terms(assets, moved) - before.terms[assets]
        np.multiply(self._coefficients[assets], steps[:, None], out=changes[:, self._linear])
        for block, sums in zip(self.blocks, before.groups, strict=True):
            more = violation_changes(block, sums, assets, before.weights[assets], moved)
            changes[:, self.column(block.form)] = more
        for risk, exposures in zip(self.risks.values(), before.exposures, strict=True):
            model = risk.form.model
            common = (
                model.root[assets] @ exposures
                if assets.size < before.lots.size // 2
                else (model.root @ exposures)[assets]
            )
            specific = model.specific[assets] * (before.weights[assets] - risk.form.origin[assets])
            own = steps * model.volatility[assets] ** 2
            changes[:, risk.variance] = steps * (2 * (common + specific) + own)
        for form in self.largest:
            sizes = np.append(0.0, np.sort(np.abs(before.weights)))
            size, cut, next_up = (
                np.abs(before.weights[assets]),
                *sizes[[-form.count, -form.count - 1]],
            )
            rival = np.where(size >= cut, next_up, cut)
            changes[:, self.column(form)] = np.maximum(np.abs(moved), rival) - np.maximum(
                size, rival
            )
        return steps, changes

    def add_covariances(
        self, values: Matrix, first: Indices, second: Indices, steps: Vector
    ) -> None:
        """To the values after each pair of moves, of the assets `first` by those `second`, add
        what the two do to variance together. `steps` holds the products of their steps."""
        for risk in self.risks.values():
            root = risk.form.model.root
            values[:, risk.variance] += 2 * steps * (root[first] @ root[second].T).ravel()

    def _position(
        self, lots: Vector, weights: Vector, terms: Matrix, exposures: list[Vector], linear: Vector
    ) -> Position:
        values = np.empty(self.size)
        values[: self.own_count], values[self._linear] = np.ones(lots.size) @ terms, linear
        values[GROSS_CASH : NET_CASH + 1] += self._cash
        for risk, common in zip(self.risks.values(), exposures, strict=True):
            specific = risk.form.model.specific @ (weights - risk.form.origin) ** 2
            values[risk.variance] = common @ common + specific
        for form in self.largest:
            values[self.column(form)] = form.value(weights)
        groups = [block.form.values(weights) for block in self.blocks]
        for block, sums in zip(self.blocks, groups, strict=True):
            values[self.column(block.form)] = outside(block, sums).sum()
        return Position(lots, weights, terms, exposures, groups, values)

    def _terms(self, assets: Indices, weights: Vector) -> Matrix:
        program, grid = self._program, self.grid
        trades = weights - grid.held[assets]
        loss = program.separable.values(weights, assets) + program.penalties(weights, assets)
        loss += _PULL * program.scale * (weights - grid.target[assets]) ** 2
        terms = np.empty((assets.size, self.own_count))
        terms[:, OWN_LOSS] = loss
        terms[:, OWN_MISS] = grid.misses(assets, weights) if grid.stranded.any() else 0.0
        terms[:, GROSS_CASH] = -trades
        terms[:, NET_CASH] = -trades - self._trading.terms(weights, assets)
        for column, form in enumerate(self._sums, NET_CASH + 1):
            terms[:, column] = form.terms(weights, assets)
        if self._problem.costs.fixed is not None:
            fees = self._problem.costs.fees(trades, assets)
            for column, share in self._fee_shares.items():
                terms[:, column] += share * fees
        return terms
