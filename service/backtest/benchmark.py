"""A benchmark through time: a portfolio that trades without costs, or the level of an index.

With asset returns r, the portfolio returns R = w'r plus the interest on its cash, and its weights
drift to w (1 + r) / (1 + R). They are reset on each date that gives weights, except that an asset
which is closed then waits until it opens.
"""

from typing import NamedTuple

import numpy as np

from service.backtest.market import Market
from service.backtest.weights import GivenWeights, renormalised, trade_to
from service.model.account import cash_weight
from service.model.arrays import Matrix, Vector


class BenchmarkPath(NamedTuple):
    """Each array has a row for each date simulated."""

    returns: Vector  # since the date before; 0 on the first
    weights: Matrix | None  # after that date's rebalancing; None for an index


def benchmark_path(
    benchmark: GivenWeights | Vector, market: Market, first: int, last: int
) -> BenchmarkPath:
    """Follows the benchmark over rows `first` to `last` of the market. It is given as weights, or
    as an index's return on each row (T,)."""
    if not isinstance(benchmark, GivenWeights):
        return BenchmarkPath(np.append(0.0, np.nan_to_num(benchmark[first + 1 : last + 1])), None)
    # Dated weights drift from the last row that gave them, which may be before the first.
    start = (benchmark.latest(first) or 0) if benchmark.dated else first
    returns, weights = np.zeros(last + 1 - start), np.zeros((last + 1 - start, len(market.assets)))
    held, waiting = weights[0], np.zeros(len(market.assets), dtype=bool)
    for t in range(start, last + 1):
        members = market.members[t]
        if t > start:
            asset_returns = np.where(
                members, np.nan_to_num(market.returns[t]), market.delisting_return
            )
            interest = cash_weight(held) * market.cash_rate[t - 1] * market.year_fractions[t]
            returns[t - start] = gain = held @ asset_returns + interest
            held = held * (1 + asset_returns) / (1 + gain or 1.0)
        if benchmark.given_on(t) or (waiting & market.open[t]).any():
            target = benchmark.target(market, t)
            held, waiting = trade_to(held if target is None else target, held * members, market, t)
        else:
            held = renormalised(held, members)
        weights[t - start] = held
    returns[first - start] = 0
    return BenchmarkPath(returns[first - start :], weights[first - start :])
