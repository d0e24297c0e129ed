"""Every sum that the objective or a limit depends on, and how a changed order changes it.

The local search judges many moves at each step, so it updates these sums and does not evaluate the
forms afresh. They are the columns of one vector, in this order: the sums that separate by asset,
variances, sums of the largest positions, the total violation of each block of groups, and linear
sums. For a covariance C, a step d in the weight of asset i adds

    d (2 (C x)_i + d C_ii),    with x = w - origin

to a variance, which costs O(k) once the exposures to the factors are known.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from service.construction.orders.grid import SLACK, Moves, OrderGrid
from service.model import forms, limits
from service.model.account import cash_weight_changes
from service.model.arrays import Indices, Matrix, Vector
from service.model.problem import Problem
from service.model.program import INTERNAL, Block, Program, Row

# The first four columns are always the same.
SEPARABLE_LOSS = 0  # the part of minus the objective that separates by asset
ASSET_VIOLATION = 1  # how far the weights are, in all, outside their assets' own hard limits
GROSS_CASH = 2  # the cash weight before trading costs are paid
NET_CASH = 3  # the cash weight after they are paid
# This times the objective's scale times |w - target|^2 is added to the loss. It keeps weights near
# the target where the objective is flat, and is too small to outweigh a real difference.
_REGULARISATION = 1e-4


class Treatment(Enum):
    """How the rounding follows the value of a form as orders change."""

    LINEAR = auto()  # by its coefficients
    SEPARABLE = auto()  # by its `terms`, one for each asset
    VARIANCE = auto()  # by the exposures to its risk model's factors
    LARGEST = auto()  # by sorting the weights
    TANGENT = auto()  # not at all: `approximation.py` first puts tangents in its place


TREATMENTS: forms.FormTable[Treatment] = forms.FormTable(
    {
        forms.Linear: Treatment.LINEAR,
        forms.SeparableSum: Treatment.SEPARABLE,
        forms.PiecewiseLinear: Treatment.SEPARABLE,
        forms.TradeCosts: Treatment.SEPARABLE,
        forms.Risk: Treatment.VARIANCE,
        forms.SumOfLargest: Treatment.LARGEST,
        forms.Nonseparable: Treatment.TANGENT,
    }
)


class RiskColumns(NamedTuple):
    """The two columns from which one worst-case risk follows."""

    form: forms.Risk
    variance: int
    robust: int  # the sum of volatility times size

    def worst_variance(self, values: Matrix) -> Vector:
        """variance + uncertainty * robust^2, for `values` of shape (..., columns)."""
        robust = self.form.uncertainty * values[..., self.robust] ** 2
        return np.maximum(values[..., self.variance], 0) + robust


@dataclass(frozen=True)
class OrderState:
    """One order per asset, and what follows from them."""

    lots: Vector  # (n,) the orders, in lots
    weights: Vector  # (n,)
    terms: Matrix  # (n, separable columns): each asset's part of those sums
    exposures: list[Vector]  # for each risk, G'(w - origin), where its covariance is GG' + D
    groups: list[Vector]  # the sums of each block
    values: Vector  # (columns,) every tracked sum


class Measures:
    """Lays out the columns for one program, and computes their values and changes."""

    def __init__(self, problem: Problem, program: Program, grid: OrderGrid, cash: float) -> None:
        """`cash` is that before trading, as a fraction of value. Rows that go by tangents must
        have been replaced already."""
        self._problem, self._program, self.grid, self._cash = problem, program, grid, cash
        self.centres, self.blocks = program.centres, program.blocks
        self._trading = limits.TradingCost().form(problem)
        self._objective_terms: list[tuple[Any, float]] = [
            term for term in program.objective_terms if TREATMENTS[term.form] is Treatment.SEPARABLE
        ]
        self.counts = [
            (form, float(limit.lower), float(limit.upper))
            for _, limit, form in problem.limits_of(forms.NonzeroCount)
        ]
        treated: dict[Treatment, list[Any]] = {treatment: [] for treatment in Treatment}
        for row in program.rows:
            if not self.is_cash(row):
                treated[TREATMENTS[row.form]].append(row.form)
        assert not treated[Treatment.TANGENT], "`about_target` replaces these"
        risks = list(program.risks.values())
        robust = [
            forms.SeparableSum(risk.model.volatility, risk.centre, risk.origin) for risk in risks
        ]
        counted = [form for form, _, _ in self.counts]
        self._separable = [*robust, *treated[Treatment.SEPARABLE], *counted]
        self.largest: list[forms.SumOfLargest] = treated[Treatment.LARGEST]
        linear: list[forms.Linear] = treated[Treatment.LINEAR]
        order = [*self._separable, *risks, *self.largest, *(x.form for x in self.blocks), *linear]
        self._columns = {id(form): column for column, form in enumerate(order, NET_CASH + 1)}
        self.separable_count = NET_CASH + 1 + len(self._separable)
        self.size = NET_CASH + 1 + len(order)
        self.risks = {
            risk.key: RiskColumns(risk, self._columns[id(risk)], self._columns[id(sizes)])
            for risk, sizes in zip(risks, robust, strict=True)
        }
        for risk in treated[Treatment.VARIANCE]:  # limits on the same risk share its column
            self._columns[id(risk)] = self.risks[risk.key].variance
        self._linear = slice(self.size - len(linear), self.size)
        coefficients = np.array([form.coefficients for form in linear]).reshape(-1, problem.size)
        self._coefficients = np.ascontiguousarray(coefficients.T)
        self._constants = np.array([form.constant for form in linear])
        # Fixed fees are in no form, so they are added to each column that counts trading costs.
        self._fee_coefficients = {SEPARABLE_LOSS: problem.objective.trade_scale, NET_CASH: -1.0} | {
            self.column(row.form): 1.0 for row in program.rows if self._kind(row) == "trading_cost"
        }

    def is_cash(self, row: Row) -> bool:
        return self._kind(row) == "cash"

    def _kind(self, row: Row) -> str:
        """The kind of the row's limit. The only row that the caller did not write is the fee on
        borrowing, which is a soft floor on cash."""
        return "cash" if row.limit == INTERNAL else self._problem.limits[row.limit].quantity.kind

    def column(self, form: forms.Form) -> int:
        """The column of a form of this program. A risk has that of its variance."""
        return self._columns[id(form)]

    def state(self, lots: Vector) -> OrderState:
        return self.at(lots, self.grid.weights(self.grid.all_assets, lots))

    def at(self, lots: Vector, weights: Vector) -> OrderState:
        """The state at `weights`, which need not be those of `lots`: the target's are not."""
        exposures = [(weights - r.form.origin) @ r.form.model.root for r in self.risks.values()]
        linear = weights @ self._coefficients + self._constants
        terms = self._asset_terms(self.grid.all_assets, weights)
        return self._state(lots, weights, terms, exposures, linear)

    def after(self, before: OrderState, moves: Moves) -> OrderState:
        """The state once all of `moves` are made. They must be of different assets."""
        assets = moves.assets
        lots, weights, terms = before.lots.copy(), before.weights.copy(), before.terms.copy()
        lots[assets], weights[assets] = moves.lots, self.grid.weights(*moves)
        terms[assets] = self._asset_terms(assets, weights[assets])
        steps = weights[assets] - before.weights[assets]
        shifts = (steps @ risk.form.model.root[assets] for risk in self.risks.values())
        exposures = [f + shift for f, shift in zip(before.exposures, shifts, strict=True)]
        linear = before.values[self._linear] + steps @ self._coefficients[assets]
        return self._state(lots, weights, terms, exposures, linear)

    def changes(self, before: OrderState, moves: Moves) -> tuple[Vector, Matrix]:
        """For m moves, each one's step in weight (m,), and what it alone would add to each sum
        (m, columns)."""
        assets, moved = moves.assets, self.grid.weights(*moves)
        steps = moved - before.weights[assets]
        changes = np.empty((assets.size, self.size))
        changes[:, : self.separable_count] = self._asset_terms(assets, moved) - before.terms[assets]
        np.multiply(self._coefficients[assets], steps[:, None], out=changes[:, self._linear])
        for block, sums in zip(self.blocks, before.groups, strict=True):
            more = _violation_changes(block, sums, assets, before.weights[assets], moved)
            changes[:, self.column(block.form)] = more
        for risk, exposures in zip(self.risks.values(), before.exposures, strict=True):
            model = risk.form.model
            # The product is taken for the moves or for all assets, whichever is cheaper.
            common = (
                model.root[assets] @ exposures
                if assets.size < before.lots.size // 2
                else (model.root @ exposures)[assets]
            )
            specific = model.specific[assets] * (before.weights[assets] - risk.form.origin[assets])
            diagonal = steps * model.volatility[assets] ** 2
            changes[:, risk.variance] = steps * (2 * (common + specific) + diagonal)
        for form in self.largest:
            changes[:, self.column(form)] = _largest_sum_changes(
                form.count, before.weights, assets, moved
            )
        return steps, changes

    def add_covariances(
        self, values: Matrix, first: Indices, second: Indices, steps: Vector
    ) -> None:
        """Adds the cross term 2 d_i d_j C_ij of each pair of moves to its variances, in place.
        `values` has a row for each pair of an asset in `first` and another in `second`, and
        `steps` holds the products d_i d_j in the same order."""
        for risk in self.risks.values():
            root = risk.form.model.root
            values[:, risk.variance] += 2 * steps * (root[first] @ root[second].T).ravel()

    def _state(
        self, lots: Vector, weights: Vector, terms: Matrix, exposures: list[Vector], linear: Vector
    ) -> OrderState:
        values = np.empty(self.size)
        values[: self.separable_count], values[self._linear] = np.ones(lots.size) @ terms, linear
        values[GROSS_CASH : NET_CASH + 1] += self._cash
        for risk, common in zip(self.risks.values(), exposures, strict=True):
            specific = risk.form.model.specific @ (weights - risk.form.origin) ** 2
            values[risk.variance] = common @ common + specific
        for form in self.largest:
            values[self.column(form)] = form.value(weights)
        groups = [block.form.values(weights) for block in self.blocks]
        for block, sums in zip(self.blocks, groups, strict=True):
            values[self.column(block.form)] = _group_violations(block, sums).sum()
        return OrderState(lots, weights, terms, exposures, groups, values)

    def _asset_terms(self, assets: Indices, weights: Vector) -> Matrix:
        """What each of m `assets`, at its entry of `weights`, contributes to the sums that
        separate by asset: (m, separable columns)."""
        program, grid = self._program, self.grid
        trades = weights - grid.holdings[assets]
        loss = program.separable.values(weights, assets) + program.penalties(weights, assets)
        for form, coefficient in self._objective_terms:
            loss += coefficient * form.terms(weights, assets)
        loss += _REGULARISATION * program.scale * (weights - grid.target[assets]) ** 2
        terms = np.empty((assets.size, self.separable_count))
        terms[:, SEPARABLE_LOSS] = loss
        terms[:, ASSET_VIOLATION] = (
            grid.violations(assets, weights) if grid.infeasible.any() else 0.0
        )
        terms[:, GROSS_CASH] = proceeds = cash_weight_changes(trades)
        terms[:, NET_CASH] = proceeds - self._trading.terms(weights, assets)
        for column, form in enumerate(self._separable, NET_CASH + 1):
            terms[:, column] = form.terms(weights, assets)
        if self._problem.costs.fixed is not None:
            fees = self._problem.costs.fees(trades, assets)
            for column, coefficient in self._fee_coefficients.items():
                terms[:, column] += coefficient * fees
        return terms


