"""Realised performance of a simulation, or of a stretch of one.

With p dates a year as observed, an annual return is p times the mean return, and an annual
volatility is sqrt(p) times the sample standard deviation.
"""

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from service.backtest.calendar import observed_periods, years_of
from service.backtest.record import RunRecord
from service.model.arrays import Vector

_TAIL = 0.05  # the share of dates in CVaR, for the customary 95% level
# A smaller deviation of returns is rounding error, and a ratio to it would mean nothing.
_LEAST_DEVIATION = 1e-12
# Growth is not annualised beyond 10 to these powers, which keep clear of float64's limit of 1e308.
_MOST_ANNUAL_DECADES, _MOST_DECADES = 100, 300


class RunMetrics(NamedTuple):
    """All are fractions of value or ratios. A ratio is None if its denominator is about zero, and
    the last four are None without a benchmark.

        sharpe   = annual return over cash / annual volatility
        sortino  = annual return over cash / annualised root mean square of shortfalls from cash
        cvar     = the mean loss on the worst 5% of dates, not annualised
        information_ratio = annual active return / annual active risk
    """

    annual_return: float
    annual_volatility: float
    sharpe: float | None
    annual_turnover: float
    max_leverage: float
    max_drawdown: float
    average_drawdown: float
    total_return: float
    annual_cost: float
    cagr: float | None
    sortino: float | None
    cvar: float
    annual_active_return: float | None = None
    annual_active_risk: float | None = None
    information_ratio: float | None = None
    beta: float | None = None


def periods_per_year(record: RunRecord) -> float:
    return observed_periods(record.dates) if len(record.dates) > 1 else 1.0


def drawdowns(returns: Vector) -> Vector:
    """On each date, the fraction by which value is below its peak so far, counting the start."""
    growth = np.cumprod(1 + returns)
    drawdown: Vector = 1 - growth / np.maximum(np.maximum.accumulate(growth), 1.0)
    return drawdown


def _tail_loss(returns: Vector) -> float:
    """The mean loss over the worst `_TAIL` of the dates, counting a part of the last one."""
    shares = np.clip(_TAIL * returns.size - np.arange(returns.size), 0, 1)
    return float(-np.sort(returns) @ shares / shares.sum()) + 0.0  # the sum turns -0.0 into 0.0


def _compound_annual_growth(growth: float, years: float) -> float | None:
    if not 0 <= growth < 10 ** min(_MOST_ANNUAL_DECADES * years, _MOST_DECADES):
        return None
    return float(growth ** (1 / years) - 1)


def metrics(record: RunRecord, start: int = 0, stop: int | None = None) -> RunMetrics:
    """Over the record's rows from `start` to before `stop`. Row 0 spans no time, so what was
    traded and paid on it counts towards the first period."""
    last = len(record.dates) - 1
    rows = slice(min(start, last), stop)
    periods = periods_per_year(record)
    returns, cash, benchmark = (
        record[column][rows] for column in ("returns", "cash_returns", "benchmark_returns")
    )
    drawdown = drawdowns(returns)
    if start == 0 and returns.size > 1:
        returns = np.append((1 + returns[0]) * (1 + returns[1]) - 1, returns[2:])
        cash, benchmark = cash[1:], benchmark[1:]
    years = returns.size / periods

    def annual(values: Vector) -> tuple[float, float]:
        """The annual mean and standard deviation."""
        deviation = float(values.std(ddof=1)) if values.size > 1 else 0.0
        return float(values.mean()) * periods, deviation * sqrt(periods)

    mean, volatility = annual(returns)
    active, tracking = annual(returns - benchmark) if record.has_benchmark else (None, None)
    excess, excess_volatility = annual(returns - cash)
    growth = float(np.prod(1 + returns))
    downside = sqrt(float(np.mean(np.minimum(returns - cash, 0) ** 2)) * periods)
    has_beta = record.has_benchmark and benchmark.size > 1 and benchmark.std() > _LEAST_DEVIATION
    return RunMetrics(
        annual_return=mean,
        annual_volatility=volatility,
        sharpe=excess / volatility
        if min(volatility, excess_volatility) > _LEAST_DEVIATION
        else None,
        annual_turnover=float(record["turnover"][rows].sum()) / years,
        max_leverage=float(record["leverage"][rows].max()),
        max_drawdown=float(drawdown.max()),
        average_drawdown=float(drawdown.mean()),
        total_return=growth - 1,
        cagr=_compound_annual_growth(growth, years),
        sortino=excess / downside if downside > _LEAST_DEVIATION else None,
        cvar=_tail_loss(returns),
        beta=float(np.cov(returns, benchmark, ddof=0)[0, 1] / benchmark.var())
        if has_beta
        else None,
        annual_cost=float(record["cost_share"][rows].sum()) / years,
        annual_active_return=active,
        annual_active_risk=tracking,
        information_ratio=active / tracking
        if active is not None and tracking and tracking > _LEAST_DEVIATION
        else None,
    )


def of_benchmark(record: RunRecord) -> RunMetrics:
    """The benchmark's metrics. Turnover, leverage and cost are still the portfolio's, and should be
    ignored."""
    rows = record.rows.copy()
    rows["returns"] = rows["benchmark_returns"]
    return metrics(replace(record, rows=rows, has_benchmark=False))


def yearly(record: RunRecord) -> dict[int, RunMetrics]:
    years = years_of(record.dates)
    if years.size > 1:
        years[0] = years[1]  # row 0 spans no time, so it must not make a year by itself
    labels, starts = np.unique(years, return_index=True)
    stops = [*starts[1:].tolist(), years.size]
    spans = zip(labels.tolist(), starts.tolist(), stops, strict=True)
    return {year: metrics(record, start, stop) for year, start, stop in spans}
