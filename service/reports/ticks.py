"""Axes whose labels can be told apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker

_FLAT = 1e-4  # a range below this share of the level is noise
_LOG_RATIO = 5.0  # between the highest value and the lowest, from which a log scale is clearer
_SIZES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e4, "k"))


class Figures(ticker.Formatter):
    """With as many digits as it takes."""

    def __init__(self, percent: bool) -> None:
        self._percent = percent

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        largest = max(map(abs, values), default=0.0)
        scale, suffix = (100.0, "%") if self._percent else (1.0, "")
        if not self._percent and min(filter(None, map(abs, values)), default=0.0) >= largest / 200:
            size, suffix = next(((s, letter) for s, letter in _SIZES if largest >= s), (1.0, ""))
            scale = 1e-3 if suffix == "k" else 1 / size
        step = float(np.abs(np.diff(values)).min(initial=np.inf))
        tidy = (0.0 if abs(value) < 1e-6 * step < np.inf else scale * value for value in values)
        return [f"{value:z,.8g}{suffix}" if value else f"0{'%' * self._percent}" for value in tidy]


def needs_log(low: float, high: float) -> bool:
    return bool(low > 0 and high > _LOG_RATIO * low)


def label_values(axes: Any, percent: bool, log: bool = False, from_zero: bool = False) -> None:
    low, high = axes.dataLim.intervaly
    if log:
        axes.set_yscale("log")
        ratio = high / low
        steps = (1, 1.5, 2, 3, 5, 7) if ratio < 12 else (1, 2, 5) if ratio < 200 else (1,)
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=8))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        size = max(abs(low), abs(high))
        if not size > 1e-12:
            axes.set_ylim(-0.01, 0.01)
        elif from_zero and low >= 0:
            axes.set_ylim(0, 1.08 * high)
        elif high - low < _FLAT * size:
            axes.set_ylim(low - 0.1 * size, high + 0.1 * size)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    axes.yaxis.set_major_formatter(Figures(percent))


def label_time(axes: Any, x: np.ndarray) -> None:
    """Dates, or whole numbers such as years and trials."""
    locator: ticker.Locator = ticker.MaxNLocator(6, integer=True, min_n_ticks=1)
    if x.dtype.kind != "M":
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter("{x:.0f}")
        return
    if x[-1] == x[0]:
        axes.set_xlim(x[0] - 1, x[0] + 1)
    few = x[-1] - x[0] < np.timedelta64(8, "D")
    locator = dates.DayLocator() if few else dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
