"""The results of back-tests, calibrations and tunings."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import Field
from typing_extensions import TypeAliasType

from api_schemas.axes import NO_AXIS, By, ByAsset, ByDate, PlainList
from api_schemas.common import Answer, AssetLabels, Response, omitted
from api_schemas.limits import Limit
from api_schemas.optimize import Objective


class Metrics(Response):
    """Realised figures, net of costs and of cash flows. Fractions, unless said otherwise."""

    annual_return: float
    """The mean return times the periods per year that the dates show."""
    annual_volatility: float
    """The returns' sample standard deviation times the root of the periods per year."""
    sharpe: float | None
    """Annual return above cash, over annual volatility. Null without volatility."""
    annual_turnover: float
    """Half the value traded per year, in multiples of portfolio value."""
    max_leverage: float
    """The largest sum of absolute weights."""
    max_drawdown: float
    """The deepest fall from a peak; positive."""
    average_drawdown: float
    """The mean fall from the peak before."""
    total_return: float
    """The compounded return."""
    annual_cost: float
    """Trading costs and short fees paid per year."""
    cagr: float | None = omitted()
    """The yearly rate that compounds to the total return."""
    sortino: float | None = omitted()
    """Annual return above cash, over the annual root mean square of the shortfalls from cash."""
    cvar: float | None = omitted()
    """The mean loss on the worst 5% of dates, per date; positive."""
    beta: float | None = omitted()
    """With a benchmark that moves: the slope of the returns on its returns."""
    annual_active_return: float | None = omitted()
    """With a benchmark: annual return above it."""
    annual_active_risk: float | None = omitted()
    """With a benchmark: annual tracking error."""
    information_ratio: float | None = omitted()
    """With a benchmark and some tracking error: the ratio of those two."""


class YearMetrics(Metrics):
    """The figures of one calendar year."""

    year: int
    """The year."""


class BenchmarkMetrics(Response):
    """The benchmark's realised figures, each as in the policy's `metrics`."""

    total_return: float
    """The compounded return."""
    cagr: float | None
    """The yearly rate that compounds to it."""
    annual_volatility: float
    """As a fraction per year."""
    sharpe: float | None
    """Over what cash earned."""
    sortino: float | None
    """Over what cash earned."""
    max_drawdown: float
    """The deepest fall from a peak; positive."""
    cvar: float
    """The mean loss on the worst 5% of dates, per date; positive."""


class LimitSeries(Response):
    """One limit on each date, in its unit per period. Null where nothing was decided."""

    name: str
    """The limit's name."""
    violation: ByDate[float | None]
    """How far what was held after trading was outside the bounds, on the value before it."""
    dual: ByDate[float | None]
    """As /optimize reports it."""


class Series(Response):
    """One entry per date, after that date's trading. In currency, unless said otherwise."""

    dates: Annotated[list[datetime.date], By("date", holds="labels")]
    """The dates simulated."""
    value: ByDate[float]
    """Cash plus positions."""
    cash: ByDate[float]
    """The cash account."""
    returns: ByDate[float]
    """Net return since the date before, as a fraction; the first is the cost of starting."""
    weights: ByDate[ByAsset[float]]
    """Fractions of value, in the order of `assets`."""
    leverage: ByDate[float]
    """The sum of absolute weights."""
    turnover: ByDate[float]
    """Half the value traded, as a fraction of value."""
    forecast_risk: ByDate[float | None]
    """The target's forecast volatility, as a fraction per date; null where nothing was solved."""
    profit: ByDate[float]
    """The gain from price changes."""
    interest: ByDate[float]
    """Interest earned on cash; negative when paid."""
    short_cost: ByDate[float]
    """Paid on short positions."""
    trading_cost: ByDate[float]
    """All trading costs paid."""
    cash_flow: ByDate[float]
    """Paid in; negative when paid out."""
    cash_returns: ByDate[float] | None = omitted()
    """What cash earned since the date before, as a fraction."""
    benchmark_returns: ByDate[float] | None = omitted()
    """With a benchmark: its return since the date before, as a fraction."""
    limits: PlainList[LimitSeries]
    """In the order of the policy's limits."""


