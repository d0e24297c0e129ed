"""A back-test, calibration or tuning request as a study."""

import datetime
from typing import NamedTuple

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.arrays import MatrixValue
from service.api.reading.estimators import SYNTHETIC_WARNING
from service.api.reading.market import Histories, read_market
from service.api.reading.plausibility import (
    check_mean_history,
    check_policy,
    check_policy_views,
    typical_volatility,
)
from service.api.reading.policy import PolicyMaker, mean_source
from service.api.reading.problem import read_benchmark
from service.api.reading.units import check_benchmark, check_mean
from service.backtest.calendar import conventional_periods
from service.backtest.market import Market
from service.backtest.study import Holdings, Study
from service.errors import InvalidInputError
from service.forecasts.means import combine, synthetic
from service.model.arrays import Matrix, Vector
from service.model.notice import Notice, carried


class Prepared(NamedTuple):
    study: Study
    maker: PolicyMaker
    earliest: int  # the first row on which the policy could trade
    notices: list[Notice]


def read_study(request: schemas.Simulation) -> Prepared:
    with carried([]) as notices:
        return _study(request, notices)


def _study(request: schemas.Simulation, notices: list[Notice]) -> Prepared:
    market, histories = read_market(request.market, notices)
    policy, universe = request.policy, histories.universe
    source = mean_source(policy)
    benchmark = read_benchmark(request.benchmark, universe)
    light = policy.forecast.model_copy(update={"mean": None, "means": None})
    if (
        request.start
        and policy.fixed_weights is None
        and "min_history" not in light.model_fields_set
    ):
        warm_up = int(np.searchsorted(market.dates, np.datetime64(request.start)))
        if warm_up < light.min_history:
            light.min_history = max(warm_up, 2)
            message = f"The first risk estimate rests on {light.min_history} returns. Start later."
            notices.append(Notice("short_warm_up", message, "/start"))
    maker = PolicyMaker(
        given=policy.model_copy(update={"forecast": light}),
        universe=universe,
        has_mean=source is not None,
        has_benchmark=benchmark is not None,
        has_volume=market.volume is not None,
        rebalances_per_year=conventional_periods(market.dates, request.rebalance),
        dates_per_year=conventional_periods(market.dates),
    )
    notices += check_benchmark(benchmark) + _odd_periods(policy, maker.rebalances_per_year)
    given = maker({}, notices)
    notices += check_policy(given, typical_volatility(market.returns))
    notices += check_policy_views(given, market)
    mean, deviation = _means(policy.forecast, market, histories, maker.dates_per_year, notices)
    earliest = 0 if policy.fixed_weights is not None else light.min_history
    first, last = _span(request, market, mean, earliest, notices)
    holdings = _holdings(request, market, histories, first)
    if policy.fixed_weights is None:
        notices += _too_few_returns(policy.forecast, market, max(first, earliest))
    if stress := request.stress:
        notices += check_mean(
            stress.return_shift, maker.dates_per_year, "/stress/return_shift", "shift"
        )
        market = market.stressed(first, stress.return_scale, stress.return_shift, stress.cost_scale)
        if not 1e-100 < np.nanmin(market.prices) <= np.nanmax(market.prices) < 1e100:
            raise InvalidInputError("This stress drives prices out of range. Ease it.", "/stress")
    study = Study(
        market=market,
        mean=mean,
        mean_deviation=deviation,
        make_policy=maker,
        first=first,
        last=last,
        holdings=holdings,
        cash_flows=_cash_flows(request, market, first, last),
        rebalance=request.rebalance,
        whole_shares=request.whole_shares,
        benchmark=benchmark,
    )
    return Prepared(study, maker, earliest, notices)


def row_within(market: Market, date: datetime.date, first: int, last: int, pointer: str) -> int:
    """The first row from `date` on, which must lie from row `first` to row `last`."""
    row = int(np.searchsorted(market.dates, np.datetime64(date)))
    if not first <= row <= last or np.datetime64(date) < market.dates[0]:
        span = f"{market.dates[min(first, last)]} to {market.dates[last]}"
        raise InvalidInputError(f"{date} is outside {span}. Choose a date within.", pointer)
    return row


