"""A trading policy: everything in a problem that does not change from day to day."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from service.backtest.weights import GivenWeights
from service.forecasts.black_litterman import BlackLitterman
from service.forecasts.covariance.estimator import CovarianceSpec
from service.forecasts.history import Statistic
from service.forecasts.means import Historical
from service.lazy import cached_property
from service.model.arrays import Mask, Vector
from service.model.limit import Limit
from service.model.problem import Horizon, Objective


@dataclass(frozen=True)
class ForecastRule:
    """How each date's means, risk and uncertainty are forecast. Without `black_litterman` or
    `historical`, the means are the study's."""

    covariance: CovarianceSpec
    black_litterman: BlackLitterman | None
    historical: Historical | None
    winsorize: float
    gaussianize: bool
    mean_uncertainty: Vector | None
    mean_uncertainty_quantile: float | None
    covariance_uncertainty: float
    risk_free: float | None  # per period; None takes the market's cash rate
    min_history: int  # the returns that an asset needs before it may trade
    scenario_window: int  # in dates


@dataclass(frozen=True)
class CostRule:
    """How each date's costs are forecast. The vectors are (n,), in the units of `Costs`."""

    half_spread: Vector | None  # None takes the trailing statistic of the market's spreads
    impact: Vector
    impact_scale: float
    short: Vector
    optional_rates: dict[str, Any]  # the `OPTIONAL_RATES` that were given
    borrow: float | Literal["cash_rate"]
    window: int  # the dates over which `statistic` forecasts spreads and volumes
    statistic: Statistic


@dataclass(frozen=True)
class OptimizingPolicy:
    """A policy that solves a problem at each rebalance. A period runs from one to the next."""

    forecast: ForecastRule
    costs: CostRule
    objective: Objective
    limits: tuple[Limit, ...]
    periods_per_year: float
    dates_per_period: float  # forecasts are per date, and are scaled up to the trading period
    horizon: Horizon | None = None

    @cached_property
    def uses_scenarios(self) -> bool:
        kinds = (limit.quantity.kind for limit in self.limits)
        return self.objective.measure is not None or "scenario_risk" in kinds

    @cached_property
    def has_limit_benchmarks(self) -> bool:
        """Whether any limit has a benchmark of its own."""
        return any(getattr(x.quantity, "benchmark", None) is not None for x in self.limits)

    @property
    def span(self) -> int:
        """The number of dates that one scenario covers: a period, to the nearest whole date."""
        return max(round(self.dates_per_period), 1)

    @cached_property
    def excluded(self) -> Mask:
        """The assets that a hard limit keeps at a weight of zero."""
        assets = self.costs.short.size
        floor, ceiling = np.full(assets, -np.inf), np.full(assets, np.inf)
        for limit in self.limits:
            if limit.quantity.kind == "weight" and not (limit.soft or limit.quantity.active):
                floor, ceiling = np.maximum(floor, limit.lower), np.minimum(ceiling, limit.upper)
        excluded: Mask = (floor == 0) & (ceiling == 0)
        return excluded


Policy = OptimizingPolicy | GivenWeights