class Event(Response):
    """Something other than plain trading."""

    date: datetime.date
    """When."""
    kind: str
    """listed, halted, resumed, delisted, no_forecast, no_risk_model, late_rebalance, withdrawal,
    borrowed, breach, limits_relaxed, bankrupt, or the code of the error that made the policy hold
    its positions."""
    asset: Annotated[str, By(holds="asset_ids")] | None
    """The asset, if it concerns one."""
    detail: str
    """What the simulator did."""


class Run(Response):
    """One simulation."""

    metrics: Metrics
    """Over all dates."""
    benchmark_metrics: BenchmarkMetrics | None = omitted()
    """With a benchmark: its own figures."""
    years: PlainList[YearMetrics]
    """By calendar year."""
    periods_per_year: float
    """Dates per year, as the dates show."""
    infeasible_days: int
    """Rebalances without a portfolio that keeps the hard limits; positions were held."""
    failed_days: int
    """Rebalances with any other error; positions were held."""
    final_shares: ByAsset[float]
    """Shares held at the end, in the order of `assets`."""
    asset_profits: ByAsset[float] | None = omitted()
    """Each asset's gain from price changes, in currency. They add up to `series.profit`."""
    events: PlainList[Event]
    """In date order."""
    series: Series
    """Day by day."""


class OutlookQuantile(Response):
    """One quantile over the simulated paths, taken for each figure separately."""

    quantile: float
    """As a fraction."""
    value: PlainList[float]
    """Portfolio value in currency, by periods ahead, starting at 0."""
    total_return: float
    """As a fraction."""
    annual_volatility: float
    """As a fraction per year."""
    max_drawdown: float
    """As a fraction."""


class StudyResult(Answer, Run):
    assets: AssetLabels
    """As in the market."""
    settings: Annotated[dict[str, Any], NO_AXIS] | None = omitted()
    """The request, for people to read: histories and long lists are named, not repeated."""


class BacktestResult(StudyResult):
    """A back-test, and the variations asked for."""

    kind: Literal["backtest"]
    what_if: Run | None = omitted()
    """The same run up to its date, and with the changed parameters from there on."""
    outlook: PlainList[OutlookQuantile] | None = omitted()
    """The performance forecast."""


class CalibratedPriority(Response):
    """How one priority came about, in objective per unit of per-period violation."""

    name: str
    """The limit's name."""
    priority: float | None
    """The result. Null if the rule gave zero; the limit is then returned unchanged."""
    max_dual: float
    """The largest dual in size."""
    binding_share: float
    """The fraction of solved dates with a dual other than zero."""


class CalibrationResult(StudyResult):
    """Priorities, beside the hard back-test that they come from."""

    kind: Literal["calibration"]
    limits: PlainList[Limit]
    """The policy's limits with their priorities, ready to paste."""
    priorities: PlainList[CalibratedPriority]
    """One per calibrated limit."""


class Trial(Response):
    """One set of parameters that was tried."""

    parameters: Annotated[dict[str, float], By("name")]
    """The values, by name."""
    in_sample: Metrics
    """On the dates tuned on."""
    out_of_sample: Metrics | None
    """On the dates after them, if any."""
    score: float | None = omitted()
    """What was maximised, in sample. Left out if a metric in it has no value."""
    within_guards: bool
    """Whether it kept the guards in sample."""
    accepted: bool
    """Whether it became the best so far."""


class Search(Response):
    """One search; walk-forward tuning has one per year."""

    start: datetime.date
    """The first date tuned on."""
    end: datetime.date
    """The last date tuned on."""
    best: Trial
    """The last accepted trial."""
    trials: PlainList[Trial]
    """In the order tried, beginning with the policy as given."""
    converged: bool
    """False if `max_trials` cut it short."""


class TuningResult(StudyResult):
    """The searches, beside a back-test over all dates with the parameters found."""

    kind: Literal["tuning"]
    parameters: Annotated[dict[str, float], By("name")]
    """The best values, by name; the last year's for walk-forward."""
    limits: PlainList[Limit]
    """The policy's limits with those values, ready to paste."""
    objective: Objective
    """The policy's objective with those values, ready to paste."""
    searches: PlainList[Search]
    """In date order."""


JobResult = TypeAliasType(
    "JobResult",
    Annotated[BacktestResult | CalibrationResult | TuningResult, Field(discriminator="kind")],
)
