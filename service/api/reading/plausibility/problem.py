"""The checks of units that apply to one problem."""

from collections.abc import Sequence

import numpy as np

from service.api.reading.plausibility import units
from service.api.reading.plausibility.bounds import check_limits
from service.model.account import Account
from service.model.arrays import Vector
from service.model.limit import Limit
from service.model.notice import Notice
from service.model.problem import Problem


def check_problem(problem: Problem, account: Account | None) -> list[Notice]:
    value, prices = (account.value, account.prices) if account else (None, None)
    forecast, costs, periods = problem.forecast, problem.costs, problem.periods_per_year
    volatility = units.median(problem.risk.volatility)
    notices = [
        *units.check_volatility(
            volatility, periods, "/risk_model" if problem.scenarios is None else ""
        ),
        *units.check_mean(forecast.mean, periods, "/forecast/mean"),
        *units.check_cash_return(forecast.risk_free, periods, "/forecast/risk_free"),
        *units.check_fees(costs.short, costs.borrow, periods, "/costs"),
    ]
    excess = units.median(np.abs(forecast.mean - forecast.risk_free))
    notices = notices or [
        *units.check_against_volatility("typical mean", excess, volatility, "/forecast/mean"),
        *check_uncertainty(forecast.mean_uncertainty, periods, "/forecast"),
    ]
    return [
        *notices,
        *units.check_half_spread(costs.half_spread, "/costs/half_spread"),
        *units.check_sided_rates(costs.buy, costs.sell, "/costs"),
        *units.check_fixed_fees(costs.fixed, "/costs"),
        *units.check_volume(costs.volume, value, prices, periods),
        *check_cost_caps(problem.limits, costs.charge_trades),
        *units.check_holdings(problem.holdings, "/portfolio/weights"),
        *units.check_benchmark(problem.benchmark),
        *check_limits(problem.limits, volatility, periods, problem.risk.factors),
        *units.check_outlier(forecast.mean, problem.assets, volatility, "/forecast/mean"),
    ]


def check_cost_caps(limits: Sequence[Limit], has_costs: bool) -> list[Notice]:
    caps = [limit for limit in limits if limit.quantity.kind == "trading_cost"]
    if not caps or has_costs:
        return []
    message = "Trading costs nothing here, so a trading_cost limit bounds nothing. Add costs."
    return [Notice("no_costs", message, caps[0].source.pointer)]


def check_uncertainty(uncertainty: Vector, periods: float, at: str) -> list[Notice]:
    return units.check_mean(uncertainty, periods, f"{at}/mean_uncertainty", "mean uncertainty")
