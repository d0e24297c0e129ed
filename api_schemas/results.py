"""Answers of /optimize, /optimize/batch and /frontier."""

from typing import Annotated, Literal

from pydantic import Field
from typing_extensions import TypeAliasType

from api_schemas.axes import By, ByAsset, PlainList
from api_schemas.common import Answer, AssetLabels, Response, omitted
from api_schemas.problems import Problem, Relaxation

ReportedBound = TypeAliasType(
    "ReportedBound",
    Annotated[float | ByAsset[float | None], Field(description="One bound, or one per asset.")],
)


class Figures(Response):
    """Fractions of portfolio value: per period in `summary`, per year in `annualized`."""

    expected_return: float
    """Forecast return before costs, with interest on cash."""
    worst_case_return: float
    """The same, less the mean uncertainty."""
    risk: float
    """Forecast volatility."""
    worst_case_risk: float
    """The same, with the covariance uncertainty."""
    turnover: float
    """Half the sum of absolute trades."""
    holding_cost: float
    """Shorting and borrowing fees, unscaled."""
    trading_cost: float
    """All that trading costs, unscaled."""
    sharpe: float | None
    """Forecast return less costs and the risk-free rate, over risk. Null at zero risk."""
    active_return: float | None = omitted()
    """With a benchmark: forecast return above the benchmark's, whose cash earns interest too."""
    worst_case_active_return: float | None = omitted()
    """With a benchmark: the same, less the mean uncertainty."""
    active_risk: float | None = omitted()
    """With a benchmark: forecast tracking error."""
    worst_case_active_risk: float | None = omitted()
    """With a benchmark: the same, with the covariance uncertainty."""
    factor_risk: float | None = omitted()
    """With a factor model: the volatility due to factors."""
    idiosyncratic_risk: float | None = omitted()
    """With a factor model: the rest; the two add in squares."""


class ScenarioFigures(Response):
    """Risk over the scenarios, as fractions of portfolio value. A loss is positive."""

    level: float
    """The objective's."""
    active: bool
    """Whether these are of the return above the benchmark's, as the objective is."""
    value_at_risk: float
    """The least loss that is exceeded with a probability of at most 1 - `level`."""
    cvar: float
    """The mean loss in that tail."""
    worst_loss: float
    """Among the scenarios that have a probability."""
    mean_absolute_deviation: float
    """From the mean return."""
    semideviation: float
    """The root of the mean squared shortfall from the mean return."""
    max_drawdown: float
    """The largest fall of the returns' running sum, in row order."""
    cdar: float
    """The mean of the worst 1 - `level` of its drawdowns."""


class Allocation(Response):
    """How risk is shared out, for `risk_budget` and `hierarchical`. Arrays are by asset."""

    risk_shares: ByAsset[float]
    """Each weight times the slope of worst-case risk in it, over that risk. They add up to 1."""
    budgets: ByAsset[float] | None = omitted()
    """The shares that were asked for, over the assets that may be held."""
    budget_price: float | None = omitted()
    """What multiplies the budgets' logarithms in the objective, as volatility per period."""
    hierarchical_weights: ByAsset[float] | None = omitted()
    """The weights without limits or costs."""
    tracking_error: float | None = omitted()
    """The volatility per period of the difference from those."""


class Summary(Figures):
    """The portfolio's forecast figures, as fractions of its value per period."""

    leverage: float
    """The sum of absolute weights."""
    penalty: float
    """Priority times violation, summed over the soft limits."""
    factor_exposures: Annotated[dict[str, float], By("factor")] | None = omitted()
    """With a factor model: loadings-weighted sums of weights, by factor."""
    tax: float | None = omitted()
    """With `tax`: what the sales owe, unscaled; negative for a credit. Cash does not pay it."""
    realized_gain: float | None = omitted()
    """With `tax`: their net gain, without losses that a wash sale disallows."""
    scenarios: ScenarioFigures | None = omitted()
    """With scenarios."""
    allocation: Allocation | None = omitted()
    """For `risk_budget` and `hierarchical`."""
    annualized: Figures
    """Returns, turnover and costs times the periods per year; risks and Sharpe times its root."""


class GroupValue(Response):
    """One group of a limit, as fractions of portfolio value."""

    value: float
    """Its sum."""
    violation: float
    """How far that is outside its bounds."""
    dual: float | None = omitted()
    """At the optimum: the objective's gain per unit by which this group's bounds move up."""
    min: float | None = omitted()
    """Its own lower bound, where those were given by label."""
    max: float | None = omitted()
    """Its own upper bound, where those were given by label."""


