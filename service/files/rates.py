"""A series on dates of its own, brought onto the market's."""

import datetime
from collections.abc import Sequence

import numpy as np

from service.api.reading.plausibility.units import median
from service.files.histories.table import Table
from service.model.arrays import Vector
from service.model.notice import Notice

_GRACE_DAYS, _GRACE_STEPS = 45, 3  # after a series ends: in days, and in its own spacing
_YEAR_DAYS = 366
_CLOSED_DAYS = 7  # for which an index may lack a level, at the end


def held_on(series: Table, dates: Sequence[datetime.date]) -> Vector:
    """Each value holds until the next one. NaN before the first."""
    known = ~np.isnan(series.values[:, 0])
    rows = np.searchsorted(series.days[known], np.array(dates, "datetime64[D]"), side="right")
    return np.append(np.nan, series.values[known, 0])[rows]


def rates_on(rates: Table, dates: Sequence[datetime.date]) -> tuple[Vector, list[Notice]]:
    given = rates.days[~np.isnan(rates.values[:, 0])]
    spacing = median(np.diff(given).astype(float))
    # A single rate is meant to last, unless it was old to begin with.
    until, grace = dates[-1], max(_GRACE_DAYS, _GRACE_STEPS * spacing)
    if given.size == 1:
        until, grace = dates[0], _YEAR_DAYS
    notices = []
    if given.size and (until - given[-1].item()).days > grace:
        message = (
            f"{rates.source}: the last rate is of {given[-1]}, but the prices run to {dates[-1]}. "
            "It is used for all that time. Add later rates, if it has changed."
        )
        notices.append(Notice("stale_rates", message, "/market/cash_rate"))
    return held_on(rates, dates), notices


def levels_on(index: Table, dates: Sequence[datetime.date]) -> tuple[Vector, list[Notice]]:
    """A level that would only be carried over is a gap, and not a date without a move."""
    given = index.days[~np.isnan(index.values[:, 0])]
    rows = np.searchsorted(given, np.array(dates, "datetime64[D]"), side="right")
    notices = []
    if given.size and (dates[-1] - given[-1].item()).days > _CLOSED_DAYS:
        message = (
            f"{index.source} ends on {given[-1]}, and is taken as flat from there to {dates[-1]}. "
            "Add the later levels, or end earlier."
        )
        notices.append(Notice("stale_benchmark", message, "/benchmark_index"))
    return np.where(np.diff(rows, prepend=0) > 0, held_on(index, dates), np.nan), notices
