"""The problem that a policy solves on one date, built only from what is known by then.

Means and risk models are given or estimated from one date to the next. A problem is stated for one
trading period of d dates, so its means and its covariance are d times those.
"""

from dataclasses import replace
from math import inf, sqrt

import numpy as np

from service.backtest.calendar import DAYS_PER_YEAR
from service.backtest.index import against_index
from service.backtest.market import DAY_COUNT
from service.backtest.policy import CostRule, OptimizingPolicy
from service.backtest.scenarios import trailing_scenarios
from service.backtest.study import Study
from service.backtest.weights import renormalised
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


def tradable_assets(study: Study, policy: OptimizingPolicy, t: int) -> tuple[Mask, dict[str, Mask]]:
    """A mask (n,) of the assets that may trade on row t: they are open, and have enough history, a
    forecast and a risk. Also masks of those that lack only a forecast or a risk, by the kind of
    event that reports it."""
    ready = study.market.open[t] & (study.market.return_counts[t] >= policy.forecast.min_history)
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
    policy: OptimizingPolicy,
    t: int,
    holdings: Vector,
    value: float,
    tradable: Mask,
    benchmark: Vector | None = None,
) -> Problem:
    """The problem on row t. `holdings` and `benchmark` are weights (n,), and `value` is the
    portfolio's, in currency. Assets that are not `tradable` are frozen. If the study tracks an
    index, the problem has that as one more asset."""
    market = study.market
    with_index = _risk_at(study, policy, t)
    risk = with_index.subset(np.arange(holdings.size)) if study.tracks_index else with_index
    cash_return = float(market.cash_rate[t]) * DAYS_PER_YEAR / DAY_COUNT / policy.periods_per_year
    date_limits = policy.limits
    if policy.has_limit_benchmarks:
        date_limits = _with_benchmarks_renormalised(date_limits, market.members[t])
    problem = Problem(
        assets=market.assets,
        holdings=holdings,
        forecast=_forecast(study, policy, t, risk=risk, cash_return=cash_return, tradable=tradable),
        risk=scaled_to_period(with_index, policy.dates_per_period),
        costs=_costs(study, policy.costs, t, risk=risk, cash_return=cash_return, value=value),
        objective=policy.objective,
        limits=date_limits,
        benchmark=benchmark,
        frozen=~tradable if np.count_nonzero(tradable) < tradable.size else None,
        periods_per_year=policy.periods_per_year,
        scenarios=_scenarios(study, policy, t) if policy.uses_scenarios else None,
        horizon=policy.horizon,
    )
    return against_index(problem) if study.tracks_index else problem


def _risk_at(study: Study, policy: OptimizingPolicy, t: int) -> RiskModel:
    """The risk model from row t to the next, with a last row for an index that is tracked."""
    if study.supplied_risk is not None:
        return study.supplied_risk.at(t)
    return study.estimates.risk(study.risky_returns, policy.forecast.covariance, t)


def _scenarios(study: Study, policy: OptimizingPolicy, t: int) -> Scenarios:
    rows = slice(max(t - policy.forecast.scenario_window, 0) + 1, t + 1)
    counts = study.market.return_counts[rows]
    # A tracked index counts as listed throughout.
    counts = np.pad(counts, ((0, 0), (0, int(study.tracks_index))), constant_values=1)
    return trailing_scenarios(study.risky_returns[rows], counts, policy.span)


def _with_benchmarks_renormalised(given: tuple[Limit, ...], members: Mask) -> tuple[Limit, ...]:
    """Renormalises each risk limit's own benchmark over the listed assets, as the study's benchmark
    is."""
    return tuple(
        replace(limit, quantity=replace(risk, benchmark=renormalised(risk.benchmark, members)))
        if isinstance(risk := limit.quantity, limits.Volatility) and risk.benchmark is not None
        else limit
        for limit in given
    )


