"""Returns and trailing statistics of histories with gaps."""

from typing import Literal, TypeAlias

import numpy as np
from scipy.signal import lfilter

from service.model.arrays import Matrix, Vector

Statistic: TypeAlias = Literal["mean", "median"]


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
    present = ~np.isnan(window)
    count = present.sum(axis=0)
    result = np.full(window.shape[1], np.nan)
    if statistic == "mean":
        np.divide(window.sum(axis=0, where=present), count, out=result, where=count > 0)
    elif count.any():
        result[count > 0] = np.nanmedian(window[:, count > 0], axis=0)
    return result


def ewma_volatility(returns: Matrix, half_life: float) -> Matrix:
    """By each row, the root of the weighted mean of the squares so far; 0 before the first."""
    decay = [1.0, -(0.5 ** (1 / half_life))]
    squares = lfilter([1.0], decay, np.nan_to_num(returns) ** 2, axis=0)
    weights = lfilter([1.0], decay, 1.0 * ~np.isnan(returns), axis=0)
    volatility: Matrix = np.sqrt(squares / np.maximum(weights, 1e-300))
    return volatility
