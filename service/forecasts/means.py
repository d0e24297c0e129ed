"""Regularising, combining and synthesising mean forecasts."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from service.forecasts.history import Statistic, simple_returns, trailing
from service.model.arrays import Matrix, Vector, quantile


def winsorize(mean: Vector, share: float) -> Vector:
    """Clip to the quantiles `share` and 1 - `share`."""
    return np.clip(mean, quantile(mean, share), quantile(mean, 1 - share))


def gaussianize(mean: Vector) -> Vector:
    """Map ranks to Gaussian quantiles, keeping ties, the mean and the standard deviation."""
    scores: Vector = ndtri((rankdata(mean) - 0.5) / mean.size)
    if not scores.any():
        return mean
    mapped: Vector = float(mean.mean()) + (scores - scores.mean()) * float(
        mean.std() / scores.std()
    )
    return mapped


def combine(means: Matrix, statistic: Statistic) -> tuple[Vector, Vector]:
    """The centre and the sample standard deviation of forecasts stacked on the first axis."""
    centre = np.median(means, axis=0) if statistic == "median" else means.mean(axis=0)
    return centre, means.std(axis=0, ddof=1)


def synthetic(prices: Matrix, information_coefficient: float, horizon: int, seed: int) -> Matrix:
    """The paper's forecast, which USES THE FUTURE: row t is a shrunk, noisy copy of the mean
    return over dates t + 1 to t + horizon. Rows whose future is not in the data are NaN."""
    returns = simple_returns(prices)
    ahead = np.full(prices.shape, np.nan)
    for t in range(1, len(prices) - horizon + 1):
        ahead[t] = trailing(returns[t : t + horizon], "mean")
    count = (~np.isnan(ahead)).sum(axis=0)
    variance = np.nansum((ahead - trailing(ahead, "mean")) ** 2, axis=0) / np.maximum(count - 1, 1)
    alpha = information_coefficient**2
    noise = np.random.default_rng(seed).normal(0, np.sqrt(variance * (1 / alpha - 1)), prices.shape)
    # Row 0 has no return, so the roll leaves NaN in the last row.
    forecast: Matrix = np.roll(alpha * (ahead + noise), -1, axis=0)
    return forecast