def _odd_periods(policy: schemas.Policy, shown: float) -> list[Notice]:
    if policy.periods_per_year is None or 0.6 < policy.periods_per_year / shown < 1.6:
        return []
    message = (
        f"periods_per_year is {policy.periods_per_year:g}, but the dates give about {shown:g} "
        "rebalances a year, so annual limits will be far off. Leave it out, or correct it."
    )
    return [Notice("periods_mismatch", message, "/policy/periods_per_year")]


def _too_few_returns(forecast: schemas.PolicyForecast, market: Market, first: int) -> list[Notice]:
    assets = int(market.open[first].sum())
    if forecast.method not in ("ewma", "iterated_ewma") or first >= assets:
        return []
    message = (
        f"The first covariance rests on {first} returns of {assets} assets, so some portfolios "
        "will seem to have no risk. Start later, or use the method ledoit_wolf or pca."
    )
    return [Notice("singular_covariance", message, "/start")]


def _means(
    forecast: schemas.PolicyForecast,
    market: Market,
    histories: Histories,
    dates_per_year: float,
    notices: list[Notice],
) -> tuple[Matrix | None, Matrix | None]:
    def read(given: MatrixValue, pointer: str) -> Matrix:
        mean = histories.read(given, pointer)
        notices.extend(check_mean_history(mean, market, dates_per_year, pointer))
        return mean

    if forecast.mean is not None:
        return read(forecast.mean, "/policy/forecast/mean"), None
    if forecast.means is not None:
        several = [
            read(mean, f"/policy/forecast/means/{i}") for i, mean in enumerate(forecast.means)
        ]
        return combine(np.array(several), forecast.statistic)
    if forecast.synthetic is not None:
        notices.append(Notice("uses_future", SYNTHETIC_WARNING, "/policy/forecast/synthetic"))
        return synthetic(market.prices, **vars(forecast.synthetic)), None
    return None, None


def _span(
    request: schemas.Simulation,
    market: Market,
    mean: Matrix | None,
    earliest: int,
    notices: list[Notice],
) -> tuple[int, int]:
    dates = market.dates
    first, last = earliest, dates.size - 1
    if request.start is not None:
        first = int(np.searchsorted(dates, np.datetime64(request.start)))
    if request.end is not None:
        last = int(np.searchsorted(dates, np.datetime64(request.end), side="right")) - 1
    elif request.policy.forecast.synthetic is not None:
        last -= request.policy.forecast.synthetic.horizon
    if last <= max(first, earliest):
        raise InvalidInputError(
            f"There are fewer than two dates to simulate. The market runs from {dates[0]} to "
            f"{dates[-1]}, and the policy needs {earliest} returns before it trades "
            "(policy.forecast.min_history).",
            "/start" if request.start is not None else "/end" if request.end else "/market/dates",
        )
    if first < earliest:
        message = (
            f"The policy does not trade before {dates[earliest]}, when there are {earliest} "
            "returns to estimate risk from. Start later, or lower min_history."
        )
        notices.append(Notice("short_warm_up", message, "/start"))
    if mean is not None and np.isnan(mean[first : last + 1]).all():
        detail = "There is no forecast on any date simulated. Check the dates."
        raise InvalidInputError(detail, "/policy/forecast")
    return first, last


def _holdings(
    request: schemas.Simulation, market: Market, histories: Histories, first: int
) -> Holdings:
    universe, given = histories.universe, request.initial_shares
    shares = universe.vector(given, "/initial_shares", 0.0)
    rule = f"It has no price by {market.dates[first]}, so it cannot be held then."
    unlisted = (shares != 0) & (market.absence[first] < 0)
    universe.refuse(unlisted, shares, given, "/initial_shares", rule)
    value = request.initial_cash + float(shares @ market.marks[first])
    if value < 1e-9:
        detail = f"The starting value is {value:.8g}, but must be positive. Add cash."
        raise InvalidInputError(detail, "/initial_cash")
    return Holdings(shares, request.initial_cash)


def _cash_flows(request: schemas.Simulation, market: Market, first: int, last: int) -> Vector:
    flows = np.zeros(market.dates.size)
    for index, flow in enumerate(request.cash_flows):
        flows[row_within(market, flow.date, first, last, f"/cash_flows/{index}/date")] += (
            flow.amount
        )
    return flows
