"""Estimating, regularising, combining and synthesising mean forecasts."""

from dataclasses import dataclass

import numpy as np
import scipy

from service.forecasts.history import Statistic, decayed_sums, last_known, simple_returns, trailing
from service.model.arrays import Matrix, Vector, quantile


def winsorize(mean: Vector, share: float) -> Vector:
    """Clip to the quantiles `share` and 1 - `share`."""
    return np.clip(mean, quantile(mean, share), quantile(mean, 1 - share))


def gaussianize(mean: Vector) -> Vector:
    """Map ranks to Gaussian quantiles, keeping ties, the mean and the standard deviation."""
    scores: Vector = scipy.special.ndtri((scipy.stats.rankdata(mean) - 0.5) / mean.size)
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


@dataclass(frozen=True)
class Historical:
    """The mean return per row: over all rows, the last `window`, or by a `half_life`."""

    window: int | None = None
    half_life: float | None = None
    shrinkage: float = 0.0

    def running(self, returns: Matrix) -> Matrix:
        """By each row, before shrinkage; NaN without a return to go on. An asset's rows start with
        its first return, and a gap is a row without a move."""
        known = ~np.isnan(returns)
        decay = 0.5 ** (1 / self.half_life) if self.half_life else 1.0
        sums, rows, seen = (
            decayed_sums(part, decay)
            for part in (np.nan_to_num(returns), np.logical_or.accumulate(known, axis=0), known)
        )
        for total in (sums, rows, seen) if self.window else ():
            total[self.window :] -= total[: -(self.window or 0)].copy()
        means = np.divide(sums, rows, out=np.full(returns.shape, np.nan), where=known)
        # Rows of a gap count only once it has ended.
        return np.where(seen > 0, last_known(means), np.nan)

    def shrunk(self, mean: Vector) -> Vector:
        return mean + self.shrinkage * (float(mean.mean()) - mean)
