"""A request to /rebalance as the problem that a back-test would solve on that date."""

from dataclasses import dataclass, replace

import numpy as np

from api_schemas import backtests
from api_schemas.optimize import Objective, Portfolio
from api_schemas.rebalance import RebalanceRequest
from service.api.reading.arrays import Universe
from service.api.reading.document import validate
from service.api.reading.optimize.portfolio import read_portfolio
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.reading.optimize.tax import read_tax
from service.api.reading.plausibility import units
from service.api.reading.study.request import read_study
from service.backtest.benchmark import benchmark_path
from service.backtest.decision import tradable_assets
from service.backtest.policy import OptimizingPolicy, Policy
from service.backtest.study import Study
from service.backtest.weights import GivenWeights
from service.errors import Change, InvalidInputError, listed
from service.model.account import Account
from service.model.arrays import Mask, Vector, names_where
from service.model.notice import Notice, carried
from service.model.tax import Tax

_LEAST_VARIANCE = {
    "objective": Objective(kind="min_variance"),
    "limits": [{"kind": "weight", "min": 0}, {"kind": "cash", "min": 0, "max": 0}],
}
_DEFAULTED = "No policy was given, so this is long-only, fully invested minimum variance."


@dataclass(frozen=True)
class Decision:
    """What a policy needs to decide on one date. `holdings` and `benchmark` are weights (n,). There
    is no `account` if the portfolio was given only as weights."""

    study: Study  # whose last row is the date
    policy: Policy
    holdings: Vector
    account: Account | None
    tradable: Mask
    benchmark: Vector | None
    notices: list[Notice]
    tax: Tax | None


def policy_of(request: RebalanceRequest) -> backtests.Policy:
    return request.policy or validate(backtests.Policy, _LEAST_VARIANCE)


def read_decision(request: RebalanceRequest, lookup: ModelLookup) -> Decision:
    defaulted = [] if request.policy else [Notice("default_policy", _DEFAULTED, "/policy")]
    with carried(defaulted) as notices:
        prepared = read_study(
            _as_simulation(request), lookup, last_date_only=True, taxed=request.tax is not None
        )
        notices += prepared.notices
        study, policy = prepared.study, prepared.maker({})
        holdings, account = _holdings(request.portfolio, study, prepared.maker.universe, notices)
        study = _with_long_halts(study, policy, holdings, notices)
        tradable = _tradable(study, policy, holdings, notices)
        tax = read_tax(request.tax, request.portfolio, account, prepared.maker.universe, notices)
        _require_value(study, policy, account)
    benchmark = None
    if study.benchmark is not None:
        weights = benchmark_path(study.benchmark, study.market, 0, study.last).weights
        benchmark = None if weights is None else weights[-1]
    return Decision(
        study=study,
        policy=policy,
        holdings=holdings,
        account=account,
        tradable=tradable,
        benchmark=benchmark,
        notices=notices,
        tax=tax,
    )


def _as_simulation(request: RebalanceRequest) -> backtests.Simulation:
    policy = policy_of(request)
    if policy.forecast.synthetic is not None and request.date is None:
        raise InvalidInputError(
            "A synthetic forecast uses the future, so there is none for today. Give a mean of your "
            "own, or historical; or a date in the past.",
            "/policy/forecast/synthetic",
        )
    if request.date is not None and request.date <= request.market.dates[0]:
        detail = f"The market begins on {request.market.dates[0]}. Choose a later date."
        raise InvalidInputError(detail, "/date")
    shared = {name: getattr(request, name) for name in backtests.Setting.model_fields}
    return backtests.Simulation.model_construct(
        **shared, market=request.market, policy=policy, end=request.date
    )


