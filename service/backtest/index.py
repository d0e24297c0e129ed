"""Tracking an index whose members are not known, but whose returns are.

The index joins the problem as a last asset that is frozen at a weight of 0, and the benchmark has a
weight of 1 in it. The active weights are then (w, -1), so the usual active risk is that of the
portfolio's return less the index's. The `padded` functions add that last entry to the inputs, and
change nothing that has `size` entries already.
"""

from dataclasses import replace
from math import inf

import numpy as np

from service.model.account import Account
from service.model.arrays import Vector
from service.model.costs import Costs
from service.model.limit import Limit
from service.model.limits import Group, LinearExposure, Volatility
from service.model.nonconvex_limits import LargeHoldings
from service.model.problem import Problem
from service.model.risk import RiskModel
from service.model.tax import Tax


def padded(vector: Vector, size: int, value: float = 0.0) -> Vector:
    return vector if vector.size == size else np.append(vector, value)


def padded_costs(costs: Costs, size: int) -> Costs:
    if costs.short.size == size:
        return costs
    volume = None if costs.volume is None else padded(costs.volume, size, 1.0)
    return replace(costs.each(lambda rates: padded(rates, size)), volume=volume)


def padded_account(account: Account, size: int) -> Account:
    if account.shares.size == size:
        return account
    prices, lots = (padded(part, size, 1.0) for part in (account.prices, account.lot_sizes))
    return replace(account, shares=padded(account.shares, size), prices=prices, lot_sizes=lots)


def padded_tax(tax: Tax, size: int) -> Tax:
    barred = np.pad(tax.barred, (0, size - tax.barred.size))
    return replace(tax, account=padded_account(tax.account, size), barred=barred)


def against_index(problem: Problem) -> Problem:
    """The problem with the index as its last asset. `problem.risk` must cover the index already, in
    its last row."""
    size, forecast = problem.size + 1, problem.forecast
    frozen = np.zeros(problem.size, dtype=bool) if problem.frozen is None else problem.frozen
    if (objective := problem.objective).budgets is not None:
        objective = replace(objective, budgets=padded(objective.budgets, size))
    return replace(
        problem,
        assets=[*problem.assets, "(index)"],
        holdings=padded(problem.holdings, size),
        forecast=replace(
            forecast,
            mean=padded(forecast.mean, size),
            mean_uncertainty=padded(forecast.mean_uncertainty, size),
        ),
        costs=padded_costs(problem.costs, size),
        objective=objective,
        limits=tuple(_padded_limit(limit, size) for limit in problem.limits),
        benchmark=padded(np.zeros(problem.size), size, 1.0),
        frozen=np.append(frozen, True),
    )


def _padded_limit(limit: Limit, size: int) -> Limit:
    """The limit with the index in no group, free of per-asset bounds, and with no exposure or risk
    in the limit's own data."""
    quantity = limit.quantity
    if isinstance(quantity, Group | LargeHoldings) and quantity.members is not None:
        return replace(limit, quantity=replace(quantity, members=np.append(quantity.members, -1)))
    lower, upper = (
        padded(bound, size, unbounded) if isinstance(bound, np.ndarray) else bound
        for bound, unbounded in ((limit.lower, -inf), (limit.upper, inf))
    )
    if isinstance(quantity, LinearExposure):
        quantity = replace(quantity, coefficients=padded(quantity.coefficients, size))
    if isinstance(quantity, Volatility) and quantity.benchmark is not None:
        quantity = replace(quantity, benchmark=padded(quantity.benchmark, size))
    if isinstance(quantity, Volatility) and (model := quantity.risk_model):
        root = np.vstack((model.root, np.zeros(model.root.shape[1])))
        quantity = replace(quantity, risk_model=RiskModel(root, padded(model.specific, size)))
    return replace(limit, lower=lower, upper=upper, quantity=quantity)
