"""Which dates rebalance, and the one place that says how many periods a year has."""

from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from service.model.arrays import Mask

Schedule: TypeAlias = Literal["daily", "weekly", "monthly", "quarterly", "yearly", "never"]
Dates: TypeAlias = NDArray[np.datetime64]
DAYS_PER_YEAR = 365.25
_TRADING_DAYS = 252.0  # the convention for a market that is open on weekdays
# The most days between dates, and the dates per year that this stands for: weekly, fortnightly,
# monthly, quarterly and half-yearly. Each threshold lies about midway between two such spacings.
_SPACINGS = ((10, 52.0), (20, 26.0), (45, 12.0), (135, 4.0), (270, 2.0))
_LONGEST_DAILY_SPACING = 4  # in days: a long weekend
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
# The spacing is judged from this many dates: four weeks or more, so that a holiday does not
# mislead.
_SAMPLE_DATES = 29
# Of those, the number that come before the start, if there are that many: a month of weekdays.
_SAMPLE_DATES_BEFORE = 21
_FEWEST_DAYS_TO_COUNT = 14  # in a shorter sample, a weekday may not have had two chances to occur
_EPOCH_WEEKDAY = 3  # NumPy's day 0 was a Thursday, and weeks start on Monday


class Clock(NamedTuple):
    """The conventional numbers of dates and of trading periods in a year, by which forecasts and
    annual limits are scaled."""

    dates_per_year: float
    rebalances_per_year: float

    @classmethod
    def of(cls, dates: Dates, first: int, rule: Schedule) -> Self:
        """Judges from the dates around row `first` only, so that later data cannot change a
        decision."""
        start = max(min(first, len(dates)) - _SAMPLE_DATES_BEFORE, 0)
        per_year = _conventional_dates_per_year(dates[start : start + _SAMPLE_DATES])
        if rule == "daily":
            return cls(per_year, per_year)
        # A policy that never rebalances is given a period of a year.
        most = 52.0 if rule == "weekly" else 12 / _MONTHS.get(rule, 12)
        return cls(per_year, min(per_year, most))

    @property
    def dates_per_period(self) -> float:
        return self.dates_per_year / self.rebalances_per_year


def _conventional_dates_per_year(dates: Dates) -> float:
    """The usual count for dates that are spaced like these, such as 252 or 12."""
    days = dates.astype(np.int64)
    spacing = float(np.median(np.diff(days)))
    if spacing > _LONGEST_DAILY_SPACING:
        return next((count for most, count in _SPACINGS if spacing <= most), 1.0)
    counts = np.bincount((days + _EPOCH_WEEKDAY) % 7, minlength=7)  # by weekday, from Monday
    if days[-1] - days[0] < _FEWEST_DAYS_TO_COUNT:
        return DAYS_PER_YEAR if counts[5:].all() else _TRADING_DAYS
    # A weekday counts if it occurs twice, and over a third as often as the commonest.
    open_days = int((counts > max(1, counts.max() / 3)).sum())
    return _TRADING_DAYS if open_days in (4, 5) else DAYS_PER_YEAR * max(open_days, 1) / 7


def observed_periods(dates: Dates) -> float:
    """Dates per year as they turned out, for realised figures."""
    return (len(dates) - 1) * DAYS_PER_YEAR / float((dates[-1] - dates[0]).astype(float))


def rebalance_dates(dates: Dates, rule: Schedule) -> Mask:
    """Marks the first date of each period. To know that a date is its period's last would take the
    next date, which is in the future."""
    if rule in ("daily", "never"):
        return np.full(len(dates), rule == "daily")
    if rule == "weekly":
        periods = (dates.astype(np.int64) + _EPOCH_WEEKDAY) // 7
    else:
        periods = dates.astype("datetime64[M]").astype(np.int64) // _MONTHS[rule]
    starts: Mask = np.diff(periods, prepend=periods[0] - 1) != 0
    return starts


def years_of(dates: Dates) -> NDArray[np.int64]:
    return dates.astype("datetime64[Y]").astype(np.int64) + 1970
