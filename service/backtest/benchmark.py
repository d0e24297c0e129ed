"""A benchmark through time: weights that are held without costs, or the level of an index."""

from typing import NamedTuple

import numpy as np

from service.backtest.market import Market
from service.backtest.weights import GivenWeights, over_members, trade_to
from service.model.account import cash_weight
from service.model.arrays import Matrix, Vector


class BenchmarkPath(NamedTuple):
    """A row per date simulated."""

    returns: Vector
    weights: Matrix | None  # after that date's changes


def follow(
    benchmark: GivenWeights | Vector, market: Market, first: int, last: int
) -> BenchmarkPath:
    """`benchmark` is weights, or an index's return on each row."""
    if not isinstance(benchmark, GivenWeights):
        return BenchmarkPath(np.append(0.0, np.nan_to_num(benchmark[first + 1 : last + 1])), None)
    start = (benchmark.latest(first) or 0) if benchmark.dated else first
    returns, weights = np.zeros(last + 1 - start), np.zeros((last + 1 - start, len(market.assets)))
    held, waiting = weights[0], np.zeros(len(market.assets), dtype=bool)
    for t in range(start, last + 1):
        members = market.members[t]
        if t > start:
            moves = np.where(members, np.nan_to_num(market.returns[t]), market.delisting_return)
            interest = cash_weight(held) * market.cash_rate[t - 1] * market.accruals[t]
            returns[t - start] = gain = held @ moves + interest
            held = held * (1 + moves) / (1 + gain or 1.0)
        if benchmark.given_on(t) or (waiting & market.open[t]).any():
            target = benchmark.target(market, t)
            held, waiting = trade_to(held if target is None else target, held * members, market, t)
        else:
            held = over_members(held, members)
        weights[t - start] = held
    returns[first - start] = 0
    return BenchmarkPath(returns[first - start :], weights[first - start :])
