"""What an account holds once orders are filled, and the verdict on it.

This shares nothing with the rounding, and so checks it. It takes only the orders, has the account
count shares and cash in decimal arithmetic, and evaluates each limit from its definition.
"""

from dataclasses import dataclass
from decimal import localcontext
from typing import Literal, TypeAlias

import numpy as np

from service.construction.orders.lots import Sale, sales
from service.model.account import EXACT_ARITHMETIC, Account
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, Realised, evaluate
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE
from service.model.tax import Tax

Verdict: TypeAlias = Literal["within_limits", "cash_remainder", "breach"]
# Stricter than the solvers' tolerance, yet far above the `SLACK` that the rounding allows itself.
_TOLERANCE = 0.1 * HARD_TOLERANCE


@dataclass(frozen=True)
class Fill:
    """The account, and the values of its limits, once orders have been executed. Arrays are (n,).
    Weights and `cash` are fractions of the value before trading, as the problem's limits are."""

    orders: Vector  # signed shares
    values: Vector  # of the orders: signed, in currency
    account: Account  # after the orders and their forecast costs, with the tax lots that are left
    weights: Vector
    cash: float
    evaluation: Evaluation
    remainders: list[int]  # the indices of the cash limits that are missed harmlessly
    breaches: list[int]  # the indices of the other hard limits that are missed
    sales: dict[int, list[Sale]]  # of tax lots, by asset

    @property
    def shares(self) -> Vector:
        return self.account.shares

    @property
    def cash_after(self) -> float:
        """In currency, once forecast trading costs are paid."""
        return self.account.cash

    @property
    def verdict(self) -> Verdict:
        if self.breaches:
            return "breach"
        return "cash_remainder" if self.remainders else "within_limits"


def fill(problem: Problem, account: Account, orders: Vector) -> Fill:
    """Executes `orders` (n,), in signed shares, at the account's prices, and judges the result."""
    if problem.tax:
        account = problem.tax.account  # the same account, with its tax lots
    exact = account.exact_orders(orders)
    sold, realised = _realise(problem.tax, exact.shares) if problem.tax else ({}, None)
    lots_sold = {sale.lot: sale.shares for of_asset in sold.values() for sale in of_asset}
    costs = _trading_costs(problem, account, exact.values)
    after = account.filled_exactly(exact, costs, lots_sold if problem.tax else None)
    # An asset without an order keeps its very weight, so that no limit counts it as traded.
    weights = np.where(exact.shares == 0, problem.holdings, account.weights_of(after.shares))
    cash = after.cash / account.value
    evaluation = evaluate(problem, weights, cash, realised)
    missed = [
        index
        for index, (limit, state) in enumerate(zip(problem.limits, evaluation.limits, strict=True))
        if not limit.soft and state.violation > _tolerance(problem, index)
    ]
    remainders = [index for index in missed if _is_remainder(problem, account, evaluation, index)]
    return Fill(
        orders=exact.shares,
        values=exact.values,
        account=after,
        weights=weights,
        cash=cash,
        evaluation=evaluation,
        remainders=remainders,
        breaches=[index for index in missed if index not in remainders],
        sales=sold,
    )


def _trading_costs(problem: Problem, account: Account, values: Vector) -> float:
    """The forecast cost of orders of these signed values, with fixed fees. All are in currency."""
    trades = values / account.value
    variable = float(np.abs(values) @ problem.costs.rates(trades))
    return variable + account.value * float(np.sum(problem.costs.fees(trades)))


def _realise(tax: Tax, orders: Vector) -> tuple[dict[int, list[Sale]], Realised]:
    """The sales of tax lots, and their tax and gain as fractions of value, without wash sales."""
    with localcontext(EXACT_ARITHMETIC):
        sold = sales(tax, orders)
        counted = [sale for of_asset in sold.values() for sale in of_asset if not sale.wash_sale]
        owed, gain = sum(sale.tax for sale in counted), sum(sale.gain for sale in counted)
    return sold, Realised(float(owed) / tax.account.value, float(gain) / tax.account.value)


def _tolerance(problem: Problem, index: int) -> float:
    """Cash has no tolerance: an overdraft of a few cents counts, even in an account of billions."""
    return 0.0 if index in problem.cash_limits else _TOLERANCE


def _is_remainder(problem: Problem, account: Account, evaluation: Evaluation, index: int) -> bool:
    """Whether this missed limit is on cash, and the miss is harmless: cash is too high by less than
    the dearest lot, or too low by no more than the trading costs and not overdrawn."""
    if index not in problem.cash_limits:
        return False
    limit, state = problem.limits[index], evaluation.limits[index]
    if state.value > limit.upper:
        dearest = float(account.exposures(account.lot_sizes).max()) / account.value
        return state.violation < max(dearest, HARD_TOLERANCE)
    return state.value >= 0 and state.violation <= evaluation.trading_cost + _TOLERANCE