def _holdings(
    given: Portfolio, study: Study, universe: Universe, notices: list[Notice]
) -> tuple[Vector, Account | None]:
    market, t = study.market, study.last
    amounts = (given.shares, given.cash, given.value, given.tax_lots)
    if given.prices is None and any(amount is not None for amount in amounts):
        given = given.model_copy(update={"prices": market.marks[t].tolist()})
    holdings, account = read_portfolio(given, universe, notices)
    pointer = "/portfolio/weights" if given.shares is None else "/portfolio/shares"
    if (unpriced := (holdings != 0) & (market.absence[t] < 0)).any():
        raise InvalidInputError(
            f"{listed(names_where(market.assets, unpriced), 20)} is held, but has no price by "
            f"{market.dates[t]}. Add its prices, or remove the position.",
            pointer,
        )
    notices += units.check_holdings(holdings, pointer)
    return holdings, account


def _require_value(study: Study, policy: Policy, account: Account | None) -> None:
    rates = {**study.market.optional_rates}
    rates |= policy.costs.optional_rates if isinstance(policy, OptimizingPolicy) else {}
    for what, given in (("Volumes", study.market.volume), ("Fees", rates.get("fixed_currency"))):
        if account is None and given is not None:
            detail = f"{what} are in currency, so they need the portfolio's value. Add it."
            raise InvalidInputError(detail, "/portfolio/value")


def _with_long_halts(
    study: Study, policy: Policy, holdings: Vector, notices: list[Notice]
) -> Study:
    """Takes an asset that is held, but has long had no price, as halted and not as delisted.

    A back-test tells the two apart by later prices, and closes the position in what is delisted.
    Today there are no later prices, and the position is still there. So the asset must stay in the
    benchmark too, or the optimiser would hedge an active weight that nobody chose.
    """
    market, t = study.market, study.last
    in_benchmark = np.zeros(holdings.size, dtype=bool)
    for given in (study.benchmark, policy):
        if isinstance(given, GivenWeights) and (row := given.latest(t)) is not None:
            in_benchmark |= (given.rows[row] != 0) & (given.renormalise or given is not policy)
    gone, held = ~market.members[t] & (market.absence[t] > 0), holdings != 0
    if (dropped := gone & in_benchmark & ~held).any():
        delist_after = int(market.absence[t][dropped].max()) + 1
        message = (
            f"{listed(names_where(market.assets, dropped), 20)} has had no price for up to "
            f"{delist_after - 1} dates and is not held, so it is taken as delisted, and its given "
            "weight is shared among the others. If it is only halted, set market.delist_after to "
            f"{delist_after}."
        )
        pointer = "/market/delist_after"
        notices.append(Notice("delistings", message, pointer, (Change(pointer, delist_after),)))
    # A benchmark that has already dropped the asset must not be made to keep it.
    halted = gone & held & (in_benchmark | (not isinstance(study.benchmark, GivenWeights)))
    return replace(study, market=replace(market, still_listed=halted)) if halted.any() else study


def _tradable(study: Study, policy: Policy, holdings: Vector, notices: list[Notice]) -> Mask:
    """The assets that may trade. A warning names each other one that is listed or held, and says
    why."""
    market, t = study.market, study.last
    date = market.dates[t]
    tradable: Mask = market.open[t]
    closed = ~tradable & (market.members[t] | (holdings != 0))
    reasons = [("halts", closed, f"has no price or volume on {date}", "/market/prices")]
    if isinstance(policy, OptimizingPolicy):
        tradable, lacking = tradable_assets(study, policy, t)
        unforecast, unmodelled = lacking["no_forecast"], lacking["no_risk_model"]
        young = market.open[t] & ~tradable & ~unforecast & ~unmodelled
        fewest, at = policy.forecast.min_history, "/policy/forecast"
        reasons += [
            ("listings", young, f"has fewer than {fewest} returns", f"{at}/min_history"),
            ("missing_forecasts", unforecast, f"has no forecast on {date}", at),
            (
                "missing_risk",
                unmodelled,
                "is not in the risk model or has no variance in it, so no risk is counted for it",
                at,
            ),
        ]
    for code, which, reason, pointer in reasons:
        if which.any():
            names = listed(names_where(market.assets, which), 20)
            message = f"{names} {reason}. It is not traded, and any position in it is kept."
            notices.append(Notice(code, message, pointer))
    if not np.any(tradable):
        detail = f"No asset can trade on {date}. The warnings say why."
        raise InvalidInputError(detail, "/market/prices")
    return tradable
