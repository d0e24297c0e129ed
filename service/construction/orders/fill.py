"""What an account holds once orders are filled, and the verdict on it.

This shares nothing with the rounding: it takes only the orders, counts shares and cash in decimal
arithmetic, and evaluates each limit from its definition.
"""

from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import Literal, TypeAlias

import numpy as np

from service.construction.orders.lots import Sale, as_written, sales
from service.model.account import Account
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, Realised, evaluate
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE

Verdict: TypeAlias = Literal["within_limits", "cash_remainder", "breach"]
_EXACT = Context(prec=80)
_TOLERANCE = 0.1 * HARD_TOLERANCE


@dataclass(frozen=True)
class Fill:
    orders: Vector  # signed shares
    values: Vector  # signed, in currency
    shares: Vector
    weights: Vector
    cash_after: float  # in currency, once forecast trading costs are paid
    cash: float  # the same as a fraction of value
    evaluation: Evaluation
    remainders: list[int]  # the cash limits that are missed harmlessly
    breaches: list[int]  # the other hard limits that are missed
    sales: dict[int, list[Sale]]  # of tax lots, by asset

    @property
    def verdict(self) -> Verdict:
        if self.breaches:
            return "breach"
        return "cash_remainder" if self.remainders else "within_limits"


def fill(problem: Problem, account: Account, orders: Vector) -> Fill:
    orders, values, shares = orders.copy(), np.zeros(problem.size), account.shares.copy()
    with localcontext(_EXACT):
        cash = as_written(account.cash)
        for i in np.flatnonzero(orders).tolist():
            held, lot = as_written(account.shares[i]), as_written(account.lot_sizes[i])
            closes = orders[i] == -account.shares[i]
            order = -held if closes else round(as_written(orders[i]) / lot) * lot
            value = order * as_written(account.prices[i])
            orders[i], values[i], shares[i] = float(order), float(value), float(held + order)
            cash -= value
        weights = np.where(orders == 0, problem.holdings, shares * account.prices / account.value)
        costs = float(np.abs(values) @ problem.costs.rates(values / account.value))
        costs += account.value * float(np.sum(problem.costs.fees(values / account.value)))
        cash_after = float(cash - Decimal(f"{costs:.15g}")) + 0.0
        sold = sales(problem.tax, orders) if problem.tax else {}
        counted = [sale for each in sold.values() for sale in each if not sale.wash_sale]
        totals = sum(sale.tax for sale in counted), sum(sale.gain for sale in counted)
    realised = (
        Realised(*(float(total) / account.value for total in totals)) if problem.tax else None
    )
    evaluation = evaluate(problem, weights, cash_after / account.value, realised)
    missed = [
        index
        for index, (limit, state) in enumerate(zip(problem.limits, evaluation.limits, strict=True))
        if not limit.soft and state.violation > _tolerance(problem, index)
    ]
    remainders = [index for index in missed if _is_remainder(problem, account, evaluation, index)]
    breaches = [index for index in missed if index not in remainders]
    return Fill(
        *(orders, values, shares, weights, cash_after, cash_after / account.value),
        *(evaluation, remainders, breaches, sold),
    )


def _tolerance(problem: Problem, index: int) -> float:
    """An overdraft of a few cents counts, even in an account of billions."""
    return 0.0 if problem.limits[index].quantity.kind == "cash" else _TOLERANCE


def _is_remainder(problem: Problem, account: Account, evaluation: Evaluation, index: int) -> bool:
    limit, state = problem.limits[index], evaluation.limits[index]
    if limit.quantity.kind != "cash":
        return False
    if state.value > limit.upper:
        dearest = float((account.lot_sizes * account.prices).max()) / account.value
        return state.violation < max(dearest, HARD_TOLERANCE)
    return state.value >= 0 and state.violation <= evaluation.trading_cost + _TOLERANCE
