"""Which dates rebalance, and how many of those a year has by convention."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from service.model.arrays import Mask

Rebalance: TypeAlias = Literal["daily", "weekly", "monthly"]
_SPACINGS = ((4, 252.0), (10, 52.0), (20, 26.0), (45, 12.0), (135, 4.0), (270, 2.0))


def rebalance_dates(dates: NDArray[np.datetime64], rule: Rebalance) -> Mask:
    """The first date of each week or month; the last would need tomorrow's date."""
    if rule == "daily":
        return np.ones(len(dates), dtype=bool)
    if rule == "weekly":
        periods = (dates.astype(np.int64) + 3) // 7  # day 0 was a Thursday
    else:
        periods = dates.astype("datetime64[M]").astype(np.int64)
    starts: Mask = np.diff(periods, prepend=periods[0] - 1) != 0
    return starts


def conventional_periods(dates: NDArray[np.datetime64], rule: Rebalance = "daily") -> float:
    """From the spacing of the first dates only, so that later data cannot change a decision."""
    spacing = float(np.median(np.diff(dates[:21]).astype(float)))
    periods = next((count for days, count in _SPACINGS if spacing <= days), 1.0)
    return min(periods, {"daily": 252.0, "weekly": 52.0, "monthly": 12.0}[rule])


def observed_periods(dates: NDArray[np.datetime64]) -> float:
    """Periods per year, as the dates show."""
    return (len(dates) - 1) * 365.25 / float((dates[-1] - dates[0]).astype(float))


def years_of(dates: NDArray[np.datetime64]) -> NDArray[np.int64]:
    return dates.astype("datetime64[Y]").astype(np.int64) + 1970
