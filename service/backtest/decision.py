"""One date's problem, from what the policy knows by then."""

from dataclasses import replace
from math import inf, sqrt

import numpy as np

from service.backtest.calendar import DAYS_PER_YEAR
from service.backtest.index import against_index
from service.backtest.market import DAY_COUNT
from service.backtest.policy import CostRule, Optimizing
from service.backtest.scenarios import trailing_scenarios
from service.backtest.study import Study
from service.backtest.weights import over_members
from service.forecasts.history import trailing
from service.forecasts.means import gaussianize, winsorize
from service.model import limits
from service.model.account import cash_weight
from service.model.arrays import Mask, Matrix, Vector, quantile
from service.model.costs import Costs, at_value, impact_from_volume
from service.model.limit import Limit
from service.model.problem import Forecast, Objective, Problem
from service.model.risk import Factors, RiskModel
from service.model.scenarios import Scenarios


def tradable(study: Study, policy: Optimizing, t: int) -> tuple[Mask, dict[str, Mask]]:
    """The assets that may trade; and by kind of event, those that lack only an input."""
    ready = study.market.open[t] & (study.market.history[t] >= policy.forecast.min_history)
    unforecast = unmodelled = np.zeros(ready.size, bool)
    if (means := _means(study, policy)) is not None:
        unforecast = ready & np.isnan(means[t])
    if study.supplied_risk is not None:
        unmodelled = ready & ~study.supplied_risk.covered(t)
    elif (given := policy.forecast.covariance.characteristics) and given.dated:
        unmodelled = ready & np.isnan(given.at(t)).any(axis=1)
    if policy.objective.kind in ("risk_budget", "hierarchical") and ready.any():
        unmodelled = unmodelled | (ready & _risk_at(study, policy, t).riskless[: ready.size])
    lacking = {"no_forecast": unforecast, "no_risk_model": unmodelled}
    return ready & ~(unforecast | unmodelled), lacking


def problem_at(
    study: Study,
    policy: Optimizing,
    t: int,
    holdings: Vector,
    value: float,
    live: Mask,
    benchmark: Vector | None = None,
) -> Problem:
    market = study.market
    whole = _risk_at(study, policy, t)
    risk = whole.subset(np.arange(holdings.size)) if study.tracks_index else whole
    cash_return = float(market.cash_rate[t]) * DAYS_PER_YEAR / DAY_COUNT / policy.periods_per_year
    problem = Problem(
        assets=market.assets,
        holdings=holdings,
        forecast=_forecast(study, policy, t, risk, cash_return, live),
        risk=over_period(whole, policy.dates_per_period),
        costs=_costs(study, policy.costs, t, risk, cash_return, value),
        objective=policy.objective,
        limits=_among_members(policy.limits, market.members[t])
        if policy.has_benchmarks
        else policy.limits,
        benchmark=benchmark,
        frozen=~live if np.count_nonzero(live) < live.size else None,
        periods_per_year=policy.periods_per_year,
        scenarios=_scenarios(study, policy, t) if policy.uses_scenarios else None,
        horizon=policy.horizon,
    )
    return against_index(problem) if study.tracks_index else problem


def _risk_at(study: Study, policy: Optimizing, t: int) -> RiskModel:
    if study.supplied_risk is not None:
        return study.supplied_risk.at(t)
    return study.estimates.risk(study.risky_returns, policy.forecast.covariance, t)


def _scenarios(study: Study, policy: Optimizing, t: int) -> Scenarios:
    rows = slice(max(t - policy.forecast.scenario_window, 0) + 1, t + 1)
    history = study.market.history[rows]
    history = np.pad(history, ((0, 0), (0, int(study.tracks_index))), constant_values=1)
    return trailing_scenarios(study.risky_returns[rows], history, policy.span)


def _among_members(given: tuple[Limit, ...], members: Mask) -> tuple[Limit, ...]:
    """A limit's own benchmark shares out the weight of what is not listed, as the study's does."""
    return tuple(
        replace(limit, quantity=replace(risk, benchmark=over_members(risk.benchmark, members)))
        if isinstance(risk := limit.quantity, limits.Volatility) and risk.benchmark is not None
        else limit
        for limit in given
    )


