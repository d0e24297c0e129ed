"""The checks of units that apply to one problem."""

import numpy as np

from service.api.reading import units
from service.model.arrays import Vector
from service.model.notice import Notice
from service.model.problem import Problem


def check_problem(problem: Problem, value: float | None) -> list[Notice]:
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
        *units.check_volume(costs.volume, value),
        *_check_cost_caps(problem),
        *units.check_holdings(problem.holdings, "/portfolio/weights"),
        *units.check_benchmark(problem.benchmark),
        *units.check_limits(problem.limits, volatility, periods),
        *units.check_outlier(forecast.mean, problem.assets, volatility, "/forecast/mean"),
    ]


def _check_cost_caps(problem: Problem) -> list[Notice]:
    caps = [limit for limit in problem.limits if limit.quantity.kind == "trading_cost"]
    if not caps or problem.costs.trading(ones := np.ones(problem.size)) + problem.costs.trading(
        -ones
    ):
        return []
    message = "Trading costs nothing here, so a trading_cost limit bounds nothing. Add costs."
    return [Notice("no_costs", message, caps[0].source.pointer)]


def check_uncertainty(uncertainty: Vector, periods: float, at: str) -> list[Notice]:
    return units.check_mean(uncertainty, periods, f"{at}/mean_uncertainty", "mean uncertainty")
