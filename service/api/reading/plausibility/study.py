"""The checks of units that apply to histories, forecasts and policies."""

from collections.abc import Callable, Sequence
from math import sqrt

import numpy as np

from service.api.reading.forecasts.returns import typical_volatility
from service.api.reading.optimize.scenarios import check_tails
from service.api.reading.plausibility import problem as plausibility
from service.api.reading.plausibility import units
from service.api.reading.plausibility.bounds import check_limits
from service.api.reading.plausibility.price_moves import check_price_moves
from service.backtest.calendar import Clock, Dates, observed_periods
from service.backtest.market import Market
from service.backtest.policy import Policy
from service.backtest.weights import GivenWeights
from service.forecasts.black_litterman import BlackLitterman
from service.forecasts.covariance.estimator import FACTOR_METHODS
from service.model.arrays import Matrix, Vector
from service.model.notice import Notice

# Forecasts whose typical sizes differ by this factor are taken to differ in unit. Percent against
# fractions gives 100, and years against days 252.
_MIXED_UNITS = 50.0
# Market weights should sum to 1. A sum beyond this is of percentages or amounts.
_LARGEST_MARKET = 1.5


def check_market(market: Market) -> list[Notice]:
    rate, fee = units.median(np.abs(market.cash_rate)), units.median(market.short_fee)
    return [
        *units.check_fraction("typical cash_rate", rate, 0.5, "/market/cash_rate"),
        *units.check_fraction("typical short_fee", fee, 1.0, "/market/short_fee"),
        *units.check_half_spread(market.half_spread, "/market/half_spread"),
        *units.check_sided_rates(
            market.optional_rates.get("buy"), market.optional_rates.get("sell"), "/market"
        ),
        *units.check_fixed_fees(market.optional_rates.get("fixed"), "/market"),
        *check_price_moves(market.returns, market.assets, market.dates, "/market/prices"),
    ]


def check_forecasts(several: Sequence[Matrix], at: str) -> list[Notice]:
    """Forecasts that are to be combined must share a unit."""
    sizes = [units.median(np.abs(mean)) for mean in several]
    notices = [n for i, size in enumerate(sizes) for n in units.check_mean(size, None, f"{at}/{i}")]
    least, largest = min(filter(None, sizes), default=0.0), max(sizes)
    if notices or largest <= _MIXED_UNITS * least:
        return notices
    message = (
        f"This forecast's typical size is {largest:.3g}, while another's is {least:.3g}. Give all "
        "as fractions, for the same period."
    )
    return [Notice("looks_annual", message, f"{at}/{sizes.index(largest)}")]


def check_mean_history(
    mean: Matrix, market: Market, dates_per_year: float, pointer: str
) -> list[Notice]:
    volatility, size = typical_volatility(market.returns), units.median(np.abs(mean))
    return (
        units.check_mean(mean, dates_per_year, pointer)
        or units.check_against_volatility("typical mean", size, volatility, pointer)
    ) + units.check_outlier(mean, market.assets, volatility, pointer)


def check_views(
    model: BlackLitterman, volatility_of: Callable[[Vector], float], at: str
) -> list[Notice]:
    total = float(model.market_weights.sum())
    notices = units.check_fraction(
        "sum of the market weights", total, _LARGEST_MARKET, f"{at}/market_weights"
    )
    for index, (weights, mean) in enumerate(zip(model.views, model.view_means, strict=True)):
        pointer = f"{at}/views/{index}/mean"
        notices += units.check_holdings(weights, f"{at}/views/{index}/weights")
        notices += units.check_against_volatility(
            "view's mean", abs(mean), volatility_of(weights), pointer, most=1.5
        )
    return notices