class LimitValue(Response):
    """One limit at given weights, in the limit's unit per period."""

    name: str
    """As given, or the default name."""
    kind: str
    """As given."""
    soft: bool
    """Whether it has a priority."""
    min: ReportedBound | None
    """The lower bound per period; null for none."""
    max: ReportedBound | None
    """The upper bound per period; null for none."""
    value: float
    """The quantity. For assets or groups, that of the one with the least room."""
    violation: float
    """How far the quantity is outside its bounds, summed over assets or groups."""
    binding: bool
    """Whether it is at or past a bound."""
    asset_violations: ByAsset[float] | None = omitted()
    """For a per-asset kind, the violation of each asset."""
    groups: Annotated[dict[str, GroupValue], By("group")] | None = omitted()
    """For a group limit, each group by its label."""


class LimitResult(LimitValue):
    """One limit at the optimum."""

    dual: float
    """The objective's gain per unit by which the bounds move up; the largest in size of
    those of its assets or groups."""
    asset_duals: ByAsset[float] | None = omitted()
    """For a per-asset kind, the dual of each asset."""


class SolverReport(Response):
    """How the answer was found."""

    name: str
    """The solver that answered: structured, clarabel or osqp."""
    method: str | None = omitted()
    """Its algorithm. For structured: dual_newton, interior_point, or unconstrained if the optimum
    without limits or costs passed the check as it stood. Otherwise the solver's name again."""
    iterations: int
    """Its iterations in the last convex solve."""
    gap: float
    """How much better the objective could be at most, in the objective's unit; 1e100 if a
    nonconvex search found no bound."""
    bound: float
    """The objective plus the gap, which no portfolio within the limits exceeds."""
    cached: bool
    """Whether a compiled CVXPY problem was reused. The structured solver compiles none."""
    seconds: float
    """Seconds spent solving and checking."""
    fallbacks: int
    """How many attempts failed their check first."""
    reason: str | None = omitted()
    """Why the structured solver, which is much the fastest, did not answer."""


class SoldLot(Response):
    """The part of a tax lot that an order sells."""

    id: str
    """As in the request."""
    shares: float
    """How many of its shares."""
    gain: float
    """Price less basis, times those shares, in currency."""
    term: Literal["short", "long"]
    """Which rate applies."""
    tax: float
    """In currency; negative for a credit."""
    wash_sale: bool
    """Whether this is a loss that is not credited, because of another lot's recent purchase."""


class Order(Response):
    """What to send to the broker."""

    asset: Annotated[str, By(holds="asset_ids")]
    """The asset's id."""
    side: Literal["buy", "sell"]
    """Covering a short is a buy, and going short a sell."""
    shares: float
    """Unsigned: whole lots, or the whole position when it is closed."""
    value: float
    """Shares times price, in currency; unsigned."""
    lots: PlainList[SoldLot] | None = omitted()
    """For a sale with `tax`: the lots to sell, in order."""


class Rounded(Response):
    """The portfolio once the orders are filled, as fractions of the value before trading."""

    weights: ByAsset[float]
    """In the order of `assets`."""
    shares: ByAsset[float]
    """Shares held, in the order of `assets`."""
    cash: float
    """Cash once forecast trading costs are paid."""
    trading_cost: float
    """The forecast cost of the orders."""
    objective: float
    """The objective at these weights."""
    limits: PlainList[LimitValue]
    """Each limit at these weights and this cash."""
    hard_limits_hold: bool
    """False if the lots are too coarse for a hard limit; a warning says which, and by how much."""
    verdict: Literal["within_limits", "cash_remainder", "breach"] | None = omitted()
    """Always given. `cash_remainder` means that only a cash limit is missed, a max by less than
    the dearest lot or a positive min by no more than the trading costs. Review a `breach`."""
    summary: Summary | None = omitted()
    """Always given: return, risk and costs at these weights."""


class FactorAttribution(Response):
    """One factor's part in the portfolio."""

    name: str
    """The factor."""
    exposure: float
    """The loadings-weighted sum of weights."""
    beta: float
    """The covariance with the factor's return, over the factor's variance."""
    risk_contribution: float
    """Its share of `risk`, as volatility per period."""


class Share(Response):
    """What one cause adds to the portfolio, or to its active weights. Arrays are by asset."""

    name: str
    """The limit's name, `unconstrained` or `costs`."""
    implied_returns: ByAsset[float] | None = omitted()
    """The change to the means, per period, that would have the same effect. Left out, like
    `holdings`, past 2 million assets times limits."""
    holdings: ByAsset[float] | None = omitted()
    """The weights that it adds. Left out if the covariance is singular or risk has no price."""
    expected_return: float | None = omitted()
    """With `holdings`: their forecast return above cash, per period."""