def _means(study: Study, policy: OptimizingPolicy) -> Matrix | None:
    """The mean forecasts (T, n) from each date to the next, if the policy has a history of them."""
    if (rule := policy.forecast.historical) is not None:
        return study.estimates.means(study.market.returns, rule)
    return study.mean


def tracking_problem(
    study: Study, target: Vector, t: int, holdings: Vector, value: float
) -> Problem:
    """The problem by which given weights are rounded to whole lots: minimise the squared distance
    to `target`, without borrowing more than it does."""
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


def scaled_to_period(risk: RiskModel, dates: float) -> RiskModel:
    """The risk model over this many dates, whose covariance is `dates` times as large."""
    if dates == 1:
        return risk
    factors = risk.factors
    if factors:
        factors = Factors(factors.names, factors.loadings, sqrt(dates) * factors.covariance_root)
    return RiskModel(sqrt(dates) * risk.root, dates * risk.specific, factors)


def _forecast(
    study: Study,
    policy: OptimizingPolicy,
    t: int,
    *,
    risk: RiskModel,
    cash_return: float,
    tradable: Mask,
) -> Forecast:
    """`risk` is from one date to the next. `cash_return` and the result are for a trading
    period."""
    rule, dates = policy.forecast, policy.dates_per_period
    risk_free = cash_return if rule.risk_free is None else rule.risk_free
    mean = _mean(study, policy, t, risk=risk, risk_free=risk_free, tradable=tradable)
    uncertainty = np.zeros(tradable.size)
    if rule.mean_uncertainty is not None:
        uncertainty = rule.mean_uncertainty
    elif rule.mean_uncertainty_quantile is not None:
        uncertainty += quantile(np.abs(mean[tradable]), rule.mean_uncertainty_quantile)
    elif study.mean_deviation is not None:
        uncertainty[tradable] = dates * study.mean_deviation[t][tradable]
    return Forecast(mean, uncertainty, risk_free, rule.covariance_uncertainty)


def _mean(
    study: Study,
    policy: OptimizingPolicy,
    t: int,
    *,
    risk: RiskModel,
    risk_free: float,
    tradable: Mask,
) -> Vector:
    """The mean return (n,) over one trading period. Assets that cannot trade have 0, and take no
    part in shrinking, winsorising or gaussianising the others."""
    rule, dates = policy.forecast, policy.dates_per_period
    mean = np.zeros(tradable.size)
    if (views := rule.black_litterman) is not None:
        listed = renormalised(views.market_weights, study.market.members[t])
        excess = replace(views, market_weights=listed).mean(risk)
        mean[tradable] = dates * excess[tradable] + risk_free
    elif (means := _means(study, policy)) is not None:
        mean[tradable] = dates * means[t][tradable]
    if rule.historical is not None:
        mean[tradable] = rule.historical.shrunk(mean[tradable])
    if rule.winsorize:
        mean[tradable] = winsorize(mean[tradable], rule.winsorize)
    if rule.gaussianize:
        mean[tradable] = gaussianize(mean[tradable])
    return mean


def _costs(
    study: Study, rule: CostRule, t: int, *, risk: RiskModel, cash_return: float, value: float
) -> Costs:
    """The costs that the policy expects on row t, as fractions of `value`. `risk` is from one date
    to the next, and `cash_return` is for a trading period."""
    market = study.market

    def expected(history: Matrix, if_closed: float) -> Vector:
        """The trailing statistic of spreads or volumes over the dates before t. Where those give
        none, it is the figure of row t itself, or `if_closed` for an asset that is closed."""
        estimate = trailing(history[max(t - rule.window, 0) : t], rule.statistic)
        if np.count_nonzero(estimate > 0) < estimate.size:
            today = np.where(market.open[t], history[t], if_closed)
            # A spread of zero is a real estimate, but a volume of zero is not.
            usable = estimate > 0 if if_closed else estimate >= 0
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
    return Costs(spread, impact, short=rule.short, borrow=borrow, volume=volume, **rates)