def _means(study: Study, policy: Optimizing) -> Matrix | None:
    if (rule := policy.forecast.historical) is not None:
        return study.estimates.means(study.market.returns, rule)
    return study.mean


def fixed_problem(study: Study, target: Vector, t: int, holdings: Vector, value: float) -> Problem:
    """For rounding fixed weights to whole shares: come near them, and do not overspend."""
    zeros = np.zeros(holdings.size)
    floor = Limit("cash", limits.Cash(), min(0.0, cash_weight(target)), inf)
    return Problem(
        assets=study.market.assets,
        holdings=holdings,
        forecast=Forecast(zeros, zeros),
        risk=RiskModel(zeros[:, None], np.ones(holdings.size)),
        costs=study.market.realised_costs(t, value),
        objective=Objective("min_variance", trade_scale=0.0, active=True),
        limits=(floor,),
        benchmark=target,
        frozen=~study.market.open[t],
    )


def over_period(risk: RiskModel, dates: float) -> RiskModel:
    if dates == 1:
        return risk
    factors = risk.factors
    if factors:
        factors = Factors(factors.names, factors.loadings, sqrt(dates) * factors.covariance_root)
    return RiskModel(sqrt(dates) * risk.root, dates * risk.specific, factors)


def _forecast(
    study: Study, policy: Optimizing, t: int, risk: RiskModel, cash_return: float, live: Mask
) -> Forecast:
    rule, dates = policy.forecast, policy.dates_per_period
    risk_free = cash_return if rule.risk_free is None else rule.risk_free
    mean = np.zeros(live.size)
    if (views := rule.black_litterman) is not None:
        listed = over_members(views.market_weights, study.market.members[t])
        mean[live] = dates * replace(views, market_weights=listed).mean(risk)[live] + risk_free
    elif (means := _means(study, policy)) is not None:
        mean[live] = dates * means[t][live]
    if rule.historical is not None:
        mean[live] = rule.historical.shrunk(mean[live])
    if rule.winsorize:
        mean[live] = winsorize(mean[live], rule.winsorize)
    if rule.gaussianize:
        mean[live] = gaussianize(mean[live])
    uncertainty = np.zeros(live.size)
    if rule.mean_uncertainty is not None:
        uncertainty = rule.mean_uncertainty
    elif rule.mean_uncertainty_quantile is not None:
        uncertainty += quantile(np.abs(mean[live]), rule.mean_uncertainty_quantile)
    elif study.mean_deviation is not None:
        uncertainty[live] = dates * study.mean_deviation[t][live]
    return Forecast(mean, uncertainty, risk_free, rule.covariance_uncertainty)


def _costs(
    study: Study, rule: CostRule, t: int, risk: RiskModel, cash_return: float, value: float
) -> Costs:
    market = study.market

    def expected(history: Matrix, unknown: float) -> Vector:
        """Over the dates before t; today's figure stands in only where those have none."""
        estimate = trailing(history[max(t - rule.window, 0) : t], rule.statistic)
        if np.count_nonzero(estimate > 0) < estimate.size:
            today = np.where(market.open[t], history[t], unknown)
            usable = estimate > 0 if unknown else estimate >= 0
            estimate = np.where(usable, estimate, today)
        return estimate

    spread = expected(market.half_spread, 0.0) if rule.half_spread is None else rule.half_spread
    impact, volume = rule.impact, None
    if market.volume is not None:
        volume = expected(market.volume, value) / value
        if rule.impact_scale > 0:
            impact = impact_from_volume(rule.impact_scale, risk.volatility, volume)
    borrow = max(cash_return, 0.0) if rule.borrow == "cash_rate" else rule.borrow
    rates = at_value({**market.optional_rates, **rule.optional_rates}, value)
    return Costs(spread, impact, rule.short, borrow, volume, **rates)
