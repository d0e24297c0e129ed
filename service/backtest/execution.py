"""From a target to the orders that a back-test fills.

The optimiser's cash is before trading costs, and its costs are forecasts. The simulator pays the
realised costs out of cash. So the orders are adjusted here, for a hard floor on cash to hold after
those costs.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import scipy

from service.construction.optimum import Optimum, Solved
from service.construction.orders.fill import Fill, fill
from service.construction.orders.rounding import round_to_lots
from service.deadline import Deadline
from service.errors import MarkowitzError
from service.model.account import Account, cash_weight
from service.model.arrays import Vector
from service.model.costs import Costs
from service.model.evaluation import evaluate
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE

# Each is a whole solve. The reserve changes little after the first, so more would seldom help.
_MOST_RESOLVES = 3
# The reserve is this multiple of the costs, because the sales that raise it have costs too. A
# larger one would leave cash idle.
_RESERVE_MARGIN = 1.02
# As a fraction of value: the rounding error that a sum of many weights may have.
_CASH_ROUNDING = 1e-13
# A smaller miss of a cash limit is reported as none. It is well above what is allowed for rounding.
_LEAST_CASH_VIOLATION = 10 * _CASH_ROUNDING
# As weights. A sale, a small purchase and a large one tell apart sided, fixed and nonlinear costs.
_PROBE_TRADES = (-1, 1e-4, 1)
# Relative. A trailing mean of a constant rate differs from it only by rounding, far below this.
_SAME_COST = 1e-9


class Execution(NamedTuple):
    orders: Vector  # in shares
    violations: list[float]  # of each limit, by the portfolio that the orders leave
    breaches: list[int]  # the indices of the hard limits that are missed, but for a surplus of cash
    fill: Fill | None = None  # of orders in whole lots


def in_lots(
    problem: Problem, account: Account, target: Vector, solved: Solved | None, realised: Costs
) -> Execution:
    """Rounds the target to whole lots as /optimize does, at the forecast costs. If the `realised`
    costs differ and leave cash below its floor, it rounds again at those."""
    paid = problem.costs.trading_as(realised)
    for costs in (problem.costs, paid):
        orders = round_to_lots(replace(problem, costs=costs), account, target, solved, Deadline())
        filled = fill(replace(problem, costs=paid), account, orders)
        if filled.cash >= _cash_floor(problem) or _same_rates(problem.costs, paid):
            break
    violations = [state.violation for state in filled.evaluation.limits]
    short = [i for i in filled.remainders if filled.cash < problem.limits[i].lower - HARD_TOLERANCE]
    return Execution(filled.orders, violations, filled.breaches + short, filled)


def in_fractions(
    problem: Problem,
    account: Account,
    optimum: Optimum,
    realised: Costs,
    solve: Callable[[Problem], Optimum],
) -> Execution:
    """Trades to the target in fractions of shares. If the `realised` costs would take cash below
    its floor, the purchases are cut to pay them. If a hard limit is then missed, the problem is
    given to `solve` again with a reserve of cash for the costs."""
    floor, weights = _cash_floor(problem), optimum.weights
    cash = _cash_after_costs(problem, weights, realised)
    if cash >= floor - _CASH_ROUNDING:
        violations = [state.violation for state in optimum.evaluation.limits]
        for index, limit in problem.cash_limits.items():
            miss = max(float(limit.lower) - cash, cash - float(limit.upper))
            violations[index] = miss if miss > _LEAST_CASH_VIOLATION else 0.0
        return Execution(orders_for(account, weights), violations, [])
    affordable = _with_fewer_purchases(problem, weights, realised, floor)
    executed = at_weights(problem, account, affordable, realised)
    for _ in range(_MOST_RESOLVES):
        if not executed.breaches:
            break
        reserve = _RESERVE_MARGIN * realised.trading(weights - problem.holdings)
        try:
            weights = solve(_with_reserve(problem, reserve)).weights
        except MarkowitzError:
            break
        affordable = _with_fewer_purchases(problem, weights, realised, floor)
        executed = at_weights(problem, account, affordable, realised)
    return executed


def at_weights(problem: Problem, account: Account, weights: Vector, realised: Costs) -> Execution:
    """The execution that trades exactly to `weights`. Cash above its ceiling by no more than the
    trading cost is not a breach, since a reserve for that cost may have left it."""
    cost = realised.trading(weights - problem.holdings)
    cash = _cash_after_costs(problem, weights, realised)
    states = evaluate(problem, weights, cash).limits
    breaches = [
        index
        for index, (limit, state) in enumerate(zip(problem.limits, states, strict=True))
        if not limit.soft
        and state.violation > HARD_TOLERANCE
        and not (index in problem.cash_limits and cash > limit.upper and state.violation <= cost)
    ]
    return Execution(orders_for(account, weights), [state.violation for state in states], breaches)


def orders_for(account: Account, weights: Vector) -> Vector:
    """The orders that reach `weights`. A weight of zero closes its position exactly, with no
    remainder from rounding."""
    orders = account.shares_for(weights - account.weights)
    np.negative(account.shares, out=orders, where=weights == 0)
    return orders


def _cash_floor(problem: Problem) -> float:
    """The highest hard lower bound on the cash weight, or minus infinity."""
    hard = (limit for limit in problem.cash_limits.values() if not limit.soft)
    return max((float(limit.lower) for limit in hard), default=-inf)


def _cash_after_costs(problem: Problem, weights: Vector, realised: Costs) -> float:
    return cash_weight(weights) - realised.trading(weights - problem.holdings)


def _same_rates(one: Costs, other: Costs) -> bool:
    ones = np.ones(one.half_spread.size)
    return all(
        np.allclose(one.per_trade(z * ones), other.per_trade(z * ones), rtol=_SAME_COST, atol=0)
        for z in _PROBE_TRADES
    )


def _with_fewer_purchases(
    problem: Problem, weights: Vector, realised: Costs, floor: float
) -> Vector:
    """Cuts every purchase that adds to a long position by one fraction: the one that leaves cash at
    `floor` after costs, or all of them if none does. Covering a short is not cut."""
    bought = np.maximum(weights - np.maximum(problem.holdings, 0), 0)

    def surplus(cut: float) -> float:
        return _cash_after_costs(problem, weights - cut * bought, realised) - floor

    if surplus(0) >= 0:
        return weights
    cut = float(scipy.optimize.brentq(surplus, 0, 1, xtol=1e-15)) if surplus(1) > 0 else 1.0
    # Fixed fees fall away only with the last of the purchases.
    return weights - (cut if surplus(cut) > -_CASH_ROUNDING else 1.0) * bought


def _with_reserve(problem: Problem, reserve: float) -> Problem:
    """With both bounds of each hard cash limit raised by `reserve`, a fraction of value."""
    limits = (
        replace(limit, lower=limit.lower + reserve, upper=limit.upper + reserve)
        if index in problem.cash_limits and not limit.soft
        else limit
        for index, limit in enumerate(problem.limits)
    )
    return replace(problem, limits=tuple(limits))
