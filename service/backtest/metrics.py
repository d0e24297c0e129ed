"""Realised figures of a simulation, or of a stretch of one."""

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from service.backtest.calendar import observed_periods, years_of
from service.backtest.record import RunRecord
from service.model.arrays import Vector

_TAIL = 0.05


class Metrics(NamedTuple):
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


def periods_per_year(ledger: RunRecord) -> float:
    return observed_periods(ledger.dates) if len(ledger.dates) > 1 else 1.0


def drawdowns(returns: Vector) -> Vector:
    growth = np.cumprod(1 + returns)
    falls: Vector = 1 - growth / np.maximum(np.maximum.accumulate(growth), 1.0)
    return falls


def _tail_loss(returns: Vector) -> float:
    """The mean loss over the worst `_TAIL` of the dates, counting a part of the last one."""
    shares = np.clip(_TAIL * returns.size - np.arange(returns.size), 0, 1)
    return float(-np.sort(returns) @ shares / shares.sum()) + 0.0


def metrics(ledger: RunRecord, start: int = 0, stop: int | None = None) -> Metrics:
    """Over the ledger's rows from `start` to before `stop`. Row 0 spans no time, so what was
    traded and paid on it counts towards the first period."""
    last = len(ledger.dates) - 1
    rows = slice(min(start, last), stop)
    periods = periods_per_year(ledger)
    returns, cash, benchmark = (
        ledger[column][rows] for column in ("returns", "cash_returns", "benchmark_returns")
    )
    falls = drawdowns(returns)
    if start == 0 and returns.size > 1:
        returns = np.append((1 + returns[0]) * (1 + returns[1]) - 1, returns[2:])
        cash, benchmark = cash[1:], benchmark[1:]
    years = returns.size / periods

    def annual(values: Vector) -> tuple[float, float]:
        deviation = float(values.std(ddof=1)) if values.size > 1 else 0.0
        return float(values.mean()) * periods, deviation * sqrt(periods)

    mean, volatility = annual(returns)
    active, tracking = annual(returns - benchmark) if ledger.has_benchmark else (None, None)
    excess, excess_volatility = annual(returns - cash)
    growth = float(np.prod(1 + returns))
    downside = sqrt(float(np.mean(np.minimum(returns - cash, 0) ** 2)) * periods)
    moving = ledger.has_benchmark and benchmark.size > 1 and benchmark.std() > 1e-12
    return Metrics(
        annual_return=mean,
        annual_volatility=volatility,
        sharpe=excess / volatility if min(volatility, excess_volatility) > 1e-12 else None,
        annual_turnover=float(ledger["turnover"][rows].sum()) / years,
        max_leverage=float(ledger["leverage"][rows].max()),
        max_drawdown=float(falls.max()),
        average_drawdown=float(falls.mean()),
        total_return=growth - 1,
        cagr=growth ** (1 / years) - 1 if 0 <= growth < 10 ** min(100 * years, 300) else None,
        sortino=excess / downside if downside > 1e-12 else None,
        cvar=_tail_loss(returns),
        beta=float(np.cov(returns, benchmark, ddof=0)[0, 1] / benchmark.var()) if moving else None,
        annual_cost=float(ledger["cost_share"][rows].sum()) / years,
        annual_active_return=active,
        annual_active_risk=tracking,
        information_ratio=active / tracking
        if active is not None and tracking and tracking > 1e-12
        else None,
    )


def of_benchmark(ledger: RunRecord) -> Metrics:
    """Only the figures that rest on returns are the benchmark's own."""
    rows = ledger.rows.copy()
    rows["returns"] = rows["benchmark_returns"]
    return metrics(replace(ledger, rows=rows, has_benchmark=False))


def yearly(ledger: RunRecord) -> dict[int, Metrics]:
    years = years_of(ledger.dates)
    if years.size > 1:
        years[0] = years[1]
    labels, starts = np.unique(years, return_index=True)
    stops = [*starts[1:].tolist(), years.size]
    spans = zip(labels.tolist(), starts.tolist(), stops, strict=True)
    return {year: metrics(ledger, start, stop) for year, start, stop in spans}
