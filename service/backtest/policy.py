"""A trading policy: everything in a problem that does not change from day to day."""

from dataclasses import dataclass
from typing import Literal

from service.forecasts.black_litterman import BlackLitterman
from service.forecasts.covariance import CovarianceSpec
from service.forecasts.history import Statistic
from service.model.arrays import Vector
from service.model.limit import Limit
from service.model.problem import Objective


@dataclass(frozen=True)
class ForecastRule:
    covariance: CovarianceSpec
    black_litterman: BlackLitterman | None
    winsorize: float
    gaussianize: bool
    mean_uncertainty: Vector | None
    mean_uncertainty_quantile: float | None
    covariance_uncertainty: float
    risk_free: float | None
    min_history: int


@dataclass(frozen=True)
class CostRule:
    half_spread: Vector | None  # or trailing
    impact: Vector
    impact_scale: float
    short: Vector
    borrow: float | Literal["cash_rate"]
    window: int
    statistic: Statistic


@dataclass(frozen=True)
class Optimizing:
    forecast: ForecastRule
    costs: CostRule
    objective: Objective
    limits: tuple[Limit, ...]
    periods_per_year: float
    dates_per_period: float  # forecasts are per date, and are scaled up to the trading period


@dataclass(frozen=True)
class FixedWeights:
    weights: Vector
    limits: tuple[Limit, ...] = ()


Policy = Optimizing | FixedWeights