def check_policy(policy: Policy, volatility: float) -> list[Notice]:
    """`volatility` is a typical asset's, per date."""
    if isinstance(policy, GivenWeights):
        size = units.median(np.abs(policy.rows).sum(axis=1))
        pointer = "/policy/target_weights" if policy.dated else "/policy/fixed_weights"
        return units.check_holdings(np.array(size), pointer)
    forecast, costs, periods = policy.forecast, policy.costs, policy.periods_per_year
    borrow = 0.0 if costs.borrow == "cash_rate" else costs.borrow
    notices = [
        *units.check_cash_return(forecast.risk_free or 0.0, periods, "/policy/forecast/risk_free"),
        *units.check_half_life(forecast.covariance.half_life, "/policy/forecast"),
        *units.check_fees(costs.short, borrow, periods, "/policy/costs"),
        *check_limits(policy.limits, volatility * sqrt(policy.dates_per_period), periods),
    ]
    rates = costs.optional_rates
    notices += units.check_sided_rates(rates.get("buy"), rates.get("sell"), "/policy/costs")
    notices += units.check_fixed_fees(rates.get("fixed"), "/policy/costs")
    if forecast.mean_uncertainty is not None:
        notices += plausibility.check_uncertainty(
            forecast.mean_uncertainty, periods, "/policy/forecast"
        )
    if costs.half_spread is not None:
        notices += units.check_half_spread(costs.half_spread, "/policy/costs/half_spread")
    return notices


def check_cost_caps(policy: Policy, market: Market) -> list[Notice]:
    if isinstance(policy, GivenWeights):
        return []
    costs = policy.costs
    spread = market.half_spread if costs.half_spread is None else costs.half_spread
    optional = {**market.optional_rates, **costs.optional_rates}.values()
    rates = (spread, costs.impact, *(x for x in optional if x is not None))
    charged = costs.impact_scale > 0 or any(np.nansum(x) for x in rates)
    return plausibility.check_cost_caps(policy.limits, charged)


def check_policy_tails(policy: Policy, first: int) -> list[Notice]:
    """Checks the tails on row `first`, which has the fewest scenarios. Scenarios that overlap in
    time count as one."""
    if isinstance(policy, GivenWeights) or not policy.uses_scenarios:
        return []
    count = max(min(first, policy.forecast.scenario_window) // policy.span, 1)
    remedy = "That is on the first date: start later, raise scenario_window, or lower the level."
    probabilities = np.full(count, 1 / count)
    return list(
        check_tails(policy.objective, "/policy/objective", policy.limits, probabilities, remedy)
    )


def check_start(policy: Policy, market: Market, first: int | None) -> list[Notice]:
    """`first` is the row of the first risk estimate, if risk is estimated."""
    if isinstance(policy, GivenWeights):
        return []
    notices, forecast = [], policy.forecast
    if forecast.black_litterman is not None:
        returns, at = np.nan_to_num(market.returns), "/policy/forecast/black_litterman"
        notices = check_views(forecast.black_litterman, lambda w: float(np.std(returns @ w)), at)
    if first is None or forecast.covariance.method in ("ledoit_wolf", *FACTOR_METHODS):
        return notices
    if first < (assets := int(market.open[first].sum())):
        message = (
            f"The first covariance rests on {first} returns of {assets} assets, so some portfolios "
            "will seem to have no risk. Start later, or use the method ledoit_wolf or pca."
        )
        notices.append(Notice("singular_covariance", message, "/start"))
    return notices


def check_clock(clock: Clock, stated: float | None, simulated: Dates) -> list[Notice]:
    """Warns if the `stated` periods per year, or the dates of the whole run, disagree with the
    calendar that was inferred from the dates at the start."""
    shown = clock.rebalances_per_year
    if stated is not None and not 0.6 < stated / shown < 1.6:
        message = (
            f"periods_per_year is {stated:g}, but the dates give about {shown:g} rebalances a "
            "year, so annual limits will be far off. Leave it out, or correct it."
        )
        return [Notice("periods_mismatch", message, "/policy/periods_per_year")]
    observed = observed_periods(simulated)
    if len(simulated) < 60 or 0.87 < observed / clock.dates_per_year < 1.15:
        return []
    message = (
        f"The dates at the start come {clock.dates_per_year:g} a year, which annual limits use; "
        f"but over the whole run they come {observed:.0f} a year. Keep to one calendar throughout."
    )
    return [Notice("periods_mismatch", message, "/market/dates")]
