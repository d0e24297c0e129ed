"""Returns and trailing statistics of histories with gaps."""

from math import isnan
from typing import Literal, TypeAlias

import numpy as np

from service.model.arrays import Mask, Matrix, Vector

Statistic: TypeAlias = Literal["mean", "median"]
STALE_ROWS = 10  # without a return for this long, an asset says nothing about others


def last_known(history: Matrix) -> Matrix:
    """Each gap takes the last value before it, if there is one."""
    rows = np.where(np.isnan(history), 0, np.arange(len(history))[:, None])
    return np.take_along_axis(history, np.maximum.accumulate(rows, axis=0), axis=0)


def simple_returns(prices: Matrix) -> Matrix:
    """Row t is the return up to date t. The move over a gap falls on the date that ends it."""
    returns = np.full(prices.shape, np.nan)
    returns[1:] = prices[1:] / last_known(prices)[:-1] - 1
    return returns


def trailing(window: Matrix, statistic: Statistic) -> Vector:
    """The statistic of each column, without its gaps; NaN for a column that is all gaps."""
    if statistic == "mean" and len(window):
        sums: Vector = np.add.reduce(window)
        if not isnan(sums.dot(sums)):
            return sums / len(window)
    present = ~np.isnan(window)
    count = present.sum(axis=0)
    result = np.full(window.shape[1], np.nan)
    if statistic == "mean":
        np.divide(window.sum(axis=0, where=present), count, out=result, where=count > 0)
    elif count.any():
        result[count > 0] = np.nanmedian(window[:, count > 0], axis=0)
    return result


def decayed_sums(rows: Matrix | Mask, decay: float) -> Matrix:
    """Running totals. SciPy's `lfilter` gives the same, but takes a second to import."""
    sums = rows.astype(float)
    for t in range(1, len(sums)):
        sums[t] += decay * sums[t - 1]
    return sums


def ewma_volatility(returns: Matrix, half_life: float) -> Matrix:
    """By each row, the root of the weighted mean of the squares so far; 0 before the first."""
    decay = 0.5 ** (1 / half_life)
    squares = decayed_sums(np.nan_to_num(returns) ** 2, decay)
    weights = decayed_sums(~np.isnan(returns), decay)
    volatility: Matrix = np.sqrt(squares / np.maximum(weights, 1e-300))
    return volatility


def spans(returns: Matrix) -> Mask:
    """Each asset's rows, from its first return to its last. A gap among them is a row without a
    move; the move falls on the row that ends it."""
    known = ~np.isnan(returns)
    begun: Mask = np.logical_or.accumulate(known, axis=0)
    return begun & np.logical_or.accumulate(known[::-1], axis=0)[::-1]


def decay_weights(rows: int, half_life: float) -> Vector:
    return 0.5 ** (np.arange(rows)[::-1] / half_life)


def inverse_root(values: Vector) -> Vector:
    """Zero where there is no data."""
    return np.where(values > 0, 1 / np.sqrt(np.maximum(values, 1e-300)), 0.0)


class Coverage:
    """`spans` under exponential weights, a row at a time."""

    def __init__(self, size: int, half_life: float) -> None:
        self.decay = 0.5 ** (1 / half_life)
        self.weight = np.zeros(size)  # of each asset's rows
        self.idle = np.full(size, -1)  # rows since its last return; -1 before its first
        self._gap = np.zeros(size)  # the weight of those rows
        self.even = True  # whether every row so far was complete

    def update(self, known: Mask) -> None:
        self.weight *= self.decay
        complete = np.count_nonzero(known) == known.size
        self.even &= complete
        if complete and not np.count_nonzero(self.idle):
            self.weight += 1
            return
        self._gap = np.where(self.idle < 0, known, self.decay * self._gap + 1)
        self.weight += self._gap * known
        self._gap[known] = 0
        self.idle = np.where(known, 0, self.idle + (self.idle >= 0))

    @property
    def alive(self) -> Mask:
        return (self.idle >= 0) & (self.idle < STALE_ROWS)

    @property
    def age(self) -> Vector:
        """The weight of all rows since each asset's first return."""
        return self.weight + self._gap
