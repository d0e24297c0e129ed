"""The figures of a back-test's report that its result does not have."""

import datetime
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from service.backtest.calendar import Dates
from service.backtest.metrics import drawdowns
from service.model.arrays import Vector

_FEWEST_PERIODS = 12  # in a rolling window


class Drawdown(NamedTuple):
    depth: float
    peak: datetime.date
    trough: datetime.date
    recovery: datetime.date | None


def from_second_date(returns: Vector) -> Vector:
    """The first date spans no time, so what was paid on it counts towards the next."""
    return np.append((1 + returns[0]) * (1 + returns[1:2]) - 1, returns[2:])


def compounded(dates: Dates, returns: Vector, unit: str) -> dict[datetime.date, float]:
    """By the first day of each month (`M`) or year (`Y`)."""
    periods, starts = np.unique(dates[1:].astype(f"datetime64[{unit}]"), return_index=True)
    if not starts.size:
        return {}
    growth = np.multiply.reduceat(1 + from_second_date(returns), starts)
    return dict(zip(periods.astype("datetime64[D]").tolist(), (growth - 1).tolist(), strict=True))


def rolling_window(periods_per_year: float) -> int:
    """Half a year, unless that has too few dates."""
    return max(round(periods_per_year / 2), _FEWEST_PERIODS)


def rolling_sharpe(returns: Vector, cash: Vector, periods_per_year: float) -> Vector:
    """Over the window that ends on each date; NaN where there is none, or no volatility."""
    window, ratios = rolling_window(periods_per_year), np.full(returns.size, np.nan)
    if returns.size <= window:
        return ratios
    earned = from_second_date(returns)
    excess = sliding_window_view(earned - cash[1:], window)
    deviation = sliding_window_view(earned, window).std(axis=1, ddof=1)
    moving = np.minimum(deviation, excess.std(axis=1)) > 1e-12
    np.divide(excess.mean(axis=1), deviation, out=ratios[window:], where=moving)
    return ratios * periods_per_year**0.5  # type: ignore[no-any-return]


def worst_drawdowns(dates: Dates, returns: Vector, most: int = 5) -> list[Drawdown]:
    falls = drawdowns(returns)
    edges = np.flatnonzero(np.diff(falls > 1e-12, prepend=False, append=False))
    found = []
    for start, stop in edges.reshape(-1, 2).tolist():
        trough = start + int(falls[start:stop].argmax())
        recovery = dates[stop].item() if stop < dates.size else None
        peak = dates[max(start - 1, 0)].item()
        found.append(Drawdown(float(falls[trough]), peak, dates[trough].item(), recovery))
    return sorted(found, key=lambda drawdown: -drawdown.depth)[:most]