def _largest_sum_changes(count: int, weights: Vector, assets: Indices, moved: Vector) -> Vector:
    """What moving each of `assets` alone to `moved` adds to the sum of the `count` largest |w|.

    An asset contributes the larger of its size and its rival's: the `count`-th largest of the rest.
    """
    sizes = np.append(0.0, np.sort(np.abs(weights)))
    last_in, first_out = sizes[-count], sizes[-count - 1]
    size = np.abs(weights[assets])
    rival = np.where(size >= last_in, first_out, last_in)
    changes: Vector = np.maximum(np.abs(moved), rival) - np.maximum(size, rival)
    return changes


def _group_violations(
    block: Block, values: Vector, groups: Indices | slice = slice(None)
) -> Vector:
    """How far the sums `values` of these groups are outside their bounds, as weights."""
    excess = np.maximum(values - block.upper[groups], block.lower[groups] - values)
    return np.where(excess > SLACK, excess, 0.0)


def _violation_changes(
    block: Block, values: Vector, assets: Indices, before: Vector, after: Vector
) -> Vector:
    """What each asset's move alone, from the weight `before` to `after`, adds to the block's
    total violation. `values` holds the present sum of every group."""
    groups = block.form.members[assets]
    now, shift = values[groups], block.form.terms(after, assets) - block.form.terms(before, assets)
    changes: Vector = _group_violations(block, now + shift, groups) - _group_violations(
        block, now, groups
    )
    return changes * (groups >= 0)
