"""A back-test, calibration or tuning request as a study."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from api_schemas import backtests as schemas
from service.api.reading.arrays import Universe
from service.api.reading.forecasts.characteristics import CHARACTERISTICS, read_characteristics
from service.api.reading.forecasts.returns import typical_volatility
from service.api.reading.optimize.groups import Classification, read_groups
from service.api.reading.optimize.quantities import read_limit_risk_models
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.reading.plausibility import units
from service.api.reading.plausibility.study import (
    check_clock,
    check_cost_caps,
    check_policy,
    check_policy_tails,
    check_start,
)
from service.api.reading.plausibility.unused import unused_in_policy
from service.api.reading.study import dated
from service.api.reading.study.market import (
    read_market,
    require_rate_by,
    row_of,
    row_within,
)
from service.api.reading.study.policy import PolicyMaker
from service.api.reading.study.policy_rules import (
    mean_source,
    tracks_index,
    uses_scenarios,
    weights_source,
)
from service.backtest.calendar import Clock
from service.backtest.decision import scaled_to_period
from service.backtest.market import Market, MarketStress
from service.backtest.risk_sources import SuppliedRisk
from service.backtest.study import Study
from service.errors import InvalidInputError
from service.model.account import Account
from service.model.arrays import Vector
from service.model.notice import Notice, carried
from service.model.risk import RiskModel

# These are read once, and then held by the study instead of by each policy.
_WITHOUT_HISTORIES = dict.fromkeys(("mean", "means", "risk_models", *CHARACTERISTICS))
# In currency. Weights are divided by the value, so one that is zero but for rounding is refused.
_LEAST_VALUE = 1e-9
# Stressed prices must lie between these, so that their products and squares stay within float64.
_LEAST_PRICE, _MOST_PRICE = 1e-100, 1e100


class PreparedStudy(NamedTuple):
    """A validated study, the maker of its policies, and the warnings from reading it."""

    study: Study
    maker: PolicyMaker
    earliest: int  # the first row on which the policy could trade
    notices: list[Notice]


def read_study(
    request: schemas.Simulation,
    lookup: ModelLookup,
    last_date_only: bool = False,
    taxed: bool = False,
) -> PreparedStudy:
    """`last_date_only` is for /rebalance, which decides on the market's last date and simulates
    nothing. `taxed` says that such a request has a tax section."""
    with carried([]) as notices:
        return _study(request, lookup, last_date_only, taxed, notices)


def _study(
    request: schemas.Simulation,
    lookup: ModelLookup,
    last_date_only: bool,
    taxed: bool,
    notices: list[Notice],
) -> PreparedStudy:
    market, histories = read_market(request, notices)
    if last_date_only:
        request = request.model_copy(update={"start": market.dates[-1].item()})
    policy, universe, source = request.policy, histories.universe, mean_source(request)
    min_history = _min_history(request, market, notices)
    start = None if request.start is None else row_of(market, request.start)
    clock = Clock.of(market.dates, min_history if start is None else start, request.rebalance)
    supplied = None
    if models := policy.forecast.risk_models:
        supplied = dated.read_supplied_risk(
            models,
            market,
            histories,
            lookup=lookup,
            dates_per_year=clock.dates_per_year,
            notices=notices,
        )
    benchmark = dated.read_study_benchmark(request, histories, notices)
    targets = None
    if policy.target_weights is not None:
        targets = dated.read_dated_weights(
            policy.target_weights, histories, "/policy/target_weights", renormalise=False
        )
    bare_forecast = policy.forecast.model_copy(update=_WITHOUT_HISTORIES)
    maker = PolicyMaker(
        given=policy.model_copy(
            update={"forecast": bare_forecast, "target_weights": None, "groups": None}
        ),
        universe=universe,
        clock=clock,
        min_history=min_history,
        has_mean=source is not None,
        has_benchmark=benchmark is not None,
        has_volume=market.volume is not None,
        targets=targets,
        characteristics=read_characteristics(
            policy.forecast, universe, histories.read, "/policy/forecast"
        ),
        supplied_factors=None if supplied is None else supplied.factors,
        groups=_groups(request, universe),
        has_tax=taxed,
        limit_risk_models=_limit_risk_models(policy, universe, lookup, clock, notices),
        market_rates=market.optional_rates,
    )
    given = maker({}, notices)
    mean, deviation = dated.read_means(request, market, histories, clock.dates_per_year, notices)
    earliest = max(min_history, supplied.rows[0] if supplied else 0)
    first, last = _simulated_rows(
        request,
        market,
        earliest=earliest,
        supplied=supplied,
        last_date_only=last_date_only,
        notices=notices,
    )
    dated.require_forecasts(mean, market, first, request.rebalance)
    require_rate_by(request.market, histories, first)
    dated.require_benchmark_from(benchmark, request, histories, first)
    notices += check_policy(given, typical_volatility(market.returns))
    notices += unused_in_policy(request, reported=last_date_only)
    notices += check_cost_caps(given, market)
    notices += check_clock(
        clock, policy.periods_per_year, market.dates[0 if last_date_only else first :]
    )
    notices += dated.check_uncertainty_period(given, mean, market)
    notices += check_start(given, market, None if supplied else max(first, earliest))
    notices += check_policy_tails(given, max(first, earliest))
    stress = MarketStress(**vars(request.stress)) if request.stress else None
    if stress and isinstance(benchmark, np.ndarray):
        benchmark = stress.after(first, benchmark, np.isnan(benchmark))
    stressed_market = _stressed(stress, market, first, clock, notices)
    account = _starting_account(request, market, universe, first)
    cash_flows = _cash_flows(request, market, first, last)
    if (lot_sizes := _lot_sizes(request, universe)) is not None:
        account = replace(account, lot_sizes=lot_sizes)
    study = Study(
        market=stressed_market,
        mean=mean,
        mean_deviation=deviation,
        make_policy=maker,
        first=first,
        last=last,
        account=account,
        cash_flows=cash_flows,
        rebalance=request.rebalance,
        whole_lots=lot_sizes is not None,
        benchmark=benchmark,
        tracks_index=tracks_index(request),
        supplied_risk=supplied,
        stress=stress,
    )
    return PreparedStudy(study, maker, earliest, notices)


def _groups(request: schemas.Simulation, universe: Universe) -> dict[str, Classification]:
    in_policy = read_groups(request.policy.groups, universe, "/policy/groups")
    shared = read_groups(request.groups, universe, "/groups")
    if twice := [name for name in in_policy if name in shared]:
        raise InvalidInputError(
            "This is in /groups too. Give it once.", in_policy[twice[0]].pointer
        )
    return in_policy | shared


def _limit_risk_models(
    policy: schemas.Policy,
    universe: Universe,
    lookup: ModelLookup,
    clock: Clock,
    notices: list[Notice],
) -> dict[int, RiskModel]:
    """The risk models that limits have of their own, by the limit's index. They are given from one
    date to the next, and are scaled here to the trading period. Limits that share a model still do.
    """
    models = read_limit_risk_models(
        policy.limits, "/policy/limits", universe, lookup, notices, periods=clock.dates_per_year
    )
    scaled = {
        id(model): scaled_to_period(model, clock.dates_per_period) for model in models.values()
    }
    return {index: scaled[id(model)] for index, model in models.items()}


def _min_history(request: schemas.Simulation, market: Market, notices: list[Notice]) -> int:
    """The number of returns that an asset needs before it may trade. The default is lowered, with a
    warning, if the requested start leaves fewer."""
    forecast = request.policy.forecast
    if weights_source(request.policy):
        return 0
    if "min_history" in forecast.model_fields_set:
        return forecast.min_history
    if forecast.risk_models and not forecast.historical and not uses_scenarios(request.policy):
        return 0
    if request.start is None or (warm_up := row_of(market, request.start)) >= forecast.min_history:
        return forecast.min_history
    message = f"The first estimate rests on {max(warm_up, 2)} returns. Give more before it."
    notices.append(Notice("short_warm_up", message, "/start"))
    return max(warm_up, 2)


def _simulated_rows(
    request: schemas.Simulation,
    market: Market,
    *,
    earliest: int,
    supplied: SuppliedRisk | None,
    last_date_only: bool,
    notices: list[Notice],
) -> tuple[int, int]:
    """The first and last rows to simulate. The policy can trade from row `earliest` on."""
    dates, last = market.dates, market.dates.size - 1
    first = earliest if request.start is None else row_of(market, request.start)
    if supplied and supplied.rows[0] > min(first, last if last_date_only else last - 1):
        detail = "No risk model is in force by the first date. Add an earlier one, or start later."
        raise InvalidInputError(detail, "/policy/forecast/risk_models/0/date")
    if last_date_only and last < earliest:
        raise InvalidInputError(
            f"There are {last} returns by {dates[-1]}, but the policy needs {earliest} before it "
            "trades (policy.forecast.min_history). Give a longer history.",
            "/market/dates",
        )
    if not last_date_only and last <= max(first, earliest):
        raise InvalidInputError(
            f"There are fewer than two dates to simulate. The market runs from {dates[0]} to "
            f"{dates[-1]}, and the policy needs {earliest} returns before it trades "
            "(policy.forecast.min_history).",
            "/start" if request.start is not None else "/end" if request.end else "/market/dates",
        )
    if first < earliest:
        message = (
            f"The policy does not trade before {dates[earliest]}, when there are {earliest} "
            "returns to estimate from. Start later, or lower min_history."
        )
        notices.append(Notice("short_warm_up", message, "/start"))
    return first, last


def _stressed(
    stress: MarketStress | None, market: Market, first: int, clock: Clock, notices: list[Notice]
) -> Market:
    if stress is None:
        return market
    shift = stress.return_shift
    notices += units.check_mean(shift, clock.dates_per_year, "/stress/return_shift", "shift")
    market = market.stressed(first, stress)
    if not _LEAST_PRICE < np.nanmin(market.prices) <= np.nanmax(market.prices) < _MOST_PRICE:
        raise InvalidInputError("This stress drives prices out of range. Ease it.", "/stress")
    return market


def _starting_account(
    request: schemas.Simulation, market: Market, universe: Universe, first: int
) -> Account:
    """At the prices of row `first`, and with lots of one share."""
    given = request.initial_shares
    shares = universe.vector(given, "/initial_shares", 0.0)
    rule = f"It has no price by {market.dates[first]}, so it cannot be held then."
    unlisted = (shares != 0) & (market.absence[first] < 0)
    universe.refuse(unlisted, shares, given, "/initial_shares", rule)
    account = Account(shares, request.initial_cash, market.marks[first], np.ones(shares.size))
    if account.value < _LEAST_VALUE:
        detail = f"The starting value is {account.value:.8g}, but must be positive. Add cash."
        raise InvalidInputError(detail, "/initial_cash")
    return account


def _cash_flows(request: schemas.Simulation, market: Market, first: int, last: int) -> Vector:
    """The net flow on each row (T,), in currency. Each arrives on the first row from its date."""
    flows = np.zeros(market.dates.size)
    for index, flow in enumerate(request.cash_flows):
        row = row_within(market, flow.date, first, last, f"/cash_flows/{index}/date")
        flows[row] += flow.amount
    return flows


def _lot_sizes(request: schemas.Simulation, universe: Universe) -> Vector | None:
    """None if any fraction of a share may be traded."""
    if request.lot_size is None and not request.whole_shares:
        return None
    return universe.positive(
        1.0 if request.lot_size is None else request.lot_size, "/lot_size", 1.0
    )
