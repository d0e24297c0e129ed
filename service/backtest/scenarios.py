"""Historical scenarios for one date of a back-test: the returns before it, equally likely."""

import numpy as np

from service.backtest.market import WORST_RETURN
from service.forecasts.history import trailing
from service.model.arrays import Indices, Matrix
from service.model.scenarios import Scenarios


def trailing_scenarios(returns: Matrix, return_counts: Indices, span: int) -> Scenarios:
    """`returns` (T, n) has NaN where there is none, and `return_counts` (T, n) says how many each
    asset has had by each row. If a period has a `span` of several dates, a scenario is the
    compounded return over that many, and one ends on every date, so they overlap."""
    path = Scenarios.equally_likely(_without_gaps(returns, return_counts))
    span = min(span, len(returns))
    if span == 1:
        return path
    log_growth = np.vstack((0 * path.returns[:1], np.cumsum(np.log1p(path.returns), axis=0)))
    runs = Scenarios.equally_likely(np.expm1(log_growth[span:] - log_growth[:-span]))
    return Scenarios(runs.returns, runs.probabilities, path, span)


def _without_gaps(returns: Matrix, return_counts: Indices) -> Matrix:
    """A missing return is 0. But before its listing, an asset has the mean return of the older
    assets, scaled to its own root mean square, so that a short history does not look safe."""
    filled, unlisted = np.nan_to_num(returns), return_counts == 0
    if (young := np.flatnonzero(unlisted[0] & ~unlisted[-1])).size:
        older = returns if unlisted[0].all() else returns[:, ~unlisted[0]]
        average, listed = np.nan_to_num(trailing(older.T, "mean")), ~unlisted[:, young]
        squares = (filled[:, young] ** 2).sum(axis=0)
        average_squares = average**2 @ listed  # over the dates on which each was listed
        ratios = np.sqrt(
            np.divide(squares, average_squares, out=np.ones(young.size), where=average_squares > 0)
        )
        proxy = np.maximum(np.outer(average, ratios), WORST_RETURN)
        filled[:, young] = np.where(listed, filled[:, young], proxy)
    return filled
