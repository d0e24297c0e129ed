"""From a target to what is really traded, so that a hard cash floor holds after real costs."""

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

_RESOLVES = 3
_SPARE = 1.02  # the sales that pay the costs have costs too
_NOISE = 1e-13


class Execution(NamedTuple):
    orders: Vector  # in shares
    violations: list[float]  # of each limit, by what is then held
    breaches: list[int]  # the hard limits that are missed, but for a surplus of cash
    fill: Fill | None = None  # of orders in whole lots


def in_lots(
    problem: Problem, account: Account, target: Vector, solved: Solved | None, realised: Costs
) -> Execution:
    """The orders of /optimize, unless the day's costs are higher than forecast and cash too low."""
    paid = problem.costs.trading_as(realised)
    for costs in (problem.costs, paid):
        orders = round_to_lots(replace(problem, costs=costs), account, target, solved, Deadline())
        filled = fill(replace(problem, costs=paid), account, orders)
        if filled.cash >= _floor(problem) or _same_rates(problem.costs, paid):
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
    """Costs come out of the purchases. If that breaks a hard limit, or is not enough, the date is
    solved again with the costs set aside."""
    floor, weights = _floor(problem), optimum.weights
    cash = _cash(problem, weights, realised)
    if cash >= floor - _NOISE:
        violations = [state.violation for state in optimum.evaluation.limits]
        for index, limit in enumerate(problem.limits):
            if limit.quantity.kind == "cash":
                miss = max(float(limit.lower) - cash, cash - float(limit.upper))
                violations[index] = miss if miss > 10 * _NOISE else 0.0
        return Execution(orders_for(account, weights), violations, [])
    best = held(
        problem, account, _with_fewer_purchases(problem, weights, realised, floor), realised
    )
    for _ in range(_RESOLVES):
        if not best.breaches:
            break
        reserve = _SPARE * realised.trading(weights - problem.holdings)
        try:
            weights = solve(_with_reserve(problem, reserve)).weights
        except MarkowitzError:
            break
        best = held(
            problem, account, _with_fewer_purchases(problem, weights, realised, floor), realised
        )
    return best


def held(problem: Problem, account: Account, weights: Vector, realised: Costs) -> Execution:
    cost = realised.trading(weights - problem.holdings)
    cash = _cash(problem, weights, realised)
    states = evaluate(problem, weights, cash).limits
    breaches = [
        index
        for index, (limit, state) in enumerate(zip(problem.limits, states, strict=True))
        if not limit.soft
        and state.violation > HARD_TOLERANCE
        and not (limit.quantity.kind == "cash" and cash > limit.upper and state.violation <= cost)
    ]
    return Execution(orders_for(account, weights), [state.violation for state in states], breaches)


def orders_for(account: Account, weights: Vector) -> Vector:
    orders = (weights - account.weights) * account.value / account.prices
    np.negative(account.shares, out=orders, where=weights == 0)
    return orders


def _floor(problem: Problem) -> float:
    hard = (x for x in problem.limits if x.quantity.kind == "cash" and not x.soft)
    return max((float(limit.lower) for limit in hard), default=-inf)


def _cash(problem: Problem, weights: Vector, realised: Costs) -> float:
    return cash_weight(weights) - realised.trading(weights - problem.holdings)


def _same_rates(one: Costs, other: Costs) -> bool:
    ones = np.ones(one.half_spread.size)
    return all(
        np.allclose(one.per_trade(z * ones), other.per_trade(z * ones), 1e-9, 0)
        for z in (-1, 1e-4, 1)
    )


def _with_fewer_purchases(
    problem: Problem, weights: Vector, realised: Costs, floor: float
) -> Vector:
    """All that add to a long position are cut by one share of their size."""
    bought = np.maximum(weights - np.maximum(problem.holdings, 0), 0)

    def surplus(cut: float) -> float:
        return _cash(problem, weights - cut * bought, realised) - floor

    if surplus(0) >= 0:
        return weights
    cut = float(scipy.optimize.brentq(surplus, 0, 1, xtol=1e-15)) if surplus(1) > 0 else 1.0
    # Fixed fees fall away only with the last of the purchases.
    return weights - (cut if surplus(cut) > -_NOISE else 1.0) * bought


def _with_reserve(problem: Problem, reserve: float) -> Problem:
    limits = (
        replace(limit, lower=limit.lower + reserve, upper=limit.upper + reserve)
        if limit.quantity.kind == "cash" and not limit.soft
        else limit
        for limit in problem.limits
    )
    return replace(problem, limits=tuple(limits))
