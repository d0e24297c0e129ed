"""Every sum that the objective or a limit depends on, and how a changed order changes it.

The sums are the columns of one vector: those of assets' own terms, then variances, then sums of
the largest positions, then linear sums.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from service.construction.orders.grid import Grid, Moves
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.forms import Centre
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
    values: Vector


class Measures:
    def __init__(self, problem: Problem, program: Program, grid: Grid, cash: float) -> None:
        """`cash` is that before trading, as a fraction of value."""
        self._problem, self._program, self.grid, self._cash = problem, program, grid, cash
        self.centres = program.centres
        self.counts = [
            (form, float(limit.upper))
            for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
            if isinstance(form, forms.NonzeroCount)
        ]
        rows = [row.form for row in program.rows if not self.is_cash(row)]
        risks = list(program.risks.values())
        robust = [forms.AbsSum(risk.model.volatility, risk.centre, risk.origin) for risk in risks]
        self._sums: list[forms.AbsSum | forms.NonzeroCount] = [*robust]
        self._sums += [form for form in rows if isinstance(form, forms.AbsSum)]
        self._sums += [form for form, _ in self.counts]
        self.largest = [form for form in rows if isinstance(form, forms.LargestSum)]
        linear = [form for form in rows if isinstance(form, forms.Linear)]
        order = [*self._sums, *risks, *self.largest, *linear]
        self._columns = {id(form): column for column, form in enumerate(order, NET_CASH + 1)}
        self.own_count = NET_CASH + 1 + len(self._sums)
        self.size = NET_CASH + 1 + len(order)
        self.risks = {
            risk.centre: RiskColumns(risk, self._columns[id(risk)], self._columns[id(sizes)])
            for risk, sizes in zip(risks, robust, strict=True)
        }
        self._linear = slice(self.size - len(linear), self.size)
        coefficients = np.array([form.coefficients for form in linear]).reshape(-1, problem.size)
        self._coefficients = np.ascontiguousarray(coefficients.T)
        self._constants = np.array([form.constant for form in linear])

    def is_cash(self, row: Row) -> bool:
        """The fee on borrowing is the only row that the caller did not write."""
        return row.limit == INTERNAL or self._problem.limits[row.limit].quantity.kind == "cash"

    def column(self, form: forms.Form) -> int:
        if isinstance(form, forms.Risk):
            return self.risks[form.centre].variance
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
        shift = steps @ self._problem.risk.root[assets]
        linear = before.values[self._linear] + steps @ self._coefficients[assets]
        return self._position(lots, weights, terms, [f + shift for f in before.exposures], linear)

    def changes(self, before: Position, moves: Moves) -> tuple[Vector, Matrix]:
        """Each move's step in weight, and (moves, sums): what it alone would add."""
        assets, moved = moves.assets, self.grid.weights(*moves)
        steps = moved - before.weights[assets]
        changes = np.empty((assets.size, self.size))
        changes[:, : self.own_count] = self._terms(assets, moved) - before.terms[assets]
        np.multiply(self._coefficients[assets], steps[:, None], out=changes[:, self._linear])
        model = self._problem.risk
        for risk, exposures in zip(self.risks.values(), before.exposures, strict=True):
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
        root = self._problem.risk.root
        for risk in self.risks.values():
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
        return Position(lots, weights, terms, exposures, values)

    def _terms(self, assets: Indices, weights: Vector) -> Matrix:
        program, grid = self._program, self.grid
        sizes = np.abs(weights - program.centres[:, assets])
        trades = weights - grid.held[assets]
        loss = program.cost[assets] * weights + (program.kinks[:, assets] * sizes).sum(axis=0)
        loss += program.impact[assets] * sizes[Centre.HOLDINGS] * np.sqrt(sizes[Centre.HOLDINGS])
        loss += _PULL * program.unit * (weights - grid.target[assets]) ** 2
        for box in program.boxes:
            if box.priority < inf:
                outside = np.maximum(box.lower[assets] - weights, weights - box.upper[assets])
                size = box.size if isinstance(box.size, float) else box.size[assets]
                loss += box.priority / size * np.maximum(outside, 0)
        terms = np.empty((assets.size, self.own_count))
        terms[:, OWN_LOSS] = loss
        terms[:, OWN_MISS] = grid.misses(assets, weights) if grid.stranded.any() else 0.0
        terms[:, GROSS_CASH] = -trades
        terms[:, NET_CASH] = -trades - self._problem.costs.subset(assets).per_trade(trades)
        for column, form in enumerate(self._sums, NET_CASH + 1):
            if isinstance(form, forms.AbsSum):
                terms[:, column] = form.coefficients[assets] * sizes[form.centre]
            else:
                terms[:, column] = sizes[form.centre] > 0
        return terms