class Attribution(Response):
    """Where risk and cost come from. On active weights when the objective is active."""

    risk: float
    """The volatility per period that the contributions sum to."""
    asset_risk_contributions: ByAsset[float]
    """By asset, as volatility per period."""
    index_risk_contribution: float | None = omitted()
    """Against a `benchmark_index`: the index's own, with which the assets' add up to `risk`."""
    factors: Annotated[list[FactorAttribution], By("factor")] | None = omitted()
    """With a factor model. These and the idiosyncratic contribution sum to `risk`."""
    idiosyncratic_risk_contribution: float | None = omitted()
    """With a factor model, as volatility per period."""
    trade_costs: ByAsset[float]
    """Each trade's cost, as a fraction of portfolio value."""
    participation: ByAsset[float] | None = omitted()
    """With `costs.volume`: each trade's size as a fraction of volume."""
    implied_returns: ByAsset[float]
    """Means per period for which the pre-trade portfolio maximises return less
    `implied_risk_aversion` times worst-case variance, without costs or limits."""
    target_implied_returns: ByAsset[float]
    """The same for the returned weights."""
    implied_risk_aversion: float
    """The risk aversion in force at the optimum, risk limits included; 1 if there is none."""
    unconstrained: Share | None = omitted()
    """What the objective alone would give: the portfolio of the means, or of the hierarchy. For
    `risk_budget` and `min_scenario_risk`, it is the objective's pull at the returned weights."""
    costs: Share | None = omitted()
    """What costs and the uncertainty of the forecasts add to it."""
    limits: PlainList[Share] | None = omitted()
    """What each limit adds, in the request's order. With the other two they make the whole."""
    transfer_coefficient: float | None = omitted()
    """The portfolio's forecast return per unit of risk, as a share of the best possible without
    limits or costs. Left out without a forecast, or if the covariance is singular."""


class Target(Response):
    status: Literal["optimal", "feasible"]
    """`feasible` when a heuristic or the time limit leaves optimality unproven."""
    weights: ByAsset[float]
    """Target weights as fractions of portfolio value, in the order of `assets`."""
    trades: ByAsset[float]
    """Target weights minus pre-trade weights; exactly 0 where there is no trade."""
    cash: float
    """1 minus the sum of the weights."""
    objective: float
    """The maximised value per period, recomputed from the weights."""
    summary: Summary
    """Return, risk and costs."""


class OptimizeResponse(Answer, Target):
    """A checked portfolio."""

    assets: AssetLabels
    """As in the request."""
    limits: PlainList[LimitResult]
    """One row per limit, in the request's order."""
    relaxed: PlainList[Relaxation] | None = omitted()
    """How limits with a `relax_order` gave way, if any did: only for the assets or groups listed.
    `limits` has the widened bounds."""
    budget_dual: float
    """The objective's gain per unit of extra budget b, where weights and cash sum to b."""
    orders: PlainList[Order] | None = omitted()
    """With prices: the trades in whole lots."""
    cash_after: float | None = omitted()
    """With prices: cash in currency after the orders and their forecast trading costs."""
    rounded: Rounded | None = omitted()
    """With prices: the weights and limits after the orders."""
    attribution: Attribution | None = omitted()
    """With `options.attribution`."""
    periods_per_year: float | None = omitted()
    """Always given: what the annual figures rest on."""
    solver: SolverReport
    """Which solver answered, and how sure the answer is."""


class BatchItem(Response):
    """Either `result` or `error`."""

    result: OptimizeResponse | None = omitted()
    """What /optimize would have answered."""
    error: Problem | None = omitted()
    """Why it would not have."""


class BatchResponse(Response):
    """The outcomes of a batch."""

    results: PlainList[BatchItem]
    """In the order of `requests`."""


class FrontierPoint(Target):
    """The best portfolio at one level of risk."""

    risk_target: float
    """The cap on worst-case risk per period, or on the `measure`; active if the objective is."""
    attribution: Attribution | None = omitted()
    """With `options.attribution`. Its last limit, `risk_target`, is this point's cap."""


class FrontierResponse(Answer):
    """The trade-off between risk and return."""

    assets: AssetLabels
    """As in the request."""
    relaxed: PlainList[Relaxation] | None = omitted()
    """How limits with a `relax_order` gave way to each other, if any did."""
    measure: str | None = omitted()
    """The measure over scenarios that the points cap, if they do not cap worst-case risk."""
    points: PlainList[FrontierPoint]
    """From least risk to most return, or in the order of the targets given."""
