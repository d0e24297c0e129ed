"""The data and the set-up that the back-tests of one job share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from service.backtest.calendar import Rebalance
from service.backtest.market import Market, Stress
from service.backtest.policy import Policy
from service.backtest.risk_sources import Estimates, SuppliedRisk
from service.backtest.weights import GivenWeights
from service.model.arrays import Matrix, Vector

Parameters: TypeAlias = Mapping[str, float]
Progress: TypeAlias = Callable[[float], None]


def no_progress(share: float) -> None:
    """For runs that no one watches."""


class Holdings(NamedTuple):
    shares: Vector
    cash: float


@dataclass(frozen=True)
class Study:
    market: Market
    mean: Matrix | None  # (T, n) per date; NaN where there is no forecast
    mean_deviation: Matrix | None  # the disagreement of several forecasts
    make_policy: Callable[[Parameters], Policy]  # the policy with some parameters changed
    first: int
    last: int
    holdings: Holdings
    cash_flows: Vector  # (T,)
    rebalance: Rebalance = "daily"
    lot_sizes: Vector | None = None  # or any fraction of a share may be traded
    benchmark: GivenWeights | Vector | None = None  # weights, or an index's return on each row
    tracks_index: bool = False  # something is active against that index
    supplied_risk: SuppliedRisk | None = None
    stress: Stress | None = None  # which the market and the index have had from `first` on
    trades_at_start: bool = True  # even if that is no rebalance date
    estimates: Estimates = field(default_factory=Estimates)

    @cached_property
    def risky_returns(self) -> Matrix:
        """Those of the assets, and then of an index that is tracked."""
        if self.tracks_index and isinstance(self.benchmark, np.ndarray):
            return np.column_stack((self.market.returns, self.benchmark))
        return self.market.returns
