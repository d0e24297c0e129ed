"""Which dates rebalance, and the one place that says how many periods a year has."""

from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from service.model.arrays import Mask

Rebalance: TypeAlias = Literal["daily", "weekly", "monthly", "quarterly", "yearly", "never"]
Dates: TypeAlias = NDArray[np.datetime64]
DAYS_PER_YEAR = 365.25
_TRADING_DAYS = 252.0
_SPACINGS = ((10, 52.0), (20, 26.0), (45, 12.0), (135, 4.0), (270, 2.0))  # by days between dates
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_SAMPLE = 29  # dates, of which all but 8 come before the start if there are that many


class Clock(NamedTuple):
    dates_per_year: float
    rebalances_per_year: float

    @classmethod
    def of(cls, dates: Dates, first: int, rule: Rebalance) -> Self:
        """From the dates around row `first` only, so that later data cannot change a decision."""
        start = max(min(first, len(dates)) - _SAMPLE + 8, 0)
        per_year = _conventional(dates[start : start + _SAMPLE])
        most = {"daily": per_year, "weekly": 52.0}.get(rule) or 12 / _MONTHS.get(rule, 12)
        return cls(per_year, min(per_year, most))

    @property
    def dates_per_period(self) -> float:
        return self.dates_per_year / self.rebalances_per_year


def _conventional(dates: Dates) -> float:
    days = dates.astype(np.int64)
    spacing = float(np.median(np.diff(days)))
    if spacing > 4:
        return next((count for most, count in _SPACINGS if spacing <= most), 1.0)
    counts = np.bincount((days + 3) % 7, minlength=7)  # day 0 was a Thursday
    if days[-1] - days[0] < 14:
        return DAYS_PER_YEAR if counts[5:].all() else _TRADING_DAYS
    open_days = int((counts > max(1, counts.max() / 3)).sum())
    return _TRADING_DAYS if open_days in (4, 5) else DAYS_PER_YEAR * max(open_days, 1) / 7


def observed_periods(dates: Dates) -> float:
    """Dates per year as they turned out, for realised figures."""
    return (len(dates) - 1) * DAYS_PER_YEAR / float((dates[-1] - dates[0]).astype(float))


def rebalance_dates(dates: Dates, rule: Rebalance) -> Mask:
    """The first date of each period; the last would need tomorrow's date."""
    if rule in ("daily", "never"):
        return np.full(len(dates), rule == "daily")
    if rule == "weekly":
        periods = (dates.astype(np.int64) + 3) // 7
    else:
        periods = dates.astype("datetime64[M]").astype(np.int64) // _MONTHS[rule]
    starts: Mask = np.diff(periods, prepend=periods[0] - 1) != 0
    return starts


def years_of(dates: Dates) -> NDArray[np.int64]:
    return dates.astype("datetime64[Y]").astype(np.int64) + 1970
